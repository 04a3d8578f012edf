"""From a sample to its coefficients, and a verdict on which of them the visits identify."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg

from ...core.errors import InputError, first_bad, show, warn, warn_of_accuracy
from ...core.remedies import Remedy
from ...inputs.histories.person_columns import whose
from ..frame.estimate import Estimate, maximise
from ..frame.likelihood import Objective
from ..frame.matrices import cross_products
from .likelihood import VisitsLikelihood
from .process import Process
from .sample import Sample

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


def estimate_rates(
    process: Process, sample: Sample, rows: np.ndarray, weight: np.ndarray, panel: pd.DataFrame
) -> tuple[Estimate, np.ndarray]:
    """Maximise the likelihood, and mark the moves whose rate is 0.

    Each person takes the `weight` of one of the panel's `rows`.
    """
    likelihood = VisitsLikelihood(process, sample, rows, weight)
    objective = Objective.of(likelihood)
    if not objective(objective.point_of(likelihood.start)).is_possible:
        raise _impossible(likelihood, panel)
    point, drift = maximise(objective)

    negligible = NEGLIGIBLE if process.timed.any() else NEGLIGIBLE_BY_AGE
    while drift is None and (error := _step_error(objective, likelihood, point)) > negligible:
        if likelihood.halvings == MAX_HALVINGS:
            break
        shorter = VisitsLikelihood(process, sample, rows, weight, likelihood.halvings + 1)
        if not (finer := replace(objective, likelihood=shorter))(point).is_possible:
            break
        likelihood, objective, (point, drift) = shorter, finer, maximise(finer, point)
    if drift is not None:
        raise InputError(
            f"The fit did not converge: the visits do not identify {objective.describe(drift)}.",
            advice(objective, process, drift),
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
    sample, people = likelihood.sample, len(likelihood.rows)
    chosen = np.arange(people) % -(-people // TRIAL_PEOPLE) == 0
    trial, weight = sample.take(chosen[sample.person]), likelihood.weight[chosen]
    rows = np.arange(len(weight))
    finer = VisitsLikelihood(likelihood.process, trial, rows, weight, likelihood.halvings + 1)
    values, scores = finer.contributions(objective.coefficients(point))
    if not np.isfinite(values).all():
        return np.inf
    change = weight @ (scores - objective(point).scores[chosen]) / chosen.mean()
    covariance = objective.basis @ linalg.inv(objective.outer_product(point)) @ objective.basis.T
    errors = np.sqrt(covariance.diagonal())
    return float(np.max(np.abs(covariance @ change)[errors > 0] / errors[errors > 0]))


def _impossible(likelihood: VisitsLikelihood, panel: pd.DataFrame) -> InputError:
    sample = likelihood.sample
    visit = first_bad(~(likelihood.filter(likelihood.start).chance > 0)) or 0
    earlier = np.flatnonzero(sample.label[:visit] >= 0)[-1]
    before, after = (
        f"{show(panel['state'].iloc[sample.row[at]])} at {show(sample.age[at])}"
        for at in (earlier, visit)
    )
    recorded = Remedy(" An entry to a state in {exact} needs a row of its own.")
    return InputError(
        f"In the panel, {whose(panel, sample.row[visit])} is {before} and {after}, which the "
        "moves do not allow.",
        "Add the move to {moves}, or correct that person.{}",
        recorded if len(likelihood.chain.recorded) else "",
    )


def identify(
    objective: Objective, likelihood: VisitsLikelihood, point: np.ndarray
) -> tuple[Estimate, np.ndarray]:
    """Refuse rates that could be anything, and warn of those that vanish or are barely known.

    The errors hold still the directions in which a rate vanishes. Also mark the moves never made.
    """
    process = likelihood.process
    expected = _expected_moves(likelihood, objective.coefficients(point))
    pairs = zip(process.rates, expected, strict=True)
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
            advice(objective, process, directions[:, hidden]),
        )

    never = np.array([moves.sum() < NEVER for moves in expected])
    for move in np.flatnonzero(never):
        warn(
            f"The {process.rates[move].what.removeprefix('the ')} is estimated as 0, with no "
            "standard error: the visits are explained best without that move.",
            "Leave it out of {moves}.",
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
                advice(objective, process, directions[:, marks]),
            )
    unbounded = np.repeat(never, [len(rate.terms.names) for rate in process.rates])
    unbounded |= objective.changes(directions[:, flat]) > 0.1
    kept = directions[:, ~flat]
    return Estimate(objective, point, kept / curvature[~flat] @ kept.T, unbounded), never


def _expected_moves(likelihood: VisitsLikelihood, coefficients: np.ndarray) -> list[np.ndarray]:
    """Give roughly how many times each move is made in each gap."""
    sample, outcome = likelihood.sample, likelihood.filter(coefficients)
    starts = sample.starts
    years = sample.age[starts + 1] - sample.age[starts]
    exposure = years[:, None] * (outcome.filtered[starts] + outcome.forecast[starts + 1]) / 2
    return [
        exposure[:, rate.place["origin"]] * np.exp(np.minimum(rate.matrix @ coefficients[at], 10))
        for rate, at in zip(likelihood.process.rates, likelihood.blocks, strict=False)
    ]


def advice(objective: Objective, process: Process, directions: np.ndarray) -> Remedy:
    """Say what to do about the move that the directions change most."""
    at = objective.involved(directions)[0]
    moves = [process.states.named(move) for move in process.states.moves]
    if len(process.rates[at].terms.names) == 1:
        return Remedy("Leave a move such as {} out of {moves}, or merge states.", moves[at])
    # A move that a mapping leaves out takes age alone, so the others keep their formulas by name.
    others = {move: rate.terms.formula for move, rate in zip(moves, process.rates, strict=True)}
    del others[moves[at]]
    return Remedy(
        "Give it a simpler formula, such as {formula}, leave it out of {moves}, or merge states.",
        formula={moves[at]: "1"} | ({} if set(others.values()) <= {"age"} else others),
    )
