"""Expectancies alone under the exponential rule, without forming the steps' matrices.

Bootstraps spend their time here. Within a step, going back from its end, the entrants' expectancy
is a power series sum(d_p s^p) that all classes share. A class with exit rate mu then needs only
the integrals g_p of exp(-mu (1 - s)) s^p, for which g_p = (1 - mu g_(p+1)) / (p + 1).
"""

import numpy as np

from .jit import kernel
from .lanes import LANES, fma, gather, load, prefetch, spread, store

#: The largest norm of a step's generator for which the series keeps its digits, and its length.
MOST_NORM = 4.0
MOST_TERMS = 32
_SHARES = 1 / np.arange(1, MOST_TERMS + 1)


@kernel
def expect(
    rates: np.ndarray,
    cells: np.ndarray,
    widths: np.ndarray,
    moves: np.ndarray,
    onward: np.ndarray,
    second_moves: bool,
    terms: int,
    following: np.ndarray,
    start: int,
    restart: int,
    first: int,
    last_values: np.ndarray,
    work: tuple[np.ndarray, ...],
    out: np.ndarray,
) -> None:
    """Fill ``out[bound, origin * live + state]`` for one stratum, back to the bound `first`.

    `rates` and `cells` are as for `step.build`. A move is (origin, destination, position in a
    cell), sorted by origin; none preserves the clock, and at most `LANES` states are live.
    `onward` lists those between live states, as (origin, destination, row of `moves`).
    `last_values` are the years left at the last bound, by class.
    """
    values, later, series, integrals, flows, entrants = work
    live, classes = len(series) // MOST_TERMS, len(following)
    entrant_terms = terms if second_moves else 1
    for row in range(live * live):
        for clock in range(classes):
            values[row, clock] = last_values[row, clock]
        out[len(widths), row] = values[row, start]

    for step in range(len(widths) - 1, first - 1, -1):
        width, cell = widths[step], step * classes
        if step > first:  # the processor does not foresee a walk backward through the ages
            for at in range(cells[2, cell - classes], cells[2, cell], 8):
                prefetch(rates, at)
        # The trapezoid gives half of the step's years at each end; otherwise they accrue.
        half, accrued = (0.0, width) if second_moves else (width / 2, 0.0)
        for row in range(live * live):
            for at in range(0, classes, LANES):
                store(later, row, at, load(values, row, at + 1))
        for clock in range(classes):
            if following[clock] != clock + 1:
                for row in range(live * live):
                    later[row, clock] = values[row, following[clock]]
        for origin in range(live):
            for state in range(live):
                series[origin, state] = values[origin * live + state, restart]
            series[origin, origin] += half

        for origin in range(live):
            entrants[0, origin] = 0.0
        for move in range(len(moves)):
            entrants[1, move] = width * rates[cells[2, cell] + moves[move, 2]]
            entrants[0, moves[move, 0]] -= entrants[1, move]
        for power in range(1, entrant_terms):  # one lane for each state whose years count
            link, row = 0, (power - 1) * live
            for origin in range(live):
                total = fma(entrants[0, origin], load(series, row + origin, 0), 0.0)
                while link < len(onward) and onward[link, 0] == origin:
                    rate = entrants[1, np.uint64(onward[link, 2])]
                    total, link = fma(rate, load(series, row + onward[link, 1], 0), total), link + 1
                store(series, row + live + origin, 0, fma(_SHARES[power - 1], total, 0.0))
                if power == 1:
                    series[live + origin, origin] += width

        for at in range(0, classes, LANES):
            end = 0
            for origin in range(live):
                begin, falling = end, spread(0.0)
                while end < len(moves) and moves[end, 0] == origin:
                    flow = other = gather(rates, moves[end, 2], cells, 0, cell + at)
                    if second_moves:
                        other = gather(rates, moves[end, 2], cells, 1, cell + at)
                    flow = fma(width / 2, fma(1.0, flow, other), 0.0)
                    store(flows, end - begin, 0, flow)
                    falling, end = fma(-1.0, flow, falling), end + 1
                integral = spread(0.0)
                for power in range(terms - 1, -1, -1):
                    share = _SHARES[power]
                    integral = fma(fma(share, falling, 0.0), integral, share)
                    if power < entrant_terms:
                        store(integrals, power, 0, integral)
                staying = fma(falling, integral, 1.0)

                for state in range(live):
                    row = origin * live + state
                    store(values, row, at, fma(staying, load(later, row, at), 0.0))
                row = origin * live + origin
                own = fma(accrued, integral, fma(half, fma(1.0, staying, 1.0), 0.0))
                store(values, row, at, fma(1.0, own, load(values, row, at)))
                for move in range(begin, end):
                    if moves[move, 1] >= live:
                        continue
                    for state in range(0, live, 2):  # two states share each load
                        worth = twin = spread(0.0)
                        for power in range(entrant_terms):
                            term, integral = (
                                np.uint64(power * live + moves[move, 1]),
                                load(integrals, power, 0),
                            )
                            worth = fma(series[term, np.uint64(state)], integral, worth)
                            twin = fma(series[term, np.uint64(state + 1)], integral, twin)
                        flow, row = load(flows, move - begin, 0), origin * live + state
                        store(values, row, at, fma(flow, worth, load(values, row, at)))
                        if state + 1 < live:
                            store(values, row + 1, at, fma(flow, twin, load(values, row + 1, at)))
        for row in range(live * live):
            out[step, row] = values[row, start]
