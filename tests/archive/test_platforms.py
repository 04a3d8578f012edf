"""Archives on laptops and shared clusters: any name, any processor, any earlier version."""

import os
import shutil
import subprocess
import sys
import tempfile
from unittest.mock import MagicMock

import dask
import netCDF4
import numpy as np
import pytest
import xarray as xr

import mslt_xr as mx
from mslt_xr.archive import fingerprint, writer, writing
from mslt_xr.core import files
from mslt_xr.core.netcdf import library
from tests.archive.test_archive import read
from tests.archive.test_fits import FITS
from tests.archive.test_parts import RATES, lazy, rewritten
from tests.release.programs.invented import SCHEDULES
from tests.release.programs.second.files import FILES
from tests.support import assert_close, random_rates

on_windows = pytest.mark.skipif(sys.platform != "win32", reason="is about Windows")
NAMES = ["Zürich José", "Ελλάδα", "日本語", "a #mode=b [c] 50%"]
if sys.platform == "linux":
    NAMES += ["back\\slash", os.fsdecode(b"latin \xe9")]


@pytest.mark.parametrize("parts", [False, True], ids=["file", "parts"])
@pytest.mark.parametrize("name", NAMES, ids=ascii)
def test_a_name_in_any_script(tmp_path, name, parts):
    (tmp_path / name).mkdir()
    path = tmp_path / name / f"{name}.nc"
    mx.save(lazy(RATES if parts else RATES * 2), path, parts=parts)
    if parts:
        (path / "part-000001.nc").write_bytes(b"torn")
    mx.save(lazy(), path, parts=parts)
    expected = lazy().compute()
    xr.testing.assert_identical(read(path), expected)
    assert_close(mx.rebuild(path), expected)
    assert_close(mx.read_rates(path, chunks="auto").compute(), RATES, 0)
    assert [found.name for found in tmp_path.glob("*/*")] == [path.name]
    assert os.listdir(tmp_path) == [name]


@pytest.mark.parametrize("name", NAMES, ids=ascii)
@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_another_programs_file_under_such_a_name(tmp_path, name, form):
    rates = random_rates(ages=2, durations=None, live=1)  # more header than values
    rates.to_netcdf(tmp_path / "plain.nc", format=form)
    path = (tmp_path / "plain.nc").rename(tmp_path / f"{name}.nc")
    for chunks in (None, "auto"):
        assert_close(mx.read_rates(path, chunks=chunks).compute(), rates, 0)


def test_such_a_folder_on_another_disk_than_the_temporary_one(tmp_path, monkeypatch):
    def other_disk(*_):
        raise OSError("Invalid cross-device link")

    for folder in ("José", "temporary"):
        (tmp_path / folder).mkdir()
    monkeypatch.setattr(os, "link", other_disk)
    monkeypatch.setattr(library, "_is_plain", lambda path: str(path).isascii())
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "José"))
    monkeypatch.setenv("PROGRAMDATA", str(tmp_path / "temporary"))
    mx.save(RATES, tmp_path / "José" / "rates.nc")
    assert_close(read(tmp_path / "José" / "rates.nc").rate, RATES, 0)
    assert [found.name for found in tmp_path.glob("*/*")] == ["rates.nc"]


def test_a_file_that_cannot_be_read_back_is_not_put_in_place(tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    path = tmp_path / "rates.nc"
    mx.save(RATES, path)
    misplaced = tmp_path / "elsewhere" / "rates.nc"
    monkeypatch.setattr(writer, "name_to_write", lambda _: files.replacing(misplaced))
    with pytest.raises(OSError, match="cannot be read back"):
        mx.save(2 * RATES, path)
    with pytest.raises(OSError, match="Nothing was written"), files.replacing(path):
        pass
    assert_close(read(path).rate, RATES, 0)


@on_windows
def test_a_file_that_is_open_is_named_before_the_work(tmp_path):
    path = tmp_path / "table.nc"
    mx.save(RATES, path)
    never = RATES.chunk()
    never.data = never.data.map_blocks(lambda _: pytest.fail("computed"), meta=np.empty([0] * 5))
    with path.open("rb"), pytest.raises(mx.InputError, match=r"table\.nc: it is open.*Close it"):
        mx.save(never, path)
    mx.save(2 * RATES, path)


@pytest.mark.parametrize("chunks", [None, "auto"])
def test_a_file_that_is_copied_over_a_loaded_one(tmp_path, chunks):
    path, newer = tmp_path / "table.nc", mx.semi_markov(RATES * 2)
    mx.save(mx.semi_markov(RATES), path)
    mx.save(newer, tmp_path / "newer.nc")
    older = mx.load(path, chunks=chunks)
    older.e.load()
    shutil.copyfile(tmp_path / "newer.nc", path)
    xr.testing.assert_identical(read(path, chunks=chunks), newer)
    with pytest.raises(mx.InputError, match="Load it again"):
        older.P.load()


def test_zstd_without_its_plugin(tmp_path, monkeypatch):
    opened = MagicMock()
    create = opened.return_value.__enter__.return_value.createVariable
    create.side_effect = RuntimeError("NetCDF: Filter error: undefined filter encountered")
    monkeypatch.setattr(netCDF4, "Dataset", opened)
    monkeypatch.setattr(writing, "has_zstd", library.has_zstd.__wrapped__)
    with pytest.raises(mx.InputError, match=r'no zstd\. Use compression="zlib"'):
        mx.save(RATES, tmp_path / "rates.nc", compression="zstd")


def on_another_processor(rates):
    last_digit = np.random.default_rng(1).choice([-4e-16, 0, 4e-16], rates.shape)
    return rates.copy(data=rates.values * (1 + last_digit))


@pytest.mark.parametrize("form", [lambda x: x, xr.DataArray.chunk], ids=["in memory", "lazy"])
def test_shares_on_processors_that_round_differently(tmp_path, form):
    mx.save(lazy(form(RATES)), tmp_path, parts=True, share=(1, 2))
    assert rewritten(tmp_path, lazy(form(on_another_processor(RATES)))) == [3, 4, 5]
    assert_close(read(tmp_path), lazy().compute())
    one_cell, swapped = RATES.copy(), RATES.copy(data=RATES.values[:, ::-1])
    one_cell[2, 3, 1, 0, 1] *= 1 + 1e-5
    for other in (one_cell, swapped, RATES * (1 + 1e-8)):
        with pytest.raises(mx.InputError, match="other input"):
            mx.save(lazy(form(other)), tmp_path, parts=True)


@pytest.mark.filterwarnings("ignore:The fit chose its own ages")
def test_draws_too_many_to_compare_are_known_by_their_fit_and_seed(tmp_path, monkeypatch):
    def table():
        draws = mx.draw(mx.load(tmp_path / "fit.nc"), 4, seed=1, chunks=2)
        return mx.markov(draws, entry_age=60, variables=["e"])

    monkeypatch.setattr(fingerprint, "_COMPUTED_BYTES", 0)
    mx.save(FITS["panel"](), tmp_path / "fit.nc")
    mx.save(table(), tmp_path / "table", parts=True, share=(1, 2))
    eigh = np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: eigh(matrix * (1 + 4e-16)))
    assert rewritten(tmp_path / "table", table()) == [1]
    fit = read(tmp_path / "fit.nc")
    mx.save(fit.assign(covariance=fit.covariance * (1 + 1e-12)), tmp_path / "fit.nc")
    with pytest.raises(mx.InputError, match="other input"):
        mx.save(table(), tmp_path / "table", parts=True)


def test_a_folder_of_the_last_release_is_finished_on_another_processor(tmp_path):
    def table(rates):
        return mx.continuous_time(rates, chunks={"sex": 1})

    folder, rates = shutil.copytree(FILES / "half", tmp_path / "t"), SCHEDULES["strata and causes"]
    with pytest.raises(mx.InputError, match="other input"):
        mx.save(table(rates * 1.001), folder, parts=True)
    assert rewritten(folder, table(on_another_processor(rates))) == [1]
    assert_close(read(folder), table(rates).compute(), 1e-9)
    unchecked = rates.copy()
    unchecked.loc[{"sex": rates.sex[1]}] *= 2
    (folder / "part-000001.nc").unlink()
    with pytest.raises(mx.InputError, match="other input"):
        mx.save(table(unchecked), folder, parts=True)


def test_a_folder_in_which_no_stratum_is_cut(tmp_path):
    for number, chunks in enumerate(["auto", {"entry_age": 4}]):
        mx.save(lazy(chunks=chunks), tmp_path / str(number), parts=True)
        xr.testing.assert_identical(read(tmp_path / str(number)), lazy().compute())
    assert read(FILES / "uncut").sizes["sex"] == 2


KILLED = """
import os, sys
import xarray as xr
import mslt_xr as mx

os.link = lambda *_: os._exit(9)
mx.save(xr.Dataset({"x": 1.0}), sys.argv[1], parts=True)
"""


def test_the_index_that_a_kill_leaves_is_removed(tmp_path):
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path]).returncode == 9
    assert list(tmp_path.glob("index.mslt.*.part"))
    mx.save(xr.Dataset({"x": 1.0}), tmp_path, parts=True)
    assert sorted(os.listdir(tmp_path)) == ["index.mslt", "part-000000.nc", "receipts"]


def test_a_run_whose_folder_is_replaced_leaves_the_new_table_alone(tmp_path):
    folder, other = tmp_path / "table", tmp_path / "other"
    mx.save(lazy(RATES * 2), other, parts=True)

    def replace_folder(block, block_id):
        if block_id[:2] == (1, 0):
            shutil.rmtree(folder)
            other.rename(folder)
        return block

    years = lazy().e
    years.data = years.data.map_blocks(replace_folder, meta=np.empty([0] * years.ndim))
    with (
        dask.config.set(scheduler="synchronous"),
        pytest.raises(mx.InputError, match="replaced by another table's folder"),
    ):
        mx.save(years, folder, parts=True)
    xr.testing.assert_identical(read(folder), lazy(RATES * 2).compute())
