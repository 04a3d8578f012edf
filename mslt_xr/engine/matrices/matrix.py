"""A sparse matrix for each of many cells, with the operators of one matrix."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache, wraps
from typing import Any, NamedTuple

import numpy as np

from ...kernels import planes
from ...kernels.lanes import LANES, aligned, padded
from ...kernels.planes import ONE, Links, Planes, Sums, Terms
from .entries import (
    Entries,
    as_planes,
    entries_of,
    mask_product,
    pairs,
    remembered,
    sums_of,
    terms_of,
)
from .tape import run
from .whole import Whole, rows_for

_NO_PLANES = np.empty((0, 0))


class Matrix:
    """`entries` says where the planes of ``values[plane, cell]`` stand. Origins are rows.

    Slices, transposes and other rearrangements are views: they share the values. A constant
    matrix has no planes and no cells, and fits any other.
    """

    __slots__ = ("cells", "entries", "source")

    def __init__(
        self, entries: Entries, source: np.ndarray | Whole = _NO_PLANES, cells: int = 0
    ) -> None:
        self.entries, self.source, self.cells = entries, source, cells

    @property
    def values(self) -> np.ndarray:
        return self.source.planes if isinstance(self.source, Whole) else self.source

    @classmethod
    def whole(cls, source: Whole) -> "Matrix":
        """View whole matrices that a `run` has just filled."""
        run(source.update_planes)
        return cls(source.entries, source, len(source.stack))

    @classmethod
    def empty(cls, entries: Entries, cells: int) -> "Matrix":
        """Make room for plain entries. The kernels fill whole vectors, past the last cell."""
        return cls(entries, aligned(len(entries.planes), padded(cells)), cells)

    @classmethod
    def of(cls, array: np.ndarray) -> "Matrix":
        """Copy ``array[row, column, cell]``."""
        rows, columns, cells = array.shape
        return cls(entries_of(np.ones((rows, columns), dtype=bool)), _copied(array), cells)

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.shape

    @property
    def T(self) -> "Matrix":
        return _transposed(self)

    def __getitem__(self, index: tuple[slice, slice]) -> "Matrix":
        rows, columns = index
        return _sliced(self, rows.indices(self.shape[0]), columns.indices(self.shape[1]))

    def at(self, row: int, column: int, shape: tuple[int, int]) -> "Matrix":
        """Place this as a block of a larger matrix, with its corner at (row, column)."""
        return _placed(self, row, column, shape)

    def kron(self, constant: "Matrix") -> "Matrix":
        """Give the Kronecker product: each entry becomes itself times a constant block."""
        return _kron(self, constant.entries)

    def __add__(self, other: "Matrix") -> "Matrix":
        if self.source is _NO_PLANES and other.source is not _NO_PLANES:
            return other + self
        if other.source is self.source or other.source is _NO_PLANES:
            return _joined(self, other.entries, 0)
        both = aligned(len(self.values) + len(other.values), padded(self.cells))
        run(np.concatenate, [self.values, other.values], 0, both)
        return _joined(Matrix(self.entries, both, self.cells), other.entries, len(self.values))

    def __sub__(self, other: "Matrix") -> "Matrix":
        return self + other * -1.0

    def __mul__(self, factor: "float | Matrix") -> "Matrix":
        """Multiply by a number, or by a 1 by 1 matrix that holds a number for each cell."""
        if not isinstance(factor, Matrix):
            return _scaled(self, factor)
        entries, terms = _scaling(self.entries)
        return _evaluate(entries, terms, self, factor, factor.cells)

    def __matmul__(self, other: "Matrix") -> "Matrix":
        if other.source is _NO_PLANES:
            return _times_constant(self, other.entries)
        if self.source is _NO_PLANES:
            return (other.T @ self.T).T
        entries, terms = _product(self.entries, other.entries)
        if terms is not None:
            return _evaluate(entries, terms, self, other, self.cells)
        result = Whole(entries, self.cells)
        run(_multiply_whole, self, other, result.stack)
        return Matrix.whole(result)

    def every(self, count: int) -> "Matrix":
        """Keep the first of every so many cells."""
        kept = self.values[:, : self.cells : count]
        return Matrix(self.entries, _copied(kept), kept.shape[1])

    def only(self, cells: np.ndarray) -> "Matrix":
        """Keep some of the cells."""
        if self.source is _NO_PLANES:
            return self
        return Matrix(self.entries, _copied(self.values.take(cells, axis=1)), len(cells))

    def among(self, cells: np.ndarray, count: int) -> "Matrix":
        """Make these some of `count` cells, with 0 in the others."""
        plain = self.plain()
        values = np.zeros((len(plain.values), padded(count)))
        values[:, cells] = plain.values[:, : len(cells)]
        return Matrix(plain.entries, values, count)

    def plain(self, cells: int = 0) -> "Matrix":
        """Add up each position into a plane of its own. A constant needs the number of `cells`."""
        entries, terms = _summing(self.entries)
        if terms is None:
            return self
        return _evaluate(entries, terms, self, self, cells or self.cells)

    def sums(self, every_position: bool = False) -> Sums:
        """Give the form in which a kernel adds up each position that has entries, or every one."""
        return Sums(sums_of(self.entries, every_position), self.values, self.values)

    @property
    def planes(self) -> Planes:
        return Planes(self.values, self.cells)

    def array(self) -> np.ndarray:
        """Give ``[row, column, cell]``."""
        out = aligned(self.shape[0] * self.shape[1], padded(self.cells))
        planes.multiply(self.sums(every_position=True), Planes(out, self.cells))
        return out[:, : self.cells].reshape(*self.shape, self.cells)

    def stack(self, span: range) -> np.ndarray:
        """Give some cells as whole matrices, ``[cell, row, column]``, which must not be changed."""
        block = self.source.block(self.entries) if isinstance(self.source, Whole) else None
        if block is not None:
            return block[span.start : span.stop]
        out = aligned(len(span), *self.shape)
        if len(self.entries.planes):
            stack = planes.Stack(out.ravel(), span.start, np.empty(LANES, dtype=np.int64))
            planes.to_stack(self.sums(every_position=True), stack)
        else:
            out[:] = 0
        return out

    def links(self) -> Links:
        """Give the form that the walks read."""
        plain = self.plain()
        return Links(*_by_rows(plain.entries), plain.values)


@lru_cache(maxsize=256)
def constant(rows: tuple[tuple[float, ...], ...]) -> Matrix:
    """Make a small matrix that is the same in every cell."""
    return Matrix(Entries.constant(np.array(rows)))


@lru_cache(maxsize=256)
def diagonal(values: tuple[float, ...]) -> Matrix:
    """Make a constant diagonal matrix."""
    return Matrix(Entries.constant(np.diag(values)))


def identity(size: int) -> Matrix:
    return diagonal((1.0,) * size)


def ones(rows: int, columns: int) -> Matrix:
    return constant(((1.0,) * columns,) * rows)


def by_cell(values: np.ndarray) -> Matrix:
    """Make a 1 by 1 matrix of a number for each cell."""
    return Matrix.of(values.reshape(1, 1, -1))


def view(rearrange: Callable[..., Entries]) -> Callable[..., Matrix]:
    """Turn a function of entries, and of hashable arguments, into one that views a matrix."""
    remembering = remembered(rearrange)

    @wraps(rearrange)
    def viewing(matrix: Matrix, *arguments: Any) -> Matrix:
        return Matrix(remembering(matrix.entries, *arguments), matrix.source, matrix.cells)

    return viewing


def span_length(size: int) -> int:
    """Count the cells to take at once as whole matrices of `size` rows: a vector, if it fits."""
    return max(min(LANES, 2**23 // size**2), 1)


def spans(cells: int, size: int) -> Iterator[range]:
    """Cut cells into such runs."""
    length = span_length(size)
    return (range(first, min(first + length, cells)) for first in range(0, cells, length))


def is_dense(terms: float, rows: int, inner: int, columns: int) -> bool:
    """Tell whether a product of so many terms is quicker as one of whole matrices."""
    return terms > 10_000 and 20 * terms > rows * inner * columns


def pull_back(source: Matrix, seen: Matrix, people: Matrix, worth: Matrix) -> Matrix:
    """Differentiate the trace of ``people @ seen @ worth`` by the entries of a plain `source`.

    `seen` is a view of `source`. The result has the cells of `people` and `worth`.
    """
    if people.source is not _NO_PLANES and _is_dense_product(people.entries, seen.entries):
        people, worth = identity(seen.shape[0]), worth @ people
    entries, terms = _pulling(seen.entries, source.entries, people.entries, worth.entries)
    cells = (worth if people.source is _NO_PLANES else people).cells
    return _evaluate(entries, terms, people, worth, cells)


def _copied(array: np.ndarray) -> np.ndarray:
    """Copy ``array[..., cell]`` into planes."""
    values = rows_for(math.prod(array.shape[:-1]), array.shape[-1])
    run(np.copyto, values[:, : array.shape[-1]].reshape(array.shape), array)
    return values


def _multiply_whole(left: Matrix, right: Matrix, out: np.ndarray) -> None:
    for span in spans(len(out), max(*left.shape, *right.shape)):
        np.matmul(left.stack(span), right.stack(span), out=out[span.start : span.stop])


def _evaluate(entries: Entries, terms: Terms, left: Matrix, right: Matrix, cells: int) -> Matrix:
    result = Matrix.empty(entries, cells)
    run(planes.multiply, Sums(terms, left.values, right.values), result.planes)
    return result


@view
def _transposed(entries: Entries) -> Entries:
    return entries.changed(shape=entries.shape[::-1], rows=entries.columns, columns=entries.rows)


@view
def _sliced(entries: Entries, rows: tuple[int, ...], columns: tuple[int, ...]) -> Entries:
    def renumbered(index: np.ndarray, length: int, kept: range) -> np.ndarray:
        numbers = np.full(length, -1)
        numbers[kept.start : kept.stop : kept.step] = np.arange(len(kept))
        return numbers[index]

    new_rows = renumbered(entries.rows, entries.shape[0], range(*rows))
    new_columns = renumbered(entries.columns, entries.shape[1], range(*columns))
    shape = len(range(*rows)), len(range(*columns))
    moved = entries.changed(shape=shape, rows=new_rows, columns=new_columns)
    return moved.only((new_rows >= 0) & (new_columns >= 0))


@view
def _placed(entries: Entries, row: int, column: int, shape: tuple[int, int]) -> Entries:
    return entries.changed(shape=shape, rows=entries.rows + row, columns=entries.columns + column)


@view
def _kron(entries: Entries, block: Entries) -> Entries:
    height, width = block.shape
    return Entries(
        (entries.shape[0] * height, entries.shape[1] * width),
        np.add.outer(entries.rows * height, block.rows).ravel(),
        np.add.outer(entries.columns * width, block.columns).ravel(),
        np.repeat(entries.planes, len(block.planes)),
        np.outer(entries.weights, block.weights).ravel(),
    )


@view
def _joined(entries: Entries, other: Entries, first_plane: int) -> Entries:
    assert entries.shape == other.shape
    other_planes = np.where(other.planes == ONE, ONE, other.planes + first_plane)
    return Entries(
        entries.shape,
        np.concatenate([entries.rows, other.rows]),
        np.concatenate([entries.columns, other.columns]),
        np.concatenate([entries.planes, other_planes]),
        np.concatenate([entries.weights, other.weights]),
    )


@view
def _scaled(entries: Entries, factor: float) -> Entries:
    return entries.changed(weights=entries.weights * factor)


@view
def _times_constant(entries: Entries, other: Entries) -> Entries:
    assert entries.shape[1] == other.shape[0]
    own, theirs = pairs(entries.columns, other.rows)
    return Entries(
        (entries.shape[0], other.shape[1]),
        entries.rows[own],
        other.columns[theirs],
        entries.planes[own],
        entries.weights[own] * other.weights[theirs],
    )


@remembered
def _scaling(entries: Entries) -> tuple[Entries, Terms]:
    sums = sums_of(entries)
    return as_planes(entries.shape, sums._replace(right=np.zeros_like(sums.right)))


@remembered
def _summing(entries: Entries) -> tuple[Entries, Terms | None]:
    sums = sums_of(entries)
    is_single = len(sums.results) == len(entries.planes)
    if is_single and (entries.weights == 1).all() and (entries.planes != ONE).all():
        return entries, None
    return as_planes(entries.shape, sums)


@remembered
def _is_dense_product(left: Entries, right: Entries) -> bool:
    inner = left.shape[1]
    assert inner == right.shape[0]
    terms = np.bincount(left.columns, minlength=inner) @ np.bincount(right.rows, minlength=inner)
    return is_dense(int(terms), *left.shape, right.shape[1])


@remembered
def _product(left: Entries, right: Entries) -> tuple[Entries, Terms | None]:
    shape = left.shape[0], right.shape[1]
    if _is_dense_product(left, right):
        return Entries.plain(shape, np.flatnonzero(mask_product(left.mask(), right.mask()))), None
    i, j = pairs(left.columns, right.rows)
    positions = left.rows[i] * shape[1] + right.columns[j]
    weights = left.weights[i] * right.weights[j]
    return as_planes(shape, terms_of(positions, left.planes[i], right.planes[j], weights))


@remembered
def _pulling(seen: Entries, source: Entries, people: Entries, worth: Entries) -> tuple[Any, Terms]:
    seen = seen.only(seen.planes != ONE)
    own, person = pairs(seen.rows, people.columns)
    pair, value = pairs(seen.columns[own] * worth.shape[1] + people.rows[person], worth.positions)
    own, person = own[pair], person[pair]
    position_of = np.zeros(source.planes.max(initial=0) + 2, dtype=np.int64)
    position_of[source.planes] = source.positions
    known = np.isin(seen.planes[own], source.planes)
    own, person, value = own[known], person[known], value[known]
    weights = seen.weights[own] * people.weights[person] * worth.weights[value]
    positions = position_of[seen.planes[own]]
    terms = terms_of(positions, people.planes[person], worth.planes[value], weights)
    return as_planes(source.shape, terms)


class _Rows(NamedTuple):
    starts: np.ndarray
    planes: np.ndarray
    columns: np.ndarray


@remembered
def _by_rows(entries: Entries) -> _Rows:
    order = np.argsort(entries.positions, kind="stable")
    starts = np.searchsorted(entries.rows[order], np.arange(entries.shape[0] + 1))
    return _Rows(starts, entries.planes[order], entries.columns[order])
