"""Saving in parts: how it scales with workers, how soon a huge job starts, and resuming."""

import _thread
import shutil
import signal
import statistics
import tempfile
import threading
import time
import warnings
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import mslt_xr as mx
from mslt_xr.cli.cluster import connect

from .jobs import marital
from .measure import Result, peak_memory
from .saving import apart

IN_MEMORY = "/dev/shm" if Path("/dev/shm").is_dir() else None


def cluster(workers: int) -> Any:
    """Start worker processes. With none, this process's threads do the work."""
    return connect(workers, None) if workers else nullcontext()


def save(strata: int, folder: Path) -> float:
    """Time the calls that a user makes for the standard job."""
    rates = marital(strata, None)
    start = time.perf_counter()
    mx.save(mx.semi_markov(rates, chunks="auto"), folder, parts=True)
    return time.perf_counter() - start


def size_of(folder: Path) -> int:
    return sum(part.stat().st_size for part in folder.glob("*.nc"))


def speed(strata: int, workers: int, place: str | None) -> tuple[float, float]:
    """Give the bytes written a second, and the processor seconds that the caller spends a part."""
    with tempfile.TemporaryDirectory(dir=place) as parent, cluster(workers):
        folder = Path(parent, "table")
        if workers:  # to warm them
            save(30, folder)
            shutil.rmtree(folder)
        before = time.process_time()
        seconds = save(strata, folder)
        cost = (time.process_time() - before) / len(list(folder.glob("*.nc")))
        return size_of(folder) / seconds, cost


def start_of_a_huge_job(strata: int, workers: int, parts: int) -> tuple[float, int]:
    """Give the seconds until the first part, and the caller's peak memory after `parts` of them.

    Parts are deleted as they come, and the job is then interrupted.
    """
    times: list[float] = []
    ended = threading.Event()

    def watch(folder: Path) -> None:
        while not ended.wait(0.02):
            for part in folder.glob("*.nc"):
                times.append(time.perf_counter())
                part.unlink()
                if len(times) == parts:
                    _thread.interrupt_main()

    # A background job ignores interrupts, and would go on to write the whole terabyte.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    levels = xr.DataArray(np.linspace(0.5, 1, strata), coords={"region": np.arange(strata)})
    base = marital(1, None).squeeze("region", drop=True)
    with tempfile.TemporaryDirectory(dir=IN_MEMORY, ignore_cleanup_errors=True) as parent:
        watcher = threading.Thread(target=watch, args=[Path(parent, "table")])
        with cluster(workers), suppress(KeyboardInterrupt), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The missing parts")
            watcher.start()
            start = time.perf_counter()
            try:
                rates = (levels.chunk(region=600) * base).rename("rate")
                mx.save(mx.semi_markov(rates), Path(parent, "table"), parts=True)
                times.append(time.perf_counter())
            finally:
                ended.set()
                watcher.join()
    return times[0] - start, peak_memory()


def resuming(strata: int) -> tuple[float, float, int]:
    """Give the seconds to write a folder and to find it finished, and its size."""
    with tempfile.TemporaryDirectory() as parent:
        folder = Path(parent, "table")
        mx.semi_markov(marital(1, None))
        written = save(strata, folder)
        return written, statistics.median(save(strata, folder) for _ in range(3)), size_of(folder)


def run(small: bool = False) -> list[Result]:
    measure = (lambda function, *arguments: function(*arguments)) if small else apart
    results = []
    for name, place in {"memory-backed folder": IN_MEMORY, "disk": None}.items():
        turns = [[(1, 0), (1, 0)]] if small else [[(240, 1), (240, 2)]] * 5
        runs = [[measure(speed, *job, place) for job in turn] for turn in turns]
        (one, _), (two, cost) = np.median(runs, axis=0).tolist()
        measured = f"{two / one:.2f} times as fast ({two / 1e6:.0f} against {one / 1e6:.0f} MB/s)"
        target = ("at least 1.6", two >= 1.6 * one) if place else ()
        results.append(
            Result(f"Parts by two worker processes against one, {name}", measured, *target)
        )
    results.append(Result("The caller's and scheduler's time for a part", f"{cost * 1e3:.0f} ms"))

    strata = 2 if small else 100_000
    first, peak = measure(start_of_a_huge_job, strata, 0 if small else 2, 300)
    results.append(
        Result(
            f"{strata:,} strata in parts: the first part, and the caller's memory after 300",
            f"{first:.1f} s; {peak / 1e6:.0f} MB",
            "within 10 s; under 1 GB",
            first <= 10 and peak < 1e9,
        )
    )
    written, resumed, size = measure(resuming, 1 if small else 825)
    results.append(
        Result(
            f"Resuming a finished folder of {size / 1e9:.1f} GB",
            f"{resumed / written:.3f} of the writing ({resumed:.2f} against {written:.1f} s)",
            "under 0.1",
            resumed < written / 10,
        )
    )
    return results
