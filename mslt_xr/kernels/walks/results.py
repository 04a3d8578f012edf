"""Where the forward walk puts its results."""

from typing import NamedTuple

import numpy as np

from ..groups import group
from ..jit import section
from ..lanes import LANES, load, maximum, prefetch, scatter, spread, store
from .cohorts import ALL, Held

#: The variables of a table, as in `Tables.variables`. The first three are those at a bound.
ENTRIES, PROBABILITIES, SURVIVORS, YEARS, EXPECTANCIES = range(5)
UNWANTED = np.empty((0, 0))


@group
class Layout(NamedTuple):
    """Where results go in a stratum's flat table, whose cohorts are (entry age, origin) pairs."""

    reported: np.ndarray  # [bound] whether the table shows it
    slots: np.ndarray  # [entry, bound] the offset of the next reported bound, not before entry
    blanks: np.ndarray  # [run] (start, stop) of the cells that are NaN
    year_blanks: np.ndarray  # the same for the years


@group
class Tables(NamedTuple):
    layout: Layout
    strata: np.ndarray  # [stratum of the route] its place in the block
    radix: np.ndarray  # [stratum of the block, origin]
    variables: tuple[np.ndarray, ...] = (UNWANTED,) * 5  # each [stratum of the block, flat]


@group
class Census(NamedTuple):
    """Everybody's whereabouts as ``[cohort, row, cell]``, with no cohorts if not wanted."""

    running: np.ndarray  # at each bound, the last included
    entrants: np.ndarray  # in each step, where they have a leg


@group
class Lanes(NamedTuple):
    """What belongs to each cohort of a vector. A spare lane repeats the first one's."""

    entries: np.ndarray  # its entry age
    origins: np.ndarray
    offsets: np.ndarray  # where it writes
    radix: np.ndarray  # [0, lane]


@section
def fill(table: np.ndarray, stratum: int, start: int, stop: int, value: float) -> None:
    """Set a run of a stratum's table."""
    if stop - start < LANES:
        for at in range(start, stop):
            table[stratum, at] = value
        return
    for at in range(start, stop - LANES, LANES):
        store(table, stratum, at, spread(value))
    store(table, stratum, stop - LANES, spread(value))


@section
def blank(tables: Tables, stratum: int) -> None:
    """Put NaN in the cells that no cohort reaches."""
    for variable in range(EXPECTANCIES):
        table = tables.variables[variable]
        runs = tables.layout.year_blanks if variable == YEARS else tables.layout.blanks
        for run in range(len(runs) if len(table) else 0):
            fill(table, stratum, runs[run, 0], runs[run, 1], np.nan)


@section
def write(tables: Tables, variable: int, stratum: int, values: np.ndarray, lanes: Lanes) -> None:
    """Copy each lane's values by state to its offset."""
    if not len(tables.variables[variable]):
        return
    out, states = tables.variables[variable][stratum], len(values)
    for lane in range(LANES):  # too many streams for the processor to foresee
        prefetch(out, lanes.offsets[lane] + 64)
    scale = load(lanes.radix, 0, 0) if SURVIVORS <= variable <= YEARS else spread(1.0)
    for state in range(0, states - 3, 4):
        four = (
            maximum(load(values, state, 0), 0.0) * scale,  # nodes can stray below 0
            maximum(load(values, state + 1, 0), 0.0) * scale,
            maximum(load(values, state + 2, 0), 0.0) * scale,
            maximum(load(values, state + 3, 0), 0.0) * scale,
        )
        scatter(out, lanes.offsets, state, four)
    for state in range(states - states % 4, states):
        scatter(out, lanes.offsets, state, (maximum(load(values, state, 0), 0.0) * scale,))


@section
def count_people(held: Held, first: int, cell: int, census: np.ndarray) -> None:
    """Copy the people in each class to a census, for the cohorts from `first` on."""
    for cohort in range(first, first + LANES if first + LANES < len(census) else len(census)):
        for row in range(census.shape[1]):
            for at in range(held.counts[ALL]):
                people = held.people[row, held.places[at] + cohort - first]
                census[cohort, row, cell + held.classes[at]] = people
