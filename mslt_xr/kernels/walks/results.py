"""Where the forward walk puts its results."""

from typing import Any, NamedTuple

import numpy as np

from ..jit import inner
from ..lanes import LANES, load, maximum, prefetch, store
from .cohorts import Held

#: The variables of a table, as in `Tables.variables`. The first three are those at a bound.
ENTRIES, PROBABILITIES, SURVIVORS, YEARS, EXPECTANCIES = range(5)
UNWANTED = np.empty((0, 0))


class Layout(NamedTuple):
    """Where results go in a stratum's flat table, whose cohorts are (entry age, origin) pairs."""

    reported: np.ndarray  # [bound] whether the table shows it
    slots: np.ndarray  # [entry, bound] its offset, or that of duration 0 if the bound is earlier
    blanks: np.ndarray  # [run] (start, stop) of the cells that are NaN
    year_blanks: np.ndarray  # the same for the years


class Tables(NamedTuple):
    layout: Layout
    strata: np.ndarray  # [stratum of the route] its place in the block
    radix: np.ndarray  # [stratum of the block, origin]
    variables: tuple[np.ndarray, ...] = (UNWANTED,) * 5  # each [stratum of the block, flat]


class Census(NamedTuple):
    """Everybody's whereabouts as ``[cohort, row, cell]``, with no cohorts if not wanted."""

    running: np.ndarray  # at each bound, the last included
    entrants: np.ndarray  # in each step, where they have a leg


class Lanes(NamedTuple):
    """What belongs to each cohort of a vector."""

    offsets: np.ndarray  # where it writes
    radix: np.ndarray  # [0, lane]
    spare: np.ndarray  # [0, lane]


@inner
def blank(tables: Tables, stratum: int) -> None:
    """Put NaN in the cells that no cohort reaches."""
    for variable in range(EXPECTANCIES):
        table = tables.variables[variable]
        runs = tables.layout.year_blanks if variable == YEARS else tables.layout.blanks
        for run in range(len(runs) if len(table) else 0):
            start, stop = runs[run]
            for at in range(np.uint64(start), np.uint64(stop)):
                table[stratum, at] = np.nan


@inner
def write(
    tables: Tables, variable: Any, stratum: int, values: np.ndarray, lanes: Lanes, count: int
) -> None:
    """Copy the values by state of the first `count` lanes to their offsets."""
    if len(tables.variables[variable]):
        out = tables.variables[variable][stratum]
        for lane in range(count):  # too many streams for the processor to foresee
            prefetch(out, lanes.offsets[lane] + 64)
        for state in range(len(values)):
            value = maximum(load(values, state, 0), 0.0)  # nodes can stray below 0
            if variable in (SURVIVORS, YEARS):
                value = value * load(lanes.radix, 0, 0)
            store(lanes.spare, 0, 0, value)
            for lane in range(count):
                out[np.uint64(lanes.offsets[lane] + state)] = lanes.spare[0, lane]


@inner
def count_people(held: Held, count: int, first: int, cell: int, census: np.ndarray) -> None:
    """Copy the people in each class to a census, for the cohorts from `first` on."""
    for cohort in range(first, first + LANES if first + LANES < len(census) else len(census)):
        for row in range(census.shape[1]):
            for at in range(count):
                people = held.people[row * len(held.places) + held.places[at], cohort - first]
                census[cohort, row, np.uint64(cell + held.classes[at])] = people
