"""When each row starts and ends, from whichever of its start, end and length the file gives."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.bounds import GREAT_AGE
from ...core.errors import first_bad, show
from ...core.remedies import Option
from ...kernels.episodes import SAME_TIME, sort_episodes
from ..sheets.headers import words_of
from ..sheets.table import Table
from .layout import CHANGES, Layout
from .times import PER_YEAR, UNITS, Clock, holds_dates, is_vague, read_entry_age, read_times

_LIKE_A_START = re.compile(r"start|begin|entr[eéya]|enter|trunc|d[ée]but|ini[cz]io|\b(in|from)$")


class Spans(NamedTuple):
    """The ages at which rows start and end, the columns that gave them, and the year of birth."""

    start: np.ndarray
    end: np.ndarray | None
    columns: list[str]
    birth: np.ndarray | None


def read_spans(table: Table, layout: Layout, clock: Clock, person: np.ndarray) -> Spans:
    """Read the times of rows. One without a start begins where the person's last row ended."""
    points = [name for name in (layout.start, layout.end) if name]
    _check_enough(table, layout, clock)
    roles = {"time of the change" if layout.rows == CHANGES else "start": layout.start}
    roles |= {"end": layout.end, "length": layout.length}
    for role, name in roles.items():
        if name:
            own_unit = clock.unit_of(table, name)
            added = f", added to {show(clock.entry_age)}" * bool(
                clock.entry_age and role != "length"
            )
            table.use(name, role + f", in {own_unit}" * (own_unit != "years") + added)
    birth, unit, zero = None, 1.0, read_entry_age(table, clock)
    ages: dict[str | None, Any] = {}
    if points:
        # Beside a length, the option gives the unit of that length, and an age is in years.
        own = not is_vague(table, points[0]) or holds_dates(table, points[0], clock)
        default = "years" if layout.length and own else None
        found, birth, unit, zero = read_times(table, points, clock, person, default)
        ages = dict(zip(points, found, strict=True))
    start, end = ages.get(layout.start), ages.get(layout.end)
    if end is not None and not holds_dates(table, points[-1], clock):
        _question_highest(table, points[-1], (end - zero) / unit)
    if layout.length:
        length = clock.years(table, layout.length)
        _question_highest(
            table, layout.length, length * PER_YEAR[clock.unit_of(table, layout.length)]
        )
        if start is None and end is None:
            end = zero + pd.Series(length).groupby(person).cumsum(skipna=False).to_numpy()
        start, end = (end - length, end) if start is None else (start, start + length)
        if clock.unit is None and (np.asarray(end) > GREAT_AGE).any():
            cause = (
                f"{table.shown(layout.length)} is taken as years, and gives ages above {GREAT_AGE}."
            )
            table.warn(cause, "If it is not in years, pass {}.", UNITS)
    elif start is None:
        start = _previous_ends(table, str(layout.end), person, np.asarray(end), zero)
    elif end is not None:
        end = _ends_within_their_unit(table, clock, person, start, end, unit)
    for name in table.unused() if not layout.start and not (layout.end and layout.length) else ():
        if _LIKE_A_START.search(words_of(name)):
            cause = f"each row starts where the last ended, and {table.shown(name)} is not used."
            remedy = "If that is the start, pass {}; if not, {}."
            table.warn(cause, remedy, table.naming(name, "start_age"), table.naming(name, name))
    return Spans(np.asarray(start), end, [name for name in roles.values() if name], birth)


def _check_enough(table: Table, layout: Layout, clock: Clock) -> None:
    """Refuse a layout whose times do not place the rows on the scale of age."""
    if not (layout.start or layout.length or (layout.end and layout.rows != CHANGES)):
        table.need("age" if layout.rows == CHANGES else "start_age")
    if layout.rows != CHANGES and not (layout.end or layout.length):
        table.need("end_age")
    if clock.entry_age is not None:
        return
    if (not layout.start and not (layout.end and layout.length)) or layout.start == "time":
        raise table.error(
            None,
            "it has no 'start_age' column, and no other gives the age at which a person enters.",
            "Name one with {columns}. If the times run from each person's entry, give the age then "
            "with {}, a column or a number, or pass {entry_age} to keep their scale.",
            Option("entry_age"),
            entry_age=0,
        )
    name = layout.start or str(layout.end)
    if is_vague(table, name) and not holds_dates(table, name, clock):
        if "age" in table and name != "age":
            raise table.error(
                None,
                f"{table.shown(name)}, beside {table.shown('age')}, may be time on study.",
                "If it is, pass {entry_age} to add the age at entry, or {} to keep that scale, "
                "with {} if it is not in years. If it is an age, say so with {}.",
                Option("entry_age", 0),
                UNITS,
                table.naming(name, name),
                entry_age=table.headers["age"],
            )
        ages = [h for h in map(table.headers.get, table.unused()) if "age" in words_of(h).split()]
        if ages and (clock.years(table, name) == 0).any():
            table.warn(
                f"{table.shown(name)} starts from 0 and is read as an age, while {show(ages[0])} "
                "is not used.",
                "If it is time on study, pass {entry_age}, or {} to keep that scale.",
                Option("entry_age", 0),
                entry_age=ages[0],
            )


def _previous_ends(
    table: Table, name: str, person: np.ndarray, end: np.ndarray, zero: np.ndarray | float
) -> np.ndarray:
    """Give the end of the person's row before, or the age at entry."""
    order = np.arange(len(end)) if name == "time" else np.argsort(end, kind="stable")
    before = pd.Series(end[order], order).groupby(person[order]).shift().sort_index().to_numpy()
    if (row := first_bad(end < before)) is not None:
        raise table.error(
            row,
            f"{table.shown(name)} is less than on this person's row before, so it may be the "
            "length of each row or the time at which it ends.",
            "Say which, with {} or {}.",
            table.naming(name, "length"),
            table.naming(name, "end_age"),
        )
    return np.where(np.isnan(before), zero, before)


def _ends_within_their_unit(
    table: Table, clock: Clock, person: np.ndarray, start: np.ndarray, end: np.ndarray, unit: float
) -> np.ndarray:
    """Give the true ends, where the file names the last day, month or year that a row covers."""
    if clock.end_included is False:
        return end
    order = sort_episodes(person, person.max() + 1, start, end)
    pairs = (np.diff(person[order]) == 0) & (np.diff(start[order]) > 0)
    rows, following = order[:-1][pairs], start[order[1:][pairs]]
    gaps = following - end[rows]
    for name, per_year in PER_YEAR.items() if (gaps > SAME_TIME).any() else ():
        whole = np.abs(gaps * per_year - 1) < 0.1  # months differ in length
        if whole.mean() <= 0.5:
            continue
        if clock.end_included:
            end = end + 1 / per_year
            end[rows[whole]] = following[whole]
        else:
            cause = (
                f"{whole.sum():,} of the {len(whole):,} rows that another follows end one "
                f"{name[:-1]} before it starts, and that time counts as unobserved."
            )
            remedy = "If a row's end is the last {} that it covers, pass {}; if not, {}."
            options = Option("end_included", True), Option("end_included", False)
            if "destination" not in table:  # the next row then says where the person went
                raise table.error(None, cause, remedy, name[:-1], *options)
            table.warn(cause, remedy, name[:-1], *options)
        return end
    return end + unit * bool(clock.end_included)


def _question_highest(table: Table, name: str, values: np.ndarray) -> None:
    """Warn of a code such as 99 or 9999 that stands far above a column's other numbers."""
    values = values.round(6)
    if not re.fullmatch(r"9+[789]|88+", show(highest := np.nanmax(values, initial=0))):
        return
    others = values[values < highest]
    if (values == highest).sum() > 1 and len(others) > 1 and highest > 1.2 * others.max():
        table.warn(
            f"{table.shown(name)} is {show(highest)} on {(values == highest).sum():,} rows and at "
            f"most {show(others.max())} on the others. It may be a code for an open end, and would "
            "count as time lived.",
            "If so, write the time at which those people were last observed.",
        )
