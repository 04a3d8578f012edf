"""The bounds of a schedule's ages, and above all where the last one ends."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..bounds import check_joined, check_no_skips, interval_bounds, parse_interval
from ..errors import show
from ..schema import AGE_END
from .marks import UNCHANGED, Marks, extremes, is_marked

#: The attribute of ``age_end`` that says why its last value is a guess. It is reported only by a
#: calculation that is not given ``open_ended``, and goes when the user assigns the coordinate.
DOUBT = "mslt_xr_doubt"
#: The doubt of a schedule whose strata end differently, for which no guess is right.
MIXED = "its strata end at different ages, as after a join of an open schedule with a closed one"


class Ages(NamedTuple):
    """Bounds in the order of the labels."""

    lower: np.ndarray
    upper: np.ndarray
    doubt: str | None


def read_ages(
    schedule: xr.DataArray, labels: pd.Index, dim: str, marks: Marks, from_pandas: bool
) -> Ages:
    """Read the bounds from the labels and from ``age_end``, in whatever shape that is left."""
    lower, upper = interval_bounds(labels.tolist())
    order = np.argsort(lower)
    last = order[-1]
    numeric = pd.api.types.is_numeric_dtype(labels)
    stated = math.nan if numeric or math.isnan(parse_interval(labels[last])[1]) else upper[last]
    ends, doubt = schedule.coords.variables.get(AGE_END), None

    if ends is None or (dim not in ends.dims and len(labels) > 1):
        if numeric:
            check_no_skips(lower[order])
        if math.isnan(stated):
            doubt = _lost_end(schedule, marks, (lower[last], upper[last]), from_pandas)
    else:
        least, most = extremes(ends, dim)
        # A coordinate that was spread out or left behind by a selection counts where it is sound.
        sound = (least == most) & (least > lower)
        upper = least if ends.dims == (dim,) else np.where(sound, least, upper)
        doubt = MIXED if least[last] < most[last] else ends.attrs.get(DOUBT)
        if not math.isnan(stated) and (doubt or not math.isclose(stated, upper[last])):
            if is_marked(ends) or ends.dims != (dim,):  # the label is the later word
                upper[last], doubt = stated, None
            else:
                doubt = (
                    f"its label {show(labels[last])} disagrees with its '{AGE_END}' of "
                    f"{show(upper[last])}"
                )
    check_joined(lower[order], upper[order])
    return Ages(lower, upper, doubt)


def _lost_end(
    schedule: xr.DataArray, marks: Marks, guess: tuple[float, float], from_pandas: bool
) -> str | None:
    """Say why an end that nothing states may not be the one that the schedule had."""
    if from_pandas:
        return f"it seems to have come through pandas, which drops '{AGE_END}'"
    # Another array may merely have borrowed the labels.
    ours = "transition" in str(schedule.attrs.get("long_name"))
    ours = ours and is_marked(schedule.coords.variables["origin"])
    if marks.last_age is None:  # a file keeps no mark of a closed age
        return f"the schedule has lost its '{AGE_END}'" if ours else None
    if marks.last_age[0] != guess[0]:
        return None
    if not math.isclose(marks.last_age[1], guess[1]):
        end = marks.last_age[1]
        was = "was open" if math.isinf(end) else f"ended at {show(end)}"
        return f"it {was} before the schedule lost its '{AGE_END}'"
    if UNCHANGED not in schedule.encoding and ours:
        return f"'{AGE_END}' is gone, as after arithmetic between schedules that end differently"
    return None


def came_through_pandas(schedule: xr.DataArray, marks: Marks) -> bool:
    """Recognise one of our schedules that ``to_xarray`` has stripped of everything but its form.

    That form is rare in a schedule built by hand: ages as floats, states as Python objects,
    and a diagonal of zeros; or an ``age_end`` that is spread over every dimension.
    """
    coords = schedule.coords.variables
    if marks != Marks() or schedule.attrs:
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
    own = schedule.indexes["destination"].get_indexer(schedule.indexes["origin"])
    if (own < 0).any() or origins.attrs or destinations.attrs:
        return False
    if schedule.chunks:
        return True
    positions = {"origin": np.arange(len(own)), "destination": own}
    diagonal = schedule.variable.isel({d: xr.Variable("origin", at) for d, at in positions.items()})
    return bool((diagonal.values == 0).all())
