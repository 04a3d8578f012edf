"""Lexis surfaces: a value by age and duration."""

from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from ..core.errors import InputError, require, show
from ..core.schedule import age_dim, occurrence_exposure
from .parts.canvas import Canvas, plain_log_ticks, with_shared_options
from .parts.data import By, Data, arrange, cells, closed_cells, on_bounds, take
from .parts.text import AS_TYPED, height_of, wrap
from .parts.words import Labels, Words, quantity


@with_shared_options
def lexis(
    data: Data,
    variable: str | None = None,
    *,
    log: bool = False,
    limits: tuple[float | None, float | None] | None = None,
    by: By = None,
    ax: Any = None,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    labels: Labels = None,
) -> Any:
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
    log : bool, default False
        Colour on a logarithmic scale. Cells of 0 are grey.
    limits : (low, high), optional
        The ends of the colour scale; None leaves an end to the data. Values beyond an end take its
        colour, and the bar ends in a point there.
    {shared}

    Examples
    --------
    >>> recovery = mx.example("illness").sel(origin="ill", destination="healthy")
    >>> mx.plot.lexis(recovery).get_ylabel()
    'Time in the state (years)'
    """
    words = Words(title, xlabel, ylabel, labels)
    array = _values(data, variable)
    age = age_dim(array)
    is_table = age == "entry_age" and "age" in array.coords
    if "duration" not in array.coords and not is_table and age == "age":
        array = array.expand_dims(duration=[0.0])
    array, facets = arrange(array, "lexis", by, [age, "duration"])
    array = array.transpose(..., age, "duration").compute()
    if is_table:
        array = array.sortby([age, "duration"])

    scale, shades, beyond = _scale(array.values, log, limits)
    canvas = Canvas(array, facets, ax, words)
    polygons = require("matplotlib.collections", "plot").PolyCollection
    flat = {"antialiased": False, "linewidth": 0}
    for panel, part in canvas.panels(array):
        corners, values = _points(part) if is_table else _squares(part, age)
        surface = polygons(corners, array=values, norm=scale, cmap=shades, **flat)
        surface.set(rasterized=len(values) > 2000)
        panel.add_collection(surface)
        if log:
            panel.add_collection(polygons(corners[values <= 0], facecolor="#CCCCCC", **flat))
        panel.margins(0)
        panel.autoscale_view()
    for panel in canvas.axes * (not is_table):
        _mark_open(panel.xaxis, *cells(array, age))
        _mark_open(panel.yaxis, *cells(array, "duration"))
    bar = canvas.figure.colorbar(surface, ax=canvas.axes, extend=beyond)
    label = words.text(quantity(array))
    if log:
        plain_log_ticks(bar.ax.yaxis, scale.vmin, scale.vmax)
        zeros = "; grey is 0" if (array <= 0).any() else ""
        label += "\n" + words.text(f"logarithmic scale{zeros}")
    label = wrap(label, canvas.size[1] - 0.7)
    bar.set_label(label, **AS_TYPED)
    canvas.grow(1.0 + height_of(label))
    y_label = words.axis("duration", of_moves=age == "age")
    direct = not is_table or array.name in ("A", "a")
    return canvas.finish(words.axis(age), y_label, of_moves=direct)


def _scale(values: np.ndarray, log: bool, limits: Any) -> tuple[Any, str, str]:
    """Give the colour scale, its colours, and the ends that some values lie beyond."""
    values = values[np.isfinite(values)]
    least, most = (values.min(), values.max()) if values.size else (0, 1)
    signed = least < -1e-9 * most and most > -1e-9 * least
    if log:
        if least < -1e-9 * abs(most) or most <= 0 or not values.size:
            raise InputError(
                "A logarithmic scale needs values above 0 and none below, and these run from "
                f"{show(least)} to {show(most)}.",
                "Use {log}.",
                log=False,
            )
        least = values[values > 0].min()
        low, high = (least / 2, most * 2) if least == most else (least, most)
    else:
        low, high = (-max(most, -least), max(most, -least)) if signed else (least, most)
    if limits is not None:
        low, high = _limited(low, high, limits, log)
    below, above = least < low, most > high
    beyond = "both" if below and above else "min" if below else "max" if above else "neither"
    colors = require("matplotlib.colors", "plot")
    if low < 0 < high and signed and low != -high:
        return colors.TwoSlopeNorm(0, low, high), "RdBu_r", beyond  # white stays at 0
    scale = (colors.LogNorm if log else colors.Normalize)(low, high)
    return scale, "RdBu_r" if signed and low == -high else "viridis", beyond


def _limited(low: float, high: float, limits: Any, log: bool) -> tuple[float, float]:
    if np.shape(limits) != (2,) or not all(isinstance(end, Real | None) for end in limits):
        raise InputError(
            f"limits is {show(limits)}.", "Give two numbers, as in {limits}.", limits=(0.01, 1)
        )
    low = low if limits[0] is None else limits[0]
    high = high if limits[1] is None else limits[1]
    if not -np.inf < low < high < np.inf or (log and low <= 0):
        raise InputError(
            f"The scale would run from {show(low)} to {show(high)}.",
            "Give limits that rise{}.",
            ", from above 0" * log,
        )
    return low, high


def _values(data: Data, variable: str | None) -> xr.DataArray:
    if isinstance(data, xr.Dataset) and variable is None:
        if {"events", "exposure"} <= set(data.data_vars) and "coefficient" not in data:
            rates = occurrence_exposure(data)
            rates.attrs = {"long_name": "events over exposure", "units": "1/year"}
            return rates
        variable = next((name for name in ("rate", "probability") if name in data.data_vars), "P")
    array = take(data, variable, "lexis")
    if array.dtype.kind not in "fiub":
        raise InputError(
            f"lexis draws numbers, not {array.dtype} values.", "Name another variable."
        )
    return array.astype(float)


def _rectangles(left: Any, right: Any, bottom: Any, top: Any) -> np.ndarray:
    left, right, bottom, top = np.broadcast_arrays(left, right, bottom, top)
    corners = [[left, bottom], [right, bottom], [right, top], [left, top]]
    return np.reshape(corners, (4, 2, -1)).transpose(2, 0, 1)


def _squares(part: xr.DataArray, age: str) -> tuple[np.ndarray, np.ndarray]:
    left, right = closed_cells(part, age)
    corners = _rectangles(left[:, None], right[:, None], *closed_cells(part, "duration"))
    return corners, part.values.ravel()


def _around(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each point the span that is nearer to it than to any other."""
    half = np.diff(points) / 2 if len(points) > 1 else np.array([0.5])
    before, after = np.r_[half[0], half], np.r_[half, half[-1]]
    return points - before[: len(points)], points + after[: len(points)]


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
