"""Taking what a figure needs out of labelled data."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..core.bounds import interval_bounds
from ..core.errors import InputError, check_choice, listing, show
from ..core.schema import AGE_END, COORDINATES, VARIABLES, describe
from ..fitting.uncertainty import DRAW, STATISTICS, interval

Data = xr.Dataset | xr.DataArray
By = Hashable | Sequence[Hashable] | None

UNCERTAINTY = (DRAW, "statistic")
_UNITS = {"year": "years", "person": "persons", "person year": "person-years", "1/year": "per year"}
_SHORTER = {
    VARIABLES["A"].long_name: "first-passage probability",
    VARIABLES["P"].long_name: "state probability",
    VARIABLES["l"].long_name: "survivors",
}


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
    """List the dimensions that the panels run over."""
    return [] if by is None else list(dict.fromkeys(by)) if isinstance(by, list | tuple) else [by]


def whole_states(array: xr.DataArray, by: By) -> xr.DataArray:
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
) -> tuple[xr.DataArray, list[Hashable]]:
    """Check, without computing, that each dimension has a place, and list those of the panels."""
    facets = facets_of(by)
    for dim in (dim for dim in needs if dim not in array.indexes):
        raise InputError(
            f"{figure} needs a labelled dimension {show(dim)}; the data have "
            f"{listing(array.dims) or 'none'}. Keep it when you select."
        )
    for dim in facets:
        check_choice("dimension in by:", dim, [dim for dim in array.dims if dim not in needs])
    for dim in (dim for dim, size in array.sizes.items() if not size):
        raise InputError(f"The dimension {show(dim)} is empty. Check the selection.")
    left = [dim for dim in array.dims if dim not in (*needs, *allows, *facets)]
    array = array.squeeze([dim for dim in left if array.sizes[dim] == 1])
    if left := [dim for dim in left if dim in array.dims]:
        choice = ", ".join(f"{show(dim)}: {show(array[dim].values[0])}" for dim in left)
        raise InputError(
            f"{figure} has no place for {listing(left)}. Select one label of each, as in "
            f".sel({{{choice}}}), or draw a panel for each label with by={show(left[0])}."
        )
    return array, facets


def with_bounds(array: xr.DataArray) -> xr.DataArray:
    """Give ``statistic`` as the last dimension, with NaN bounds where there is no interval."""
    if DRAW in array.dims:
        array = interval(array) if array.sizes[DRAW] > 1 else array.squeeze(DRAW)
    if "statistic" not in array.dims:
        array = array.drop_vars("statistic", errors="ignore").expand_dims(statistic=STATISTICS[:1])
    for label in array["statistic"].values:
        check_choice("statistic", label, STATISTICS)
    return array.reindex(statistic=STATISTICS).transpose(..., "statistic")


def each(array: Any, dim: Hashable) -> Iterator[tuple[Any, Any]]:
    """Go through a dimension's labels and slices; once if it is a scalar or absent."""
    if dim not in array.dims:
        yield (array[dim].item() if dim in array.coords else None), array
        return
    for at, label in enumerate(array[dim].values.tolist()):
        yield label, array.isel({dim: at})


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


def text_of(label: Any) -> str:
    """Write a label for a reader: as typed, without quotes."""
    return label if isinstance(label, str) else show(label)


def axis_label(array: xr.DataArray | str, name: str | None = None) -> str:
    """Write a quantity, or a dimension given by name, with its unit."""
    attrs = COORDINATES[array] if isinstance(array, str) else array.attrs
    if not attrs and getattr(array, "name", None) == "rate":
        attrs = describe("transition rate", "1/year")
    name = name or attrs.get("long_name") or text_of(getattr(array, "name", None) or "value")
    name = _SHORTER.get(name, name)
    units = attrs.get("units", "1")
    name = name[:1].upper() + name[1:] if "long_name" in attrs else name
    return name if units == "1" else f"{name} ({_UNITS.get(units, units)})"
