"""Probabilities as competing exits, each at a hazard that is constant within the step."""

from typing import Any

import numpy as np

from .schema import ROUNDING


def multiply_hazards(probabilities: Any, factors: Any) -> Any:
    """Give the probabilities that follow when the hazards behind them are multiplied.

    Each row ``[..., origin, destination]`` is read as competing exits at constant hazards. A row
    that is not one of probabilities is left as it is, for the checks to refuse. Arrays may be lazy.
    """
    if hasattr(probabilities, "dask") or hasattr(factors, "dask"):
        import dask.array as da

        whole = da.broadcast_arrays(da.asarray(probabilities), da.asarray(factors))
        given, factors = (array.rechunk({-2: -1, -1: -1}) for array in whole)
        meta = np.empty((0,) * given.ndim)
        return da.map_blocks(multiply_hazards, given, factors.rechunk(given.chunks), meta=meta)

    staying = np.eye(*probabilities.shape[-2:]) == 1
    moves = np.where(staying | np.isnan(probabilities), 0.0, probabilities)
    stay = np.nansum(np.where(staying, probabilities, 0.0), axis=-1, keepdims=True)
    leaving = moves.sum(axis=-1, keepdims=True)
    sound = (moves >= 0).all(axis=-1, keepdims=True) & (leaving <= 1 + ROUNDING)
    sound &= (stay == 0) | (abs(stay + leaving - 1) <= ROUNDING + 1e-12)
    with np.errstate(all="ignore"):
        scaled = moves * factors
        total = scaled.sum(axis=-1, keepdims=True)
        after = -np.expm1(np.log1p(-np.minimum(leaving, 1)) * total / leaving)
        scaled = np.where(total > 0, scaled / total * after, 0.0)
    scaled = np.where((factors >= 0) & (total < np.inf), scaled, np.nan)
    return np.where(sound & ~np.isnan(probabilities), scaled, probabilities)
