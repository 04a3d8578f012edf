"""The calculation's steps in age, and the cell of the schedule that each one falls in."""

import math
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from ..core.axes import MIXED_ENDS
from ..core.bounds import MAX_STEPS, divisor, exact
from ..core.checks import Labels
from ..core.errors import InputError, listing, show, warn
from ..core.record import stating
from ..core.regridding import coarser, is_awkward, regridding
from ..core.remedies import Code, Option, Remedy

_OPEN, _CLOSED = Option("open_ended", True), Option("open_ended", False)


@dataclass(frozen=True)
class Grid:
    """The bounds of the closed steps. An open interval, if any, starts at the last bound."""

    ticks: np.ndarray  # the bounds as whole numbers of `unit` from the first
    first: Fraction
    unit: Fraction
    open_width: Fraction | None  # the step that repeats in the open interval
    longest_stay: int | None = None  # the squares for which a closed select table follows a spell
    square: int = 1  # the ticks along a Lexis square, where the exact model has cut it
    offsets: np.ndarray = field(default_factory=lambda: np.zeros(1, dtype=np.int64))  # of the cuts

    @property
    def steps(self) -> int:
        return len(self.ticks) - 1

    @property
    def side(self) -> Fraction:
        return self.square * self.unit

    @property
    def cuts(self) -> int:
        """Count the steps along a square."""
        return len(self.offsets)

    @property
    def even(self) -> bool:
        """Whether the steps repeat with every square, as they must to follow a clock."""
        is_regular = self.ticks[-1] == self.steps // self.cuts * self.square
        return bool(is_regular) and self.open_width in (None, self.side)

    @cached_property
    def bounds(self) -> np.ndarray:
        return self.years(self.ticks, self.first)

    @cached_property
    def widths(self) -> np.ndarray:
        return self.years(np.diff(self.ticks))

    def years(self, ticks: np.ndarray, since: Fraction = Fraction(0)) -> np.ndarray:
        """Convert with one rounding, so that 36 months are exactly 3 years."""
        denominator = math.lcm(self.unit.denominator, since.denominator)
        unit, start = (own.numerator * denominator // own.denominator for own in (self.unit, since))
        return (ticks * float(unit) + float(start)) / denominator

    def in_state(self, steps: np.ndarray) -> np.ndarray:
        """Give the duration at which the square begins that is reached after so many steps."""
        return self.years(steps // self.cuts * self.square)

    def ticks_at(self, bounds: np.ndarray) -> np.ndarray:
        """Give the ticks of any bounds. An even grid goes on beyond both its ends."""
        inside = np.clip(bounds, 0, self.steps)
        squares, cuts = np.divmod(bounds - inside, self.cuts)
        return self.ticks[inside] + squares * self.square + self.offsets[cuts]

    def bounds_at(self, ticks: Any) -> Any:
        """Undo `ticks_at`."""
        inside = np.clip(ticks, 0, self.ticks[-1])
        squares, rest = np.divmod(ticks - inside, self.square)
        return (
            np.searchsorted(self.ticks, inside)
            + squares * self.cuts
            + self.offsets.searchsorted(rest)
        )

    def in_ticks(self, years: float, what: str) -> int:
        """Count the ticks in a length of time, which the steps must be able to meet."""
        if years == 0:
            return 0
        if not self.even or moment(years) % self.unit:
            raise InputError(
                f"{what} {show(years)} is not a whole number of equal steps.",
                "With rates, use {continuous_time()} or pass {step}. Probabilities have only their "
                "own steps: round it to those, or convert them with {to_rates()}.",
                step=fraction(divisor([self.unit, moment(years)])),
            )
        return int(moment(years) / self.unit)


def moment(years: float) -> Fraction:
    """Give the fraction that a time stands for: 0.083333 is 1/12. Others are kept to 1e-9 years."""
    simple = exact(years)
    is_meant = round(years, 6) == years or abs(float(simple) - years) < 1e-10
    return (
        simple if is_meant and simple.denominator <= 10**6 else Fraction(round(years * 1e9), 10**9)
    )


def containing(lower_bounds: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Give the interval that holds each point; the first or last for a point outside them."""
    return np.maximum(np.searchsorted(lower_bounds, points + 1e-9) - 1, 0)


def fraction(years: Fraction) -> Code:
    """Write a length of time for a remedy, as in 1/12."""
    return Code(str(years), str(years))


def number(value: Any, what: str, positive: bool = False, signed: bool = False) -> float:
    """Check that an option is one finite number, and not negative unless it may be `signed`."""
    try:
        result = float(value) if np.ndim(value) == 0 and not isinstance(value, str) else math.nan
    except (TypeError, ValueError):
        result = math.nan
    if not math.isfinite(result) or (result < 0 and not signed) or (positive and result == 0):
        rule = "above 0" if positive else "that is finite" if signed else "that is 0 or more"
        raise InputError(f"{what} is {show(value)}; it must be a number {rule}.")
    return result


def listed(values: Any, what: str, signed: bool = False) -> tuple[float, ...]:
    """Check that an option is one such number, or several different ones."""
    numbers = tuple(
        number(value, what, signed=signed) for value in np.ravel(np.array(values, dtype=object))
    )
    if not numbers or len(set(map(moment, numbers))) < len(numbers):
        raise InputError(f"{what} is [{listing(numbers)}]; list each once, and at least one.")
    return numbers


def make_grid(labels: Labels, step: float | None, open_ended: bool | None) -> Grid:
    """Lay out the steps for a schedule and the `step` and `open_ended` options.

    What the schedule leaves in doubt, and these options do not settle, gets a warning here.
    """
    is_open = _is_open(labels, open_ended)
    bounds, durations, last, scale = _counted_bounds(labels, is_open)
    widths = {high - low for low, high in pairwise(bounds)}
    if labels.probability and is_open and not labels.step:
        widths.add(last)
    common = math.gcd(*widths, *durations, round((labels.step or 0) * scale))
    own = unit = Fraction(common or last, scale)
    by_interval = labels.step is None if labels.probability else step is None
    uneven = by_interval and len(durations) == 1 and not labels.select
    if step is not None:
        unit = _given_step(step, own, bool(common), labels)
    if labels.probability and not uneven and not labels.step:
        _check_step_is_clear(labels, own, widths == {common}, step is not None)

    steps = len(bounds) - 1 if uneven else int(Fraction(bounds[-1] - bounds[0], scale) / unit)
    longest_stay = None
    if labels.select and len(labels.live) == 1:
        longest_stay = _longest_stay(labels, unit, bounds[-1] / scale)
    if longest_stay:  # those who enter in the very last step are followed as long as the others
        steps = int((exact(labels.age_ends[-1]) - exact(labels.ages[0])) / unit) - 1 + longest_stay
    if steps > MAX_STEPS:
        raise InputError(
            f"Steps of {float(unit):.3g} years make {steps:,} steps, and the limit is "
            f"{MAX_STEPS:,}.",
            coarser(labels, unit),
        )
    ticks = (np.array(bounds) - bounds[0]) // (common or 1) if uneven else np.arange(steps + 1)
    repeat = Fraction(last, scale) if uneven and len(widths) > 1 else unit
    return Grid(ticks, Fraction(bounds[0], scale), unit, repeat if is_open else None, longest_stay)


def _is_open(labels: Labels, open_ended: bool | None) -> bool:
    if open_ended not in (None, True, False):
        raise InputError(
            f"open_ended is {show(open_ended)}.", "Pass True or False, or leave it out."
        )
    start, end = labels.ages[-1], labels.age_ends[-1]
    if open_ended is None and labels.end_doubt == MIXED_ENDS:
        raise InputError(
            f"The schedule's last age, {show(start)}, has no one end: {MIXED_ENDS}.",
            "Calculate them apart, or end all alike with {} or {}.",
            _OPEN,
            _CLOSED,
        )
    if open_ended is None and labels.end_doubt:
        taken = "be open" if math.isinf(end) else f"end at {show(end)}"
        warn(
            f"The schedule's last age interval, from {show(start)}, is taken to {taken}, but "
            f"{labels.end_doubt}.",
            "Say what is meant with {}.",
            _CLOSED if labels.select else Remedy("{} or {}", _OPEN, _CLOSED),
        )
    is_open = math.isinf(end) if open_ended is None else open_ended
    if is_open and labels.select:
        raise InputError(
            "A select table cannot have an open last age: its rates depend on the age at entry, "
            "which an open interval does not follow.",
            "Pass {open_ended}.",
            open_ended=False,
        )
    return is_open


def _counted_bounds(labels: Labels, is_open: bool) -> tuple[list[int], list[int], int, int]:
    """Count lengths in whole numbers of 1 / scale years.

    Gives the bounds of the closed ages, the durations, the width of the last age, and the scale.
    """
    limit = labels.duration_limit if len(labels.live) == 1 else None
    others = [labels.age_ends[-1], limit or math.inf, labels.step or 0]
    points = np.concatenate([labels.ages, labels.durations, others])
    points = points[np.isfinite(points)]
    scale = min(math.lcm(*(exact(x).denominator for x in points[points % 1 > 0])), 10**9)

    def counted(years: Any) -> Any:
        return np.rint(np.multiply(years, scale)).astype(np.int64).tolist()

    ages, durations = counted(labels.ages), counted(labels.durations)
    if math.isfinite(labels.age_ends[-1]):
        last = counted(labels.age_ends[-1]) - ages[-1]
    elif len(ages) > 1:
        last = ages[-1] - ages[-2]
    else:
        last = counted(labels.step) if is_open and labels.step else scale
    bounds = ages if is_open else [*ages, ages[-1] + last]
    if labels.select and len(labels.live) == 1:
        # No spell begins after the last entry age, so those who enter then can be followed too.
        if limit and math.isfinite(limit):
            bounds = sorted({*bounds, ages[-1] + counted(limit)})
        elif len(durations) > 1:
            bounds = sorted({*bounds, ages[-1] + max(last, 2 * durations[-1] - durations[-2])})
    return bounds, durations, last, scale


def _given_step(step: float, own: Fraction, binding: bool, labels: Labels) -> Fraction:
    given = exact(number(step, "step", positive=True))
    if labels.probability and given != own:
        raise InputError(
            f"A step of {show(step)} cannot be used with probabilities, which already cover a "
            "step of "
            "their own.",
            "Leave it out, or pass rates. If it is the step that they cover, say so with {}.",
            stating(step=given),
        )
    if not given or (binding and own % given):
        advice = Remedy(f"Use {own}, or a whole fraction of it such as {own / 2} or {own / 12}.")
        raise InputError(
            f"A step of {show(step)} does not divide the schedule's age and duration intervals.",
            regridding(labels, own) if is_awkward(labels, own) else advice,
        )
    return given


def _check_step_is_clear(labels: Labels, step: Fraction, ages_are_steps: bool, given: bool) -> None:
    """Ask what probabilities cover, where some duration interval is wider than a step."""
    widths = np.diff(labels.durations)
    starts = listing(labels.durations, 14)
    own_interval = stating(step="interval")
    if not ages_are_steps and not np.isclose(widths[:1], float(step)).any():
        ages = listing(np.unique((labels.age_ends - labels.ages).round(9)))
        advice = Remedy(
            "If each covers its own interval, pass {}; if a year, {}.",
            own_interval,
            stating(step=1),
        )
        raise InputError(
            "It is not clear what step these probabilities cover: the age intervals are "
            f"{ages} years wide and the durations start at {starts}.",
            regridding(labels, step) if is_awkward(labels, step) else advice,
        )
    wider = np.flatnonzero(widths > float(step) + 1e-9)
    if len(wider) and not given:
        start, width = labels.durations[wider[0]], widths[wider[0]]
        warn(
            f"Every probability is taken to cover a step of {step} year, so that of duration "
            f"{show(start)} is applied {round(width / step)} times.",
            "If each covers its own duration interval, pass {}. If each covers one step, say so "
            "with {step}.",
            own_interval,
            step=fraction(step),
        )


def _longest_stay(labels: Labels, step: Fraction, last_age: float) -> int | None:
    """Give the steps to the end of a closed last duration. Warn if nobody has said how it ends."""
    durations, limit = labels.durations, labels.duration_limit
    if limit is not None:
        return None if math.isinf(limit) else int(exact(limit) / step)
    followed = last_age - labels.ages[0]
    if len(durations) > 1 and followed > (end := 2 * durations[-1] - durations[-2]) + 1e-9:
        warn(
            f"This select table lists durations up to {show(end)} years, but runs to age "
            f"{show(last_age)}: those who enter at {show(labels.ages[0])} are followed for "
            f"{show(followed)} years, on the last duration's values.",
            "To stop at that duration, pass {}; to run on, {}.",
            stating(last_duration="closed"),
            stating(last_duration="open"),
        )
    return None
