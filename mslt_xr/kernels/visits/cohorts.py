"""Between cells, which know when a spell began, and slots, which know only its rates.

Each function that carries chances forward has a twin that carries derivatives back.
"""

import math

import numpy as np

from ..jit import inner
from .records import Cells
from .series import Piece


@inner
def late_share(lag: int, clock: float) -> float:
    """Give the share of a cell that is in its late slot.

    Spells are spread evenly over the tick in which they began, but for the one from whose start
    the clock runs. That one stays in the early slot until the next tick.
    """
    ticks = int(clock)
    return 0.0 if lag == ticks + 1 else clock - ticks


@inner
def tick(cells: Cells, chances: np.ndarray) -> None:
    """Make every spell one tick older."""
    for cell in range(len(chances) - 1, -1, -1):
        if cells.older[cell] != cell:
            chances[cells.older[cell]] += chances[cell]
            chances[cell] = 0.0


@inner
def reverse_tick(cells: Cells, slopes: np.ndarray) -> None:
    for cell in range(len(slopes)):
        slopes[cell] = slopes[cells.older[cell]]


@inner
def pool(cells: Cells, clock: float, chances: np.ndarray, pooled: np.ndarray) -> None:
    """Sum the cells' chances by slot."""
    for slot in range(len(pooled)):
        pooled[slot] = chances[slot] if slot < cells.entries else 0.0
    for cell in range(cells.entries, len(chances)):
        late = late_share(cells.lag[cell], clock) * chances[cell]
        pooled[cells.early[cell]] += chances[cell] - late
        pooled[cells.late[cell]] += late


@inner
def reverse_pool(cells: Cells, clock: float, pooled_slopes: np.ndarray, slopes: np.ndarray) -> None:
    """Add to each cell's derivative those of its slots."""
    for cell in range(cells.entries):
        slopes[cell] += pooled_slopes[cell]
    for cell in range(cells.entries, len(slopes)):
        share = late_share(cells.lag[cell], clock)
        slopes[cell] += (1 - share) * pooled_slopes[cells.early[cell]]
        slopes[cell] += share * pooled_slopes[cells.late[cell]]


@inner
def _set_staying(cells: Cells, piece: Piece) -> None:
    for slot in range(len(piece.staying)):
        if slot >= cells.entries or cells.older[slot] != slot:
            piece.staying[slot] = math.exp(-piece.leaving[slot])


@inner
def spread(cells: Cells, clock: float, piece: Piece, chances: np.ndarray) -> None:
    """Give the cells' chances at the end of a piece.

    Older cells only lose people. Whoever else is in a first slot belongs to its entry cell.
    """
    _set_staying(cells, piece)
    for cell in range(cells.entries):
        chances[cell] = piece.moved[cell]
    for cell in range(cells.entries, len(chances)):
        share = late_share(cells.lag[cell], clock)
        early = (1 - share) * chances[cell] * piece.staying[cells.early[cell]]
        late = share * chances[cell] * piece.staying[cells.late[cell]]
        chances[cell] = early + late
        if cells.early[cell] < cells.entries:
            chances[cells.early[cell]] -= early
        if cells.late[cell] < cells.entries:
            chances[cells.late[cell]] -= late


@inner
def reverse_spread(
    cells: Cells, clock: float, piece: Piece, before: np.ndarray, slopes: np.ndarray
) -> None:
    """Set ``moved_slope`` and ``leaving_slope``, and leave in `slopes` the part due to staying."""
    _set_staying(cells, piece)
    for slot in range(len(piece.moved_slope)):
        piece.moved_slope[slot] = slopes[slot] if slot < cells.entries else 0.0
        piece.leaving_slope[slot] = 0.0
    for cell in range(cells.entries):
        slopes[cell] = 0.0
    for cell in range(cells.entries, len(slopes)):
        share = late_share(cells.lag[cell], clock)
        early, late = cells.early[cell], cells.late[cell]
        by_early = (1 - share) * piece.staying[early] * (slopes[cell] - piece.moved_slope[early])
        by_late = share * piece.staying[late] * (slopes[cell] - piece.moved_slope[late])
        piece.leaving_slope[early] -= before[cell] * by_early
        piece.leaving_slope[late] -= before[cell] * by_late
        slopes[cell] = by_early + by_late
