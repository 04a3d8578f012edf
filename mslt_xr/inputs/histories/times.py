"""A file's ages, dates or times on study, as exact ages in years."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from ...core.bounds import MAX_AGE
from ...core.errors import InputError, check_choice, listing, show
from ...core.remedies import Option, Remedy
from ..sheets.headers import key
from ..sheets.table import Table
from .codes import question_ages
from .dates import DAYS_A_YEAR, read_dates

PER_YEAR = {"years": 1.0, "months": 12.0, "weeks": DAYS_A_YEAR / 7, "days": DAYS_A_YEAR}
_UNITS = Remedy("{}, {} or {}", *(Option("unit", unit) for unit in ("months", "weeks", "days")))
_OTHER_UNIT = Remedy(
    "If the times are not in years, pass {}; if they are century-month codes, which count months "
    "from January 1900, name the 'birth_date' column and pass {date_format}.",
    _UNITS,
    date_format="cmc",
)


class Clock(NamedTuple):
    """The options of `read_histories` that say how time is written."""

    date_format: str | None = None
    unit: str | None = None
    entry_age: Any = None

    @property
    def per_year(self) -> float:
        """Give the number of units in a year."""
        check_choice("unit", self.unit or "years", PER_YEAR)
        return PER_YEAR[self.unit or "years"]

    @property
    def on_study(self) -> bool:
        """Tell whether the user has said that the times are no dates."""
        return bool(self.unit) or self.entry_age is not None


class Times(NamedTuple):
    """The ages at each point, the columns that gave them, and the calendar year of birth."""

    ages: list[np.ndarray]
    columns: list[str]
    birth: np.ndarray | None


def read_times(table: Table, points: list[str], clock: Clock) -> Times:
    """Read the ages at "start", "end" or a change ("")."""
    used, dated, ages = [], [], {}
    for point in points:
        age, date = (f"{point}_{kind}".lstrip("_") for kind in ("age", "date"))
        table.need(name := date if age not in table and date in table else age)
        used.append(name)
        unit = f", in {clock.unit}" if clock.unit else ""
        added = f", added to {show(clock.entry_age)}" if clock.entry_age else ""
        table.use(name, (point or "time of the change") + unit + added)
        # A header such as "start" does not say whether it is an age, a date or time on study.
        vague = name == age and name not in table.chosen and "age" not in key(table.headers[name])
        if name == date or clock.date_format == "cmc" or (vague and _are_dates(table, name, clock)):
            dated.append(name)
            continue
        if vague and "age" in table and "" not in points and clock.entry_age is None:
            beside = table.headers["age"]
            raise table.error(
                None,
                f"{show(table.headers[name])}, beside {show(beside)}, may be time on study.",
                "If it is, pass {entry_age} to add the age at entry, or {} to keep that scale, "
                "with {} if it is not in years. If it is an age, say so with {}.",
                Option("entry_age", 0),
                _UNITS,
                table.naming(name, name),
                entry_age=beside,
            )
        ages[name] = table.numbers(name, grouping=False) / clock.per_year + _entry_age(table, clock)
    if ages:
        _check_ages(table, ages, clock)
    elif clock.on_study:
        raise table.error(None, "the dates give the ages.", "Leave out {unit} and {entry_age}.")
    if not dated:
        return Times(list(ages.values()), used, _birth_beside_ages(table, clock))
    dates = read_dates(table, dated, clock.date_format)
    ages |= dict(zip(dated, dates.ages, strict=True))
    return Times([ages[name] for name in used], used, dates.birth)


def _are_dates(table: Table, name: str, clock: Clock) -> bool:
    if "birth_date" not in table:
        return False
    try:
        return bool((table.numbers(name, grouping=False) > MAX_AGE).any()) and not clock.on_study
    except InputError:
        return True


def _entry_age(table: Table, clock: Clock) -> np.ndarray | float:
    given = clock.entry_age
    if given is None or isinstance(given, int | float | np.number):
        return float(given or 0)
    for name, header in table.headers.items():
        if key(given) in (key(name), key(header)):
            ages = table.numbers(name, grouping=False)
            table.refuse(~(ages >= 0), name, "is no age at entry.", "Fill it in or drop the row.")
            table.use(name, "the age at which time on study is 0")
            return ages
    raise InputError(
        f"The age at entry is {show(given)}.",
        "Give {entry_age} a number of years, or one of the columns {}.",
        listing(table.headers.values(), 30),
    )


def _check_ages(table: Table, ages: dict[str, np.ndarray], clock: Clock) -> None:
    """Refuse what cannot be an age, and warn of what is unlikely to be one."""
    for name, values in ages.items():
        table.refuse(
            values > MAX_AGE,
            name,
            f"is not an age of up to {MAX_AGE} years.",
            "If it is a date or a calendar year, pass {} and add a 'birth_date' column. If it is a "
            "code for a missing age, correct it. {}",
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
