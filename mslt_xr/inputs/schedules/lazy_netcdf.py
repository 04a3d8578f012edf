"""Reading a netCDF file without ever holding it open.

Opening and closing a file with text labels while another handle holds it can crash the netCDF
library (Unidata/netcdf4-python#1444). Through a memory map, each opening is a file of its own.
"""

import mmap
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import netCDF4
import numpy as np
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from ...core.errors import InputError
from ...core.files import stamp


@contextmanager
def open_schedule(source: Path | bytes) -> Iterator[Any]:
    """Open an archive's group ``schedule``, or else the root."""
    memory: Any = source
    if isinstance(source, Path):
        with source.open("rb") as file:
            memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    # The classic format does not have the fault, and does not always open from memory.
    direct = isinstance(source, Path) and memory[:3] == b"CDF"
    with netCDF4.Dataset(str(source)) if direct else netCDF4.Dataset("_", memory=memory) as root:
        yield root.groups.get("schedule", root)


@dataclass(frozen=True)
class Slabs:
    """A variable that opens its file for each slice, as ``dask.array.from_array`` takes it."""

    path: Path
    stamp: tuple[int, int]
    variable: str
    shape: tuple[int, ...]
    dtype = np.dtype(np.float64)

    @classmethod
    def of(cls, path: Path, variable: str, shape: tuple[int, ...]) -> Self:
        return cls(path.resolve(), stamp(path), variable, shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, slices: Any) -> np.ndarray:
        if not self.path.exists() or stamp(self.path) != self.stamp:
            raise InputError(
                f"{self.path} has changed since it was read lazily, or this process cannot reach "
                "it. Read it again, without chunks= if the workers do not share the file."
            )
        # The library is not thread-safe, so take the lock that xarray's reads and writes take.
        with NETCDF4_PYTHON_LOCK, open_schedule(self.path) as group:
            return np.ma.filled(group[self.variable][slices].astype(np.float64), np.nan)
