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
from .units import mentions, unit_in, without_unit
from .workbooks import Cell, Xls, Xlsx, filled_rows

#: The header is looked for among this many rows.
TITLE_ROWS = 100
MAX_COLUMNS = 5000
#: The most cells of a text file, counting those that short lines leave empty.
MAX_TEXT_CELLS = 200_000_000

_REMARK_ROWS = 30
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
    #: The line of the header, and the cells of the filled rows above it.
    header_line: int = 0
    above: tuple[list[str], ...] = ()


class Extent(NamedTuple):
    """Where the user says that the table is: the lines of its header, and its first and last."""

    header: tuple[int, ...] = ()
    rows: tuple[int, int] | None = None


def read_text(text: str, name: str, known: Collection[str], extent: Extent) -> Found:
    """Find the table in a text file."""
    if bulk := _EUROSTAT.match(text):
        text = _FLAGS.sub("", text.replace(bulk[1], "", 1).replace(",", "\t"))
    stream = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline="\n")
    top = list(islice(stream, max([TITLE_ROWS, *extent.header])))
    try:
        longest = max(map(len, top), default=0)
        check_limit(name, "characters in a line", longest, 200 * MAX_COLUMNS, _LONG)
        skipped = max(extent.header, default=1) - 1
        delimiter, start = _find_header(top[skipped:], name, known, bool(extent.header))
        start += skipped
        above: dict[int, list[Any]] = {
            at + 1: next(_split([top[at]], delimiter), []) for at in range(start)
        }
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
    cells, notes = _drop_notes(cells.fillna("") if len(batches) > 1 else cells, extent)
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
    found = Found(name, cells.set_axis(header, axis=1), "", notes, delimiter)
    return _headed(found, above, start + 1, extent)


def read_sheet(
    contents: Contents, sheet: str | int | None, known: Collection[str], extent: Extent
) -> Found:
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
    last = max(extent.header, default=0)
    top = [row for number, row in rows.items() if number <= (last or TITLE_ROWS)]
    if last and last not in rows:
        raise InputError(f"row {last} is empty.", "Give another as {header}.", place=name)
    if not top:
        cause = f"the sheet is empty in its first {TITLE_ROWS} rows."
        raise InputError(cause, "Choose another with {sheet}.", place=name)
    ranks = _ranks(top, known)
    start = len(top) - 1 if last else ranks.index(max(ranks))
    cells = pd.DataFrame(list(rows.values()), index=list(rows), dtype=object)
    body, notes = _drop_notes(cells.iloc[start + 1 :], extent)
    formulas: dict[int, Cell] = {}
    for cell in book.uncalculated(names[0]):
        summary = cell.row not in body.index and _SUMMARY.match(str(cell.value))
        within = cell.row in body.index if extent.rows else cell.row >= cells.index[start]
        if within and not summary:
            formulas.setdefault(cell.column, cell)
    body = body.set_axis([tidy(cell) for cell in top[start]], axis=1)
    # The sheet's name, or a sheet with no table, may say what the numbers are.
    others = [title for title in book.names if title != names[0] and not has_header(title)]
    cells_elsewhere = (cell for title in others for cell in book.cells(title, _REMARK_ROWS))
    remarks = [text for *_, text in cells_elsewhere if isinstance(text, str) and any(unit_in(text))]
    notes = "\n".join([notes, names[0], *remarks])
    found = Found(name, body, "", notes, None, tuple(formulas.values()))
    return _headed(found, dict(zip(rows, top[:start], strict=False)), cells.index[start], extent)


def _headed(found: Found, above: dict[int, list[Any]], line: int, extent: Extent) -> Found:
    """Join a header of several rows, or with a row of units under it. The rest above is title."""
    header, cells = list(found.cells.columns), found.cells
    for number in sorted(extent.header, reverse=True)[1:]:
        spanning = ""
        for at, cell in enumerate(above.pop(number, [])[: len(header)] + [""] * len(header)):
            spanning = tidy(cell) or spanning
            if at < len(header) and (header[at] or tidy(cell)):
                header[at] = f"{spanning} {header[at]}".strip()
    if not header[0] and len(over := above.get(line - 1, [])) == len(header) > 2 and all(over[:2]):
        # The first header stands beside the upper ones of a header of two rows.
        header[0] = tidy(over[0])
    first = [tidy(cell) for cell in cells.iloc[0]] if len(cells) > 1 else []
    said = [cell for cell in first if cell]
    if said and all(_is_unit(cell) for cell in said) and not extent.rows:
        units = (f"({cell.strip('()[]')})" if mentions(cell) else "" for cell in first)
        header, cells = [f"{a} {b}".strip() for a, b in zip(header, units, strict=True)], cells[1:]
    rows = tuple([tidy(cell) for cell in row] for row in above.values() if any(map(tidy, row)))
    # Commas in a title may belong to its words and numbers.
    between = "," if found.delimiter == "," else " "
    title = "\n".join(between.join(filter(None, row)) for row in rows)
    return found._replace(
        cells=cells.set_axis(header, axis=1), title=title, header_line=line, above=rows
    )


def _is_unit(cell: str) -> bool:
    return not is_figure(cell) and not without_unit(f"({cell.strip('()[]')})")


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
    # A title splits at the comma of "per 1,000".
    is_title = any(tidy(cell).startswith("000") for cell in above)
    shifted = len(above) == len(heads) == len(row) - 1 > 1 and not is_title
    figures = (is_figure(tidy(row[at])) for at in filled)
    return (unnamed or shifted) and 2 * sum(figures) >= len(filled) - 1 > 0


def _split(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _find_header(top: list[str], name: str, known: Collection[str], first: bool) -> tuple[str, int]:
    """Give the delimiter and the header's place among the lines, which may be known as `first`."""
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
    if first and top:
        ranks = {place: score for place, score in ranks.items() if place[1] == 0}
        ranks.setdefault((" ", 0), (0, 1))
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


def _drop_notes(cells: pd.DataFrame, extent: Extent) -> tuple[pd.DataFrame, str]:
    """Drop blank rows and lines that start with ``#``, and split off the notes under the table."""
    if extent.rows:
        cells = cells.loc[extent.rows[0] : extent.rows[1]]
    blank = np.column_stack([is_blank(cells[column]) for column in cells])
    keep = np.asarray(~blank.all(axis=1))
    notes = []
    for at in np.flatnonzero(keep & blank[:, 1:].all(axis=1)):
        if (text := str(cells.iat[at, 0])).startswith("#"):
            keep[at] = False
            notes.append(text)
    rows = np.flatnonzero(keep)
    for at in rows[:0:-1]:
        row = [tidy(cell) for cell in cells.iloc[at][~blank[at]]]
        if not _is_note(row, int((~blank[rows[0]]).sum())):
            break
        keep[at] = False
        notes.append(",".join(row))
    return cells if keep.all() else cells[keep], "\n".join(notes[::-1])


def is_figure(cell: str) -> bool:
    """Tell a number, a date or an interval from words."""
    try:
        parse_interval(cell)
    except ValueError:
        return bool(_FIGURE.fullmatch(cell))
    return True


def _is_note(row: list[str], width: int) -> bool:
    """Tell a note from data, where the first row of data has `width` filled cells.

    A row in doubt counts as data: it then gives an error, where dropping it would give none.
    """
    figures = sum(map(is_figure, row))
    if any(re.fullmatch(r"\d*[.,]\d+", cell) for cell in row[1:]):
        return False
    if _NOTE.match(row[0]) and " " in row[0]:
        return figures < 2 or len(row) < width
    if len(row[0].split()) > 3 and len(row) <= width / 2:
        return figures < 2
    return not figures and (len(row) == 1 or (len(row) < width and " " in row[0]))
