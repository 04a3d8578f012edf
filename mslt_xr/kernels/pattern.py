"""Which entries of small matrices can be non-zero, and the terms of their products.

The kernels hold a matrix for many cells as *planes*: one row of numbers for each possible entry.
Most moves are impossible, so products are listed here once, term by term.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Pattern(NamedTuple):
    """The planes of a generator G and of all its powers, in row order.

    Each list of terms has a short form, for the rows that are wanted, and a full one.
    """

    plane: np.ndarray  # [row, column] -> plane, or -1
    identity: np.ndarray  # [plane] -> the identity matrix's entry
    series: np.ndarray  # X @ G, in the columns that are timed
    closing: np.ndarray  # X @ G
    full_series: np.ndarray
    full_closing: np.ndarray
    square: np.ndarray  # X @ X


def table(rows: Iterable[Iterable[int]], width: int) -> np.ndarray:
    """Make a list of index rows in the one type that the kernels are compiled for."""
    return np.array(list(rows), dtype=np.int64).reshape(-1, width)


def terms(triples: Iterable[tuple[int, int, int]]) -> np.ndarray:
    """Sort ``(result, left, right)`` planes by result, and flag the last term of each."""
    rows = table(sorted(triples), 3)
    return np.column_stack([rows, np.diff(rows[:, 0], append=-1) != 0])


def pattern_of(possible: np.ndarray, rows: int, timed: np.ndarray) -> Pattern:
    """List the products for a generator with these possible entries.

    Only the first `rows` rows of the results are wanted, and the time spent only in the `timed`
    columns, which must include every state that can be left.
    """
    direct = possible | np.eye(len(possible), dtype=bool)
    reach = direct
    while ((wider := reach @ reach) != reach).any():
        reach = wider
    plane = np.where(reach, np.cumsum(reach).reshape(reach.shape) - 1, -1)

    def product(right: np.ndarray) -> np.ndarray:
        i, j, k = np.nonzero(reach[:, None, :] & right.T[None, :, :])
        out = plane[i, j]
        return np.column_stack([out, plane[i, k], plane[k, j], np.diff(out, append=-1) != 0])

    series, closing = product(direct & timed), product(direct)
    wanted = reach[:rows].sum()
    short = series[series[:, 0] < wanted], closing[closing[:, 0] < wanted]
    return Pattern(plane, np.eye(len(reach))[reach], *short, series, closing, product(reach))
