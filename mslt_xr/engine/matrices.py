"""Small sparse matrices, one for each of many cells, and a stage's generator in that form.

With n live states, index i < n is a state with its clock still running, and n + j is state j
entered during the step (Wolf's category Delta), or absorbing. Origins are rows.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..kernels.lanes import LANES, aligned, padded
from ..kernels.pattern import Pattern, pattern_of
from ..kernels.step import JUMP, integrate
from .limits import one_step
from .plan import Plan, Stage

#: ``{(row, column): value in each cell}``; an absent entry is 0.
Matrix = dict[tuple[int, int], np.ndarray]


class Link(NamedTuple):
    """An entry of the generator, and the move and the rows of `Stage.cells` that it comes from."""

    row: int
    column: int
    origin: int
    destination: int
    first: int
    second: int


def links(possible: np.ndarray, preserved: np.ndarray, second_moves: bool) -> Iterator[Link]:
    """List the generator's entries for the possible ``[origin, destination]`` moves."""
    live = len(possible)
    for i, j in np.argwhere(possible).tolist():
        yield Link(i, j if preserved[i, j] else live + j, i, j, 0, 1)
        if second_moves:
            yield Link(live + i, live + j, i, j, 2, 2)


def generator(plan: Plan, stage: Stage, rates: np.ndarray, listed: list[Link]) -> Matrix:
    """Give a stage's generator times its width, from ``rates[..., age, duration, :, :]``.

    The cells of any leading strata follow each other. Under the jump rule the entries are the
    step's probabilities.
    """
    rates = rates.reshape(-1, plan.needed.size, *rates.shape[-2:])
    matrix = {(i, i): np.zeros(len(rates) * len(stage.widths)) for i in range(plan.live)}
    for link in listed:
        value = at_cells(rates[:, :, link.origin, link.destination], stage, link.first, link.second)
        if not plan.labels.probability:
            value = one_step(value, stage.widths) if stage.rule == JUMP else value * stage.widths
        matrix[link.row, link.column] = value.ravel()
        matrix[link.row, link.row] = matrix.get((link.row, link.row), 0) - value.ravel()
    return matrix


def at_cells(table: np.ndarray, stage: Stage, first: int, second: int) -> np.ndarray:
    """Read a flat (age, duration) table as the mean over two rows of `Stage.cells`."""
    return (table[..., stage.cells[first]] + table[..., stage.cells[second]]) / 2


def advance(matrix: Matrix, size: int, rows: int, rule: int) -> tuple[Matrix, Matrix]:
    """Give the first `rows` rows of the step's matrix and of its exposure; see `kernels.step`."""
    pattern = _pattern(frozenset(matrix), size, rows)
    cells = len(next(iter(matrix.values())))
    planes = np.zeros((len(pattern.identity), padded(cells)))
    tiles = -(-cells // LANES)
    sums = np.zeros((size, tiles * LANES))
    for (i, j), value in matrix.items():
        planes[pattern.plane[i, j], :cells] = value
        sums[i, :cells] += np.abs(value)
    norms = sums.max(axis=0).reshape(tiles, LANES).max(axis=1)
    entries = [(i, j) for i, j in np.argwhere(pattern.plane[:rows] >= 0).tolist()]
    exposure, ends = np.empty((2, len(entries), padded(cells)))
    work = tuple(aligned(4, len(planes), LANES))
    integrate(rule, tuple(pattern), planes, norms, work, np.zeros(len(planes)), exposure, ends)
    return dict(zip(entries, ends[:, :cells], strict=True)), dict(
        zip(entries, exposure[:, :cells], strict=True)
    )


@lru_cache(maxsize=32)
def _pattern(entries: frozenset[tuple[int, int]], size: int, rows: int) -> Pattern:
    possible = np.zeros((size, size), dtype=bool)
    possible[tuple(zip(*entries, strict=True))] = True
    return pattern_of(possible, rows, np.ones(size, dtype=bool))


def times(matrix: Matrix, vector: np.ndarray, rows: int) -> np.ndarray:
    """Multiply by ``vector[column, ..., cell]``. Columns past its end count as 0."""
    result = np.zeros((rows, *vector.shape[1:]))
    for (i, j), value in matrix.items():
        if i < rows and j < len(vector):
            result[i] += value * vector[j]
    return result


def transposed(matrix: Matrix) -> Matrix:
    return {(j, i): value for (i, j), value in matrix.items()}


def shifted(matrix: Matrix, by: int) -> Matrix:
    """Move a matrix down the diagonal, to make it a block of a larger one."""
    return {(i + by, j + by): value for (i, j), value in matrix.items()}
