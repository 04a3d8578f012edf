"""The derivative of an expectancy by every cell of a schedule, from one pass each way.

Raising the rate from i to j for a moment moves those who are in i, so it changes the expectancy by
their number times the difference between what j and i are worth from then on.
"""

from collections.abc import Iterator

import numpy as np

from ..engine.batch import Batch
from ..engine.chain import Chain
from ..engine.limits import cell_widths
from ..engine.matrices import Matrices
from ..engine.step import Step


class Expectancy:
    """The years that one cohort of each stratum of a batch lives in the states that count."""

    def __init__(self, batch: Batch, weights: np.ndarray) -> None:
        self.chain, self._entry = Chain(batch), batch.entries
        self._weights = weights
        self._values = self.chain.expected(self._years)
        #: ``[stratum, origin]``
        self.by_origin = self.chain.at_entry(self._values, self._entry)[:, 0, :, 0]

    def _years(self, step: Step) -> Matrices:
        return step.years_by_state.only(self._weights > 0).sum(axis=1)[:, None]

    def add_slopes(self, shares: np.ndarray, out: np.ndarray) -> None:
        """Add the derivatives for a cohort of ``shares[stratum, origin]`` to the block's `out`."""
        chain, plan, batch = self.chain, self.chain.plan, self.chain.batch
        starts = chain.starts(self._entry, shares[..., None])
        begun = chain.follow(starts._replace(first=np.array([0, plan.live]))).begun
        for step, people, later in zip(chain.steps, begun, self._later(), strict=True):
            if step.cells.size:
                slopes = step.slopes(people[0], *later, self._weights) * (step.widths > 0)
                step.cells.add_back(slopes, step.parts, out)
            is_converted = plan.method == "independent" and not plan.labels.probability
            if is_converted and step is chain.closed[0]:
                # So far these are slopes by the one-step probabilities 2hR / (2 + hR).
                widths = cell_widths(plan)[:, None, None, None]
                out[batch.strata] *= 4 * widths / (2 + widths * batch.rates[batch.strata]) ** 2

    def _later(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Give, for each step, the worth of ending it with the clock running, and of entering."""
        chain, values = self.chain, self._values.running[:, 0]
        stages = [(chain.closed, values[:, 1:], self._values.entrants[:, 0])]
        if open_age := chain.open_age:
            steps, last = open_age.steps, chain.in_open_age(self._years)
            assert last is not None
            later = np.roll(last.reshape(len(last), *steps[0].cells.shape), -1, axis=1)
            entering = later[..., steps[0].stage.restart]
            if len(steps) > 1:
                entering = open_age.entering(last, self._years(steps[1]))
            stages.append((steps, later, entering))

        for steps, later, entering in stages:
            stage = steps[0].stage
            for onward in [stage.following, np.array([stage.restart])][: len(steps)]:
                kept = later.take(onward, axis=-1).reshape(len(later), -1)
                yield kept, entering.reshape(len(entering), -1).repeat(len(onward), axis=1)
