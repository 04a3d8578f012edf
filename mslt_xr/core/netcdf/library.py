"""Calling the netCDF library: from one thread at a time, and on the file as it was first seen."""

import ctypes
import inspect
import io
import mmap
import os
import shutil
import sys
import tempfile
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any, Self

import netCDF4
import numpy as np
import xarray as xr

from ..errors import InputError
from ..files import cannot_write, stamp
from .damage import check_whole, damaged

#: The library crashes if two threads are in it at once, and a lazy table may be read by xarray
#: while we write it. So we take the lock that xarray's store takes by default.
LOCK = inspect.signature(xr.backends.NetCDF4DataStore).parameters["lock"].default

_MOST_HELD = 128
_held: "weakref.WeakSet[File]" = weakref.WeakSet()
#: Opening takes some milliseconds, so the held file that was read last stays open for this many
#: seconds of reading. Any longer, and its pages would count as memory in use.
_KEPT_FOR = 0.25
_kept: "dict[File, tuple[Any, float]]" = {}


class File:
    """A netCDF file as it was when first seen, or its `contents`.

    With `hold` it outlives its name in this process, until it is closed or dropped. On Windows
    that would keep the file from being replaced, so there it does not.
    """

    def __init__(self, path: Path, *, hold: bool = False, contents: bytes | None = None) -> None:
        self.path, self.name = path.resolve(), str(path)
        self._contents = contents
        self._descriptor: int | None = None
        with path.open("rb") if contents is None else io.BytesIO(contents) as stream:
            self._is_classic = stream.read(3) == b"CDF"
            stream.seek(0)
            check_whole(stream, self.name)
            if contents is None:
                self._stamp = stamp(stream.fileno())
                if hold and sys.platform != "win32" and len(_held) < _MOST_HELD:
                    self._descriptor = os.dup(stream.fileno())
                    self._release = weakref.finalize(self, os.close, self._descriptor)
                    _held.add(self)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_descriptor": None, "_release": None}

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def close(self) -> None:
        with LOCK:
            _close_kept()
            if self._descriptor is not None:
                self._descriptor = None
                self._release()
                _held.discard(self)

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """Give the root group, under the lock."""
        try:
            with LOCK:
                root, since = _kept.get(self, (None, 0))
                if root is None or time.monotonic() > since + _KEPT_FOR or self._has_changed():
                    _close_kept()
                    root, since = self._open(), time.monotonic()
                if self._descriptor is not None:
                    _kept[self] = root, since
                with root if self._descriptor is None else nullcontext():
                    yield root
        except (InputError, PermissionError):
            raise
        except (OSError, RuntimeError, AttributeError, LookupError, ValueError) as error:
            # The library's own errors name neither the file nor the cause.
            cause = getattr(error, "strerror", None) or error
            if "undefined filter" in str(cause):
                raise InputError(
                    f"{self.name} has a compression, such as zstd, that this netCDF4 lacks.",
                    "Where it was made, save it again with {compression}.",
                    compression="zlib",
                ) from error
            raise damaged(
                f"{self.name} cannot be read as netCDF ({cause}). It may be cut short or damaged."
            ) from error

    def _has_changed(self) -> bool:
        return stamp(self._descriptor or self.path) != self._stamp

    def _open(self) -> Any:
        """Open the file through a map into memory, where that works.

        Opened by name, it would share a cache with any other handle on it. That gives old values
        after a copy over the file, and can crash on strings (Unidata/netcdf4-python#1444). The
        classic format has neither fault, and does not always open from memory.
        """
        if self._contents is not None:
            return _from_bytes(self._contents)
        if self._descriptor is None and not self.path.exists():
            raise InputError(
                f"{self.path} has been removed since it was read, or this process cannot reach it.",
                "If the workers do not share the file, read it again without {chunks}.",
            )
        is_held = self._descriptor is not None
        with open(self._descriptor or self.path, "rb", closefd=not is_held) as stream:
            if stamp(stream.fileno()) == self._stamp:
                by_name = _is_plain(self.path)
                if not by_name or (not self._is_classic and _has_addresses_for(self._stamp[0])):
                    with suppress(OSError):
                        return _from_map(stream.fileno())
                if not by_name:
                    return _from_bytes(stream.read())
                if stamp(self.path) == self._stamp:
                    return netCDF4.Dataset(self.path)
        raise InputError(
            f"{self.path} has changed or been replaced since it was loaded.", "Load it again."
        )


def _from_map(descriptor: int) -> Any:
    """Open a file through a map into memory.

    netCDF4 never lets go of memory that it fails to open, and Windows could then not replace a
    damaged file. So it gets a mere view, which is given the map to hold once it has opened.
    """
    memory = mmap.mmap(descriptor, 0, access=mmap.ACCESS_READ)
    view: Any = (ctypes.c_char * len(memory)).from_address(np.frombuffer(memory, "u1").ctypes.data)
    try:
        root = netCDF4.Dataset("_", memory=view)
    except BaseException:
        memory.close()
        raise
    view.memory = memory
    return root


def _from_bytes(contents: bytes) -> Any:
    # The library reads past the end of a classic file that is mostly header.
    spare = bytes(min(len(contents), 2**24)) if contents.startswith(b"CDF") else b""
    return netCDF4.Dataset("_", memory=contents + spare)


def _is_plain(path: Path) -> bool:
    """Tell whether the library finds the file of this name.

    On Windows it misreads all letters outside ASCII (Unidata/netcdf4-python#1482). Elsewhere it
    takes a backslash for a slash.
    """
    name = str(path)
    return name.isascii() if sys.platform == "win32" else name.isprintable() and "\\" not in name


@contextmanager
def name_to_write(path: Path) -> Iterator[Path]:
    """Give a name under which the library can write the empty file at `path`.

    If its own will not do, that is a link in a temporary folder or, on another disk, a new file
    that is copied at the end.
    """
    if _is_plain(path):
        yield path
        return
    # The usual place has the user's own name in it, on Windows.
    places = [tempfile.gettempdir(), *filter(None, map(os.environ.get, ["PROGRAMDATA", "PUBLIC"]))]
    usable = [place for place in places if _is_plain(Path(place)) and os.access(place, os.W_OK)]
    if not usable:
        remedy = "Set the environment variable TMPDIR to a folder whose name is all ASCII."
        raise cannot_write(path.parent, "netCDF cannot spell its name", remedy)
    with tempfile.TemporaryDirectory(dir=usable[0], ignore_cleanup_errors=True) as folder:
        name = Path(folder, "archive.nc")
        with suppress(OSError):
            os.link(path, name)
        yield name
        if not name.samefile(path):
            shutil.copyfile(name, path)


@cache
def has_zstd() -> bool:
    """Try zstd. A library that was built for it may still lack the plugin."""
    try:
        with LOCK, netCDF4.Dataset("_", "w", diskless=True) as trial:
            trial.createDimension("x", 1000)
            trial.createVariable("values", "f8", "x", compression="zstd")[:] = 0
    except (RuntimeError, OSError, NotImplementedError, ValueError):
        return False
    return True


def _close_kept() -> None:
    if _kept:
        root, _ = _kept.popitem()[1]
        root.close()


def _has_addresses_for(size: int) -> bool:
    if sys.platform == "win32":
        return True
    import resource

    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    return limit == resource.RLIM_INFINITY or size <= limit / 16
