"""Matrices, with states down the first column and across the page."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ....core.errors import InputError
from ....core.schedule import DEATH
from ...sheets.headers import key
from ...sheets.parse_cells import as_text
from ...sheets.table import Table
from ..dimensions import AGES, DURATIONS
from ..header_words import STRATA
from ..layouts import VALUES
from ..strata import MAX_STRATA
from .rewrite import holds_figures, melted, only_rows, renamed, spare, with_column
from .time_columns import has_age, has_duration

_CORNERS = {"fromto": "destination", "tofrom": "origin"}
_ROW_NAMES = "(row names)"


def melt_matrix(table: Table, across: str | None) -> Table | None:
    """Give a matrix in the long layout, or None if the table is no matrix."""
    if across not in (None, "origin", "destination") or any(name in table for name in VALUES):
        return None
    if "origin" in table:
        # This is the layout with a column for each destination, unless the labels hold ages.
        timed = all("::" in str(cell) for cell in table.cells["origin"].iloc[:1])
        if "destination" in table or not (timed or across == "origin"):
            return None
    if table.row_names is not None and not (has_duration(table) or _has_real_age(table)):
        named = with_column(table, _ROW_NAMES, table.row_names.array, known=False)
        table = named if _states_across(named, _ROW_NAMES) else table
    sides = [name for name in ("origin", "destination", _ROW_NAMES) if name in table]
    for side in sides or table.cells.columns[: MAX_STRATA + 3]:
        if columns := _states_across(table, side):
            break
    else:
        return None
    if across is None:
        stated = {"origin": "destination", "destination": "origin"} | _CORNERS
        across = stated.get(key(side)) or _orientation(table, side, columns)
    down = "origin" if across == "destination" else "destination"
    labels = [table.headers[name] for name in columns]
    table = melted(renamed(table, side, down), {"value": columns}, across, labels)
    table = replace(table, known=table.known | {"value", across})
    return only_rows(table, ~np.isnan(table.numbers("value", grouping=False)))


def _has_real_age(table: Table) -> bool:
    """A state may be called X, which is also a header for age."""
    return has_age(table) and table.headers.get("age") != "X"


def _states_across(table: Table, side: str) -> list[str]:
    """Give the columns of a matrix whose rows are named in `side`, or nothing."""
    if key(table.headers[side]) in STRATA or (side in AGES and _has_real_age(table)):
        return []
    if side in DURATIONS or table.cells[side].dtype.kind == "f":
        return []
    rows = set(as_text(table.cells[side].drop_duplicates()).str.casefold())
    others = [name for name in table.cells if name != side and name not in table.chosen]
    shared = [name for name in others if table.headers[name].casefold() in rows]
    if not shared or 2 * len(shared) < len(rows):
        return []
    # Absorbing states may have no row. Their columns follow the first that has one.
    following = others[others.index(shared[0]) :]
    return [
        name
        for name in following
        if name in shared
        or (name in spare(table) and key(name) not in STRATA and holds_figures(table, name))
    ]


def _orientation(table: Table, side: str, columns: list[str]) -> str:
    """Tell what is across the page: from the sums, or else from the dead, who never leave."""
    cells = np.column_stack([table.numbers(name, grouping=False) for name in columns])
    values = pd.DataFrame(np.nan_to_num(cells))
    # One file may hold a matrix for each age and stratum.
    apart = [table.labels(name).codes for name in table.cells if name not in (side, *columns)]
    matrices = apart or [np.zeros(len(table))]
    rows_add_up = _add_up(values.sum(axis=1), values.abs().sum(axis=1))
    columns_add_up = _add_up(values.groupby(matrices).sum(), values.abs().groupby(matrices).sum())
    if rows_add_up != columns_add_up:
        return "destination" if rows_add_up else "origin"

    down = as_text(table.cells[side]).map(key).to_numpy()
    heads = np.array([key(table.headers[name]) for name in columns])
    moves = (values.to_numpy() > 0) & (down[:, None] != heads)
    dead_across = moves[:, np.isin(heads, list(DEATH))].any()
    dead_down = moves[np.isin(down, list(DEATH))].any()
    if dead_across != dead_down:
        return "destination" if dead_across else "origin"
    raise InputError(
        f"{table.name} is a matrix, and its sums do not show which way it runs. Pass "
        "across=\"destination\" if people move from a row's state to a column's, or "
        "across=\"origin\" if from a column's to a row's."
    )


def _add_up(sums: pd.Series | pd.DataFrame, sizes: pd.Series | pd.DataFrame) -> bool:
    """Tell whether all lines that hold anything sum to 0, or all to 1, 100 or 1000."""
    filled = sizes.to_numpy() > 0
    totals, scale = sums.to_numpy()[filled], sizes.to_numpy()[filled]
    return any(bool((np.abs(totals - whole) <= 0.015 * scale).all()) for whole in (0, 1, 100, 1000))
