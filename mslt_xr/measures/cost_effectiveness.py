"""Comparing strategies by their costs and effects."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..core.checks import first_cell
from ..core.errors import InputError, listing, show
from ..core.remedies import Code
from ..core.schema import describe
from ..engine.grid import listed

STRATEGY, WILLINGNESS = "strategy", "willingness_to_pay"
FRONTIER, DOMINATED, EXTENDED = "frontier", "dominated", "extendedly dominated"
_DRAW = "draw"
#: Costs or effects that differ by less than this share of the largest are the same.
_ROUNDING = 1e-12
_MEANINGS = {
    "cost": "expected cost",
    "effect": "expected effect",
    "dominance": "place on or off the efficient frontier",
    "incremental_cost": "cost above that of the next cheaper strategy on the frontier",
    "incremental_effect": "effect above that of the next cheaper strategy on the frontier",
    "icer": "incremental cost-effectiveness ratio",
    "net_benefit": "expected net monetary benefit",
    "acceptability": "share of the draws in which the net benefit is highest",
}


def cost_effectiveness(
    cost: xr.DataArray,
    effect: xr.DataArray,
    *,
    willingness_to_pay: float | Sequence[float] | None = None,
) -> xr.Dataset:
    """Find the strategies on the efficient frontier, their ICERs and their net benefits.

    Parameters
    ----------
    cost, effect : DataArray
        Totals by ``strategy``, as from `rewards`, and perhaps by ``draw`` and strata.
    willingness_to_pay : float or list of float, optional
        The worth of a unit of effect. A list adds that dimension.

    Returns
    -------
    Dataset
        ``cost`` and ``effect`` as given. From their means over the draws: ``dominance``, which is
        ``"frontier"``, ``"dominated"`` or ``"extendedly dominated"``; and on the frontier,
        ``incremental_cost``, ``incremental_effect`` and their ratio ``icer``. With a willingness to
        pay, the mean ``net_benefit``; and with draws too, ``acceptability``, the share of them in
        which a strategy is best. Ties share a draw.

    Examples
    --------
    >>> import xarray as xr
    >>> strategies = {"strategy": ["usual care", "drug", "surgery"]}
    >>> cost = xr.DataArray([0, 900, 1000], strategies)
    >>> effect = xr.DataArray([5, 5.1, 7], strategies)
    >>> compared = mx.cost_effectiveness(cost, effect)
    >>> compared.dominance.values.tolist(), compared.icer.values.tolist()
    (['frontier', 'extendedly dominated', 'frontier'], [nan, nan, 500.0])
    """
    cost, effect = _totals(cost, effect)
    means = [own.mean(_DRAW, skipna=False) if _DRAW in own.dims else own for own in (cost, effect)]
    dominance, more_cost, more_effect = xr.apply_ufunc(
        _frontier,
        *means,
        input_core_dims=[[STRATEGY]] * 2,
        output_core_dims=[[STRATEGY]] * 3,
        vectorize=True,
        dask="parallelized",
        output_dtypes=[object, float, float],
        dask_gufunc_kwargs={"allow_rechunk": True},
    )
    results = {"cost": cost, "effect": effect, "dominance": dominance.astype(f"U{len(EXTENDED)}")}
    results |= {"incremental_cost": more_cost, "incremental_effect": more_effect}
    results["icer"] = more_cost / more_effect
    if willingness_to_pay is not None:
        prices = list(listed(willingness_to_pay, WILLINGNESS))
        worth = xr.DataArray(prices, {WILLINGNESS: prices})
        worth = worth if np.ndim(willingness_to_pay) else worth[0]
        results["net_benefit"] = means[1] * worth - means[0]
        if _DRAW in cost.dims:
            benefit = effect * worth - cost
            is_best = benefit >= benefit.max(STRATEGY) - _ROUNDING * abs(benefit).max(STRATEGY)
            results["acceptability"] = (is_best / is_best.sum(STRATEGY)).mean(_DRAW, skipna=False)
    return xr.Dataset(
        {
            name: own.drop_attrs(deep=False).assign_attrs(describe(_MEANINGS[name], "1"))
            for name, own in results.items()
        }
    )


def _totals(cost: xr.DataArray, effect: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    for name, own in {"cost": cost, "effect": effect}.items():
        if not isinstance(own, xr.DataArray) or STRATEGY not in own.indexes:
            raise InputError(
                f"The {name} is no DataArray with a labelled dimension {STRATEGY!r}.",
                "If that has another name, use {}.",
                Code(".rename(treatment='strategy')"),
            )
        if "destination" in own.dims:
            cause = f"The {name} is still split by 'destination'."
            raise InputError(cause, "Add it up with {}.", Code('.sum("destination")'))
        if "statistic" in own.dims:
            raise InputError(f"The {name} holds percentiles.", "Pass the draws themselves.")
        if not own.indexes[STRATEGY].is_unique:
            raise InputError(f"The {name} lists a strategy twice.", "Keep one of each.")
    for dim in cost.indexes.keys() & effect.indexes.keys():
        if odd := cost.indexes[dim].symmetric_difference(effect.indexes[dim], sort=False).tolist():
            cause = f"Only one of cost and effect has the {dim} {listing(odd)}."
            raise InputError(cause, "Give both the same labels.")
    for dim in (dim for dim in cost.dims if dim in effect.dims):
        if cost.sizes[dim] != effect.sizes[dim]:
            cause = f"Along {show(dim)}, cost and effect differ in length."
            raise InputError(cause, "Take both from the same draws and strata.")
    # What tells the two apart, such as outcome='cost', describes neither.
    apart = [
        name
        for name, own in cost.coords.items()
        if not own.dims and not own.equals(effect.coords.get(name))
    ]
    cost, effect = (own.drop_vars(apart, errors="ignore").astype(float) for own in (cost, effect))
    cost, effect = xr.broadcast(cost, effect.reindex_like(cost))
    for name, own in {"cost": cost, "effect": effect}.items():
        if not own.chunks and not np.isfinite(own.values).all():
            strategy = own[first_cell(~np.isfinite(own.values))][STRATEGY].item()
            raise InputError(f"The {name} of {show(strategy)} has a missing value.", "Supply it.")
    return cost, effect


def _frontier(cost: np.ndarray, effect: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take the strategies from the cheapest, and keep those along which the ICER rises."""
    if not np.isfinite(cost + effect).all():
        raise InputError("A cost or an effect has a missing value.", "Supply it.")
    cheap, small = (_ROUNDING * np.abs(own).max() for own in (cost, effect))
    dearer, weaker = cost[:, None] - cost, effect - effect[:, None]  # than each other strategy
    is_no_better = (dearer >= -cheap) & (weaker >= -small)
    is_same = is_no_better & is_no_better.T
    dominance = np.where((is_no_better & ~is_same).any(axis=1), DOMINATED, FRONTIER).astype(object)

    def icer(before: int, after: int) -> float:
        return (cost[after] - cost[before]) / (effect[after] - effect[before])

    first_of_same = is_same.argmax(axis=1)
    kept: list[int] = []
    for own in np.argsort(cost).tolist():
        if dominance[own] == FRONTIER and first_of_same[own] == own:
            while len(kept) > 1 and icer(*kept[-2:]) > icer(kept[-1], own) * (1 + _ROUNDING):
                dominance[kept.pop()] = EXTENDED
            kept.append(own)
    increments = np.full((2, len(cost)), np.nan)
    increments[:, kept[1:]] = np.diff([cost[kept], effect[kept]])
    return dominance[first_of_same], increments[0, first_of_same], increments[1, first_of_same]
