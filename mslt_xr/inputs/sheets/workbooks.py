"""The filled rows of an Excel worksheet. Its empty space, which can be vast, is never built."""

import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from ...core.errors import require
from .file_formats import Contents, check_limit, check_room

#: What stands for a formula's error, which must not pass for an empty cell.
ERROR = "#ERROR"
#: The most cells, empty ones included, that a worksheet may span.
MAX_SPAN = 100_000_000

_COPY = "Delete the stray cells, or copy the table alone to a fresh sheet."
_MAX_ROWS = 2**20
_FORMULA_TAG = re.compile(rb"<(?:\w+:)?f[ >/]")
_STRICT = re.compile(rb"http://purl.oclc.org/ooxml/(\w+)/")
_RECALCULATE = re.compile(rb'fullCalcOnLoad="(?:1|true)"')


class Cell(NamedTuple):
    """A cell's content, its row from 1 and its column from 0."""

    row: int
    column: int
    value: Any

    @property
    def address(self) -> str:
        """Write ``D2``."""
        letters, number = "", self.column + 1
        while number:
            number, letter = divmod(number - 1, 26)
            letters = chr(ord("A") + letter) + letters
        return f"{letters}{self.row}"


class Xlsx:
    """A workbook of Excel 2007 or later."""

    def __init__(self, contents: Contents) -> None:
        self._contents = replace(contents, data=_transitional(contents.data))
        self._book = self._open(data_only=True)
        self.names = [sheet.title for sheet in self._book.worksheets]

    def cells(self, sheet: str, rows: int | None = None) -> Iterator[Cell]:
        """Give the filled cells of the first `rows` rows."""
        for cell in self._stored(self._book, sheet, rows):
            if cell.value is not None:
                value = ERROR if cell.data_type == "e" else _plain(cell.value)
                yield Cell(cell.row, cell.column - 1, value)

    def uncalculated(self, sheet: str) -> list[Cell]:
        """Give the formulas whose results the file does not hold.

        A program that writes formulas stores no result, or stores 0 for every one and asks Excel
        to calculate them on opening.
        """
        with zipfile.ZipFile(io.BytesIO(self._contents.data)) as archive:
            parts = archive.namelist()
            sheets = [part for part in parts if part.startswith("xl/worksheets/")]
            if not any(_FORMULA_TAG.search(archive.read(part)) for part in sheets):
                return []
            settings = archive.read("xl/workbook.xml") if "xl/workbook.xml" in parts else b""
        written = self._stored(self._open(data_only=False), sheet)
        pairs = zip(written, self._stored(self._book, sheet), strict=True)
        formulas = [(formula, result) for formula, result in pairs if formula.data_type == "f"]
        all_zero = all(result.value in (0, None) for _, result in formulas)
        placeholders = all_zero and bool(_RECALCULATE.search(settings))
        return [
            Cell(formula.row, formula.column - 1, formula.value)
            for formula, result in formulas
            # A result of "" is stored as text of no length.
            if result.data_type != "str" and (placeholders or result.value is None)
        ]

    def _open(self, data_only: bool) -> Any:
        return require("openpyxl", "excel").load_workbook(
            io.BytesIO(self._contents.data), read_only=True, data_only=data_only, keep_links=False
        )

    def _stored(self, book: Any, sheet: str, rows: int | None = None) -> Iterator[Any]:
        from openpyxl.cell.read_only import EMPTY_CELL

        # The stated dimensions may be wrong, and every row would be padded to them.
        book[sheet].reset_dimensions()
        span = 0
        for number, row in enumerate(book[sheet].iter_rows(max_row=rows), 1):
            span += len(row)
            check_limit(self._contents.name, "cells, with the empty ones,", span, MAX_SPAN, _COPY)
            check_limit(self._contents.name, "rows", number, _MAX_ROWS, _COPY)
            yield from [cell for cell in row if cell is not EMPTY_CELL]


class Xls:
    """A workbook of Excel 2003 or earlier, which has 65,536 rows of 256 cells at most."""

    def __init__(self, contents: Contents) -> None:
        self._xlrd = require("xlrd", "excel")
        self._book = self._xlrd.open_workbook(
            file_contents=contents.data, on_demand=True, ragged_rows=True, logfile=io.StringIO()
        )
        self.names = self._book.sheet_names()

    def cells(self, sheet: str, rows: int | None = None) -> Iterator[Cell]:
        """Give the filled cells of the first `rows` rows."""
        stored = self._book.sheet_by_name(sheet)
        for row in range(stored.nrows)[:rows]:
            for column, cell in enumerate(stored.row(row)):
                if cell.value != "":
                    yield Cell(row + 1, column, self._value(cell))
        self._book.unload_sheet(sheet)

    def uncalculated(self, sheet: str) -> list[Cell]:
        """Give nothing: here a formula with no result looks like one whose result is empty."""
        return []

    def _value(self, cell: Any) -> Any:
        if cell.ctype == self._xlrd.XL_CELL_ERROR:
            return ERROR
        if cell.ctype == self._xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == self._xlrd.XL_CELL_DATE:
            return self._xlrd.xldate_as_datetime(cell.value, self._book.datemode)
        return _plain(cell.value)


def filled_rows(cells: Iterator[Cell], name: str, widest: int) -> dict[int, list[Any]]:
    """Lay cells out in rows of equal length, by row number, with "" for an empty cell."""
    filled: dict[int, dict[int, Any]] = {}
    width = text = 0
    for cell in cells:
        filled.setdefault(cell.row, {})[cell.column] = cell.value
        width = max(width, cell.column + 1)
        if width > widest or width * len(filled) > MAX_SPAN / 2:
            check_limit(name, f"columns, to the cell {cell.address},", width, widest, _COPY)
            check_limit(name, "cells", width * len(filled), MAX_SPAN // 2, _COPY)
        if isinstance(cell.value, str):
            # A workbook stores a text once, however many cells show it.
            text += len(cell.value)
            check_room(name, text, 0)
    return {number: [row.get(at, "") for at in range(width)] for number, row in filled.items()}


def _plain(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _transitional(data: bytes) -> bytes:
    """Give a Strict Open XML workbook the usual namespaces, which alone openpyxl knows."""
    with zipfile.ZipFile(io.BytesIO(data)) as strict:
        relations = [part for part in strict.namelist() if part.endswith(".rels")]
        if not any(_STRICT.search(strict.read(part)) for part in relations):
            return data
        with zipfile.ZipFile(usual := io.BytesIO(), "w") as copy:
            for part in strict.namelist():
                text = _STRICT.sub(
                    rb"http://schemas.openxmlformats.org/\1/2006/", strict.read(part)
                )
                copy.writestr(part, text.replace(b' conformance="strict"', b""))
    return usual.getvalue()
