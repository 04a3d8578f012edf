"""Inverses and exponentials of a matrix in each cell: by the kernels, or by LAPACK if large."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from ..kernels import matrices
from ..kernels.exponential import Pattern, exponentials, integrate
from ..kernels.lanes import LANES
from .matrices import Matrices, closure, is_for_blas

#: LAPACK inverts a matrix with more rows than this.
_MOST_ELIMINATED = 100


def vectors(*shape: int) -> np.ndarray:
    """Make room for a kernel's vectors, starting on a cache line."""
    size = math.prod(shape) * LANES
    raw = np.empty(size + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + size].reshape(*shape, LANES)


def at_least_a_vector(values: np.ndarray) -> np.ndarray:
    """Repeat the cells of ``[entry, cell]``, if there are too few for a kernel."""
    cells = values.shape[1]
    return values.take(np.arange(LANES), axis=1, mode="wrap") if 0 < cells < LANES else values


def trimmed(result: Matrices, cells: int) -> Matrices:
    """Drop the cells that `at_least_a_vector` added."""
    return Matrices(result.index, np.ascontiguousarray(result.values[:, :cells]))


def eliminate(matrix: np.ndarray, pivots: int) -> np.ndarray:
    """Run `kernels.matrices.gauss_jordan` on a plain ``[row, column, cell]``."""
    size, _, cells = matrix.shape
    if size <= _MOST_ELIMINATED:
        given = at_least_a_vector(np.ascontiguousarray(matrix).reshape(size**2, cells))
        result = np.empty_like(given)
        matrices.eliminate(given, size, pivots, vectors(len(given)), result)
        return result[:, :cells].reshape(matrix.shape)
    whole = np.ascontiguousarray(np.moveaxis(matrix, -1, 0))
    inverse = np.linalg.inv(whole[:, :pivots, :pivots])
    right, below = inverse @ whole[:, :pivots, pivots:], whole[:, pivots:, :pivots]
    rest = whole[:, pivots:, pivots:] - below @ right
    result = np.block([[inverse, right], [-below @ inverse, rest]])
    result *= closure(whole.any(axis=0))  # pivoting leaves rounding elsewhere
    return np.ascontiguousarray(np.moveaxis(result, 0, -1))


def exponential(generator: Matrices, widths: np.ndarray, rows: int) -> tuple[Matrices, Matrices]:
    """Give the first `rows` of the integral of exp(tG) over each cell's width h, and of exp(hG)."""
    reach, pattern = _pattern(len(generator), np.packbits(generator.nonzero).tobytes())
    if pattern is None:
        return _large_exponential(generator.by_cell(), widths, rows)
    given, cells = at_least_a_vector(generator.values), generator.cells
    years, ends = (Matrices.empty(reach[:rows], given.shape[1]) for _ in range(2))
    widths, room = at_least_a_vector(widths[None]), tuple(vectors(4, len(pattern.identity)))
    out = years.values[1:], ends.values[1:]
    exponentials(given, generator.index[reach], widths, pattern, rows, room, out)
    return trimmed(years, cells), trimmed(ends, cells)


@lru_cache(maxsize=32)
def _pattern(size: int, linked: bytes) -> tuple[np.ndarray, Pattern | None]:
    """Mark the entries of a generator's powers, and list their products' terms, unless many."""
    links = np.unpackbits(np.frombuffer(linked, np.uint8), count=size**2)
    reach = closure(links.reshape(size, size) > 0)
    if is_for_blas(reach, reach):
        return reach, None
    rows, columns = np.nonzero(reach)
    entry_at = (np.cumsum(reach).reshape(reach.shape) - 1).astype(np.uint32)
    entry, inner = np.nonzero(reach[rows] & reach.T[columns])
    return reach, Pattern(
        identity=(rows == columns).astype(float),
        row_starts=np.searchsorted(rows, np.arange(size + 1)).astype(np.uint32),
        term_starts=np.searchsorted(entry, np.arange(len(rows) + 1)).astype(np.uint32),
        left=entry_at[rows[entry], inner],
        right=entry_at[inner, columns[entry]],
    )


def _large_exponential(
    generators: np.ndarray, widths: np.ndarray, rows: int
) -> tuple[Matrices, Matrices]:
    cells, size, _ = generators.shape
    (years, ends), room = np.empty((2, cells, rows, size)), np.empty((4, size, size))
    for cell, width in enumerate(widths.tolist()):
        norm = np.abs(np.multiply(generators[cell], width, out=room[0])).sum(axis=1).max()
        exposure, step = integrate(_multiply_large, None, rows, size, norm, room)
        years[cell], ends[cell] = exposure[:rows] * width, step[:rows]
    return Matrices.of(np.moveaxis(years, 0, -1)), Matrices.of(np.moveaxis(ends, 0, -1))


def _multiply_large(
    _: None, rows: int, out: Any, left: Any, right: Any, extra: Any, weights: Any
) -> None:
    from scipy.linalg.blas import dgemm

    out = np.multiply(extra[:rows], weights[1], out=out[:rows])
    out.reshape(-1)[:: out.shape[1] + 1] += weights[2]
    if weights[0]:  # BLAS has columns where NumPy has rows
        dgemm(weights[0], right.T, left[:rows].T, 1.0, out.T, overwrite_c=True)
