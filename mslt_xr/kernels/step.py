"""From a generator to a step, for `LANES` cells at a time.

G is the generator times the step's width, with origins as rows. A rule gives the *exposure* X, the
share of the step spent at risk in each state; the step's matrix is then I + X G under every rule.
A `Pattern` is passed as a plain tuple, which numba recognises much faster.
"""

from typing import Any

import numpy as np

from .jit import inner, kernel
from .lanes import LANES, fma, gather, load, maximum, reciprocal, spread, store

#: G holds probabilities, and X = I.
JUMP = 0
#: X = (I - G/2)^-1.
LINEAR = 1
#: X is the integral of exp(sG) from 0 to 1.
EXPONENTIAL = 2


@inner
def _multiply(
    out: np.ndarray,
    at: int,
    left: np.ndarray,
    right: np.ndarray,
    terms: np.ndarray,
    scale: float,
    base: np.ndarray,
) -> None:
    """Set ``out = base + scale * left @ right``, from column `at` on."""
    total = spread(0.0)
    for term in range(len(terms)):
        total = fma(load(left, terms[term, 1], 0), load(right, terms[term, 2], 0), total)
        if terms[term, 3]:
            store(out, terms[term, 0], at, fma(scale, total, base[terms[term, 0]]))
            total = spread(0.0)


@inner
def _invert(matrix: np.ndarray, plane: np.ndarray) -> None:
    """Gauss-Jordan in place. I - G/2 is diagonally dominant, so it needs no pivoting."""
    size = len(plane)
    for pivot in range(size):
        inverse = reciprocal(load(matrix, plane[pivot, pivot], 0))
        store(matrix, plane[pivot, pivot], 0, spread(1.0))
        for column in range(size):
            own = plane[pivot, column]
            if own >= 0:
                store(matrix, own, 0, fma(load(matrix, own, 0), inverse, 0.0))
        for row in range(size):
            if row == pivot or plane[row, pivot] < 0:
                continue
            factor = fma(load(matrix, plane[row, pivot], 0), -1.0, 0.0)
            store(matrix, plane[row, pivot], 0, spread(0.0))
            for column in range(size):
                own = plane[pivot, column]
                if own >= 0:
                    other = plane[row, column]
                    store(
                        matrix, other, 0, fma(factor, load(matrix, own, 0), load(matrix, other, 0))
                    )


@inner
def _advance(
    rule: int,
    norm: float,
    pattern: Any,
    generator: np.ndarray,
    exposure: np.ndarray,
    ends: np.ndarray,
    spare: np.ndarray,
    zeros: np.ndarray,
) -> None:
    """Set `exposure` and `ends` from `generator`, whose norm is at most `norm`."""
    planes, identity, series, closing, full_series, full_closing, square = pattern
    at: Any = np.int64(0)  # a literal 0 would compile _multiply a second time
    half = -0.5 if rule == LINEAR else 0.0
    for plane in range(len(identity)):
        store(exposure, plane, 0, fma(half, load(generator, plane, 0), identity[plane]))
    scale, squarings = 1.0, 0
    if rule == LINEAR:
        _invert(exposure, planes)
    elif rule == EXPONENTIAL:
        # Taylor's series by Horner's rule, on a step halved until the series is well behaved.
        while norm * scale > 2:
            scale, squarings = scale / 2, squarings + 1
            series, closing = full_series, full_closing
        order, remainder = 1, norm * scale / 2
        while remainder > 1e-15:
            remainder *= (norm * scale) ** 2 / ((order + 2) * (order + 3))
            order += 2
        while order > 1:
            _multiply(spare, at, exposure, generator, series, scale / order, identity)
            _multiply(exposure, at, spare, generator, series, scale / (order - 1), identity)
            order -= 2
    _multiply(ends, at, exposure, generator, closing, scale, identity)
    for _ in range(squarings):
        _multiply(spare, at, ends, exposure, square, 0.5, zeros)
        for plane in range(len(identity)):
            store(exposure, plane, 0, fma(0.5, load(exposure, plane, 0), load(spare, plane, 0)))
        _multiply(spare, at, ends, ends, square, 1.0, zeros)
        for plane in range(len(identity)):
            store(ends, plane, 0, load(spare, plane, 0))


@inner
def _gather(
    rates: np.ndarray,
    cells: np.ndarray,
    scales: np.ndarray,
    at: int,
    links: np.ndarray,
    generator: np.ndarray,
    spare: np.ndarray,
) -> float:
    """Set `generator` for the cells from `at` on, and give its norm among the live states.

    A link is (plane, diagonal plane, move, two rows of `cells`, whether its end can be left).
    Links with the same diagonal follow each other.
    """
    half, norm = fma(0.5, load(scales, 0, at), 0.0), spread(0.0)
    leaving = total = spread(0.0)
    for link in range(len(links)):
        move, first, second = links[link, 2], links[link, 3], links[link, 4]
        value = other = gather(rates, move, cells, first, at)
        if second != first:
            other = gather(rates, move, cells, second, at)
        value = fma(fma(1.0, value, other), half, 0.0)
        store(generator, links[link, 0], 0, value)
        leaving, total = fma(-1.0, value, leaving), fma(1.0 + links[link, 5], value, total)
        if link + 1 == len(links) or links[link + 1, 1] != links[link, 1]:
            store(generator, links[link, 1], 0, leaving)
            norm = maximum(norm, total)
            leaving = total = spread(0.0)
    store(spare, 0, 0, norm)
    most = 0.0
    for lane in range(LANES):
        if spare[0, lane] > most:
            most = spare[0, lane]
    return most


@kernel
def integrate(
    rule: int,
    pattern: Any,
    generators: np.ndarray,
    norms: np.ndarray,
    work: tuple[np.ndarray, ...],
    zeros: np.ndarray,
    all_exposure: np.ndarray,
    all_ends: np.ndarray,
) -> None:
    """Apply a rule to any planes of generators, with a norm for each vector of cells."""
    generator, exposure, ends, spare = work[0], work[1], work[2], work[3]
    for tile in range(len(norms)):
        at = tile * LANES
        for plane in range(len(generator)):
            store(generator, plane, 0, load(generators, plane, at))
        _advance(rule, norms[tile], pattern, generator, exposure, ends, spare, zeros)
        for plane in range(len(all_ends)):
            store(all_exposure, plane, at, load(exposure, plane, 0))
            store(all_ends, plane, at, load(ends, plane, 0))


@kernel
def build(
    rule: int,
    trapezoid: bool,
    pattern: Any,
    rates: np.ndarray,
    tiles: np.ndarray,
    cells: np.ndarray,
    scales: np.ndarray,
    links: np.ndarray,
    entry_terms: np.ndarray,
    year_terms: np.ndarray,
    wanted: int,
    work: tuple[np.ndarray, ...],
    zeros: np.ndarray,
    planes: np.ndarray,
) -> None:
    """Fill `planes` with every step of one stratum: where it ends, its entries and its years.

    `rates` is flat, and `tiles` lists where the wanted vectors of cells start. `cells` holds, for
    each (step, class), the offsets of the two cells whose mean the class takes and of the entrants'
    cell. `scales` holds what multiplies the rates, and the step's width.
    """
    generator, exposure, ends, spare, width = work
    identity = pattern[1]
    for tile in range(len(tiles)):
        at = tiles[tile]
        norm = _gather(rates, cells, scales, at, links, generator, width)
        _advance(rule, norm, pattern, generator, exposure, ends, spare, zeros)

        # Rates that would make a probability negative are refused earlier: this is rounding.
        for plane in range(wanted):
            store(planes, plane, at, maximum(load(ends, plane, 0), 0.0))
        _multiply(planes, at, exposure, generator, entry_terms, 1.0, zeros)
        if trapezoid:
            for plane in range(wanted):
                store(exposure, plane, 0, fma(0.5, load(planes, plane, at), identity[plane] / 2))
        store(width, 0, 0, load(scales, 1, at))
        _multiply(planes, at, exposure, width, year_terms, 1.0, zeros)
