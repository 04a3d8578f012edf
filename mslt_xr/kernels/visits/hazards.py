"""From coefficients to the hazards of one piece, and from their derivatives back.

Age runs by a commutator-free Magnus rule of the fourth order: each half of a
step has constant rates, a fixed blend of those at the step's two Gauss nodes.
"""

import math

import numpy as np

from ..jit import inner
from .records import Factor
from .series import Piece, clear

#: The weights of the node in the piece's own half, and of the other.
NEAR = 0.5 + math.sqrt(3) / 3
FAR = 1 - NEAR


@inner
def _blend(running: Factor, row: int, column: int) -> float:
    """Give the running factor. Only an absurdly steep rate would make the blend negative."""
    return max(NEAR * running.value[row, column] + FAR * running.value[row ^ 1, column], 0.0)


@inner
def set_hazards(
    level: np.ndarray, running: Factor, row: int, length: float, hazard: np.ndarray
) -> None:
    """Give each link's rate times the length. `level` is the fixed factor, by link."""
    for link in range(len(hazard)):
        hazard[link] = length * level[link] * _blend(running, row, running.column[link])


@inner
def add_running_scores(running: Factor, row: int, piece: Piece, score: np.ndarray) -> None:
    """Pass on the derivatives by the links' log hazards. The fixed factor's are only summed."""
    clear(piece.running_slope)
    for link in range(len(piece.hazard_slope)):
        piece.fixed_slope[link] += piece.hazard_slope[link]
        piece.running_slope[running.column[link]] += piece.hazard_slope[link]
    for column in range(len(piece.running_slope)):
        blend = _blend(running, row, column)
        piece.running_slope[column] *= 1 / blend if blend > 1e-300 else 0.0
    for use in range(len(running.coefficient)):
        column, term = running.adds_to[use], running.term[use]
        near = NEAR * running.value[row, column] * running.basis[row, term]
        far = FAR * running.value[row ^ 1, column] * running.basis[row ^ 1, term]
        score[running.coefficient[use]] += piece.running_slope[column] * (near + far)


@inner
def add_fixed_scores(fixed: Factor, row: int, piece: Piece, score: np.ndarray) -> None:
    """Pass on what was summed over a gap, and start the sums again."""
    for use in range(len(fixed.coefficient)):
        value = fixed.basis[row, fixed.term[use]]
        score[fixed.coefficient[use]] += piece.fixed_slope[fixed.adds_to[use]] * value
    clear(piece.fixed_slope)
