"""A file's ages, dates or times on study, as exact ages in years."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...core.bounds import MAX_AGE
from ...core.errors import InputError, first_bad, listing, show
from ...core.remedies import Option, Remedy
from ..sheets.headers import key, words_of
from ..sheets.parse_cells import as_text
from ..sheets.table import Table
from ..sheets.units import time_units
from .codes import question_ages
from .dates import DAYS_A_YEAR, YEARS_OF_DATES, question_future, read_calendar, read_dates

PER_YEAR = {
    "years": 1.0,
    "quarters": 4.0,
    "months": 12.0,
    "weeks": DAYS_A_YEAR / 7,
    "days": DAYS_A_YEAR,
}
#: So many cells of a column show whether it holds dates.
_SAMPLE = 1000
UNITS = Remedy("{}, {} or {}", *(Option("unit", unit) for unit in ("months", "weeks", "days")))
_OTHER_UNIT = Remedy(
    "If the times are not in years, pass {}; if they are century-month codes, which count months "
    "from January 1900, name the 'birth_date' column and pass {date_format}.",
    UNITS,
    date_format="cmc",
)


class Clock(NamedTuple):
    """The options of `read_histories` that say how time is written."""

    date_format: str | None = None
    unit: str | None = None
    entry_age: Any = None
    end_included: bool | None = None

    def unit_of(self, table: Table, name: str, default: str | None = None) -> str:
        """Give a column's unit: the one that its header names, or else the option's."""
        said = time_units(words_of(table.headers[name]))
        return next(iter(said)) if len(said) == 1 else default or self.unit or "years"

    def years(self, table: Table, name: str, default: str | None = None) -> np.ndarray:
        """Read a column of times in years."""
        if self.unit is None and len(time_units(words_of(table.headers[name]))) > 1:
            cause = f"{table.shown(name)} names several units, and is read as decimal years."
            table.warn(cause, "Convert it to one unit, and state that as in {unit}.", unit="years")
        return table.numbers(name, grouping=False) / PER_YEAR[self.unit_of(table, name, default)]


class Times(NamedTuple):
    """The ages that some columns give, and the moment of birth as a calendar year."""

    ages: list[np.ndarray]
    birth: np.ndarray | None
    #: The years in one unit of the last column.
    unit: float
    #: The age at which a time on study is 0.
    zero: np.ndarray | float = 0.0


def read_times(
    table: Table, names: Sequence[str], clock: Clock, person: np.ndarray, unit: str | None = None
) -> Times:
    """Read columns of ages, dates or times on study. `unit` outranks the option's."""
    dated = [name for name in names if holds_dates(table, name, clock)]
    times = {name: clock.years(table, name, unit) for name in names if name not in dated}
    zero: Any = 0.0
    if times:
        zero = _age_at_time_0(table, clock, person, list(times.values()))
        times = {name: values + zero for name, values in times.items()}
        _check_ages(table, times, clock)
    if not dated:
        step = 1 / PER_YEAR[clock.unit_of(table, names[-1], unit)]
        return Times(list(times.values()), _birth_beside_ages(table, clock), step, zero)
    if "birth_date" in table or clock.entry_age is None or times:
        if not times and (clock.entry_age is not None or (clock.unit and not unit)):
            raise table.error(None, "the dates give the ages.", "Leave out {unit} and {entry_age}.")
        if "birth_date" not in table:
            raise table.error(
                None,
                "it has dates, but no 'birth_date' column.",
                "Name one with {columns}, or give the age at each person's first date with "
                "{entry_age}.",
            )
        dates = read_dates(table, dated, clock.date_format)
    else:
        calendar = read_calendar(table, dated, clock.date_format)
        first = np.full(person.max() + 1, np.inf)
        np.fmin.at(first, person, np.fmin.reduce(calendar.times))
        entry = read_entry_age(table, clock)
        _refuse_changing(table, clock, person, entry)
        dates = calendar.since(first[person] - entry * calendar.per_year)
        for name, ages in zip(dated, dates.ages, strict=True):
            question_future(table, name, dates.birth + ages)
    times |= dict(zip(dated, dates.ages, strict=True))
    return Times([times[name] for name in names], dates.birth, dates.unit, zero)


def is_vague(table: Table, name: str) -> bool:
    """Tell a header such as "start", which may be over ages, dates or times on study."""
    stated = name.endswith("date") or (name.endswith("age") and name in table.chosen)
    return not stated and "age" not in key(table.headers[name])


def holds_dates(table: Table, name: str, clock: Clock) -> bool:
    """Tell a column of dates or calendar years from one of ages or times on study."""
    if name.endswith("date") or clock.date_format == "cmc":
        return True
    has_birth = "birth_date" in table
    if not is_vague(table, name) or not (has_birth or clock.entry_age is not None):
        return False
    filled = np.flatnonzero(~table.blank(name))
    table = table.only_rows(filled[:: len(filled) // _SAMPLE + 1])
    try:
        numbers = table.numbers(name, grouping=False)
    except InputError:
        return has_birth or bool(as_text(table.cells[name]).str.contains(r"\d\d[-/.]\w").any())
    if has_birth:
        return bool((numbers > MAX_AGE).any()) and not clock.unit and clock.entry_age is None
    years = numbers[~np.isnan(numbers)]
    in_days = clock.unit_of(table, name) != "years"
    return not in_days and len(years) > 0 and bool((years > YEARS_OF_DATES[0]).all())


def read_entry_age(table: Table, clock: Clock) -> np.ndarray | float:
    """Read the option ``entry_age``: a number of years, or a column of them."""
    given = clock.entry_age
    if given is None or isinstance(given, int | float | np.number):
        return float(given or 0)
    for name, header in table.headers.items():
        if key(given) in (key(name), key(header)):
            ages = clock.years(table, name, "years")
            table.refuse(~(ages >= 0), name, "is no age at entry.", "Fill it in or drop the row.")
            table.use(name, "the age at which time on study is 0")
            return ages
    raise InputError(
        f"The age at entry is {show(given)}.",
        "Give {entry_age} a number of years, or one of the columns {}.",
        listing(table.headers.values(), 30),
    )


def _age_at_time_0(
    table: Table, clock: Clock, person: np.ndarray, times: list[np.ndarray]
) -> np.ndarray | float:
    """Give the age to add to times on study, also where each row has its own current age."""
    ages = read_entry_age(table, clock)
    if not isinstance(ages, np.ndarray):
        return ages
    order = np.lexsort((times[0], person))
    first = order[np.searchsorted(person[order], person)]
    later = first != np.arange(len(person))
    if (ages == ages[first]).all() or (times[0][later] == 0).all():  # or each row restarts at 0
        return ages
    at_0 = ages - times[0]
    _refuse_changing(table, clock, person, at_0, 1.0)  # an age in completed years is out by one
    return at_0[first]


def _refuse_changing(
    table: Table, clock: Clock, person: np.ndarray, ages: Any, slack: float = 0.0
) -> None:
    if not isinstance(ages, np.ndarray):
        return
    first = np.unique(person, return_index=True)[1][person]
    if (row := first_bad(np.abs(ages - ages[first]) > slack)) is not None:
        raise table.error(
            row,
            f"{show(clock.entry_age)} differs from that on this person's first row, so it is no "
            "age at entry.",
            "Give {entry_age} a column that holds one age for each person.",
        )


def _check_ages(table: Table, ages: dict[str, np.ndarray], clock: Clock) -> None:
    """Refuse what cannot be an age, and warn of what is unlikely to be one."""
    for name, values in ages.items():
        table.refuse(
            values > MAX_AGE,
            name,
            f"is not an age of up to {MAX_AGE} years.",
            "If it is a date or a calendar year, pass {} and add a 'birth_date' column, or give "
            "the age at each person's first one with {entry_age}. If it is a code for a missing "
            "age, correct it. {}",
            table.naming(name, name.replace("age", "date")),
            _OTHER_UNIT,
        )
    highest = np.fmax.reduce(list(ages.values()))
    # Whoever states the unit has answered the question, unless some ages are far too high.
    if clock.unit != "years" or (highest > 0.8 * MAX_AGE).any():
        question_ages(table.name, highest, table.line, _OTHER_UNIT)


def _birth_beside_ages(table: Table, clock: Clock) -> np.ndarray | None:
    """Give the year of birth where a file with ages also has a date of birth that is clear."""
    with contextlib.suppress(InputError):
        birth = read_dates(table, [], clock.date_format).birth
        # A whole year of birth does not place anybody within a calendar year.
        if (birth % 1 > 0).any():
            return birth
    return None
