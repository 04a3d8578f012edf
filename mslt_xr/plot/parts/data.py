"""Taking what a figure needs out of labelled data."""

import json
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ...core.bounds import closed_ends, interval_bounds
from ...core.errors import InputError, check_choice, listing, show
from ...core.record import read_record
from ...core.remedies import Code, Remedy
from ...core.schema import AGE_END, COLUMNS, VARIABLES

Data = xr.Dataset | xr.DataArray
#: The attribute of a contrast that names the dimension of its groups.
CONTRASTED = "contrasted"
By = Hashable | Sequence[Hashable] | None


def take(data: Data, name: str | None, figure: str) -> xr.DataArray:
    """Give a Dataset's variable, or the DataArray itself."""
    if isinstance(data, xr.DataArray):
        return data
    if not isinstance(data, xr.Dataset):
        raise InputError(
            f"{figure} draws an xarray Dataset or DataArray, not a {type(data).__name__}."
        )
    check_choice(f"variable for {figure}:", name, list(data.data_vars))
    return data[name]


def facets_of(by: By) -> list[Hashable]:
    """List the dimensions that the panels, or the groups, run over."""
    return [] if by is None else list(dict.fromkeys(by)) if isinstance(by, list | tuple) else [by]


def whole_states(array: xr.DataArray, by: By = None) -> xr.DataArray:
    """Add up a cohort's classes of time in the state, unless each is to have a panel."""
    if "time_in_state" in array.dims and "time_in_state" not in facets_of(by):
        return array.sum("time_in_state", skipna=False, keep_attrs=True)
    return array


def arrange(
    array: xr.DataArray,
    figure: str,
    by: By,
    needs: Sequence[Hashable],
    allows: Sequence[Hashable] = (),
    groups: Sequence[Hashable] | None = None,
) -> tuple[xr.DataArray, list[Hashable]]:
    """Check, without computing, that each dimension has a place, and list those of the panels.

    `groups` is None for a figure that cannot draw groups on one axis.
    """
    facets = facets_of(by)
    for dim in (dim for dim in needs if dim not in array.indexes):
        raise InputError(
            f"{figure} needs a labelled dimension {show(dim)}; the data have "
            f"{listing(array.dims) or 'none'}.",
            "Keep it when you select.",
        )
    for dim in facets:
        check_choice("dimension in by:", dim, [dim for dim in array.dims if dim not in needs])
    for dim in groups or ():
        free = [dim for dim in array.dims if dim not in (*needs, *allows, *facets)]
        if dim in array.dims and dim not in free:
            raise InputError(
                f"{figure} already tells each {show(dim)} apart.", "Take it out of group."
            )
        check_choice("dimension in group:", dim, free)
    for dim in (dim for dim, size in array.sizes.items() if not size):
        raise InputError(f"The dimension {show(dim)} is empty.", "Check the selection.")
    left = [dim for dim in array.dims if dim not in (*needs, *allows, *facets, *(groups or ()))]
    array = array.squeeze([dim for dim in left if array.sizes[dim] == 1])
    if left := [dim for dim in left if dim in array.dims]:
        choice = ", ".join(f"{show(dim)}: {show(array[dim].values[0])}" for dim in left)
        together = Remedy(" To draw them on one axis, use {group}.", group=left[0])
        raise InputError(
            f"{figure} has no place for {listing(left)}.",
            "Select one label of each, as in {}, or draw a panel for each label with {by}.{}",
            Code(f".sel({{{choice}}})"),
            "" if groups is None else together,
            by=left[0],
        )
    return array, facets


def each(array: Any, dim: Hashable) -> Iterator[tuple[Any, Any]]:
    """Go through a dimension's labels and slices; once if it is a scalar or absent."""
    if dim not in array.dims:
        yield (array[dim].item() if dim in array.coords else None), array
        return
    for at, label in enumerate(array[dim].values.tolist()):
        yield label, array.isel({dim: at})


def positions(array: xr.DataArray, dims: Sequence[Hashable]) -> list[dict[Hashable, int]]:
    """Give the position of every combination of some dimensions' labels."""
    shape = [array.sizes[dim] for dim in dims]
    return [dict(zip(dims, at, strict=True)) for at in np.ndindex(*shape)]


def labels_at(array: xr.DataArray, position: dict[Hashable, int]) -> dict[Hashable, Any]:
    """Give the labels at a position."""
    return {dim: array[dim].values[at] for dim, at in position.items()}


def holds_probabilities(schedule: xr.DataArray) -> bool:
    """Tell probabilities from rates by their name, or by their record if arithmetic dropped it."""
    if schedule.name in ("rate", "probability"):
        return schedule.name == "probability"
    return read_record(schedule).kind == "probability"


def in_years(years: xr.DataArray) -> bool:
    """Tell expected years from other things with their dimensions, such as rewards."""
    ours = (None, VARIABLES["e"].long_name, COLUMNS["e"].long_name)
    named = years.name == "e" or years.attrs.get("long_name") in ours
    return named and years.attrs.get("units", "year") == "year"


def closing_age(table: Data) -> float | None:
    """Give the age at which a table ends, if it is known to be closed."""
    if table.attrs.get("open_ended", 1) or "age_bounds" not in table.attrs:
        return None
    return json.loads(table.attrs["age_bounds"])[-1]


def reference_of(contrast: xr.Dataset) -> tuple[Any, list[int]]:
    """Give a contrast's reference, and the positions of the other groups."""
    dim, reference = contrast.attrs[CONTRASTED], contrast.attrs["reference"]
    if dim not in contrast.dims:
        raise InputError(f"One {show(dim)} of the contrast was selected.", "Select a list of them.")
    labels = contrast.indexes[dim].tolist()
    others = [at for at, label in enumerate(labels) if str(label) != reference]
    return next((label for label in labels if str(label) == reference), reference), others


def state_dim(array: xr.DataArray) -> str:
    """Name the dimension that colour stands for."""
    return "state" if "state" in array.coords else "destination"


def occurring(array: xr.DataArray, dim: str) -> list[Any]:
    """List the states whose values are not all 0, or every state if all are."""
    states = dict(each(array, dim))
    return [state for state, values in states.items() if (abs(values) > 0).any()] or list(states)


def on_bounds(durations: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Mark the cells to draw. Only unequal age intervals leave NaN cells that are no real gap."""
    steps = np.diff(durations)
    return np.isclose(steps, steps[:1]).all() | ~np.isnan(values)


def cells(array: xr.DataArray, dim: str) -> tuple[np.ndarray, np.ndarray]:
    """Give the lower and upper bounds of a schedule's ages or durations; inf if open."""
    lower, upper = interval_bounds(array[dim].values.tolist(), dim)
    if dim == "duration":
        upper[lower.argmax()] = np.inf
    elif AGE_END in array.coords and array[AGE_END].dims == (dim,):
        upper = array[AGE_END].values.astype(float)
    return lower, upper


def closed_cells(array: xr.DataArray, dim: str) -> tuple[np.ndarray, np.ndarray]:
    """Give the bounds, with an open interval as wide as the one before it."""
    lower, upper = cells(array, dim)
    return lower, closed_ends(lower, upper)


def midpoints(array: xr.DataArray, dim: str) -> np.ndarray:
    """Give the middle of each interval of a schedule's ages or durations."""
    return np.mean(closed_cells(array, dim), axis=0)
