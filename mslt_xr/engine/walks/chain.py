"""The closed steps and the open interval of a batch, walked in either direction."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...kernels.lanes import LANES, aligned, padded
from ...kernels.planes import Links
from ...kernels.walks import backward, forward, results
from ...kernels.walks.cohorts import Held
from ..matrices.matrix import Matrix
from ..plan import Plan
from ..steps.leg import Leg
from ..steps.moves import UNCHANGED, Variant
from . import whole_matrices
from .batch import Batch
from .tail import Tail

Yields = Callable[[Leg], Matrix]

_NO_VALUES = np.empty((0, 0))
_NO_LINKS = Links(
    np.zeros(1, np.uint32), np.zeros(0, np.uint32), np.zeros(0, np.uint32), _NO_VALUES
)
_NO_FLOWS = forward.Flows(*[_NO_LINKS] * 4)
_NO_CENSUS = results.Census(*np.empty((2, 0, 0, 0)))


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
            legs = [backward.Expected(_NO_LINKS, _NO_VALUES, _NO_VALUES)] * 2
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

    def follow(self, starts: forward.Starts) -> Cohorts:
        """Follow cohorts forward, through the open interval too."""
        cohorts, (bounds, strata, _) = len(starts.first) - 1, self.shape
        entrant_rows = self.closed[0].entrant_rows * (len(self.closed) - 1)
        present = np.zeros((cohorts, self.rows, *self.shape))
        census = results.Census(
            present.reshape(cohorts, self.rows, -1),
            np.zeros((cohorts, entrant_rows, (bounds - 1) * strata)),
        )
        radix = np.ones((strata, self.live))
        self.walk_forward(
            starts, results.Tables(no_layout(self.plan), np.arange(strata), radix), census
        )
        begun = [census.running[..., : self.closed[0].cells.count], census.entrants]
        begun = begun[: len(self.closed)]
        if self.tail:
            begun += self.tail.visits(present[:, :, -1].reshape(cohorts, self.rows, -1))
        return Cohorts(present, begun)

    def starts(
        self, entries: np.ndarray, classes: np.ndarray, people: np.ndarray | None = None
    ) -> forward.Starts:
        """Make a cohort for each (entry, origin), of ``people[stratum, origin, class]`` or of 1."""
        shape = len(entries), self.live, len(classes)
        entry, origin, own = np.indices(shape).reshape(3, -1)
        sizes = np.ones((self.shape[1], len(entry))) if people is None else people[:, origin, own]
        first = np.arange(0, len(entry) + 1, len(classes))
        sizes = np.ascontiguousarray(sizes)
        return forward.Starts(first, entries[entry], self.start_rows[origin], classes[own], sizes)

    def walk_forward(
        self, starts: forward.Starts, tables: results.Tables, census: results.Census = _NO_CENSUS
    ) -> None:
        """Follow cohorts through the closed steps, and fill the tables or the census."""
        stage, running = self.plan.closed, self.closed[0]
        # With one move a step, entries are where it ends. Trapezoids need only its two ends.
        moves_twice = stage.second_moves or (
            self.plan.preserved.any() and not self._variant.diverted
        )
        counts_moves = moves_twice and len(tables.variables[results.ENTRIES]) > 0
        has_years, by_ends = (
            len(tables.variables[results.YEARS]) > 0,
            stage.trapezoid and stage.followed.all(),
        )
        flows = [
            whole_matrices.Flows(
                keeps=leg.ends[:, : self.rows],
                enters=leg.ends[:, self.rows :],
                entries=leg.exposure @ leg.moves if counts_moves else None,
                years=leg.years_by_state if has_years and not by_ends else None,
            )
            for leg in self.closed
        ]
        in_tail = self.in_tail(lambda leg: leg.years_by_state) if has_years else None
        open_years = None if in_tail is None else Matrix.of(in_tail)
        half_widths = stage.widths / 2 if has_years and by_ends else np.empty(0)
        linked = whole_matrices.Route(
            flows,
            open_years,
            half_widths,
            stage.following,
            stage.restart,
            len(stage.ages),
            self.live,
        )
        if whole_matrices.suit(running.ends, len(starts.first) - 1):
            whole_matrices.forward(linked, starts, tables, census)
            return
        legs = [forward.Flows(*map(_links, leg)) for leg in flows] + [_NO_FLOWS]
        route = forward.Route(legs[0], legs[1], _links(open_years), *linked[2:])
        forward.forward(route, starts, self._scratch(), tables, census)

    def _scratch(self) -> forward.Scratch:
        running = self.closed[0]
        entered = running.ends.shape[1] - self.rows
        states = entered - running.entrant_rows + self.live

        def held(rows: int, places: int) -> Held:
            classes, order = np.zeros(places, dtype=np.uint32), np.arange(places, dtype=np.uint32)
            return Held(aligned(rows * places, LANES), classes, order)

        entrants = held(entered, 1)
        by_state, by_row = aligned(4, states, LANES), aligned(2, self.rows, LANES)
        return forward.Scratch(
            held=held(self.rows, self.shape[2]),
            entered=entrants,
            sums=forward.Sums(entrants.people, by_state[0], by_state[1], by_row[0]),
            kept=by_row[1],
            present=by_state[2],
            lived=by_state[3],
            lanes=results.Lanes(np.zeros(LANES, np.int64), np.zeros((1, LANES)), aligned(1, LANES)),
        )


def no_layout(plan: Plan) -> results.Layout:
    """Give the layout of a walk that writes no table."""
    nothing = np.empty((0, 2), dtype=np.int64)
    return results.Layout(np.zeros(plan.grid.steps + 1, dtype=bool), nothing, nothing, nothing)


def _links(matrix: Matrix | None) -> Links:
    return _NO_LINKS if matrix is None else matrix.links()


def expectancies(chain: Chain, entries: np.ndarray) -> np.ndarray:
    """Give e as ``[stratum, entry, origin, live state]``."""
    years = chain.at_entry(chain.expected(lambda leg: leg.years_by_state), entries)
    return np.maximum(years, 0)
