"""State probabilities against jact, the Python peer on JAX. It needs ``pip install jact``."""

from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import mslt_xr as mx

from .jobs import illness
from .measure import Result, median_times

LIVE = ["healthy", "ill"]
CONTINUOUS = Path(__file__).parent.parent / "tests" / "data" / "illness_continuous.csv"


def solver(rates: xr.DataArray, steps_a_year: int = 1) -> Any:
    """Give a function that solves every stratum and entry age from each origin with jact."""
    import jact
    import jax

    jax.config.update("jax_enable_x64", True)
    strata, ages, durations = rates.shape[:3]

    def intensity(origin: str, destination: str) -> Any:
        table = jax.numpy.asarray(rates.sel(origin=origin, destination=destination).values)

        def at(t: Any, d: Any, *, region: Any, entry: Any) -> Any:
            age = jax.numpy.minimum(entry + t, ages - 1).astype(int)
            duration = jax.numpy.minimum(d, durations - 1).astype(int)
            return table[region[:, None], age[:, None], duration]

        return at

    moves = [("healthy", "ill"), ("healthy", "dead"), ("ill", "healthy"), ("ill", "dead")]
    space = jact.StateSpace(states=["healthy", "ill", "dead"], transitions=moves)
    model = space.build(transitions={move: intensity(*move) for move in moves})
    region, entry = map(jax.numpy.asarray, np.divmod(np.arange(strata * ages), ages))
    solve = partial(
        model.solve,
        horizon=ages,
        steps_per_unit=steps_a_year,
        intensity_duration_limit=durations - 1,
        probability_duration_limit=durations - 1,
        region=region,
        entry=entry,
    )

    def ready(result: Any) -> Any:
        result.probability.block_until_ready()
        return result

    return lambda: [ready(solve(initial=state)) for state in LIVE]


def error_of(P: np.ndarray) -> float:
    """Give the largest error in ``[duration, origin, live state]`` of the first cohort."""
    truth = pd.read_csv(CONTINUOUS).set_index(["duration", "origin", "destination"]).P.to_xarray()
    return float(np.abs(P[1:31] - truth.values).max())


def their_error(results: list[Any], steps_a_year: int = 1) -> float:
    solved = [
        np.asarray(result.probability)[::steps_a_year, 0, [*map(result.states.index, LIVE)]]
        for result in results
    ]
    return error_of(np.stack(solved, axis=1))


def at_the_same_step(small: bool) -> Result:
    rates = illness(*((2, 30) if small else (64, 50)))
    ours, theirs = partial(mx.duration_dependent, rates, variables=["P"]), solver(rates)
    our_time, their_time = median_times(ours, theirs, repeats=1 if small else 15)
    errors = error_of(ours().P.values[0, 0, :, :, :2]), their_error(theirs())
    measured = (
        f"{their_time / our_time:.1f} times faster ({our_time * 1e3:.0f} against "
        f"{their_time * 1e3:.0f} ms); largest error {errors[0]:.1e} against {errors[1]:.1e}"
    )
    return Result(
        "`duration_dependent` against jact", measured, "a smaller error", errors[0] < errors[1]
    )


def at_the_same_error() -> Result:
    """jact's error falls with the square of its step. It is timed on 2 of the 200 strata."""
    rates, steps_a_year, timed = illness(200, 50), 48, 2
    ours = partial(mx.continuous_time, rates, variables=["P"])
    theirs = solver(rates[:timed], steps_a_year)
    our_time, their_time = median_times(ours, theirs, repeats=3)
    their_time *= len(rates) / timed
    errors = error_of(ours().P.values[0, 0, :, :, :2]), their_error(theirs(), steps_a_year)
    measured = (
        f"{their_time / our_time:,.0f} times faster ({our_time * 1e3:.0f} ms against "
        f"{their_time:.0f} s, scaled up from {timed} strata); largest error {errors[0]:.1e} "
        f"against {errors[1]:.1e}"
    )
    met = their_time >= 1000 * our_time and errors[0] < 1e-6
    return Result("`continuous_time` against jact, to 1e-6", measured, "at least 1000", met)


def run(small: bool = False) -> list[Result]:
    if not find_spec("jact"):
        return [Result("Against jact", "not run: pip install jact")]
    return [at_the_same_step(small), *([] if small else [at_the_same_error()])]
