"""Calling the netCDF library, which crashes if two threads are in it at once.

xarray's lock covers values only: it reads names and attributes, and closes dropped files, without
it. So xarray never gets an open file of ours outside `locked`.
"""

import mmap
import sys
import weakref
from collections import OrderedDict, deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any, Self

import netCDF4
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from ..errors import InputError
from ..files import stamp
from .heaps import SEARCHED, has_zeroed_heap

_MOST_HELD = 128

_numbers = count()
#: The open files by their owners' numbers, the one longest unused first.
_held: OrderedDict[int, Any] = OrderedDict()
_dropped: deque[int] = deque()


class Damaged(InputError):
    """A file that is cut short, or does not hold what was written."""

    def __init__(self, cause: str, way_out: str = "Copy it again, or make it again.") -> None:
        super().__init__(cause, way_out)
        self.cause = cause

    def __str__(self) -> str:
        return ". ".join(self.args)


@contextmanager
def locked() -> Iterator[None]:
    """Hold the lock that xarray's own reads and writes take. It cannot be taken twice."""
    with NETCDF4_PYTHON_LOCK:
        try:
            yield
        finally:
            while _dropped:
                _close(_dropped.popleft())


def _close(number: int) -> None:
    if (root := _held.pop(number, None)) is not None:
        with suppress(OSError, RuntimeError):
            root.close()


def _drop(number: int) -> None:
    """Close a file for the garbage collector, which may have interrupted the lock's holder."""
    _dropped.append(number)
    if not NETCDF4_PYTHON_LOCK.locked():  # type: ignore[attr-defined]
        with locked():
            pass


class File:
    """A netCDF file as it was when first seen. A copy sent to another process opens it anew.

    With `hold` it stays open until closed or dropped, and so outlives its name. With `foreign` it
    may hold netCDF4's own strings.
    """

    def __init__(self, path: Path, *, hold: bool = False, foreign: bool = False) -> None:
        self.path = path.resolve()
        self.name = str(path)
        self._stamp = stamp(path)
        with path.open("rb") as start:
            _check_heaps(start.read(SEARCHED), self.name)
        self._foreign = foreign
        self._number = next(_numbers) if hold else None
        if self._number is not None:
            weakref.finalize(self, _drop, self._number).atexit = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_number": None}

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """Give the root group, under the lock."""
        with locked(), _reading(self.name):
            if self._number is None:
                with self._open() as root:
                    yield root
                return
            if self._number not in _held:
                _held[self._number] = self._open()
            _held.move_to_end(self._number)
            if len(_held) > _MOST_HELD:
                _close(next(iter(_held)))
            yield _held[self._number]

    def close(self) -> None:
        if self._number is not None:
            with locked():
                _close(self._number)

    def _open(self) -> Any:
        # A successor's numbers would get the old labels.
        if not self.path.exists():
            raise InputError(
                f"{self.path} has been removed since it was read, or this process cannot reach "
                "it. If the workers do not share the file, read it again without chunks=."
            )
        if stamp(self.path) != self._stamp:
            raise InputError(
                f"{self.path} has changed or been replaced since it was loaded. Load it again."
            )
        if self._foreign and (memory := _mapped(self.path)) is not None:
            return netCDF4.Dataset("_", memory=memory)
        return netCDF4.Dataset(str(self.path))


class Buffer:
    """A netCDF file in memory, used like a `File`."""

    def __init__(self, data: bytes, name: str) -> None:
        _check_heaps(data[:SEARCHED], name)
        self.data = data
        self.name = name

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    @contextmanager
    def opened(self) -> Iterator[Any]:
        with locked(), _reading(self.name), netCDF4.Dataset("_", memory=self.data) as root:
            yield root


def _check_heaps(start: bytes, name: str) -> None:
    if has_zeroed_heap(start):
        raise Damaged(f"{name} is damaged: a part of its header has been zeroed")


@contextmanager
def _reading(name: str) -> Iterator[None]:
    """Word the library's errors, which name neither the file nor the cause."""
    try:
        yield
    except (InputError, PermissionError):
        raise
    except (OSError, RuntimeError, AttributeError, LookupError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise Damaged(
            f"{name} cannot be read as netCDF ({cause}). It may be cut short or damaged"
        ) from error


def _mapped(path: Path) -> mmap.mmap | None:
    """Map a file into memory, where that is needed and there are addresses to spare.

    Opening and closing a file with strings while another handle holds it can crash the library
    (Unidata/netcdf4-python#1444). Through a memory map, each opening is a file of its own. The
    classic format does not have the fault, and does not always open from memory.
    """
    if sys.platform != "win32":
        import resource

        limit, _ = resource.getrlimit(resource.RLIMIT_AS)
        if limit != resource.RLIM_INFINITY and path.stat().st_size > limit / 16:
            return None
    with path.open("rb") as file, suppress(OSError):
        if file.read(3) != b"CDF":
            return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return None
