"""The calculation's steps in age, and the cell of the schedule that each one falls in."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np

from ..core.bounds import exact
from ..core.checks import Labels
from ..core.errors import InputError, listing, show

MAX_STEPS = 50_000


@dataclass(frozen=True)
class Grid:
    """The bounds of the closed steps. An open interval, if any, starts at the last bound."""

    ticks: np.ndarray  # the bounds as whole numbers of `unit` from the first
    first: Fraction
    unit: Fraction
    open_width: Fraction | None  # the step that repeats in the open interval

    @property
    def steps(self) -> int:
        return len(self.ticks) - 1

    @property
    def even(self) -> bool:
        """Whether every step is one `unit` wide."""
        return bool(self.ticks[-1] == self.steps) and self.open_width in (None, self.unit)

    @property
    def bounds(self) -> np.ndarray:
        return self.years(self.ticks, self.first)

    @property
    def widths(self) -> np.ndarray:
        return self.years(np.diff(self.ticks))

    def years(self, ticks: np.ndarray, since: Fraction = Fraction(0)) -> np.ndarray:
        """Convert with one rounding, so that 36 months are exactly 3 years."""
        denominator = math.lcm(self.unit.denominator, since.denominator)
        return (ticks * float(self.unit * denominator) + float(since * denominator)) / denominator

    def durations(self) -> np.ndarray:
        """Give every difference between two bounds, in ticks."""
        if self.ticks[-1] == self.steps:
            return self.ticks
        return np.unique(np.abs(self.ticks[:, None] - self.ticks))

    def in_steps(self, years: float, what: str) -> int:
        """Count the steps in a time in state, which must be a whole number of them."""
        if years == 0:
            return 0
        if not self.even or exact(years) % self.unit:
            raise InputError(
                f"{what} {show(years)} is not a whole number of equal steps. "
                f"With rates, pass step={divisor([self.unit, exact(years)])}."
            )
        return int(exact(years) / self.unit)


def divisor(lengths: Iterable[Fraction]) -> Fraction:
    """Give the greatest common divisor of fractions."""
    lengths = list(lengths)
    denominator = math.lcm(*(length.denominator for length in lengths))
    return Fraction(math.gcd(*(int(length * denominator) for length in lengths)), denominator)


def containing(lower_bounds: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Give the interval that holds each point; the first or last for a point outside them."""
    return np.maximum(np.searchsorted(lower_bounds, points + 1e-9) - 1, 0)


def number(value: Any, what: str, positive: bool = False) -> float:
    """Check that an option is one finite number, not negative."""
    try:
        result = float(value) if np.ndim(value) == 0 and not isinstance(value, str) else math.nan
    except (TypeError, ValueError):
        result = math.nan
    if not 0 <= result < math.inf or (positive and result == 0):
        rule = "above 0" if positive else "that is 0 or more"
        raise InputError(f"{what} is {show(value)}; it must be a number {rule}.")
    return result


def make_grid(labels: Labels, step: float | None, open_ended: bool | None) -> Grid:
    """Lay out the steps for a schedule and the `step` and `open_ended` options."""
    if open_ended not in (None, True, False):
        raise InputError(f"open_ended is {show(open_ended)}; pass True or False, or leave it out.")
    labelled_open = math.isinf(labels.age_ends[-1])
    is_open = labelled_open if open_ended is None else open_ended
    if is_open and labels.select:
        raise InputError(
            "A select table cannot have an open last age: its rates depend on the age at entry, "
            "which an open interval does not follow. Pass open_ended=False."
        )
    # Lengths are counted in whole numbers of 1 / scale years.
    end = [] if labelled_open else [labels.age_ends[-1]]
    points = np.concatenate([labels.ages, end, labels.durations])
    scale = min(math.lcm(*(exact(x).denominator for x in points[points % 1 > 0])), 10**9)
    counted = np.rint(points * scale).astype(np.int64).tolist()
    ages, durations = counted[: len(labels.ages)], counted[-len(labels.durations) :]
    last = ages[-1] - ages[-2] if len(ages) > 1 else scale
    last = counted[len(ages)] - ages[-1] if end else last
    bounds = ages if is_open else [*ages, ages[-1] + last]
    if labels.select and len(labels.live) == 1 and len(durations) > 1:
        # No spell begins after the last entry age, so those who enter then can be followed too.
        bounds = sorted({*bounds, ages[-1] + max(last, 2 * durations[-1] - durations[-2])})

    widths = {high - low for low, high in pairwise(bounds)}
    if labels.probability and is_open:
        widths.add(last)
    common = math.gcd(*widths, *durations)
    own = unit = Fraction(common or last, scale)
    uneven = (step is None or labels.probability) and len(durations) == 1 and not labels.select
    if step is not None:
        unit = _given_step(step, own, bool(common), labels.probability)
    if labels.probability and not uneven and widths != {common} and durations[1:2] != [common]:
        raise InputError(
            "It is not clear what step these probabilities cover: the age intervals are "
            f"{listing(width / scale for width in sorted(widths))} years wide and the durations "
            f"start at {listing(labels.durations)}. Give them for equal steps, or pass rates."
        )
    steps = len(bounds) - 1 if uneven else int(Fraction(bounds[-1] - bounds[0], scale) / unit)
    if steps > MAX_STEPS:
        raise InputError(
            f"Steps of {float(unit):.3g} years make {steps:,} steps, and the limit is "
            f"{MAX_STEPS:,}. Pass a longer step, or check for a rounded age or duration: a month "
            "is 0.083333, not 0.0833."
        )
    ticks = (np.array(bounds) - bounds[0]) // (common or 1) if uneven else np.arange(steps + 1)
    repeat = Fraction(last, scale) if uneven and len(widths) > 1 else unit
    return Grid(ticks, Fraction(bounds[0], scale), unit, repeat if is_open else None)


def _given_step(step: float, own: Fraction, binding: bool, probability: bool) -> Fraction:
    given = exact(number(step, "step", positive=True))
    if probability and given != own:
        raise InputError(
            f"step={show(step)} cannot be used with probabilities, which already cover a step of "
            "their own. Leave it out, or pass rates."
        )
    if not given or (binding and own % given):
        raise InputError(
            f"step={show(step)} does not divide the schedule's age and duration intervals. "
            f"Use {own}, or a whole fraction of it such as {own / 2} or {own / 12}."
        )
    return given
