"""From a sample to its coefficients, and a verdict on which of them the visits identify."""

import math
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from ...core.errors import InputError, first_bad, show, warn, warn_of_accuracy
from ...core.remedies import Remedy
from ...inputs.histories.person_columns import listed, whose
from ..checks.record import Move
from ..frame.constraints import Constraints, borrowing
from ..frame.estimate import Estimate
from ..frame.likelihood import Objective
from ..frame.matrices import cross_products
from ..frame.maximise import maximise
from ..frame.tuning import tune
from .likelihood import VisitsLikelihood
from .readings import INITIAL, MISREAD

#: Steps are halved until that would move no estimate by so many standard errors. Halving cuts
#: the error from age to a sixteenth, but that from duration only to a quarter.
NEGLIGIBLE_BY_AGE = 0.01
NEGLIGIBLE = 0.2
MAX_HALVINGS = 4
#: The effect of shorter steps is judged on at most this many people.
TRIAL_PEOPLE = 5000
#: Curvatures are 1 / variance of a typical log rate. Below the first, the likelihood is flat.
FLAT = 0.01
WEAK = 0.1
#: Shares of the curvature that there would be if every move were seen.
FLAT_SHARE = 1e-4
HIDDEN_SHARE = 1e-3
#: A move that is expected less often than this in the whole sample has the rate 0.
NEVER = 0.05
_LEAVE_OUT = {
    "": "Leave it out of {moves}.",
    MISREAD: "Leave it out of {misclassified}.",
    INITIAL: "If nobody can start in it, take the first visit as sure with {certain}.",
}


def estimate_rates(
    likelihood: VisitsLikelihood, constraints: Constraints, panel: pd.DataFrame
) -> tuple[Estimate, np.ndarray]:
    """Maximise the likelihood, and mark the moves whose rate is 0."""
    process, moves = likelihood.process, _moves(likelihood)
    constraints.check(likelihood.regressions, moves)
    objective = Objective.of(likelihood, constraints.parameters(likelihood.regressions, moves))
    if not objective(objective.start).is_possible:
        raise impossible(likelihood, panel)
    point, drift = maximise(objective)
    if drift is None:
        objective, point, drift = tune(objective, point)

    negligible = NEGLIGIBLE if process.timed.any() else NEGLIGIBLE_BY_AGE
    while drift is None and (error := _step_error(objective, likelihood, point)) > negligible:
        if likelihood.halvings == MAX_HALVINGS:
            break
        shorter = likelihood.of_some(np.ones(len(likelihood.rows), bool), likelihood.halvings + 1)
        if not (finer := replace(objective, likelihood=shorter))(point).is_possible:
            break
        likelihood, objective, (point, drift) = shorter, finer, maximise(finer, point)
    if drift is not None:
        raise InputError(
            f"The fit did not converge: the visits do not identify {objective.describe(drift)}.",
            advice(objective, drift),
        )
    fitted, never = identify(objective, likelihood, point)
    if error > NEGLIGIBLE:
        warn_of_accuracy(
            "The rates change so fast with age or duration that the estimates have a numerical "
            f"error of up to {error:.2f} standard errors.",
            "Use a smoother formula.",
        )
    loss, slope, *_ = objective(point)
    closer = point - fitted.inverse @ slope
    return replace(fitted, point=closer if objective(closer).loss <= loss + 1e-4 else point), never


def _step_error(objective: Objective, likelihood: VisitsLikelihood, point: np.ndarray) -> float:
    """Give the most standard errors by which any estimate would move if the steps were halved."""
    if not likelihood.model.running.basis.shape[1] and not likelihood.process.timed.any():
        return 0.0
    people = len(likelihood.rows)
    chosen = np.arange(people) % math.ceil(people / TRIAL_PEOPLE) == 0
    finer = likelihood.of_some(chosen, likelihood.halvings + 1)
    values, scores = finer.contributions(objective.coefficients(point))
    if not np.isfinite(values).all():
        return np.inf
    change = finer.weight @ (scores - objective(point).scores[chosen])
    covariance = objective.basis @ linalg.inv(objective.outer_product(point)) @ objective.basis.T
    errors = np.sqrt(covariance.diagonal())
    return float(np.max(np.abs(covariance @ change)[errors > 0] / errors[errors > 0]))


def impossible(likelihood: VisitsLikelihood, panel: pd.DataFrame) -> InputError:
    sample, states = likelihood.sample, likelihood.process.states
    if (visit := first_bad(~(likelihood.filter(likelihood.start).chance > 0))) is None:
        return InputError("The fixed coefficients give rates too high to fit.", "Check {prior}.")
    earlier = np.flatnonzero(sample.label[: max(visit, 1)] >= 0)[-1]
    before, after = (listed(panel["state"].iloc[sample.row[at]])[0] for at in (earlier, visit))
    recorded = Remedy(" An entry to a state in {exact} needs a row of its own.")
    misread = Remedy(
        " If a state may be misread, allow for that with {misclassified}.",
        misclassified=[(before, after), (after, before)],
    )
    can = [state for at, state in enumerate(states.labels[: states.live]) if not states.exact[at]]
    return InputError(
        f"In the panel, {whose(panel, sample.row[visit])} is {show(before)} at "
        f"{show(sample.age[earlier])} and {show(after)} at {show(sample.age[visit])}, which the "
        "moves do not allow.",
        "Add the move to {moves}, or correct that person.{}{}",
        recorded if len(likelihood.chain.recorded) else "",
        misread if before != after and before in can and after in can else "",
    )


def _moves(likelihood: Any) -> list[Move]:
    """Name each regression by its move, or by its true state and the state seen."""
    states = likelihood.process.states
    return [states.named(tuple(own.place.values())) for own in likelihood.regressions]


def identify(
    objective: Objective, likelihood: VisitsLikelihood, point: np.ndarray
) -> tuple[Estimate, np.ndarray]:
    """Refuse rates that could be anything, and warn of those that vanish or are barely known.

    The errors hold still the directions in which a rate vanishes. Also mark the moves never made.
    """
    process = likelihood.process
    expected = _expected_moves(likelihood, objective.coefficients(point))
    pairs = zip(likelihood.regressions, expected, strict=True)
    complete = linalg.block_diag(*(cross_products(rate.matrix, moves) for rate, moves in pairs))
    curvature, directions = np.linalg.eigh(objective.curvature(point))
    ways = objective.basis @ directions
    possible = np.sum(ways * (complete @ ways), axis=0)
    flat = curvature < np.maximum(FLAT, FLAT_SHARE * possible)
    hidden = flat & (curvature < HIDDEN_SHARE * possible) & (possible > FLAT)
    if hidden.any():
        raise InputError(
            f"The visits do not identify {objective.describe(directions[:, hidden])}: very "
            "different values fit them equally well.",
            advice(objective, directions[:, hidden]),
        )

    # A level that has a prior, or is fixed or shared, cannot vanish.
    ties, precision = objective.parameters.ties, objective.parameters.precision
    is_free = ties @ ((ties.sum(axis=0) == 1) & (precision == 0)) > 0
    never = np.array([moves.sum() < NEVER for moves in expected])
    never &= is_free[[block.start for block in likelihood.blocks]]
    for own in compress(likelihood.regressions, never):
        warn(
            f"T{own.what[1:]} is estimated as 0, with no standard error: the visits are explained "
            f"best without {'it' if own.role else 'that move'}.",
            _LEAVE_OUT[own.role],
        )
    elsewhere = objective.shares(directions)[~never].sum(axis=0) > 0.5
    faults = {
        "have no finite estimate of {}: the rate tends to 0 for some people, and intervals leave "
        "that doubt out": flat & elsewhere,
        "barely identify {}: the standard error of the log rate is above 3": (
            ~flat & elsewhere & (curvature < WEAK)
        ),
    }
    for fault, marks in faults.items():
        if marks.any():
            what = objective.describe(directions[:, marks])
            warn(
                f"The visits {fault.format(what)}.",
                advice(objective, directions[:, marks]),
            )
    unbounded = np.repeat(never, [len(own.names) for own in likelihood.regressions])
    if flat.any():
        unbounded |= objective.changes(directions[:, flat]) > 0.1
    kept = directions[:, ~flat]
    return Estimate(objective, point, kept / curvature[~flat] @ kept.T, unbounded), never[
        : len(process.rates)
    ]


def _expected_moves(likelihood: VisitsLikelihood, coefficients: np.ndarray) -> list[np.ndarray]:
    """Give roughly how many times each move is made in each gap, and each error at each visit."""
    sample, outcome = likelihood.sample, likelihood.filter(coefficients)
    starts = sample.starts
    years = sample.age[starts + 1] - sample.age[starts]
    exposure = years[:, None] * (outcome.filtered[starts] + outcome.forecast[starts + 1]) / 2
    readings = []
    if likelihood.emissions:
        readings = likelihood.emissions.expected(
            *likelihood.chances(coefficients), outcome.filtered
        )
    moves = [
        exposure[:, rate.place["origin"]] * np.exp(np.minimum(rate.matrix @ coefficients[at], 10))
        for rate, at in zip(likelihood.process.rates, likelihood.blocks, strict=False)
    ]
    return moves + readings


def advice(objective: Objective, directions: np.ndarray) -> Remedy:
    """Say what to do about the regression that the directions change most."""
    likelihood: Any = objective.likelihood
    involved, moves = objective.involved(directions), _moves(likelihood)
    at, rates = involved[0], likelihood.process.rates
    own, block = likelihood.regressions[at], likelihood.blocks[at]
    change = objective.changes(directions)[block] * (np.array(own.terms.names) != "Intercept")
    column = int(change.argmax())
    lend = borrowing(likelihood.regressions, moves, at, column, likelihood.start[block][column])
    if any(likelihood.regressions[other].role for other in involved):
        return Remedy(
            "Give known errors in {misclassified} or allow fewer, mark sure visits with {certain}, "
            "or leave out of {moves} one that errors could explain.{}",
            lend,
        )
    if len(own.names) == 1:
        return Remedy("Leave a move such as {} out of {moves}, or merge states.{}", moves[at], lend)
    # A move that a mapping leaves out takes age alone, so the others keep their formulas by name.
    others = {move: rate.terms.formula for move, rate in zip(moves, rates, strict=False)}
    del others[moves[at]]
    return Remedy(
        "Give it a simpler formula, such as {formula}, leave it out of {moves}, or merge states.{}",
        lend,
        formula={moves[at]: "1"} | ({} if set(others.values()) <= {"age"} else others),
    )
