"""The exact step of a duration class, for one group of states and `LANES` cells at a time.

m is the node at which a spell began, and n a node of this step; i, j and k are states. A square's
*survival* is a matrix from (m, i) to (n, j): the years lived at node n by those who are on the
square from node m on. Its last m is the step's start, and its last n is the share left at the end.
"""

from typing import Any, NamedTuple

import numpy as np

from .jit import borrowed, inner, kernel
from .lanes import LANES, add, load, spread, store
from .matrices import gauss_jordan


class Indexed(NamedTuple):
    """An `engine.matrices.Matrices`."""

    rows: np.ndarray  # of `values`, for each entry
    values: np.ndarray


class Rates(NamedTuple):
    running: Indexed  # [square, i, j]
    entering: Indexed  # [square, j, k]
    widths: np.ndarray  # [0, cell] of the step


class Group(NamedTuple):
    """States that only a move which resets the clock can leave."""

    states: np.ndarray
    targets: np.ndarray  # the live states that such a move can enter


class Step(NamedTuple):
    stay: Indexed  # [m, i, j]
    enters: Indexed  # [m, i, n, k]
    exposure: Indexed  # [m, i, square, j]


@inner
def _get(matrix: Indexed, entry: tuple[int, ...], cell: int) -> Any:
    return load(matrix.values, matrix.rows[entry], cell)


@inner
def _set(matrix: Indexed, entry: tuple[int, ...], cell: int, value: Any) -> None:
    if matrix.rows[entry]:
        store(matrix.values, matrix.rows[entry], value, cell)


@inner
def _survival(
    rates: Rates, square: int, group: np.ndarray, bordered: np.ndarray, cell: int, out: np.ndarray
) -> None:
    """Solve y' = y G at the nodes: the years are (D - G)^-1, with D as in `Mesh.bordered`."""
    nodes, states = len(bordered) - 1, len(group)
    size, per_year = (nodes + 1) * states, 1.0 / load(rates.widths, 0, cell)
    for i in range(states):
        for j in range(states):
            rate = _get(rates.running, (square, group[i], group[j]), cell)
            for m in range(nodes + 1):
                scale = (per_year if m < nodes else spread(1.0)) * (i == j)
                for n in range(nodes + 1):
                    value = bordered[m, n] * scale - rate * (m == n < nodes)
                    store(out, (m * states + i) * size + n * states + j, value)
    gauss_jordan(out, size, nodes * states)


@inner
def _years(
    survival: np.ndarray, m: int, i: int, weights: np.ndarray, width: Any, out: np.ndarray
) -> None:
    """Give ``out[square][(n, j)]`` for a spell in state i that began at node m.

    That is the whole step on the first square; then, for those who are still `there` at node m,
    the rest on the second square in place of the rest on the first. A spell that began at a bound
    stays on the first square, or on a third one in a select table.
    """
    nodes, size = len(weights), out.shape[1]
    states, own = size // (nodes + 1), 2 if m == nodes and len(out) > 2 else 0
    start = (nodes * states + i) * size
    for square in range(len(out)):
        for to in range(size):
            whole_step = load(survival[own], start + to)
            store(out[square], to, whole_step if square == own else spread(0.0))
    for j in range(states if m < nodes else 0):
        there = load(survival[0], start + m * states + j) / (weights[m] * width)
        rest = (m * states + j) * size
        for to in range(size):
            store(out[0], to, load(out[0], to) - there * load(survival[0], rest + to))
            add(out[1], to, there * load(survival[1], rest + to))


@inner
def _outcomes(
    years: np.ndarray, m: int, i: int, group: Group, rates: Rates, cell: int, out: Step
) -> None:
    """Fill the row (m, i) of the step from its ``years[square][(n, j)]``."""
    squares, states = len(years), len(group.states)
    nodes = years.shape[1] // states - 1
    for j in range(states):
        staying = spread(0.0)
        for square in range(squares):
            staying += load(years[square], nodes * states + j)
            lived = spread(0.0)
            for n in range(nodes):
                lived += load(years[square], n * states + j)
            _set(out.exposure, (m, i, square, group.states[j]), cell, lived)
        _set(out.stay, (m, i, group.states[j]), cell, staying)

    # The flow into each state at each node is the years there times the rates.
    for k in group.targets:
        for n in range(nodes):
            flow = spread(0.0)
            for square in range(squares):
                for j in range(states):
                    rate = _get(rates.entering, (square, group.states[j], k), cell)
                    flow += load(years[square], n * states + j) * rate
            _set(out.enters, (m, i, n, k), cell, flow)


@kernel
def class_step(
    rates: Rates,
    group: Group,
    mesh: tuple[np.ndarray, np.ndarray],
    room: tuple[np.ndarray, np.ndarray],
    out: Step,
) -> None:
    """Fill the rows of a group's states, in `LANES` cells or more."""
    rates, group, mesh, room, out = borrowed((rates, group, mesh, room, out))
    (bordered, weights), (survival, years) = mesh, room
    nodes, states, cells = len(weights), len(group.states), rates.widths.shape[1]
    for first in range(0, cells, LANES):
        cell = min(first, cells - LANES)
        for square in range(len(survival)):
            _survival(rates, square, group.states, bordered, cell, survival[square])
        for i in range(states):
            for m in range(nodes + 1):
                _years(survival, m, i, weights, load(rates.widths, 0, cell), years)
                _outcomes(years, m, group.states[i], group, rates, cell, out)
