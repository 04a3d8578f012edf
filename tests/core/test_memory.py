"""The memory check, on invented control groups."""

import subprocess
import sys

import pytest
import xarray as xr

import mslt_xr as mx
from mslt_xr.core import memory
from tests.support import random_rates

MIB = 2**20


@pytest.fixture
def groups(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


def test_the_limit_of_a_job_above_the_task_less_what_it_uses(groups):
    groups(
        {
            "membership": "0::/slurm/job_7/step_0/task_0",
            "slurm/memory.max": "max",
            "slurm/job_7/memory.max": 200 * MIB,
            "slurm/job_7/memory.current": 150 * MIB,
            "slurm/job_7/memory.stat": f"anon 1\nactive_file {10 * MIB}\ninactive_file {30 * MIB}",
            "slurm/job_7/step_0/task_0/memory.max": "max",
        }
    )
    memory.check_fits(90 * MIB, "This", "Ask for less.")
    with pytest.raises(mx.InputError, match=r"needs 91\.00 MiB of memory, and 90\.00 MiB is free"):
        memory.check_fits(91 * MIB, "This", "Ask for less.")


def test_version_1_in_a_container_that_sees_only_its_own_group(groups):
    groups(
        {
            "membership": "5:cpu,cpuacct:/docker/abc\n4:memory:/docker/abc\n0::/",
            "memory/memory.limit_in_bytes": 100 * MIB,
            "memory/memory.usage_in_bytes": 60 * MIB,
            "memory/memory.stat": f"inactive_file 0\ntotal_inactive_file {20 * MIB}",
        }
    )
    assert memory.free_memory() == 60 * MIB


def test_without_control_groups_the_machine_sets_the_limit(groups):
    assert memory.free_memory() > 0
    with pytest.raises(mx.InputError, match="PiB"):
        memory.check_fits(2**55, "This", "Ask for less.")


@pytest.mark.skipif(sys.platform != "linux", reason="ulimit is read on Linux")
def test_a_limit_on_the_address_space():
    code = """
import resource, psutil
from mslt_xr.core.memory import free_memory
limit = psutil.Process().memory_info().vms + 100 * 2**20
resource.setrlimit(resource.RLIMIT_AS, (limit, resource.getrlimit(resource.RLIMIT_AS)[1]))
print(free_memory() / 2**20)
"""
    free = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    assert 90 < float(free) <= 100


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(memory, "_SMALL", 0)
    monkeypatch.setattr(memory, "free_memory", lambda: MIB)


def test_a_lazy_table_that_cannot_fit_is_refused_before_any_block(little_memory, tmp_path):
    rates = random_rates(ages=12, durations=None, scale=0.01, region=20)
    never = rates.chunk(region=1)
    never.data = never.data.map_blocks(lambda _: pytest.fail("computed"), meta=rates.values[:0])
    with pytest.raises(mx.InputError, match=r"all of this result needs.*write it with save"):
        mx.markov(never).compute()

    table = mx.markov(rates, chunks={"region": 1})
    assert 2 * table.P.nbytes < MIB < table.nbytes
    with pytest.raises(mx.InputError, match="Ask for less"):
        table.compute()
    for name in table:  # one at a time, they fit
        table[name].compute()
    table.sel(region="region3").compute()
    mx.save(table, tmp_path / "table.nc")
    with pytest.raises(mx.InputError, match="all of this result"):
        mx.load(tmp_path / "table.nc", chunks="auto").compute()


def test_draws_and_archives_that_cannot_fit(little_memory, tmp_path):
    events = 100 * random_rates(durations=None)
    draws = mx.draw(xr.Dataset({"events": events, "exposure": 1e3}), 5000, seed=1)
    with pytest.raises(mx.InputError, match="all of this result"):
        draws.compute()
    mx.save(draws, tmp_path / "draws.nc")
    with pytest.raises(mx.InputError, match=r'Select fewer, or pass chunks="auto"'):
        mx.load(tmp_path / "draws.nc").load()
