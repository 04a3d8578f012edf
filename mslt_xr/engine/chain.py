"""All the steps of a batch, the open interval's too, walked in either direction."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..kernels.forward import Starts
from . import walks
from .batch import Batch
from .matrices import Matrices
from .open_age import OpenAge
from .process import UNCHANGED, Change
from .step import Step

#: Gives what a step yields, as ``[row, column]``, with a column for each thing to expect.
Yields = Callable[[Step], Matrices]


class Values(NamedTuple):
    """What can be expected, by row and column."""

    running: np.ndarray  # [row, column, bound, stratum, class]
    entrants: np.ndarray  # [entrant's row, column, closed step, stratum]


class Cohorts(NamedTuple):
    """Where some cohorts are."""

    present: np.ndarray  # [cohort, row, bound, stratum, class]
    begun: list[np.ndarray]  # [cohort, row, cell] how often each of `Chain.steps` is begun


class Chain:
    """The steps of a batch. The exact model has two at each age: the classes' and the entrants'."""

    def __init__(self, batch: Batch, change: Change = UNCHANGED) -> None:
        self.batch, self.plan, self._change = batch, batch.plan, change
        self.closed = batch.steps(self.plan.closed, change)
        self.live, self.rows = self.closed[0].stay.shape[1], len(self.closed[0].enters)
        self.shape = self.plan.grid.steps + 1, len(batch.strata), self.plan.classes.count

    @cached_property
    def open_age(self) -> OpenAge | None:
        stage = self.plan.open_age
        return OpenAge(self.batch, self.batch.steps(stage, self._change)) if stage else None

    @property
    def steps(self) -> list[Step]:
        return self.closed + (self.open_age.steps if self.open_age else [])

    def in_open_age(self, yields: Yields) -> np.ndarray | None:
        """Give the expected total over the open interval, from each of its steps."""
        if not (last := self.open_age):
            return None
        return last.total([last.yielded([yields(step) for step in last.steps])])

    def expected(self, yields: Yields) -> Values:
        """Give the expected total, from each bound on, of what each step yields."""
        return self.walk_back([yields(step) for step in self.closed], self.in_open_age(yields))

    @cached_property
    def _walk_back(self) -> Callable[..., None]:
        return walks.backward_walk(self.closed)

    def walk_back(
        self, yields: list[Matrices], last: np.ndarray | None, carried: np.ndarray | None = None
    ) -> Values:
        """Do so from the closed steps' yields and the values at the last bound, by default 0.

        What follows a step that is not `carried` does not count for it.
        """
        (bounds, strata, classes), running = self.shape, self.closed[0]
        columns, first = yields[0].shape[1], max(self.batch.first, 0)
        values = np.zeros((self.rows, columns, bounds * strata * classes))
        values[..., running.cells.size :] = 0 if last is None else last[..., : strata * classes]
        entering = np.zeros((running.enters.shape[1], columns, (bounds - 1) * strata))
        for own, out in zip(yields, (values, entering), strict=False):
            rows = np.arange(len(out) * columns)
            own.add_to(out.reshape(len(rows), out.shape[2]), rows.reshape(own.shape))
        carried = np.ones(bounds - 1, dtype=bool) if carried is None else carried
        self._walk_back(carried, first, values, entering)
        return Values(
            values.reshape(self.rows, columns, *self.shape),
            entering.reshape(len(entering), columns, bounds - 1, strata),
        )

    def at_entry(
        self, values: Values, entries: np.ndarray, years: float | None = None
    ) -> np.ndarray:
        """Pick ``[stratum, entry, state, column]`` for those who start at some bounds.

        They have spent so many `years` in their state; by default, the plan's.
        """
        classes = self.plan.classes_at(entries, years)
        return values.running[-self.live :, :, entries, :, classes].transpose(3, 0, 1, 2)

    def follow(self, starts: Starts) -> Cohorts:
        """Follow cohorts forward, through the open interval too."""
        census = walks.take_census(self.closed, starts)
        cohorts, cells = len(census.running), self.closed[0].cells.size
        present = census.running.reshape(cohorts, self.rows, *self.shape)
        begun = [census.running[..., :cells], census.entrants][: len(self.closed)]
        if self.open_age:
            begun += self.open_age.visits(census.running[..., cells:])
        return Cohorts(present, begun)

    def starts(self, entries: np.ndarray, people: np.ndarray | None = None) -> Starts:
        """Make a cohort for each (entry, origin), of ``people[stratum, origin, time]`` or of 1.

        The times in state are the plan's.
        """
        times = self.plan.timetable.times
        classes = np.array([self.plan.classes_at(entries, years) for years in times])
        entry, origin, time = np.indices((len(entries), self.live, len(times))).reshape(3, -1)
        sizes = np.ones((self.shape[1], len(entry))) if people is None else people[:, origin, time]
        first, sizes = np.arange(0, len(entry) + 1, len(times)), np.ascontiguousarray(sizes)
        own = classes[time, entry]
        return Starts(first, entries[entry], origin, own, sizes, self.rows - self.live)
