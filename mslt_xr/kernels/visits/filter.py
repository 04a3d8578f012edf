"""The forward filter over each person's visits, and the pass back that gives its gradient."""

import math
from typing import NamedTuple

import numpy as np

from ..jit import borrowed, inner, kernel
from .cohorts import pool, reverse_pool, reverse_spread, reverse_tick, spread, tick
from .hazards import add_fixed_scores, add_running_scores, set_hazards
from .records import Model, Outcome
from .series import (
    MAX_TERMS,
    Piece,
    clear,
    copy,
    count_terms,
    reverse_series,
    sum_series,
    uniformise,
)

#: A lead-in starts with this chance of every other live state, in case it cannot be reached.
TRACE = 1e-30


class Room(NamedTuple):
    """Room for the work on one person, with what the pass back needs of the pass forward."""

    #: By piece: the cells' chances at its start, its hazards, and the ticks just before it.
    at_start: np.ndarray
    hazard: np.ndarray
    ticks: np.ndarray
    #: The terms of every series, end to end, and where each piece's begin.
    terms: np.ndarray
    first_term: np.ndarray
    #: By gap: the cells' chances just before its visit, and just after.
    before_visit: np.ndarray
    after_visit: np.ndarray
    piece: Piece
    #: By cell: the chances now, and the log-likelihood's derivatives by them.
    chances: np.ndarray
    cell_slopes: np.ndarray


def make_room(model: Model) -> Room:
    """Allocate for the person who needs most. Pages that no series reaches are never touched."""
    first_gap = model.first_gap
    gaps = int(np.diff(first_gap).max())
    pieces = int(np.diff(model.gaps.first_piece[first_gap]).max())
    cells, links, slots = len(model.cells.state), len(model.links.source), model.links.slots
    sizes = {
        name: links if name.startswith(("hazard", "fixed")) else slots for name in Piece._fields
    }
    sizes["running_slope"] = model.running.value.shape[1]
    return Room(
        at_start=np.empty((pieces, cells)),
        hazard=np.empty((pieces, links)),
        ticks=np.empty(pieces, np.int64),
        terms=np.empty((pieces * MAX_TERMS, slots)),
        first_term=np.zeros(pieces + 1, np.int64),
        before_visit=np.empty((gaps, cells)),
        after_visit=np.empty((gaps, cells)),
        piece=Piece(**{name: np.zeros(size) for name, size in sizes.items()}),
        chances=np.zeros(cells),
        cell_slopes=np.zeros(cells),
    )


@kernel
def run_filter(model: Model, room: Room, outcome: Outcome, first: int, last: int) -> None:
    """Fill `outcome`, which starts at 0, for a range of people. Threads may take one each."""
    model, room, outcome = borrowed((model, room, outcome))
    for person in range(first, last):
        if _forward(model, room, outcome, person):
            _backward(model, room, outcome, person)


@inner
def _forward(model: Model, room: Room, outcome: Outcome, person: int) -> bool:
    cells, links, fixed, running, first_gaps, origin, gaps, pieces, _, _ = model
    piece, chances = room.piece, room.chances
    first_gap = first_gaps[person]
    first_piece = gaps.first_piece[first_gap]

    clear(chances)
    for state in range(cells.live):
        is_trace = gaps.lead_in[first_gap] and state != origin
        chances[cells.fresh[state]] = TRACE if is_trace else 1.0
    ticks = 0
    for gap in range(first_gap, first_gaps[person + 1]):
        level = fixed.value[gaps.fixed_row[gap]]
        target = links.destination if gaps.lead_in[gap] else links.unrecorded
        for at in range(gaps.first_piece[gap], gaps.first_piece[gap + 1]):
            own, clock = at - first_piece, pieces.clock[at]
            room.ticks[own] = int(clock) - ticks
            ticks = int(clock)
            for _ in range(room.ticks[own]):
                tick(cells, chances)
            copy(chances, room.at_start[own])

            row = pieces.running_row[at]
            set_hazards(level, running, row, pieces.length[at], piece.hazard)
            copy(piece.hazard, room.hazard[own])
            fastest = uniformise(links, piece)
            if fastest == math.inf:
                return False
            scale = math.exp(-fastest)
            count = count_terms(fastest, scale, cells.live)
            room.first_term[own + 1] = room.first_term[own] + count
            terms = room.terms[room.first_term[own] : room.first_term[own + 1]]
            pool(cells, clock, chances, terms[0])
            sum_series(links, target, piece, terms, scale)
            spread(cells, clock, piece, chances)

        copy(chances, room.before_visit[gap - first_gap])
        for cell in range(len(chances)):
            outcome.forecast[gap, cells.state[cell]] += chances[cell]
        if gaps.entry_row[gap] >= 0:
            _enter(model, room, gap)
            ticks = 0
        if not _condition(model, outcome, gap, gap == first_gap, chances):
            return False
        copy(chances, room.after_visit[gap - first_gap])
    return True


@inner
def _backward(model: Model, room: Room, outcome: Outcome, person: int) -> None:
    cells, links, fixed, running, first_gaps, _, gaps, pieces, _, _ = model
    piece, slopes = room.piece, room.cell_slopes
    first_gap = first_gaps[person]
    first_piece = gaps.first_piece[first_gap]
    score = outcome.score[person]

    clear(slopes)
    for gap in range(first_gaps[person + 1] - 1, first_gap - 1, -1):
        after = room.after_visit[gap - first_gap]
        _reverse_condition(model, outcome, gap, gap == first_gap, after, slopes)
        if gaps.entry_row[gap] >= 0:
            copy(room.before_visit[gap - first_gap], room.chances)
            _reverse_enter(model, room, gap)
            row = gaps.entry_row[gap]
            add_running_scores(running, row, piece, score)

        target = links.destination if gaps.lead_in[gap] else links.unrecorded
        for at in range(gaps.first_piece[gap + 1] - 1, gaps.first_piece[gap] - 1, -1):
            own, clock = at - first_piece, pieces.clock[at]
            copy(room.hazard[own], piece.hazard)
            fastest = uniformise(links, piece)
            terms = room.terms[room.first_term[own] : room.first_term[own + 1]]
            reverse_spread(cells, clock, piece, room.at_start[own], slopes)
            reverse_series(links, target, piece, terms, math.exp(-fastest))
            reverse_pool(cells, clock, piece.slope, slopes)
            for link in range(len(target)):
                piece.hazard_slope[link] *= piece.hazard[link]
            row = pieces.running_row[at]
            add_running_scores(running, row, piece, score)
            for _ in range(room.ticks[own]):
                reverse_tick(cells, slopes)
        add_fixed_scores(fixed, gaps.fixed_row[gap], piece, score)


@inner
def _condition(model: Model, outcome: Outcome, gap: int, first: bool, chances: np.ndarray) -> bool:
    """Weigh the cells by what a visit showed, and rescale them. Tell whether it can happen."""
    cells, emission, total = model.cells, model.emission, 0.0
    for cell in range(len(chances)):
        state = cells.state[cell]
        if chances[cell] > 0:
            chances[cell] *= emission[gap, state] / (outcome.forecast[gap, state] if first else 1.0)
        total += chances[cell]
    if not 0 < total < math.inf:
        return False
    outcome.chance[gap] = total
    for cell in range(len(chances)):
        chances[cell] /= total
        outcome.filtered[gap, cells.state[cell]] += chances[cell]
    return True


@inner
def _reverse_condition(
    model: Model, outcome: Outcome, gap: int, first: bool, after: np.ndarray, slopes: np.ndarray
) -> None:
    """Carry the derivatives back across a visit, whose chance divides the cells and also counts."""
    cells, emission, direct = model.cells, model.emission, model.weight[gap]
    for cell in range(len(slopes)):
        direct -= slopes[cell] * after[cell]
    for cell in range(len(slopes)):
        slopes[cell] += direct
        outcome.smoothed[gap, cells.state[cell]] += slopes[cell] * after[cell]
    for cell in range(len(slopes)):
        state = cells.state[cell]
        slopes[cell] *= emission[gap, state] / outcome.chance[gap]
        if first and outcome.forecast[gap, state] > 0:
            slopes[cell] -= outcome.smoothed[gap, state]
            slopes[cell] /= outcome.forecast[gap, state]


@inner
def _at_entry(model: Model, room: Room, gap: int) -> float:
    """Set the rates and the slots' chances at the very end of a gap, and give the clock there."""
    gaps, pieces = model.gaps, model.pieces
    last = gaps.first_piece[gap + 1] - 1
    clock = pieces.clock[last] + pieces.length[last] / 2 * pieces.ticks_a_year
    clock = min(clock, int(pieces.clock[last]) + 1 - 1e-9)
    level = model.fixed.value[gaps.fixed_row[gap]]
    set_hazards(level, model.running, gaps.entry_row[gap], 1.0, room.piece.hazard)
    pool(model.cells, clock, room.chances, room.piece.moved)
    return clock


@inner
def _enter(model: Model, room: Room, gap: int) -> None:
    """Replace the chances by the density of entering each state at this instant."""
    links, piece = model.links, room.piece
    _at_entry(model, room, gap)
    clear(room.chances)
    for link in range(len(links.source)):
        cell = model.cells.fresh[links.destination[link]]
        room.chances[cell] += piece.moved[links.source[link]] * piece.hazard[link]


@inner
def _reverse_enter(model: Model, room: Room, gap: int) -> None:
    """Carry the cells' derivatives back, and set ``hazard_slope`` to those by the log rates."""
    links, piece = model.links, room.piece
    clock = _at_entry(model, room, gap)
    clear(piece.slope)
    for link in range(len(links.source)):
        gain = room.cell_slopes[model.cells.fresh[links.destination[link]]] * piece.hazard[link]
        piece.slope[links.source[link]] += gain
        piece.hazard_slope[link] = gain * piece.moved[links.source[link]]
    clear(room.cell_slopes)
    reverse_pool(model.cells, clock, piece.slope, room.cell_slopes)
