"""Read event histories in their usual layouts, and list what is wrong with them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import check_choice
from ..sheets.file_formats import Source
from ..sheets.headers import Columns, key
from ..sheets.table import Table, read_table
from .changes import from_changes
from .dates import BIRTH_HEADERS
from .episodes import READING, find_problems, sort_histories
from .layouts import Options, from_episodes
from .person_columns import SYNONYMS
from .times import Clock

SYNONYMS = {
    **SYNONYMS,
    "start_age": ["start", "entry", "begin", "age_start", "entry_age", "age_entry", "age_in"],
    "end_age": ["end", "stop", "exit", "age_end", "stop_age", "exit_age", "age_exit", "age_out"],
    "origin": ["from", "from_state", "state_from", "origin_state", "lex.Cst"],
    "destination": ["to", "to_state", "state_to", "destination_state", "dest", "lex.Xst"],
    "birth_date": BIRTH_HEADERS,
    "start_date": ["date_start", "entry_date", "date_entry", "begin_date"],
    "end_date": ["date_end", "exit_date", "date_exit", "stop_date"],
    "age": [],
    "date": ["event_date"],
}
#: The headers of R's mstate and Stata's stset, which serve where no other gives the time.
_STUDY_TIMES = {"start": ("tstart", "t0"), "end": ("tstop", "t")}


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
    date_format: str | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read event histories as episodes.

    Three layouts are read: a row for each episode (``id, start_age, end_age, origin,
    destination``), for each possible move of an episode (the same, with a flag), or for each
    change of state (``id, age, state``). Any may give dates and a ``birth_date`` in place of
    ages; a year is then 365.25 days. `summary` tells what was understood.

    Parameters
    ----------
    source : path, buffer or pandas.DataFrame
        CSV or TSV (also gzipped), Excel, Stata or Parquet.
    columns : mapping, optional
        From the source's headers to the names above, or to None to ignore a column.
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
    unit : {"years", "months", "weeks", "days"}, optional
        The unit of the file's times, and of its ``time_in_state``. The result is in years.
    entry_age : str or float, optional
        A column, or one number, of years to add to times on study. 0 keeps their scale.
    date_format : str, optional
        Such as ``"%d/%m/%Y"``, for dates written as text that could be read in two ways; or
        ``"cmc"`` for century-month codes.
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
    table = read_table(
        source, SYNONYMS, columns=columns, sheet=sheet, decimal=decimal, encoding=encoding
    )
    table.need("id")
    options = Options(Clock(date_format, unit, entry_age), censored, event, same_state, last_change)
    if "state" in table and "origin" not in table and "destination" not in table:
        histories = from_changes(table, options)
    else:
        histories = from_episodes(_with_study_times(table), options)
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


def _with_study_times(table: Table) -> Table:
    names = {
        name: f"{point}_age"
        for point, headers in _STUDY_TIMES.items()
        if f"{point}_age" not in table and f"{point}_date" not in table
        for name in [name for name in table.cells.columns if key(name) in headers][:1]
    }
    for name, role in names.items():
        table = table.renamed(name, role)
    return table
