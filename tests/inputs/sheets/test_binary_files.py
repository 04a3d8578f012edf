"""Workbooks, Stata and Parquet files, and small files that unpack to vast ones."""

import datetime
import gzip
import io
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from xarray.testing import assert_identical

import mslt_xr as mx
from mslt_xr.inputs.sheets import file_formats
from mslt_xr.inputs.sheets.table import read_table
from tests.inputs.samples import RATES, case, deaths, frame, rates, refused
from tests.support import ROOT


def workbook(cells=(), replacing=()):
    """Give a small table of rates, with other cells set and with its XML edited."""
    book = openpyxl.Workbook()
    for row in [["age", "a->dead"], [0, 0.1], [1, 0.2]]:
        book.active.append(row)
    for address, value in dict(cells).items():
        book.active[address] = value
    book.save(saved := io.BytesIO())
    edited = io.BytesIO()
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(edited, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            text = old.read(name).replace(b"<v></v>", b"<v/>").replace(b"<v />", b"<v/>")
            for before, after in replacing:
                text = text.replace(before, after)
            new.writestr(name, text)
    return io.BytesIO(edited.getvalue())


def test_formulas_without_values():
    with refused("sheet 'Sheet': the cell D2 holds a formula"):
        mx.read_rates(case("formulas_without_values.xlsx"))


@pytest.mark.parametrize(
    ("cells", "replacing", "address"),
    [
        ({"A3": "=A2+1"}, [], "A3"),
        ({"A4": "=A3+1", "B4": "=B3"}, [], "A4"),
        ({"B3": "=B2*2"}, [(b"<v/>", b"<v>0</v>")], "B3"),
    ],
)
def test_other_formulas_without_values(cells, replacing, address):
    with refused(f"the cell {address} holds a formula"):
        mx.read_rates(workbook(cells, replacing), missing="zero")


def test_formulas_that_do_no_harm():
    saved = workbook({"B3": "=B2*2"}, [(b"<v/>", b"<v>0.2</v>")])
    unused = workbook({"C1": "note", "C2": "=B2"})
    for book in (saved, unused, workbook({"B5": "=SUM(B2:B3)"})):
        assert deaths(mx.read_rates(book)) == [0.1, 0.2]


def test_an_old_workbook():
    path = case("old_workbook.xls")
    assert_identical(mx.read_rates(path), rates())
    row = read_table(path, {}, sheet="Types").cells.loc[2].tolist()
    assert row == [60, datetime.datetime(2001, 2, 3), True, "#ERROR"]
    with refused("cannot be read as xls"):
        mx.read_rates(io.BytesIO(path.read_bytes()[:900]))


def test_stata_with_one_label_for_two_values():
    table = frame().assign(destination=[2, 3, 4] * 4)
    labels = {"destination": {2: "ill", 3: "dead", 4: "dead"}}
    table.to_stata(file := io.BytesIO(), value_labels=labels, version=118, convert_strl=["origin"])
    assert_identical(mx.read_rates(io.BytesIO(file.getvalue())), rates())


def parquet(column, **options):
    pq.write_table(pa.table({"note": column}), file := io.BytesIO(), store_schema=False, **options)
    return io.BytesIO(file.getvalue())


def repeated(text, rows):
    return pa.DictionaryArray.from_arrays(np.zeros(rows, dtype=np.int32), [text])


def stata_with_one_long_text():
    table = pd.DataFrame({"note": ["x" * 5000] * 400})
    table.to_stata(file := io.BytesIO(), version=118, convert_strl=["note"])
    return io.BytesIO(file.getvalue())


@pytest.mark.parametrize(
    "make",
    [
        lambda: parquet(repeated("x" * 5000, 400)),
        lambda: parquet(pa.ListArray.from_arrays([0, 400], repeated("x" * 5000, 400))),
        lambda: parquet(pa.ListArray.from_arrays([0, 10**6], np.zeros(10**6))),
        lambda: parquet(["x" * 5000] * 400, use_dictionary=False, compression="zstd"),
        lambda: parquet(
            ["x" * 5000] * 400, use_dictionary=False, column_encoding="DELTA_BYTE_ARRAY"
        ),
        stata_with_one_long_text,
    ],
)
def test_the_limit_counts_a_value_as_often_as_it_is_used(make, monkeypatch):
    file = make()
    monkeypatch.setattr(file_formats, "MAX_BYTES", 10**6)
    assert len(file.getvalue()) < 10**5
    with refused("and the limit is"):
        mx.read_rates(file)


UNDER_A_CAP = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, 3 * 10**9))
import mslt_xr as mx
for path in sys.argv[1:]:
    try:
        mx.read_rates(path)
    except mx.InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_oversized_files_are_refused_under_a_cap(tmp_path):
    wide = ",".join(["age", *(f"c{at}" for at in range(4000))]) + "\n"
    files = {
        "the cell XFD50000": workbook({"XFD50000": 1}).getvalue(),
        "and the limit is": parquet(repeated("x" * 40_000, 100_000)).getvalue(),
        "unpacks to over": gzip.compress(RATES.encode()) + gzip.compress(b"\n" * 2**22) * 100,
        "has 4,001,004,001 cells": (wide + "1\n" * 10**6).encode(),
    }
    for at, data in enumerate(files.values()):
        (tmp_path / str(at)).write_bytes(data)
    command = [sys.executable, "-c", UNDER_A_CAP, *sorted(tmp_path.iterdir())]
    lines = subprocess.run(command, capture_output=True, text=True, check=True, cwd=ROOT).stdout
    for cause, line in zip(files, lines.splitlines(), strict=True):
        assert cause in line
