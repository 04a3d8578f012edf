"""Which rates the data identify, and the covariance of those."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ...core.errors import InputError, listing
from ...kernels.visits.records import Outcome
from .likelihood import Likelihood, Process
from .maximise import Scaling

#: Curvatures are 1 / variance of a typical log rate. Below the first, the likelihood is flat.
FLAT = 0.01
WEAK = 0.1
#: Shares of the curvature that there would be if every move were seen.
FLAT_SHARE = 1e-4
HIDDEN_SHARE = 1e-3
#: A move that is expected less often than this in the whole sample has the rate 0.
NEVER = 0.05


@dataclass(frozen=True)
class Identified:
    """`inverse` inverts the information, holding still the directions in which a rate vanishes.

    `unbounded` marks the coefficients that go with those, and `never` the moves whose rate is 0.
    """

    inverse: np.ndarray
    unbounded: np.ndarray
    never: np.ndarray


def expected_moves(
    likelihood: Likelihood, scaling: Scaling, point: np.ndarray, outcome: Outcome
) -> list[np.ndarray]:
    """Give roughly how many times each move is made in each gap."""
    sample, process = likelihood.sample, likelihood.process
    starts = sample.starts
    years = sample.age[starts + 1] - sample.age[starts]
    at_end = outcome.forecast[~likelihood.timeline.gaps.lead_in]
    at_start = process.states.code[sample.label[starts]]
    coefficients = scaling.basis @ point
    expected = []
    for (origin, _), matrix, block in zip(
        process.states.moves, scaling.matrices, process.terms.blocks, strict=True
    ):
        exposure = years * ((at_start == origin) + at_end[:, origin]) / 2
        expected.append(exposure * np.exp(np.minimum(matrix @ coefficients[block], 10)))
    return expected


def identify(
    process: Process, scaling: Scaling, information: np.ndarray, expected: list[np.ndarray]
) -> Identified:
    """Refuse rates that could be anything, and warn of those that vanish or are barely known."""
    states, blocks = process.states, process.terms.blocks
    complete = []
    for matrix, block, moves in zip(scaling.matrices, blocks, expected, strict=True):
        scaled = matrix @ scaling.basis[block, block]
        complete.append(scaled.T @ (scaled * moves[:, None]))
    curvature, directions = np.linalg.eigh(information)
    possible = np.diagonal(directions.T @ linalg.block_diag(*complete) @ directions)
    flat = curvature < np.maximum(FLAT, FLAT_SHARE * possible)
    hidden = flat & (curvature < HIDDEN_SHARE * possible) & (possible > FLAT)
    if hidden.any():
        raise InputError(
            f"The visits do not identify {describe(process, scaling, directions[:, hidden])}: "
            f"very different values fit them equally well. {advice(process, directions[:, hidden])}"
        )

    never = np.array([moves.sum() < NEVER for moves in expected])
    for move in np.flatnonzero(never):
        warnings.warn(
            f"The rate {states.words(states.moves[move])} is estimated as 0, with no standard "
            "error: the visits are explained best without that move. Leave it out of moves=.",
            stacklevel=4,
        )
    never_made = np.repeat(never, [block.stop - block.start for block in blocks])
    elsewhere = (directions[~never_made] ** 2).sum(axis=0) > 0.5
    faults = {
        "have no finite estimate of {}: the rate tends to 0 for some people, and intervals leave "
        "that doubt out": flat & elsewhere,
        "barely identify {}: the standard error of the log rate is above 3": (
            ~flat & elsewhere & (curvature < WEAK)
        ),
    }
    for fault, marks in faults.items():
        if marks.any():
            what = describe(process, scaling, directions[:, marks])
            way_out = advice(process, directions[:, marks])
            warnings.warn(f"The visits {fault.format(what)}. {way_out}", stacklevel=4)
    kept = directions[:, ~flat]
    unbounded = never_made | _involved(process, scaling, directions[:, flat])
    return Identified(kept / curvature[~flat] @ kept.T, unbounded, never)


def _moves_of(process: Process, directions: np.ndarray) -> np.ndarray:
    """List the moves that some direction changes much, the most changed first."""
    size = np.array([linalg.norm(directions[block]) for block in process.terms.blocks])
    order = np.argsort(-size)
    return order[size[order] > 0.2 * size.max()]


def _involved(process: Process, scaling: Scaling, directions: np.ndarray) -> np.ndarray:
    """Mark the coefficients through which the directions change the log rates much."""
    spreads = [
        np.where(np.ptp(matrix, axis=0) > 0, matrix.std(axis=0), np.abs(matrix[0]))
        for matrix in scaling.matrices
    ]
    change = np.abs(scaling.basis @ directions) * np.concatenate(spreads)[:, None]
    return (change > 0.1).any(axis=1)


def describe(process: Process, scaling: Scaling, directions: np.ndarray) -> str:
    """Name the rates and terms that change along some directions."""
    states, terms = process.states, process.terms
    involved = _involved(process, scaling, directions)
    parts = []
    for move in _moves_of(process, directions):
        names = np.array(terms.names[move])[involved[terms.blocks[move]]].tolist()
        detail = f" ({listing(names)})" if names and len(terms.names[move]) > 1 else ""
        parts.append(f"the rate {states.words(states.moves[move])}{detail}")
    return " and ".join(parts)


def advice(process: Process, directions: np.ndarray) -> str:
    """Say what to do about the move that the directions change most."""
    move = _moves_of(process, directions)[0]
    named = process.states.named(process.states.moves[move])
    if len(process.terms.names[move]) == 1:
        return f"Leave a move such as {named!r} out of moves=, or merge states."
    # A move that a mapping leaves out takes age alone, so the others keep their formulas by name.
    moves = map(process.states.named, process.states.moves)
    pairs = zip(moves, process.terms.formulas, strict=True)
    others = {move: text for move, text in pairs if move != named}
    kept = {} if set(others.values()) <= {"age"} else others
    return (
        f"Give it a simpler formula, such as formula={ ({named: '1'} | kept)!r}, leave it out of "
        "moves=, or merge states."
    )
