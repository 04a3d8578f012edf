"""The forward walk: where cohorts are at each bound. It is the backward walk's transpose.

    entered                 = SUM over c of n[t, c] @ enters[t, c]
    n[t + 1, following[c]] += n[t, c] @ stay[t, c]
    n[t + 1, restart]      += entered @ stay'[t]

Here c is a duration class, and the primed matrix is that of the entrants' step. Cells run over
(step, stratum, class). A vector holds `LANES` cohorts.
"""

from typing import NamedTuple

import numpy as np

from .jit import borrowed, inner, kernel
from .lanes import LANES, add, load, maximum, prefetch, scatter, spread, store
from .matrices import Entries


class Flows(NamedTuple):
    """A step's matrices. One that is not needed has no entries."""

    stay: Entries
    exits: Entries  # to the entrants' rows, then to the absorbing states
    entries: Entries  # moves by live destination
    years: Entries  # by state


class Route(NamedTuple):
    """The steps of some strata."""

    running: Flows
    entrants: Flows
    open_years: Entries  # from the last bound on; its cells have no step
    is_open: bool
    following: np.ndarray  # [class] the class after a step with the clock running
    restart: int  # the class after a step in which the clock was reset
    half_widths: np.ndarray  # [step] where years are trapezoids; otherwise 0
    live: int
    states: np.ndarray  # [row] its live state
    stay_is_diagonal: bool  # as it is unless a move keeps the clock running
    enters_by_exits: bool  # whether the exits count the entries to live states too


class Starts(NamedTuple):
    """People who join a cohort. Cohort c has the starts from ``first[c]`` to ``first[c + 1]``."""

    first: np.ndarray
    steps: np.ndarray
    states: np.ndarray
    classes: np.ndarray
    people: np.ndarray  # [stratum, start]
    first_row: int  # of the spells that began at a bound


#: The variables of a table.
ENTRIES, PROBABILITIES, SURVIVORS, YEARS, EXPECTANCIES = range(5)


class Tables(NamedTuple):
    """Where results go. A table's cohorts run over (entry age, origin), and fill whole vectors."""

    variables: tuple[np.ndarray, ...]  # each [stratum of the block, flat], or empty
    strata: np.ndarray  # [stratum of the route] its place in the block
    reported: np.ndarray  # [bound] whether the table shows it
    offsets: np.ndarray  # [bound, cohort] in a flat table; last, that of e
    radix: np.ndarray  # [stratum of the block, cohort]
    states: int  # a table shows the last so many


class Census(NamedTuple):
    """Everybody's whereabouts as ``[cohort, row, cell]``, with no cohorts if not wanted."""

    running: np.ndarray  # at each bound, the last included
    entrants: np.ndarray  # in each step


class People(NamedTuple):
    """A vector of cohorts, spread over the few classes that anybody is in."""

    vectors: np.ndarray  # [row, place, lane]; a row is a (node, live state)
    classes: np.ndarray  # [place] for the places in use, which come first
    ahead: np.uint64  # the cells from one step to the next


class Sums(NamedTuple):
    """What a vector of cohorts adds up to."""

    present: np.ndarray  # by state, as are the next three
    entries: np.ndarray  # since the last bound that was reported, as are the years
    years: np.ndarray
    lived: np.ndarray
    exits: np.ndarray  # in a step: by entrant's row, then by absorbing state
    ends: np.ndarray  # of a step, by row
    entered: People  # the `exits` again, as a single class
    alone: People  # room for a single class


@inner
def _clear(vectors: np.ndarray) -> None:
    for row in range(len(vectors)):
        store(vectors, row, spread(0.0))


@inner
def _add(source: np.ndarray, by: float, out: np.ndarray) -> None:
    for row in range(len(source)):
        add(out, row, by * load(source, row))


@inner
def _add_flow(people: People, count: int, matrix: Entries, cell: int, out: np.ndarray) -> None:
    """Add the sum of ``n[c] @ matrix[cell + c]`` over the `count` classes in use."""
    rows, columns, starts, stride, values = matrix
    (vectors, classes, _), first, flow = people, np.uint64(cell * stride), spread(0.0)
    if count == 1:  # entries that share a column may follow each other
        first += classes[0]
        for entry in range(len(rows)):
            flow += values[starts[entry] + first] * load(vectors[rows[entry]], 0)
            if entry + 1 == len(rows) or columns[entry + 1] != columns[entry]:
                add(out, columns[entry], flow)
                flow = spread(0.0)
        return
    for entry in range(len(rows)):
        # Two sums, since each addition has to wait for the one before.
        own, start, even, odd = vectors[rows[entry]], starts[entry] + first, flow, flow
        for place in range(0, count - 1, 2):
            prefetch(values, start + people.ahead + classes[np.uint64(place)])
            even += values[start + classes[np.uint64(place)]] * load(own, place)
            odd += values[start + classes[np.uint64(place + 1)]] * load(own, place + 1)
        if count % 2:
            even += values[start + classes[count - 1]] * load(own, count - 1)
        add(out, columns[entry], even + odd)


@inner
def _stay(people: People, count: int, route: Route, cell: int, sums: Sums) -> None:
    """Replace each n[c] by ``n[c] @ stay[c]``, and add it to those present."""
    vectors, classes, _ = people
    rows, _, starts, stride, values = route.running.stay
    if route.stay_is_diagonal:
        for entry in range(len(rows)):
            own, first, total = (
                vectors[entry],
                starts[entry] + np.uint64(cell * stride),
                spread(0.0),
            )
            for place in range(count):
                prefetch(values, first + people.ahead + classes[place])
                kept = values[first + classes[place]] * load(own, place)
                store(own, place, kept)
                total += kept
            add(sums.present, route.states[entry], total)
        return
    for place in range(count):
        _clear(sums.ends)
        for row in range(len(vectors)):
            store(sums.alone.vectors[row], 0, load(vectors[row], place))
            store(vectors[row], place, spread(0.0))
        _add_flow(
            sums.alone, 1, route.running.stay, cell + int(np.int64(classes[place])), sums.ends
        )
        _join(sums.ends, people, place, route.states, sums.present)


@inner
def _join(
    source: np.ndarray, people: People, place: int, states: np.ndarray, present: np.ndarray
) -> None:
    """Add people, by row, to a place and to those present."""
    for row in range(len(source)):
        own, more = people.vectors[row], load(source, row)
        add(own, place, more)
        add(present, states[row], more)


@inner
def _place_of(own: int, people: People, count: int) -> int:
    """Find a class's place. That is `count`, emptied, if it has none yet."""
    for place in range(count):
        if np.int64(people.classes[place]) == own:
            return place
    people.classes[count] = own
    for row in range(len(people.vectors)):
        store(people.vectors[row], count, spread(0.0))
    return count


@inner
def _grow_older(people: People, count: int, following: np.ndarray) -> int:
    """Move all to the following class. Those who reach the last, open class share one place."""
    (vectors, classes, _), open_place = people, -1
    for place in range(count - 1, -1, -1):
        classes[place] = following[classes[place]]
        if np.int64(classes[place]) == len(following) - 1:
            if open_place >= 0:  # its place goes to the last in use
                count -= 1
                classes[open_place] = classes[count]
                for row in range(len(vectors)):
                    own = vectors[row]
                    add(own, place, load(own, open_place))
                    store(own, open_place, load(own, count))
            open_place = place
    return count


@inner
def _step(route: Route, step: int, cell: int, people: People, count: int, sums: Sums) -> int:
    """Take people through a step, and count the classes in use. `cell` is the entrants'."""
    running, entrants, live = route.running, route.entrants, route.live
    present, entries, years, _, exits, ends, entered, _ = sums
    first, absorbing = cell * len(route.following), len(present) - live
    _clear(exits)
    _add_flow(people, count, running.exits, first, exits)
    _add_flow(people, count, running.entries, first, entries)
    _add_flow(people, count, running.years, first, years)
    _add_flow(entered, 1, entrants.exits, cell, exits)
    _add_flow(entered, 1, entrants.entries, cell, entries)
    _add_flow(entered, 1, entrants.years, cell, years)
    counted = len(exits) if route.enters_by_exits else absorbing
    _add(exits[len(exits) - counted :], 1.0, entries[len(entries) - counted :])

    _add(present[:live], route.half_widths[step], years)
    _clear(present[:live])
    _add(exits[len(exits) - absorbing :], 1.0, present[live:])
    _stay(people, count, route, first, sums)
    count = _grow_older(people, count, route.following)
    if len(entrants.stay.rows):
        _clear(ends)
        _add_flow(entered, 1, entrants.stay, cell, ends)
        place = _place_of(route.restart, people, count)
        _join(ends, people, place, route.states, present)
        count = max(count, place + 1)
    _add(present[:live], route.half_widths[step], years)
    return count


@inner
def _start(
    starts: Starts, stratum: int, first: int, bound: int, people: People, count: int, sums: Sums
) -> int:
    """Add those who start at a bound to the cohorts from `first` on; count the classes in use."""
    for lane in range(min(LANES, len(starts.first) - 1 - first)):
        for start in range(starts.first[first + lane], starts.first[first + lane + 1]):
            if starts.steps[start] == bound:
                place = _place_of(starts.classes[start], people, count)
                count = max(count, place + 1)
                state, size = starts.states[start], starts.people[stratum, start]
                people.vectors[starts.first_row + state, place, lane] += size
                sums.present[state, lane] += size
                sums.entries[state, lane] += size
    return count


@inner
def _write(
    tables: Tables, variable: int, stratum: int, bound: int, first: int, vectors: np.ndarray
) -> None:
    """Copy the values by state of the cohorts from `first` on to their cells at a bound."""
    table, block = tables.variables[variable], tables.strata[stratum]
    if len(table):
        scale = load(tables.radix, block, first) if SURVIVORS <= variable <= YEARS else spread(1.0)
        for state in range(tables.states):
            values = load(vectors, len(vectors) - tables.states + state)
            values = maximum(values, 0.0) * scale  # nodes can stray below 0
            scatter(table[block, state:], tables.offsets[bound, first:], values)


@inner
def _count(vectors: np.ndarray, first: int, cell: int, census: np.ndarray) -> None:
    """Copy vectors, by row, to a census of the cohorts from `first` on."""
    for cohort in range(first, min(first + LANES, len(census))):
        for row in range(census.shape[1]):
            census[cohort, row, cell] = vectors[row, cohort - first]


@kernel
def forward(
    route: Route, starts: Starts, tables: Tables, census: Census, room: tuple[People, Sums]
) -> None:
    """Follow every cohort of every stratum, and fill the tables or the census."""
    route, starts, tables, census, (people, sums) = borrowed((route, starts, tables, census, room))
    strata, cohorts, steps = len(starts.people), len(starts.first) - 1, len(route.half_widths)
    classes = len(route.following)
    for stratum in range(strata):
        for table in tables.variables:
            if len(table):  # for the cells that no cohort reaches
                table[tables.strata[stratum]].fill(np.nan)
        for first in range(0, cohorts, LANES):
            first_start, last_start = steps, 0
            for start in range(starts.first[first], starts.first[min(first + LANES, cohorts)]):
                first_start = min(first_start, starts.steps[start])
                last_start = max(last_start, starts.steps[start])
            for vectors in (sums.present, sums.entries, sums.years, sums.lived):
                _clear(vectors)

            count = shown = 0
            for bound in range(first_start, steps + 1):
                cell = bound * strata + stratum
                if bound <= last_start:
                    count = _start(starts, stratum, first, bound, people, count, sums)
                for place in range(count if len(census.running) else 0):
                    own = cell * classes + int(np.int64(people.classes[place]))
                    _count(people.vectors[:, place], first, own, census.running)
                if tables.reported[bound]:
                    for variable in (ENTRIES, PROBABILITIES, SURVIVORS):
                        vectors = sums.entries if variable == ENTRIES else sums.present
                        _write(tables, variable, stratum, bound, first, vectors)
                    _clear(sums.entries)
                    shown = bound

                if bound < steps:
                    count = _step(route, bound, cell, people, count, sums)
                    _count(sums.exits, first, cell, census.entrants)
                elif route.is_open:
                    _add_flow(people, count, route.open_years, stratum * classes, sums.years)
                else:
                    break
                if bound == steps or tables.reported[bound + 1]:
                    _write(tables, YEARS, stratum, shown, first, sums.years)
                    _add(sums.years, 1.0, sums.lived)
                    _clear(sums.years)
            _write(tables, EXPECTANCIES, stratum, steps + 1, first, sums.lived)
