"""The command's first run, which compiles the kernels, and its later runs."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from .measure import Result

BELGIUM = Path(__file__).parent.parent / "examples" / "belgium_1970.csv"


def run(small: bool = False) -> list[Result]:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "mslt_xr", "build", BELGIUM, "-o", f"{folder}/table.nc"]
        empty_cache = {} if small else {"NUMBA_CACHE_DIR": folder}
        times = []
        for _ in range(2 if small else 6):
            start = time.perf_counter()
            subprocess.run(command, env=os.environ | empty_cache, check=True, capture_output=True)
            times.append(time.perf_counter() - start)
    first, later = times[0], statistics.median(times[1:])
    return [
        Result("`mslt-xr build`, Belgium, first run", f"{first:.1f} s"),
        Result("`mslt-xr build`, later runs", f"{later:.1f} s"),
    ]
