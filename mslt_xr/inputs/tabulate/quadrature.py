"""Means of a function over rectangles of age and duration, by adaptive quadrature.

The rule is Kronrod's seven-point extension of Lobatto's, along each axis. It has nodes at a piece's
edges, so it sees a jump or a steep fall however near an edge that lies. A piece is cut along its
rougher axis until the two highest Legendre coefficients of its values are negligible.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

#: Takes ages and durations of one length, and gives ``[point, stratum]``.
Function = Callable[[np.ndarray, np.ndarray], np.ndarray]

_TOLERANCE = 1e-9
_MOST_ROUNDS = 200
_MOST_PIECES = 2**17
_VALUES_AT_ONCE = 2**19

_STANDARD_NODES = np.array([-1, -((2 / 3) ** 0.5), -(5**-0.5), 0, 5**-0.5, (2 / 3) ** 0.5, 1])
_TO_LEGENDRE = np.linalg.inv(np.polynomial.legendre.legvander(_STANDARD_NODES, 6))


class _Rule(NamedTuple):
    nodes: np.ndarray  # from 0 to 1
    weights: np.ndarray
    highest_terms: np.ndarray


# The outer nodes lie just inside, so that a jump on a bound belongs to one cell alone.
_SEVEN_POINTS = _Rule(
    np.clip((_STANDARD_NODES + 1) / 2, 1e-9, 1 - 1e-9), _TO_LEGENDRE[0], _TO_LEGENDRE[-2:]
)
_ONE_POINT = _Rule(np.array([0.5]), np.array([1.0]), np.zeros((1, 1)))


class _Pieces(NamedTuple):
    cell: np.ndarray  # the cell that each is part of
    lower: np.ndarray  # [piece, axis], where the axes are age and duration
    upper: np.ndarray

    @property
    def area(self) -> np.ndarray:
        return (self.upper - self.lower).prod(axis=1)

    def select(self, which: np.ndarray | slice) -> "_Pieces":
        return _Pieces(self.cell[which], self.lower[which], self.upper[which])


def cell_means(
    function: Function, lower: np.ndarray, upper: np.ndarray, varies: list[bool], strata: int
) -> tuple[np.ndarray, np.ndarray]:
    """Average a function that is nowhere negative over cells with corners ``[cell, axis]``.

    `varies` says along which axes the function can change. Gives the means by cell and stratum,
    and for each cell a cautious estimate of their largest relative error.
    """
    rules = [_SEVEN_POINTS if changes else _ONE_POINT for changes in varies]
    means, errors = np.empty((len(lower), strata)), np.empty((len(lower), strata))
    for batch in _batches(len(lower), rules, strata):
        cells = _Pieces(np.arange(len(lower[batch])), lower[batch], upper[batch])
        integrals, errors[batch] = _integrate(function, cells, rules, strata)
        errors[batch] /= np.where(integrals > 0, integrals, 1)
        means[batch] = integrals / cells.area[:, None]
    return means, errors.max(axis=1)


def _batches(pieces: int, rules: list[_Rule], strata: int) -> list[slice]:
    values_each = strata * len(rules[0].nodes) * len(rules[1].nodes)
    size = max(_VALUES_AT_ONCE // values_each, 1)
    return [slice(start, start + size) for start in range(0, pieces, size)]


def _integrate(
    function: Function, pieces: _Pieces, rules: list[_Rule], strata: int
) -> tuple[np.ndarray, np.ndarray]:
    totals, total_errors = np.zeros((2, len(pieces.cell), strata))
    most_pieces = max(_MOST_PIECES // strata, 16 * len(pieces.cell), 1024)
    for depth in range(_MOST_ROUNDS):
        batches = _batches(len(pieces.cell), rules, strata)
        parts = [_apply(function, pieces.select(batch), rules) for batch in batches]
        integrals, errors = (np.concatenate(part) for part in zip(*parts, strict=True))

        size = totals[pieces.cell] + integrals + np.finfo(float).tiny / _TOLERANCE
        roughness = (errors / size[:, None]).max(axis=2)
        # A piece as narrow as the spacing of floats cannot be cut.
        roughness[pieces.upper - pieces.lower < 1e-13 * pieces.upper] = 0
        rough = roughness.max(axis=1) > _TOLERANCE
        if depth == _MOST_ROUNDS - 1 or 2 * rough.sum() > most_pieces:
            rough[:] = False

        np.add.at(totals, pieces.cell[~rough], integrals[~rough])
        np.add.at(total_errors, pieces.cell[~rough], errors[~rough].max(axis=1))
        if not rough.any():
            break
        pieces = _cut(pieces.select(rough), roughness[rough].argmax(axis=1), depth)
    return totals, total_errors


def _apply(
    function: Function, pieces: _Pieces, rules: list[_Rule]
) -> tuple[np.ndarray, np.ndarray]:
    """Give the integrals ``[piece, stratum]`` and their errors ``[piece, axis, stratum]``."""
    by_age, by_duration = rules
    ages, durations = np.broadcast_arrays(
        _nodes(pieces, by_age, axis=0)[:, None], _nodes(pieces, by_duration, axis=1)[None]
    )
    values = function(ages.ravel(), durations.ravel()).reshape(*ages.shape, -1)

    def over_age(weights: np.ndarray, array: np.ndarray) -> np.ndarray:
        return np.tensordot(weights, array, axes=(-1, 0))

    along_duration = over_age(by_age.weights, values)
    means = np.tensordot(by_duration.weights, along_duration, axes=1)
    age_terms = np.abs(over_age(by_age.highest_terms, values)).sum(axis=0)
    duration_terms = np.abs(np.einsum("td,adps->taps", by_duration.highest_terms, values))
    errors = [
        np.tensordot(by_duration.weights, age_terms, axes=1),
        over_age(by_age.weights, duration_terms.sum(axis=0)),
    ]
    area = pieces.area[:, None]
    return means * area, np.stack(errors, axis=1) * area[:, None]


def _nodes(pieces: _Pieces, rule: _Rule, axis: int) -> np.ndarray:
    """Give ``[node, piece]``, strictly inside each piece."""
    lower, upper = pieces.lower[:, axis], pieces.upper[:, axis]
    nodes = lower + rule.nodes[:, None] * (upper - lower)
    return np.clip(nodes, np.nextafter(lower, upper), np.nextafter(upper, lower))


def _cut(pieces: _Pieces, axes: np.ndarray, depth: int) -> _Pieces:
    """Cut each piece in two along its own axis."""
    along = (np.arange(len(axes)), axes)
    lower, upper = pieces.lower[along], pieces.upper[along]
    # A piece that stays rough at 0 holds a pole, such as a Weibull rate's: close in on it faster.
    at_pole = (lower == 0) & (depth > 8)
    middle = lower + np.where(at_pole, 1 / 16, 1 / 2) * (upper - lower)
    first_upper, second_lower = pieces.upper.copy(), pieces.lower.copy()
    first_upper[along] = second_lower[along] = middle
    return _Pieces(
        np.tile(pieces.cell, 2),
        np.concatenate([pieces.lower, second_lower]),
        np.concatenate([first_upper, pieces.upper]),
    )
