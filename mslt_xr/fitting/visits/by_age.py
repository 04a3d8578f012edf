"""The prevalence and the survival that a panel shows by age, beside those that a fit gives it."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse, special

from ...core.errors import InputError
from ...core.schedule import label_array
from ...core.schema import AGE_END, COORDINATES
from ...inputs.histories.person_columns import strata_by
from ...inputs.intervals import check_cells, read_bounds
from ...inputs.sheets.file_formats import Source
from ..checks.record import described, reach_of_interval
from ..survey.design import SurveyDesign
from .likelihood import Spans, cut
from .restored import Restored
from .sample import Sample
from .weights import read_followed, weigh_waves


def observed_fitted(
    fit: xr.Dataset,
    panel: Source,
    *,
    age: Iterable[float] | None = None,
    by: str | Sequence[str] = (),
    formula: Any = None,
) -> xr.Dataset:
    """Hold a panel's prevalence and survival by age against those that a fit gives its people.

    The fit carries each person forward from the first visit alone, with their own covariates. So
    a fault that builds up over the years shows, which `observed_expected` would see only in part.

    Parameters
    ----------
    fit : xarray.Dataset
        From `fit_visits`.
    panel : path, buffer or pandas.DataFrame
        The fit's own panel, or another with the same columns. It is read with the fit's options,
        and has its survey design.
    age : sequence of float, optional
        Every bound of the age groups. By default they are five years wide, or one if the ages
        span under 25.
    by : str or sequence of str, optional
        Columns, as at the first visit, that become strata. No formula need name them.
    formula : optional
        As in `true_states`.

    Returns
    -------
    xarray.Dataset
        ``share`` over ``(*by, age, state)``, of the states seen at visits after the first, and
        ``survival`` over ``(*by, age)``, from the first bound to the end of each group. Each has
        a 95% band that allows for the design, as in ``share_lower`` and ``share_upper``, and the
        fit's value, as in ``share_fitted``. Under misclassification the shares are of readings.

    Examples
    --------
    >>> import mslt_xr as mx
    >>> panel = mx.example("survey")
    >>> moves = [("healthy", "disabled"), ("disabled", "healthy")]
    >>> moves += [("healthy", "dead"), ("disabled", "dead")]
    >>> check = mx.observed_fitted(mx.fit_visits(panel, "age", moves=moves), panel)
    >>> bool(abs(check.survival - check.survival_fitted).max() < 0.05)
    True
    """
    restored = Restored.of(fit, panel, formula, "observed_fitted")
    rows, states, options = restored.panel.rows, restored.states, restored.record["options"]
    survey, first_row, counts = read_followed(restored.panel.visits, options, 2)
    sample = restored.sample(counts)
    records = first_row[sample.row[sample.first]]
    survey = survey.without_empty_clusters(records)
    sample = weigh_waves(sample, rows, options.get("wave_weights"), survey.weight[records])
    bounds = _round_bounds(sample.age) if age is None else read_bounds(age, "age")
    labels, stratum = strata_by(rows.iloc[records], by, ("state", "share", "survival"))
    labels["age"] = bounds[:-1]
    check_cells(labels)

    spans, visit, hazard, seen = _carried_forward(restored, sample, bounds)
    group = np.searchsorted(bounds, (spans.start + spans.end) / 2, "right") - 1
    inside = (group >= 0) & (group < len(bounds) - 1)
    if not inside.any():
        raise InputError("Nobody is followed at those ages.", "Change {age}.")
    shape = [len(own) for own in labels.values()]
    cell = stratum[sample.person[visit]] * shape[-1] + group
    ratios = _Ratios(
        survey, records[sample.person[visit]], cell, sample.weight[visit] * inside, shape
    )

    ends = spans.end == sample.age[visit]
    members = states.members[sample.label[visit], : states.live]
    found = (
        ends & (states.code[sample.label[visit]] >= 0) & members.any(axis=1) & ~sample.entry[visit]
    )
    share, influence = ratios.of(members * found[:, None], found)
    reach = reach_of_interval(survey.attrs)
    with np.errstate(all="ignore"):
        width = reach * np.linalg.norm(influence, axis=0) / (share * (1 - share))
        band = [special.expit(special.logit(share) + way * width) for way in (-1, 1)]
    shares = share, ratios.of(seen * found[:, None], found)[0], *band

    dies = ends & ~members.any(axis=1)
    # A death with no date is taken to lie halfway through its gap.
    undated = ~members.any(axis=1) & ~sample.entry[visit]
    middle = (sample.age[visit - 1] + sample.age[visit]) / 2
    lived = np.where(undated, np.clip(middle, spans.start, spans.end), spans.end) - spans.start
    dies = np.where(undated, (spans.start < middle) & (middle <= spans.end), dies)
    hazard = hazard * lived / np.maximum(spans.end - spans.start, 1e-12)
    rates, influence = ratios.of(np.c_[dies, hazard], lived)
    widths = np.diff(np.clip(bounds, sample.age.min(), sample.age.max()))[:, None]
    total = np.cumsum(rates * widths, axis=-2)
    error = np.linalg.norm(np.cumsum(influence * widths, axis=-2), axis=0)[..., 0]
    with np.errstate(all="ignore"):
        band = [total[..., 0] * np.exp(way * reach * error / total[..., 0]) for way in (1, -1)]
    survival = [np.exp(-own) for own in (total[..., 0], total[..., 1], *band)]

    variables = {}
    kinds = {"": "observed", "_fitted": "fitted", "_lower": "lower 95% limit of the observed"}
    kinds["_upper"] = "upper 95% limit of the observed"
    for name, dims, values in [
        ("share", [*labels, "state"], shares),
        ("survival", [*labels], survival),
    ]:
        for (ending, words), own in zip(kinds.items(), values, strict=True):
            variables[name + ending] = dims, own, f"{words} {name}"
    coords = {name: (name, own, COORDINATES.get(name)) for name, own in labels.items()}
    coords[AGE_END] = "age", bounds[1:], COORDINATES[AGE_END]
    coords["state"] = "state", label_array(states.labels[: states.live]), COORDINATES["state"]
    return xr.Dataset(described(variables), coords, {"check": "observed_fitted", **survey.attrs})


def _round_bounds(ages: np.ndarray) -> np.ndarray:
    width = 5 if np.ptp(ages) >= 25 else 1
    return width * np.arange(np.floor(ages.min() / width), np.ceil(ages.max() / width) + 1)


def _carried_forward(
    restored: Restored, sample: Sample, bounds: np.ndarray
) -> tuple[Spans, np.ndarray, np.ndarray, np.ndarray]:
    """Cut the gaps at the bounds, and filter them knowing only that each person lives on.

    Give the spans, the visit that ends the gap of each, its hazard of death, and the chance of
    each reading at its end.
    """
    starts, states = sample.starts, restored.states
    spans = cut(sample.age[starts], sample.age[starts + 1], bounds)
    visit, firsts = starts[spans.owner] + 1, np.flatnonzero(sample.first)
    # A bound within a gap is a visit with the covariates of the gap's start.
    source = np.append(firsts, visit - (spans.end < sample.age[visit]))
    order = np.argsort(np.append(firsts, visit), kind="stable")
    is_first, age = order < len(firsts), np.append(sample.age[firsts], spans.end)[order]
    points = sample.take(source[order])
    already = np.where(is_first, points.time_in_state, np.nan)
    entry = np.zeros_like(is_first)
    points = replace(points, first=is_first, age=age, entry=entry, time_in_state=already)
    undated = replace(states, is_exact=np.zeros_like(states.is_exact))
    likelihood, coefficients = restored.likelihood(points, undated)
    emission = likelihood.emission(coefficients).copy()
    emission[~is_first] = np.arange(len(states.labels)) < states.live
    outcome = likelihood.filter_under(coefficients, emission)
    seen = outcome.filtered[:, : states.live].copy()
    if emissions := likelihood.emissions:
        chances = likelihood.chances(coefficients)[0] + emissions.readings.fixed
        seen[emissions.visits] = np.einsum("vt,vts->vs", seen[emissions.visits], chances)
    return spans, visit, -np.log(outcome.chance[~is_first]), seen[~is_first]


class _Ratios:
    """Weighted ratios of sums over spans, by cell, with the sampled units' influence on them."""

    def __init__(self, survey: SurveyDesign, rows: Any, cell: Any, weight: Any, shape: Any) -> None:
        self.survey, self.rows, self.shape = survey, rows, shape
        self.cell = np.where(weight > 0, cell, 0)
        spans = np.arange(len(cell))
        self.members = sparse.csr_array((weight, (spans, self.cell)), (len(cell), np.prod(shape)))

    def of(self, above: np.ndarray, below: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Divide each column of `above` by `below`. An empty cell is NaN."""
        weight = self.survey.weight[self.rows]
        totals = (weight * below) @ self.members
        inverse = np.divide(1, totals, np.zeros(len(totals)), where=totals > 0)
        ratios = self.members.T @ (weight[:, None] * above) * inverse[:, None]
        residuals = (above - ratios[self.cell] * below[:, None]) * inverse[self.cell, None]
        parts = [
            self.survey.influence((self.members * x[:, None]).tocsr(), self.rows)
            for x in residuals.T
        ]
        ratios[totals == 0] = np.nan
        shape = *self.shape, above.shape[1]
        return ratios.reshape(shape), np.stack(parts, axis=-1).reshape(-1, *shape)
