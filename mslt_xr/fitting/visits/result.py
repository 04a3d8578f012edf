"""An estimate as the labelled Dataset that every fit shares."""

import numpy as np
import xarray as xr

from ...core.meaning import mark
from ...core.schedule import label_array
from ...core.schema import COORDINATES, describe
from ..checks.record import MOVE_DIMS, fingerprint, record_fit
from ..formulas import check_size, labelled_estimates
from ..survey.design import SurveyDesign
from ..survey.influence import covariance_of, with_influence
from .estimate import Estimate
from .expected import NOTE, observed_and_expected
from .grid import Grid


def labelled_fit(
    estimate: Estimate, grid: Grid, survey: SurveyDesign, weighted_rows: np.ndarray
) -> xr.Dataset:
    """Predict on the grid. `weighted_rows` holds the panel's row with each person's weight."""
    likelihood = estimate.objective.likelihood
    states, terms = likelihood.process.states, likelihood.process.terms
    names = list(dict.fromkeys(name for own in terms.names for name in own))
    shape = (states.live, len(states.labels), len(names))
    labels = {
        "origin": ("origin", label_array(states.labels[: states.live]), COORDINATES["origin"]),
        "destination": ("destination", label_array(states.labels), COORDINATES["destination"]),
    }
    check_size(int(np.prod([*shape, *grid.shape])))

    rate = np.zeros((*grid.shape, *shape[:2]))
    design = np.zeros((*shape[:2], *grid.shape, len(names)))
    formulas = np.full(shape[:2], "", object)
    places = []
    matrices = terms.matrices(grid.cells(likelihood.sample))
    for at, (origin, destination) in enumerate(states.moves):
        own = [names.index(name) for name in terms.names[at]]
        places += [np.ravel_multi_index((origin, destination, term), shape) for term in own]
        matrix = matrices[at].reshape(*grid.shape, -1)
        design[origin, destination][..., own] = matrix
        formulas[origin, destination] = terms.formulas[at]
        if not estimate.identified.never[at]:
            log_rate = matrix @ estimate.coefficients[terms.blocks[at]]
            with np.errstate(over="ignore"):
                rate[..., origin, destination] = np.exp(log_rate)

    weight = survey.weight[weighted_rows]
    influence = _influence(estimate, survey, weighted_rows) if survey.given else None
    size = int(np.prod(shape))
    coefficient, covariance = np.full(size, np.nan), np.full((size, size), np.nan)
    coefficient[places] = estimate.coefficients
    covariance[np.ix_(places, places)] = (
        estimate.covariance if influence is None else covariance_of(influence)
    )
    estimates = xr.DataArray(
        coefficient.reshape(shape), {**labels, "term": names}, (*MOVE_DIMS, "term")
    )
    variables = labelled_estimates(
        estimates, covariance.reshape(shape * 2), estimates.dims, "log rate"
    )
    unbounded = np.array(places)[estimate.identified.unbounded]
    variables["standard_error"].values.flat[unbounded] = np.inf
    fit = xr.Dataset(
        {
            "rate": (
                (*grid.levels, *MOVE_DIMS),
                rate,
                describe("fitted transition rate", "1/year"),
            ),
            **variables,
            "formula": (MOVE_DIMS, formulas.astype(str), describe("formula of the log rate", "1")),
            "design": (
                (*MOVE_DIMS, *grid.levels, "term"),
                design,
                describe("value of the term", "1"),
            ),
        },
        grid.coords,
    )
    if influence is not None:
        spread = np.zeros((len(influence), size))
        spread[:, places] = influence
        fit = with_influence(fit, fit["coefficient"], spread, survey)
    return mark(_record(fit, estimate, weight))


def _influence(estimate: Estimate, survey: SurveyDesign, rows: np.ndarray) -> np.ndarray:
    effects = estimate.outcome.score @ estimate.covariance / survey.weight[rows].mean()
    return survey.influence(effects, rows, refit=lambda weight: estimate.refit(weight[rows]))


def _record(fit: xr.Dataset, estimate: Estimate, weight: np.ndarray) -> xr.Dataset:
    likelihood = estimate.objective.likelihood
    sample, process = likelihood.sample, likelihood.process
    states = process.states
    observed, expected = observed_and_expected(estimate, weight)
    # A row without a state is kept only where a covariate changes, which depends on the formula.
    seen = sample.label >= 0
    spelt = np.array([str(label) for label in states.labels])
    meanings = np.array([" ".join(sorted(spelt[members])) for members in states.members], object)
    visits = [sample.age, meanings[sample.label], sample.entry, weight[sample.person]]
    fit = record_fit(
        fit,
        fitter="fit_visits",
        log_likelihood=float(weight @ likelihood.by_person(estimate.outcome)),
        data=fingerprint(*(values[seen] for values in visits)),
        observed=observed,
        expected=expected,
    )
    attrs = {
        "moves": repr([states.named(move) for move in states.moves]),
        "exact": repr([states.labels[state] for state in np.flatnonzero(states.exact)]),
        "people": len(weight),
        "visits": int(seen.sum()),
        "expected_note": NOTE,
    }
    if undated := int(likelihood.timeline.gaps.lead_in.sum()):
        attrs["spells_with_unknown_start"] = undated
        attrs["unknown_starts_from"] = (
            f"entry_age={process.entry_age:g}, origin={states.labels[process.origin]!r}"
        )
    return fit.assign_attrs(attrs)
