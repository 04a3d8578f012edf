"""From a generator to a step, for `LANES` cells at a time.

G is the generator times the step's width, with origins as rows. A rule gives the *exposure* X, the
share of the step spent at risk in each state; the step's matrix is then I + X G under every rule.
"""

from typing import Any, NamedTuple

import numpy as np

from .groups import group
from .jit import in_place, inner, section
from .lanes import LANES, load, maximum, spread, store
from .planes import Planes, Sums, Terms, foresee, sum_at

#: G holds probabilities, and X = I.
JUMP = 0
#: X = (I - G/2)^-1.
LINEAR = 1
#: X is the integral of exp(sG) from 0 to 1.
EXPONENTIAL = 2
#: With a higher exit rate times width, the alternating series of exp(G) would lose digits.
MOST_EXITS = 2.0


@group
class Pattern(NamedTuple):
    """The entries that powers of G can have, in row order, and the products of such matrices.

    Only the first rows of the results are wanted, and X only in the states that can be left.
    """

    plane: np.ndarray  # [row, column] -> plane, or -1
    identity: np.ndarray  # [plane] -> the identity matrix's entry
    row_ends: np.ndarray  # [plane of G] whether it is the last of its row
    timed: np.ndarray  # [plane of G] whether its column can be left
    series: Terms  # X @ G, in the columns that can be left
    closing: Terms  # X @ G
    square: Terms  # X @ X


@group
class Scratch(NamedTuple):
    """One vector of cells of each matrix."""

    generator: np.ndarray
    exposure: np.ndarray
    ends: np.ndarray
    spare: np.ndarray


@group
class Step(NamedTuple):
    """The wanted planes of each cell's step, and of its exposure in years."""

    ends: np.ndarray
    exposure: np.ndarray


@section
def product(
    out: np.ndarray,
    base: float,
    scale: float,
    factors: tuple[np.ndarray, np.ndarray],
    terms: Terms,
    results: int,
    pattern: Pattern,
) -> None:
    """Set ``out = base * I + scale * left @ right``, in the first `results` entries."""
    left, right = factors
    for result in range(results):
        total = spread(0.0)
        for term in range(terms.starts[result], terms.starts[result + 1]):
            total += load(left, terms.left[term], 0) * load(right, terms.right[term], 0)
        plane = terms.results[result]
        store(out, plane, 0, base * pattern.identity[plane] + scale * total)


@section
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


@section
def _sizes(pattern: Pattern, scratch: Scratch) -> tuple[float, float]:
    """Give the highest norm of G among the states that can be left, and the highest exit rate."""
    norm = exits = row_sum = spread(0.0)
    for plane in range(len(pattern.timed)):
        if pattern.timed[plane]:
            value = load(scratch.generator, plane, 0)
            row_sum += maximum(value, 0.0 - value)
            exits = maximum(exits, 0.0 - value)
        if pattern.row_ends[plane]:
            norm, row_sum = maximum(norm, row_sum), spread(0.0)
    return _highest(norm, scratch.spare), _highest(exits, scratch.spare)


@inner
def _highest(vector: Any, room: np.ndarray) -> float:
    store(room, 0, 0, vector)
    most = 0.0
    for lane in range(LANES):
        if room[0, lane] > most:
            most = room[0, lane]
    return most


@section
def _solve(rule: int, pattern: Pattern, scratch: Scratch, out: Step) -> None:
    """Set X and the step's matrix from G, at least in the planes that are wanted."""
    generator, exposure = scratch.generator, scratch.exposure
    ends, spare = scratch.ends, scratch.spare
    series, closing, planes = pattern.series, pattern.closing, len(pattern.identity)
    in_ends, in_series, scale, squarings = len(out.ends), len(out.exposure), 1.0, 0
    for plane in range(planes):
        store(exposure, plane, 0, spread(pattern.identity[plane]))
    if rule == LINEAR:
        product(spare, 1.0, -0.5, (exposure, generator), closing, planes, pattern)
        _invert(spare, pattern.plane)
        for plane in range(planes):
            store(exposure, plane, 0, load(spare, plane, 0))
    elif rule == EXPONENTIAL:
        # Taylor's series by Horner's rule, on a step halved until the series is well behaved.
        norm, exits = _sizes(pattern, scratch)
        while exits * scale > MOST_EXITS or norm > 2 * MOST_EXITS:
            norm, scale, squarings = norm / 2, scale / 2, squarings + 1
            in_ends, in_series = planes, len(series.results)
        order, remainder = 1, norm / 2
        while remainder > 1e-15:
            remainder *= norm * norm / ((order + 2) * (order + 3))
            order += 2
        while order > 1:  # an even number of times, so the sum ends where it began
            product(spare, 1.0, scale / order, (exposure, generator), series, in_series, pattern)
            exposure, spare, order = spare, exposure, order - 1
    product(ends, 1.0, scale, (exposure, generator), closing, in_ends, pattern)
    for _ in range(squarings):
        # Over two halves, X becomes (X + ends @ X) / 2 and the matrix its square.
        product(spare, 0.0, 1.0, (ends, exposure), pattern.square, planes, pattern)
        for plane in range(planes):
            store(exposure, plane, 0, (load(exposure, plane, 0) + load(spare, plane, 0)) / 2)
        product(spare, 0.0, 1.0, (ends, ends), pattern.square, planes, pattern)
        for plane in range(planes):
            store(ends, plane, 0, load(spare, plane, 0))


@in_place
def advance(
    rule: int, pattern: Pattern, generator: Sums, widths: Planes, scratch: Scratch, out: Step
) -> None:
    """Fill each cell's step from its generator per year, whose entries are in row order."""
    for at in range(0, widths.cells, LANES):
        for plane in range(len(pattern.timed)):
            value = sum_at(generator, plane, at) * load(widths.values, 0, at)
            store(scratch.generator, plane, 0, value)
        foresee(generator.left, at + LANES)
        foresee(out.ends, at)
        foresee(out.exposure, at)
        _solve(rule, pattern, scratch, out)
        # Rates that would make a probability negative are refused earlier: this is rounding.
        for plane in range(len(out.ends)):
            store(out.ends, plane, at, maximum(load(scratch.ends, plane, 0), 0.0))
        for plane in range(len(out.exposure)):
            share = load(scratch.exposure, pattern.series.results[plane], 0)
            store(out.exposure, plane, at, share * load(widths.values, 0, at))
