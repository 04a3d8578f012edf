"""Smooth rates from counts or histories, by one Poisson regression for each transition."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ..core.errors import InputError, check_choice, listing
from ..core.meaning import record_meaning, weighted_by
from ..core.progress import with_progress
from ..core.schema import describe
from .checks.record import MOVE_DIMS, Evidence, Move, fingerprint
from .frame.formulas import names_in
from .frame.links import LOG
from .frame.result import build_fit
from .poisson.advice import fit_by_default, warn_of_misfit
from .poisson.counts import Counts, grid_at, lay_out
from .poisson.regression import MoveFit, fit_move, warn_of_absent_moves
from .survey.design import DESIGN_OPTIONS
from .survey.histories import prepare_surveyed, warn_of_weights

#: The options that say how histories are counted.
COUNTING = ("age", "duration", "year", "by", "time_in_state", "preserve", *DESIGN_OPTIONS)

Formula = str | Mapping[Move, str] | None


@with_progress("Fitting")
def fit_rates(
    counts: xr.Dataset | pd.DataFrame,
    formula: Formula = None,
    *,
    at: Mapping[str, Any] | None = None,
    age: Iterable[float] | None = None,
    duration: Iterable[float] | None = None,
    year: Iterable[float] | None = None,
    by: str | Sequence[str] | None = None,
    time_in_state: str | float | None = None,
    preserve: Iterable[Move] | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    survey_strata: str | None = None,
    replicate_weights: str | Sequence[str] | None = None,
    replicate_scale: str | float | Sequence[float] | None = None,
    domain: str | None = None,
) -> xr.Dataset:
    """Fit a Poisson regression to each transition, and predict a complete schedule.

    The logarithm of a rate is linear in the formula's terms, with log exposure as the offset.

    Parameters
    ----------
    counts : xarray.Dataset or pandas.DataFrame
        ``events`` and ``exposure``, as `count_histories` and `read_counts` give them, or the
        histories themselves. Cells with no exposure are predicted. A transition with no event at
        all is impossible.
    formula : str or mapping, optional
        The right-hand side of a patsy formula, such as ``"spline(age, 4) + sex"``, or a mapping
        from ``(origin, destination)`` to one. ``age`` and ``duration`` are the midpoints of the
        intervals. ``spline(x, df)`` is a natural cubic spline with knots at quantiles of the
        transition's events. Strata that no formula names are fitted separately. The default is
        a spline in age plus one in log duration, with more freedom where there are more events.
        A formula is run as Python code, so never take one from a source that you do not trust.
    at : mapping, optional
        The values to predict at, by name: lower bounds of ``age``, ``duration`` and ``year``, and
        values of covariates. By default, the cells of the counts. The fit is the same either way.
    age, duration, year, by, time_in_state, preserve : optional
        For histories: how to count them, as in `count_histories`.
    weights, cluster, survey_strata, replicate_weights, replicate_scale, domain : optional
        For histories: the survey design, as in `prevalence`.

    Returns
    -------
    xarray.Dataset
        ``rate``, so that every model takes the fit as a schedule; ``coefficient``,
        ``standard_error`` and ``covariance`` by transition and ``term``; each transition's
        ``formula`` and ``deviance``; the ``design`` from which `draw` predicts; and the
        ``log_likelihood`` and the ``observed`` and ``expected`` events, for the checks of fit.
        Under a survey design the errors allow for it, and ``influence`` holds each cluster's part.

    Warns
    -----
    InputWarning
        Where the fit is grossly off at some age or duration, with a formula that mends it; and
        where a transition has too few events for the default formula, and gets a simpler one.

    Examples
    --------
    >>> import xarray as xr
    >>> import mslt_xr as mx
    >>> labels = {"age": [60, 61, 62], "origin": ["alive"], "destination": ["dead"]}
    >>> deaths = xr.DataArray([[[10]], [[0]], [[40]]], labels)
    >>> counts = xr.Dataset({"events": deaths, "exposure": ("age", [1000, 0, 1000])})
    >>> fit = mx.fit_rates(counts, "age")
    >>> fit.rate.sel(origin="alive", destination="dead").values.round(6).tolist()
    [0.01, 0.02, 0.04]
    """
    options = {n: value for n, value in locals().items() if n in COUNTING and value is not None}
    named = set() if formula is None else names_in(formula)
    if isinstance(counts, pd.DataFrame):
        laid_out, weighted = _count(counts, named, options), None
    elif options:
        raise InputError(
            f"The options {listing(options)} are for histories, and these are counts.",
            "Pass the histories themselves, with {age}.",
        )
    else:
        laid_out, weighted = lay_out(counts, named), weighted_by(counts)
        warn_of_weights(counts, "the standard errors")
    grid = grid_at(laid_out, at)
    fits = _fit_moves(laid_out, formula, _variance_of_a_count(laid_out, weighted))
    estimates = [estimate for fit in fits for estimate in fit.estimates.values()]
    fit = build_fit(LOG, estimates, grid, _evidence(laid_out, fits), laid_out.survey, joint=())
    deviance = fit["coefficient"].isel(term=0, drop=True).copy()
    deviance[...] = np.nan
    for own in fits:
        deviance.values[*laid_out.moves[own.move], ...].flat[:] = own.deviance
    fit["deviance"] = deviance.dims, deviance.values, describe("Poisson deviance", "1")
    if weighted is not None:
        fit = record_meaning(fit, weights=weighted).assign_attrs(weights=weighted)
    return fit


def _count(histories: pd.DataFrame, named: set[str], options: dict[str, Any]) -> Counts:
    if "age" not in options:
        raise InputError(
            "A DataFrame is taken for histories, which are counted first.",
            "Give the bounds in {age}. If it holds counts, pass it through {read_counts()}.",
        )
    surveyed = prepare_surveyed(histories, **options)
    if not surveyed.design.given:
        return lay_out(surveyed.counts(), named)
    surveyed = replace(surveyed, design=surveyed.design.scaled(surveyed.design.weight > 0))
    return lay_out(surveyed.counts(), named, surveyed)


def _variance_of_a_count(counts: Counts, weighted: str | None) -> float:
    """Give a high guess at the variance of a count over its mean."""
    if counts.survey is not None:
        # Unequal weights inflate it by Kish's factor, and clusters perhaps as much.
        return 2 * float(np.mean(counts.survey.weight[counts.survey.weight > 0] ** 2))
    # The weights are unknown, but no count is below the least of them.
    return 1 if weighted is None else 10 * counts.events.where(counts.events > 0).min().item()


def _evidence(counts: Counts, fits: Sequence[MoveFit]) -> Evidence:
    observed, exposure = counts.events, counts.exposure
    rate = xr.zeros_like(observed).transpose(*MOVE_DIMS, *counts.separate, *counts.cell_dims).copy()
    for fit in fits:
        rate.values[counts.moves[fit.move]].flat = fit.rates
    rates = rate.transpose(*observed.dims).values
    expected = observed.copy(data=rates * exposure.values)
    log_likelihood = (special.xlogy(observed.values, rates) - expected.values).sum()
    totals = [x.values.reshape(-1, *x.shape[-2:]).sum(axis=0) for x in (observed, exposure)]
    return Evidence(
        "fit_rates", log_likelihood, fingerprint(*totals), observed, expected, {}, exposure
    )


def _fit_moves(counts: Counts, formula: Formula, unit: float) -> list[MoveFit]:
    """Fit every transition. `unit` is the variance of a count over its mean, for the warnings."""
    if isinstance(formula, Mapping):
        for move in formula:
            if move not in counts.moves:
                known = [repr(known) for known in counts.moves]
                check_choice("transition with events", repr(move), known)
        given = {move: text for move, text in formula.items() if text}
    else:
        given = dict.fromkeys(counts.moves, formula) if formula else {}
    fits = {move: fit_move(counts, move, text) for move, text in given.items()}
    fits |= fit_by_default(counts, [move for move in counts.moves if move not in given])
    ordered = [fits[move] for move in counts.moves]
    warn_of_absent_moves(counts, ordered)
    warn_of_misfit(counts, ordered, given, unit)
    return ordered
