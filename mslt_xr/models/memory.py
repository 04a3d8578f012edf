"""Refusing what cannot fit in memory, before any of it is allocated."""

import contextlib
from functools import cache
from pathlib import Path

import psutil
from dask.utils import format_bytes

from ..errors import InputError

_CONTAINER_LIMITS = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"]


@cache
def _installed() -> int:
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def check_fits(size: int, what: str, way_out: str) -> None:
    """Refuse `size` bytes if they are not free."""
    if size < 2**28:
        return
    free = min(_installed(), psutil.virtual_memory().available)
    if size > free:
        raise InputError(
            f"{what} needs {format_bytes(size)} of memory, and {format_bytes(free)} is free. "
            f"{way_out}"
        )
