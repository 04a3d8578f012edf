"""Read event histories in their usual layouts, and list what is wrong with them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ...core.bounds import MAX_AGE
from ...core.errors import InputError, listing, show
from ...core.schedule import DEATH
from ...kernels.episodes import sort_episodes
from ..sheets.file_formats import Source
from ..sheets.headers import Columns, key
from ..sheets.parse_cells import as_text
from ..sheets.table import Table, read_table
from .dates import ages_from_dates
from .episodes import CENSORED, COLUMNS, find_problems, sort_histories
from .person_columns import NO_STATE, SYNONYMS, check_states, read_covariates, read_ids

SYNONYMS = {
    **SYNONYMS,
    "start_age": ["start", "entry", "begin", "age_start", "entry_age", "age_entry", "age_in"],
    "end_age": ["end", "stop", "exit", "age_end", "stop_age", "exit_age", "age_exit", "age_out"],
    "origin": ["from", "from_state", "state_from", "origin_state", "lex.Cst"],
    "destination": ["to", "to_state", "state_to", "destination_state", "dest", "lex.Xst"],
    "birth_date": ["birth", "born", "dob", "date_of_birth", "date_birth", "birthday"],
    "start_date": ["date_start", "entry_date", "date_entry", "begin_date"],
    "end_date": ["date_end", "exit_date", "date_exit", "stop_date"],
    "age": [],
    "date": ["event_date"],
}
#: As a state that nobody leaves, each of these more often means censoring.
_DOUBTFUL = {"0", "-1", "-9", "99", "alive", "none", "lost", "end", "unknown", "no event"}
_FLAGS = {"status", "event", "delta", *CENSORED}


def read_histories(
    source: Source,
    *,
    columns: Columns | None = None,
    censored: Any = None,
    date_format: str | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read event histories as episodes.

    Two layouts are read: a row for each episode (``id, start_age, end_age, origin,
    destination``), or a row for each change of state (``id, age, state``). Either may give
    dates and a ``birth_date`` in place of ages; a year is then 365.25 days.

    Parameters
    ----------
    source : path, buffer or pandas.DataFrame
        CSV or TSV (also gzipped), Excel, Stata or Parquet.
    columns : mapping, optional
        From the source's headers to the names above, or to None to ignore a column.
    censored : label or list of labels, optional
        Codes that mean censoring, beside an empty cell and the word "censored". ``[]`` says
        that a doubtful code, such as a destination 0, is a real state.
    date_format : str, optional
        Such as ``"%d/%m/%Y"``. Needed only where the dates could be read in two ways.
    sheet, decimal, encoding : optional
        The worksheet, the decimal mark and the text encoding, where they cannot be told.

    Returns
    -------
    pandas.DataFrame
        ``id``, ``start_age``, ``end_age``, ``origin`` and ``destination``, which is missing
        where the episode is censored, then the other columns. Overlaps and the like are left
        for `check_histories` to list, and `count_histories` refuses them.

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
    table = read_table(
        source, SYNONYMS, columns=columns, sheet=sheet, decimal=decimal, encoding=encoding
    )
    table.need("id")
    if censored is not None and (isinstance(censored, str) or not isinstance(censored, Iterable)):
        censored = [censored]
    codes = None if censored is None else {str(code).strip().lower() for code in censored}
    starts = "start_age" in table or "start_date" in table
    if "state" in table and "origin" not in table and "destination" not in table:
        return _from_changes(table, "start" if starts else "", codes, date_format)
    return _from_episodes(table, codes, date_format)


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


def _from_episodes(table: Table, censored: set[str] | None, form: str | None) -> pd.DataFrame:
    source = "state" if "state" in table and "origin" not in table else "origin"
    table.need(source, "destination")
    (start, end), used = _ages(table, ["start", "end"], form)
    for name in table.cells.columns.drop(source):
        header = table.headers[name]
        if key(header) in _FLAGS and name not in table.chosen:
            flags = set(as_text(table.cells[name].drop_duplicates()).str.lower())
            if flags <= {"0", "1", "0.0", "1.0", "true", "false"} and len(flags) > 1:
                raise InputError(
                    f"{table.name}: the column {show(header)} seems to say which episodes are "
                    "censored. Empty the destination of those, then ignore it with "
                    f"columns={{{header!r}: None}}."
                )
    states = _states(table, [source, "destination"], censored)
    origin, destination = states[: len(table)], states[len(table) :]
    _check_final(table, set(destination.dropna().unique()) - set(origin.unique()), censored)
    own = dict(zip(COLUMNS, [read_ids(table), start, end, origin, destination], strict=True))
    others = read_covariates(table, ["id", source, "destination", *used])
    return pd.DataFrame({**own, **others})


def _from_changes(
    table: Table, opening: str, censored: set[str] | None, form: str | None
) -> pd.DataFrame:
    """Make an episode of each row, up to the person's next row or the end of observation."""
    exits = "end_age" in table or "end_date" in table
    times, used = _ages(table, [opening, "end"] if exits else [opening], form)
    ids, states = read_ids(table), _states(table, ["state"], censored)
    for row in np.flatnonzero(np.isnan(times[0])):
        raise table.error(row, "the age or date of this change is missing. Fill it in.")
    person, people = pd.factorize(ids)
    rows = sort_episodes(person, len(people), times[0], times[0])
    age, state = times[0][rows], states.codes[rows]
    last = np.diff(person[rows], append=-1) != 0
    following = np.where(last, -1, np.roll(state, -1))
    for at in np.flatnonzero((state < 0) & ~last):
        raise table.error(
            rows[at], "there is no state, but later rows follow for this id. Fill it in."
        )

    end = np.where(last, np.nan, np.roll(age, -1))
    dead = [code for code, s in enumerate(states.categories) if str(s).casefold() in DEATH]
    live = np.isin(state, state[~last]) & ~np.isin(state, dead)
    closes = np.roll(~last, 1) & (state == np.roll(state, 1))
    if exits:
        stated = times[1][rows]
        live |= (state >= 0) & np.isin(state, state[stated > age]) & ~np.isin(state, dead)
        # An end that differs between a person's rows is that of the spell, and gaps are real.
        early = ~last & (stated < end - 1e-5)
        for at in np.flatnonzero(early):
            raise table.error(
                rows[at],
                f"observation ends at age {show(stated[at])}, before this id's next row at "
                f"{show(end[at])}. Correct it, or give episodes with a 'destination' column.",
            )
        end = np.where(last & live, stated, end)
    for at in np.flatnonzero(last & live & np.isnan(end) & ~closes):
        raise table.error(
            rows[at],
            f"the history of id {show(ids[rows[at]])} stops on entering "
            f"{show(states.categories[state[at]])}, so the time spent there is unknown. Add a row "
            "that repeats the state at the age when observation ends, or an 'end_age' column.",
        )
    final = np.setdiff1d(state[state >= 0], state[live])
    _check_final(table, set(states.categories[final]), censored)
    # A row that only repeats a death adds nothing; any other row after one is kept, as a fault.
    keep = ~np.isnan(end) & ~(np.isin(state, dead) & (following == state))
    if not keep.any():
        raise InputError(f"{table.name} has one row for each id, so no time is observed.")
    following[following == state] = -1
    origin, destination = (
        pd.Categorical.from_codes(codes[keep], states.categories) for codes in (state, following)
    )
    values = [ids[rows][keep], age[keep], end[keep], origin, destination]
    others = read_covariates(table, ["id", "state", *used])
    own = dict(zip(COLUMNS, values, strict=True))
    return pd.DataFrame({**own, **{name: cells[rows[keep]] for name, cells in others.items()}})


def _ages(table: Table, points: list[str], form: str | None) -> tuple[list[np.ndarray], list[str]]:
    """Read the ages at "start", "end" or a change (""), and name the columns that gave them."""
    used, dated, ages = [], [], {}
    for point in points:
        age, date = (f"{point}_{kind}".lstrip("_") for kind in ("age", "date"))
        table.need(name := date if age not in table and date in table else age)
        used.append(name)
        # A header such as "start" does not say whether it is an age, a date or time on study.
        vague = name == age and name not in table.chosen and "age" not in key(table.headers[name])
        if name == date or (vague and "birth_date" in table and not _holds_ages(table, name)):
            dated.append(name)
            continue
        if vague and "age" in table and "" not in points:
            header = table.headers[name]
            raise InputError(
                f"{table.name} has {show(header)} beside {show(table.headers['age'])}, so it may "
                "be time on study. Add the age at entry to it, or if it is an age, say so with "
                f"columns={{{header!r}: {name!r}}}."
            )
        ages[name] = table.numbers(name, grouping=False)
        for row in np.flatnonzero(ages[name] > MAX_AGE):
            raise table.cell_error(
                row,
                name,
                f"is not an age of up to {MAX_AGE} years. If it is a date or a calendar year, "
                f"call the column '{date}' and add a 'birth_date' column.",
            )
    if dated:
        ages |= dict(zip(dated, ages_from_dates(table, dated, form), strict=True))
    return [ages[name] for name in used], used


def _holds_ages(table: Table, name: str) -> bool:
    try:
        return not (table.numbers(name, grouping=False) > MAX_AGE).any()
    except InputError:
        return False


def _states(table: Table, names: list[str], censored: set[str] | None) -> pd.Categorical:
    """Read columns of states end to end, with censoring as missing."""
    words = NO_STATE | CENSORED | (censored or set())
    if len(names) > 1:
        # Somebody starts from these, so they are states, as 'NA' is in a study of continents.
        live = {str(state).lower() for state in table.labels(names[0]).categories} & words
        if live and (live & (censored or set()) or not table.blank(names[1]).any()):
            raise InputError(
                f"{table.name}: {listing(sorted(live))} stands for a missing state or censoring, "
                "but is also an origin. Fill in the origins, or if it is a state, leave the "
                "destinations of censored episodes empty."
            )
        words -= live
    states = table.labels(*names, missing=words)
    states = states.remove_categories([s for s in states.categories if str(s).lower() in words])
    check_states(states.categories)
    return states


def _check_final(table: Table, final: set[Any], censored: set[str] | None) -> None:
    for state in final:
        if censored is None and str(state).lower() in _DOUBTFUL:
            raise InputError(
                f"{table.name}: nobody leaves {show(state)}, so it would be an absorbing state "
                f"like death. If it means that observation ended, pass censored={show(state)}; "
                "if it is a state, pass censored=[]."
            )
