"""The forward walk: where cohorts are at each bound, for `LANES` cohorts at a time.

Cells run over (step, stratum, class).
"""

from typing import NamedTuple

import numpy as np

from ..groups import group
from ..jit import in_place, section
from ..lanes import LANES, load, spread, store
from ..planes import Links
from .cohorts import (
    ALL,
    UNMOVED,
    Held,
    add_flows,
    add_product,
    clear,
    hold,
    mix,
    promote,
)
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
    nodes: int  # the rows of each live state


@section
def _step(route: Route, step: int, cell: int, walk: Walk) -> None:
    """Take the cohorts through a step, whose entrants' cell is `cell`."""
    held, entered, running, entrants = walk.held, walk.entered.people, route.running, route.entrants
    classes, has_entrants = len(route.following), len(entrants.keeps.starts) > 1
    first = cell * classes
    clear(entered)
    add_flows(running.entries, first, held, walk.entries, route.nothing, walk.kept)
    add_flows(running.years, first, held, walk.years, route.nothing, walk.kept)
    add_flows(running.enters, first, held, entered, running.keeps, walk.kept)
    if not len(running.keeps.planes):
        mix(route.mixes, first, held, walk.kept, walk.restarted)
    promote(route.following, held)
    place, restarted = hold(route.restart, held), entered
    if has_entrants:
        restarted = walk.restarted
        clear(restarted)
        add_product(entrants.entries, cell, entered, 0, walk.entries)
        add_product(entrants.years, cell, entered, 0, walk.years)
        add_product(entrants.enters, cell, entered, 0, entered)
        add_product(entrants.keeps, cell, entered, 0, restarted)

    states, nodes = len(walk.present), walk.nodes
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
            store(held.people, row, place, load(held.people, row, place) + load(restarted, row, 0))
            now += load(restarted, row, 0) + load(walk.kept, row, 0)
        store(walk.present, state, 0, now)
        if len(route.half_widths):
            trapezoid = route.half_widths[step] * (before + now)
            store(walk.years, state, 0, load(walk.years, state, 0) + trapezoid)


@section
def _start(starts: Starts, stratum: int, first: int, last: int, step: int, walk: Walk) -> None:
    """Add those who start at a step to the cohorts from `first` to `last`."""
    held = walk.held
    for cohort in range(first, last):
        for start in range(starts.first[cohort], starts.first[cohort + 1]):
            if starts.steps[start] == step:
                place, people = hold(starts.classes[start], held), starts.people[stratum, start]
                row, lane = starts.rows[start], cohort - first
                held.people[row, place + lane] += people
                walk.present[row // walk.nodes, lane] += people
                walk.entries[row // walk.nodes, lane] += people
                held.counts[UNMOVED] = held.counts[ALL]


@section
def _set_out(tables: Tables, stratum: int, first: int, last: int, walk: Walk) -> None:
    """Give a lane to each of the cohorts from `first` to `last`, with nobody in it yet."""
    lanes, live = walk.lanes, tables.radix.shape[1]
    for lane in range(LANES):
        cohort = first + lane if first + lane < last else first
        lanes.entries[lane], lanes.origins[lane] = cohort // live, cohort % live
        lanes.radix[0, lane] = tables.radix[stratum, cohort % live]
    for vectors in (walk.present, walk.entries, walk.years, walk.lived):
        clear(vectors)
    walk.held.counts[ALL] = walk.held.counts[UNMOVED] = 0


@section
def _write_bound(tables: Tables, stratum: int, bound: int, walk: Walk) -> None:
    lanes = walk.lanes
    for lane in range(LANES):  # until it starts, a cohort writes to its first cell
        slot = tables.layout.slots[lanes.entries[lane], bound]
        lanes.offsets[lane] = slot + lanes.origins[lane] * len(walk.present)
    for variable in range(YEARS):
        write(
            tables, variable, stratum, walk.entries if variable == ENTRIES else walk.present, lanes
        )
    clear(walk.entries)


@section
def _write_years(tables: Tables, stratum: int, walk: Walk) -> None:
    """Write the years at the last bound that was written."""
    write(tables, YEARS, stratum, walk.years, walk.lanes)
    for state in range(len(walk.years)):
        store(walk.lived, state, 0, load(walk.lived, state, 0) + load(walk.years, state, 0))
    clear(walk.years)


@in_place
def forward(route: Route, starts: Starts, walk: Walk, tables: Tables, census: Census) -> None:
    """Follow every cohort of every stratum, and fill the tables or the census."""
    held, lanes, reported = walk.held, walk.lanes, tables.layout.reported
    strata, cohorts, classes = len(starts.people), len(starts.first) - 1, len(route.following)
    for stratum in range(strata):
        own = tables.strata[stratum]
        blank(tables, own)  # first, while fresh pages are still in the cache
        for first in range(0, cohorts, LANES):
            last = first + LANES if first + LANES < cohorts else cohorts
            first_step, last_start = route.steps, 0
            for start in range(starts.first[first], starts.first[last]):
                first_step = starts.steps[start] if starts.steps[start] < first_step else first_step
                last_start = starts.steps[start] if starts.steps[start] > last_start else last_start
            _set_out(tables, own, first, last, walk)

            for step in range(first_step, route.steps + 1):
                cell = step * strata + stratum
                if step <= last_start:
                    _start(starts, stratum, first, last, step, walk)
                count_people(held, first, cell * classes, census.running)
                if reported[step]:
                    _write_bound(tables, own, step, walk)
                if step < route.steps:
                    _step(route, step, cell, walk)
                    count_people(walk.entered, first, cell, census.entrants)
                    if reported[step + 1]:
                        _write_years(tables, own, walk)

            if len(route.open_years.starts) > 1:
                add_flows(
                    route.open_years, stratum * classes, held, walk.years, route.nothing, walk.kept
                )
                _write_years(tables, own, walk)
            for lane in range(LANES):
                cohort = lanes.entries[lane] * route.live + lanes.origins[lane]
                lanes.offsets[lane] = cohort * len(walk.present)
            write(tables, EXPECTANCIES, own, walk.lived, lanes)
