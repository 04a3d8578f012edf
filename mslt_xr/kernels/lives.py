"""Simulate one stratum's lives, one episode at a time."""

from typing import NamedTuple

import numpy as np

from .episodes import SAME_TIME
from .jit import kernel

#: The columns of the episodes that `live_out` writes.
PERSON, START, END, ORIGIN, DESTINATION, CLOCK = range(6)


class Axes(NamedTuple):
    """The schedule's lower bounds, and the steps of its probabilities."""

    ages: np.ndarray
    durations: np.ndarray
    bounds: np.ndarray  # of the closed steps
    repeat: float  # the width of the steps past them, or 0 if there are none
    select: bool
    in_steps: bool  # whether the values are probabilities


class Risks(NamedTuple):
    moves: np.ndarray  # [origin, age, duration, destination]
    exits: np.ndarray  # their sum over the destinations
    preserved: np.ndarray  # [origin, destination]


class Position(NamedTuple):
    """Where the simulation is."""

    person: int
    state: int
    age: float
    zero: float  # the age at which the clock was 0


@kernel
def _cell(bounds: np.ndarray, time: float) -> int:
    """Give the interval that holds a time; the first for a time before them all."""
    low, high = 1, len(bounds)
    while low < high:
        middle = (low + high) // 2
        if bounds[middle] <= time:
            low = middle + 1
        else:
            high = middle
    return low - 1


@kernel
def _wait(
    hazard: float, exits: np.ndarray, axes: Axes, now: float, zero: float
) -> tuple[float, int, int]:
    """Run until a cumulative hazard is used up. Give the age and cell, or the end and -1."""
    ages, durations, bounds, repeat, select, _ = axes
    end = np.inf if repeat > 0 else bounds[-1]
    age = _cell(ages, (zero if select else now) + 1e-9)
    duration = _cell(durations, now - zero + 1e-9)
    while now < end:
        birthday = ages[age + 1] if not select and age + 1 < len(ages) else np.inf
        anniversary = zero + durations[duration + 1] if duration + 1 < len(durations) else np.inf
        bound = min(birthday, anniversary, end)
        rate = exits[age, duration]
        if rate > 0:
            if hazard < rate * (bound - now):
                return now + hazard / rate, age, duration
            hazard -= rate * (bound - now)
        now = bound
        if birthday <= now + 1e-9:
            age += 1
        if anniversary <= now + 1e-9:
            duration += 1
    return end, -1, -1


@kernel
def _step(
    chance: float, exits: np.ndarray, axes: Axes, now: float, zero: float
) -> tuple[float, int, int]:
    """Take steps until the chance of staying falls to `chance`. Results as in `_wait`."""
    ages, durations, bounds, repeat, select, _ = axes
    last = len(bounds) - 1
    step = _cell(bounds, now + SAME_TIME)
    if step == last and repeat > 0:
        step += round((now - bounds[last]) / repeat)
    age = _cell(ages, (zero if select else now) + SAME_TIME)
    duration, staying = 0, 1.0
    while step < last or repeat > 0:
        while not select and age + 1 < len(ages) and ages[age + 1] <= now + SAME_TIME:
            age += 1
        while duration + 1 < len(durations) and durations[duration + 1] <= now - zero + SAME_TIME:
            duration += 1
        leaving = exits[age, duration]
        if step >= last and duration == len(durations) - 1 and 0 < leaving < 1:
            # Nothing changes any more, so the number of steps to come is geometric.
            steps = max(np.ceil(np.log(chance / staying) / np.log1p(-leaving)), 1.0)
            return bounds[last] + (step - last + steps) * repeat, age, duration
        step += 1
        now = bounds[step] if step <= last else bounds[last] + (step - last) * repeat
        staying *= 1 - leaving
        if staying < chance:
            return now, age, duration
    return bounds[last], -1, -1


@kernel
def live_out(
    random: np.random.Generator,
    risks: Risks,
    axes: Axes,
    people: int,
    position: Position,
    entry: Position,
    episodes: np.ndarray,
) -> tuple[int, Position]:
    """Write episodes until everybody is done or `episodes` is full.

    Gives their number, and the position for another call. Everybody starts as in `entry`.
    """
    moves, exits, preserved = risks
    person, state, now, zero = position
    row = 0
    while person < people and row < episodes.shape[1]:
        if axes.in_steps:
            stop, age, duration = _step(1 - random.random(), exits[state], axes, now, zero)
        else:
            stop, age, duration = _wait(
                random.standard_exponential(), exits[state], axes, now, zero
            )
        destination = -1
        if age >= 0:
            share = random.random() * exits[state, age, duration]
            for other in range(moves.shape[3]):
                if moves[state, age, duration, other] > 0:
                    destination = other
                    share -= moves[state, age, duration, other]
                    if share < 0:
                        break
        episodes[PERSON, row], episodes[START, row], episodes[END, row] = person, now, stop
        episodes[ORIGIN, row], episodes[DESTINATION, row] = state, destination
        episodes[CLOCK, row] = now - zero
        row += 1
        if 0 <= destination < moves.shape[0]:
            if not preserved[state, destination]:
                zero = stop
            state, now = destination, stop
        else:
            person, state, now, zero = person + 1, entry.state, entry.age, entry.zero
    return row, Position(person, state, now, zero)
