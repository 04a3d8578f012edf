"""Find the most likely coefficients, whatever the scale of the terms.

The search runs in coordinates in which each move's terms are orthonormal over the sample. It
starts from crude rates, takes trust-region steps with the outer product of the persons' scores
for the curvature, and finishes by BFGS.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

from ...core.errors import InputError, show
from ...kernels.visits.records import Outcome
from .likelihood import Likelihood, Process
from .sample import Sample
from .terms import middle_of_gaps

#: The first stage is pulled this much to the start, so that no rate strays to where it is flat.
PULL = 0.25
#: In standard errors: the distance to the maximum that ends the search, and a step to difference.
CLOSE_ENOUGH = 1e-3
NUDGE = 1e-5
#: The effect of shorter steps is judged on at most this many people.
TRIAL_PEOPLE = 5000


@dataclass(frozen=True)
class Scaling:
    """Coefficients are ``basis @ point``. `matrices` are the moves' designs, by gap."""

    basis: np.ndarray
    start: np.ndarray
    matrices: list[np.ndarray]


class Value(NamedTuple):
    """Minus the log-likelihood at a point, its gradient, and each person's own scores."""

    loss: float
    slope: np.ndarray
    outcome: Outcome | None


class Objective:
    """The weighted likelihood as a function of the point, which remembers its last value."""

    def __init__(self, likelihood: Likelihood, basis: np.ndarray, weight: np.ndarray) -> None:
        self.likelihood, self.basis, self.weight = likelihood, basis, weight
        self._last: tuple[bytes, Value] | None = None

    def __call__(self, point: np.ndarray) -> Value:
        if self._last is None or self._last[0] != point.tobytes():
            self._last = point.tobytes(), self._evaluate(point)
        return self._last[1]

    def _evaluate(self, point: np.ndarray) -> Value:
        outcome, impossible = self.likelihood.filter(self.basis @ point)
        if impossible >= 0 or not np.isfinite(outcome.score).all():
            # Line searches need a finite value. No real one is near this, which is e^-700 a visit.
            return Value(700.0 * len(outcome.chance), np.zeros(len(point)), None)
        loss = -float(self.weight @ self.likelihood.by_person(outcome))
        return Value(loss, -(self.weight @ outcome.score) @ self.basis, outcome)

    def outer_product(self, point: np.ndarray) -> np.ndarray:
        """Estimate the curvature from the scores. The pull makes it positive definite."""
        curvature = PULL * np.eye(len(point))
        if (outcome := self(point).outcome) is not None:
            scores = outcome.score @ self.basis * np.sqrt(self.weight)[:, None]
            curvature += scores.T @ scores
        return curvature

    def information(self, point: np.ndarray) -> np.ndarray:
        """Give the observed information, by differences of the exact gradient."""
        root = linalg.cholesky(self.outer_product(point))
        slope = self(point).slope
        directions = linalg.inv(root).T
        changes = [self._evaluate(point + NUDGE * way).slope - slope for way in directions]
        standard = np.array(changes) @ directions.T / NUDGE
        return root.T @ (standard + standard.T) @ root / 2


def scale_terms(process: Process, sample: Sample) -> Scaling:
    """Make the terms orthonormal, refuse those that repeat others, and start from crude rates."""
    states, terms = process.states, process.terms
    matrices = terms.matrices(middle_of_gaps(sample, terms.durations)[0])
    starts = sample.starts
    state = states.code[sample.label]
    years = sample.age[starts + 1] - sample.age[starts]
    found = states.members[sample.label[starts + 1]]
    found = found / found.sum(axis=1, keepdims=True)
    # With half a move and a little time added, a move that is never seen directly has a start.
    little = years.mean() + 1e-3

    blocks, start = [], []
    for move, matrix, names in zip(states.moves, matrices, terms.names, strict=True):
        padded = np.pad(matrix, [(0, max(len(names) - len(matrix), 0)), (0, 0)])
        root = np.linalg.qr(padded, mode="r") / np.sqrt(len(matrix))
        for term in np.flatnonzero(np.abs(root.diagonal()) <= 1e-9 * linalg.norm(root, axis=0)):
            raise InputError(
                f"The term {show(names[term])} cannot be estimated {states.words(move)}: in the "
                "panel it is constant, or follows from other terms. Drop it from the formula."
            )
        blocks.append(linalg.inv(root))
        leaves = state[starts] == move[0]
        moved = np.sum(found[leaves, move[1]] * (found[leaves, move[0]] == 0))
        crude = min((moved + 0.5) / (years[leaves].sum() + little), 10)
        start.append(np.log(crude) * matrix.mean(axis=0) @ blocks[-1])
    return Scaling(linalg.block_diag(*blocks), np.concatenate(start), matrices)


def approach(objective: Objective, start: np.ndarray) -> np.ndarray:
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


def finish(objective: Objective, start: np.ndarray) -> np.ndarray:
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


def distance(objective: Objective, point: np.ndarray) -> float:
    """Give roughly how many standard errors away the maximum is."""
    slope = objective(point).slope
    return float(np.sqrt(slope @ np.linalg.solve(objective.outer_product(point), slope)))


def maximise(objective: Objective, start: np.ndarray) -> np.ndarray:
    """Search from near the maximum. Where BFGS stalls, it starts again with a fresh scale."""
    point = start
    for _ in range(3):
        point = finish(objective, point)
        if distance(objective, point) < 10 * CLOSE_ENOUGH:
            break
    return point


def step_error(objective: Objective, point: np.ndarray) -> float:
    """Give the most standard errors by which any estimate would move if the steps were halved."""
    likelihood, outcome = objective.likelihood, objective(point).outcome
    assert outcome is not None
    sample, people = likelihood.sample, len(objective.weight)
    chosen = np.arange(people) % -(-people // TRIAL_PEOPLE) == 0
    trial = sample.take(chosen[sample.person])
    finer, impossible = Likelihood(likelihood.process, trial, likelihood.halvings + 1).filter(
        objective.basis @ point
    )
    if impossible >= 0:
        return np.inf
    change = objective.weight[chosen] @ (finer.score - outcome.score[chosen]) / chosen.mean()
    covariance = objective.basis @ linalg.inv(objective.outer_product(point)) @ objective.basis.T
    return float(np.max(np.abs(covariance @ change) / np.sqrt(covariance.diagonal())))
