"""Dates and a date of birth to exact ages."""

import datetime
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.bounds import GREAT_AGE
from ...core.errors import InputError, first_bad, show, warn
from ...core.remedies import Option
from ..sheets.parse_cells import DASHES, MISSING, as_text
from ..sheets.table import Table

DAYS_A_YEAR = 365.25
#: December 2099. Surveys write 9997 to 9999 for a month that is not known.
LAST_CENTURY_MONTH = 2400
#: Numbers outside this range are not the years of dates.
YEARS_OF_DATES = (1500, 2500)

_DAY_FIRST, _MONTH_FIRST = "%d %m %Y", "%m %d %Y"
#: Apart from the first, these are matched after separators have been turned into spaces.
_FORMATS = (
    *("ISO8601", _DAY_FIRST, _MONTH_FIRST),
    *("%Y %m %d", "%d%b%Y", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y"),
)
_AROUND_YEAR = r"^(|.*?[^0-9])([1-9][0-9]{3})((?:[0-9]{4})?(?:[^0-9].*)?)$"

#: The other headers for the column ``birth_date``.
BIRTH_HEADERS = ["birth", "born", "dob", "date_of_birth", "date_birth", "birthday"]


class Dates(NamedTuple):
    """The birth as a decimal calendar year, and the ages at each column's dates."""

    birth: np.ndarray
    ages: list[np.ndarray]
    #: The years in the least unit in which the dates are written.
    unit: float


class Calendar(NamedTuple):
    """Columns of dates, counted in days, months or years since the calendar year `epoch`."""

    times: list[np.ndarray]
    per_year: float
    epoch: float

    def since(self, born: np.ndarray) -> Dates:
        """Give the ages of those born at these times."""
        ages = [(time - born) / self.per_year for time in self.times]
        return Dates(self.epoch + born / self.per_year, ages, 1 / self.per_year)


def ages_from_dates(
    table: Table, columns: Sequence[str], date_format: str | None
) -> list[np.ndarray]:
    """Give the ages at each column's dates, with NaN where a date is missing."""
    return read_dates(table, columns, date_format).ages


def read_dates(table: Table, columns: Sequence[str], date_format: str | None) -> Dates:
    """Read ``birth_date`` and other columns of dates, calendar years or century-month codes."""
    table.need("birth_date")
    table.use("birth_date", "the date of birth")
    calendar = read_calendar(table, ["birth_date", *columns], date_format)
    born, *times = calendar.times
    dates = calendar._replace(times=times).since(born)
    for column, age in zip(columns, dates.ages, strict=True):
        if "%y" in (date_format or ""):
            problem = "comes after the other dates: the years 00 to 68 are read as 2000 to 2068."
            table.refuse(age < 0, "birth_date", problem, "Write the years with four digits.")
        if (row := first_bad(age > GREAT_AGE)) is not None:
            error = table.cell_error(
                row,
                column,
                f"gives an age of {age[row]:.0f}, above {GREAT_AGE}. It, or the date of birth, may "
                "be a code for a missing or open date.",
            )
            warn(error.cause, "Write the true date, or drop the row.", place=error.place)
        else:
            question_future(table, column, dates.birth + age)
    return dates


def read_calendar(table: Table, columns: Sequence[str], date_format: str | None) -> Calendar:
    """Read columns that are all dates, all calendar years or all century-month codes."""
    if date_format == "cmc":
        # Month 1 is January 1900, and a date is placed in the middle of its month.
        return Calendar([_century_months(table, column) - 0.5 for column in columns], 12, 1900)
    years = [None if date_format else _calendar_years(table, column) for column in columns]
    numeric = [values for values in years if values is not None]
    if len(numeric) == len(columns):
        return Calendar(numeric, 1, 0)
    if not numeric:
        return Calendar(_days_of_columns(table, columns, date_format), DAYS_A_YEAR, 1970)
    column = next(c for c, values in zip(columns, years, strict=True) if values is not None)
    raise table.cell_error(
        0, column, "is a calendar year, but others are dates.", "Write all alike."
    )


def question_future(table: Table, column: str, years: np.ndarray) -> None:
    """Warn of calendar times that have not come yet. Those of this year's end may be planned."""
    future = years > datetime.date.today().year + 1.01
    if (row := first_bad(future)) is not None:
        error = table.cell_error(
            row,
            column,
            f"lies in the future ({future.sum():,} in all). It may be a code for an open end, and "
            "would count as time lived.",
        )
        warn(error.cause, "Write the date on which observation ended.", place=error.place)


def _days_of_columns(
    table: Table, columns: Sequence[str], date_format: str | None
) -> list[np.ndarray]:
    """Give days since 1970. One column that shows whether the day comes first settles all."""
    readings = [_readings(table, column, date_format) for column in columns]
    orders = {form for found in readings if len(found) == 1 for form in found}
    orders &= {_DAY_FIRST, _MONTH_FIRST}
    for column, found in zip(columns, readings, strict=True):
        if len(found) > 1 and len(orders) != 1:
            table.refuse(
                np.abs(found[_DAY_FIRST] - found[_MONTH_FIRST]) > 0,
                column,
                "could have the day or the month first.",
                "Say which, with {date_format} or '%m/%d/%Y'.",
                date_format="%d/%m/%Y",
            )
    order = orders.pop() if orders else _DAY_FIRST
    return [found.get(order, next(iter(found.values()))) for found in readings]


def _century_months(table: Table, column: str) -> np.ndarray:
    months = table.numbers(column, grouping=False)
    problem = "is no century-month code: it may stand for a missing date."
    table.refuse(months > LAST_CENTURY_MONTH, column, problem, "Correct it, or drop the row.")
    return months


def _calendar_years(table: Table, column: str) -> np.ndarray | None:
    """Read years such as 1998.75, or give None where the cells are dates."""
    try:
        years = table.numbers(column, grouping=False)
    except InputError:
        return None
    if not (years < 1e7).any():  # 19981001
        return None
    table.refuse(
        (years < YEARS_OF_DATES[0]) | (years > YEARS_OF_DATES[1]),
        column,
        "is neither a date nor a calendar year.",
        "If it counts days, as Excel and Stata do, format the column as dates before saving. If it "
        "is a century-month code, which counts months from January 1900, pass {date_format}. "
        "If it is like 199810, pass {}.",
        Option("date_format", "%Y%m"),
        date_format="cmc",
    )
    return years


def _readings(table: Table, column: str, date_format: str | None) -> dict[str, np.ndarray]:
    """Give the days since 1970 under each format that fits all of the column's text.

    Cells that are dates already, as a worksheet's are, need no format.
    """
    codes, found = pd.factorize(table.cells[column])
    text = as_text(pd.Series(found)).str.replace(r"^([0-9]{8})\.0$", r"\1", regex=True)
    typed = np.array([isinstance(cell, datetime.date | np.datetime64) for cell in found], bool)
    skipped = typed | text.str.lower().isin(MISSING + DASHES).to_numpy(bool)
    plain = text.str.replace(r"\s+0?0:00(:00)?$", "", regex=True)
    plain = plain.str.replace(r"[-/.,\s]+", " ", regex=True)
    given = _days(text.where(typed), "ISO8601")
    forms = [date_format] if date_format else list(_FORMATS)
    if date_format and text[~skipped].str.match("[0-9]{4}-").all() and date_format[:2] != "%Y":
        forms.append("ISO8601")
    readings, failures = {}, []
    for form in forms:
        days = _days((text if form in ("ISO8601", date_format) else plain).mask(skipped), form)
        if (unread := np.isnan(days) & ~skipped).any():
            failures.append(unread)
            continue
        _question_converted(table, column, given[typed], days[~skipped])
        readings[form] = np.append(np.where(typed, given, days), np.nan)[codes]
        if form != _DAY_FIRST:
            break
    if not readings:
        rule = f"in the form {date_format!r}" if date_format else "written like the others"
        raise table.cell_error(
            (codes == min(failures, key=np.sum).argmax()).argmax(),
            column,
            f"is not a date {rule}, with a four-digit year.",
            "Write it like 1998-10-31, or give the form, as in {date_format}.",
            date_format="%d/%m/%Y",
        )
    return readings


def _days(text: pd.Series, form: str) -> np.ndarray:
    """Give days since 1970.

    pandas 2 reads only the years 1678 to 2261. The calendar repeats every 400 years, so any other
    date, such as 9999-12-31, is read in a year like its own.
    """
    days = _days_by_pandas(text, form)
    unread = np.flatnonzero(np.isnan(days) & text.notna().to_numpy())
    if not len(unread):
        return days
    parts = text.iloc[unread].str.extract(_AROUND_YEAR).set_axis(unread).dropna()
    cycles, year = np.divmod(parts[1].astype(int) - 1800, 400)
    if cycles.any():
        alike = parts[0] + (1800 + year).astype(str) + parts[2]
        days[parts.index] = _days_by_pandas(alike, form) + 146_097 * cycles.to_numpy()
    return days


def _days_by_pandas(text: pd.Series, form: str) -> np.ndarray:
    try:
        dates = pd.to_datetime(text, format=form, errors="coerce", utc=True)
    except ValueError as error:
        raise InputError(f"The date format {form!r} cannot be used: {error}.") from error
    seconds = dates.dt.tz_localize(None).to_numpy("datetime64[s]") - np.datetime64(0, "s")
    return seconds / np.timedelta64(1, "D")


def _question_converted(table: Table, column: str, typed: np.ndarray, written: np.ndarray) -> None:
    """Warn where a spreadsheet seems to have converted only the dates that it could misread."""
    if not len(typed) or not len(written):
        return
    typed_day, written_day = (
        pd.DatetimeIndex((days // 1).astype("datetime64[D]")).day for days in (typed, written)
    )
    if (typed_day <= 12).all() and (written_day > 12).all():
        warn(
            f"in the column {show(table.headers[column])}, the days after the 12th are text and "
            "the others are dates. A spreadsheet does that when it swaps day and month.",
            "Check them against the source, and write all alike.",
            place=table.name,
        )
