"""What was seen at the end of each gap between visits, beside what the fit expects."""

import numpy as np
import xarray as xr

from ..checks.record import tally_steps
from .estimate import Estimate

NOTE = (
    "Counts are of gaps between visits, by the state at the start and at the end. For a state with "
    "exact entry ages, the expected number is the fitted hazard summed over the time observed."
)


def observed_and_expected(
    estimate: Estimate, weight: np.ndarray
) -> tuple[xr.DataArray, xr.DataArray]:
    """Tally the gaps that start in a known state. `weight` is by person.

    A gap that ends in an exact death is as long as it is because of that death, so its chance
    of death says little. The cumulative hazard has the same mean as the number of deaths, and
    the other states share the gaps that reach a visit.
    """
    likelihood = estimate.objective.likelihood
    sample, states = likelihood.sample, likelihood.process.states
    count, starts = len(states.labels), sample.starts
    forecast = estimate.outcome.forecast[~likelihood.timeline.gaps.lead_in]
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
    by_gap = weight[sample.person[starts[known]], None]
    groups = {"age": sample.age, **sample.covariates}
    return tally_steps(
        {name: values[starts[known]] for name, values in groups.items()},
        origin[known],
        by_gap * observed[known],
        by_gap * expected[known],
        origins=states.labels[: states.live],
        states=states.labels,
    )


def _shares(chances: np.ndarray) -> np.ndarray:
    total = chances.sum(axis=1, keepdims=True)
    return chances / np.where(total > 0, total, 1)
