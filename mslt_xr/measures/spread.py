"""How the time spent in a state varies from one life to another."""

from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import Labels
from ..core.errors import InputError
from ..core.schedule import Chunks, Schedule, standardise
from ..core.schema import Variable
from ..engine.bridge import Block, over_strata
from ..engine.chain import Chain, Steps
from ..engine.grid import divisor
from ..engine.labelled import counted_states
from ..engine.matrices import times
from ..engine.plan import plan_for
from ..engine.record import record
from .moments import clocked, time_integral, weighted_years

_DIMS = ("entry_age", "origin")
_MOMENTS = {
    "e": Variable("expected years in the state", "year", _DIMS),
    "variance": Variable("variance of the years in the state", "year2", _DIMS),
    "sd": Variable("standard deviation of the years in the state", "year", _DIMS),
}
#: How many years of an open last interval a distribution shows apart.
_OPEN_YEARS = 100
_MOST_REPEATS = 100_000


def time_spent(
    rates: Schedule,
    *,
    state: Any = None,
    model: str = "duration_dependent",
    chunks: Chunks = None,
    **options: Any,
) -> xr.Dataset:
    """Give the mean and variance, between lives, of the total years spent in a state.

    With the exponential method of ``markov`` and ``duration_dependent``, time is continuous.
    Otherwise a step counts half for the state at each of its ends, as the trapezoid does.

    Parameters
    ----------
    rates : DataArray or Dataset
        Rates, probabilities or counts.
    state : label or list, optional
        The live state, or several taken together. By default all: the length of life.
    model : {"duration_dependent", "semi_markov", "markov"}
    chunks, **options
        As for the model.

    Returns
    -------
    Dataset
        ``e``, ``variance`` and ``sd`` over ``(entry_age, origin)``.

    Examples
    --------
    >>> ill = mx.time_spent(mx.example("illness"), state="ill").sel(entry_age=50, origin="healthy")
    >>> bool(ill.sd > ill.e)
    True
    """
    schedule = standardise(rates)
    plan = plan_for(Labels.of(schedule), model, options)
    fill = partial(_fill_moments, counted_states(state, plan.labels.live))
    result = over_strata(fill, plan, [schedule], _MOMENTS, chunks=chunks)
    return record(result, plan, {**options, "state": state})


def _fill_moments(weights: np.ndarray, block: Block, out: dict[str, np.ndarray]) -> None:
    def squares(chain: Chain, mean: np.ndarray, steps: Steps) -> np.ndarray:
        flow = np.tile(weights, 2)[:, None, None] * steps.widths
        result = 2 * time_integral(chain, steps, weights, mean, flow)
        if steps.stage.trapezoid:  # the squares of the two half steps
            result += times(steps.ends, flow**2 / 4, steps.live) - flow[: steps.live] ** 2 / 4
        return result

    for stratum, rates in enumerate(block.schedules[0]):
        chain = Chain(block.plan, rates, block.place(stratum))
        mean = chain.expected(partial(weighted_years, weights=weights))
        square = chain.expected(partial(squares, chain, mean))
        mean, square = (chain.at_entry(values, block.entries)[..., 0] for values in (mean, square))
        out["e"][stratum], out["variance"][stratum] = mean, np.maximum(square - mean**2, 0)
    np.sqrt(out["variance"], out=out["sd"])


def time_spent_distribution(
    rates: Schedule,
    *,
    state: Any = None,
    model: str = "duration_dependent",
    chunks: Chunks = None,
    **options: Any,
) -> xr.DataArray:
    """Give the distribution of the total years spent in a state, on a grid of half steps.

    Where person-years are trapezoids this is the model's exact distribution. In continuous time,
    each step's years are shared between the nearest points of the grid so that the mean is still
    ``e``; a smaller ``step`` sharpens it. With an open last age, the last point is 100 years past
    the closed ages and stands for that much or more.

    Parameters are those of `time_spent`.

    Returns
    -------
    DataArray
        Probabilities over ``(entry_age, origin, years)``, which sum to 1 over ``years``.

    Examples
    --------
    >>> chances = mx.time_spent_distribution(mx.example("illness"), state="ill", entry_age=[50])
    >>> chances.sum("years").values.round(9).tolist()
    [[1.0, 1.0]]
    """
    schedule = standardise(rates)
    plan = plan_for(Labels.of(schedule), model, options)
    grid = plan.grid
    unit = divisor([grid.unit, grid.open_width or grid.unit])
    span = int(grid.ticks[-1]) * grid.unit + _OPEN_YEARS * bool(plan.tail)
    years = np.arange(int(2 * span / unit) + 1) * unit.numerator / (2 * unit.denominator)
    variables = {"chance": Variable("probability of spending these years", "1", (*_DIMS, "years"))}
    fill = partial(_fill_distribution, counted_states(state, plan.labels.live), unit)
    result = over_strata(fill, plan, [schedule], variables, coords={"years": years}, chunks=chunks)
    return result["chance"]


def _lumps(steps: Steps, weights: np.ndarray) -> list[tuple[int, int, int, np.ndarray]]:
    """List (origin, end, half steps in the state, chance by cell) for a step."""
    counted = np.concatenate([weights, weights, np.zeros(steps.size - 2 * steps.live)]).astype(int)
    if steps.stage.trapezoid:
        return [(i, j, counted[i] + counted[j], value) for (i, j), value in steps.ends.items()]
    years, lumps = clocked(steps, weights)[0], []
    for (i, j), value in steps.ends.items():
        mean = years.get((i, j), 0) / np.where(value > 0, value, 1)
        halves = np.clip(2 * mean / steps.widths, 0, 2)
        lumps += [(i, j, n, value * np.maximum(1 - np.abs(halves - n), 0)) for n in range(3)]
    return [lump for lump in lumps if lump[3].any()]


def _fill_distribution(
    weights: np.ndarray, unit: Fraction, block: Block, out: dict[str, np.ndarray]
) -> None:
    plan = block.plan
    live, classes, points = plan.live, plan.classes, out["chance"].shape[-1]
    nothing = np.eye(1, points)

    def step_back(steps: Steps, lumps: list[Any], step: int, later: np.ndarray) -> np.ndarray:
        cells = slice(step * classes, (step + 1) * classes)
        ticks = round(steps.widths[cells.start] / unit)
        ahead = [*later[:, steps.stage.following], *later[:, [steps.stage.restart]]]
        result = np.zeros_like(later)
        for i, j, halves, chance in lumps:
            part = chance[cells, None] * (ahead[j] if j < 2 * live else nothing)
            shift = min(halves * ticks, points)
            result[i, :, shift:] += part[:, : points - shift]
            result[i, :, -1] += part[:, points - shift :].sum(axis=1)
        return result

    for stratum, rates in enumerate(block.schedules[0]):
        closed, *tail = Chain(plan, rates, block.place(stratum)).stages
        chances = np.zeros((live, classes, points)) + (0 if tail else nothing)
        for steps in tail:
            lumps, used = _lumps(steps, weights), plan.needed.ravel()[steps.stage.cells[0]]
            for _ in range(_MOST_REPEATS):
                before, chances = chances.sum(axis=2), step_back(steps, lumps, 0, chances)
                total = chances.sum(axis=2)
                if total[:, used].min() > 1 - 1e-9 and (total - before)[:, used].max() < 1e-14:
                    break
            else:
                raise InputError(
                    f"People stay for too long in the open last age interval{block.place(stratum)} "
                    "to list the years. Check its rates, or pass open_ended=False."
                )
        lumps = _lumps(closed, weights)
        for step in range(plan.grid.steps, block.entries.min() - 1, -1):
            if step < plan.grid.steps:
                chances = step_back(closed, lumps, step, chances)
            out["chance"][stratum, block.entries == step] = chances[:, plan.start]
