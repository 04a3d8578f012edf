"""The engine in plain NumPy, in the notation of docs/methods.md. Start reading here.

`R[age, square, i, j]` holds the rates of one stratum, with steps and squares one year wide. The
last square is open. Every result is an expected *worth*: of a `reward[i, column]` a year in each
live state, of an `amount[j, column]` on entering each state, and of `W`, what follows the step.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import expm

#: Far more nodes than the package takes, so that this solution is exact to rounding.
POINTS, WEIGHTS = legendre.leggauss(12)
NODES = (POINTS + 1) / 2


class Square(NamedTuple):
    """The rates of one Lexis square, and what a moment on it gains at once."""

    M: np.ndarray  # the exit rates and the force of interest, less the moves that keep the clock
    resets: np.ndarray  # the rates of the other moves between live states
    gain: np.ndarray

    @classmethod
    def of(cls, R, preserved, reward, amount, force):
        between = R[:, : len(R)]
        M = np.diag(R.sum(axis=1) + force) - between * preserved
        return cls(M, between * ~preserved, reward + R @ amount)


def at(values, u):
    """Evaluate at the moments `u` the polynomial that has the `values` at the nodes."""
    basis = legendre.legvander(2 * u - 1, len(NODES) - 1)
    return np.tensordot(
        basis @ np.linalg.inv(legendre.legvander(POINTS, len(NODES) - 1)), values, 1
    )


def onward(square, E, start, stop, later):
    """Give the worth at `start` of being on a square until `stop`, and worth `later` then.

    That is the integral of exp(-M (u - start)) g(u), plus exp(-M (stop - start)) `later`.
    """
    length = stop - start
    g = square.gain + square.resets @ at(E, start + length * NODES)
    still_there = expm(-square.M * length * NODES[:, None, None])
    integral = length * np.tensordot(WEIGHTS / 2, still_there @ g, 1)
    return integral + expm(-square.M * length) @ later


def entering(square, W_next):
    """Give E(s) at the nodes. It needs E at the later moments, so it is iterated."""
    E, change = np.zeros_like(W_next[0, :-1]), np.inf
    while change > 1e-14:
        before = E
        E = np.array([onward(square, E, s, 1, W_next[0, n]) for n, s in enumerate(NODES)])
        change = np.abs(E - before).max()
    return E


def exact_step(squares, W_next):
    """Step back `W[class, s]`, for spells begun at the moment s of a step, class + 1 steps ago.

    The moments are the nodes and then 1, which is a spell that began at a bound.
    """
    E = entering(squares[0], W_next)
    W = np.empty_like(W_next)
    for c, a in enumerate(squares):
        following = min(c + 1, len(squares) - 1)
        for n, s in enumerate([*NODES, 1]):
            braces = onward(squares[following], E, s, 1, W_next[following, n])
            W[c, n] = onward(a, E, 0, s, braces)
    return W


def wolfs_step(squares, W_next):
    """Step back `W[class, 0]` for Wolf's categories, and `W[class, 1]` for spells from a bound.

    M* has a block for the class, and one for those who enter a state within the step.
    """
    live, entrants, W = len(squares[0].M), squares[0], np.empty_like(W_next)
    for c, own in enumerate(squares):
        following = min(c + 1, len(squares) - 1)
        mean = Square(*((a + b) / 2 for a, b in zip(own, squares[following], strict=True)))
        for kind, square in enumerate([mean, own]):
            M_star = np.block(
                [[square.M, -square.resets], [0 * square.M, entrants.M - entrants.resets]]
            )
            one, zero = np.eye(2 * live), np.zeros((2 * live, 4 * live))
            ends, years = np.hsplit(expm(np.block([[-M_star, one], [zero]]))[:live], 2)
            later = np.vstack([W_next[following, kind], W_next[0, 0]])
            W[c, kind] = years @ np.vstack([square.gain, entrants.gain]) + ends @ later
    return W


STEPS = {"continuous_time": (exact_step, len(NODES) + 1), "duration_dependent": (wolfs_step, 2)}


def worth(model, R, preserved, rewards, amounts, at_the_end, force=0.0):
    """Give `[age, i, column]`, for those who enter i then. Rewards and amounts are by age."""
    step, kinds = STEPS[model]
    W, results = np.broadcast_to(at_the_end, (R.shape[1], kinds, *at_the_end.shape)), []
    for age in reversed(range(len(R))):
        W = step(
            [Square.of(own, preserved, rewards[age], amounts[age], force) for own in R[age]], W
        )
        results.append(W[0, -1])
    return np.array(results[::-1])


def table(model, R, preserved):
    """Give P, L and m as `[entry age, origin, destination]`, for the last step.

    The package walks forward for these. Here they are worths too, with a column for each state.
    """
    ages, _, live, states = R.shape
    is_last = (np.arange(ages) == ages - 1)[:, None, None]
    is_live, is_absorbing = np.eye(live, states), np.diag(np.arange(states) >= live) * 1.0
    no_reward, no_amount = np.zeros((ages, live, states)), np.zeros((ages, states, states))
    return {
        "P": worth(model, R, preserved, no_reward, no_amount + is_absorbing, is_live),
        "L": worth(model, R, preserved, is_last * is_live, no_amount, 0 * is_live),
        "m": worth(model, R, preserved, no_reward, is_last * np.eye(states), 0 * is_live),
    }
