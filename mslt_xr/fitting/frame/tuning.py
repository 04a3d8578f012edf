"""The weights of the penalties of ``pooled`` and ``smooth``, as the data choose them.

With S the penalty and H the penalised information, they maximise Laplace's approximation to the
marginal likelihood: log L(b) - b'Sb / 2 + log pdet(S) / 2 - log det(H) / 2.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize

from .likelihood import ConcaveLikelihood, Objective
from .matrices import Factorised
from .maximise import maximise

#: A weight stays within this logarithm of the one at which penalty and data count alike.
REACH = 16
#: A search on quadratic approximations ends when no term gains or loses such degrees of freedom.
SETTLED, MOST_ROUNDS = 0.02, 12
#: An approximation holds only nearby, so in one round a weight's logarithm falls by this at most.
MOST_FALL = 2


class _Quadratic(ConcaveLikelihood):
    """A likelihood near a point, as the normal one with the same slope and curvature."""

    def __init__(self, objective: Objective, point: np.ndarray) -> None:
        likelihood = objective.likelihood
        self.rows, self.centre = likelihood.rows, objective.coefficients(point)
        self.gradient = likelihood.weight @ objective(point).scores
        information = objective.information(point)
        size = np.sqrt(np.abs(information.diagonal()) + 1e-12)
        values, vectors = np.linalg.eigh(information / size / size[:, None])
        # Away from its own maximum, a likelihood may bend the wrong way.
        self.matrix = (vectors * np.abs(values)) @ vectors.T * size * size[:, None]

    def total(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        away = coefficients - self.centre
        return (self.gradient - self.matrix @ away / 2) @ away, self.gradient - self.matrix @ away

    def information(self, coefficients: np.ndarray) -> np.ndarray:
        return self.matrix


def tune(objective: Objective, point: np.ndarray) -> tuple[Objective, np.ndarray, Any]:
    """Go on from a maximum to that under the best weights. Give it as `maximise` does."""
    if not len(objective.parameters.tuned):
        return objective, point, None
    if isinstance(objective.likelihood, ConcaveLikelihood):
        objective, *_ = _choose(objective, point, None, REACH)
        return objective, *maximise(objective, point)
    before: Any = np.inf
    logs = None
    for _ in range(MOST_ROUNDS):
        nearby = replace(objective, likelihood=_Quadratic(objective, point))
        chosen, logs, shrunk = _choose(nearby, point, logs, MOST_FALL)
        objective = replace(objective, parameters=chosen.parameters)
        point, drift = maximise(objective, point)
        if drift is not None or np.abs(shrunk - before).max() < SETTLED:
            break
        before = shrunk
    return objective, point, drift


def _choose(
    objective: Objective, point: np.ndarray, last: Any, fall: float
) -> tuple[Objective, np.ndarray, np.ndarray]:
    """Weigh the penalties of a concave likelihood, no more than `fall` below the `last` logs.

    Also give the weights' logarithms, and the freedom that each takes away.
    """
    parameters, scale = objective.parameters, objective.scale
    tuned, shrunk = parameters.tuned, np.zeros(len(parameters.tuned))
    priors = np.where(tuned.any(axis=0), 0, parameters.precision)

    def weighed(logs: np.ndarray) -> Objective:
        precision = priors + np.exp(logs) @ tuned
        return replace(objective, parameters=replace(parameters, precision=precision))

    def criterion(logs: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal point
        trial, parts = weighed(logs), np.exp(logs)[:, None] * tuned
        near, _ = maximise(trial, point)
        point = near - Factorised(trial.curvature(near)).solve(trial(near).slope)
        curvature = trial.curvature(point)
        factorised = Factorised(curvature)
        inverse, values = factorised.inverse(), scale @ point
        precision = np.where(tuned.any(axis=0), trial.parameters.precision, 1)
        shrunk[:] = parts @ (scale * (scale @ inverse)).sum(axis=1)
        slopes = parts @ (values**2 - 1 / precision) + shrunk
        for at, part in enumerate(parts):  # A weight moves the maximum, and so the information.
            shift = -inverse @ ((part * values) @ scale)
            step = 1e-5 / max(np.abs(shift).max(), 1e-5)
            slopes[at] += (
                (trial.curvature(point + step * shift) - curvature) * inverse
            ).sum() / step
        laplace = factorised.log_determinant - np.log(precision).sum()
        return trial(point).loss - baseline + laplace / 2, slopes / 2

    baseline = objective(point).loss
    information = objective.information(point).diagonal() @ parameters.ties
    even = np.log([(information[row > 0].mean() + 1e-3) / np.median(row[row > 0]) for row in tuned])
    lowest = np.maximum((even if last is None else np.minimum(last, even)) - fall, even - REACH)
    bounds, options = np.c_[lowest, even + REACH], {"gtol": 1e-5, "ftol": 1e-11}
    best = optimize.minimize(criterion, even, jac=True, bounds=bounds, options=options)
    return weighed(best.x), best.x, shrunk
