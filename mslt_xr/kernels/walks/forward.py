"""The forward walk: where cohorts are at each bound, for `LANES` cohorts at a time.

Cells run over (step, stratum, class).
"""

from typing import Any, NamedTuple

import numpy as np

from ..jit import in_place, section
from ..lanes import LANES, load, spread, store
from ..planes import Links
from .cohorts import Held, add_flows, clear, foresee, hold, keep, promote
from .results import (
    ENTRIES,
    EXPECTANCIES,
    YEARS,
    Census,
    Lanes,
    Tables,
    blank,
    count_people,
    write,
)


class Flows(NamedTuple):
    """One leg of the steps. A matrix that is not needed has no rows."""

    enters: Links  # to the entrants' rows, then the absorbing states
    entries: Links  # moves, by destination
    years: Links  # person-years, by state
    keeps: Links  # to the rows of the class that follows


class Sums(NamedTuple):
    """What each of the `Flows` adds up to."""

    entered: np.ndarray
    entries: np.ndarray  # since the last bound that was reported, as are the years
    years: np.ndarray
    restarted: np.ndarray  # the entrants at the step's end


class Route(NamedTuple):
    """The steps of some strata."""

    running: Flows
    entrants: Flows  # no rows where entrants go straight to the class `restart`
    open_years: Links  # from the last bound on; its cells have no step
    half_widths: np.ndarray  # [step] where person-years are trapezoids; otherwise empty
    following: np.ndarray  # [class] the class after a step with the clock running
    restart: int  # the class after a step in which the clock was reset
    steps: int
    live: int


class Starts(NamedTuple):
    """People who join a cohort. Cohort c has the starts from ``first[c]`` to ``first[c + 1]``."""

    first: np.ndarray
    steps: np.ndarray
    rows: np.ndarray
    classes: np.ndarray
    people: np.ndarray  # [stratum, start]


class Scratch(NamedTuple):
    """One vector for each row or state."""

    held: Held
    entered: Held  # the same as in `sums`, seen as a single class
    sums: Sums
    kept: np.ndarray  # by row
    present: np.ndarray  # by state
    lived: np.ndarray  # by state
    lanes: Lanes


@section
def _step(route: Route, step: int, cell: int, strata: int, count: int, scratch: Scratch) -> int:
    """Take the cohorts through a step, whose entrants' cell is `cell`. Give the new count."""
    held, entered, sums, kept, present, _, _ = scratch
    first, has_entrants = cell * len(route.following), len(route.entrants.keeps.starts) > 1
    for flow in range(len(sums) if strata > 1 and count > 1 else 0):
        foresee(route.running[flow], first + strata * len(route.following), len(route.following))
    clear(sums.entered)
    for flow in range(len(sums) - 1):
        add_flows(route.running[flow], first, held, count, sums[flow])
    keep(route.running.keeps, first, held, count, kept, sums.restarted)
    count = promote(route.following, held, count)
    place, count = hold(route.restart, held, count)
    clear(sums.restarted)
    for flow in range(len(sums) if has_entrants else 0):
        add_flows(route.entrants[flow], cell, entered, len(entered.places), sums[flow])

    restarted = sums.restarted if has_entrants else sums.entered
    states, nodes = len(present), len(kept) // route.live
    for state in range(states):
        before = load(present, state, 0)
        arrivals = load(sums.entered, len(sums.entered) - states + state, 0)
        if not has_entrants and len(route.running.entries.starts) == 1:  # one move a step
            store(sums.entries, state, 0, load(sums.entries, state, 0) + arrivals)
        if state >= route.live:
            store(present, state, 0, before + arrivals)
            continue
        now = spread(0.0)
        for row in range(state * nodes, (state + 1) * nodes):
            own = row * len(held.places) + place
            store(held.people, own, 0, load(held.people, own, 0) + load(restarted, row, 0))
            now += load(restarted, row, 0) + load(kept, row, 0)
        store(present, state, 0, now)
        if len(route.half_widths):
            trapezoid = route.half_widths[step] * (before + now)
            store(sums.years, state, 0, load(sums.years, state, 0) + trapezoid)
    return count


@section
def _follow(
    route: Route,
    starts: Starts,
    stratum: int,
    first: int,
    scratch: Scratch,
    tables: Tables,
    census: Census,
) -> None:
    """Follow one vector of a stratum's cohorts, from the cohort `first` on."""
    held, entered, sums, kept, present, lived, lanes = scratch
    live, classes, reported = route.live, len(route.following), tables.layout.reported
    nodes, states, own = len(kept) // live, len(present), tables.strata[stratum]
    cohorts = len(starts.first) - 1 - first
    cohorts = cohorts if cohorts < LANES else LANES

    first_step, last_start = route.steps, 0
    for start in range(starts.first[first], starts.first[first + cohorts]):
        first_step = starts.steps[start] if starts.steps[start] < first_step else first_step
        last_start = starts.steps[start] if starts.steps[start] > last_start else last_start
    for lane in range(cohorts):
        lanes.radix[0, lane] = tables.radix[own, (first + lane) % live]
    for vectors in (present, sums.entries, sums.years, lived):
        clear(vectors)
    count: Any = np.int64(0)  # a literal 0 would compile the functions below a second time

    for step in range(first_step, route.steps + 1):
        for lane in range(cohorts if step <= last_start else 0):
            for start in range(starts.first[first + lane], starts.first[first + lane + 1]):
                if starts.steps[start] == step:
                    place, count = hold(starts.classes[start], held, count)
                    row, people = starts.rows[start], starts.people[stratum, start]
                    held.people[row * classes + place, lane] += people
                    present[row // nodes, lane] += people
                    sums.entries[row // nodes, lane] += people

        cell = step * len(starts.people) + stratum
        count_people(held, count, first, cell * classes, census.running)
        if reported[step]:
            entry, origin = first // live, first % live
            for lane in range(cohorts):  # until it starts, a cohort writes to its first cell
                lanes.offsets[lane] = tables.layout.slots[entry, step] + origin * states
                entry, origin = (entry + 1, 0) if origin + 1 == live else (entry, origin + 1)
            for variable in range(YEARS):
                values = sums.entries if variable == ENTRIES else present
                write(tables, variable, own, values, lanes, cohorts)
            clear(sums.entries)

        if step < route.steps:
            count = _step(route, step, cell, len(starts.people), count, scratch)
            count_people(entered, len(entered.places), first, cell, census.entrants)
            is_complete = reported[step + 1]
        else:
            add_flows(route.open_years, stratum * classes, held, count, sums.years)
            is_complete = len(route.open_years.starts) > 1
        if is_complete:
            write(tables, np.int64(YEARS), own, sums.years, lanes, cohorts)
            for state in range(live):
                store(lived, state, 0, load(lived, state, 0) + load(sums.years, state, 0))
            clear(sums.years)

    for lane in range(cohorts):
        lanes.offsets[lane] = (first + lane) * states
    write(tables, np.int64(EXPECTANCIES), own, lived, lanes, cohorts)


@in_place
def forward(route: Route, starts: Starts, scratch: Scratch, tables: Tables, census: Census) -> None:
    """Follow every cohort of every stratum, and fill the tables or the census."""
    for stratum in range(len(starts.people)):
        blank(tables, tables.strata[stratum])  # first, while fresh pages are still in the cache
        for first in range(0, len(starts.first) - 1, LANES):
            _follow(route, starts, stratum, first, scratch, tables, census)
