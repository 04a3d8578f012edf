"""Histories with a row for each episode, and the note of what was understood of any layout."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import listing, show, warn
from ..sheets.headers import key
from ..sheets.table import Table
from ..state_labels import spelling
from .codes import (
    question_states,
    read_states,
    unobserved_labels,
)
from .episodes import (
    BIRTH,
    COLUMNS,
    NEW_SPELL,
    READING,
    Episodes,
    question_same_state,
    same_state_moves,
    sort_histories,
)
from .flags import (
    Flag,
    flag_of_possible_moves,
    has_flag_header,
    question_flags,
    stated_flag,
)
from .person_columns import NO_STATE, read_covariates, read_ids
from .times import Clock, Times, read_times

#: Among so many people, somebody is nearly always censored.
MANY_PEOPLE = 20


@dataclass(frozen=True)
class Options:
    """The options of `read_histories` that say what the cells mean."""

    clock: Clock
    censored: Any
    event: Any
    same_state: str | None
    last_change: str | None


def from_episodes(table: Table, options: Options) -> pd.DataFrame:
    """Read a row for each episode, or for each move that an episode could end in."""
    source = "state" if "state" in table and "origin" not in table else "origin"
    table.need(source, "destination")
    ids = read_ids(table)
    times = read_times(table, ["start", "end"], options.clock)
    states = read_states(table, [source, "destination"], options.censored)
    own = [ids, *times.ages, states[: len(table)], states[len(table) :]]
    others = other_columns(table, [source, "destination"], times, options)
    histories = pd.DataFrame({**dict(zip(COLUMNS, own, strict=True)), **others})
    notes = reading_notes(
        table, {source: "origin", "destination": "destination"}, times, states, options
    )

    histories, flag = _apply_flag(table, histories, options.event, notes)
    episodes = sort_histories(histories)
    if flag is None and options.event is None:
        unasked = histories[[name for name in others if name not in {*table.chosen, NEW_SPELL}]]
        question_flags(table.name, unasked.iloc[episodes.rows], episodes.moves)
    _question_states(table, episodes, options)
    origins = {spelling(label) for label in episodes.states[: episodes.live]}
    if (
        source == "state"
        and origins == {"0", "1"}
        and not np.isin(episodes.destination, (0, 1)).any()
    ):
        question_state_as_flag(table)

    # Epi's Lexis objects write every split of a spell as a move to the same state.
    if options.same_state is None and key(table.headers["destination"]) != "lexxst":
        if NEW_SPELL not in others:
            question_same_state(table.name, episodes, histories)
    elif options.same_state == "new_spell":
        restarts = np.zeros(len(histories), bool)
        restarts[episodes.rows[same_state_moves(episodes, histories) + 1]] = True
        histories[NEW_SPELL] = restarts
    histories.attrs[READING] = notes
    return histories


def _apply_flag(
    table: Table, histories: pd.DataFrame, event: Any, notes: dict[str, Any]
) -> tuple[pd.DataFrame, Flag | None]:
    """Censor the episodes whose move did not happen, and keep one row of each."""
    others = histories.iloc[:, len(COLUMNS) :]
    episode = _rows_of_one_episode(histories)
    if event is not None:
        flag = stated_flag(table.name, others, event)
    else:
        flag = None if episode is None else flag_of_possible_moves(table.name, others, episode)
    if flag is None:
        return histories, None
    cells = others[flag.header]
    unknown = cells.isna() | cells.astype(str).str.lower().isin(NO_STATE)
    if (~flag.on & ~unknown).any():
        for row in np.flatnonzero(unknown & histories["destination"].notna()):
            raise table.error(
                row, f"{show(flag.header)} does not say whether the move happened. Fill it in."
            )
    for row in np.flatnonzero(flag.on & histories["destination"].isna()):
        raise table.error(
            row,
            f"{show(flag.header)} says that a move happened, but there is no destination. Fill "
            "it in, or give event= the value that says that the move happened.",
        )
    histories["destination"] = histories["destination"].where(flag.on)
    notes["columns"][str(flag.header)] = f"the move happened where it is {listing(flag.values)}"
    notes["censoring"].append(f"{show(flag.header)} other than {listing(flag.values)}")
    if episode is None:
        return histories, flag

    # Columns such as the number of the move describe the row, and not the episode.
    varies = others.groupby(episode).nunique(dropna=False).max() > 1
    for name in others.columns[varies].drop(flag.header, errors="ignore"):
        notes["columns"][str(name)] = "left out: it differs between the moves of an episode"
    notes["layout"] = "a row for each possible move"
    moved = np.bincount(episode, flag.on)[episode] > 0
    keep = flag.on | (~moved & ~pd.Series(episode).duplicated().to_numpy())
    return histories[keep].drop(columns=others.columns[varies]).reset_index(drop=True), flag


def _rows_of_one_episode(histories: pd.DataFrame) -> np.ndarray | None:
    """Number the episodes if some have several rows, each with its own destination."""
    same = ["id", "start_age", "end_age", "origin"]
    repeats = histories.duplicated(same) & (histories["end_age"] > histories["start_age"])
    if not repeats.any() or not (repeats & ~histories.duplicated([*same, "destination"])).any():
        return None
    return histories.groupby(same, sort=False, dropna=False, observed=True).ngroup().to_numpy()


def _question_states(table: Table, episodes: Episodes, options: Options) -> None:
    nobody_censored = (episodes.destination >= 0).all()
    question_states(
        table.name,
        episodes.uses,
        censored=options.censored,
        visits=False,
        ends_unexplained=bool(nobody_censored and episodes.first.sum() >= MANY_PEOPLE),
    )


def question_state_as_flag(table: Table) -> None:
    """Warn if the column of states has the header of an event flag."""
    header = table.headers["state"]
    if has_flag_header(header) and "state" not in table.chosen:
        warn(
            f"{table.name}: the column {show(header)} is read as the state during each row, but "
            "may say how the row ends. If so, add 'origin' and 'destination' columns; if it is "
            f"the state, say so with columns={{{header!r}: 'state'}}."
        )


def other_columns(table: Table, states: list[str], times: Times, options: Options) -> dict:
    """Read the columns that give neither the person, nor a state, nor a time."""
    columns = read_covariates(table, ["id", *states, *times.columns])
    if "time_in_state" in columns:
        columns["time_in_state"] = columns["time_in_state"] / options.clock.per_year
    if times.birth is not None:
        columns.setdefault(BIRTH, times.birth)
    return columns


def reading_notes(
    table: Table, uses: dict[str, str], times: Times, states: pd.Categorical, options: Options
) -> dict[str, Any]:
    """Note, in plain types, each column's use and the codes that were read as censoring."""
    clock = options.clock
    censoring = unobserved_labels(table, list(uses)[-1], states.categories)
    uses = {"id": "the person", **uses}
    for name in times.columns:
        point = {"start": "start", "end": "end"}.get(name.partition("_")[0], "time of the change")
        uses[name] = point + (f", in {clock.unit}" if clock.unit else "")
        if clock.entry_age:
            uses[name] += f", added to {show(clock.entry_age)}"
    if times.birth is not None:
        uses["birth_date"] = "the date of birth"
    columns = {table.headers[name]: use for name, use in uses.items()}
    if isinstance(clock.entry_age, str):
        columns[clock.entry_age] = "the age at which time on study is 0"
    return {
        "source": table.name,
        "layout": "a row for each episode",
        "columns": columns,
        "censoring": censoring,
    }
