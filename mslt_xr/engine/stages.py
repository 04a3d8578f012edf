"""The duration classes, and the cell of the schedule that each takes in each step."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..core.checks import Labels
from .grid import Grid, containing

#: The rules that make a step: from probabilities, by the linear or the exponential method, or
#: exactly, on nodes.
JUMP, LINEAR, EXPONENTIAL, NODES = range(4)

#: Time in a step is spent on three Lexis squares: those of a class in the first and in the second
#: half of the step, and that of the step's entrants. These are the rows of `Stage.cells`.
FIRST, SECOND, ENTRANTS = SQUARES = range(3)
#: One more row, for the exact model's select tables: a spell that began at a bound.
EXACT_SPELL = 3


@dataclass(frozen=True)
class Classes:
    """People by their time in state. The last class is open."""

    squares: np.ndarray  # [half of a step, class] the completed steps in state, as the rates go by
    lived: np.ndarray  # the same, as the years go by
    following: np.ndarray  # [class] the class after a step with the clock running
    restart: int  # the class after a step in which the clock was reset

    @property
    def count(self) -> int:
        return len(self.following)

    @classmethod
    def by_step_of_entry(cls, last: int) -> Self:
        """Class c entered c + 1 steps before the step's end, and crosses from square c to c + 1."""
        following = np.minimum(np.arange(last + 1) + 1, last)
        squares = np.stack([np.arange(last + 1), following])
        return cls(squares, squares, following, 0)


def lay_out_classes(last: int, apart: bool, dated: bool) -> Classes:
    """Lay out the papers' classes, with spells that began within a step `apart` or not.

    Class c of a spell that began at a bound is on square c. Wolf's category d, for the others, is
    on squares d and d + 1 (his equation 15). Where moves are `dated` at the step's end, that holds
    only for the years lived, which the trapezoid counts from the step's middle.
    """
    exact, open_class = np.arange(last), [[last], [last]]
    lived = np.concatenate([[exact, exact], *[[exact, exact + 1]] * apart, open_class], axis=1)
    count = lived.shape[1]
    following = np.where(lived[0] >= last - 1, count - 1, np.arange(count) + 1)
    return Classes(lived[[0, 0]] if dated else lived, lived, following, last * apart)


@dataclass(frozen=True)
class Stage:
    """Steps that follow one rule: the closed steps, or those that repeat in an open interval."""

    rule: int
    second_moves: bool  # whether entrants can move again within the step
    ages: np.ndarray  # [step] where it starts
    widths: np.ndarray  # [step]
    cells: np.ndarray  # [square, step, class] in the flat (age, duration) table
    following: np.ndarray  # as in `Classes`, unless clocks are stopped
    restart: int
    followed: np.ndarray  # [class] False once a select table has stopped following a spell

    @property
    def trapezoid(self) -> bool:
        """Whether person-years come from the step's two ends."""
        return not (self.rule in (EXPONENTIAL, NODES) and self.second_moves)

    def stopped(self) -> Self:
        """Stop the clocks."""
        return replace(self, following=np.arange(len(self.following)), restart=0)

    def single_moves(self) -> Self:
        """Allow one move a step, to those whose spell began at a bound."""
        if self.rule != NODES:
            return replace(self, second_moves=False)
        own = EXACT_SPELL if len(self.cells) > EXACT_SPELL else FIRST
        cells = self.cells[[own, own, ENTRANTS]]
        return replace(self, rule=EXPONENTIAL, second_moves=False, cells=cells)


def make_stage(
    labels: Labels,
    grid: Grid,
    classes: Classes,
    rule: int,
    second_moves: bool,
    by_category: bool,
    is_open: bool,
) -> Stage:
    """Find the schedule's cells for the closed steps, or for the open interval's."""
    bounds = (
        np.arange(grid.steps, grid.steps + grid.cuts + 1) if is_open else np.arange(grid.steps + 1)
    )
    ticks = grid.ticks_at(bounds)
    ages, widths = grid.years(ticks[:-1], grid.first), grid.years(np.diff(ticks))
    if is_open and grid.cuts == 1:
        widths = np.array([float(grid.open_width or 0)])

    def entered(half: int) -> np.ndarray | None:
        began = grid.ticks_at(bounds[:-1, None] - classes.squares[half]) if labels.select else None
        return None if began is None else grid.years(began, grid.first)

    spent = grid.in_state(classes.squares)
    durations = spent[[FIRST, FIRST]] if by_category else spent
    cells = lookup(labels.ages, labels.durations, ages, durations, entered(SECOND))
    if labels.select and rule == NODES:
        exact_spell = lookup(labels.ages, labels.durations, ages, durations, entered(FIRST))
        cells = np.concatenate([cells, exact_spell[:1]])
    followed = classes.squares[FIRST] < (grid.longest_stay or np.inf) * grid.cuts
    clock = classes.following, classes.restart
    return Stage(rule, second_moves, ages, widths, cells, *clock, followed)


def lookup(
    ages: np.ndarray,
    durations: np.ndarray,
    steps: np.ndarray,
    squares: np.ndarray,
    entered: np.ndarray | None = None,
) -> np.ndarray:
    """Find `Stage.cells` in a flat (age, duration) table; in a select one, by the age `entered`."""
    cells = np.empty((len(SQUARES), len(steps), squares.shape[1]), dtype=np.int64)
    rows = cells[ENTRANTS] = containing(ages, steps[:, None]) * len(durations)
    if entered is not None:
        rows = containing(ages, entered) * len(durations)
    cells[:ENTRANTS] = rows + containing(durations, squares)[:, None, :]
    return cells
