"""A matrix for each of many cells, with origins as rows, in which zeros take no room.

Most entries of a step's matrices are 0 in every cell. As plain arrays, they made a table take two
to three times as long.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..kernels.matrices import Entries, add_products, find_nonzero


@dataclass(frozen=True, slots=True)
class Matrices:
    """Stands for the array ``values[index]``, whose last axis runs over the cells.

    It is indexed, added and multiplied like one cell's array. The first row of `values` is 0.
    """

    index: np.ndarray
    values: np.ndarray

    @classmethod
    def empty(cls, nonzero: np.ndarray, cells: int) -> "Matrices":
        """Make room for the entries that are marked, in row order."""
        index = nonzero.cumsum().reshape(nonzero.shape) * nonzero
        values = np.empty((np.count_nonzero(nonzero) + 1, cells))
        values[0] = 0
        return cls(index, values)

    @classmethod
    def of(cls, array: np.ndarray) -> "Matrices":
        """Take ``array[..., cell]``."""
        flat = np.ascontiguousarray(array).reshape(math.prod(array.shape[:-1]), array.shape[-1])
        nonzero = np.zeros(len(flat), dtype=bool)
        find_nonzero(flat, nonzero)
        result = cls.empty(nonzero.reshape(array.shape[:-1]), array.shape[-1])
        flat.take(np.flatnonzero(nonzero), axis=0, out=result.values[1:], mode="clip")
        return result

    @classmethod
    def where(cls, marks: np.ndarray, value: np.ndarray | float, cells: int) -> "Matrices":
        """Give the entries that are marked one value, which may differ by cell."""
        values = np.zeros((2, cells))
        values[1] = value
        return cls(marks.astype(np.int64), values)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.index.shape

    @property
    def cells(self) -> int:
        return self.values.shape[1]

    @property
    def nonzero(self) -> np.ndarray:
        return self.index > 0

    def dense(self) -> np.ndarray:
        return self.values[self.index]

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, key: Any) -> "Matrices":
        return Matrices(self.index[key], self.values)

    def reshape(self, *shape: int) -> "Matrices":
        return Matrices(self.index.reshape(shape), self.values)

    def only(self, marks: np.ndarray) -> "Matrices":
        """Keep the entries that are marked, which broadcast, and make the others 0."""
        return Matrices(self.index * marks, self.values)

    def __add__(self, other: "Matrices") -> "Matrices":
        return total([self, other])

    def __mul__(self, other: "Matrices | np.ndarray | float") -> "Matrices":
        """Multiply entry by entry, or by a number for each cell."""
        if not isinstance(other, Matrices):
            other = Matrices.where(np.array(True), other, self.cells)
        both = self.nonzero & other.nonzero
        result = _zeros(both, self.cells)
        terms = result.index[both], (self.index * both)[both], (other.index * both)[both]
        add_products(result.values, self.values, other.values, *terms)
        return result

    def __matmul__(self, other: "Matrices") -> "Matrices":
        left, right = self.nonzero, other.nonzero
        if is_for_blas(left, right):
            return Matrices.of(np.moveaxis(self.by_cell() @ other.by_cell(), 0, -1))
        row, inner, column = np.nonzero(left[:, :, None] & right)
        result = _zeros(left @ right, self.cells)
        terms = result.index[row, column], self.index[row, inner], other.index[inner, column]
        add_products(result.values, self.values, other.values, *terms)
        return result

    def sum(self, axis: int) -> "Matrices":
        result = _zeros(self.index.any(axis=axis, keepdims=True), self.cells)
        self.add_to(result.values, result.index)
        return Matrices(result.index.squeeze(axis), result.values)

    def add_to(self, out: np.ndarray, rows: np.ndarray) -> None:
        """Add each entry to the first cells of its row of `out`. They broadcast."""
        index = self.index + 0 * rows
        rows, index = (rows + 0 * index)[index > 0], index[index > 0]
        add_products(out, self.values, np.ones((1, self.cells)), rows, index, 0 * index)

    def by_cell(self) -> np.ndarray:
        """Give ``[cell, ...]``, as BLAS takes it."""
        return np.ascontiguousarray(self.values.T).take(self.index, axis=1)

    def entries(self, by_cell: bool = False) -> Entries:
        """List the entries for a walk. A first axis, as in `Step.stay`, runs over diagonal blocks.

        `by_cell` lays them out for a walk that takes one cell at a time.
        """
        index = self.index if self.index.ndim == 3 else self.index[None]
        if by_cell:
            block, column, row = np.nonzero(index.swapaxes(1, 2))
            values = np.ascontiguousarray(self.values[index[block, row, column]].T)
            starts, stride = np.arange(len(row)), len(row)
        else:
            block, row, column = np.nonzero(index)
            values, starts, stride = self.values, index[block, row, column] * self.cells, 1
        rows, columns = block * index.shape[1] + row, block * index.shape[2] + column
        rows, columns, starts = np.array([rows, columns, starts], np.uint64)
        return Entries(rows, columns, starts, stride, values.reshape(-1))


def _zeros(nonzero: Any, cells: int) -> Matrices:
    result = Matrices.empty(nonzero, cells)
    result.values[1:] = 0
    return result


def identity(size: int, cells: int) -> Matrices:
    return Matrices.where(np.eye(size, dtype=bool), 1.0, cells)


def total(matrices: Sequence[Matrices]) -> Matrices:
    """Add up matrices, which broadcast."""
    matrices = [own for own in matrices if own.index.any()] or matrices[:1]
    if len(matrices) == 1:
        return matrices[0]
    result = _zeros(sum(own.index for own in matrices) > 0, matrices[0].cells)
    for own in matrices:
        own.add_to(result.values, result.index)
    return result


def concatenate(matrices: Sequence[Matrices], axis: int) -> Matrices:
    if all(own.values is matrices[0].values for own in matrices):
        return Matrices(np.concatenate([own.index for own in matrices], axis), matrices[0].values)
    rows, indexes = [np.zeros((1, matrices[0].cells))], []
    for own in matrices:
        used = np.zeros(len(own.values), dtype=bool)
        used[own.index[own.nonzero]] = True
        indexes.append((np.cumsum(used) + sum(map(len, rows)) - 1)[own.index] * own.nonzero)
        rows.append(own.values[1:] if used[1:].all() else own.values[used])
    return Matrices(np.concatenate(indexes, axis), np.concatenate(rows))


def is_for_blas(left: np.ndarray, right: np.ndarray) -> bool:
    """Tell whether BLAS is quicker for a product of matrices with these entries."""
    terms = left.sum(axis=0) @ right.sum(axis=1)
    return bool(terms > 10_000 and 20 * terms > left.size * right.shape[1])


def closure(linked: Any) -> np.ndarray:
    """Mark all that can be reached in any number of links, none included."""
    reach = (linked | np.eye(len(linked), dtype=bool)).astype(np.float32)
    while ((wider := np.minimum(reach @ reach, 1)) != reach).any():
        reach = wider
    return reach > 0
