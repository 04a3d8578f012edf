"""Values that matrix products made. They stay whole matrices unless a kernel asks for planes."""

import math

import numpy as np

from ...kernels.lanes import aligned, padded
from .entries import Entries, remembered, sums_of


class Whole:
    """``stack[cell, row, column]``, 0 but for its `entries`. A plane is a flat position."""

    def __init__(self, entries: Entries, cells: int) -> None:
        self.entries, self.stack = _by_position(entries), aligned(cells, *entries.shape)
        self._planes: np.ndarray | None = None

    @property
    def planes(self) -> np.ndarray:
        if self._planes is None:
            self._planes = rows_for(math.prod(self.entries.shape), len(self.stack))
            self.update_planes()
        return self._planes

    def update_planes(self) -> None:
        """Copy the stack to the planes, if they have been asked for."""
        if self._planes is not None:
            cells = len(self.stack)
            self._planes[:, :cells] = self.stack.reshape(cells, len(self._planes)).T

    def block(self, entries: Entries) -> np.ndarray | None:
        """Give the part of the stack that some entries of these planes are, if they are one."""
        where = _block(entries, self.entries)
        return None if where is None else self.stack[:, *where]


def rows_for(planes: int, cells: int) -> np.ndarray:
    """Make room for planes that NumPy will fill. The kernels read zeros past the last cell."""
    values = aligned(planes, padded(cells))
    values[:, cells:] = 0
    return values


@remembered
def _by_position(entries: Entries) -> Entries:
    return entries.changed(planes=entries.positions)


@remembered
def _block(entries: Entries, source: Entries) -> tuple[slice, slice] | None:
    sums, (height, width) = sums_of(entries, False), entries.shape
    if not len(sums.results) or len(sums.left) > len(sums.results) or (sums.weights != 1).any():
        return None
    rows, columns = np.divmod(sums.results, width)
    top, left = divmod(int(sums.left[0]), source.shape[1])
    top, left = top - int(rows[0]), left - int(columns[0])
    where = np.s_[top : top + height, left : left + width]
    planes = np.full(source.shape, -2)
    planes[source.rows, source.columns] = source.planes
    seen = np.full(entries.shape, -2)
    seen[rows, columns] = sums.left
    return where if min(top, left) >= 0 and np.array_equal(planes[where], seen) else None
