"""Laying an ordinary table's columns out as a cohort's are."""

import json
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ... import __version__
from ...core.schedule import coordinates, label_array, strata_of
from ...core.schema import Variable, describe
from .arrays import per


class Ordinary(NamedTuple):
    """An ordinary table's columns, with a row for each interval, and what it was made from."""

    columns: xr.Dataset
    bounds: np.ndarray  # every bound of age; the last is inf if the table is open
    method: str
    inputs: xr.Dataset
    radix: xr.DataArray
    options: dict[str, Any]


def lay_out(
    columns: xr.Dataset, made: Ordinary, variables: dict[str, Variable], model: str
) -> xr.Dataset:
    """Give each of `variables` every stratum, add a closed table's last row, and set attributes."""
    is_open = bool(np.isinf(made.bounds[-1]))
    ages = made.bounds[np.isfinite(made.bounds) & (made.bounds >= columns["age"].values[0])]
    live = columns["state"].values.tolist()
    absorbing = columns["destination"].values.tolist() if "destination" in columns.dims else []
    own = {"age": ("age", ages), "state": ("state", label_array(live))}
    if absorbing:
        own["destination"] = ("destination", label_array(absorbing))
    # The schedule's strata come first, in its order.
    schedule = next(iter(made.inputs.values()))
    strata = [dim for dim in (*strata_of(schedule), *strata_of(columns)) if dim != "state"]

    alive = columns["survivors"]
    no_years = per(0 * alive, alive)
    last_row = {"l": alive, "T": 0, "e": no_years, "e_total": no_years}
    arrays = {}
    for name, variable in variables.items():
        column = columns[name]
        if not is_open:
            column = column.reindex(age=ages)
            column = column.where(column["age"] < ages[-1], last_row.get(name, np.nan))
        sizes = {dim: columns.sizes[dim] for dim in strata}
        sizes |= {dim: len(own[dim][1]) for dim in variable.dims}
        values = column.variable.set_dims(sizes).data.copy()
        arrays[name] = (tuple(sizes), values, describe(variable.long_name, variable.units))

    table = xr.Dataset(arrays, coordinates(own, columns.drop_vars("state")))
    for dim in own.keys() - {"age"}:
        table[dim].attrs |= {"live": _text(live), "absorbing": _text(absorbing)}
    given = {name: value for name, value in made.options.items() if value is not None}
    table.attrs = {
        "model": model,
        "method": made.method,
        "options": json.dumps(given, default=bool),
        "states": _text(live + absorbing),
        "age_bounds": json.dumps(ages.tolist()),
        "open_ended": int(is_open),
        "mslt_xr_version": __version__,
    }
    return table


def _text(states: list[Any]) -> str:
    return json.dumps(states, default=str)
