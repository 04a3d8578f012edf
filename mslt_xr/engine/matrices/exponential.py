"""A generator's step and exposure under one of the rules of `kernels.step`."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from ...kernels import step
from ...kernels.lanes import LANES, aligned
from ...kernels.planes import Terms
from .entries import Entries, closure, pairs, remembered, sums_of, terms_of
from .matrix import Matrix, is_dense, spans
from .tape import run

#: Whole matrices are multiplied so many numbers at a time, to keep their powers in the cache.
_IN_CACHE = 2**14
#: Gauss-Legendre quadrature from 0 to 1.
_NODES, _WEIGHTS = (np.array(leggauss(16)) + np.array([[1], [0]])) / 2


class Layout(NamedTuple):
    ends: Entries
    exposure: Entries
    pattern: step.Pattern | None  # none where whole matrices are quicker


def advance(generator: Matrix, widths: Matrix, rows: int, rule: int) -> tuple[Matrix, Matrix]:
    """Give the first `rows` rows of the step's matrix, and of its exposure in years.

    The generator is per year. It has a row for each state that can be left, and these come first
    among its columns. They are the columns of the exposure.
    """
    layout, cells = layout_of(generator.entries, rows), widths.cells
    ends, exposure = Matrix.empty(layout.ends, cells), Matrix.empty(layout.exposure, cells)
    if layout.pattern is not None:
        scratch = step.Scratch(*aligned(4, len(layout.pattern.identity), LANES))
        out = step.Step(ends.values, exposure.values)
        run(step.advance, rule, layout.pattern, generator.sums(), widths.planes, scratch, out)
    else:
        run(_fill_whole, rule, generator, widths, ends, exposure)
    return ends, exposure


def _fill_whole(
    rule: int, generator: Matrix, widths: Matrix, ends: Matrix, exposure: Matrix
) -> None:
    for span in spans(widths.cells, generator.shape[1]):
        width, whole = widths.stack(span), generator.stack(span)
        whole *= width
        whole_ends = np.empty((len(span), *ends.shape))
        years = np.empty((len(span), *exposure.shape))
        count = max(_IN_CACHE // whole[0].size, 1)
        for some in (np.s_[first : first + count] for first in range(0, len(span), count)):
            own_ends, share = _advance_whole(whole[some], ends.shape[0], rule)
            np.maximum(own_ends, 0, out=whole_ends[some])
            np.multiply(share, width[some], out=years[some])
        ends.fill(span, whole_ends)
        exposure.fill(span, years)


@remembered
def layout_of(generator: Entries, rows: int) -> Layout:
    timed, size = generator.shape
    direct = np.zeros((size, size), dtype=bool)
    direct[:timed] = generator.mask()
    reach = closure(direct)
    ends = Entries.plain((rows, size), np.flatnonzero(reach[:rows]))
    exposure = Entries.plain((rows, timed), np.flatnonzero(reach[:rows, :timed]))
    among = reach[:timed, :timed]
    if is_dense(among.sum(axis=0) @ among.sum(axis=1), timed, timed, timed):
        return Layout(ends, exposure, None)

    powers = Entries.plain((size, size), np.flatnonzero(reach))
    plane = np.full((size, size), -1)
    plane[powers.rows, powers.columns] = powers.planes
    own = Entries.plain((size, size), sums_of(generator).results)

    def product(right: Entries, wanted: np.ndarray) -> Terms:
        i, j = pairs(powers.columns, right.rows)
        results = plane[powers.rows[i], right.columns[j]]
        return terms_of(results, powers.planes[i], right.planes[j], np.ones(len(i)), wanted)

    pattern = step.Pattern(
        plane=plane,
        identity=(powers.rows == powers.columns).astype(float),
        row_ends=np.diff(own.rows, append=size) != 0,
        timed=own.columns < timed,
        series=product(own.only(own.columns < timed), powers.planes[powers.columns < timed]),
        closing=product(own, powers.planes),
        square=product(powers, powers.planes),
    )
    return Layout(ends, exposure, pattern)


def series_order(norm: float) -> int:
    """Give the last power that counts in the sum of G^k / (k + 1)!."""
    order = 1
    while norm ** (order + 1) / math.factorial(order + 2) > 1e-15:
        order += 1
    return order


def _advance_whole(generator: np.ndarray, rows: int, rule: int) -> tuple[np.ndarray, np.ndarray]:
    """Do as `kernels.step` does, with matrix products, for ``generator[cell, row, column]``."""
    timed = generator.shape[1]
    among, own = generator[..., :timed], np.arange(rows)
    if rule == step.EXPONENTIAL:
        share, after = _integrate(among)
    elif rule == step.LINEAR:
        share, after = np.linalg.inv(np.eye(timed) - among / 2), None
    else:
        share, after = np.broadcast_to(np.eye(timed), among.shape), None
    ends = share[:, :rows] @ generator
    ends[:, own, own] += 1
    if after is not None:
        ends[..., :timed] = after[:, :rows]
    return ends, share[:, :rows]


def _integrate(generator: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Give the integral of exp(sG) from 0 to 1, and exp(G) if the step had to be halved.

    scipy's `expm` gives the integral only from a matrix of twice the size, at 8 times the cost.
    """
    own = np.arange(generator.shape[1])
    # With the highest exit rate taken out, G = B - rate, and B has no negative entry.
    rate = max(-generator[:, own, own].min(), 0)
    norm = max((generator.sum(axis=2) + rate).max(), rate)
    squarings = math.ceil(math.log2(norm)) if norm > 1 else 0
    scale = 0.5**squarings
    order = series_order(norm * scale)
    run = math.ceil(math.sqrt(order))
    powers = np.empty((run, *generator.shape))
    np.multiply(generator, scale, out=powers[0])
    powers[0][:, own, own] += rate * scale
    for power in range(1, run):
        np.matmul(powers[power - 1], powers[0], out=powers[power])

    # B^k counts by the integral of exp(-rate s) s^k / k!. The sum is taken by Horner's rule in
    # B^run (Paterson and Stockmeyer 1973).
    exponents = np.arange(1 + -(-order // run) * run)
    weights = _WEIGHTS * np.exp(-rate * scale * _NODES)
    factors = _NODES ** exponents[:, None] @ weights / np.cumprod(np.maximum(exponents, 1.0))
    parts = factors[1:].reshape(-1, run) @ powers.reshape(run, -1)
    *earlier, share = parts.reshape(len(parts), *generator.shape)
    for part in reversed(earlier):
        part += share @ powers[-1]
        share = part
    share[:, own, own] += factors[0]
    if not squarings:
        return share, None

    after = share @ generator * scale
    after[:, own, own] += 1
    for _ in range(squarings):
        share, after = (share + after @ share) / 2, after @ after
    return share, after
