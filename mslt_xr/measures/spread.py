"""How the time spent in a state varies from one life to another."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import Labels
from ..core.schedule import Chunks, Schedule, standardise
from ..core.schema import Variable
from ..engine.bridge import Block, over_strata
from ..engine.chain import Chain
from ..engine.labelled import counted_states
from ..engine.plan import DEFAULT_MODEL, plan_for
from ..engine.process import Change
from ..engine.record import record

_DIMS = ("entry_age", "origin")
_MOMENTS = {
    "e": Variable("expected years in the state", "year", _DIMS),
    "variance": Variable("variance of the years in the state", "year2", _DIMS),
    "sd": Variable("standard deviation of the years in the state", "year", _DIMS),
}


def time_spent(
    rates: Schedule,
    *,
    state: Any = None,
    model: str = DEFAULT_MODEL,
    chunks: Chunks = None,
    **options: Any,
) -> xr.Dataset:
    """Give the mean and variance, between lives, of the total years spent in a state.

    In ``continuous_time``, and with the exponential method of ``markov`` and
    ``duration_dependent``, time is continuous. Otherwise a step counts half for the state at each
    of its ends, as the trapezoid does.

    Parameters
    ----------
    rates : DataArray or Dataset
        Rates, probabilities or counts.
    state : label or list, optional
        The live state, or several taken together. By default all: the length of life.
    model : {"duration_dependent", "continuous_time", "semi_markov", "markov"}
        ``"continuous_time"`` is exact.
    chunks, **options
        As for the model.

    Returns
    -------
    Dataset
        ``e``, ``variance`` and ``sd`` over ``(entry_age, origin)``.

    Examples
    --------
    >>> years = mx.time_spent(mx.example("illness"), state="ill", model="continuous_time")
    >>> ill = years.sel(entry_age=50, origin="healthy")
    >>> bool(ill.sd > ill.e)
    True
    """
    schedule = standardise(rates)
    plan = plan_for(Labels.of(schedule), model, options)
    fill = partial(_fill_moments, counted_states(state, plan.labels.live))
    result = over_strata(fill, plan, [schedule], _MOMENTS, chunks=chunks)
    return record(result, plan, {**options, "state": state})


def _fill_moments(weights: np.ndarray, block: Block, out: dict[str, np.ndarray]) -> None:
    """Half the square of the years is their sum, each weighted by the years before it."""
    for batch in block.batches():
        chain = Chain(batch, Change(timer=tuple(weights > 0)))
        values = chain.expected(
            lambda step: step.years_by_state[:, 1::2].only(weights > 0).sum(axis=1)[:, None]
        )
        both = np.maximum(chain.at_entry(values, block.entries)[..., 0], 0)
        square, mean = 2 * both[..., 0::2], both[..., 1::2]
        out["e"][batch.strata] = mean
        out["variance"][batch.strata] = np.maximum(square - mean**2, 0)
    np.sqrt(out["variance"], out=out["sd"])
