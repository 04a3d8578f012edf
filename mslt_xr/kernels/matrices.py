"""A small matrix for each of many cells, held as ``[entry, cell]``."""

from typing import NamedTuple

import numpy as np

from .jit import borrowed, inner, kernel
from .lanes import LANES, load, spread, store

#: Cells are taken so many at a time, to stay in the cache.
_RUN = 256


class Entries(NamedTuple):
    """A matrix for each cell, by its entries that are not 0."""

    rows: np.ndarray
    columns: np.ndarray
    starts: np.ndarray  # an entry's value in a cell is at its start plus the cell times `stride`
    stride: int
    values: np.ndarray


@kernel
def find_nonzero(matrix: np.ndarray, out: np.ndarray) -> None:
    """Mark the entries that are not 0 in every cell."""
    for entry in range(len(matrix)):
        for first in range(0, matrix.shape[1], _RUN):
            values, count = matrix[entry, first : first + _RUN], 0
            for cell in range(len(values)):
                count += values[cell] != 0
            if count:
                out[entry] = True
                break


@kernel
def read_means(
    table: np.ndarray, places: np.ndarray, strata: np.ndarray, entries: np.ndarray, out: np.ndarray
) -> None:
    """Give each cell the mean of some entries at two places of ``table[stratum, place]``.

    `places` is ``[2, step, class]``, and the cells run over (step, stratum, class).
    """
    table, places, out = borrowed((table, places, out))
    _, steps, classes = places.shape
    for step in range(steps):
        first, second = places[0, step], places[1, step]
        for at in range(len(strata)):
            for entry in range(len(entries)):
                given = table[strata[at], :, entries[entry]]
                means = out[entry, (step * len(strata) + at) * classes :]
                for own in range(classes):
                    means[own] = (given[first[own]] + given[second[own]]) / 2


@kernel
def add_products(
    out: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    in_out: np.ndarray,
    in_left: np.ndarray,
    in_right: np.ndarray,
) -> None:
    """For each term, add a row of `left` times one of `right` to one of `out`."""
    out, left, right = borrowed((out, left, right))
    for first in range(0, left.shape[1], _RUN):
        for term in range(len(in_out)):
            one, other = left[in_left[term], first : first + _RUN], right[in_right[term], first:]
            total = out[in_out[term], first:]
            for cell in range(len(one)):
                total[cell] += one[cell] * other[cell]


@inner
def gauss_jordan(matrix: np.ndarray, size: int, pivots: int) -> None:
    """Turn ``[[A, B], [C, D]]`` into ``[[A^-1, A^-1 B], [-C A^-1, D - C A^-1 B]]``, in place.

    A has so many rows as `pivots`, and must need no pivoting.
    """
    for pivot in range(pivots):
        own = pivot * size
        inverse = 1.0 / load(matrix, own + pivot)
        store(matrix, own + pivot, spread(1.0))
        for column in range(size):
            store(matrix, own + column, load(matrix, own + column) * inverse)
        for row in range(size):
            if row != pivot:
                other = row * size
                factor = load(matrix, other + pivot)
                store(matrix, other + pivot, spread(0.0))
                for column in range(size):
                    taken = factor * load(matrix, own + column)
                    store(matrix, other + column, load(matrix, other + column) - taken)


@kernel
def eliminate(
    matrix: np.ndarray, size: int, pivots: int, room: np.ndarray, out: np.ndarray
) -> None:
    """Run `gauss_jordan` in each of `LANES` cells or more."""
    matrix, room, out = borrowed((matrix, room, out))
    for first in range(0, matrix.shape[1], LANES):
        cell = min(first, matrix.shape[1] - LANES)
        for entry in range(len(matrix)):
            store(room, entry, load(matrix, entry, cell))
        gauss_jordan(room, size, pivots)
        for entry in range(len(matrix)):
            store(out, entry, load(room, entry), cell)
