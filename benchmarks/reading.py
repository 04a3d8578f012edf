"""Reading tables, side by side with the last release. It needs the git history."""

import io
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mslt_xr as mx

from .measure import Result

RELEASE = "c2df464"
ROOT = Path(__file__).parent.parent


def timings(size: int = 100) -> dict[str, float]:
    """Time the reading of invented files, with the package that this process imports."""
    random = np.random.default_rng(0)
    cells = {"region": range(size), "age": range(100), "duration": range(5)}
    cells |= {"origin": ["a", "b"], "destination": ["c", "dead"]}
    long = pd.MultiIndex.from_product(cells.values(), names=list(cells)).to_frame(index=False)
    rates = long.assign(rate=random.uniform(0, 0.1, len(long)).round(6))
    counts = long.assign(events=random.poisson(5, len(long)), exposure=1000.5)
    m = 1e-4 * np.exp(0.08 * np.arange(111))
    q, alive = -np.expm1(-m), 1e5 * np.exp(m - m.cumsum())
    one = pd.DataFrame({"Age": range(111), "mx": m, "qx": q, "lx": alive, "dx": alive * q}).round(5)
    tables = pd.concat([one.assign(Year=1800 + year) for year in range(2 * size)])
    wide = pd.DataFrame({"age": range(111)} | {1900 + year: m for year in range(size)})
    files = {
        "Long rates": (mx.read_rates, rates),
        "Long counts": (mx.read_counts, counts),
        "Life tables by year": (mx.read_probabilities, tables),
        "Years across the page": (mx.read_rates, wide),
        "One life table": (mx.read_probabilities, one),
        "A small file of rates": (mx.read_rates, rates.query("region == 0")),
    }
    jobs = [
        partial(lambda read, text: read(io.StringIO(text)), read, frame.to_csv(index=False))
        for read, frame in files.values()
    ]
    with warnings.catch_warnings(action="ignore"):
        times = [
            timeit.repeat(job, timer=time.process_time, repeat=min(size, 9), number=1)
            for job in jobs
        ]
    return dict(zip(files, map(statistics.median, times), strict=True))


def run(small: bool = False) -> Iterator[Result]:
    now = timings(2 if small else 100)
    archive = subprocess.run(["git", "archive", RELEASE, "mslt_xr"], cwd=ROOT, capture_output=True)
    if small or archive.returncode:
        yield from (Result(name, f"{taken * 1e3:,.0f} ms") for name, taken in now.items())
        return
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
        code = "import json, benchmarks.reading as r; print(json.dumps(r.timings()))"
        where = {"cwd": folder, "env": os.environ | {"PYTHONPATH": f"{folder}{os.pathsep}{ROOT}"}}
        then = json.loads(subprocess.check_output([sys.executable, "-c", code], **where))
    for name, taken in now.items():
        measured = f"{taken / then[name]:.2f} times {RELEASE} ({taken * 1e3:,.0f} ms)"
        yield Result(name, measured, "at most 1.3", taken <= 1.3 * then[name])
