"""Warning where an approximate model is far from the continuous-time process.

Solving thousands of strata exactly would cost more than their table. So the first is tried, and
then the others, from the roughest, only if their rates differ from those tried by enough to matter.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..core.bounds import exact
from ..core.errors import InputError, show, warn_of_accuracy
from ..core.remedies import Code
from ..core.schema import EXACT_MODEL
from .batch import BATCH_BYTES, Batch
from .chain import Chain
from .matrices import Matrices
from .plan import Plan
from .stages import EXPONENTIAL
from .step import Step

#: An expectancy must be out by this share and by these years: a hair under 10% and 0.05 years.
_SHARE, _YEARS = 0.099, 0.0495
#: Enough for three digits: a mesh is chosen for a tenth of this, and for the worst rates.
_TOLERANCE = 0.02
#: So many cells are solved in about the time that it takes to set out.
_FEW_CELLS = 2000
_FEW_STEPS = 5
_FEW_ALIVE = 0.01
_EXACT = Code(f'{EXACT_MODEL} (in a measure, model="{EXACT_MODEL}")', f"--model {EXACT_MODEL}")
_MOST_STATES = 16
_AGES_IN_MEAN = 12


def check_accuracy(whole: Batch, e: np.ndarray | None) -> None:
    """Compare the expectancies of a block's strata, which may be given, with the exact ones."""
    plan = whole.plan
    if plan.frozen:  # stopping the clock has a warning of its own
        plan, e = replace(plan, open_age=None), None
    # There may be no expectancies, or no room for the exact ones. The job itself has succeeded.
    with suppress(InputError):
        if not _is_surely_close(whole.plan, whole.peak):
            _try_strata(replace(whole, plan=plan), e)


def check_end(whole: Batch) -> None:
    """Warn if many live to a last age that a fit chose, where the table then stops or freezes."""
    plan, end = whole.plan, whole.plan.labels.age_ends[-1]
    if plan.labels.default_end != end or plan.has_own_end:
        return
    first = plan.grid.bounds_at(plan.timetable.entries[plan.own.entries].min(keepdims=True))
    chain = Chain(next(replace(whole.only(np.arange(1)), entries=first).split()))
    nothing = [step.exposure[:, 0, :1].only(np.array(False)) for step in chain.closed]
    alive = chain.at_entry(chain.walk_back(nothing, np.ones((1, 1, chain.shape[2]))), first).max()
    if alive > _FEW_ALIVE:
        effect = (
            "its last rates hold for ever" if plan.open_age else "their later years are left out"
        )
        warn_of_accuracy(
            f"The fit chose its own ages, which end at {show(end)}. Up to "
            f"{alive:.0%}{whole.place(0)} "
            f"live to {show(plan.grid.bounds[-1])}, and {effect}.",
            "Fit again with {at}, or with any ages of your own.",
            at={"age": _to_the_oldest(plan.labels.ages[0], end - plan.labels.ages[-1])},
        )


def _to_the_oldest(first: float, width: float) -> Code:
    start, every = exact(first), exact(width)
    last = start + math.ceil((110 - start) / every) * every
    series = "np.arange" if start % 1 or every % 1 else "range"
    python = f'[*{series}({start}, {last}, {every}), "{show(float(last))}+"]'
    return Code(python, f"{start}:{last - every}:{every},{show(float(last))}+")


def roughest(whole: Batch) -> np.ndarray:
    """List the strata that are worth solving exactly: the first, and then from the roughest."""
    cells = (whole.plan.grid.steps + 1) * int(whole.plan.classes.squares.max() + 1)
    order = np.argsort(-roughness_of(whole).sum(axis=1), kind="stable")
    return np.union1d(0, order[: max(4 * _FEW_CELLS // cells, 1)])


def _try_strata(whole: Batch, e: np.ndarray | None) -> None:
    cells = whole.plan.grid.steps * int(whole.plan.classes.squares.max() + 1)
    count = max(_FEW_CELLS // (cells + 1), 1)
    untried, roughness = np.arange(len(whole.rates)), None
    while len(untried):
        tried, untried = untried[:count], untried[count:]
        badness = _badness(whole.only(tried), None if e is None else e[tried])
        if badness is None or not len(untried):
            return
        if roughness is None:
            roughness = roughness_of(whole)
            untried = untried[np.argsort(-roughness[untried].sum(axis=1), kind="stable")]
        else:
            count *= 2
        for stratum, own in zip(tried, badness, strict=True):
            untried = untried[~_is_vouched_for(roughness[untried], roughness[stratum], own)]


def _badness(some: Batch, e: np.ndarray | None) -> np.ndarray | None:
    """Give how far each stratum is on the way to a warning; or warn, and give None."""
    plan, states, worst = some.plan, _states_at_risk(some.peak), np.zeros(len(some.rates))
    if e is None:
        e = np.empty((len(some.rates), len(some.entries), plan.live, plan.live))
        for strata, entries, values in _expectancies(some, states):
            e[np.ix_(strata, entries, np.arange(plan.live), np.array(states))] = values

    for strata, entries, right in _expectancies(
        replace(some, plan=plan.exactly(_TOLERANCE)), states
    ):
        ours = e[strata[:, None], entries].take(states, axis=3)
        badness = np.abs(ours - right) / np.maximum(_SHARE * right, _YEARS)
        worst[strata] = np.maximum(worst[strata], badness.max(axis=(1, 2, 3), initial=0))
        if worst.max() > 1:
            at = np.unravel_index(badness.argmax(), badness.shape)
            origin, state = show(plan.labels.live[at[2]]), show(plan.labels.live[states[at[3]]])
            age, place = (
                show(plan.grid.bounds[some.entries[entries[at[1]]]]),
                some.place(int(strata[at[0]])),
            )
            warn_of_accuracy(
                f"{plan.model} is an approximation, and a poor one here: from {origin} at age "
                f"{age}{place} it gives {ours[at]:.3g} years in {state}, where the exact value is "
                f"{right[at]:.3g}.",
                "Use {}, which is exact.",
                _EXACT,
            )
            return None
    return worst


def _states_at_risk(peak: np.ndarray) -> list[int]:
    """List the live states whose years are compared: of many, those quickest left or entered."""
    live = len(peak)
    if live <= _MOST_STATES:
        return list(range(live))
    quickest = np.argsort(-peak.sum(axis=1)), np.argsort(-peak[:, :live].max(axis=0))
    return np.union1d(*(order[: _MOST_STATES // 2] for order in quickest)).tolist()


def _is_vouched_for(roughness: np.ndarray, tried: np.ndarray, badness: float) -> np.ndarray:
    """Mark the strata that are too like one that was tried to need a warning.

    An error grows at most with the square of the roughness. Near a warning, lower rates can tip it
    over too, as they lengthen the stays.
    """
    margin = min(np.sqrt(0.8 / max(badness, 1e-9)), 2)
    is_like = roughness <= margin * tried
    if badness > 0.25:
        is_like &= tried <= margin**2 * roughness
    return is_like.all(axis=1)


def _is_surely_close(plan: Plan, peak: np.ndarray) -> bool:
    stage = plan.closed
    if plan.model == EXACT_MODEL or plan.labels.probability or plan.by_category:
        return True
    if not stage.trapezoid and not _varies_by_duration(plan):
        return True
    width = stage.widths.max(initial=0)
    if plan.open_age and not plan.frozen and _varies_by_duration(plan):
        width = max(width, plan.open_age.widths[0])
    moves = peak.sum(axis=1).max() * width
    if not stage.second_moves:  # dating a move at the step's end delays the next, at any rates
        return bool(moves < 0.1 and moves**2 * width < 5e-4)
    # A search for the worst rates within these limits came half way to a warning.
    is_second_order = not stage.trapezoid and not plan.first_class
    return bool(moves * max(width, 1) < (0.3 if is_second_order else 0.1))


def _varies_by_duration(plan: Plan) -> bool:
    return plan.model != "markov" and len(plan.labels.durations) > 1


def roughness_of(whole: Batch) -> np.ndarray:
    """Measure what drives the error in each stratum: each move's rate, and its jumps."""
    plan, (strata, ages, durations) = whole.plan, whole.rates.shape[:3]
    # A jump at only a few ages would not show in the mean over all of them either.
    spaced = whole.rates.reshape(strata, ages, -1)[:, :: max(ages // _AGES_IN_MEAN, 1)]
    mean = np.full(spaced.shape[1], 1 / spaced.shape[1]) @ spaced
    both = np.stack([whole.highest.reshape(mean.shape), mean], axis=-1)
    both = both.reshape(strata, durations, -1)
    # Wolf's exponential step errs only by the jumps, but small ones are of no account.
    weight = 0.25 if plan.closed.rule == EXPONENTIAL and plan.closed.second_moves else 1.0
    highest = both.max(axis=1)
    return np.maximum(highest - both.min(axis=1), weight * highest)


def _expectancies(some: Batch, states: list[int]) -> Iterator[tuple[np.ndarray, ...]]:
    """Give some strata, some of the entry ages, and their ``[stratum, entry, origin, state]``.

    The exact model is walked back a stretch at a time. A poor approximation mostly shows in the
    last one already, and earlier ones have fewer classes that anybody can be in.
    """
    plan, bounds = some.plan, some.entries

    def years(step: Step) -> Matrices:
        return step.years_by_state[:, states]

    is_exact = plan.model == EXACT_MODEL
    for batch in some.split(steps=_FEW_STEPS if is_exact else None):
        later, stop = None, plan.grid.steps
        most = min(_FEW_CELLS, BATCH_BYTES // batch.bytes_a_cell(batch.mesh)) // len(batch.strata)
        while later is None or stop > some.first:
            reach = plan.classes_at(bounds[:1])[0] + stop - some.first
            steps = (
                max(most // min(reach + 1, plan.classes.count), _FEW_STEPS) if is_exact else stop
            )
            start = max(stop - steps, some.first)
            stretch = plan.stretch(start, stop, reach)
            chain = Chain(replace(batch, plan=stretch, entries=bounds - start))
            if later is None:
                values = chain.expected(years)
            else:
                last = later[..., : chain.shape[2]].reshape(*later.shape[:2], -1)
                values = chain.walk_back([years(step) for step in chain.closed], last)
            entries = np.flatnonzero((start <= bounds) & (bounds <= stop))
            yield batch.strata, entries, chain.at_entry(values, bounds[entries] - start)
            later, stop = values.running[:, :, 0], start
