"""The derivative of an expectancy by every cell of a schedule, from one pass each way.

Raising the rate from i to j for a moment moves those who are in i, so it changes the expectancy by
their number times the difference between what j and i are worth from then on.
"""

import numpy as np

from ...engine.limits import cell_widths
from ...engine.matrices.matrix import Matrix, constant
from ...engine.steps.leg import Leg
from ...engine.steps.moves import LIVING
from ...engine.walks.batch import Batch
from ...engine.walks.chain import Chain


class Expectancy:
    """The years that one cohort of each stratum of a batch lives in the states that count."""

    def __init__(self, batch: Batch, weights: np.ndarray) -> None:
        self.chain, self._entry = Chain(batch, LIVING), batch.plan.entries
        self._weights = constant(tuple((weight,) for weight in weights.tolist()))
        self._values = self.chain.expected(self._years)
        #: ``[stratum, origin]``
        self.by_origin = self.chain.at_entry(self._values, self._entry)[:, 0, :, 0]

    def _years(self, leg: Leg) -> Matrix:
        return leg.years_by_state @ self._weights

    def add_slopes(self, shares: np.ndarray, out: np.ndarray) -> None:
        """Add the derivatives for a cohort of ``shares[stratum, origin]`` to the block's `out`."""
        chain, plan, batch = self.chain, self.chain.plan, self.chain.batch
        starts = chain.starts(self._entry, np.array([plan.start]), shares[..., None])
        begun = chain.follow(starts._replace(first=np.array([0, plan.live]))).begun
        after = chain.after(self._values, self._years)
        for leg, people, later in zip(chain.legs, begun, after, strict=True):
            slopes = leg.slopes(Matrix.of(people), Matrix.of(later), self._weights)
            leg.cells.add_back(slopes.plain(), leg.parts, out)
            is_converted = plan.method == "independent" and not plan.labels.probability
            if is_converted and leg is chain.closed[0]:
                # So far these are slopes by the one-step probabilities 2hR / (2 + hR).
                widths = cell_widths(plan)[:, None, None, None]
                out[batch.strata] *= 4 * widths / (2 + widths * batch.rates[batch.strata]) ** 2
