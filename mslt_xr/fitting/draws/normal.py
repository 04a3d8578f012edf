"""Correlated normal errors, from a covariance or from the sampled units' influence."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class BlockErrors:
    """Errors in independent blocks, each with the square root of its covariance.

    `stream` sets results that are drawn together apart; 0 is the draw's own stream.
    """

    roots: np.ndarray
    stream: int

    @classmethod
    def of(cls, covariances: np.ndarray, stream: int) -> "BlockErrors":
        # The symmetric root is unique and allows a singular matrix. Correlations keep it accurate.
        errors = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))[..., None]
        scale = np.where(errors > 0, errors, 1)
        values, vectors = np.linalg.eigh(covariances / scale / scale.mT)
        roots = errors * (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.mT
        return cls(roots, stream)

    def sample(self, random: np.random.Generator) -> np.ndarray:
        if self.stream:
            random = random.spawn(self.stream + 1)[-1]
        return (self.roots @ random.standard_normal((*self.roots.shape[:2], 1))).ravel()


@dataclass(frozen=True)
class UnitErrors:
    """Errors as the sum of the units' influence, each times a normal number.

    Results that are drawn together share the numbers: `positions` picks this one's among `units`.
    """

    influence: np.ndarray
    positions: np.ndarray
    units: int

    def sample(self, random: np.random.Generator) -> np.ndarray:
        shared = random.spawn(1)[0].standard_normal(self.units)
        return shared[self.positions] @ self.influence


Errors = BlockErrors | UnitErrors


def standardised(influence: np.ndarray) -> np.ndarray:
    """Scale influence, by unit and estimate, so that each estimate's error has variance 1."""
    errors = np.linalg.norm(influence, axis=0)
    return influence / np.where(errors > 0, errors, 1)
