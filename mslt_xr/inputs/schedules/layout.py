"""Detection: from a table as it was found to a role for each of its columns.

What follows from a `Layout` is strict. It places each value in its cell, and chooses nothing.
"""

from typing import NamedTuple, Self

import numpy as np

from ..sheets.find_table import is_figure
from ..sheets.headers import tidy
from ..sheets.parse_cells import DASHES, MISSING
from ..sheets.table import Table
from .across import roles_across
from .dimensions import Axis, age_axis, duration_axis
from .life_tables import name_values, ordinary_as_moves
from .matrices import melt_matrix, split_timed_states
from .moves import Moves, check_no_totals, find_moves
from .roles import melt, stated_roles
from .select_tables import follow_ultimate, from_export, select_roles
from .strata import strata_axes
from .time_columns import ages_in_row_names, find_times, find_width
from .units import set_units_aside


class Layout(NamedTuple):
    """A table with no labels across the page but moves, and the columns of each dimension."""

    table: Table
    moves: Moves
    strata: list[Axis]
    age: Axis
    duration: Axis | None

    @classmethod
    def of(cls, table: Table, value: str) -> Self:
        """Find the columns of a table of rates, probabilities or events, as `value` says."""
        moves = find_moves(table, value)
        age, duration = age_axis(table), duration_axis(table)
        durations = np.zeros(len(table)) if duration is None else duration.codes
        strata = strata_axes(table, moves, [age.codes, durations, *moves.parts[0][1:]])
        return cls(table, moves, strata, age, duration)


def lengthen(table: Table, value: str | None, across: str | None, keep_last: bool) -> Table:
    """Name a table's columns, and give each label across the page its own rows.

    `value` is the column wanted, if that is known. Roles that the user states outrank the rest.
    """
    check_no_totals(table)
    _check_header(table)
    table, roles = stated_roles(table)
    table = name_values(find_times(set_units_aside(table if roles else from_export(table))), value)
    if not roles and across is None:
        table, roles = select_roles(table)
    if not roles and (matrix := melt_matrix(table, across)) is not None:
        table = matrix
    else:
        table = find_width(ages_in_row_names(table))
        table = follow_ultimate(
            name_values(melt(table, roles or roles_across(table, across)), value)
        )
    return ordinary_as_moves(split_timed_states(table), value, keep_last)


def _check_header(table: Table) -> None:
    """Refuse a header that comes again, or that goes on in a first row with no number in it."""
    again = table.cells.iloc[:, 0].isin([next(iter(table.headers.values()))]).to_numpy()
    for at in np.flatnonzero(again)[:1] if table.extent and "Row\\Column" not in table.uses else ():
        if (
            at
            and [tidy(cell) for cell in table.cells.iloc[at]][:2] == [*table.headers.values()][:2]
        ):
            filled = (table.cells.iloc[:at] != "").sum(axis=1) > 1
            remedy = "Read one table at a time: the first with {rows}, this one with {header}."
            rows = table.extent[1], int(filled[::-1].idxmax())
            line = int(table.cells.index[at])
            raise table.error(at, "another table starts here.", remedy, rows=rows, header=line)
    if table.extent and len(table) > 1 and table.extent[1] == table.extent[0] + 1:
        first, second = ([tidy(cell) for cell in table.cells.iloc[at]] for at in (0, 1))
        words = [cell for cell in first if cell.lower() not in MISSING + DASHES]
        if len(words) > 1 and not any(map(is_figure, first)) and all(map(is_figure, second)):
            remedy = "If the header has two rows, pass {header}."
            raise table.error(0, "this row holds no number.", remedy, header=[*table.extent[:2]])
