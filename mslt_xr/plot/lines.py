"""Figures of a table along age or duration: occupancy, and curves by entry age."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from ..core.errors import InputError, check_choice
from ..core.remedies import Code
from ..measures.tables import not_a_difference
from .parts.bands import UNCERTAINTY, band_name, with_bounds
from .parts.canvas import Canvas, band_entry, stroke, swatches, with_shared_options
from .parts.data import (
    By,
    Data,
    arrange,
    closed_cells,
    each,
    facets_of,
    occurring,
    on_bounds,
    state_dim,
    take,
    whole_states,
)
from .parts.palette import Colors, palette
from .parts.series import DASHES, Series, draw_line
from .parts.words import Labels, Words, quantity, text_of

SERIES = ("entry_age", "destination")


@with_shared_options
def occupancy(
    table: Data,
    *,
    by: By = None,
    ax: Any = None,
    colors: Colors = None,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    labels: Labels = None,
) -> Any:
    """Stack the share or number in each state by age.

    Parameters
    ----------
    table : Dataset or DataArray
        A model's table, at one ``entry_age`` and ``origin``: its ``P`` is drawn, or failing that
        its ``l``. Or a table from `cohort` or `birth_death`: its ``l``. Or one from `sullivan` or
        `prevalence`: its ``share``.
    {shared}

    Examples
    --------
    >>> table = mx.markov(mx.example("palloni"))
    >>> mx.plot.occupancy(table.sel(entry_age=0), by="origin").shape
    (3,)
    """
    words = Words(title, xlabel, ylabel, labels)
    variables = getattr(table, "data_vars", {})
    stateless = "l" not in variables or "state" not in variables["l"].coords
    shares = [name for name in ("P", *["share"] * stateless) if name in variables]
    array = take(table, shares[0] if shares else "l", "occupancy")
    color, states = palette(table, colors), state_dim(array)
    along = "age" if "age" in array.dims else "duration"
    array = whole_states(array, by)
    array, facets = arrange(array, "occupancy", by, [along], [states])
    if along == "duration" and "entry_age" not in array.coords:
        raise InputError("occupancy needs the entry age.", "Select it without {drop}.", drop=True)
    array = not_a_difference(array.sortby(along).compute())
    canvas = Canvas(array, facets, ax, words)
    for panel, part in canvas.panels(array):
        layers = dict(each(part, states))
        values = np.array(list(layers.values()))
        ages = part[along].values + (part["entry_age"].item() if along == "duration" else 0)
        kept = on_bounds(ages, values.sum(axis=0))
        ages, values = ages[kept], values[:, kept]
        if array.name == "share":
            ages, values = _over_age_groups(part, values, kept)
        shades = [color[state] for state in layers]
        panel.stackplot(ages, values, colors=shades, edgecolor="white", lw=0.3)
        panel.margins(0)
    legend = swatches(list(layers)[::-1], color, words)
    return canvas.finish(words.axis("age"), quantity(array), legend, unsaid=[states])


def _over_age_groups(part: xr.DataArray, values: np.ndarray, kept: np.ndarray) -> tuple[Any, Any]:
    """Give each share at both ends of its age group, since it holds over all of it."""
    lower, upper = (bounds[kept] for bounds in closed_cells(part, "age"))
    known = ~np.isnan(values.sum(axis=0))
    return np.ravel([lower[known], upper[known]], "F"), np.repeat(values[:, known], 2, axis=1)


@with_shared_options
def curves(
    table: Data,
    variable: str = "P",
    *,
    along: str = "age",
    by: By = None,
    group: By = None,
    ax: Any = None,
    colors: Colors = None,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    labels: Labels = None,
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
    words, groups = Words(title, xlabel, ylabel, labels), facets_of(group)
    array = take(table, variable, "curves")
    array, facets = arrange(array, "curves", by, ["duration"], [*SERIES, *UNCERTAINTY], groups)
    along, ages = entry_ages(array, along, facets)
    if groups and ages:
        groups, ages = [*groups, "entry_age"], []
    array = array.sortby("duration").compute()
    shown = occurring(array, "destination")
    series = Series(array, "destination", shown, groups, facets, palette(table, colors))
    canvas = Canvas(array, facets, ax, words)
    for panel, part in canvas.panels(array):
        for style, by_age in series.of(with_bounds(part)):
            for at, (age, curve) in enumerate(each(by_age, "entry_age")):
                x = array["duration"].values + (age if along == "age" else 0)
                kept = on_bounds(x, curve.values[:, 0])
                start = {"markevery": [0]} if along == "age" and kept.any() else {"marker": ""}
                dashes = {"linestyle": DASHES[at]} if ages else {}
                draw_line(panel, x[kept], curve.values[kept], style | start | dashes)
    legend = series.legend(words)
    legend += [(label, stroke(linestyle=DASHES[at])) for at, label in enumerate(ages)]
    legend += band_entry(band_name(array, facets))
    return canvas.finish(words.axis(along), quantity(array), legend, unsaid=series.in_legend)


def entry_ages(array: xr.DataArray, along: str, facets: list[Hashable]) -> tuple[str, list[str]]:
    """Settle the horizontal axis, and name the entry ages that need dashes to tell them apart."""
    check_choice("value of along:", along, ["age", "duration"])
    if "entry_age" not in array.coords:
        along = "duration"
    if along == "age" or "entry_age" in facets or "entry_age" not in array.dims:
        return along, []
    if array.sizes["entry_age"] > len(DASHES):
        raise InputError(
            f"There are {array.sizes['entry_age']} entry ages, and dashes tell {len(DASHES)} "
            "apart.",
            "Select some with {}, or draw them {along}.",
            Code(".sel(entry_age=[...])"),
            along="age",
        )
    return along, [f"entry at age {text_of(age)}" for age in array["entry_age"].values]
