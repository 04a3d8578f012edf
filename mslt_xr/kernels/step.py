"""From a generator to a step, for `LANES` cells at a time.

G is the generator times the step's width, with origins as rows. A rule gives the *exposure* X, the
share of the step spent at risk in each state; the step's matrix is then I + X G under every rule.
"""

from typing import NamedTuple

import numpy as np

from .jit import in_place, inner, section
from .lanes import LANES, load, maximum, spread, store
from .planes import Terms, sum_of_terms

#: G holds probabilities, and X = I.
JUMP = 0
#: X = (I - G/2)^-1.
LINEAR = 1
#: X is the integral of exp(sG) from 0 to 1.
EXPONENTIAL = 2


class Pattern(NamedTuple):
    """The entries that powers of G can have, in row order, and the products of such matrices.

    Only the first rows of the results are wanted, and X only in the states that can be left.
    """

    plane: np.ndarray  # [row, column] -> plane, or -1
    identity: np.ndarray  # [plane] -> the identity matrix's entry
    zero: np.ndarray  # [plane] -> 0
    generator: Terms  # G from the planes that it is made of, with its rows in order
    row_ends: np.ndarray  # [plane of G] whether it is the last of its row
    timed: np.ndarray  # [plane of G] whether its column can be left
    series: Terms  # X @ G, in the columns that can be left
    closing: Terms  # X @ G
    square: Terms  # X @ X
    wanted_series: int  # how many results of `series` lie in the wanted rows


class Scratch(NamedTuple):
    """One vector of cells of each matrix."""

    generator: np.ndarray
    exposure: np.ndarray
    ends: np.ndarray
    spare: np.ndarray


@inner
def product(
    out: np.ndarray,
    base: np.ndarray,
    scale: float,
    left: np.ndarray,
    right: np.ndarray,
    terms: Terms,
    results: int,
) -> None:
    """Set ``out = base + scale * left @ right``, in the first `results` entries."""
    for result in range(results):
        total = spread(0.0)
        for term in range(terms.starts[result], terms.starts[result + 1]):
            total += load(left, terms.left[term], 0) * load(right, terms.right[term], 0)
        plane = terms.results[result]
        store(out, plane, 0, base[plane] + scale * total)


@inner
def _invert(matrix: np.ndarray, plane: np.ndarray) -> None:
    """Gauss-Jordan in place. I - G/2 is diagonally dominant, so it needs no pivoting."""
    size = len(plane)
    for pivot in range(size):
        inverse = 1.0 / load(matrix, plane[pivot, pivot], 0)
        store(matrix, plane[pivot, pivot], 0, spread(1.0))
        for column in range(size):
            own = plane[pivot, column]
            if own >= 0:
                store(matrix, own, 0, load(matrix, own, 0) * inverse)
        for row in range(size):
            if row == pivot or plane[row, pivot] < 0:
                continue
            factor = load(matrix, plane[row, pivot], 0)
            store(matrix, plane[row, pivot], 0, spread(0.0))
            for column in range(size):
                own, other = plane[pivot, column], plane[row, column]
                if own >= 0:
                    store(matrix, other, 0, load(matrix, other, 0) - factor * load(matrix, own, 0))


@inner
def _set_generator(
    pattern: Pattern, rates: np.ndarray, widths: np.ndarray, at: int, scratch: Scratch
) -> float:
    """Set G for the cells from `at` on, and give its norm among the states that can be left."""
    norm = row_sum = spread(0.0)
    for plane in range(len(pattern.timed)):
        value = sum_of_terms(pattern.generator, plane, rates, rates, at) * load(widths, 0, at)
        store(scratch.generator, plane, 0, value)
        if pattern.timed[plane]:
            row_sum += maximum(value, 0.0 - value)
        if pattern.row_ends[plane]:
            norm, row_sum = maximum(norm, row_sum), spread(0.0)
    store(scratch.spare, 0, 0, norm)
    most = 0.0
    for lane in range(LANES):
        if scratch.spare[0, lane] > most:
            most = scratch.spare[0, lane]
    return most


@section
def _solve(rule: int, norm: float, pattern: Pattern, wanted: int, scratch: Scratch) -> None:
    """Set X and the step's matrix from G, at least in the first `wanted` planes."""
    generator, exposure, ends, spare = scratch
    identity, series, closing = pattern.identity, pattern.series, pattern.closing
    planes, in_series = len(identity), pattern.wanted_series
    for plane in range(planes):
        store(exposure, plane, 0, spread(identity[plane]))
    scale, squarings = 1.0, 0
    if rule == LINEAR:
        product(spare, identity, -0.5, exposure, generator, closing, planes)
        _invert(spare, pattern.plane)
        for plane in range(planes):
            store(exposure, plane, 0, load(spare, plane, 0))
    elif rule == EXPONENTIAL:
        # Taylor's series by Horner's rule, on a step halved until the series is well behaved.
        while norm * scale > 2:
            scale, squarings = scale / 2, squarings + 1
            wanted, in_series = planes, len(series.results)
        order, remainder = 1, norm * scale / 2
        while remainder > 1e-15:
            remainder *= (norm * scale) ** 2 / ((order + 2) * (order + 3))
            order += 2
        while order > 1:
            product(spare, identity, scale / order, exposure, generator, series, in_series)
            product(exposure, identity, scale / (order - 1), spare, generator, series, in_series)
            order -= 2
    product(ends, identity, scale, exposure, generator, closing, wanted)
    for _ in range(squarings):
        # Over two halves, X becomes (X + ends @ X) / 2 and the matrix its square.
        product(spare, pattern.zero, 1.0, ends, exposure, pattern.square, planes)
        for plane in range(planes):
            store(exposure, plane, 0, (load(exposure, plane, 0) + load(spare, plane, 0)) / 2)
        product(spare, pattern.zero, 1.0, ends, ends, pattern.square, planes)
        for plane in range(planes):
            store(ends, plane, 0, load(spare, plane, 0))


@in_place
def advance(
    rule: int,
    pattern: Pattern,
    rates: np.ndarray,
    widths: np.ndarray,
    cells: int,
    scratch: Scratch,
    ends: np.ndarray,
    exposure: np.ndarray,
) -> None:
    """Fill the wanted planes of each cell's step, and of its exposure in years."""
    for at in range(0, cells, LANES):
        norm = _set_generator(pattern, rates, widths, at, scratch)
        _solve(rule, norm, pattern, len(ends), scratch)
        # Rates that would make a probability negative are refused earlier: this is rounding.
        for plane in range(len(ends)):
            store(ends, plane, at, maximum(load(scratch.ends, plane, 0), 0.0))
        for plane in range(len(exposure)):
            share = load(scratch.exposure, pattern.series.results[plane], 0)
            store(exposure, plane, at, share * load(widths, 0, at))
