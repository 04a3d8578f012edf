"""What the walks and the measures know of a step, whichever model made it."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..matrices.entries import Entries
from ..matrices.matrix import Matrix, by_cell, view
from ..stages import EXACT_SPELL, FIRST, SQUARES, Stage
from .moves import Cells, Part


class Flows(NamedTuple):
    """A leg as `kernels.walks.forward.Flows`, with None for a matrix that is not needed."""

    enters: Matrix
    entries: Matrix | None
    years: Matrix | None
    keeps: Matrix


class Leg(ABC):
    """A step of those who begin it in a class, or the rest of it for those who enter during it.

    A row is a live state, or one of its nodes. The columns of `ends` are the rows of the next
    class (for entrants, the first), then the `entrant_rows`, then the absorbing states.
    """

    stage: Stage
    cells: Cells
    live: int
    rows: int  # of a class
    entrant_rows: int
    parts: tuple[Part, ...]
    #: ``[part * live + origin, destination]`` rates, or probabilities.
    moves: Matrix
    #: ``[row, end]`` where the leg leads.
    ends: Matrix
    #: ``[row, part * live + state]``, which times `moves` counts them.
    exposure: Matrix

    @property
    @abstractmethod
    def years(self) -> Matrix:
        """Give the years lived as ``[row, square * live + state]``."""

    @property
    @abstractmethod
    def at_start(self) -> Matrix:
        """Give who is there as the step starts, as ``[row, square * live + state]``."""

    @property
    @abstractmethod
    def at_end(self) -> Matrix:
        """Give who is there as the step ends, in the same form."""

    @abstractmethod
    def slopes(self, people: Matrix, later: Matrix, weights: Matrix) -> Matrix:
        """Differentiate an expectancy by `moves`.

        `people` begin the leg, as one row. `later` is what its live ends are worth, and `weights`
        what a year in each state is, as one column.
        """

    @property
    def squares(self) -> tuple[Part, ...]:
        """Give the parts' Lexis squares. An exact spell is on its class's first square."""
        return tuple((FIRST, FIRST) if part[0] == EXACT_SPELL else part for part in self.parts)

    @property
    def absorbed(self) -> Matrix:
        return self.ends[:, self.rows + self.entrant_rows :]

    @cached_property
    def years_by_state(self) -> Matrix:
        return folded(self.years, self.live)

    def flows(self, entries: bool, years: bool) -> Flows:
        """Give the matrices of the forward walk, with the `entries` and `years` if wanted."""
        return Flows(
            enters=self.ends[:, self.rows :],
            entries=self.exposure @ self.moves if entries else None,
            years=self.years_by_state if years else None,
            keeps=self.ends[:, : self.rows],
        )

    def table_flows(self, entries: bool, years: bool) -> list[Flows]:
        """Give the same, in whichever form is quickest for many cohorts."""
        return [self.flows(entries, years)]

    def first_spell(self) -> tuple[Matrix, Matrix] | None:
        """Give who stays and each first move, if the leg has them. No move may keep the clock."""
        return None

    def moves_made(self, people: Matrix) -> Matrix:
        """Count each of `moves` for those who begin the leg, who are given as one row."""
        return _as_diagonal((people @ self.exposure).T) @ self.moves

    def by_step(self, values: np.ndarray) -> Matrix:
        """Spread a number for each step, or ``[step, 1, class]``, over the cells."""
        values = values[:, None, None] if values.ndim == 1 else values
        return by_cell(np.broadcast_to(values, self.cells.shape))


@view
def _as_diagonal(column: Entries) -> Entries:
    return column.changed(shape=(column.shape[0], column.shape[0]), columns=column.rows)


@view
def folded(entries: Entries, columns: int) -> Entries:
    """Add up the blocks of so many columns."""
    return entries.changed(shape=(entries.shape[0], columns), columns=entries.columns % columns)


@view
def on_squares(entries: Entries, live: int, squares: tuple[Part, ...]) -> Entries:
    """Put half of each block of `live` columns on each of its two squares."""
    block, state = np.divmod(entries.columns, live)
    both = entries.only(np.tile(np.arange(len(block)), 2))
    square = np.array(squares)[block].T.ravel()
    return both.changed(
        shape=(entries.shape[0], len(SQUARES) * live),
        columns=square * live + np.tile(state, 2),
        weights=both.weights / 2,
    )
