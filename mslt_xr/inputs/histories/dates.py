"""Dates and a date of birth to exact ages."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...core.errors import InputError, show
from ..sheets.parse_cells import DASHES, MISSING, as_text
from ..sheets.table import Table

DAYS_A_YEAR = 365.25

_DAY_FIRST, _MONTH_FIRST = "%d %m %Y", "%m %d %Y"
#: Apart from the first, these are matched after separators have been turned into spaces.
_FORMATS = (
    *("ISO8601", _DAY_FIRST, _MONTH_FIRST),
    *("%Y %m %d", "%d%b%Y", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y"),
)


def ages_from_dates(
    table: Table, columns: Sequence[str], date_format: str | None
) -> list[np.ndarray]:
    """Give the ages at each column's dates, with NaN where a date is missing."""
    table.need("birth_date")
    columns = ["birth_date", *columns]
    years = [None if date_format else _calendar_years(table, column) for column in columns]
    numeric = [values for values in years if values is not None]
    if len(numeric) == len(columns):
        return [values - numeric[0] for values in numeric[1:]]
    if numeric:
        column = next(c for c, values in zip(columns, years, strict=True) if values is not None)
        raise InputError(
            f"{table.name}: the column {show(table.headers[column])} holds calendar years, but "
            "others hold dates. Write all alike."
        )
    readings = [_readings(table, column, date_format) for column in columns]
    proven = {form for found in readings if len(found) == 1 for form in found}
    days = []
    for column, found in zip(columns, readings, strict=True):
        if {_DAY_FIRST, _MONTH_FIRST} <= set(found):
            differ = np.abs(found[_DAY_FIRST] - found[_MONTH_FIRST]) > 0
            order = proven & {_DAY_FIRST, _MONTH_FIRST}
            if differ.any() and len(order) != 1:
                raise table.cell_error(
                    differ.argmax(),
                    column,
                    "could have the day or the month first. Say which, with "
                    "date_format='%d/%m/%Y' or '%m/%d/%Y'.",
                )
            days.append(found[order.pop() if order else _DAY_FIRST])
        else:
            days.append(next(iter(found.values())))
    return [(values - days[0]) / DAYS_A_YEAR for values in days[1:]]


def _calendar_years(table: Table, column: str) -> np.ndarray | None:
    """Read years such as 1998.75, or give None where the cells are dates."""
    try:
        years = table.numbers(column, grouping=False)
    except InputError:
        return None
    if not (years < 1e7).any():  # 19981001
        return None
    for row in np.flatnonzero((years < 1500) | (years > 2500)):
        raise table.cell_error(
            row,
            column,
            "is neither a date nor a calendar year. If it counts days, as Excel and Stata do, "
            "format the column as dates before saving.",
        )
    return years


def _readings(table: Table, column: str, date_format: str | None) -> dict[str, np.ndarray]:
    """Give the days since 1970 under each format that fits the whole column."""
    codes, found = pd.factorize(table.cells[column])
    text = as_text(pd.Series(found)).str.replace(r"^([0-9]{8})\.0$", r"\1", regex=True)
    absent = text.str.lower().isin(MISSING + DASHES).to_numpy(bool)
    plain = text.str.replace(r"\s+0?0:00(:00)?$", "", regex=True)
    plain = plain.str.replace(r"[-/.,\s]+", " ", regex=True)
    typed = table.cells[column].dtype.kind == "M"
    readings, failures = {}, []
    for form in ["ISO8601"] if typed else [date_format] if date_format else _FORMATS:
        cells = text if form in ("ISO8601", date_format) else plain
        try:
            dates = pd.to_datetime(cells.mask(absent), format=form, errors="coerce", utc=True)
        except ValueError as error:
            raise InputError(f"date_format={form!r} cannot be used: {error}.") from error
        seconds = dates.dt.tz_localize(None).to_numpy("datetime64[s]") - np.datetime64(0, "s")
        days = seconds / np.timedelta64(1, "D")
        if (unread := np.isnan(days) & ~absent).any():
            failures.append(unread)
            continue
        readings[form] = np.append(days, np.nan)[codes]
        if form != _DAY_FIRST:
            break
    if not readings:
        rule = f"in the form {date_format!r}" if date_format else "written like the others"
        raise table.cell_error(
            (codes == min(failures, key=np.sum).argmax()).argmax(),
            column,
            f"is not a date {rule}, with a four-digit year. Write it like 1998-10-31, or "
            "give the form, as in date_format='%d/%m/%Y'.",
        )
    return readings
