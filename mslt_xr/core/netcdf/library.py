"""Calling the netCDF library: from one thread at a time, and on the file as it was first seen."""

import inspect
import io
import mmap
import os
import sys
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, Self

import netCDF4
import xarray as xr

from ..errors import InputError
from ..files import stamp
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
            return netCDF4.Dataset("_", memory=self._contents)
        if self._descriptor is None and not self.path.exists():
            raise InputError(
                f"{self.path} has been removed since it was read, or this process cannot reach it.",
                "If the workers do not share the file, read it again without {chunks}.",
            )
        is_held = self._descriptor is not None
        with open(self._descriptor or self.path, "rb", closefd=not is_held) as stream:
            if stamp(stream.fileno()) == self._stamp:
                if not self._is_classic and _has_addresses_for(self._stamp[0]):
                    with suppress(OSError):
                        memory = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
                        return netCDF4.Dataset("_", memory=memory)
                if stamp(self.path) == self._stamp:
                    return netCDF4.Dataset(self.path)
        raise InputError(
            f"{self.path} has changed or been replaced since it was loaded.", "Load it again."
        )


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
