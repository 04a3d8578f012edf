"""The forward walk: where cohorts are at each bound, for `LANES` cohorts at a time.

A cohort is spread over (row, duration class), where a row is a live state, or a node of one. Cells
run over (step, stratum, class). Cohorts never move in memory: each occupied class has a *place*.
"""

from typing import NamedTuple

import numpy as np

from .jit import in_place, inner, section
from .lanes import LANES, load, maximum, prefetch, spread, store
from .planes import Links

UNWANTED = np.empty((0, 0))


class Flows(NamedTuple):
    """One leg of the steps. A matrix that is not needed has no rows."""

    keeps: Links  # to the rows of the class that follows
    enters: Links  # to the entrants' rows, then the absorbing states
    entries: Links  # moves, by destination
    years: Links  # person-years, by state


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


class Layout(NamedTuple):
    """Where results go in a stratum's flat table, whose cohorts are (entry age, origin) pairs."""

    reported: np.ndarray  # [bound] whether the table shows it
    slots: np.ndarray  # [entry, bound] its offset, or that of duration 0 if the bound is earlier
    blanks: np.ndarray  # [run] (start, stop) of the cells that are NaN
    year_blanks: np.ndarray  # the same for the years


class Tables(NamedTuple):
    """Results as ``[stratum of the block, flat]``, with no strata where they are not wanted."""

    layout: Layout
    strata: np.ndarray  # [stratum of the route] its place in the block
    radix: np.ndarray  # [stratum of the block, origin]
    hidden: int = 0  # how many of the first states are left out
    entries: np.ndarray = UNWANTED
    probabilities: np.ndarray = UNWANTED
    survivors: np.ndarray = UNWANTED
    years: np.ndarray = UNWANTED
    expectancies: np.ndarray = UNWANTED


class Census(NamedTuple):
    """Everybody's whereabouts as ``[cohort, row, cell]``, with no cohorts if not wanted."""

    running: np.ndarray  # at each bound, the last included
    entrants: np.ndarray  # in each step, where they have a leg


class Held(NamedTuple):
    """People as ``[row * places + place, lane]``, and the classes that the first places hold."""

    people: np.ndarray
    classes: np.ndarray
    places: np.ndarray


class Scratch(NamedTuple):
    """One vector for each row or state."""

    held: Held
    entered: Held  # the entrants' rows and the absorbing states, in a single place
    kept: np.ndarray  # by row
    mixing: np.ndarray  # by row
    present: np.ndarray  # by state, as are the next three
    entries: np.ndarray
    years: np.ndarray
    lived: np.ndarray
    radix: np.ndarray  # [0, lane]
    offsets: np.ndarray  # [lane]


@inner
def _clear(vectors: np.ndarray) -> None:
    for row in range(len(vectors)):
        store(vectors, row, 0, spread(0.0))


@inner
def _flow(matrix: Links, cell: int, held: Held, count: int, sums: np.ndarray) -> None:
    """Add ``people @ matrix``, over the first `count` classes held, to `sums`."""
    for row in range(len(matrix.starts) - 1):
        first, end = row * len(held.places), matrix.starts[row + 1]
        for link in range(matrix.starts[row], end, 2):  # two links share each load of people
            twin = link + 1 if link + 1 < end else link
            plane, twin_plane = matrix.planes[link], matrix.planes[twin]
            flow, twin_flow = (
                load(sums, matrix.columns[link], 0),
                load(sums, matrix.columns[twin], 0),
            )
            for at in range(count):
                people = load(held.people, first + held.places[at], 0)
                here = np.uint64(cell + held.classes[at])
                flow += matrix.values[plane, here] * people
                twin_flow += matrix.values[twin_plane, here] * people
            store(sums, matrix.columns[twin], 0, twin_flow)
            store(sums, matrix.columns[link], 0, flow)


@inner
def _keep(keeps: Links, cell: int, count: int, scratch: Scratch) -> None:
    """Leave in each class those whose clock runs on, and set `kept` to their totals."""
    held, rows, places = scratch.held, len(scratch.kept), len(scratch.held.places)
    if len(keeps.planes) == rows:  # nobody changes state, so each row is just scaled
        for row in range(rows):
            total, plane = spread(0.0), keeps.planes[row]
            for at in range(count):
                own, here = row * places + held.places[at], np.uint64(cell + held.classes[at])
                staying = keeps.values[plane, here] * load(held.people, own, 0)
                store(held.people, own, 0, staying)
                total += staying
            store(scratch.kept, row, 0, total)
        return
    _clear(scratch.kept)
    for at in range(count):
        _clear(scratch.mixing)
        for row in range(rows):
            people = load(held.people, row * places + held.places[at], 0)
            for link in range(keeps.starts[row], keeps.starts[row + 1]):
                share = keeps.values[keeps.planes[link], cell + held.classes[at]]
                column = keeps.columns[link]
                store(scratch.mixing, column, 0, load(scratch.mixing, column, 0) + share * people)
        for row in range(rows):
            staying = load(scratch.mixing, row, 0)
            store(held.people, row * places + held.places[at], 0, staying)
            store(scratch.kept, row, 0, load(scratch.kept, row, 0) + staying)


@inner
def _hold(own: int, held: Held, count: int) -> tuple[int, int]:
    """Give a class's place, taking a free one if need be, and the new count."""
    for at in range(count):
        if held.classes[at] == own:
            return held.places[at], count
    held.classes[count] = own
    for row in range(held.places[count], len(held.people), len(held.places)):
        store(held.people, row, 0, spread(0.0))
    return held.places[count], count + 1


@inner
def _promote(following: np.ndarray, held: Held, count: int) -> int:
    """Relabel the classes, merge those that reach the last one, and give the new count."""
    last, at = -1, 0
    while at < count:
        held.classes[at] = following[held.classes[at]]
        if held.classes[at] < len(following) - 1:
            at += 1
        elif last < 0:
            last, at = held.places[at], at + 1
        else:
            freed, count = held.places[at], count - 1
            for first in range(0, len(held.people), len(held.places)):
                both = load(held.people, first + freed, 0) + load(held.people, first + last, 0)
                store(held.people, first + last, 0, both)
            held.classes[at], held.places[at] = held.classes[count], held.places[count]
            held.places[count] = freed
    return count


@section
def _step(route: Route, step: int, cell: int, count: int, scratch: Scratch) -> int:
    """Take the cohorts through a step, whose entrants' cell is `cell`. Give the new count."""
    held, entered, running, entrants = scratch.held, scratch.entered, route.running, route.entrants
    rows, first = len(scratch.kept), cell * len(route.following)
    _clear(entered.people)
    _flow(running.enters, first, held, count, entered.people)
    _flow(running.entries, first, held, count, scratch.entries)
    _flow(running.years, first, held, count, scratch.years)
    _keep(running.keeps, first, count, scratch)
    count = _promote(route.following, held, count)

    restarted = entered.people
    if len(entrants.keeps.starts) > 1:
        restarted, single = scratch.mixing, len(entered.places)
        _clear(restarted)
        _flow(entrants.keeps, cell, entered, single, restarted)
        _flow(entrants.enters, cell, entered, single, entered.people)
        _flow(entrants.entries, cell, entered, single, scratch.entries)
        _flow(entrants.years, cell, entered, single, scratch.years)
    place, count = _hold(route.restart, held, count)

    states, nodes = len(scratch.present), rows // route.live
    for state in range(states):
        arrivals = load(entered.people, len(entered.people) - states + state, 0)
        before = load(scratch.present, state, 0)
        if len(running.entries.starts) == 1:  # with one move a step, these are the entries
            store(scratch.entries, state, 0, load(scratch.entries, state, 0) + arrivals)
        if state >= route.live:
            store(scratch.present, state, 0, before + arrivals)
            continue
        now = spread(0.0)
        for row in range(state * nodes, (state + 1) * nodes):
            own = row * len(held.places) + place
            store(held.people, own, 0, load(held.people, own, 0) + load(restarted, row, 0))
            now += load(restarted, row, 0) + load(scratch.kept, row, 0)
        store(scratch.present, state, 0, now)
        if len(route.half_widths):
            trapezoid = route.half_widths[step] * (before + now)
            store(scratch.years, state, 0, load(scratch.years, state, 0) + trapezoid)
    return count


@inner
def _write(
    table: np.ndarray,
    stratum: int,
    values: np.ndarray,
    sizes: np.ndarray,
    offsets: np.ndarray,
    spare: np.ndarray,
) -> None:
    """Copy each lane's values by state, times its size if `sizes` has any, to its offset."""
    if len(table):
        out = table[stratum]
        for lane in range(len(offsets)):  # too many streams for the processor to foresee
            prefetch(out, offsets[lane] + 64)
        for state in range(len(values)):
            value = maximum(load(values, state, 0), 0.0)  # collocation can stray just below 0
            store(spare, 0, 0, value * load(sizes, 0, 0) if len(sizes) else value)
            for lane in range(len(offsets)):
                out[np.uint64(offsets[lane] + state)] = spare[0, lane]


@inner
def _blank(table: np.ndarray, stratum: int, runs: np.ndarray) -> None:
    if len(table):
        for run in range(len(runs)):
            start, stop = runs[run]
            for at in range(np.uint64(start), np.uint64(stop)):
                table[stratum, at] = np.nan


@inner
def _count(held: Held, count: int, first: int, cell: int, census: np.ndarray) -> None:
    """Copy the people in each class to the census, for the cohorts from `first` on."""
    for cohort in range(first, first + LANES if first + LANES < len(census) else len(census)):
        for row in range(census.shape[1]):
            for at in range(count):
                people = held.people[row * len(held.places) + held.places[at], cohort - first]
                census[cohort, row, cell + held.classes[at]] = people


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
    held, live, classes = scratch.held, route.live, len(route.following)
    strata, nodes = len(starts.people), len(scratch.kept) // live
    cohorts = len(starts.first) - 1 - first
    offsets = scratch.offsets[: cohorts if cohorts < LANES else LANES]
    own, hidden, spare = tables.strata[stratum], tables.hidden, scratch.mixing
    present, entries, years = scratch.present, scratch.entries, scratch.years
    shown, unsized = len(present) - hidden, scratch.radix[:0]

    first_step = route.steps
    for lane in range(len(offsets)):
        scratch.radix[0, lane] = tables.radix[own, (first + lane) % live]
        if starts.steps[starts.first[first + lane]] < first_step:
            first_step = starts.steps[starts.first[first + lane]]
    for vectors in (present, entries, years, scratch.lived):
        _clear(vectors)
    count = len(unsized)  # a literal 0 would compile the functions below a second time

    for step in range(first_step, route.steps + 1):
        entry, origin = first // live, first % live
        for lane in range(len(offsets)):
            for start in range(starts.first[first + lane], starts.first[first + lane + 1]):
                if starts.steps[start] == step:
                    place, count = _hold(starts.classes[start], held, count)
                    row, people = starts.rows[start], starts.people[stratum, start]
                    held.people[row * classes + place, lane] += people
                    present[row // nodes, lane] += people
                    entries[row // nodes, lane] += people
            if tables.layout.reported[step]:  # until it starts, a cohort writes to its first cell
                offsets[lane] = tables.layout.slots[entry, step] + origin * shown
            entry, origin = (entry + 1, 0) if origin + 1 == live else (entry, origin + 1)

        cell = step * strata + stratum
        _count(held, count, first, cell * classes, census.running)
        if tables.layout.reported[step]:
            _write(tables.entries, own, entries[hidden:], unsized, offsets, spare)
            _write(tables.probabilities, own, present[hidden:], unsized, offsets, spare)
            _write(tables.survivors, own, present[hidden:], scratch.radix, offsets, spare)
            _clear(entries)
        if step < route.steps:
            count = _step(route, step, cell, count, scratch)
            _count(scratch.entered, len(scratch.entered.places), first, cell, census.entrants)
            is_complete = tables.layout.reported[step + 1]
        else:
            _flow(route.open_years, stratum * classes, held, count, years)
            is_complete = len(route.open_years.starts) > 1
        if is_complete:
            _write(tables.years, own, years, scratch.radix, offsets, spare)
            for state in range(live):
                store(
                    scratch.lived, state, 0, load(scratch.lived, state, 0) + load(years, state, 0)
                )
            _clear(years)

    for lane in range(len(offsets)):
        offsets[lane] = (first + lane) * shown
    _write(tables.expectancies, own, scratch.lived, unsized, offsets, spare)


@in_place
def forward(route: Route, starts: Starts, scratch: Scratch, tables: Tables, census: Census) -> None:
    """Follow every cohort of every stratum, and fill the tables or the census."""
    for stratum in range(len(starts.people)):
        own = tables.strata[stratum]
        for table in (tables.entries, tables.probabilities, tables.survivors):
            _blank(
                table, own, tables.layout.blanks
            )  # first, while fresh pages are still in the cache
        _blank(tables.years, own, tables.layout.year_blanks)
        for first in range(0, len(starts.first) - 1, LANES):
            _follow(route, starts, stratum, first, scratch, tables, census)
