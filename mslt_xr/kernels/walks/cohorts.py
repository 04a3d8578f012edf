"""`LANES` cohorts, each spread over (row, duration class), and what a step does to them.

A row is a live state, or a node of one. People never move in memory: each class that is occupied
has a *place*, and the places are relabelled as time passes.
"""

from typing import NamedTuple

import numpy as np

from ..jit import inner
from ..lanes import load, prefetch, spread, store
from ..planes import Links


class Held(NamedTuple):
    """People as ``[row * places + place, lane]``, and the classes that the first places hold."""

    people: np.ndarray
    classes: np.ndarray
    places: np.ndarray


@inner
def clear(vectors: np.ndarray) -> None:
    for row in range(len(vectors)):
        store(vectors, row, 0, spread(0.0))


@inner
def foresee(matrix: Links, cell: int, classes: int) -> None:
    """Warn the cache of a step's cells, where other strata lie between one step and the next."""
    for plane in matrix.planes:
        for at in range(cell, cell + classes + 7, 8):
            prefetch(matrix.values[plane], at)


@inner
def add_flows(matrix: Links, cell: int, held: Held, count: int, sums: np.ndarray) -> None:
    """Add ``people @ matrix``, over the first `count` classes held, to `sums`."""
    for row in range(len(matrix.starts) - 1):
        people, end = held.people[row * len(held.places) :], matrix.starts[row + 1]
        for link in range(matrix.starts[row], end, 2):  # two links share each load of people
            twin = link + 1 if link + 1 < end else link
            shares = matrix.values[matrix.planes[link], cell:]
            twin_shares = matrix.values[matrix.planes[twin], cell:]
            column, twin_column = matrix.columns[link], matrix.columns[twin]
            flow, twin_flow = load(sums, column, 0), load(sums, twin_column, 0)
            for at in range(count):
                own = load(people, held.places[at], 0)
                flow += shares[held.classes[at]] * own
                twin_flow += twin_shares[held.classes[at]] * own
            store(sums, twin_column, 0, twin_flow)
            store(sums, column, 0, flow)


@inner
def keep(
    keeps: Links, cell: int, held: Held, count: int, kept: np.ndarray, mixing: np.ndarray
) -> None:
    """Leave in each class those whose clock runs on, and set `kept` to their totals."""
    rows, places = len(kept), len(held.places)
    if len(keeps.planes) == rows:  # nobody changes state, so each row is just scaled
        for row in range(rows):
            total, plane = spread(0.0), keeps.planes[row]
            for at in range(count):
                own, here = row * places + held.places[at], np.uint64(cell + held.classes[at])
                staying = keeps.values[plane, here] * load(held.people, own, 0)
                store(held.people, own, 0, staying)
                total += staying
            store(kept, row, 0, total)
        return
    clear(kept)
    for at in range(count):
        clear(mixing)
        for row in range(rows):
            people = load(held.people, row * places + held.places[at], 0)
            for link in range(keeps.starts[row], keeps.starts[row + 1]):
                share = keeps.values[keeps.planes[link], cell + held.classes[at]]
                column = keeps.columns[link]
                store(mixing, column, 0, load(mixing, column, 0) + share * people)
        for row in range(rows):
            staying = load(mixing, row, 0)
            store(held.people, row * places + held.places[at], 0, staying)
            store(kept, row, 0, load(kept, row, 0) + staying)


@inner
def hold(own: int, held: Held, count: int) -> tuple[int, int]:
    """Give a class's place, taking a free one if need be, and the new count."""
    for at in range(count):
        if held.classes[at] == own:
            return held.places[at], count
    held.classes[count] = own
    for row in range(held.places[count], len(held.people), len(held.places)):
        store(held.people, row, 0, spread(0.0))
    return held.places[count], count + 1


@inner
def promote(following: np.ndarray, held: Held, count: int) -> int:
    """Relabel the classes, merge those that reach the last one, and give the new count."""
    last, at = -1, 0
    while at < count:
        held.classes[at] = following[held.classes[at]]
        if held.classes[at] < len(following) - 1:
            at += 1
        elif last < 0:
            last, at = held.places[at], at + 1
        else:
            freed, count = held.places[at], count - 1
            for first in range(0, len(held.people), len(held.places)):
                both = load(held.people, first + freed, 0) + load(held.people, first + last, 0)
                store(held.people, first + last, 0, both)
            held.classes[at], held.places[at] = held.classes[count], held.places[count]
            held.places[count] = freed
    return count
