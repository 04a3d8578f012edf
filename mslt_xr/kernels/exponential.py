"""The exponential step: X, the integral of exp(sG) from 0 to 1, and exp(G) = I + X G.

G is the generator times the step's width. `integrate` is the method. It is given the way to
multiply: a vector of small matrices here, or large ones by NumPy in `engine.matrices`.
"""

from typing import Any, NamedTuple

import numpy as np

from .jit import borrowed, inner, kernel
from .lanes import LANES, load, maximum, spread, store

#: With a larger norm of G, the alternating series would lose digits.
_LARGEST_NORM = 3.0


@inner
def integrate(multiply: Any, pattern: Any, rows: int, size: int, norm: float, room: Any) -> Any:
    """Give X and exp(G), at least in their first `rows`.

    `room` is G and three matrices of scratch. ``multiply(pattern, rows, out, left, right, extra,
    (a, b, c))`` sets ``out = a * left @ right + b * extra + c * I``.
    """
    generator, square, exposure, spare = room
    scale, squarings = 1.0, 0
    while norm * scale > _LARGEST_NORM:
        scale, squarings, rows = scale / 2, squarings + 1, size

    # X is the sum of (scale G)^k / (k + 1)!, by Horner's rule with two terms at a time.
    norm, order, remainder = norm * scale, 1, (norm * scale) ** 2 / 6
    while remainder > 1e-15:
        remainder *= norm * norm / ((order + 3) * (order + 4))
        order += 2
    multiply(pattern, size, square, generator, generator, generator, (scale * scale, 0.0, 0.0))
    weight = 0.0
    while order > 0:
        weights = weight, scale / (order + 1), 1.0
        multiply(pattern, rows, spare, exposure, square, generator, weights)
        exposure, spare = spare, exposure
        weight, order = 1 / max(order * (order - 1), 1), order - 2
    ends = square
    multiply(pattern, rows, ends, exposure, generator, generator, (scale, 0.0, 1.0))

    # Over two halves, X becomes (X + ends @ X) / 2, and the ends their square.
    for _ in range(squarings):
        multiply(pattern, size, spare, ends, exposure, exposure, (0.5, 0.5, 0.0))
        exposure, spare = spare, exposure
        multiply(pattern, size, spare, ends, ends, ends, (1.0, 0.0, 0.0))
        ends, spare = spare, ends
    return exposure, ends


class Pattern(NamedTuple):
    """The entries that powers of G can have, and the terms of a product of two such matrices."""

    identity: np.ndarray  # [entry] of the identity matrix
    row_starts: np.ndarray  # [row] its first entry
    term_starts: np.ndarray  # [entry] its first term
    left: np.ndarray  # [term] the entry of each factor
    right: np.ndarray


@inner
def _multiply(
    pattern: Pattern, rows: int, out: Any, left: Any, right: Any, extra: Any, weights: Any
) -> None:
    for entry in range(pattern.row_starts[rows]):
        total = weights[1] * load(extra, entry) + weights[2] * pattern.identity[entry]
        if weights[0]:
            product = spread(0.0)
            for term in range(pattern.term_starts[entry], pattern.term_starts[entry + 1]):
                product += load(left, pattern.left[term]) * load(right, pattern.right[term])
            total += weights[0] * product
        store(out, entry, total)


@kernel
def exponentials(
    generator: np.ndarray,
    sources: np.ndarray,
    widths: np.ndarray,
    pattern: Pattern,
    rows: int,
    room: tuple[np.ndarray, ...],
    out: tuple[np.ndarray, np.ndarray],
) -> None:
    """Fill the first `rows` of X in years, and of exp(G), for `LANES` cells or more.

    `sources` has the row of `generator` for each entry of the pattern.
    """
    pattern, room = borrowed((pattern, room))
    size, cells = len(pattern.row_starts) - 1, generator.shape[1]
    for first in range(0, cells, LANES):
        at = min(first, cells - LANES)
        width, norms = load(widths, 0, at), spread(0.0)
        for row in range(size):
            row_sum = spread(0.0)
            for entry in range(pattern.row_starts[row], pattern.row_starts[row + 1]):
                value = load(generator, sources[entry], at) * width
                store(room[0], entry, value)
                row_sum += maximum(value, 0.0 - value)
            norms = maximum(norms, row_sum)
        store(room[1], 0, norms)
        norm = 0.0
        for lane in range(LANES):
            norm = max(norm, room[1][0, lane])

        exposure, ends = integrate(_multiply, pattern, rows, size, norm, room)
        for entry in range(pattern.row_starts[rows]):
            store(out[0], entry, load(exposure, entry) * width, at)
            store(out[1], entry, load(ends, entry), at)
