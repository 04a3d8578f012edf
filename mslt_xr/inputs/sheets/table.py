"""The one table reader: any source to cells that know their file and line."""

import io
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError, check_choice, listing, require, show
from .file_formats import Contents, Source, check_size, decode, fetch
from .find_table import read_sheet, read_text
from .headers import Columns, Synonyms, key, match_headers, meanings, tidy
from .parse_cells import (
    CellError,
    as_text,
    decimal_marks,
    groups_with,
    is_blank,
    parse_labels,
    parse_numbers,
)

_ROW_NUMBERS = {"unnamed0", "x", "index", "row", "rownames"}


@dataclass(frozen=True)
class Table:
    """Cells as the source holds them: text from a text file, otherwise in their own types.

    Rows are addressed by position. The index of `cells` holds what the user would look for: the
    line of a text file, the row of a worksheet or the index label of a DataFrame.
    """

    name: str
    cells: pd.DataFrame
    #: The source's own header for each column.
    headers: dict[str, str] = field(default_factory=dict)
    #: The columns that have one of our names, and those that ``columns=`` named.
    known: frozenset[str] = frozenset()
    chosen: frozenset[str] = frozenset()
    unit: str = "row"
    delimiter: str | None = None
    decimal: str | None = None

    def __contains__(self, column: str) -> bool:
        return column in self.cells.columns

    def __len__(self) -> int:
        return len(self.cells)

    def line(self, position: Any) -> str:
        """Write ``line 42``."""
        return f"{self.unit} {show(self.cells.index[position])}"

    def error(self, position: Any, message: str) -> InputError:
        """Make the error ``rates.csv, line 42: message``."""
        return InputError(f"{self.name}, {self.line(position)}: {message}")

    def cell_error(self, position: Any, column: str, problem: str) -> InputError:
        """Make the error ``rates.csv, line 42: 'x' in the column 'mx' problem``."""
        cell = self.cells[column].iloc[position]
        what = "the empty cell" if pd.isna(cell) or cell == "" else show(cell)
        header = self.headers.get(column, column)
        return self.error(position, f"{what} in the column {show(header)} {problem}")

    def need(self, *columns: str) -> None:
        """Refuse a table that lacks one of these columns."""
        for column in columns:
            if column not in self:
                raise InputError(
                    f"{self.name} has no '{column}' column; it has "
                    f"{listing(self.headers.values(), 30)}. If one of them is that, name it with "
                    f"columns={{'its header': '{column}'}}."
                )

    def blank(self, column: str) -> np.ndarray:
        """Mark a column's empty cells."""
        return is_blank(self.cells[column])

    def numbers(
        self, column: str, *, grouping: bool = True, beside: Collection[str] = ()
    ) -> np.ndarray:
        """Read a column as float64, with NaN for empty cells and for ``NA``, ``.`` and the like.

        ``1,234`` is read by the decimal mark that its column, a known one or one `beside` it
        proves, and is refused if none does. Pass ``grouping=False`` for a quantity that never has
        thousands, such as an age. The result may be a read-only view of a DataFrame's column.
        """
        try:
            cells = self.cells[column]
            return parse_numbers(
                cells, self.decimal, grouping, lambda: self._usual_mark(column, beside)
            )
        except CellError as error:
            raise self.cell_error(error.position, column, str(error)) from None

    def labels(
        self, *columns: str, fold: bool = True, missing: Collection[str] = ()
    ) -> pd.Categorical:
        """Read columns, end to end, as labels in order of first appearance.

        Empty cells, and the words in `missing`, have the code -1; ``NA`` is otherwise a label.
        If all labels are whole numbers they become integers, but ``01`` stays text. With `fold`,
        spellings that differ in case or spacing take the commonest one; turn it off for ids.
        """
        parts = [self.cells[column] for column in columns]
        if len({part.dtype for part in parts}) > 1:
            parts = [pd.Series(parse_labels(part, False, missing)).astype(object) for part in parts]
        return parse_labels(pd.concat(parts, ignore_index=True), fold, missing)

    def _usual_mark(self, column: str, beside: Collection[str]) -> str | None:
        witnesses = [self.cells[other] for other in {column, *beside, *self.known}]
        if marks := set().union(*map(decimal_marks, witnesses)):
            return marks.pop() if len(marks) == 1 else None
        # A comma-separated file never groups with points; a quoted comma could be either.
        if self.delimiter == "," and not as_text(self.cells[column]).str.contains(",").any():
            return "."
        for delimiter, separator, mark in [(",", ",", "."), (";", ".", ",")]:
            if self.delimiter == delimiter and any(groups_with(w, separator) for w in witnesses):
                return mark
        return None


def read_table(
    source: Source | Contents,
    synonyms: Synonyms,
    *,
    columns: Columns | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read a path, a buffer or a DataFrame.

    `synonyms` gives, for each of our column names, the other headers that mean it; case, spaces
    and punctuation do not count. Other columns keep their headers. Titles, blank rows,
    footnotes, row numbers and columns that `columns` maps to None are left out.
    """
    if decimal is not None:
        check_choice("decimal mark", decimal, (".", ","))
    columns = dict(columns or {})
    meaning = meanings(synonyms)
    known = {*meaning, *map(key, columns)} - {""}
    unit, delimiter = "row", None
    if isinstance(source, pd.DataFrame):
        name, cells = "the DataFrame", _flatten(source, "the DataFrame")
    else:
        contents = fetch(source)
        name = contents.name
        if contents.format == "text":
            unit = "line"
            cells, delimiter = read_text(decode(contents, encoding), name, known)
        else:
            name, cells = _read_binary(contents, sheet, known)
    if cells.empty:
        raise InputError(f"{name} has no rows of data. Check the file or the selection.")

    given = [tidy(header) for header in cells.columns]
    headers = [header or f"Unnamed: {at}" for at, header in enumerate(given)]
    named = {key(header) for header in columns}
    keep = [
        at
        for at, header in enumerate(headers)
        if key(header) in named or not _is_filler(cells.iloc[:, at], at, headers, meaning)
    ]
    names, chosen = match_headers([headers[at] for at in keep], synonyms, columns, name)
    kept = {ours: at for at, ours in zip(keep, names, strict=True) if ours is not None}
    return Table(
        name,
        cells.iloc[:, list(kept.values())].set_axis(list(kept), axis=1),
        {ours: headers[at] for ours, at in kept.items()},
        frozenset(kept) & frozenset(synonyms),
        frozenset(chosen),
        unit,
        delimiter,
        decimal,
    )


def _flatten(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    if frame.columns.nlevels > 1:
        raise InputError(f"{name} has several levels of columns. Stack or flatten them.")
    levels = [n for n in frame.index.names if n is not None and n not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    if frame.shape[1] and frame.iloc[:, 0].isna().any():
        frame = frame.dropna(how="all")
    return frame


def _read_binary(
    contents: Contents, sheet: str | int | None, known: Collection[str]
) -> tuple[str, pd.DataFrame]:
    name = contents.name
    if contents.format in ("netcdf", "gzip"):
        raise InputError(f"{name} is a {contents.format} file, not a table. Save it as CSV.")
    try:
        if contents.format == "stata":
            frame = pd.read_stata(io.BytesIO(contents.data))
        elif contents.format == "parquet":
            file = require("pyarrow.parquet", "parquet").ParquetFile(io.BytesIO(contents.data))
            check_size(name, file.metadata.num_rows * file.metadata.num_columns * 8)
            frame = _flatten(file.read().to_pandas(), name)
        else:
            frame, title = read_sheet(contents, sheet, known)
            return f"{name}, sheet {title!r}", frame
    except (InputError, ImportError, MemoryError, Warning):
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise InputError(
            f"{name} cannot be read as {contents.format} ({error}). Save it again, or as CSV."
        ) from error
    return name, frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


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
