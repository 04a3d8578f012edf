"""Merging states in a finished result."""

import json
from collections.abc import Hashable, Mapping
from typing import Any, TypeVar

import xarray as xr

from ..core.errors import InputError, check_choice, listing, show
from ..core.schedule import label_array
from ..inputs.histories.person_columns import listed

Data = TypeVar("Data", xr.DataArray, xr.Dataset)

#: What adds up over the states that people are in. Of the rest, `_merged` works out what it can.
_SUMS = {"l", "L", "T", "e", "P", "share", "moves", "d", "influence", "e_by_current", None}


def merge_states(result: Data, groups: Mapping[Any, Any]) -> Data:
    """Add states together in a table or a prevalence, as in mild + severe = disabled.

    The calculation keeps the finer states, so this is exact where merging them in the data is not.

    Parameters
    ----------
    result : Dataset or DataArray
        A model's table, one from `cohort`, `standardise` or `sullivan`, a `prevalence`, or one
        variable of these. It may have draws, and be lazy.
    groups : mapping
        From each new state to the states that it joins: all live, or all absorbing.

    Returns
    -------
    the same type
        A model's table keeps its starting states apart. Moves within a new state are no moves.
        Variables that cannot be merged, such as first passages, are left out.

    Examples
    --------
    >>> children = mx.cohort(mx.example("palloni"), radix=1000, method="linear")
    >>> merged = mx.merge_states(children, {"union": ["cohabiting", "married"]})
    >>> merged.e.sel(age=0).values.round(1).tolist()
    [4.0, 11.0]
    """
    table = result.to_dataset(name="e") if isinstance(result, xr.DataArray) else result
    _check_mergeable(result, table)
    dims = ["state", "origin", "destination"] if "state" in table.dims else ["destination"]
    dims = [dim for dim in dims if dim in table.dims]
    renamed = _new_names(groups, table, dims)
    if "e_by_current" in table and "l" in table:  # years, which add up, in place of their means
        alive = table["l"].rename(state="origin")
        table = table.assign(e_by_current=table["e_by_current"].where(alive > 0, 0) * alive)
    merged = xr.Dataset(
        {
            name: _summed(values, dims, renamed)
            for name, values in table.data_vars.items()
            if name in _SUMS or not set(dims) & set(values.dims)
        },
        attrs=table.attrs,
    )
    if "moves" in merged:
        within = merged["origin"] == merged["destination"]
        merged["moves"] = merged["moves"].where(~within | merged["moves"].isnull(), 0)
    if "e_by_current" in merged:
        alive = merged["l"].rename(state="origin")
        years = merged["e_by_current"]
        merged["e_by_current"] = years.copy(data=(years / alive.where(alive > 0)).data)
    if "respondents" in merged and "share" in merged:
        share = merged["share"]
        variance = share * (1 - share) / merged["respondents"]
        if "influence" in merged:
            variance = (merged["influence"] ** 2).sum("survey_unit").where(share.notnull())
        if "influence" in merged or "survey_design" not in merged.attrs:
            error = variance.clip(0).transpose(*share.dims) ** 0.5
            merged["standard_error"] = error.drop_attrs(deep=False).assign_attrs(
                table["standard_error"].attrs
            )
    _rename_records(merged, dims, renamed)
    return merged["e"].rename(result.name) if isinstance(result, xr.DataArray) else merged


def _check_mergeable(result: Any, table: Any) -> None:
    if not isinstance(table, xr.Dataset) or not {"state", "destination"} & set(table.dims):
        raise InputError("Merging needs a table with a dimension 'state' or 'destination'.")
    names = {result.name} if isinstance(result, xr.DataArray) else set(table.data_vars)
    if names & {"rate", "probability", "events", "contribution", "A", "e_by_current"} >= names or (
        names & {"rate", "probability", "events", "contribution"}
    ):
        raise InputError(
            f"{listing(names, 3)} cannot be added up over states.",
            "Build the table first, and merge the states in that.",
        )
    for dim, remedy in {
        "statistic": "Merge the draws, and take the interval last.",
        "time_in_state": "Sum over it first.",
    }.items():
        if dim in table.dims:
            raise InputError(f"Values by {show(dim)} do not add up over states.", remedy)


def _new_names(groups: Any, table: xr.Dataset, dims: list[str]) -> dict[Any, Any]:
    if not isinstance(groups, Mapping):
        raise InputError("The groups are no mapping.", "Write {{'disabled': ['mild', 'severe']}}.")
    states = list(dict.fromkeys(s for dim in dims for s in table[dim].values.tolist()))
    absorbing = json.loads(table[dims[0]].attrs.get("absorbing", "[]"))
    renamed: dict[Any, Any] = {}
    for new, given in groups.items():
        members = listed(given)
        for state in members:
            check_choice("state to merge:", state, [s for s in states if s not in renamed])
            renamed[state] = new
        if len({state in absorbing for state in members}) > 1:
            raise InputError(f"{show(new)} joins live and absorbing states.", "Keep them apart.")
    if taken := [new for new in groups if new in states and new not in renamed]:
        raise InputError(f"There is a state {listing(taken)} already.", "List it in its group.")
    return renamed


def _summed(values: xr.DataArray, dims: list[str], renamed: dict[Any, Any]) -> xr.DataArray:
    for dim in (dim for dim in dims if dim in values.dims):
        members: dict[Hashable, list[int]] = {}
        for at, state in enumerate(values[dim].values.tolist()):
            members.setdefault(renamed.get(state, state), []).append(at)
        sums = [values.variable[{dim: own}].sum(dim, skipna=False) for own in members.values()]
        coords = {n: c for n, c in values.coords.variables.items() if dim not in c.dims}
        coords[dim] = xr.Variable(dim, label_array(list(members)), values[dim].attrs)
        joined = xr.Variable.concat(sums, dim).transpose(*values.dims)
        values = xr.DataArray(joined.data, coords, values.dims, attrs=values.attrs)
    return values


def _rename_records(merged: xr.Dataset, dims: list[str], renamed: dict[Any, Any]) -> None:
    """Put the new names in the attributes that list the states."""
    for attrs in (merged.attrs, *(merged[dim].attrs for dim in dims if dim in merged.dims)):
        for name in {"states", "live", "absorbing"} & set(attrs):
            states = (renamed.get(state, state) for state in json.loads(attrs[name]))
            attrs[name] = json.dumps(list(dict.fromkeys(states)), default=str)
