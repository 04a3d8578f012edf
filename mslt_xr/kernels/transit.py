"""Crossing a step at constant rates, by collocation, for `LANES` cells at a time.

With D the derivative on the nodes and A the generator, the time spent at the nodes is (D - A)^-1.
Bordering D with a row for the step's start, and columns for its end and for the total time, makes
one elimination give all of these. `engine.steps.mesh` sets out that bordered matrix.
"""

from typing import NamedTuple

import numpy as np

from .groups import group
from .jit import in_place, section
from .lanes import LANES, load, spread, store
from .planes import Planes, Sums, sum_at


@group
class Groups(NamedTuple):
    """States that A links, group by group. Each is solved as a whole matrix of its own."""

    sizes: np.ndarray  # [group] its number of states
    generator: Sums  # A in each group, with every entry, by rows
    kept: np.ndarray  # [the same entries] whether the result can be other than 0 there
    bordered: np.ndarray
    scratch: np.ndarray  # for the largest group's matrix


@section
def _eliminate(matrix: np.ndarray, rows: int, columns: int, row: int, column: int) -> None:
    """One step of Gauss-Jordan inversion in place.

    D - A has a positive definite symmetric part under a diagonal scaling, so it needs no pivoting.
    """
    own = row * columns
    inverse = 1.0 / load(matrix, own + column, 0)
    store(matrix, own + column, 0, spread(1.0))
    for at in range(columns):
        store(matrix, own + at, 0, load(matrix, own + at, 0) * inverse)
    for other in range(0, rows * columns, columns):
        if other != own:
            factor = load(matrix, other + column, 0)
            store(matrix, other + column, 0, spread(0.0))
            for at in range(columns):
                value = load(matrix, other + at, 0) - factor * load(matrix, own + at, 0)
                store(matrix, other + at, 0, value)


@in_place
def transit(groups: Groups, out: Planes) -> None:
    """Fill `out` with a block like `bordered` for each pair of states that is kept."""
    bordered, matrix = groups.bordered, groups.scratch
    height, width = bordered.shape
    nodes = height - 1
    for at in range(0, out.cells, LANES):
        first_pair, plane = 0, 0
        for own in range(len(groups.sizes)):
            size = groups.sizes[own]
            columns = size * width
            for pair in range(size * size):
                origin, destination = pair // size, pair % size
                corner = origin * height * columns + destination * width
                rate = sum_at(groups.generator, first_pair + pair, at)
                for row in range(height):
                    for column in range(width):
                        entry = spread(bordered[row, column] if origin == destination else 0.0)
                        if row == column and row < nodes:
                            entry = entry - rate
                        store(matrix, corner + row * columns + column, 0, entry)

            for state in range(size):
                for node in range(nodes):
                    row, column = state * height + node, state * width + node
                    _eliminate(matrix, size * height, columns, row, column)

            for pair in range(size * size):
                if groups.kept[first_pair + pair]:
                    corner = pair // size * height * columns + pair % size * width
                    for row in range(height):
                        for column in range(width):
                            entry = load(matrix, corner + row * columns + column, 0)
                            store(out.values, plane, at, entry)
                            plane += 1
            first_pair += size * size
