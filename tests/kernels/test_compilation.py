"""The cache, the vector widths and plain Python, each in a process of its own."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from mslt_xr.kernels.lanes import LANES
from tests.support import ROOT

pytestmark = pytest.mark.slow


def run(folder, *arguments, **variables):
    environment = {**os.environ, "PYTHONPATH": str(folder), **variables}
    command = [sys.executable, *arguments]
    done = subprocess.run(command, env=environment, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


def copy_with_lanes(count, folder):
    for name in ("mslt_xr", "tests/engine"):
        shutil.copytree(
            ROOT / name, folder / name, ignore=lambda *_: ["__pycache__"], dirs_exist_ok=True
        )
    for name in ("tests/__init__.py", "tests/support.py"):
        shutil.copy(ROOT / name, folder / name)
    lanes = folder / "mslt_xr/kernels/lanes.py"
    source = lanes.read_text(encoding="utf-8")
    lanes.write_text(re.sub(r"(?m)^LANES = .*", f"LANES = {count}", source), encoding="utf-8")


#: Runs a kernel that is not in the file that gives a vector's length, and shows that length.
ONE_VECTOR = """
import numpy as np
from mslt_xr.kernels.matrices import eliminate

room = np.zeros((1, 64))
eliminate(np.ones((1, 64)), 1, 1, room, np.empty((1, 64)))
print(int(room.sum()), len(eliminate.stats.cache_hits))
"""


def test_a_cache_is_not_used_after_any_kernel_source_changes(tmp_path):
    copy_with_lanes(32, tmp_path)
    assert run(tmp_path, "-c", ONE_VECTOR) == "32 0"
    assert run(tmp_path, "-c", ONE_VECTOR) == "32 1"
    copy_with_lanes(8, tmp_path)
    assert run(tmp_path, "-c", ONE_VECTOR) == "8 0"


def test_the_other_vector_width_agrees_with_the_oracle(tmp_path):
    copy_with_lanes({16: 32, 32: 16}[LANES], tmp_path)
    assert "4 passed" in run(tmp_path, "-m", "pytest", "-q", "tests/engine/test_oracle.py")


#: As plain Python, a vector that lies out of bounds is an IndexError.
AROUND_A_VECTOR = """
import numpy as np
import mslt_xr as mx
from mslt_xr.kernels.forward import forward
from mslt_xr.kernels.lanes import LANES
from tests.support import random_rates

assert not hasattr(forward, "py_func")
for size in (1, LANES - 1, LANES, LANES + 1):
    for sizes in ({"ages": size, "durations": 1}, {"ages": 1, "durations": 2, "region": size}):
        rates = random_rates(live=1 + size % 2, **sizes)
        for model in ("semi_markov", "duration_dependent", "continuous_time"):
            table = getattr(mx, model)(rates, open_ended=True, radix=1)
            value = mx.rewards(rates, per_year=1, open_ended=True, model=model)
            np.testing.assert_allclose(value, table.e, atol=1e-10)
            mx.sensitivity(rates, origin="s0", model=model, open_ended=True)
print("in bounds")
"""


def test_the_kernels_run_as_plain_python_and_stay_in_bounds():
    assert run(ROOT, "-c", AROUND_A_VECTOR, NUMBA_DISABLE_JIT="1") == "in bounds"
