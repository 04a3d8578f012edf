"""A schedule's values in the cells of some steps, and the process that they make."""

from typing import NamedTuple

import numpy as np

from ...kernels import planes
from ...kernels.lanes import aligned, padded
from ..matrices.entries import Entries, entries_of, remembered
from ..matrices.matrix import Matrix, constant, diagonal, identity, view
from ..matrices.tape import run

#: The two rows of `Stage.cells` whose mean some of the people take within a step.
Part = tuple[int, int]


class Cells(NamedTuple):
    """The cells (step, stratum, class) of some strata, and their places in a table."""

    strata: np.ndarray
    table_cells: np.ndarray  # [row, step, class] as `Stage.cells`
    reachable: np.ndarray  # [step] how many of the `classes` anybody can be in
    classes: np.ndarray

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.table_cells.shape[1], len(self.strata), self.table_cells.shape[2]

    @property
    def count(self) -> int:  # type: ignore[override]
        steps, strata, classes = self.shape
        return steps * strata * classes

    def of_entrants(self) -> "Cells":
        """Keep one class, for those who have none yet."""
        single = np.minimum(self.reachable, 1)
        return Cells(self.strata, self.table_cells[..., :1], single, self.classes[:1])

    def read(
        self,
        table: np.ndarray,
        listed: np.ndarray,
        parts: tuple[Part, ...],
        by_stratum: np.ndarray | None = None,
    ) -> Matrix:
        """Give the `listed` entries of ``table[stratum, age, duration, row, column]``.

        The parts' rows follow each other. A number `by_stratum` goes into one more, last plane.
        """
        entries = _stacked(entries_of(listed), len(parts))
        count = len(entries.planes) + (by_stratum is not None)
        values = aligned(count, padded(self.count))
        run(planes.read, self._reading(table, entries, parts), planes.Planes(values, self.count))
        if by_stratum is not None:
            values[-1, : self.count].reshape(self.shape)[:] = by_stratum[:, None]
            values[-1, self.count :] = 0
        return Matrix(entries, values, self.count)

    def add_back(self, matrix: Matrix, parts: tuple[Part, ...], table: np.ndarray) -> None:
        """Add a plain matrix to the cells of the table that `read` would take it from."""
        planes.add_back(matrix.planes, self._reading(table, matrix.entries, parts))

    def _reading(
        self, table: np.ndarray, entries: Entries, parts: tuple[Part, ...]
    ) -> planes.Reading:
        size = entries.shape[0] // len(parts) * entries.shape[1]
        return planes.Reading(
            table.reshape(len(table), -1),
            self.strata,
            np.ascontiguousarray(self.table_cells),
            size,
            table.shape[2] * size,
            self.reachable,
            self.classes,
            *_sources(entries, parts),
        )


@remembered
def _stacked(entries: Entries, parts: int) -> Entries:
    rows, columns = entries.shape
    positions = np.add.outer(np.arange(parts) * rows * columns, entries.positions)
    return Entries.plain((parts * rows, columns), positions.ravel())


@remembered
def _sources(entries: Entries, parts: tuple[Part, ...]) -> tuple[np.ndarray, ...]:
    assert (np.diff(entries.positions) > 0).all()
    assert (np.diff(entries.planes, prepend=-1) == 1).all()
    part, position = np.divmod(entries.positions, entries.shape[0] // len(parts) * entries.shape[1])
    return np.array(parts), np.searchsorted(part, np.arange(len(parts) + 1)), position


class Variant(NamedTuple):
    """How a measure changes the process.

    Moves into a `diverted` state go to a new absorbing state instead, after all the others. The
    schedule's own absorbing states get no columns unless they are `counted`, which saves work.

    A `clock` has a weight for each live state. It splits every state s into 2s and 2s + 1, and the
    first feeds the second at that weight (Van Loan 1978). What the second yields, as expected from
    the first, is then weighted by the clock's time until it is yielded.
    """

    diverted: tuple[int, ...] = ()
    clock: tuple[float, ...] | None = None
    counted: bool = True


UNCHANGED = Variant()
#: Enough for whatever is yielded by the years lived.
LIVING = Variant(counted=False)


class Process(NamedTuple):
    """Rates in two matrices, whose rows run over (part, live state)."""

    running: Matrix  # the generator while the clock runs, within each part
    entering: Matrix  # to the states in which it is reset, and the absorbing ones
    live: int

    @classmethod
    def of(cls, moves: Matrix, preserved: np.ndarray, variant: Variant) -> "Process":
        kept = entries_of(preserved)
        entering = _entering(moves, kept, variant.diverted, variant.counted)
        return cls(_running(moves, kept, variant.diverted), entering, len(preserved))

    def varied(self, is_discounted: bool, clock: tuple[float, ...] | None) -> "Process":
        """Lose weight at the force of interest, the last plane of the moves, and add any clock."""
        running = self.running
        if is_discounted:
            running -= _last_plane(running, len(running.values) - 1)
        if clock is None:
            return self._replace(running=running)
        running = running.kron(identity(2)) + clock_of(clock * (running.shape[0] // self.live))
        return Process(running, self.entering.kron(identity(2)), 2 * self.live)


def clock_of(weights: tuple[float, ...]) -> Matrix:
    """Give the links from each state's first copy to its second."""
    return diagonal(weights).kron(constant(((0.0, 1.0), (0.0, 0.0))))


def _keeps_clock(moves: Entries, preserved: Entries, diverted: tuple[int, ...]) -> np.ndarray:
    kept = preserved.mask()[moves.rows % preserved.shape[0], moves.columns]
    return kept & ~np.isin(moves.columns, diverted)


@view
def _running(moves: Entries, preserved: Entries, diverted: tuple[int, ...]) -> Entries:
    size, live = moves.shape[0], preserved.shape[0]
    kept = moves.only(_keeps_clock(moves, preserved, diverted))
    return Entries(
        (size, size),
        np.concatenate([moves.rows, kept.rows]),
        np.concatenate([moves.rows, kept.rows // live * live + kept.columns]),
        np.concatenate([moves.planes, kept.planes]),
        np.concatenate([-moves.weights, kept.weights]),
    )


@view
def _entering(
    moves: Entries, preserved: Entries, diverted: tuple[int, ...], counted: bool
) -> Entries:
    rows, states = moves.shape
    own = states if counted else preserved.shape[0]
    leads_to = np.where(np.arange(states) < own, np.arange(states), -1)
    leads_to[list(diverted)] = own + np.arange(len(diverted))
    others = moves.only(~_keeps_clock(moves, preserved, diverted) & (leads_to[moves.columns] >= 0))
    return others.changed(shape=(rows, own + len(diverted)), columns=leads_to[others.columns])


@view
def _last_plane(entries: Entries, plane: int) -> Entries:
    own = np.arange(entries.shape[0])
    return Entries(entries.shape, own, own, np.full(len(own), plane), np.ones(len(own)))
