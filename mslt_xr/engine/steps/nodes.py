"""The exact step, which follows each person's moment of entry on the nodes of a mesh.

A class is those who entered in one earlier step, and its rows tell at which node they did. One more
row of each state holds spells that began at a bound. Somebody who entered at node m is on the
class's first Lexis square until that node of a later step, and on the second after it. So

    step = (the whole step on the first square)
           + (those still there at m) * ((the rest on the second) - (the rest on the first)).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..matrices.collocation import transit
from ..matrices.entries import Entries
from ..matrices.matrix import Matrix, constant, diagonal, identity, ones, pull_back, view
from ..stages import ENTRANTS, EXACT_SPELL, FIRST, SECOND, SQUARES, Stage
from .leg import Leg, on_squares
from .mesh import Mesh
from .moves import Cells, Part, Process

ENTRANTS_PARTS = ((ENTRANTS, ENTRANTS),)


def class_parts(select: bool) -> tuple[Part, ...]:
    """In a select table, a spell that began at a bound has another entry age than its class."""
    parts = (FIRST, FIRST), (SECOND, SECOND), (EXACT_SPELL, EXACT_SPELL)
    return parts if select else parts[:2]


class Crossing(NamedTuple):
    """A process, with the `transit` of its running generator on a mesh."""

    process: Process
    mesh: Mesh
    transit: Matrix


class _Columns(NamedTuple):
    """Where each kind of outcome begins, among the columns of a leg."""

    entered: int  # the states in which the clock ran on come before
    absorbed: int
    exposure: int
    end: int


def _unit(size: int, *at: int) -> Matrix:
    """Make a column with ones at some of its rows."""
    return constant(tuple((float(row in at),) for row in range(size)))


class _NodeLeg(Leg):
    """``lead @ route @ transit @ outcomes``, with the transit of `matrices.collocation`."""

    _route: Matrix  # constant; picks and subtracts rows of the transit
    _lead: Matrix  # from a row of the leg to those of the route

    def __init__(
        self,
        stage: Stage,
        cells: Cells,
        parts: tuple[Part, ...],
        moves: Matrix,
        crossing: Crossing,
    ) -> None:
        process, mesh, self._transit = crossing
        self.stage, self.cells, self.parts, self.moves = stage, cells, parts, moves
        self.live, self._nodes, self._process = process.live, mesh.size, process
        self.rows, self.entrant_rows = self.live * (mesh.size + 1), self.live * mesh.size
        timed, states = process.entering.shape
        absorbed = self.live + self.entrant_rows
        exposure = absorbed + states - self.live
        self._columns = _Columns(self.live, absorbed, exposure, exposure + timed)

    @cached_property
    def _outcomes(self) -> Matrix:
        """Give what each column of the transit leads to."""
        nodes, live, columns = self._nodes, self.live, self._columns
        entering, timed = self._process.entering, self._process.entering.shape[0]
        shape = timed * (nodes + 2), columns.end
        at_nodes = identity(nodes).at(0, 0, (nodes + 2, nodes))
        at_end, in_all = _unit(nodes + 2, nodes), _unit(nodes + 2, nodes + 1)
        return (
            entering[:, :live].kron(at_nodes).at(0, columns.entered, shape)
            + entering[:, live:].kron(in_all).at(0, columns.absorbed, shape)
            + ones(len(self.parts), 1).kron(identity(live)).kron(at_end).at(0, 0, shape)
            + identity(timed).kron(in_all).at(0, columns.exposure, shape)
        )

    def _split(self, step: Matrix, per_state: int) -> tuple[Matrix, Matrix]:
        """Give the ends and the exposure. Those whose clock runs on keep their node."""
        ends = _keeping_nodes(step[:, : self._columns.exposure], self.live, per_state, self._nodes)
        return ends, step[:, self._columns.exposure :]

    @cached_property
    def years(self) -> Matrix:
        return on_squares(self.exposure, self.live, self.squares)

    def _slopes(self, people: Matrix, later: Matrix, weights: Matrix, per_state: int) -> Matrix:
        """Differentiate, for each node of entry apart, as its people end the step at that node."""
        nodes, live, columns = self._nodes, self.live, self._columns
        people, shape = _by_node(people.T, per_state).T, (columns.end, per_state)
        kept = _state_by_node(later[: self.rows, :], nodes + 1)[:, :per_state]
        shared = later[self.rows :, :].at(columns.entered, 0, (columns.end, 1))
        shared += ones(len(self.parts), 1).kron(weights).at(columns.exposure, 0, (columns.end, 1))
        later = kept.at(0, 0, shape) + shared @ ones(1, per_state)

        exposed = people @ self._lead @ self._route @ self._transit
        worth = self._transit @ (self._outcomes @ later)
        # A change dA in the generator changes the transit T by T dA T, through the nodes.
        at_nodes = identity(nodes).at(0, 0, (nodes + 2, nodes + 1))
        running = self._process.running.kron(at_nodes)
        slopes = pull_back(self.moves, running, exposed, worth)
        slopes += pull_back(self.moves, self._outcomes, exposed, later)
        if self._lead.source is self._transit.source:
            by_transit = pull_back(self._transit, self._lead, people, self._route @ worth)
            starts = np.s_[nodes : live * (nodes + 1) : nodes + 1, :]
            worth = self._transit @ by_transit[starts].T
            slopes += pull_back(self.moves, running, self._transit[starts], worth)
        return slopes


class ClassLeg(_NodeLeg):
    """From a step's start to its end or the first move that resets the clock."""

    def __init__(
        self,
        stage: Stage,
        cells: Cells,
        parts: tuple[Part, ...],
        moves: Matrix,
        crossing: Crossing,
    ) -> None:
        super().__init__(stage, cells, parts, moves, crossing)
        mesh = crossing.mesh
        live, nodes, count = self.live, mesh.size, len(parts)
        # Each state's route: the change of square at each node, the whole step on the first square
        # and, if it has rates of its own, that of an exact spell.
        block = nodes + count - 1, nodes + 1
        at_nodes, start = identity(nodes).at(0, 0, block), _unit(nodes + 1, nodes).T
        by_part = [start.at(nodes, 0, block) - at_nodes, at_nodes, start.at(nodes + 1, 0, block)]
        shape = live * block[0], count * self.rows
        self._route = identity(live).kron(by_part[0]).at(0, 0, shape)
        for part in range(1, count):
            self._route += identity(live).kron(by_part[part]).at(0, part * self.rows, shape)

        from_start = self._transit[nodes : self.rows : nodes + 1, : live * (nodes + 2)]
        still_there = _at_own_node(from_start, tuple(1 / mesh.years), block[0])
        whole = ones(nodes, 1).at(0, nodes, block[::-1]) + ones(1, 1).at(
            nodes, block[0] - 1, block[::-1]
        )
        self._lead = still_there + identity(live).kron(whole)
        step = self._lead @ (self._route @ self._transit @ self._outcomes)
        self.ends, self.exposure = self._split(step, nodes + 1)

    @property
    def at_start(self) -> Matrix:
        states = identity(self.live).kron(ones(self._nodes + 1, 1))
        return on_squares(states, self.live, ((FIRST, FIRST),))

    @property
    def at_end(self) -> Matrix:
        nodes, shape = self._nodes, (self.rows, len(SQUARES) * self.live)
        later = identity(self.live).kron(_unit(nodes + 1, *range(nodes)))
        exact = identity(self.live).kron(_unit(nodes + 1, nodes))
        squares = later.at(0, SECOND * self.live, shape) + exact.at(0, FIRST * self.live, shape)
        return self.ends[:, : self.rows] @ squares

    def slopes(self, people: Matrix, later: Matrix, weights: Matrix) -> Matrix:
        return self._slopes(people, later, weights, self._nodes + 1)


class EntrantsLeg(_NodeLeg):
    """From entering a state at a node to the step's end, through any number of further moves."""

    def __init__(self, stage: Stage, cells: Cells, moves: Matrix, crossing: Crossing) -> None:
        super().__init__(stage, cells, ENTRANTS_PARTS, moves, crossing)
        process, mesh, _ = crossing
        live, nodes = self.live, mesh.size
        self._route = identity(live).kron(identity(nodes).at(0, 0, (nodes, nodes + 1)))
        self._lead = identity(self.entrant_rows)

        # Every entrant is on the same square, so further entries follow from its full generator.
        resets = process.entering[:, :live]
        everybody = self._route @ transit(process.running + resets, mesh.bordered, cells.count)
        again = everybody @ resets.kron(identity(nodes).at(0, 0, (nodes + 2, nodes)))
        self._entries = again + identity(self.entrant_rows)

        columns = self._columns
        others = diagonal(tuple(not live <= at < columns.absorbed for at in range(columns.end)))
        last_spell = self._route @ self._transit @ (self._outcomes @ others)
        ends, exposure = self._split(last_spell, nodes)
        self.ends, self.exposure = self._entries @ ends, self._entries @ exposure

    @property
    def at_start(self) -> Matrix:
        return self.at_end * 0.0

    @property
    def at_end(self) -> Matrix:
        states = self.ends[:, : self.rows] @ identity(self.live).kron(ones(self._nodes + 1, 1))
        return on_squares(states, self.live, ENTRANTS_PARTS)

    def slopes(self, people: Matrix, later: Matrix, weights: Matrix) -> Matrix:
        return self._slopes(people @ self._entries, later, weights, self._nodes)


@view
def _keeping_nodes(step: Entries, live: int, per_state: int, nodes: int) -> Entries:
    """Spread the first `live` columns over the rows of a class, by each row's own node."""
    kept = step.columns * (nodes + 1) + step.rows % per_state
    columns = np.where(step.columns < live, kept, step.columns + live * nodes)
    return step.changed(shape=(step.shape[0], step.shape[1] + live * nodes), columns=columns)


@view
def _at_own_node(from_start: Entries, per_year: tuple[float, ...], per_state: int) -> Entries:
    """Turn the years at each node into the share of that node's row who are there."""
    nodes, live = len(per_year), from_start.shape[0]
    at_nodes = from_start.only(from_start.columns % (nodes + 2) < nodes)
    state, node = np.divmod(at_nodes.columns, nodes + 2)
    return at_nodes.changed(
        shape=(live * (nodes + 1), live * per_state),
        rows=at_nodes.rows * (nodes + 1) + node,
        columns=state * per_state + node,
        weights=at_nodes.weights * np.array(per_year)[node],
    )


@view
def _by_node(column: Entries, per_state: int) -> Entries:
    """Move each entry of a column over (state, node) to the column of its node."""
    return column.changed(shape=(column.shape[0], per_state), columns=column.rows % per_state)


@view
def _state_by_node(column: Entries, per_state: int) -> Entries:
    """Lay out a column over (state, node) as a matrix of states by nodes."""
    state, node = np.divmod(column.rows, per_state)
    return column.changed(shape=(column.shape[0] // per_state, per_state), rows=state, columns=node)
