"""Advice on bounds that share no usable step, such as 7, 28 and 91 days with yearly ages."""

import math
from fractions import Fraction

import numpy as np

from .bounds import MAX_STEPS, exact
from .checks import Labels
from .remedies import Code, Remedy
from .step_length import common_step

#: The steps in a year to which awkward bounds are rounded, from the coarsest.
_ROUND_STEPS = (1, 2, 4, 12, 24, 52, 104, 365)


def coarser(labels: Labels, step: Fraction | None = None) -> Remedy:
    """Advise how to get fewer steps than those of `step`, by default the schedule's own."""
    own = common_step(labels.ages, labels.age_ends, labels.durations) or Fraction(1)
    if labels.probability:
        own = exact(labels.step) if labels.step else own
    if is_awkward(labels, own):
        return regridding(labels, own)
    if step is not None and step < own:
        return Remedy("Pass a longer step, up to {step}.", step=Code(str(own), str(own)))
    return Remedy("Select fewer ages or durations.")


def is_awkward(labels: Labels, step: Fraction) -> bool:
    """Tell bounds whose common divisor is much shorter than any interval, and than a month."""
    widths = np.concatenate([labels.age_ends - labels.ages, np.diff(labels.durations)])
    return bool(step < Fraction(1, 24) and 3 * float(step) < widths.min())


def regridding(labels: Labels, step: Fraction) -> Remedy:
    """Word a call that moves awkward bounds a little, so that they share a longer step."""
    cause = f"The bounds share no step longer than {float(step) * 365.25:.2g} days."
    rounded = "Check for a rounded age or duration: a month is 0.083333, not 0.0833."
    ages = np.append(labels.ages, labels.age_ends[-1])
    closed = ages[np.isfinite(ages)]
    for per_year in _ROUND_STEPS:
        few = (closed[-1] - closed[0]) * per_year <= MAX_STEPS
        if few and _rounds_well(closed, per_year) and _rounds_well(labels.durations, per_year):
            break
    else:
        return Remedy(f"{cause} {rounded} Otherwise join the shortest intervals to others.")
    durations = _written(labels.durations, per_year)
    if labels.probability:
        dim = "entry_age" if labels.select else "age"
        relabel = f"duration={durations}" if len(labels.durations) > 1 else ""
        if not relabel or not np.allclose(closed * per_year, np.rint(closed * per_year), 0, 1e-9):
            return Remedy(f"{cause} {rounded} Otherwise relabel '{dim}' by 1/{per_year} year.")
        python = f'mx.as_schedule(schedule.assign_coords({relabel}), step="interval")'
        call = Code(python, f"the durations {durations} in the file, with --covers interval")
        return Remedy("{} Move them a little and state the step, as in {}.", cause, call)
    by_duration = f", duration={durations}" if len(labels.durations) > 1 else ""
    call = Code(f"mx.tabulate(rates, age={_written(ages, per_year)}{by_duration})")
    return Remedy("{} Average the rates over bounds that do, with {}.", cause, call)


def _rounds_well(bounds: np.ndarray, per_year: int) -> bool:
    """Tell whether rounding to whole steps changes no interval by more than a tenth."""
    before, after = np.diff(bounds), np.diff(np.rint(bounds * per_year)) / per_year
    return bool((np.abs(after - before) <= before / 10).all())


def _written(bounds: np.ndarray, per_year: int) -> str:
    """Write bounds, rounded to whole steps, as Python that can be pasted."""
    steps = np.rint(bounds[np.isfinite(bounds)] * per_year).astype(int).tolist()
    texts = [f"{n}/{per_year}" if n % per_year else str(n // per_year) for n in steps]
    gaps = set(np.diff(steps).tolist())
    if len(steps) > 4 and len(gaps) == 1:
        gap = gaps.pop()
        if gap % per_year or steps[0] % per_year:
            texts = [f"*(n / {per_year} for n in range({steps[0]}, {steps[-1] + 1}, {gap}))"]
        else:
            every = f", {gap // per_year}" if gap > per_year else ""
            texts = [f"*range({texts[0]}, {steps[-1] // per_year + 1}{every})"]
    if math.isinf(bounds[-1]):
        texts.append('float("inf")')
    return f"[{', '.join(texts)}]"
