"""Draws from person-level records: histories, a panel or a sample."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ...core.errors import InputError, check_choice, listing
from ...core.meaning import record_meaning
from ...inputs.histories.counting import count_histories
from ..frame.links import LOGIT
from ..frame.result import predicted
from ..panel import PanelModel, fit_panel, prepare_panel
from ..prevalence import prevalence
from ..survey.design import DESIGN_OPTIONS, SurveyDesign, freedom_of
from ..survey.histories import SurveyedHistories, prepare_surveyed
from ..survey.sample import Sample, prepare_sample
from .estimates import UnitErrors, draw_estimates
from .plan import Plan


def draw_persons(plan: Plan, records: pd.DataFrame, options: dict[str, Any]) -> Any:
    """Tell what the records are from their columns and the options, and draw from them."""
    if {"origin", "destination"} <= set(records.columns):
        _check_options(options, count_histories)
        if "age" not in options:
            raise InputError("Resampled histories are counted.", "Give the bounds in {age}.")
        return _draw_histories(plan, prepare_surveyed(records, **options))
    if "formula" not in options and "age" not in options:
        raise InputError(
            f"A DataFrame with the columns {listing(records.columns)} is no set of histories.",
            "For a panel give {formula}, and for a sample's prevalence {age}. If it holds "
            "histories, pass it through {read_histories()} first.",
        )
    estimator: Callable[..., xr.Dataset] = fit_panel if "formula" in options else prevalence
    _check_options(options, estimator)
    if options.get("replicate_weights") is not None:
        return draw_estimates(plan, [estimator(records, **options)])[0]
    if estimator is fit_panel:
        model = prepare_panel(records, **options)
        template = predicted(LOGIT, model.estimate.by_regression(), model.grid)
        drawn = _under(plan, model.survey).like(template, _refit_panel, model)
        return record_meaning(drawn, step=model.evidence.notes["step"])
    sample = prepare_sample(records, **options)
    return _under(plan, sample.design).like(sample.template, _reshare, sample)


def _check_options(options: dict[str, Any], function: Callable[..., Any]) -> None:
    own = list(inspect.signature(function).parameters)[1:]
    for name in options:
        check_choice("option", name, list(dict.fromkeys([*own, *DESIGN_OPTIONS])))


def _under(plan: Plan, design: SurveyDesign) -> Plan:
    return replace(plan, attrs=freedom_of(design.checked()))


def _reshare(random: np.random.Generator, sample: Sample) -> np.ndarray:
    return sample.shares(sample.design.resample(random))


def _refit_panel(random: np.random.Generator, model: PanelModel) -> np.ndarray:
    chances = model.predict_under(model.survey.resample(random))
    if chances is None:
        raise InputError(
            "A resample of the panel cannot be fitted: some term rests on very few persons.",
            "Use a simpler formula, merge rare levels, or draw from the fit instead.",
        )
    return chances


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
        scale = np.sqrt(design.replicates.scale)
        influence = np.reshape(changes, (design.units, -1)) * scale[:, None]
        errors = UnitErrors(influence, np.arange(design.units), design.units).standardised()
        variance = (influence**2).sum(axis=0).reshape(table.shape)
        both = plan.like(layout, _from_totals, table, variance, errors)
    events = both.isel(destination=slice(-1)).assign_coords(destination=counts["destination"])
    exposure = both.isel(destination=-1).assign_attrs(counts["exposure"].attrs)
    return record_meaning(xr.Dataset({"events": events, "exposure": exposure}))


def _table(histories: SurveyedHistories, weight: np.ndarray) -> np.ndarray:
    events, exposure = histories.split(weight)
    return np.concatenate([events, exposure[..., None]], axis=-1)


def _recount(random: np.random.Generator, histories: SurveyedHistories) -> np.ndarray:
    return _table(histories, histories.design.resample(random))


def _from_totals(
    random: np.random.Generator, totals: np.ndarray, variance: np.ndarray, errors: UnitErrors
) -> np.ndarray:
    """Turn normal errors into gamma totals of the same mean and variance, which stay positive."""
    varies = (variance > 0) & (totals > 0)
    normal = errors.sample(random).reshape(totals.shape)[varies]
    shape = totals[varies] ** 2 / variance[varies]
    drawn = totals.copy()
    drawn[varies] *= special.gammaincinv(shape, special.ndtr(normal)) / shape
    return drawn
