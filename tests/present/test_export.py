import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest

import mslt_xr as mx
from mslt_xr.present import export
from mslt_xr.present.export import write_table

LABELS = ["=1+1", "+1", "-x", "@SUM(A1)", " =A1", "#N/A", "15-19", "Liège"]


@pytest.fixture
def frame():
    index = pd.MultiIndex.from_product([LABELS, [-1.5]], names=["=region", "age"])
    columns = pd.MultiIndex.from_tuples([("n", ""), ("e", "=ill"), ("=e", 0)])
    return pd.DataFrame([[np.inf, -0.25, np.nan]] * len(LABELS), index, columns)


def test_csv_labels_are_never_formulas_and_numbers_stay_numbers(frame, tmp_path):
    write_table(frame.rename(index={"#N/A": "a;=1"}), tmp_path / "table.csv")
    with (tmp_path / "table.csv").open(encoding="utf-8", newline="") as stream:
        header, *rows = csv.reader(stream)
    assert header == ["'=region", "age", "n", "e(=ill)", "'=e(0)"]
    assert [row[0] for row in rows] == [*(f"'{x}" for x in LABELS[:5]), "a;'=1", *LABELS[6:]]
    assert rows[0][1:] == ["-1.5", "inf", "-0.25", ""]


def test_excel_labels_are_text_as_typed(frame, tmp_path):
    write_table(frame, tmp_path / "table.XLSX")
    header, *rows = openpyxl.load_workbook(tmp_path / "table.XLSX").active.rows
    assert [cell.value for cell in header] == ["=region", "age", "n", "e(=ill)", "=e(0)"]
    assert [row[0].value for row in rows] == LABELS
    assert {cell.data_type for cell in [*header, *(row[0] for row in rows)]} == {"s"}
    assert [cell.value for cell in rows[0][1:]] == [-1.5, "inf", -0.25, None]


def test_a_life_table_comes_back_from_csv_unrounded(tmp_path):
    frame = mx.life_table(mx.cohort(mx.example("illness"), radix=1000))
    write_table(frame, tmp_path / "table.csv")
    back = pd.read_csv(tmp_path / "table.csv", index_col="age")
    np.testing.assert_allclose(back, frame, rtol=1e-12)


def test_a_refused_table_leaves_the_old_file(frame, tmp_path, monkeypatch):
    path = tmp_path / "table.xlsx"
    path.write_text("old")
    with pytest.raises(mx.InputError, match="control character"):
        write_table(frame.rename(index={"+1": "bell\x07"}), path)
    with pytest.raises(mx.InputError, match=r"\.csv or \.xlsx"):
        write_table(frame, tmp_path / "table.xls")
    monkeypatch.setattr(export, "EXCEL_ROWS", len(frame))
    with pytest.raises(mx.InputError, match="9 rows"):
        write_table(frame, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
