"""Reading a row for each episode, or for each move that an episode could end in."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.errors import first_bad, listing, show
from ..sheets.headers import key
from ..sheets.table import Table
from ..state_labels import spelling
from .codes import question_states, read_states, unobserved_labels
from .episodes import (
    BIRTH,
    COLUMNS,
    NEW_SPELL,
    READING,
    question_same_state,
    same_state_moves,
    sort_histories,
)
from .flags import (
    Flag,
    flag_of_possible_moves,
    has_flag_header,
    likely_event,
    question_flags,
    stated_flag,
)
from .layout import EPISODES, Layout
from .person_columns import NO_STATE, read_covariates, read_ids
from .reconcile import question_deaths, question_lengths
from .spans import Spans, read_spans
from .times import Clock

#: Among so many people, somebody is nearly always censored.
MANY_PEOPLE = 20


class Options(NamedTuple):
    """The options of `read_histories` that say what the cells mean."""

    clock: Clock
    censored: Any
    event: Any
    same_state: str | None
    last_change: str | None


def from_episodes(table: Table, layout: Layout, options: Options) -> pd.DataFrame:
    """Read a row for each episode, or for each move that an episode could end in."""
    source = "state" if "state" in table and "origin" not in table else "origin"
    table.need("id", source, "destination")
    table.use(source, "origin")
    table.use("destination", "destination")
    ids = read_ids(table)
    spans = read_spans(table, layout, options.clock, pd.factorize(ids)[0])
    states = read_states(table, [source, "destination"], options.censored)
    main = [ids, spans.start, spans.end, states[: len(table)], states[len(table) :]]
    others = other_columns(table, [source, "destination"], spans, options)
    question_lengths(table, spans, others, options.clock)
    histories = pd.DataFrame({**dict(zip(COLUMNS, main, strict=True)), **others})
    censoring = unobserved_labels(table, "destination", states.categories)
    notes = {"layout": EPISODES, "censoring": censoring}

    histories, flag = _apply_flag(table, histories, options.event, notes)
    episodes = sort_histories(histories)
    if flag is None and options.event is None:
        unasked = histories[[name for name in others if name not in {*table.chosen, NEW_SPELL}]]
        question_flags(table.name, unasked.iloc[episodes.rows], episodes)
    if options.event != {}:
        question_deaths(table, histories, episodes, flags=flag is None)
    unexplained = bool((episodes.destination >= 0).all() and episodes.first.sum() >= MANY_PEOPLE)
    question_states(
        table.name, episodes.uses, censored=options.censored, ends_unexplained=unexplained
    )
    binary = {spelling(label) for label in episodes.states[: episodes.live]} == {"0", "1"}
    if source == "state" and binary and not np.isin(episodes.destination, (0, 1)).any():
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
    cells, moves, name = others[flag.header], histories["destination"].notna(), show(flag.header)
    unknown = cells.isna() | cells.astype(str).str.lower().isin(NO_STATE)
    if (~flag.on & ~unknown).any() and (row := first_bad(unknown & moves)) is not None:
        raise table.error(row, f"{name} does not say whether the move happened.", "Fill it in.")
    if (row := first_bad(flag.on & ~moves)) is not None:
        raise table.error(
            row,
            f"{name} says that a move happened, but there is no destination.",
            "Fill it in, or give {event} the value that says that the move happened.",
        )
    histories["destination"] = histories["destination"].where(flag.on)
    table.uses[str(flag.header)] = f"the move happened where it is {listing(flag.values)}"
    notes["censoring"].append(f"{name} other than {listing(flag.values)}")
    if episode is None:
        return histories, flag

    # Columns such as the number of the move describe the row, and not the episode.
    varies = others.groupby(episode).nunique(dropna=False).max() > 1
    for header in others.columns[varies].drop(flag.header, errors="ignore"):
        table.uses[str(header)] = "left out: it differs between the moves of an episode"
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


def question_state_as_flag(table: Table) -> None:
    """Warn if the column of states has the header of an event flag."""
    header = table.headers["state"]
    if has_flag_header(header) and "state" not in table.chosen:
        labels = table.labels("state").categories
        table.warn(
            f"the column {show(header)} is read as the state, but may say how the row ends.",
            "If so, give its value for the event, as in {event}; if it is the state, pass {}.",
            table.naming("state", "state"),
            event={header: likely_event(table, labels, max(labels))},
        )


def other_columns(table: Table, states: list[str], spans: Spans, options: Options) -> dict:
    """Read the columns that give neither the person, nor a state, nor a time."""
    columns = read_covariates(table, ["id", *states, *spans.columns])
    if "time_in_state" in columns:
        columns["time_in_state"] = options.clock.years(table, "time_in_state")
    if spans.birth is not None:
        columns.setdefault(BIRTH, spans.birth)
    return columns
