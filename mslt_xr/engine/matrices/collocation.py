"""A generator's transit of a step, on the nodes of a mesh: see `kernels.transit`."""

from typing import NamedTuple

import numpy as np

from ...kernels import transit as kernel
from ...kernels.lanes import LANES, aligned
from ...kernels.planes import ONE, Sums, Terms
from .entries import Entries, closure, remembered, terms_of
from .matrix import Matrix, spans
from .tape import run

#: Groups with more unknowns than this are quicker to invert with LAPACK.
_MOST_UNKNOWNS = 128


class _Layout(NamedTuple):
    entries: Entries
    sizes: np.ndarray
    terms: Terms
    kept: np.ndarray
    members: list[np.ndarray]


def transit(generator: Matrix, bordered: np.ndarray, cells: int) -> Matrix:
    """Give a matrix with a block like `bordered` for each pair of a square generator's states.

    A block's rows are where people join: at each node, then at the step's start. Its columns are
    their years at each node, then their share at the step's end, then their years in all.
    """
    height, width = bordered.shape
    layout = _layout(generator.entries, height, width)
    result, largest = Matrix.empty(layout.entries, cells), int(layout.sizes.max())
    if largest == 1 or largest * (height - 1) <= _MOST_UNKNOWNS:
        scratch = aligned(largest**2 * bordered.size, LANES)
        sums = Sums(layout.terms, generator.values, generator.values)
        groups = kernel.Groups(layout.sizes, sums, layout.kept, bordered, scratch)
        run(kernel.transit, groups, result.planes)
    else:
        run(_fill_whole, generator, bordered, layout, result)
    return result


def _fill_whole(generator: Matrix, bordered: np.ndarray, layout: _Layout, result: Matrix) -> None:
    result.values[:, result.cells :] = 0
    kept = np.split(layout.kept, np.cumsum(layout.sizes**2)[:-1])
    for span in spans(result.cells, layout.sizes.max() * len(bordered)):
        whole, plane = generator.stack(span), 0
        for members, pairs in zip(layout.members, kept, strict=True):
            blocks = _transit_whole(whole[:, members][:, :, members], bordered)
            values = blocks.reshape(len(span), len(pairs), -1)[:, pairs].reshape(len(span), -1)
            result.values[plane : plane + values.shape[1], span.start : span.stop] = values.T
            plane += values.shape[1]


@remembered
def _layout(generator: Entries, height: int, width: int) -> _Layout:
    states, linked = generator.shape[0], generator.mask()
    reach, together = closure(linked), closure(linked | linked.T)
    members = [np.flatnonzero(together[first]) for first in np.unique(together.argmax(axis=1))]
    origins = np.concatenate([np.repeat(group, len(group)) for group in members])
    destinations = np.concatenate([np.tile(group, len(group)) for group in members])
    pair = np.zeros((states, states), dtype=np.int64)
    pair[origins, destinations] = np.arange(len(origins))
    own, ones = pair[generator.rows, generator.columns], np.full(len(generator.planes), ONE)
    terms = terms_of(own, generator.planes, ones, generator.weights, np.arange(len(origins)))

    kept = reach[origins, destinations]
    rows = origins[kept, None, None] * height + np.arange(height)[:, None]
    columns = destinations[kept, None, None] * width + np.arange(width)
    positions = (rows * states * width + columns).ravel()
    entries = Entries.plain((states * height, states * width), positions)
    sizes = np.array([len(group) for group in members])
    return _Layout(entries, sizes, terms, kept, members)


def _transit_whole(generator: np.ndarray, bordered: np.ndarray) -> np.ndarray:
    """Do the same elimination with LAPACK. Gives ``[cell, origin, destination, row, column]``."""
    cells, states, nodes = len(generator), generator.shape[1], len(bordered) - 1
    derivative = np.kron(np.eye(states), bordered[:nodes, :nodes])
    at_nodes = np.linalg.inv(derivative - np.kron(generator, np.eye(nodes)))
    at_nodes = at_nodes.reshape(cells, states, nodes, states, nodes).swapaxes(2, 3)
    joining = np.vstack([np.eye(nodes), -bordered[nodes:, :nodes]])
    reading = np.hstack([np.eye(nodes), bordered[:nodes, nodes:]])
    blocks = joining @ at_nodes @ reading
    blocks[:, range(states), range(states), nodes:, nodes:] += bordered[nodes:, nodes:]
    return blocks
