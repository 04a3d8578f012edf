"""Reading a schedule's axes: its dimensions, the bounds of ages and durations, and its states."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .bounds import check_joined, check_no_skips, check_states, interval_bounds, parse_interval
from .errors import InputError, listing, show, warn
from .record import UNCHANGED, Record, came_with_schedule, extremes
from .remedies import Code, typed
from .schema import AGE_END, SCHEDULE_DIMS

#: The attribute of ``age_end`` that says why its last value is a guess. It is reported only by a
#: calculation that is not given ``open_ended``, and goes when the user assigns the coordinate.
WHY_GUESSED = "mslt_xr_doubt"
#: That reason for a schedule whose strata end differently, for which no guess is right.
MIXED_ENDS = "its strata end at different ages, as after a join of an open and a closed schedule"
#: Labels that are taken to mean death.
DEATH = {"dead", "death", "deaths", "died", "deceased", "mortality"}


class Ages(NamedTuple):
    """Bounds in the order of the labels, and why the last upper bound is a guess, if it is."""

    lower: np.ndarray
    upper: np.ndarray
    why_guessed: str | None


def check_dimensions(schedule: xr.DataArray, labels: dict[Hashable, pd.Index], dim: str) -> None:
    """Refuse an array that lacks a schedule's dimensions, or distinct labels for them."""
    if schedule.dtype.kind not in "fiu":
        raise InputError(f"The schedule holds {schedule.dtype} values.", "Convert them to numbers.")
    if {"age", "entry_age"} <= set(schedule.dims):
        raise InputError("The schedule has both 'age' and 'entry_age'.", "Keep one of them.")
    for needed in (dim, "origin", "destination"):
        if needed not in schedule.dims:
            raise InputError(
                f"The schedule has no '{needed}' dimension; it has {listing(schedule.dims)}.",
                "Rename one, or keep a single label with {}.",
                Code(f".sel({needed}=[...])"),
            )
    if dim == "entry_age" and "duration" not in schedule.dims:
        raise InputError("A select table needs a 'duration' dimension beside 'entry_age'.")
    for name in schedule.dims:
        if not schedule.sizes[name]:
            raise InputError(
                f"The schedule's {show(name)} dimension is empty.", "Check the selection."
            )
        if name in SCHEDULE_DIMS and name not in labels:
            raise InputError(
                f"The schedule's '{name}' has no labels.", "Add them with assign_coords."
            )
        if name in labels and not (index := labels[name]).is_unique:
            twice = listing(index[index.duplicated()].unique())
            raise InputError(
                f"The schedule's {show(name)} lists {twice} twice.", "Keep one of each."
            )


def duration_bounds(labels: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """Give the lower and upper bounds of the durations, in the labels' order."""
    lower, upper = interval_bounds(labels.tolist(), "duration")
    order = np.argsort(lower)
    check_joined(lower[order], upper[order], "duration")
    if lower.min() != 0:
        raise InputError(
            f"The first duration is {show(lower.min())}. Durations are the lower bounds of "
            "intervals of time in the state, so they start at 0.",
            "Relabel them or add the first.",
        )
    return lower, upper


def read_states(origins: pd.Index, destinations: pd.Index) -> tuple[list[Any], list[Any]]:
    """Give the live states, and all states with the absorbing ones last."""
    live = origins.tolist()
    known = set(live)
    final = [state for state in destinations.tolist() if state not in known]
    check_states(len(live), len(live) + len(final))
    spelling = {str(state).strip().casefold(): state for state in live}
    for state in final:
        if (twin := spelling.get(str(state).strip().casefold())) is not None:
            raise InputError(
                f"The destination {show(state)} differs from the origin {show(twin)} only in case, "
                "spacing or type, and would be taken as an absorbing state.",
                "Write them alike.",
            )
    for word in DEATH & set(spelling):
        state = show(spelling[word])
        warn(
            f"{state} is an origin, so it is a live state and its years count as lived.",
            "To make it absorbing, use {}.",
            absorbing(spelling[word]),
        )
    return live, live + final


def absorbing(state: Any) -> Code:
    """Word the way to make an origin absorbing."""
    return Code(f".drop_sel(origin={show(state)})", typed("--absorbing", state))


def read_ages(
    schedule: xr.DataArray, labels: pd.Index, dim: str, record: Record, from_pandas: bool
) -> Ages:
    """Read the bounds from the labels and from ``age_end``, in whatever shape that is left."""
    lower, upper = interval_bounds(labels.tolist())
    order = np.argsort(lower)
    last = order[-1]
    numeric = pd.api.types.is_numeric_dtype(labels)
    stated = math.nan if numeric or math.isnan(parse_interval(labels[last])[1]) else upper[last]
    ends, why_guessed = schedule.coords.variables.get(AGE_END), None

    if ends is None or (dim not in ends.dims and len(labels) > 1):
        if numeric:
            check_no_skips(lower[order])
        if math.isnan(stated):
            why_guessed = _lost_end(schedule, record, (lower[last], upper[last]), from_pandas)
    else:
        least, most = extremes(ends, dim)
        # A coordinate that was spread out or left behind by a selection counts where it is sound.
        sound = (least == most) & (least > lower)
        upper = least if ends.dims == (dim,) else np.where(sound, least, upper)
        why_guessed = MIXED_ENDS if least[last] < most[last] else ends.attrs.get(WHY_GUESSED)
        if not math.isnan(stated) and (why_guessed or not math.isclose(stated, upper[last])):
            if came_with_schedule(ends) or ends.dims != (dim,):  # the label is the later word
                upper[last], why_guessed = stated, None
            else:
                why_guessed = (
                    f"its label {show(labels[last])} disagrees with its '{AGE_END}' of "
                    f"{show(upper[last])}"
                )
    check_joined(lower[order], upper[order])
    return Ages(lower, upper, why_guessed)


def _lost_end(
    schedule: xr.DataArray, record: Record, guess: tuple[float, float], from_pandas: bool
) -> str | None:
    """Say why an end that nothing states may not be the one that the schedule had."""
    if from_pandas:
        return f"it seems to have come through pandas, which drops '{AGE_END}'"
    # Another array may merely have borrowed the labels.
    ours = "transition" in str(schedule.attrs.get("long_name"))
    ours = ours and came_with_schedule(schedule.coords.variables["origin"])
    if record.last_age is None:  # a file keeps no record of a closed age
        return f"the schedule has lost its '{AGE_END}'" if ours else None
    if record.last_age[0] != guess[0]:
        return None
    if not math.isclose(record.last_age[1], guess[1]):
        end = record.last_age[1]
        was = "was open" if math.isinf(end) else f"ended at {show(end)}"
        return f"it {was} before the schedule lost its '{AGE_END}'"
    if UNCHANGED not in schedule.encoding and ours:
        return f"'{AGE_END}' is gone, as after arithmetic between schedules that end differently"
    return None


def came_through_pandas(schedule: xr.DataArray, record: Record) -> bool:
    """Recognise one of our schedules that ``to_xarray`` has stripped of everything but its form.

    That form is rare in a schedule built by hand: ages as floats, states as Python objects,
    and a diagonal of zeros; or an ``age_end`` that is spread over every dimension.
    """
    coords = schedule.coords.variables
    if record != Record() or schedule.attrs:
        return False
    if AGE_END in coords:
        return "destination" in coords[AGE_END].dims
    ages = coords["entry_age" if "entry_age" in schedule.dims else "age"]
    origins, destinations = coords["origin"], coords["destination"]
    if ages.dtype.kind != "f":
        return False
    # Codes look the same either way, so they are suspected only at ages that are often open.
    coded = destinations.dtype.kind == "i" and schedule.name is not None and ages.values.max() >= 60
    if origins.dtype.kind != "O" and not coded:
        return False
    staying = schedule.indexes["destination"].get_indexer(schedule.indexes["origin"])
    if (staying < 0).any() or origins.attrs or destinations.attrs:
        return False
    if schedule.chunks:
        return True
    positions = {"origin": np.arange(len(staying)), "destination": staying}
    diagonal = schedule.variable.isel({d: xr.Variable("origin", at) for d, at in positions.items()})
    return bool((diagonal.values == 0).all())
