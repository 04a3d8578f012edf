"""The forward walk: where cohorts are at each bound, for `LANES` cohorts at a time.

Cells run over (step, stratum, class).
"""

from typing import NamedTuple

import numpy as np

from ..groups import group
from ..jit import in_place, section
from ..lanes import LANES, load, spread, store
from ..planes import Links
from .cohorts import Held, add_flows, add_product, clear, foresee_step, hold, mix, promote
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


@group
class Flows(NamedTuple):
    """One leg of the steps. A matrix that is not needed has no rows."""

    enters: Links  # to the entrants' rows, then the absorbing states
    entries: Links  # moves, by destination
    years: Links  # person-years, by state
    keeps: Links  # to the rows of the class that follows


@group
class Route(NamedTuple):
    """The steps of some strata."""

    running: Flows  # with its keeps where they only scale the rows
    mixes: Links  # otherwise those keeps, transposed
    entrants: Flows  # transposed; no rows where entrants go straight to the class `restart`
    open_years: Links  # from the last bound on; its cells have no step
    nothing: Links
    half_widths: np.ndarray  # [step] where person-years are trapezoids; otherwise empty
    following: np.ndarray  # [class] the class after a step with the clock running
    restart: int  # the class after a step in which the clock was reset
    steps: int
    live: int


@group
class Starts(NamedTuple):
    """People who join a cohort. Cohort c has the starts from ``first[c]`` to ``first[c + 1]``."""

    first: np.ndarray
    steps: np.ndarray
    rows: np.ndarray
    classes: np.ndarray
    people: np.ndarray  # [stratum, start]


@group
class Walk(NamedTuple):
    """The cohorts on their way, with one vector for each row or state."""

    held: Held
    entered: Held  # a single class: what the legs' `enters` add up to
    restarted: np.ndarray  # by row: the entrants at the step's end
    kept: np.ndarray  # by row
    present: np.ndarray  # by state, as are the next three
    entries: np.ndarray  # since the last bound that was reported, as are the years
    years: np.ndarray
    lived: np.ndarray
    lanes: Lanes


@section
def _step(route: Route, step: int, cell: int, strata: int, count: int, walk: Walk) -> int:
    """Take the cohorts through a step, whose entrants' cell is `cell`. Give the new count."""
    held, entered, running, entrants = walk.held, walk.entered.people, route.running, route.entrants
    classes, has_entrants = len(route.following), len(entrants.keeps.starts) > 1
    first = cell * classes
    if strata > 1:
        for matrix in (running.enters, running.entries, running.years, running.keeps):
            foresee_step(matrix, first + strata * classes, classes)
    clear(entered)
    add_flows(running.entries, first, held, count, walk.entries, route.nothing, walk.kept)
    add_flows(running.years, first, held, count, walk.years, route.nothing, walk.kept)
    add_flows(running.enters, first, held, count, entered, running.keeps, walk.kept)
    if not len(running.keeps.planes):
        mix(route.mixes, first, held, count, walk.kept, walk.restarted)
    count = promote(route.following, held, count)
    place, count = hold(route.restart, held, count)

    restarted, only = entered, walk.entered.places[0]
    if has_entrants:
        restarted = walk.restarted
        clear(restarted)
        add_product(entrants.entries, cell, walk.entered, only, walk.entries)
        add_product(entrants.years, cell, walk.entered, only, walk.years)
        add_product(entrants.enters, cell, walk.entered, only, entered)
        add_product(entrants.keeps, cell, walk.entered, only, restarted)

    states, nodes = len(walk.present), len(walk.kept) // route.live
    for state in range(states):
        before = load(walk.present, state, 0)
        arrivals = load(entered, len(entered) - states + state, 0)
        if not has_entrants and len(running.entries.starts) == 1:  # one move a step
            store(walk.entries, state, 0, load(walk.entries, state, 0) + arrivals)
        if state >= route.live:
            store(walk.present, state, 0, before + arrivals)
            continue
        now = spread(0.0)
        for row in range(state * nodes, (state + 1) * nodes):
            own = row * len(held.places) + place
            store(held.people, own, 0, load(held.people, own, 0) + load(restarted, row, 0))
            now += load(restarted, row, 0) + load(walk.kept, row, 0)
        store(walk.present, state, 0, now)
        if len(route.half_widths):
            trapezoid = route.half_widths[step] * (before + now)
            store(walk.years, state, 0, load(walk.years, state, 0) + trapezoid)
    return count


@section
def _start(
    starts: Starts,
    stratum: int,
    first: int,
    last: int,
    step: int,
    count: int,
    walk: Walk,
    live: int,
) -> int:
    """Add those who start at a step to the cohorts from `first` to `last`. Give the new count."""
    held, nodes = walk.held, len(walk.kept) // live
    for cohort in range(first, last):
        for start in range(starts.first[cohort], starts.first[cohort + 1]):
            if starts.steps[start] == step:
                place, count = hold(starts.classes[start], held, count)
                row, people = starts.rows[start], starts.people[stratum, start]
                held.people[row * len(held.places) + place, cohort - first] += people
                walk.present[row // nodes, cohort - first] += people
                walk.entries[row // nodes, cohort - first] += people
    return count


@in_place
def forward(route: Route, starts: Starts, walk: Walk, tables: Tables, census: Census) -> None:
    """Follow every cohort of every stratum, and fill the tables or the census."""
    held, lanes, layout = walk.held, walk.lanes, tables.layout
    live, states, classes = route.live, len(walk.present), len(route.following)
    strata, cohorts = len(starts.people), len(starts.first) - 1
    for stratum in range(strata):
        own = tables.strata[stratum]
        blank(tables, own)  # first, while fresh pages are still in the cache
        for first in range(0, cohorts, LANES):
            last = first + LANES if first + LANES < cohorts else cohorts
            first_step, last_start = route.steps, 0
            for start in range(starts.first[first], starts.first[last]):
                first_step = starts.steps[start] if starts.steps[start] < first_step else first_step
                last_start = starts.steps[start] if starts.steps[start] > last_start else last_start
            for lane in range(LANES):
                cohort = first + lane if first + lane < last else first
                lanes.entries[lane], lanes.origins[lane] = cohort // live, cohort % live
                lanes.radix[0, lane] = tables.radix[own, cohort % live]
            for vectors in (walk.present, walk.entries, walk.years, walk.lived):
                clear(vectors)
            count = 0

            for step in range(first_step, route.steps + 1):
                if step <= last_start:
                    count = _start(starts, stratum, first, last, step, count, walk, live)
                cell = step * strata + stratum
                count_people(held, count, first, cell * classes, census.running)
                if layout.reported[step]:
                    for lane in range(LANES):  # until it starts, a cohort writes to its first cell
                        slot = layout.slots[lanes.entries[lane], step]
                        lanes.offsets[lane] = slot + lanes.origins[lane] * states
                    for variable in range(YEARS):
                        values = walk.entries if variable == ENTRIES else walk.present
                        write(tables, variable, own, values, lanes)
                    clear(walk.entries)

                if step < route.steps:
                    count = _step(route, step, cell, strata, count, walk)
                    count_people(
                        walk.entered, len(walk.entered.places), first, cell, census.entrants
                    )
                    is_complete = layout.reported[step + 1]
                else:
                    years = route.open_years
                    add_flows(
                        years, stratum * classes, held, count, walk.years, route.nothing, walk.kept
                    )
                    is_complete = len(years.starts) > 1
                if is_complete:
                    write(tables, YEARS, own, walk.years, lanes)
                    for state in range(live):
                        store(
                            walk.lived,
                            state,
                            0,
                            load(walk.lived, state, 0) + load(walk.years, state, 0),
                        )
                    clear(walk.years)

            for lane in range(LANES):
                lanes.offsets[lane] = (lanes.entries[lane] * live + lanes.origins[lane]) * states
            write(tables, EXPECTANCIES, own, walk.lived, lanes)
