"""The nodes within a step on which the exact model holds the flow of entrants.

Rates are constant on a Lexis square, so within a step every flow is smooth, and a polynomial on a
few Gauss-Legendre nodes holds it. High rates make it steep near the step's two ends only, so stiff
steps are cut into panels that grow towards the middle.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.polynomial import legendre

#: Each panel ends this many times as far from the step's end as the one before.
_GROWTH = 4
#: The largest exit rate times width in the outermost panels.
_OUTERMOST = 4.0
#: The estimated error stays so far below the tolerance. On harsh random rates, the true error has
#: been within 3 times the estimate.
_MARGIN = 10


@dataclass(frozen=True)
class Mesh:
    """`order` nodes in each panel of a step."""

    order: int
    layers: int  # the panels at each end, beside the one in the middle

    @property
    def size(self) -> int:
        return self.order * (2 * self.layers + 1)

    @cached_property
    def _panels(self) -> np.ndarray:
        """Give the panels' widths, as shares of the step."""
        bounds = np.append(0.0, float(_GROWTH) ** np.arange(-self.layers, 0))
        layers = np.diff(bounds)
        return np.concatenate([layers, [1 - 2 * bounds[-1]], layers[::-1]])

    @cached_property
    def nodes(self) -> np.ndarray:
        """Give the nodes, from 0 at the step's start to 1 at its end."""
        within = (legendre.leggauss(self.order)[0] + 1) / 2
        starts = np.cumsum(self._panels) - self._panels
        return (starts[:, None] + self._panels[:, None] * within).ravel()

    @cached_property
    def weights(self) -> np.ndarray:
        """Give the share of the step that each node stands for."""
        return np.outer(self._panels, legendre.leggauss(self.order)[1] / 2).ravel()

    def projection(self, kinks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give moments ``[..., e]``, and what takes a function's values at them to the nodes.

        That is ``[..., e, node]``. The function is smooth but for its ``kinks[..., k]``. On the
        nodes it then has the right integral against every polynomial that they can hold.
        """
        edges, (points, weights) = (
            np.append(0, self._panels.cumsum()),
            legendre.leggauss(self.order),
        )
        cuts = np.broadcast_to(edges, (*kinks.shape[:-1], len(edges)))
        cuts = np.sort(np.concatenate([cuts, kinks.clip(0, 1)], axis=-1))
        lengths = np.diff(cuts)[..., None]
        moments = (cuts[..., :-1, None] + lengths * (points + 1) / 2).reshape(
            *cuts.shape[:-1], lengths.shape[-2] * self.order
        )
        shares = (lengths * weights / 2).reshape(moments.shape)

        within = 2 * (moments[..., None] - edges[:-1]) / self._panels - 1  # [..., e, panel]
        to_points = np.linalg.inv(legendre.legvander(points, self.order - 1))
        basis = (
            legendre.legvander(within, self.order - 1) @ to_points * (abs(within) < 1)[..., None]
        )
        return moments, basis.reshape(*moments.shape, self.size) * shares[..., None] / self.weights

    @cached_property
    def bordered(self) -> np.ndarray:
        """Give the derivative D on the nodes, with a row for the start and a column for the end.

        ``after[k, n]`` is the share of node n's time that comes after something happens at node k.
        Those who join at the nodes as x, and move by G, spend the time y = (x + y G) S at them,
        where S is `after` times `weights`. So y = x (D - G)^-1, with D the inverse of S. To be
        there from the start is to join as ``weights @ D``, and ``y @ D @ 1`` are left at the end.
        With these as borders, one elimination gives them all.
        """
        points, weights = legendre.leggauss(self.order)
        interpolation = np.linalg.inv(legendre.legvander(points, self.order - 1))
        within = legendre.legval(points, legendre.legint(interpolation, lbnd=-1)) / weights[:, None]
        panels = len(self._panels)
        later = np.triu(np.ones((panels, panels)), 1)
        after = np.kron(np.eye(panels), within) + np.kron(later, np.ones_like(within))

        inverse = np.linalg.inv(after)
        size, start = self.size, inverse.sum(axis=0)
        bordered = np.zeros((size + 1, size + 1))
        bordered[:size, :size] = inverse / self.weights[:, None]
        bordered[:size, size] = inverse.sum(axis=1) / self.weights
        bordered[size, :size] = -start
        bordered[size, size] = 1 - start.sum()
        return bordered


_mesh = lru_cache(maxsize=256)(Mesh)


def meshes_for(stiffness: np.ndarray, tolerance: float) -> dict[Mesh | None, np.ndarray]:
    """List the strata that take each mesh, given the fastest rate of each times the step."""
    groups: dict[Mesh | None, list[int]] = {}
    for stratum, own in enumerate(stiffness.tolist()):
        groups.setdefault(choose_mesh(own, tolerance), []).append(stratum)
    return {mesh: np.array(strata) for mesh, strata in groups.items()}


def choose_mesh(stiffness: float, tolerance: float) -> Mesh:
    """Give the smallest mesh that holds flows which change at most so fast, per step."""
    stiffness, allowed = max(stiffness, 1e-9), tolerance / _MARGIN
    layered = None
    if stiffness > _GROWTH * _OUTERMOST:
        # Every panel is about equally hard, and each of its nodes gives 1.1 digits.
        order = math.ceil((-math.log10(allowed) - 0.6) / 1.1)
        layered = _mesh(order, math.ceil(math.log(stiffness / _OUTERMOST, _GROWTH)))
    # However low the rates, variances and the ages at rare moves need a few nodes.
    order = 3 if tolerance < 1e-3 else 1
    while _error(order, stiffness) > allowed:
        order += 1
        if layered and order >= layered.size:
            return layered
    return _mesh(order, 0)


def _error(order: int, stiffness: float) -> float:
    """Estimate the error in a probability from a single panel.

    Gauss's rule errs by the square of what the polynomial leaves out: here the next Legendre
    coefficient of exp(-stiffness * u). That is a Bessel function, taken by Debye's expansion.
    """
    index, half = order + 0.5, stiffness / 2
    root = math.hypot(index, half)
    exponent = root - half + index * math.log(half / (index + root))
    return 2 * index * max(1, stiffness) * math.exp(2 * exponent) / (4 * half * root)
