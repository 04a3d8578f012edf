"""A schedule's dimensions, its durations and its states."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..bounds import check_joined, check_states, interval_bounds
from ..errors import InputError, listing, show, warn
from ..schema import SCHEDULE_DIMS

#: Labels that are taken to mean death.
DEATH = {"dead", "death", "deaths", "died", "deceased", "mortality"}


def check_dimensions(schedule: xr.DataArray, labels: dict[Hashable, pd.Index], dim: str) -> None:
    """Refuse an array that lacks a schedule's dimensions, or distinct labels for them."""
    if schedule.dtype.kind not in "fiu":
        raise InputError(f"The schedule holds {schedule.dtype} values. Convert them to numbers.")
    if {"age", "entry_age"} <= set(schedule.dims):
        raise InputError("The schedule has both 'age' and 'entry_age'. Keep one of them.")
    for needed in (dim, "origin", "destination"):
        if needed not in schedule.dims:
            raise InputError(
                f"The schedule has no '{needed}' dimension; it has {listing(schedule.dims)}. "
                f"Rename one, or keep a single label with .sel({needed}=[...])."
            )
    if dim == "entry_age" and "duration" not in schedule.dims:
        raise InputError("A select table needs a 'duration' dimension beside 'entry_age'.")
    for name in schedule.dims:
        if not schedule.sizes[name]:
            raise InputError(
                f"The schedule's {show(name)} dimension is empty. Check the selection."
            )
        if name in SCHEDULE_DIMS and name not in labels:
            raise InputError(f"The schedule's '{name}' has no labels. Add them with assign_coords.")
        if name in labels and not (index := labels[name]).is_unique:
            twice = listing(index[index.duplicated()].unique())
            raise InputError(f"The schedule's {show(name)} lists {twice} twice. Keep one of each.")


def duration_bounds(labels: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """Give the lower and upper bounds of the durations, in the labels' order."""
    lower, upper = interval_bounds(labels.tolist(), "duration")
    order = np.argsort(lower)
    check_joined(lower[order], upper[order], "duration")
    if lower.min() != 0:
        raise InputError(
            f"The first duration is {show(lower.min())}. Durations are the lower bounds of "
            "intervals of time in the state, so they start at 0. Relabel them or add the first."
        )
    return lower, upper


def read_states(origins: pd.Index, destinations: pd.Index) -> tuple[list[Any], list[Any]]:
    """Give the live states, and all states with the absorbing ones last."""
    live = origins.tolist()
    known = set(live)
    absorbing = [state for state in destinations.tolist() if state not in known]
    check_states(len(live), len(live) + len(absorbing))
    spelling = {str(state).strip().casefold(): state for state in live}
    for state in absorbing:
        if (twin := spelling.get(str(state).strip().casefold())) is not None:
            raise InputError(
                f"The destination {show(state)} differs from the origin {show(twin)} only in case, "
                "spacing or type, and would be taken as an absorbing state. Write them alike."
            )
    for word in DEATH & set(spelling):
        state = show(spelling[word])
        warn(
            f"{state} is an origin, so it is a live state and its years count as lived. "
            f"To make it absorbing, use .drop_sel(origin={state})."
        )
    return live, live + absorbing
