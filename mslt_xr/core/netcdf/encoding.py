"""The names, labels and attributes that netCDF cannot hold as they are, or would misread."""

import json
import re
import unicodedata
import zlib
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError, show
from ..schedule import label_array
from .format import ATTACHED, CHECKSUMS, SCHEDULE

_LEVELS = "mslt_xr_levels"
_LABELS = "mslt_xr_labels"
_JSON = "mslt_xr_json"
_NAMES = "mslt_xr_names"
_SHIELDED = "mslt_xr_shielded"

#: Attributes that netCDF, HDF5 or xarray would act on, beside those that start with ``_``.
_ACTIVE = {
    *("scale_factor", "add_offset", "missing_value", "least_significant_digit"),
    *("valid_min", "valid_max", "valid_range", "coordinates", "calendar", "dtype", "bounds"),
    *("NAME", "CLASS", "DIMENSION_LIST", "REFERENCE_LIST"),
}
_NAME = re.compile(r"\w([^/\x00-\x1f\x7f]*[^/\x00-\x20\x7f])?")
_LONGEST_NAME = 200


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
    if names := _stand_ins(dataset):
        dataset = dataset.rename(names)
        attrs[_NAMES] = json.dumps({new: old for old, new in names.items()})
    dataset.attrs = _encode_attrs(attrs)
    return dataset


def decode(dataset: xr.Dataset) -> xr.Dataset:
    """Undo `encode`, in place where it can."""
    for variable in dataset.variables.values():
        variable.attrs = _decode_attrs(variable.attrs)
    for name, variable in dict(dataset.variables).items():
        if variable.attrs.pop(_LABELS, None):
            labels = label_array([json.loads(text) for text in variable.values.ravel()])
            dataset[name] = variable.dims, labels.reshape(variable.shape), variable.attrs
        elif variable.dtype.kind in "OT":
            dataset[name] = variable.dims, variable.values.astype(str), variable.attrs
    dataset = _unencoded(dataset)
    dataset.attrs = _decode_attrs(dataset.attrs)
    names = json.loads(dataset.attrs.pop(_NAMES, "{}"))
    levels = json.loads(dataset.attrs.pop(_LEVELS, "{}"))
    present = {*dataset.variables, *dataset.dims}
    dataset = dataset.rename({new: old for new, old in names.items() if new in present})
    return dataset.set_index(levels) if levels else dataset


def stored_name(name: Hashable, spaces: bool = True) -> str:
    """Give the name that a variable or dimension has in a file."""
    if not isinstance(name, str):
        raise InputError(f"Cannot save the name {show(name)}, which is not text.", "Rename it.")
    is_taken = name in (SCHEDULE, CHECKSUMS) or re.fullmatch(rf"string\d+|{ATTACHED}.*", name)
    if _is_legal(name) and not is_taken and (spaces or len(name.split()) == 1):
        return name
    plain = re.sub(r"\W", "_", name[:40], flags=re.ASCII)
    return f"{plain}_{zlib.crc32(name.encode(errors='replace')):08x}"


def _stand_ins(dataset: xr.Dataset) -> dict[Hashable, str]:
    # Coordinates of no dimension are listed in an attribute, with spaces between them.
    listed = set(dataset.coords) - set(dataset.dims)
    names = {
        name: stored_name(name, spaces=name not in listed)
        for name in (*dataset.variables, *dataset.dims)
    }
    return {old: new for old, new in names.items() if new != old}


def _is_legal(name: str) -> bool:
    return (
        _NAME.fullmatch(name) is not None
        and len(name.encode(errors="replace")) <= _LONGEST_NAME
        and unicodedata.is_normalized("NFC", name)
    )


def shield(attrs: Mapping[Any, Any], only: Collection[str] | None = None) -> dict[Any, Any]:
    """Move the attributes that would change the values, or cannot be written, into one of JSON."""

    def is_active(name: str, value: Any) -> bool:
        if name == "units":
            return "since" in str(value)
        return name in _ACTIVE or name.startswith("_") or not _is_legal(name)

    shielded = {
        name: value
        for name, value in attrs.items()
        if is_active(name, value) and (only is None or name in only)
    }
    kept = {name: value for name, value in attrs.items() if name not in shielded}
    return kept | {_SHIELDED: json.dumps(shielded, default=_plain)} if shielded else kept


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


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
        if isinstance(value, int):
            return not isinstance(value, bool) and abs(value) < 2**63
        return isinstance(value, float) or (isinstance(value, str) and "\0" not in value)

    attrs = shield({str(key): value for key, value in attrs.items()})
    result: dict[Hashable, Any] = {
        str(key): value if fits(value) else json.dumps(value, default=_plain)
        for key, value in attrs.items()
    }
    if names := [str(key) for key, value in attrs.items() if not fits(value)]:
        result[_JSON] = json.dumps(names)
    return result


def _decode_attrs(attrs: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    result = dict(attrs)
    result |= json.loads(result.pop(_SHIELDED, "{}"))
    for name in json.loads(result.pop(_JSON, "[]")):
        result[name] = json.loads(result[name])
    return result
