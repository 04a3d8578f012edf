"""A weighted multinomial logit in which some outcomes are impossible.

statsmodels' MNLogit has neither weights nor structural zeros, so scipy maximises the likelihood.
Rows are patterns of covariates, and `counts` holds each pattern's weighted outcomes.
"""

from dataclasses import dataclass

import numpy as np


def probabilities(logits: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Turn logits into probabilities over the allowed outcomes."""
    logits = np.where(allowed, logits, -np.inf)
    odds = np.exp(logits - logits.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)


def information(design: np.ndarray, chances: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Give Fisher's information, over (outcome, term) in both directions."""
    outcomes, terms = chances.shape[1], design.shape[1]
    result = np.empty((outcomes, terms, outcomes, terms))
    for one in range(outcomes):
        for other in range(one + 1):
            spread = totals * chances[:, one] * ((one == other) - chances[:, other])
            result[one, :, other] = result[other, :, one] = design.T @ (design * spread[:, None])
    return result.reshape(outcomes * terms, -1)


def even_information(design: np.ndarray, allowed: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Give the information where all allowed outcomes are equally likely: it shows the rank."""
    return information(design, allowed / allowed.sum(axis=1, keepdims=True), totals)


@dataclass(frozen=True)
class Logit:
    """A model whose coefficients, flat over (outcome, term), are ``basis @ point``.

    The basis holds the unidentified coefficients at 0, and scales the others so that the
    information is near the identity however the covariates are measured.
    """

    design: np.ndarray
    allowed: np.ndarray
    basis: np.ndarray

    @classmethod
    def over(
        cls, design: np.ndarray, allowed: np.ndarray, totals: np.ndarray, free: np.ndarray
    ) -> "Logit":
        even = even_information(design, allowed, totals / totals.sum())[np.ix_(free, free)]
        basis = np.zeros((len(free), free.sum()))
        basis[free] = np.linalg.inv(np.linalg.cholesky(even)).T
        return cls(design, allowed, basis)

    def coefficients(self, point: np.ndarray) -> np.ndarray:
        """Give the coefficients by outcome and term."""
        return (self.basis @ point).reshape(self.allowed.shape[1], -1)

    def chances(self, point: np.ndarray) -> np.ndarray:
        """Give each pattern's probabilities."""
        return probabilities(self.design @ self.coefficients(point).T, self.allowed)

    def curvature(self, point: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """Give the information about the point."""
        return self.basis.T @ information(self.design, self.chances(point), totals) @ self.basis

    def maximise(self, counts: np.ndarray, start: np.ndarray) -> np.ndarray | None:
        """Find the most likely point, or None. The likelihood is concave, so any root is it."""
        from scipy import optimize

        shares = counts / counts.sum()
        totals = shares.sum(axis=1)

        def loss(point: np.ndarray) -> float:
            return -np.sum(shares * np.log(np.maximum(self.chances(point), 1e-300)))

        def slope(point: np.ndarray) -> np.ndarray:
            residuals = self.chances(point) * totals[:, None] - shares
            return (residuals.T @ self.design).ravel() @ self.basis

        def curvature(point: np.ndarray) -> np.ndarray:
            return self.curvature(point, totals)

        # Powell's method is quick from a start nearby, as in a bootstrap. Trust regions are sure.
        found = optimize.root(slope, start, jac=curvature, tol=1e-10)
        if np.abs(found.fun).max() < 1e-10:
            return found.x
        near = optimize.minimize(
            loss, start, jac=slope, hess=curvature, method="trust-exact", tol=1e-9
        )
        found = optimize.root(slope, near.x, jac=curvature, tol=1e-10)
        return found.x if np.abs(found.fun).max() < 1e-10 else None
