"""A schedule's values in the cells of some steps, and the generator that they make.

A *cell* is one (step, stratum, duration class). A *part* is the rates that people have for some of
a step: those of one Lexis square, or the mean of two.
"""

import math
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from ..kernels.matrices import read_means
from .matrices import Matrices

#: The two rows of `Stage.cells` whose mean a part takes.
Part = tuple[int, int]


class Cells(NamedTuple):
    """The cells of some strata, and their places in a table ``[stratum, age, duration, ...]``."""

    strata: np.ndarray
    places: np.ndarray  # [square, step, class] as `Stage.cells`

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.places.shape[1], len(self.strata), self.places.shape[2]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Give each cell its number: that of its step, or of ``[step, stratum, class]``."""
        result = np.empty(self.shape)
        result[:] = values[:, None, None] if values.ndim == 1 else values
        return result.ravel()

    def read(self, table: np.ndarray, listed: Any, parts: tuple[Part, ...]) -> Matrices:
        """Give ``[part, ...]``, with 0 for the entries that are not `listed`."""
        result = Matrices.empty(np.array([listed] * len(parts)), self.size)
        table, entries = table.reshape(len(table), -1, listed.size), np.flatnonzero(listed)
        by_part = result.values[1:].reshape(len(parts), len(entries), self.size)
        for part, own in zip(parts, by_part, strict=True):
            read_means(table, self.places[list(part)].astype(np.uint32), self.strata, entries, own)
        return result

    def add_back(self, values: np.ndarray, parts: tuple[Part, ...], table: np.ndarray) -> None:
        """Add plain ``[part, ..., cell]`` to the places that `read` takes them from."""
        from scipy.sparse import csc_array

        by_place = table.reshape(len(table), math.prod(table.shape[1:3]), -1)
        strata, places, cells = len(self.strata), by_place.shape[1], self.size
        for part, own in zip(parts, values, strict=True):
            rows = self.places[list(part)][:, :, None] + places * np.arange(strata)[:, None]
            halves = (
                np.full(2 * cells, 0.5),
                rows.reshape(2, -1).T.ravel(),
                2 * np.arange(cells + 1),
            )
            means = csc_array(halves, shape=(strata * places, cells))
            by_place[self.strata] += (means @ own.reshape(-1, cells).T).reshape(strata, places, -1)


class Change(NamedTuple):
    """How a measure changes the process.

    Moves into a `diverted` state go to a new absorbing state instead, after all the others.

    A `timer` marks some live states. It splits every state s into 2s and 2s + 1, and in a marked
    one the first feeds the second (Van Loan 1978). What the second yields, as expected from the
    first, is then weighted by the years spent in marked states until it is yielded.
    """

    diverted: tuple[int, ...] = ()
    timer: tuple[bool, ...] | None = None


UNCHANGED = Change()


class Process(NamedTuple):
    """The generator, cut in three by what a move does to the time in state.

    Each is ``[part, origin, destination]``.
    """

    running: Matrices  # -M: the moves that keep the clock running, less the exit rates
    entering: Matrices  # the moves to live states that reset it
    leaving: Matrices  # the moves to absorbing states
    preserved: np.ndarray  # [origin, live destination] where `running` can be off its diagonal

    @classmethod
    def of(cls, moves: Matrices, preserved: np.ndarray, diverted: tuple[int, ...]) -> Self:
        live = len(preserved)
        preserved, is_kept = preserved[:, :live], np.ones(live, dtype=bool)
        is_kept[[state for state in diverted if state < live]] = False
        between, exits = moves[:, :, :live].only(is_kept), moves.sum(axis=2)
        np.negative(exits.values[1:], out=exits.values[1:])
        running = between.only(preserved) + exits[:, :, None].only(np.eye(live, dtype=bool))
        leaving = moves[:, :, [*range(live, moves.shape[2]), *diverted]]
        return cls(running, between.only(~preserved), leaving, preserved)

    def varied(self, force: np.ndarray | None, timer: tuple[bool, ...] | None) -> Self:
        """Lose weight at each cell's force of interest, and add any timer."""
        running, entering, leaving, preserved = self
        own = np.eye(len(preserved), dtype=bool)
        if force is not None:
            running += Matrices.where(np.array([own] * len(running)), -force, running.cells)
        if timer is not None:
            ticking = Matrices.where(np.array([feeding(timer)] * len(running)), 1.0, running.cells)
            running, entering, leaving = doubled(running) + ticking, *map(doubled, self[1:3])
            preserved = np.kron(preserved | own, np.ones((2, 2), bool))
        return type(self)(running, entering, leaving, preserved)

    def groups(self) -> list[slice]:
        """Cut the states into runs that no move with the clock running leaves: mostly, singles."""
        states = np.arange(len(self.preserved))
        furthest = np.where(self.preserved | self.preserved.T, states, 0).max(axis=1)
        ends = np.flatnonzero(np.maximum.accumulate(furthest) <= states) + 1
        return [slice(first, last) for first, last in pairwise([0, *ends.tolist()])]

    def by_move(self, by_running: np.ndarray, by_entering: np.ndarray) -> np.ndarray:
        """Turn derivatives by `running` and by `entering` into those by each move's rate."""
        parts, live, _, cells = by_running.shape
        slopes = np.zeros((parts, live, live + self.leaving.shape[2], cells))
        slopes[:, :, :live] = np.where(self.preserved[..., None], by_running, by_entering)
        slopes -= by_running[:, range(live), range(live), None]
        slopes[:, range(live), range(live)] = 0
        return slopes


def doubled(matrix: Matrices) -> Matrices:
    """Give each state two copies, which move alike."""
    *parts, rows, columns = matrix.shape
    both = matrix[..., :, None, :, None].only(np.eye(2, dtype=bool)[:, None])
    return both.reshape(*parts, 2 * rows, 2 * columns)


def feeding(timer: tuple[bool, ...]) -> np.ndarray:
    """Mark the entries by which a timer feeds each state's second copy."""
    marks = np.zeros((2 * len(timer), 2 * len(timer)), dtype=bool)
    marks[0::2, 1::2] = np.diag(timer)
    return marks
