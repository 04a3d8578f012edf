import shutil
import subprocess
import sys

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mslt_xr as mx
from mslt_xr.archive import writer
from mslt_xr.core.netcdf.library import has_zstd
from tests.support import ROOT, assert_close, published, random_rates


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.nc"


@pytest.fixture
def old(path):
    """Put a file at `path`, and check afterwards that it is still whole and alone."""
    mx.save(mx.markov(mx.example("palloni")), path)
    contents = path.read_bytes()
    yield path
    assert path.read_bytes() == contents
    assert list(path.parent.iterdir()) == [path]


def read(path, **options):
    with mx.load(path, **options) as table:
        return table.load()


def test_plain_xarray_and_ncdump_read_it(path):
    table = mx.semi_markov(mx.example("belgium_1970"), method="independent")
    mx.save(table, path)
    with xr.open_dataset(path) as plain:
        xr.testing.assert_equal(plain.sel(origin="married"), table.sel(origin="married"))
        assert plain.attrs["mslt_xr_format"] == 2
    assert_close(mx.read_rates(path).squeeze(drop=True), mx.example("belgium_1970"), 0)
    if not shutil.which("ncdump"):
        pytest.skip("ncdump is not installed")
    dump = subprocess.run(["ncdump", path], capture_output=True, text=True, check=True).stdout
    assert "double P(entry_age, duration, origin, destination)" in dump
    assert "group: schedule" in dump


@pytest.mark.parametrize("chunks", [None, {"entry_age": 4, "sex": 1}])
@pytest.mark.parametrize("compression", [None, "zlib", "zstd"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_storage_options(path, monkeypatch, chunks, compression, dtype):
    if compression == "zstd" and sys.platform == "win32" and not has_zstd():
        pytest.skip("this netCDF4 has no zstd")
    monkeypatch.setattr(writer, "_SLAB_BYTES", 2000)
    table = mx.semi_markov(random_rates(sex=2), step=1 / 3, chunks=chunks)
    mx.save(table, path, compression=compression, dtype=dtype)
    xr.testing.assert_equal(read(path, chunks="auto"), table.astype(dtype).compute())
    xr.testing.assert_equal(mx.rebuild(path, chunks=chunks).compute(), table.compute())


def mortality(rates):
    return rates.isel(duration=0, drop=True).sel(origin=["s0"], destination=["dead0"])


SHARES = {"age": [20, 23], "state": ["well", "ill"]}
BUILDS = [
    lambda r: mx.duration_dependent(r, preserve=[("s0", "s1")], time_in_state=1, entry_age=21),
    lambda r: mx.semi_markov(r, radix=xr.DataArray([1, 2], coords=[r.sex]), open_ended=True),
    lambda r: mx.semi_markov((r / 2).rename("probability").rename(age="entry_age")),
    lambda r: mx.cohort(r, radix={("s0", 0): 5, ("s1", 2): 3}, by_time_in_state=True),
    lambda r: mx.cohort(r, radix=1, preserve=zip(["s0"], ["s1"], strict=True)),
    lambda r: mx.cohort(r, radix=1, model="semi_markov", time_in_state=1, entry_age=22),
    lambda r: mx.birth_death(r.isel(duration=0), radix={"s0": 5}, step=0.5),
    lambda r: mx.continuous_time(r, preserve=[("s0", "s1")], tolerance=1e-4, entry_age=21),
    lambda r: mx.cohort(r, radix=1, model="continuous_time", tolerance=1e-4),
    lambda r: mx.ordinary_table(mortality(r).assign_coords(ax=("age", np.full(6, 0.4)))),
    lambda r: mx.sullivan(mortality(r), xr.DataArray([[0.7, 0.3]] * 2, SHARES)),
    lambda r: mx.markov(
        mx.as_schedule(r.isel(duration=0, drop=True) / 2, kind="probabilities", step=0.5)
    ),
    lambda r: mx.birth_death(
        xr.Dataset({"events": r, "exposure": 1 + r.sum("destination")}).isel(duration=0), radix=9
    ),
]


@pytest.mark.filterwarnings("ignore:The default model")
@pytest.mark.filterwarnings("ignore:The birth-death table")  # the counts are arbitrary
@pytest.mark.parametrize("build", BUILDS)
def test_every_model_is_saved_and_rebuilt(path, build):
    table = build(random_rates(sex=2))
    mx.save(table, path)
    xr.testing.assert_identical(read(path), table)
    xr.testing.assert_identical(mx.rebuild(path), table)


def test_the_stored_schedule_follows_slices_and_never_belongs_to_another_table(path):
    rates = random_rates(sex=2)
    table = mx.semi_markov(rates)
    women, men = (mx.semi_markov(rates.isel(sex=i)) for i in (0, 1))
    rates *= 2
    for part in (table, table[["e"]], table.isel(entry_age=1, origin=[2, 0]).assign_coords(year=1)):
        mx.save(part.sel(sex="sex1"), path, dtype="float32")
        mx.save(read(path), path)
        xr.testing.assert_identical(mx.rebuild(path), men)
    with pytest.raises(mx.InputError, match="Did you mean 'step'"):
        mx.rebuild(path, stepp=1)
    joined = xr.concat([women, men], "sex")
    lazy, doubled = mx.semi_markov(rates, chunks="auto"), mx.semi_markov(rates)
    changed = table.copy(deep=True)
    changed -= doubled
    for other in (
        joined,
        joined.isel(sex=1),
        table.mean("sex"),
        table - table,
        changed,
        table.cumsum("sex"),
        table.assign_coords(sex=["sex1", "sex0"]),
        lazy.assign_coords(sex=["sex1", "sex0"]),
        xr.concat([table.isel(sex=[0]), doubled.isel(sex=[1])], "sex"),
        xr.concat([table.isel(entry_age=[0]), doubled.isel(entry_age=[1])], "entry_age"),
    ):
        mx.save(other, path)
        xr.testing.assert_identical(read(path), other.compute())
        with pytest.raises(mx.InputError, match="holds no schedule"):
            mx.rebuild(path)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (pd.CategoricalIndex(["b", "a"]), ["b", "a"]),
        (pd.Index([2, 1], dtype="Int64"), [2, 1]),
        (pd.Index(["NA", "Zürich"], dtype="string"), ["NA", "Zürich"]),
        (pd.Index([1, "one"]), [1, "one"]),
        (pd.Index([True, False]), [True, False]),
        (pd.interval_range(0, 2), ["(0, 1]", "(1, 2]"]),
        (pd.period_range("2020", periods=2, freq="Y"), ["2020", "2021"]),
        (pd.date_range("2020", periods=2), list(pd.date_range("2020", periods=2))),
    ],
)
def test_labels_that_netcdf_has_no_type_for(path, labels, expected):
    table = mx.semi_markov(random_rates(group=2).assign_coords(group=labels))
    mx.save(table, path)
    for again in (read(path), mx.rebuild(path)):
        assert again.indexes["group"].tolist() == expected
        np.testing.assert_array_equal(again.e, table.e)


def test_stacked_strata_mixed_states_and_odd_attributes(path):
    rates = random_rates(live=2, region=2, sex=2).stack(group=["region", "sex"])
    rates = rates.assign_coords(origin=[1, 2], destination=pd.Index([1, 2, "dead"]))
    table = mx.semi_markov(rates).assign_attrs(checked=True, by=None, notes={"a": [1]})
    mx.save(table, path)
    xr.testing.assert_identical(read(path), table)
    xr.testing.assert_equal(mx.rebuild(path), table)


def test_a_measure_is_saved(path):
    parts = mx.decompose(random_rates(1), random_rates(2), origin="s0", chunks="auto")
    mx.save(parts, path)
    xr.testing.assert_identical(read(path), parts.compute())
    mx.save(parts.contribution, path)
    assert list(read(path)) == ["contribution"]


@pytest.mark.parametrize("chunks", [None, {"sex": 1}])
def test_saving_over_the_file_that_a_table_is_read_from(path, chunks):
    table = mx.semi_markov(random_rates(sex=2))
    mx.save(table, path)
    with mx.load(path, chunks=chunks) as lazy:
        mx.save(lazy.isel(sex=[1]), path)
    xr.testing.assert_identical(read(path), table.isel(sex=[1]))
    with pytest.raises(mx.InputError, match="replaced since it was loaded"):
        lazy.compute()
    mx.save(mx.semi_markov(mx.read_rates(path, chunks="auto"), step=0.5), path)
    assert_close(read(path), mx.semi_markov(random_rates(sex=2).isel(sex=[1]), step=0.5))


def test_a_file_is_opened_many_times_while_it_is_open(path):
    table = mx.semi_markov(random_rates(sex=2))
    mx.save(table, path)
    held = mx.load(path)
    for _ in range(20):
        held, earlier = mx.load(path), held
        earlier.close()
        xr.testing.assert_equal(xr.load_dataset(path), table)
    xr.testing.assert_identical(held, table)
    held.close()


def test_bad_rates_in_a_late_block(old):
    rates = random_rates(region=9)
    rates[-1, 0, 0, 0, 1] = -1
    with pytest.raises(mx.InputError, match="region8"):
        mx.save(mx.semi_markov(rates, chunks={"region": 1}), old)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file size")
def test_a_full_disk(old):
    script = f"""
import resource, mslt_xr as mx
table = mx.semi_markov(mx.example("belgium_1970"))
save = mx.save
for limit in (100_000, 2_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
    try:
        save(table, {str(old)!r})
    except OSError as error:
        print(error)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout.count("The disk may be full") == 2


def test_a_table_larger_than_the_disk_is_refused_at_once(old):
    rates = random_rates(ages=100, durations=None).chunk().expand_dims(draw=10_000)
    with pytest.raises(OSError, match="free"):
        mx.save(mx.semi_markov(rates, step=1 / 480, chunks={"draw": 100, "entry_age": -1}), old)


def test_files_that_are_not_archives(path):
    def refused(message):
        with pytest.raises(mx.InputError, match=message):
            mx.load(path)

    refused("no file")
    path.write_text("age,rate\n")
    refused("not a netCDF file")
    xr.Dataset({"x": 1}).to_netcdf(path)
    refused("did not write")
    mx.save(mx.markov(mx.example("palloni")), path)
    with netCDF4.Dataset(path, "a") as file:
        file.mslt_xr_format = 3
    refused("format 3.*Upgrade")
    path.write_bytes(path.read_bytes()[:-5000])
    refused("cut short")


def test_a_misleading_name_or_a_missing_folder(tmp_path):
    with pytest.raises(mx.InputError, match=r"mx\.export"):
        mx.save(mx.example("palloni"), tmp_path / "table.csv")
    with pytest.raises(mx.InputError, match="no folder"):
        mx.save(mx.example("palloni"), tmp_path / "absent" / "table.nc")


def test_an_archive_in_format_1_opens_whole():
    frozen = ROOT / "tests" / "data" / "format_1.nc"
    table = read(frozen)
    assert list(table) == ["A", "a", "m", "P", "l", "L", "e"]
    assert table.P.dims == ("région", "entry_age", "duration", "origin", "destination")
    assert table["région"].values.tolist() == ["as printed", "halved"]
    assert table.radix.values.tolist() == [1, 2, 3]
    assert (table.attrs["model"], table.attrs["frozen"], table.e.units) == ("markov", True, "year")
    rows = published("palloni_exponential_msm").set_index(["origin", "destination"]).to_xarray()
    printed = table.sel({"région": "as printed", "entry_age": 0, "duration": 15})
    assert_close(printed, rows[["P", "e"]], 1e-8)
    assert_close(mx.read_rates(frozen)[0].squeeze(drop=True), mx.example("palloni"), 0)
    xr.testing.assert_allclose(mx.rebuild(frozen), table, rtol=1e-12)
