"""Timing and reporting that the benchmarks share."""

import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple


class Result(NamedTuple):
    """One line of the report. `met` is None where there is no target."""

    job: str
    measured: str
    target: str = ""
    met: bool | None = None


def seconds(job: Callable[[], object]) -> float:
    """Time one call, without the freeing of its result."""
    start = time.perf_counter()
    result = job()
    taken = time.perf_counter() - start
    del result
    return taken


def median_times(*jobs: Callable[[], object], repeats: int = 7) -> list[float]:
    """Warm each job, then time them in turn, so that they meet the same noise. Keep the medians."""
    times: list[list[float]] = [[] for _ in jobs]
    for _ in range(repeats + 1):
        for job, own in zip(jobs, times, strict=True):
            own.append(seconds(job))
    return [statistics.median(own[1:]) for own in times]


def peak_memory() -> int:
    """Give the most bytes that this process has held (Linux)."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])
