"""Smooth rates from counts or histories, by one Poisson regression for each transition."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.errors import InputError, check_choice, listing
from ..core.meaning import mark, weighted_by
from .formulas import names_in_all
from .poisson.counts import Counts, Move, lay_out
from .poisson.defaults import fit_by_default
from .poisson.misfit import warn_of_misfit
from .poisson.regression import MoveFit, fit_move, warn_of_absent_moves
from .poisson.result import labelled_fit
from .poisson.surveyed import influence_on
from .survey.histories import prepare_surveyed
from .survey.weighted import warn_of_weights

Formula = str | Mapping[Move, str] | None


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
    UserWarning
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
    options = {
        "age": age,
        "duration": duration,
        "year": year,
        "by": by,
        "time_in_state": time_in_state,
        "preserve": preserve,
        "weights": weights,
        "cluster": cluster,
        "survey_strata": survey_strata,
        "replicate_weights": replicate_weights,
        "replicate_scale": replicate_scale,
        "domain": domain,
    }
    options = {name: value for name, value in options.items() if value is not None}
    if isinstance(counts, pd.DataFrame):
        return _fit_histories(counts, formula, at, options)
    if options:
        raise InputError(
            f"The options {listing(options)} are for histories, and these are counts. Pass the "
            "histories themselves, with age= as for count_histories."
        )
    laid_out = lay_out(counts, names_in_all(formula))
    warn_of_weights(counts, "the standard errors")
    weighted = weighted_by(counts)
    # The weights are unknown, but no count is below the least of them.
    unit = 1 if weighted is None else 10 * laid_out.events.where(laid_out.events > 0).min().item()
    fit = labelled_fit(laid_out, _fit_moves(laid_out, formula, unit), at)
    return fit if weighted is None else mark(fit, weights=weighted).assign_attrs(weights=weighted)


def _fit_histories(
    histories: pd.DataFrame, formula: Formula, at: Mapping[str, Any] | None, options: dict[str, Any]
) -> xr.Dataset:
    if "age" not in options:
        raise InputError(
            "A DataFrame is taken for histories, which are counted first: give age= as for "
            "count_histories. If it holds counts, pass it through read_counts."
        )
    surveyed = prepare_surveyed(histories, **options)
    design = surveyed.design
    if not design.given:
        return fit_rates(surveyed.counts(), formula, at=at)
    used = design.weight[design.weight > 0]
    scale = 1 / used.mean()
    cases, _ = surveyed.split((design.weight > 0).astype(float))
    counts = lay_out(surveyed.counts(scale), names_in_all(formula), cases)
    # Unequal weights inflate a count's variance by Kish's factor, and clusters perhaps as much.
    fits = _fit_moves(counts, formula, unit=2 * np.mean((used * scale) ** 2))
    return labelled_fit(counts, fits, at, design, influence_on(fits, counts, surveyed, scale))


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
