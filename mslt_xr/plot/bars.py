"""Figures of years: expectancies, and the parts of a gap between two of them."""

from typing import Any

import numpy as np
import xarray as xr

from ..core.errors import InputError, check_choice, require
from ..core.schedule import age_dim
from .canvas import AS_TYPED, Canvas, stroke, swatches, with_shared_options, wrap
from .data import (
    DRAW,
    UNCERTAINTY,
    By,
    Data,
    arrange,
    axis_label,
    cells,
    each,
    facets_of,
    occurring,
    state_dim,
    take,
    text_of,
    whole_states,
    with_bounds,
)
from .palette import NEUTRAL, Colors, palette

#: The characters on a line of a bar's label.
_LABEL = 40
_MOST_MOVES = 12
#: A bar's label, colour, and estimate with its two bounds.
Bar = tuple[str, Any, np.ndarray]


@with_shared_options
def expectancy(table: Data, *, by: By = None, ax: Any = None, colors: Colors = None) -> Any:
    """Draw the expected years in each state: lines by age, or bars at a single age.

    States in which no years are lived are left out.

    Parameters
    ----------
    table : Dataset or DataArray
        A model's table at one ``origin``, a table from `cohort` or `birth_death`, or their ``e``.
        It may have a dimension ``draw``, for a 95% interval, or ``statistic``, from `interval`.
    {shared}

    Examples
    --------
    >>> table = mx.markov(mx.example("palloni"))
    >>> len(mx.plot.expectancy(table.sel(origin="married")).lines)
    3
    """
    array = take(table, "e", "expectancy")
    color, states, age = palette(table, colors), state_dim(array), age_dim(array)
    array = whole_states(array, by)
    by_age = [age] * (array.sizes.get(age, 1) > 1 and age not in facets_of(by))
    array, facets = arrange(array, "expectancy", by, by_age, [states, *UNCERTAINTY])
    label = f"Expected time{' in the state' * (states in array.coords)} (years)"
    label = label if array.attrs.get("units", "year") == "year" else axis_label(array)
    if not by_age:
        if states in facets:
            raise InputError(f"The bars already tell each '{states}' apart. Leave it out of by.")
        labels = [text_of(state) for state, _ in each(array, states)]
        canvas = Canvas(array, facets, ax, _size_of_bars(labels))
        array = array.compute()
        shown = occurring(array, states)
        for panel, part in canvas.panels(array):
            bars = [
                ("" if state is None else text_of(state), color[state], years.values)
                for state, years in each(with_bounds(part), states)
                if state in shown
            ]
            _draw_bars(panel, bars)
        _make_room(canvas)
        return canvas.finish(label, "")

    canvas = Canvas(array, facets, ax)
    array = array.sortby(age).compute()
    shown, ages = occurring(array, states), array[age].values
    for panel, part in canvas.panels(array):
        for state, years in each(with_bounds(part), states):
            if state in shown:
                middle, lower, upper = years.values.T
                marker = "o" if len(ages) < 13 else ""
                panel.plot(ages, middle, color=color[state], marker=marker, markersize=3.5)
                if np.isfinite(lower).any():
                    panel.fill_between(ages, lower, upper, color=color[state], alpha=0.25, lw=0)
        panel.update_datalim([(ages[0], 0)])
    return canvas.finish(axis_label(age), label, swatches(shown, color))


@with_shared_options
def decomposition(
    parts: xr.Dataset, *, along: str = "move", by: By = None, ax: Any = None, colors: Colors = None
) -> Any:
    """Draw what each move, age or duration contributes to a gap, coloured by the state left.

    Parameters
    ----------
    parts : Dataset
        From `decompose`.
    along : {"move", "age", "duration"}
        ``"move"`` gives a bar for each move that contributes, one for the starting shares if they
        do, and one for the whole gap; a dimension ``draw`` adds 95% intervals. Of more than 12
        moves, the smallest share a bar. The others stack the moves' contributions by origin in
        each interval, and mark their sum.
    {shared}

    Examples
    --------
    >>> rates = mx.example("illness")
    >>> parts = mx.decompose(rates, 1.2 * rates, origin="healthy")
    >>> mx.plot.decomposition(parts).get_yticklabels()[-1].get_text()
    'whole gap'
    """
    check_choice("value of along:", along, ["move", "age", "duration"])
    if not isinstance(parts, xr.Dataset) or not {"contribution", "gap"} <= set(parts.data_vars):
        raise InputError("decomposition draws the Dataset that decompose returns.")
    if "statistic" in parts.dims:
        raise InputError(
            "The bounds of intervals cannot be added up. Select .sel(statistic='estimate'). For "
            "intervals by move, pass the decomposition of the draws themselves."
        )
    color, age = palette(parts, colors), age_dim(parts)
    axis = {"move": [], "age": [age], "duration": ["duration"]}[along]
    summed = [age, "duration", "origin", "destination", *[DRAW] * (along == "move")]
    array, facets = arrange(parts["contribution"], "decomposition", by, axis, summed)
    label = "Contribution to the gap (years)"
    parts = parts.squeeze([dim for dim in parts["contribution"].dims if dim not in array.dims])
    if along == "move":
        return _by_move(parts, array, facets, ax, color, label)

    canvas = Canvas(array, facets, ax)
    array = array.compute()
    array = array.sum(set(array.dims) - {*axis, *facets, "origin"}, skipna=False)
    shown = occurring(array, "origin")
    lower, upper = cells(array, axis[0])
    # Bars are equally wide, since each is the total of its interval however long that is.
    x = np.argsort(np.argsort(lower))
    ticks = [_interval(*bounds) for bounds in sorted(zip(lower, upper, strict=True))]
    every = -(-len(ticks) * (max(map(len, ticks)) + 2) // int(9 * (canvas.size[0] - 0.9)))
    for panel, part in canvas.panels(array):
        above, below = np.zeros((2, len(x)))
        for state, years in each(part, "origin"):
            values = years.values
            panel.bar(x, values, bottom=np.where(values < 0, below, above), color=color[state])
            above, below = above + np.maximum(values, 0), below + np.minimum(values, 0)
        panel.plot(x, above + below, "o", color="black", markersize=4, markerfacecolor="white")
        panel.axhline(0, color="black", linewidth=0.8)
        panel.use_sticky_edges = False
        panel.set_xticks(range(len(x))[::every], ticks[::every])
    legend = {f"from {text_of(state)}": key for state, key in swatches(shown, color).items()}
    legend["sum"] = stroke(marker="o", linestyle="", markersize=4, markerfacecolor="white")
    x_label = axis_label(axis[0], "time in the state" if along == "duration" else None)
    return canvas.finish(x_label, label, legend)


def _interval(lower: float, upper: float) -> str:
    if np.isinf(upper):
        return f"{lower:.4g}+"
    whole = upper - lower > 1 and lower % 1 == upper % 1 == 0
    return f"{lower:.4g}\N{EN DASH}{upper - 1:.4g}" if whole else f"{lower:.4g}"


def _by_move(
    parts: xr.Dataset, array: xr.DataArray, facets: list[Any], ax: Any, color: Any, label: str
) -> Any:
    parts = parts.compute()
    kept = {*facets, DRAW}
    moves = parts["contribution"]
    moves = moves.sum(set(moves.dims) - kept - {"origin", "destination"}, skipna=False)
    for dim in {"origin", "destination"} & set(facets):
        raise InputError(f"The bars already tell each '{dim}' apart. Leave it out of by.")
    rows = [
        (f"{text_of(origin)} \N{RIGHTWARDS ARROW} {text_of(destination)}", color[origin], years)
        for origin, leaving in each(moves, "origin")
        for destination, years in each(leaving, "destination")
    ]
    rows = [row for row in rows if (row[2] != 0).any()]
    if len(rows) > _MOST_MOVES:
        small = np.argsort([-abs(years.values).max() for *_, years in rows])[_MOST_MOVES - 1 :]
        rest: Any = sum(rows[at][2] for at in small)
        rows = [row for at, row in enumerate(rows) if at not in small]
        rows.append((f"{len(small)} other moves", "#BBBBBB", rest))
    if "composition" in parts:
        shares = parts["composition"]
        rows.append(("starting shares", "#BBBBBB", shares.sum(set(shares.dims) - kept)))
    rows = [row for row in rows if (row[2] != 0).any()] + [("whole gap", NEUTRAL, parts["gap"])]
    canvas = Canvas(array, facets, ax, _size_of_bars([name for name, *_ in rows]))
    rows = [(name, shade, with_bounds(years)) for name, shade, years in rows]
    for panel, at in zip(canvas.axes, canvas.positions(), strict=True):
        bars = [(*row[:2], row[2].isel(at, missing_dims="ignore").values) for row in rows]
        _draw_bars(panel, bars)
    _make_room(canvas)
    return canvas.finish(label, "")


def _size_of_bars(labels: list[str]) -> tuple[float, float]:
    lines = max(wrap(label, _LABEL).count("\n") for label in labels) + 1
    return 4.0, 1.2 + len(labels) * (0.14 + 0.17 * lines)


def _draw_bars(ax: Any, bars: list[Bar]) -> None:
    labels, shades, values = zip(*bars, strict=True)
    middle, lower, upper = np.array(values).T
    rows = np.arange(len(bars))
    ax.barh(rows, middle, color=shades)
    halo = require("matplotlib.patheffects", "plot").withStroke(linewidth=3, foreground="white")
    # Drawn from the bounds themselves, which need not lie on either side of the estimate.
    for row in rows[np.isfinite(lower)]:
        ax.plot([lower[row], upper[row]], [row, row], "|-", color="black", path_effects=[halo])
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_yticks(rows, [wrap(label, _LABEL) for label in labels], **AS_TYPED)
    ax.set_ylim(len(bars) - 0.4, -0.6)
    ax.locator_params(axis="x", nbins=5)


def _make_room(canvas: Canvas) -> None:
    """Widen the figure by its bars' labels."""
    labels = canvas.axes[0].get_yticklabels()
    canvas.grow(max(label.get_window_extent().width for label in labels) / canvas.figure.dpi)
