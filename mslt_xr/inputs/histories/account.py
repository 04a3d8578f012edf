"""What was understood of event histories or a panel, in a few lines of text."""

import warnings
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError, listing, show
from ...kernels.episodes import INSTANT
from ..sheets.table import Table, read_table
from . import readers, waves
from .codes import means_death, unobserved_labels, uses_in_visits
from .episodes import BIRTH, COLUMNS, NEW_SPELL, READING, find_problems, sort_histories
from .person_columns import encode

_USES = {
    "time_in_state": "years in the state when observation begins",
    BIRTH: "the date of birth, as a calendar year",
    NEW_SPELL: "restarts the time in the state",
}


def account(frame: pd.DataFrame) -> str:
    """Describe histories or a panel: persons, states, ages, censoring and each column's use.

    A frame that has not been read is read as `read_histories` or `fit_panel` would read it, and
    what they would ask is listed as a doubt.
    """
    doubts: list[str] = []
    if READING in frame.attrs and set(COLUMNS) <= set(frame.columns):
        lines = _histories(frame)
    elif "destination" in read_table(frame, readers.SYNONYMS):
        histories = _noting(
            doubts,
            lambda: readers.read_histories(frame),
            lambda: readers.read_histories(frame, censored=[], event={}),
        )
        lines = _histories(histories)
    else:
        table = read_table(frame, waves.SYNONYMS)
        panel = _noting(
            doubts, lambda: waves.read_panel(table), lambda: waves.read_panel(table, censored=[])
        )
        lines = _panel(table, panel)
    return "\n".join([*lines, *(f"Doubt: {doubt}" for doubt in dict.fromkeys(doubts))])


def _noting(
    doubts: list[str], read: Callable[[], pd.DataFrame], literally: Callable[[], pd.DataFrame]
) -> pd.DataFrame:
    """Read, and keep the warnings. Where the reader asks, note that and read literally."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            frame = read()
        except InputError as question:
            frame = literally()
            doubts.append(str(question))
    doubts += [str(warning.message) for warning in caught]
    return frame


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
    return lines + _columns(notes["columns"], others, "kept, for by= or weights=")


def _panel(table: Table, panel: pd.DataFrame) -> list[str]:
    person, people = pd.factorize(panel["id"])
    state, labels = encode(panel["state"])
    uses = uses_in_visits(person, state, labels)
    absorbing = [use.label for use in uses if not use.left or means_death(use.label)]
    final = [labels.index(label) for label in absorbing]
    seen = state >= 0
    person, state, age = person[seen], state[seen], panel["age"].to_numpy()[seen]
    last = np.diff(person, append=-1) != 0
    pairs = np.flatnonzero(~last & ~np.isin(state, final))
    moves = pairs[state[pairs] != state[pairs + 1]]
    codes = unobserved_labels(table, "state", labels)
    lines = [
        "A panel, with a row for each visit",
        f"Persons: {len(people):,}, with {len(panel):,} visits",
        *_states([label for label in labels if label not in absorbing], absorbing),
        f"Ages: {show(panel['age'].min())} to {show(panel['age'].max())} years",
        f"Years between visits: {_spacing(np.diff(age)[pairs])}",
        f"Changes between visits: {_moves(state[moves], state[moves + 1], labels)}",
        f"Censoring: {(last & ~np.isin(state, final)).sum():,} persons are last seen in a live "
        f"state; {(~seen).sum():,} visits have no state"
        + (f" (written as {' or '.join(codes)})" if codes else ""),
    ]
    own = {"id": "the person", "age": "the age at the visit", "state": "the state at the visit"}
    named = {table.headers[name]: use for name, use in own.items()}
    return lines + _columns(named, panel.columns[3:], "kept, for a formula or a survey design")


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
