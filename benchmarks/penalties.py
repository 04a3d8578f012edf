"""Pooled regions and smooth surfaces: coverage, the error beside mgcv's, and speed."""

import io
import multiprocessing
import shutil
import subprocess
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

import mslt_xr as mx

from .measure import Result, peak_memory, seconds

DEATH = {"origin": "alive", "destination": "dead"}
#: Reads cells with their sample's number, and prints each one's fitted log rate.
MGCV = """
if (!requireNamespace("mgcv", quietly = TRUE)) quit(status = 3)
cells <- read.csv(file("stdin"))
for (one in split(cells, cells$sample)) {
    fit <- mgcv::gam(events ~ te(age, duration, k = %d), poisson, one, offset = log(exposure),
                     method = "REML")
    writeLines(format(predict(fit), digits = 10))
}
"""


def counts_of(rates: xr.DataArray, exposure: xr.DataArray | float, seed: int) -> xr.Dataset:
    expected = (rates * exposure).expand_dims({dim: [state] for dim, state in DEATH.items()})
    events = expected.copy(data=np.random.default_rng([seed, 1]).poisson(expected))
    return xr.Dataset({"events": events, "exposure": exposure})


def regional_rates(regions: int, seed: int) -> xr.DataArray:
    """Give rates at 20 ages from 60, whose regional effects have a standard deviation of 0.2."""
    effects, ages = np.random.default_rng(seed).normal(0, 0.2, (regions, 1)), np.arange(60, 80)
    labels = {"region": [f"r{number}" for number in range(regions)], "age": ages}
    return xr.DataArray(0.02 * np.exp(0.09 * (ages - 70) + effects), labels)


def coverage(samples: int) -> Result:
    """Estimate the years lived from 60 to 80 in 40 regions, which expect 3 to 300 deaths."""

    def years(rates: xr.DataArray) -> xr.DataArray:
        alive = np.exp(-(rates.cumsum("age") - rates))
        return (alive * -np.expm1(-rates) / rates).sum("age")

    errors, held = [], []
    for seed in range(samples):
        rates = regional_rates(40, seed)
        exposure = rates["region"].copy(data=np.geomspace(7, 700, 40))
        fit = mx.fit_rates(counts_of(rates, exposure, seed), "age + pooled(region)")
        found = mx.interval(years(mx.draw(fit, 399, seed=seed).sel(DEATH)).compute())
        truth, (_, lower, upper) = years(rates), found.transpose("statistic", ...)
        errors.append(float((years(fit.rate.sel(DEATH)) - truth).mean()))
        held.append(float(((lower <= truth) & (truth <= upper)).mean()))
    bias, error = np.mean(errors), np.std(errors, ddof=1) / np.sqrt(samples)
    return Result(
        f"pooled(region), {samples} samples of 40 regions: years from 60 to 80",
        f"{truth.mean():.1f}, bias {bias:+.3f} (error {error:.3f}); {np.mean(held):.1%} hold it",
        "bias under 0.5%; 92% to 98%",
        abs(bias) < 0.005 * float(truth.mean()) and 0.92 <= np.mean(held) <= 0.98,
    )


def beside_mgcv(samples: int) -> Iterator[Result]:
    """Give the root mean squared error of the log rate, on a surface that falls with duration."""
    age = xr.DataArray(np.arange(30.5, 70), {"age": np.arange(30, 70)})
    duration = xr.DataArray(np.arange(0.25, 10, 0.5), {"duration": np.arange(0, 10, 0.5)})
    logs = -3 + 0.3 * np.sin(age / 7) + np.exp(-duration / 2) * (2.5 - (age - 30) / 25)
    counts = [counts_of(np.exp(logs), 150.0, seed) for seed in range(samples)]
    fits = [mx.fit_rates(own, "smooth(age, duration)").rate.sel(DEATH) for own in counts]
    ours = float(np.sqrt(np.mean([(np.log(fit) - logs) ** 2 for fit in fits])))
    job = f"smooth(age, duration), {samples} samples"
    cells = (
        xr.concat(counts, "sample")
        .sel(DEATH)
        .assign_coords(age=age.values, duration=duration.values)
    )
    table = cells.to_dataframe(["sample", "age", "duration"]).to_csv()
    for knots in (5, 7) if shutil.which("Rscript") and samples > 1 else ():
        peer = subprocess.run(
            ["Rscript", "-e", MGCV % knots], input=table, capture_output=True, text=True
        )
        if peer.returncode == 3:
            break
        peer.check_returncode()
        fitted = (
            pd.read_csv(io.StringIO(peer.stdout), header=None).to_numpy().reshape(-1, *logs.shape)
        )
        theirs = float(np.sqrt(np.mean((fitted - logs.values) ** 2)))
        measured = f"error {ours:.4f} against {theirs:.4f}"
        yield Result(
            f"{job}, beside mgcv with {knots} knots", measured, "within 10%", ours < 1.1 * theirs
        )
    yield Result(job, f"error {ours:.4f}")


def time_regions(regions: int, term: str) -> tuple[float, int]:
    fit = partial(mx.fit_rates, counts_of(regional_rates(regions, 0), 200.0, 0), f"age + {term}")
    return float(np.median([seconds(fit) for _ in range(3)])), peak_memory()


def run(small: bool = False) -> Iterator[Result]:
    yield coverage(2 if small else 200)
    yield from beside_mgcv(1 if small else 10)
    for term in ("pooled(region)", "C(region)"):
        if small:
            yield Result(term, f"{time_regions(120, term)[0]:.2f} s")
            continue
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            taken, memory = pool.submit(time_regions, 3000, term).result()
        measured = f"{taken:.1f} s and {memory / 1e9:.2f} GB"
        job = f"fit_rates, 3,000 regions by 20 ages, {term}"
        yield Result(job, measured, "60 s, 2 GB", taken < 60 and memory < 2e9)
