"""Checks on a schedule that has been read, and the step from counts to rates."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..checks import Labels, Strata, clean, never_listed, strata_labels
from ..errors import InputError
from ..schedule import standardise

#: The largest schedule that is built in memory: 400 MB of float64.
MAX_CELLS = 50_000_000


def diagonal(shape: tuple[int, ...]) -> np.ndarray:
    """Mark each state's move to itself, in the last two dimensions of a standard schedule."""
    return np.eye(shape[-2], shape[-1], dtype=bool)


def check_cells(name: str, sizes: Mapping[Any, int]) -> None:
    """Refuse a schedule of more than `MAX_CELLS` before it is allocated."""
    if (cells := math.prod(sizes.values())) > MAX_CELLS:
        shape = ", ".join(f"{dim}: {size}" for dim, size in sizes.items())
        raise InputError(
            f"{name} spans {cells:,} cells ({shape}) and the limit is {MAX_CELLS:,}. Ignore a "
            "column that is no stratum with columns=, split the file by stratum, or keep the "
            "schedule in netCDF and read it with chunks=."
        )


def name_cells(mask: np.ndarray, labels: Labels, strata: Strata) -> str:
    """Word the first few marked cells, and count the rest."""
    flat = np.flatnonzero(mask)
    cells = [tuple(map(int, np.unravel_index(at, mask.shape))) for at in flat[:3]]
    rest = f"; and in {len(flat) - 3} more cells" if len(flat) > 3 else ""
    return "; ".join(labels.place(cell, strata) for cell in cells) + rest


def checked(schedule: xr.DataArray, name: str) -> xr.DataArray:
    """Check a standard schedule in memory, and put 0 on the diagonal and in impossible moves."""
    labels, values = Labels.of(schedule), schedule.values
    impossible = never_listed(values)
    try:
        clean(values, labels, strata_labels(schedule), labels.within_reach(), impossible)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    nothing = impossible | diagonal(impossible.shape)
    return schedule.copy(data=np.where(nothing, 0.0, values))


def divide(counts: xr.Dataset, missing: str) -> xr.DataArray:
    """Give the standard schedule of rates. Lazy counts are checked inside their blocks."""
    rates = standardise(counts)
    labels = Labels.of(rates)
    given = counts.indexes["destination"].tolist()
    moves = ~diagonal(rates.shape) & [state in given for state in labels.states]
    options: Any = {"labels": labels, "moves": moves, "missing": missing}
    strata = strata_labels(rates)
    if rates.chunks is None:
        return rates.copy(data=_check_block(rates.values, strata, **options))

    def block(values: np.ndarray, block_info: Any = None) -> np.ndarray:
        spans = block_info[0]["array-location"]
        part: dict[Hashable, np.ndarray] = {
            dim: strata[dim][slice(*span)] for dim, span in zip(strata, spans, strict=False)
        }
        return _check_block(values, part, **options)

    whole = rates.chunk(dict.fromkeys(rates.dims[-4:], -1)).data
    return rates.copy(data=whole.map_blocks(block, meta=np.empty((0,) * rates.ndim)))


def _check_block(
    rates: np.ndarray, strata: Strata, labels: Labels, moves: np.ndarray, missing: str
) -> np.ndarray:
    if (endless := np.isposinf(rates) & moves).any():
        raise InputError(
            f"There are events but no exposure {name_cells(endless, labels, strata)}. A rate of 0 "
            "would lose them: pool ages, or correct the counts."
        )
    needed = labels.within_reach()
    lacking = np.isnan(rates) & moves & needed[..., None, None]
    if missing == "error" and lacking.any():
        empty = (lacking | ~moves).all(axis=-1) & lacking.any(axis=-1)
        if empty.any():
            raise InputError(
                f"There is no exposure for moves {name_cells(empty, labels, strata)}. Pool ages, "
                'smooth with fit_rates, or pass missing="zero".'
            )
        raise InputError(
            f"The events are missing {name_cells(lacking, labels, strata)}. Supply them, or pass "
            'missing="zero".'
        )
    rates = np.where(lacking | (~moves & ~np.isfinite(rates)), 0.0, rates)
    clean(rates, labels, strata, needed, np.zeros_like(moves))
    return np.where(moves, rates, 0.0)
