"""Writing a table's main figures to files, with no display."""

import os
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..core.errors import InputError, check_choice, listing, require
from ..core.files import replacing
from ..core.schema import TABLE_DIMS
from .bars import expectancy
from .canvas import MAX_PANELS
from .data import DRAW
from .graph import DIRECT, diagram
from .lines import curves, occupancy

FORMATS = ("png", "pdf", "svg")
_CURVES = {"P": "state_probability", "A": "first_passage"}
_OTHER_CURVES = {"l": "survivors", "L": "person_years", "a": "first_moves", "m": "entries"}
_OWN_DIMS = (*TABLE_DIMS, "age", "state", "time_in_state", DRAW)

#: A file's name, the function that draws it, and the data.
Figure = tuple[str, Callable[..., Any], xr.Dataset]


def write_figures(
    table: xr.Dataset, folder: str | os.PathLike[str], file_format: str
) -> list[Path]:
    """Write the figures that a table's variables allow, and give their paths.

    Strata are panels. So are origins, unless there are strata too: then each origin has its own
    files, numbered by its position, so that no label is ever part of a path.
    """
    check_choice("format", file_format, FORMATS)
    new_figure = require("matplotlib.figure", "plot").Figure
    strata = [dim for dim, size in table.sizes.items() if dim not in _OWN_DIMS and size > 1]
    if (panels := np.prod([table.sizes[dim] for dim in strata])) > MAX_PANELS:
        raise InputError(
            f"The strata {listing(strata)} would take {panels} panels, and the limit is "
            f"{MAX_PANELS}. Choose some with --select."
        )
    figures = list(_figures(table, strata))
    if not figures:
        raise InputError(
            f"There is nothing to draw from {listing(table.data_vars)} over {listing(table.dims)}. "
            "Keep every age and duration when you select."
        )
    folder = Path(folder).expanduser()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"Cannot write figures to {folder}: it is a file. Name a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for name, function, data in figures:
        figure = new_figure()
        function(data, ax=figure)
        paths.append(folder / f"{name}.{file_format}")
        with replacing(paths[-1]) as temporary:
            figure.savefig(temporary, format=file_format, dpi=150)
    return paths


def _figures(table: xr.Dataset, strata: list[Hashable]) -> Iterator[Figure]:
    origins = "origin" in table.dims and "state" not in table.coords
    if origins and (strata or table.sizes["origin"] > MAX_PANELS):
        for at in range(table.sizes["origin"]):
            for name, function, data in _of_origin(table.isel(origin=at), strata):
                yield f"{name}_{at + 1}", function, data
    else:
        yield from _of_origin(table, [*strata, *["origin"] * origins])
    if {"origin", "destination"} <= set(table.dims) and set(DIRECT) & set(table.data_vars):
        yield "diagram", diagram, table


def _of_origin(table: xr.Dataset, by: list[Hashable]) -> Iterator[Figure]:
    if {"P", "l"} & set(table.data_vars) and {"duration", "age"} & set(table.dims):
        first = table[["P" if "P" in table else "l"]]
        if "entry_age" in first.dims:
            first = first.isel(entry_age=first["entry_age"].values.argmin())
        if DRAW in first.dims:
            first = first.mean(DRAW, keep_attrs=True).assign_coords({DRAW: "mean"})
        yield "occupancy", partial(occupancy, by=by), first
    if "duration" in table.dims:
        count = table.sizes.get("entry_age", 1)
        some = table.isel(entry_age=slice(None, None, -(-count // 3)), missing_dims="ignore")
        names = _CURVES if set(_CURVES) & set(table.data_vars) else _OTHER_CURVES
        for variable in (variable for variable in names if variable in table.data_vars):
            yield names[variable], partial(curves, variable=variable, by=by), some
    if "e" in table.data_vars:
        yield "expectancy", partial(expectancy, by=by), table
