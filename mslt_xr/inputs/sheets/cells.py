"""A table's cells, which know their file, line and header, and what each column was used for."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ...core.errors import InputError, first_bad, listing, show, warn
from ...core.remedies import Option
from .parse_cells import (
    CellError,
    as_text,
    decimal_marks,
    groups_with,
    is_blank,
    parse_labels,
    parse_numbers,
)
from .units import Unit, unit_in
from .workbooks import Cell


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
    #: The name that a column was given, and its unit if that is not its header's, by header.
    roles: dict[str, str] = field(default_factory=dict)
    units: dict[str, Unit] = field(default_factory=dict)
    #: The lines of the header, and of the first and the last row. A DataFrame has none.
    extent: tuple[int, ...] = ()
    #: The cell above each header, or the nearest to its left, by header.
    above: dict[str, str] = field(default_factory=dict)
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
                cause = f"it has no '{column}' column; it has {self.listed()}."
                remedy = "If one of them is that, name it with {columns}."
                raise self.error(None, cause, remedy, columns={"its header": column})

    def listed(self) -> str:
        """List the source's own headers, for a message."""
        return listing([header for header in self.uses if not header.startswith("(")], 30)

    def is_given(self, column: str) -> bool:
        """Tell a column of the source, or several end to end, from one that was worked out."""
        return self.headers[column] in self.uses or self.headers[column] in self.units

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
                raise formula_error(self.name, self.uncalculated[column])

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
        self.roles[self.headers[old]] = new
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

    def unit_of(self, column: str) -> Unit:
        """Give a column's unit, as it was stated or else as its header says."""
        header = self.headers[column]
        return self.units.get(header) or unit_in(header)


def formula_error(name: str, cell: Cell) -> InputError:
    cause = f"the cell {cell.address} holds a formula whose result is not stored in the file."
    remedy = "Open the workbook in Excel or LibreOffice and save it, or write values for formulas."
    return InputError(cause, remedy, place=name)
