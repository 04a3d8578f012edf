"""Folders of parts."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
import xarray as xr

import mslt_xr as mx
from mslt_xr.archive import blocks, fingerprint, writer
from tests.archive.test_archive import read
from tests.archive.test_trust import zero
from tests.support import ROOT, assert_close, random_rates

RATES = random_rates(region=3).assign_coords(region=["West", "East", "Zürich"])
CHUNKS = {"region": 1, "entry_age": 4}


def lazy(rates=RATES, **options):
    return mx.semi_markov(rates, **{"chunks": CHUNKS, "variables": ["P", "e"]} | options)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("finished") / "table"
    mx.save(lazy(), path, parts=True)
    return path


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "table")


@pytest.fixture(scope="module")
def expected():
    return lazy().compute()


def files(folder):
    return {p.name: (p.stat().st_ino, p.stat().st_mtime_ns) for p in sorted(folder.glob("*.nc"))}


def rewritten(folder, table):
    before = files(folder)
    mx.save(table, folder, parts=True)
    return [int(name[5:-3]) for name, now in files(folder).items() if before.get(name) != now]


def test_a_folder_reads_like_a_file(finished, expected):
    assert len(files(finished)) == 6
    for chunks in (None, "auto", {"origin": 2}):
        xr.testing.assert_identical(read(finished, chunks=chunks), expected)
    selection = {"region": [2, 0], "entry_age": slice(3, 5), "origin": 1}
    xr.testing.assert_identical(mx.load(finished).isel(selection), expected.isel(selection))
    xr.testing.assert_identical(mx.rebuild(finished, chunks=CHUNKS).compute(), expected)
    assert_close(mx.read_rates(finished), RATES, 0)
    assert_close(read(finished / "part-000003.nc"), expected.isel(region=[1], entry_age=[4, 5]))


@pytest.mark.parametrize("chunks", [None, "auto"])
def test_one_call_joins_the_parts(finished, expected, tmp_path, chunks):
    mx.save(mx.load(finished, chunks=chunks), tmp_path / "one.nc")
    xr.testing.assert_identical(read(tmp_path / "one.nc"), expected)
    assert_close(mx.rebuild(tmp_path / "one.nc"), expected)


def test_plain_xarray_reads_the_parts(tmp_path, expected):
    mx.save(
        lazy(RATES.sortby("region"), chunks={"region": 2, "entry_age": 4}), tmp_path, parts=True
    )
    with xr.open_mfdataset(f"{tmp_path}/*.nc", data_vars="minimal") as plain:
        assert_close(plain, expected)


def test_plain_xarray_reads_unsorted_text_labels_in_the_order_of_the_files(tmp_path, expected):
    mx.save(lazy(chunks={"region": 2}), tmp_path, parts=True)
    nested = {"combine": "nested", "concat_dim": "region", "data_vars": "minimal"}
    with xr.open_mfdataset(f"{tmp_path}/*.nc", **nested) as plain:
        assert_close(plain, expected)
        assert plain.region.equals(expected.region)


def test_a_table_in_memory_and_a_measure(tmp_path, expected, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 9000)
    mx.save(expected, tmp_path / "table", parts=True, dtype="float32", compression="zlib")
    assert len(files(tmp_path / "table")) > 1
    xr.testing.assert_equal(read(tmp_path / "table"), expected.astype("float32"))
    assert_close(mx.rebuild(tmp_path / "table"), expected)
    mx.save(lazy().e.sum("destination"), tmp_path / "sum", parts=True)
    assert rewritten(tmp_path / "sum", lazy().e.sum("destination")) == []
    assert_close(read(tmp_path / "sum").e, expected.e.sum("destination"))
    with pytest.raises(mx.InputError, match="other input"):
        mx.save(lazy().e.max("destination"), tmp_path / "sum", parts=True)


def test_one_changed_part_leaves_the_folder_without_a_schedule(tmp_path):
    table = lazy()
    table.e[2, 5] = 0
    mx.save(table, tmp_path, parts=True)
    with pytest.raises(mx.InputError, match="no schedule"):
        mx.rebuild(tmp_path)


def test_only_missing_and_damaged_parts_are_written_again(folder, expected):
    parts = sorted(folder.glob("*.nc"))
    assert rewritten(folder, lazy()) == []
    parts[0].unlink()
    parts[1].write_bytes(parts[1].read_bytes()[:9000])
    with pytest.raises(mx.InputError, match=r"2 of its 6 parts.*000000.nc to part-000001.nc\)"):
        mx.load(folder)
    status = parts[4].stat()
    zero(parts[4], expected.e[2, :4])
    if sys.platform != "win32":  # which keeps no time of change but this one
        os.utime(parts[4], ns=(status.st_atime_ns, status.st_mtime_ns))
    shutil.copy(parts[3], parts[5])
    (folder / "part-000000.nc.0123abcd.part").write_text("left by a kill")
    assert rewritten(folder, lazy()) == [0, 1, 4, 5]
    assert not list(folder.glob("*.part"))
    xr.testing.assert_identical(read(folder), expected)


def test_a_damaged_or_misplaced_part_is_never_read(folder, expected):
    zero(folder / "part-000000.nc", expected.e[0, :4])
    table = mx.load(folder)
    shutil.copy(folder / "part-000002.nc", folder / "part-000004.nc")
    for region, message in [
        (0, r"000000.nc is damaged.*Delete that part"),
        (2, "has been renamed"),
    ]:
        with pytest.raises(mx.InputError, match=message):
            table.isel(region=region).load()


@pytest.mark.parametrize("contents", [None, b"", b"\x89HDF\r\n\x1a\n"])
def test_a_lost_index_is_written_again(folder, expected, contents):
    index = folder / "index.mslt"
    index.unlink() if contents is None else index.write_bytes(contents)
    with pytest.raises(mx.InputError, match=r"index\.mslt"):
        mx.load(folder)
    with pytest.raises(mx.InputError, match="no part of this table"):
        mx.save(lazy(RATES * 2), folder, parts=True)
    assert rewritten(folder, lazy()) == []
    xr.testing.assert_identical(read(folder), expected)


@pytest.mark.parametrize(
    ("table", "options", "difference"),
    [
        (lambda: lazy(RATES.where(RATES.max() != RATES, 0)), {}, "other input"),
        (lambda: lazy((RATES * 1.01).chunk()), {}, "other input"),
        (lambda: lazy(method="linear"), {}, "other options"),
        (lambda: lazy(RATES.assign_coords(region=[1, 2, 3])), {}, "other labels"),
        (lambda: lazy(chunks={"region": 2}), {}, "other chunks"),
        (lazy, {"dtype": "float32"}, "dtype"),
    ],
)
def test_another_tables_folder_is_refused(folder, table, options, difference):
    (folder / "part-000002.nc").unlink()
    before = files(folder)
    with pytest.raises(mx.InputError, match=difference):
        mx.save(table(), folder, parts=True, **options)
    assert files(folder) == before


def test_shares_at_once_and_twice(tmp_path, expected):
    def share(which):
        mx.save(lazy(), tmp_path / "table", parts=True, share=(which, 4))

    list(ThreadPoolExecutor(4).map(share, [1, 2, 2, 4]))
    with pytest.raises(mx.InputError, match=r"1 of its 6 parts is missing.*part-000003"):
        mx.load(tmp_path / "table")
    share(3)
    xr.testing.assert_identical(read(tmp_path / "table"), expected)


def test_a_failure_keeps_the_finished_parts(tmp_path, expected, monkeypatch):
    def full_disk(self, path, section, write=writer.Writer.write):
        if section.labels.region.item() == "Zürich":
            raise OSError("No space left on device")
        write(self, path, section)

    with monkeypatch.context() as patch:
        patch.setattr(writer.Writer, "write", full_disk)
        with pytest.raises(OSError, match="No space"):
            mx.save(lazy(), tmp_path, parts=True)
    assert not list(tmp_path.glob("*.part"))
    assert rewritten(tmp_path, lazy()) == [4, 5]
    xr.testing.assert_identical(read(tmp_path), expected)


ELSEWHERE = """
import sys
import mslt_xr as mx
from mslt_xr.archive import fingerprint

fingerprint._COMPUTED_BYTES = 0
table = mx.semi_markov(mx.read_rates(sys.argv[1] + "/rates.nc", chunks={"region": 1}))
mx.save(table, sys.argv[1] + "/table", parts=True, share=(1, 2))
mx.save(table.e * 2, sys.argv[1] + "/twice", parts=True, share=(1, 2))
"""


def test_another_process_knows_input_too_large_to_hash(tmp_path, expected, monkeypatch):
    RATES.to_netcdf(tmp_path / "rates.nc")
    command = [sys.executable, "-c", ELSEWHERE, tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, env=os.environ | {"PYTHONHASHSEED": "random"})
    monkeypatch.setattr(fingerprint, "_COMPUTED_BYTES", 0)
    table = mx.semi_markov(mx.read_rates(tmp_path / "rates.nc", chunks={"region": 1}))
    mx.save(table, tmp_path / "table", parts=True, share=(2, 2))
    assert_close(read(tmp_path / "table"), expected)
    if dask.__version__ < "2026":
        pytest.skip("this dask names the same calculation differently in each process")
    mx.save(table.e * 2, tmp_path / "twice", parts=True, share=(2, 2))
    np.testing.assert_allclose(read(tmp_path / "twice").e, 2 * expected.e)


def test_places_and_shares_that_are_refused(finished, tmp_path):
    def refused(message, path, **options):
        with pytest.raises(mx.InputError, match=message):
            mx.save(xr.Dataset({"x": 1.0}), path, **options)

    mx.save(xr.Dataset({"x": 1.0}), tmp_path / "older.nc")
    refused("is a file", tmp_path / "older.nc", parts=True)
    refused("holds older.nc", tmp_path, parts=True)
    refused("no folder", tmp_path / "a" / "b", parts=True)
    refused("Add parts=True", finished)
    refused("in a folder of parts", finished / "one.nc")
    refused("Add parts=True", tmp_path / "new", share=(1, 2))
    for share in [(0, 2), (3, 2), 1, (1.5, 2)]:
        refused("from 1 to N", tmp_path / "new", parts=True, share=share)
    assert os.listdir(tmp_path) == ["older.nc"]
