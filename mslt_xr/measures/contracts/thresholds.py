"""Amounts that change within a Lexis square, as at the end of a deferred period of four weeks.

The walk gives such an amount its new value only from the next square on. What is missing is the
change times the exposure in a *window*: from the threshold to the end of its square. That exposure
is a plain exponential integral, but has kinks in the moment of entry, so it is projected on the
nodes, and not just taken at them.
"""

from typing import NamedTuple

import numpy as np

from ...engine.chain import Chain
from ...engine.exact_step import EntrantsStep
from ...engine.matrices import Matrices
from ...engine.stages import FIRST, SECOND
from ...engine.step import Step


class Window(NamedTuple):
    """What a `Step` has of those who are in the window."""

    exposure: Matrices  # [row, part, state]
    at_start: Matrices  # [row, state]
    at_end: Matrices

    @property
    def years(self) -> Matrices:
        return self.exposure.sum(axis=1)


def window(chain: Chain, step: Step, threshold: float) -> Window:
    """No move may keep the clock running, so that a spell is in one state."""
    plan, grid, mesh, live = chain.plan, chain.plan.grid, chain.batch.mesh, chain.live
    (count, strata, classes), is_entrants = step.cells.shape, isinstance(step, EntrantsStep)
    squares = np.array([[-1], [0]]) if is_entrants else plan.classes.squares
    is_in = squares // grid.cuts == int(threshold / float(grid.side))
    own = np.flatnonzero(is_in.any(axis=0))

    # Arrays run over (step, stratum, class, moment of entry), and times are from the step's start.
    bounds = np.arange(count)[:, None, None] + grid.steps * (step.stage is not plan.closed)
    began = (
        grid.ticks_at(bounds - squares[FIRST, own] - back) - grid.ticks_at(bounds)
        for back in (1, 0)
    )
    earliest, latest = (grid.years(ticks)[..., None] + threshold for ticks in began)
    width = step.stage.widths[:, None, None, None]
    exits = -step.process.running[:, range(live), range(live)].dense()
    exits = exits.reshape(len(exits), live, count, strata, classes, 1)[..., own, :]

    rows = []
    if mesh is not None:
        kinks = np.concatenate([-earliest, width - earliest], axis=-1) / (latest - earliest)
        moments, to_nodes = mesh.projection(kinks)
        reached = earliest + moments * (latest - earliest)
        first = 0 * exits[0] if is_entrants else exits[FIRST]
        parts = _spell(first, exits[-1 if is_entrants else SECOND], moments * width, reached, width)
        parts *= is_in[[FIRST, SECOND, FIRST, SECOND]][:, None, None, None, own, None]
        rows.append(np.einsum("qiksce,kcem->mqiksc", parts, to_nodes[:, 0]))
    if not is_entrants:  # a spell that began at a bound
        rate = exits[2 if len(exits) > 2 else FIRST]
        parts = _spell(rate, rate, width, latest, width) * is_in[FIRST, own, None]
        rows.append(parts[None, ..., 0])
    by_node = np.zeros((sum(map(len, rows)), 4, live, count, strata, classes))
    by_node[..., own] = np.concatenate(rows)

    found = Matrices.of(by_node.reshape(*by_node.shape[:3], -1))
    found = Matrices(found.index.swapaxes(1, 2)[..., None], found.values)
    found = found.only(np.eye(live, dtype=bool)[:, None]).reshape(-1, 4, live)
    if isinstance(step, EntrantsStep):
        found = (step.entries @ found.reshape(len(found), -1)).reshape(-1, 4, live)
        return Window(found[:, SECOND, None], found[:, 2], found[:, 3])
    exposure = found[:, [FIRST, SECOND, FIRST][: len(step.parts)]]
    if len(step.parts) > 2:  # in a select table, those spells have a third square
        at_a_bound = np.arange(len(found))[:, None] >= len(found) - live
        exposure = exposure.only(np.where(at_a_bound, [0, 0, 1], [1, 1, 0])[..., None])
    return Window(exposure, found[:, 2], found[:, 3])


def _spell(
    first: np.ndarray,
    second: np.ndarray,
    crossed: np.ndarray,
    reached: np.ndarray,
    width: np.ndarray,
) -> np.ndarray:
    """Give, past the threshold: the years on each square, and who is there at the start and end.

    The spell has the `first` exit rate until it has `crossed`, and then the `second`.
    """
    there = np.exp(-first * crossed)
    on_first = _years(first, np.clip(reached, 0, crossed), crossed)
    on_second = there * _years(second, np.clip(reached, crossed, width) - crossed, width - crossed)
    at_end = there * np.exp(-second * (width - crossed)) * (reached < width - 1e-9)
    return np.array(np.broadcast_arrays(on_first, on_second, reached < 1e-9, at_end))


def _years(rate: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Integrate exp(-rate t)."""
    from scipy.special import exprel

    return np.exp(-rate * start) * (stop - start) * exprel(-rate * (stop - start))
