"""Figures along age or duration: occupancy, curves by entry age, and Hernes fits."""

from typing import Any

import numpy as np
import xarray as xr

from ..core.errors import InputError, check_choice
from ..measures.tables import not_a_difference
from .canvas import Canvas, stroke, swatches, with_shared_options
from .data import (
    UNCERTAINTY,
    By,
    Data,
    arrange,
    axis_label,
    each,
    occurring,
    on_bounds,
    state_dim,
    take,
    text_of,
    whole_states,
    with_bounds,
)
from .palette import Colors, palette

_DASHES = ["-", "--", ":", "-.", (0, (8, 2)), (0, (5, 1, 1, 1, 1, 1))]
_MARKERS = "os^Dvx"
_SERIES = ("entry_age", "destination")


@with_shared_options
def occupancy(table: Data, *, by: By = None, ax: Any = None, colors: Colors = None) -> Any:
    """Stack the share or number in each state by age.

    Parameters
    ----------
    table : Dataset or DataArray
        A model's table, at one ``entry_age`` and ``origin``: its ``P`` is drawn, or failing that
        its ``l``. Or a table from `cohort` or `birth_death`: its ``l``.
    {shared}

    Examples
    --------
    >>> table = mx.markov(mx.example("palloni"))
    >>> mx.plot.occupancy(table.sel(entry_age=0), by="origin").shape
    (3,)
    """
    has_shares = isinstance(table, xr.Dataset) and "P" in table.data_vars
    array = take(table, "P" if has_shares else "l", "occupancy")
    color, states = palette(table, colors), state_dim(array)
    along = "age" if "age" in array.dims else "duration"
    array = whole_states(array, by)
    array, facets = arrange(array, "occupancy", by, [along], [states])
    if along == "duration" and "entry_age" not in array.coords:
        raise InputError("occupancy needs the entry age. Select it without drop=True.")
    array = not_a_difference(array.sortby(along).compute())
    canvas = Canvas(array, facets, ax)
    for panel, part in canvas.panels(array):
        layers = dict(each(part, states))
        values = np.array(list(layers.values()))
        ages = part[along].values + (part["entry_age"].item() if along == "duration" else 0)
        kept = on_bounds(ages, values.sum(axis=0))
        shades = [color[state] for state in layers]
        panel.stackplot(ages[kept], values[:, kept], colors=shades, edgecolor="white", lw=0.3)
        panel.margins(0)
    legend = swatches(list(layers)[::-1], color)
    return canvas.finish(axis_label("age"), axis_label(array), legend)


@with_shared_options
def curves(
    table: Data,
    variable: str = "P",
    *,
    along: str = "age",
    by: By = None,
    ax: Any = None,
    colors: Colors = None,
) -> Any:
    """Draw a curve for each entry age and destination, with a band where there is an interval.

    Destinations whose values are all 0 are left out.

    Parameters
    ----------
    table : Dataset or DataArray
        A model's table at one ``origin``, or any DataArray along ``duration``. It may have a
        dimension ``draw``, for a 95% interval, or ``statistic``, from `interval`.
    variable : str, default "P"
        The table's variable: ``"P"`` for state probabilities, ``"A"`` for first passages.
    along : {"age", "duration"}
        By age, each curve starts from a dot at its entry age. By duration, up to six entry ages
        are told apart by their dashes.
    {shared}

    Examples
    --------
    >>> table = mx.semi_markov(mx.example("illness"), entry_age=[50, 60, 70])
    >>> mx.plot.curves(table.sel(origin="ill"), "A", along="duration").get_xlabel()
    'Time since entry (years)'
    """
    array = take(table, variable, "curves")
    color = palette(table, colors)
    array, facets = arrange(array, "curves", by, ["duration"], [*_SERIES, *UNCERTAINTY])
    along, ages = _entry_ages(array, along, facets)
    canvas = Canvas(array, facets, ax)
    array = array.sortby("duration").compute()
    shown = occurring(array, "destination")
    for panel, part in canvas.panels(array):
        for state, at, x, series in _series(with_bounds(part), shown, along):
            values = series.values
            kept = on_bounds(x, values[:, 0])
            x, (middle, lower, upper) = x[kept], values[kept].T
            dots = {"marker": "o", "markevery": [0], "markersize": 3.5} if len(x) else {}
            style = {"linestyle": _DASHES[at]} if along == "duration" else dots
            panel.plot(x, middle, color=color[state], **style)
            if np.isfinite(lower).any():
                panel.fill_between(x, lower, upper, color=color[state], alpha=0.25, linewidth=0)
    legend = swatches(shown, color)
    legend |= {label: stroke(linestyle=_DASHES[at]) for at, label in enumerate(ages)}
    return canvas.finish(axis_label(along), axis_label(array), legend)


@with_shared_options
def hernes(
    fit: xr.Dataset, *, along: str = "age", by: By = None, ax: Any = None, colors: Colors = None
) -> Any:
    """Draw Hernes curves as lines, and the observations as points.

    A series that could not be fitted has points only, and the panel says how many do.

    Parameters
    ----------
    fit : Dataset
        From `fit_hernes`, at one ``origin``.
    along : {"age", "duration"}
        As for `curves`.
    {shared}

    Examples
    --------
    >>> fit = mx.fit_hernes(mx.semi_markov(mx.example("illness"), entry_age=[50, 60]))
    >>> len(mx.plot.hernes(fit.sel(origin="ill", destination="healthy")).lines)
    4
    """
    if not isinstance(fit, xr.Dataset) or not {"observed", "fitted"} <= set(fit.data_vars):
        raise InputError("hernes draws the Dataset that fit_hernes returns.")
    color = palette(fit, colors)
    array, facets = arrange(fit["observed"], "hernes", by, ["duration"], _SERIES)
    along, ages = _entry_ages(array, along, facets)
    canvas = Canvas(array, facets, ax)
    fit = fit[["observed", "fitted"]].squeeze([d for d in fit.fitted.dims if d not in array.dims])
    fit = fit.where(fit["duration"] > 0).compute()
    shown = occurring(fit["observed"], "destination")
    for panel, part in canvas.panels(fit):
        unfitted = 0
        for state, at, x, series in _series(part, shown, along):
            observed, fitted = series["observed"].values, series["fitted"].values
            kept = ~np.isnan(observed)
            marker = _MARKERS[at if ages else 0]
            panel.plot(x[kept], observed[kept], marker, color=color[state], ms=3.5, mfc="none")
            dashes = _DASHES[at if ages else 0]
            panel.plot(x[kept], fitted[kept], color=color[state], linestyle=dashes, linewidth=1.2)
            unfitted += bool((observed > 0).any() and np.isnan(fitted).all())
        if unfitted:
            note = f"{unfitted} series without a curve"
            panel.text(0.02, 0.99, note, transform=panel.transAxes, va="top", fontsize="small")
            panel.set_ymargin(0.12)
    legend = swatches(shown, color)
    legend |= {
        "observations": stroke(marker="o", ls="", ms=3.5, mfc="none"),
        "fitted curve": stroke(),
    }
    for at, label in enumerate(ages):
        legend[label] = stroke(linestyle=_DASHES[at], marker=_MARKERS[at], ms=3.5, mfc="none")
    return canvas.finish(axis_label(along), "First-passage probability", legend)


def _entry_ages(array: xr.DataArray, along: str, facets: list[Any]) -> tuple[str, list[str]]:
    """Settle the horizontal axis, and name the entry ages that need dashes to tell them apart."""
    check_choice("value of along:", along, ["age", "duration"])
    if "entry_age" not in array.coords:
        along = "duration"
    if along == "age" or "entry_age" in facets or "entry_age" not in array.dims:
        return along, []
    if array.sizes["entry_age"] > len(_DASHES):
        raise InputError(
            f"There are {array.sizes['entry_age']} entry ages, and dashes tell {len(_DASHES)} "
            "apart. Select some with .sel(entry_age=[...]), or draw them along='age'."
        )
    return along, [f"entry at age {text_of(age)}" for age in array["entry_age"].values]


def _series(data: Any, shown: list[Any], along: str) -> Any:
    """Give each series with its state, the position of its entry age, and its horizontal values."""
    for state, by_age in each(data, "destination"):
        for at, (age, series) in enumerate(each(by_age, "entry_age")):
            if state in shown:
                yield state, at, data["duration"].values + (age if along == "age" else 0), series
