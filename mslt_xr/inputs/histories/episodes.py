"""Event histories in order, person by person, and what can be wrong with them."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.bounds import GREAT_AGE, MAX_AGE
from ...core.errors import InputError, first_bad, listing, show, warn
from ...core.remedies import Option
from ...core.schedule import DEATH
from ...kernels.episodes import INSTANT, SAME_TIME, furthest_ends, sort_episodes
from ..state_labels import StateUse, means_censoring
from .codes import question_ages, question_states, stands_for_missing, state_uses
from .flags import has_flag_header, question_flags
from .person_columns import check_states, column, encode, numbers, recode, whose

COLUMNS = ("id", "start_age", "end_age", "origin", "destination")
#: The date of birth as a calendar year, so that this plus an age is a calendar time.
BIRTH = "decimal_birth_year"
#: True on a row that starts a new spell in the state that the person was in already.
NEW_SPELL = "new_spell"
#: The key of ``DataFrame.attrs`` under which `read_histories` notes what it understood.
READING = "reading"
_UNREAD = "The histories have not been through read_histories"


class Problem(NamedTuple):
    """One fault. `at` is a position among the sorted episodes."""

    at: Any
    kind: str
    detail: str


@dataclass(frozen=True)
class Episodes:
    """Episodes sorted by person and time. States are codes of `states`; censoring is -1.

    `states` starts with the `live` ones, and `rows` holds the positions in the user's frame.
    `restarts` marks the episodes at whose start the clock goes to 0 without a move.
    """

    rows: np.ndarray
    person: np.ndarray
    start: np.ndarray
    end: np.ndarray
    origin: np.ndarray
    destination: np.ndarray
    states: list[Any]
    live: int
    restarts: np.ndarray

    @cached_property
    def first(self) -> np.ndarray:
        """Mark each person's first episode."""
        return np.append(True, self.person[1:] != self.person[:-1])

    @property
    def continued(self) -> np.ndarray:
        """Mark the episodes at whose end the person's next one starts."""
        joins = ~self.first[1:] & (np.abs(self.start[1:] - self.end[:-1]) <= SAME_TIME)
        return np.append(joins, False)

    @property
    def uses(self) -> list[StateUse]:
        """Say how people move through each state."""
        return state_uses(self.states, self.origin[self.first], range(self.live))

    @cached_property
    def after_gap(self) -> np.ndarray:
        """Mark the episodes that start later than all of the person's earlier ones end."""
        return ~self.first & (self.start > furthest_ends(self.person, self.end) + SAME_TIME)


def sort_histories(histories: pd.DataFrame) -> Episodes:
    """Put the rows in order. Faulty rows are kept, for `find_problems`."""
    if not isinstance(histories, pd.DataFrame):
        raise InputError(
            f"Histories are a pandas DataFrame, not a {type(histories).__name__}.",
            "Read a file with {read_histories()} first.",
        )
    if absent := [name for name in COLUMNS if name not in histories.columns]:
        raise InputError(
            f"The histories have no column {listing(absent)}; they have "
            f"{listing(histories.columns)}.",
            "Pass them through {read_histories()} first.",
        )
    if histories.empty:
        raise InputError("The histories have no rows.", "Check the selection.")
    person, ids = pd.factorize(column(histories, "id"))
    if (row := first_bad(person < 0)) is not None:
        raise InputError(
            f"Row {show(histories.index[row])} has no id.", "Fill it in or drop the row."
        )
    start, end = numbers(histories, "start_age"), numbers(histories, "end_age")
    origin, live = encode(column(histories, "origin"))
    destination, reached = encode(column(histories, "destination"))
    check_states({*live, *reached})
    states = live + [s for s in reached if s not in live and not means_censoring(s)]
    origin, destination = recode(origin, live, states), recode(destination, reached, states)
    destination[destination == origin] = -1

    rows = sort_episodes(person, len(ids), start, end)
    moves = origin[rows], destination[rows]
    restarts = np.zeros(len(rows), bool)
    episodes = Episodes(
        rows, person[rows], start[rows], end[rows], *moves, states, len(live), restarts
    )
    _chain_same_day_moves(episodes)
    if NEW_SPELL in histories.columns:
        codes, labels = encode(column(histories, NEW_SPELL))
        true = [code for code, label in enumerate(labels) if str(label).lower() in ("true", "1")]
        restarts[:] = np.isin(codes, true)[episodes.rows]
    return episodes


def _chain_same_day_moves(episodes: Episodes) -> None:
    """Order episodes of length 0 at one age so that each starts where the last one ended."""
    origin, instant = episodes.origin, episodes.end - episodes.start <= INSTANT
    if not instant.any():
        return
    joins = episodes.continued[:-1]
    edges = np.flatnonzero(np.diff(joins & instant[1:] & instant[:-1], prepend=False, append=False))
    after = np.where(episodes.destination < 0, origin, episodes.destination)
    broken = np.concatenate([[False], joins & (origin[1:] != after[:-1]), [False]])
    for low, high in zip(edges[::2], edges[1::2] + 1, strict=True):
        if not broken[low : high + 1].any():
            continue
        moves = list(zip(origin[low:high].tolist(), after[low:high].tolist(), strict=True))
        surplus = Counter(move[0] for move in moves) - Counter(move[1] for move in moves)
        if low and joins[low - 1]:
            state = after[low - 1]
        elif surplus:
            state = next(iter(surplus))
        else:
            state = origin[high if high < len(origin) and joins[high - 1] else low]
        if len(path := _path_through(moves, int(state))) == len(moves):
            for values in (episodes.rows, episodes.start, episodes.end, origin):
                values[low:high] = values[low:high][path]
            episodes.destination[low:high] = episodes.destination[low:high][path]


def _path_through(moves: list[tuple[int, int]], state: int) -> list[int]:
    """Find a walk from a state that makes each move once, by Hierholzer's method."""
    unused = defaultdict(list)
    for at in reversed(range(len(moves))):
        unused[moves[at][0]].append(at)
    walk, path = [(state, -1)], []
    while walk:
        if ways := unused[walk[-1][0]]:
            at = ways.pop()
            walk.append((moves[at][1], at))
        else:
            path.append(walk.pop()[1])
    return path[-2::-1]


def find_problems(episodes: Episodes, *, gaps: bool = True) -> Iterator[Problem]:
    """Yield the faults, kind by kind, and at most one for an episode."""
    start, end, origin, states = episodes.start, episodes.end, episodes.origin, episodes.states
    later = ~episodes.first
    furthest = furthest_ends(episodes.person, end)
    after = np.where(episodes.destination < 0, origin, episodes.destination)
    before = np.roll(after, 1)
    final = np.array([str(state).strip().casefold() in DEATH for state in states] + [False])
    final[episodes.live : -1] = True
    after_gap = episodes.after_gap

    def span(at: Any) -> str:
        return f"the episode from age {show(start[at])} to {show(end[at])}"

    empty = np.isnan(start) | np.isnan(end) | (origin < 0)
    for at in np.flatnonzero(empty):
        lacking = "origin" if origin[at] < 0 else "start" if np.isnan(start[at]) else "end"
        yield Problem(at, "missing", f"{span(at)} has no {lacking}")
    outside = ~empty & ((np.minimum(start, end) < 0) | (np.maximum(start, end) > MAX_AGE))
    for at in np.flatnonzero(outside):
        yield Problem(at, "not an age", f"{span(at)} is not between 0 and {MAX_AGE} years")
    backward = ~empty & ~outside & (end < start - INSTANT)
    for at in np.flatnonzero(backward):
        yield Problem(at, "reversed", f"{span(at)} ends before it starts")

    # A person's rows cannot be compared while one of them makes no sense alone.
    sound = ~np.isin(episodes.person, episodes.person[empty | outside | backward])
    overlap = sound & (start < furthest - SAME_TIME)
    for at in np.flatnonzero(overlap):
        yield Problem(at, "overlap", f"{span(at)} overlaps one that runs to {show(furthest[at])}")
    sound &= ~overlap
    dead = sound & (final[origin] | later & final[before])
    for at in np.flatnonzero(dead):
        state = show(states[origin[at] if final[origin[at]] else before[at]])
        yield Problem(at, "after death", f"{span(at)} follows {state}, a state that nobody leaves")
    sound &= ~dead
    for at in np.flatnonzero(sound & later & ~after_gap & (origin != before)):
        yield Problem(
            at,
            "wrong origin",
            f"{span(at)} starts in {show(states[origin[at]])}, but the one before it ends in "
            f"{show(states[before[at]])}",
        )
    for at in np.flatnonzero(sound & after_gap & gaps):
        detail = f"nothing is recorded from age {show(furthest[at])} to {show(start[at])}"
        yield Problem(at, "gap", detail)


def same_state_moves(episodes: Episodes, histories: pd.DataFrame) -> np.ndarray:
    """Find the sorted episodes that name their origin as the destination, and are followed."""
    at = np.flatnonzero((episodes.destination < 0) & episodes.continued)
    origin, destination = (
        column(histories, name).iloc[episodes.rows[at]].astype(object) for name in COLUMNS[3:]
    )
    return at[destination.where(destination.notna(), None).to_numpy() == origin.to_numpy()]


def question_same_state(
    place: str, episodes: Episodes, histories: pd.DataFrame, strata: Collection[Any] = ()
) -> None:
    """Warn where a move to the same state may start a new spell, as from job to job.

    A spell that is cut only where one of the columns `strata` changes is one spell.
    """
    found = same_state_moves(episodes, histories)
    explained = np.zeros(len(found), bool)
    for name in strata if len(found) else ():
        values = column(histories, name).to_numpy()
        explained |= values[episodes.rows[found]] != values[episodes.rows[found + 1]]
    found = found[~explained]
    for at in found[:1]:
        state = show(episodes.states[episodes.origin[at]])
        warn(
            f"{whose(histories, episodes.rows[at])} moves from {state} to the same state at age "
            f"{show(episodes.end[at])}, and further rows follow ({len(found)} in all). This is "
            "taken as one spell, whose clock runs on.",
            "If it starts a new spell, as from job to job, read the histories with {same_state}; "
            "if not, with {}.",
            Option("same_state", "continues"),
            same_state="new_spell",
            place=place,
        )


def _question_unread(episodes: Episodes, histories: pd.DataFrame) -> None:
    """Give the reader's gravest warnings for a DataFrame that has not been through it."""
    try:
        question_states(_UNREAD, episodes.uses, censored=None)
    except InputError as error:
        warn(error.cause, error.remedy, place=_UNREAD)
    if named := [name for name in histories.columns if has_flag_header(name)]:
        question_flags(_UNREAD, histories[named].iloc[episodes.rows], episodes, refuse=False)
    if (oldest := episodes.end.max()) > GREAT_AGE and stands_for_missing(oldest):
        ages = np.where(episodes.end == oldest, oldest, 0)
        question_ages("The DataFrame", ages, lambda at: whose(histories, episodes.rows[at]))


def refuse_problems(
    episodes: Episodes, histories: pd.DataFrame, *, timed: bool = False, by: Collection[Any] = ()
) -> None:
    """Stop at the first fault that would make counts wrong. A gap is only time unobserved.

    `timed` says that the time in the state will be used, and `by` names the strata.
    """
    for at, _, detail in islice(find_problems(episodes, gaps=False), 1):
        raise InputError(
            f"For id {show(histories['id'].iloc[episodes.rows[at]])}, {detail}.",
            "Correct or drop that history; {check_histories()} lists every such fault.",
        )
    if READING not in histories.attrs:
        _question_unread(episodes, histories)
        if timed and NEW_SPELL not in histories.columns:
            question_same_state(_UNREAD, episodes, histories, by)
