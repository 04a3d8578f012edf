"""Allocating results, and refusing first what cannot fit in memory."""

import contextlib
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
from dask.utils import format_bytes

from .errors import InputError
from .remedies import Remedy

_HUGE_PAGE = 2**18  # in doubles
#: Asking the system takes about a millisecond, so smaller requests are let through.
_SMALL = 2**26
_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


class _Controller(NamedTuple):
    """Where a version of Linux's control groups keeps its account of memory."""

    folder: str
    limit: str
    usage: str
    cache: tuple[str, ...]  # the lines of memory.stat that count files, which make way on demand


#: By the name in /proc/self/cgroup: none in version 2.
_CONTROLLERS = {
    "": _Controller("", "memory.max", "memory.current", ("active_file", "inactive_file")),
    "memory": _Controller(
        "memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
}


def check_fits(size: int, what: str, way_out: str | Remedy) -> None:
    """Refuse `size` bytes if they are not free."""
    if size >= _SMALL and size > (free := free_memory()):
        raise InputError(
            f"{what} needs {format_bytes(size)} of memory, and {format_bytes(free)} is free.",
            way_out,
        )


def free_memory() -> int:
    """Give the bytes that the machine, the job or container, and ``ulimit`` all still allow."""
    return max(0, min([psutil.virtual_memory().available, *_left_in_groups(), *_left_by_ulimit()]))


def _left_in_groups() -> Iterator[int]:
    """Give what is left in this process's control group and in each one above it.

    SLURM sets its limit on the job, some levels above the task. A container may see only the top
    of the path, so a level that is missing is passed over.
    """
    try:
        memberships = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for _, names, path in memberships:
        for name in _CONTROLLERS.keys() & names.split(","):
            controller, group = _CONTROLLERS[name], Path(path.lstrip("/"))
            for level in (group, *group.parents):
                folder = _CGROUPS / controller.folder / level
                with contextlib.suppress(OSError, ValueError):  # no such level, or "max"
                    yield int((folder / controller.limit).read_text()) - _used(folder, controller)


def _used(folder: Path, controller: _Controller) -> int:
    used = 0
    with contextlib.suppress(OSError, ValueError):
        used = int((folder / controller.usage).read_text())
        lines = (line.split() for line in (folder / "memory.stat").read_text().splitlines())
        used -= sum(int(size) for name, size in lines if name in controller.cache)
    return max(used, 0)


def _left_by_ulimit() -> Iterator[int]:
    if sys.platform == "linux":
        process = psutil.Process()
        memory = process.memory_info()
        for kind, used in [(psutil.RLIMIT_AS, memory.vms), (psutil.RLIMIT_DATA, memory.data)]:
            limit, _ = process.rlimit(kind)
            if limit != psutil.RLIM_INFINITY:
                yield limit - used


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
