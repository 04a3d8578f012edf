"""Gaps between groups: their sizes, and their parts."""

from typing import Any

import numpy as np
import xarray as xr

from ..core.errors import InputError, check_choice
from ..core.remedies import Code
from ..core.schedule import age_dim
from ..fitting.intervals import DRAW
from .parts.bands import band_name, with_bounds
from .parts.bars import Bar, draw_bars, draw_whisker, name_rows, size_of_rows
from .parts.canvas import Canvas, patch, stroke, swatches, whisker_entry, with_shared_options
from .parts.data import (
    CONTRASTED,
    By,
    arrange,
    cells,
    each,
    facets_of,
    labels_at,
    occurring,
    positions,
    reference_of,
    state_dim,
)
from .parts.moves import kinds_of_moves, part_of
from .parts.palette import NEUTRAL, Colors, group_colors, palette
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
    along : {"move", "kind", "age", "duration"}
        ``"move"`` gives a bar for each move that contributes, one for the starting shares if they
        do, and one for the whole gap; a dimension ``draw`` adds 95% intervals. Of more than 12
        moves, the smallest share a bar. ``"kind"`` adds them up as incidence (the moves to a state
        with a higher death rate), recovery and mortality. The others stack the moves'
        contributions by origin in each interval, and mark their sum.
    {shared}

    Examples
    --------
    >>> rates = mx.example("illness")
    >>> parts = mx.decompose(rates, 1.2 * rates, origin="healthy")
    >>> mx.plot.decomposition(parts).get_yticklabels()[-1].get_text()
    'whole gap'
    """
    check_choice("value of along:", along, ["move", "kind", "age", "duration"])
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
    axis = {"age": [age], "duration": ["duration"]}.get(along, [])
    summed = [age, "duration", "origin", "destination", *[DRAW] * (not axis)]
    array, facets = arrange(parts["contribution"], "decomposition", by, axis, summed)
    parts = parts.squeeze([dim for dim in parts["contribution"].dims if dim not in array.dims])
    if not axis:
        return _by_move(parts, array, facets, ax, color if along == "move" else None, words)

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


@with_shared_options
def contrast(
    result: xr.Dataset,
    *,
    by: By = None,
    ax: Any = None,
    colors: Colors = None,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    labels: Labels = None,
) -> Any:
    """Draw each group's gap from the reference, with its interval, for each state.

    Parameters
    ----------
    result : Dataset
        From `mslt_xr.contrast`. Strata that have no panel each get rows of their own.
    {shared}

    Examples
    --------
    >>> import xarray as xr
    >>> drawn = xr.DataArray([[10, 12], [11, 14], [9, 10]], {"sex": ["M", "F"]}, ["draw", "sex"])
    >>> mx.plot.contrast(mx.contrast(drawn, "sex")).get_xlabel()
    'Difference from M'
    """
    if CONTRASTED not in getattr(result, "attrs", ()) or not isinstance(result, xr.Dataset):
        raise InputError("That is no contrast.", "Make one with {contrast()}.")
    words = Words(title, xlabel, ylabel, labels).knowing(result)
    name, dim = "ratio" if "ratio" in result else "difference", result.attrs[CONTRASTED]
    reference, others = reference_of(result)
    array, states = result[name].isel({dim: others}), state_dim(result[name])
    rows = [d for d in array.dims if d not in (states, "statistic", *facets_of(by))]
    rows = [d for d in rows if d == dim or array.sizes[d] > 1]
    array, facets = arrange(array, "contrast", by, [], [*rows, states, "statistic"])
    places = positions(array, rows)
    names = [words.text(words.caption(labels_at(array, at))) for at in places]
    shown = [state for state, _ in each(array, states)]
    color = palette(
        result.isel({states: np.isin(shown, "Total", invert=True)}, missing_dims="ignore"), colors
    )
    color["Total"] = "black"
    count = 1 if states in facets else len(shown)
    canvas = Canvas(array, facets, ax, words, size_of_rows(names, count + 1))
    for panel, part in canvas.panels(array):
        for place, (state, values) in enumerate(each(part, states)):
            for row, at in enumerate(places):
                middle, lower, upper = values.isel(at).values
                height = row + 0.7 * ((place + 0.5) / count - 0.5)
                draw_whisker(panel, height, lower, upper)
                panel.plot(middle, height, "o", color=color[state], markersize=7, zorder=3)
        panel.axvline(name == "ratio", color="black", linewidth=0.8)
    name_rows(canvas, names)
    label = f"{'Ratio to' if name == 'ratio' else 'Difference from'} {words.label(dim, reference)}"
    label += " (years)" * (name == "difference" and array.attrs.get("units") == "year")
    legend = swatches(shown, color, words) + whisker_entry(band_name(array, facets))
    return canvas.finish(label, "", legend, unsaid=[states])


def _interval(lower: float, upper: float) -> str:
    if np.isinf(upper):
        return f"{lower:.4g}+"
    whole = upper - lower > 1 and lower % 1 == upper % 1 == 0
    return f"{lower:.4g}\N{EN DASH}{upper - 1:.4g}" if whole else f"{lower:.4g}"


def _by_move(
    parts: xr.Dataset, array: xr.DataArray, facets: list[Any], ax: Any, color: Any, words: Words
) -> Any:
    """Draw a bar for each move, in the `color` of its origin; without colours, for each kind."""
    parts = parts.compute()
    kept = {*facets, DRAW}
    moves = parts["contribution"]
    moves = moves.sum(set(moves.dims) - kept - {"origin", "destination"}, skipna=False)
    for dim in {"origin", "destination"} & set(facets):
        raise InputError(f"The bars already tell each '{dim}' apart.", "Leave it out of by.")
    if color is None:
        kinds = zip(kinds_of_moves(parts).items(), group_colors(4), strict=False)
        rows = [(kind.lower(), shade, part_of(parts, own)) for (kind, own), shade in kinds]
    else:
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
