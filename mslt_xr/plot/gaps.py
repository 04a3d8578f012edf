"""The parts of a gap between two expectancies."""

from typing import Any

import numpy as np
import xarray as xr

from ..core.errors import InputError, check_choice
from ..core.remedies import Code
from ..core.schedule import age_dim
from ..fitting.intervals import DRAW
from .parts.bands import band_name, with_bounds
from .parts.bars import Bar, draw_bars, name_rows, size_of_rows
from .parts.canvas import Canvas, patch, stroke, whisker_entry, with_shared_options
from .parts.data import By, arrange, cells, each, occurring
from .parts.palette import NEUTRAL, Colors, palette
from .parts.words import Labels, Words

_MOST_MOVES = 12
_LABEL = "Contribution to the gap (years)"


@with_shared_options
def decomposition(
    parts: xr.Dataset,
    *,
    along: str = "move",
    by: By = None,
    ax: Any = None,
    colors: Colors = None,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    labels: Labels = None,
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
            "The bounds of intervals cannot be added up.",
            "Select {}. For intervals by move, pass the decomposition of the draws themselves.",
            Code(".sel(statistic='estimate')"),
        )
    words = Words(title, xlabel, ylabel, labels)
    color, age = palette(parts, colors), age_dim(parts)
    axis = {"move": [], "age": [age], "duration": ["duration"]}[along]
    summed = [age, "duration", "origin", "destination", *[DRAW] * (along == "move")]
    array, facets = arrange(parts["contribution"], "decomposition", by, axis, summed)
    parts = parts.squeeze([dim for dim in parts["contribution"].dims if dim not in array.dims])
    if along == "move":
        return _by_move(parts, array, facets, ax, color, words)

    canvas = Canvas(array, facets, ax, words)
    array = array.compute()
    array = array.sum(set(array.dims) - {*axis, *facets, "origin"}, skipna=False)
    shown = occurring(array, "origin")
    lower, upper = cells(array, axis[0])
    # Bars are equally wide, since each is the total of its interval however long that is.
    x = np.argsort(np.argsort(lower))
    ticks = [_interval(*bounds) for bounds in sorted(zip(lower, upper, strict=True))]
    every = -(-len(ticks) * (max(map(len, ticks)) + 2) // int(9 * (canvas.size[0] - 0.9)))
    for panel in canvas.axes:
        panel.use_sticky_edges = False
    for panel, part in canvas.panels(array):
        above, below = np.zeros((2, len(x)))
        for state, years in each(part, "origin"):
            values = years.values
            panel.bar(x, values, bottom=np.where(values < 0, below, above), color=color[state])
            above, below = above + np.maximum(values, 0), below + np.minimum(values, 0)
        panel.plot(x, above + below, "o", color="black", markersize=4, markerfacecolor="white")
        panel.axhline(0, color="black", linewidth=0.8)
        panel.set_xticks(range(len(x))[::every], ticks[::every])
    legend = [
        (f"{words.text('from')} {words.label('origin', state)}", patch(color=color[state]))
        for state in shown
    ]
    legend.append(("sum", stroke(marker="o", linestyle="", markersize=4, markerfacecolor="white")))
    return canvas.finish(words.axis(axis[0], of_moves=True), _LABEL, legend, of_moves=True)


def _interval(lower: float, upper: float) -> str:
    if np.isinf(upper):
        return f"{lower:.4g}+"
    whole = upper - lower > 1 and lower % 1 == upper % 1 == 0
    return f"{lower:.4g}\N{EN DASH}{upper - 1:.4g}" if whole else f"{lower:.4g}"


def _by_move(
    parts: xr.Dataset, array: xr.DataArray, facets: list[Any], ax: Any, color: Any, words: Words
) -> Any:
    parts = parts.compute()
    kept = {*facets, DRAW}
    moves = parts["contribution"]
    moves = moves.sum(set(moves.dims) - kept - {"origin", "destination"}, skipna=False)
    for dim in {"origin", "destination"} & set(facets):
        raise InputError(f"The bars already tell each '{dim}' apart.", "Leave it out of by.")
    rows = [
        (words.move(origin, destination), color[origin], years)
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
    names = [words.text(name) for name, *_ in rows]
    canvas = Canvas(array, facets, ax, words, size_of_rows(names))
    for panel, *bars in canvas.panels(*(with_bounds(years) for *_, years in rows)):
        draw_bars(panel, [Bar(at, rows[at][1], years.values) for at, years in enumerate(bars)])
    name_rows(canvas, names)
    return canvas.finish(_LABEL, "", whisker_entry(band_name(array, facets)), of_moves=True)
