"""How many years each of a schedule's probabilities covers."""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .bounds import divisor, exact
from .errors import InputError, listing, show, warn
from .fingerprint import Likeness
from .hazards import multiply_hazards
from .record import PROBABILITY, UNCLEAR, Record, extremes, stating
from .remedies import Remedy
from .schema import STEP_WIDTH

_STATE_THE_STEP = Remedy(
    "Give the years that each covers, as in {}, or use {} for its own interval.",
    stating(step=1),
    stating(step="interval"),
)


class Step(NamedTuple):
    """What is known of the step."""

    #: The years that the probabilities of each duration cover, in the schedule's own order. None
    #: where the bounds show it.
    widths: np.ndarray | None = None
    #: The value for `Record.step`.
    remembered: float | None = None


def common_step(ages: np.ndarray, ends: np.ndarray, durations: np.ndarray) -> Fraction:
    """Give the common divisor of sorted bounds; 0 for a lone open age without durations."""
    lengths = np.concatenate([ends - ages, np.diff(durations)])
    return divisor(map(exact, np.unique(lengths[np.isfinite(lengths)].round(11))))


def read_step(
    schedule: xr.DataArray,
    ages: np.ndarray,
    ends: np.ndarray,
    durations: np.ndarray,
    record: Record,
    likeness: Likeness,
) -> Step:
    """Find the step of probabilities, from their sorted bounds and their record."""
    if likeness is Likeness.OTHER_STEP:
        warn(
            "These probabilities seem to have been converted to a step of another length, which "
            "their labels do not show.",
            _STATE_THE_STEP,
        )
        likeness = Likeness.OTHER
    if STEP_WIDTH in schedule.coords:
        return Step(_stated(schedule.coords.variables[STEP_WIDTH], len(durations)))
    before = record.step if record.kind == PROBABILITY else None
    closed = (ends - ages)[np.isfinite(ends)]
    widths = closed if len(closed) else np.ones(1)  # a lone open age has yearly steps
    common = common_step(np.zeros_like(widths), widths, durations)
    if len(durations) > 1:
        if before and exact(before) == common:
            return Step(None, before)
        if before:
            _warn_of_change(before, f"{_years(common)}, the common divisor of the bounds", common)
        evenly = np.allclose(durations, float(common) * np.arange(len(durations)))
        return Step(None, float(common) if evenly else UNCLEAR)

    if before and np.allclose(widths, before):
        return Step(None, before)
    fits = before and not (len(closed) and common % exact(before))
    if before and fits and likeness is not Likeness.OTHER:
        if likeness is not Likeness.SAME:
            _warn_of_change(before, "that step still", "interval")
        return Step(np.array([before]))
    if before:
        _warn_of_change(before, "the age intervals", "interval")
    elif before == UNCLEAR or (_duration_selected(schedule) and widths.max() > 1):
        warn(
            "These probabilities are those of one duration, and nothing says what step they "
            "cover. They are taken to cover the age intervals.",
            _STATE_THE_STEP,
        )
    return Step()


def _duration_selected(schedule: xr.DataArray) -> bool:
    return "duration" in schedule.coords and "duration" not in schedule.dims


def _years(length: Fraction) -> str:
    return "a year" if length == 1 else f"{length} years"


def _warn_of_change(before: float, taken: str, other: Any) -> None:
    warn(
        f"These probabilities covered a step of {_years(exact(before))} before their ages or "
        f"durations changed. They are taken to cover {taken}.",
        "Say which is meant with {} or {}.",
        stating(step=exact(before)),
        stating(step=other),
    )


def _stated(coordinate: xr.Variable, durations: int) -> np.ndarray:
    if coordinate.dtype.kind not in "fiu":
        least = most = np.array([math.nan])
    else:
        least, most = extremes(coordinate, "duration")
    if not ((least == most) & (least > 1e-6) & np.isfinite(least)).all():
        raise InputError(
            f"The schedule's '{STEP_WIDTH}' holds {listing(np.unique([least, most]), 4)}. It must "
            "be the years that the probabilities cover, the same in all strata and ages.",
            "Calculate schedules with different steps apart, or state one, as in {}.",
            stating(step=1),
        )
    return np.broadcast_to(least, durations)


def on_one_step(
    values: Any, widths: np.ndarray, ages: np.ndarray, ends: np.ndarray, durations: np.ndarray
) -> tuple[Any, float]:
    """Give standard probabilities, which cover `widths` by duration, for a step that fits all."""
    step = divisor([common_step(ages, ends, durations), *map(exact, np.unique(widths))])
    shares = np.array([float(step / exact(width)) for width in widths])
    if (shares == 1).all():
        return values, float(step)
    if len(durations) == 1 and values.shape[-2] > 1:
        raise InputError(
            f"Probabilities over {show(widths[0])} years do not fit the age intervals, and with "
            "several live states they cannot simply be split.",
            "Convert them with {to_rates()}.",
        )
    return multiply_hazards(values, shares[:, None, None]), float(step)
