"""Timing and reporting that the benchmarks share."""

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


def best_times(*jobs: Callable[[], object], repeats: int = 7) -> list[float]:
    """Warm each job, then time them in turn, so that they meet the same noise. Keep the best."""
    best = [float("inf")] * len(jobs)
    for repeat in range(repeats + 1):
        for at, job in enumerate(jobs):
            start = time.perf_counter()
            result = job()
            seconds = time.perf_counter() - start
            del result
            if repeat:
                best[at] = min(best[at], seconds)
    return best


def peak_memory() -> int:
    """Give the most bytes that this process has held (Linux)."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])
