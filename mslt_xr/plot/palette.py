"""One colour for each state."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..core.errors import InputError, listing, require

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
NEUTRAL = "#555555"

Colors = Mapping[Any, Any] | None


def colors(data: xr.Dataset | xr.DataArray) -> dict[Any, str]:
    """Give the colour of each state, as the figures use it.

    A Dataset remembers all its states, so their colours survive a selection. A DataArray does not:
    after selecting some of its states, pass ``colors=mx.plot.colors(table)`` to a figure.

    Parameters
    ----------
    data : Dataset or DataArray
        A table, schedule or fit.

    Returns
    -------
    dict
        From state to colour: Paul Tol's "muted" scheme, or viridis for more than nine states.

    Examples
    --------
    >>> mx.plot.colors(mx.example("illness"))
    {'healthy': '#332288', 'ill': '#CC6677', 'dead': '#44AA99'}
    """
    states = json.loads(data.attrs.get("states", "[]"))
    for dim in ("destination", "state", "origin"):
        if dim in data.coords:
            states += np.ravel(data[dim]).tolist()
    if "states" not in data.attrs and "origin" in data.dims:
        states = data["origin"].values.tolist() + states  # the live states come first in a table
    states = list(dict.fromkeys(states))
    if len(states) <= len(MUTED):
        return dict(zip(states, MUTED, strict=False))
    matplotlib = require("matplotlib", "plot")
    shades = matplotlib.colormaps["viridis"](np.linspace(0, 1, len(states)))
    return dict(zip(states, map(matplotlib.colors.to_hex, shades), strict=True))


def palette(data: xr.Dataset | xr.DataArray, given: Colors) -> dict[Any, Any]:
    """Give the colours to draw with. None stands for values that name no state."""
    own = colors(data)
    if given and own and not set(given) & set(own):
        raise InputError(
            f"colors names {listing(given)}, but the states are {listing(own)}. Use those as keys."
        )
    return {None: NEUTRAL, **own, **(given or {})}
