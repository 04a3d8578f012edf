"""Intervals from draws."""

import math
from typing import Any, TypeVar

import xarray as xr

from ..core.errors import InputError, listing, show, warn_of_accuracy
from ..engine.grid import number

DRAW = "draw"
STATISTICS = ["estimate", "lower", "upper"]
#: The attribute of ``survey_unit`` and ``draw`` that makes `interval` allow for few clusters.
FREEDOM = "degrees_of_freedom"

Data = TypeVar("Data", xr.DataArray, xr.Dataset)


def interval(draws: Data, *, estimate: Data | None = None, level: float = 0.95) -> Data:
    """Turn draws into an estimate with a percentile interval.

    Parameters
    ----------
    draws : xarray.DataArray or xarray.Dataset
        Anything with a dimension ``draw``. Lazy input gives a lazy result.
    estimate : the same type, optional
        The same result from the data themselves. By default, the median of the draws.
    level : float, optional
        The confidence level, with equal tails. Percentile p is the draw of rank (n + 1) p.

    Returns
    -------
    the same type
        With ``statistic`` ("estimate", "lower", "upper") as the last dimension, in place of
        ``draw``. A cell that is NaN in any draw is NaN: no draw is dropped.

    Notes
    -----
    Draws under a design with strata or replicate weights know its degrees of freedom. Their
    percentiles lie further out, by as much as Student's t lies beyond the normal.

    Examples
    --------
    >>> import xarray as xr
    >>> import mslt_xr as mx
    >>> mx.interval(xr.DataArray(range(1, 1000), dims="draw")).values.round(9).tolist()
    [500.0, 25.0, 975.0]
    """
    if not isinstance(draws, xr.DataArray | xr.Dataset) or draws.sizes.get(DRAW, 0) < 2:
        raise InputError(
            "An interval needs a DataArray or Dataset with two or more draws along 'draw'.",
            "Make them with {draw()}, and pass those through the model.",
        )
    if not 0 < number(level, "level") < 1:
        raise InputError(f"level is {show(level)}; give a share between 0 and 1, such as 0.95.")
    if estimate is not None and type(estimate) is not type(draws):
        raise InputError(f"The estimate must be a {type(draws).__name__}, as the draws are.")
    if isinstance(draws, xr.DataArray):
        return _summarise(draws, estimate, level)
    drawn = [name for name, values in draws.data_vars.items() if DRAW in values.dims]
    if estimate is not None and (lacking := set(drawn) - set(estimate.data_vars)):
        raise InputError(
            f"The estimate has no {listing(lacking)}.", "Compute it as the draws were."
        )
    return draws.drop_dims(DRAW).assign(
        {name: _summarise(draws[name], estimate and estimate[name], level) for name in drawn}
    )


def _summarise(draws: xr.DataArray, estimate: Any, level: float) -> xr.DataArray:
    if draws.chunks is not None:
        draws = draws.chunk({**dict.fromkeys(draws.dims, "auto"), DRAW: -1})
    shares = [0.5, *_tails(draws[DRAW], level)]
    # Rank (n + 1) p. NumPy's default rank would make a 95% interval from 199 draws a 94% one.
    result = draws.quantile(shares, DRAW, method="weibull", skipna=False, keep_attrs=True)
    result = result.rename(quantile="statistic").transpose(..., "statistic")
    result = result.assign_coords(statistic=("statistic", STATISTICS, {"level": level}))
    if estimate is None:
        return result
    cells = result.isel(statistic=0)
    selected = [name for name, c in estimate.coords.items() if not c.dims and name in draws.coords]
    unlike = any(not estimate[name].variable.equals(draws[name].variable) for name in selected)
    if (
        unlike
        or dict(estimate.sizes) != dict(cells.sizes)
        or any(not index.equals(estimate.indexes.get(dim)) for dim, index in cells.indexes.items())
    ):
        raise InputError(
            "The estimate does not have the dimensions and labels of one draw.",
            "Compute and select it as the draws were.",
        )
    bounds = xr.Variable("statistic", [False, True, True])
    return result.copy(data=result.variable.where(bounds, estimate.variable).data)


def _tails(draw: xr.DataArray, level: float) -> tuple[float, float]:
    """Give the shares of the draws that lie below the two bounds."""
    if FREEDOM not in draw.attrs:
        return (1 - level) / 2, (1 + level) / 2
    from scipy import special

    freedom = draw.attrs[FREEDOM]
    tail = float(special.ndtr(special.stdtrit(freedom, (1 - level) / 2)))
    enough_otherwise = (draw.size + 1) * (1 - level) / 2 >= 1
    if enough_otherwise and (draw.size + 1) * tail < 0.25:
        warn_of_accuracy(
            f"The errors have only {freedom} degrees of freedom, so {draw.size} draws do not "
            "reach the bounds, and the interval is too narrow.",
            f"Make {math.ceil(1 / tail):,} draws." if tail > 1e-5 else "Lower {level}.",
        )
    return tail, 1 - tail
