"""What a folder was made from, in tokens that any process on any machine works out alike."""

import hashlib
import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from .contents import Contents, Section
from .writer import regions, slabs

#: A lazy schedule up to this size is computed, and known by its values.
_COMPUTED_BYTES = 128 * 2**20

#: How a folder is said to differ, by the part of its fingerprint.
DIFFERENCES = {
    "options": "another model, other options or another version of mslt_xr",
    "input": "other input",
    "labels": "other labels or variables",
    "storage": "other chunks, compression or dtype",
}


def fingerprint(contents: Contents, chunks: Any, compression: str | None) -> dict[str, str]:
    """Give a token for each of `DIFFERENCES`."""
    table, schedule = contents.table, contents.schedule
    sections = [table] if schedule is None else [table, schedule]
    inputs = [_input(v) for v in schedule.values.values()] if schedule else []
    if schedule is None or contents.expected:
        inputs += [v.data.name if v.chunks else _values(v) for v in table.values.values()]
    return {
        "options": token(sorted(section.labels.attrs.items()) for section in sections),
        "labels": token(map(_labels, sections)),
        "storage": token([chunks, compression, table.dtype.name]),
        "input": token(inputs),
    }


def token(items: Iterable[Any]) -> str:
    """Hash what JSON or NumPy can write."""
    text = json.dumps(list(items), default=lambda value: np.asarray(value).tolist())
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _labels(section: Section) -> list[Any]:
    variables = {**section.labels.variables, **section.values}
    return [
        [name, v.dims, v.shape, sorted(v.attrs.items()), name in section.values or _values(v)]
        for name, v in sorted(variables.items())
    ]


def _input(variable: xr.Variable) -> Any:
    if variable.chunks is None or variable.nbytes <= _COMPUTED_BYTES:
        return _values(variable.compute() if variable.chunks else variable)
    # dask's name covers how the array is made, but not the files that a user's function reads.
    first = variable.data.blocks[(0,) * variable.ndim]
    return [variable.data.name, _values(xr.Variable(variable.dims, first.compute()))]


def _values(variable: xr.Variable) -> str:
    if variable.dtype.kind not in "fiub" or not variable.size:
        return token(map(str, variable.values.ravel().tolist()))
    digest = hashlib.sha256()
    for region in regions(slabs(variable.shape)):
        digest.update(np.ascontiguousarray(variable[region].values).data)
    return digest.hexdigest()
