"""Carry chances across one piece of time, and carry their derivatives back.

The matrix exponential is summed by uniformisation: with x the fastest exit rate times the length,
exp(Q) = exp(-x) exp(Q + x), and the series of the second has no negative term. So it is stable
at any rate, and small chances keep their accuracy.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit import inner
from .records import Links

#: A piece may hold this many expected moves from one state, which need under `MAX_TERMS` terms.
MAX_MOVES = 60.0
MAX_TERMS = 120
TOLERANCE = 1e-9
INVERSE_FACTORIAL = np.array([1 / math.factorial(power) for power in range(MAX_TERMS + 1)])


class Piece(NamedTuple):
    """Room for the work on one piece."""

    #: By link: the rate times the length, and the log-likelihood's derivative by it.
    hazard: np.ndarray
    hazard_slope: np.ndarray
    #: By slot: the sum of the hazards, the diagonal of Q + x, and the chance of not moving.
    leaving: np.ndarray
    diagonal: np.ndarray
    staying: np.ndarray
    #: By slot: the chances at the end. Then derivatives by `leaving` (through `staying` alone),
    #: by `moved`, and by two successive terms of the series.
    moved: np.ndarray
    leaving_slope: np.ndarray
    moved_slope: np.ndarray
    slope: np.ndarray
    later_slope: np.ndarray
    #: Derivatives that wait for the coefficients: by each link's log fixed factor, and by each
    #: column of the running one.
    fixed_slope: np.ndarray
    running_slope: np.ndarray


@inner
def clear(values: np.ndarray) -> None:
    for at in range(len(values)):
        values[at] = 0.0


@inner
def copy(values: np.ndarray, into: np.ndarray) -> None:
    for at in range(len(values)):
        into[at] = values[at]


@inner
def uniformise(links: Links, piece: Piece) -> float:
    """Sum the hazards by slot, set the diagonal, and give x."""
    clear(piece.leaving)
    for link in range(len(links.source)):
        piece.leaving[links.source[link]] += piece.hazard[link]
    fastest = 0.0
    for slot in range(links.slots):
        if not piece.leaving[slot] <= MAX_MOVES:
            return math.inf
        fastest = max(fastest, piece.leaving[slot])
    for slot in range(links.slots):
        piece.diagonal[slot] = fastest - piece.leaving[slot]
    return fastest


@inner
def count_terms(fastest: float, scale: float, longest_path: int) -> int:
    """Count the terms to sum, given `scale` = exp(-x). A path of k moves shows in the power k."""
    power = scale
    for count in range(1, MAX_TERMS):
        power *= fastest
        if power * INVERSE_FACTORIAL[count] < TOLERANCE and count > max(fastest, longest_path + 1):
            return count
    return MAX_TERMS


@inner
def sum_series(
    links: Links, target: np.ndarray, piece: Piece, terms: np.ndarray, scale: float
) -> None:
    """Fill `terms` from its first row, the chances at the start, and sum them into ``moved``."""
    copy(terms[0], piece.moved)
    for power in range(1, len(terms)):
        before, after = terms[power - 1], terms[power]
        for slot in range(links.slots):
            after[slot] = before[slot] * piece.diagonal[slot]
        for link in range(len(target)):
            after[target[link]] += before[links.source[link]] * piece.hazard[link]
        for slot in range(links.slots):
            piece.moved[slot] += INVERSE_FACTORIAL[power] * after[slot]
    for slot in range(links.slots):
        piece.moved[slot] *= scale


@inner
def reverse_series(
    links: Links, target: np.ndarray, piece: Piece, terms: np.ndarray, scale: float
) -> None:
    """From ``moved_slope``, give ``hazard_slope``, and in ``slope`` that of the first term."""
    weight = scale * INVERSE_FACTORIAL[len(terms) - 1]
    for link in range(len(target)):
        piece.hazard_slope[link] = piece.leaving_slope[links.source[link]]
    for slot in range(links.slots):
        piece.slope[slot] = weight * piece.moved_slope[slot]
    for power in range(len(terms) - 1, 0, -1):
        before = terms[power - 1]
        weight = scale * INVERSE_FACTORIAL[power - 1]
        for slot in range(links.slots):
            later = piece.slope[slot]
            piece.later_slope[slot] = later
            piece.slope[slot] = weight * piece.moved_slope[slot] + piece.diagonal[slot] * later
        for link in range(len(target)):
            source = links.source[link]
            arrival = piece.later_slope[target[link]]
            piece.slope[source] += piece.hazard[link] * arrival
            piece.hazard_slope[link] += before[source] * (arrival - piece.later_slope[source])
