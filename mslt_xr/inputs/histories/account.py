"""What was understood of event histories or a panel, in a few lines of text."""

import warnings
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError, listing, show
from ...kernels.episodes import INSTANT
from ..sheets.table import Table, read_table
from ..state_labels import Doubt, doubt_of, means_alive, means_death
from . import layout, readers, visits, waves
from .codes import question_visits, unobserved_labels, uses_in_visits
from .episodes import BIRTH, COLUMNS, NEW_SPELL, READING, find_problems, sort_histories
from .person_columns import encode

_USES = {
    "time_in_state": "years in the state when observation begins",
    BIRTH: "the date of birth, as a calendar year",
    NEW_SPELL: "restarts the time in the state",
}
_PANEL_USES = {
    "id": "the person",
    "age": "the age at the visit",
    "date": "the date of the visit",
    "state": "the state at the visit",
    "birth_date": "the date of birth",
    "death_age": "the age at death, for fit_visits",
    "death_date": "the date of death, for fit_visits",
    "end_age": "the age when last known to be alive, for fit_visits",
    "end_date": "the date when last known to be alive, for fit_visits",
}


def account(frame: pd.DataFrame) -> str:
    """Describe histories or a panel: persons, states, ages, censoring and each column's use.

    A frame that has not been read is read as `read_histories` or `fit_visits` would read it, and
    what they would ask is listed as a doubt.
    """
    questions: list[str] = []
    if READING in frame.attrs and set(COLUMNS) <= set(frame.columns):
        lines = _histories(frame)
    elif "destination" in read_table(frame, layout.SYNONYMS):
        histories = None
        with _noting(questions):
            histories = readers.read_histories(frame)
        if histories is None:
            histories = readers.read_histories(frame, censored=[], event={}, same_state="continues")
        lines = _histories(histories)
    else:
        lines = _panel(read_table(frame, visits.SYNONYMS), questions)
    return "\n".join([*lines, *(f"Doubt: {question}" for question in dict.fromkeys(questions))])


@contextmanager
def _noting(questions: list[str]) -> Iterator[None]:
    """Add what a reader asks, and what it warns of, to the `questions`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield
        except InputError as question:
            questions.append(str(question))
    questions += [str(warning.message) for warning in caught]


def _histories(histories: pd.DataFrame) -> list[str]:
    episodes, notes = sort_histories(histories), histories.attrs[READING]
    states, moved = episodes.states, episodes.destination >= 0
    last = np.roll(episodes.first, -1)
    # A move before any time is observed only sets the starting state.
    lasting = pd.Series(episodes.end - episodes.start > INSTANT).groupby(episodes.person).cummax()
    counted = moved & lasting.to_numpy()
    at_entry = f"; {(moved & ~counted).sum():,} more at entry" if (moved & ~counted).any() else ""
    codes = f", shown by {' or '.join(notes['censoring'])}" if notes["censoring"] else ""
    lines = [
        f"Event histories from {notes['source']}, with {notes['layout']}",
        f"Persons: {last.sum():,}, with {len(last):,} episodes and "
        f"{np.nansum(episodes.end - episodes.start):,.6g} person-years",
        *_states(states[: episodes.live], states[episodes.live :]),
        f"Ages: {show(np.nanmin(episodes.start))} to {show(np.nanmax(episodes.end))} years",
        f"Moves: {_moves(episodes.origin[counted], episodes.destination[counted], states)}"
        + at_entry,
        f"Censoring: {(last & ~moved).sum():,} of the persons{codes}",
    ]
    if faults := Counter(problem.kind for problem in find_problems(episodes)):
        counts = ", ".join(f"{count:,} {kind}" for kind, count in faults.items())
        lines.append(f"Faults: {counts}; check_histories lists them")
    others = histories.columns.drop(list(COLUMNS))
    return lines + _columns(notes["columns"], others, "kept, for groups or weights")


def _panel(table: Table, questions: list[str]) -> list[str]:
    panel = visits.read_visits(table).rows
    person, people = pd.factorize(panel["id"])
    alive = _known_only_as_alive(person, panel["state"])
    panel["state"] = panel["state"].mask(panel["state"].isin(alive))
    with _noting(questions):
        question_visits(panel, place=table.name)
    state, labels = encode(panel["state"])
    uses = uses_in_visits(person, state, labels)
    absorbing = [use.label for use in uses if not use.left or means_death(use.label)]
    final = [labels.index(label) for label in absorbing]
    seen = state >= 0
    person, state, age = person[seen], state[seen], panel["age"].to_numpy()[seen]
    last = np.diff(person, append=-1) != 0
    pairs = np.flatnonzero(~last & ~np.isin(state, final))
    moves = pairs[state[pairs] != state[pairs + 1]]
    codes = unobserved_labels(table, "state", labels) if "state" in table else []
    lines = [
        f"A panel, with a row for each {'visit' if 'state' in table else 'person'}",
        f"Persons: {len(people):,}, with {len(panel):,} visits",
        *_states([label for label in labels if label not in absorbing], absorbing),
        f"Ages: {show(panel['age'].min())} to {show(panel['age'].max())} years",
        f"Years between visits: {_spacing(np.diff(age)[pairs])}",
        f"Changes between visits: {_moves(state[moves], state[moves + 1], labels)}",
        f"Censoring: {(last & ~np.isin(state, final)).sum():,} persons are last seen in a live "
        f"state; {(~seen).sum():,} visits have no state"
        + (f" (written as {' or '.join(codes)})" if codes else ""),
    ]
    lines += [
        f"Alive in an unknown state: {show(label)}, which fit_visits uses; fit_panel must "
        "be told that it is censored"
        for label in alive
    ]
    named = _panel_columns(table)
    return lines + _columns(named, panel.columns[3:], "kept, for a formula or a survey design")


def _known_only_as_alive(person: np.ndarray, states: pd.Series) -> list[Any]:
    """Find a label such as "alive" that stands beside the live states, and is none of them."""
    state, labels = encode(states)
    return [
        use.label
        for use in uses_in_visits(person, state, labels)
        if means_alive(use.label) and doubt_of(use, labels) == Doubt.STRONG
    ]


def _panel_columns(table: Table) -> dict[str, str]:
    uses = {}
    for name, header in table.headers.items():
        at_wave = None if "state" in table else visits.wave_column(name)
        if name in _PANEL_USES:
            uses[header] = _PANEL_USES[name]
        elif at_wave and at_wave.name in visits.SYNONYMS:
            uses[header] = f"the {at_wave.name} at wave {at_wave.wave}"
    return uses


def _states(live: list[Any], absorbing: list[Any]) -> list[str]:
    return [
        f"Live states: {listing(live, 30) or 'none'}",
        f"Absorbing states: {listing(absorbing, 30) or 'none'}",
    ]


def _moves(origin: np.ndarray, destination: np.ndarray, states: list[Any]) -> str:
    counts = (
        pd.DataFrame({"origin": origin, "destination": destination}).value_counts().sort_index()
    )
    words = [
        f"{show(states[source])} to {show(states[target])} ({count:,})"
        for (source, target), count in zip(counts.index, counts, strict=True)
        if source >= 0
    ]
    rest = f", and {len(words) - 20} other kinds" if len(words) > 20 else ""
    return ", ".join(words[:20]) + rest or "none"


def _spacing(intervals: np.ndarray) -> str:
    if not len(intervals):
        return "nobody is seen twice"
    lengths, uses = np.unique(intervals.round(3), return_counts=True)
    if len(lengths) == 1:
        return f"{lengths[0]:g}"
    step = intervals[intervals.round(3) == lengths[uses.argmax()]].mean()
    if step and (np.abs(intervals - np.round(intervals / step) * step) < waves.ON_TIME).all():
        return f"{step:.4g}, with {(intervals > 1.5 * step).sum():,} longer gaps"
    return (
        f"{lengths[0]:g} to {lengths[-1]:g}, with a median of {np.median(intervals):.3g}; "
        "irregular, so for fit_visits"
    )


def _columns(uses: Mapping[str, str], others: Collection[Any], kept: str) -> list[str]:
    every = {**uses, **{name: _USES.get(name, kept) for name in others if str(name) not in uses}}
    return ["Columns:", *(f"  {name}: {use}" for name, use in every.items())]
