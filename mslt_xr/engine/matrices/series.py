"""The rules of `kernels.step` with matrix products: for many states that are well connected."""

import math
from collections.abc import Iterator
from itertools import groupby, pairwise

import numpy as np
from numpy.polynomial.legendre import leggauss

from ...kernels import step
from ...kernels.planes import ONE, Planes, Sums, Terms, multiply
from .matrix import Matrix, spans
from .whole import Whole, rows_for

#: Whole matrices are multiplied so many numbers at a time, to keep their powers in the cache.
_IN_CACHE = 2**14
_FIRST = np.zeros(1, dtype=np.int64)
#: Gauss-Legendre quadrature from 0 to 1.
_NODES, _WEIGHTS = (np.array(leggauss(16)) + np.array([[1], [0]])) / 2


def series_order(norm: float) -> int:
    """Give the last power that counts in the sum of G^k / (k + 1)!."""
    order, next_term = 1, norm**2 / 6
    while next_term > 1e-15:
        order, next_term = order + 1, next_term * norm / (order + 3)
    return order


def advance_whole(
    rule: int, generator: Matrix, widths: Matrix, ends: Whole, exposure: Whole
) -> None:
    """Fill the wanted rows of each cell's step, and of its exposure in years."""
    (timed, size), rows = generator.shape, ends.stack.shape[1]
    count = max(_IN_CACHE // (timed * size), 1)
    for width, span in _equally_wide(widths, size):
        per_year = generator.stack(span)
        series = _Series(per_year[..., :timed], width, count) if rule == step.EXPONENTIAL else None
        all_years, all_ends = (own.stack[span.start : span.stop] for own in (exposure, ends))
        for some in (np.s_[first : first + count] for first in range(0, len(span), count)):
            among, after = per_year[some, :, :timed], None
            if series:
                years, after = series.integrate(among)
            elif rule == step.LINEAR:
                years = np.linalg.inv(np.eye(timed) - among * width / 2) * width
                years[:, :rows] *= exposure.entries.mask()  # pivoting leaves rounding elsewhere
            else:
                years = np.broadcast_to(np.eye(timed) * width, among.shape)

            all_years[some] = years[:, :rows]
            out = np.matmul(years[:, :rows], per_year[some], out=all_ends[some])
            _add_to_diagonals(out, 1)
            if after is not None:
                out[..., :timed] = after[:, :rows]
            if not series:  # the series has no negative term; elsewhere this is rounding
                np.maximum(out, 0.0, out=out)


def _equally_wide(widths: Matrix, size: int) -> Iterator[tuple[float, range]]:
    """Cut the cells into spans of one width."""
    first = 0
    for width, run in groupby(widths.values[0, : widths.cells].tolist()):
        cells = len([*run])
        for span in spans(cells, size):
            yield width, range(first + span.start, first + span.stop)
        first += cells


def _add_to_diagonals(stack: np.ndarray, number: float) -> None:
    np.einsum("cii->ci", stack[..., : stack.shape[1]])[:] += number


class _Series:
    """The integral of exp(sG) over a step, as a series in B = G + rate, on the step halved first.

    With the highest exit rate taken out, B has no negative entry. scipy's `expm` gives the integral
    only from a matrix of twice the size, at 8 times the cost.
    """

    def __init__(self, generators: np.ndarray, width: float, count: int) -> None:
        """Choose a series that suits all these generators, for so many of them at a time."""
        rate = max(-generators.diagonal(0, 1, 2).min(), 0)
        norm = width * (max((generators @ np.ones(generators.shape[2])).max(), 0) + rate)
        self._squarings = math.ceil(math.log2(norm)) if norm > 1 else 0
        self._width, order = width / 2**self._squarings, series_order(norm / 2**self._squarings)
        self._rate, run = rate * self._width, math.ceil(math.sqrt(order))

        # Over a step of 1, B^k counts by the integral of exp(-rate s) s^k / k!.
        exponents = np.arange(1 + math.ceil(order / run) * run)
        factors = _NODES ** exponents[:, None] @ (_WEIGHTS * np.exp(-self._rate * _NODES))
        factors *= self._width / np.cumprod(np.maximum(exponents, 1.0))

        # Horner's rule in B^run (Paterson and Stockmeyer 1973) adds up a run of powers and, after
        # the first time, the sum so far times B^run. Those are the planes here, with the sum last.
        self._room = rows_for(run + 2, count * generators[0].size)
        self._constant = factors[0]
        self._sums: list[Sums] = []
        for own in factors[1:].reshape(-1, run)[::-1]:
            weights = np.append(own, 1.0) if self._sums else own
            planes = np.arange(len(weights), dtype=np.int32)
            terms = Terms(_FIRST, np.array([0, len(weights)]), planes, planes * 0 + ONE, weights)
            self._sums.append(Sums(terms, self._room, self._room))

    def integrate(self, generators: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Give the integral, and the step's matrix if the step was halved."""
        *powers, product, years = self._room[:, : generators.size].reshape(-1, *generators.shape)
        _add_to_diagonals(np.multiply(generators, self._width, out=powers[0]), self._rate)
        for lower, higher in pairwise(powers):
            np.matmul(lower, powers[0], out=higher)
        for sums in self._sums:
            if sums is not self._sums[0]:
                np.matmul(years, powers[-1], out=product)
            multiply(sums, Planes(self._room[-1:], generators.size))
        _add_to_diagonals(years, self._constant)
        if not self._squarings:
            return years, None

        after = years @ generators
        _add_to_diagonals(after, 1)
        for _ in range(self._squarings):
            years, after = years + after @ years, after @ after
        return years, after
