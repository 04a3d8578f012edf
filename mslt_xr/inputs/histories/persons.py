"""Histories with a row for each person: a time for each event, or a state for each time."""

import re

import numpy as np
import pandas as pd

from ...core.errors import first_bad, listing, show
from ...core.remedies import Option
from ...kernels.episodes import SAME_TIME
from ..sheets.headers import key
from ..sheets.table import Table
from ..state_labels import means_death
from .codes import question_states, read_states
from .dates import YEARS_OF_DATES, read_dates
from .episodes import COLUMNS, READING, sort_histories
from .flags import NO_EVENT, has_flag_header, yes_or_no
from .layout import FLAG_WORDS, TIME_WORDS, Event, Layout, event_in
from .moves import Options, other_columns
from .person_columns import read_ids
from .reconcile import question_deaths, question_unobserved
from .spans import Spans
from .times import PER_YEAR, holds_dates, is_vague, read_entry_age, read_times


def from_events(table: Table, layout: Layout, options: Options) -> pd.DataFrame:
    """Put each person in the state of their latest event, from entry until observation ends."""
    clock, events = options.clock, sorted(layout.events, key=lambda e: means_death(e.state))
    bounds = [name for name in (layout.start, layout.end) if name]
    names = [*bounds, *(event.time for event in events)]
    on_study = [n for n in names if is_vague(table, n) and not holds_dates(table, n, clock)]
    if clock.entry_age is None and (on_study or not layout.start):
        raise table.error(
            None,
            "the times of the events may be ages, or run from each person's entry.",
            "Give the age at time 0 with {}, a column or a number, or pass {entry_age} to keep "
            "their scale.",
            Option("entry_age"),
            entry_age=0,
        )
    if not layout.end and not any(event.flag for event in events):
        table.need("end_age")
    times = read_times(table, names, clock, np.arange(len(table)))
    ages = dict(zip(names, times.ages, strict=True))
    entry = (
        ages[layout.start] if layout.start else np.zeros(len(table)) + read_entry_age(table, clock)
    )
    when = np.column_stack([ages[event.time] for event in events])
    came = np.column_stack([_happened(table, event, ages[event.time]) for event in events])
    last = np.fmax.reduce(when, axis=1)
    end = np.where(np.isnan(ages[layout.end]), last, ages[layout.end]) if layout.end else last
    if (row := first_bad(np.isnan(entry + end))) is not None:
        raise table.error(row, "nothing says when observation begins or ends.", "Fill it in.")
    for name, role in {layout.start: "entry", layout.end: "the end of observation"}.items():
        table.use(name or "", role)
    _question_events(table, events, np.where(came, when, np.nan), np.where(came, np.nan, when), end)

    source = [name for name in ("origin", "state") if name in table][:1]
    initial = read_states(table, source, options.censored) if source else None
    if initial is not None:
        table.refuse(initial.codes < 0, source[0], "is no state to start in.", "Fill it in.")
        table.use(source[0], "the state at entry")
    labels = [NO_EVENT] if initial is None else list(initial.categories)
    labels += [event.state for event in events if event.state not in labels]
    when = np.where(came & (when <= end[:, None] + SAME_TIME), when, np.inf)
    order = np.argsort(when, axis=1, kind="stable")
    entered = np.array([labels.index(event.state) for event in events])[order]
    state = np.column_stack(
        [np.zeros(len(table), int) if initial is None else initial.codes, entered]
    )
    began = np.column_stack([entry, np.take_along_axis(when, order, axis=1)])
    # An event before entry only sets the starting state.
    start = np.maximum(began, entry[:, None])
    stop = np.minimum(np.column_stack([start[:, 1:], end]), end[:, None])
    state[np.isinf(start) | np.column_stack([began[:, 1:] < entry[:, None], entry < entry])] = -1
    used = [*names, *source, *(event.flag for event in events if event.flag)]
    already = np.where(state >= 0, entry[:, None] - np.minimum(began, entry[:, None]), 0).max(
        axis=1
    )
    if already.any() and "time_in_state" not in table:
        table = table.with_column("time_in_state", already * PER_YEAR[clock.unit or "years"])
    _question_leftovers(table, used)
    return _episodes(table, layout, options, Spans(start, stop, used, times.birth), state, labels)


def _happened(table: Table, event: Event, time: np.ndarray) -> np.ndarray:
    table.use(event.time, f"the time of {show(event.state)}")
    if event.flag is None:
        return ~np.isnan(time)
    table.use(event.flag, f"whether {show(event.state)} happened")
    yes, no = yes_or_no(table.labels(event.flag))
    remedy = "Write 1 where the event happened, and 0 where it did not."
    table.refuse(~yes & ~no & ~np.isnan(time), event.flag, "is neither yes nor no.", remedy)
    table.refuse(yes & np.isnan(time), event.time, "is no time for that event.", "Fill it in.")
    return yes


def _question_events(
    table: Table, events: list[Event], came: np.ndarray, censored: np.ndarray, end: np.ndarray
) -> None:
    """Compare the times of events, and those up to which none `came`, with each other."""
    deaths = [means_death(event.state) for event in events]
    death = np.fmin.reduce(came[:, deaths], axis=1, initial=np.inf)
    until = np.minimum(end, death)
    for at, event in enumerate(events):
        doubts = {
            "comes after observation ends, and is left out": came[:, at] > end + SAME_TIME,
            "comes at the very time of death, and counts as a move before it": (
                (np.abs(came[:, at] - death) < SAME_TIME) & (not deaths[at])
            ),
            "is followed for less long than the person, but is taken not to come later": (
                # Many files stop the clock of an event when a rival one comes.
                (censored[:, at] < until - SAME_TIME)
                & ~(np.abs(came - censored[:, [at]]) < SAME_TIME).any(axis=1)
            ),
        }
        for doubt, rows in doubts.items():
            if rows.any():
                table.warn(
                    f"{show(event.state)} {doubt}, on {table.line(rows.argmax())} "
                    f"({rows.sum():,} in all).",
                    "Check {} there.",
                    table.shown(event.time),
                )


def _question_leftovers(table: Table, used: list[str]) -> None:
    """Warn of columns that look like the time or the flag of one more event."""
    names = [name for name in table.unused() if name not in {*used, *table.known}]
    flags = [name for name in names if has_flag_header(name) or event_in(name, FLAG_WORDS)]
    times = [name for name in names if event_in(name, TIME_WORDS.replace("|age", ""))]
    if flags or times:
        table.warn(
            f"{listing(times + flags)} may tell of another event, but is only kept.",
            "If so, name its columns as in {columns}; if not, give each its own name there.",
            columns=dict(
                zip(
                    [*times[:1], *flags[:1]],
                    ["dead_time"] * bool(times) + ["dead_flag"],
                    strict=False,
                )
            ),
        )


def from_sequences(table: Table, layout: Layout, options: Options) -> pd.DataFrame:
    """Take each cell as the state from its own time until that of the next column."""
    clock, (points, names) = options.clock, zip(*layout.sequence, strict=True)
    bounds = np.append(points, 2 * points[-1] - points[-2])
    stem, birth = key(re.sub(r"\d", "", names[0])), None
    years = bounds / PER_YEAR[clock.unit_of(table, names[0])]
    if clock.entry_age is not None:
        ages = np.add.outer(np.zeros(len(table)) + read_entry_age(table, clock), years - years[0])
    elif points[0] > YEARS_OF_DATES[0] and "birth_date" in table:
        birth = read_dates(table, [], clock.date_format).birth
        ages = bounds - birth[:, None]
    elif re.fullmatch("a?|.*age.*", stem) or names[0] in table.chosen:
        ages = np.tile(years, (len(table), 1))
    else:
        raise table.error(
            None,
            f"the columns {show(names[0])} to {show(names[-1])} do not say at what ages they are.",
            "Give the age at the first with {entry_age}, and {unit} if they are not years; beside "
            "calendar years, name a 'birth_date' column. If they are visits, use {fit_visits()}.",
        )
    for name, age in zip(names, ages[0], strict=False):
        table.use(name, f"the state from age {show(age)}" if not np.ptp(ages[:, 0]) else "a state")
    cells = read_states(table, names, options.censored)
    state = cells.codes.reshape(len(names), -1).T
    # A spell starts where the state changes, and ends where the next one starts.
    changes = np.diff(state, axis=1, prepend=-2) != 0
    ends = np.column_stack([np.where(changes, ages[:, :-1], np.inf)[:, 1:], ages[:, -1]])
    ends = np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1]
    spans = Spans(ages[:, :-1], ends, list(names), birth)
    return _episodes(
        table, layout, options, spans, np.where(changes, state, -1), list(cells.categories)
    )


def _episodes(
    table: Table, layout: Layout, options: Options, spans: Spans, states: np.ndarray, labels: list
) -> pd.DataFrame:
    """Make episodes of each row's successive spells. A state of -1 is no spell."""
    if options.event:
        raise table.error(None, f"it has {layout.rows}.", "Leave out {event}.")
    ids = read_ids(table) if "id" in table else np.arange(1, len(table) + 1)
    row, _ = spells = np.nonzero(states >= 0)
    start, end, state = spans.start[spells], np.asarray(spans.end)[spells], states[spells]
    joined = np.append((np.diff(row) == 0) & (start[1:] <= end[:-1] + SAME_TIME), False)
    destination = np.where(joined, np.roll(state, -1), -1)
    if (unseen := np.flatnonzero((np.diff(row) == 0) & ~joined[:-1] & (np.diff(state) != 0))).size:
        table.warn(
            f"on {table.line(row[unseen[0]])} the state changes while it is not observed "
            f"({len(unseen):,} times in all), and such moves are not counted.",
            "Fill in the states or, to allow for moves at unknown ages, use {fit_visits()}.",
        )
    dead = np.array([means_death(label) for label in labels])[state]
    keep = joined | ((np.abs(end - start) > SAME_TIME) & ~dead)
    moves = [pd.Categorical.from_codes(codes, pd.Index(labels)) for codes in (state, destination)]
    main = pd.DataFrame(dict(zip(COLUMNS, [ids[row], start, end, *moves], strict=True)))
    others = pd.DataFrame(other_columns(table, [], spans, options), range(len(table)))
    histories = pd.concat([main, others.iloc[row].reset_index(drop=True)], axis=1)
    histories = histories[keep].reset_index(drop=True)
    episodes = sort_histories(histories)
    question_unobserved(table, ids, histories)
    if layout.sequence:
        question_states(table.name, episodes.uses, censored=options.censored)
        question_deaths(table, histories, episodes, flags=True)
    histories.attrs[READING] = {"layout": layout.rows, "censoring": []}
    return histories
