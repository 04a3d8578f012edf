"""Matrices, with states down and across the page, and labels that carry the age: ``60::well``."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.remedies import Option, Remedy
from ...core.schedule import DEATH
from ..sheets.headers import key
from ..sheets.parse_cells import as_text
from ..sheets.table import Table
from .dimensions import AGES, DURATIONS, has_age, has_duration, lower_bounds
from .header_words import STRATA, spare
from .moves import VALUES
from .roles import Role, melt
from .strata import MAX_STRATA

_TIME = r"(?P<time>\d+(?:\.\d+)?)"
_FORMS = [
    re.compile(rf"{_TIME}::(?P<state>.+)"),
    re.compile(rf"(?P<state>.+?)(?:::|[_@:. -]){_TIME}"),
    re.compile(rf"{_TIME}[_@:. -](?P<state>.+)"),
]
#: Forms such as ``well60``, ``well_t0`` and ``well (60)``, which need a column to confirm them.
_LOOSE_FORMS = [re.compile(rf"(?P<state>.*?\D)(?:[ _.](?:t|age)| ?[(\[])?{_TIME}[)\]]?")]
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
        named = table.with_column(_ROW_NAMES, table.row_names.array, known=False)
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
    roles = {name: Role("value", {across: table.headers[name]}) for name in columns}
    table = melt(table.renamed(side, down), roles)
    return table.only_rows(~np.isnan(table.numbers("value", grouping=False)))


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
        or (name in spare(table) and key(name) not in STRATA and table.holds_figures(name))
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
        "it is a matrix, and its sums do not show which way it runs.",
        "Pass {across} if people move from a row's state to a column's, or {} if the other way.",
        Option("across", "origin"),
        across="destination",
    )


def _add_up(sums: pd.Series | pd.DataFrame, sizes: pd.Series | pd.DataFrame) -> bool:
    """Tell whether all lines that hold anything sum to 0, or all to 1, 100 or 1000."""
    filled = sizes.to_numpy() > 0
    totals, scale = sums.to_numpy()[filled], sizes.to_numpy()[filled]
    return any(bool((np.abs(totals - whole) <= 0.015 * scale).all()) for whole in (0, 1, 100, 1000))


def split_timed_states(table: Table) -> Table:
    """Move the ages out of the labels, where every move goes from one age to the next."""
    column = next((name for name in VALUES if name in table), None)
    if column is None or "origin" not in table or "destination" not in table:
        return table
    loose = np.isnan(_split(table, "origin", _FORMS)[1]).all()
    forms = _LOOSE_FORMS if loose else _FORMS
    names, start = _split(table, "origin", forms)
    if len(ages := np.unique(start[~np.isnan(start)])) < 2:
        return table
    into, stop = _split(table, "destination", forms)
    if (values := table.numbers_in(column)) is None:
        return table
    timed = ~np.isnan(start)
    following = np.append(ages[1:], 2 * ages[-1] - ages[-2])
    next_age = following[np.searchsorted(ages, start).clip(max=len(ages) - 1)]
    forward = timed & (np.isnan(stop) | np.isclose(stop, next_age))
    absorbed = ~timed & (np.char.lower(names.astype(str)) == np.char.lower(into.astype(str)))
    stray = ~forward & ~absorbed & (np.nan_to_num(values) != 0)
    clocks = [
        name
        for name in [*spare(table), *table.known & {"age"}]
        if (bounds := lower_bounds(table, name)) is not None
        and np.array_equal(bounds[timed], start[timed])
    ]
    if (has_age(table) and "age" not in clocks) or (loose and not clocks):
        return table
    if "::" in str(table.cells["origin"].iloc[timed.argmax()]):
        remedy = "If the matrix runs the other way, say so with {across} or {}."
        way = Remedy(remedy, Option("across", "destination"), across="origin")
        table.refuse(stray, "destination", "does not go to the next age.", way)
    # Stages of a disease are numbered too, but then people stay in them or no column agrees.
    elif stray.any() or not (clocks or _nobody_stays(table, values, timed)):
        return table

    for name in clocks:
        table.use(name, "age")
    for name in ("origin", "destination"):
        table.use(name, f"{name}, and the age in its labels")
    table = table.without(*(name for name in clocks if name != "age"))
    if "age_end" not in table:
        table = table.with_column("age_end", next_age)
    for name, cells in {"age": start, "origin": names, "destination": into}.items():
        table = table.with_column(name, cells)
    # A matrix also lists the age at which everybody has gone, and moves to it of 0.
    reached = pd.Series(np.nan_to_num(values)).groupby(start).transform("sum").to_numpy() > 0
    return table.only_rows(forward & reached)


def _split(
    table: Table, column: str, forms: list[re.Pattern[str]]
) -> tuple[np.ndarray, np.ndarray]:
    """Give each row's state and time. A label with no time keeps its name, and gives NaN."""
    codes, labels = pd.factorize(table.cells[column], use_na_sentinel=False)
    states: list[Any] = as_text(pd.Series(labels)).tolist()
    times = np.full(len(states), np.nan)
    for at, label in enumerate(states):
        if found := next(filter(None, (form.fullmatch(label) for form in forms)), None):
            states[at], times[at] = found["state"], float(found["time"])
    return np.array(states, dtype=object)[codes], times[codes]


def _nobody_stays(table: Table, values: np.ndarray, timed: np.ndarray) -> bool:
    """Tell probabilities that take everybody out of each label in one step."""
    cells = [table.labels(name).codes for name in ["origin", *spare(table)]]
    sums = pd.Series(values).groupby(cells).transform("sum").to_numpy()
    return "rate" not in table and bool(np.allclose(sums[timed], 1, atol=0.005))
