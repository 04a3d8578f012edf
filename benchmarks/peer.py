"""State probabilities against jact, the Python peer on JAX. It needs ``pip install jact``."""

from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import mslt_xr as mx

from .measure import Result, median_times

JOB = "`duration_dependent` against jact"
LIVE = ["healthy", "ill"]
CONTINUOUS = Path(__file__).parent.parent / "tests" / "data" / "illness_continuous.csv"


def illness(strata: int, ages: int) -> xr.DataArray:
    """The invented illness rates, their last age repeated, scaled in all strata but the first."""
    rates = mx.example("illness").drop_vars("age_end")
    rates = rates.reindex(age=50 + np.arange(ages), method="ffill")
    return xr.DataArray(1 + np.arange(strata) / 200, dims="region") * rates


def solver(rates: xr.DataArray) -> Any:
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
        steps_per_unit=1,
        intensity_duration_limit=durations - 1,
        probability_duration_limit=durations - 1,
        region=region,
        entry=entry,
    )

    def ready(result: Any) -> Any:
        result.probability.block_until_ready()
        return result

    return lambda: [ready(solve(initial=state)) for state in LIVE]


def run(small: bool = False) -> list[Result]:
    if not find_spec("jact"):
        return [Result(JOB, "not run: pip install jact")]
    rates = illness(*((2, 30) if small else (64, 50)))
    ours, theirs = partial(mx.duration_dependent, rates, variables=["P"]), solver(rates)
    our_time, their_time = median_times(ours, theirs, repeats=1 if small else 15)

    truth = pd.read_csv(CONTINUOUS).set_index(["duration", "origin", "destination"]).P.to_xarray()
    our_error = np.abs(ours().P.values[0, 0, 1:31, :, :2] - truth.values).max()
    solved = [
        np.asarray(result.probability)[1:31, 0, [result.states.index(state) for state in LIVE]]
        for result in theirs()
    ]
    their_error = np.abs(np.stack(solved, axis=1) - truth.values).max()
    measured = (
        f"{their_time / our_time:.1f} times faster ({our_time * 1e3:.0f} against "
        f"{their_time * 1e3:.0f} ms); largest error {our_error:.1e} against {their_error:.1e}"
    )
    met = their_time >= 15 * our_time and our_error < their_error
    return [Result(JOB, measured, "at least 15; a smaller error", bool(met))]
