"""Draws from person-level records: histories, a panel or a sample."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...core.errors import InputError, check_choice, listing
from ...core.meaning import mark
from ...inputs.histories.counting import count_histories
from ..panel.fit import fit_panel
from ..panel.model import PanelModel, prepare_panel
from ..prevalence import prevalence
from ..survey.design import DESIGN_OPTIONS, SurveyDesign
from ..survey.histories import SurveyedHistories, prepare_surveyed
from ..survey.influence import freedom_of
from ..survey.sample import Sample, prepare_sample
from .estimates import draw_estimates
from .normal import UnitErrors, standardised
from .plan import Plan


def draw_persons(plan: Plan, records: pd.DataFrame, options: dict[str, Any]) -> Any:
    """Tell what the records are from their columns and the options, and draw from them."""
    if {"origin", "destination"} <= set(records.columns):
        _check_options(options, count_histories)
        if "age" not in options:
            raise InputError(
                "Resampled histories are counted, so give age= as for count_histories."
            )
        return _draw_histories(plan, prepare_surveyed(records, **options))
    if "formula" not in options and "age" not in options:
        raise InputError(
            f"A DataFrame with the columns {listing(records.columns)} is taken for a panel, which "
            "needs formula=, or for a sample, whose prevalence needs age=. If it holds histories, "
            "pass it through read_histories first."
        )
    estimator: Callable[..., xr.Dataset] = fit_panel if "formula" in options else prevalence
    _check_options(options, estimator)
    if options.get("replicate_weights") is not None:
        return draw_estimates(plan, [estimator(records, **options)])[0]
    if estimator is fit_panel:
        model = prepare_panel(records, **options)
        drawn = _under(plan, model.survey).like(model.template, _refit_panel, model)
        return mark(drawn, step=model.attrs["step"])
    sample = prepare_sample(records, **options)
    return _under(plan, sample.design).like(sample.template, _reshare, sample)


def _check_options(options: dict[str, Any], function: Callable[..., Any]) -> None:
    own = list(inspect.signature(function).parameters)[1:]
    for name in options:
        check_choice("option", name, list(dict.fromkeys([*own, *DESIGN_OPTIONS])))


def _under(plan: Plan, design: SurveyDesign) -> Plan:
    return replace(plan, attrs=freedom_of(design.checked()))


def _resampled_weights(random: np.random.Generator, design: SurveyDesign) -> np.ndarray:
    return design.weight * design.clusters.resample(random)


def _reshare(random: np.random.Generator, sample: Sample) -> np.ndarray:
    return sample.shares(_resampled_weights(random, sample.design))


def _refit_panel(random: np.random.Generator, model: PanelModel) -> np.ndarray:
    point = model.refit(_resampled_weights(random, model.survey))
    if point is None:
        raise InputError(
            "A resample of the panel cannot be fitted: some term rests on very few persons. "
            "Use a simpler formula, merge rare levels, or draw from the fit instead."
        )
    return model.predict(point)


def _draw_histories(plan: Plan, histories: SurveyedHistories) -> xr.Dataset:
    design, counts = histories.design, histories.counts()
    plan = _under(plan, design)
    # Exposure rides as one more destination, so that a resample is split only once.
    layout = counts["events"].drop_vars("destination").pad(destination=(0, 1))
    if design.replicates is None:
        both = plan.like(layout, _recount, histories)
    else:
        table = _table(histories, design.weight)
        changes = [_table(histories, weight) - table for weight in design.replicates.weights.T]
        influence = (
            np.reshape(changes, (design.units, -1)) * design.replicates.scale[:, None] ** 0.5
        )
        errors = UnitErrors(standardised(influence), np.arange(design.units), design.units)
        variance = (influence**2).sum(axis=0).reshape(table.shape)
        both = plan.like(layout, _from_totals, table, variance, errors)
    events = both.isel(destination=slice(-1)).assign_coords(destination=counts["destination"])
    exposure = both.isel(destination=-1).assign_attrs(counts["exposure"].attrs)
    return mark(xr.Dataset({"events": events, "exposure": exposure}))


def _table(histories: SurveyedHistories, weight: np.ndarray) -> np.ndarray:
    events, exposure = histories.split(weight)
    return np.concatenate([events, exposure[..., None]], axis=-1)


def _recount(random: np.random.Generator, histories: SurveyedHistories) -> np.ndarray:
    return _table(histories, _resampled_weights(random, histories.design))


def _from_totals(
    random: np.random.Generator, totals: np.ndarray, variance: np.ndarray, errors: UnitErrors
) -> np.ndarray:
    """Turn normal errors into gamma totals of the same mean and variance, which stay positive."""
    from scipy import special

    varies = (variance > 0) & (totals > 0)
    normal = errors.sample(random).reshape(totals.shape)[varies]
    shape = totals[varies] ** 2 / variance[varies]
    drawn = totals.copy()
    drawn[varies] *= special.gammaincinv(shape, special.ndtr(normal)) / shape
    return drawn
