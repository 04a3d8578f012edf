"""The one table reader: any source to cells that know their file and line."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ...core.errors import InputError, check_choice, first_bad, listing, show, warn
from ...core.remedies import Option
from .file_formats import Contents, Source, decode, fetch, placed
from .find_table import Found, read_sheet, read_text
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
from .typed_files import READERS_BY_FORMAT
from .workbooks import Cell

_ROW_NUMBERS = {"unnamed0", "x", "index", "row", "rownames"}


@dataclass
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
    #: The text above the header, and that under the last row.
    title: str = ""
    notes: str = ""
    #: A first column that was taken for row numbers, or a DataFrame's unnamed index.
    row_names: pd.Series | None = None
    #: What each of the source's columns was used for, by header. Readers fill it in as they go.
    uses: dict[str, str | None] = field(default_factory=dict)
    #: The columns that may be left out without a word.
    quiet: frozenset[str] = frozenset()
    #: For a column that has one, its first formula with no stored result.
    uncalculated: dict[str, Cell] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # What is said of a column goes with it.
        self.headers = {name: self.headers.get(name, name) for name in self.cells.columns.tolist()}
        self.known, self.chosen = self.known & {*self.headers}, self.chosen & {*self.headers}

    def __contains__(self, column: str) -> bool:
        return column in self.cells.columns

    def __len__(self) -> int:
        return len(self.cells)

    def line(self, position: Any) -> str:
        """Write ``line 42``."""
        return f"{self.unit} {show(self.cells.index[position])}"

    def error(self, position: Any, cause: str, /, *remedy: Any, **options: Any) -> InputError:
        """Make the error ``rates.csv, line 42: cause``. A position of None is the whole file."""
        place = self.name if position is None else f"{self.name}, {self.line(position)}"
        return InputError(cause, *remedy, place=place, **options)

    def cell_error(
        self, position: Any, column: str, problem: str, /, *remedy: Any, **options: Any
    ) -> InputError:
        """Make the error ``rates.csv, line 42: 'x' in the column 'mx' problem``."""
        cell = self.cells[column].iloc[position]
        what = "the empty cell" if pd.isna(cell) or cell == "" else show(cell)
        cause = f"{what} in the column {self.shown(column)} {problem}"
        return self.error(position, cause, *remedy, **options)

    def refuse(self, bad: Any, column: str, /, *message: Any, **options: Any) -> None:
        """Raise the `cell_error` of the first bad row, if there is one."""
        if (position := first_bad(bad)) is not None:
            raise self.cell_error(position, column, *message, **options)

    def warn(self, /, *message: Any, **options: Any) -> None:
        """Warn of something in this file."""
        warn(*message, place=self.name, **options)

    def shown(self, column: str) -> str:
        """Write a column's own header, in quotes."""
        return show(self.headers.get(column, column))

    def naming(self, column: str, name: str | None) -> Option:
        """Give the option that names a column, or that ignores it if `name` is None."""
        return Option("columns", {self.headers.get(column, column): name})

    def need(self, *columns: str) -> None:
        """Refuse a table that lacks one of these columns."""
        for column in columns:
            if column not in self:
                cause = f"it has no '{column}' column; it has {listing(self.headers.values(), 30)}."
                remedy = "If one of them is that, name it with {columns}."
                raise self.error(None, cause, remedy, columns={"its header": column})

    def unused(self) -> list[str]:
        """Name the columns that have no use yet, but for those that the user named."""
        columns = [name for name in self.cells.columns if name not in self.chosen]
        return [name for name in columns if self.uses.get(self.headers[name], "") is None]

    def use(self, column: str, use: str) -> None:
        """Record what a column is used for, unless that is known already."""
        if self.uses.get(header := self.headers.get(column, column), "") is None:
            self.uses[header] = use

    def check_calculated(self, *columns: str) -> None:
        """Refuse to use a column in which a formula would pass for an empty cell."""
        for column in columns:
            if column in self.uncalculated:
                raise _formula_error(self.name, self.uncalculated[column])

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
        self.check_calculated(column)
        try:
            cells = self.cells[column]
            return parse_numbers(
                cells, self.decimal, grouping, lambda: self._usual_mark(column, beside)
            )
        except CellError as error:
            position, *message = error.args
            raise self.cell_error(position, column, *message) from None

    def labels(
        self, *columns: str, fold: bool = True, missing: Collection[str] = ()
    ) -> pd.Categorical:
        """Read columns, end to end, as labels in order of first appearance.

        Empty cells, and the words in `missing`, have the code -1; ``NA`` is otherwise a label.
        If all labels are whole numbers they become integers, but ``01`` stays text. With `fold`,
        spellings that differ in case or spacing take the commonest one; turn it off for ids.
        """
        self.check_calculated(*columns)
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

    def numbers_in(self, column: str) -> np.ndarray | None:
        """Read a column as numbers, or give None if it holds text or nothing."""
        try:
            values = self.numbers(column, grouping=False)
        except InputError:
            return None
        return None if np.isnan(values).all() else values

    def holds_figures(self, column: str) -> bool:
        """Tell whether any cell of a column starts like a number."""
        labels = self.labels(column).categories.astype(str)
        return bool(labels.str.match("[-+\u2212]?[.,]?[0-9]").any())

    def renamed(self, old: str, new: str, known: bool = True) -> Self:
        """Give a column another name, by default one of ours."""
        self.check_calculated(old)
        cells, headers = (
            self.cells.rename(columns={old: new}),
            self.headers | {new: self.headers[old]},
        )
        ours = (self.known - {old}) | ({new} if known else set())
        return replace(self, cells=cells, headers=headers, known=ours, chosen=self.chosen - {old})

    def with_column(self, name: str, cells: Any, known: bool = True) -> Self:
        """Add a column, or replace one's cells."""
        ours = self.known | ({name} if known else set())
        return replace(self, cells=self.cells.assign(**{name: cells}), known=ours)

    def without(self, *columns: str) -> Self:
        """Drop columns."""
        return replace(self, cells=self.cells.drop(columns=list(columns)))

    def only_rows(self, rows: np.ndarray) -> Self:
        """Keep the rows at these positions, or those that a mask marks."""
        return replace(self, cells=self.cells.iloc[rows], row_names=None)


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
    # The header "" stands for a first column that has none.
    columns = {"Unnamed: 0" if old == "" else old: new for old, new in (columns or {}).items()}
    meaning = meanings(synonyms)
    known = {*meaning, *map(key, columns)} - {""}
    found = _find(source, known, sheet, encoding)
    name, cells = found.name, found.cells
    if cells.empty:
        for cell in found.uncalculated:
            raise _formula_error(name, cell)
        raise InputError("it has no rows of data.", "Check the file or the selection.", place=name)

    given = [tidy(header) for header in cells.columns]
    headers = [header or f"Unnamed: {at}" for at, header in enumerate(given)]
    named = {key(header) for header in columns}
    keep = [
        at
        for at, header in enumerate(headers)
        if key(header) in named or not _is_filler(cells.iloc[:, at], at, headers, meaning)
    ]
    with placed(name):
        names, chosen = match_headers([headers[at] for at in keep], synonyms, columns)
    kept = {ours: at for at, ours in zip(keep, names, strict=True) if ours is not None}
    uses: dict[str, str | None] = {headers[at]: "ignored" for at in keep}
    uses |= {headers[at]: None for at in kept.values()}
    row_names = None
    if 0 not in keep and not is_blank(cells.iloc[:, 0]).any():
        row_names = cells.iloc[:, 0]
    elif isinstance(source, pd.DataFrame) and source.index.names == [None]:
        row_names = cells.index.to_series()
    formulas = {cell.column: cell for cell in found.uncalculated}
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
        uncalculated={ours: formulas[at] for ours, at in kept.items() if at in formulas},
    )
    table.check_calculated(*(ours for ours in kept if ours in table.known | table.chosen))
    return table


def _formula_error(name: str, cell: Cell) -> InputError:
    cause = f"the cell {cell.address} holds a formula whose result is not stored in the file."
    remedy = "Open the workbook in Excel or LibreOffice and save it, or write values for formulas."
    return InputError(cause, remedy, place=name)


def _find(
    source: Source | Contents, known: Collection[str], sheet: str | int | None, encoding: str | None
) -> Found:
    if isinstance(source, pd.DataFrame):
        return Found("the DataFrame", _flatten(source, "the DataFrame"))
    contents = fetch(source)
    name, form = contents.name, contents.format
    with placed(name):
        if form == "text":
            return read_text(decode(contents, encoding), name, known)
        if form in ("netcdf", "gzip"):
            raise InputError(f"it is a {form} file, not a table.", "Save it as CSV.")
        try:
            if form in ("xlsx", "xls"):
                return read_sheet(contents, sheet, known)
            frame = _flatten(READERS_BY_FORMAT[form](contents), name)
        except (InputError, ImportError, MemoryError, Warning):
            raise
        except Exception as error:  # Each library has its own errors for a damaged file.
            cause = f"it cannot be read as {form} ({error})."
            raise InputError(cause, "Save it again, or as CSV.") from error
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
