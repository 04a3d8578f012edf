"""Estimates as the labelled Dataset that every fit returns."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ...core.meaning import record_meaning
from ...core.schema import describe
from ..checks.record import ENTRY, MOVE_DIMS, OTHER, PENALISED, Evidence, described
from ..survey.design import SurveyDesign, with_influence
from .estimate import Estimate
from .grid import Grid
from .likelihood import Regression
from .links import Link
from .matrices import check_size
from .stored import LEARNT, store

#: A ``design`` of more numbers than this keeps only each cell's own entries.
WHOLE_DESIGN = 25_000_000
Pairs = Sequence[tuple[Regression, np.ndarray]]

_MEANINGS = {
    "standard_error": "standard error of the coefficient",
    "parameter": "number of the parameter, which shared coefficients have in common; -1 if fixed",
    "penalty": "precision of the coefficient's prior or penalty",
    "degrees_of_freedom": "degrees of freedom that the coefficient uses",
}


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
    terms = list(dict.fromkeys(name for own in regressions for name in own.names))
    labels = {dim: grid.cells[dim].variable for dim in regressions[0].place}
    labels["term"] = xr.Variable("term", terms)
    arrays, covariance, influence = _scatter(estimates, labels, joint, survey)

    others = {f"{OTHER}{dim}": labels[dim].values for dim in labels if dim in (*joint, "term")}
    meanings = {"coefficient": f"coefficient of the {link.scale}", **_MEANINGS}
    estimated = {name: (list(labels), values, meanings[name]) for name, values in arrays.items()}
    estimated["covariance"] = [*labels, *others], covariance, "covariance of the coefficients"
    variables = on_grid(link, pairs, grid, terms) | described(estimated) | evidence.variables()
    attrs = {"link": link.name, "parameters": int(np.isfinite(arrays["coefficient"]).sum())}
    attrs |= {"fitter": evidence.fitter, "data_fingerprint": evidence.fingerprint, **evidence.notes}
    fit = xr.Dataset(
        variables, {"term": terms, **others}, attrs | {LEARNT: store(regressions, labels)}
    )
    if survey is not None and survey.given:
        fit = with_influence(fit, fit["coefficient"], influence, survey)
    return record_meaning(_with_spread(fit, regressions), step=evidence.notes.get("step"))


def on_grid(link: Link, pairs: Pairs, grid: Grid, terms: list[str]) -> dict[Hashable, Any]:
    """Give the variables that depend on the cells: the schedule, its design and its formulas."""
    designs = _designs(link, [own for own, _ in pairs if not own.role], grid, terms)
    return {link.variable: predicted(link, pairs, grid), **described(designs)}


def predicted(link: Link, pairs: Pairs, grid: Grid) -> xr.DataArray:
    """Give the schedule of regressions with these coefficients. A move without one has 0."""
    cells = grid.cells.transpose(*pairs[0][0].place, *grid.dims)
    sums, shape = np.full(cells.shape, -np.inf), [cells.sizes[dim] for dim in grid.dims]
    matrices: dict[int, Any] = {}
    for regression, coefficients in (pair for pair in pairs if not pair[0].role):
        if id(terms := regression.terms) not in matrices:
            matrices[id(terms)] = terms.rows(grid.data, math.prod(shape)).matrix()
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
) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
    """Lay out all that is known by coefficient, their covariance and the units' influence."""
    shape = [len(own) for own in labels.values()]
    inner = [len(own) for dim, own in labels.items() if dim in (*joint, "term")]
    size, block = math.prod(shape), math.prod(inner)
    check_size(size * block)
    column = {name: at for at, name in enumerate(labels["term"].values.tolist())}
    are_plain = all(estimate.objective.parameters.are_plain for estimate in estimates)
    names = ["coefficient", *(["standard_error"] if are_plain else _MEANINGS)]
    arrays = {name: np.full(size, np.nan) for name in names}
    covariance, counted = np.full((size, block), np.nan), 0
    influence = np.zeros((survey.units if survey and survey.given else 0, size))
    for estimate in estimates:
        regressions, parameters = (
            estimate.objective.likelihood.regressions,
            estimate.objective.parameters,
        )
        places = [(*own.place.values(), column[name]) for own in regressions for name in own.names]
        used = np.isfinite(parameters.fixed)
        at = np.ravel_multi_index(tuple(np.transpose(places)), shape)[used]
        own = estimate.covariance
        if survey is not None:
            units = estimate.influence(survey)
            own = units.T @ units + (estimate.from_penalty() if parameters.precision.any() else 0)
            influence[:, at] = units[: len(influence), used]
        covariance[at[:, None], at % block] = own[np.ix_(used, used)]
        values = {
            "coefficient": estimate.coefficients,
            "standard_error": np.where(estimate.unbounded, np.inf, np.sqrt(own.diagonal())),
            "parameter": np.where(parameters.owner < 0, -1, parameters.owner + counted),
            "penalty": parameters.ties @ parameters.precision,
            "degrees_of_freedom": estimate.freedom(),
        }
        counted += len(parameters.mean)
        for name, array in arrays.items():
            array[at] = values[name][used]
    arrays = {name: array.reshape(shape) for name, array in arrays.items()}
    return arrays, covariance.reshape(shape + inner), influence


def _designs(
    link: Link, regressions: Sequence[Regression], grid: Grid, terms: list[str]
) -> dict[str, Any]:
    """Give the terms in each cell, from which `draw` predicts, and each move's formula."""
    by_move = () if link.is_shared else MOVE_DIMS
    moves, cells = ([grid.cells.sizes[dim] for dim in dims] for dims in (by_move, grid.dims))
    formulas = {tuple(own.place[dim] for dim in by_move): own.terms for own in regressions}
    rows = {move: own.rows(grid.data, math.prod(cells)) for move, own in formulas.items()}
    is_whole = math.prod([*moves, *cells, len(terms)]) <= WHOLE_DESIGN
    width = len(terms) if is_whole else max(own.value.shape[1] for own in rows.values())
    check_size(math.prod([*moves, *cells, width]))
    design, formula = np.zeros((*moves, math.prod(cells), width)), np.full(moves, "", object)
    term_of = np.zeros(0 if is_whole else design.shape, np.int32)
    position = {name: at for at, name in enumerate(terms)}
    for move, own in formulas.items():
        columns, formula[move] = np.array([position[name] for name in own.names]), own.formula
        if is_whole:
            design[move][:, columns] = rows[move].matrix(dense=True)
        else:
            entries = slice(rows[move].value.shape[1])
            design[move][:, entries] = rows[move].value
            term_of[move][:, entries] = columns[rows[move].column]
    dims, shape = (*by_move, *grid.dims, "term" if is_whole else ENTRY), (*moves, *cells, width)
    variables = {"design": (dims, design.reshape(shape), "value of the term")}
    if not is_whole:
        variables["design_term"] = dims, term_of.reshape(shape), "position of the entry's term"
    if by_move:
        variables["formula"] = by_move, formula.astype(str), "formula of the log rate"
    return variables


def _with_spread(fit: xr.Dataset, regressions: Sequence[Regression]) -> xr.Dataset:
    """Name each coefficient's penalised term, and give the spread of pooled effects."""
    whole: dict[str, str] = {}
    pooled = {}
    for own in {id(regression.terms): regression for regression in regressions}.values():
        names = own.names
        for term in (term for term in own.terms.terms if len(term.penalties)):
            name = own.labelled(term.name)
            whole |= {names[column]: name for column in term.columns}
            if "smooth(" not in name and len(term.penalties) == 1:
                pooled[name] = names[term.columns[0]]
    if whole:
        names = [whole.get(name, "") for name in fit["term"].values]
        fit = fit.assign_coords({PENALISED: ("term", np.array(names, str))})
    if not pooled:
        return fit
    spread = fit["penalty"].sel(term=list(pooled.values())).drop_vars(PENALISED) ** -0.5
    spread = spread.rename(term="pooled").assign_coords(pooled=list(pooled))
    return fit.assign(
        spread=spread.assign_attrs(describe("standard deviation of the effects", "1"))
    )
