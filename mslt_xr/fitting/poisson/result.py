"""The regressions of all transitions as one labelled fit."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...core.errors import InputError, show
from ...core.meaning import mark
from ...core.schedule import age_dim
from ...core.schema import describe
from ..checks.record import MOVE_DIMS, fingerprint, record_fit
from ..formulas import check_size, evaluate, labelled_estimates
from ..survey.design import SurveyDesign
from ..survey.influence import with_influence
from .cells import cells_at, variables_of
from .counts import Counts
from .regression import MoveFit


def labelled_fit(
    counts: Counts,
    fits: Sequence[MoveFit],
    at: Mapping[str, Any] | None,
    design: SurveyDesign | None = None,
    influences: Sequence[np.ndarray] = (),
) -> xr.Dataset:
    """Label the fits and predict. Under a design, the covariance comes from the `influences`."""
    cells, cell_dims, matrices = _predict_at(counts, fits, at)
    terms = list(dict.fromkeys(term for fit in fits for term in fit.terms))
    check_size(len(fits) * len(matrices[0]) * len(terms))
    moves, strata = counts.events.shape[-2:], len(fits[0].deviance)
    formula = np.full(moves, "", object)
    basis = np.zeros((*moves, len(matrices[0]), len(terms)))
    deviance = np.full((*moves, strata), np.nan)
    coefficient = np.full((*deviance.shape, len(terms)), np.nan)
    covariance = np.full((*coefficient.shape, len(terms)), np.nan)
    influence = np.zeros((0 if design is None else design.units, *coefficient.shape))
    for number, fit in enumerate(fits):
        move, own = counts.moves[fit.move], np.array([terms.index(term) for term in fit.terms])
        formula[move], deviance[move] = fit.formula, fit.deviance
        basis[move][:, own], coefficient[move][:, own] = matrices[number], fit.coefficient
        variance = fit.covariance
        if design is not None:
            influence[:, *move][..., own] = part = influences[number]
            variance = np.where(np.isnan(variance), np.nan, np.einsum("usi,usj->sij", part, part))
        covariance[move][:, own[:, None], own] = variance

    fit_dims = (*MOVE_DIMS, *counts.separate)
    shape = [cells.sizes[dim] for dim in fit_dims]
    labels = {dim: cells[dim].variable for dim in fit_dims if dim in cells.coords}
    estimates = xr.DataArray(
        coefficient.reshape(*shape, -1), {**labels, "term": terms}, (*fit_dims, "term")
    )
    covariance = covariance.reshape(*shape, len(terms), -1)
    basis = basis.reshape(*moves, *(cells.sizes[dim] for dim in cell_dims), -1)
    rate = _rates(counts, fits, cells, cell_dims, matrices)
    result = xr.Dataset(
        {
            "rate": rate.assign_attrs(describe("fitted transition rate", "1/year")),
            **labelled_estimates(estimates, covariance, ("term",), "log rate"),
            "deviance": (fit_dims, deviance.reshape(shape), describe("Poisson deviance", "1")),
            "formula": (MOVE_DIMS, formula.astype(str), describe("formula of the log rate", "1")),
            "design": ((*MOVE_DIMS, *cell_dims, "term"), basis, describe("value of the term", "1")),
        }
    )
    if "duration" not in counts.data:
        result = result.isel(duration=0, drop=True)
    if design is not None:
        result = with_influence(result, result["coefficient"], influence, design)
    return mark(_with_checks(result, counts, fits))


def _predict_at(
    counts: Counts, fits: Sequence[MoveFit], at: Mapping[str, Any] | None
) -> tuple[xr.DataArray, list[Hashable], list[np.ndarray]]:
    """Give the cells to predict, their dimensions, and each transition's design in them."""
    if at is None:
        return counts.events, counts.cell_dims, [fit.matrix for fit in fits]
    timed = "duration" in counts.data
    cells, renamed = cells_at(counts.events, counts.covariates, at, timed)
    dims = [renamed.get(dim, dim) for dim in counts.cell_dims]
    age = age_dim(cells)
    data = variables_of(cells, dims, counts.data[age][-1], timed)
    for name, values in data.items():
        if isinstance(values, pd.Categorical):
            data[name] = values.set_categories(counts.data[name].categories)
    try:
        matrices = [evaluate(fit.formula, fit.learnt, data, len(data[age])) for fit in fits]
    except InputError as error:
        raise InputError(
            f"The fit cannot predict at={show(dict(at))}. A term such as C(x) knows only the "
            f"values in the counts: keep to those, or use a smooth term. {error}"
        ) from error
    return cells, dims, matrices


def _rates(
    counts: Counts,
    fits: Sequence[MoveFit],
    cells: xr.DataArray,
    cell_dims: Sequence[Hashable],
    matrices: Sequence[np.ndarray],
) -> xr.DataArray:
    ordered = cells.transpose(*MOVE_DIMS, *counts.separate, *cell_dims)
    rates = np.zeros(ordered.shape)
    for fit, matrix in zip(fits, matrices, strict=True):
        rates[counts.moves[fit.move]] = fit.rates(matrix).reshape(ordered.shape[2:])
    return ordered.copy(data=rates).transpose(*cells.dims)


def _with_checks(result: xr.Dataset, counts: Counts, fits: Sequence[MoveFit]) -> xr.Dataset:
    """Add what the checks of fit read, on the counts' own cells."""
    from scipy.special import xlogy

    observed = counts.events
    rates = _rates(counts, fits, observed, counts.cell_dims, [fit.matrix for fit in fits]).values
    expected = observed.copy(data=rates * counts.exposure.values)
    log_likelihood = (xlogy(observed.values, rates) - expected.values).sum()
    totals = [x.values.reshape(-1, *x.shape[-2:]).sum(axis=0) for x in (observed, counts.exposure)]
    return record_fit(
        result,
        fitter="fit_rates",
        log_likelihood=log_likelihood,
        data=fingerprint(*totals),
        observed=_as_given(observed, counts),
        expected=_as_given(expected, counts),
        exposure=_as_given(counts.exposure, counts),
    )


def _as_given(values: xr.DataArray, counts: Counts) -> xr.DataArray:
    """Drop a duration that the counts did not have, and write a stacked stratum as text."""
    if "duration" not in counts.data:
        values = values.isel(duration=0, drop=True)
    for dim, index in counts.events.indexes.items():
        if dim in values.dims and isinstance(index, pd.MultiIndex):
            # Its levels belong to the fit's own dimension.
            plain = [", ".join(map(str, labels)) for labels in index]
            values = values.reset_index(dim, drop=True).assign_coords({dim: plain})
    return values
