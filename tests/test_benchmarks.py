import importlib

import pytest

from benchmarks import NAMES


@pytest.mark.filterwarnings("ignore:.* is an approximation")
@pytest.mark.parametrize("name", NAMES)
def test_a_benchmark_runs_small(name):
    results = [*importlib.import_module(f"benchmarks.{name}").run(small=True)]
    assert results
    assert all(result.job and result.measured for result in results)
