"""The closed steps and the open interval of a batch, walked in either direction."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...kernels.lanes import LANES, aligned, padded
from ...kernels.walks import backward
from ...kernels.walks.forward import Starts
from ..matrices.matrix import Matrix
from ..steps.leg import Leg
from ..steps.moves import UNCHANGED, Variant
from . import whole_matrices
from .batch import Batch
from .forward import NO_LINKS, take_census
from .tail import Tail

Yields = Callable[[Leg], Matrix]


class Values(NamedTuple):
    """What can be expected, by row and column."""

    running: np.ndarray  # [row, column, bound, stratum, class]
    entrants: np.ndarray | None  # [row, column, cell] in the closed steps, where they have a leg


class Cohorts(NamedTuple):
    """Where some cohorts are."""

    present: np.ndarray  # [cohort, row, bound, stratum, class]
    begun: list[np.ndarray]  # [cohort, row, cell] how often each of `Chain.legs` is begun


class Chain:
    """The steps of a batch. A row is a live state, or one of its nodes."""

    def __init__(self, batch: Batch, variant: Variant = UNCHANGED) -> None:
        self.batch, self.plan, self._variant = batch, batch.plan, variant
        self.closed = batch.legs(self.plan.closed, variant)
        self.live, self.rows = self.closed[0].live, self.closed[0].rows
        self.shape = self.plan.grid.steps + 1, len(batch.strata), self.plan.classes.count
        #: The row in which each state's spells begin at a bound.
        self.start_rows = np.arange(1, self.live + 1) * (self.rows // self.live) - 1

    @cached_property
    def tail(self) -> Tail | None:
        stage = self.plan.tail
        return Tail(self.batch, self.batch.legs(stage, self._variant)) if stage else None

    @property
    def legs(self) -> list[Leg]:
        return self.closed + (self.tail.legs if self.tail else [])

    def in_tail(self, yields: Yields) -> np.ndarray | None:
        """Give the expected total over the open interval, as ``[row, column, cell]``."""
        if not self.tail:
            return None
        return self.tail.total([self.tail.yielded([yields(leg) for leg in self.tail.legs])])

    def expected(self, yields: Yields) -> Values:
        """Give the expected total, from each bound on, of what each leg yields by row."""
        return self.walk_back([yields(leg) for leg in self.closed], self.in_tail(yields))

    def walk_back(
        self, yields: list[Matrix], last: np.ndarray | None, carried: np.ndarray | None = None
    ) -> Values:
        """Do so from the closed legs' yields and the values at the last bound, by default 0.

        What follows a step that is not `carried` does not count for it.
        """
        (bounds, strata, classes), stage = self.shape, self.plan.closed
        columns, cells = yields[0].shape[1], self.closed[0].cells.count
        walked = []
        for leg, own in zip(self.closed, yields, strict=True):
            step_cells = leg.cells.shape[1] * leg.cells.shape[2]
            values = aligned(own.shape[0] * columns, padded(bounds * step_cells + LANES))
            own.write(values, leg.cells.count)
            walked.append(values)
        ending = walked[0][:, cells : bounds * strata * classes]
        ending[:] = 0 if last is None else last.reshape(ending.shape)

        carried = np.ones(bounds - 1) if carried is None else carried.astype(float)
        course = backward.Course(self.batch.first, carried, strata, stage.following, stage.restart)
        onward = [self.closed[0].ends[:, : self.rows + self.closed[0].entrant_rows]]
        onward += [leg.ends[:, : self.rows] for leg in self.closed[1:]]
        if whole_matrices.suit(onward[0], columns):
            whole_matrices.backward(course, columns, onward, walked)
        else:
            legs = [backward.Expected(NO_LINKS, NO_LINKS.values, NO_LINKS.values)] * 2
            for at, (ends, values) in enumerate(zip(onward, walked, strict=True)):
                ahead = aligned(ends.shape[1] * columns, padded(strata * classes + 2 * LANES))
                ahead[:, :LANES] = 0
                legs[at] = backward.Expected(ends.links(), values, ahead)
            backward.backward(course, columns, *legs)

        running = walked[0][:, : bounds * strata * classes].reshape(-1, columns, *self.shape)
        if len(walked) == 1:
            return Values(running, None)
        entrants = walked[1][:, : (bounds - 1) * strata]
        return Values(running, entrants.reshape(len(entrants) // columns, columns, -1))

    def at_entry(self, values: Values, entries: np.ndarray, start: int | None = None) -> np.ndarray:
        """Pick ``[stratum, entry, state, column]`` for those who start in a class at a bound."""
        nodes = self.rows // self.live
        own = values.running[nodes - 1 :: nodes, ..., self.plan.start if start is None else start]
        return own[:, :, entries].transpose(3, 2, 0, 1)

    def after(self, values: Values, yields: Yields) -> list[np.ndarray]:
        """Give, for each of `legs`, what its live ends are worth, as ``[end, column, cell]``."""
        running = values.running
        stages = [(self.closed, running[:, :, 1:], values.entrants)]
        if self.tail:
            last, entrants = running[:, :, -1:], None
            if len(self.tail.legs) > 1:
                total = last.reshape(*last.shape[:2], -1)
                entrants = self.tail.entering(total, yields(self.tail.legs[1]))
            stages.append((self.tail.legs, last, entrants))

        result = []
        for legs, later, entrants in stages:
            stage = legs[0].stage
            restarted = later[..., stage.restart, None]
            entered = restarted
            if entrants is not None:
                entered = entrants.reshape(len(entrants), *restarted.shape[1:])
            for leg, kept in zip(
                legs, [later.take(stage.following, axis=-1), restarted], strict=False
            ):
                both = np.concatenate(
                    [kept, np.broadcast_to(entered, (len(entered), *kept.shape[1:]))]
                )
                result.append(both.reshape(*both.shape[:2], leg.cells.count))
        return result

    def follow(self, starts: Starts) -> Cohorts:
        """Follow cohorts forward, through the open interval too."""
        census = take_census(self.closed, starts)
        cohorts, cells = len(census.running), self.closed[0].cells.count
        present = census.running.reshape(cohorts, self.rows, *self.shape)
        begun = [census.running[..., :cells], census.entrants][: len(self.closed)]
        if self.tail:
            begun += self.tail.visits(census.running[..., cells:])
        return Cohorts(present, begun)

    def starts(
        self, entries: np.ndarray, classes: np.ndarray, people: np.ndarray | None = None
    ) -> Starts:
        """Make a cohort for each (entry, origin), of ``people[stratum, origin, class]`` or of 1."""
        shape = len(entries), self.live, len(classes)
        entry, origin, own = np.indices(shape).reshape(3, -1)
        sizes = np.ones((self.shape[1], len(entry))) if people is None else people[:, origin, own]
        first = np.arange(0, len(entry) + 1, len(classes))
        sizes = np.ascontiguousarray(sizes)
        return Starts(first, entries[entry], self.start_rows[origin], classes[own], sizes)
