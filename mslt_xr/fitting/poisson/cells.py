"""The cells of a fit: the values of their variables, and the cells to predict at."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...core.bounds import interval_bounds
from ...core.errors import InputError, check_choice, listing, show
from ...core.schedule import age_dim, coordinates, label_array
from ...core.schema import AGE_END, COORDINATES
from ...inputs.histories.counting.grid import YEAR_END, year_labels
from ..formulas import check_size
from ..levels import midpoints


def variables_of(
    cells: xr.DataArray, dims: Sequence[Hashable], oldest: float | None, timed: bool
) -> dict[Any, Any]:
    """Give what a formula can name, one value a cell. `oldest` stands for an open last age."""
    age = age_dim(cells)
    values = {n: c for n, c in coordinates({}, cells).variables.items() if c.ndim}
    ages = midpoints(cells[age].values, cells[AGE_END].values)
    if oldest is not None and np.isinf(cells[AGE_END][-1]):
        ages[-1] = oldest
    values[age] = xr.Variable(age, ages)
    if timed:
        values["duration"] = xr.Variable("duration", midpoints(cells["duration"].values))
    if "year" in values and YEAR_END in values:
        values["year"] = (values["year"].to_base_variable() + values[YEAR_END]) / 2
    sizes = {dim: cells.sizes[dim] for dim in dims}
    data: dict[Any, Any] = {}
    for name, variable in values.items():
        if set(variable.dims) <= set(dims):
            flat = variable.to_base_variable().set_dims(sizes).values.ravel()
            numeric = flat.dtype.kind in "fiub"
            data[name] = flat if numeric else pd.Categorical(flat, pd.unique(flat))
    return data


def cells_at(
    events: xr.DataArray, covariates: Sequence[Hashable], at: Mapping[str, Any], timed: bool
) -> tuple[xr.DataArray, dict[Hashable, Hashable]]:
    """Give empty standard rates over the cells that ``at=`` asks for, and any renamed dimension."""
    if not isinstance(at, Mapping):
        raise InputError("at= takes a mapping, such as at={'age': range(50, 100)}.")
    age = age_dim(events)
    labels: dict[Hashable, dict[Hashable, Any]] = {}
    renamed: dict[Hashable, Hashable] = {}
    for name, given in at.items():
        if name in events.dims and name not in (age, "duration", *covariates):
            raise InputError(
                f"at= holds {show(name)}, which no formula names. Name it in the formula, or "
                "select it from the result."
            )
        check_choice("variable in at=", name, [age, *["duration"] * timed, *covariates])
        values = list(given.values if isinstance(given, xr.DataArray) else np.ravel(given))
        values = [value.item() if isinstance(value, np.generic) else value for value in values]
        if not 0 < len(values) == len(set(values)):
            raise InputError(f"at= must give {show(name)} a list of distinct values.")
        dim, *others = events[name].dims
        beside = [c for c in covariates if c != name and dim in events[c].dims]
        if others or beside:
            raise InputError(
                f"at= cannot set {show(name)}, which goes with {listing(others or beside)}. "
                "Predict at the counts' own cells, and select from the result."
            )
        renamed[dim] = name
        if name == age:
            labels[dim] = _ages_at(events, values)
        elif name == "duration":
            labels[dim] = _durations_at(values)
        elif name == "year" and YEAR_END in events.coords:
            labels[dim] = _years_at(values)
        else:
            labels[dim] = {name: _levels_at(events[name], values)}

    kept = {n: c for n, c in events.coords.variables.items() if not set(c.dims) & set(labels)}
    sizes = dict(events.sizes)
    for dim, own in labels.items():
        sizes[dim] = len(own[renamed[dim]])
        for label, values in own.items():
            attrs = events[label].attrs or COORDINATES.get(str(label))
            kept[label] = xr.Variable(renamed[dim], values, attrs)
    check_size(int(np.prod(list(sizes.values()), dtype=float)))
    dims = [renamed.get(dim, dim) for dim in sizes]
    return xr.DataArray(np.zeros(list(sizes.values())), kept, dims, "rate"), renamed


def _ages_at(events: xr.DataArray, values: list[Any]) -> dict[Hashable, np.ndarray]:
    age = age_dim(events)
    lower, upper = interval_bounds(values)
    if (np.diff(lower) <= 0).any() or not np.allclose(lower[1:], upper[:-1]):
        raise InputError(f"The ages in at= are {listing(values)}. They must rise, without gaps.")
    own_open = np.isinf(events[AGE_END][-1]) and events[age][-1] == lower[-1]
    if np.isinf(upper[-1]) and not own_open:
        raise InputError(
            f"at= cannot predict the open age {show(values[-1])}, which the counts do not have. "
            "List closed ages up to one that few survive, such as 110."
        )
    return {age: lower, AGE_END: upper}


def _durations_at(values: list[Any]) -> dict[Hashable, np.ndarray]:
    lower, _ = interval_bounds(values, "duration")
    if lower[0] != 0 or (np.diff(lower) <= 0).any():
        raise InputError(f"The durations in at= are {listing(values)}. They must rise from 0.")
    return {"duration": lower}


def _years_at(values: list[Any]) -> dict[Hashable, np.ndarray]:
    lower = np.array(values)
    if lower.dtype.kind not in "fiu" or not np.isfinite(lower).all() or (np.diff(lower) <= 0).any():
        raise InputError(f"The years in at= are {listing(values)}. They must be rising numbers.")
    width = lower[-1] - lower[-2] if len(lower) > 1 else 1
    return {"year": year_labels(lower), YEAR_END: np.append(lower[1:], lower[-1] + width) * 1.0}


def _levels_at(known: xr.DataArray, values: list[Any]) -> np.ndarray:
    levels = label_array(values)
    if known.dtype.kind not in "fiu":
        for value in values:
            check_choice(f"{known.name} in at=", value, list(dict.fromkeys(known.values.tolist())))
    elif levels.dtype.kind not in "fiu" or not np.isfinite(levels).all():
        raise InputError(f"at= must give {show(known.name)} a list of distinct numbers.")
    return levels
