"""Histories with a row for each change of state, as episodes."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...core.errors import first_bad, show
from ...core.schedule import DEATH
from ...kernels.episodes import SAME_TIME, sort_episodes
from ..sheets.table import Table
from ..state_labels import spelling
from .codes import declared_codes, question_states, read_states, state_uses, unobserved_labels
from .episodes import COLUMNS, NEW_SPELL, READING
from .flags import question_visit_flags
from .layout import CHANGES, Layout
from .moves import MANY_PEOPLE, Options, other_columns, question_state_as_flag
from .person_columns import read_ids
from .reconcile import question_deaths, question_lengths, question_unobserved
from .spans import read_spans


class Changes(NamedTuple):
    """The table's `rows`, sorted by person and age. States are codes of `labels`; -1 is none."""

    rows: np.ndarray
    ids: np.ndarray
    person: np.ndarray
    age: np.ndarray
    state: np.ndarray
    labels: pd.Index

    @property
    def last(self) -> np.ndarray:
        """Mark each person's last row."""
        return np.diff(self.person, append=-1) != 0

    @property
    def repeats(self) -> np.ndarray:
        """Mark the rows that give the same state as the person's row before."""
        return np.roll(~self.last, 1) & (self.state == np.roll(self.state, 1))

    @property
    def dead(self) -> np.ndarray:
        codes = [code for code, label in enumerate(self.labels) if str(label).casefold() in DEATH]
        return np.isin(self.state, codes)


def from_changes(table: Table, layout: Layout, options: Options) -> pd.DataFrame:
    """Make an episode of each row, up to the person's next row or the end of observation."""
    table.need("id")
    table.use("state", "the state entered")
    ids = read_ids(table)
    person, people = pd.factorize(ids)
    exits = bool(layout.end or layout.length)
    if len(people) == len(ids) and not exits:
        raise table.error(
            None,
            "there is one row for each id, so no time is observed.",
            "If it has a time and a flag for an event, name them as in {columns}.",
            columns={
                table.headers.get(layout.start or "", "time"): "dead_time",
                table.headers["state"]: "dead_flag",
            },
        )
    spans = read_spans(table, layout, options.clock, person)
    states = read_states(table, ["state"], options.censored)
    changes = _in_order(table, ids, person, spans.start, states)
    end, live = _ends(table, changes, None if spans.end is None else spans.end[changes.rows])
    if options.last_change is None:
        _refuse_unfinished(table, changes, live & np.isnan(end))
    _question_states(table, changes, live, options)

    columns = other_columns(table, ["state"], spans, options)
    question_lengths(table, spans, columns, options.clock)
    others = pd.DataFrame(columns, range(len(table))).iloc[changes.rows].reset_index(drop=True)
    if options.event is None and declared_codes(options.censored) != set():
        question_visit_flags(table.name, others, changes.person, (changes.state >= 0) & ~live)
        if exits and _state_may_end_rows(changes):
            question_state_as_flag(table)
    if options.same_state == "new_spell":
        others[NEW_SPELL] = changes.repeats

    histories = _episodes(changes, end, others)
    if histories.empty:
        raise table.error(None, "nobody has a row that starts a stay, so no time is observed.")
    question_unobserved(table, people, histories)
    if options.event is None:
        question_deaths(table, histories, None, flags=False)
    censoring = unobserved_labels(table, "state", states.categories)
    histories.attrs[READING] = {"layout": CHANGES, "censoring": censoring}
    return histories


def _in_order(
    table: Table, ids: np.ndarray, person: np.ndarray, ages: np.ndarray, states: pd.Categorical
) -> Changes:
    if (row := first_bad(np.isnan(ages))) is not None:
        raise table.error(row, "the age or date of this change is missing.", "Fill it in.")
    rows = sort_episodes(person, person.max() + 1, ages, ages)
    changes = Changes(
        rows, ids[rows], person[rows], ages[rows], states.codes[rows], states.categories
    )
    if (at := first_bad((changes.state < 0) & ~changes.last)) is not None:
        raise table.error(
            rows[at],
            "there is no state, but later rows follow for this id.",
            "Fill it in, or if the rows are visits, use {fit_visits()}.",
        )
    return changes


def _ends(
    table: Table, changes: Changes, stated: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Give the age at which each row's episode ends, or NaN, and mark the rows in live states.

    `stated` is the column that ends observation, if there is one.
    """
    state, last = changes.state, changes.last
    end = np.where(last, np.nan, np.roll(changes.age, -1))
    lived_in = ~last if stated is None else ~last | (stated > changes.age)
    live = (state >= 0) & np.isin(state, state[lived_in]) & ~changes.dead
    if stated is None:
        return end, live
    # An end that differs between a person's rows is that of the spell, and gaps are real.
    if (at := first_bad(~last & (stated < end - SAME_TIME))) is not None:
        raise table.error(
            changes.rows[at],
            f"observation ends at age {show(stated[at])}, before this id's next row at "
            f"{show(end[at])}.",
            "Correct it, or give episodes with a 'destination' column.",
        )
    return np.where(last & live, stated, end), live


def _refuse_unfinished(table: Table, changes: Changes, endless: np.ndarray) -> None:
    if (at := first_bad(endless & ~changes.repeats)) is not None:
        raise table.error(
            changes.rows[at],
            f"the history of id {show(changes.ids[at])} stops on entering "
            f"{show(changes.labels[changes.state[at]])}, so the time spent there is unknown.",
            "Add a row that repeats the state at the age when observation ends, or an 'end_age' "
            "column. If it ended at that change, pass {last_change}. If the rows are visits, and "
            "moves happened between them, use {fit_visits()}.",
            last_change="censor",
        )


def _question_states(table: Table, changes: Changes, live: np.ndarray, options: Options) -> None:
    state, last = changes.state, changes.last
    uses = state_uses(changes.labels, state[np.roll(last, 1)], np.unique(state[live]))
    unexplained = bool(not (live | (state < 0))[last].any() and last.sum() >= MANY_PEOPLE)
    question_states(table.name, uses, censored=options.censored, ends_unexplained=unexplained)


def _state_may_end_rows(changes: Changes) -> bool:
    """Tell the pattern of ``id, start, stop, status``: no change, or a 1 on last rows alone."""
    labels = [spelling(label) for label in changes.labels]
    if set(labels) == {"0", "1"}:
        return bool(changes.last[changes.state == labels.index("1")].all())
    return len(labels) > 1 and bool(changes.last.all())


def _episodes(changes: Changes, end: np.ndarray, others: pd.DataFrame) -> pd.DataFrame:
    state = changes.state
    following = np.where(changes.last, -1, np.roll(state, -1))
    # A row that only repeats a death adds nothing; any other row after one is kept, as a fault.
    keep = ~np.isnan(end) & ~(changes.dead & (following == state))
    following[following == state] = -1
    moves = [pd.Categorical.from_codes(codes, changes.labels) for codes in (state, following)]
    main = pd.DataFrame(dict(zip(COLUMNS, [changes.ids, changes.age, end, *moves], strict=True)))
    return main.assign(**others)[keep].reset_index(drop=True)
