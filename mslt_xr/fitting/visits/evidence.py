"""What was seen at the end of each gap between visits, beside what the fit expects."""

from typing import Any

import numpy as np
import xarray as xr

from ..checks.record import Evidence, fingerprint, tally_steps
from ..frame.estimate import Estimate
from .likelihood import VisitsLikelihood

NOTE = (
    "Counts are of gaps between visits, by the state at the start and at the end. For a state with "
    "exact entry ages, the expected number is the fitted hazard summed over the time observed."
)


def evidence_of(estimate: Estimate, weight: np.ndarray) -> Evidence:
    """Give what the checks of fit read. `weight` is each person's, as the panel gives it."""
    likelihood: Any = estimate.objective.likelihood
    sample, process, states = likelihood.sample, likelihood.process, likelihood.process.states
    outcome = likelihood.filter(estimate.coefficients)
    # A row without a state is kept only where a covariate changes, which depends on the formula.
    seen = sample.label >= 0
    spelt = np.array([str(label) for label in states.labels])
    meanings = np.array([" ".join(sorted(spelt[members])) for members in states.members], object)
    by_visit = weight[sample.person] * sample.weight
    visits = [sample.age, meanings[sample.label], sample.entry, by_visit]
    notes = {
        "moves": repr([states.named(move) for move in states.moves]),
        "exact": repr([states.labels[state] for state in np.flatnonzero(states.exact)]),
        "people": len(weight),
        "visits": int(seen.sum()),
        "expected_note": NOTE,
    }
    if (weight != 1).any():
        notes["mean_weight"] = float(weight.mean())
    if undated := int(likelihood.model.gaps.lead_in.sum()):
        notes["spells_with_unknown_start"] = undated
        notes["unknown_starts_from"] = (
            f"entry_age={process.entry_age:g}, origin={states.labels[process.origin]!r}"
        )
    total = by_visit @ np.log(outcome.chance)
    digest = fingerprint(*(values[seen] for values in visits))
    forecast = outcome.forecast.copy()
    if emissions := likelihood.emissions:  # What is expected of a visit is a reading.
        chances = likelihood.chances(estimate.coefficients)[0] + process.readings.fixed
        true = forecast[emissions.visits, : states.live]
        forecast[emissions.visits, : states.live] = np.einsum("vt,vts->vs", true, chances)
    return Evidence("fit_visits", total, digest, *_counts(likelihood, forecast, by_visit), notes)


def _counts(
    likelihood: VisitsLikelihood, forecast: np.ndarray, weight: np.ndarray
) -> tuple[xr.DataArray, xr.DataArray]:
    """Tally the gaps that start in a known state. `weight` is by visit.

    A gap that ends in an exact death is as long as it is because of that death, so its chance
    of death says little. The cumulative hazard has the same mean as the number of deaths, and
    the other states share the gaps that reach a visit.
    """
    sample, states = likelihood.sample, likelihood.process.states
    count, starts = len(states.labels), sample.starts
    forecast = forecast[starts + 1]
    label, entry = sample.label[starts + 1], sample.entry[starts + 1]

    entered, visited = np.zeros((len(starts), count)), forecast[:, :count].copy()
    final = np.flatnonzero(states.exact & (np.arange(count) >= states.live))
    entered[:, final], visited[:, final] = forecast[:, final], 0
    entered[:, likelihood.chain.recorded] = forecast[:, count:]
    hazard = -np.log(np.maximum(visited.sum(axis=1, keepdims=True), 1e-300))
    members = states.members[label]
    undated = ~entry & members[:, final].any(axis=1) & ~members[:, : states.live].any(axis=1)
    # A death with no date, among others that have one, counts its mean hazard up to the death.
    hazard[undated] = 1 - hazard[undated] / np.expm1(hazard[undated] + 1e-300)
    # A visit that finds one of several live states counts only towards the hazard.
    at_visit = (states.code[label] >= 0) & ~entry & ~undated
    expected = hazard * _shares(entered) + at_visit[:, None] * _shares(visited)
    observed = _shares(members * (entered + 1e-300)) * (at_visit | entry | undated)[:, None]

    origin = states.code[sample.label[starts]]
    known = origin >= 0
    by_gap = weight[starts[known] + 1, None]
    groups = {"age": sample.age, **sample.covariates}
    return tally_steps(
        {name: values[starts[known]] for name, values in groups.items()},
        origin[known],
        by_gap * observed[known],
        by_gap * expected[known],
        states.labels,
        states.live,
    )


def _shares(chances: np.ndarray) -> np.ndarray:
    total = chances.sum(axis=1, keepdims=True)
    return chances / np.where(total > 0, total, 1)
