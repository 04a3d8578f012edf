"""Arithmetic on *planes*: a small matrix for each of many cells, held as ``[entry, cell]``."""

from typing import Any, NamedTuple

import numpy as np

from .groups import group
from .jit import in_place, inner
from .lanes import LANES, load, prefetch, scatter, spread, store

#: The plane that stands for the number 1 in every cell.
ONE = -1
#: The row of `Reading.cells` that is the same for all classes: the entrants'.
SHARED_ROW = 2
#: Products are formed for so many cells at a time, so that their factors stay in the cache.
_RUN = 512


@group
class Terms(NamedTuple):
    """Sums of products. Those of ``results[k]`` lie from ``starts[k]`` to ``starts[k + 1]``."""

    results: np.ndarray
    starts: np.ndarray
    left: np.ndarray
    right: np.ndarray
    weights: np.ndarray


@group
class Sums(NamedTuple):
    """Terms, with the planes of their two factors."""

    terms: Terms
    left: np.ndarray
    right: np.ndarray


@group
class Planes(NamedTuple):
    values: np.ndarray
    cells: int


@group
class Stack(NamedTuple):
    """The whole matrices of the cells from `first` on, end to end."""

    flat: np.ndarray
    first: int
    offsets: np.ndarray  # scratch, by lane


@group
class Links(NamedTuple):
    """A matrix by rows. The entries of row i lie from ``starts[i]`` to ``starts[i + 1]``."""

    starts: np.ndarray
    planes: np.ndarray
    columns: np.ndarray
    values: np.ndarray


@group
class Reading(NamedTuple):
    """Where planes come from in a table ``[stratum, cell of the table * size + position]``.

    The planes of a *part* are the mean of two rows of `cells`. Their own cells run over (step,
    stratum, class).
    """

    table: np.ndarray
    strata: np.ndarray
    cells: np.ndarray  # [row, step, class] of the table
    size: int
    soon: int  # how far on the next age lies
    reachable: np.ndarray  # [step] how many of the `classes` anybody can be in
    classes: np.ndarray  # in the order in which they are reached
    rows: np.ndarray  # [part, 2]
    starts: np.ndarray  # [part] its first plane
    positions: np.ndarray  # [plane]


@inner
def foresee(values: np.ndarray, at: int) -> None:
    """Ask the cache for a vector of every plane. The processor cannot follow so many streams."""
    for plane in range(len(values)):
        for line in range(0, LANES, 8):
            prefetch(values[plane], at + line)


@inner
def sum_at(sums: Sums, result: int, at: int) -> Any:
    """Give one of the results, for the vector of cells that starts `at`."""
    terms, total = sums.terms, spread(0.0)
    for term in range(terms.starts[result], terms.starts[result + 1]):
        product = spread(terms.weights[term])
        if terms.left[term] != ONE:
            product = product * load(sums.left, terms.left[term], at)
        if terms.right[term] == ONE:
            total += product
        else:
            total += product * load(sums.right, terms.right[term], at)
    return total


@in_place
def multiply(sums: Sums, out: Planes) -> None:
    """Fill a plane of `out` with each of the sums."""
    for first in range(0, out.cells, _RUN):
        last = first + _RUN if first + _RUN < out.cells else out.cells
        for result in range(len(out.values)):
            for at in range(first, last, LANES):
                store(out.values, result, at, sum_at(sums, result, at))


@in_place
def read(reading: Reading, out: Planes) -> None:
    """Fill planes from a table. Cells that nobody can be in get 0."""
    strata, classes, values = len(reading.strata), len(reading.classes), out.values
    for step in range(len(reading.reachable)):
        reachable = reading.reachable[step]
        for stratum in range(strata):
            source = reading.table[reading.strata[stratum]]
            cell = (step * strata + stratum) * classes
            for part in range(len(reading.rows)):
                first = reading.cells[reading.rows[part, 0], step]
                second = reading.cells[reading.rows[part, 1], step]
                planes = range(reading.starts[part], reading.starts[part + 1])
                is_shared = reading.rows[part, 0] == SHARED_ROW
                if is_shared or reachable < classes:
                    for plane in planes:
                        value = source[first[0] * reading.size + reading.positions[plane]]
                        value = value if is_shared and reachable else 0.0
                        for at in range(cell, cell + classes, LANES):
                            store(values, plane, at, spread(value))
                for at in range(0 if is_shared else reachable):
                    own = reading.classes[at]
                    early, late = first[own] * reading.size, second[own] * reading.size
                    for line in range(0, reading.size, 8):
                        prefetch(source, early + reading.soon + line)
                    for plane in planes:
                        position = reading.positions[plane]
                        both = source[early + position] + source[late + position]
                        values[plane, cell + own] = both / 2
    for plane in range(len(reading.positions)):
        store(values, plane, out.cells, spread(0.0))


@in_place
def add_back(planes: Planes, reading: Reading) -> None:
    """Add planes to the cells of the table that `read` would take them from: its transpose."""
    strata, classes = len(reading.strata), len(reading.classes)
    for step in range(len(reading.reachable)):
        for stratum in range(strata):
            target = reading.table[reading.strata[stratum]]
            cell = (step * strata + stratum) * classes
            for part in range(len(reading.rows)):
                first = reading.cells[reading.rows[part, 0], step]
                second = reading.cells[reading.rows[part, 1], step]
                for at in range(reading.reachable[step]):
                    own = reading.classes[at]
                    early, late = first[own] * reading.size, second[own] * reading.size
                    for plane in range(reading.starts[part], reading.starts[part + 1]):
                        half = planes.values[plane, cell + own] / 2
                        target[early + reading.positions[plane]] += half
                        target[late + reading.positions[plane]] += half


@in_place
def to_stack(sums: Sums, out: Stack) -> None:
    """Set each position of whole matrices to its sum."""
    size = len(sums.terms.results)
    cells = len(out.flat) // size
    for first in range(0, cells, LANES):
        at = out.first + first
        for lane in range(LANES):
            out.offsets[lane] = (first + lane if first + lane < cells else first) * size
        for position in range(0, size - 3, 4):
            four = (
                sum_at(sums, position, at),
                sum_at(sums, position + 1, at),
                sum_at(sums, position + 2, at),
                sum_at(sums, position + 3, at),
            )
            scatter(out.flat, out.offsets, position, four)
        for position in range(size - size % 4, size):
            scatter(out.flat, out.offsets, position, (sum_at(sums, position, at),))
