"""Finding the table in a text file or a worksheet, among titles, blank rows and footnotes."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from ...core.bounds import parse_interval
from ...core.errors import InputError, listing, require, show
from .file_formats import Contents
from .headers import rank, tidy
from .parse_cells import is_blank

#: The header is looked for among this many rows.
TITLE_ROWS = 100
MAX_COLUMNS = 5000

_BATCH_CELLS = 60_000
_END = "\0"
_NOTE = re.compile(r"[#*\u2020\u2021\u00a9]|(foot)?notes?\b.*:|sources?\b.*:|[(\[]?\w[)\]] ", re.I)
_FIGURE = re.compile(r"[-+<]?[.,]?\d[-+\d.,:/eE% ]*")


def read_text(text: str, name: str, known: Collection[str]) -> tuple[pd.DataFrame, str]:
    """Give the cells under the header, indexed by line number, and the delimiter."""
    stream = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline="\n")
    top = list(islice(stream, TITLE_ROWS))
    try:
        delimiter, start = _find_header(top, name, known)
        reader = _split(chain(top[start:], stream, ["\n", _END]), delimiter)
        header = [tidy(cell) for cell in next(reader)]
        _check_width(len(header), name)
        batches = list(_batches(reader, start, len(header), name))
    except csv.Error as error:
        raise InputError(
            f"{name} cannot be split into cells ({error}). Look for a quote that is never closed."
        ) from None
    cells = pd.concat(batches)
    cells = _drop_notes(cells.fillna("") if len(batches) > 1 else cells)
    beyond = ~cells.iloc[:, len(header) :].apply(is_blank).to_numpy(dtype=bool)
    if beyond.any():
        # R's write.table gives its row numbers no header at all.
        numbered = cells[0].tolist() == [str(row + 1) for row in range(len(cells))]
        if not numbered or beyond[:, 1:].any() or "" in header:
            raise InputError(
                f"{name}, line {cells.index[beyond.any(axis=1).argmax()]}: there are more cells "
                f"than the {len(header)} of the header. Put quotes around any value that holds "
                f"{delimiter!r}, or complete the header."
            )
        header.insert(0, "")
    cells = cells.reindex(columns=range(len(header)), fill_value="")
    return cells.set_axis(header, axis=1), delimiter


def read_sheet(
    contents: Contents, sheet: str | int | None, known: Collection[str]
) -> tuple[pd.DataFrame, str]:
    """Give the cells under the header, indexed by row number, and the sheet's name."""
    engine: Any = "openpyxl" if contents.format == "xlsx" else "xlrd"
    require(engine, "excel")
    options: Any = {"header": None, "dtype": object, "na_filter": False}
    with pd.ExcelFile(io.BytesIO(contents.data), engine=engine) as book:
        names = book.sheet_names
        if sheet is not None:
            if sheet not in names and sheet not in range(len(names)):
                raise InputError(
                    f"{contents.name} has no sheet {show(sheet)}; choose from {listing(names)}."
                )
            names = [names[sheet] if isinstance(sheet, int) else sheet]
        tops = {
            name: pd.read_excel(book, name, nrows=TITLE_ROWS, **options).to_numpy()
            for name in names
        }
        ranks = {name: [rank(row, known) for row in top] or [(0, 0)] for name, top in tops.items()}
        tables = [name for name in names if max(ranks[name])[0]] or names
        if len(tables) > 1:
            raise InputError(
                f"{contents.name} has several sheets that could hold the table: "
                f"{listing(tables)}. Choose one with sheet=."
            )
        cells = pd.read_excel(book, tables[0], **options)
    if cells.empty:
        raise InputError(f"{contents.name}: the sheet {show(tables[0])} is empty. Choose another.")
    _check_width(cells.shape[1], contents.name)
    start = ranks[tables[0]].index(max(ranks[tables[0]]))
    # Only a formula's error arrives as NaN, and it must not pass for an empty cell.
    cells = cells.mask(cells.isna(), "#ERROR").set_axis(cells.index + 1)
    header = [tidy(cell) for cell in cells.iloc[start]]
    return _drop_notes(cells.iloc[start + 1 :]).set_axis(header, axis=1), str(tables[0])


def _split(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _find_header(top: list[str], name: str, known: Collection[str]) -> tuple[str, int]:
    ranks = {}
    for delimiter in ",;\t|":
        for at in range(len(top)):
            ranks[delimiter, at] = rank(next(_split(top[at : at + 1], delimiter), []), known)
    if not any(score for score, _ in ranks.values()):
        # Any title splits at spaces, so here the next row must also fit.
        rows: list[list[str]] = [next(_split([line], " "), []) for line in top]
        for at, row in enumerate(rows[:-1]):
            if len(rows[at + 1]) - len(row) in (0, 1) and (score := rank(row, known))[0]:
                ranks[" ", at] = score
    if not any(filled for _, filled in ranks.values()):
        raise InputError(
            f"{name} is empty, or has no header in its first {TITLE_ROWS} lines. Name the columns "
            "in one row, with commas, semicolons or tabs between them."
        )
    return max(ranks, key=ranks.__getitem__)


def _check_width(width: int, name: str) -> None:
    if width > MAX_COLUMNS:
        raise InputError(
            f"{name} has a row of {width} cells and the limit is {MAX_COLUMNS}. Use a long layout."
        )


def _batches(reader: Any, start: int, width: int, name: str) -> Iterator[pd.DataFrame]:
    """Pack rows into frames as they come: lists of strings take several times the memory."""
    done, last, line = reader.line_num, [], start + 1
    while rows := list(islice(reader, _BATCH_CELLS // width)):
        spans = np.ones(len(rows), dtype=np.int64)
        if reader.line_num - done != len(rows):
            spans += [sum(cell.count("\n") for cell in row) for row in rows]
        lines = start + done + 1 + np.cumsum(spans) - spans
        done, last, line = reader.line_num, rows[-1], lines[-1]
        if last == [_END]:
            rows[-1] = []
        widths = np.fromiter(map(len, rows), np.int64, len(rows))
        width = max(width, int(widths.max()))
        _check_width(width, name)
        for at in np.flatnonzero(widths < width):
            rows[at] = rows[at] + [""] * (width - widths[at])
        yield pd.DataFrame(rows, index=lines, dtype=str)
    # An open quote swallows the rest of the file, and with it the mark that we put at the end.
    if last != [_END]:
        raise InputError(f"{name}, line {line}: a quote is never closed. Close or remove it.")


def _drop_notes(cells: pd.DataFrame) -> pd.DataFrame:
    """Drop blank rows, lines that start with ``#``, and the notes under the table."""
    blank = np.column_stack([is_blank(cells[column]) for column in cells])
    keep = np.asarray(~blank.all(axis=1))
    for at in np.flatnonzero(keep & blank[:, 1:].all(axis=1)):
        keep[at] = not str(cells.iat[at, 0]).startswith("#")
    rows = np.flatnonzero(keep)
    for at in rows[:0:-1]:
        row = [tidy(cell) for cell in cells.iloc[at][~blank[at]]]
        if not _is_note(row, int((~blank[rows[0]]).sum())):
            break
        keep[at] = False
    return cells if keep.all() else cells[keep]


def _is_figure(cell: str) -> bool:
    try:
        parse_interval(cell)
    except ValueError:
        return bool(_FIGURE.fullmatch(cell))
    return True


def _is_note(row: list[str], width: int) -> bool:
    """Tell a note from data, where the first row of data has `width` filled cells.

    A row in doubt counts as data: it then gives an error, where dropping it would give none.
    """
    figures = sum(map(_is_figure, row))
    if _NOTE.match(row[0]) and " " in row[0]:
        return figures < 2 or len(row) < width
    if len(row[0].split()) > 3 and len(row) <= width / 2:
        return figures < 2
    return not figures and (len(row) == 1 or (len(row) < width and " " in row[0]))
