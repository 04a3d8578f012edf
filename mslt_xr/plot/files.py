"""Choosing a table's main figures, and writing them to files with no display."""

import math
import os
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from ..core.errors import InputError, check_choice, listing, require
from ..core.files import cannot_write, replacing
from ..core.schedule import age_dim
from ..core.schema import TABLE_DIMS
from ..fitting.intervals import DRAW
from .graph import DIRECT, diagram
from .lines import curves, occupancy
from .parts.canvas import MAX_PANELS
from .parts.words import Labels
from .populations import is_projection, projection_figures
from .years import expectancy

FORMATS = ("png", "pdf", "svg")
_CURVES = {"P": "state_probability", "A": "first_passage"}
_OTHER_CURVES = {"l": "survivors", "L": "person_years", "a": "first_moves", "m": "entries"}
_OWN_DIMS = (*TABLE_DIMS, "age", "state", "time_in_state", DRAW, "statistic")
#: A stratum of numbers or dates is a trend from this many labels on.
_TREND = 6


#: A file's name, and the function that draws on the Figure given as ``ax``.
Figure = tuple[str, Callable[..., Any]]


def write_figures(
    table: xr.Dataset,
    folder: str | os.PathLike[str],
    file_format: str,
    estimate: xr.Dataset | None = None,
    labels: Labels = None,
) -> list[Path]:
    """Write the figures that a table's variables allow, and give their paths.

    Strata are panels. So are origins, unless there are strata too: then each origin has its own
    files, numbered by its position, so that no label is ever part of a path. A trend has a figure
    of its own, and the others show its first and last label.
    """
    check_choice("format", file_format, FORMATS)
    new_figure = require("matplotlib.figure", "plot").Figure
    trend = trend_of(table) if "e" in table.data_vars else None
    strata = [] if is_projection(table) else strata_in(table)
    if (panels := math.prod(2 if d == trend else table.sizes[d] for d in strata)) > MAX_PANELS:
        raise InputError(
            f"The strata {listing(strata)} would take {panels} panels, and the limit is "
            f"{MAX_PANELS}.",
            "Choose some with {select}.",
        )
    if is_projection(table):
        figures = [(name, draw) for name, _, draw in projection_figures(table, estimate)]
    else:
        figures = list(_figures(table, estimate, strata, trend))
    if not figures:
        raise InputError(
            f"There is nothing to draw from {listing(table.data_vars)} over {listing(table.dims)}.",
            "Keep every age and duration when you select.",
        )
    folder = Path(folder).expanduser()
    if folder.exists() and not folder.is_dir():
        raise cannot_write(folder, "it is a file", "Name a folder for the figures.")
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for name, draw in figures:
        figure = new_figure()
        draw(ax=figure, labels=labels)
        paths.append(folder / f"{name}.{file_format}")
        with replacing(paths[-1]) as temporary:
            figure.savefig(temporary, format=file_format, dpi=150)
    return paths


def strata_in(data: xr.Dataset | xr.DataArray) -> list[Hashable]:
    """List the strata that have several labels."""
    return [dim for dim, size in data.sizes.items() if dim not in _OWN_DIMS and size > 1]


def trend_of(data: xr.Dataset | xr.DataArray) -> Hashable | None:
    """Name the longest stratum of numbers or dates, such as the year, if it makes a trend."""
    ordered = [dim for dim in strata_in(data) if dim in data.indexes]
    ordered = [d for d in ordered if data[d].dtype.kind in "fiuM" and data.sizes[d] >= _TREND]
    return max(ordered, key=lambda dim: data.sizes[dim], default=None)


def ends_of(data: xr.Dataset | xr.DataArray, trend: Hashable | None) -> dict[Hashable, Any]:
    """Give the positions of a trend's first and last label."""
    if trend is None:
        return {}
    return {trend: [data[trend].values.argmin(), data[trend].values.argmax()]}


def youngest(data: xr.Dataset | xr.DataArray) -> dict[Hashable, Any]:
    """Give the position of the first age, if there is a choice."""
    age = "entry_age" if "entry_age" in data.coords else age_dim(data)
    return {age: data[age].values.argmin()} if age in data.dims else {}


def take_from(data: Any, places: dict[Hashable, Any]) -> Any:
    """Select by position from a table, or from an estimate that may be None."""
    return None if data is None else data.isel(places)


def first_occupancy(table: xr.Dataset, estimate: xr.Dataset | None) -> xr.Dataset | None:
    """Give what `occupancy` draws: from the first entry age, and the estimate or the mean draw."""
    table = table if estimate is None else estimate
    if table.attrs.get("model") == "sullivan":
        return None  # its survivors have no state
    if not ({"P", "l"} & set(table.data_vars) and {"duration", "age"} & set(table.dims)):
        return None
    first = table[["P" if "P" in table else "l"]]
    if "entry_age" in first.dims:
        first = first.isel(youngest(first))
    if "statistic" in first.dims:
        first = first.sel(statistic="estimate")
    if DRAW in first.dims:
        first = first.mean(DRAW, keep_attrs=True).assign_coords({DRAW: "mean"})
    return first


def _figures(
    table: xr.Dataset, estimate: Any, strata: list[Hashable], trend: Hashable | None
) -> Iterator[Figure]:
    origins = "origin" in table.dims and "state" not in table.coords
    if origins and (strata or table.sizes["origin"] > MAX_PANELS):
        for at in range(table.sizes["origin"]):
            one = table.isel(origin=at), take_from(estimate, {"origin": at})
            for name, draw in _of_origin(*one, strata, trend):
                yield f"{name}_{at + 1}", draw
    else:
        yield from _of_origin(table, estimate, [*strata, *["origin"] * origins], trend)
    if {"origin", "destination"} <= set(table.dims) and set(DIRECT) & set(table.data_vars):
        yield "diagram", partial(diagram, table if estimate is None else estimate)


def _of_origin(
    whole: xr.Dataset, whole_estimate: Any, by: list[Hashable], trend: Hashable | None
) -> Iterator[Figure]:
    ends = ends_of(whole, trend)
    table, estimate = whole.isel(ends), take_from(whole_estimate, ends)
    if (first := first_occupancy(table, estimate)) is not None:
        yield "occupancy", partial(occupancy, first, by=by)
    if "duration" in table.dims:
        count = table.sizes.get("entry_age", 1)
        some = table.isel(entry_age=slice(None, None, math.ceil(count / 3)), missing_dims="ignore")
        names = _CURVES if set(_CURVES) & set(table.data_vars) else _OTHER_CURVES
        for variable in (variable for variable in names if variable in table.data_vars):
            yield names[variable], partial(curves, some, variable, by=by)
    if "e" in table.data_vars:
        yield "expectancy", partial(expectancy, table, estimate=estimate, by=by)
    if trend is not None:
        start = youngest(whole["e"])
        options = {"estimate": take_from(whole_estimate, start), "along": trend}
        others = [dim for dim in by if dim != trend]
        yield "trend", partial(expectancy, whole.isel(start), by=others, **options)
