"""The diagram of states and moves."""

from typing import Any

import numpy as np
import xarray as xr

from ..core.errors import InputError, require
from .canvas import AS_TYPED, Canvas, with_shared_options, wrap
from .data import By, Data, arrange, text_of
from .palette import NEUTRAL, Colors, palette

#: The variables that are above 0 only where there is a direct move.
DIRECT = ("rate", "probability", "events", "A", "a", "moves")
_NODE = 22  # points across


@with_shared_options
def diagram(data: Data, *, by: By = None, ax: Any = None, colors: Colors = None) -> Any:
    """Draw the states, and an arrow for each move that happens at any age or in any stratum.

    Live states are circles and absorbing states squares. A state that is not among the origins
    counts as absorbing, as it does in the models.

    Parameters
    ----------
    data : DataArray or Dataset
        A schedule, counts, a fit, a table with ``A``, or a table from `cohort`.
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
    color = palette(data, colors)
    array, facets = arrange(array, "diagram", by, ["origin", "destination"], array.dims)
    moves = (array > 0).any([d for d in array.dims if d not in (*facets, "origin", "destination")])
    live, destinations = moves["origin"].values.tolist(), moves["destination"].values.tolist()
    states = list(dict.fromkeys(live + destinations))
    labels = [wrap(text_of(state), 18) for state in states]
    lines = max(label.count("\n") for label in labels) + 1
    letters = max(len(line) for label in labels for line in label.splitlines() or [""])
    # All in inches: the ring, with room for each label beside its neighbours', and the margins.
    radius = max(0.9, len(states) * max(0.17, 0.07 * lines))
    ring = np.array([radius, radius * (len(states) > 2)])
    reach = ring + 0.45 + np.array([0.1 * letters, 0.17 * lines])
    canvas = Canvas(moves, facets, ax, (2 * reach[0], 2 * reach[1] + 0.3))
    angles = np.pi * (1 if len(states) == 2 else 0.5) - 2 * np.pi * np.arange(len(states)) / len(
        states
    )
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    places = dict(zip(states, radius * directions, strict=True))
    arrow = require("matplotlib.patches", "plot").FancyArrowPatch
    for panel, part in canvas.panels(moves.transpose(..., "origin", "destination").compute()):
        pairs = [(live[i], destinations[j]) for i, j in np.argwhere(part.values)]
        for origin, destination in (pair for pair in pairs if pair[0] != pair[1]):
            bend = 0.1 * ((destination, origin) in pairs)
            move = arrow(places[origin], places[destination], arrowstyle="-|>", mutation_scale=13)
            move.set(color=color[origin], connectionstyle=f"arc3,rad={bend}", linewidth=1.2)
            move.shrinkA = move.shrinkB = 0.72 * _NODE
            panel.add_patch(move)
        for state, label, (x, y) in zip(states, labels, directions, strict=True):
            marker = "o" if state in live else "s"
            panel.plot(*places[state], marker, color=color[state], mec=NEUTRAL, markersize=_NODE)
            panel.annotate(
                label,
                places[state],
                xytext=(0.85 * _NODE * x, 0.85 * _NODE * y),
                textcoords="offset points",
                ha="center" if abs(x) < 0.1 else "left" if x > 0 else "right",
                va="center" if abs(y) < 0.6 else "bottom" if y > 0 else "top",
                **AS_TYPED,
            )
        panel.set(xlim=(-reach[0], reach[0]), ylim=(-reach[1], reach[1]))
        panel.set_axis_off()
    return canvas.finish("", "")
