"""The second step of a backward recursion: sums over time of a value that is itself expected."""

import numpy as np

from ..engine.chain import Chain, Steps
from ..engine.matrices import Matrix, advance, shifted, times
from ..kernels.step import EXPONENTIAL


def weighted_years(steps: Steps, weights: np.ndarray) -> np.ndarray:
    """Give a step's years in the states, weighted, as ``[state, 1, cell]``."""
    return np.einsum("ijc,j->ic", steps.years_by_state(), weights)[:, None]


def clocked(steps: Steps, weights: np.ndarray) -> tuple[Matrix, Matrix]:
    """Give an exponential step's matrix and exposure, each times the weighted years until then.

    They are the upper right blocks of the step of [[G, W], [0, G]] (Van Loan 1978).
    """
    size = steps.size
    matrix = steps.generator | shifted(steps.generator, size)
    for i in np.flatnonzero(np.tile(weights, 2)).tolist():
        matrix[i, size + i] = weights[i % steps.live] * steps.widths
    ends, exposure = (
        {(i, j - size): value for (i, j), value in whole.items() if j >= size}
        for whole in advance(matrix, 2 * size, steps.live, EXPONENTIAL)
    )
    return ends, exposure


def time_integral(
    chain: Chain, steps: Steps, weights: np.ndarray, values: np.ndarray, flow: np.ndarray
) -> np.ndarray:
    """Give a step's part of the integral over time of weight times value, as ``[state, 1, cell]``.

    `values` comes from `Chain.expected`, and grows within a step at ``flow[row, 1, cell]``.
    """
    live, later = steps.live, chain.after(values, steps)
    if steps.stage.trapezoid:
        half = np.tile(weights, 2)[:, None, None] * steps.widths / 2
        return half[:live] * chain.before(values, steps) + times(steps.ends, half * later, live)
    ends, exposure = clocked(steps, weights)
    return times(ends, later, live) + times(exposure, flow, live)
