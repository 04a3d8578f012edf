"""One stratum's steps as matrices, for the measures that need more than a table holds."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from ..core.checks import largest
from ..kernels.lanes import aligned, padded
from ..kernels.pattern import table
from ..kernels.walk import backward, occupy
from .matrices import Link, Matrix, advance, generator, links
from .plan import Plan, Stage
from .tail import Repetition


class Steps:
    """A stage's matrices (see `matrices`), discounted at the force of `interest`.

    `ends` says where a step leads, `years` where it is lived, and `exposure` times an entry of
    `generator` counts that move. All three have the rows of running clocks only.
    """

    def __init__(
        self,
        plan: Plan,
        stage: Stage,
        rates: np.ndarray,
        interest: float = 0.0,
        possible: np.ndarray | None = None,
    ) -> None:
        self.stage, self.live = stage, plan.live
        self.size = plan.live + len(plan.labels.states)
        possible = largest(rates) > 0 if possible is None else possible
        self.links = list(links(possible, plan.preserved, stage.second_moves))
        self.generator = generator(plan, stage, rates, self.links)
        cells = len(self.generator[0, 0])
        self.widths = np.resize(stage.widths, cells)
        matrix = dict(self.generator)
        if interest and not stage.trapezoid:
            for i in range(2 * self.live):
                matrix[i, i] = matrix.get((i, i), 0) - interest * self.widths
        ends, self.exposure = advance(matrix, self.size, self.live, stage.rule)
        self.ends = {entry: np.maximum(value, 0) for entry, value in ends.items()}
        if interest and stage.trapezoid:
            # A single move is dated at the step's end; the linear method's moves at its middle.
            factor = np.exp(-interest * self.widths)
            paid = np.sqrt(factor) if stage.second_moves else factor
            self.ends = {entry: value * factor for entry, value in self.ends.items()}
            self.exposure = {entry: value * paid for entry, value in self.exposure.items()}

    @cached_property
    def years(self) -> Matrix:
        share = self.exposure
        if self.stage.trapezoid:
            share = {(i, j): (value + (i == j)) / 2 for (i, j), value in self.ends.items()}
        return {(i, j): v * self.widths for (i, j), v in share.items() if j < 2 * self.live}

    def moves(self) -> Iterator[tuple[int, Link, np.ndarray]]:
        """List how often a person who begins the step in a state makes each move."""
        for link in self.links:
            for i in range(self.live):
                if (i, link.row) in self.exposure:
                    yield (
                        i,
                        link,
                        self.exposure[i, link.row] * self.generator[link.row, link.column],
                    )

    def absorptions(self) -> np.ndarray:
        """Give the chances of ending the step absorbed as ``[origin, absorbing state, cell]``."""
        result = np.zeros((self.live, self.size - 2 * self.live, len(self.widths)))
        for (i, j), value in self.ends.items():
            if j >= 2 * self.live:
                result[i, j - 2 * self.live] = value
        return result

    def years_by_state(self) -> np.ndarray:
        """Give the years of a step as ``[origin, state, cell]``."""
        result = np.zeros((self.live, self.live, len(self.widths)))
        for (i, j), value in self.years.items():
            result[i, j % self.live] += value
        return result


class Chain:
    """The closed steps and the open interval of one stratum, walked in either direction.

    Arrays over the whole chain have a last axis ``step * classes + class``, in which the open
    interval is one more step.
    """

    def __init__(
        self,
        plan: Plan,
        rates: np.ndarray,
        place: str,
        interest: float = 0.0,
        possible: np.ndarray | None = None,
    ) -> None:
        self.plan = plan
        stages = [plan.closed, plan.tail] if plan.tail else [plan.closed]
        self.stages = [Steps(plan, stage, rates, interest, possible) for stage in stages]
        self._closed = plan.grid.steps * plan.classes
        self._tail = None
        if plan.tail:
            ends = self.stages[1].ends
            self._tail = Repetition(plan, plan.tail, ends, lambda _: place, interest > 0)
        entries = sorted(entry for entry in self.stages[0].ends if entry[1] < 2 * plan.live)
        self._terms = table([(i, plane, j) for plane, (i, j) in enumerate(entries)], 3)
        self._planes = np.zeros((len(entries), padded(self._closed)))
        for plane, entry in enumerate(entries):
            self._planes[plane, : self._closed] = self.stages[0].ends[entry]

    def expected(self, yields: Callable[[Steps], np.ndarray]) -> np.ndarray:
        """Give the expected total, from each bound on, of what steps yield.

        `yields` gives ``[state, column, cell]`` for a stage. The result has that form too, with the
        cells of the last bound included.
        """
        plan = self.plan
        first = yields(self.stages[0])
        live, columns, _ = first.shape
        values = np.zeros((live, columns, padded(self._closed + plan.classes)))
        values[..., : self._closed] = first
        if self._tail:
            total = self._tail.total(yields(self.stages[1]))
            values[..., self._closed : self._closed + plan.classes] = total
        reach, rows = np.full(plan.grid.steps + 1, plan.classes), values.reshape(live * columns, -1)
        ahead = aligned(2 * live * columns, padded(plan.classes))
        clock = plan.closed.following, plan.closed.restart
        backward(self._planes, self._terms, *clock, reach, live, ahead, rows)
        return values[..., : self._closed + plan.classes]

    def at_entry(self, values: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """Pick ``[entry, state, column]`` out of the result of `expected`."""
        return values[..., entries * self.plan.classes + self.plan.start].transpose(2, 0, 1)

    def before(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        """Give the part of an array over the chain that lies at the starts of a stage's steps."""
        return (
            values[..., self._closed :]
            if steps.stage is self.plan.tail
            else values[..., : self._closed]
        )

    def after(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        """Give the values at the ends of a stage's steps, for running clocks and then entrants."""
        stage, classes = steps.stage, self.plan.classes
        later = values[..., self._closed if stage is self.plan.tail else classes :]
        later = later.reshape(*values.shape[:-1], len(stage.ages), classes)
        both = [later[..., stage.following], later[..., np.full(classes, stage.restart)]]
        return np.concatenate(both).reshape(2 * len(values), *values.shape[1:-1], len(stage.widths))

    def occupancy(self, start: np.ndarray, entry: int) -> tuple[np.ndarray, np.ndarray]:
        """Follow a cohort that is spread as ``start[state, class]`` at the bound `entry`.

        Gives where it is at each bound, and how often it begins a step there: the same, except in
        the open interval, whose step repeats.
        """
        plan = self.plan
        shares = np.zeros((plan.live, plan.grid.steps + 1, plan.classes))
        shares[:, entry] = start
        occupy(self._planes, self._terms, plan.closed.following, plan.closed.restart, entry, shares)
        begun = shares.copy()
        if self._tail:
            begun[:, -1] = self._tail.visits(shares[:, -1])
        return shares.reshape(plan.live, -1), begun.reshape(plan.live, -1)
