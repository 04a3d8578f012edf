"""Estimates as the labelled Dataset that every fit returns."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ...core.meaning import record_meaning
from ...core.schema import describe
from ..checks.record import MOVE_DIMS, OTHER, Evidence, described
from ..survey.design import SurveyDesign, with_influence
from .estimate import Estimate
from .grid import Grid
from .likelihood import Regression
from .links import Link
from .matrices import check_size


def build_fit(
    link: Link,
    estimates: Sequence[Estimate],
    grid: Grid,
    evidence: Evidence,
    survey: SurveyDesign | None = None,
    joint: Sequence[Hashable] = MOVE_DIMS,
) -> xr.Dataset:
    """Predict on the grid, and label the coefficients with their errors.

    An estimate's regressions may differ along the `joint` dimensions. With a `survey`, the errors
    come from the influence of its units.
    """
    pairs = [pair for own in estimates for pair in own.by_regression()]
    regressions = [regression for regression, _ in pairs]
    terms = list(dict.fromkeys(name for own in regressions for name in own.terms.names))
    labels = {dim: grid.cells[dim].variable for dim in regressions[0].place}
    labels["term"] = xr.Variable("term", terms)
    coefficient, error, covariance, influence = _scatter(estimates, labels, joint, survey)

    others = {f"{OTHER}{dim}": labels[dim].values for dim in labels if dim in (*joint, "term")}
    dims, both = list(labels), [*labels, *others]
    estimated = {
        "coefficient": (dims, coefficient, f"coefficient of the {link.scale}"),
        "standard_error": (dims, error, "standard error of the coefficient"),
        "covariance": (both, covariance, "covariance of the coefficients"),
        **_designs(link, regressions, grid, terms),
    }
    variables = {link.variable: predicted(link, pairs, grid), **described(estimated)}
    variables |= evidence.variables()
    attrs = {"link": link.name, "parameters": int(np.isfinite(coefficient).sum())}
    attrs |= {"fitter": evidence.fitter, "data_fingerprint": evidence.fingerprint, **evidence.notes}
    fit = xr.Dataset(variables, {"term": terms, **others}, attrs)
    if survey is not None and survey.given:
        fit = with_influence(fit, fit["coefficient"], influence, survey)
    return record_meaning(fit, step=evidence.notes.get("step"))


def predicted(
    link: Link, pairs: Sequence[tuple[Regression, np.ndarray]], grid: Grid
) -> xr.DataArray:
    """Give the schedule of regressions with these coefficients. A move without one has 0."""
    cells = grid.cells.transpose(*pairs[0][0].place, *grid.dims)
    sums, shape = np.full(cells.shape, -np.inf), [cells.sizes[dim] for dim in grid.dims]
    matrices: dict[int, Any] = {}
    for regression, coefficients in pairs:
        if id(terms := regression.terms) not in matrices:
            matrices[id(terms)] = terms.matrix(grid.data, math.prod(shape))
        sums[tuple(regression.place.values())] = (matrices[id(terms)] @ coefficients).reshape(shape)
    sums = cells.copy(data=sums).transpose(*grid.cells.dims).values
    sums = np.where(grid.possible, sums, -np.inf)
    if link.is_shared:
        sums -= sums.max(axis=-1, keepdims=True)
    with np.errstate(over="ignore"):
        values = grid.cells.copy(data=link.finish(np.exp(sums), -1))
    return values.rename(link.variable).assign_attrs(describe(link.long_name, link.units))


def _scatter(
    estimates: Sequence[Estimate],
    labels: Mapping[Hashable, xr.Variable],
    joint: Sequence[Hashable],
    survey: SurveyDesign | None,
) -> tuple[np.ndarray, ...]:
    """Lay out the coefficients, their errors, covariance and influence, with NaN for no term."""
    shape = [len(own) for own in labels.values()]
    inner = [len(own) for dim, own in labels.items() if dim in (*joint, "term")]
    size, block = math.prod(shape), math.prod(inner)
    check_size(size * block)
    column = {name: at for at, name in enumerate(labels["term"].values.tolist())}
    coefficient, error = np.full((2, size), np.nan)
    covariance = np.full((size, block), np.nan)
    influence = np.zeros((survey.units if survey and survey.given else 0, size))
    for estimate in estimates:
        places = [
            (*regression.place.values(), column[name])
            for regression in estimate.objective.likelihood.regressions
            for name in regression.terms.names
        ]
        used = estimate.objective.parameters.owner >= 0
        at = np.ravel_multi_index(tuple(np.transpose(places)), shape)[used]
        if survey is None:
            own = estimate.covariance[np.ix_(used, used)]
        else:
            units = estimate.influence(survey)[:, used]
            own, influence[:, at] = units.T @ units, units[: len(influence)]
        coefficient[at], covariance[at[:, None], at % block] = estimate.coefficients[used], own
        error[at] = np.where(estimate.unbounded[used], np.inf, np.sqrt(own.diagonal()))
    covariance = covariance.reshape(shape + inner)
    return coefficient.reshape(shape), error.reshape(shape), covariance, influence


def _designs(
    link: Link, regressions: Sequence[Regression], grid: Grid, terms: list[str]
) -> dict[str, Any]:
    """Give the terms in each cell, from which `draw` predicts, and each move's formula."""
    by_move = () if link.is_shared else MOVE_DIMS
    moves, cells = ([grid.cells.sizes[dim] for dim in dims] for dims in (by_move, grid.dims))
    check_size(math.prod([*moves, *cells, len(terms)]))
    design, formula = np.zeros((*moves, *cells, len(terms))), np.full(moves, "", object)
    column = {name: at for at, name in enumerate(terms)}
    for move, own in {tuple(r.place[dim] for dim in by_move): r.terms for r in regressions}.items():
        matrix = own.matrix(grid.data, math.prod(cells))
        design[move][..., [column[name] for name in own.names]] = matrix.reshape(*cells, -1)
        formula[move] = own.formula
    variables = {"design": ((*by_move, *grid.dims, "term"), design, "value of the term")}
    if by_move:
        variables["formula"] = (by_move, formula.astype(str), "formula of the log rate")
    return variables
