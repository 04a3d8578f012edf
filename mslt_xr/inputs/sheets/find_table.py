"""Finding the table in a text file or a worksheet, among titles, blank rows and footnotes."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, islice, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.bounds import parse_interval
from ...core.errors import InputError, check_choice, listing
from ...core.memory import check_fits
from .file_formats import TOO_LARGE, Contents, check_limit
from .headers import rank, tidy
from .parse_cells import is_blank
from .workbooks import Cell, Xls, Xlsx, filled_rows

#: The header is looked for among this many rows.
TITLE_ROWS = 100
MAX_COLUMNS = 5000
#: The most cells of a text file, counting those that short lines leave empty.
MAX_TEXT_CELLS = 200_000_000

_BATCH_CELLS = 60_000
_LONG = "Use a long layout."
_END = "\0"
_NOTE = re.compile(r"[#*\u2020\u2021\u00a9]|(foot)?notes?\b.*:|sources?\b.*:|[(\[]?\w[)\]] ", re.I)
_FIGURE = re.compile(r"[-+<\u2212]?[.,]?\d[-+\d.,:/eE% ]*")
_SUMMARY = re.compile(r"=(SUM|SUBTOTAL|AVERAGE|COUNTA?|MIN|MAX)\(", re.I)
# Eurostat's bulk files put commas between labels and tabs between values, which may have flags.
_EUROSTAT = re.compile(r"[\w,]+(\\(?:TIME_PERIOD|time))\t")
_FLAGS = re.compile(r"(?<=[0-9:]) [a-z]*(?=\t|$)", re.M)


class Found(NamedTuple):
    """The cells under the header, indexed by line or row number, and the text around them."""

    name: str
    cells: pd.DataFrame
    title: str = ""
    notes: str = ""
    delimiter: str | None = None
    #: The first formula with no stored result in each column that has one.
    uncalculated: tuple[Cell, ...] = ()


def read_text(text: str, name: str, known: Collection[str]) -> Found:
    """Find the table in a text file."""
    if bulk := _EUROSTAT.match(text):
        text = _FLAGS.sub("", text.replace(bulk[1], "", 1).replace(",", "\t"))
    stream = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline="\n")
    top = list(islice(stream, TITLE_ROWS))
    try:
        longest = max(map(len, top), default=0)
        check_limit(name, "characters in a line", longest, 200 * MAX_COLUMNS, _LONG)
        delimiter, start = _find_header(top, name, known)
        reader = _split(chain(top[start:], stream, ["\n", _END]), delimiter)
        header = [tidy(cell) for cell in next(reader)]
        lines = text.count("\n")
        marks = 0 if delimiter == " " else text.count(delimiter)
        _check_size(name, len(header), max(lines * len(header), marks), len(text))
        batches = list(_batches(reader, start, len(header), lines, name))
    except csv.Error as error:
        cause = f"it cannot be split into cells ({error})."
        raise InputError(cause, "Look for a quote that is never closed.", place=name) from None
    cells = pd.concat(batches)
    cells, notes = _drop_notes(cells.fillna("") if len(batches) > 1 else cells)
    beyond = ~cells.iloc[:, len(header) :].apply(is_blank).to_numpy(dtype=bool)
    if beyond.any():
        # R's write.table gives its row names no header at all.
        numbered = cells[0].tolist() == [str(row + 1) for row in range(len(cells))]
        square = set(cells[0]) <= set(header)
        if not (numbered or square) or beyond[:, 1:].any() or "" in header:
            raise InputError(
                f"there are more cells than the {len(header)} of the header.",
                "Put quotes around any value that holds {}, or complete the header.",
                repr(delimiter),
                place=f"{name}, line {cells.index[beyond.any(axis=1).argmax()]}",
            )
        header.insert(0, "")
    cells = cells.reindex(columns=range(len(header)), fill_value="")
    return Found(name, cells.set_axis(header, axis=1), "".join(top[:start]), notes, delimiter)


def read_sheet(contents: Contents, sheet: str | int | None, known: Collection[str]) -> Found:
    """Find the table in a workbook."""
    book = Xlsx(contents) if contents.format == "xlsx" else Xls(contents)
    names = book.names
    if sheet is not None:
        if sheet not in range(len(names)):
            check_choice("sheet", sheet, names)
        names = [names[sheet] if isinstance(sheet, int) else sheet]

    def has_header(title: str) -> bool:
        near = (cell for cell in book.cells(title, TITLE_ROWS) if cell.column < MAX_COLUMNS)
        rows = filled_rows(near, contents.name, MAX_COLUMNS).values()
        return any(rank(row, known)[0] for row in rows)

    if len(names) > 1:
        names = [title for title in names if has_header(title)] or names
    if len(names) > 1:
        cause = f"several sheets could hold the table: {listing(names)}."
        raise InputError(cause, "Choose one with {sheet}.", place=contents.name)
    name = f"{contents.name}, sheet {names[0]!r}"
    rows = filled_rows(book.cells(names[0]), name, MAX_COLUMNS)
    top = [row for number, row in rows.items() if number <= TITLE_ROWS]
    if not top:
        cause = f"the sheet is empty in its first {TITLE_ROWS} rows."
        raise InputError(cause, "Choose another with {sheet}.", place=name)
    ranks = _ranks(top, known)
    start = ranks.index(max(ranks))
    cells = pd.DataFrame(list(rows.values()), index=list(rows), dtype=object)
    body, notes = _drop_notes(cells.iloc[start + 1 :])
    formulas: dict[int, Cell] = {}
    for cell in book.uncalculated(names[0]):
        summary = cell.row not in body.index and _SUMMARY.match(str(cell.value))
        if cell.row >= cells.index[start] and not summary:
            formulas.setdefault(cell.column, cell)
    title = "\n".join(" ".join(map(tidy, row)) for row in top[:start])
    body = body.set_axis([tidy(cell) for cell in top[start]], axis=1)
    return Found(name, body, title, notes, uncalculated=tuple(formulas.values()))


def _ranks(rows: list[list[Any]], known: Collection[str]) -> list[tuple[int, int]]:
    """Score each row as a header. One that leaves the row names unnamed still heads them."""
    ranks = [rank(row, known) for row in rows]
    for at, (above, row) in enumerate(pairwise(rows)):
        if _heads_row_names(above, row):
            ranks[at] = ranks[at][0], sum(bool(tidy(cell)) for cell in above) + 1
    return ranks


def _heads_row_names(above: list[Any], row: list[Any]) -> bool:
    heads, filled = ([at for at, cell in enumerate(cells) if tidy(cell)] for cells in (above, row))
    if not heads or not filled:
        return False
    unnamed = len(set(filled) - set(heads)) == 1 and len(above) == len(row)
    shifted = len(above) == len(heads) == len(row) - 1 > 1
    figures = (_is_figure(tidy(row[at])) for at in filled)
    return (unnamed or shifted) and 2 * sum(figures) >= len(filled) - 1 > 0


def _split(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _find_header(top: list[str], name: str, known: Collection[str]) -> tuple[str, int]:
    ranks = {}
    for delimiter in ",;\t|":
        rows: list[list[str]] = [next(_split([line], delimiter), []) for line in top]
        for at, score in enumerate(_ranks(rows, known)):
            # Beside semicolons or tabs, commas may be decimal marks.
            decimal = delimiter == "," and not score[0] and re.search("[;\t]", top[at])
            ranks[delimiter, at] = (0, 0) if decimal else score
    if not any(score for score, _ in ranks.values()):
        split = any(filled for _, filled in ranks.values())
        # Any title splits at spaces, so here the next row must also fit.
        rows = [next(_split([line], " "), []) for line in top]
        for at, row in enumerate(rows[:-1]):
            if len(rows[at + 1]) - len(row) in (0, 1) and (score := rank(row, known))[0]:
                ranks[" ", at] = score
            elif not split and _heads_row_names(row, rows[at + 1]):
                ranks[" ", at] = rank(row, known)
    if not any(filled for _, filled in ranks.values()):
        cause = f"it is empty, or has no header in its first {TITLE_ROWS} lines."
        remedy = "Name the columns in one row, with commas, semicolons or tabs between them."
        raise InputError(cause, remedy, place=name)
    return max(ranks, key=ranks.__getitem__)


def _check_size(name: str, width: int, cells: int, characters: int = 0) -> None:
    check_limit(name, "cells in a row", width, MAX_COLUMNS, _LONG)
    check_limit(name, "cells", cells, MAX_TEXT_CELLS, TOO_LARGE)
    check_fits(2 * characters + 32 * cells, f"Reading {name}", TOO_LARGE)


def _batches(
    reader: Any, start: int, width: int, rows_in_all: int, name: str
) -> Iterator[pd.DataFrame]:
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
        if widths.max() > width:
            width = int(widths.max())
            _check_size(name, width, rows_in_all * width)
        for at in np.flatnonzero(widths < width):
            rows[at] = rows[at] + [""] * (width - widths[at])
        yield pd.DataFrame(rows, index=lines, dtype=str)
    # An open quote swallows the rest of the file, and with it the mark that we put at the end.
    if last != [_END]:
        raise InputError(
            "a quote is never closed.", "Close or remove it.", place=f"{name}, line {line}"
        )


def _drop_notes(cells: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """Drop blank rows and lines that start with ``#``, and split off the notes under the table."""
    blank = np.column_stack([is_blank(cells[column]) for column in cells])
    keep = np.asarray(~blank.all(axis=1))
    for at in np.flatnonzero(keep & blank[:, 1:].all(axis=1)):
        keep[at] = not str(cells.iat[at, 0]).startswith("#")
    rows, notes = np.flatnonzero(keep), []
    for at in rows[:0:-1]:
        row = [tidy(cell) for cell in cells.iloc[at][~blank[at]]]
        if not _is_note(row, int((~blank[rows[0]]).sum())):
            break
        keep[at] = False
        notes.append(" ".join(row))
    return cells if keep.all() else cells[keep], "\n".join(notes[::-1])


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
