"""The continuous-time process, solved slowly. It shares no code or method with the package.

Moves that reset the clock are dated at the end of ever shorter steps. The error is a power series
in the step's width, so it is extrapolated to a width of 0.
"""

import numpy as np
from scipy.interpolate import BarycentricInterpolator
from scipy.linalg import expm


def _cells(rates, preserve, width):
    """Give ``[age, duration, origin, end]``: running on, entering, moves by kind, and years."""
    live, states = rates.shape[-2:]
    kept = np.zeros((live, states))
    for move in preserve:
        kept[move] = 1
    block = np.zeros((*rates.shape[:2], 2 * live, 2 * live))
    block[..., :live, :live] = (rates * kept)[..., :live] - np.eye(live) * rates.sum(-1)[..., None]
    block[..., :live, live:] = np.eye(live)
    both = expm(block * width)
    running, years = both[..., :live, :live], both[..., :live, live:]
    return np.concatenate([running, years @ (rates * (1 - kept)), years @ rates, years], axis=-1)


def _walk(rates, cell_years, ages, parts, preserve, already, select):
    durations, live, states = rates.shape[1:]
    cells = _cells(rates, preserve, cell_years / parts)
    head_start = round(already / cell_years * parts)
    people = np.zeros((head_start + 1, live, live))  # [steps in the state, origin, state]
    people[-1] = np.eye(live)
    P, m, L = np.zeros((3, ages + 1, live, states))
    P[0] = m[0] = np.eye(live, states)
    absorbed = np.zeros((live, states - live))
    for step in range(ages * parts):
        age, clocks = step // parts, np.arange(len(people))
        rows = (step - clocks) // parts if select else min(age, len(rates) - 1)
        moved = people @ cells[rows, np.minimum(clocks // parts, durations - 1)]
        entered, moves, years = np.split(
            moved[..., live:].sum(axis=0), [states, 2 * states], axis=1
        )
        people = np.concatenate([entered[None, :, :live], moved[..., :live]])
        if not select and len(people) > (last := (durations - 1) * parts) + 1:
            people = np.concatenate([people[:last], people[last:].sum(axis=0, keepdims=True)])
        absorbed += entered[:, live:]
        P[age + 1] = np.hstack([people.sum(axis=0), absorbed])
        m[age + 1] += moves
        L[age, :, :live] += years
    return np.stack([P, m, L])


def continuous(rates, cell_years=1, ages=None, finest=48, preserve=(), already=0, select=False):
    """Give P, m and L as ``[bound, origin, destination]``, for cohorts from the first age.

    `rates` is ``[age, duration, origin, destination]`` on equal cells. Its last age repeats up to
    so many `ages`. `finest` is the most steps to a cell, a multiple of 48.
    """
    parts = np.array([4, 6, 8, 12, 16, 24, 32, 48]) * finest // 48
    options = preserve, already, select
    tables = [_walk(rates, cell_years, ages or len(rates), n, *options) for n in parts]
    return BarycentricInterpolator(1 / parts, tables)(0.0)
