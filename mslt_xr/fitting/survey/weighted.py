"""Weighted counts, which no longer say how many people they rest on."""

import warnings

import numpy as np
import xarray as xr

from ...core.errors import show
from ...core.meaning import weighted_by
from ...core.signs.marks import is_marked


def warn_of_weights(data: xr.Dataset, results: str) -> None:
    """Warn of counts, or a fit to counts, whose `results` would take a weight for people."""
    if (weights := weighted_by(data)) is not None:
        sign = f"The counts were weighted by {show(weights)}"
    elif "events" in data.data_vars and _may_have_lost_weights(data["events"]):
        sign = "The events are not whole numbers, so they may be weighted"
    else:
        return
    warnings.warn(
        f"{sign}, and {results} take a weight for a number of people. For survey weights, draw "
        "from the histories instead, or give the histories to fit_rates, each with weights=. If "
        "the counts do stand for people, say so with mx.as_schedule(counts, weights=False).",
        stacklevel=3,
    )


def _may_have_lost_weights(events: xr.DataArray) -> bool:
    """Tell fractions in counts that came through pandas, which drops the mark of weights."""
    origin = events.coords.variables.get("origin")
    if origin is None or origin.dtype.kind in "US" or is_marked(origin) or events.chunks:
        return False
    return bool((np.abs(events - events.round()) > 1e-6).any())
