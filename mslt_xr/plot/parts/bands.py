"""Intervals, from draws, bounds or standard errors, and the words that say what they are."""

from collections.abc import Collection, Hashable
from statistics import NormalDist

import numpy as np
import xarray as xr

from ...core.errors import InputError, check_choice
from ...fitting.intervals import DRAW, STATISTICS, interval

UNCERTAINTY = (DRAW, "statistic")
LEVEL = 0.95


def with_bounds(
    array: xr.DataArray, estimate: xr.DataArray | None = None, level: float = LEVEL
) -> xr.DataArray:
    """Give ``statistic`` as the last dimension, with NaN bounds where there is no interval."""
    if array.sizes.get(DRAW, 0) > 1:
        # Taking percentiles drops the labels that were selected.
        chosen = {name: coord.variable for name, coord in array.coords.items() if not coord.ndim}
        array = interval(array, estimate=estimate, level=level).assign_coords(chosen)
    elif estimate is not None:
        raise InputError("An estimate goes with two or more draws.", "Leave out {estimate}.")
    elif DRAW in array.dims:
        array = array.squeeze(DRAW)
    if "statistic" not in array.dims:
        array = array.drop_vars("statistic", errors="ignore").expand_dims(statistic=STATISTICS[:1])
    for label in array["statistic"].values:
        check_choice("statistic", label, STATISTICS)
    return array.reindex(statistic=STATISTICS).transpose(..., "statistic")


def normal_bounds(array: xr.DataArray, error: xr.DataArray, level: float = LEVEL) -> xr.DataArray:
    """Give the bounds that a standard error implies, as `with_bounds` does."""
    z = NormalDist().inv_cdf((1 + level) / 2)
    bounds = [array, array - z * error, array + z * error]
    stacked = xr.concat(bounds, "statistic").transpose(..., "statistic")
    stacked.attrs = array.attrs
    return stacked.assign_coords(statistic=("statistic", STATISTICS, {"level": level}))


def band_name(array: xr.DataArray, facets: Collection[Hashable] = ()) -> str | None:
    """Say what the bands of an array are, or None if it has none."""
    if array.sizes.get(DRAW, 0) > 1 and DRAW not in facets:
        return interval_name(LEVEL)
    if "statistic" in array.dims and "statistic" not in facets:
        labels = array["statistic"]
        if np.isin(["lower", "upper"], labels.values).all():
            return interval_name(labels.attrs.get("level"))
    return None


def interval_name(level: float | None) -> str:
    """Write ``95% interval``."""
    return "interval" if level is None else f"{100 * level:.6g}% interval"
