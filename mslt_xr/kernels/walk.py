"""The walk that all models share: forward for a table, backward for expectations.

A cohort is spread over (state, duration class). A step's planes are indexed by
``step * classes + class``. Those who keep their clock go to class ``following[class]``, which is
never a lower one; those who reset it go to class `restart`. A term is (source state, plane,
target).
"""

import numpy as np

from .jit import inner, kernel
from .lanes import LANES, fma, load, spread, store


@inner
def _write(
    out: np.ndarray,
    values: np.ndarray,
    row: int,
    states: int,
    offsets: np.ndarray,
    scale: np.ndarray,
) -> None:
    """Copy each lane's `states` values, from `row` on, to its offset in a flat table."""
    if len(out) == 0:
        return
    for lane in range(LANES):
        if offsets[lane] >= 0:
            at, factor = np.uint64(offsets[lane]), scale[lane]
            for state in range(np.uint64(states)):
                out[at + state] = factor * values[np.uint64(row) + state, lane]


@kernel
def forward(
    planes: np.ndarray,
    keeps: np.ndarray,
    flows: np.ndarray,
    final_flows: np.ndarray,
    entries_row: int,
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
    """Fill m, P, l and L for one stratum, following `LANES` (entry age, origin) cohorts at once.

    `tables` are flat, and empty where not wanted. ``slots[entry, bound]`` is the offset in them of
    that age bound, or -1. `keeps` lead to states. `flows` lead to rows of `sums`: the restarts, the
    entries and the person-years, one row a state. `final_flows` give the open interval's years.
    """
    cohorts, sums, present, kept, factors = work
    offsets, active, is_active = indices
    entries, probabilities, survivors, years = tables
    live, states, classes, steps = len(radix), len(present), len(following), slots.shape[1] - 1
    ones, radices = factors[0], factors[1]
    total = len(first_steps) * live

    for base in range(0, total, LANES):
        lanes = min(LANES, total - base)
        first = steps
        for lane in range(lanes):
            first = min(first, first_steps[(base + lane) // live])
            ones[lane], radices[lane] = 1.0, radix[(base + lane) % live]
        for row in range(len(cohorts)):
            store(cohorts, row, 0, spread(0.0))
        for row in range(len(sums)):
            store(sums, row, 0, spread(0.0))
        for state in range(states):
            store(present, state, 0, spread(0.0))
        for clock in range(classes):
            is_active[clock] = 0

        for step in range(first, steps + 1):
            entry, origin = base // live, base % live
            for lane in range(LANES):
                offsets[lane] = -1
                if lane < lanes and step >= first_steps[entry]:
                    offsets[lane] = slots[entry, step] + origin * states
                    if step == first_steps[entry]:
                        cohorts[origin * classes + start, lane] = 1.0
                        present[origin, lane] = sums[entries_row + origin, lane] = 1.0
                        is_active[start] = 1
                origin += 1
                if origin == live:
                    entry, origin = entry + 1, 0
            _write(entries, sums, entries_row, states, offsets, ones)
            _write(probabilities, present, 0, states, offsets, ones)
            _write(survivors, present, 0, states, offsets, radices)

            count = 0
            for clock in range(classes - 1, -1, -1):
                if is_active[clock]:
                    active[count] = clock
                    count += 1
            cell = step * classes
            for row in range(len(sums)):
                store(sums, row, 0, spread(0.0))
            terms = flows if step < steps else final_flows
            for term in range(len(terms)):
                source, plane = terms[term, 0] * classes, np.uint64(terms[term, 1])
                flow = load(sums, terms[term, 2], 0)
                for at in range(count):
                    weight = planes[plane, np.uint64(cell + active[at])]
                    flow = fma(weight, load(cohorts, source + active[at], 0), flow)
                store(sums, terms[term, 2], 0, flow)
            _write(years, sums, 2 * states, states, offsets, radices)
            if step == steps:
                break

            # Promote from the highest class down, so that each lands on one already moved on.
            for state in range(live):
                store(present, state, 0, spread(0.0))
            if len(keeps) == live:
                for state in range(live):
                    plane, row = np.uint64(keeps[state, 1]), state * classes
                    stayers = spread(0.0)
                    for at in range(count):
                        clock = active[at]
                        weight, here = planes[plane, np.uint64(cell + clock)], row + clock
                        there = row + following[np.uint64(clock)]
                        cohort = load(cohorts, here, 0)
                        stayers = fma(weight, cohort, stayers)
                        store(cohorts, here, 0, spread(0.0))
                        store(cohorts, there, 0, fma(weight, cohort, load(cohorts, there, 0)))
                    store(present, state, 0, stayers)
            else:
                for at in range(count):
                    clock = active[at]
                    for state in range(live):
                        store(kept, state, 0, load(cohorts, state * classes + clock, 0))
                        store(cohorts, state * classes + clock, 0, spread(0.0))
                    for term in range(len(keeps)):
                        weight, state = planes[keeps[term, 1], cell + clock], keeps[term, 2]
                        cohort, there = (
                            load(kept, keeps[term, 0], 0),
                            state * classes + following[clock],
                        )
                        store(cohorts, there, 0, fma(weight, cohort, load(cohorts, there, 0)))
                        store(present, state, 0, fma(weight, cohort, load(present, state, 0)))
            for at in range(count):
                is_active[active[at]] = 0
                is_active[following[active[at]]] = 1
            is_active[restart] = 1
            for state in range(states):
                arrivals = load(sums, state, 0)
                store(present, state, 0, fma(1.0, arrivals, load(present, state, 0)))
                if state < live:
                    there = state * classes + restart
                    store(cohorts, there, 0, fma(1.0, arrivals, load(cohorts, there, 0)))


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
    steps: int,
    live: int,
    ahead: np.ndarray,
    values: np.ndarray,
) -> None:
    """Turn what each step yields into the expected total from that step on, in place.

    A row of `values` is ``state * columns + column``. A term's target is a state that keeps its
    clock, or `live` plus a state that restarts it. `ahead` is zero past the classes, so the lanes
    that run over into the next step add nothing.
    """
    classes, rows = len(following), len(values)
    columns = rows // live
    for step in range(steps - 1, -1, -1):
        cell = step * classes
        for row in range(rows):
            restarted = values[row, cell + classes + restart]
            for clock in range(classes):
                ahead[row, clock] = values[row, np.uint64(cell + classes + following[clock])]
                ahead[rows + row, clock] = restarted
        for at in range(0, classes, LANES):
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
