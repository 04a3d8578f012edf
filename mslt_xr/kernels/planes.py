"""Arithmetic on *planes*: a small matrix for each of many cells, held as ``[entry, cell]``."""

from typing import Any, NamedTuple

import numpy as np

from .jit import in_place, inner
from .lanes import LANES, load, spread, store

#: The plane that stands for the number 1 in every cell.
ONE = -1
#: The row of `Reading.cells` that is the same for all classes: the entrants'.
SHARED_ROW = 2
#: Products are formed for so many cells at a time, so that their factors stay in the cache.
_RUN = 512


class Terms(NamedTuple):
    """Sums of products. Those of ``results[k]`` lie from ``starts[k]`` to ``starts[k + 1]``."""

    results: np.ndarray
    starts: np.ndarray
    left: np.ndarray
    right: np.ndarray
    weights: np.ndarray


class Links(NamedTuple):
    """A matrix by rows. The entries of row i lie from ``starts[i]`` to ``starts[i + 1]``."""

    starts: np.ndarray
    planes: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Reading(NamedTuple):
    """Where planes come from in a table ``[stratum, cell of the table * size + position]``.

    A plane is the mean of two rows of `cells`. Its own cells run over (step, stratum, class).
    """

    strata: np.ndarray
    cells: np.ndarray  # [row, step, class] offsets into a stratum's table
    reachable: np.ndarray  # [step] how many of the `classes` anybody can be in
    classes: np.ndarray  # in the order in which they are reached
    first_rows: np.ndarray  # [plane]
    second_rows: np.ndarray  # [plane]
    positions: np.ndarray  # [plane]


@inner
def sum_of_terms(terms: Terms, result: int, left: np.ndarray, right: np.ndarray, at: int) -> Any:
    """Give one of the results, for the vector of cells that starts `at`."""
    total = spread(0.0)
    for term in range(terms.starts[result], terms.starts[result + 1]):
        product = spread(terms.weights[term])
        if terms.left[term] != ONE:
            product = product * load(left, terms.left[term], at)
        if terms.right[term] != ONE:
            product = product * load(right, terms.right[term], at)
        total += product
    return total


@in_place
def multiply(
    terms: Terms, left: np.ndarray, right: np.ndarray, cells: int, out: np.ndarray
) -> None:
    """Fill the planes of `out` that the terms have as results."""
    for first in range(0, cells, _RUN):
        last = first + _RUN if first + _RUN < cells else cells
        for result in range(len(terms.results)):
            for at in range(first, last, LANES):
                store(out, terms.results[result], at, sum_of_terms(terms, result, left, right, at))


@in_place
def read(table: np.ndarray, reading: Reading, out: np.ndarray) -> None:
    """Fill planes from a table. Cells that nobody can be in get 0."""
    steps, classes = reading.cells.shape[1:]
    strata = len(reading.strata)
    for step in range(steps):
        reachable = reading.reachable[step]
        for stratum in range(strata):
            source, cell = table[reading.strata[stratum]], (step * strata + stratum) * classes
            for plane in range(len(reading.positions)):
                first = reading.cells[reading.first_rows[plane], step]
                second = reading.cells[reading.second_rows[plane], step]
                position, target = reading.positions[plane], out[plane, cell:]
                is_shared = reading.first_rows[plane] == SHARED_ROW
                if is_shared or reachable < classes:
                    value = source[first[0] + position] if is_shared and reachable else 0.0
                    for at in range(0, classes, LANES):
                        store(out, plane, cell + at, spread(value))
                for at in range(0 if is_shared else reachable):
                    own = reading.classes[at]
                    both = source[first[own] + position] + source[second[own] + position]
                    target[own] = both / 2
    for plane in range(len(reading.positions)):
        store(out, plane, steps * strata * classes, spread(0.0))


@in_place
def add_back(planes: np.ndarray, reading: Reading, table: np.ndarray) -> None:
    """Add planes to the cells of a table that `read` would take them from: its transpose."""
    steps, classes = reading.cells.shape[1:]
    strata = len(reading.strata)
    for step in range(steps):
        for stratum in range(strata):
            target, cell = table[reading.strata[stratum]], (step * strata + stratum) * classes
            for plane in range(len(reading.positions)):
                first = reading.cells[reading.first_rows[plane], step]
                second = reading.cells[reading.second_rows[plane], step]
                position, source = reading.positions[plane], planes[plane, cell:]
                for at in range(reading.reachable[step]):
                    own = reading.classes[at]
                    target[first[own] + position] += source[own] / 2
                    target[second[own] + position] += source[own] / 2


@in_place
def to_stack(terms: Terms, values: np.ndarray, first: int, stack: np.ndarray) -> None:
    """Add sums of planes, from the cell `first` on, to whole matrices ``stack[cell, position]``."""
    for result in range(len(terms.results)):
        position = terms.results[result]
        for term in range(terms.starts[result], terms.starts[result + 1]):
            plane, weight = terms.left[term], terms.weights[term]
            for cell in range(len(stack)):
                stack[cell, position] += weight * (
                    1.0 if plane == ONE else values[plane, first + cell]
                )


@in_place
def from_stack(stack: np.ndarray, positions: np.ndarray, first: int, values: np.ndarray) -> None:
    """Copy some positions of whole matrices into planes, from the cell `first` on."""
    for plane in range(len(positions)):
        for cell in range(len(stack)):
            values[plane, first + cell] = stack[cell, positions[plane]]
