"""The diagram of states and moves."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from ..core.errors import InputError, check_choice, require
from ..fitting.intervals import DRAW
from .parts.canvas import Canvas, with_shared_options
from .parts.data import By, Data, arrange, facets_of, holds_probabilities, whole_states
from .parts.moves import ENDS
from .parts.palette import NEUTRAL, Colors, palette
from .parts.text import AS_TYPED, height_of, width_of, wrap
from .parts.words import Labels, Words

#: The variables that are above 0 only where there is a direct move.
DIRECT = ("rate", "probability", "events", "A", "a", "moves")
_NODE = 22  # points across
#: Where a number may go along its arrow, in order of preference.
_ALONG = sorted(np.linspace(0.15, 0.85, 29), key=lambda share: abs(share - 0.49))


@with_shared_options
def diagram(
    data: Data,
    *,
    arrows: str | None = None,
    by: By = None,
    ax: Any = None,
    colors: Colors = None,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    labels: Labels = None,
) -> Any:
    """Draw the states, and an arrow for each move that happens at any age or in any stratum.

    Live states are circles and absorbing states squares. A state that is not among the origins
    counts as absorbing, as it does in the models.

    Parameters
    ----------
    data : DataArray or Dataset
        A schedule, counts, a fit, a table with ``A``, or a table from `cohort`.
    arrows : {"counts", "rates"}, optional
        What to write on the arrows. From counts or a cohort: the moves, or the moves over the
        person-years, summed over all ages, durations and strata. From a schedule or a fit: its
        values, at the age and duration that you have selected.
    {shared}

    Examples
    --------
    >>> [text.get_text() for text in mx.plot.diagram(mx.example("illness")).texts]
    ['healthy', 'ill', 'dead']
    """
    names = [name for name in DIRECT if name in getattr(data, "data_vars", ())]
    array = data[names[0]] if names else data
    if not isinstance(array, xr.DataArray):
        raise InputError(
            "diagram needs a schedule, counts, a fit, a table with the variable 'A', or a table "
            "from cohort: other results do not say which moves are direct."
        )
    words, color = Words(title, xlabel, ylabel, labels), palette(data, colors)
    array, facets = arrange(array, "diagram", by, ENDS, array.dims)
    moves = (array > 0).any([dim for dim in array.dims if dim not in (*facets, *ENDS)])
    moves = moves.transpose(..., *ENDS).compute()
    numbers, note = (moves, "") if arrows is None else _numbers(data, array, arrows, facets_of(by))
    numbers = numbers.compute()
    live, destinations = moves["origin"].values.tolist(), moves["destination"].values.tolist()
    states = list(dict.fromkeys(live + destinations))
    names = [wrap(words.label("state", state), 1.5) for state in states]

    # All in inches: the ring, with room for each label beside its neighbours', and the margins.
    tallest, widest = max(map(height_of, names)), max(map(width_of, names))
    radius = max(0.9, len(states) * max(0.17, 0.42 * tallest))
    if arrows:
        radius = max(radius, 1.2, 0.42 * np.sqrt(moves.sum(ENDS).max().item()))
    ring = np.array([radius, max(0.2 * bool(arrows), radius * (len(states) > 2))])
    reach = ring + 0.45 + np.array([1.1 * widest, tallest])
    canvas = Canvas(moves, facets, ax, words, (2 * reach[0] + 0.2, 2 * reach[1] + 0.5))
    turns = (0.5 if len(states) == 2 else 0.25) - np.arange(len(states)) / len(states)
    directions = np.column_stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)])
    places = dict(zip(states, radius * directions, strict=True))
    arrow = require("matplotlib.patches", "plot").FancyArrowPatch
    for panel, part, values in canvas.panels(moves, numbers):
        for state, name, direction in zip(states, names, directions, strict=True):
            marker = "o" if state in live else "s"
            panel.plot(*places[state], marker, color=color[state], mec=NEUTRAL, markersize=_NODE)
            _name_node(panel, name, places[state], direction)
        pairs = [(live[i], destinations[j]) for i, j in np.argwhere(part.values)]
        paths = {}
        for origin, destination in (pair for pair in pairs if pair[0] != pair[1]):
            start, end = places[origin], places[destination]
            bend = (0.22 if arrows else 0.1) * ((destination, origin) in pairs)
            move = arrow(start, end, arrowstyle="-|>", mutation_scale=13)
            move.set(color=color[origin], connectionstyle=f"arc3,rad={bend}", linewidth=1.2)
            move.shrinkA = move.shrinkB = 0.72 * _NODE
            panel.add_patch(move)
            paths[origin, destination] = _points_along(start, end, bend)
        taken = [np.array([*place, 0.4, 0.4]) for place in places.values()]
        for origin, destination in paths if arrows else ():
            value = values.sel({"origin": origin, "destination": destination}).item()
            text = _written(value, str(arrows))
            others = [path for pair, path in paths.items() if pair != (origin, destination)]
            place = _free_place(text, paths[origin, destination], others, taken)
            box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": color[origin], "lw": 0.6}
            panel.text(*place, text, ha="center", va="center", fontsize="small", bbox=box)
        panel.set(xlim=(-reach[0], reach[0]), ylim=(-reach[1], reach[1]))
        if arrows:
            panel.set(aspect="equal", frame_on=False, xticks=[], yticks=[])
        else:
            panel.set_axis_off()
    return canvas.finish(note, "", unsaid=[] if arrows else [DRAW], of_moves=True)


def _name_node(panel: Any, name: str, place: np.ndarray, direction: np.ndarray) -> None:
    x, y = direction
    panel.annotate(
        name,
        place,
        xytext=0.85 * _NODE * direction,
        textcoords="offset points",
        ha="center" if abs(x) < 0.1 else "left" if x > 0 else "right",
        va="center" if abs(y) < 0.6 else "bottom" if y > 0 else "top",
        **AS_TYPED,
    )


def _numbers(
    data: Data, array: xr.DataArray, arrows: str, facets: list[Hashable]
) -> tuple[xr.DataArray, str]:
    """Give the number for each arrow, and the words that say what it is."""
    check_choice("value of arrows:", arrows, ["counts", "rates"])
    if array.name not in ("events", "moves"):
        if arrows == "counts" or array.name in ("A", "a"):
            raise InputError(
                f"There are no {arrows} in these data.", "Pass the counts, or a table from cohort."
            )
        array, _ = arrange(array, "A diagram of a schedule's values", facets, ENDS)
        return array, "Probabilities" if holds_probabilities(array) else "Rates per person-year"
    if {DRAW, "statistic"} & (set(array.dims) - set(facets)):
        raise InputError("Draws and their bounds do not add up.", "Pass the data themselves.")
    summed = [dim for dim in array.dims if dim not in (*facets, *ENDS)]
    if arrows == "counts":
        return array.sum(summed), "Numbers of moves"
    variables = getattr(data, "data_vars", {})
    if "exposure" in variables:
        years = variables["exposure"]
    elif "L" in variables:
        years = whole_states(variables["L"]).drop_vars("origin", errors="ignore")
        years = years.rename(state="origin")
    else:
        raise InputError("Rates need the person-years too.", "Pass the whole Dataset.")
    years = years.squeeze([dim for dim in years.dims if dim not in array.dims])
    years = years.where(array.notnull())
    moves, years = array.where(years.notnull()).sum(summed), years.sum(summed)
    return moves / years.where(years > 0), "Moves per person-year"


def _written(value: float, arrows: str) -> str:
    if value >= 100 or (arrows == "counts" and value % 1 == 0):
        return f"{value:,.0f}"
    return np.format_float_positional(value, 3, unique=False, fractional=False, trim="-")


def _points_along(start: np.ndarray, end: np.ndarray, bend: float) -> np.ndarray:
    """Give points on an arrow, which matplotlib draws as a quadratic Bezier curve."""
    across, up = end - start
    control = (start + end) / 2 + bend * np.array([up, -across])
    t = np.array(_ALONG)[:, None]
    return (1 - t) ** 2 * start + 2 * t * (1 - t) * control + t**2 * end


def _free_place(
    text: str, points: np.ndarray, others: list[np.ndarray], taken: list[np.ndarray]
) -> np.ndarray:
    """Find the point where a number is clear of those already placed, and then of other arrows.

    `taken` holds the centres and sizes of what is placed, and gains this number's.
    """
    size = np.array([width_of(text, "small"), height_of(text, "small")]) + 0.07
    centres, sizes = np.hsplit(np.array(taken), 2)

    def clearance(point: np.ndarray) -> tuple[float, int]:
        gap = (abs(centres - point) - (sizes + size) / 2).max(axis=1).min()
        crossed = sum((abs(path - point) < size / 2).all(axis=1).any() for path in others)
        return min(0, gap), -crossed

    best = max(points, key=clearance)
    taken.append(np.array([*best, *size]))
    return best
