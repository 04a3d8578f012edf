"""Allocating results, and refusing first what cannot fit in memory."""

import contextlib
import math
from functools import cache
from pathlib import Path

import numpy as np
import psutil
from dask.utils import format_bytes

from .errors import InputError

_HUGE_PAGE = 2**18  # in doubles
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


def allocate(shape: tuple[int, ...]) -> np.ndarray:
    """Make an empty array. A large one lies on whole huge pages.

    Its two ends would otherwise take hundreds of small page faults, which threads queue for.
    """
    size = math.prod(shape)
    if size < 2 * _HUGE_PAGE:
        return np.empty(shape)
    raw = np.empty((size // _HUGE_PAGE + 2) * _HUGE_PAGE)
    start = -raw.ctypes.data // 8 % _HUGE_PAGE
    return raw[start : start + size].reshape(shape)
