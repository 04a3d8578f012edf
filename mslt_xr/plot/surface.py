"""Lexis surfaces: a value by age and duration."""

from typing import Any

import numpy as np
import xarray as xr

from ..core.errors import InputError, require
from ..core.schedule import age_dim, occurrence_exposure
from .canvas import AS_TYPED, Canvas, with_shared_options, wrap
from .data import By, Data, arrange, axis_label, cells, on_bounds, take


@with_shared_options
def lexis(data: Data, variable: str | None = None, *, by: By = None, ax: Any = None) -> Any:
    """Colour the plane of age and duration by a schedule's or a table's values.

    A schedule's cells are drawn to their true widths; an open interval is as wide as the one before
    it, and its tick ends in ``+``. A table's values are centred on their exact entry age and
    duration. NaN is blank. Values of both signs get a scale that is symmetric about 0.

    Parameters
    ----------
    data : DataArray or Dataset
        A schedule, counts, a fit or a table, at one ``origin`` and ``destination``.
    variable : str, optional
        A Dataset's variable. By default its rates or probabilities, or a table's ``P``.
    {shared}

    Examples
    --------
    >>> recovery = mx.example("illness").sel(origin="ill", destination="healthy")
    >>> mx.plot.lexis(recovery).get_ylabel()
    'Time in the state (years)'
    """
    array = _values(data, variable)
    age = age_dim(array)
    is_table = age == "entry_age" and "age" in array.coords
    if "duration" not in array.coords and not is_table and age == "age":
        array = array.expand_dims(duration=[0.0])
    array, facets = arrange(array, "lexis", by, [age, "duration"])
    canvas = Canvas(array, facets, ax)
    array = array.transpose(..., age, "duration").compute()
    if is_table:
        array = array.sortby([age, "duration"])

    finite = array.values[np.isfinite(array.values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0, 1)
    signed = low < -1e-9 * high and high > -1e-9 * low
    limits = (-max(high, -low), max(high, -low)) if signed else (low, high)
    scale = require("matplotlib.colors", "plot").Normalize(*limits)
    polygons = require("matplotlib.collections", "plot").PolyCollection
    for panel, part in canvas.panels(array):
        corners, values = _points(part) if is_table else _squares(part, age)
        surface = polygons(corners, array=values, norm=scale, antialiased=False, linewidth=0)
        surface.set(cmap="RdBu_r" if signed else "viridis", rasterized=len(values) > 2000)
        panel.add_collection(surface)
        panel.margins(0)
        panel.autoscale_view()
    for panel in canvas.axes * (not is_table):
        _mark_open(panel.xaxis, *cells(array, age))
        _mark_open(panel.yaxis, *cells(array, "duration"))
    bar = canvas.figure.colorbar(surface, ax=canvas.axes)
    bar.set_label(wrap(axis_label(array), 34), **AS_TYPED)
    canvas.grow(1.2)
    since = None if age == "entry_age" else "time in the state"
    return canvas.finish(axis_label(age), axis_label("duration", since))


def _values(data: Data, variable: str | None) -> xr.DataArray:
    if isinstance(data, xr.Dataset) and variable is None:
        if {"events", "exposure"} <= set(data.data_vars):
            rates = occurrence_exposure(data)
            rates.attrs = {"long_name": "events over exposure", "units": "1/year"}
            return rates
        variable = next((name for name in ("rate", "probability") if name in data.data_vars), "P")
    array = take(data, variable, "lexis")
    if array.dtype.kind not in "fiub":
        raise InputError(f"lexis draws numbers, not {array.dtype} values. Name another variable.")
    return array.astype(float)


def _rectangles(left: Any, right: Any, bottom: Any, top: Any) -> np.ndarray:
    left, right, bottom, top = np.broadcast_arrays(left, right, bottom, top)
    corners = [[left, bottom], [right, bottom], [right, top], [left, top]]
    return np.reshape(corners, (4, 2, -1)).transpose(2, 0, 1)


def _closed(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    width = np.diff(np.sort(lower))[-1] if len(lower) > 1 else 1
    return lower, np.where(np.isinf(upper), lower + width, upper)


def _squares(part: xr.DataArray, age: str) -> tuple[np.ndarray, np.ndarray]:
    left, right = _closed(*cells(part, age))
    corners = _rectangles(left[:, None], right[:, None], *_closed(*cells(part, "duration")))
    return corners, part.values.ravel()


def _around(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each point the span that is nearer to it than to any other."""
    half = np.diff(points) / 2 if len(points) > 1 else np.array([0.5])
    return points - np.r_[half[0], half][: len(points)], points + np.r_[half, half[-1]][
        : len(points)
    ]


def _points(part: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    durations = part["duration"].values
    corners, values = [], []
    for left, right, column in zip(*_around(part["entry_age"].values), part.values, strict=True):
        kept = on_bounds(durations, column)
        corners.append(_rectangles(left, right, *_around(durations[kept])))
        values.append(column[kept])
    return np.concatenate(corners), np.concatenate(values)


def _mark_open(axis: Any, lower: np.ndarray, upper: np.ndarray) -> None:
    """End the ticks at an open interval's lower bound, with a plus sign."""
    if np.isinf(upper).any():
        first, last = lower.min(), lower.max()
        locator = require("matplotlib.ticker", "plot").MaxNLocator
        locator = locator(6, steps=[1, 2, 5, 10], integer=not (lower % 1).any())
        ticks = locator.tick_values(first, last) if last > first else np.array([])
        ticks = ticks[(ticks >= first) & (ticks < last - 0.12 * (last - first))]
        axis.set_ticks([*ticks, last], [*(f"{tick:.4g}" for tick in ticks), f"{last:.4g}+"])
