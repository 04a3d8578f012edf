"""One colour for each state, and others for groups."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ...core.errors import InputError, listing, require
from .states import states_of

#: Paul Tol's "muted" scheme, made for colour-blind readers, ordered so that neighbours contrast.
MUTED = [
    "#332288",
    "#CC6677",
    "#44AA99",
    "#DDCC77",
    "#882255",
    "#88CCEE",
    "#117733",
    "#AA4499",
    "#999933",
]
#: For groups: colours of Okabe and Ito, none of which is a state's.
_GROUPS = ["#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#000000"]
NEUTRAL = "#555555"

Colors = Mapping[Any, Any] | None


def colors(data: xr.Dataset | xr.DataArray) -> dict[Any, str]:
    """Give the colour of each state, as the figures use it.

    A table remembers all its states, so their colours survive a selection. A schedule does not:
    after selecting some of its states, pass ``colors=mx.plot.colors(rates)`` to a figure.

    Parameters
    ----------
    data : Dataset or DataArray
        A table, schedule or fit.

    Returns
    -------
    dict
        From state to colour. Live states take Paul Tol's "muted" scheme, or viridis if there are
        more than nine. Absorbing states are grey.

    Examples
    --------
    >>> mx.plot.colors(mx.example("illness"))
    {'healthy': '#332288', 'ill': '#CC6677', 'dead': '#A6A6A6'}
    """
    live, absorbing = states_of(data)
    shades = MUTED if len(live) <= len(MUTED) else _viridis(len(live))
    levels = np.linspace(166, 70, len(absorbing)).astype(int)
    greys = ["#" + f"{level:02X}" * 3 for level in levels]
    return dict(zip(live, shades, strict=False)) | dict(zip(absorbing, greys, strict=True))


def palette(data: xr.Dataset | xr.DataArray, given: Colors) -> dict[Any, Any]:
    """Give the colours to draw with. None stands for values that name no state."""
    own = colors(data)
    if given and own and not set(given) & set(own):
        raise InputError(
            f"colors names {listing(given)}, but the states are {listing(own)}.",
            "Use those as keys.",
        )
    return {None: NEUTRAL, **own, **(given or {})}


def group_colors(count: int) -> list[str]:
    """Give colours for groups: distinct ones for a few, and a sequence for many."""
    return _GROUPS[:count] if count <= len(_GROUPS) else _viridis(count)


def ink_on(color: Any) -> str:
    """Choose the colour of text that is written on a colour."""
    red, green, blue = require("matplotlib.colors", "plot").to_rgb(color)
    return "black" if 0.3 * red + 0.59 * green + 0.11 * blue > 0.5 else "white"


def _viridis(count: int) -> list[str]:
    matplotlib = require("matplotlib", "plot")
    shades = matplotlib.colormaps["viridis"](np.linspace(0, 0.95, count))
    return [matplotlib.colors.to_hex(shade) for shade in shades]
