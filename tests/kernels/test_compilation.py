"""The cache and the checked mode, each in a process of its own."""

import os
import re
import shutil
import subprocess
import sys

from tests.support import ROOT


def run(code, folder, **variables):
    environment = {**os.environ, "PYTHONPATH": str(folder), **variables}
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, env=environment, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


#: Sets a single vector, through a kernel that is not in the file that gives its length.
ONE_VECTOR = """
import numpy as np
from kernels.planes import ONE, Planes, Sums, Terms, multiply

first, one = np.zeros(1, dtype=int), np.full(1, ONE)
out = np.zeros((1, 64))
multiply(Sums(Terms(first, np.arange(2), one, one, np.ones(1)), out, out), Planes(out, 1))
print(int(out.sum()), len(multiply.stats.cache_hits))
"""


def test_a_cache_is_not_used_after_any_kernel_source_changes(tmp_path):
    shutil.copytree(
        ROOT / "mslt_xr/kernels", tmp_path / "kernels", ignore=lambda *_: ["__pycache__"]
    )
    lanes = tmp_path / "kernels/lanes.py"
    source = lanes.read_text(encoding="utf-8")

    def with_lanes(count):
        lanes.write_text(re.sub(r"(?m)^LANES = .*", f"LANES = {count}", source), encoding="utf-8")
        return run(ONE_VECTOR, tmp_path)

    assert with_lanes(32) == "32 0"
    assert run(ONE_VECTOR, tmp_path) == "32 1"
    assert with_lanes(8) == "8 0"


CHECKED = """
import warnings
import numpy as np
import pytest
import mslt_xr as mx
from mslt_xr.kernels.lanes import LANES
from mslt_xr.kernels.planes import ONE, Planes, Sums, multiply
from mslt_xr.engine.matrices.entries import terms_of
from tests.support import random_rates

one, short = np.full(1, ONE), np.zeros((1, LANES - 1))
with pytest.raises(IndexError):
    multiply(Sums(terms_of(one * 0, one, one, np.ones(1)), short, short), Planes(short, 1))

warnings.simplefilter("ignore")
for size in (1, 15, 16, 17, 31, 32, 33):
    for sizes in ({"ages": size}, {"ages": 3, "durations": size}, {"ages": 2, "region": size}):
        rates = random_rates(**{"live": 1 + size % 3, "durations": 2, **sizes})
        for model in ("semi_markov", "duration_dependent", "continuous_time"):
            table = getattr(mx, model)(rates, open_ended=True, radix=1)
            value = mx.rewards(rates, per_year=1, open_ended=True, model=model)
            np.testing.assert_allclose(value, table.e, atol=1e-10)
            mx.sensitivity(rates, origin="s0", model=model)
print("in bounds")
"""


def test_every_vector_is_in_bounds():
    assert run(CHECKED, ROOT, NUMBA_BOUNDSCHECK="1") == "in bounds"
