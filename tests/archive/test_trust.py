"""An archive gives back what was saved, or says why it cannot."""

import gc
import os
import stat
import subprocess
import sys
import weakref

import dask
import dask.array
import netCDF4
import numpy as np
import pytest
import xarray as xr

import mslt_xr as mx
from mslt_xr.archive import shared_tasks
from mslt_xr.core import files
from mslt_xr.core.netcdf import checksums
from tests.archive.test_archive import read
from tests.support import ROOT, assert_close, published, random_rates


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.nc"


def zero(path, values):
    """Zero 512 bytes of a file, from where it holds `values`."""
    contents = bytearray(path.read_bytes())
    start = contents.index(np.ascontiguousarray(values).tobytes())
    contents[start : start + 512] = bytes(len(contents[start : start + 512]))
    path.write_bytes(contents)


@pytest.mark.parametrize("name", ["e", "P", "entry_age"])
@pytest.mark.parametrize("chunks", [None, "auto"])
def test_zeroed_values_are_refused(path, name, chunks):
    table = mx.semi_markov(random_rates(sex=2))
    mx.save(table, path)
    zero(path, table[name].values)
    with pytest.raises(mx.InputError, match="damaged"):
        read(path, chunks=chunks)


def test_a_zeroed_heap_is_refused_before_the_library_loops_on_it(path):
    mx.save(mx.semi_markov(random_rates()), path)
    contents = bytearray(path.read_bytes())
    start = contents.index(b"GCOL") + 100
    contents[start : start + 512] = bytes(512)
    path.write_bytes(contents)
    for use in (mx.load, mx.read_rates):
        with pytest.raises(mx.InputError, match="damaged"):
            use(path)


def test_a_damaged_schedule_is_refused_by_every_reader(path):
    rates = random_rates(ages=20)
    mx.save(mx.semi_markov(rates, variables=["e"]), path)
    zero(path, rates[2])
    for use in (mx.rebuild, mx.read_rates, lambda p: mx.read_rates(p, chunks="auto").compute()):
        with pytest.raises(mx.InputError, match=r"'rate' do not match their checksum\. Copy it"):
            use(path)


def test_a_slice_reads_and_checks_only_its_own_tiles(path, monkeypatch):
    monkeypatch.setattr(checksums, "_TILE_BYTES", 256)
    values = np.random.default_rng(0).random((9, 7, 11))
    array = xr.DataArray(values, dims=["x", "y", "z"], name="v")
    mx.save(array.chunk(x=(2, 4, 3), z=(10, 1)), path)
    selections = [
        {"x": [7, 0, 0, 3], "z": slice(None, None, -3)},
        {"x": 2, "y": 6, "z": 10},
        {"y": slice(2, 2)},
        {"x": xr.Variable("point", [1, 8]), "z": xr.Variable("point", [10, 2])},
    ]
    with mx.load(path) as loaded:
        for selection in selections:
            xr.testing.assert_identical(loaded.v.isel(selection), array.isel(selection))
    zero(path, values[4, 0])
    with mx.load(path) as loaded:
        xr.testing.assert_identical(loaded.v[:4], array[:4])
        with pytest.raises(mx.InputError, match="damaged"):
            loaded.v[4].load()


def test_a_copy_written_by_xarray_still_loads(path, tmp_path):
    table = mx.semi_markov(random_rates(sex=2))
    mx.save(table, path)
    xr.load_dataset(path).isel(sex=[1]).to_netcdf(tmp_path / "copy.nc")
    xr.testing.assert_equal(read(tmp_path / "copy.nc"), table.isel(sex=[1]))


def edited(table, **where):
    table = table.copy(deep=True)
    table.e[where] = table.e[where] * (1 + 1e-7)
    return table


CHANGES = {
    "one stratum": lambda t: edited(t, sex=0, region=1),
    "one cell": lambda t: edited(t, sex=1, region=0, entry_age=3, origin=1, destination=0),
    "P is A": lambda t: t.assign(P=t.A),
    "strata swapped": lambda t: t.assign_coords(region=t.region.values[::-1]),
    "dimensions swapped": lambda t: t.rename(sex="region", region="sex"),
    "ages shifted": lambda t: t.assign_coords(entry_age=t.entry_age + 1),
    "states swapped": lambda t: t.assign_coords(origin=t.origin.values[::-1]),
    "scalar relabelled": lambda t: t.assign_coords(year=2000),
    "joined": lambda t: xr.concat([t.isel(region=[0]), 2 * t.isel(region=[1])], "region"),
}


@pytest.mark.parametrize("chunks", [None, {"sex": 1, "region": 1}], ids=["eager", "lazy"])
@pytest.mark.parametrize("change", CHANGES)
def test_a_schedule_is_stored_only_if_it_gives_every_cell(path, change, chunks):
    rates = random_rates(sex=2, region=2).assign_coords(sex=[0, 1], region=[0, 1], year=1990)
    table = mx.semi_markov(rates, variables=["A", "P", "e"], chunks=chunks)
    other = CHANGES[change](table)
    other.encoding = table.encoding
    mx.save(other, path)
    for use in (mx.rebuild, mx.read_rates):
        with pytest.raises(mx.InputError, match="no schedule"):
            use(path)


def test_a_lazy_slice_keeps_its_schedule(path):
    rates = random_rates(region=4)
    table = mx.semi_markov(rates, chunks={"region": 2, "entry_age": 4})
    mx.save(table.isel(region=[3, 0], entry_age=slice(1, None), origin=0), path)
    assert_close(mx.rebuild(path), mx.semi_markov(rates.isel(region=[3, 0])))


def test_comparing_a_table_with_its_schedule_does_not_warn_again(path):
    with pytest.warns(UserWarning, match="same state"):
        table = mx.semi_markov(random_rates() + 0.01)
    mx.save(table, path)
    assert mx.read_rates(path, chunks="auto").shape == random_rates().shape


@pytest.mark.parametrize("parts", [False, True])
@pytest.mark.parametrize("chunks", [{"region": 1}, {"region": 2, "entry_age": 3}])
def test_a_source_that_blocks_share_runs_once(path, monkeypatch, chunks, parts):
    monkeypatch.setattr(shared_tasks, "_ROUND", 3)
    rates, calls = random_rates(region=8), []

    @dask.delayed
    def source():
        calls.append(1)
        return rates.values

    lazy = rates.copy(data=dask.array.from_delayed(source(), rates.shape, float))
    mx.save(mx.semi_markov(lazy, chunks=chunks, variables=["e"]), path, parts=parts)
    assert len(calls) == 1 + parts  # a folder also takes the fingerprint of its input
    assert_close(read(path), mx.semi_markov(rates, variables=["e"]))


def test_blocks_behind_a_mean_are_not_all_held(path):
    alive, most = [], []

    def block(block_id):
        values = np.full(1, float(block_id[0]))
        alive.append(weakref.ref(values))
        most.append(sum(reference() is not None for reference in alive))
        return values

    array = dask.array.map_blocks(block, chunks=((1,) * 100,), meta=np.empty(0))
    with dask.config.set(scheduler="synchronous"):
        mx.save(xr.DataArray(array - array.mean(), dims="x"), path)
    np.testing.assert_array_equal(read(path).to_dataarray()[0], np.arange(100) - 49.5)
    assert max(most) < 50


ATTRIBUTES = [
    {"scale_factor": 1000, "add_offset": 1.5},
    {"units": "years since entry"},
    {"units": "days since 2000-01-01", "calendar": "noleap"},
    {"_FillValue": 1.0, "missing_value": 0.0, "valid_max": 0.5, "_Unsigned": "true"},
    {"least_significant_digit": 1, "coordinates": "P", "dtype": "bool", "NAME": "x"},
    {"a/b": 1, "": [1, None], "x" * 300: "y", "huge": 10**30, "nul": "a\0b"},
]


@pytest.mark.parametrize("attrs", ATTRIBUTES, ids=lambda attrs: next(iter(attrs)))
def test_attributes_never_change_values(path, attrs):
    table = mx.semi_markov(random_rates(sex=2), variables=["P", "e"]).assign_attrs(attrs)
    table["count"] = "sex", [1, 2]
    for name in ("e", "duration", "count", "sex"):
        table[name].attrs.update(attrs)
    mx.save(table, path)
    xr.testing.assert_identical(read(path), table)
    xr.testing.assert_equal(xr.load_dataset(path), table)


def test_a_packed_copy_of_format_1_is_unpacked(path):
    plain = xr.load_dataset(ROOT / "tests/data/format_1.nc")
    plain.to_netcdf(path, encoding={"e": {"dtype": "i4", "scale_factor": 1e-6, "_FillValue": -1}})
    assert_close(read(path).e, plain.e, 1e-6)


def test_attributes_in_format_1_do_not_change_values(path):
    path.write_bytes((ROOT / "tests/data/format_1.nc").read_bytes())
    expected = read(path)
    with netCDF4.Dataset(path, "a") as file:
        file["e"].scale_factor = 1000
        file["duration"].units = "years since entry"
    table = read(path)
    xr.testing.assert_equal(table, expected)
    assert (table.e.scale_factor, table.duration.units) == (1000, "years since entry")


@pytest.mark.parametrize("name", ["L/l", "schedule", "n" * 300, " e ", "e\u0301", "string2"])
def test_any_name_comes_back(path, name):
    table = mx.semi_markov(random_rates(**{name: 2}), variables=["e"], chunks={name: 1})
    mx.save(table, path)
    xr.testing.assert_identical(read(path), table.compute())
    xr.testing.assert_identical(mx.rebuild(path, chunks={name: 1}).compute(), table.compute())
    assert mx.read_rates(path).dims[0] == name
    table = mx.semi_markov(random_rates(), variables=["e"]).assign_coords({"birth year": 1950})
    table[name] = table.e / 2
    mx.save(table, path)
    xr.testing.assert_identical(read(path), table)


def test_names_that_cannot_be_saved(path):
    with pytest.raises(mx.InputError, match="name 3, which is not text"):
        mx.save(xr.Dataset({3: 1.0}), path)
    with pytest.raises(mx.InputError, match="too long"):
        mx.save(xr.Dataset({"x": 1.0}), path.with_name("n" * 300))


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_an_older_files_permissions_hold(path, monkeypatch):
    mx.save(xr.Dataset({"x": 1.0}), path)
    path.chmod(0o444)
    with pytest.raises(mx.InputError, match=r"read-only.*make it writable"):
        mx.save(xr.Dataset({"x": 2.0}), path)
    assert read(path).x == 1

    def modes(block):
        (temporary,) = path.parent.glob("*.part")
        return block + stat.S_IMODE(temporary.stat().st_mode)

    flushed = []
    monkeypatch.setattr(files.os, "fsync", lambda number: flushed.append(os.fstat(number).st_ino))
    path.chmod(0o600)
    mx.save(xr.Dataset({"x": ("i", dask.array.zeros(1).map_blocks(modes, meta=np.empty(0)))}), path)
    assert read(path).x.item() == stat.S_IMODE(path.stat().st_mode) == 0o600
    assert flushed[-1] == path.parent.stat().st_ino


@pytest.mark.skipif(sys.platform == "win32", reason="a file that is held could not be replaced")
def test_a_loaded_table_outlives_its_file_and_then_lets_it_go(path):
    table = mx.semi_markov(random_rates())
    mx.save(table, path)
    loaded = mx.load(path)
    mx.save(2 * table, path)
    xr.testing.assert_identical(loaded.copy(deep=True), table)
    loaded = mx.load(path)
    del loaded
    gc.collect()
    netCDF4.Dataset(path, "a").close()


THREADS = """
import gc, sys
from concurrent.futures import ThreadPoolExecutor
import mslt_xr as mx
from tests.support import random_rates

def work(seed):
    rates, name = random_rates(seed, sex=2), f"{sys.argv[1]}/{seed}"
    for _ in range(4):
        mx.save(rates, name + ".nc")
        assert (mx.load(name + ".nc").rate.values == rates.values).all()
        assert (mx.read_rates(name + ".nc").values == rates.values).all()
        assert (mx.read_rates(name + "-plain.nc", chunks="auto").values == rates.values).all()

for seed in range(4):
    random_rates(seed, sex=2).to_netcdf(f"{sys.argv[1]}/{seed}-plain.nc")
sys.setswitchinterval(1e-5)
list(ThreadPoolExecutor(4).map(work, range(4)))
"""


def test_the_users_own_threads(tmp_path):
    subprocess.run([sys.executable, "-c", THREADS, tmp_path], cwd=ROOT, check=True, timeout=300)


def test_an_archive_in_format_2_opens_whole():
    rows = published("palloni_exponential_msm").set_index(["origin", "destination"]).to_xarray()
    for frozen in (ROOT / "tests/data/format_2.nc", ROOT / "tests/data/format_2_parts"):
        table = read(frozen)
        assert (table.attrs["frozen"], table.e.scale_factor) == (True, 1000)
        assert_close(
            table.sel({"as/of": "printed", "entry_age": 0, "duration": 15}), rows[["P", "e"]], 1e-8
        )
        assert_close(mx.read_rates(frozen)[0].squeeze(drop=True), mx.example("palloni"), 0)
        xr.testing.assert_allclose(mx.rebuild(frozen), table, rtol=1e-12)
