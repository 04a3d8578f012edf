"""States whose labels carry the age, as ``60::well`` and ``well_60`` do."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ...sheets.parse_cells import as_text
from ...sheets.table import Table
from ..dimensions import lower_bounds
from ..layouts import VALUES
from .rewrite import numbers_in, only_rows, spare, with_column, without
from .time_columns import has_age

_TIME = r"(?P<time>\d+(?:\.\d+)?)"
_FORMS = [
    re.compile(rf"{_TIME}::(?P<state>.+)"),
    re.compile(rf"(?P<state>.+?)(?:::|[_@:. -]){_TIME}"),
    re.compile(rf"{_TIME}[_@:. -](?P<state>.+)"),
]
#: Forms such as ``well60``, ``well_t0`` and ``well (60)``, which need a column to confirm them.
_LOOSE_FORMS = [re.compile(rf"(?P<state>.*?\D)(?:[ _.](?:t|age)| ?[(\[])?{_TIME}[)\]]?")]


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
    if (values := numbers_in(table, column)) is None:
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
        for row in np.flatnonzero(stray):
            raise table.error(
                row,
                f"the move from {table.cells['origin'].iloc[row]!r} to "
                f"{table.cells['destination'].iloc[row]!r} does not go to the next age. If the "
                'matrix runs the other way, say so with across="origin" or across="destination".',
            )
    # Stages of a disease are numbered too, but then people stay in them or no column agrees.
    elif stray.any() or not (clocks or _nobody_stays(table, values, timed)):
        return table

    for name in clocks:
        table.use(name, "age")
    for name in ("origin", "destination"):
        table.use(name, f"{name}, and the age in its labels")
    table = without(table, *(name for name in clocks if name != "age"))
    if "age_end" not in table:
        table = with_column(table, "age_end", next_age)
    for name, cells in {"age": start, "origin": names, "destination": into}.items():
        table = with_column(table, name, cells)
    # A matrix also lists the age at which everybody has gone, and moves to it of 0.
    reached = pd.Series(np.nan_to_num(values)).groupby(start).transform("sum").to_numpy() > 0
    return only_rows(table, forward & reached)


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
