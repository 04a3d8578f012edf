"""The walk that all models share: forward for a table, backward for expectations.

A cohort is spread over (state, duration class). A step's planes are indexed by
``step * classes + class``. Those who keep their clock go to class ``following[class]``, and only
the last class takes in more than one; those who reset it go to class `restart`. A term is (source
state, plane, target).
"""

from typing import Any

import numpy as np

from .jit import inner, kernel
from .lanes import LANES, fma, load, prefetch, scatter, spread, store


@inner
def _write(
    out: np.ndarray, values: np.ndarray, row: int, states: int, offsets: np.ndarray, scale: Any
) -> None:
    """Copy `states` rows of `values`, scaled, to each lane's offset in a flat table."""
    if len(out):
        for lane in range(LANES):  # too many streams for the processor to foresee
            prefetch(out, offsets[0, lane] + 64)
        for state in range(states):
            scatter(out, state, offsets, 0, 0, fma(scale, load(values, row + state, 0), -0.0))


@inner
def _flow(
    planes: np.ndarray,
    terms: np.ndarray,
    keeps: np.ndarray,
    cell: int,
    cohorts: np.ndarray,
    kept: np.ndarray,
    held: np.ndarray,
    count: int,
    sums: np.ndarray,
) -> None:
    """Add each term's flow to its row of `sums`, and leave in `cohorts` those whose clock runs on.

    Their totals by state go to `kept`. The terms are sorted by source, and every state has one.
    """
    live, classes, end = len(kept), len(held), 0
    for state in range(live):
        first, begin, total = state * classes, end, spread(0.0)
        while end < len(terms) and terms[end, 0] == state:
            end += 1
        keep_plane = np.uint64(keeps[state, 1])
        for term in range(begin, end, 2):  # two terms share each load, and the last two the keeping
            twin = term + 1 if term + 1 < end else term
            keeping = twin + 1 == end and len(keeps) == live
            plane, twin_plane = np.uint64(terms[term, 1]), np.uint64(terms[twin, 1])
            flow, twin_flow = load(sums, terms[term, 2], 0), load(sums, terms[twin, 2], 0)
            for at in range(count):
                cohort, here = load(cohorts, first + held[at, 1], 0), np.uint64(cell + held[at, 0])
                flow = fma(planes[plane, here], cohort, flow)
                twin_flow = fma(planes[twin_plane, here], cohort, twin_flow)
                if keeping:
                    total = fma(planes[keep_plane, here], cohort, total)
                    store(
                        cohorts, first + held[at, 1], 0, fma(planes[keep_plane, here], cohort, -0.0)
                    )
            store(sums, terms[twin, 2], 0, twin_flow)
            store(sums, terms[term, 2], 0, flow)
        store(kept, state, 0, total)
    if len(keeps) == live:
        return
    for at in range(count):  # some moves preserve the clock, so the states mix
        place = held[at, 1]
        for state in range(live):
            store(sums, len(sums) - live + state, 0, load(cohorts, state * classes + place, 0))
            store(cohorts, state * classes + place, 0, spread(0.0))
        for term in range(len(keeps)):
            weight, state = planes[keeps[term, 1], cell + held[at, 0]], keeps[term, 2]
            cohort, row = load(sums, len(sums) - live + keeps[term, 0], 0), state * classes + place
            store(cohorts, row, 0, fma(weight, cohort, load(cohorts, row, 0)))
            store(kept, state, 0, fma(weight, cohort, load(kept, state, 0)))


@inner
def _hold(clock: int, cohorts: np.ndarray, held: np.ndarray, count: int) -> tuple[int, int]:
    """Give a class's place in `cohorts`, taking a free one if need be, and the new count."""
    for at in range(count):
        if held[at, 0] == clock:
            return held[at, 1], count
    held[count, 0] = clock
    for row in range(held[count, 1], len(cohorts), len(held)):
        store(cohorts, row, 0, spread(0.0))
    return held[count, 1], count + 1


@inner
def _promote(following: np.ndarray, cohorts: np.ndarray, held: np.ndarray, count: int) -> int:
    """Relabel the classes, merge those that reach the last one, and give the new count."""
    last, at = -1, 0
    while at < count:
        held[at, 0] = following[held[at, 0]]
        if held[at, 0] < len(held) - 1:
            at += 1
        elif last < 0:
            last, at = held[at, 1], at + 1
        else:
            place, count = held[at, 1], count - 1
            for first in range(0, len(cohorts), len(held)):
                total = fma(1.0, load(cohorts, first + place, 0), load(cohorts, first + last, 0))
                store(cohorts, first + last, 0, total)
            held[at, 0], held[at, 1], held[count, 1] = held[count, 0], held[count, 1], place
    return count


@kernel
def forward(
    planes: np.ndarray,
    keeps: np.ndarray,
    flows: np.ndarray,
    final_flows: np.ndarray,
    entries_row: int,
    trapezoid_widths: np.ndarray,
    following: np.ndarray,
    start: int,
    restart: int,
    first_steps: np.ndarray,
    slots: np.ndarray,
    radix: np.ndarray,
    work: tuple[np.ndarray, ...],
    indices: tuple[np.ndarray, ...],
    tables: tuple[np.ndarray, ...],
) -> None:
    """Fill m, P, l, L and e for one stratum, following `LANES` (entry age, origin) cohorts at once.

    `tables` are flat, and empty where not wanted. ``slots[entry, bound]`` is the offset in them of
    that age bound, or of duration 0 if the bound is earlier. `keeps` lead to states. `flows` lead
    to rows of `sums`: the restarts, the entries and the person-years, one row a state, then spare
    rows. With `trapezoid_widths`, the years come from the step's ends instead. `final_flows` give
    the open interval's years, if there is one.

    Cohorts never move in memory: `held` lists the occupied classes, each with its place.
    """
    cohorts, sums, present, kept, lived, radices = work
    offsets, held = indices
    entries, probabilities, survivors, years, expectancies = tables
    live, states, classes, steps = len(radix), len(present), len(following), slots.shape[1] - 1
    one, years_row = spread(1.0), 2 * states
    top: Any = np.int64(0)  # a literal 0 would compile the functions below a second time
    total = len(first_steps) * live

    for base in range(0, total, LANES):
        width, first = LANES if total - base > LANES else total - base, steps
        for lane in range(width):
            if first_steps[(base + lane) // live] < first:
                first = first_steps[(base + lane) // live]
            radices[0, lane] = radix[(base + lane) % live]
        for state in range(states):
            store(present, state, 0, spread(0.0))
            store(lived, state, 0, spread(0.0))
            store(sums, entries_row + state, 0, spread(0.0))
        for place in range(classes):
            held[place, 1] = place
        count, size = top, load(radices, 0, 0)

        for step in range(first, steps + 1):
            entry, origin = base // live, base % live
            for lane in range(width):
                # Until it starts, a cohort writes to its first cell. Spare lanes lose to lane 0.
                offsets[0, lane] = slots[entry, step] + origin * states
                if step == first_steps[entry]:
                    place, count = _hold(start, cohorts, held, count)
                    cohorts[origin * classes + place, lane] = 1.0
                    present[origin, lane] = sums[entries_row + origin, lane] = 1.0
                origin += 1
                if origin == live:
                    entry, origin = entry + 1, 0
            for lane in range(width, LANES):
                offsets[0, lane] = offsets[0, 0]
            _write(entries, sums, entries_row, states, offsets, one)
            _write(probabilities, present, top, states, offsets, one)
            _write(survivors, present, top, states, offsets, size)

            for row in range(3 * states):
                store(sums, row, 0, spread(0.0))
            terms = flows if step < steps else final_flows
            _flow(planes, terms, keeps, step * classes, cohorts, kept, held, count, sums)
            if step < steps:
                count = _promote(following, cohorts, held, count)
                place, count = _hold(restart, cohorts, held, count)
                half = trapezoid_widths[step] / 2 if len(trapezoid_widths) else 0.0
                for state in range(live):
                    arrivals, row = load(sums, state, 0), state * classes + place
                    store(cohorts, row, 0, fma(1.0, arrivals, load(cohorts, row, 0)))
                    now = fma(1.0, arrivals, load(kept, state, 0))
                    both, row = fma(1.0, now, load(present, state, 0)), years_row + state
                    store(sums, row, 0, fma(half, both, load(sums, row, 0)))
                    store(present, state, 0, now)
                for state in range(live, states):
                    store(
                        present, state, 0, fma(1.0, load(sums, state, 0), load(present, state, 0))
                    )
            if step < steps or len(final_flows):
                _write(years, sums, years_row, states, offsets, size)
                for state in range(live):
                    so_far = load(lived, state, 0)
                    store(lived, state, 0, fma(1.0, load(sums, years_row + state, 0), so_far))
        for lane in range(LANES):
            offsets[0, lane] = (base + (lane if lane < width else 0)) * states
        _write(expectancies, lived, top, states, offsets, one)


@kernel
def blank(table: np.ndarray, runs: np.ndarray) -> None:
    """Put NaN in each (start, stop) run of a flat table."""
    for run in range(len(runs)):
        for at in range(np.uint64(runs[run, 0]), np.uint64(runs[run, 1])):
            table[at] = np.nan


@kernel
def first_passage(
    planes: np.ndarray,
    keeps: np.ndarray,
    exits: np.ndarray,
    following: np.ndarray,
    start: int,
    first_steps: np.ndarray,
    slots: np.ndarray,
    work: np.ndarray,
    cumulative: np.ndarray,
    density: np.ndarray,
) -> None:
    """Fill A and a for one stratum. An exit's target is its position in (origin, destination)."""
    classes, steps, moves = len(following), slots.shape[1] - 1, np.uint64(work.shape[1])
    for entry in range(len(first_steps)):
        for move in range(moves):
            work[0, move], work[1, move], work[2, move] = 1.0, 0.0, 0.0
        clock = start
        for step in range(first_steps[entry], steps + 1):
            at = np.uint64(slots[entry, step])
            for ahead in range(np.uint64(0), moves, np.uint64(8)):
                prefetch(density, at + ahead + np.uint64(128))
                prefetch(cumulative, at + ahead + np.uint64(128))
            if len(density):
                for move in range(moves):
                    density[at + move] = work[1, move]
            if len(cumulative):
                for move in range(moves):
                    cumulative[at + move] = work[2, move]
            cell = np.uint64(step * classes + clock)
            for term in range(len(exits)):
                target = np.uint64(exits[term, 2])
                left = work[0, np.uint64(exits[term, 0])] * planes[np.uint64(exits[term, 1]), cell]
                work[1, target] = left
                work[2, target] += left
            for state in range(len(keeps)):
                work[0, state] *= planes[np.uint64(keeps[state, 1]), cell]
            clock = following[clock]


@kernel
def backward(
    planes: np.ndarray,
    terms: np.ndarray,
    following: np.ndarray,
    restart: int,
    reach: np.ndarray,
    live: int,
    ahead: np.ndarray,
    values: np.ndarray,
) -> None:
    """Turn what each step yields into the expected total from that step on, in place.

    A row of `values` is ``state * columns + column``. A term's target is a state that keeps its
    clock, or `live` plus a state that restarts it. Only the first ``reach[bound]`` classes come out
    right. `ahead` is zero past the classes, so the lanes that run
    over into the next step add nothing.
    """
    classes, rows = len(following), len(values)
    columns = rows // live
    for step in range(len(reach) - 2, -1, -1):
        cell = step * classes
        for row in range(rows):
            restarted = values[row, cell + classes + restart]
            later_cells = np.uint64(cell + classes)
            for clock in range(np.uint64(reach[step])):
                ahead[row, clock] = values[row, later_cells + np.uint64(following[clock])]
            for clock in range(np.uint64(reach[step])):
                ahead[rows + row, clock] = restarted
        for at in range(0, reach[step], LANES):
            for column in range(columns):
                total = spread(0.0)
                for term in range(len(terms)):
                    later = load(ahead, terms[term, 2] * columns + column, at)
                    total = fma(load(planes, terms[term, 1], cell + at), later, total)
                    if term + 1 == len(terms) or terms[term + 1, 0] != terms[term, 0]:
                        row = terms[term, 0] * columns + column
                        store(values, row, cell + at, fma(1.0, load(values, row, cell + at), total))
                        total = spread(0.0)


@kernel
def occupy(
    planes: np.ndarray,
    terms: np.ndarray,
    following: np.ndarray,
    restart: int,
    first: int,
    shares: np.ndarray,
) -> None:
    """Carry one cohort's ``shares[state, bound, class]`` forward from the bound `first`."""
    live, bounds, classes = shares.shape
    for step in range(first, bounds - 1):
        for term in range(len(terms)):
            source, plane, target = terms[term, 0], terms[term, 1], terms[term, 2]
            for clock in range(classes):
                moved = shares[source, step, clock] * planes[plane, step * classes + clock]
                if target < live:
                    shares[target, step + 1, following[clock]] += moved
                else:
                    shares[target - live, step + 1, restart] += moved
