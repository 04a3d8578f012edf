"""The exact step: the equations of "Continuous time" in docs/methods.md.

A class is those who entered their state in one earlier step, and its rows tell at which node of
that step they did. Somebody who entered at node m is on the class's first Lexis square until node m
of this step, and on the second square after it.

In the subscripts, m is the node of entry and n a node of this step; i, j and k are states; q is a
part, which here is one square; and c is the cell. Unless moves preserve the clock, each group of
states is a single one, and a product over i and j is a product of numbers.
"""

from typing import NamedTuple

import numpy as np

from ..kernels import exact_step as kernel
from .matrices import Matrices, closure, concatenate, identity
from .mesh import Mesh
from .process import Cells, Part, Process
from .solvers import at_least_a_vector, eliminate, trimmed, vectors
from .stages import ENTRANTS, EXACT_SPELL, FIRST, SECOND, Stage
from .step import OnSquares, Step

ENTRANTS_PARTS = ((ENTRANTS, ENTRANTS),)


def class_parts(select: bool) -> tuple[Part, ...]:
    """In a select table, a spell that began at a bound has another entry age than its class."""
    parts = (FIRST, FIRST), (SECOND, SECOND), (EXACT_SPELL, EXACT_SPELL)
    return parts if select else parts[:2]


class Survival(NamedTuple):
    """exp(-Mu) on one square, from the step's start or from a node m on."""

    years_from_start: np.ndarray  # [i, n, j, c] lived at node n
    end_from_start: np.ndarray  # [i, j, c] the share still there at the step's end
    years: np.ndarray  # [m, i, n, j, c]
    end: np.ndarray  # [m, i, j, c]

    @classmethod
    def of(cls, generator: np.ndarray, mesh: Mesh, widths: np.ndarray) -> "Survival":
        """Solve y' = y G at the nodes: the years are (D - G)^-1, with D as in `Mesh.bordered`."""
        nodes, (states, _, cells) = mesh.size, generator.shape
        system = np.zeros((nodes + 1, states, nodes + 1, states, cells))
        each_state = np.einsum("minic->imnc", system)
        np.divide(mesh.bordered[:nodes, :, None], widths, out=each_state[:, :nodes])
        each_state[:, nodes] = mesh.bordered[nodes, :, None]
        np.einsum("ninjc->nijc", system)[:nodes] -= generator
        size = (nodes + 1) * states
        solved = eliminate(system.reshape(size, size, cells), nodes * states).reshape(system.shape)
        from_node, from_start = solved[:nodes], solved[nodes]
        return cls(
            from_start[:, :nodes],
            from_start[:, nodes],
            from_node[:, :, :nodes],
            from_node[:, :, -1],
        )

    def worth(self, gain: np.ndarray, later: np.ndarray) -> np.ndarray:
        """Give ``[m, n, i, c]``: the worth at node n of a spell that began at node m.

        It earns ``gain[n]`` a year, and ``later[m]`` if it lasts to the step's end.
        """
        earned = np.einsum("minjc,njc->mic", self.years, gain)
        return earned + np.einsum("nijc,mjc->mnic", self.end, later)


class ClassStep(Step):
    """From a step's start to its end, or to the first move that resets the clock."""

    def __init__(
        self,
        stage: Stage,
        cells: Cells,
        parts: tuple[Part, ...],
        moves: Matrices,
        process: Process,
        mesh: Mesh,
    ) -> None:
        super().__init__(stage, cells, parts, moves, process)
        self.mesh, nodes, live = mesh, mesh.size, len(process.preserved)
        widths = at_least_a_vector(self.widths[None])
        running, entering = (
            kernel.Indexed(np.ascontiguousarray(own.index), at_least_a_vector(own.values))
            for own in process[:2]
        )
        rates = kernel.Rates(running, entering, widths)

        # Which entries can be above 0, by (m, i, ...).
        stays = np.array([closure(process.running.nonzero.any(axis=0))] * (nodes + 1))
        enters = stays @ process.entering.nonzero.any(axis=0)
        on_square = np.array([[True, True, False]] * nodes + [[len(parts) < 3, False, True]])
        exposed = stays[:, :, None] & on_square[:, None, : len(parts), None]
        marks = stays, enters[:, :, None].repeat(nodes, axis=2), exposed
        results = [Matrices.empty(own, widths.size) for own in marks]
        out = kernel.Step(*(kernel.Indexed(own.index, own.values) for own in results))
        for states in (np.arange(live)[own] for own in process.groups()):
            group = kernel.Group(states, np.flatnonzero(enters[0, states].any(axis=0)))
            size = (nodes + 1) * len(states)
            room = vectors(len(parts), size**2), vectors(len(parts), size)
            kernel.class_step(rates, group, (mesh.bordered, mesh.weights), room, out)
        self.stay, flows, exposure = (trimmed(own, cells.size) for own in results)
        self.enters = flows.reshape(-1, nodes * live)
        self.exposure = exposure.reshape(-1, len(parts), live)

    def _there(self, first: Survival) -> np.ndarray:
        """Give ``[m, i, j, c]``: the share who are still there at node m."""
        return first.years_from_start.swapaxes(0, 1) / self._years_of_nodes

    @property
    def _years_of_nodes(self) -> np.ndarray:
        return self.mesh.weights[:, None, None, None] * self.widths

    def _years_at_nodes(self, squares: list[Survival]) -> np.ndarray:
        """Give ``[q, m, i, n, j, c]``: the years that those who entered at m live at node n."""
        (first, second, *_), nodes = squares, self.mesh.size
        own = 2 if len(squares) > 2 else FIRST
        there = self._there(first)
        years = np.zeros((len(squares), nodes + 1, *first.years_from_start.shape))
        rest_on_first = np.einsum("mijc,mjnkc->minkc", there, first.years)
        np.subtract(first.years_from_start, rest_on_first, out=years[FIRST, :nodes])
        np.einsum("mijc,mjnkc->minkc", there, second.years, out=years[SECOND, :nodes])
        years[own, nodes] = squares[own].years_from_start
        return years

    @property
    def at_start(self) -> OnSquares:
        everybody = identity(self.stay.shape[1], self.cells.size)
        return [(concatenate([everybody] * len(self.stay), axis=0), (FIRST, FIRST))]

    @property
    def at_end(self) -> OnSquares:
        stay, live = self.stay.reshape(len(self.enters), -1), self.stay.shape[1]
        at_a_bound = np.arange(len(stay))[:, None] >= len(stay) - live
        return [(stay.only(~at_a_bound), (SECOND, SECOND)), (stay.only(at_a_bound), (FIRST, FIRST))]

    def slopes(
        self, people: np.ndarray, kept: np.ndarray, entered: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """The slope by a rate from i to j is the years in i times the worth of j, at each node."""
        people, kept, entered = (_by_node(own, len(weights)) for own in (people, kept, entered))
        gains = _gains(self.process, entered, weights)
        by_running, by_entering = np.zeros((2, *self.process.running.shape, self.cells.size))
        for group in self.process.groups():
            generators = self.process.running[:, group, group].dense()
            squares = [Survival.of(own, self.mesh, self.widths) for own in generators]
            years = np.einsum("mic,qminjc->qmnjc", people[:, group], self._years_at_nodes(squares))
            worth = [
                square.worth(gain[:, group], kept[:, group])
                for square, gain in zip(squares, gains, strict=True)
            ]
            for part, own in enumerate(worth):
                by_running[part, group, group] = np.einsum("mnic,mnjc->ijc", years[part], own)
            by_entering[:, group] = np.einsum("qnic,nkc->qikc", years.sum(axis=1), entered)

            # The first square also sets how many are there to change square at their node.
            first = squares[FIRST]
            jump = np.einsum("mmic->mic", (worth[SECOND] - worth[FIRST])[:-1])
            ahead = np.einsum("nimjc,mjc->mnic", first.years, jump / self._years_of_nodes[:, 0])
            before = np.einsum("mic,injc->mnjc", people[:-1, group], first.years_from_start)
            by_running[FIRST, group, group] += np.einsum("mnic,mnjc->ijc", before, ahead)
        return self.process.by_move(by_running, by_entering)


class EntrantsStep(Step):
    """From entering a state at a node to the step's end, through any number of further moves."""

    def __init__(
        self, stage: Stage, cells: Cells, moves: Matrices, process: Process, mesh: Mesh
    ) -> None:
        super().__init__(stage, cells, ENTRANTS_PARTS, moves, process)
        running, entering = process.running[0], process.entering[0]
        nodes, live, count = mesh.size, len(running), cells.size
        rows = nodes * live

        # All are on the square of duration 0, so its whole generator tells where they live.
        years = Survival.of((running + entering).dense(), mesh, self.widths).years
        self.exposure = Matrices.of(years.sum(axis=2)).reshape(rows, 1, live)
        moving_on = Matrices.of(years).reshape(rows * nodes, live) @ entering
        #: ``[(m, i), (n, j)]`` the entries at each node, with the first.
        self.entries = identity(rows, count) + moving_on.reshape(rows, rows)

        # They end the step in the row of their last entry.
        self._spells = [
            (group, Survival.of(running[group, group].dense(), mesh, self.widths))
            for group in process.groups()
        ]
        lasting = np.zeros((nodes, live, live, count))
        for group, spell in self._spells:
            lasting[:, group, group] = spell.end
        same_node = np.eye(nodes, nodes + 1, dtype=bool)[:, None, :, None]
        kept = Matrices.of(lasting)[:, :, None].only(same_node).reshape(rows, rows + live)
        self.stay, self.enters = (self.entries @ kept)[None], kept[:, :0]

    @property
    def at_start(self) -> OnSquares:
        return [(self.exposure[:, 0].only(np.array(False)), ENTRANTS_PARTS[0])]

    @property
    def at_end(self) -> OnSquares:
        rows, _, live = self.exposure.shape
        return [(self.stay.reshape(rows, -1, live).sum(axis=1), ENTRANTS_PARTS[0])]

    def slopes(
        self, people: np.ndarray, kept: np.ndarray, entered: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        kept, entered = _by_node(kept, len(weights))[:-1], _by_node(entered, len(weights))
        (gain,) = _gains(self.process, entered, weights)
        entries = _by_node((Matrices.of(people[None]) @ self.entries).dense()[0], len(weights))
        by_running, by_entering = np.zeros((2, *self.process.running.shape, self.cells.size))
        for group, spell in self._spells:
            years = np.einsum("mic,minjc->mnjc", entries[:, group], spell.years)
            worth = spell.worth(gain[:, group], kept[:, group])
            by_running[0, group, group] = np.einsum("mnic,mnjc->ijc", years, worth)
            by_entering[0, group] = np.einsum("mnic,nkc->ikc", years, entered)
        return self.process.by_move(by_running, by_entering)


def _gains(process: Process, entered: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Give g as ``[q, n, i, c]``: a year's own worth, and each rate times that of entering."""
    return weights[:, None] + np.einsum("qikc,nkc->qnic", process.entering.dense(), entered)


def _by_node(rows: np.ndarray, live: int) -> np.ndarray:
    return rows.reshape(-1, live, rows.shape[-1])
