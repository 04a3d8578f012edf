"""The backward walk: what can be expected from each bound on, in each duration class c.

    entering[t] = yields'[t] + stay'[t] @ V[t + 1, restart]
    V[t, c]     = yields[t, c] + stay[t, c] @ V[t + 1, following[c]] + enters[t, c] @ entering[t]

The primed matrices are those of the entrants' step. Cells run over (step, stratum, class).
"""

from typing import Any, NamedTuple

import numpy as np

from .jit import borrowed, inner, kernel
from .matrices import Entries


class Successors(NamedTuple):
    """Where the people of a step's cells go, counted from the first cell of a step."""

    kept: np.ndarray  # [(stratum, class)] their cell in the next step, if the clock runs on
    entered: np.ndarray  # [(stratum, class)] the entrants' cell, which is the stratum
    restarted: np.ndarray  # [stratum] the entrants' cell in the next step


@inner
def walk_back(
    add_product: Any,
    matrices: Any,
    successors: Successors,
    carried: np.ndarray,
    first_step: int,
    values: np.ndarray,
    entering: np.ndarray,
) -> None:
    """Turn each step's yields, as ``[row, column, cell]``, into their total from that step on.

    `values` has one more step, for the last bound. What comes after a step counts for it only if
    it is `carried`. ``add_product(matrix, source, start, cells, out, first)`` adds
    ``matrix[first + i] @ source[start + cells[i]]`` to ``out[first + i]`` for every i.
    """
    (stay, enters, entrants_stay), (kept, entered, restarted) = matrices, successors
    for step in range(len(carried) - 1, first_step - 1, -1):
        now, later, entrants = step * len(kept), (step + 1) * len(kept), step * len(restarted)
        if carried[step]:
            add_product(entrants_stay, values, later, restarted, entering, entrants)
            add_product(stay, values, later, kept, values, now)
        add_product(enters, entering, entrants, entered, values, now)


@inner
def _add_product(
    matrix: tuple[Entries, np.ndarray],
    source: np.ndarray,
    start: int,
    cells: np.ndarray,
    out: np.ndarray,
    first: int,
) -> None:
    (rows, columns, starts, _, values), gathered = matrix
    for column in range(out.shape[1]):
        for row in range(len(source)):
            given, taken = source[row, column, start:], gathered[row]
            for at in range(len(cells)):
                taken[at] = given[cells[at]]
        for entry in range(len(rows)):
            total, factor = out[rows[entry], column, first:], values[starts[entry] :][first:]
            taken = gathered[columns[entry]]
            for at in range(len(cells)):
                total[at] += factor[at] * taken[at]


@kernel
def backward(
    matrices: tuple[tuple[Entries, np.ndarray], ...],
    successors: Successors,
    carried: np.ndarray,
    first_step: int,
    values: np.ndarray,
    entering: np.ndarray,
) -> None:
    """`walk_back` with small matrices. Each comes with room for ``[row, cell of a step]``."""
    matrices, successors, values, entering = borrowed((matrices, successors, values, entering))
    walk_back(_add_product, matrices, successors, carried, first_step, values, entering)
