"""From a sample to its coefficients and their covariance."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...core.errors import InputError, show
from ...inputs.histories.person_columns import whose
from ...kernels.visits.records import Outcome
from .identify import Identified, advice, describe, expected_moves, identify
from .likelihood import Likelihood, Process
from .maximise import (
    Objective,
    Scaling,
    approach,
    distance,
    maximise,
    scale_terms,
    step_error,
)
from .sample import Sample

#: A search that ends further than this many standard errors from the maximum has failed.
CONVERGED = 0.05
#: Steps are halved until that would move no estimate by so many standard errors. Halving cuts
#: the error from age to a sixteenth, but that from duration only to a quarter.
NEGLIGIBLE_BY_AGE = 0.01
NEGLIGIBLE = 0.2
MAX_HALVINGS = 4


@dataclass(frozen=True)
class Estimate:
    """The maximum. The objective's weights have a mean of 1."""

    objective: Objective
    point: np.ndarray
    outcome: Outcome
    identified: Identified

    @property
    def coefficients(self) -> np.ndarray:
        """Give the coefficients, by move and then term."""
        return self.objective.basis @ self.point

    @property
    def covariance(self) -> np.ndarray:
        """Give the inverse of the observed information."""
        basis = self.objective.basis
        return basis @ self.identified.inverse @ basis.T

    def refit(self, weight: np.ndarray) -> np.ndarray | None:
        """Give the coefficients under other weights of the people, or None if there are none."""
        if (weight < 0).any() or not weight.any() or self.identified.unbounded.any():
            return None
        again = Objective(self.objective.likelihood, self.objective.basis, weight / weight.mean())
        point = maximise(again, self.point)
        if distance(again, point) > CONVERGED:
            return None
        # Replicates can differ by far less than a standard error, so take one more Newton step.
        return again.basis @ (point - self.identified.inverse @ again(point).slope)


def estimate(process: Process, sample: Sample, weight: np.ndarray, panel: pd.DataFrame) -> Estimate:
    """Maximise the likelihood, with steps short enough for these rates. `weight` is by person."""
    scaling = scale_terms(process, sample)
    weight = weight / weight.mean()
    objective = Objective(Likelihood(process, sample), scaling.basis, weight)
    if objective(scaling.start).outcome is None:
        raise _impossible(objective.likelihood, scaling, panel)
    point = maximise(objective, approach(objective, scaling.start))

    negligible = NEGLIGIBLE if process.terms.timed.any() else NEGLIGIBLE_BY_AGE
    while (error := step_error(objective, point)) > negligible:
        halvings = objective.likelihood.halvings + 1
        if halvings > MAX_HALVINGS or distance(objective, point) > CONVERGED:
            break
        finer = Objective(Likelihood(process, sample, halvings), scaling.basis, weight)
        if finer(point).outcome is None:
            break
        objective, point = finer, maximise(finer, point)

    loss, slope, outcome = objective(point)
    assert outcome is not None
    if distance(objective, point) > CONVERGED:
        step = np.linalg.solve(objective.outer_product(point), slope)
        direction = step[:, None] / np.linalg.norm(step)
        raise InputError(
            f"The fit did not converge: the visits do not identify "
            f"{describe(process, scaling, direction)}. {advice(process, direction)}"
        )
    expected = expected_moves(objective.likelihood, scaling, point, outcome)
    identified = identify(process, scaling, objective.information(point), expected)
    if error > NEGLIGIBLE:
        warnings.warn(
            "The rates change so fast with age or duration that the estimates have a numerical "
            f"error of up to {error:.2f} standard errors. Use a smoother formula.",
            stacklevel=3,
        )
    closer = objective(point - identified.inverse @ slope)
    if closer.outcome is not None and closer.loss <= loss + 1e-4:
        point, outcome = point - identified.inverse @ slope, closer.outcome
    return Estimate(objective, point, outcome, identified)


def _impossible(likelihood: Likelihood, scaling: Scaling, panel: pd.DataFrame) -> InputError:
    gap = likelihood.filter(scaling.basis @ scaling.start)[1]
    sample, visit = likelihood.sample, likelihood.ends[gap]
    earlier = visit - 1
    while sample.label[earlier] < 0:
        earlier -= 1
    before, after = (
        f"{show(panel['state'].iloc[sample.row[at]])} at {show(sample.age[at])}"
        for at in (earlier, visit)
    )
    unrecorded = (
        " or an entry that exact= says is recorded" if len(likelihood.chain.recorded) else ""
    )
    return InputError(
        f"In the panel, {whose(panel, sample.row[visit])} is {before} and {after}, which needs a "
        f"move that moves= does not allow{unrecorded}. Add the move, or correct that person."
    )
