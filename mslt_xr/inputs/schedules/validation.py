"""Checks on a schedule that has been read."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ...core.checks import Labels, clean, diagonal, never_listed, strata_labels
from ...core.errors import InputError
from .values.open_age import warn_of_certain_end

#: The largest schedule that is built in memory: 400 MB of float64.
MAX_CELLS = 50_000_000


def check_cells(name: str, sizes: Mapping[Any, int]) -> None:
    """Refuse a schedule of more than `MAX_CELLS` before it is allocated."""
    if (cells := math.prod(sizes.values())) > MAX_CELLS:
        shape = ", ".join(f"{dim}: {size}" for dim, size in sizes.items())
        raise InputError(
            f"{name} spans {cells:,} cells ({shape}) and the limit is {MAX_CELLS:,}. Ignore a "
            "column that is no stratum with columns=, split the file by stratum, or keep the "
            "schedule in netCDF and read it with chunks=."
        )


def checked(schedule: xr.DataArray, name: str, warn: bool = True) -> xr.DataArray:
    """Check a standard schedule in memory, and put 0 on the diagonal and in impossible moves."""
    labels, values = Labels.of(schedule), schedule.values
    impossible = never_listed(values)
    try:
        clean(values, labels, strata_labels(schedule), labels.within_reach(), impossible)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    nothing = impossible | diagonal(impossible.shape)
    schedule = schedule.copy(data=np.where(nothing, 0.0, values))
    if warn:
        warn_of_certain_end(schedule, name, stated_end=True)
    return schedule
