"""The first move of a spell. It has one class at a time, so it needs no vectors of cohorts."""

from typing import NamedTuple

import numpy as np

from ..jit import in_place
from ..lanes import prefetch
from ..planes import Links
from .results import ENTRIES, PROBABILITIES, Tables, blank

#: The rows of the scratch array. The last two run over (origin, destination).
STAYING, IN_STEP, SO_FAR = range(3)


class Spells(NamedTuple):
    """Steps of single moves, whose cells run over (step, stratum, class)."""

    keeps: Links  # one for each state
    enters: Links
    following: np.ndarray  # [class] the class after a step
    start: int  # the class in which spells begin
    entries: np.ndarray  # the bounds at which they do


@in_place
def first_moves(spells: Spells, tables: Tables, scratch: np.ndarray) -> None:
    """Write a as the entries, and A as the probabilities."""
    keeps, enters, layout = spells.keeps, spells.enters, tables.layout
    strata, classes, live = len(tables.strata), len(spells.following), len(keeps.planes)
    states, steps = scratch.shape[1] // live, len(layout.reported) - 1
    for stratum in range(strata):
        blank(tables, tables.strata[stratum])
        for entry in range(len(spells.entries)):
            for move in range(live * states):
                scratch[STAYING, move], scratch[IN_STEP, move], scratch[SO_FAR, move] = 1, 0, 0
            own = spells.start
            for step in range(spells.entries[entry], steps + 1):
                if layout.reported[step]:
                    for variable, row in ((ENTRIES, IN_STEP), (PROBABILITIES, SO_FAR)):
                        if len(tables.variables[variable]):
                            table = tables.variables[variable][tables.strata[stratum]]
                            out = table[layout.slots[entry, step] :]
                            for move in range(0, live * states, 8):
                                prefetch(out, move + 128)
                            for move in range(live * states):
                                out[move] = scratch[row, move]
                if step == steps:
                    break
                cell = np.uint64((step * strata + stratum) * classes + own)
                earlier = 0.0 if layout.reported[step] else 1.0
                for origin in range(live):
                    staying = scratch[STAYING, origin]
                    for link in range(enters.starts[origin], enters.starts[origin + 1]):
                        at = np.uint64(origin * states + enters.columns[link])
                        leaving = staying * enters.values[enters.planes[link], cell]
                        scratch[IN_STEP, at] = earlier * scratch[IN_STEP, at] + leaving
                        scratch[SO_FAR, at] += leaving
                    scratch[STAYING, origin] = staying * keeps.values[keeps.planes[origin], cell]
                own = spells.following[own]
