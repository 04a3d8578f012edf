"""Design matrices: their size, their rank and their distinct rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from ...core.errors import InputError

MAX_DESIGN = 250_000_000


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
    """Give X'WX, for a weight on each row."""
    return as_array(matrix.T @ (matrix * weight[:, None]))


def independent(products: np.ndarray) -> np.ndarray:
    """Mark the columns of X, given X'X, that are no combination of the columns before them."""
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
    return kept


def distinct_rows(columns: Sequence[Any], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows in order of appearance, and give the first position of each."""
    pattern = np.zeros(rows, np.int64)
    for values in columns:
        codes, found = pd.factorize(values)
        pattern = pd.factorize(pattern * len(found) + codes)[0]
    return pattern, np.flatnonzero(np.diff(np.maximum.accumulate(pattern), prepend=-1))
