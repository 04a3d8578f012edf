"""The first move of a spell. It has one class at a time, so it needs no vectors of cohorts."""

from typing import NamedTuple

import numpy as np

from ..groups import group
from ..jit import in_place, section
from ..planes import Links
from .results import ENTRIES, PROBABILITIES, Tables, blank, fill


@group
class Spells(NamedTuple):
    """Steps of single moves, whose cells run over (step, stratum, class)."""

    keeps: Links  # one for each state
    enters: Links
    states: int
    classes: int
    path: np.ndarray  # the class of a spell after so many steps
    entries: np.ndarray  # the bounds at which spells begin


@section
def _follow(spells: Spells, tables: Tables, stratum: int, entry: int) -> None:
    """Write the moves that are possible, for the spells that begin at one entry age."""
    keeps, enters, layout, own = spells.keeps, spells.enters, tables.layout, tables.strata[stratum]
    density, cumulative = tables.variables[ENTRIES], tables.variables[PROBABILITIES]
    first, steps, strata = spells.entries[entry], len(layout.reported) - 1, len(tables.strata)
    for origin in range(len(keeps.planes)):
        for link in range(enters.starts[origin], enters.starts[origin + 1]):
            stays, leaves = keeps.values[keeps.planes[origin]], enters.values[enters.planes[link]]
            move = origin * spells.states + enters.columns[link]
            staying, since_reported, so_far = 1.0, 0.0, 0.0
            for step in range(first, steps):
                cell = (step * strata + stratum) * spells.classes + spells.path[step - first]
                leaving, staying = staying * leaves[cell], staying * stays[cell]
                since_reported, so_far = since_reported + leaving, so_far + leaving
                if layout.reported[step + 1]:
                    at = layout.slots[entry, step + 1] + move
                    if len(density):
                        density[own, at] = since_reported
                    if len(cumulative):
                        cumulative[own, at] = so_far
                    since_reported = 0.0


@in_place
def first_moves(spells: Spells, tables: Tables) -> None:
    """Write a as the entries, and A as the probabilities."""
    slots, moves = tables.layout.slots, len(spells.keeps.planes) * spells.states
    for stratum in range(len(tables.strata)):
        for entry in range(len(slots)):
            start, stop = slots[entry, 0], slots[entry, slots.shape[1] - 1] + moves
            for table in (tables.variables[ENTRIES], tables.variables[PROBABILITIES]):
                if len(table):
                    fill(table, tables.strata[stratum], start, stop, 0.0)
            _follow(spells, tables, stratum, entry)
        blank(tables, tables.strata[stratum])
