"""The distribution of the total years spent in a state."""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..core.bounds import divisor
from ..core.checks import Labels
from ..core.errors import InputError
from ..core.schedule import Chunks, Schedule, standardise
from ..core.schema import EXACT_MODEL, Variable
from ..engine.bridge import Block, over_strata
from ..engine.chain import Chain
from ..engine.labelled import counted_states
from ..engine.plan import DEFAULT_MODEL, Needs, plan_for
from ..engine.process import Change
from ..engine.stages import FIRST
from ..engine.step import Step

_CHANCE = Variable("probability of spending these years", "1", ("entry_age", "origin", "years"))
#: How many years of an open last interval a distribution shows apart.
_OPEN_YEARS = 100
_MOST_REPEATS = 100_000
#: The exact model's step meets the entry ages and times in state, unless that cuts it more often.
_FINEST, _FINEST_WITH_CLOCKS = 366, 12

#: Takes the chances ``[class, row, point]`` from a step's end to its start.
StepBack = Callable[[np.ndarray], np.ndarray]


def time_spent_distribution(
    rates: Schedule,
    *,
    state: Any = None,
    model: str = DEFAULT_MODEL,
    chunks: Chunks = None,
    **options: Any,
) -> xr.DataArray:
    """Give the distribution of the total years spent in a state, on a grid of half steps.

    Where person-years are trapezoids this is the model's exact distribution. Where time is
    continuous it cannot be exact on a grid, but its mean is ``e``, and a smaller ``step`` sharpens
    it. In ``continuous_time``, each half step counts for the state at a random instant of it. So
    each move into or out of the state shifts a life's years by less than half a step, and by 0 on
    average. With an open last age, the last point is 100 years past the closed ages and stands for
    that much or more.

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
    labels = Labels.of(schedule)
    plan = plan_for(labels, model, options)
    grid = plan.timetable.grid
    step = divisor([grid.side, grid.open_width or grid.side])
    if model == EXACT_MODEL:
        finest = grid.side / (_FINEST_WITH_CLOCKS if plan.timetable.clocks else _FINEST)
        reports = divisor([step, plan.timetable.report_step * grid.unit])
        step = grid.unit if grid.unit >= finest else reports if "step" in options else step
        plan = plan_for(labels, model, options, Needs(durations=(float(step / 2),)))
    spacing = step / 2
    span = int(plan.grid.ticks[-1]) * plan.grid.unit + _OPEN_YEARS * bool(plan.open_age)
    years = np.arange(int(span / spacing) + 1) * spacing.numerator / spacing.denominator
    fill = partial(_fill, counted_states(state, labels.live), spacing)
    variables, coords = {"chance": _CHANCE}, {"years": years}
    plan = replace(plan, is_checked=False)  # the exact model has another grid of years
    return over_strata(fill, plan, [schedule], variables, coords=coords, chunks=chunks)["chance"]


def _fill(weights: np.ndarray, spacing: Fraction, block: Block, out: dict[str, np.ndarray]) -> None:
    plan, points = block.plan, out["chance"].shape[-1]
    cuts, is_exact = plan.grid.cuts, plan.model == EXACT_MODEL
    rule = partial(_at_a_random_instant, cuts) if is_exact else _by_mean_years
    for batch in block.batches():
        chain = Chain(batch, Change(timer=tuple(weights > 0)))
        copies = 2 if is_exact else 1  # of each state
        for at, stratum in enumerate(batch.strata.tolist()):
            chances = np.zeros((plan.classes.count, chain.rows // 2 * copies, points))
            if chain.open_age:
                turns = [rule(chain.open_age.steps, n, at, spacing) for n in range(cuts)]
                used = plan.needed.ravel()[chain.open_age.steps[0].stage.cells[FIRST, 0]]
                chances = _repeat(turns, chances, copies, used, block.place(stratum))
            else:
                chances[..., 0] = 1
            for step in range(plan.grid.steps, block.entries.min() - 1, -1):
                if step < plan.grid.steps:
                    chances = rule(chain.closed, step, at, spacing)(chances)
                starting = chances[
                    plan.classes_at(np.array([step]))[0], -copies * plan.live :: copies
                ]
                out["chance"][stratum, block.entries == step] = np.maximum(starting, 0)


def _repeat(
    turns: list[StepBack], chances: np.ndarray, copies: int, used: np.ndarray, place: str
) -> np.ndarray:
    for _ in range(_MOST_REPEATS):
        before = chances[:, ::copies].sum(axis=2)
        for step_back in reversed(turns):
            chances = step_back(chances)
        total = chances[:, ::copies].sum(axis=2)
        if total[used].min() > 1 - 1e-9 and (total - before)[used].max() < 1e-14:
            return chances
    raise InputError(
        f"People stay for too long in the open last age interval{place} to list the years.",
        "Check its rates, or pass {open_ended}.",
        open_ended=False,
    )


def _ends(step: Step, age: int, stratum: int) -> np.ndarray:
    """Give ``[class, row, end]``: those who stay, by row; then who enter; then the absorbed."""
    _, strata, classes = step.cells.shape
    first = (age * strata + stratum) * classes
    stay, *others = (
        np.moveaxis(own.values[:, first : first + classes][own.index], -1, 0)
        for own in (step.stay, step.enters, step.absorbed)
    )
    stay = np.einsum("cmij,mn->cminj", stay, np.eye(len(step.stay)))
    return np.concatenate([stay.reshape(classes, len(step.enters), -1), *others], axis=2)


def _later(chances: np.ndarray, points: int) -> np.ndarray:
    """Add so many points to everybody's years. The last point holds all that lie beyond it."""
    kept = max(chances.shape[-1] - points, 0)
    result = np.zeros_like(chances)
    result[..., chances.shape[-1] - kept :] = chances[..., :kept]
    result[..., -1] += chances[..., kept:].sum(axis=-1)
    return result


def _onward(
    ends: np.ndarray, kept: np.ndarray, entered: np.ndarray, absorbed: np.ndarray
) -> np.ndarray:
    """Multiply a step's ends by the chances that follow each of the three kinds."""
    rows = kept.shape[1]
    return ends[..., :rows] @ kept + ends[..., rows:] @ np.concatenate([entered, absorbed])


def _by_mean_years(steps: list[Step], age: int, stratum: int, spacing: Fraction) -> StepBack:
    """Share each way through the step between the two half steps nearest to its mean years."""
    (step,), stage = steps, steps[0].stage
    both, width = _ends(step, age, stratum), stage.widths[age]
    ends, years = both[:, 0::2, 0::2], both[:, 0::2, 1::2]
    halves = np.clip(2 * years / width / np.where(ends > 0, ends, 1), 0, 2)
    halves = np.rint(halves) if stage.trapezoid else halves
    shares = [ends * np.maximum(1 - np.abs(halves - count), 0) for count in range(3)]
    points = round(width / 2 / spacing)

    def step_back(chances: np.ndarray) -> np.ndarray:
        absorbed = np.zeros((step.absorbed.shape[1] // 2, chances.shape[2]))
        absorbed[:, 0] = 1
        following = chances[stage.following], chances[stage.restart], absorbed
        parts = [_later(_onward(share, *following), n * points) for n, share in enumerate(shares)]
        return parts[0] + parts[1] + parts[2]

    return step_back


def _at_a_random_instant(
    cuts: int, steps: list[Step], age: int, stratum: int, spacing: Fraction
) -> StepBack:
    """Count a whole square, which is one point wide, with the chance of its share in the state.

    That chance is the clock over the width. So each state's second copy is given the change that
    counting the square would make, over the width. The copies last through the square's steps.
    """
    running, stage = steps[0], steps[0].stage
    ends = [_ends(step, age, stratum) for step in steps]

    def with_change(chances: np.ndarray) -> np.ndarray:
        both = np.stack([chances, (_later(chances, 1) - chances) / float(spacing)], axis=-2)
        return both.reshape(*chances.shape[:-2], 2 * chances.shape[-2], chances.shape[-1])

    def step_back(chances: np.ndarray) -> np.ndarray:
        ended = np.zeros((running.absorbed.shape[1] // 2, chances.shape[2]))
        ended[:, 0] = 1
        later = chances if (age + 1) % cuts else with_change(chances[:, 0::2])
        absorbed = with_change(ended)
        entered = later[stage.restart]
        if len(steps) > 1:
            entered = _onward(ends[1], entered[None], absorbed[:0], absorbed)[0]
        return _onward(ends[0], later[stage.following], entered, absorbed)

    return step_back
