"""Writing a table to a file, in which no label can act as a formula or as markup."""

import csv
import io
import itertools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.errors import InputError, require, show
from ..core.files import replacing
from ..core.remedies import Code
from ..fitting.checks.record import kind_of_check
from ..plot.parts.data import CONTRASTED
from ..plot.parts.words import Period, Words
from .expectancy_table import expectancy_table
from .fits import ratio_table
from .markup import html, latex
from .money import is_about_money, money_tables
from .text_table import TextTable, decimals_of, index_names, is_life_table, text_in
from .word import write_word

EXCEL_ROWS, EXCEL_COLUMNS, EXCEL_TEXT = 1_048_576, 16_384, 32_767
#: Where a spreadsheet may see a formula begin. Many locales split a CSV line at a semicolon.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def export(
    frame: pd.DataFrame | xr.Dataset, path: str | os.PathLike[str], *, caption: str | None = None
) -> None:
    """Write a table to CSV, Excel, Word, HTML or LaTeX. Labels stay text in each.

    Parameters
    ----------
    frame : DataFrame, or a fit
        From `expectancy_table` or `life_table`, or any other. A fit gives its ratios, and the
        result of `contrast` or `decompose` its `expectancy_table`. That of `cost_effectiveness`
        gives its strategies. That of `portfolio` gives its values, and in Excel its totals and cash
        flows too.
    path : str or path
        Ending in ``.csv``, ``.xlsx``, ``.docx``, ``.html`` or ``.tex``. CSV and Excel hold the
        numbers in full, under one row of headers; Excel shows them rounded. The others are rounded
        for reading. In CSV, a label that could start a formula gets an apostrophe in front.
    caption : str, optional
        In place of the frame's ``attrs["caption"]``. Excel has it on a second sheet, and CSV has
        none. With no caption, LaTeX is a bare ``tabular``.

    Examples
    --------
    >>> children = mx.cohort(mx.example("palloni"), radix=1000)
    >>> mx.export(mx.expectancy_table(children), "expectancies.tex")
    """
    sheets = money_tables(frame) if isinstance(frame, xr.Dataset) and is_about_money(frame) else {}
    if sheets:
        frame = [*sheets.values()][-1]
    elif isinstance(frame, xr.Dataset) and kind_of_check(frame) == "fit":
        frame = ratio_table(frame, Words())
    elif isinstance(frame, xr.Dataset) and (CONTRASTED in frame.attrs or "gap" in frame):
        frame = expectancy_table(frame)
    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"export writes a DataFrame or a fit, not a {type(frame).__name__}.",
            "Make one with {expectancy_table()} or {life_table()}, or with {}. To keep a whole "
            "table, use {save()}.",
            Code(".to_dataframe()"),
        )
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".xlsx", ".docx", ".html", ".htm", ".tex"):
        raise InputError(
            f"Cannot tell how to write {path}.",
            "End its name in .csv or .xlsx, or in .docx, .html or .tex.",
        )
    caption = frame.attrs.get("caption", "") if caption is None else caption
    with replacing(path) as temporary:
        if suffix == ".csv":
            _write_csv(frame, temporary)
        elif suffix == ".xlsx":
            _write_excel(
                sheets or {"life table" if is_life_table(frame) else "table": frame},
                caption,
                temporary,
            )
        elif suffix == ".docx":
            write_word(TextTable.of(frame), caption, temporary)
        elif suffix == ".tex":
            temporary.write_text(latex(TextTable.of(frame), caption), encoding="utf-8")
        else:
            title = caption or Path(path).stem
            page = html("table.html", grid=TextTable.of(frame), caption=caption, title=title)
            temporary.write_text(page, encoding="utf-8")


def _rows(frame: pd.DataFrame) -> Iterator[list[Any]]:
    names = index_names(frame)
    yield [*names, *map(_header, frame.columns)]
    nested = isinstance(frame.index, pd.MultiIndex)
    for labels, *values in frame.itertuples(name=None):
        labels = labels if nested else [labels][: len(names)]
        yield [_plain(value) for value in (*labels, *values)]


def _header(column: Any) -> str:
    name, *rest = column if isinstance(column, tuple) else (column,)
    return f"{name}{''.join(f'({part})' for part in rest if part != '')}"


def _plain(value: Any) -> Any:
    """Give a finite number, text, or None for a missing value."""
    value = str(value) if isinstance(value, Period) else value
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if isinstance(value, int | float | None) else text_in(value) or None


def _write_csv(frame: pd.DataFrame, path: Path) -> None:
    stream = io.StringIO()
    csv.writer(stream).writerows(
        [_FORMULA.sub(r"\1'", cell) if isinstance(cell, str) else cell for cell in row]
        for row in _rows(frame)
    )
    text = stream.getvalue()
    # Excel reads accents as UTF-8 only after a byte order mark.
    path.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _write_excel(sheets: dict[str, pd.DataFrame], caption: str, path: Path) -> None:
    widths = [_excel_widths(frame, caption) for frame in sheets.values()]
    openpyxl = require("openpyxl", "excel")
    book, letter = openpyxl.Workbook(write_only=True), openpyxl.utils.get_column_letter

    def cell_of(value: Any, decimals: int | None = None) -> Any:
        cell = openpyxl.cell.WriteOnlyCell(sheet, value)
        if isinstance(value, str):
            cell.data_type = "s"
            cell.quotePrefix = bool(_FORMULA.match(value))  # it stays text when it is edited
        elif decimals is not None:
            cell.number_format = f"{0:.{decimals}f}"
        return cell

    for (name, frame), own in zip(sheets.items(), widths, strict=True):
        sheet, stub = book.create_sheet(name), len(index_names(frame))
        sheet.freeze_panes = f"{letter(stub + 1)}2"
        for at, width in enumerate(own):
            sheet.column_dimensions[letter(at + 1)].width = width + 2
        places = [None] * stub + decimals_of(frame)
        for row in _rows(frame):
            sheet.append(list(map(cell_of, row, places)))
    if caption:
        book.create_sheet("caption").append([cell_of(caption)])
    book.save(path)


def _excel_widths(frame: pd.DataFrame, caption: str) -> list[int]:
    """Give the columns' widths, and refuse what Excel cannot hold."""
    stub = len(index_names(frame))
    rows, columns = len(frame) + 1, frame.shape[1] + stub
    if rows > EXCEL_ROWS or columns > EXCEL_COLUMNS:
        raise InputError(
            f"The table has {rows:,} rows and {columns:,} columns, and Excel holds {EXCEL_ROWS:,} "
            f"and {EXCEL_COLUMNS:,}.",
            "Write a .csv file, or select part of the table.",
        )
    widths = [10] * columns
    texts = ((at, c) for row in _rows(frame) for at, c in enumerate(row) if isinstance(c, str))
    for at, text in itertools.chain(texts, [(None, caption)]):
        if at is not None:
            widths[at] = max(widths[at], min(len(text), 60))
        if _CONTROL.search(text) or len(text) > EXCEL_TEXT:
            raise InputError(
                f"Excel cannot hold the label {show(text[:60])}: it has a control character or is "
                "too long.",
                "Rename it, or write a .csv file.",
            )
    return widths
