"""Uncertainty as one more dimension, ``draw``, and intervals from it."""

import inspect
import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from ..core.errors import InputError, check_choice, listing, show
from ..core.seeds import count, entropy_of, generator
from ..engine.grid import number
from ..inputs.histories.counting import Splitter, count_histories, prepare_histories
from ..inputs.histories.person_columns import groups_of, whose
from .formulas import OTHER
from .panel.fit import fit_panel
from .panel.model import PanelModel, prepare_panel

DRAW = "draw"
STATISTICS = ["estimate", "lower", "upper"]
#: A block holds at most this many draws, and fewer where they would pass this many numbers.
BLOCK_DRAWS, BLOCK_NUMBERS = 100, 4_000_000

Data = TypeVar("Data", xr.DataArray, xr.Dataset)


def draw(
    data: xr.Dataset | pd.DataFrame,
    n: int,
    *,
    seed: int | None = None,
    chunks: int | None = None,
    **options: Any,
) -> Any:
    """Make lazy random draws of a schedule, along a new dimension ``draw``.

    Parameters
    ----------
    data : xarray.Dataset or pandas.DataFrame
        What it is decides how it is drawn. Counts: each cell's events are Poisson. A fit from
        `fit_rates` or `fit_panel`: its coefficients are normal, with its covariance. Histories:
        whole persons are resampled and counted. A panel: whole persons are resampled and fitted.
    n : int
        The number of draws.
    seed : int, optional
        Draw k depends on the seed and k alone: not on `n`, the chunks or the scheduler. Give
        separate data sets different seeds if their draws are to be compared.
    chunks : int, optional
        Draws in each dask block.
    **options
        For histories, those of `count_histories`; for a panel, those of `fit_panel`. For both,
        ``cluster`` names a column, such as the household, to resample in place of ``id``.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        Counts from counts and histories, otherwise rates or probabilities. Every model takes them.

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
    plan = _Plan(count(n, "The number of draws"), entropy_of(seed), chunks)
    if isinstance(data, pd.DataFrame):
        histories = {"origin", "destination"} <= set(data.columns)
        if not histories and "formula" not in options:
            raise InputError(
                f"A DataFrame with the columns {listing(data.columns)} is taken for a panel, which "
                "needs formula=. If it holds histories, pass it through read_histories first."
            )
        function: Callable[..., Any] = count_histories if histories else fit_panel
        for name in options:
            check_choice(
                "option", name, {*[*inspect.signature(function).parameters][1:], "cluster"}
            )
        if histories:
            return _resample_histories(plan, data, **options)
        model = prepare_panel(data, **options)
        return plan.like(model.template, _refit_panel, model)

    variables = set(data.data_vars) if isinstance(data, xr.Dataset) else set()
    is_fit = {"covariance", "design"} <= variables and variables & {"rate", "probability"}
    if not is_fit and not {"events", "exposure"} <= variables:
        raise InputError(
            "Draws come from counts, from the whole Dataset that fit_rates or fit_panel gives, or "
            "from a DataFrame of histories or a panel. Rates alone do not say how sure they are."
        )
    if options:
        raise InputError(f"The options {listing(options)} are for histories and panels only.")
    if "weights" in data.attrs:
        warnings.warn(
            f"The counts were weighted by {show(data.attrs['weights'])}, and these draws take a "
            "weight for a number of people. For survey weights, draw from the histories instead.",
            stacklevel=2,
        )
    if is_fit:
        return _from_fit(plan, data)
    events = data["events"].transpose(*sorted(data["events"].dims, key=str))
    drawn = plan.like(events, _poisson, events.data).transpose(DRAW, *data["events"].dims)
    return data[["exposure"]].assign(events=drawn)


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
    shares = [0.5, (1 - level) / 2, (1 + level) / 2]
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


@dataclass(frozen=True)
class _Plan:
    """How many draws to make, from which seed, and in what blocks."""

    n: int
    entropy: int
    chunks: int | None

    def like(self, template: xr.DataArray, sample: Callable[..., Any], *given: Any) -> xr.DataArray:
        """Stack ``sample(generator, *given)``, which has the template's shape, along ``draw``."""
        import dask
        import dask.array

        if DRAW in template.dims or DRAW in template.coords:
            raise InputError("The data already have a 'draw'. Draw from the original data.")
        size = max(1, min(BLOCK_DRAWS, BLOCK_NUMBERS // max(template.size, 1)))
        size = size if self.chunks is None else count(self.chunks, "chunks")
        # Each input is one task that all blocks share, so the graph holds it once.
        shared = [
            x if dask.is_dask_collection(x) else dask.delayed(x, traverse=False) for x in given
        ]
        shared = [dask.delayed(x) for x in shared]
        blocks = []
        for first in range(0, self.n, size):
            last = min(first + size, self.n)
            block = dask.delayed(_block)(sample, self.entropy, first, last, *shared)
            blocks.append(dask.array.from_delayed(block, (last - first, *template.shape), float))
        values = dask.array.concatenate(blocks)
        dims = (DRAW, *template.dims)
        drawn = xr.DataArray(values, template.coords, dims, template.name, template.attrs)
        return drawn.assign_coords({DRAW: (DRAW, np.arange(self.n), {"seed": str(self.entropy)})})


def _block(sample: Callable[..., Any], entropy: int, first: int, last: int, *given: Any) -> Any:
    return np.stack([sample(generator(entropy, k), *given) for k in range(first, last)])


def _poisson(random: np.random.Generator, events: np.ndarray) -> np.ndarray:
    """Draw each cell. A missing or impossible count stays, for the model to name its place."""
    usable = (events >= 0) & np.isfinite(events)
    return np.where(usable, random.poisson(np.where(usable, events, 0)), events).astype(float)


def _from_fit(plan: _Plan, fit: xr.Dataset) -> xr.DataArray:
    logit = "probability" in fit.data_vars
    fitted = fit["probability" if logit else "rate"]
    joint: list[Hashable] = ["destination", "term"] if logit else ["term"]
    others = [f"{OTHER}{dim}" for dim in joint]
    for dim, other in zip(joint, others, strict=True):
        if dim not in fit.indexes or not fit.indexes[dim].equals(fit.indexes.get(other)):
            raise InputError(f"Part of the fit's {show(dim)} was selected. Select after drawing.")
    covariance = fit["covariance"].transpose(..., *joint, *others)
    dims = covariance.dims[: -len(joint)]
    size = int(np.prod([fit.sizes[dim] for dim in joint]))
    matrices = np.nan_to_num(covariance.values).reshape(-1, size, size)
    # The symmetric root is unique and allows a singular matrix. Correlations keep it accurate.
    errors = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))[..., None]
    scale = np.where(errors > 0, errors, 1)
    values, vectors = np.linalg.eigh(matrices / scale / scale.mT)
    roots = errors * (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.mT
    axes = [*fitted.dims, "term"]
    shift = _Shift(
        roots,
        covariance.shape[: len(dims)],
        fit["design"].values,
        *([axes.index(dim) for dim in names] for names in (dims, fit["design"].dims, fitted.dims)),
    )
    return plan.like(
        fitted,
        _from_coefficients,
        fitted.values,
        shift,
        axes.index("destination") if logit else None,
    )


def _from_coefficients(
    random: np.random.Generator, fitted: np.ndarray, shift: "_Shift", outcomes: int | None
) -> np.ndarray:
    values = fitted * np.exp(shift.sample(random))
    return values if outcomes is None else values / values.sum(axis=outcomes, keepdims=True)


@dataclass(frozen=True)
class _Shift:
    """The error in a fit's linear predictor. Axes are numbered as `numpy.einsum` takes them."""

    roots: np.ndarray
    shape: tuple[int, ...]
    design: np.ndarray
    coefficient_axes: list[int]
    design_axes: list[int]
    cell_axes: list[int]

    def sample(self, random: np.random.Generator) -> np.ndarray:
        errors = self.roots @ random.standard_normal((*self.roots.shape[:2], 1))
        return np.einsum(
            errors.reshape(self.shape),
            self.coefficient_axes,
            self.design,
            self.design_axes,
            self.cell_axes,
        )


def _copies(random: np.random.Generator, unit: np.ndarray) -> np.ndarray:
    """Resample the units, and give how often each row's unit was taken."""
    units = unit.max() + 1
    return np.bincount(random.integers(units, size=units), minlength=units)[unit]


def _resample_histories(
    plan: _Plan, histories: pd.DataFrame, cluster: str = "id", **options: Any
) -> xr.Dataset:
    if "age" not in options:
        raise InputError("Resampled histories are counted, so give age= as for count_histories.")
    splitter = prepare_histories(histories, **options)
    rows = splitter.episodes
    unit = groups_of(histories, cluster)[0][rows.rows]
    for at in np.flatnonzero(~rows.first & (unit != np.roll(unit, 1))):
        raise InputError(
            f"The {show(cluster)} of {whose(histories, rows.rows[at])} changes. Whole persons are "
            "resampled, so give each one cluster, such as the first."
        )
    if not unit.any():
        raise InputError(f"All rows have the same {show(cluster)}. Resampling needs two or more.")
    counts = splitter.counts()
    # Exposure rides as one more destination, so that a resample is split only once.
    layout = counts["events"].drop_vars("destination").pad(destination=(0, 1))
    both = plan.like(layout, _recount, splitter, unit)
    events = both.isel(destination=slice(-1)).assign_coords(destination=counts["destination"])
    exposure = both.isel(destination=-1).assign_attrs(counts["exposure"].attrs)
    return xr.Dataset({"events": events, "exposure": exposure})


def _recount(random: np.random.Generator, splitter: Splitter, unit: np.ndarray) -> np.ndarray:
    events, exposure = splitter.split(_copies(random, unit))
    return np.concatenate([events, exposure[..., None]], axis=-1)


def _refit_panel(random: np.random.Generator, model: PanelModel) -> np.ndarray:
    probabilities = model.refit(_copies(random, model.unit))
    if probabilities is None:
        raise InputError(
            "A resample of the panel cannot be fitted: some term rests on very few persons. "
            "Use a simpler formula, merge rare levels, or draw from the fit instead."
        )
    return probabilities
