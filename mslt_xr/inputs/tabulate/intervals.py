"""The intervals of age and duration over which means are taken."""

from typing import Any, NamedTuple

import numpy as np

from ...core.errors import InputError, show

_ADVICE = {
    "age": "List every bound, the last included, as in age=range(50, 81).",
    "duration": "List the lower bounds from 0, as in duration=[0, 0.5, 1, 2].",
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
        last_width = self.lower[-1] - self.lower[-2] if len(self.lower) > 1 else 1
        return np.where(np.isinf(self.upper), self.lower + last_width, self.upper)


def age_intervals(age: Any) -> Intervals:
    """Read every bound of age. The last may be inf."""
    bounds = _rising(age, "age", least=2)
    return Intervals(bounds[:-1], bounds[1:])


def duration_intervals(duration: Any) -> Intervals:
    """Read the lower bounds of duration. The last interval is open."""
    bounds = _rising(duration, "duration", least=1)
    if bounds[0] != 0:
        raise InputError(f"duration starts at {show(bounds[0])}. {_ADVICE['duration']}")
    lower = bounds[np.isfinite(bounds)]
    return Intervals(lower, np.append(lower[1:], np.inf))


def _rising(given: Any, what: str, least: int) -> np.ndarray:
    try:
        bounds = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must hold numbers of years. {_ADVICE[what]}") from None
    if bounds.ndim != 1 or len(bounds) < least:
        raise InputError(f"{what} is {show(given)}. {_ADVICE[what]}")
    if not (bounds[0] >= 0 and (bounds[1:] > bounds[:-1]).all()):
        raise InputError(
            f"The bounds of {what} must rise, and none may be negative or NaN. {_ADVICE[what]}"
        )
    return bounds
