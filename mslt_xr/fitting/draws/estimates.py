"""Draws from fits and prevalences, alone or together."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...core.errors import InputError, show
from ...core.meaning import mark
from ..formulas import OTHER
from ..intervals import DRAW, FREEDOM
from ..survey.influence import UNIT, shared_units
from .normal import BlockErrors, Errors, UnitErrors, standardised
from .plan import Plan


def is_estimate(data: Any) -> bool:
    """Tell a whole fit or prevalence."""
    variables = set(data.data_vars) if isinstance(data, xr.Dataset) else set()
    is_fit = {"covariance", "design"} <= variables and variables & {"rate", "probability"}
    return bool(is_fit) or {"share", "standard_error"} <= variables


def draw_estimates(plan: Plan, results: Sequence[xr.Dataset]) -> tuple[xr.DataArray, ...]:
    """Draw results of one survey from the same normal numbers, and the others independently."""
    surveyed = [result for result in results if "influence" in result.data_vars]
    units = shared_units(surveyed) if surveyed else None
    if 0 < len(surveyed) < len(results):
        warnings.warn(
            "Some of these results have no survey design, so they are drawn independently of the "
            "others. If all come from one survey, give each the same design, or cluster='id' if it "
            "has none. If not, draw them apart, with different seeds.",
            stacklevel=3,
        )
    freedom = [result[UNIT].attrs[FREEDOM] for result in surveyed if FREEDOM in result[UNIT].attrs]
    if freedom:
        plan = replace(plan, attrs={FREEDOM: int(min(freedom))})
    elif len(results) == 1 and "probability" in results[0].data_vars:
        # A panel's covariance is complete, and far smaller than the influence of its persons.
        units = None
    drawn = []
    for at, result in enumerate(results):
        own = units if "influence" in result.data_vars else None
        if "share" in result.data_vars:
            drawn.append(_draw_shares(plan, result, own, stream=len(results) + at))
        else:
            drawn.append(_draw_fit(plan, result, own, stream=at))
    return tuple(drawn)


def _influence(result: xr.Dataset, dims: Sequence[Hashable]) -> np.ndarray:
    return result["influence"].transpose(UNIT, *dims).values.reshape(result.sizes[UNIT], -1)


def _unit_errors(influence: np.ndarray, result: xr.Dataset, units: pd.Index) -> UnitErrors:
    return UnitErrors(influence, units.get_indexer(result.indexes[UNIT]), len(units))


def _draw_fit(plan: Plan, fit: xr.Dataset, units: pd.Index | None, stream: int) -> xr.DataArray:
    logit = "probability" in fit.data_vars
    fitted = fit["probability" if logit else "rate"]
    joint = [dim for dim in ("origin", "destination", "term") if f"{OTHER}{dim}" in fit.coords]
    others = [f"{OTHER}{dim}" for dim in joint]
    for dim, other in zip(joint, others, strict=True):
        if dim not in fit.indexes or not fit.indexes[dim].equals(fit.indexes.get(other)):
            raise InputError(f"Part of the fit's {show(dim)} was selected. Select after drawing.")
    covariance = fit["covariance"].transpose(..., *joint, *others)
    dims = covariance.dims[: -len(joint)]
    errors: Errors
    if units is None:
        size = int(np.prod([fit.sizes[dim] for dim in joint]))
        errors = BlockErrors.of(np.nan_to_num(covariance.values).reshape(-1, size, size), stream)
    else:
        errors = _unit_errors(_influence(fit, dims), fit, units)
    axes = [*fitted.dims, "term"]
    predictor = _Predictor(
        fitted=fitted.values,
        design=fit["design"].values,
        shape=covariance.shape[: len(dims)],
        coefficient_axes=[axes.index(dim) for dim in dims],
        design_axes=[axes.index(dim) for dim in fit["design"].dims],
        outcome_axis=axes.index("destination") if logit else None,
    )
    return mark(plan.like(fitted, _from_coefficients, predictor, errors))


@dataclass(frozen=True)
class _Predictor:
    """A fit's values and design. Axes are numbered as `numpy.einsum` takes them."""

    fitted: np.ndarray
    design: np.ndarray
    shape: tuple[int, ...]
    coefficient_axes: list[int]
    design_axes: list[int]
    outcome_axis: int | None


def _from_coefficients(random: np.random.Generator, fit: _Predictor, errors: Errors) -> np.ndarray:
    error = errors.sample(random).reshape(fit.shape)
    cell_axes = list(range(fit.fitted.ndim))
    shift = np.einsum(error, fit.coefficient_axes, fit.design, fit.design_axes, cell_axes)
    values = fit.fitted * np.exp(shift)
    if fit.outcome_axis is None:
        return values
    return values / values.sum(axis=fit.outcome_axis, keepdims=True)


def _draw_shares(
    plan: Plan, prevalence: xr.Dataset, units: pd.Index | None, stream: int
) -> xr.DataArray:
    share = prevalence["share"]
    if "state" not in share.dims or (abs(share.sum("state", skipna=False) - 1) > 1e-6).any():
        raise InputError(
            "The shares of the states do not add up to 1. Select states after drawing."
        )
    share = share.transpose(..., "state")
    error = prevalence["standard_error"].broadcast_like(share).transpose(*share.dims).values
    errors: Errors
    if units is None:
        errors = BlockErrors.of(_multinomial_correlations(share.values), stream)
    else:
        errors = _unit_errors(standardised(_influence(prevalence, share.dims)), prevalence, units)
    drawn = plan.like(share, _from_shares, share.values, error, errors)
    return drawn.transpose(DRAW, *prevalence["share"].dims)


def _multinomial_correlations(share: np.ndarray) -> np.ndarray:
    share = np.nan_to_num(share).reshape(-1, share.shape[-1])
    root_odds = np.sqrt(share / np.where(share < 1, 1 - share, np.inf))
    own = np.eye(share.shape[1], dtype=bool)
    return np.where(own, 1, -root_odds[:, None] * root_odds[..., None])


def _from_shares(
    random: np.random.Generator, share: np.ndarray, error: np.ndarray, errors: Errors
) -> np.ndarray:
    """Turn normal errors into beta shares of the same mean and variance.

    Normal log odds would raise the mean of every small share, and so bias a sum over ages.
    """
    from scipy import special

    varies = (error > 0) & (share > 0) & (share < 1)
    mean, normal = share[varies], errors.sample(random).reshape(share.shape)[varies]
    size = np.maximum(mean * (1 - mean) / error[varies] ** 2 - 1, 1)
    drawn = share.copy()
    drawn[varies] = special.betaincinv(mean * size, (1 - mean) * size, special.ndtr(normal))
    return drawn / drawn.sum(axis=-1, keepdims=True)
