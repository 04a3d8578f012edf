"""Following single spells, from any age and time in state, until their first move."""

import math
from typing import NamedTuple

import numpy as np

from .jit import borrowed, kernel

#: Times closer than this, in years, are the same.
_SAME = 1e-9


class Basis(NamedTuple):
    """One stratum's rates. Each axis has its cells' upper bounds, of which the last is inf."""

    rates: np.ndarray  # [year, age, duration, origin, destination]
    years: np.ndarray
    ages: np.ndarray
    durations: np.ndarray
    is_select: bool  # whether the ages are those at which spells began


class Spells(NamedTuple):
    """Arrays with a value for each spell. All times but that of birth are ages."""

    state: np.ndarray
    born: np.ndarray
    began: np.ndarray
    start: np.ndarray  # from when it is followed
    end: np.ndarray


@kernel
def follow(basis: Basis, spells: Spells, bounds: np.ndarray, out: np.ndarray) -> None:
    """Add up, between the `bounds` of age, the moves to each state and then the years lived.

    `out` is ``[outcome, spell, step]``. A spell is cut wherever a rate changes, so that its
    survival is a plain exponential on each piece.
    """
    (rates, years, ages, durations, is_select), spells, out = borrowed((basis, spells, out))
    states = rates.shape[4]
    for spell in range(len(spells.state)):
        state, born, began = spells.state[spell], spells.born[spell], spells.began[spell]
        now, end, there = spells.start[spell], spells.end[spell], 1.0
        year = age = duration = step = 0
        while now < end - _SAME:
            while years[year] - born < now + _SAME:
                year += 1
            while ages[age] < (began if is_select else now) + _SAME:
                age += 1
            while began + durations[duration] < now + _SAME:
                duration += 1
            while bounds[step + 1] < now + _SAME:
                step += 1
            stop = min(end, bounds[step + 1], years[year] - born, began + durations[duration])
            stop = stop if is_select else min(stop, ages[age])

            own, leaving = rates[year, age, duration, state], 0.0
            for destination in range(states):
                leaving += own[destination]
            left = -there * math.expm1(-leaving * (stop - now))
            lived = left / leaving if leaving > 0 else there * (stop - now)
            for destination in range(states):
                out[destination, spell, step] += lived * own[destination]
            out[states, spell, step] += lived
            now, there = stop, there - left
