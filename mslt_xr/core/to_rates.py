"""From counts to rates."""

from collections.abc import Hashable
from typing import Any, Literal

import numpy as np
import xarray as xr

from .checks import Labels, Strata, clean, diagonal, name_cells, strata_labels
from .errors import InputError, check_choice
from .schedule import standardise

Missing = Literal["error", "zero"]


def to_rates(counts: xr.Dataset, *, missing: Missing = "error") -> xr.DataArray:
    """Divide events by exposure.

    Parameters
    ----------
    counts : xarray.Dataset
        ``events`` and ``exposure``, as from `read_counts` or `count_histories`. Dask-backed
        counts give lazy rates, which are checked as they are computed.
    missing : {"error", "zero"}
        What to do with a cell that has no exposure. A rate of 0 means that nobody leaves it, not
        even by death. Events without exposure are refused either way.

    Returns
    -------
    xarray.DataArray
        ``rate``, per person-year, laid out like the result of `read_rates`.

    Examples
    --------
    >>> import io
    >>> import mslt_xr as mx
    >>> text = "age,origin,destination,events,exposure\\n60,alive,dead,5,200"
    >>> mx.to_rates(mx.read_counts(io.StringIO(text))).sel(destination="dead").item()
    0.025
    """
    check_choice("value of missing", missing, ("error", "zero"))
    if not isinstance(counts, xr.Dataset) or not {"events", "exposure"} <= set(counts.data_vars):
        raise InputError(
            "to_rates takes a Dataset of 'events' and 'exposure'. Make one with read_counts or "
            "count_histories."
        )
    rates = divide(counts, missing)
    return rates if "duration" in counts.dims else rates.isel(duration=0, drop=True)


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
