"""What the walks and the measures know of a step, whichever model made it."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ..kernels.backward import Successors
from .matrices import Matrices, total
from .process import Cells, Part, Process
from .stages import EXACT_SPELL, FIRST, Stage

#: Matrices ``[row, state]`` to be added up, each with the Lexis squares that it lies on.
OnSquares = list[tuple[Matrices, Part]]


class Step(ABC):
    """A step of those who begin it in a class, or the rest of it for those who enter during it.

    A *row* is a live state. In the exact model it is a (node of entry, live state), and the last
    `live` rows of a class are the spells that began at a bound.
    """

    #: ``[node, origin, destination]`` the share who end it with their clock still running.
    stay: Matrices
    #: ``[row, entrant's row]`` the share who enter a live state and reset their clock.
    enters: Matrices
    #: ``[row, part, state]`` the time at risk, which times `moves` counts them.
    exposure: Matrices

    def __init__(
        self,
        stage: Stage,
        cells: Cells,
        parts: tuple[Part, ...],
        moves: Matrices,
        process: Process,
    ) -> None:
        """`moves` are the rates or probabilities, as ``[part, origin, destination]``."""
        self.stage, self.cells, self.parts = stage, cells, parts
        self.moves, self.process = moves, process
        #: ``[cell]`` in years; 0 where a select table has stopped following a spell.
        self.widths = cells.spread(stage.widths[:, None, None] * self._followed)

    @property
    def _followed(self) -> np.ndarray:
        return self.stage.followed[: self.cells.shape[2]]

    @property
    def squares(self) -> tuple[Part, ...]:
        """Give the parts' Lexis squares. An exact spell is on its class's first square."""
        return tuple((FIRST, FIRST) if part[0] == EXACT_SPELL else part for part in self.parts)

    @cached_property
    def successors(self) -> Successors:
        _, strata, classes = self.cells.shape
        stratum, own = np.divmod(np.arange(strata * classes), classes)
        kept = stratum * classes + self.stage.following[own]
        restarted = np.arange(strata) * classes + self.stage.restart
        return Successors(*(own.astype(np.uint64) for own in (kept, stratum, restarted)))

    def over_exposure(self, values: Matrices) -> Matrices:
        """Give ``[row, column]`` from ``values[part, state, column]`` a year at risk."""
        rows, parts, live = self.exposure.shape
        flat = values.reshape(parts * live, values.shape[2])
        return self.exposure.reshape(rows, parts * live) @ flat

    @cached_property
    def absorbed(self) -> Matrices:
        """Give the share who end in each absorbing state."""
        return self.over_exposure(self.process.leaving)

    @property
    def years(self) -> OnSquares:
        """Give the years lived."""
        return [(self.exposure[:, part], squares) for part, squares in enumerate(self.squares)]

    @cached_property
    def years_by_state(self) -> Matrices:
        return total([matrix for matrix, _ in self.years])

    @property
    @abstractmethod
    def at_start(self) -> OnSquares:
        """Give who is there as the step starts."""

    @property
    @abstractmethod
    def at_end(self) -> OnSquares:
        """Give who is there as the step ends."""

    @abstractmethod
    def slopes(
        self, people: np.ndarray, kept: np.ndarray, entered: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Differentiate an expectancy by `moves`.

        `people` begin the step. `kept` and `entered` are the worth of where `stay` and `enters`
        lead. All three are ``[row, cell]``. `weights` are the worth of a year in each state.
        """
