"""Which states a result has, and which of them are absorbing, also after a selection."""

import json
from typing import Any, NamedTuple

import numpy as np
import xarray as xr


class States(NamedTuple):
    """All the states of the model, in its order."""

    live: list[Any]
    absorbing: list[Any]


def states_of(data: xr.Dataset | xr.DataArray) -> States:
    """Read the states off a table's record, or else off the labels and the years lived."""
    origins, current, destinations = (
        _labels(data, dim) for dim in ("origin", "state", "destination")
    )
    present = {*origins, *current, *destinations}
    for dim in ("destination", "state"):
        record = data[dim].attrs if dim in data.coords else {}
        if {"live", "absorbing"} <= record.keys():
            recorded = States(json.loads(record["live"]), json.loads(record["absorbing"]))
            # A table whose states were merged keeps its finer starting states.
            if {*current, *destinations} <= {*recorded.live, *recorded.absorbing}:
                return recorded

    lived_in = _lived_in(data)
    live = {*origins, *current, *lived_in}
    ordered = json.loads(data.attrs.get("states", "[]"))
    if not present <= set(ordered):
        first = origins if "origin" in data.dims else []
        ordered = list(dict.fromkeys(first + destinations + current + origins))
    elif live:
        # A table lists its live states first.
        live = set(ordered[: max(map(ordered.index, live)) + 1])
    if "origin" not in data.dims and not (lived_in or current):
        return States(ordered, [])  # nothing shows that any state is absorbing
    return States([s for s in ordered if s in live], [s for s in ordered if s not in live])


def _labels(data: xr.Dataset | xr.DataArray, dim: str) -> list[Any]:
    return np.ravel(data[dim]).tolist() if dim in data.coords else []


def _lived_in(data: xr.Dataset | xr.DataArray) -> list[Any]:
    """List the destinations in which years are lived. Of lazy data, only the first are read."""
    arrays = data.data_vars.values() if isinstance(data, xr.Dataset) else [data]
    for years in arrays:
        if years.name in ("e", "L") and "destination" in years.dims and years.size:
            if years.chunks:
                years = years.isel(dict.fromkeys(set(years.dims) - {"origin", "destination"}, 0))
            lived = (abs(years) > 0).any([dim for dim in years.dims if dim != "destination"])
            return years["destination"].values[lived.values].tolist()
    return []
