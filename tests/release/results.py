"""Turn a program's result into plain data, store it, and compare another result with it."""

import json
import lzma
import tempfile
import warnings
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

FROZEN = Path(__file__).parent / "frozen"

#: The attributes that are held, where a result has them.
ATTRIBUTES = ("model", "method", "radix")


def run(program):
    """Run a program in an empty folder. A later release may warn where the first did not."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return describe(program())


def describe(result):
    """Give the type of a result, and each of its variables, coordinates and columns."""
    if isinstance(result, pd.DataFrame):
        parts = {f"column {name}": _part(["row"], result[name]) for name in result.columns}
        for level, name in enumerate(result.index.names):
            parts[f"index {name}"] = _part(["row"], result.index.get_level_values(level))
        return {"type": "DataFrame", "parts": parts}

    result = result.compute()
    variables = result.data_vars if isinstance(result, xr.Dataset) else {result.name: result}
    parts = {f"variable {name}": _part(array.dims, array) for name, array in variables.items()}
    for name, labels in result.coords.items():
        parts[f"coordinate {name}"] = _part(labels.dims, labels)
    for name in ATTRIBUTES:
        if name in result.attrs:
            parts[f"attribute {name}"] = _part([], result.attrs[name])
    return {"type": type(result).__name__, "parts": parts}


def _part(dims, array):
    array = np.asarray(array)
    numeric = array.dtype.kind in "fiub"
    if numeric:
        values = [float(f"{value:.11g}") for value in array.astype(float).ravel().tolist()]
    else:
        values = ["" if pd.isna(value) else str(value) for value in array.ravel()]
    return {"dims": list(dims), "shape": list(array.shape), "numeric": numeric, "values": values}


def assert_kept(actual, frozen, tolerance):
    """Check that every frozen part is still there, unchanged. There may be more parts."""
    assert actual["type"] == frozen["type"]
    for name, expected in frozen["parts"].items():
        assert name in actual["parts"], f"{name} is gone"
        found = actual["parts"][name]
        assert (found["dims"], found["shape"]) == (expected["dims"], expected["shape"]), name
        if not expected["numeric"]:
            assert found["values"] == expected["values"], name
            continue
        values = np.array(expected["values"])
        largest = np.abs(values[np.isfinite(values)]).max(initial=1)
        np.testing.assert_allclose(
            found["values"], values, rtol=tolerance, atol=tolerance * largest / 100, err_msg=name
        )


def read_frozen(group):
    return json.loads(lzma.decompress((FROZEN / f"{group}.json.xz").read_bytes()))


def write_frozen(group, results):
    (FROZEN / f"{group}.json.xz").write_bytes(lzma.compress(json.dumps(results).encode()))
