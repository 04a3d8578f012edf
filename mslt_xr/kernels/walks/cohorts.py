"""`LANES` cohorts, each spread over (row, duration class), and what a step does to them.

A row is a live state, or a node of one. People never move in memory: each class that is occupied
has a *place*, and the places are relabelled as time passes.
"""

from typing import NamedTuple

import numpy as np

from ..groups import group
from ..jit import inner, section
from ..lanes import load, prefetch, spread, store
from ..planes import Links


@group
class Held(NamedTuple):
    """People as ``[row * places + place, lane]``, and the classes that the first places hold."""

    people: np.ndarray
    classes: np.ndarray
    places: np.ndarray


@inner
def clear(vectors: np.ndarray) -> None:
    for row in range(len(vectors)):
        store(vectors, row, 0, spread(0.0))


@section
def foresee_step(matrix: Links, cell: int, classes: int) -> None:
    """Warn the cache of a step's cells, where other strata lie between one step and the next."""
    for link in range(len(matrix.planes)):
        for at in range(cell, cell + classes + 7, 8):
            prefetch(matrix.values[matrix.planes[link]], at)


@section
def add_flows(
    matrix: Links,
    cell: int,
    held: Held,
    count: int,
    sums: np.ndarray,
    keeps: Links,
    kept: np.ndarray,
) -> None:
    """Add ``people @ matrix``, over the first `count` classes held, to `sums`.

    If `keeps` has rows, it is diagonal. The people are then scaled by it as they are last loaded,
    and `kept` is set to their totals.
    """
    for row in range(len(matrix.starts) - 1):
        first, end = row * len(held.places), matrix.starts[row + 1]
        for link in range(matrix.starts[row], end, 2):  # two links share each load of people
            twin = link + 1 if link + 1 < end else link
            shares, twin_shares = (
                matrix.values[matrix.planes[link]],
                matrix.values[matrix.planes[twin]],
            )
            flow, twin_flow = (
                load(sums, matrix.columns[link], 0),
                load(sums, matrix.columns[twin], 0),
            )
            if twin + 1 == end and len(keeps.planes):
                stays, total = keeps.values[keeps.planes[row]], spread(0.0)
                for at in range(count):
                    own, here = first + held.places[at], cell + held.classes[at]
                    people = load(held.people, own, 0)
                    flow += shares[here] * people
                    twin_flow += twin_shares[here] * people
                    people = stays[here] * people
                    store(held.people, own, 0, people)
                    total += people
                store(kept, row, 0, total)
            else:
                for at in range(count):
                    people = load(held.people, first + held.places[at], 0)
                    flow += shares[cell + held.classes[at]] * people
                    twin_flow += twin_shares[cell + held.classes[at]] * people
            store(sums, matrix.columns[twin], 0, twin_flow)
            store(sums, matrix.columns[link], 0, flow)


@section
def add_product(transposed: Links, cell: int, held: Held, place: int, sums: np.ndarray) -> None:
    """Add ``people @ matrix`` to `sums`, for the one class at a place."""
    for column in range(len(transposed.starts) - 1):
        if transposed.starts[column] < transposed.starts[column + 1]:
            total = load(sums, column, 0)
            for link in range(transposed.starts[column], transposed.starts[column + 1]):
                people = load(held.people, transposed.columns[link] * len(held.places) + place, 0)
                total += transposed.values[transposed.planes[link], cell] * people
            store(sums, column, 0, total)


@section
def mix(
    transposed: Links, cell: int, held: Held, count: int, kept: np.ndarray, spare: np.ndarray
) -> None:
    """Replace each class by ``people @ keeps``, and set `kept` to the totals."""
    clear(kept)
    for at in range(count):
        clear(spare)
        add_product(transposed, cell + held.classes[at], held, held.places[at], spare)
        for row in range(len(kept)):
            staying = load(spare, row, 0)
            store(held.people, row * len(held.places) + held.places[at], 0, staying)
            store(kept, row, 0, load(kept, row, 0) + staying)


@section
def hold(own: int, held: Held, count: int) -> tuple[int, int]:
    """Give a class's place, taking a free one if need be, and the new count."""
    for at in range(count):
        if held.classes[at] == own:
            return held.places[at], count
    held.classes[count] = own
    for row in range(held.places[count], len(held.people), len(held.places)):
        store(held.people, row, 0, spread(0.0))
    return held.places[count], count + 1


@section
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
