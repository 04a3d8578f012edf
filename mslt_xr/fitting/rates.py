"""Smooth rates from counts or histories, by one Poisson regression for each transition."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ..core.errors import InputError, check_choice, listing, show
from ..core.meaning import record_meaning, weighted_by
from ..core.progress import with_progress
from ..core.schedule import age_dim
from ..core.schema import AGE_END
from .checks.record import MOVE_DIMS, Evidence, Move, described, fingerprint
from .frame.constraints import Constraints
from .frame.formulas import names_in
from .frame.imputations import Memories, fit_each
from .frame.likelihood import Regression
from .frame.links import LOG
from .frame.open_ends import question_open_age
from .frame.result import build_fit
from .poisson.advice import default_formulas, fit_by_default, warn_of_misfit
from .poisson.counts import Counts, grid_at, has_own_open_age, lay_out
from .poisson.dispersion import dispersion_of, warn_of_dispersion
from .poisson.regression import Fitter, MoveFit, warn_of_absent_moves
from .survey.design import DESIGN_OPTIONS
from .survey.histories import prepare_surveyed, warn_of_weights

#: The options that say how histories are counted.
COUNTING = ("age", "duration", "year", "by", "time_in_state", "preserve", *DESIGN_OPTIONS)

Formula = str | Mapping[Move, str] | None


@with_progress("Fitting")
def fit_rates(
    counts: xr.Dataset | pd.DataFrame | Sequence[xr.Dataset | pd.DataFrame],
    formula: Formula = None,
    *,
    at: Mapping[str, Any] | None = None,
    shared: Mapping[str, Any] | None = None,
    prior: Mapping[Any, tuple[float, float]] | None = None,
    overdispersed: bool | None = None,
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
    counts : xarray.Dataset or pandas.DataFrame, or a list of them
        ``events`` and ``exposure``, as `count_histories` and `read_counts` give them, or the
        histories themselves. Cells with no exposure are predicted. A transition with no event at
        all is impossible. A list holds imputed data sets, whose fits are pooled by Rubin's rules.
    formula : str or mapping, optional
        The right-hand side of a patsy formula, such as ``"spline(age, 4) + sex"``, or a mapping
        from ``(origin, destination)`` to one. ``age`` and ``duration`` are the midpoints of the
        intervals. ``spline(x, df)`` is a natural cubic spline with knots at quantiles of the
        transition's events. ``smooth(x)`` and ``smooth(x, y)`` are as wiggly as the data ask, and
        ``pooled(region)`` lets many groups borrow from each other.
        Strata that no formula names are fitted separately. The default is
        a spline in age plus one in log duration, with more freedom where there are more events.
        A formula is run as Python code, so never take one from a source that you do not trust.
    at : mapping, optional
        The values to predict at, by name: lower bounds of ``age``, ``duration`` and ``year``, and
        values of covariates. By default, the cells of the counts. The fit is the same either way.
    shared : mapping, optional
        From a term to the moves that have one coefficient for it, as ``{"sex": [move, move]}``. A
        list of such lists makes several groups.
    prior : mapping, optional
        From a term to the mean and standard deviation of a normal prior on its coefficients, as
        ``{"sex": (0, 1)}``. A deviation of 0 fixes them. A key ``(move, term)`` means one move.
    overdispersed : bool, optional
        Widen the errors by Pearson's dispersion. False keeps Poisson's, without a warning.
    age, duration, year, by, time_in_state, preserve : optional
        For histories: how to count them, as in `count_histories`.
    weights, cluster, survey_strata, replicate_weights, replicate_scale, domain : optional
        For histories: the survey design, as in `prevalence`. For counts, `cluster` may name a
        stratum, such as ``"year"``, whose cells share shocks.

    Returns
    -------
    xarray.Dataset
        ``rate``, so that every model takes the fit as a schedule; ``coefficient``,
        ``standard_error`` and ``covariance`` by transition and ``term``; each transition's
        ``formula``, ``deviance`` and ``dispersion``; the ``design`` from which `draw` predicts;
        and the ``log_likelihood`` and the ``observed`` and ``expected`` events, for the checks.
        Under a survey design the errors allow for it, and ``influence`` holds each cluster's part.
        With a penalty, each coefficient's ``degrees_of_freedom``, and the ``spread`` of the groups.

    Warns
    -----
    InputWarning
        Where the fit is grossly off at some age or duration, with a formula that mends it; and
        where a transition has too few events for the default formula, and gets a simpler one.
    AccuracyWarning
        Where the events vary more than Poisson counts do.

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
    options = dict(locals())
    if overdispersed not in (None, True, False):
        raise InputError(f"{show(overdispersed)} is no yes or no.", "Correct {overdispersed}.")
    return fit_each(partial(_fit, options), counts)


def _fit(options: dict[str, Any], data: Any, memories: Memories) -> xr.Dataset:
    formula, overdispersed = options["formula"], options["overdispersed"]
    constraints = Constraints.read(options["shared"], options["prior"])
    counting = {name: options[name] for name in COUNTING if options[name] is not None}
    named = set() if formula is None else names_in(formula)
    if isinstance(data, pd.DataFrame):
        counts, weighted = _count(data, named, counting), None
    elif for_histories := [name for name in counting if name != "cluster"]:
        raise InputError(
            f"The options {listing(for_histories)} are for histories, and these are counts.",
            "Pass the histories themselves, with {age}.",
        )
    else:
        counts, weighted = lay_out(data, named, cluster=options["cluster"]), weighted_by(data)
        warn_of_weights(data, "the standard errors")
    if overdispersed and counts.survey is not None:
        raise InputError(
            "Errors by cluster allow for any dispersion.", "Leave out {overdispersed}."
        )
    grid = grid_at(counts, options["at"])
    fitter = Fitter(counts, constraints, memories, bool(overdispersed))
    fits, given = _fit_moves(fitter, formula)
    warn_of_absent_moves(counts, fits)
    is_off = warn_of_misfit(fitter, fits, given, _variance_of_a_count(counts, weighted))
    if not is_off and overdispersed is None and counts.survey is None and weighted is None:
        warn_of_dispersion(counts, fits)

    estimates = list({id(own): own for fit in fits for own in fit.estimates.values()}.values())
    if "age" in grid.dims and not has_own_open_age(counts, grid.cells):
        question_open_age(LOG, [pair for own in estimates for pair in own.by_regression()], grid)
    joint = MOVE_DIMS if constraints.groups else ()
    fit = build_fit(LOG, estimates, grid, _evidence(counts, fits), counts.survey, joint)
    fit = fit.assign(_residuals(counts, fits))
    if overdispersed:
        least = float(fit["residual_degrees_of_freedom"].where(fit["dispersion"] > 0).min())
        fit.attrs |= {"overdispersed": 1, "design_degrees_of_freedom": round(least)}
    if weighted is not None:
        fit = record_meaning(fit, weights=weighted).assign_attrs(weights=weighted)
    return fit


def _residuals(counts: Counts, fits: Sequence[MoveFit]) -> dict[Hashable, Any]:
    """Say how far each regression is from its counts."""
    dims = [*MOVE_DIMS, *counts.separate]
    values = np.full([3, *(counts.events.sizes[dim] for dim in dims)], np.nan)
    for fit in fits:
        own = np.array([fit.deviance, *dispersion_of(counts, fit)])
        values[:, *counts.moves[fit.move]] = own.reshape(3, *values.shape[3:])
    meanings = {
        "deviance": "Poisson deviance",
        "dispersion": "Pearson's statistic over its degrees of freedom",
        "residual_degrees_of_freedom": "cells less the degrees of freedom used",
    }
    return described(
        {name: (dims, x, meanings[name]) for name, x in zip(meanings, values, strict=True)}
    )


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
    notes = {}
    if np.isinf(observed[AGE_END][-1]):
        notes["open_age_at"] = float(counts.data[age_dim(observed)][-1])
    digest = fingerprint(*totals)
    return Evidence("fit_rates", log_likelihood, digest, observed, expected, notes, exposure)


def _fit_moves(fitter: Fitter, formula: Formula) -> tuple[list[MoveFit], dict[Move, str]]:
    """Fit every transition, and those that share a term together. Also give the user's formulas."""
    counts, constraints = fitter.counts, fitter.constraints
    if isinstance(formula, Mapping):
        for move in formula:
            if move not in counts.moves:
                known = [repr(known) for known in counts.moves]
                check_choice("transition with events", repr(move), known)
        given = {move: text for move, text in formula.items() if text}
    else:
        given = dict.fromkeys(counts.moves, formula) if formula else {}
    tied = {
        m: given.get(m) or default_formulas(counts, m)[0]
        for m in counts.moves
        if constraints.ties(m)
    }
    groups = [tied] * bool(tied) + [{move: given[move]} for move in given if move not in tied]
    fits = {fit.move: fit for formulas in groups for fit in fitter.fit(formulas)}
    fits |= fit_by_default(fitter, [move for move in counts.moves if move not in fits])
    constraints.check([Regression({}, "", fit.terms, None) for fit in fits.values()], list(fits))
    return [fits[move] for move in counts.moves], given
