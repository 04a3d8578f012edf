"""Poisson draws of counts."""

import warnings

import numpy as np
import xarray as xr

from ...core.errors import show
from .plan import DRAW, Plan


def draw_counts(plan: Plan, counts: xr.Dataset) -> xr.Dataset:
    """Draw the events, and keep the exposure."""
    events = counts["events"].transpose(*sorted(counts["events"].dims, key=str))
    drawn = plan.like(events, _poisson, events.data).transpose(DRAW, *counts["events"].dims)
    return counts[["exposure"]].assign(events=drawn)


def warn_of_weights(data: xr.Dataset) -> None:
    """Warn of counts, or a fit to counts, in which a weight would pass for so many people."""
    if "influence" in data.data_vars:
        return
    if (weights := data.attrs.get("weights")) is not None:
        sign = f"The counts were weighted by {show(weights)}"
    elif "events" in data.data_vars and _has_fractions(data["events"]):
        sign = "The events are not whole numbers, so they may be weighted"
    else:
        return
    warnings.warn(
        f"{sign}, and these draws take a weight for a number of people. For survey weights, draw "
        "from the histories instead, or fit the histories with fit_rates, each with weights=.",
        stacklevel=3,
    )


def _has_fractions(events: xr.DataArray) -> bool:
    """Look at values that are at hand: lazy counts stay lazy."""
    return events.chunks is None and bool((np.abs(events - events.round()) > 1e-6).any())


def _poisson(random: np.random.Generator, events: np.ndarray) -> np.ndarray:
    """Draw each cell. A missing or impossible count stays, for the model to name its place."""
    usable = (events >= 0) & np.isfinite(events)
    return np.where(usable, random.poisson(np.where(usable, events, 0)), events).astype(float)
