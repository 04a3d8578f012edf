"""Poisson draws of counts."""

import numpy as np
import xarray as xr

from ..intervals import DRAW
from .plan import Plan


def draw_counts(plan: Plan, counts: xr.Dataset) -> xr.Dataset:
    """Draw the events, and keep the exposure."""
    events = counts["events"].transpose(*sorted(counts["events"].dims, key=str))
    drawn = plan.like(events, _poisson, events.data).transpose(DRAW, *counts["events"].dims)
    return counts[["exposure"]].assign(events=drawn)


def _poisson(random: np.random.Generator, events: np.ndarray) -> np.ndarray:
    """Draw each cell. A missing or impossible count stays, for the model to name its place."""
    usable = (events >= 0) & np.isfinite(events)
    return np.where(usable, random.poisson(np.where(usable, events, 0)), events).astype(float)
