"""Design matrices, held so that a variable with thousands of levels takes little room."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ...core.errors import InputError

MAX_DESIGN = 250_000_000
#: A matrix with more columns than this is sparse, if most of its cells are empty.
MANY_COLUMNS = 100


class Rows(NamedTuple):
    """A matrix of `width` columns, as the same number of entries for each row.

    `value` and `column` run over rows and entries. A single row of `column` holds for all.
    """

    value: np.ndarray
    column: np.ndarray
    width: int

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Rows":
        """Keep every cell of a matrix."""
        return cls(matrix, np.arange(matrix.shape[1])[None], matrix.shape[1])

    @classmethod
    def without_zeros(cls, matrix: np.ndarray) -> "Rows":
        """Keep the cells that are not 0, and fill shorter rows with zeros."""
        row, column = np.nonzero(matrix)
        entry = np.arange(len(row)) - np.searchsorted(row, row)
        shape = len(matrix), entry.max(initial=-1) + 1
        values, columns = np.zeros(shape), np.zeros(shape, np.int64)
        values[row, entry], columns[row, entry] = matrix[row, column], column
        return cls(values, columns, matrix.shape[1])

    @classmethod
    def side_by_side(cls, parts: Sequence["Rows"]) -> "Rows":
        """Join the columns of several matrices."""
        starts = np.cumsum([0, *(part.width for part in parts)])
        rows = max(len(part.column) for part in parts)
        columns = [
            np.broadcast_to(part.column + start, (rows, part.column.shape[1]))
            for part, start in zip(parts, starts, strict=False)
        ]
        return cls(np.hstack([part.value for part in parts]), np.hstack(columns), int(starts[-1]))

    def times(self, other: "Rows") -> "Rows":
        """Multiply each column by each of another matrix, as an interaction does."""
        check_size(self.value.size * other.value.shape[1])
        value = other.value[:, :, None] * self.value[:, None]
        column = other.column[:, :, None] * self.width + self.column[:, None]
        flat = value.reshape(len(value), -1), column.reshape(len(column), -1)
        return Rows(*flat, self.width * other.width)

    def matrix(self, dense: bool = False) -> Any:
        """Give an array, which is sparse where that pays unless it must be `dense`."""
        rows, entries = self.value.shape
        if entries == self.width and (self.column == np.arange(entries)).all():
            return self.value
        columns = np.broadcast_to(self.column, self.value.shape).ravel()
        cells = self.value.ravel(), columns, np.arange(rows + 1) * entries
        matrix = sparse.csr_array(cells, (rows, self.width), copy=True)
        if not dense and self.width > max(MANY_COLUMNS, 4 * entries):
            return matrix
        check_size(rows * self.width)
        return matrix.toarray()


def check_size(cells: int) -> None:
    """Refuse a design that is too large to hold."""
    if cells > MAX_DESIGN:
        raise InputError(
            f"The design would hold {cells:,} numbers and the limit is {MAX_DESIGN:,}.",
            "Use fewer terms, fewer levels or wider intervals.",
        )


def as_array(matrix: Any) -> np.ndarray:
    """Give a sparse or dense matrix as a dense one."""
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def cross_products(matrix: Any, weight: np.ndarray) -> np.ndarray:
    """Give X'WX, for a weight on each row. It is sparse if X is."""
    return matrix.T @ (matrix * weight[:, None])


class Factorised:
    """A positive definite matrix, dense or sparse, ready to solve. Any other is a `LinAlgError`."""

    def __init__(self, matrix: Any) -> None:
        self.size = matrix.shape[0]
        try:
            if sparse.issparse(matrix):
                # Without pivoting, this is Cholesky's factor in an order that keeps it sparse.
                factors = splu(matrix.tocsc(), "COLAMD", 0, options={"SymmetricMode": True})
                self.solve, pivots = factors.solve, factors.U.diagonal()
            else:
                root = linalg.cho_factor(matrix)
                self.solve, pivots = partial(linalg.cho_solve, root), root[0].diagonal() ** 2
        except (RuntimeError, ValueError) as error:
            raise linalg.LinAlgError from error
        if not (pivots > 0).all():
            raise linalg.LinAlgError
        self.log_determinant = float(np.log(pivots).sum())

    def inverse(self) -> np.ndarray:
        """Give the whole inverse."""
        return self.solve(np.eye(self.size, order="F"))


def independent(products: Any, only_first: bool = False) -> np.ndarray:
    """Mark the columns of X, given X'X, that are no combination of the columns before them."""
    products = as_array(products)
    scale = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1))
    rest = products / scale / scale[:, None]
    kept = np.ones(len(rest), bool)
    while kept.any():
        root, failed_at = linalg.lapack.dpotrf(rest[np.ix_(kept, kept)])
        small = root.diagonal() ** 2 <= 1e-9
        if failed_at:
            small[failed_at - 1] = True
        if not small.any():
            break
        kept[np.flatnonzero(kept)[small.argmax()]] = False
        if only_first:
            break
    return kept


def distinct_rows(columns: Sequence[Any], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows in order of appearance, and give the first position of each."""
    pattern = np.zeros(rows, np.int64)
    for values in columns:
        codes, found = pd.factorize(values)
        pattern = pd.factorize(pattern * len(found) + codes)[0]
    return pattern, np.flatnonzero(np.diff(np.maximum.accumulate(pattern), prepend=-1))
