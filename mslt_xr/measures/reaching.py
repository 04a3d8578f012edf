"""Whether, and at what age, a state is first entered."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import Labels
from ..core.schedule import Chunks, Schedule, standardise
from ..core.schema import VARIABLES, Variable
from ..engine.bridge import Block, over_strata
from ..engine.chain import Chain, Steps
from ..engine.plan import Plan, plan_for
from ..engine.record import record
from .cohort import ratio
from .moments import time_integral

_DIMS = VARIABLES["e"].dims
_VARIABLES = {
    "ever": Variable("probability of ever entering the destination", "1", _DIMS),
    "directly": Variable("probability that the first move is to the destination", "1", _DIMS),
    "mean_age": Variable("mean age at first entry, among those who enter", "year", _DIMS),
}


def ever_reaching(
    rates: Schedule, *, model: str = "duration_dependent", chunks: Chunks = None, **options: Any
) -> xr.Dataset:
    """Give the chance of entering each state before the table's end, and the age at doing so.

    Parameters
    ----------
    rates : DataArray or Dataset
        Rates, probabilities or counts.
    model : {"duration_dependent", "semi_markov", "markov"}
    chunks, **options
        As for the model.

    Returns
    -------
    Dataset
        Over ``(entry_age, origin, destination)``: ``ever``, by any path; ``directly``, with the
        first move; and ``mean_age`` at the first entry, NaN if nobody enters. Starting in a state
        is not entering it, so the diagonal is about coming back. Where person-years are
        trapezoids, a move counts as made in the middle of its step.

    Examples
    --------
    >>> reached = mx.ever_reaching(mx.example("belgium_1970"))
    >>> wed = reached.sel(entry_age=15, origin="never_married", destination="married")
    >>> round(float(wed.ever), 2), round(float(wed.mean_age))
    (0.96, 22)
    """
    schedule = standardise(rates)
    plan = plan_for(Labels.of(schedule), model, options)
    return record(over_strata(_fill, plan, [schedule], _VARIABLES, chunks=chunks), plan, options)


def _diverted(plan: Plan, rates: np.ndarray, targets: list[int], place: str) -> Chain:
    """Send the moves into each target to a new absorbing state, which comes after all others."""
    states = rates.shape[-1]
    rates = np.concatenate([rates, rates[..., targets]], axis=-1)
    rates[..., targets] = 0
    labels = replace(plan.labels, states=plan.labels.states + targets)
    preserved = np.zeros(rates.shape[-2:], dtype=bool)
    preserved[:, :states] = plan.preserved
    return Chain(replace(plan, labels=labels, preserved=preserved), rates, place)


def _fill(block: Block, out: dict[str, np.ndarray]) -> None:
    plan, entries = block.plan, block.entries
    states = len(plan.labels.states)
    for stratum, rates in enumerate(block.schedules[0]):
        place = block.place(stratum)
        chain = _diverted(plan, rates, [*range(states)], place)
        first_moves = chain.expected(Steps.absorptions)[:, -states:]
        out["directly"][stratum] = chain.at_entry(first_moves, entries)
        for target in range(states):
            chain = _diverted(plan, rates, [target], place)
            ever, waited = (
                chain.at_entry(values, entries)[..., 0] for values in _first_entry(chain)
            )
            out["ever"][stratum, ..., target] = ever
            out["mean_age"][stratum, ..., target] = plan.grid.bounds[entries, None] + ratio(
                waited, ever
            )


def _first_entry(chain: Chain) -> tuple[np.ndarray, np.ndarray]:
    """Give the chance of entering the last state, and the years until then (0 if never)."""
    ever = chain.expected(lambda steps: steps.absorptions()[:, -1:])

    def waiting(steps: Steps) -> np.ndarray:
        flow = np.zeros((2 * steps.live, 1, len(steps.widths)))
        for row in range(len(flow)):
            flow[row] = steps.generator.get((row, steps.size - 1), 0)
        return time_integral(chain, steps, np.ones(steps.live), ever, flow)

    return ever, chain.expected(waiting)
