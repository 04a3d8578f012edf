"""Where a matrix has entries, and which planes hold them. No value is touched here.

Most moves are impossible, so products are listed term by term. That is done once for each pattern
of moves: whatever is derived from some entries is remembered with them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache, wraps
from typing import Any, Self, TypeVar, cast

import numpy as np

from ...kernels.planes import ONE, Terms

Function = TypeVar("Function", bound=Callable[..., Any])

#: Little is remembered of patterns with so many entries: they are large, and cheap beside a step.
_LARGE = 2500
_MOST_DERIVED = 256
_UNKNOWN = object()


@dataclass(frozen=True, eq=False)
class Entries:
    """Entry k adds ``weights[k]`` times the plane ``planes[k]`` at ``(rows[k], columns[k])``."""

    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray
    planes: np.ndarray
    weights: np.ndarray
    derived: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def plain(cls, shape: tuple[int, int], positions: np.ndarray) -> Self:
        """Give each of some flat positions a plane of its own."""
        rows, columns = np.divmod(positions, max(shape[1], 1))
        return cls(shape, rows, columns, np.arange(len(positions)), np.ones(len(positions)))

    @classmethod
    def constant(cls, matrix: np.ndarray) -> Self:
        """List a matrix that is the same in every cell."""
        rows, columns = np.nonzero(matrix)
        weights = matrix[rows, columns].astype(float)
        return cls(
            (matrix.shape[0], matrix.shape[1]), rows, columns, np.full(len(rows), ONE), weights
        )

    @property
    def positions(self) -> np.ndarray:
        return self.rows * self.shape[1] + self.columns

    def changed(self, **fields: Any) -> Self:
        return replace(self, **fields)

    def only(self, chosen: np.ndarray) -> Self:
        """Keep the entries that a mask or a list of indices chooses."""
        listed = (self.rows, self.columns, self.planes, self.weights)
        return type(self)(self.shape, *(array[chosen] for array in listed))

    def mask(self) -> np.ndarray:
        """Mark the positions that have an entry."""
        result = np.zeros(self.shape, dtype=bool)
        result[self.rows, self.columns] = True
        return result


def remembered(function: Function) -> Function:
    """Keep the result of ``function(entries, *arguments)`` for as long as the entries live."""

    @wraps(function)
    def remembering(entries: Entries, *arguments: Any) -> Any:
        key = (function, *arguments)
        result = entries.derived.get(key, _UNKNOWN)
        if result is _UNKNOWN:
            if len(entries.derived) > (_MOST_DERIVED if len(entries.planes) < _LARGE else 16):
                entries.derived.clear()
            result = entries.derived[key] = function(entries, *arguments)
        return result

    return cast(Function, remembering)


def _from_mask(shape: tuple[int, int], mask: bytes) -> Entries:
    return Entries.plain(shape, np.flatnonzero(np.frombuffer(mask, dtype=bool)))


_small, _large = lru_cache(maxsize=64)(_from_mask), lru_cache(maxsize=2)(_from_mask)


def entries_of(mask: np.ndarray) -> Entries:
    """Give plain entries for a mask: the same ones as last time, with all derived from them."""
    return (_small if mask.size < _LARGE else _large)(mask.shape, mask.tobytes())


def pairs(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List every (i, j) for which ``left[i] == right[j]``."""
    order = np.argsort(right, kind="stable")
    first = np.searchsorted(right[order], left)
    counts = np.searchsorted(right[order], left, side="right") - first
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.repeat(np.arange(len(left)), counts), order[np.repeat(first, counts) + within]


def terms_of(
    results: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    weights: np.ndarray,
    wanted: np.ndarray | None = None,
) -> Terms:
    """Group terms by their result, and join neighbours that are alike.

    The results are those that occur, or else the sorted ones that are `wanted`.
    """
    order = np.argsort(results * (left.max(initial=0) + 2) + left, kind="stable")
    results, left, right = results[order], left[order], right[order]
    differs = np.ones(len(order), dtype=bool)
    differs[1:] = (np.diff(results) != 0) | (np.diff(left) != 0) | (np.diff(right) != 0)
    weights = np.bincount(np.cumsum(differs) - 1, weights[order]).astype(float)
    results, left, right = results[differs], left[differs], right[differs]
    if wanted is None:
        wanted = results[np.diff(results, prepend=-1) != 0]
    starts = np.append(np.searchsorted(results, wanted), len(results))
    left, right = left.astype(np.int32), right.astype(np.int32)
    return Terms(wanted.astype(np.int64), starts, left, right, weights)


@remembered
def sums_of(entries: Entries, every_position: bool = False) -> Terms:
    """Give the terms that add up each position, whose results are the flat positions."""
    wanted = np.arange(entries.shape[0] * entries.shape[1]) if every_position else None
    ones = np.full(len(entries.planes), ONE)
    return terms_of(entries.positions, entries.planes, ones, entries.weights, wanted)


def as_planes(shape: tuple[int, int], terms: Terms) -> tuple[Entries, Terms]:
    """Give plain entries for results that are flat positions, and terms that fill their planes."""
    entries = Entries.plain(shape, terms.results)
    return entries, terms._replace(results=entries.planes)


def closure(linked: np.ndarray) -> np.ndarray:
    """Mark all that can be reached in any number of links, none included."""
    reach = linked | np.eye(len(linked), dtype=bool)
    while ((wider := mask_product(reach, reach)) != reach).any():
        reach = wider
    return reach


def mask_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Mark where a product has entries. Floats multiply much faster than booleans."""
    return left.astype(np.float32) @ right.astype(np.float32) > 0
