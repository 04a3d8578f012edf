"""Reading a selection from an array that is kept as a grid of tiles."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, product
from typing import Any, NamedTuple

import numpy as np

from ..memory import check_fits
from ..remedies import Remedy

#: For each axis, a position, a slice or an array of rising positions.
Selection = tuple[Any, ...]
#: For each axis, where each tile starts, and where the last one ends.
Edges = Sequence[Sequence[int]]


class _Cut(NamedTuple):
    """What one row of tiles gives to a selection, along one axis."""

    tile: int
    within: slice | np.ndarray
    target: slice


def edges_of(sizes: Sequence[int]) -> list[int]:
    """Turn the sizes of the tiles along an axis into their edges."""
    return list(accumulate(sizes, initial=0))


def region_of(tile: Sequence[int], edges: Edges) -> tuple[slice, ...]:
    """Give the slices that a tile covers."""
    return tuple(slice(axis[at], axis[at + 1]) for at, axis in zip(tile, edges, strict=True))


def gather(
    selection: Selection,
    edges: Edges,
    dtype: np.dtype,
    read: Callable[[tuple[int, ...], Selection], np.ndarray],
) -> np.ndarray:
    """Put a selection together by calling ``read(tile, within)`` for each tile that it touches."""
    positions = [np.arange(axis[-1])[key] for key, axis in zip(selection, edges, strict=True)]
    axes = [list(_cuts(np.atleast_1d(at), axis)) for at, axis in zip(positions, edges, strict=True)]
    size = np.dtype(dtype).itemsize * math.prod(at.size for at in positions)
    check_fits(
        size, "Reading these values", Remedy("Select fewer, or pass {chunks}.", chunks="auto")
    )
    result = np.empty([at.size for at in positions], dtype)
    for cuts in product(*axes):
        target: Selection = (*(cut.target for cut in cuts), ...)
        result[target] = read(tuple(cut.tile for cut in cuts), tuple(cut.within for cut in cuts))
    return result.reshape([at.size for at in positions if at.ndim])


def pick(values: np.ndarray, within: Selection) -> np.ndarray:
    """Index each axis on its own, by slices or arrays."""
    for axis, key in enumerate(within):
        values = values[(slice(None),) * axis + (key,)]
    return values


def _cuts(positions: np.ndarray, edges: Sequence[int]) -> Iterator[_Cut]:
    bounds = np.searchsorted(positions, edges)
    for tile in np.flatnonzero(np.diff(bounds)).tolist():
        target = slice(bounds[tile], bounds[tile + 1])
        within = positions[target] - edges[tile]
        if (np.diff(within) == 1).all():
            yield _Cut(tile, slice(int(within[0]), int(within[-1]) + 1), target)
        else:
            yield _Cut(tile, within, target)
