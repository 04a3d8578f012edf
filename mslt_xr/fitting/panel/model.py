"""The steps of a panel as a fitted logit, with the grid on which it predicts."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...core.bounds import exact
from ...core.errors import InputError, check_choice, listing, show
from ...core.schedule import label_array
from ...core.schema import AGE_END, COORDINATES, SCHEDULE_DIMS, describe
from ...inputs.histories.person_columns import groups_of, weights_of
from ...inputs.histories.waves import ON_TIME, SYNONYMS, Waves, find_steps, read_panel
from ...inputs.sheets.file_formats import Source
from ...inputs.sheets.headers import key
from ...inputs.sheets.table import read_table
from ..formulas import check_size, evaluate, independent, learn, names_in
from .logit import Logit, even_information, probabilities

#: A numeric covariate with more values than this needs ``at=``.
MAX_LEVELS = 50


@dataclass(frozen=True)
class PanelModel:
    """A fitted panel, ready to be fitted again under many resamples.

    `pattern`, `destination`, `weight` and `unit` run over the steps. `grid` is the design of the
    cells of `template`, and `allowed` their possible destinations.
    """

    logit: Logit
    point: np.ndarray
    free: np.ndarray
    terms: list[str]
    pattern: np.ndarray
    destination: np.ndarray
    weight: np.ndarray
    unit: np.ndarray
    grid: np.ndarray
    allowed: np.ndarray
    template: xr.DataArray
    attrs: dict[str, Any]

    def predict(self, point: np.ndarray) -> np.ndarray:
        """Give the probabilities of the template's cells."""
        logits = self.grid @ self.logit.coefficients(point).T
        return probabilities(logits, self.allowed).reshape(self.template.shape)

    def refit(self, copies: np.ndarray) -> np.ndarray | None:
        """Give the probabilities with each step taken `copies` times; None if they have no fit."""
        logit = self.logit
        counts = _tally(self.pattern, self.destination, self.weight * copies, logit.allowed.shape)
        even = even_information(logit.design, logit.allowed, counts.sum(axis=1))
        if np.linalg.eigvalsh(logit.basis.T @ even @ logit.basis)[0] <= 1e-10 * counts.sum():
            return None
        point = logit.maximise(counts, self.point)
        return None if point is None else self.predict(point)

    def covariance(self) -> np.ndarray:
        """Give the sandwich estimate, over (destination, term) in both directions."""
        logit, units = self.logit, self.unit.max() + 1
        shares = self.weight / self.weight.sum()
        chances = logit.chances(self.point)
        residuals = np.eye(chances.shape[1])[self.destination] - chances[self.pattern]
        scores = [
            np.bincount(self.unit, shares * residual * term[self.pattern])
            for residual in residuals.T
            for term in logit.design.T
        ]
        bread = np.linalg.inv(logit.curvature(self.point, np.bincount(self.pattern, shares)))
        influence = logit.basis @ bread @ logit.basis.T @ np.array(scores)
        return (influence @ influence.T * units / (units - 1)).reshape(self.free.shape * 2)


def prepare_panel(
    panel: Source,
    formula: str = "origin * age",
    *,
    at: Mapping[str, Any] | None = None,
    weights: str | None = None,
    cluster: str = "id",
    step: float | None = None,
    absorbing: Iterable[Any] | None = None,
    **reading: Any,
) -> PanelModel:
    """Read, check and fit a panel; the options are those of `fit_panel`."""
    table = read_table(panel, SYNONYMS, **reading)
    visits, named = read_panel(table), names_in(formula)
    # Headers match in any letter case, and take the formula's spelling.
    spelling = {key(name): name for name in named - {*visits.columns, "origin"}}
    visits = visits.rename(columns={c: spelling.get(key(c), c) for c in visits.columns[3:]})
    clock = spelling.get(key(table.headers["age"]), "age")
    waves = find_steps(visits, step, absorbing)
    if "duration" in named and "duration" in waves.starts.columns:
        raise InputError(
            "In a formula, 'duration' is the time in the state, counted from the waves, but the "
            "panel has a column of that name. If it is that time, pass "
            "columns={'duration': 'time_in_state'}; otherwise rename it."
        )
    for name in named & {"state", "id", *SCHEDULE_DIMS} - {"age", "duration", "origin"}:
        raise InputError(
            f"A formula cannot name {show(name)}. The state at a step's start is 'origin'; "
            "rename any covariate of that name."
        )
    at = {"age" if name == clock else name: values for name, values in (at or {}).items()}
    data, levels = _variables(waves, named, at)
    cells = _cells(data, levels)
    data[clock], cells[clock] = data["age"], cells["age"]

    weight = weights_of(waves.starts, weights)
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
    for code in np.setdiff1d(np.arange(waves.live), waves.origin[used]):
        hint = " with a known time in the state. Add a 'time_in_state' column, cap it with "
        hint += "at={'duration': [0, ...]}, or leave duration out of that state's terms."
        raise InputError(
            f"There is no step from {show(waves.states[code])}"
            + (hint if unknown else ". Merge it with another state, or list it in absorbing=.")
        )
    kept, pattern = np.unique(pattern[used], return_inverse=True)
    matrix, origin = matrix[kept], waves.origin[first[kept]]
    destination, weight = waves.destination[used], weight[used]
    unit = np.unique(groups_of(waves.starts, cluster)[0][used], return_inverse=True)[1]
    if not unit.any():
        raise InputError(f"All steps have the same {show(cluster)}. An error needs two or more.")

    grid = evaluate(formula, design, cells, len(cells["age"]))
    allowed = seen[cells["origin"].codes]
    counts = _tally(pattern, destination, weight, (len(kept), len(waves.states)))
    terms = list(design.column_names)
    logit, point, free = _fit(matrix, seen[origin], counts, grid, allowed, terms, waves.states)
    attrs = {
        "formula": formula,
        "step": waves.step,
        "steps_used": int(used.sum()),
        "steps_with_unknown_start": unknown,
    }
    template = _template(levels, waves)
    return PanelModel(
        logit,
        point,
        free,
        terms,
        pattern,
        destination,
        weight,
        unit,
        grid,
        allowed,
        template,
        attrs,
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


def _variables(
    waves: Waves, named: set[str], at: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Give each variable's value in each step, and the values to predict at."""
    covariates = [name for name in waves.starts.columns if name in named - {"age"}]
    for name in at:
        check_choice(
            "variable of the formula in at=", name, ["age", *covariates, *named & {"duration"}]
        )
    data: dict[str, Any] = {}
    levels: dict[str, Any] = {}
    for name in covariates:
        codes, found = groups_of(waves.starts, name)
        numeric = waves.starts[name].dtype.kind in "fiub"
        data[name] = np.array(found)[codes] if numeric else pd.Categorical.from_codes(codes, found)
        if name not in at and numeric and len(found) > MAX_LEVELS:
            raise InputError(
                f"The covariate {show(name)} has {len(found)} values, and each would be a stratum. "
                f"Choose some to predict at, with at={{{name!r}: [...]}}."
            )
        levels[name] = label_array(found)
        if name in at and numeric:
            levels[name] = _numbers(at[name], name)
        elif name in at:
            levels[name] = label_array(list(dict.fromkeys(np.array(at[name], object, ndmin=1))))
            for label in levels[name]:
                check_choice(f"{name} in at=", label, found)

    step = exact(waves.step)
    data["age"] = waves.starts["age"].to_numpy()
    if "age" in at:
        ages = _numbers(at["age"], "age")
        if (np.abs(np.diff(ages) - waves.step) > ON_TIME).any() or ages[0] < 0:
            raise InputError(
                f"The ages in at= are {listing(ages, 4)}. They must rise by the panel's step of "
                f"{show(waves.step)} years, from 0 or more."
            )
    else:
        ages = np.arange(data["age"].min(), data["age"].max() + ON_TIME, waves.step)
    levels["age"] = np.array([float(exact(ages[0]) + count * step) for count in range(len(ages))])
    if "duration" in named:
        longest = waves.duration[waves.known].max(initial=0) + ON_TIME
        bounds = _numbers(at.get("duration", np.arange(0, longest, waves.step)), "duration")
        counts = np.round(bounds / waves.step).astype(int)
        whole = np.allclose(counts * waves.step, bounds, 0, ON_TIME)
        if not whole or counts[0] or (np.diff(counts) <= 0).any():
            raise InputError(
                f"The durations in at= are {listing(bounds)}. They must rise from 0, in whole "
                f"steps of {show(waves.step)} years."
            )
        levels["duration"] = bounds = np.array([float(int(count) * step) for count in counts])
        data["duration"] = bounds[np.searchsorted(bounds, waves.duration + ON_TIME) - 1]
    levels["origin"] = label_array(waves.states[: waves.live])
    data["origin"] = pd.Categorical.from_codes(waves.origin, levels["origin"])
    return data, levels


def _numbers(given: Any, name: str) -> np.ndarray:
    values = np.atleast_1d(given)
    usable = values.dtype.kind in "fiub" and values.ndim == 1 and np.isfinite(values).all()
    if not usable or not 0 < len(values) == len(np.unique(values)):
        raise InputError(f"at= must give {show(name)} a list of distinct numbers.")
    return values


def _cells(data: dict[str, Any], levels: dict[str, Any]) -> dict[str, Any]:
    """Give each variable's value in every combination of the levels, typed as in the data."""
    shape = [len(values) for values in levels.values()]
    check_size(math.prod(shape) * len(shape))
    cells = {}
    for (name, values), index in zip(levels.items(), np.indices(shape), strict=True):
        cells[name] = values[index.ravel()]
        if isinstance(data[name], pd.Categorical):
            cells[name] = pd.Categorical(cells[name], data[name].categories)
    return cells


def _template(levels: dict[str, Any], waves: Waves) -> xr.DataArray:
    labels = {**levels, "destination": label_array(waves.states)}
    coords = {dim: (dim, values, COORDINATES.get(dim)) for dim, values in labels.items()}
    ends = np.append(levels["age"][1:], float(exact(levels["age"][-1]) + exact(waves.step)))
    coords[AGE_END] = ("age", ends, COORDINATES[AGE_END])
    empty = np.zeros([len(values) for values in labels.values()])
    attrs = describe("fitted one-step transition probability", "1")
    return xr.DataArray(empty, coords, list(labels), "probability", attrs)


def _fit(
    design: np.ndarray,
    allowed: np.ndarray,
    counts: np.ndarray,
    grid: np.ndarray,
    grid_allowed: np.ndarray,
    terms: list[str],
    states: list[Any],
) -> tuple[Logit, np.ndarray, np.ndarray]:
    """Give the model, its best point and the mask of the coefficients that are estimated."""

    def name(position: Any) -> str:
        state, term = divmod(int(position), len(terms))
        return f"The effect of {show(terms[term])} on ending a step in {show(states[state])}"

    for term in np.flatnonzero(~independent(design.T @ design)):
        raise InputError(
            f"The term {show(terms[term])} cannot be estimated: in the steps used it is constant, "
            "or follows from other terms. Drop it, or centre it if its values are large."
        )
    # The first state comes last, so that it is the reference and its coefficients stay 0.
    order = np.roll(np.arange(len(states) * len(terms)), -len(terms))
    observed, predicted = (
        even_information(rows, possible, np.full(len(rows), 1 / len(rows)))[np.ix_(order, order)]
        for rows, possible in [(design, allowed), (grid, grid_allowed)]
    )
    free = np.zeros(len(order), bool)
    free[order] = independent(observed)
    for position in order[independent(observed + predicted) & ~free[order]]:
        raise InputError(f"{name(position)} has no steps to be estimated from. Drop that term.")
    if not free.any():
        raise InputError("Each state always leads to the same next one, so nothing can be fitted.")

    totals = counts.sum(axis=1) / counts.sum()
    logit = Logit.over(design, allowed, totals, free)
    point = logit.maximise(counts, np.zeros(free.sum()))
    if point is None:
        raise InputError("The logit did not converge. Use a simpler formula, or merge rare states.")
    curvatures, directions = np.linalg.eigh(logit.curvature(point, totals))
    if curvatures[0] < 1e-8:
        drift = (logit.basis @ directions[:, 0]).reshape(len(states), -1) * np.ptp(design, axis=0)
        raise InputError(
            f"{name(np.abs(drift).argmax())} has no finite estimate: there are too few moves, so "
            "that some outcome never or always happens at some values. Use a simpler formula, "
            "merge levels, or cap the duration with at=."
        )
    return logit, point, free.reshape(len(states), -1)
