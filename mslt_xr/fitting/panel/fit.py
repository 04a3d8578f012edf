"""One-step probabilities from a survey panel, by multinomial logit."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ...core.meaning import mark
from ...core.schema import describe
from ...inputs.sheets.file_formats import Source
from ...inputs.sheets.headers import Columns
from ..checks.record import record_fit, tally_steps
from ..formulas import labelled_estimates
from ..survey.influence import covariance_of, with_influence
from .model import PanelModel, prepare_panel


class _Default(str):
    """A default that can be told from the same text, given on purpose."""


#: Errors are over persons either way, but ``cluster="id"`` states a design and keeps the influence.
_PERSONS = _Default("id")


def fit_panel(
    panel: Source,
    formula: str = "origin * age",
    *,
    at: Mapping[str, Any] | None = None,
    weights: str | None = None,
    cluster: str | None = _PERSONS,
    survey_strata: str | None = None,
    replicate_weights: str | Sequence[str] | None = None,
    replicate_scale: str | float | Sequence[float] | None = None,
    domain: str | None = None,
    step: float | None = None,
    absorbing: Iterable[Any] | None = None,
    censored: Any = None,
    columns: Columns | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Fit a multinomial logit of the next state, and predict one-step probabilities.

    Only visits one step apart are paired, so a gap or a missing state drops the steps beside
    it. A move that is never seen is impossible. Visits between waves are refused. For those,
    and where deaths are traced across missed visits, use `fit_visits`.

    Parameters
    ----------
    panel : path, buffer or pandas.DataFrame
        One row for each visit: ``id``, ``age`` (or ``time``), ``state`` and any covariates.
    formula : str, optional
        The right-hand side of a patsy formula over ``origin``, ``age``, ``duration`` (the time
        in the state) and the covariates, all at the step's start; ``spline(x, df)`` is a natural
        cubic spline. It is run as Python code, so never take one from an untrusted source.
    at : mapping, optional
        The values to predict at, by name: ages one step apart, lower bounds of ``duration`` (the
        last is open, in the fit too) and covariates. By default, those observed.
    weights, cluster, survey_strata, replicate_weights, replicate_scale, domain : optional
        The survey design, as in `prevalence`, read at each step's start. Without one, the
        covariance is a sandwich estimate over persons.
    step : float, optional
        Years between waves. By default the commonest interval between visits.
    absorbing : list, optional
        States like death. By default those that are no person's state before a later visit.
    censored : label or list of labels, optional
        Codes that mean that the state was not observed. ``[]`` says that a doubtful code, such as
        99, is a state.
    columns, sheet, decimal, encoding : optional
        As in `read_histories`.

    Returns
    -------
    xarray.Dataset
        ``probability``, so that every model takes the fit as a schedule, with each covariate as
        a stratum; ``coefficient``, ``standard_error`` and ``covariance`` by ``destination`` and
        ``term``; the ``design`` from which `draw` predicts; the ``log_likelihood`` and the
        ``observed`` and ``expected`` outcomes, for the checks of fit; and under a survey design
        each cluster's ``influence``. The attributes count the steps used and those lost.

    Notes
    -----
    A spell that is already running at the first visit, or after a gap, has an unknown start,
    unless a ``time_in_state`` column gives it at the first visit. Its steps are used only where
    that cannot matter: where the formula has the same value at every duration still possible.

    Examples
    --------
    >>> import pandas as pd
    >>> import mslt_xr as mx
    >>> states = ["alive", "alive", "alive", "dead", "alive", "alive"]
    >>> panel = pd.DataFrame({"id": [1, 1, 1, 1, 2, 2], "age": [0, 1, 2, 3, 0, 1], "state": states})
    >>> fit = mx.fit_panel(panel, "1")
    >>> fit.probability.sel(age=0, origin="alive").values.round(6).tolist()
    [0.75, 0.25]
    """
    model = prepare_panel(
        panel,
        formula,
        at=at,
        weights=weights,
        cluster=None if cluster is _PERSONS else cluster,
        survey_strata=survey_strata,
        replicate_weights=replicate_weights,
        replicate_scale=replicate_scale,
        domain=domain,
        step=step,
        absorbing=absorbing,
        censored=censored,
        columns=columns,
        sheet=sheet,
        decimal=decimal,
        encoding=encoding,
    )
    probability = model.template.copy(data=model.predict(model.point))
    coefficient = np.where(model.free, model.logit.coefficients(model.point), np.nan)
    influence = model.influence()
    covariance = covariance_of(influence).reshape(model.free.shape * 2)
    covariance = np.where(np.multiply.outer(model.free, model.free), covariance, np.nan)
    labels = {"destination": probability["destination"].variable, "term": model.terms}
    estimates = xr.DataArray(coefficient, labels, tuple(labels))
    design = model.grid.reshape(*probability.shape[:-1], -1)
    variables = {
        "probability": probability,
        **labelled_estimates(estimates, covariance, estimates.dims, "log odds"),
        "design": ((*probability.dims[:-1], "term"), design, describe("value of the term", "1")),
    }
    fit = xr.Dataset(variables, attrs=model.attrs)
    if model.survey.given:
        fit = with_influence(fit, fit["coefficient"], influence, model.survey)
    return mark(_with_checks(fit, model), step=model.attrs["step"])


def _with_checks(fit: xr.Dataset, model: PanelModel) -> xr.Dataset:
    """Add what the checks of fit read, with the weights scaled to a mean of 1."""
    from scipy.special import xlogy

    counts, chances = model.counts(model.survey.weight), model.logit.chances(model.point)
    counts *= len(model.steps.rows) / counts.sum()
    groups = dict(model.steps.variables)
    origin = groups.pop("origin").codes
    observed, expected = tally_steps(
        {"age": groups.pop("age"), **groups},
        origin,
        counts,
        counts.sum(axis=1, keepdims=True) * chances,
        origins=fit["origin"].values.tolist(),
        states=fit["destination"].values.tolist(),
    )
    return record_fit(
        fit,
        fitter="fit_panel",
        log_likelihood=xlogy(counts, chances).sum(),
        data=model.fingerprint,
        observed=observed,
        expected=expected,
        basis=f"{len(model.steps.rows)} steps",
    )
