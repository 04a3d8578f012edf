"""Projections: one, a thousand draws of it, and fifty connected regions."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

import mslt_xr as mx

from .measure import Result, median_times, peak_memory, seconds


def country(live: int, durations: int, years: int, ages: int = 100) -> partial[xr.Dataset]:
    """Give a projection of invented rates, which change with every age, duration and year."""
    random = np.random.default_rng(0)
    states = [f"s{at}" for at in range(live)]
    age = xr.DataArray(np.arange(ages), {"age": [*range(ages - 1), f"{ages - 1}+"]})
    sex = xr.DataArray([1, 1.4], {"sex": ["female", "male"]})
    trend = xr.DataArray(0.99 ** np.arange(years), {"year": 2025 + np.arange(years)})
    waning = xr.DataArray(0.5 + 0.7 ** np.arange(durations), {"duration": np.arange(durations)})
    moves = random.uniform(0.05, 0.4, (live, live + 1)) / (live - 1) * (1 - np.eye(live, live + 1))
    moving = xr.DataArray(moves, {"origin": states, "destination": [*states, "dead"]})
    dying = 3e-5 * np.exp(0.095 * age)
    rates = sex * trend * xr.where(moving.destination == "dead", dying, moving) * waning
    people = 1e5 * np.exp(-dying / 0.095) / sex * xr.DataArray(np.ones(live), {"state": states})
    fertility = xr.DataArray(np.full(30, 0.06), {"age": range(15, 45)})
    options = {"start": 2025, "end": 2025 + years, "fertility": fertility, "implied": True}
    return partial(mx.project, mx.as_schedule(rates), population=people, **options)


def draws(job: partial[xr.Dataset], count: int) -> xr.DataArray:
    """Project lazy draws of the rates, and keep the totals by year and state."""
    factors = np.random.default_rng(1).lognormal(0, 0.05, count)
    rates = xr.DataArray(factors, {"draw": range(count)}).chunk(draw=3) * job.args[0].chunk()
    future = job.func(rates, **job.keywords)
    return future.population.sum(["sex", "age"]).compute()


def run(small: bool = False) -> Iterator[Result]:
    years, count, regions = (2, 2, 4) if small else (50, 1000, 50)
    job = country(3, 10, years)
    one, twice = median_times(job, country(3, 10, 2 * years), repeats=1 if small else 5)
    yield Result(
        "100 ages, 2 sexes, 3 states, 10 durations, 50 years", f"{one:.2f} s", "1 s", one < 1
    )
    yield Result("Twice the years", f"{twice / one:.2f} times as long", "2.3", twice < 2.3 * one)
    tenth, taken = (seconds(partial(draws, job, n)) for n in (max(count // 10, 1), count))
    yield Result(f"{count} draws", f"{taken:.0f} s", "180 s", taken < 180)
    yield Result(
        "Ten times the draws", f"{taken / tenth:.1f} times as long", "12", taken < 12 * tenth
    )
    if not small:
        memory = peak_memory() / 1e9
        yield Result(
            "Their memory, in a process of their own", f"{memory:.2f} GB", "1 GB", memory < 1
        )
    [taken] = median_times(country(regions, 1, years), repeats=1 if small else 3)
    yield Result(
        f"{regions} connected regions, with rates by year", f"{taken:.1f} s", "5 s", taken < 5
    )
