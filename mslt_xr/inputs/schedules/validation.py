"""Checks on a schedule that has been read."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ...core.checks import Labels, clean, diagonal, never_listed, strata_labels
from ...core.remedies import Remedy
from ..sheets.file_formats import TOO_LARGE, check_limit, placed
from .open_age import warn_of_certain_end

#: The largest schedule that is built in memory: 400 MB of float64.
MAX_CELLS = 50_000_000


def check_cells(name: str, sizes: Mapping[Any, int]) -> None:
    """Refuse a schedule of more than `MAX_CELLS` before it is allocated."""
    shape = ", ".join(f"{dim}: {size}" for dim, size in sizes.items())
    remedy = Remedy("Ignore a column that is no stratum with {columns}. {}", TOO_LARGE)
    check_limit(name, f"cells ({shape})", math.prod(sizes.values()), MAX_CELLS, remedy)


def checked(schedule: xr.DataArray, name: str, warn: bool = True) -> xr.DataArray:
    """Check a standard schedule in memory, and put 0 on the diagonal and in impossible moves."""
    labels, values = Labels.of(schedule), schedule.values
    impossible = never_listed(values)
    with placed(name):
        clean(values, labels, strata_labels(schedule), labels.within_reach(), impossible)
    nothing = impossible | diagonal(impossible.shape)
    schedule = schedule.copy(data=np.where(nothing, 0.0, values))
    if warn:
        warn_of_certain_end(schedule, name, stated_end=True)
    return schedule
