"""Where the clocks other than age start: the time in the state, and the calendar."""

import numpy as np
import pandas as pd

from ....core.bounds import MAX_AGE
from ....core.errors import InputError, show
from ..dates import DAYS_A_YEAR
from ..episodes import BIRTH, Episodes
from ..person_columns import column, numbers, whose
from .grid import YEARS


def time_at_entry(
    histories: pd.DataFrame, episodes: Episodes, enters: np.ndarray, given: str | float | None
) -> np.ndarray:
    """Give the time already spent in the state, for the rows at which observation begins."""
    if given is None:
        given = "time_in_state" if "time_in_state" in histories.columns else 0.0
    if isinstance(given, str):
        already = numbers(histories, given)[episodes.rows]
        # A value that merely repeats the row before it is the person's, not this spell's.
        unknown = np.isnan(already) | ((already == np.roll(already, 1)) & (already != 0))
    elif isinstance(given, int | float | np.number):
        already, unknown = np.full(len(enters), float(given)), np.ones(len(enters), bool)
    else:
        raise InputError("time_in_state= takes the name of a column, or one number of years.")
    for at in np.flatnonzero(episodes.after_gap & unknown):
        raise InputError(
            f"For {whose(histories, episodes.rows[at])}, nothing is recorded from age "
            f"{show(episodes.end[at - 1])} to {show(episodes.start[at])}, so the time in the state "
            "is unknown from there. Give it for that row in a 'time_in_state' column, fill the "
            "gap, or drop the rows after it."
        )
    for at in np.flatnonzero(enters & ~((already >= 0) & (already <= MAX_AGE))):
        raise InputError(
            f"The time in the state of {whose(histories, episodes.rows[at])} at age "
            f"{show(episodes.start[at])} is {show(already[at])}; it must be 0 to {MAX_AGE} years. "
            "Supply it, or drop the spells whose start is unknown."
        )
    return already


def births(histories: pd.DataFrame, episodes: Episodes) -> np.ndarray:
    """Give each sorted episode's moment of birth, as a calendar year with a fraction."""
    name = BIRTH if BIRTH in histories.columns else "birth_date"
    if name not in histories.columns:
        raise InputError(
            "year= needs dates of birth. Read the histories from dates with read_histories, or add "
            f"a column {BIRTH!r} that holds, say, 1950.5 for the middle of 1950."
        )
    cells = column(histories, name)
    if name == BIRTH or cells.dtype.kind in "fiu":
        birth = numbers(histories, name)[episodes.rows]
    else:
        dates = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
        days = (dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
        birth = 1970 + days.to_numpy(float, na_value=np.nan)[episodes.rows] / DAYS_A_YEAR
    for row in episodes.rows[~((birth >= YEARS[0]) & (birth <= YEARS[1]))]:
        raise InputError(
            f"The {show(name)} of {whose(histories, row)} is {show(cells.iloc[row])}. Give a "
            "calendar year such as 1950.5 or, as a 'birth_date', a date such as 1950-07-01."
        )
    for at in np.flatnonzero(~episodes.first & (np.abs(birth - np.roll(birth, 1)) > 0.01)):
        raise InputError(
            f"The {show(name)} of {whose(histories, episodes.rows[at])} changes from one row to "
            "the next. Give each person one."
        )
    return birth
