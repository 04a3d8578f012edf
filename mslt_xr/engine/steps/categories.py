"""The papers' step, in which all the people of a class have the same rates throughout.

With n live states, index i < n is a state with its clock still running, and n + j is state j
entered during the step (Wolf's category Delta), or absorbing.
"""

from functools import cached_property

import numpy as np

from ...kernels.step import EXPONENTIAL, JUMP
from ..matrices.exponential import advance
from ..matrices.matrix import Matrix, by_cell, identity, ones, pull_back
from ..matrices.polynomials import advance_classes
from ..stages import ENTRANTS, FIRST, SECOND, Stage
from .leg import Flows, Leg, folded, on_squares
from .moves import Cells, Part, Process, Variant, clock_of

_MEAN, _ENTRANTS = (FIRST, SECOND), (ENTRANTS, ENTRANTS)
#: Entries that only carry a result are made this many times smaller than a step's own.
_SMALL = 16
#: For so few cells by age alone, the shortcut would save less time than compiling it takes.
_FEW_CELLS = 4096


def category_parts(stage: Stage) -> tuple[Part, ...]:
    """With a single class, entrants need not be told from the others."""
    return (_MEAN, _ENTRANTS) if stage.second_moves and len(stage.following) > 1 else (_MEAN,)


class CategoryLeg(Leg):
    """A whole step: entrants need no leg of their own."""

    def __init__(
        self,
        stage: Stage,
        cells: Cells,
        moves: Matrix,
        process: Process,
        variant: Variant,
        force: np.ndarray | None,
        fastest: float,
    ) -> None:
        """`force` is that of interest in each stratum, and `fastest` bounds the exit rates."""
        self.stage, self.cells, self.moves, self.parts = stage, cells, moves, category_parts(stage)
        self._clock = variant.clock
        if not stage.trapezoid:
            process = process.varied(force is not None, variant.clock)

        live, (timed, states) = process.live, process.entering.shape
        self._is_merged = is_merged = stage.second_moves and timed == live
        shape = timed, states if is_merged else live + states
        self._generator = process.running.at(0, 0, shape)
        self._generator += process.entering.at(0, shape[1] - states, shape)
        ends, self.exposure = self._advance(live, fastest + (0 if force is None else force.max()))
        self.ends = ends.at(0, live, (live, live + states)) if is_merged else ends

        if stage.trapezoid and force is not None:
            # A single move is dated at the step's end; the linear method's moves at its middle.
            factor = np.exp(-np.outer(stage.widths, force))[..., None]
            self.ends *= self.by_step(factor)
            self.exposure *= self.by_step(np.sqrt(factor) if stage.second_moves else factor)
        if stage.trapezoid and variant.clock is not None:
            # A step counts half for the state at each of its ends.
            doubled = self.ends.kron(identity(2))
            self.ends = (
                self._running_on(live, 1 / 2) @ doubled @ self._running_on(live + states, 1 / 2)
            )
            live *= 2
        self.live = self.rows = self.entrant_rows = live

    @cached_property
    def widths(self) -> Matrix:
        return self.by_step(self.stage.widths[:, None, None] * self.stage.followed)

    @cached_property
    def _unit(self) -> Matrix:
        """Give what turns the moves into a step's: its width, unless they are probabilities."""
        return (
            self.by_step(np.ones(len(self.stage.ages))) if self.stage.rule == JUMP else self.widths
        )

    def _advance(self, live: int, fastest: float) -> tuple[Matrix, Matrix]:
        stage, (_, strata, classes) = self.stage, self.cells.shape
        quickly = None
        has_shortcut = stage.rule == EXPONENTIAL and not self._is_merged and stage.followed.all()
        if has_shortcut and (classes > 1 or self.cells.count > _FEW_CELLS):
            # A run of cells shares its width and, if they can move again, its entrants' rates.
            widths = stage.widths.repeat(strata) if stage.second_moves else stage.widths
            run = classes if stage.second_moves else strata * classes
            quickly = advance_classes(self._generator, live, widths, run, fastest)
        return quickly or advance(self._generator, self._unit, live, stage.rule)

    def _running_on(self, size: int, share: float) -> Matrix:
        """Run a clock for a share of the step, in the first `size` ends."""
        assert self._clock is not None
        weights = (self._clock * 2 + (0.0,) * size)[:size]
        return clock_of(weights) * share * self.widths + identity(2 * size)

    @cached_property
    def years(self) -> Matrix:
        if not self.stage.trapezoid:
            return on_squares(self.exposure, self.live, self.parts)
        first, last = identity(self.live), self.ends[:, : 2 * self.live]
        if self._clock is not None:  # the mean of the clock in each half of the step
            first = self._running_on(self.live // 2, 1 / 4)
            last = last @ self._running_on(self.live, -1 / 4)
        if self.stage.second_moves:  # Wolf's equation 13
            squares = (_MEAN,), (_MEAN, _ENTRANTS)
        else:
            squares = ((FIRST, FIRST),), ((SECOND, SECOND), _ENTRANTS)
        both = on_squares(last, self.live, squares[1]) + on_squares(first, self.live, squares[0])
        return both * 0.5 * self.widths

    @property
    def at_start(self) -> Matrix:
        return self._while_followed(on_squares(identity(self.live), self.live, ((FIRST, FIRST),)))

    @property
    def at_end(self) -> Matrix:
        alive = self.ends[:, : 2 * self.live]
        return self._while_followed(on_squares(alive, self.live, ((SECOND, SECOND), _ENTRANTS)))

    def _while_followed(self, people: Matrix) -> Matrix:
        return people * self.by_step(self.stage.followed[None, None].astype(float))

    def first_spell(self) -> tuple[Matrix, Matrix] | None:
        if not self.stage.second_moves:
            return self.ends[:, : self.live], self.ends[:, self.live :]
        if self._is_merged:
            return None
        return self.ends[:, : self.live], self._exposure_and_first_moves[:, 2 * self.live :]

    @cached_property
    def _exposure_and_first_moves(self) -> Matrix:
        timed = 2 * self.live
        shape = timed, timed + self.moves.shape[1]
        both = self.moves[: self.live, :].at(0, timed, shape) + identity(timed).at(0, 0, shape)
        return self.exposure @ both

    def table_flows(self, entries: bool, years: bool) -> list[Flows]:
        preserves = len(self.ends[:, : self.live].entries.planes) > self.live
        if len(self.parts) > 1 and entries and not preserves:
            return self._entrants_apart(years)
        # With one move a step, and none that preserves the clock, the entries are where it ends.
        return [self.flows(entries and (self.stage.second_moves or preserves), years)]

    def _entrants_apart(self, years: bool) -> list[Flows]:
        """Give the entrants a leg of their own, which nearly halves the work on each class.

        They have the same rates whatever their class. So only the exposure and the first moves
        need be summed over the classes. Those sums are the rows of their leg, and all else follows.
        """
        live, states = self.live, self.moves.shape[1]
        timed, rows = 2 * live, 2 * live + states
        ends = rows + states - live
        sums = self._exposure_and_first_moves.at(0, 0, (live, ends))

        shape, first = (rows, states), identity(states).at(timed, 0, (rows, states))
        generator = self._generator.every(self.cells.shape[2])
        moves = Matrix(self.moves.entries, generator.values, generator.cells)
        entries = moves[live:, :].at(live, 0, shape) + first
        at_end = generator[live:, live:].at(live, 0, shape) + first
        lived = folded(identity(timed), live).at(0, 0, (rows, live))
        entrants = Flows(
            enters=at_end[:, live:].at(0, rows, (rows, ends)),
            entries=entries,
            years=lived.plain(generator.cells) if years else None,
            keeps=at_end[:, :live],
        )
        return [Flows(sums, None, None, self.ends[:, :live]), entrants]

    def slopes(self, people: Matrix, later: Matrix, weights: Matrix) -> Matrix:
        """The slope by an entry of the generator is the people in its row times its column's worth.

        Both change within the step, so the step's mean of that product is needed.
        """
        alive = self.live if self._is_merged else 2 * self.live
        generator = self._generator[:, :alive].at(0, 0, (alive, alive))
        people, later = people.at(0, 0, (1, alive)), later[:alive, :]
        yearly = ones(alive // self.live, 1).kron(weights)
        if self.stage.trapezoid:
            later = later + yearly * 0.5 * self.widths
        if self.stage.rule == EXPONENTIAL:
            accruing = yearly * 0.0 if self.stage.trapezoid else yearly
            occupied = np.flatnonzero(people.array().any(axis=(0, 1)))
            factors = generator, people, later, accruing, self.widths
            met = _meeting(*(own.only(occupied) for own in factors))
            slopes = pull_back(self.moves, generator, identity(alive), met)
            return slopes.among(occupied, self.cells.count)
        # Under the other rules, both are taken at a single moment of the step.
        unit = self.by_step(np.ones(len(self.stage.ages)))
        share = advance(generator * self._unit, unit, alive, self.stage.rule)[1]
        return pull_back(self.moves, generator, people @ share * self._unit, share @ later)


def _meeting(
    generator: Matrix, people: Matrix, later: Matrix, yearly: Matrix, widths: Matrix
) -> Matrix:
    """Integrate worth times people over the step (Van Loan 1978).

    That is the upper right block of the step of [[G, worth @ people], [0, G]]. One more state
    feeds in the years lived within the step.
    """
    size = generator.shape[0]
    shape = 2 * size + 1, 2 * size + 1
    # Small entries keep the series short. So the extra state is worth much, and fed slowly.
    widest = widths.values.max()
    worth = float(_SMALL * max(widest, 1))
    yearly = yearly * (1 / worth)
    later = later.at(0, 0, (size + 1, 1)) + (ones(1, 1) * worth).at(size, 0, (size + 1, 1))
    # Where nobody is, rounding can leave a number below 0.
    scale = _SMALL * abs(later.array()).max(axis=(0, 1)) * abs(people.array()).sum(axis=(0, 1))
    scale = np.maximum(scale * widest, 1e-290)
    corner = later @ (people * by_cell(1 / scale))
    both = generator.at(0, 0, shape) + generator.at(size + 1, size + 1, shape)
    both = both + yearly.at(0, size, shape) + corner.at(0, size + 1, shape)
    return advance(both, widths, size, EXPONENTIAL)[0][:, size + 1 :] * by_cell(scale)
