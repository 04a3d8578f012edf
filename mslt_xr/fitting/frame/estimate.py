"""From a likelihood to its coefficients and their errors, under any survey design."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core.remedies import Remedy
from ..survey.design import SurveyDesign
from .formulas import TooFewEvents
from .likelihood import ConcaveLikelihood, Likelihood, Objective, Parameters, Regression
from .matrices import Factorised
from .maximise import maximise
from .tuning import tune


@dataclass(frozen=True)
class Estimate:
    """A maximum. `inverse` inverts the objective's curvature there.

    `unbounded` marks coefficients that have no finite estimate, and whose errors leave that out.
    """

    objective: Objective
    point: np.ndarray
    inverse: np.ndarray
    unbounded: np.ndarray

    @property
    def coefficients(self) -> np.ndarray:
        """Give the coefficients, by regression and then term."""
        return self.objective.coefficients(self.point)

    @cached_property
    def covariance(self) -> np.ndarray:
        """Give their covariance, if the rows are independent and the model is right."""
        return self.objective.basis @ self.inverse @ self.objective.basis.T

    def from_penalty(self) -> np.ndarray:
        """Give the part of the covariance that is due to the penalty, and to no sampling."""
        carried = self.objective.basis @ self.inverse
        return carried @ self.objective.penalty() @ carried.T

    def freedom(self) -> np.ndarray:
        """Give the degrees of freedom that each coefficient uses. Those that are tied share one."""
        parameters = self.objective.parameters
        variance = self.covariance.diagonal() @ parameters.ties / parameters.ties.sum(axis=0)
        return parameters.ties @ (
            (1 - variance * parameters.precision) / parameters.ties.sum(axis=0)
        )

    def by_regression(self) -> list[tuple[Regression, np.ndarray]]:
        """Pair each regression with its coefficients."""
        likelihood, coefficients = self.objective.likelihood, self.coefficients
        pairs = zip(likelihood.regressions, likelihood.blocks, strict=True)
        return [(regression, coefficients[block]) for regression, block in pairs]

    def refit(self, weight: np.ndarray) -> np.ndarray | None:
        """Give the coefficients under another weight for each record, if there are any."""
        likelihood = self.objective.likelihood
        if self.unbounded.any():
            return None
        if not isinstance(likelihood, ConcaveLikelihood):
            if (own := weight[likelihood.rows]).min() < 0 or not own.any():
                return None
            weight = weight / own.mean()
        again = replace(self.objective, likelihood=likelihood.under(weight))
        point, drift = maximise(again, self.point)
        # Replicates can differ by far less than a standard error, so step on.
        closer = point - self.inverse @ again(point).slope
        return again.coefficients(closer) if drift is None else None

    def influence(self, survey: SurveyDesign) -> np.ndarray:
        """Give each sampled unit's influence on the coefficients."""
        likelihood = self.objective.likelihood
        counts, scores = likelihood.scores(self.coefficients)
        return survey.influence(counts, likelihood.rows, self.refit, scores, self.covariance)


def estimate(
    likelihood: Likelihood, way_out: Remedy, parameters: Parameters | None = None
) -> Estimate:
    """Maximise a likelihood. `way_out` is the advice where it has no maximum."""
    objective = Objective.of(likelihood, parameters)
    point, drift = maximise(objective)
    if drift is None:
        objective, point, drift = tune(objective, point)
    if drift is not None:
        raise TooFewEvents(
            f"There is no finite estimate of {objective.describe(drift)}: there are too few moves, "
            "so that some outcome never or always happens at some values.",
            way_out,
        )
    inverse = Factorised(objective.curvature(point)).inverse()
    closer = point - inverse @ objective(point).slope
    return Estimate(objective, closer, inverse, np.zeros(len(likelihood.start), bool))
