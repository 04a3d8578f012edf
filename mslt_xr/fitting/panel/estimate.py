"""Find which of a panel's coefficients can be estimated, and their best values."""

from typing import Any

import numpy as np

from ...core.errors import InputError, show
from ..formulas import independent
from .logit import Logit, even_information

#: A likelihood with less curvature than this has no finite maximum.
FLAT = 1e-8


def estimate(
    design: np.ndarray,
    allowed: np.ndarray,
    counts: np.ndarray,
    grid: np.ndarray,
    grid_allowed: np.ndarray,
    terms: list[str],
    states: list[Any],
) -> tuple[Logit, np.ndarray, np.ndarray]:
    """Give the model, its best point and the mask of the coefficients that are estimated."""

    def name(position: Any) -> str:
        state, term = divmod(int(position), len(terms))
        return f"The effect of {show(terms[term])} on ending a step in {show(states[state])}"

    for term in np.flatnonzero(~independent(design.T @ design)):
        raise InputError(
            f"The term {show(terms[term])} cannot be estimated: in the steps used it is constant, "
            "or follows from other terms. Drop it, or centre it if its values are large."
        )
    # The first state comes last, so that it is the reference and its coefficients stay 0.
    order = np.roll(np.arange(len(states) * len(terms)), -len(terms))
    observed, predicted = (
        even_information(rows, possible, np.full(len(rows), 1 / len(rows)))[np.ix_(order, order)]
        for rows, possible in [(design, allowed), (grid, grid_allowed)]
    )
    free = np.zeros(len(order), bool)
    free[order] = independent(observed)
    for position in order[independent(observed + predicted) & ~free[order]]:
        raise InputError(f"{name(position)} has no steps to be estimated from. Drop that term.")
    if not free.any():
        raise InputError("Each state always leads to the same next one, so nothing can be fitted.")

    totals = counts.sum(axis=1) / counts.sum()
    logit = Logit.over(design, allowed, totals, free)
    point = logit.maximise(counts, np.zeros(free.sum()))
    if point is None:
        raise InputError("The logit did not converge. Use a simpler formula, or merge rare states.")
    curvatures, directions = np.linalg.eigh(logit.curvature(point, totals))
    if curvatures[0] < FLAT:
        drift = (logit.basis @ directions[:, 0]).reshape(len(states), -1) * np.ptp(design, axis=0)
        raise InputError(
            f"{name(np.abs(drift).argmax())} has no finite estimate: there are too few moves, so "
            "that some outcome never or always happens at some values. Use a simpler formula, "
            "merge levels, or cap the duration with at=."
        )
    return logit, point, free.reshape(len(states), -1)
