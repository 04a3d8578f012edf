"""The age and duration columns of a table, as the axes of an array."""

import math
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.bounds import (
    MAX_AGE,
    check_joined,
    check_no_skips,
    exact,
    interval_bounds,
    parse_interval,
)
from ...core.errors import InputError, listing
from ...core.remedies import Option
from ..sheets.file_formats import check_limit, placed
from ..sheets.parse_cells import DASHES, MISSING, as_text
from ..sheets.table import Table
from ..sheets.units import PER_YEAR
from .header_words import time_unit, words

MAX_INTERVALS = 20_000
#: Our names for the columns of age and of duration, and how many of their units make a year.
AGES = {"age": 1, "entry_age": 1, "age_months": 12, "age_weeks": 52, "age_days": 365}
DURATIONS = {"duration": 1} | {f"duration_{unit}": n for unit, n in PER_YEAR.items() if n > 1}

_COARSE = ("age", "entry_age", "duration", "duration_months")
_ALL = (*MISSING, *DASHES, "all", "any", "*")
# Eurostat's Y_LT1, Y1, Y1-4 and Y_GE85; the WHO's AGELT1 and AGE85PLUS; a unit after a label.
_CODES = [
    (re.compile(r"(?:Y_|AGE)LT(\d+)"), r"<\1"),
    (re.compile(r"Y_GE(\d+)"), r"\1+"),
    (re.compile(r"(?:Y|AGE)(\d+(?:-\d+|PLUS)?)"), r"\1"),
    (re.compile(r"(.*[\d+]) ?(?:quarter|month|week|day)s?(.*)", re.I), r"\1\2"),
]


class Axis(NamedTuple):
    """A dimension's labels, and each row's position along it: -1 stands for all of them."""

    name: str
    labels: np.ndarray
    codes: np.ndarray
    ends: np.ndarray = np.empty(0)
    #: Whether the file says where the last interval ends.
    stated_end: bool = False


def has_age(table: Table) -> bool:
    """Tell whether some column gives ages."""
    return any(name in table for name in AGES)


def has_duration(table: Table) -> bool:
    """Tell whether some column gives durations."""
    return any(name in table for name in DURATIONS)


def age_axis(table: Table) -> Axis:
    """Read the ages, in years. A table that gives none has one open interval from 0."""
    column = _one_of(table, AGES)
    if column == "entry_age" and not _one_of(table, DURATIONS):
        table.need("duration")
    if column is None or not len((axis := _intervals(table, column, "age", AGES[column])).labels):
        return Axis("age", np.zeros(1), np.zeros(len(table), dtype=np.int64), np.array([np.inf]))
    table.use(column, "age at entry" if column == "entry_age" else column.replace("_", " in "))
    if not axis.stated_end and column not in table.chosen:
        _check_lower_bounds(table, column, axis.labels)
    return axis._replace(name="entry_age" if column == "entry_age" else "age")


def _check_lower_bounds(table: Table, column: str, ages: np.ndarray) -> None:
    """Warn of plain numbers that look like the middles, the ends or the codes of age groups."""
    widths = set(np.diff(ages[2:] if len(ages) > 5 else ages))
    if len(ages) < 3 or len(widths) > 1:
        return
    width, last = widths.pop(), ages[-1]
    grouped = set(words(table.headers[column])) & {
        "group",
        "grp",
        "agegrp",
        "band",
        "class",
        "code",
    }
    coded = grouped and width == 1 and ages[0] <= 1 and last < 25
    if coded or (width in (5, 10) and last % 5) or (width == 1 and last % 1 == 0.5):
        table.warn(
            f"the ages {listing(ages, 3)} are read as the starts of intervals, and look like "
            f"{'the codes of age groups' if coded else 'their middles or ends'}.",
            "If they are, write the groups like '60-64'; if not, pass {}.",
            table.naming(column, column),
        )


def duration_axis(table: Table) -> Axis | None:
    """Read the durations, in years, if the table has them."""
    if not (column := _one_of(table, DURATIONS)):
        return None
    axis = _intervals(table, column, "duration", DURATIONS[column])
    table.use(column, column.replace("_", " in "))
    if not len(axis.labels):
        return Axis("duration", np.zeros(1), np.full(len(table), -1 if "entry_age" in table else 0))
    if axis.labels[0] != 0:
        problem = "is the shortest duration. Durations are lower bounds, so they start at 0."
        role = f"{column} from 1"
        in_column = table.headers[column] in table.uses
        way = table.naming(column, role) if in_column else Option("across", role)
        remedy = "If they count from 1, as policy years do, pass {}."
        table.refuse(axis.codes == 0, column, problem, remedy, way)
    return axis._replace(name="duration")


def lower_bounds(table: Table, column: str) -> np.ndarray | None:
    """Give each row's lower bound as written, or None if the column does not hold intervals."""
    if column in table.uncalculated:
        return None
    found = table.labels(column, missing=_ALL)
    if not 0 < len(found.categories) <= MAX_INTERVALS:
        return None
    try:
        bounds = [parse_interval(_plain(label))[0] for label in found.categories.tolist()]
    except ValueError:
        return None
    return np.array([*bounds, np.nan])[found.codes]


def unit_of_cells(table: Table, column: str) -> str | None:
    """Give the unit of time in labels such as ``0-2 months``, if they have just one."""
    return time_unit(" ".join(as_text(table.cells[column].drop_duplicates())))


def _plain(label: Any) -> Any:
    if not isinstance(label, str) or label.startswith(("[", "(")):
        return label
    for code, meaning in _CODES:
        if found := code.fullmatch(label):
            label = found.expand(meaning)
    return label.replace(",", ".")


def _one_of(table: Table, names: dict[str, int]) -> str | None:
    present = [name for name in names if name in table]
    # Beside years or months, a finer unit says the same again.
    if len(coarse := [name for name in present if name in _COARSE]) == 1:
        return coarse[0]
    if len(present) > 1:
        cause = f"it has both {table.shown(present[0])} and {table.shown(present[1])}."
        raise InputError(cause, "Ignore one, as in {}.", table.naming(present[0], None))
    return next(iter(present), None)


def _per_year(table: Table, column: str, labels: list[Any], by_header: int) -> int:
    """Give how many of the column's units make a year. Its labels may name their own."""
    worded = (
        label for label in labels if isinstance(label, str) and label.upper() != label.lower()
    )
    named = {PER_YEAR[unit] for label in worded if (unit := time_unit(label))}
    if len(named | ({by_header} - {1})) > 1:
        cause = f"the column {table.shown(column)} has several units of time."
        raise InputError(cause, "Write all its labels in one.")
    return named.pop() if named else by_header


def _intervals(table: Table, column: str, what: str, per_year: int) -> Axis:
    found = table.labels(column, missing=_ALL)
    codes = found.codes.astype(np.int64)
    remedy = "Group them; for event histories, use {read_histories()}."
    check_limit(table.name, f"different {what}s", len(found.categories), MAX_INTERVALS, remedy)
    per_year = _per_year(table, column, found.categories.tolist(), per_year)
    # Spellings of one interval, such as "5" and "5.0", share a position.
    positions: dict[tuple[float, float], int] = {}
    labels: list[Any] = []
    recode = []
    for code, label in enumerate(map(_plain, found.categories.tolist())):
        try:
            lower, upper = parse_interval(label)
        except ValueError:
            lower = upper = math.nan
        if not 0 <= lower <= MAX_AGE * per_year:
            cause = f"is no {what} between 0 and {MAX_AGE}."
            raise table.cell_error(
                (codes == code).argmax(),
                column,
                cause,
                "Write it like 15, '15-19', '<1' or '85+', or leave out its rows with {skip}. If "
                "it is a date, a calendar year or a century month code, convert it: a "
                "spreadsheet may have made a date out of '1-4'.",
                skip={table.headers[column]: found.categories.tolist()[code]},
            )
        recode.append(
            positions.setdefault((lower, -1 if math.isnan(upper) else upper), len(labels))
        )
        if len(positions) > len(labels):
            labels.append(lower if math.isnan(upper) else label)
    codes = np.array([*recode, -1])[codes]
    if not labels:
        return Axis(column, np.empty(0), codes)

    written = np.array(list(positions))
    order = np.argsort(written[:, 0])
    codes, written = np.append(np.argsort(order), -1)[codes], written[order]
    stated = _stated_ends(table, what, codes, written)
    with placed(table.name):
        lows, highs = _bounds([labels[at] for at in order], written, what)
        if stated is not None:
            highs = np.where(np.isnan(stated), highs, stated)
        stated_end = written[-1, 1] > 0 or stated is not None
        if per_year == 1:
            lows, highs = _unrounded(lows, highs, stated_end)
        if (stated is None or np.isnan(stated[0])) and np.isin(written[:, 1], (-1, np.inf)).all():
            check_no_skips(lows, what)
        check_joined(lows, highs, what)
    return Axis(column, _years(lows, per_year), codes, _years(highs, per_year), stated_end)


def _bounds(labels: list[Any], written: np.ndarray, what: str) -> tuple[np.ndarray, np.ndarray]:
    """Give the bounds of sorted labels, which in days or weeks may pass the limit on years."""
    if written[-1, 0] <= MAX_AGE:
        return interval_bounds(labels, what)
    lows, highs = written.T
    following = np.append(lows[1:], 2 * lows[-1] - lows[-2] if len(lows) > 1 else lows[-1] + 1)
    return lows, np.where((highs < 0) | (highs == following + 1), following, highs)


def _years(bounds: np.ndarray, per_year: int) -> np.ndarray:
    return np.array([x if math.isinf(x) else float(exact(x) / per_year) for x in bounds])


def _unrounded(
    lows: np.ndarray, highs: np.ndarray, stated_end: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Give back the months, weeks or days that were printed as 0.0833, 0.019 or 0.0027 years."""
    points = np.append(lows, highs[-1:]) if stated_end and np.isfinite(highs[-1]) else lows
    decimals = next((n for n in range(6) if (np.round(points, n) == points).all()), 6)
    if not 2 <= decimals <= 5:
        return lows, highs
    for parts in (12, 24, 52, 365):
        whole = np.rint(points * parts)
        fits = (np.abs(whole / parts - points) < 0.7 * 10.0**-decimals).all()
        # A few decimals fit some fraction by chance. Rounding shows as an even run made uneven.
        run = len(set(np.diff(whole))) == 1 and len(set(np.diff(points).round(9))) > 1
        if fits and parts < 10**decimals and (run or parts * 80 < 10**decimals):
            lows, highs = np.rint(lows * parts) / parts, np.rint(highs * parts) / parts
            if not stated_end and len(lows) > 1:
                highs[-1] = (2 * whole[-1] - whole[-2]) / parts
            break
    return lows, highs


def _stated_ends(
    table: Table, what: str, codes: np.ndarray, written: np.ndarray
) -> np.ndarray | None:
    """Give the ends of the sorted intervals that other columns state, with NaN for the rest."""
    last, labelled = codes == len(written) - 1, written[:, 1] > 0
    if (column := f"{what}_end") in table:
        given = table.numbers(column, grouping=False)
        given = np.where(last & np.isnan(given), np.inf, given)
    elif (column := f"{what}_width") in table:
        text = as_text(table.cells[column]).str.replace(",", ".")
        widths = pd.to_numeric(text, errors="coerce").to_numpy(dtype=float)
        # Publishers write an open width as nothing, as -1 or as 999.
        widths = np.where(last & ~((widths > 0) & (widths < 99)), np.inf, widths)
        given = np.where(labelled[codes], -1, written[codes, 0] + widths)
    elif f"{what}_open" in table and not labelled[-1]:
        return np.append(np.full(len(written) - 1, np.nan), np.inf)
    else:
        return None
    table.use(column, f"where each {what} interval ends")
    ends = np.full(len(written) + 1, np.nan)
    ends[codes[::-1]] = given[::-1]
    message = "must be the same on every row of an interval.", "Write inf for an open one."
    table.refuse((given != ends[codes]) & (codes >= 0), column, *message)
    return np.where(ends[:-1] == -1, np.nan, _years(ends[:-1], 1))
