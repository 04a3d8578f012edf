"""The backward walk: what can be expected from each step on.

Cells run over (step, stratum, class), so one vector holds neighbouring classes and strata. A row of
values is ``row of the step * columns + column``, with a column for each thing that is expected.
"""

from typing import NamedTuple

import numpy as np

from ..jit import in_place, inner
from ..lanes import LANES, load, spread, store
from ..planes import Links


class Course(NamedTuple):
    """The steps to walk, and how classes follow each other."""

    first: int
    carried: np.ndarray  # [step] 1 if what comes after the step counts, or 0
    strata: int
    following: np.ndarray  # [class] the class after a step with the clock running
    restart: int  # the class after a step in which the clock was reset


class Expected(NamedTuple):
    """One leg of the steps. Where there is no leg for the entrants, theirs has no rows."""

    ends: Links  # where the leg leads
    values: np.ndarray  # what it yields, until the walk adds what follows
    ahead: np.ndarray  # scratch: the worth of each of its ends, in one step


@inner
def _add_ahead(leg: Expected, columns: int, first: int, count: int) -> None:
    """Add ``ends @ ahead`` to the values of `count` cells.

    Whole vectors are taken, so `ahead` starts at the vector that holds the cell `first`.
    """
    ends, lead = leg.ends, first % LANES
    for row in range(len(leg.ahead)):
        store(leg.ahead, row, lead + count, spread(0.0))
    for at in range(0, lead + count, LANES):
        cell = first - lead + at
        for row in range(len(ends.starts) - 1):
            for column in range(columns):
                total = load(leg.values, row * columns + column, cell)
                for link in range(ends.starts[row], ends.starts[row + 1]):
                    worth = load(leg.ahead, ends.columns[link] * columns + column, at)
                    total += load(ends.values, ends.planes[link], cell) * worth
                store(leg.values, row * columns + column, cell, total)
    for row in range(len(leg.ahead)):
        store(leg.ahead, row, 0, spread(0.0))


@in_place
def backward(course: Course, columns: int, running: Expected, entrants: Expected) -> None:
    """Turn what each step yields into the expected total from that step on, in place.

    The running values have one more bound than there are steps. `ahead` starts as zeros.
    """
    values, ahead, strata = running.values, running.ahead, course.strata
    rows, classes = len(values), len(course.following)
    count = strata * classes
    for step in range(len(course.carried) - 1, course.first - 1, -1):
        carried, later = course.carried[step], (step + 1) * count
        if len(entrants.values):
            lead = step * strata % LANES
            for row in range(rows):
                for stratum in range(strata):
                    worth = values[row, later + stratum * classes + course.restart]
                    entrants.ahead[row, lead + stratum] = carried * worth
            _add_ahead(entrants, columns, step * strata, strata)

        # A running clock leads to the next class. The few that do not are put right afterwards.
        lead = step * count % LANES
        for row in range(rows):
            for at in range(0, count, LANES):
                store(ahead, row, lead + at, carried * load(values, row, later + at + 1))
        for own in range(classes):
            if course.following[own] != own + 1:
                for row in range(rows):
                    for at in range(0, count, classes):
                        worth = values[row, later + at + course.following[own]]
                        ahead[row, lead + at + own] = carried * worth

        # Entering is worth the same from every class of a stratum.
        for row in range(len(ahead) - rows):
            for stratum in range(strata):
                if len(entrants.values):
                    worth = entrants.values[row, step * strata + stratum]
                else:
                    worth = carried * values[row, later + stratum * classes + course.restart]
                for at in range(stratum * classes, (stratum + 1) * classes, LANES):
                    store(ahead, rows + row, lead + at, spread(worth))
        _add_ahead(running, columns, step * count, count)
