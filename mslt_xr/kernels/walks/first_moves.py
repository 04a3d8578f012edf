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
    cells: np.ndarray  # scratch, by step: where a spell is
    staying: np.ndarray  # and the chance that it lasts until then


@section
def _follow(spells: Spells, tables: Tables, stratum: int, entry: int) -> None:
    """Write the moves that are possible, for the spells that begin at one entry age."""
    keeps, enters, own = spells.keeps, spells.enters, tables.strata[stratum]
    density, cumulative = tables.variables[ENTRIES], tables.variables[PROBABILITIES]
    first, slots, staying = spells.entries[entry], tables.layout.slots[entry], spells.staying
    steps = range(first, len(slots) - 1)
    for step in steps:
        first_class = (step * len(tables.strata) + stratum) * spells.classes
        spells.cells[step] = first_class + spells.path[step - first]
    for origin in range(len(keeps.planes)):
        stays, share = keeps.values[keeps.planes[origin]], 1.0
        for step in steps:
            staying[step], share = share, share * stays[spells.cells[step]]
        for link in range(enters.starts[origin], enters.starts[origin + 1]):
            leaves, so_far = enters.values[enters.planes[link]], 0.0
            move = origin * spells.states + enters.columns[link]
            for step in steps:
                leaving = staying[step] * leaves[spells.cells[step]]
                so_far += leaving
                at = slots[step + 1] + move
                if len(density):
                    density[own, at] += leaving
                if len(cumulative):
                    cumulative[own, at] = so_far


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
