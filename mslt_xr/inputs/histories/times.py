"""A file's ages, dates or times on study, as exact ages in years."""

import contextlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...core.bounds import GREAT_AGE, MAX_AGE
from ...core.errors import InputError, check_choice, listing, show, warn
from ..sheets.headers import key
from ..sheets.table import Table
from .codes import question_ages
from .dates import DAYS_A_YEAR, read_dates

PER_YEAR = {"years": 1.0, "months": 12.0, "weeks": DAYS_A_YEAR / 7, "days": DAYS_A_YEAR}
_OTHER_UNIT = (
    "If the times are not in years, pass unit='months', unit='weeks' or unit='days'; if they are "
    "century-month codes, name the 'birth_date' column and pass date_format='cmc'."
)
_CENTURY_MONTHS = (
    "Beside {birth}, the times look like century-month codes, which count months from January "
    "1900. If they are, pass date_format='cmc'."
)


@dataclass(frozen=True)
class Clock:
    """The options of `read_histories` that say how time is written."""

    date_format: str | None = None
    unit: str | None = None
    entry_age: Any = None

    @property
    def per_year(self) -> float:
        """Give the number of units in a year."""
        check_choice("unit", self.unit or "years", PER_YEAR)
        return PER_YEAR[self.unit or "years"]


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
        # A header such as "start" does not say whether it is an age, a date or time on study.
        vague = name == age and name not in table.chosen and "age" not in key(table.headers[name])
        if (
            name == date
            or clock.date_format == "cmc"
            or (vague and _holds_dates(table, name, clock))
        ):
            dated.append(name)
            continue
        if vague and "age" in table and "" not in points and clock.entry_age is None:
            header, beside = table.headers[name], table.headers["age"]
            raise InputError(
                f"{table.name} has {show(header)} beside {show(beside)}, so it may be time on "
                f"study. If it is, pass entry_age={beside!r} to add the age at entry, or "
                "entry_age=0 to keep that time scale, with unit='months' or unit='days' if it is "
                f"not in years. If it is an age, say so with columns={{{header!r}: {name!r}}}."
            )
        ages[name] = table.numbers(name, grouping=False) / clock.per_year + _entry_age(table, clock)
    if not ages and (clock.unit or clock.entry_age is not None):
        raise InputError(
            f"{table.name} has dates, which give the ages. Leave out unit= and entry_age=."
        )
    _check_ages(table, ages, clock)
    if dated:
        dates = read_dates(table, dated, clock.date_format)
        ages |= dict(zip(dated, dates.ages, strict=True))
        birth: np.ndarray | None = dates.birth
    else:
        birth = _birth_beside_ages(table, clock)
    return Times([ages[name] for name in used], used, birth)


def _holds_dates(table: Table, name: str, clock: Clock) -> bool:
    if "birth_date" not in table:
        return False
    try:
        values = table.numbers(name, grouping=False)
    except InputError:
        return True
    on_study = bool(clock.unit) or clock.entry_age is not None
    return not on_study and bool((values > MAX_AGE).any())


def _entry_age(table: Table, clock: Clock) -> np.ndarray | float:
    given = clock.entry_age
    if given is None or isinstance(given, int | float | np.number):
        return float(given or 0)
    for name, header in table.headers.items():
        if key(given) in (key(name), key(header)):
            ages = table.numbers(name, grouping=False)
            for row in np.flatnonzero(~(ages >= 0)):
                raise table.cell_error(row, name, "is no age at entry. Fill it in or drop the row.")
            return ages
    raise InputError(
        f"entry_age= is {show(given)}. Give a number of years, or one of the columns "
        f"{listing(table.headers.values(), 30)}."
    )


def _check_ages(table: Table, ages: dict[str, np.ndarray], clock: Clock) -> None:
    """Refuse what cannot be an age, and warn of what is unlikely to be one."""
    if not ages:
        return
    highest = np.fmax.reduce(list(ages.values()))
    if not (highest > GREAT_AGE).any():
        return
    cause = _OTHER_UNIT
    if _months_since_birth(table, ages):
        cause = _CENTURY_MONTHS.format(birth=show(table.headers["birth_date"]))
    for name, values in ages.items():
        for row in np.flatnonzero(values > MAX_AGE):
            raise table.cell_error(
                row,
                name,
                f"is not an age of up to {MAX_AGE} years. If it is a date or a calendar year, "
                f"call the column '{name.replace('age', 'date')}' and add a 'birth_date' column. "
                f"If it is a code for a missing age, correct it. {cause}",
            )
    if cause is _OTHER_UNIT:
        # Whoever states the unit has answered the question, unless some ages are far too high.
        if clock.unit != "years" or np.nanmax(highest) > 0.8 * MAX_AGE:
            question_ages(table.name, highest, table.line, cause)
    else:
        warn(f"{table.name} has ages above {GREAT_AGE}, up to {show(np.nanmax(highest))}. {cause}")


def _months_since_birth(table: Table, ages: dict[str, np.ndarray]) -> bool:
    """Tell whether the birth and the times could all be months from one origin."""
    if "birth_date" not in table:
        return False
    try:
        birth = table.numbers("birth_date", grouping=False)
    except InputError:
        return False
    months = np.array(list(ages.values())) - birth
    return bool((months >= 0).any() and not ((months < 0) | (months > 12 * GREAT_AGE)).any())


def _birth_beside_ages(table: Table, clock: Clock) -> np.ndarray | None:
    """Give the year of birth where a file with ages also has a date of birth that is clear."""
    if "birth_date" in table:
        with contextlib.suppress(InputError):
            birth = read_dates(table, [], clock.date_format).birth
            # A whole year of birth does not place anybody within a calendar year.
            if (birth % 1 > 0).any():
                return birth
    return None
