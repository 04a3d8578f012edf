"""Writing a printed table for a spreadsheet, in which no label can act as a formula."""

import csv
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import InputError, require, show
from ..core.files import replacing

EXCEL_ROWS, EXCEL_COLUMNS, EXCEL_TEXT = 1_048_576, 16_384, 32_767
#: Where a spreadsheet may see a formula begin. Many locales split a CSV line at a semicolon.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a frame, index first and under one row of headers, as CSV or Excel by the suffix.

    Excel cells are typed, so labels stay as they are. In CSV, a label that could start a formula
    gets an apostrophe in front. NaN is an empty cell.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".xlsx"):
        raise InputError(f"Cannot tell how to write {path}. End its name in .csv or .xlsx.")
    with replacing(path) as temporary:
        (_write_csv if suffix == ".csv" else _write_excel)(frame, temporary)


def _rows(frame: pd.DataFrame) -> Iterator[list[Any]]:
    yield [*(str(name or "") for name in frame.index.names), *map(_header, frame.columns)]
    nested = isinstance(frame.index, pd.MultiIndex)
    for labels, *values in frame.itertuples(name=None):
        yield [_plain(value) for value in (*(labels if nested else [labels]), *values)]


def _header(column: Any) -> str:
    name, *rest = column if isinstance(column, tuple) else (column,)
    return f"{name}{''.join(f'({part})' for part in rest if part != '')}"


def _plain(value: Any) -> Any:
    """Give a finite number, text, or None for a missing value."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if isinstance(value, int | float | None) else str(value)


def _write_csv(frame: pd.DataFrame, path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as stream:
        csv.writer(stream).writerows(
            [_FORMULA.sub(r"\1'", cell) if isinstance(cell, str) else cell for cell in row]
            for row in _rows(frame)
        )


def _write_excel(frame: pd.DataFrame, path: Path) -> None:
    openpyxl = require("openpyxl", "excel")
    rows, columns = len(frame) + 1, frame.shape[1] + frame.index.nlevels
    if rows > EXCEL_ROWS or columns > EXCEL_COLUMNS:
        raise InputError(
            f"The table has {rows:,} rows and {columns:,} columns, and Excel holds {EXCEL_ROWS:,} "
            f"and {EXCEL_COLUMNS:,}. Write a .csv file, or select part of the table."
        )
    for text in (cell for row in _rows(frame) for cell in row if isinstance(cell, str)):
        if _CONTROL.search(text) or len(text) > EXCEL_TEXT:
            raise InputError(
                f"Excel cannot hold the label {show(text[:60])}: it has a control character or is "
                "too long. Rename it, or write a .csv file."
            )
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("life table")
    sheet.freeze_panes = f"{openpyxl.utils.get_column_letter(frame.index.nlevels + 1)}2"

    def as_text(text: str) -> Any:
        cell = openpyxl.cell.WriteOnlyCell(sheet, text)
        cell.data_type = "s"
        cell.quotePrefix = bool(_FORMULA.match(text))  # it stays text when the cell is edited
        return cell

    for row in _rows(frame):
        sheet.append([as_text(cell) if isinstance(cell, str) else cell for cell in row])
    book.save(path)
