"""The papers' equations, written slowly and literally. They share no code with the package.

Arrays are ``rates[age, duration, origin, destination]`` on equal steps of width h.
"""

from functools import cache

import numpy as np
from scipy.linalg import expm


def one_step(rates, h, method):
    total = rates.sum(-1, keepdims=True)
    if method == "independent":
        return 2 * h * rates / (2 + h * rates)
    if method == "linear":
        return h * rates / (1 + h * total / 2)
    return rates / total * -np.expm1(-h * total)


def backward_renewal(q, already=0):
    """Give P[entry, duration, origin, destination] by Rajulton's equations 15a and 15b."""
    ages, durations, live, states = q.shape

    @cache
    def state_probability(x, t, head_start):
        result = np.zeros((live, states))
        for i in range(live):
            staying = 1.0
            for s in range(1, t + 1):
                leaving = q[x + s - 1, min(head_start + s - 1, durations - 1), i]
                density = staying * leaving
                result[i, live:] += density[live:]
                result[i] += density[:live] @ state_probability(x + s, t - s, 0)
                staying *= 1 - leaving.sum()
            result[i, i] += staying
        return result

    P = np.full((ages, ages + 1, live, states), np.nan)
    for x in range(ages):
        for t in range(ages - x + 1):
            P[x, t] = state_probability(x, t, already)
    return P


def wolf(
    rates,
    h,
    method,
    origin,
    preserve=(),
    is_open=False,
    already=0,
    first_spell="exact",
    rates_by="square",
):
    """Follow one cohort from the first age with Wolf's full M*, whose columns are origins.

    The blocks are Delta, the categories 0 to u, and the first spell. Gives P, L and m by step.
    """
    ages, durations, live, states = rates.shape
    u = durations - 1
    size = (durations + 2) * live
    l = np.zeros(size)
    first_block = 1 + min(already, u) if first_spell == "category" else durations + 1
    l[first_block * live + origin] = 1
    absorbed = np.zeros(states)
    P, L, m = [np.eye(states)[origin]], [], [np.eye(states)[origin]]
    for x in range(ages):
        square = rates[x]
        categories = [(square[d] + square[min(d + 1, u)]) / 2 for d in range(durations)]
        categories = list(square) if rates_by == "category" else categories
        blocks = [square[0], *categories, square[min(already + x, u)]]
        M = np.zeros((size, size))
        for b, block in enumerate(blocks):
            for i in range(live):
                M[b * live + i, b * live + i] += block[i].sum()
                for j in range(live):
                    M[(b * live if (i, j) in preserve else 0) + j, b * live + i] -= block[i, j]
        I = np.eye(size)
        if is_open and x == ages - 1:
            L.append(np.linalg.solve(M, l).reshape(-1, live).sum(0))
            break
        if method == "linear":
            after = np.linalg.solve(I + h * M / 2, (I - h * M / 2) @ l)
            lived = h * (l + after) / 2
        else:
            both = expm(h * np.block([[-M, 0 * I], [I, 0 * I]]))
            after, lived = both[:size, :size] @ l, both[size:, :size] @ l
        moves = lived @ np.concatenate(blocks)
        absorbed[live:] += moves[live:]
        after = after.reshape(-1, live)
        promoted = np.zeros_like(after)
        promoted[1 : u + 2] = after[: u + 1]
        promoted[u + 1] += after[u + 1]
        promoted[-1] = after[-1]
        l = promoted.ravel()
        P.append(np.concatenate([after.sum(0), absorbed[live:]]))
        L.append(lived.reshape(-1, live).sum(0))
        m.append(moves)
    return np.array(P), np.array(L), np.array(m)
