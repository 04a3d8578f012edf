"""A few strata whose steps are built and walked together."""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ...core.memory import check_fits
from ...kernels.lanes import LANES
from ...kernels.step import JUMP
from ..grid import coarser
from ..limits import cell_widths, one_step
from ..matrices.collocation import transit
from ..matrices.matrix import Matrix
from ..matrices.tape import Tape
from ..plan import Plan
from ..stages import FIRST, NODES, Stage
from ..steps.categories import CategoryLeg, category_parts
from ..steps.leg import Leg
from ..steps.mesh import Mesh, meshes_for
from ..steps.moves import Cells, Part, Process, Variant
from ..steps.nodes import ENTRANTS_PARTS, ClassLeg, Crossing, EntrantsLeg, class_parts

#: The size that a batch's matrices aim at: to stay near the cache, yet outweigh Python's work.
BATCH_BYTES = 12 * 2**20
#: The same where that work is done only once, on a `Tape`.
PIECE_BYTES = 2**20

# The C library gives freed memory back to the system, to be faulted in again page by page, unless
# it has seen a larger block freed. This one, never touched, keeps a batch's memory for the next.
np.empty(5 * BATCH_BYTES // 2, dtype=np.uint8)


@dataclass
class Batch:
    """Some `strata` of ``rates[stratum, age, duration, origin, destination]``."""

    plan: Plan
    rates: np.ndarray
    highest: np.ndarray  # [stratum, duration, origin, destination] bounds the rates at all ages
    peak: np.ndarray  # [origin, destination] and one for all strata and durations
    possible: np.ndarray  # [origin, destination] the moves that the steps allow for
    first: int  # the first bound at which anybody starts
    place: Callable[[int], str]  # words a stratum for a message
    force: np.ndarray | None = None  # [stratum] of interest
    strata: np.ndarray = field(default_factory=lambda: np.arange(0))
    mesh: Mesh | None = None
    chances: np.ndarray | None = None  # the rates as probabilities, if the closed steps take such
    _moves: dict[tuple[bool, tuple[Part, ...]], Matrix] = field(default_factory=dict, init=False)
    _transits: dict[Hashable, Matrix] = field(default_factory=dict, init=False)

    def split(self, steps: int | None = None) -> Iterator["Batch"]:
        """Cut all the strata into batches, which will hold so many `steps` at once; by default all.

        A stratum's mesh depends on its own rates alone.
        """
        plan = self.plan
        groups: dict[Mesh | None, np.ndarray] = {None: np.arange(len(self.rates))}
        if plan.closed.rule == NODES:
            fastest = _fastest_rates(self.highest) + (0 if self.force is None else self.force)
            groups = meshes_for(fastest, float(plan.grid.unit), plan.tolerance)

        rates, chances = np.ascontiguousarray(self.rates), None
        if plan.closed.rule == JUMP and not plan.labels.probability:
            chances = one_step(rates, cell_widths(plan)[:, None, None, None])
        for mesh, strata in groups.items():
            size = self.bytes_a_cell(mesh) * plan.classes.count * (plan.grid.steps + 1)
            if size > BATCH_BYTES:
                what = f"The steps of one stratum{self.place(strata[0])}"
                check_fits(size, what, self._advice(mesh))
            if steps is not None:
                size = size // (plan.grid.steps + 1) * (steps + 1)
            length = _even_length(len(strata), BATCH_BYTES // size)
            for first in range(0, len(strata), length):
                some = strata[first : first + length]
                yield replace(self, rates=rates, chances=chances, strata=some, mesh=mesh)

    def in_pieces(self, work: Callable[["Batch"], None]) -> None:
        """Do some `work` for the first few strata, and repeat its `Tape` for the others.

        The last piece may overlap the one before it.
        """
        plan, count = self.plan, len(self.strata)
        size = self.bytes_a_cell(self.mesh) * plan.classes.count * (plan.grid.steps + 1)
        classes = plan.classes.count  # few of them need several strata to fill a vector
        fewest = 2 * LANES // classes if 2 * classes <= LANES else 1
        length = _even_length(count, max(PIECE_BYTES // size, fewest))
        piece = replace(self, strata=self.strata[:length].copy())
        tape = Tape(work, piece)
        for first in range(length, count, length):
            piece.strata[:] = self.strata[min(first, count - length) :][:length]
            tape.repeat()

    def bytes_a_cell(self, mesh: Mesh | None) -> int:
        """Estimate the size of the matrices of one step, stratum and class."""
        plan, moves = self.plan, int(self.possible.sum())
        planes = (3 if plan.closed.second_moves else 1) * plan.preserved.size + moves
        if mesh is not None:
            planes += (
                2 * (mesh.size + 1) ** 2 * (plan.live + int(self.possible[:, : plan.live].sum()))
            )
        return 8 * planes

    def _advice(self, mesh: Mesh | None) -> str:
        if mesh is not None and mesh.layers:
            return "Very high rates need many nodes. Merge the states that they join."
        return coarser(self.plan.labels, self.plan.grid.unit)

    def only(self, strata: np.ndarray) -> "Batch":
        """Keep some strata of a whole block, which is yet to be split."""
        rates, highest = self.rates[strata], self.highest[strata]
        return replace(self, rates=rates, highest=highest, place=lambda at: self.place(strata[at]))

    def first_spells(self) -> "Batch":
        return replace(self, plan=self.plan.first_spells(), mesh=None)

    def cells(self, stage: Stage) -> Cells:
        """Give a stage's cells. Only those that somebody can reach are read."""
        plan = self.plan
        spent = plan.classes.squares[FIRST]
        order = np.argsort(spent, kind="stable")
        reachable = np.full(len(stage.ages), stage.followed.sum())
        if stage is plan.closed:
            since = np.arange(len(stage.ages)) - self.first
            longest = spent[plan.start] + since
            reached = np.searchsorted(spent[order], longest, side="right")
            reachable = np.minimum(reachable, reached) * (since >= 0)
        return Cells(self.strata, stage.cells, reachable, order)

    def legs(self, stage: Stage, variant: Variant) -> list[Leg]:
        """Build a stage's steps."""
        cells = self.cells(stage)
        if stage.rule != NODES:
            moves = self._read(stage, cells, category_parts(stage))
            process = Process.of(moves, self.plan.preserved, variant)
            force = None if self.force is None else self.force[self.strata]
            fastest = self.peak.sum(axis=1).max()
            return [CategoryLeg(stage, cells, moves, process, variant, force, fastest)]

        parts, entrants = class_parts(self.plan.labels.select), cells.of_entrants()
        moves = self._read(stage, cells, parts)
        first_moves = self._read(stage, entrants, ENTRANTS_PARTS)
        return [
            ClassLeg(stage, cells, parts, moves, self._crossing(moves, variant)),
            EntrantsLeg(stage, entrants, first_moves, self._crossing(first_moves, variant)),
        ]

    def _crossing(self, moves: Matrix, variant: Variant) -> Crossing:
        """Variants share a transit, unless a move that they divert might have kept the clock."""
        assert self.mesh is not None
        process = Process.of(moves, self.plan.preserved, variant)
        process = process.varied(self.force is not None, variant.clock)
        key = moves, variant.clock
        if key not in self._transits or self.plan.preserved.any():
            self._transits[key] = transit(process.running, self.mesh.bordered, moves.cells)
        return Crossing(process, self.mesh, self._transits[key])

    def _read(self, stage: Stage, cells: Cells, parts: tuple[Part, ...]) -> Matrix:
        key = stage is self.plan.closed, parts
        if key not in self._moves:
            table = self.chances if stage.rule == JUMP and self.chances is not None else self.rates
            force = None if self.force is None else self.force[self.strata]
            self._moves[key] = cells.read(table, self.possible, parts, force)
        return self._moves[key]


def _even_length(count: int, most: int) -> int:
    """Give the length that cuts a count into the fewest parts of at `most` that, and evenly."""
    return math.ceil(count / math.ceil(count / max(most, 1)))


def _fastest_rates(highest: np.ndarray) -> np.ndarray:
    """Bound, for each stratum, how fast any flow can change.

    That is the highest exit rate, and the next highest between live states, as people can go round.
    """
    live = highest.shape[-2]
    between = np.sort(highest[..., :live].sum(axis=-1).max(axis=1), axis=1)
    return highest.sum(axis=-1).max(axis=(1, 2)) + between[:, -2:-1].sum(axis=1)
