"""One-step probabilities from a survey panel, by multinomial logit."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ...core.schema import describe
from ...inputs.sheets.file_formats import Source
from ...inputs.sheets.headers import Columns
from ..formulas import labelled_estimates
from .model import prepare_panel


def fit_panel(
    panel: Source,
    formula: str = "origin * age",
    *,
    at: Mapping[str, Any] | None = None,
    weights: str | None = None,
    cluster: str = "id",
    step: float | None = None,
    absorbing: Iterable[Any] | None = None,
    columns: Columns | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Fit a multinomial logit of the next state, and predict one-step probabilities.

    Only visits one step apart are paired, so a gap or a missing state drops the steps beside
    it. A move that is never seen is impossible. Visits between waves are refused.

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
    weights : str, optional
        A column of survey weights, read at each step's start.
    cluster : str, optional
        The column of independent units, for the sandwich estimate of the covariance.
    step : float, optional
        Years between waves. By default the commonest interval between visits.
    absorbing : list, optional
        States like death. By default those that are no person's state before a later visit.
    columns, sheet, decimal, encoding : optional
        As in `read_histories`.

    Returns
    -------
    xarray.Dataset
        ``probability``, so that every model takes the fit as a schedule, with each covariate as
        a stratum; ``coefficient``, ``standard_error`` and ``covariance`` by ``destination`` and
        ``term``; and the ``design`` from which `draw` predicts. The attributes count the steps
        used and those left out.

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
        cluster=cluster,
        step=step,
        absorbing=absorbing,
        columns=columns,
        sheet=sheet,
        decimal=decimal,
        encoding=encoding,
    )
    probability = model.template.copy(data=model.predict(model.point))
    coefficient = np.where(model.free, model.logit.coefficients(model.point), np.nan)
    covariance = np.where(np.multiply.outer(model.free, model.free), model.covariance(), np.nan)
    labels = {"destination": probability["destination"].variable, "term": model.terms}
    estimates = xr.DataArray(coefficient, labels, tuple(labels))
    design = model.grid.reshape(*probability.shape[:-1], -1)
    variables = {
        "probability": probability,
        **labelled_estimates(estimates, covariance, estimates.dims, "log odds"),
        "design": ((*probability.dims[:-1], "term"), design, describe("value of the term", "1")),
    }
    return xr.Dataset(variables, attrs=model.attrs)
