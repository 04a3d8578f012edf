"""Reading the options that list bounds of age, duration or calendar year."""

import math
from collections.abc import Iterable, Mapping, Sized
from typing import Any, NamedTuple

import numpy as np

from ..core.bounds import MAX_AGE, closed_ends, exact
from ..core.errors import InputError, listing
from ..core.remedies import Option, Remedy
from ..core.schema import YEAR_END as YEAR_END
from ..kernels.episodes import SAME_TIME

MAX_CELLS = 100_000_000
#: Numbers outside this range are no calendar years.
YEARS = (1000, 3000)
#: Bounds closer than this, in years, are the same.
ROUNDING = 1e-6

_RULES = {
    "age": "every bound, such as [50, 55, 60]; only the last may be infinite",
    "duration": "lower bounds from 0, such as [0, 1, 5]; the last interval is open",
    "year": "every bound, such as [2000, 2005, 2010] for 2000 to 2009",
}


class Intervals(NamedTuple):
    """Sorted intervals that join. The last upper bound is inf if that interval is open."""

    lower: np.ndarray
    upper: np.ndarray

    @property
    def is_open(self) -> bool:
        return bool(np.isinf(self.upper[-1]))

    @property
    def averaged_to(self) -> np.ndarray:
        """The upper bounds, with an open interval as wide as the one before, or a year if alone."""
        return closed_ends(self.lower, self.upper)

    def holding(self, points: np.ndarray) -> np.ndarray:
        """Give the last interval to start at or before each point, or else the first."""
        return np.maximum(np.searchsorted(self.lower, points + ROUNDING) - 1, 0)


def age_intervals(age: Any) -> Intervals:
    """Read every bound of age. The last may be inf."""
    bounds = read_bounds(age, "age")
    return Intervals(bounds[:-1], bounds[1:])


def duration_intervals(duration: Any) -> Intervals:
    """Read the lower bounds of duration. The last interval is open."""
    lower = read_bounds(duration, "duration")
    return Intervals(lower, np.append(lower[1:], np.inf))


def read_bounds(given: Iterable[float], what: str) -> np.ndarray:
    """Check the option `what`, which is "age", "duration" or "year"."""
    advice = Remedy("{} takes {}.", Option(what), _RULES[what])
    try:
        bounds = np.array(list(given) if not isinstance(given, str) else given, dtype=float)
    except (TypeError, ValueError):
        bounds = np.array(np.nan)
    if bounds.ndim != 1 or len(bounds) < (1 if what == "duration" else 2):
        raise InputError(f"The bounds of {what} are no list of numbers.", advice)
    closed = bounds[:-1] if what != "year" and bounds[-1] == np.inf else bounds
    low, high = YEARS if what == "year" else (0, MAX_AGE)
    usable = ((closed >= low) & (closed <= high)).all() and (np.diff(bounds) > SAME_TIME).all()
    if not usable or (what == "duration" and bounds[0] != 0):
        span = f"from {low} to {high}" if low else f"up to {high}"
        raise InputError(
            f"The bounds of {what} are {listing(bounds)}, and must be rising years {span}.", advice
        )
    closed[:] = [float(exact(bound)) for bound in closed]
    return closed if what == "duration" else bounds


def year_labels(lower: np.ndarray) -> np.ndarray:
    """Write whole years as integers."""
    return lower.astype(np.int64) if (lower == np.round(lower)).all() else lower


def check_cells(labels: Mapping[str, Sized]) -> None:
    """Refuse more cells than can be held."""
    if (cells := math.prod(len(found) for found in labels.values())) > MAX_CELLS:
        sizes = " by ".join(f"{len(found)} {name}" for name, found in labels.items())
        raise InputError(
            f"The counts would have {cells:,} cells ({sizes}) and the limit is {MAX_CELLS:,}.",
            "Use wider intervals, or group the columns in {by}.",
        )
