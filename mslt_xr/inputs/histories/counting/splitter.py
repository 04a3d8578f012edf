"""Checked histories on their grid, to be counted once or under many resamples."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ....core.errors import InputError, show
from ....core.meaning import mark
from ....core.schema import describe
from ....kernels.episodes import Grid, Moves, Places, list_pieces, split_episodes
from .grid import YEAR_END


@dataclass(frozen=True)
class Splitter:
    """Checked histories and their grid, ready to be counted once or under many resamples."""

    #: The position in the user's frame of each sorted episode.
    rows: np.ndarray
    moves: Moves
    places: Places
    grid: Grid
    weight: np.ndarray
    labels: dict[str, Any]
    coords: dict[str, Any]
    attrs: dict[str, str]

    @property
    def shape(self) -> list[int]:
        """Give the shape of the events."""
        return [len(labels) for labels in self.labels.values()]

    def split(self, copies: np.ndarray | float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """Give events and exposure, with each sorted episode taken `copies` times."""
        events, exposure = np.zeros(self.shape), np.zeros(self.shape[:-1])
        by_cell = events.reshape(exposure.size, -1), exposure.reshape(-1)
        split_episodes(self.moves, self.places, self.grid, self.weight * copies, *by_cell)
        return events, exposure

    def by_episode(self) -> tuple[Any, Any]:
        """Give sparse matrices from each sorted episode to its flat events, and its exposure."""
        from scipy import sparse

        pieces, first, moved = list_pieces(self.moves, self.places, self.grid)
        episodes, cells, states = len(self.rows), math.prod(self.shape[:-1]), self.shape[-1]
        rows = np.flatnonzero(moved)
        move = pieces.cell[first[rows + 1] - 1] * states + self.moves.destination[rows]
        events = sparse.csr_array((self.weight[rows], (rows, move)), (episodes, cells * states))
        time = pieces.time * np.repeat(self.weight, np.diff(first))
        return events, sparse.csr_array((time, pieces.cell, first), (episodes, cells))

    def counts(self, copies: np.ndarray | float = 1.0) -> xr.Dataset:
        """Count the episodes, and label the result."""
        events, exposure = self.split(copies)
        if not exposure.any():
            raise self._nothing_observed()
        dims = list(self.labels)
        variables = {
            "events": (dims, events, describe("number of moves", "1")),
            "exposure": (dims[:-1], exposure, describe("person-years at risk", "person year")),
        }
        return mark(
            xr.Dataset(variables, self.coords, self.attrs), weights=self.attrs.get("weights")
        )

    def _nothing_observed(self) -> InputError:
        start, end, ages, years = self.moves.start, self.moves.end, self.grid.ages, self.grid.years
        asked = f"between ages {show(ages[0])} and {show(ages[-1])}"
        seen, options = f"from {show(start.min())} to {show(end.max())}", "age="
        if YEAR_END in self.coords:
            first, last = (self.places.birth + start).min(), (self.places.birth + end).max()
            asked += f" in the years {show(years[0])} to {show(years[-1])}"
            seen, options = f"{seen}, in {first:.1f} to {last:.1f}", "age= or year="
        return InputError(
            f"No time is observed {asked}; the histories run {seen}. Change {options}, or check "
            "the unit and the weights."
        )
