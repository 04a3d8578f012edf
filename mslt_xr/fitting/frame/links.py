"""The link between a fit's coefficients and its schedule, and the words for each."""

from typing import NamedTuple

import numpy as np
import xarray as xr


class Link(NamedTuple):
    """How the sum of a regression's terms becomes the `variable` of a schedule."""

    name: str
    variable: str
    long_name: str
    units: str
    #: What a coefficient adds to, what its exponential is, and that of a baseline.
    scale: str
    ratio: str
    baseline: str
    #: Whether the destinations share a total of 1. Their terms are then those of the origin,
    #: and are read at the start of each interval and not at its middle.
    is_shared: bool

    def finish(self, exponentials: np.ndarray, destination_axis: int) -> np.ndarray:
        """Give the schedule's values from the exponentials of the sums."""
        if not self.is_shared:
            return exponentials
        return exponentials / exponentials.sum(axis=destination_axis, keepdims=True)


LOG = Link(
    name="log",
    variable="rate",
    long_name="fitted transition rate",
    units="1/year",
    scale="log rate",
    ratio="rate ratio",
    baseline="the rate itself, per year",
    is_shared=False,
)
LOGIT = Link(
    name="logit",
    variable="probability",
    long_name="fitted one-step transition probability",
    units="1",
    scale="log odds",
    ratio="odds ratio",
    baseline="the odds themselves",
    is_shared=True,
)


def link_of(fit: xr.Dataset) -> Link:
    """Give a fit's link. One from an early release does not say, and is known by its variable."""
    unsaid = LOGIT if LOGIT.variable in fit.data_vars else LOG
    return {link.name: link for link in (LOG, LOGIT)}.get(fit.attrs.get("link", ""), unsaid)


def schedule_of(fit: xr.Dataset) -> xr.DataArray:
    """Give a fit's rates or probabilities."""
    return fit[link_of(fit).variable]
