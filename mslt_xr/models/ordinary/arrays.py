"""Steps on labelled arrays that work alike on eager and lazy ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ...core.checks import first_cell, strata_labels
from ...core.errors import InputError, in_stratum, show
from ...core.remedies import Remedy


def refuse(values: xr.DataArray, bad: xr.DataArray, cause: str, remedy: Remedy) -> xr.DataArray:
    """Give `values` back, or raise at a bad cell. Lazy values are checked as they are computed.

    In the `cause`, ``{place}`` stands for the cell's age and other labels, and ``{value}`` for its
    value.
    """
    values, bad = xr.broadcast(values, bad)
    labels = strata_labels(values) | {dim: values[dim].values for dim in values.indexes}
    positions = [xr.Variable(dim, np.arange(size)) for dim, size in values.sizes.items()]
    dims = values.dims

    def check(block: np.ndarray, marked: np.ndarray, *along: np.ndarray) -> np.ndarray:
        if not marked.any():
            return block
        cell = first_cell(marked)
        where = {
            dim: labels[dim][np.broadcast_to(position, marked.shape)[cell]]
            for dim, position in zip(dims, along, strict=True)
        }
        place = f"at age {show(where.pop('age'))}{in_stratum(where)}"
        raise InputError(cause.format(place=place, value=show(block[cell])), remedy)

    return xr.apply_ufunc(
        check, values, bad, *positions, dask="parallelized", output_dtypes=[values.dtype]
    )


def per(top: xr.DataArray, bottom: xr.DataArray) -> xr.DataArray:
    """Divide, with NaN where there is nobody."""
    return top / bottom.where(bottom > 0)


def from_each_age(values: xr.DataArray) -> xr.DataArray:
    """Sum from each age to the last."""
    backwards = {"age": slice(None, None, -1)}
    return values.isel(backwards).cumsum("age", skipna=False).isel(backwards)


def surviving_to(q: xr.DataArray) -> xr.DataArray:
    """Give the chance of reaching each age from the first."""

    def running_product(q: np.ndarray) -> np.ndarray:
        chances = np.ones_like(q)
        chances[..., 1:] = np.cumprod(1 - q[..., :-1], axis=-1)
        return chances

    return xr.apply_ufunc(
        running_product,
        q,
        input_core_dims=[["age"]],
        output_core_dims=[["age"]],
        dask="parallelized",
        output_dtypes=[float],
    )


def in_blocks(array: xr.DataArray, strata: tuple[Any, ...], chunks: Any) -> xr.DataArray:
    """Cut an array along its strata alone, if it is lazy or `chunks` asks for that."""
    if chunks is None and array.chunks is None:
        return array
    sizes = {dim: -1 for dim in array.dims if dim not in strata}
    if isinstance(chunks, Mapping):
        sizes |= {dim: size for dim, size in chunks.items() if dim in array.dims}
    elif array.chunks is None:
        sizes |= {dim: chunks for dim in array.dims if dim in strata}
    return array.copy(data=array.variable.chunk(sizes).data)  # labels stay in memory
