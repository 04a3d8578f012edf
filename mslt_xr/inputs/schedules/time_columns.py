"""Columns of ages, durations and widths whose headers are none of ours."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ...core.bounds import GREAT_AGE
from ..sheets.parse_cells import as_text
from ..sheets.table import Table
from .dimensions import AGES, has_age, has_duration, lower_bounds, unit_of_cells
from .header_words import AGE_WORDS, names_duration, spare, time_unit, words
from .moves import is_move
from .roles import counted_from_zero

_ENTRY = {"entry", "onset", "issue", "select", "selection", "diagnosis", "inception"}
_WIDTH = {"width", "span", "int", "interval", "length", "n", "nx", "w"}
_END = {"end", "to", "max", "hi", "high", "until"}
_NO_LOWER_BOUND = {*_END, "mean", "average", "avg", "median", "mid", "id", "exit"}


def find_times(table: Table) -> Table:
    """Name the columns of age and duration where the header and the cells both show them."""
    candidates = [
        name for name in spare(table) if not is_move(name) and not _NO_LOWER_BOUND & {*words(name)}
    ]
    durations = {name: unit for name in candidates if (unit := _duration_unit(table, name))}
    if len(durations) == 1 and not has_duration(table):
        [(name, unit)] = durations.items()
        if _counts_from_one(table, name):
            table = table.with_column(name, counted_from_zero(table.cells[name]), known=False)
        table = table.renamed(name, "duration" if unit == "years" else f"duration_{unit}")
    if has_age(table):
        return table
    ages = [
        name
        for name in candidates
        if name in table and AGE_WORDS & {*words(name)} and not _WIDTH & {*words(name)}
        if lower_bounds(table, name) is not None
    ]
    if len(ages) == 1:
        unit = time_unit(ages[0]) or "years"
        ours = "entry_age" if _ENTRY & {*words(ages[0])} else "age"
        if (ours := ours if unit == "years" else f"{ours}_{unit}") in AGES:
            return table.renamed(ages[0], ours)
    return table


def _duration_unit(table: Table, name: str) -> str | None:
    if not names_duration(name) or (bounds := lower_bounds(table, name)) is None:
        return None
    unit = time_unit(name) or unit_of_cells(table, name)
    # Time since the first age only repeats the age.
    ages = [table.labels(age).codes for age in AGES if age in table]
    repeats_age = bool(ages) and pd.Series(bounds).groupby(ages[0]).nunique().max() == 1
    starts = np.nanmin(bounds) == 0 or _counts_from_one(table, name)
    return unit if starts and not repeats_age else None


def _counts_from_one(table: Table, name: str) -> bool:
    bounds = lower_bounds(table, name)
    return "policy" in words(name) and bounds is not None and np.nanmin(bounds) == 1


def ages_in_row_names(table: Table) -> Table:
    """Take a first column with no header for the ages, unless it counts the rows."""
    if has_age(table) or "origin" in table:
        return table
    if "Unnamed: 0" in spare(table) and lower_bounds(table, "Unnamed: 0") is not None:
        return table.renamed("Unnamed: 0", "age")
    if table.row_names is None or len(table) < 2 or has_duration(table):
        return table
    named = table.with_column("age", table.row_names.array)
    bounds = lower_bounds(named, "age")
    # Rows that another column tells apart have no need of their names.
    if bounds is None or bounds[0] <= 1 or not _all_measures(table):
        return table
    table.uses["(row names)"] = "age"
    return replace(named, headers=named.headers | {"age": "(row names)"})


def _all_measures(table: Table) -> bool:
    columns = (table.numbers_in(name) for name in table.cells.columns)
    return all(values is not None and (values % 1 > 0).any() for values in columns)


def find_width(table: Table) -> Table:
    """Find a column that holds each age interval's width, or that marks the open one."""
    age = next((name for name in AGES if name in table), None)
    if age is None or "age_end" in table or "age_width" in table or not spare(table):
        return table
    if (starts := lower_bounds(table, age)) is None or np.isnan(starts).any():
        return table
    ages, position = np.unique(starts, return_inverse=True)
    last = position == len(ages) - 1
    gaps = np.append(np.diff(ages), np.nan)[position]
    for name in spare(table):
        if last.all() or is_move(name) or name in table.uncalculated:
            continue
        if "open" in words(name):
            marked = as_text(table.cells[name]).str.lower().isin(["true", "1", "yes"])
            if np.array_equal(marked, last):
                table.use(name, "marks the open age")
                return table.without(name).with_column("age_open", last)
        numbers = pd.to_numeric(as_text(table.cells[name]), errors="coerce").to_numpy(dtype=float)
        if _holds_widths(name, numbers, gaps, last):
            return table.renamed(name, "age_width")
        # An upper bound is the next interval's start, or the last whole age before that.
        for widths in (numbers - starts, numbers - starts + 1) if _END & {*words(name)} else ():
            if np.allclose(widths[~last], gaps[~last]):
                table.use(name, "where each age interval ends")
                widths = np.where(numbers > GREAT_AGE, np.nan, widths)
                return table.without(name).with_column("age_width", widths)
    return table


def _holds_widths(header: str, numbers: np.ndarray, gaps: np.ndarray, last: np.ndarray) -> bool:
    """Tell a column that gives the `gaps` between ages, and not by chance."""
    if not np.allclose(numbers[~last], gaps[~last]):
        return False
    said, usual = set(words(header)), gaps[~last][0]
    if said & {"width", "span"} or (gaps[~last] != usual).any():
        return True
    # Any column may hold 1 on every row, so even widths need a header or a last one that fits.
    is_open = ~((numbers > 0) & (numbers < 99))[last]
    if said & _WIDTH:
        return bool((is_open | (numbers[last] == usual)).all())
    return bool(usual != 1 and is_open.all())
