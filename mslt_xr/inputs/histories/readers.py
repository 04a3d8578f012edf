"""Read event histories in their usual layouts, and list what is wrong with them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import check_choice
from ..sheets.accounting import showing_layout
from ..sheets.file_formats import Source
from ..sheets.headers import Columns
from ..sheets.table import read_table
from .changes import from_changes
from .episodes import READING, find_problems, sort_histories
from .flags import with_one_move
from .layout import CHANGES, EPISODES, EVENTS, ROLES, SEQUENCES, SYNONYMS, find_layout
from .moves import Options, from_episodes
from .persons import from_events, from_sequences
from .reconcile import question_units, question_void_rows
from .times import PER_YEAR, Clock

_READERS = {
    EPISODES: from_episodes,
    CHANGES: from_changes,
    EVENTS: from_events,
    SEQUENCES: from_sequences,
}


def read_histories(
    source: Source,
    *,
    columns: Columns | None = None,
    censored: Any = None,
    event: Mapping[str, Any] | None = None,
    same_state: str | None = None,
    last_change: str | None = None,
    unit: str | None = None,
    entry_age: str | float | None = None,
    end_included: bool | None = None,
    date_format: str | None = None,
    header: int | Sequence[int] | None = None,
    rows: tuple[int, int] | None = None,
    skip: Mapping[Any, Any] | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read event histories as episodes.

    A file may have a row for each episode (``id, start_age, end_age, origin, destination``), for
    each possible move of one (the same, with a flag), for each change of state (``id, age,
    state``), or for each person, with a time and a flag for each event or with a state for each
    age. A ``length`` may stand for the start or the end. Dates may stand for ages; a year is then
    365.25 days. `summary` tells what was understood.

    Parameters
    ----------
    source : path, buffer or pandas.DataFrame
        Text, a workbook, or the file of a statistical package.
    columns : mapping, optional
        From the source's headers to the names above, or to None to ignore a column. With a row for
        each person, the names are like ``"ill_time"`` and ``"ill_flag"``, or ``"state_15"``.
    censored : label or list of labels, optional
        Codes that mean censoring, beside an empty cell and the word "censored". ``[]`` says
        that a doubtful code, such as a destination 0, is a real state.
    event : mapping, optional
        A column and its value (or values) where the move happened, as in ``{"status": 1}``.
        Other episodes are censored. ``{}`` says that no column is such a flag.
    same_state : {"continues", "new_spell"}, optional
        What a move to the same state does to the time in the state. By default it continues,
        with a warning where an episode names its origin as its destination and more follow.
    last_change : {"censor"}, optional
        End observation at a person's last change of state, if no row says when it ended.
    unit : {"years", "quarters", "months", "weeks", "days"}, optional
        The unit of the file's times, and of its ``time_in_state``, where a header does not name
        its own. The result is in years.
    entry_age : str or float, optional
        A column, or one number, of years to add to times on study. 0 keeps their scale.
        Beside dates and no date of birth, it is the age at each person's first date.
    end_included : bool, optional
        True if an end names the last day, month or year that the row covers, as in 1 to 3 and then
        4 to 5. By default it does not, with a warning where the rows look so.
    date_format : str, optional
        Such as ``"%d/%m/%Y"``, for dates written as text that could be read in two ways; or
        ``"cmc"`` for century-month codes.
    header, rows, skip : optional
        The line of the header, the first and last line of data, and the rows to leave out, as in
        `read_rates`.
    sheet, decimal, encoding : optional
        The worksheet, the decimal mark and the text encoding, where they cannot be told.

    Returns
    -------
    pandas.DataFrame
        ``id``, ``start_age``, ``end_age``, ``origin`` and ``destination``, which is missing
        where the episode is censored, then the other columns, and ``decimal_birth_year`` if
        there are dates. Overlaps and the like are left for `check_histories` to list, and
        `count_histories` refuses them.

    Examples
    --------
    >>> import io
    >>> import mslt_xr as mx
    >>> text = "id,age,state\\n1,52,healthy\\n1,55,ill\\n1,58.5,dead"
    >>> mx.read_histories(io.StringIO(text))
       id  start_age  end_age   origin destination
    0   1       52.0     55.0  healthy         ill
    1   1       55.0     58.5      ill        dead
    """
    if same_state is not None:
        check_choice("same_state", same_state, ("continues", "new_spell"))
    if last_change is not None:
        check_choice("last_change", last_change, ("censor",))
    check_choice("unit", unit or "years", PER_YEAR)
    check_choice("value of end_included", end_included, (None, True, False))
    extent: dict[str, Any] = {"header": header, "rows": rows, "skip": skip, "sheet": sheet}
    table = read_table(
        source, SYNONYMS, columns=columns, decimal=decimal, encoding=encoding, **extent
    )
    clock = Clock(date_format, unit, entry_age, end_included)
    options = Options(clock, censored, event, same_state, last_change)
    with showing_layout(table, ROLES):
        table, layout = find_layout(table, entry_age)
        if layout.rows == CHANGES and (event or "state" not in table):
            table, flag = with_one_move(table, event)
            table, layout = find_layout(table, entry_age)
            options = options._replace(event=flag)
        histories = _READERS[layout.rows](table, layout, options)
    question_units(table, layout, clock)
    question_void_rows(table)
    uses = {header: use for header, use in table.uses.items() if use}
    histories.attrs[READING] |= {"source": table.name, "columns": uses}
    return histories


def check_histories(histories: pd.DataFrame) -> pd.DataFrame:
    """List what is wrong with event histories, by id.

    Parameters
    ----------
    histories : pandas.DataFrame
        Episodes in any order, as `read_histories` gives them.

    Returns
    -------
    pandas.DataFrame
        One row for each fault, with its ``id``, the index label of its ``row``, the ``problem``
        and a ``detail``; empty if there is none. The problems are "overlap", "gap", "reversed",
        "after death", "wrong origin", "missing" and "not an age".

    Examples
    --------
    >>> import pandas as pd
    >>> import mslt_xr as mx
    >>> histories = pd.DataFrame(
    ...     [(7, 50, 56, "healthy", "ill"), (7, 55, 58, "ill", None)],
    ...     columns=["id", "start_age", "end_age", "origin", "destination"],
    ... )
    >>> mx.check_histories(histories).detail[0]
    'the episode from age 55 to 58 overlaps one that runs to 56'
    """
    episodes = sort_histories(histories)
    found = pd.DataFrame(sorted(find_problems(episodes)), columns=["at", "problem", "detail"])
    rows = episodes.rows[found.pop("at").to_numpy(np.int64)]
    found.insert(0, "row", histories.index[rows].to_flat_index())
    found.insert(0, "id", histories["id"].to_numpy()[rows])
    return found
