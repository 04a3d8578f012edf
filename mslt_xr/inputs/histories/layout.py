"""Finding the layout of event histories: what a row is, and which columns give the times.

The readers of rows follow the `Layout`, and choose no column themselves.
"""

import re
from collections import defaultdict
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import listing
from ...core.remedies import Remedy
from ..sheets.headers import key, words_of
from ..sheets.table import Table
from ..sheets.units import time_units
from ..state_labels import means_death
from . import person_columns
from .dates import BIRTH_HEADERS

SYNONYMS = {
    **person_columns.SYNONYMS,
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
#: Looser headers, less any unit. They serve only where a role is needed and no column has it.
_STAND_INS = {
    "start_age": r"t0|(t|time|age)?(at)?(start|entry|begin)(time|age)?|(t|time|age)in",
    "end_age": r"t|(t|time|age)?(at)?(end|stop|exit)(time|age)?|(t|time|age)out",
    "length": r"(lex|spell)?(length|dur|duration)|sojourn(time)?|futime|followup(time)?",
    "time": r"time",
    "age": r"age",
    "state": r"states",
}
#: The words that make a header an event's time, or its flag. The first may be run on to the name.
TIME_WORDS = "time|t|age|date|dt|years|months|weeks|days"
FLAG_WORDS = "stat(us)?|s|flag|event|ind(icator)?"
#: A column with so many labels holds no states, unless the user says so.
_FEW = 40

EPISODES = "a row for each episode"
CHANGES = "a row for each change of state"
EVENTS = "a row for each person and a time for each event"
SEQUENCES = "a row for each person and a state for each time"

ROLES = Remedy(
    "{columns} gives any column a role: id, origin, destination, state, age, start_age, end_age, "
    "length, or the like for dates. With a row for each person, the roles are like ill_time and "
    "ill_flag, or state_15."
)


class Event(NamedTuple):
    """The state that an event leads to, and its columns. With no flag, a time says that it came."""

    state: str
    time: str
    flag: str | None


class Layout(NamedTuple):
    """What a row is, and the columns that give its times. Those that it lacks are None."""

    rows: str
    start: str | None = None
    end: str | None = None
    length: str | None = None
    events: tuple[Event, ...] = ()
    #: Each point in time with its column of states, in order.
    sequence: tuple[tuple[int, str], ...] = ()


def find_layout(table: Table, entry_age: Any) -> tuple[Table, Layout]:
    """Give the table with our names for the columns that give times, and its layout."""
    # The column that the user calls the age at entry is no time of the row's own.
    if key(table.headers.get("start_age", "")) == key(entry_age):
        table = table.renamed("start_age", "(age at entry)", known=False)
    taken = {
        name for name in table.headers if key(entry_age) in map(key, (name, table.headers[name]))
    }
    events: tuple[Event, ...] = ()
    if "destination" not in table and ("id" not in table or table.cells["id"].is_unique):
        events = _events(table, taken)
        if not events and (sequence := _sequence(table)):
            return table, Layout(SEQUENCES, sequence=sequence)
        taken |= {name for _, *columns in events for name in columns if name}

    def column(*roles: str) -> str | None:
        nonlocal table
        if named := [role for role in roles if role in table and role not in taken]:
            return named[0]
        for name in table.cells.columns.drop(list(table.known | table.chosen | taken)):
            bare = "".join(word for word in words_of(name).split() if not time_units(word))
            if re.fullmatch(_STAND_INS[roles[0]], bare) and roles[0] not in taken:
                table = table.renamed(name, roles[0])
                return roles[0]
        return None

    if not events and "origin" not in table and "destination" not in table:
        column("state")
        if not {"start_age", "start_date"} & set(table.known) - taken and (
            moment := column("age", "date")
        ):
            ends = [name for name in ("end_age", "end_date") if name in table]
            length = "length" if "length" in table.chosen else None
            return table, Layout(CHANGES, moment, ends[0] if ends else None, length)
    start, end = column("start_age", "start_date"), column("end_age", "end_date")
    if events:
        return table, Layout(EVENTS, start, end, events=events)
    length = None if start and end else column("length")
    if "origin" not in table and "destination" not in table:
        start = start or (None if length else column("time"))
        return table, Layout(CHANGES, start, end, length)
    if length and not (start or end):
        start = column("age", "date")
    if not (start or end or length):
        end = column("time")
    return table, Layout(EPISODES, start, end, length)


def event_in(name: str, marks: str) -> str | None:
    """Give the event that a header names beside one of the `marks`: "ill" for ``ill.time``."""
    words = re.sub(rf"(?<=\w)({marks.split('|')[0]})$", r" \1", words_of(name)).split()
    if not any(re.fullmatch(marks, word) for word in words):
        return None
    return " ".join(word for word in words if not re.fullmatch(f"{marks}|to|at|of", word)) or None


def _events(table: Table, taken: Collection[str]) -> tuple[Event, ...]:
    """Pair the columns of times with those of flags, by the event that their headers name."""
    names = [name for name in table.cells.columns if name not in {*table.known, *taken}]
    times = {event_in(name, TIME_WORDS): name for name in names}
    flags = {event_in(name, FLAG_WORDS): name for name in names}
    bare = {words_of(name): name for name in names}
    events = {}
    for state in filter(None, times | flags):
        time, flag = times.get(state, bare.get(state)), flags.get(state, bare.get(state))
        if time is None or re.fullmatch("birth|" + "|".join(_STAND_INS.values()), state):
            continue
        if time in table.chosen:
            state = re.sub("_(time|age|date)$", "", time)
        events[time] = Event(state, time, flag)
    # A time without a flag may be any covariate, unless one such time is that of death.
    unflagged = any(flag is None and means_death(state) for state, _, flag in events.values())
    wanted = [
        event for event in events.values() if event.flag or unflagged or event.time in table.chosen
    ]
    return tuple(wanted)


def _sequence(table: Table) -> tuple[tuple[int, str], ...]:
    """Find three or more columns whose headers differ only in an evenly rising number."""
    runs = defaultdict(list)
    for name in table.cells.columns:
        if numbered := re.fullmatch(r"(\D*)(\d+)(\D*)", name):
            runs[key(numbered[1] + numbered[3])].append((int(numbered[2]), name))
    series = {stem: sorted(run) for stem, run in runs.items() if len(run) > 2}
    named = [stem for stem, run in series.items() if run[0][1] in table.chosen]
    timed = [name for name in table.cells.columns if key(name) in ("time", "futime")]
    if not named and (timed or {"state", "origin", "end_age", "end_date"} & table.known):
        return ()
    stems = named or [s for s, run in series.items() if table.cells[run[1][1]].nunique() < _FEW]
    if len(stems) > 1:
        raise table.error(
            None,
            f"there are several series of columns, from {listing(series[s][0][1] for s in stems)}.",
            "If they are the ages and states of visits, use {fit_visits()}. Otherwise name one "
            "column of the series that holds the states, as in {}.",
            table.naming(series[stems[0]][0][1], series[stems[0]][0][1]),
        )
    for stem in stems:
        if len(set(np.diff([point for point, _ in series[stem]]))) > 1:
            raise table.error(
                None,
                f"the columns {listing(name for _, name in series[stem])} are unevenly spaced.",
                "Add the missing ones, empty. If they are visits, use {fit_visits()}.",
            )
        return tuple(series[stem])
    return ()
