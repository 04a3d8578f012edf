"""Saving a table larger than a process may hold, and what the storage options cost."""

import multiprocessing
import os
import statistics
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

import mslt_xr as mx
from mslt_xr.cli.cluster import connect

from .jobs import marital
from .measure import Result, peak_memory


def save(path: Path, strata: int, workers: int = 0, **options: Any) -> tuple[float, int, int]:
    """Build and save the standard job. Gives the seconds, the file's size and the peak memory."""
    mx.semi_markov(marital(1, None))
    table = mx.semi_markov(marital(strata, None), chunks="auto")
    with connect(workers, None) if workers else tempfile.TemporaryFile():
        if workers:
            table.isel(region=slice(16)).compute()
        start = time.perf_counter()
        mx.save(table, path, **options)
        seconds = time.perf_counter() - start
    size = path.stat().st_size
    path.unlink()
    return seconds, size, peak_memory()


def plain_write(path: Path, size: int) -> tuple[float, float]:
    """Write as many bytes with netCDF4 alone. Gives the seconds until closed, and until on disk."""
    slab = np.random.default_rng(1).random(2**20)
    start = time.perf_counter()
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("slab", max(1, size // slab.nbytes))
        file.createDimension("value", slab.size)
        values = file.createVariable("values", "f8", ("slab", "value"), fill_value=False)
        for at in range(len(values)):
            values[at] = slab
    closed = time.perf_counter() - start
    with path.open("rb+") as file:
        os.fsync(file.fileno())
    flushed = time.perf_counter() - start
    path.unlink()
    return closed, flushed


def apart(function: Any, *arguments: Any, **options: Any) -> Any:
    """Run in a new process, which has a peak memory of its own."""
    ignore = ("ignore", "semi_markov is an approximation")  # of the invented rates
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, warnings.filterwarnings, ignore) as pool:
        return pool.submit(function, *arguments, **options).result()


def run(small: bool = False) -> list[Result]:
    strata = 10 if small else 900
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.nc")
        measure = (
            (lambda function, *given, **options: function(*given, **options)) if small else apart
        )
        runs, plain = [], []
        for _ in range(1 if small else 3):
            runs.append(measure(save, path, strata))
            plain.append(plain_write(path, runs[-1][1]))
        seconds, size, _ = statistics.median_low(runs)
        peak, (closed, flushed) = max(run[2] for run in runs), np.median(plain, axis=0)
        tenth = measure(save, path, strata // 10)
        results = [
            Result(
                f"Saving {size / 1e9:.1f} GB: peak memory",
                f"{peak / 1e6:.0f} MB; {tenth[2] / 1e6:.0f} MB at a tenth of the size",
                "under 1 GB; flat",
                peak < 1e9 and peak < 1.3 * tenth[2],
            ),
            Result(
                f"Saving {size / 1e9:.1f} GB: time, computing and flushing included",
                f"{seconds:.1f} s: {seconds / closed:.2f} times a plain netCDF4 write, or "
                f"{seconds / flushed:.2f} times one that is flushed to disk too",
            ),
        ]
        ways = [{}, {"dtype": "float32"}, {"compression": "zstd"}, {"compression": "zlib"}]
        for options in ways + ([] if small else [{"workers": 2}]):
            seconds, size, _ = measure(save, path, strata // 10, **options)
            name = ", ".join(f"{key}={value}" for key, value in options.items()) or "the defaults"
            measured = (
                f"{tenth[1] / seconds / 1e6:.0f} MB of table a second; size {size / tenth[1]:.0%}"
            )
            results.append(Result(f"Saving {tenth[1] / 1e9:.1f} GB with {name}", measured))
    return results
