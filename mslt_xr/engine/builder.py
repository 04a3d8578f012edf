"""A stratum's closed steps as planes, in the form that the walk reads."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..kernels.lanes import LANES, aligned, padded
from ..kernels.pattern import Pattern, pattern_of, table, terms
from ..kernels.step import JUMP, build
from .matrices import links
from .plan import Plan, Stage


def cell_offsets(plan: Plan, stage: Stage) -> np.ndarray:
    """Give `Stage.cells` as padded offsets into a stratum's flat schedule."""
    offsets = np.zeros((3, padded(len(stage.widths))), dtype=np.int64)
    offsets[:, : len(stage.widths)] = stage.cells * plan.preserved.size
    return offsets


class _Layout(NamedTuple):
    """The planes of a step, and the terms that the kernels read them by.

    The planes are the step's matrix, then years by (origin, state), then any entries.
    """

    pattern: Pattern
    links: np.ndarray
    entry_terms: np.ndarray
    year_terms: np.ndarray
    ends: int
    planes: int
    keeps: np.ndarray
    restarts: np.ndarray
    entries: np.ndarray
    years: np.ndarray
    open_years: np.ndarray
    onward: np.ndarray


@lru_cache(maxsize=32)
def _layout(moves: bytes, live: int, second_moves: bool, count_entries: bool) -> _Layout:
    possible, preserved = np.frombuffer(moves, dtype=bool).reshape(2, live, -1)
    states = possible.shape[1]
    listed = list(links(possible, preserved, second_moves))
    direct = np.zeros((live + states, live + states), dtype=bool)
    for link in listed:
        direct[link.row, link.column] = True
    timed = np.arange(live + states) < live * (1 + second_moves)
    pattern = pattern_of(direct, live, timed)
    plane = pattern.plane
    ends = np.argwhere(plane[:live] >= 0).tolist()

    def year(i: int, j: int) -> int:
        return len(ends) + i * live + j % live

    # Entries are the exposure times each move's rate. Without second or preserving moves they
    # are the restarts, and need no planes of their own.
    entry_planes: dict[tuple[int, int], int] = {}
    entry_terms = []
    if count_entries and (second_moves or preserved.any()):
        for i, link in ((i, link) for i in range(live) for link in listed):
            if plane[i, link.row] >= 0:
                free = len(ends) + live * live + len(entry_planes)
                out = entry_planes.setdefault((i, link.destination), free)
                entry_terms.append((out, plane[i, link.row], plane[link.row, link.column]))

    lived = [(i, j) for i, j in ends if j < 2 * live]
    pairs = [(i, j) for i in range(live) for j in range(live)]
    within = sorted({(i, j % live) for i, j in lived})
    # Row 0 of the right-hand factor is the width. Row 1 is zero: it clears the other planes.
    year_terms = [(year(i, j), plane[i, j], 0) for i, j in lived]
    year_terms += [(year(i, j), 0, 1) for i, j in set(pairs) - set(within)]
    return _Layout(
        pattern=pattern,
        links=table(
            (
                (plane[i, j], plane[i, i], origin * states + destination, first, second, timed[j])
                for i, j, origin, destination, first, second in sorted(listed)
            ),
            6,
        ),
        entry_terms=terms(entry_terms),
        year_terms=terms(year_terms),
        ends=len(ends),
        planes=len(ends) + live * live + len(entry_planes),
        keeps=table([(i, plane[i, j], j) for i, j in ends if j < live], 3),
        restarts=table([(i, plane[i, j], j - live) for i, j in ends if j >= live], 3),
        entries=table([(i, out, states + j) for (i, j), out in entry_planes.items()], 3),
        years=table([(i, year(i, j), 2 * states + j) for i, j in within], 3),
        open_years=table([(i, year(i, j), 2 * states + j) for i, j in pairs], 3),
        onward=table([(i, plane[i, j], j) for i, j in lived], 3),
    )


class Builder:
    """Builds the closed steps of one stratum after another, in the same memory."""

    def __init__(
        self,
        plan: Plan,
        stage: Stage,
        moves: np.ndarray,
        reach: np.ndarray,
        entries: bool,
        years: bool,
    ) -> None:
        """`moves` stacks the possible and the preserved ones. The flags ask for planes."""
        self.stage = stage
        self.layout = _layout(moves.tobytes(), plan.live, stage.second_moves, entries)
        self._year_terms = self.layout.year_terms[: None if years else 0]
        cells = len(stage.widths)
        self.planes = aligned(self.layout.planes, padded(cells + plan.classes))
        self.years = self.planes[self.layout.ends :][: plan.live**2]
        self.last = self.years[:, cells : cells + plan.classes]
        self._cells = cell_offsets(plan, stage)
        used = np.flatnonzero(np.arange(plan.classes) < reach[:-1, None])
        self._tiles = LANES * np.flatnonzero(np.bincount(used // LANES))
        self._scales = np.zeros((2, padded(cells)))
        self._scales[0, :cells] = 1 if stage.rule == JUMP else stage.widths
        self._scales[1, :cells] = stage.widths
        self._work = tuple(aligned(5, max(2, len(self.layout.pattern.identity)), LANES))
        self._zeros = np.zeros(max(self.layout.planes, len(self.layout.pattern.identity)))

    def build(self, rates: np.ndarray) -> None:
        layout = self.layout
        build(
            self.stage.rule,
            self.stage.trapezoid,
            tuple(layout.pattern),
            rates.reshape(-1),
            self._tiles,
            self._cells,
            self._scales,
            layout.links,
            layout.entry_terms,
            self._year_terms,
            layout.ends,
            self._work,
            self._zeros,
            self.planes,
        )
