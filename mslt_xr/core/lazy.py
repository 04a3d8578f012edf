"""Lazy results that refuse to be computed whole where they would not fit in memory."""

from functools import partial
from typing import Any, TypeVar

import xarray as xr
from dask.base import get_scheduler

from .errors import InputError
from .memory import check_fits
from .remedies import Code, Remedy

Result = TypeVar("Result", xr.Dataset, xr.DataArray)

_WAY_OUT = Remedy(
    "Ask for less, as with {entry_age} and {variables}; select or sum it first, as with {}; or "
    "write it with {save()}.",
    Code(".sel(...)"),
)


def guarded(result: Result) -> Result:
    """Make a result's dask arrays check that they fit before they are computed, in place.

    dask asks each array how to join its blocks before it computes any. A slice, a sum or any other
    array made from these is not asked, and so is free. A subclass would not do, as xarray refuses
    to compute arrays of two classes together.
    """
    asked: dict[str, int] = {}
    arrays = result.data_vars.values() if isinstance(result, xr.Dataset) else [result]
    for variable in (array.variable for array in arrays if array.chunks):
        own = variable.data = variable.data.copy()
        usual = own.__dask_postcompute__()
        own.__dask_postcompute__ = partial(_check, asked, own.name, own.nbytes, *usual)
    return result


def _check(asked: dict[str, int], name: str, size: int, join: Any, arguments: Any) -> Any:
    """Add a variable to those that are `asked` for together, which must all fit."""
    if hasattr(get_scheduler(), "__self__"):  # a cluster, whose memory is not ours
        return join, arguments
    asked[name] = size
    try:
        # The blocks are still there while they are joined.
        check_fits(2 * sum(asked.values()), "Computing all of this result", _WAY_OUT)
    except InputError:
        asked.clear()
        raise
    return partial(_finish, asked, join), arguments


def _finish(asked: dict[str, int], join: Any, *blocks: Any) -> Any:
    asked.clear()
    return join(*blocks)
