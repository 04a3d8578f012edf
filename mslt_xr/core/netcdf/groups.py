"""A group of a netCDF file as a Dataset: its labels are read at once, and its values when used."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.utils import format_bytes
from xarray.backends import AbstractDataStore, BackendArray
from xarray.core import indexing

from ..errors import InputError, show
from ..memory import check_fits
from .checksums import Checked, checked_variables, stored_values
from .encoding import decode, shield
from .format import FORMAT, FORMAT_ATTRIBUTE, LAYOUT_ATTRIBUTE, PART_ATTRIBUTE, ROOT
from .library import File
from .tiles import Selection, gather

#: The most bytes of labels that are read from a file of another program.
_MOST_LABEL_BYTES = 2**27
#: The attributes that the library applies when it reads the values of another program.
_APPLIED = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}

Reader = Callable[[Selection], np.ndarray]


@dataclass(frozen=True)
class Declared:
    """What a header says of a variable."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: Any
    attrs: dict[str, Any]
    checked: Checked | None


@dataclass(frozen=True)
class Group:
    """The header of one group. `version` is None in a file of another program."""

    file: File
    path: str
    version: int | None
    attrs: dict[str, Any]
    variables: dict[str, Declared]
    #: In a folder's index: what reads the variables that lie in the parts, and the parts' sizes.
    readers: dict[str, Reader] = field(default_factory=dict)
    parts: dict[str, list[int]] | None = None

    def dataset(self) -> xr.Dataset:
        labels = self._labels()
        self._check_size(labels)
        with self.file.opened() as root:
            whole = {name: self._stored(root, name) for name in labels - set(self.readers)}
        variables = {name: self._variable(name, whole) for name in self.variables}
        own = FORMAT_ATTRIBUTE, LAYOUT_ATTRIBUTE, PART_ATTRIBUTE
        attrs = {name: value for name, value in self.attrs.items() if name not in own}
        spans = {name: "timedelta" in str(v.attrs.get("dtype")) for name, v in variables.items()}
        try:
            dataset = xr.open_dataset(
                _Store(variables, attrs), engine="store", decode_timedelta=spans
            )
            dataset = dataset if self.version is None else decode(dataset)
            for coordinate in dataset.coords.variables.values():
                coordinate.load()
        except InputError:
            raise
        except (ValueError, OverflowError) as error:
            cause = str(error).partition(". Try")[0]
            raise InputError(
                f"The labels of {self.file.name} cannot be read ({cause}).",
                "Correct them, or their units. Ages and durations take the units 'year'.",
            ) from error
        return dataset

    def _labels(self) -> set[str]:
        """Name the coordinates and the text, which are read whole."""
        everything = [self.attrs, *(declared.attrs for declared in self.variables.values())]
        listed = {name for attrs in everything for name in str(attrs.get("coordinates")).split()}
        return {
            name
            for name, declared in self.variables.items()
            if name in listed or name in declared.dims or np.dtype(declared.dtype).kind not in "fiu"
        }

    def _check_size(self, labels: set[str]) -> None:
        sizes = {name: math.prod(self.variables[name].shape) for name in sorted(labels)}
        size = 8 * sum(sizes.values())
        if size <= _MOST_LABEL_BYTES:
            return
        name = max(sizes, key=sizes.__getitem__)
        what = f"{self.file.name} has {sizes[name]:,} labels in {show(name)}"
        if self.version is None or self.variables[name].checked is None:
            raise InputError(
                f"{what}, and the limit for all labels is {format_bytes(_MOST_LABEL_BYTES)}.",
                "Group them, or split the file by stratum.",
            )
        check_fits(size, f"{what}, and so", "Open it where there is more memory.")

    def _variable(self, name: str, labels: Mapping[str, np.ndarray]) -> xr.Variable:
        declared, is_label = self.variables[name], name in labels
        attrs, encoding = dict(declared.attrs), {"dtype": declared.dtype}
        dtype = np.dtype(object if declared.dtype is str else declared.dtype)
        if self.version is None and not is_label:
            attrs = {key: value for key, value in attrs.items() if key not in _APPLIED}
            dtype, encoding = np.dtype(np.float64), {}
        if self.version == 1 and "calendar" not in attrs:
            # Format 1 stored the user's attributes as they were. It never packed its values, but a
            # copy by xarray may have: as integers, or at least with a fill value.
            is_ours = dtype.kind == "f" and (is_label or "_FillValue" not in attrs)
            attrs = shield(attrs, only={"units", *(_APPLIED - {"_FillValue"} if is_ours else ())})
        read = self.readers.get(name, partial(self._read, name))
        lazy = indexing.LazilyIndexedArray(_Values(declared.shape, dtype, read))
        return xr.Variable(declared.dims, labels.get(name, lazy), attrs, encoding)

    def _read(self, name: str, selection: Selection) -> np.ndarray:
        with self.file.opened() as root:
            if self.version is not None:
                return self._stored(root, name, selection)
            variable = group_at(root, self.path).variables[name]

            def decoded(_: Any, within: Selection) -> np.ndarray:
                """Unlike xarray, the library knows a cell that was never written."""
                return np.ma.filled(np.ma.asarray(variable[within or ...], np.float64), np.nan)

            return gather(selection, [(0, n) for n in variable.shape], np.dtype(float), decoded)

    def _stored(self, root: Any, name: str, selection: Selection | None = None) -> np.ndarray:
        """Read values as they are stored: by default all."""
        group, declared = group_at(root, self.path), self.variables[name]
        selection = selection or (slice(None),) * len(declared.shape)
        if declared.checked is not None:
            return declared.checked.read(group, selection, self.file.name)
        variable = group.variables[name]
        dtype = np.dtype(object if variable.dtype is str else variable.dtype)
        whole = [(0, size) for size in variable.shape]
        return gather(selection, whole, dtype, lambda _, within: stored_values(variable, within))


def read_header(file: File) -> dict[str, Group]:
    """Give the root and the groups directly in it, by their paths."""
    with file.opened() as root:
        version = _version(root, file.name)
        return {
            path: Group(file, path, version, _attributes(group), _declared(group, file.name))
            for path, group in {ROOT: root, **root.groups}.items()
        }


def group_at(root: Any, path: str) -> Any:
    """Find a group in an open file."""
    return root if path == ROOT else root.groups[path]


def _version(root: Any, name: str) -> int | None:
    if FORMAT_ATTRIBUTE not in root.ncattrs():
        return None
    version = root.getncattr(FORMAT_ATTRIBUTE)
    if str(version) not in map(str, range(1, FORMAT + 1)):
        raise InputError(
            f"{name} is in format {show(version)}, and this mslt_xr reads up to format {FORMAT}.",
            "Upgrade mslt_xr.",
        )
    return int(version)


def _attributes(owner: Any) -> dict[str, Any]:
    return {name: owner.getncattr(name) for name in owner.ncattrs()}


def _declared(group: Any, file: str) -> dict[str, Declared]:
    checked = checked_variables(group, file)
    return {
        name: Declared(v.dimensions, v.shape, v.dtype, _attributes(v), checked.get(name))
        for name, v in group.variables.items()
    }


class _Values(BackendArray):
    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, read: Reader) -> None:
        self.shape, self.dtype, self._read = shape, dtype, read

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)


class _Store(AbstractDataStore):
    def __init__(self, variables: dict[str, xr.Variable], attrs: dict[str, Any]) -> None:
        self._contents = variables, attrs

    def load(self) -> Any:
        return self._contents
