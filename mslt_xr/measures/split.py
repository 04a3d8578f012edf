"""When the people in a state entered it."""

from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import Labels
from ..core.schedule import Chunks, Schedule, standardise
from ..core.schema import TABLE_DIMS, Variable
from ..engine.bridge import Block, over_strata
from ..engine.chain import Chain
from ..engine.plan import DEFAULT_MODEL, Needs, plan_for
from ..engine.stages import FIRST


def split_by_entry(
    rates: Schedule, *, model: str = DEFAULT_MODEL, chunks: Chunks = None, **options: Any
) -> xr.DataArray:
    """Split ``P`` by when the current state was entered: the terms of Rajulton's equation 17a.

    The result has one more dimension than ``P``, ``entered``: the duration at the end of the step
    in which ``destination`` was last entered, or 0 for those still in their first spell. Its sum
    over ``entered`` is ``P``. A move that preserves the clock is not an entry here. It needs equal
    steps, and is large: pass ``entry_age``.

    Parameters
    ----------
    rates : DataArray or Dataset
        Rates, probabilities or counts.
    model : {"duration_dependent", "continuous_time", "semi_markov", "markov"}
        ``"continuous_time"`` is exact.
    chunks, **options
        As for the model.

    Examples
    --------
    >>> rates = mx.example("belgium_1970")
    >>> split = mx.split_by_entry(rates, model="semi_markov", method="independent", entry_age=20)
    >>> married = split.sel(duration=10, origin="never_married", destination="married")
    >>> round(married.sel(entered=1).item(), 2)
    0.19
    """
    schedule = standardise(rates)
    plan = plan_for(Labels.of(schedule), model, options, Needs(reports=True, follow=np.inf))
    durations = plan.durations
    variable = Variable("probability of being in the destination", "1", (*TABLE_DIMS, "entered"))
    coords = {"duration": durations, "entered": durations}
    result = over_strata(_fill, plan, [schedule], {"P": variable}, coords=coords, chunks=chunks)
    return result["P"]


def _fill(block: Block, out: dict[str, np.ndarray]) -> None:
    for batch in block.batches():
        chain = Chain(batch)
        for at, entry in enumerate(block.entries.tolist()):
            out["P"][batch.strata, at] = _split(chain, entry)


def _split(chain: Chain, entry: int) -> np.ndarray:
    """Give ``[stratum, duration, origin, destination, entered]`` for one entry age."""
    plan, live = chain.plan, chain.live
    durations, entries = plan.durations, np.array([entry])
    reported = plan.reported[plan.reported >= entry]
    slots = plan.slots(entries, reported)

    def slot_of(bounds: np.ndarray) -> np.ndarray:
        """Give the duration of the first reported bound that is not earlier."""
        return slots[np.searchsorted(reported, bounds)]

    cohorts = chain.follow(chain.starts(entries))
    result = np.zeros((len(durations), len(durations), chain.shape[1], *plan.preserved.shape))
    present = cohorts.present.reshape(live, -1, live, *chain.shape).sum(axis=1)[:, :, reported]
    entered = slot_of(reported[:, None] - plan.classes.squares[FIRST])
    np.add.at(result[..., :live], (slots[:, None], entered), present.transpose(2, 4, 3, 0, 1))

    exits = np.zeros_like(result[0, ..., live:])
    for step, begun in zip(chain.closed, cohorts.begun, strict=False):
        absorbed = step.absorbed.dense().reshape(*step.absorbed.shape, *step.cells.shape)
        people = begun.reshape(*begun.shape[:2], *step.cells.shape)
        by_step = np.einsum("orksc,rjksc->ksoj", people, absorbed)
        np.add.at(exits, slot_of(np.arange(1, chain.shape[0])), by_step)
    by_then = np.tri(len(durations))[..., None, None, None]
    result[..., live:] = exits * by_then

    slots = slots[durations[slots] <= plan.longest_stay(plan.timetable.times[0]) + 1e-9]
    result[np.setdiff1d(np.arange(len(durations)), slots)] = np.nan
    return np.maximum(result, 0).transpose(2, 0, 3, 4, 1)
