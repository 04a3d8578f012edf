"""The closed steps and the open interval of a batch, walked in either direction."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...kernels.lanes import aligned, padded
from ...kernels.walks import backward
from ...kernels.walks.forward import Starts
from ..matrices.matrix import Matrix, identity
from ..matrices.tape import run
from ..steps.leg import Leg
from ..steps.moves import UNCHANGED, Variant
from . import whole_matrices
from .batch import Batch
from .forward import NO_LINKS, take_census
from .tail import Tail

Yields = Callable[[Leg], Matrix]
_NO_LEG = backward.Expected(NO_LINKS, identity(1).sums(), NO_LINKS.values, NO_LINKS.values)


class Values(NamedTuple):
    """What can be expected, by row and column."""

    running: np.ndarray  # [row, column, bound, stratum, class]
    entrants: np.ndarray | None  # [row, column, closed step, stratum] where they have a leg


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
        stage, variant = self.plan.tail, self._variant._replace(counted=True)  # as ways out
        return Tail(self.batch, self.batch.legs(stage, variant)) if stage else None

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
        columns, first = yields[0].shape[1], max(self.batch.first, 0)
        carried = np.ones(bounds - 1) if carried is None else carried.astype(float)
        course = backward.Course(first, carried, strata, columns, stage.following, stage.restart)
        onward = [self.closed[0].ends[:, : self.rows + self.closed[0].entrant_rows]]
        onward += [leg.ends[:, : self.rows] for leg in self.closed[1:]]

        rooms, values = [], []
        for ends, shape in zip(onward, [self.shape, (bounds - 1, strata, 1)], strict=False):
            room = aligned(ends.shape[0] * columns, padded(math.prod(shape)))
            own = room[:, : math.prod(shape)].reshape(ends.shape[0], columns, *shape)
            rooms.append(room)
            values.append(own[:, :, ::-1])  # the kernel puts the last bound first
        ending = rooms[0][:, : strata * classes].reshape(-1, columns, strata * classes)
        if last is None:
            ending[:] = 0
        else:
            run(np.copyto, ending, last)

        if whole_matrices.suit(onward[0], columns):
            run(whole_matrices.backward, course, onward, yields, values)
        else:
            legs = [_NO_LEG] * 2
            for at, (ends, yielded, room) in enumerate(zip(onward, yields, rooms, strict=True)):
                ahead = aligned(ends.shape[1] * columns, padded(strata * classes))
                ahead[:, strata * (1 if at else classes) :] = 0
                sums = yielded.sums(every_position=True)
                legs[at] = backward.Expected(ends.links(), sums, ahead, room)
            run(backward.backward, course, *legs)
        for own in values if first else ():
            run(np.copyto, own[:, :, :first], 0)
        return Values(values[0], values[1][..., 0] if len(values) > 1 else None)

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
