"""Labels of age and duration intervals, and their exact bounds."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from .errors import InputError, first_bad, show, warn

MAX_AGE = 1000
#: Nobody is known to have lived longer.
GREAT_AGE = 130
MAX_STEPS = 50_000
MAX_LIVE_STATES = 500
MAX_STATES = 1000

#: The denominators of days in a year of 365.25, and of 365.2425.
_DAYS = (1461, 146097)

_NUMBER = r"(\d+(?:\.\d*)?|\.\d+)"
_UNIT = r"(?:\s*(?:years?|yrs?|y))?"
_SINGLE = re.compile(rf"((?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?){_UNIT}")
_BELOW = re.compile(rf"(?:<|under|below|less than)\s*{_NUMBER}{_UNIT}")
_OPEN = re.compile(
    rf"{_NUMBER}{_UNIT}\s*(?:\+|plus|(?:and|or|&) (?:over|above|older|more)){_UNIT}"
    rf"|(?:>=|\u2265)\s*{_NUMBER}{_UNIT}"
)
_RANGE = re.compile(rf"{_NUMBER}\s*(?:[-\u2010-\u2015\u2212]|to)\s*{_NUMBER}{_UNIT}")
_BRACKETS = re.compile(rf"[\[(]\s*{_NUMBER}\s*[,;]\s*(\d+(?:\.\d*)?|inf)\s*[\])]")


def exact(years: float) -> Fraction:
    """Give the fraction that a number of years stands for: 0.083333 is 1/12.

    Months, weeks of a year of 52, and days of a year of 365 or 365.25 are known to six decimals.
    """
    years = float(years)
    if round(years, 4) == years:
        return Fraction(round(years * 10_000), 10_000)
    simple = Fraction(years).limit_denominator(400)
    miss = abs(float(simple) - years)
    if miss < 1e-10:
        return simple
    days = [Fraction(round(years * parts), parts) for parts in _DAYS]
    for near in days:
        if abs(float(near) - years) < 1e-10:
            return near
    if abs(float(days[0]) - years) < 5.01e-7 < miss:
        return days[0]
    return simple if miss < 4e-6 else Fraction(years).limit_denominator(10**9)


def next_bound(bounds: np.ndarray) -> float:
    """End the last of sorted intervals as wide as the one before, or a year wide if it is alone."""
    width = exact(bounds[-1]) - exact(bounds[-2]) if len(bounds) > 1 else 1
    return float(exact(bounds[-1]) + width)


def closed_ends(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Give the upper bounds, with `next_bound` for an open interval."""
    return np.where(np.isinf(upper), next_bound(np.sort(lower)), upper)


def divisor(lengths: Iterable[Fraction]) -> Fraction:
    """Give the greatest common divisor of fractions."""
    lengths = list(lengths)
    denominator = math.lcm(*(length.denominator for length in lengths))
    return Fraction(math.gcd(*(int(length * denominator) for length in lengths)), denominator)


def check_sizes(sizes: Mapping[Any, int]) -> None:
    """Refuse a schedule with too many ages, durations or states, before any label is read."""
    for dim in ("age", "entry_age", "duration"):
        if sizes.get(dim, 0) > MAX_STEPS + 1:
            raise InputError(
                f"The schedule's '{dim}' has {sizes[dim]:,} labels, and the limit is "
                f"{MAX_STEPS + 1:,}.",
                "Group them into wider intervals.",
            )
    check_states(sizes.get("origin", 0), sizes.get("destination", 0))


def check_states(live: int, states: int) -> None:
    """Refuse more live states, or more states in all, than the limits."""
    for count, what, limit in [
        (live, "live states", MAX_LIVE_STATES),
        (states, "states", MAX_STATES),
    ]:
        if count > limit:
            raise InputError(
                f"The schedule has {count} {what} and the limit is {limit}.",
                "Check that 'origin' and 'destination' hold states, or merge some.",
            )


def warn_of_great_ages(ages: np.ndarray) -> None:
    """Warn of ages that are more likely to be codes, or in another unit, than years."""
    great = ages[np.isfinite(ages) & (ages > GREAT_AGE)]
    if len(great):
        warn(
            f"Ages run to {show(great.max())}, and are taken as years, though nobody lives past "
            f"{GREAT_AGE}.",
            "If they are months or century-month codes, convert them to years of age. If the last "
            "is a code for 'and over', write it like '85+'.",
        )


def _plain(label: Any) -> str:
    return " ".join(label.lower().split()) if isinstance(label, str) else ""


def parse_interval(label: Any) -> tuple[float, float]:
    """Read one label as its lower bound and the upper bound that it states.

    The upper bound is inf for ``85+`` and NaN for a plain number. ``15-19`` counts completed
    years, so it ends at 20. Raises ValueError for anything else.
    """
    if hasattr(label, "left"):
        return float(label.left), float(label.right)
    if isinstance(label, int | float | np.integer | np.floating) and not isinstance(label, bool):
        return float(label), math.nan
    text = _plain(label)
    if found := _SINGLE.fullmatch(text):
        return float(found[1]), math.nan
    if found := _BELOW.fullmatch(text):
        return 0.0, float(found[1])
    if found := _OPEN.fullmatch(text):
        return float(found[1] or found[2]), math.inf
    if found := _BRACKETS.fullmatch(text):
        return float(found[1]), float(found[2])
    if found := _RANGE.fullmatch(text):
        low, high = float(found[1]), float(found[2])
        if low <= high:
            return low, high + (low.is_integer() and high.is_integer())
    raise ValueError(label)


def interval_bounds(labels: Sequence[Any], what: str = "age") -> tuple[np.ndarray, np.ndarray]:
    """Give the lower and upper bounds of distinct labels, in the labels' order.

    An interval with no stated end runs to the next one. The last is then as wide as the one
    before it, or a year wide if it is alone. Stated ends are not checked here: see `check_joined`.
    """
    are_numbers = set(map(type, labels)) <= {int, float}
    if are_numbers:
        lower, upper = np.array(labels, dtype=float), np.full(len(labels), math.nan)
    else:
        lower, upper = np.array([_read_label(x, what) for x in labels], dtype=float).T.copy()
    if (at := first_bad(~((lower >= 0) & (lower <= MAX_AGE)))) is not None:
        raise InputError(
            f"The {what} {show(labels[at])} is not between 0 and {MAX_AGE} years.",
            "If it is a date or a calendar year, convert it first.",
        )
    for at in np.flatnonzero(lower % 1).tolist():
        lower[at] = exact(lower[at])
    order = np.argsort(lower, kind="stable")
    low, high = lower[order], upper[order]
    if (twin := first_bad(low[1:] == low[:-1])) is not None:
        raise InputError(
            f"The {what} labels {show(labels[order[twin]])} and {show(labels[order[twin + 1]])} "
            "start at the same point.",
            "Keep one of them.",
        )
    if not are_numbers:
        ranges = np.array([bool(_RANGE.fullmatch(_plain(x))) for x in labels])
        high = _ends_of_ranges(low, high, ranges[order])
    following = np.append(low[1:], next_bound(low))
    upper[order] = np.where(np.isnan(high), following, high)
    return lower, upper


def _read_label(label: Any, what: str) -> tuple[float, float]:
    try:
        return parse_interval(label)
    except ValueError:
        raise InputError(
            f"The {what} {show(label)} is not a number of years or an interval.",
            "Write it like 15, '15-19', '<1' or '85+'.",
        ) from None


def _ends_of_ranges(low: np.ndarray, high: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Give the ends of sorted labels, of which some are written as `ranges`."""
    # "0-5, 5-10" names exact bounds, where "0-4, 5-9" names completed years.
    ranges = ranges & (high - low > 1) & (low % 1 == 0) & (np.floor(high) == high)
    if ranges[:-1].any() and (high[:-1] - 1 == low[1:])[ranges[:-1]].all():
        high = high - ranges
    # Among labels that state their width, a plain number before the last is a single year.
    if ranges.any():
        high = np.where(np.isnan(high) & (low % 1 == 0) & (low < low[-1]), low + 1, high)
    return high


def check_joined(lower: np.ndarray, upper: np.ndarray, what: str = "age") -> None:
    """Refuse sorted intervals that overlap or leave a gap."""
    for at in np.flatnonzero(~(np.abs(upper[:-1] - lower[1:]) < 1e-5)):
        if upper[at] < lower[at + 1]:
            raise InputError(
                f"There is a gap in {what} from {show(upper[at])} to {show(lower[at + 1])}.",
                "Add the missing {}s, or keep only those on one side of the gap.",
                what,
            )
        raise InputError(
            f"The {what} interval from {show(lower[at])} runs to {show(upper[at])}, past the start "
            f"of the next at {show(lower[at + 1])}. Only the last interval can be open; correct "
            f"the labels, or the '{what}_end' coordinate if there is one."
        )
    if not upper[-1] > lower[-1]:
        raise InputError(
            f"The last {what} interval starts at {show(lower[-1])} and ends at {show(upper[-1])}. "
            "It must end after it starts."
        )


def check_no_skips(lower: np.ndarray, what: str = "age") -> None:
    """Refuse sorted plain numbers that look like an even series with some left out.

    Widths may grow (0, 1, 5, 10) or change for good. One wide interval between two narrower
    ones of equal width (30, 31, 33, 34) is far more often a lost row than a choice. So is a
    double or a vast width at either end of a long series of ages that is otherwise even.
    """
    widths = np.round(np.diff(lower), 6)
    skips = np.flatnonzero((widths[1:-1] > widths[:-2]) & (widths[:-2] == widths[2:])) + 1
    if what == "age" and len(widths) > 5 and not len(skips):
        wide = np.flatnonzero(widths > widths.min() + 1e-5)
        ratio = widths.max() / widths.min()
        skips = wide if len(wide) == 1 and (abs(ratio - 2) < 1e-3 or ratio > 50) else skips
    for at in skips:
        start, stop = lower[at] + widths[at - 1], lower[at + 1]
        raise InputError(
            f"There is a gap in {what} from {show(start)} to {show(stop)}.",
            "Add the missing {}s. If the interval from {} really is wider than its neighbours, say "
            "so with labels such as '15-19' or with an '{}_end' coordinate.",
            what,
            show(lower[at]),
            what,
        )
