"""Uncertainty as one more dimension, ``draw``, and intervals from it."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, TypeVar

import pandas as pd
import xarray as xr

from ..core.errors import InputError, listing, show
from ..core.seeds import count, entropy_of
from ..engine.grid import number
from .draws.counts import draw_counts
from .draws.estimates import draw_estimates, is_estimate
from .draws.persons import draw_persons
from .draws.plan import DRAW, Plan
from .survey.influence import FREEDOM
from .survey.weighted import warn_of_weights

STATISTICS = ["estimate", "lower", "upper"]

Data = TypeVar("Data", xr.DataArray, xr.Dataset)


def draw(
    data: xr.Dataset | pd.DataFrame | Sequence[xr.Dataset],
    n: int,
    *,
    seed: int | None = None,
    chunks: int | None = None,
    **options: Any,
) -> Any:
    """Make lazy random draws of a schedule or a prevalence, along a new dimension ``draw``.

    Parameters
    ----------
    data : xarray.Dataset, pandas.DataFrame or list of xarray.Dataset
        What it is decides how it is drawn. Counts: each cell's events are Poisson. A fit: its
        coefficients are normal, with its covariance. The result of `prevalence`: its shares vary
        by their errors. A list of fits and prevalences from one survey: all are drawn together,
        so that their errors are correlated as the design makes them. Histories, a panel or a
        sample: whole persons or clusters are resampled, then counted, fitted or shared out.
    n : int
        The number of draws.
    seed : int, optional
        Draw k depends on the seed and k alone: not on `n`, the chunks or the scheduler. Give
        separate data sets different seeds if their draws are to be compared.
    chunks : int, optional
        Draws in each dask block.
    **options
        For histories, those of `count_histories`; for a panel, those of `fit_panel`, with
        ``formula``; for a sample, those of `prevalence`, with ``age``. All three take a survey
        design, as `prevalence` does. With ``survey_strata`` the bootstrap is Rao and Wu's.

    Returns
    -------
    xarray.Dataset, xarray.DataArray or tuple
        Counts from counts and histories, rates or probabilities from fits and panels, and shares
        from prevalences and samples. Every model takes them. A list gives a tuple, in its order.

    Examples
    --------
    >>> import xarray as xr
    >>> import mslt_xr as mx
    >>> labels = {"age": [60], "origin": ["alive"], "destination": ["dead"]}
    >>> counts = xr.Dataset({"events": xr.DataArray([[[400]]], labels), "exposure": 1e4})
    >>> events = mx.draw(counts, 1000, seed=1).events
    >>> round(float(events.std()))
    20
    """
    plan = Plan(count(n, "The number of draws"), entropy_of(seed), chunks)
    if isinstance(data, pd.DataFrame):
        return draw_persons(plan, data, options)
    results: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    counted = isinstance(data, xr.Dataset) and {"events", "exposure"} <= set(data.data_vars)
    estimated = bool(results) and all(is_estimate(result) for result in results)
    if not counted and not estimated:
        raise InputError(
            "Draws come from counts; from the whole Dataset that a fit or prevalence gives, or a "
            "list of those; or from a DataFrame of histories, a panel or a sample. Rates alone do "
            "not say how sure they are."
        )
    if options:
        raise InputError(
            f"The options {listing(options)} are for histories and panels only, or a sample. "
            "Draw from that DataFrame, or give a survey design when you fit."
        )
    for result in results:
        warn_of_weights(result, "these draws")
    if not estimated:
        return draw_counts(plan, results[0])
    drawn = draw_estimates(plan, results)
    return drawn if isinstance(data, list | tuple) else drawn[0]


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
            "An interval needs a DataArray or Dataset with two or more draws along 'draw'. "
            "Make them with draw(), and pass those through the model."
        )
    if not 0 < number(level, "level") < 1:
        raise InputError(f"level is {show(level)}; give a share between 0 and 1, such as 0.95.")
    if estimate is not None and type(estimate) is not type(draws):
        raise InputError(f"estimate= must be a {type(draws).__name__}, as the draws are.")
    if isinstance(draws, xr.DataArray):
        return _summarise(draws, estimate, level)
    drawn = [name for name, values in draws.data_vars.items() if DRAW in values.dims]
    if estimate is not None and (lacking := set(drawn) - set(estimate.data_vars)):
        raise InputError(f"estimate= has no {listing(lacking)}. Compute it as the draws were.")
    results = {
        name: _summarise(draws[name], None if estimate is None else estimate[name], level)
        for name in drawn
    }
    return draws.drop_dims(DRAW).assign(results)


def _summarise(draws: xr.DataArray, estimate: xr.DataArray | None, level: float) -> xr.DataArray:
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
            "estimate= does not have the dimensions and labels of one draw. Compute and select "
            "it as the draws were."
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
        more = f"Make {math.ceil(1 / tail):,} draws" if tail > 1e-5 else "Lower level="
        warnings.warn(
            f"The survey design has only {freedom} degrees of freedom, so {draw.size} draws do not "
            f"reach the bounds, and the interval is too narrow. {more}.",
            stacklevel=4,
        )
    return tail, 1 - tail
