"""Cells that have no value: tables that are absent or end early, and moves that are left out."""

from typing import Any, NamedTuple

import numpy as np

from ...core.checks import first_cell, name_cells
from ...core.errors import InputError, first_bad, show
from .grid import Entries, Grid
from .open_age import CERTAIN


class Gaps(NamedTuple):
    """The strata to leave out, and by stratum and age where survivors outlast their table."""

    absent: np.ndarray
    ended: np.ndarray


def fill_gaps(
    grid: Grid, values: np.ndarray, listed: np.ndarray, entries: Entries, name: str, missing: str
) -> Gaps:
    """Complete the `listed` moves in place, as `missing` says. `name` is the kind of values."""
    given = ~np.isnan(values)
    if (origin := first_bad(~given.reshape(-1, *given.shape[-2:]).any(axis=(0, 2)))) is not None:
        cause = f"every {name} from {show(grid.labels.live[origin])} is empty."
        raise InputError(cause, "Supply them, or remove that origin's rows to make it absorbing.")
    needed = listed & grid.reach[..., None, None]
    has_age = given.any(axis=(-3, -2, -1))
    absent = ~has_age.any(axis=-1)
    gaps = Gaps(absent & (missing == "ragged"), np.zeros_like(has_age))
    if not (needed & ~given).any():
        return gaps
    # The ages after a stratum's last value, and that value.
    ages = np.arange(has_age.shape[-1])
    last = (has_age * ages).max(axis=-1, keepdims=True)
    after = (ages > last) & ~absent[..., None] & (not grid.labels.select and name != "count")
    final = np.take_along_axis(values, last[..., None, None, None], axis=-4)
    closed = after & (missing == "ragged")
    if name == "probability":
        final = np.where(np.arange(final.shape[-1]) < final.shape[-2], 0, final)
        leaving = np.nansum(final, axis=-1, keepdims=True)
        nobody_left = (leaving > CERTAIN).all(axis=(-3, -2, -1))
        gaps = gaps._replace(ended=closed & ~nobody_left)
        closed |= after & nobody_left
        final = final / np.where(leaving > 0, leaving, np.nan)
    np.copyto(values, final, where=closed[..., None, None, None])
    # An absent stratum goes through the checks as a copy of another, and is then left out.
    values[gaps.absent] = values[first_cell(~absent)]

    lacking = np.isnan(values) & needed
    whole = (after & ~closed) | (absent & ~gaps.absent)[..., None]
    if missing != "zero" and lacking.any():
        ragged = bool(whole.any()) and missing == "error"
        cells = lacking & whole[..., None, None, None] if ragged else lacking
        raise grid.missing_error(cells, entries, name, ragged)
    live = len(grid.labels.live)
    immortal = lacking[..., live:].any(axis=-1) & np.isnan(values[..., live:]).all(axis=-1)
    # Death may have no row at an age where nobody died, but then later ages have one.
    immortal &= np.logical_and.accumulate(immortal[..., ::-1, :, :], axis=-3)[..., ::-1, :, :]
    if immortal.any() and name != "count":
        cells = name_cells(immortal, grid.labels, grid.strata)
        way = "If their table is absent or ends earlier, pass {missing}. " * bool(whole.any())
        table = grid.table
        table.warn(
            f"with 0 for what is missing, nobody ever dies {cells}.",
            way + "Supply the values, with 0 if that is meant.",
            missing="ragged",
        )
    values[lacking] = 0
    return gaps


def without_absent(data: Any, strata: list[Any], absent: np.ndarray) -> Any:
    """Leave out the `absent` strata. Dimensions that are then incomplete are stacked into one."""
    if not absent.any():
        return data
    even = [at for at in range(absent.ndim) if (absent == absent.take([0], at)).all()]
    uneven = [dim for at, dim in enumerate(strata) if at not in even]
    present = ~absent.all(axis=tuple(even)).ravel()
    if len(uneven) == 1:
        return data.isel({uneven[0]: present})
    name = "_".join(uneven)
    return data.stack({name: uneven}).isel({name: present}).transpose(name, ...)
