"""The cells, slots and links through which the filter carries a person's chances."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ...core.bounds import divisor, exact
from ...core.errors import InputError, listing
from ...kernels.visits.records import Cells, Links
from .states import States

#: The longest tick of the duration clock, in years, and the most ticks up to the open class.
LONGEST_TICK = Fraction(1, 2)
MAX_TICKS = 1000


@dataclass(frozen=True)
class Chain:
    """`timed` marks the states with a rate by duration. `uses` is each link's move and class."""

    cells: Cells
    links: Links
    uses: list[tuple[int, int]]
    timed: np.ndarray
    #: The live states whose entries are all on record, in the order of their extra cells.
    recorded: np.ndarray


def longest_tick(durations: np.ndarray) -> Fraction:
    """Give the longest tick of which every duration bound is a multiple."""
    bounds = [exact(bound) for bound in durations[1:]]
    if not bounds:
        return LONGEST_TICK
    tick = divisor(bounds)
    tick /= math.ceil(tick / LONGEST_TICK)
    if bounds[-1] / tick > MAX_TICKS:
        raise InputError(
            f"The durations {listing(durations)} have no common step that reaches the last in "
            f"{MAX_TICKS} steps.",
            "Round them in {at}, such as to whole months or quarters.",
        )
    return tick


def make_chain(states: States, timed_moves: np.ndarray, bounds: np.ndarray) -> Chain:
    """Lay out the chain. `bounds` are the lower bounds of the duration classes, in ticks."""
    count = len(states.labels)
    timed = np.zeros(count, bool)
    timed[np.array(states.moves)[timed_moves, 0]] = True
    recorded = np.flatnonzero(states.exact[: states.live])
    entries = count + len(recorded)

    slot_of = {(state, 0): state for state in range(entries)}
    for state in np.flatnonzero(timed).tolist():
        for duration in range(1, len(bounds)):
            slot_of[state, duration] = len(slot_of)

    own = list(range(entries))
    state_of, lag_of, early, late, older = own[:], [0] * entries, own[:], own[:], own[:]
    fresh = own[:count]
    for state in np.flatnonzero(timed).tolist():
        older[state] = fresh[state] = len(state_of)
        # At lag k a spell has lasted between k - 1 and k + 1 ticks.
        last_lag = bounds[-1] + 1
        for lag in range(1, last_lag + 1):
            before, after = np.searchsorted(bounds, [lag - 1, lag], "right") - 1
            older.append(len(state_of) + (lag < last_lag))
            state_of.append(state)
            lag_of.append(lag)
            early.append(slot_of[state, before])
            late.append(slot_of[state, after])
    lags, later = np.array(lag_of, np.int64), np.array(older, np.int64)
    slots = _indices(early), _indices(late)
    cells = Cells(_indices(state_of), lags, *slots, later, _indices(fresh), entries, states.live)

    uses = [
        (move, duration)
        for duration in range(len(bounds))
        for move, (origin, _) in enumerate(states.moves)
        if (origin, duration) in slot_of
    ]
    unrecorded = np.arange(count)
    unrecorded[recorded] = np.arange(count, entries)
    destination = [states.moves[move][1] for move, _ in uses]
    links = Links(
        source=_indices([slot_of[states.moves[move][0], duration] for move, duration in uses]),
        destination=_indices(destination),
        unrecorded=_indices(unrecorded[destination].tolist()),
        slots=len(slot_of),
    )
    return Chain(cells, links, uses, timed, recorded)


def _indices(values: list[int]) -> np.ndarray:
    """Unsigned indices spare the kernel a test for negative ones."""
    return np.array(values, np.uint32)
