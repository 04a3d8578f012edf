"""The Python steps of run.sh."""

import sys

import numpy as np
import xarray as xr

import mslt_xr as mx


def write_input():
    levels = xr.DataArray(np.linspace(0.8, 1.2, 12), coords={"region": range(12)})
    (levels * mx.example("illness")).rename("rate").to_netcdf("rates.nc")


def jobqueue():
    from dask_jobqueue import SLURMCluster
    from distributed import Client

    job = {"cores": 1, "processes": 1, "memory": "2GB", "walltime": "00:10:00"}
    loopback = {
        "scheduler_options": {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
        "worker_extra_args": ["--host", "127.0.0.1", "--no-dashboard"],
    }
    table = mx.duration_dependent(mx.read_rates("rates.nc", chunks={"region": 2}))
    with SLURMCluster(n_workers=2, **job, **loopback) as cluster, Client(cluster) as client:
        client.wait_for_workers(2, timeout=300)
        mx.save(table, "jobqueue", parts=True)
        tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
    print(f"Tasks done by each worker: {list(tasks.values())}")
    assert all(tasks.values())


def check(folder):
    expected = mx.duration_dependent(mx.read_rates("rates.nc"))
    for table in (mx.load(folder), mx.rebuild(folder)):
        xr.testing.assert_allclose(table, expected, rtol=1e-12, atol=1e-12)
    print(f"{folder} equals the table computed in one process")


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
