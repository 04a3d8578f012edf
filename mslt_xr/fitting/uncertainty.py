"""Uncertainty as one more dimension, ``draw``."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize

from ..core.errors import InputError, listing
from ..core.lazy import guarded
from ..core.seeds import count, entropy_of
from .checks.record import fingerprint
from .draws.estimates import draw_estimates, is_estimate
from .draws.persons import draw_persons
from .draws.plan import Plan
from .intervals import DRAW
from .survey.histories import warn_of_weights


def draw(
    data: xr.Dataset | pd.DataFrame | Sequence[xr.Dataset | xr.DataArray],
    n: int,
    *,
    seed: int | None = None,
    chunks: int | None = None,
    **options: Any,
) -> Any:
    """Make lazy random draws of a schedule or a prevalence, along a new dimension ``draw``.

    Parameters
    ----------
    data : xarray.Dataset, pandas.DataFrame or list of xarray.Dataset
        What it is decides how it is drawn. Counts: each cell's events are Poisson. A fit: its
        coefficients are normal, with its covariance. The result of `prevalence`: its shares vary
        by their errors. A list of fits and prevalences from one survey: all are drawn together,
        so that their errors are correlated as the design makes them. A fit's ``true_share``
        may follow it there. Histories, a panel or a sample: whole persons or clusters are
        resampled, then counted, fitted or shared out.
    n : int
        The number of draws.
    seed : int, optional
        Draw k depends on the seed and k alone: not on `n`, the chunks or the scheduler. Give
        separate data sets different seeds if their draws are to be compared.
    chunks : int, optional
        Draws in each dask block.
    **options
        For histories, those of `count_histories`; for a panel, those of `fit_panel`, with
        ``formula``; for a sample, those of `prevalence`, with ``age``. All three take a survey
        design, as `prevalence` does. With ``survey_strata`` the bootstrap is Rao and Wu's.

    Returns
    -------
    xarray.Dataset, xarray.DataArray or tuple
        Counts from counts and histories, rates or probabilities from fits and panels, and shares
        from prevalences and samples. Every model takes them. A list gives a tuple, in its order.

    Examples
    --------
    >>> import xarray as xr
    >>> import mslt_xr as mx
    >>> labels = {"age": [60], "origin": ["alive"], "destination": ["dead"]}
    >>> counts = xr.Dataset({"events": xr.DataArray([[[400]]], labels), "exposure": 1e4})
    >>> events = mx.draw(counts, 1000, seed=1).events
    >>> round(float(events.std()))
    20
    """
    n, entropy = count(n, "The number of draws"), entropy_of(seed)
    # dask's token for a DataFrame leaves out its attributes.
    token = tokenize(data, getattr(data, "attrs", None), n, entropy, chunks, options)
    plan = Plan(n, entropy, chunks, token)
    if isinstance(data, pd.DataFrame):
        return guarded(draw_persons(plan, data, options))
    results: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    counted = isinstance(data, xr.Dataset) and {"events", "exposure"} <= set(data.data_vars)
    estimated = bool(results) and all(map(_can_follow, [None, *results], results))
    if not counted and not estimated:
        raise InputError(
            "Draws come from counts; from the whole Dataset that a fit or prevalence gives, or a "
            "list of those; or from a DataFrame of histories, a panel or a sample. Rates alone do "
            "not say how sure they are."
        )
    if options:
        raise InputError(
            f"The options {listing(options)} are for histories and panels only, or a sample.",
            "Draw from that DataFrame, or give a survey design when you fit.",
        )
    for result in (result for result in results if isinstance(result, xr.Dataset)):
        warn_of_weights(result, "these draws")
    if not estimated:
        return guarded(draw_counts(plan, results[0]))
    drawn = tuple(map(guarded, draw_estimates(plan, results)))
    return drawn if isinstance(data, list | tuple) else drawn[0]


def _can_follow(before: Any, result: Any) -> bool:
    """Tell a whole estimate, or the true shares of the fit before it."""
    if isinstance(result, xr.DataArray) and result.name == "true_share":
        return is_estimate(before) and "true_share" in before
    return is_estimate(result)


def draw_counts(plan: Plan, counts: xr.Dataset) -> xr.Dataset:
    """Draw the events, and keep the exposure."""
    events = counts["events"].transpose(*sorted(counts["events"].dims, key=str))
    if not events.chunks:
        plan = plan.for_data(events.shape, fingerprint(events))
    drawn = plan.like(events, _poisson, events.data).transpose(DRAW, *counts["events"].dims)
    return counts[["exposure"]].assign(events=drawn)


def _poisson(random: np.random.Generator, events: np.ndarray) -> np.ndarray:
    """Draw each cell. A missing or impossible count stays, for the model to name its place."""
    usable = (events >= 0) & np.isfinite(events)
    return np.where(usable, random.poisson(np.where(usable, events, 0)), events).astype(float)
