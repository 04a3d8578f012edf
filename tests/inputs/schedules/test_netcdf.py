"""Schedules and counts kept in netCDF."""

import io
import pickle
import subprocess
import sys

import dask
import netCDF4
import numpy as np
import pytest
import xarray as xr
from xarray.testing import assert_identical

import mslt_xr as mx
from mslt_xr.inputs.schedules.readers import read_any
from tests.inputs.samples import counts, probabilities, rates, refused
from tests.support import ROOT

COUNTS = "sex,age,from,py,to_b,to_dead\nF,0,a,10,1,2\nF,0,b,20,,3\nM,0,a,30,4,5\nM,0,b,0,,0"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "input.nc"


@pytest.mark.parametrize("chunks", [None, "auto"])
@pytest.mark.parametrize(
    "make",
    [rates, lambda: probabilities("age,HU,UD\n0,0.1,0.2"), lambda: counts(COUNTS)],
    ids=["rates", "probabilities", "counts"],
)
def test_round_trip_in_another_order(make, chunks, path):
    data = make()
    data.isel(destination=[2, 1], age=slice(None, None, -1)).transpose("origin", ...).to_netcdf(
        path
    )
    result = read_any(path, chunks=chunks).compute()
    # A lazy schedule leaves the moves that are never listed for the model to fill.
    assert_identical(result.fillna(0) if chunks else result, data)


def test_the_schedule_of_an_archive(path):
    xr.Dataset({"e": 1.0}).to_netcdf(path)
    rates().to_netcdf(path, group="schedule", mode="a")
    assert_identical(mx.read_rates(path), rates())
    with refused("Use read_rates"):
        mx.read_counts(path)


def test_a_lazy_file_gives_the_same_table(path):
    rates().to_netcdf(path)
    lazy = mx.markov(mx.read_rates(path, chunks={"region": 1}))
    assert lazy.e.chunks
    xr.testing.assert_allclose(lazy.compute(), mx.markov(rates()), rtol=1e-13)


def test_lazy_reading_leaves_the_values_alone(path):
    (-rates()).to_netcdf(path)
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed too early")):
        lazy = mx.read_rates(path, chunks={"region": 1, "entry_age": 5})
    assert lazy.chunksizes["region"] == (1, 1)
    with refused("input.nc: .*negative"):
        mx.read_rates(path)
    with refused("Did you mean 'region'"):
        mx.read_rates(path, chunks={"regions": 1})


def test_a_file_that_is_open_elsewhere(path):
    rates().to_netcdf(path)
    with xr.open_dataset(path):
        for _ in range(4):
            assert_identical(mx.read_rates(path), rates())


def test_a_file_read_lazily_again_and_again(path):
    rates().to_netcdf(
        path, encoding={"rate": {"dtype": "i2", "scale_factor": 1e-3, "_FillValue": -1}}
    )
    arrays = [mx.read_rates(path, chunks={"region": 1}) for _ in range(5)]
    for array in arrays:
        xr.testing.assert_allclose(pickle.loads(pickle.dumps(array)).compute(), rates(), rtol=1e-13)
    rates().isel(region=[0]).to_netcdf(path)
    with refused("has changed"):
        arrays[0].compute()


def test_the_classic_format(path):
    rates().to_netcdf(path, format="NETCDF3_CLASSIC")
    xr.testing.assert_equal(mx.read_rates(path), rates())


def test_other_names(path):
    rates().rename("mx").rename(origin="from").to_netcdf(path)
    with refused("holds 'mx'.*columns="):
        mx.read_rates(path)
    assert_identical(mx.read_rates(path, columns={"mx": "rate", "from": "origin"}), rates())


def test_missing_values(path):
    rates().where(rates() != 0.041).to_netcdf(path)
    with refused("at age 65.*is missing"):
        mx.read_rates(path)
    assert_identical(mx.read_rates(path, missing="zero"), rates().where(rates() != 0.041, 0))


def test_other_units_of_time(path):
    rates().assign_coords(age=("age", [720, 780], {"units": "months"})).to_netcdf(path)
    with refused("units 'months'"):
        mx.read_rates(path)


def test_negative_counts(path):
    (-counts(COUNTS)).to_netcdf(path)
    with refused("'events' is negative"):
        mx.read_counts(path)


@pytest.mark.parametrize("chunks", [None, "auto"])
def test_a_classic_file_that_is_cut_short(chunks):
    path = ROOT / "tests/data/cases/classic_cut_short.nc"
    for source in (path, io.BytesIO(path.read_bytes())):
        with refused("is cut short"):
            mx.read_rates(source, chunks=chunks)


@pytest.mark.parametrize("unlimited", [[], ["region"]])
@pytest.mark.parametrize("form", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
def test_every_classic_format_whole_and_cut(path, form, unlimited):
    given = rates().assign_coords(region=[1.0, 2.0])
    with netCDF4.Dataset(path, "w", format=f"NETCDF3_{form}") as file:
        store = xr.backends.NetCDF4DataStore(file)
        store.format = "NETCDF3_CLASSIC"
        given.to_dataset().dump_to_store(store, unlimited_dims=unlimited)
    xr.testing.assert_equal(mx.read_rates(path), given)
    whole = path.read_bytes()
    for size in (len(whole) - 4, 40):
        path.write_bytes(whole[:size])
        with refused("cut short"):
            mx.read_rates(path)


@pytest.mark.parametrize("chunks", [None, "auto"])
def test_a_cell_that_was_never_written_is_missing(chunks):
    given = mx.read_counts(ROOT / "tests/data/cases/default_fill_value.nc", chunks=chunks)
    assert given.exposure[-1].isnull().all()
    assert given.exposure.max() == 1000
    with refused("is missing"):
        mx.markov(given).compute()


def declare(path, labelled=True, **sizes):
    """Write a sparse file whose header claims these sizes. Only the first stratum is there."""
    with netCDF4.Dataset(path, "w") as file:
        for dim, size in (sizes | {"origin": 1, "destination": 1}).items():
            file.createDimension(dim, size)
            if labelled or size <= 100:
                labels = file.createVariable(dim, "f8", (dim,), compression="zlib")
                labels[: min(size, 100)] = np.arange(min(size, 100)) + (dim == "destination")
        dims = tuple(file.dimensions)
        rate = file.createVariable("rate", "f8", dims, contiguous=True, fill_value=False)
        rate[0] = 0.1


CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, 3 * 10**9))
import mslt_xr as mx

for name in sys.argv[1:]:
    for chunks in (None, "auto"):
        try:
            print(mx.read_rates(name, chunks=chunks)[0].max().compute().item())
        except mx.InputError as error:
            print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on address space")
def test_large_files_under_a_cap_of_3_gb(tmp_path):
    paths = [tmp_path / f"{name}.nc" for name in ("ages", "strata", "valid")]
    declare(paths[0], age=500_000_000)
    declare(paths[1], labelled=False, region=500_000_000, age=1)
    declare(paths[2], labelled=False, region=6_000_000, age=100)
    assert paths[2].stat().st_size > 4.8e9
    run = subprocess.run([sys.executable, "-c", CAPPED, *paths], capture_output=True, text=True)
    *refusals, value = run.stdout.splitlines()
    assert ["500,000,000" in line and "limit" in line for line in refusals[:4]] == [True] * 4
    assert "chunks=" in refusals[4]
    assert value == "0.1", run.stderr


def test_ages_beyond_the_limit(path):
    labels = {"age": np.arange(60_000) / 600, "origin": [0], "destination": [1]}
    xr.DataArray(np.ones((60_000, 1, 1)), labels, name="rate").to_netcdf(path)
    with refused("60,000 labels, and the limit"):
        mx.read_rates(path, chunks="auto")
