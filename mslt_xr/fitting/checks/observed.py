"""The moves in the data, beside those that a fit expects."""

import ast
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from ...core.errors import InputError, check_choice, listing, show
from ...core.schema import describe
from ...kernels.episodes import SAME_TIME
from .record import check_fit, described, is_weighted, on_own_cells, rising

#: Without ``age=``, more ages than this are pooled, in the narrowest of these widths that serves.
MOST_AGES = 20
WIDTHS = (1, 2, 5, 10, 20, 50)


def observed_expected(
    fit: xr.Dataset,
    *,
    by: str | Sequence[str] = "age",
    age: Iterable[float] | None = None,
    duration: Iterable[float] | None = None,
) -> xr.Dataset:
    """Count each move in the data that a fit was made from, beside the number that it expects.

    For `fit_rates` these are moves, and the rate times the exposure. For `fit_panel` and
    `fit_visits` they are steps from one visit to the next, by the states at both ends.

    Parameters
    ----------
    fit : xarray.Dataset
        From `fit_rates`, `fit_panel` or `fit_visits`.
    by : str or sequence of str, optional
        What to keep apart: ``"age"``, ``"duration"``, or covariates. Counts can be split by any
        of their dimensions, whether or not the formula names it. ``()`` gives totals.
    age, duration : sequence of float, optional
        Lower bounds of the groups to pool; the last is open. By default the data's own, with
        ages pooled into at most 20 groups.

    Returns
    -------
    xarray.Dataset
        Over ``(*by, origin, destination)``: ``observed``, ``expected``, their ``ratio`` with the
        95% limits ``ratio_lower`` and ``ratio_upper``, and Pearson's ``residual``. All are NaN
        where no move is possible. Under weights, whose mean is taken as 1, there are no limits and
        no residuals.

    Examples
    --------
    >>> import xarray as xr
    >>> import mslt_xr as mx
    >>> labels = {"age": [60, 61], "origin": ["alive"], "destination": ["dead"]}
    >>> deaths = xr.DataArray([[[10]], [[30]]], labels)
    >>> counts = xr.Dataset({"events": deaths, "exposure": ("age", [500, 500])})
    >>> check = mx.observed_expected(mx.fit_rates(counts, "1"))
    >>> check.ratio.sel(origin="alive", destination="dead").values.round(6).tolist()
    [0.5, 1.5]
    """
    check_fit(fit, ["observed", "expected"], "observed_expected")
    counts = on_own_cells(fit, ["observed", "expected"]).fillna(0)
    if not {"origin", "destination"} <= set(counts.dims):
        raise InputError("observed_expected takes a whole fit.", "Select the move from its result.")
    groups = [dim for dim in counts.dims if dim not in ("origin", "destination")]
    bounds = {"age": age, "duration": duration}
    names = [by] if isinstance(by, str) else list(by)
    names = list(dict.fromkeys([*names, *(n for n, given in bounds.items() if given is not None)]))
    for name in names:
        check_choice("grouping of this fit's data:", name, groups)
    counts = counts.sum([name for name in groups if name not in names])
    counts = counts / fit.attrs.get("mean_weight", 1)
    steps = fit.attrs.get("fitter", "fit_rates") != "fit_rates"
    if "age" in names and age is None and counts.sizes["age"] > MOST_AGES:
        counts = _pool(counts, "age", _round_ages(counts["age"].values))
    for name, given in bounds.items():
        if given is not None:
            counts = _pool(counts, name, _checked_bounds(given, counts[name].values, name, steps))
    counts = counts.transpose(*names, "origin", "destination")

    # The expected entries at exact ages are a summed hazard, like those of counted moves.
    exact = ast.literal_eval(fit.attrs.get("exact", "[]"))
    binomial = np.array([steps and s not in exact for s in counts["destination"].values.tolist()])
    result = _compare(counts["observed"], counts["expected"], binomial, is_weighted(fit))
    for name in set(bounds) & set(names):
        result[name].attrs = describe(f"lower bound of the group of {name}", "year")
    result.attrs = {"check": "observed_expected", "counted": "steps" if steps else "moves"}
    if "expected_note" in fit.attrs:
        result.attrs["note"] = fit.attrs["expected_note"]
    return result


def _round_ages(ages: np.ndarray) -> np.ndarray:
    """Choose the first of the data's ages in each of a few groups of a round width."""
    for width in WIDTHS:
        first = np.unique(np.floor(ages / width + SAME_TIME), return_index=True)[1]
        if len(first) <= MOST_AGES:
            break
    return ages[first]


def _checked_bounds(given: Any, own: np.ndarray, name: str, steps: bool) -> np.ndarray:
    bounds = rising(given)
    if not bounds[0] <= own[-1] + SAME_TIME:
        raise InputError(
            f"{name}= takes rising lower bounds of groups. The data's run from {show(own[0])} to "
            f"{show(own[-1])}."
        )
    bounds = bounds[bounds <= own[-1] + SAME_TIME]
    on_bound = np.abs(bounds[:, None] - own).min(axis=1) <= SAME_TIME
    # Steps are tallied by whole years of age at least, so any whole year divides them.
    divides = on_bound | (bounds < own[0]) | (steps & (bounds % 1 == 0))
    for bound in bounds[~divides]:
        raise InputError(
            f"{name}= holds {show(bound)}, which lies within one of the data's intervals.",
            "Choose from {}.",
            listing(own),
        )
    return bounds


def _pool(counts: xr.Dataset, name: str, bounds: np.ndarray) -> xr.Dataset:
    group = np.searchsorted(bounds, counts[name].values + SAME_TIME, "right") - 1
    inside = np.flatnonzero(group >= 0)
    grouped = counts.isel({name: inside}).assign_coords({name: bounds[group[inside]]})
    return grouped.groupby(name).sum()


def _compare(
    seen: xr.DataArray, due: xr.DataArray, binomial: np.ndarray, weighted: bool
) -> xr.Dataset:
    """Hold counts against their expectation: `binomial` for some destinations, else Poisson."""
    observed, expected = seen.values.astype(float), due.values
    with np.errstate(divide="ignore", invalid="ignore"):
        total = observed.sum(axis=-1, keepdims=True)
        others = total - observed
        variance = np.where(binomial, expected * (1 - expected / total), expected)
        # Clopper and Pearson's limits for a share, and Garwood's for a count.
        least = special.betaincinv(observed, others + 1, 0.025)
        most = np.where(others > 0, special.betaincinv(observed + 1, others, 0.975), 1)
        lower = np.nan_to_num(
            np.where(binomial, total * least, special.gammaincinv(observed, 0.025))
        )
        upper = np.where(binomial, total * most, special.gammaincinv(observed + 1, 0.975))
        valid = np.where((expected > 0) & (not weighted), 1, np.nan)
        variables = {
            "observed": (observed, "observed number"),
            "expected": (expected, "expected number"),
            "ratio": (observed / expected, "observed over expected"),
            "ratio_lower": (valid * lower / expected, "lower 95% limit of the ratio"),
            "ratio_upper": (valid * upper / expected, "upper 95% limit of the ratio"),
            "residual": (valid * (observed - expected) / np.sqrt(variance), "Pearson residual"),
        }
    labelled = described({name: (seen.dims, *own) for name, own in variables.items()})
    return xr.Dataset(labelled, seen.coords).where((seen > 0) | (due > 0))
