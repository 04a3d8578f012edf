"""The file format: its version, and the labels and attributes that netCDF has no type for."""

import json
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.schedule import label_array

FORMAT = 1
FORMAT_ATTRIBUTE = "mslt_xr_format"
SCHEDULE_GROUP = "schedule"

_LEVELS = "mslt_xr_levels"
_LABELS = "mslt_xr_labels"
_JSON = "mslt_xr_json"


def encode(dataset: xr.Dataset) -> xr.Dataset:
    """Give a Dataset that netCDF can hold, with what `decode` needs to restore it."""
    dataset = _unencoded(dataset.copy())
    attrs = dict(dataset.attrs)
    indexes = {dim: dataset.indexes.get(dim) for dim in dataset.dims}
    levels = {d: list(i.names) for d, i in indexes.items() if isinstance(i, pd.MultiIndex)}
    if levels:
        dataset = dataset.reset_index(list(levels))
        attrs[_LEVELS] = json.dumps(levels)
    for name, variable in dict(dataset.variables).items():
        if variable.ndim <= 1 and (
            not isinstance(variable.dtype, np.dtype) or variable.dtype == object
        ):
            dataset[name] = _plain_labels(variable)
        stored = dataset.variables[name]
        stored.attrs = _encode_attrs(stored.attrs)
        if stored.dtype.kind in "UO":
            # Character arrays, as a file with netCDF4's own strings can crash the library when it
            # is opened twice (Unidata/netcdf4-python#1444).
            stored.encoding = {"dtype": "S1"}
    dataset.attrs = _encode_attrs(attrs)
    return dataset


def decode(dataset: xr.Dataset) -> xr.Dataset:
    """Undo `encode`, in place where it can."""
    for name, variable in dict(dataset.variables).items():
        variable.attrs = _decode_attrs(variable.attrs)
        if variable.attrs.pop(_LABELS, None):
            labels = label_array([json.loads(text) for text in variable.values.ravel()])
            dataset[name] = variable.dims, labels.reshape(variable.shape), variable.attrs
        elif variable.dtype.kind in "OT":
            dataset[name] = variable.dims, variable.values.astype(str), variable.attrs
    dataset = _unencoded(dataset)
    dataset.attrs = _decode_attrs(dataset.attrs)
    levels = json.loads(dataset.attrs.pop(_LEVELS, "{}"))
    return dataset.set_index(levels) if levels else dataset


def _unencoded(dataset: xr.Dataset) -> xr.Dataset:
    """Clear the encodings in place. In older xarray, ``drop_encoding`` reads or copies all data."""
    dataset.encoding = {}
    for variable in dataset.variables.values():
        variable.encoding = {}
    return dataset


def _plain_labels(variable: xr.Variable) -> xr.Variable:
    """Turn categories, intervals, periods and nullable types into numbers, dates or text."""
    labels = pd.Index(variable.data).tolist() if variable.ndim else [variable.values[()]]
    labels = [label.item() if isinstance(label, np.generic) else label for label in labels]
    attrs = dict(variable.attrs)
    if all(isinstance(label, pd.Timestamp) and label.tz is None for label in labels):
        values = pd.DatetimeIndex(labels).to_numpy()
    else:
        labels = [None if pd.isna(label) is True else label for label in labels]
        labels = [x if x is None or isinstance(x, int | float) else str(x) for x in labels]
        if None in labels or len({isinstance(label, str) for label in labels}) > 1:
            labels, attrs[_LABELS] = [json.dumps(label) for label in labels], "json"
        values = np.array(labels)
    return xr.Variable(variable.dims, values.reshape(variable.shape), attrs)


def _encode_attrs(attrs: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    def fits(value: Any) -> bool:
        if isinstance(value, np.ndarray | np.generic):
            return value.dtype.kind in "iufU" and value.ndim <= 1
        return isinstance(value, str | int | float) and not isinstance(value, bool)

    def plain(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else str(value)

    result: dict[Hashable, Any] = {
        str(key): value if fits(value) else json.dumps(value, default=plain)
        for key, value in attrs.items()
    }
    if names := [str(key) for key, value in attrs.items() if not fits(value)]:
        result[_JSON] = json.dumps(names)
    return result


def _decode_attrs(attrs: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    result = dict(attrs)
    for name in json.loads(result.pop(_JSON, "[]")):
        result[name] = json.loads(result[name])
    return result
