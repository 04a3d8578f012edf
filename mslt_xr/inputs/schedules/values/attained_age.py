"""Rows of a select table that have no duration, and so go by the age attained."""

from dataclasses import replace

import numpy as np

from ....core.bounds import exact
from ..dimensions import Axis
from ..grid import Grid
from ..validation import check_cells

EMPTY_DURATIONS = ("attained_age", "entry_age")


def varies_with_age(pooled: np.ndarray) -> bool:
    """Tell whether some move in ``pooled[*strata, age, duration, :, :]`` differs between ages."""
    by_age = pooled[..., 0, :, :]
    return bool((np.fmax.reduce(by_age, axis=-3) > np.fmin.reduce(by_age, axis=-3)).any())


def by_attained_age(grid: Grid, values: np.ndarray, pooled: np.ndarray) -> tuple[Grid, np.ndarray]:
    """Give each cell the `pooled` value of the age reached in it; NaN there marks select values.

    The last duration is open, so durations are added for as long as the age goes on changing.
    """
    ages, given = grid.labels.ages, grid.labels.durations
    waits = np.unique(np.round(np.abs(ages[:, None] - ages), 9))
    durations = np.union1d(given, [float(exact(wait)) for wait in waits])
    check_cells(grid.table.name, {"durations": len(durations), "other": values.size // len(given)})
    values = values.take(_containing(given, durations), axis=-3)
    attained = pooled[..., 0, :, :].take(_containing(ages, ages[:, None] + durations), axis=-3)
    axes = [*grid.axes[:-1], Axis("duration", durations, grid.axes[-1].codes)]
    grid = replace(grid, axes=axes, labels=replace(grid.labels, durations=durations))
    return grid, np.where(np.isnan(attained), values, attained)


def _containing(lower_bounds: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.searchsorted(lower_bounds, points + 1e-9) - 1
