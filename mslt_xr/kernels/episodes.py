"""Sort episodes, run their clocks and split them into Lexis squares.

States are codes, and a destination of -1 is censoring.
"""

from typing import NamedTuple

import numpy as np

from .jit import inner, kernel

#: Times closer than this, about five minutes, are the same time. It covers ages that were saved
#: to six decimals or in single precision.
SAME_TIME = 1e-5
#: An episode no longer than this has length 0.
INSTANT = 1e-9


class Moves(NamedTuple):
    """Sorted episodes: the ages at which each starts and ends, and the states on either side."""

    start: np.ndarray
    end: np.ndarray
    origin: np.ndarray
    destination: np.ndarray


class Entries(NamedTuple):
    """What sets each episode's clock, other than the move before it."""

    #: Observation begins with this episode, after `already` years in the state.
    enters: np.ndarray
    already: np.ndarray
    #: The episode starts a new spell in the state that the person was in.
    restarts: np.ndarray


class Places(NamedTuple):
    """Where each episode lies on the scales other than age."""

    stratum: np.ndarray
    #: The age at which the time in the state was 0.
    clock_zero: np.ndarray
    #: The calendar year at age 0.
    birth: np.ndarray


class LexisGrid(NamedTuple):
    """Every bound of each scale. Its cells lie flat in (stratum, year, age, duration, origin)."""

    years: np.ndarray
    ages: np.ndarray
    durations: np.ndarray
    live: int


class Pieces(NamedTuple):
    """Stretches of episodes that each lie in one cell."""

    cell: np.ndarray
    time: np.ndarray


@kernel
def sort_episodes(
    person: np.ndarray, people: int, start: np.ndarray, end: np.ndarray
) -> np.ndarray:
    """Order rows by person, start and end, and ties as given, in time linear in the persons."""
    first = np.zeros(people + 1, np.int64)
    for row in range(len(person)):
        first[person[row] + 1] += 1
    for who in range(people):
        first[who + 1] += first[who]
    free = first.copy()
    order = np.empty(len(person), np.int64)
    for row in range(len(person)):
        order[free[person[row]]] = row
        free[person[row]] += 1
    # Shell's sort within a person: quick for three rows, and not quadratic for a million.
    for who in range(people):
        low, high = first[who], first[who + 1]
        gap = 1
        while gap < (high - low) // 3:
            gap = 3 * gap + 1
        while gap:
            for at in range(low + gap, high):
                row = order[at]
                to = at
                while to - gap >= low:
                    other = order[to - gap]
                    if (start[other], end[other], other) < (start[row], end[row], row):
                        break
                    order[to] = other
                    to -= gap
                order[to] = row
            gap //= 3
    return order


@kernel
def furthest_ends(person: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Give the latest end among the person's earlier rows; -inf at the first."""
    furthest = np.empty(len(person))
    for row in range(len(person)):
        if row and person[row] == person[row - 1]:
            furthest[row] = max(furthest[row - 1], end[row - 1])
        else:
            furthest[row] = -np.inf
    return furthest


@kernel
def run_clocks(
    moves: Moves, entries: Entries, preserved: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the age at which each row's clock was at 0, and whether the row counts."""
    clock_zero = np.empty(len(moves.start))
    counts = np.empty(len(moves.start), np.bool_)
    began, observed = 0.0, False
    for row in range(len(moves.start)):
        start, end, destination = moves.start[row], moves.end[row], moves.destination[row]
        if entries.enters[row]:
            began, observed = start - entries.already[row], False
        if entries.restarts[row]:
            began = start
        observed = observed or end - start > INSTANT
        clock_zero[row], counts[row] = began, observed
        if destination >= 0 and not preserved[moves.origin[row], destination]:
            began = end
    return clock_zero, counts


@inner
def _interval(bounds: np.ndarray, time: float) -> int:
    """Give the interval that holds a time: -1 up to the first bound, 0 up to the second..."""
    return int(np.searchsorted(bounds, time)) - 1


@inner
def _cut(moves: Moves, places: Places, grid: LexisGrid, row: int, out: Pieces) -> tuple[int, bool]:
    """Cut one episode at every bound. Give the number of pieces, and whether its move counts.

    The move belongs to the last piece, so one on a bound belongs to the interval that it closes.
    """
    now, stop = moves.start[row], moves.end[row]
    clock_zero, birth = places.clock_zero[row], places.birth[row]
    if stop - now <= INSTANT:
        moment = stop - SAME_TIME
    else:
        earliest = max(grid.ages[0], grid.years[0] - birth)
        if now < earliest - SAME_TIME:
            now = earliest
            if stop <= now + SAME_TIME:
                return 0, False
        # A shade beyond the tolerance, so that rounding cannot put the start before the grid.
        moment = now + 1.001 * SAME_TIME
    year, age = _interval(grid.years, birth + moment), _interval(grid.ages, moment)
    duration = max(_interval(grid.durations, moment - clock_zero), 0)
    years, ages, durations = len(grid.years) - 1, len(grid.ages) - 1, len(grid.durations) - 1

    count = 0
    while 0 <= age < ages and 0 <= year < years:
        new_year = grid.years[year + 1] - birth
        birthday = grid.ages[age + 1]
        anniversary = clock_zero + grid.durations[duration + 1]
        square = ((places.stratum[row] * years + year) * ages + age) * durations + duration
        out.cell[count] = square * grid.live + moves.origin[row]
        bound = min(new_year, birthday, anniversary)
        if bound >= stop - SAME_TIME:
            out.time[count] = stop - now
            return count + 1, moves.destination[row] >= 0
        out.time[count] = bound - now
        now, count = bound, count + 1
        if new_year <= now + SAME_TIME:
            year += 1
        if birthday <= now + SAME_TIME:
            age += 1
        if anniversary <= now + SAME_TIME:
            duration += 1
    return count, False


@kernel
def _room_for_one(grid: LexisGrid) -> Pieces:
    most = len(grid.years) + len(grid.ages) + len(grid.durations)
    return Pieces(np.empty(most, np.int64), np.empty(most))


@kernel
def split_episodes(
    moves: Moves,
    places: Places,
    grid: LexisGrid,
    weight: np.ndarray,
    events: np.ndarray,
    exposure: np.ndarray,
) -> None:
    """Add the weighted episodes to `events`, by cell and destination, and `exposure`, by cell."""
    pieces = _room_for_one(grid)
    for row in range(len(weight)):
        if weight[row] == 0:
            continue
        count, moved = _cut(moves, places, grid, row, pieces)
        for piece in range(count):
            exposure[pieces.cell[piece]] += weight[row] * pieces.time[piece]
        if moved:
            events[pieces.cell[count - 1], moves.destination[row]] += weight[row]


@kernel
def list_pieces(
    moves: Moves, places: Places, grid: LexisGrid
) -> tuple[Pieces, np.ndarray, np.ndarray]:
    """Give all pieces, each episode's first among them, and whether each episode's move counts."""
    episodes = len(moves.start)
    one = _room_for_one(grid)
    first, moved = np.zeros(episodes + 1, np.int64), np.empty(episodes, np.bool_)
    for row in range(episodes):
        count, moved[row] = _cut(moves, places, grid, row, one)
        first[row + 1] = first[row] + count
    pieces = Pieces(np.empty(first[-1], np.int64), np.empty(first[-1]))
    for row in range(episodes):
        count, _ = _cut(moves, places, grid, row, one)
        for piece in range(count):
            pieces.cell[first[row] + piece] = one.cell[piece]
            pieces.time[first[row] + piece] = one.time[piece]
    return pieces, first, moved
