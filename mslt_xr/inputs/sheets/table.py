"""The one table reader: any source to cells that know their file and line."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError, check_choice, listing, show, warn
from .cells import Table, formula_error
from .file_formats import Contents, Source, decode, fetch, placed
from .find_table import Extent, Found, is_figure, read_sheet, read_text
from .headers import (
    Columns,
    Synonyms,
    key,
    match_headers,
    meanings,
    numbered_apart,
    position_of,
    tidy,
)
from .parse_cells import as_text, is_blank
from .typed_files import read_typed

__all__ = ["Table", "read_table"]

_ROW_NUMBERS = {"unnamed0", "x", "index", "row", "rownames"}


def read_table(
    source: Source | Contents,
    synonyms: Synonyms,
    *,
    columns: Columns | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | Sequence[int] | None = None,
    rows: tuple[int, int] | None = None,
    skip: Mapping[Any, Any] | None = None,
    repeats: bool = False,
) -> Table:
    """Read a path, a buffer or a DataFrame.

    `synonyms` gives, for each of our column names, the other headers that mean it; case, spaces
    and punctuation do not count. Other columns keep their headers. Titles, blank rows,
    footnotes, row numbers and columns that `columns` maps to None are left out. `header` and
    `rows` give lines, from 1. `skip` gives headers, and the labels under them whose rows are left
    out. With `repeats`, a header that comes again is no error, and is called ``qx.1``.
    """
    if decimal is not None:
        check_choice("decimal mark", decimal, (".", ","))
    # The header "" stands for a first column that has none.
    columns = {"Unnamed: 0" if old == "" else old: new for old, new in (columns or {}).items()}
    meaning = meanings(synonyms)
    known = {*meaning, *map(key, columns)} - {""}
    found = _find(source, known, sheet, encoding, extent := _extent(header, rows))
    if any(extent) and not found.header_line:
        cause = "it has no lines to count."
        raise InputError(cause, "Leave out {header} and {rows}.", place=found.name)
    with placed(found.name):
        found = found._replace(cells=_skipping(found.cells, skip or {}))
    if not extent.header:
        _warn_of_rows_above(found)
    name, cells = found.name, found.cells
    if cells.empty:
        for cell in found.uncalculated:
            raise formula_error(name, cell)
        raise InputError("it has no rows of data.", "Check the file or the selection.", place=name)

    given = [tidy(header) or f"Unnamed: {at}" for at, header in enumerate(cells.columns)]
    headers = numbered_apart(given)
    named = {key(header) for header in columns}
    keep = [
        at
        for at, header in enumerate(headers)
        if key(header) in named or not _is_filler(cells.iloc[:, at], at, headers, meaning)
    ]
    with placed(name):
        names, chosen = match_headers(
            [(headers if repeats else given)[at] for at in keep], synonyms, columns
        )
    kept = {ours: at for at, ours in zip(keep, names, strict=True) if ours is not None}
    uses: dict[str, str | None] = {headers[at]: "ignored" for at in keep}
    uses |= {headers[at]: None for at in kept.values()}
    row_names = None
    if 0 not in keep and not is_blank(cells.iloc[:, 0]).any():
        row_names = cells.iloc[:, 0]
    elif isinstance(source, pd.DataFrame) and source.index.names == [None]:
        row_names = cells.index.to_series()
    formulas = {cell.column: cell for cell in found.uncalculated}
    over = [*found.above[-1], *[""] * len(headers)] if found.above else []
    spanning = pd.Series(over, dtype=str).replace("", None).ffill().fillna("")
    table = Table(
        name,
        cells.iloc[:, list(kept.values())].set_axis(list(kept), axis=1),
        {ours: headers[at] for ours, at in kept.items()},
        frozenset(kept) & frozenset(synonyms),
        frozenset(chosen),
        unit="line" if found.delimiter else "row",
        delimiter=found.delimiter,
        decimal=decimal,
        title=found.title,
        notes=found.notes,
        row_names=row_names,
        uses=uses,
        roles={headers[at]: ours for ours, at in kept.items() if ours in {*synonyms, *chosen}},
        extent=(int(found.header_line), *cells.index[[0, -1]].tolist())
        if found.header_line
        else (),
        above=dict(zip(headers, spanning, strict=False)),
        uncalculated={ours: formulas[at] for ours, at in kept.items() if at in formulas},
    )
    table.check_calculated(*(ours for ours in kept if ours in table.known | table.chosen))
    return table


def _find(
    source: Source | Contents,
    known: Collection[str],
    sheet: str | int | None,
    encoding: str | None,
    extent: Extent,
) -> Found:
    if isinstance(source, pd.DataFrame):
        return Found("the DataFrame", _flatten(source, "the DataFrame"))
    contents = fetch(source)
    name, form = contents.name, contents.format
    with placed(name):
        if form == "text":
            return read_text(decode(contents, encoding), name, known, extent)
        if form in ("netcdf", "gzip", "bzip2", "xz"):
            raise InputError(f"it is a {form} file, not a table.", "Save it as CSV.")
        try:
            if form in ("xlsx", "xls"):
                return read_sheet(contents, sheet, known, extent)
            frame = _flatten(read_typed(contents, sheet), name)
        except (InputError, ImportError, MemoryError, Warning):
            raise
        except Exception as error:  # Each library has its own errors for a damaged file.
            cause = f"it cannot be read as {form} ({error})."
            raise InputError(cause, "Save it again, or as CSV.") from error
    if form == "r" and frame.index.tolist() != list(range(1, len(frame) + 1)):
        frame.insert(0, "", frame.index)
    return Found(name, frame.set_axis(pd.RangeIndex(1, len(frame) + 1)))


def _flatten(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    if frame.columns.nlevels > 1:
        raise InputError("it has several levels of columns.", "Stack or flatten them.", place=name)
    levels = [n for n in frame.index.names if n is not None and n not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    if frame.shape[1] and frame.iloc[:, 0].isna().any():
        frame = frame.dropna(how="all")
    return frame


def _is_filler(column: pd.Series, at: int, headers: list[str], meaning: dict[str, str]) -> bool:
    """Tell an empty column with no header, or the row numbers that R and pandas write."""
    word = key(headers[at])
    if word.startswith("unnamed") and is_blank(column).all():
        return True
    if at or (word not in _ROW_NUMBERS and headers[at] != "...1"):
        return False
    if word in meaning and meaning[word] not in [meaning.get(key(h)) for h in headers[1:]]:
        return False
    return column.is_unique and bool(as_text(column).str.fullmatch("[0-9]+").all())


def _extent(header: Any, rows: Any) -> Extent:
    lines = [] if header is None else np.ravel(header).tolist()
    ends = [] if rows is None else np.ravel(rows).tolist()
    if not all(type(line) is int and line > 0 for line in lines + ends) or len(ends) not in (0, 2):
        remedy = "Count lines from 1, as in {header} and {rows}."
        raise InputError(f"{header or rows!r} gives no lines.", remedy, header=3, rows=(4, 90))
    return Extent(tuple(lines), (ends[0], ends[1]) if ends else None)


def _skipping(cells: pd.DataFrame, skip: Mapping[Any, Any]) -> pd.DataFrame:
    if not isinstance(skip, Mapping):
        raise InputError(f"{skip!r} names no column.", "Write {skip}.", skip={"cause": "Total"})
    headers = numbered_apart([tidy(name) for name in cells.columns])
    for header, labels in skip.items():
        found = cells.iloc[:, position_of(header, headers)[0]].map(tidy)
        unwanted = [tidy(label) for label in (labels if np.ndim(labels) else [labels])]
        for label in unwanted:
            check_choice(f"label under {show(header)}:", label, found.unique().tolist())
        cells = cells[~found.isin(unwanted).to_numpy()]
    return cells


def _warn_of_rows_above(found: Found) -> None:
    """Rows of figures above the header are another table, or a part of this one."""
    rows = [row for row in found.above if sum(map(is_figure, row)) >= 2 and row[0][-1:] != ":"]
    if len(rows) > 1 or (rows and is_figure(rows[0][0])):
        cause = f"the figures above the header, such as {listing(rows[0], 3)}, are not read."
        remedy = "Confirm that with {header}, or give the line of their own header, and {rows}."
        warn(cause, remedy, place=found.name, header=int(found.header_line))
