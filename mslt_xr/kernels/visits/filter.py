"""The forward filter over each person's visits, and the pass back that gives its gradient."""

import math
from typing import NamedTuple

import numpy as np

from ..jit import inner, kernel
from .cohorts import pool, reverse_pool, reverse_spread, reverse_tick, spread, tick
from .hazards import Slopes, add_fixed_scores, add_running_scores, set_hazards
from .records import Cells, Links, Outcome, Rates, Timeline
from .series import MAX_TERMS, Piece, count_terms, reverse_series, sum_series, uniformise

#: A lead-in starts with this chance of every other live state, in case it cannot be reached.
TRACE = 1e-30


class Model(NamedTuple):
    """The states and their rates."""

    cells: Cells
    links: Links
    rates: Rates


class Tape(NamedTuple):
    """What the pass back needs of one person's pass forward. Rows count from that person's."""

    #: By piece: the cells' chances at its start, its hazards, and the ticks just before it.
    chances: np.ndarray
    hazard: np.ndarray
    ticks: np.ndarray
    #: The terms of every series, end to end, and where each piece's begin.
    terms: np.ndarray
    first_term: np.ndarray
    #: By gap: the cells' chances just before its visit, and just after.
    before_visit: np.ndarray
    after_visit: np.ndarray


class Room(NamedTuple):
    """Room for the work on one person."""

    tape: Tape
    piece: Piece
    slopes: Slopes
    #: By cell: the chances now, and the log-likelihood's derivatives by them.
    chances: np.ndarray
    cell_slopes: np.ndarray


def make_room(model: Model, timeline: Timeline) -> Room:
    """Allocate for the person who needs most. Pages that no series reaches are never touched."""
    first_gap = timeline.people.first_gap
    gaps = int(np.diff(first_gap).max())
    pieces = int(np.diff(timeline.gaps.first_piece[first_gap]).max())
    cells, links, slots = len(model.cells.state), len(model.links.source), model.links.slots
    tape = Tape(
        chances=np.empty((pieces, cells)),
        hazard=np.empty((pieces, links)),
        ticks=np.empty(pieces, np.int64),
        terms=np.empty((pieces * MAX_TERMS, slots)),
        first_term=np.zeros(pieces + 1, np.int64),
        before_visit=np.empty((gaps, cells)),
        after_visit=np.empty((gaps, cells)),
    )
    sizes = {name: links if name.startswith("hazard") else slots for name in Piece._fields}
    piece = Piece(**{name: np.zeros(size) for name, size in sizes.items()})
    slopes = Slopes(np.zeros(links), np.zeros(model.rates.running.value.shape[1]))
    return Room(tape, piece, slopes, np.zeros(cells), np.zeros(cells))


@kernel
def run_filter(model: Model, timeline: Timeline, room: Room, outcome: Outcome) -> int:
    """Fill `outcome`, which starts at 0. Give the first gap that is impossible, or -1."""
    for person in range(len(timeline.people.state)):
        impossible = _forward(model, timeline, room, outcome, person)
        if impossible >= 0:
            return impossible
        _backward(model, timeline, room, outcome, person)
    return -1


@inner
def _forward(model: Model, timeline: Timeline, room: Room, outcome: Outcome, person: int) -> int:
    cells, links, rates = model
    people, gaps, pieces = timeline
    tape, piece, chances = room.tape, room.piece, room.chances
    first_gap = people.first_gap[person]
    first_piece = gaps.first_piece[first_gap]

    _clear(chances)
    if gaps.lead_in[first_gap]:
        for state in range(cells.live):
            chances[cells.fresh[state]] = TRACE
    chances[cells.fresh[people.state[person]]] = 1.0
    ticks = 0
    for gap in range(first_gap, people.first_gap[person + 1]):
        level = rates.fixed.value[gaps.fixed_row[gap]]
        target = links.destination if gaps.lead_in[gap] else links.unrecorded
        for at in range(gaps.first_piece[gap], gaps.first_piece[gap + 1]):
            own, clock = at - first_piece, pieces.clock[at]
            tape.ticks[own] = int(clock) - ticks
            ticks = int(clock)
            for _ in range(tape.ticks[own]):
                tick(cells, chances)
            _copy(chances, tape.chances[own])

            row = pieces.running_row[at]
            set_hazards(level, rates.running, row, pieces.length[at], piece.hazard)
            _copy(piece.hazard, tape.hazard[own])
            fastest = uniformise(links, piece)
            if fastest == math.inf:
                return gap
            scale = math.exp(-fastest)
            count = count_terms(fastest, scale, cells.live)
            tape.first_term[own + 1] = tape.first_term[own] + count
            terms = tape.terms[tape.first_term[own] : tape.first_term[own + 1]]
            pool(cells, clock, chances, terms[0])
            sum_series(links, target, piece, terms, scale)
            spread(cells, clock, piece, chances)

        _copy(chances, tape.before_visit[gap - first_gap])
        for cell in range(len(chances)):
            outcome.forecast[gap, cells.state[cell]] += chances[cell]
        if gaps.entry_row[gap] >= 0:
            _enter(model, timeline, room, gap)
            ticks = 0
        outcome.chance[gap] = _condition(cells, gaps.allowed[gap], chances)
        if not 0 < outcome.chance[gap] < math.inf:
            return gap
        _copy(chances, tape.after_visit[gap - first_gap])
    return -1


@inner
def _backward(model: Model, timeline: Timeline, room: Room, outcome: Outcome, person: int) -> None:
    cells, links, rates = model
    people, gaps, pieces = timeline
    tape, piece, slopes = room.tape, room.piece, room.cell_slopes
    first_gap = people.first_gap[person]
    first_piece = gaps.first_piece[first_gap]
    score = outcome.score[person]

    _clear(slopes)
    for gap in range(people.first_gap[person + 1] - 1, first_gap - 1, -1):
        # The visit's chance divides the cells' chances, and but for a lead-in its log counts.
        direct = 0.0 if gaps.lead_in[gap] else 1.0
        for cell in range(len(slopes)):
            direct -= slopes[cell] * tape.after_visit[gap - first_gap, cell]
        for cell in range(len(slopes)):
            allowed = gaps.allowed[gap, cells.state[cell]]
            slopes[cell] = (slopes[cell] + direct) / outcome.chance[gap] if allowed else 0.0
        if gaps.entry_row[gap] >= 0:
            _copy(tape.before_visit[gap - first_gap], room.chances)
            _reverse_enter(model, timeline, room, gap)
            row = gaps.entry_row[gap]
            add_running_scores(rates.running, row, piece.hazard_slope, room.slopes, score)

        target = links.destination if gaps.lead_in[gap] else links.unrecorded
        for at in range(gaps.first_piece[gap + 1] - 1, gaps.first_piece[gap] - 1, -1):
            own, clock = at - first_piece, pieces.clock[at]
            _copy(tape.hazard[own], piece.hazard)
            fastest = uniformise(links, piece)
            terms = tape.terms[tape.first_term[own] : tape.first_term[own + 1]]
            reverse_spread(cells, clock, piece, tape.chances[own], slopes)
            reverse_series(links, target, piece, terms, math.exp(-fastest))
            reverse_pool(cells, clock, piece.slope, slopes)
            for link in range(len(target)):
                piece.hazard_slope[link] *= piece.hazard[link]
            row = pieces.running_row[at]
            add_running_scores(rates.running, row, piece.hazard_slope, room.slopes, score)
            for _ in range(tape.ticks[own]):
                reverse_tick(cells, slopes)
        add_fixed_scores(rates.fixed, gaps.fixed_row[gap], room.slopes, score)


@inner
def _condition(cells: Cells, allowed: np.ndarray, chances: np.ndarray) -> float:
    """Keep the states that a visit allows, rescale them, and give their sum."""
    total = 0.0
    for cell in range(len(chances)):
        if not allowed[cells.state[cell]]:
            chances[cell] = 0.0
        total += chances[cell]
    for cell in range(len(chances)):
        chances[cell] /= total
    return total


@inner
def _at_entry(model: Model, timeline: Timeline, room: Room, gap: int) -> float:
    """Set the rates and the slots' chances at the very end of a gap, and give the clock there."""
    gaps, pieces = timeline.gaps, timeline.pieces
    last = gaps.first_piece[gap + 1] - 1
    clock = pieces.clock[last] + pieces.length[last] / 2 * pieces.ticks_a_year
    clock = min(clock, int(pieces.clock[last]) + 1 - 1e-9)
    level = model.rates.fixed.value[gaps.fixed_row[gap]]
    set_hazards(level, model.rates.running, gaps.entry_row[gap], 1.0, room.piece.hazard)
    pool(model.cells, clock, room.chances, room.piece.moved)
    return clock


@inner
def _enter(model: Model, timeline: Timeline, room: Room, gap: int) -> None:
    """Replace the chances by the density of entering each state at this instant."""
    links, piece = model.links, room.piece
    _at_entry(model, timeline, room, gap)
    _clear(room.chances)
    for link in range(len(links.source)):
        cell = model.cells.fresh[links.destination[link]]
        room.chances[cell] += piece.moved[links.source[link]] * piece.hazard[link]


@inner
def _reverse_enter(model: Model, timeline: Timeline, room: Room, gap: int) -> None:
    """Carry the cells' derivatives back, and set ``hazard_slope`` to those by the log rates."""
    links, piece = model.links, room.piece
    clock = _at_entry(model, timeline, room, gap)
    _clear(piece.slope)
    for link in range(len(links.source)):
        gain = room.cell_slopes[model.cells.fresh[links.destination[link]]] * piece.hazard[link]
        piece.slope[links.source[link]] += gain
        piece.hazard_slope[link] = gain * piece.moved[links.source[link]]
    _clear(room.cell_slopes)
    reverse_pool(model.cells, clock, piece.slope, room.cell_slopes)


@inner
def _clear(values: np.ndarray) -> None:
    for at in range(len(values)):
        values[at] = 0.0


@inner
def _copy(values: np.ndarray, into: np.ndarray) -> None:
    for at in range(len(values)):
        into[at] = values[at]
