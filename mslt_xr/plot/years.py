"""Expectancies: lines by age or over a stratum, bars, and stacked bars."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..core.errors import InputError, check_choice, require, show
from ..core.schedule import age_dim
from ..core.schema import YEAR_END
from .parts.bands import UNCERTAINTY, band_name, normal_bounds, with_bounds
from .parts.bars import Bar, draw_bars, draw_whisker, name_rows, size_of_rows
from .parts.canvas import Canvas, band_entry, swatches, whisker_entry, with_shared_options
from .parts.data import (
    By,
    Data,
    arrange,
    closing_age,
    each,
    facets_of,
    in_years,
    labels_at,
    occurring,
    positions,
    state_dim,
    take,
    whole_states,
)
from .parts.palette import Colors, ink_on, palette
from .parts.series import Series, draw_band, draw_line
from .parts.text import AS_TYPED, width_of
from .parts.words import Labels, Words, quantity


@with_shared_options
def expectancy(
    table: Data,
    *,
    along: Hashable | None = None,
    stacked: bool = False,
    estimate: Data | None = None,
    by: By = None,
    group: By = None,
    ax: Any = None,
    colors: Colors = None,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    labels: Labels = None,
) -> Any:
    """Draw the expected years in each state: lines by age or over a stratum, or bars.

    States in which no years are lived are left out.

    Parameters
    ----------
    table : Dataset or DataArray
        A model's table, one from `cohort`, `sullivan` or `birth_death`, or their ``e``. It may have
        a dimension ``draw``, for a 95% interval, or ``statistic``, from `interval`.
    along : str, optional
        The dimension of the horizontal axis, such as ``"year"`` for a trend. By default the age.
        At a single age, the default is bars.
    stacked : bool, default False
        Stack the states: a bar for each group, or areas along the axis. The interval is that of
        the total, taken within each draw.
    estimate : Dataset or DataArray, optional
        With draws: the same table from the data themselves. By default, the median of the draws.
    {shared}

    Examples
    --------
    >>> table = mx.markov(mx.example("palloni"))
    >>> len(mx.plot.expectancy(table.sel(origin="married")).lines)
    3
    >>> len(mx.plot.expectancy(table.sel(entry_age=0), group="origin", stacked=True).patches)
    9
    """
    words, groups = Words(title, xlabel, ylabel, labels), facets_of(group)
    apart = [*facets_of(by), *groups, along]
    array = whole_states(take(table, "e", "expectancy"), apart)
    states, age = state_dim(array), age_dim(array)
    if along is None and array.sizes.get(age, 1) > 1 and age not in apart:
        along = age
    if along is not None:
        along = age if along == "age" else along
        check_choice("dimension in along:", along, [d for d in array.dims if d != states])
    needs = [] if along is None else [along]
    array, facets = arrange(array, "expectancy", by, needs, [states, *UNCERTAINTY], groups)
    if states in facets and (stacked or not (needs or groups)):
        raise InputError(f"The bars already tell each '{states}' apart.", "Leave it out of by.")
    if stacked and needs and groups:
        raise InputError("Stacked areas have no room for groups.", "Use {by}.", by=groups[0])

    def like_array(other: xr.DataArray) -> xr.DataArray:
        other = whole_states(other, apart)
        return other.squeeze([d for d in other.dims if d not in array.dims and other.sizes[d] == 1])

    array = array.compute()
    point = None if estimate is None else like_array(take(estimate, "e", "expectancy")).compute()
    total = _total(array, point, states) if stacked else None
    if point is not None:
        array = with_bounds(array, point)
    elif "standard_error" in getattr(table, "data_vars", ()) and not band_name(array):
        array = normal_bounds(array, like_array(table["standard_error"]).compute())
    shown = occurring(array, states)
    if states in facets and (groups or along != age):
        array = array.sel({states: shown})
    years = _Years(array, total, states, shown, facets, groups, palette(table, colors))
    label = _label(table, array)
    if along is not None:
        return _lines(years, along, ax, words, label)
    return (_stacked_bars if stacked else _bars)(years, ax, words, label)


@dataclass(frozen=True)
class _Years:
    """The values to draw, and the part that each dimension plays."""

    array: xr.DataArray
    total: Any  # None unless the states are stacked
    states: str
    shown: list[Any]
    facets: list[Hashable]
    groups: list[Hashable]
    color: dict[Any, Any]

    def by_state(self, part: xr.DataArray) -> dict[Any, xr.DataArray]:
        return {s: values for s, values in each(with_bounds(part), self.states) if s in self.shown}

    def total_interval(self) -> str | None:
        name = band_name(self.total, self.facets)
        return name and f"{name} of the total"

    def group_names(self, words: Words) -> list[str]:
        places, words = positions(self.array, self.groups), words.knowing(self.array)
        return [words.text(words.caption(labels_at(self.array, at))) for at in places]


def _label(table: Data, array: xr.DataArray) -> str:
    if not in_years(array):
        return quantity(array)
    if (last := closing_age(table)) is not None:
        return f"Expected time up to age {show(last)} (years)"
    where = " in the state" if state_dim(array) in array.coords else ""
    return f"Expected time{where} (years)"


def _total(array: xr.DataArray, point: xr.DataArray | None, states: str) -> xr.DataArray:
    """Give the sum over states. It has an interval only from draws, as bounds do not add up."""
    if (array.sel(statistic="estimate") if "statistic" in array.dims else array).min() < -1e-9:
        raise InputError(
            "Negative values, as in a difference, do not stack.", "Use {stacked}.", stacked=False
        )
    if "statistic" in array.dims:
        array = array.sel(statistic="estimate", drop=True)
    if states in array.dims:
        array = array.sum(states, skipna=False)
        point = None if point is None else point.sum(states, skipna=False)
    return array if point is None else with_bounds(array, point)


def _bars(years: _Years, ax: Any, words: Words, label: str) -> Any:
    """Draw a row for each state, or with groups a row for each group and a bar for each state."""
    count = 1 if years.states in years.facets else len(years.shown)
    names = ["" if state is None else words.label("state", state) for state in years.shown]
    names = years.group_names(words) if years.groups else names
    size = size_of_rows(names, count if years.groups else 1)
    canvas = Canvas(years.array, years.facets, ax, words, size)
    for panel, part in canvas.panels(years.array):
        bars = []
        for place, (state, values) in enumerate(years.by_state(part).items()):
            if not years.groups:
                bars.append(Bar(place, years.color[state], values.values))
                continue
            shift = 0.8 * ((place + 0.5) / count - 0.5)
            for row, at in enumerate(positions(values, years.groups)):
                bars.append(Bar(row + shift, years.color[state], values[at].values, 0.8 / count))
        draw_bars(panel, bars)
    name_rows(canvas, names)
    keyed = years.groups and years.states not in years.facets
    legend = swatches(years.shown, years.color, words) if keyed else []
    legend += whisker_entry(band_name(years.array, years.facets))
    return canvas.finish(label, "", legend, unsaid=[years.states])


def _stacked_bars(years: _Years, ax: Any, words: Words, label: str) -> Any:
    names, total = years.group_names(words), years.total
    width, height = size_of_rows(names, 2)
    canvas = Canvas(years.array, years.facets, ax, words, (width + 0.6, height))
    years_per_inch = 1.05 * np.nanmax(with_bounds(total).values, initial=0) / (width - 0.3)
    for panel, part, sums in canvas.panels(years.array, total):
        layers = years.by_state(part)
        for row, at in enumerate(positions(part, years.groups)):
            _, lower, upper = with_bounds(sums.isel(at)).values
            left = 0.0
            for state, values in layers.items():
                length, shade = values.isel(at).values[0], years.color[state]
                panel.barh(row, length, 0.7, left, color=shade, edgecolor="white", linewidth=0.5)
                # The number goes in the part of the bar that the whisker leaves free.
                free, number = np.fmin(left + length, lower) - left, f"{length:.1f}"
                if free > years_per_inch * (width_of(number, "small") + 0.06):
                    style = {"color": ink_on(shade), "fontsize": "small"}
                    panel.text(left + free / 2, row, number, ha="center", va="center", **style)
                left += length
            draw_whisker(panel, row, lower, upper)
        panel.locator_params(axis="x", nbins=6)
        panel.use_sticky_edges = False
    for panel in canvas.axes:
        panel.set_xlim(left=0)
    name_rows(canvas, names)
    legend = swatches(years.shown, years.color, words)
    legend += whisker_entry(years.total_interval())
    return canvas.finish(label, "", legend, unsaid=[years.states])


def _lines(years: _Years, along: Hashable, ax: Any, words: Words, label: str) -> Any:
    array, total = years.array, years.total
    series = Series(array, years.states, years.shown, years.groups, years.facets, years.color)
    canvas = Canvas(array, years.facets, ax, words)
    on_a_scale = array[along].dtype.kind in "fiuM"
    if on_a_scale:
        array = array.sortby(along)
    x = array[along].values if on_a_scale else np.arange(array.sizes[along])
    periods = words.knowing(array).periods if along == "year" else {}
    if periods:
        x = (x + array[YEAR_END].values) / 2
    few = len(x) < 13
    if total is None:
        for panel, part in canvas.panels(array):
            for style, values in series.of(with_bounds(part)):
                draw_line(panel, x, values.values, style | ({} if few else {"marker": ""}))
        legend = series.legend(words, markers=few) + band_entry(band_name(array, years.facets))
    else:
        total = total.sortby(along) if on_a_scale else total
        for panel, part, sums in canvas.panels(array, total):
            layers = years.by_state(part)
            heights = [values.values[:, 0] for values in layers.values()]
            shades = [years.color[state] for state in layers]
            panel.stackplot(x, heights, colors=shades, edgecolor="white", linewidth=0.3)
            _, lower, upper = with_bounds(sums).values.T
            draw_band(panel, x, lower, upper, "black")
            panel.set_xmargin(0)
        legend = swatches(years.shown[::-1], years.color, words)
        legend += band_entry(years.total_interval())
    for panel in canvas.axes:
        panel.update_datalim([(0, 0)], updatex=False)
        panel.autoscale_view()
    _mark_axis(canvas, array[along], words)
    if periods:
        every = slice(None, None, -(-len(x) // int(canvas.size[0])))
        names = [canvas.words.label(along, year) for year in array[along].values[every].tolist()]
        for panel in canvas.axes:
            panel.set_xticks(x[every], names, **AS_TYPED)
    x_label = words.axis(along, array[along].attrs)
    return canvas.finish(x_label, label, legend, unsaid=series.in_legend)


def _mark_axis(canvas: Canvas, coordinate: xr.DataArray, words: Words) -> None:
    """Put whole numbers, dates or labels on the horizontal axis, so that they do not touch."""
    values = coordinate.values
    if values.dtype.kind not in "fiuM":
        canvas.name_columns([words.label(coordinate.name, label) for label in values])
        return
    for panel in canvas.axes:
        if values.dtype.kind == "M":
            dates = require("matplotlib.dates", "plot")
            locator = dates.AutoDateLocator(minticks=2, maxticks=6)
            panel.xaxis.set_major_locator(locator)
            panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        else:
            whole = len(values) > 1 and not (values % 1).any()
            panel.locator_params(axis="x", nbins=6, integer=whole, steps=[1, 2, 5, 10])
            panel.ticklabel_format(axis="x", useOffset=False)
