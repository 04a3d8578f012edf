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
from ..checks.record import covariance_blocks
from ..frame.links import Link, link_of
from ..intervals import DRAW, FREEDOM
from ..survey.design import UNIT, shared_units
from .plan import Plan


@dataclass(frozen=True)
class BlockErrors:
    """Errors in independent blocks, each with the square root of its covariance.

    `stream` sets results that are drawn together apart; 0 is the draw's own stream.
    """

    roots: np.ndarray
    stream: int

    @classmethod
    def of(cls, covariances: np.ndarray, stream: int) -> "BlockErrors":
        # The symmetric root is unique and allows a singular matrix. Correlations keep it accurate.
        errors = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))[..., None]
        scale = np.where(errors > 0, errors, 1)
        values, vectors = np.linalg.eigh(covariances / scale / scale.mT)
        roots = errors * (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.mT
        return cls(roots, stream)

    def sample(self, random: np.random.Generator) -> np.ndarray:
        if self.stream:
            random = random.spawn(self.stream + 1)[-1]
        return (self.roots @ random.standard_normal((*self.roots.shape[:2], 1))).ravel()


@dataclass(frozen=True)
class UnitErrors:
    """Errors as the sum of the units' influence, each times a normal number.

    Results that are drawn together share the numbers: `positions` picks this one's among `units`.
    """

    influence: np.ndarray
    positions: np.ndarray
    units: int

    def sample(self, random: np.random.Generator) -> np.ndarray:
        shared = random.spawn(1)[0].standard_normal(self.units)
        return shared[self.positions] @ self.influence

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


def draw_estimates(plan: Plan, results: Sequence[xr.Dataset]) -> tuple[xr.DataArray, ...]:
    """Draw results of one survey from the same normal numbers, and the others independently."""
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
    if freedom:
        plan = replace(plan, attrs={FREEDOM: int(min(freedom))})
    elif len(results) == 1 and link_of(results[0]).is_shared:
        # A panel's covariance is complete, and far smaller than the influence of its persons.
        units = None
    drawn = []
    for at, result in enumerate(results):
        own = units if "influence" in result.data_vars else None
        is_share = "share" in result.data_vars
        draw = _draw_shares if is_share else _draw_fit
        drawn.append(draw(plan, result, own, stream=at + is_share * len(results)))
    return tuple(drawn)


def _unit_errors(result: xr.Dataset, dims: Sequence[Hashable], units: pd.Index) -> UnitErrors:
    influence = result["influence"].transpose(UNIT, *dims).values.reshape(result.sizes[UNIT], -1)
    return UnitErrors(influence, units.get_indexer(result.indexes[UNIT]), len(units))


def _draw_fit(plan: Plan, fit: xr.Dataset, units: pd.Index | None, stream: int) -> xr.DataArray:
    link, (like, blocks) = link_of(fit), covariance_blocks(fit)
    errors = (
        BlockErrors.of(blocks, stream) if units is None else _unit_errors(fit, like.dims, units)
    )
    fitted, design = fit[link.variable].compute(), fit["design"].variable.compute()
    arrays = fitted.variable, design, like.compute()
    return record_meaning(plan.like(fitted, _from_coefficients, arrays, link, errors))


def _from_coefficients(
    random: np.random.Generator, arrays: Sequence[xr.Variable], link: Link, errors: Errors
) -> np.ndarray:
    fitted, design, like = arrays
    axis = {dim: at for at, dim in enumerate([*fitted.dims, "term"])}
    cells, by_design, by_coefficient = ([axis[dim] for dim in own.dims] for own in arrays)
    error = errors.sample(random).reshape(like.shape)
    shift = np.einsum(error, by_coefficient, design.values, by_design, cells)
    return link.finish(fitted.values * np.exp(shift), axis.get("destination", -1))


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
