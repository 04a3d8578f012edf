"""Sort episodes, run their clocks and split them into Lexis squares.

States are codes, and a destination of -1 is censoring.
"""

import numpy as np

from .jit import kernel

#: Times closer than this, about five minutes, are the same time. It covers ages that were saved
#: to six decimals or in single precision.
SAME_TIME = 1e-5
#: An episode no longer than this has length 0.
INSTANT = 1e-9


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
    enters: np.ndarray,
    start: np.ndarray,
    end: np.ndarray,
    origin: np.ndarray,
    destination: np.ndarray,
    already: np.ndarray,
    preserved: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Give the age at which each row's clock was at 0, and whether the row counts.

    `enters` marks the rows at which observation begins, and `already` is read there.
    """
    zero = np.empty(len(start))
    counts = np.empty(len(start), np.bool_)
    began, observed = 0.0, False
    for row in range(len(start)):
        if enters[row]:
            began, observed = start[row] - already[row], False
        observed = observed or end[row] - start[row] > INSTANT
        zero[row], counts[row] = began, observed
        if destination[row] >= 0 and not preserved[origin[row], destination[row]]:
            began = end[row]
    return zero, counts


@kernel
def _passed(bounds: np.ndarray, time: float) -> int:
    """Count the bounds below a time."""
    low, high = 0, len(bounds)
    while low < high:
        middle = (low + high) // 2
        if bounds[middle] < time:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def split_episodes(
    stratum: np.ndarray,
    start: np.ndarray,
    end: np.ndarray,
    zero: np.ndarray,
    origin: np.ndarray,
    destination: np.ndarray,
    weight: np.ndarray,
    ages: np.ndarray,
    durations: np.ndarray,
    events: np.ndarray,
    exposure: np.ndarray,
) -> None:
    """Add to `events` and `exposure`, laid out (stratum, age, duration, origin[, destination]).

    `ages` holds every bound and `durations` the lower ones. An event goes to the last cell that
    its episode was in, so one on a bound belongs to the interval that it closes.
    """
    last_age, last_duration = len(ages) - 2, len(durations) - 1
    for row in range(len(start)):
        if weight[row] == 0:
            continue
        group, state, now, stop = stratum[row], origin[row], start[row], end[row]
        if stop - now <= INSTANT:
            age = _passed(ages, stop - SAME_TIME) - 1
            duration = max(_passed(durations, stop - zero[row] - SAME_TIME) - 1, 0)
        else:
            if now < ages[0] - SAME_TIME:
                now = ages[0]
                if stop <= now + SAME_TIME:
                    continue
            age = max(_passed(ages, now + SAME_TIME) - 1, 0)
            duration = max(_passed(durations, now - zero[row] + SAME_TIME) - 1, 0)
        while 0 <= age <= last_age:
            birthday = ages[age + 1]
            anniversary = (
                zero[row] + durations[duration + 1] if duration < last_duration else np.inf
            )
            bound = min(birthday, anniversary)
            if bound >= stop - SAME_TIME:
                exposure[group, age, duration, state] += weight[row] * (stop - now)
                if destination[row] >= 0:
                    events[group, age, duration, state, destination[row]] += weight[row]
                break
            exposure[group, age, duration, state] += weight[row] * (bound - now)
            now = bound
            if birthday <= now + SAME_TIME:
                age += 1
            if anniversary <= now + SAME_TIME:
                duration += 1
