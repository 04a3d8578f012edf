"""The search for a maximum, with no starting values or scaling from the user.

A concave likelihood takes Newton's steps. Any other takes trust-region steps, with the outer
product of the rows' scores for its curvature, and finishes by BFGS.
"""

from typing import Any

import numpy as np
from scipy import linalg, optimize

from .likelihood import PULL, ConcaveLikelihood, Objective
from .matrices import Factorised

#: In standard errors: the distance to the maximum that ends a search, and one that has failed.
CLOSE_ENOUGH = 1e-3
CONVERGED = 0.05


def maximise(objective: Objective, near: np.ndarray | None = None) -> tuple[np.ndarray, Any]:
    """Search from the likelihood's own start, or from a point `near` the maximum.

    Give where the search ended, and None. If that is no maximum, give the way that it drifted.
    """
    start = objective.start if near is None else near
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
            curvature = Factorised(objective.curvature(point))
        except linalg.LinAlgError:
            break
        step, earlier = curvature.solve(slope), gain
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
