"""One-step probabilities from a panel with regular waves, by multinomial logit."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse, special

from ..core.bounds import exact
from ..core.errors import InputError, first_bad, listing, show
from ..core.progress import with_progress
from ..core.remedies import Remedy
from ..core.schedule import label_array
from ..core.schema import AGE_END
from ..inputs.histories.person_columns import listed
from ..inputs.histories.waves import ON_TIME, Waves, find_steps
from ..inputs.sheets.file_formats import Source
from ..inputs.sheets.headers import Columns
from .checks.record import Evidence, fingerprint, tally_steps
from .frame.estimate import Estimate, estimate
from .frame.grid import Axes, Grid, covariate_axes, read_at
from .frame.imputations import Memories, fit_each
from .frame.likelihood import ConcaveLikelihood, Parameters, Regression
from .frame.links import LOGIT
from .frame.matrices import cross_products, distinct_rows, independent
from .frame.maximise import maximise
from .frame.open_ends import question_open_age
from .frame.panels import Panel, read_panel
from .frame.result import build_fit, predicted
from .frame.terms import Terms, learn
from .survey.design import SurveyDesign, design_options, read_design


class _Default(str):
    """A default that can be told from the same text, given on purpose."""


#: Errors are over persons either way, but ``cluster="id"`` states a design and keeps the influence.
_PERSONS = _Default("id")


@with_progress("Fitting")
def fit_panel(
    panel: Source | Sequence[Source],
    formula: str = "origin * age",
    *,
    at: Mapping[str, Any] | None = None,
    weights: str | None = None,
    cluster: str | None = _PERSONS,
    survey_strata: str | None = None,
    replicate_weights: str | Sequence[str] | None = None,
    replicate_scale: str | float | Sequence[float] | None = None,
    domain: str | None = None,
    step: float | None = None,
    absorbing: Iterable[Any] | None = None,
    censored: Any = None,
    columns: Columns | None = None,
    unit: str | None = None,
    date_format: str | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Fit a multinomial logit of the next state, and predict one-step probabilities.

    Only visits one step apart are paired, so a gap or a missing state drops the steps beside
    it. A move that is never seen is impossible. Visits between waves are refused. For those,
    and where deaths are traced across missed visits, use `fit_visits`.

    Parameters
    ----------
    panel : path, buffer or pandas.DataFrame, or a list of them
        As in `fit_visits`. A death in a column of its own belongs to the next wave.
    formula : str, optional
        The right-hand side of a patsy formula over ``origin``, ``age``, ``duration`` (the time
        in the state) and the covariates, all at the step's start; ``spline(x, df)`` is a natural
        cubic spline. It is run as Python code, so never take one from an untrusted source.
    at : mapping, optional
        The values to predict at, by name: ages one step apart (the last may be open), lower bounds
        of ``duration`` (the last is open, in the fit too) and covariates. By default, those
        observed.
    weights, cluster, survey_strata, replicate_weights, replicate_scale, domain : optional
        The survey design, as in `prevalence`, read at each step's start. Without one, the
        covariance is a sandwich estimate over persons.
    step : float, optional
        Years between waves. By default the commonest interval between visits.
    absorbing : list, optional
        States like death. By default those that are no person's state before a later visit.
    censored : label or list of labels, optional
        Codes that mean that the state was not observed. ``[]`` says that a doubtful code, such as
        99, is a state.
    unit : str, optional
        As in `fit_visits`.
    columns, date_format, sheet, decimal, encoding : optional
        As in `read_histories`.

    Returns
    -------
    xarray.Dataset
        ``probability``, so that every model takes the fit as a schedule, with each covariate as
        a stratum; ``coefficient``, ``standard_error`` and ``covariance`` by ``destination`` and
        ``term``; the ``design`` from which `draw` predicts; the ``log_likelihood`` and the
        ``observed`` and ``expected`` outcomes, for the checks of fit; and under a survey design
        each cluster's ``influence``. The attributes count the steps used and those lost.

    Notes
    -----
    A spell that is already running at the first visit, or after a gap, has an unknown start,
    unless a ``time_in_state`` column gives it at the first visit. Its steps are used only where
    that cannot matter: where the formula has the same value at every duration still possible.

    Examples
    --------
    >>> import pandas as pd
    >>> import mslt_xr as mx
    >>> states = ["alive", "alive", "alive", "dead", "alive", "alive"]
    >>> panel = pd.DataFrame({"id": [1, 1, 1, 1, 2, 2], "age": [0, 1, 2, 3, 0, 1], "state": states})
    >>> fit = mx.fit_panel(panel, "1")
    >>> fit.probability.sel(age=0, origin="alive").values.round(6).tolist()
    [0.75, 0.25]
    """
    cluster = None if cluster is _PERSONS else cluster
    options = {name: value for name, value in locals().items() if name != "panel"}
    return fit_each(partial(_fit, options), panel)


def _fit(options: dict[str, Any], panel: Source, memories: Memories) -> xr.Dataset:
    model = prepare_panel(panel, memories=memories, **options)
    pairs, step = model.estimate.by_regression(), model.evidence.notes["step"]
    question_open_age(LOGIT, pairs, model.grid, step)
    return build_fit(LOGIT, [model.estimate], model.grid, model.evidence, model.survey)


class PanelModel(NamedTuple):
    """A fitted panel, ready to be labelled, or to be fitted again under other weights."""

    estimate: Estimate
    grid: Grid
    evidence: Evidence
    survey: SurveyDesign

    def predict_under(self, weight: np.ndarray) -> np.ndarray | None:
        """Give the probabilities under another weight for each record, if it tells them all."""
        objective = self.estimate.objective
        logit: Any = objective.likelihood.under(weight)
        information = objective.basis.T @ logit.information(logit.start) @ objective.basis
        if not independent(information).all():
            return None
        point, _ = maximise(replace(objective, likelihood=logit), self.estimate.point)
        return predicted(
            LOGIT, replace(self.estimate, point=point).by_regression(), self.grid
        ).values


def prepare_panel(panel: Source, formula: str = "origin * age", **options: Any) -> PanelModel:
    """Read, check and fit a panel; the options are those of `fit_panel`."""
    if isinstance(formula, dict):
        raise InputError(
            "A logit has one formula for all moves, as its outcomes share a total of 1.",
            "Write the origin into it, as in 'origin * age', or use {fit_visits()}.",
        )
    read = read_panel(panel, formula, LOGIT, options)
    read.visits.question(options.get("censored"), listed(options.get("absorbing")))
    waves = find_steps(read.visits, options.get("step"), options.get("absorbing"))
    needed = np.isin(np.arange(len(read.rows)), waves.rows)
    survey = read_design(read.rows, **design_options(options), needed=needed, whole_persons=False)
    if "domain" in survey.options:
        waves = waves.only(survey.weight[waves.rows] > 0)
    weight = survey.weight[waves.rows]

    memories = options.get("memories", {})
    data, axes, chosen = _variables(read, waves, formula, options.get("at"), memories)
    unused, memory = ["duration", *read.rows.columns[3:]], memories.setdefault("odds", {})
    terms = learn(formula, data, weight, unused, read.clock, memory)
    if any(len(term.penalties) for term in terms.terms):
        raise InputError(
            "A logit's terms are read against a reference outcome, which a penalty would favour.",
            "For pooled and smooth, use {fit_visits()}, which takes regular waves too.",
        )
    pattern, first = distinct_rows([*data.values(), waves.known], len(weight))
    distinct = {name: values[first] for name, values in data.items()}
    usable = (waves.known[first] | _ignores_start(terms, distinct, axes))[pattern]
    used = usable & (weight > 0)
    _check_origins(waves, used, not usable.all())
    kept, pattern = np.unique(pattern[used], return_inverse=True)
    distinct = {name: values[kept] for name, values in distinct.items()}
    rows, cell = waves.rows[used], pattern * len(waves.states) + waves.destination[used]
    survey = survey.without_empty_clusters(rows).scaled(rows)

    seen = np.zeros((waves.live, len(waves.states)), bool)
    seen[waves.origin[weight > 0], waves.destination[weight > 0]] = True
    grid = Grid.over(axes, waves.states, waves.live, LOGIT)._replace(possible=seen)
    grid = grid if "age" in chosen else grid.with_default_end()
    matrix = terms.matrix(distinct, len(kept))
    outcomes = [f"the odds of ending a step in {show(state)}" for state in waves.states]
    regressions = [
        Regression({"destination": at}, x, terms, matrix) for at, x in enumerate(outcomes)
    ]
    logit = Logit(regressions, seen[distinct["origin"].codes], cell, rows, survey.weight)
    on_grid = terms.matrix(grid.data, len(grid.data["age"]))
    free = logit.estimable(on_grid, seen[grid.data["origin"].codes])
    way_out = Remedy("Use a simpler formula, merge levels, or cap the duration with {at}.")
    fitted = estimate(logit, way_out, Parameters.where(free))

    groups = {name: distinct[name] for name in ("age", *distinct) if name != "origin"}
    due = logit.counts.sum(axis=1, keepdims=True) * logit.chances(fitted.coefficients)
    counts = tally_steps(
        groups, distinct["origin"].codes, logit.counts, due, waves.states, waves.live
    )
    notes = {
        "formula": formula,
        "step": waves.step,
        "steps_used": len(rows),
        "steps_with_unknown_start": int((~usable).sum()),
        **waves.losses,
        "likelihood_basis": f"{len(rows)} steps",
    }
    digest = fingerprint(data["age"], waves.origin, waves.destination, weight)
    evidence = Evidence("fit_panel", logit.total(fitted.coefficients)[0], digest, *counts, notes)
    return PanelModel(fitted, grid, evidence, survey)


def _variables(
    panel: Panel, waves: Waves, formula: str, at: Any, memories: Memories
) -> tuple[Any, Axes, Axes]:
    """Give each variable at the start of each step, the axes, and those that ``at=`` chose."""
    data = {name: panel.covariate(name, waves.rows) for name in panel.covariates}
    times = dict.fromkeys({"age"} | panel.named & {"duration"})
    chosen = read_at(at, data | times, panel.clock, {"age": waves.step})
    axes = dict(memories.setdefault("axes", covariate_axes(data, chosen, formula)))
    data["age"] = age = panel.rows["age"].to_numpy()[waves.rows]
    ages = np.arange(age.min(), age.max() + ON_TIME, waves.step)
    own: Axes = {"age": {"age": ages, AGE_END: ages + waves.step}}
    if "duration" in times:
        longest = waves.duration[waves.known].max(initial=0) + ON_TIME
        own["duration"] = {"duration": np.arange(0, longest, waves.step)}
    axes |= axes_at({name: chosen.get(name, axis) for name, axis in own.items()}, waves.step)
    if "duration" in times:
        bounds = axes["duration"]["duration"]
        data["duration"] = bounds[np.searchsorted(bounds, waves.duration + ON_TIME) - 1]
    live = label_array(waves.states[: waves.live])
    return data | {"origin": pd.Categorical.from_codes(waves.origin, live)}, axes, chosen


def axes_at(chosen: Axes, step: float) -> Axes:
    """Put the ages and durations that were `chosen` on whole steps, or refuse them."""
    axes = dict(chosen)
    if "age" in chosen:
        ages, ends = chosen["age"].values()
        if (np.abs(np.diff(ages) - step) > ON_TIME).any():
            raise InputError(
                f"The ages to predict at are {listing(ages, 4)}.",
                "In {at}, they must rise by the panel's step of {} years.",
                show(step),
            )
        bounds = np.array([float(exact(ages[0]) + n * exact(step)) for n in range(len(ages) + 1)])
        axes["age"] = {"age": bounds[:-1], AGE_END: np.where(np.isinf(ends), np.inf, bounds[1:])}
    if "duration" in chosen:
        counts = np.round((bounds := chosen["duration"]["duration"]) / step).astype(int)
        if not np.allclose(counts * step, bounds, 0, ON_TIME):
            raise InputError(
                f"The durations to predict at are {listing(bounds)}.",
                "In {at}, they must rise from 0 in whole steps of {} years.",
                show(step),
            )
        axes["duration"] = {"duration": np.array([float(int(n) * exact(step)) for n in counts])}
    return axes


def _ignores_start(terms: Terms, data: dict[str, Any], axes: Axes) -> np.ndarray:
    """Mark the steps whose terms would be the same if the spell had begun any earlier."""
    count = len(data["age"])
    matrix, same = terms.matrix(data, count), np.ones(count, bool)
    for later in axes["duration"]["duration"] if "duration" in axes else ():
        longer = {**data, "duration": np.maximum(data["duration"], later)}
        same &= np.isclose(terms.matrix(longer, count), matrix, 1e-12, 1e-12).all(axis=1)
    return same


def _check_origins(waves: Waves, used: np.ndarray, some_are_unknown: bool) -> None:
    for code in np.setdiff1d(np.arange(waves.live), waves.origin[used]):
        cause = f"There is no step from {show(waves.states[code])}"
        if not some_are_unknown:
            raise InputError(f"{cause}.", "Merge it with another state, or list it in {absorbing}.")
        raise InputError(
            f"{cause} with a known time in the state.",
            "Add a 'time_in_state' column, cap it with {at}, or leave duration out of that "
            "state's terms.",
            at={"duration": [0, waves.step]},
        )


class Logit(ConcaveLikelihood):
    """One regression for each outcome, all on one matrix. `allowed` is by its rows and outcomes.

    Each step starts at one of the `rows`, and `cell` gives its flat position in `allowed`.
    """

    def __init__(
        self, regressions: Sequence[Regression], allowed: Any, cell: Any, rows: Any, weight: Any
    ) -> None:
        self.matrix, self.allowed, self.cell = regressions[0].matrix, allowed, cell
        start = np.zeros(len(regressions) * self.matrix.shape[1])
        super().__init__(regressions, start, rows, weight)

    def weigh(self, weight: np.ndarray) -> None:
        super().weigh(weight)
        self.counts = np.bincount(self.cell, self.weight, self.allowed.size)
        self.counts = self.counts.reshape(self.allowed.shape)

    def chances(self, coefficients: np.ndarray) -> np.ndarray:
        """Give each pattern's probabilities."""
        logits = self.matrix @ coefficients.reshape(len(self.regressions), -1).T
        return special.softmax(np.where(self.allowed, logits, -np.inf), axis=1)

    def total(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        chances = self.chances(coefficients)
        residuals = self.counts - chances * self.counts.sum(axis=1, keepdims=True)
        return special.xlogy(self.counts, chances).sum(), (residuals.T @ self.matrix).ravel()

    def information(self, coefficients: np.ndarray) -> np.ndarray:
        return _information(self.matrix, self.chances(coefficients), self.counts.sum(axis=1))

    def scores(self, coefficients: np.ndarray) -> tuple[Any, np.ndarray]:
        kinds, kind = np.unique(self.cell, return_inverse=True)
        pattern, destination = np.divmod(kinds, len(self.regressions))
        residuals = np.eye(len(self.regressions))[destination] - self.chances(coefficients)[pattern]
        scores = (residuals[..., None] * self.matrix[pattern, None]).reshape(len(kinds), -1)
        return sparse.csr_array((np.ones(len(kind)), (np.arange(len(kind)), kind))), scores

    def estimable(self, grid: np.ndarray, grid_allowed: np.ndarray) -> np.ndarray:
        """Mark the coefficients to estimate. The cells of the `grid` must need no others."""
        names = self.regressions[0].terms.names
        if (repeats := first_bad(~independent(self.matrix.T @ self.matrix))) is not None:
            raise InputError(
                f"The term {show(names[repeats])} cannot be estimated: in the steps used it is "
                "constant, or follows from other terms.",
                "Drop it, or centre it if its values are large.",
            )
        # The first state comes last, so that it is the reference and its coefficients stay 0.
        order = np.roll(np.arange(len(self.start)), -len(names))
        observed, predicted = (
            _information(rows, can / can.sum(axis=1, keepdims=True), np.ones(len(rows)) / len(rows))
            for rows, can in [(self.matrix, self.allowed), (grid, grid_allowed)]
        )
        free, needed = np.zeros((2, len(order)), bool)
        free[order] = independent(observed[np.ix_(order, order)])
        needed[order] = independent((observed + predicted)[np.ix_(order, order)])
        if (lacking := first_bad(needed & ~free)) is not None:
            outcome, term = divmod(lacking, len(names))
            raise InputError(
                f"The effect of {show(names[term])} on {self.regressions[outcome].what} has no "
                "steps to be estimated from.",
                "Drop that term.",
            )
        if not free.any():
            raise InputError("Each state always leads to the same next one: nothing can be fitted.")
        return free


def _information(matrix: np.ndarray, chances: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Give Fisher's information, over (outcome, term) in both directions."""
    outcomes, terms = chances.shape[1], matrix.shape[1]
    result = np.empty((outcomes, terms, outcomes, terms))
    for one in range(outcomes):
        for other in range(one + 1):
            spread = totals * chances[:, one] * ((one == other) - chances[:, other])
            result[one, :, other] = result[other, :, one] = cross_products(matrix, spread)
    return result.reshape(outcomes * terms, -1)
