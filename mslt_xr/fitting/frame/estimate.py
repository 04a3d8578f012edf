"""From a likelihood to its maximum, with no starting values or scaling from the user.

A concave likelihood takes Newton's steps. Any other takes trust-region steps, with the outer
product of the rows' scores for its curvature, and finishes by BFGS.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, optimize

from ...core.remedies import Remedy
from ..survey.design import SurveyDesign
from .formulas import TooFewEvents
from .likelihood import PULL, ConcaveLikelihood, Likelihood, Objective, Parameters, Regression

#: In standard errors: the distance to the maximum that ends a search, and one that has failed.
CLOSE_ENOUGH = 1e-3
CONVERGED = 0.05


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
        return survey.influence(counts, likelihood.rows, self.refit, scores @ self.covariance)


def estimate(
    likelihood: Likelihood, way_out: Remedy, parameters: Parameters | None = None
) -> Estimate:
    """Maximise a likelihood. `way_out` is the advice where it has no maximum."""
    objective = Objective.of(likelihood, parameters)
    point, drift = maximise(objective)
    if drift is not None:
        raise TooFewEvents(
            f"There is no finite estimate of {objective.describe(drift)}: there are too few moves, "
            "so that some outcome never or always happens at some values.",
            way_out,
        )
    inverse = np.linalg.inv(objective.curvature(point))
    closer = point - inverse @ objective(point).slope
    return Estimate(objective, closer, inverse, np.zeros(len(likelihood.start), bool))


def maximise(objective: Objective, near: np.ndarray | None = None) -> tuple[np.ndarray, Any]:
    """Search from the likelihood's own start, or from a point `near` the maximum.

    Give where the search ended, and None. If that is no maximum, give the way that it drifted.
    """
    start = objective.point_of(objective.likelihood.start) if near is None else near
    if isinstance(objective.likelihood, ConcaveLikelihood):
        return _newton(objective, start)
    point = _approach(objective, start) if near is None else near
    for _ in range(3):  # Where BFGS stalls, it starts again with a fresh scale.
        point = _finish(objective, point)
        slope = objective(point).slope
        step = np.linalg.solve(objective.outer_product(point), slope)
        if slope @ step < (10 * CLOSE_ENOUGH) ** 2:
            break
    return point, None if slope @ step < CONVERGED**2 else _direction(step)


def _newton(objective: Objective, point: np.ndarray) -> tuple[np.ndarray, Any]:
    step, gain = np.ones(len(point)), np.inf
    for _ in range(200):
        loss, slope, *_ = objective(point)
        try:
            root = linalg.cho_factor(objective.curvature(point), overwrite_a=True)
        except (linalg.LinAlgError, ValueError):
            break
        step, earlier = linalg.cho_solve(root, slope), gain
        if (gain := slope @ step) < 1e-10:
            # The gains fall faster and faster near a maximum, but steadily on the way to infinity.
            return point, None if gain < earlier / 100 else _direction(step)
        for _ in range(50):
            trial = objective(point - step)
            if trial.is_possible and (gain < 0.01 or trial.loss < loss):
                break
            step = step / 2
        point = point - step
    return point, _direction(step)


def _direction(step: np.ndarray) -> np.ndarray:
    return step[:, None] / np.linalg.norm(step)


def _approach(objective: Objective, start: np.ndarray) -> np.ndarray:
    """Come within about a standard error of the maximum."""

    def loss(point: np.ndarray) -> float:
        return objective(point).loss + PULL / 2 * float(np.sum((point - start) ** 2))

    def slope(point: np.ndarray) -> np.ndarray:
        return objective(point).slope + PULL * (point - start)

    losses = [loss(start)]

    def stop_when_slow(intermediate_result: Any) -> None:
        losses.append(intermediate_result.fun)
        if 0 < losses[-2] - losses[-1] < 0.5:
            raise StopIteration

    return optimize.minimize(
        loss,
        start,
        jac=slope,
        hess=objective.outer_product,
        method="trust-exact",
        callback=stop_when_slow,
        options={"maxiter": 50, "max_trust_radius": 4},
    ).x


def _finish(objective: Objective, start: np.ndarray) -> np.ndarray:
    """Go from near the maximum to it, measuring the way in standard errors."""
    to_point = linalg.inv(linalg.cholesky(objective.outer_product(start)))

    def loss_and_slope(way: np.ndarray) -> tuple[float, np.ndarray]:
        value = objective(start + to_point @ way)
        return value.loss, value.slope @ to_point

    options = {"gtol": CLOSE_ENOUGH, "norm": 2, "maxiter": 500}
    found = optimize.minimize(
        loss_and_slope, np.zeros(len(start)), jac=True, method="BFGS", options=options
    )
    return start + to_point @ found.x
