"""Real worker processes with two threads each, where xarray's own writer deadlocks."""

import functools
import json
import os
import signal
import subprocess
import sys
import threading
import time
import uuid

import dask
import dask.array
import psutil
import pytest
import xarray as xr

import mslt_xr as mx
from mslt_xr.archive import fingerprint
from mslt_xr.archive.writer import Writer
from mslt_xr.cli.cluster import connect
from mslt_xr.cli.commands import commands
from tests.support import ROOT, assert_close, command_runner, random_rates

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with distributed.LocalCluster(
        2, 2, scheduler_kwargs={"dashboard": False}, **options
    ) as started:
        yield started


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as active:
        active.wait_for_workers(2, timeout=60)
        yield active


def saved(table, path):
    mx.save(table, path)
    with mx.load(path) as loaded:
        return loaded.load()


def on_a_worker(block):
    distributed.get_worker()
    return block


def die_once(marker, block):
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        return block
    os.kill(os.getpid(), signal.SIGKILL)


def test_the_file_equals_the_eager_result(client, tmp_path):
    rates = random_rates(ages=20, region=12)
    lazy = rates.chunk(region=1)
    lazy.data = lazy.data.map_blocks(on_a_worker, meta=lazy.data._meta)
    table = mx.duration_dependent(lazy, chunks={"entry_age": 10})
    expected = mx.duration_dependent(rates)
    assert_close(saved(table, tmp_path / "table.nc"), expected, 1e-13)
    assert_close(saved(table.persist(), tmp_path / "table.nc"), expected, 1e-13)
    with mx.load(tmp_path / "table.nc", chunks={"region": 2}) as again:
        assert_close(saved(again, tmp_path / "table.nc"), expected, 1e-13)


def test_bad_rates_keep_their_message(client, tmp_path):
    rates = random_rates(region=4)
    rates[-1, 0, 0, 0, 1] = -1
    with pytest.raises(mx.InputError, match="region3"):
        mx.save(mx.semi_markov(rates, chunks={"region": 1}), tmp_path / "table.nc")
    assert not list(tmp_path.iterdir())


def test_the_command_uses_a_scheduler(cluster, tmp_path):
    arguments = ["build", str(ROOT / "examples/palloni.csv"), "-o", str(tmp_path / "table.nc")]
    before = cluster.scheduler.n_tasks
    result = command_runner().invoke(
        commands, [*arguments, "--scheduler", cluster.scheduler_address]
    )
    assert result.exit_code == 0, result.output
    assert cluster.scheduler.n_tasks > before
    with mx.load(tmp_path / "table.nc") as table:
        assert_close(table, mx.semi_markov(mx.example("palloni")))


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_worker_is_killed_mid_run(client, tmp_path):
    rates = random_rates(ages=20, region=12)
    early, late = rates[:7].chunk(region=1), rates[7:].chunk(region=1)
    die = functools.partial(die_once, tmp_path / "killed")
    late.data = late.data.map_blocks(die, meta=late.data._meta)
    table = mx.semi_markov(xr.concat([early, late], "region"))
    assert_close(saved(table, tmp_path / "table.nc"), mx.semi_markov(rates), 1e-13)
    assert (tmp_path / "killed").exists()


def test_local_workers_listen_on_this_machine_only():
    def listening():
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        name = "net_connections" if psutil.version_info >= (6,) else "connections"
        return {c.laddr for p in processes for c in getattr(p, name)() if c.status == "LISTEN"}

    before = listening()
    with connect(1, None) as client:
        assert client.submit(os.getpid).result() != os.getpid()
        assert {address.ip for address in listening() - before} == {"127.0.0.1"}


def test_workers_write_the_parts_and_a_killed_one_loses_none(client, tmp_path, monkeypatch):
    rates = random_rates(region=6)
    early, late = rates[:4].chunk(region=1), rates[4:].chunk(region=1)
    die = functools.partial(die_once, tmp_path / "killed")
    late.data = late.data.map_blocks(die, meta=late.data._meta)
    monkeypatch.setattr(fingerprint, "_COMPUTED_BYTES", 0)
    monkeypatch.setattr(Writer, "put", lambda *_: pytest.fail("values reached the caller"))
    mx.save(mx.semi_markov(xr.concat([early, late], "region")), tmp_path / "table", parts=True)
    assert (tmp_path / "killed").exists()
    assert_close(mx.load(tmp_path / "table", chunks="auto").compute(), mx.semi_markov(rates), 1e-13)


@pytest.mark.parametrize("how", ["compute", "file", "parts"])
def test_a_warning_in_a_block_reaches_the_caller(client, tmp_path, how):
    table = mx.semi_markov(random_rates(region=2) + 0.01, chunks={"region": 1})
    save = functools.partial(mx.save, table, tmp_path / "t", parts=how == "parts")
    run = table.compute if how == "compute" else save
    with pytest.warns(UserWarning, match="same state") as caught:
        run()
    ours = [warning for warning in caught if "same state" in warning.message.cause]
    assert [warning.category for warning in ours] == [mx.InputWarning] * 2


def count_call(folder, values):
    (folder / uuid.uuid4().hex).touch()
    return values


def test_a_source_that_blocks_share_runs_once_on_a_cluster(client, tmp_path):
    rates, calls = random_rates(region=16), tmp_path / "calls"
    calls.mkdir()
    source = dask.delayed(count_call)(calls, rates.values)
    lazy = rates.copy(data=dask.array.from_delayed(source, rates.shape, float))
    table = mx.semi_markov(lazy, chunks={"region": 1}, variables=["e"])
    assert_close(mx.semi_markov(rates), saved(table, tmp_path / "table.nc"))
    assert len(list(calls.iterdir())) == 1
    mean = saved(table.mean("region"), tmp_path / "mean.nc")
    assert_close(mx.semi_markov(rates).mean("region"), mean)


def test_a_lost_scheduler(tmp_path):
    found, out = tmp_path / "scheduler.json", tmp_path / "table.nc"
    local = ["--host", "127.0.0.1", "--port", "0", "--dashboard-address", "127.0.0.1:0"]
    command = [sys.executable, "-m", "dask", "scheduler", "--no-dashboard", *local]

    def kill_once_saving():
        while scheduler.poll() is None and not list(tmp_path.glob("*.part")):
            time.sleep(0.05)
        scheduler.kill()

    with subprocess.Popen([*command, "--scheduler-file", found]) as scheduler:
        try:
            while not (found.exists() and found.read_text().endswith("}")):
                assert scheduler.poll() is None
                time.sleep(0.05)
            address = json.loads(found.read_text())["address"]
            threading.Thread(target=kill_once_saving).start()
            arguments = ["build", str(ROOT / "examples/palloni.csv"), "-o", str(out)]
            with dask.config.set({"distributed.comm.timeouts.connect": "2s"}):
                result = command_runner().invoke(commands, [*arguments, "--scheduler", address])
        finally:
            scheduler.kill()
    assert f"Error: The dask scheduler at {address} was lost" in result.stderr
    assert list(tmp_path.iterdir()) == [found]
