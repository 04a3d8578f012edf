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

#: How many classes are held, and how many of the first of them hold all who have not yet moved.
ALL, UNMOVED = range(2)


@group
class Held(NamedTuple):
    """People as ``[row, place + lane]``, and the classes that the first of the `places` hold."""

    people: np.ndarray
    classes: np.ndarray
    places: np.ndarray
    counts: np.ndarray  # [ALL or UNMOVED]
    extents: np.ndarray  # [row] UNMOVED if nobody can enter it, or else ALL
    stride: int  # from a step's first cell to the next step's cell of restarting


@inner
def clear(vectors: np.ndarray) -> None:
    for row in range(len(vectors)):
        store(vectors, row, 0, spread(0.0))


@inner
def _shares(matrix: Links, link: int, cell: int, held: Held) -> np.ndarray:
    """Give a link's plane, and ask the cache for the next step's cells in it."""
    shares, soon = matrix.values[matrix.planes[link]], cell + held.stride
    for at in range(soon, soon + held.counts[ALL] + 8, 8):
        prefetch(shares, at)
    return shares


@section
def add_flows(
    matrix: Links, cell: int, held: Held, sums: np.ndarray, keeps: Links, kept: np.ndarray
) -> None:
    """Add ``people @ matrix``, over all the classes held, to `sums`.

    If `keeps` has rows, it is diagonal. The people are then scaled by it as they are last loaded,
    and `kept` is set to their totals. Where there is a single class, the matrix comes transposed.
    """
    people, places, classes = held.people, held.places, held.classes
    if len(places) == 1:
        add_product(matrix, cell, people, 0, sums)
        return
    for row in range(len(matrix.starts) - 1):
        count, end = held.counts[held.extents[row]], matrix.starts[row + 1]
        for link in range(matrix.starts[row], end, 2):  # two links share each load of people
            twin = link + 1 if link + 1 < end else link
            shares, flow = _shares(matrix, link, cell, held), load(sums, matrix.columns[link], 0)
            twin_shares = _shares(matrix, twin, cell, held)
            twin_flow = load(sums, matrix.columns[twin], 0)
            if twin + 1 == end and len(keeps.planes):
                stays, total = _shares(keeps, row, cell, held), spread(0.0)
                for at in range(count):
                    own, here = load(people, row, places[at]), cell + classes[at]
                    flow += shares[here] * own
                    twin_flow += twin_shares[here] * own
                    own = stays[here] * own
                    total += own
                    store(people, row, places[at], own)
                store(kept, row, 0, total)
            else:
                for at in range(count):
                    own, here = load(people, row, places[at]), cell + classes[at]
                    flow += shares[here] * own
                    twin_flow += twin_shares[here] * own
            store(sums, matrix.columns[twin], 0, twin_flow)
            store(sums, matrix.columns[link], 0, flow)


@section
def add_product(
    transposed: Links, cell: int, people: np.ndarray, place: int, sums: np.ndarray
) -> None:
    """Add ``people @ matrix`` to `sums`, for the class at one place."""
    for column in range(len(transposed.starts) - 1):
        if transposed.starts[column] < transposed.starts[column + 1]:
            total = load(sums, column, 0)
            for link in range(transposed.starts[column], transposed.starts[column + 1]):
                share = transposed.values[transposed.planes[link], cell]
                total += share * load(people, transposed.columns[link], place)
            store(sums, column, 0, total)


@section
def mix(transposed: Links, cell: int, held: Held, kept: np.ndarray, spare: np.ndarray) -> None:
    """Replace each class by ``people @ keeps``, and set `kept` to the totals."""
    clear(kept)
    for at in range(held.counts[ALL]):
        place = held.places[at]
        clear(spare)
        add_product(transposed, cell + held.classes[at], held.people, place, spare)
        for row in range(len(kept)):
            store(held.people, row, place, load(spare, row, 0))
            store(kept, row, 0, load(kept, row, 0) + load(spare, row, 0))


@section
def hold(own: int, held: Held) -> int:
    """Give a class's place, taking a free one if need be."""
    count = held.counts[ALL]
    for at in range(count):
        if held.classes[at] == own:
            return held.places[at]
    held.classes[count], held.counts[ALL] = own, count + 1
    for row in range(len(held.people)):
        store(held.people, row, held.places[count], spread(0.0))
    return held.places[count]


@section
def promote(following: np.ndarray, held: Held) -> None:
    """Relabel the classes, in their order, and merge those that reach the last one."""
    open_place, count, unmoved = -1, 0, 0
    for at in range(held.counts[ALL]):
        own, place = following[held.classes[at]], held.places[at]
        if own == len(following) - 1:
            if open_place >= 0:
                for row in range(len(held.people)):
                    both = load(held.people, row, place) + load(held.people, row, open_place)
                    store(held.people, row, open_place, both)
                continue
            open_place = place
        held.places[at] = held.places[count]  # itself, or one that was freed
        held.classes[count], held.places[count] = own, place
        count += 1
        unmoved += at < held.counts[UNMOVED]
    held.counts[ALL], held.counts[UNMOVED] = count, unmoved
