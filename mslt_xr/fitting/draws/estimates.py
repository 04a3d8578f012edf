"""Draws from fits and prevalences, alone or together, by correlated normal errors."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ...core.errors import InputError, warn
from ...core.meaning import record_meaning
from ..checks.record import ENTRY, blocks_less, covariance_blocks, fingerprint, flat_rows
from ..frame.imputations import freedom_after
from ..frame.links import Link, link_of
from ..intervals import DRAW, FREEDOM
from ..survey.design import UNIT, shared_units
from .plan import Plan


@dataclass(frozen=True)
class BlockErrors:
    """Errors in independent blocks, each with the square root of its covariance.

    `stream` sets results that are drawn together apart; 0 is the draw's own stream. Each row of
    `imputed` is one more error, which runs across the blocks.
    """

    roots: np.ndarray
    stream: int
    imputed: np.ndarray

    @classmethod
    def of(cls, covariances: np.ndarray, stream: int, imputed: Any = None) -> "BlockErrors":
        # The symmetric root is unique and allows a singular matrix. Correlations keep it accurate.
        roots = np.zeros(covariances.shape)
        for root, covariance in zip(roots, covariances, strict=True):
            errors = np.sqrt(np.maximum(covariance.diagonal(), 0))[:, None]
            if errors.any():
                scale = np.where(errors > 0, errors, np.inf)
                values, vectors = np.linalg.eigh(covariance / scale / scale.T)
                root[:] = errors * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        return cls(roots, stream, np.zeros((0, roots[..., 0].size)) if imputed is None else imputed)

    def sample(self, random: np.random.Generator) -> np.ndarray:
        if self.stream:
            random = random.spawn(self.stream + 1)[-1]
        errors = (self.roots @ random.standard_normal((*self.roots.shape[:2], 1))).ravel()
        return errors + random.standard_normal(len(self.imputed)) @ self.imputed


@dataclass(frozen=True)
class UnitErrors:
    """Errors as the sum of the units' influence, each times a normal number.

    Results that are drawn together share the numbers: `positions` picks this one's among `units`.
    """

    influence: np.ndarray
    positions: np.ndarray
    units: int
    #: The errors that are no part of the sampling: those of a prior, or of imputations.
    rest: BlockErrors | None = None

    def sample(self, random: np.random.Generator) -> np.ndarray:
        shared = random.spawn(1)[0].standard_normal(self.units)
        errors = shared[self.positions] @ self.influence
        return errors if self.rest is None else errors + self.rest.sample(random)

    def standardised(self) -> "UnitErrors":
        """Give each estimate's error the variance 1."""
        errors = np.linalg.norm(self.influence, axis=0)
        return replace(self, influence=self.influence / np.where(errors > 0, errors, 1))


Errors = BlockErrors | UnitErrors


def is_estimate(data: Any) -> bool:
    """Tell a whole fit or prevalence."""
    variables = set(data.data_vars) if isinstance(data, xr.Dataset) else set()
    is_fit = {"covariance", "design"} <= variables and variables & {"rate", "probability"}
    return bool(is_fit) or {"share", "standard_error"} <= variables


def draw_estimates(plan: Plan, given: Sequence[Any]) -> tuple[xr.DataArray, ...]:
    """Draw results of one survey from the same normal numbers, and the others independently.

    A fit's ``true_share`` may follow it, and then comes from the same coefficients.
    """
    results = [result for result in given if isinstance(result, xr.Dataset)]
    surveyed = [result for result in results if "influence" in result.data_vars]
    units = shared_units(surveyed) if surveyed else None
    if 0 < len(surveyed) < len(results):
        warn(
            "Some of these results have no survey design, so they are drawn independently of the "
            "others.",
            "If all come from one survey, give each the same design, or {cluster} if it has "
            "none. If not, draw them apart, with different seeds.",
            cluster="id",
        )
    freedom = [result[UNIT].attrs[FREEDOM] for result in surveyed if FREEDOM in result[UNIT].attrs]
    for fit in (x for x in results if {"imputations", "overdispersed"} & set(x.attrs)):
        freedom.append(max(freedom_after(fit), 1))
    if freedom:
        plan = replace(plan, attrs={FREEDOM: int(min(freedom))})
    if (
        not any(FREEDOM in result[UNIT].attrs for result in surveyed)
        and len(results) == 1
        and link_of(results[0]).is_shared
    ):
        # A panel's covariance is complete, and far smaller than the influence of its persons.
        units = None
    drawn = []
    for at, result in enumerate(given):
        if isinstance(result, xr.Dataset):
            whole, own = result, units if "influence" in result.data_vars else None
            plan = plan.for_data(*_source(result, own)) if at == 0 else plan
        if "share" in whole.data_vars:
            drawn.append(_draw_shares(plan, whole, own, stream=len(given) + at))
        elif result is whole:
            errors = coefficient_errors(whole, own, stream=at)
            drawn.append(_draw_fit(plan, whole, errors))
        else:
            drawn.append(_draw_true_shares(plan, whole, errors, result))
    return tuple(drawn)


def _source(result: xr.Dataset, units: pd.Index | None) -> tuple[Any, str]:
    """Give what decides how a result uses its random numbers, and a digest of its data."""
    if units is not None:  # Results of one survey share their numbers, as they should.
        return "units", fingerprint(units)
    if "share" in result.data_vars:
        return result["share"].shape, fingerprint(result["share"])
    return tuple(result["term"].values.tolist()), result.attrs.get("data_fingerprint", "")


def coefficient_errors(fit: xr.Dataset, units: pd.Index | None, stream: int) -> Errors:
    """Give the errors of a fit's coefficients, flat in the order of `covariance_blocks`."""
    like, blocks = covariance_blocks(fit)
    imputed = flat_rows(fit, "imputed", like.dims)
    if units is None:
        return BlockErrors.of(blocks_less(blocks, imputed), stream, imputed)
    errors = _unit_errors(fit, like.dims, units)
    if not {"penalty", "imputed"} & set(fit.data_vars):
        return errors
    rest = blocks_less(blocks, np.vstack([errors.influence, imputed]))
    return replace(errors, rest=BlockErrors.of(rest, stream, imputed))


def _unit_errors(result: xr.Dataset, dims: Sequence[Hashable], units: pd.Index) -> UnitErrors:
    influence = flat_rows(result, "influence", dims)
    return UnitErrors(influence, units.get_indexer(result.indexes[UNIT]), len(units))


def _draw_fit(plan: Plan, fit: xr.Dataset, errors: Errors) -> xr.DataArray:
    link, (like, _) = link_of(fit), covariance_blocks(fit)
    fitted = fit[link.variable].compute()
    designs = [fit[name].variable.compute() for name in ("design", "design_term") if name in fit]
    arrays = fitted.variable, like.compute(), *designs
    return record_meaning(plan.like(fitted, _from_coefficients, arrays, link, errors))


def _from_coefficients(
    random: np.random.Generator, arrays: Sequence[xr.Variable], link: Link, errors: Errors
) -> np.ndarray:
    fitted, like, design, *terms = arrays
    error = xr.Variable(like.dims, errors.sample(random).reshape(like.shape))
    if terms:
        error = error.isel(term=terms[0])
    axis = {dim: at for at, dim in enumerate([*fitted.dims, "term", ENTRY])}
    cells, by_design, by_error = ([axis[dim] for dim in x.dims] for x in (fitted, design, error))
    shift = np.einsum(error.values, by_error, design.values, by_design, cells)
    return link.finish(fitted.values * np.exp(shift), axis.get("destination", -1))


def _draw_true_shares(
    plan: Plan, fit: xr.Dataset, errors: Errors, part: xr.DataArray
) -> xr.DataArray:
    shares = fit["true_share"].transpose(..., "state").compute()
    design = fit["true_share_design"].transpose(*shares.dims[:-1], "term").values
    drawn = plan.like(shares, _from_first_states, shares.values, design, errors)
    return drawn.sel({dim: part[dim].values for dim in shares.dims})


def _from_first_states(
    random: np.random.Generator, shares: np.ndarray, design: np.ndarray, errors: Errors
) -> np.ndarray:
    # The terms of the first state lie on the diagonal of the moves.
    error = errors.sample(random).reshape(shares.shape[-1], -1, design.shape[-1]).diagonal()
    odds = shares * np.exp(design @ error)
    return odds / odds.sum(axis=-1, keepdims=True)


def _draw_shares(
    plan: Plan, prevalence: xr.Dataset, units: pd.Index | None, stream: int
) -> xr.DataArray:
    share = prevalence["share"]
    if "state" not in share.dims or (abs(share.sum("state", skipna=False) - 1) > 1e-6).any():
        raise InputError(
            "The shares of the states do not add up to 1.", "Select states after drawing."
        )
    share = share.transpose(..., "state")
    error = prevalence["standard_error"].broadcast_like(share).transpose(*share.dims).values
    errors: Errors
    if units is None:
        errors = BlockErrors.of(_multinomial_correlations(share.values), stream)
    else:
        errors = _unit_errors(prevalence, share.dims, units).standardised()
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
    varies = (error > 0) & (share > 0) & (share < 1)
    mean, normal = share[varies], errors.sample(random).reshape(share.shape)[varies]
    size = np.maximum(mean * (1 - mean) / error[varies] ** 2 - 1, 1)
    drawn = share.copy()
    drawn[varies] = special.betaincinv(mean * size, (1 - mean) * size, special.ndtr(normal))
    return drawn / drawn.sum(axis=-1, keepdims=True)
