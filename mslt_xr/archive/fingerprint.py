"""What a folder was made from, in a form that any process on any processor can compare."""

import hashlib
import json
from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from ..core.schema import DURATION_END
from .contents import Contents, Section
from .writer import regions, slabs

#: A lazy schedule up to this size is computed, and known by its values.
_COMPUTED_BYTES = 128 * 2**20
#: Input is the same if no stretch of this many values differs by this share of its norm.
_STRETCH, _ROUNDING = 2**16, 1e-9
_VERSION = "mslt_xr_version"


def settings(contents: Contents, chunks: Any, compression: Any, version: str) -> dict[str, str]:
    """Give tokens for all but the input's values, as that `version` of mslt_xr would."""
    sections = [contents.table, *([contents.schedule] if contents.schedule else [])]
    attributes = [
        [(name, version if name == _VERSION else value) for name, value in sorted(attrs.items())]
        for attrs in (section.labels.attrs for section in sections)
    ]
    return {
        "options": token(attributes),
        "labels": token(map(_labels, sections)),
        "storage": token([chunks, compression, contents.table.dtype.name]),
    }


def sketch(contents: Contents) -> dict[str, list[Any]]:
    """Describe the input by some `sums` of its values, or by dask's `names` for it.

    A hash of the values would not do. ``exp``, and so any fitted or drawn rate, differs in its last
    digit from one processor to another.
    """
    names, known = [], []
    for variable in contents.schedule.values.values() if contents.schedule else ():
        if variable.chunks is not None and variable.nbytes > _COMPUTED_BYTES:
            # The name covers how the array is made, but not the files that a user's function reads.
            names.append(variable.data.name)
            variable = xr.Variable(variable.dims, variable.data.blocks[(0,) * variable.ndim])
        known.append(variable.compute() if variable.chunks else variable)
    if not contents.is_given_by_schedule:
        names += [v.data.name for v in contents.table.values.values() if v.chunks]
        known += [v for v in contents.table.values.values() if not v.chunks]
    return {"names": names, "sums": [pair for variable in known for pair in _sums(variable)]}


def is_same_input(ours: dict[str, list[Any]], theirs: dict[str, list[Any]]) -> bool:
    """Compare two sketches, to within rounding."""
    if ours["names"] != theirs["names"] or len(ours["sums"]) != len(theirs["sums"]):
        return False
    one, other = (np.reshape(own["sums"], (-1, 2)) for own in (ours, theirs))
    return bool(np.isclose(one, other, rtol=0, atol=_ROUNDING * one[:, :1]).all())


def token(items: Iterable[Any]) -> str:
    """Hash what JSON or NumPy can write."""
    text = json.dumps(list(items), default=lambda value: np.asarray(value).tolist())
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _sums(variable: xr.Variable) -> Iterable[list[float]]:
    """Give the norm of each stretch, and a sum with random weights, which shows any change."""
    for region in regions(slabs(variable.shape)):
        values = np.asarray(variable[region].values, float).ravel()
        for start in range(0, len(values), _STRETCH):
            stretch = np.nan_to_num(values[start : start + _STRETCH], nan=-1, posinf=-2, neginf=-3)
            stretch = np.clip(stretch, -1e100, 1e100)
            yield [np.sqrt(np.sum(stretch**2)), np.sum(stretch * _weights()[: len(stretch)])]


@cache
def _weights() -> np.ndarray:
    random = np.random.RandomState(0)  # whose numbers NumPy promises never to change
    return random.uniform(1, 2, _STRETCH) * random.choice([-1, 1], _STRETCH)


def _labels(section: Section) -> list[Any]:
    variables = {**section.labels.variables, **section.values}
    variables.pop(DURATION_END, None)  # it follows from the durations, and older folders lack it
    return [
        [name, v.dims, v.shape, sorted(v.attrs.items()), name in section.values or _hash(v)]
        for name, v in sorted(variables.items())
    ]


def _hash(variable: xr.Variable) -> str:
    if variable.dtype.kind not in "fiub" or not variable.size:
        return token(map(str, variable.values.ravel().tolist()))
    return hashlib.sha256(np.ascontiguousarray(variable.values).data).hexdigest()
