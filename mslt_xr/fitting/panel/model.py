"""The steps of a panel as a fitted logit."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from ...core.errors import InputError, show
from ...core.schema import SCHEDULE_DIMS
from ...inputs.histories.waves import SYNONYMS, Waves, find_steps, read_panel
from ...inputs.sheets.file_formats import Source
from ...inputs.sheets.headers import key
from ...inputs.sheets.table import read_table
from ..checks.record import fingerprint
from ..formulas import evaluate, learn, names_in
from ..levels import combinations
from ..survey.design import DESIGN_OPTIONS, SurveyDesign, read_design
from .estimate import FLAT, estimate
from .grid import template_of, variables_of
from .logit import Logit, even_information, probabilities


@dataclass(frozen=True)
class Steps:
    """The steps that a fit uses. `rows` gives the record at the start of each.

    Steps with the same `pattern` have the same `variables`, and one row of the logit's design.
    """

    rows: np.ndarray
    pattern: np.ndarray
    destination: np.ndarray
    variables: dict[str, Any]


@dataclass(frozen=True)
class PanelModel:
    """A fitted panel, ready to be fitted again under other weights.

    `grid` is the design of the cells of `template`, and `allowed` their possible destinations.
    """

    logit: Logit
    point: np.ndarray
    free: np.ndarray
    terms: list[str]
    steps: Steps
    survey: SurveyDesign
    grid: np.ndarray
    allowed: np.ndarray
    template: xr.DataArray
    fingerprint: str
    attrs: dict[str, Any]

    def predict(self, point: np.ndarray) -> np.ndarray:
        """Give the probabilities of the template's cells."""
        logits = self.grid @ self.logit.coefficients(point).T
        return probabilities(logits, self.allowed).reshape(self.template.shape)

    def counts(self, weight: np.ndarray) -> np.ndarray:
        """Add up a weight for each record, by pattern and destination."""
        steps = self.steps
        return _tally(
            steps.pattern, steps.destination, weight[steps.rows], self.logit.allowed.shape
        )

    def refit(self, weight: np.ndarray) -> np.ndarray | None:
        """Give the best point under another weight for each record; None if there is none."""
        logit, counts = self.logit, self.counts(weight)
        even = even_information(logit.design, logit.allowed, counts.sum(axis=1))
        if np.linalg.eigvalsh(logit.basis.T @ even @ logit.basis)[0] <= 1e-10 * counts.sum():
            return None
        return logit.maximise(counts, self.point)

    def influence(self) -> np.ndarray:
        """Give each sampled unit's influence on the coefficients, flat over (destination, term)."""
        logit, steps = self.logit, self.steps
        chances = logit.chances(self.point)
        outcomes = chances.shape[1]
        kinds, kind = np.unique(steps.pattern * outcomes + steps.destination, return_inverse=True)
        pattern, destination = np.divmod(kinds, outcomes)
        residuals = np.eye(outcomes)[destination] - chances[pattern]
        scores = (residuals[..., None] * logit.design[pattern, None]).reshape(len(kinds), -1)
        totals = self.counts(self.survey.weight).sum(axis=1)
        slopes = scores @ logit.basis @ np.linalg.inv(logit.curvature(self.point, totals))
        of_kind = sparse.csr_array((np.ones(len(kind)), (np.arange(len(kind)), kind)))
        return (
            self.survey.influence(of_kind, steps.rows, self._finite_refit, slopes) @ logit.basis.T
        )

    def _finite_refit(self, weight: np.ndarray) -> np.ndarray | None:
        """Refit, unless a coefficient runs off because the weights leave out a rare move."""
        if (point := self.refit(weight)) is None:
            return None
        totals = self.counts(weight).sum(axis=1)
        flattest = np.linalg.eigvalsh(self.logit.curvature(point, totals / totals.sum()))[0]
        return point if flattest > FLAT else None


def prepare_panel(
    panel: Source,
    formula: str = "origin * age",
    *,
    at: Mapping[str, Any] | None = None,
    step: float | None = None,
    absorbing: Iterable[Any] | None = None,
    censored: Any = None,
    **options: Any,
) -> PanelModel:
    """Read, check and fit a panel; the options are those of `fit_panel`."""
    survey_options = {name: options.pop(name, None) for name in DESIGN_OPTIONS}
    table = read_table(panel, SYNONYMS, **options)
    visits, named = read_panel(table, censored=censored, absorbing=absorbing), names_in(formula)
    # Headers match in any letter case, and take the formula's spelling.
    spelling = {key(name): name for name in named - {*visits.columns, "origin"}}
    visits = visits.rename(columns={c: spelling.get(key(c), c) for c in visits.columns[3:]})
    clock = spelling.get(key(table.headers["age"]), "age")
    waves = find_steps(visits, step, absorbing)
    _check_names(named, waves)
    waves, survey = _under_design(visits, waves, survey_options)
    rows = waves.starts.index.to_numpy()
    weight = survey.weight[rows]

    at = {"age" if name == clock else name: values for name, values in (at or {}).items()}
    variables, levels = variables_of(waves, named, at)
    cells = combinations(levels, variables)
    data, cells = {**variables, clock: variables["age"]}, {**cells, clock: cells["age"]}
    seen = _tally(waves.origin, waves.destination, weight, (waves.live, len(waves.states))) > 0
    design = learn(formula, data, weight, ["duration", *waves.starts.columns[3:]])
    pattern, first = _patterns([*data.values(), waves.known])
    distinct = {name: values[first] for name, values in data.items()}
    matrix = evaluate(formula, design, distinct, len(first))
    usable = np.ones(len(first), bool)
    for later in levels.get("duration", ()):
        longer = {**distinct, "duration": np.maximum(distinct["duration"], later)}
        same = np.isclose(evaluate(formula, design, longer, len(first)), matrix, 1e-12, 1e-12)
        usable &= waves.known[first] | same.all(axis=1)
    used = usable[pattern] & (weight > 0)
    unknown = int((~usable[pattern]).sum())
    _check_origins(waves, used, unknown)

    kept, pattern = np.unique(pattern[used], return_inverse=True)
    by_pattern = {name: values[first[kept]] for name, values in variables.items()}
    steps = Steps(rows[used], pattern, waves.destination[used], by_pattern)
    survey = survey.without_empty_clusters(steps.rows)
    grid = evaluate(formula, design, cells, len(cells["age"]))
    allowed = seen[cells["origin"].codes]
    counts = _tally(pattern, steps.destination, weight[used], (len(kept), len(waves.states)))
    terms = list(design.column_names)
    possible = seen[by_pattern["origin"].codes]
    logit, point, free = estimate(
        matrix[kept], possible, counts, grid, allowed, terms, waves.states
    )
    return PanelModel(
        logit=logit,
        point=point,
        free=free,
        terms=terms,
        steps=steps,
        survey=survey,
        grid=grid,
        allowed=allowed,
        template=template_of(levels, waves),
        fingerprint=fingerprint(waves.starts["age"], waves.origin, waves.destination, weight),
        attrs={
            "formula": formula,
            "step": waves.step,
            "steps_used": int(used.sum()),
            "steps_with_unknown_start": unknown,
            **waves.losses,
        },
    )


def _check_names(named: set[str], waves: Waves) -> None:
    if "duration" in named and "duration" in waves.starts.columns:
        raise InputError(
            "In a formula, 'duration' is the time in the state, counted from the waves, but the "
            "panel has a column of that name. If it is that time, pass "
            "columns={'duration': 'time_in_state'}; otherwise rename it."
        )
    for name in named & {"state", "id", "term", *SCHEDULE_DIMS} - {"age", "duration", "origin"}:
        raise InputError(
            f"A formula cannot name {show(name)}. The state at a step's start is 'origin'; "
            "rename any covariate of that name."
        )


def _under_design(
    visits: pd.DataFrame, waves: Waves, options: dict[str, Any]
) -> tuple[Waves, SurveyDesign]:
    """Read the design from all visits, and keep the steps that start in its domain."""
    rows = waves.starts.index.to_numpy()
    needed = np.zeros(len(visits), bool)
    needed[rows] = True
    survey = read_design(visits, **options, needed=needed, whole_persons=False)
    if options["domain"] is None:
        return waves, survey
    inside = survey.weight[rows] > 0
    by_step = ("starts", "origin", "destination", "duration", "known")
    return replace(waves, **{name: getattr(waves, name)[inside] for name in by_step}), survey


def _check_origins(waves: Waves, used: np.ndarray, unknown: int) -> None:
    for code in np.setdiff1d(np.arange(waves.live), waves.origin[used]):
        hint = " with a known time in the state. Add a 'time_in_state' column, cap it with "
        hint += "at={'duration': [0, ...]}, or leave duration out of that state's terms."
        raise InputError(
            f"There is no step from {show(waves.states[code])}"
            + (hint if unknown else ". Merge it with another state, or list it in absorbing=.")
        )


def _tally(
    row: np.ndarray, column: np.ndarray, weight: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    cell = row.astype(np.int64, copy=False) * shape[1] + column
    return np.bincount(cell, weight, math.prod(shape)).reshape(shape)


def _patterns(columns: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows, and give the first position of each."""
    pattern = np.zeros(len(columns[0]), np.int64)
    for values in columns:
        codes, found = pd.factorize(values)
        pattern = pd.factorize(pattern * len(found) + codes)[0]
    return pattern, np.unique(pattern, return_index=True)[1]
