"""Whether, and at what age, a state is first entered."""

from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import Labels
from ..core.schedule import Chunks, Schedule, standardise
from ..core.schema import VARIABLES, Variable
from ..engine.batch import Batch
from ..engine.bridge import Block, over_strata
from ..engine.chain import Chain
from ..engine.plan import DEFAULT_MODEL, plan_for
from ..engine.process import Change
from ..engine.record import record
from .cohort import ratio

_DIMS = VARIABLES["e"].dims
_VARIABLES = {
    "ever": Variable("probability of ever entering the destination", "1", _DIMS),
    "directly": Variable("probability that the first move is to the destination", "1", _DIMS),
    "mean_age": Variable("mean age at first entry, among those who enter", "year", _DIMS),
}


def ever_reaching(
    rates: Schedule, *, model: str = DEFAULT_MODEL, chunks: Chunks = None, **options: Any
) -> xr.Dataset:
    """Give the chance of entering each state before the table's end, and the age at doing so.

    Parameters
    ----------
    rates : DataArray or Dataset
        Rates, probabilities or counts.
    model : {"duration_dependent", "continuous_time", "semi_markov", "markov"}
        ``"continuous_time"`` is exact.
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


def _fill(block: Block, out: dict[str, np.ndarray]) -> None:
    plan, entries = block.plan, block.entries
    live, states = plan.preserved.shape
    for batch in block.whole().split(copies=2):
        spells = Chain(batch.first_spells(), Change(diverted=tuple(range(states))))
        first_moves = spells.expected(lambda step: step.absorbed[:, -states:])
        out["directly"][batch.strata] = spells.at_entry(first_moves, entries)

        # A live state is entered for the first time when the moves into it are made absorbing.
        both = np.zeros((2, len(batch.strata), len(entries), live, states))
        if states > live:
            both[..., live:] = _absorption(batch, (), states - live, entries)
        for target in np.flatnonzero(batch.peak[:, :live].any(axis=0)).tolist():
            both[..., target] = _absorption(batch, (target,), 1, entries)[..., 0]
        waited, ever = np.maximum(both, 0)
        out["ever"][batch.strata] = ever
        out["mean_age"][batch.strata] = plan.grid.bounds[entries, None, None] + ratio(waited, ever)


def _absorption(
    batch: Batch, diverted: tuple[int, ...], last: int, entries: np.ndarray
) -> np.ndarray:
    """Give the years until each of the `last` states is entered (0 if never), and the chance."""
    chain = Chain(batch, Change(diverted, timer=(True,) * batch.plan.live))
    values = chain.at_entry(
        chain.expected(lambda step: step.absorbed[:, 1 - 2 * last :: 2]), entries
    )
    return np.stack([values[:, :, 0::2], values[:, :, 1::2]])
