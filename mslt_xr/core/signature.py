"""Telling whether a lazy table is still as it was made, without computing it."""

from collections.abc import Hashable

import xarray as xr
from dask.base import tokenize


def signature(table: xr.Dataset) -> dict[Hashable, str]:
    """Give a token for each lazy variable and each coordinate. A table in memory has none.

    Values in memory can be changed in place, and hashing them would cost as much as making them.
    """
    tokens = {
        name: tokenize(variable.dims, variable.data.name)
        for name, variable in table.variables.items()
        if not isinstance(variable, xr.IndexVariable) and variable.chunks is not None
    }
    if not tokens:
        return {}
    for name, labels in table.coords.variables.items():
        if name not in tokens:
            tokens[name] = tokenize(labels.dims, labels.values)
    return tokens
