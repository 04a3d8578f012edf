"""The derivative of an expectancy by every cell of a schedule, from one pass each way.

Raising the rate from i to j for a moment moves those who are in i, so it changes the expectancy by
their number times the difference between what j and i are worth from then on.
"""

from functools import partial

import numpy as np

from ..engine.chain import Chain, Steps
from ..engine.matrices import Matrix, advance, at_cells, shifted, times, transposed
from ..kernels.step import EXPONENTIAL, JUMP
from .moments import weighted_years


def worth(chain: Chain, weights: np.ndarray) -> np.ndarray:
    """Give the expected years in the counted states as ``[state, cell]``."""
    return chain.expected(partial(weighted_years, weights=weights))[:, 0]


def gradient(
    chain: Chain, rates: np.ndarray, values: np.ndarray, weights: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """Differentiate the expectancy of ``start[state, class]``; `values` comes from `worth`."""
    plan = chain.plan
    _, begun = chain.occupancy(start, int(plan.entries[0]))
    result = np.zeros((plan.needed.size, *rates.shape[-2:]))
    for steps in chain.stages:
        stage = steps.stage
        flow = np.tile(weights, 2)[:, None] * steps.widths
        meeting = _meeting(steps, chain.before(begun, steps), chain.after(values, steps), flow)
        for link in steps.links:
            move = (slice(None), link.origin, link.destination)
            gain = meeting.get((link.row, link.column), 0) - meeting.get((link.row, link.row), 0)
            gain = gain * (np.ones_like(steps.widths) if plan.labels.probability else steps.widths)
            if stage.rule == JUMP and not plan.labels.probability:
                rate = at_cells(rates.reshape(result.shape)[move], stage, link.first, link.second)
                gain = gain * 4 / (2 + steps.widths * rate) ** 2
            for half in (link.first, link.second):
                result[move] += np.bincount(stage.cells[half], gain / 2, len(result))
    return result.reshape(rates.shape)


def _meeting(steps: Steps, begun: np.ndarray, later: np.ndarray, flow: np.ndarray) -> Matrix:
    """Give, for each (row, column), the step's mean of the people in one times the other's worth.

    That is the derivative by that entry of the generator. Absorbing states are worth nothing.
    """
    size, rule = 2 * steps.live, steps.stage.rule
    live = {(i, j): value for (i, j), value in steps.generator.items() if j < size}
    if steps.stage.trapezoid:
        later = later + flow / 2
    if rule != EXPONENTIAL:
        exposure = advance(live, size, size, rule)[1]
        people, value = times(transposed(exposure), begun, size), times(exposure, later, size)
        return {(i, j): people[i] * value[j] for i in range(size) for j in range(size)}

    # Van Loan's (1978) integral: the upper right block of exp([[G, value people'], [0, G]]). One
    # more state, worth 1, feeds in the years lived within the step.
    matrix = live | shifted(live, size + 1)
    if not steps.stage.trapezoid:
        matrix |= {(i, size): flow[i] for i in range(size) if flow[i].any()}
        later = np.concatenate([later, np.ones_like(later[:1])])
    scale = 4 * np.abs(later).max(axis=0) * begun.sum(axis=0)  # keeps the series short
    people = begun / np.where(scale > 1e-290, scale, 1)
    for i, j in np.ndindex(len(later), steps.live):
        matrix[i, size + 1 + j] = later[i] * people[j]
    ends = advance(matrix, 2 * size + 1, size, EXPONENTIAL)[0]
    return {(j - size - 1, i): value * scale for (i, j), value in ends.items() if j > size}
