"""Rates that are valid in themselves, but that a model or method cannot take."""

import numpy as np

from ..core.checks import Strata, first_cell
from ..core.errors import InputError, show, warn_of_accuracy
from ..core.remedies import Option
from .grid import containing
from .plan import Plan

#: Repeated squaring loses about this many roundings, so the result stays good to 1e-7.
_MOST_MOVES = 1e9


def one_step(rates: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Give Rajulton's probabilities, each move taken alone, from rates and their steps' widths."""
    return 2 * widths * rates / (2 + widths * rates)


def cell_widths(plan: Plan) -> np.ndarray:
    """Give the step's width in each age interval of the schedule; 0 in an open one."""
    return np.append(plan.grid.widths, 0.0)[containing(plan.grid.bounds, plan.labels.ages)]


def check_limits(plan: Plan, values: np.ndarray, peak: np.ndarray, strata: Strata) -> None:
    """Check a clean block ``(*strata, age, duration, origin, destination)`` against the plan."""
    labels = plan.labels
    if plan.model == "markov" and len(labels.durations) > 1:
        varies = (values != values[..., :1, :, :]) & plan.needed[..., None, None]
        if varies.any():
            raise InputError(
                "The schedule varies by duration, which this model would ignore; first "
                f"{labels.place(first_cell(varies), strata)}.",
                "Use {continuous_time()} for rates, or {semi_markov()} for probabilities.",
            )
    last = values[..., -1, :, :, :]
    if plan.frozen and not plan.clock_chosen and (last != last[..., :1, :, :]).any():
        warn_of_accuracy(
            "Time in state stops in the open last age interval, as in Wolf's method, though the "
            "rates there depend on it. This can bias expectancies.",
            "Use {continuous_time()}, which is exact; or pass {open_clock} to follow it, or {} to "
            "accept this.",
            Option("open_clock", "stopped"),
            open_clock="running",
        )
    if labels.probability:
        return
    widest = float(np.max([*plan.grid.widths, plan.grid.open_width or 0]))
    most = peak.sum(axis=1).max() * widest
    if most > _MOST_MOVES:
        cell = first_cell(values == values.max())
        raise InputError(
            f"The rate {labels.place(cell, strata)} is {show(values[cell])}, too high to compute "
            "with.",
            "Check its exposure, or merge the two states.",
        )
    if plan.method == "exponential" or most <= 1:
        return
    widths = (cell_widths(plan)[:, None] * plan.needed)[..., None, None]
    if plan.method == "independent":
        leaving = one_step(values, widths).sum(axis=-1)
    else:
        leaving = one_step(values.sum(axis=-1), widths[..., 0])
    if (over := leaving > 1 + 1e-14).any():
        cell = first_cell(over)
        raise InputError(
            f"The rates {labels.place(cell, strata)} sum to {show(values[cell].sum())} a year, so "
            f"the {plan.method} method gives a negative chance of staying, "
            f"{show(1 - leaving[cell])}.",
            "Use {method} or a smaller step.",
            method="exponential",
        )
