"""A book of invented policies against jact, any age against a whole one, and many amounts."""

from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import mslt_xr as mx

from .jobs import illness
from .measure import Result, median_times, peak_memory, seconds

DATA = Path(__file__).parent.parent / "tests" / "data"
CONTRACT = {
    "per_year": {"sick": "benefit", "healthy": "premium"},
    "deferred": {"sick": "deferred_weeks"},
    "end_age": "end_age",
    "start": 2026,
}
_MATURITIES = np.arange(1, 170) / 4
CURVE = xr.DataArray(
    np.expm1(0.035 + 0.1 * np.expm1(-_MATURITIES / 5) / _MATURITIES), {"maturity": _MATURITIES}
)


def basis(improvement: float, onset: float = 1, recovery: float = 1) -> xr.DataArray:
    """Give the policies' rates in monthly cells. Mortality falls at the force of `improvement`."""
    frailty, sickly = (xr.DataArray(own, {"sex": ["F", "M"]}) for own in ([0.7, 1], [1.2, 1]))
    cells = {"age": np.arange(25 * 12, 67 * 12 + 1) / 12}
    cells["duration"] = np.r_[np.arange(60) / 12, np.arange(10, 30) / 2, 15:45:3]

    def mortality(age: Any) -> Any:
        return frailty * (0.0005 + 0.00003 * np.exp(0.09 * age))

    others = {
        ("healthy", "sick"): lambda age: onset * 0.004 * sickly * np.exp(0.04 * age),
        ("sick", "healthy"): lambda age, duration: (
            recovery * (0.05 + np.exp(2.5 - 0.04 * age - 1.5 * duration))
        ),
        ("sick", "dead"): lambda duration: 0.05 * np.exp(-0.3 * duration),
    }
    deaths = mx.tabulate({("healthy", "dead"): mortality, ("sick", "dead"): mortality}, **cells)
    if improvement:  # its mean over each year
        trend = np.exp(-improvement * np.arange(42)) * -np.expm1(-improvement) / improvement
        deaths = deaths * xr.DataArray(trend, {"year": 2026 + np.arange(42)})
    return (deaths + mx.tabulate(others, **cells)).rename("rate")


def book(count: int) -> pd.DataFrame:
    """Vary the 20 policies' ages, so that no two are alike."""
    random = np.random.default_rng(1)
    policies = pd.read_csv(DATA / "portfolio_policies.csv").sample(
        count, replace=True, random_state=1
    )
    ages = (policies["age"] - random.uniform(0, 3, count)).clip(lower=25 + random.random(count))
    return policies.assign(policy=np.arange(count), age=ages)


def by_jact(policies: pd.DataFrame) -> Any:
    """Give what finds each policy's benefits and premiums on the base case, at monthly steps."""
    import jact
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def death(t: Any, d: Any, *, age: Any, is_woman: Any, **_: Any) -> Any:
        level = (1 - 0.3 * is_woman) * (0.0005 + 0.00003 * jnp.exp(0.09 * (age + t)))
        return (level * jnp.exp(-0.015 * t))[:, None] + 0 * d

    def onset(t: Any, d: Any, *, age: Any, is_woman: Any, **_: Any) -> Any:
        return (0.004 * (1 + 0.2 * is_woman) * jnp.exp(0.04 * (age + t)))[:, None] + 0 * d

    def paid(t: Any, d: Any, *, amount: Any, wait: Any, left: Any) -> Any:
        return jnp.where((t < left)[:, None] & (d >= wait[:, None]), amount[:, None], 0.0)

    moves = {
        ("healthy", "sick"): onset,
        ("healthy", "dead"): death,
        ("sick", "healthy"): lambda t, d, *, age, **_: (
            0.05 + jnp.exp(2.5 - 0.04 * (age + t)[:, None] - 1.5 * d)
        ),
        ("sick", "dead"): lambda t, d, **own: death(t, d, **own) + 0.05 * jnp.exp(-0.3 * d),
    }
    space = jact.StateSpace(states=["healthy", "sick", "dead"], transitions=list(moves))
    payments = {
        "benefit": {
            "sick": lambda t, d, *, benefit, wait, left, **_: paid(
                t, d, amount=benefit, wait=wait, left=left
            )
        },
        "premium": {
            "healthy": lambda t, d, *, premium, left, **_: paid(
                t, d, amount=premium, wait=0 * left, left=left
            )
        },
    }
    flows = space.cashflows({name: jact.cashflows.StateRate(own) for name, own in payments.items()})

    def discount(t: Any, **_: Any) -> Any:
        return jnp.exp(-0.035 * t - 0.1 * jnp.expm1(-t / 5))

    views = {
        name: jact.cashflows.Group([name], weight=discount, terminal=True) for name in payments
    }
    given = policies.eval(
        "is_woman = sex == 'F' \n wait = deferred_weeks / 52 \n left = end_age - age"
    )
    start = jact.InitialDistribution.per_individual(
        states=jnp.asarray((given["state"] == "sick").to_numpy(int)),
        duration=jnp.asarray(given["time_in_state"].to_numpy(float)),
        initial_states=("healthy", "sick"),
    )
    names = "age", "is_woman", "wait", "left", "benefit", "premium"
    solve = partial(
        space.build(transitions=moves).solve,
        initial=start,
        horizon=int(np.ceil(given["left"].max())),
        steps_per_unit=12,
        probability=None,
        cashflows=flows,
        cashflow_views=views,
        **{name: jnp.asarray(given[name].to_numpy(float)) for name in names},
    )

    def values() -> np.ndarray:
        found = solve().cashflows
        return np.column_stack([found[name] for name in payments])

    return values


def error_of(values: np.ndarray) -> float:
    """Give the largest error in a reserve, as a share of its benefits' and premiums' value."""
    right = pd.read_csv(DATA / "portfolio_reserves.csv").query("case == 'base'")
    missed = values[:, 0] - values[:, 1] - right["reserve"]
    return float((missed.abs() / (right["pv_benefits"] + right["pv_premiums"])).max())


def books(small: bool) -> list[Result]:
    value = partial(mx.portfolio, basis(0 if small else 0.015), **CONTRACT, interest=CURVE)
    count = 50 if small else 100_000
    (ours,) = median_times(partial(value, book(count)), repeats=1 if small else 3)
    larger = seconds(partial(value, book(10 * count)))
    measured = f"{larger:.0f} s, {larger / ours:.1f} times as long; {peak_memory() / 1e9:.2f} GB"
    met = larger <= 11 * ours and peak_memory() < 2e9
    results = [Result(f"{10 * count:,} policies", measured, "at most 11 times; under 2 GB", met)]
    if small or not find_spec("jact"):
        return results
    (theirs,) = median_times(by_jact(book(1000)), repeats=2)
    twenty = pd.read_csv(DATA / "portfolio_policies.csv")
    errors = error_of(value(twenty)["value"].values), error_of(by_jact(twenty)())
    ratio = theirs * count / 1000 / ours
    measured = (
        f"{ratio:.0f} times faster ({ours:.1f} s; jact {theirs:.1f} s for 1,000); largest error "
        f"{errors[0]:.2%} against {errors[1]:.2%}"
    )
    met = ratio >= 100 and errors[0] < errors[1]
    return [
        Result(f"{count:,} policies against jact", measured, "at least 100; a smaller error", met),
        *results,
    ]


def treatments(draws: int) -> xr.Dataset:
    """Compare four strategies for a disease whose progress depends on the years with it."""
    noise = xr.DataArray(np.random.default_rng(1).lognormal(0, 0.1, draws), dims="draw")
    strategies = {"strategy": ["none", "A", "B", "both"]}
    on_a, on_b = xr.DataArray([0, 1, 0, 1], strategies), xr.DataArray([0, 0, 1, 1], strategies)

    def death(age: Any) -> Any:
        return 0.0008 + 0.00002 * np.exp(0.098 * age)

    moves = {
        ("healthy", "sick"): 0.15,
        ("sick", "healthy"): 0.5,
        ("sick", "sicker"): lambda duration: 0.088 * (0.08 * duration) ** 0.1,
        ("healthy", "dead"): death,
        ("sick", "dead"): lambda age: 3 * death(age),
        ("sicker", "dead"): lambda age: 10 * death(age),
    }
    rates = mx.tabulate(moves, age=range(25, 101), duration=range(75)).chunk()
    factors = {("healthy", "sick"): noise.chunk(25), ("sick", "sicker"): noise * 0.6**on_b}
    outcomes = {"outcome": ["cost", "effect"]}
    cost, effect = xr.DataArray([1, 0], outcomes), xr.DataArray([0, 1], outcomes)
    drugs = 12_000 * on_a + 13_000 * on_b
    per_year = {
        "healthy": 2000 * noise * cost + effect,
        "sick": (4000 + drugs) * cost + (0.75 + 0.2 * on_a) * effect,
        "sicker": (15_000 + drugs) * cost + 0.5 * effect,
    }
    per_move = {("healthy", "sick"): 1000 * cost - 0.01 * effect}
    per_move |= {(state, "dead"): 2000 * cost for state in per_year}
    options = {"interest": 0.03, "entry_age": 25, "model": "continuous_time"}
    value = mx.rewards(
        mx.scale_risks(rates, factors), per_year=per_year, per_move=per_move, **options
    )
    totals = value.sum("destination").sel(origin="healthy").compute()
    return mx.cost_effectiveness(
        *totals.transpose("outcome", ...), willingness_to_pay=range(0, 200_001, 5000)
    )


def run(small: bool = False) -> list[Result]:
    timed, results = partial(median_times, repeats=1 if small else 9), books(small)
    benefit = xr.DataArray([[0, 1]], {"state": ["ill"], "duration": [0, 1]})
    value = partial(mx.rewards, interest=0.03, model="continuous_time")
    at = partial(value, mx.example("illness"), per_year=benefit)
    odd, whole = timed(partial(at, entry_age=60.37, time_in_state=0.21), partial(at, entry_age=60))
    measured = f"{odd / whole:.1f} times age 60 ({odd * 1e3:.0f} against {whole * 1e3:.0f} ms)"
    results.append(Result("`rewards` from age 60.37", measured, "at most 5", odd <= 5 * whole))

    rates = illness(2 if small else 200, 50)
    amounts = xr.DataArray(np.random.default_rng(1).random((2, 100)), dims=["state", "amount"])
    amounts = amounts.assign_coords(state=["healthy", "ill"])
    many, one = timed(
        partial(value, rates, per_year=amounts), partial(value, rates, per_year=amounts[:, 0])
    )
    results.append(
        Result("100 amounts", f"{many / one:.1f} times one", "at most 15", many <= 15 * one)
    )

    (taken,) = median_times(partial(treatments, 2 if small else 1000), repeats=1 if small else 3)
    job = "1,000 draws of four strategies, 75 ages by 75 durations"
    return [*results, Result(job, f"{taken:.1f} s", "under 20 s", taken < 20)]
