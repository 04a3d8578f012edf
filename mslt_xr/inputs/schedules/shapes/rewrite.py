"""Looking at a table's spare columns, and changing its columns while rows keep their lines."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ....core.errors import InputError
from ...sheets.table import Table
from ..header_words import is_remark
from ..validation import check_cells


def spare(table: Table) -> list[str]:
    """Name the columns that have no meaning yet and are no remarks."""
    taken = table.known | table.chosen
    return [name for name in table.cells.columns if name not in taken and not is_remark(name)]


def numbers_in(table: Table, column: str) -> np.ndarray | None:
    """Read a column as numbers, or give None if it holds text or nothing."""
    if column in table.uncalculated:
        return None
    try:
        values = table.numbers(column, grouping=False)
    except InputError:
        return None
    return None if np.isnan(values).all() else values


def holds_figures(table: Table, column: str) -> bool:
    """Tell whether any cell of a column starts like a number."""
    labels = table.labels(column).categories.astype(str)
    return bool(labels.str.match("[-+\u2212]?[.,]?[0-9]").any())


def renamed(table: Table, old: str, new: str, known: bool = True) -> Table:
    """Give a column another name, by default one of ours."""
    table.check_calculated(old)
    return replace(
        table,
        cells=table.cells.rename(columns={old: new}),
        headers={new if name == old else name: header for name, header in table.headers.items()},
        known=(table.known - {old}) | ({new} if known else set()),
        chosen=table.chosen - {old},
    )


def with_column(table: Table, name: str, cells: Any, known: bool = True) -> Table:
    """Add a column, or replace one's cells."""
    return replace(
        table,
        cells=table.cells.assign(**{name: cells}),
        headers={name: name} | table.headers,
        known=table.known | ({name} if known else set()),
    )


def without(table: Table, *columns: str) -> Table:
    """Drop columns."""
    return replace(
        table,
        cells=table.cells.drop(columns=list(columns)),
        headers={name: header for name, header in table.headers.items() if name not in columns},
        known=table.known - set(columns),
        chosen=table.chosen - set(columns),
    )


def only_rows(table: Table, rows: np.ndarray) -> Table:
    """Keep the rows at these positions, or those that a mask marks."""
    return replace(table, cells=table.cells.iloc[rows], row_names=None)


def melted(
    table: Table, groups: Mapping[str, Sequence[str]], name: str, labels: Sequence[Any]
) -> Table:
    """Give each of the `labels` its own row, in a column `name`.

    Each group lists a column for each label, and becomes one column under the group's key.
    """
    columns = [column for group in groups.values() for column in group]
    table.check_calculated(*columns)
    check_cells(table.name, {"rows": len(table), "columns": len(columns)})
    for group in groups.values():
        for column in group:
            table.use(column, f"values, by {name.replace('_', ' in ')}")
    rows, turn = np.divmod(np.arange(len(table) * len(labels)), len(labels))
    result = only_rows(without(table, *columns), rows)
    for new, group in groups.items():
        stacked = pd.concat([table.cells[column] for column in group], ignore_index=True)
        result = with_column(result, new, stacked.array[turn * len(table) + rows], known=False)
        span = f"{table.headers[group[0]]} ... {table.headers[group[-1]]}"
        result = replace(result, headers=result.headers | {new: span})
    return with_column(result, name, pd.Index(labels, dtype=object)[turn], known=False)
