"""The backward walk: what can be expected from each step on.

Cells run over (step, stratum, class), so one vector holds neighbouring classes and strata. A row of
values is ``row of the step * columns + column``, with a column for each thing that is expected.
The values of the last bound come first, so that a vector which runs past its step does no harm.
"""

from typing import NamedTuple

import numpy as np

from ..groups import group
from ..jit import in_place, section
from ..lanes import LANES, load, spread, store
from ..planes import Links, Sums, foresee, sum_at


@group
class Course(NamedTuple):
    """The steps to walk, and how classes follow each other."""

    first: int
    carried: np.ndarray  # [step] 1 if what comes after the step counts, or 0
    strata: int
    columns: int
    following: np.ndarray  # [class] the class after a step with the clock running
    restart: int  # the class after a step in which the clock was reset


@group
class Expected(NamedTuple):
    """One leg of the steps. Where there is no leg for the entrants, theirs has no rows."""

    ends: Links  # where the leg leads
    yields: Sums  # for each row of the values
    ahead: np.ndarray  # scratch: the worth of each of its ends, in one step
    values: np.ndarray


@section
def _step_back(leg: Expected, columns: int, cell: int, count: int, place: int) -> None:
    """Set the values from `place` on to ``yields + ends @ ahead`` of `count` cells."""
    ends = leg.ends
    for at in range(0, count, LANES):
        foresee(ends.values, cell + at - count)
        foresee(leg.yields.left, cell + at - count)
        foresee(leg.values, place + at + count)
        for row in range(len(ends.starts) - 1):
            for column in range(0, columns, 2):  # two columns share each load of the ends
                twin = column + 1 if column + 1 < columns else column
                total = sum_at(leg.yields, row * columns + column, cell + at)
                twin_total = sum_at(leg.yields, row * columns + twin, cell + at)
                for link in range(ends.starts[row], ends.starts[row + 1]):
                    share, end = load(ends.values, ends.planes[link], cell + at), ends.columns[link]
                    total += share * load(leg.ahead, end * columns + column, at)
                    twin_total += share * load(leg.ahead, end * columns + twin, at)
                store(leg.values, row * columns + twin, place + at, twin_total)
                store(leg.values, row * columns + column, place + at, total)


@in_place
def backward(course: Course, running: Expected, entrants: Expected) -> None:
    """Give the expected total of the yields from each step on. That at the last bound is given."""
    values, ahead, strata = running.values, running.ahead, course.strata
    rows, classes, steps = len(values), len(course.following), len(course.carried)
    count = strata * classes
    for done in range(steps - course.first):
        step, later = steps - 1 - done, done * count
        carried = course.carried[step]

        # A running clock leads to the next class. The few that do not are put right afterwards.
        for row in range(rows):
            for at in range(0, count, LANES):
                store(ahead, row, at, carried * load(values, row, later + at + 1))
        for own in range(classes):
            for row in range(rows if course.following[own] != own + 1 else 0):
                for at in range(0, count, classes):
                    ahead[row, at + own] = carried * values[row, later + at + course.following[own]]

        if len(entrants.values):
            for row in range(rows):
                for stratum in range(strata):
                    worth = values[row, later + stratum * classes + course.restart]
                    entrants.ahead[row, stratum] = carried * worth
            _step_back(entrants, course.columns, step * strata, strata, done * strata)

        # Entering is worth the same from every class of a stratum.
        for row in range(len(ahead) - rows):
            for stratum in range(strata):
                if len(entrants.values):
                    worth = entrants.values[row, done * strata + stratum]
                else:
                    worth = carried * values[row, later + stratum * classes + course.restart]
                for at in range(stratum * classes, (stratum + 1) * classes, LANES):
                    store(ahead, rows + row, at, spread(worth))
        _step_back(running, course.columns, step * count, count, later + count)
