"""A few strata whose steps are built and walked together."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..core.memory import check_fits
from ..core.remedies import Remedy
from .exact_step import ENTRANTS_PARTS, ClassStep, EntrantsStep, class_parts
from .limits import cell_widths, one_step
from .matrices import Matrices, closure
from .mesh import Mesh, meshes_for
from .papers_step import PapersStep, papers_parts
from .plan import Plan
from .process import Cells, Change, Part, Process
from .stages import JUMP, NODES, Stage
from .step import Step

#: The size that a batch's matrices aim at: to stay near the cache, yet outweigh Python's work.
BATCH_BYTES = 16 * 2**20

# The C library gives freed memory back to the system, to be faulted in again page by page, unless
# it has seen a larger block freed. This one, never touched, keeps a batch's memory for the next.
np.empty(30 * 2**20, dtype=np.uint8)


@dataclass
class Batch:
    """Some `strata` of ``rates[stratum, age, duration, origin, destination]``."""

    plan: Plan
    rates: np.ndarray
    highest: np.ndarray  # [stratum, duration, origin, destination] bounds the rates at all ages
    peak: np.ndarray  # [origin, destination] and one for all strata and durations
    entries: np.ndarray  # the bounds at which cohorts start
    place: Callable[[int], str]  # words a stratum for a message
    force: np.ndarray | None = None  # [stratum, step] of interest; last, in an open interval
    strata: np.ndarray = field(default_factory=lambda: np.arange(0))
    mesh: Mesh | None = None
    chances: np.ndarray | None = None  # the rates as probabilities, if the closed steps take such

    @property
    def first(self) -> int:
        return int(self.entries.min())

    def split(self, steps: int | None = None, copies: int = 1) -> Iterator["Batch"]:
        """Cut all the strata into batches, which will hold so many `steps` at once; by default all.

        A measure that needs several times the room of the steps asks for so many `copies`. A
        stratum's mesh depends on its own rates alone.
        """
        plan = self.plan
        groups: dict[Mesh | None, np.ndarray] = {None: np.arange(len(self.rates))}
        if plan.closed.rule == NODES:
            fastest = _fastest_rates(self.highest)
            fastest += 0 if self.force is None else np.abs(self.force).max(axis=1)
            widest = plan.grid.years(np.diff(plan.grid.offsets, append=plan.grid.square)).max()
            groups = meshes_for(fastest * widest, plan.tolerance)

        rates, chances = np.ascontiguousarray(self.rates), None
        if plan.closed.rule == JUMP and not plan.labels.probability:
            chances = one_step(rates, cell_widths(plan)[:, None, None, None])
        for mesh, strata in groups.items():
            size = (
                self.bytes_a_cell(mesh)
                * plan.classes.count
                * ((steps or plan.grid.steps) + plan.grid.cuts)
            )
            check_fits(size, f"The steps of one stratum{self.place(strata[0])}", self._advice(mesh))
            most = max(BATCH_BYTES // (size * copies), 1)
            for some in np.array_split(strata, math.ceil(len(strata) / most)):
                yield replace(self, rates=rates, chances=chances, strata=some, mesh=mesh)

    def bytes_a_cell(self, mesh: Mesh | None) -> int:
        """Estimate the size of the matrices of one step, stratum and class."""
        live, moves = self.plan.live, int(np.count_nonzero(self.peak))
        if mesh is None:
            return 8 * (4 * moves + (6 if self.plan.closed.second_moves else 2) * self._reach)
        return 8 * (6 * moves + (mesh.size + 1) * ((mesh.size + 2) * moves + 6 * live))

    @property
    def _reach(self) -> int:
        return int(closure(self.peak[:, : self.plan.live] > 0).sum())

    def _advice(self, mesh: Mesh | None) -> str | Remedy:
        if mesh is not None and mesh.layers:
            return "Very high rates need many nodes. Merge the states that they join."
        return self.plan.way_to_less(self.plan.grid)

    def only(self, strata: np.ndarray) -> "Batch":
        """Keep some strata of a whole block, which is yet to be split."""
        rates, highest = self.rates[strata], self.highest[strata]
        return replace(self, rates=rates, highest=highest, place=lambda at: self.place(strata[at]))

    def first_spells(self) -> "Batch":
        return replace(self, plan=self.plan.first_spells(), mesh=None)

    def steps(self, stage: Stage, change: Change) -> list[Step]:
        """Build a stage's steps: the classes', and in the exact model the entrants' too."""
        cells = Cells(self.strata, stage.cells)
        if stage.rule != NODES:
            moves, process, force = self._read(stage, cells, papers_parts(stage), change)
            return [PapersStep(stage, cells, moves, process, force, change.timer)]

        assert self.mesh is not None
        parts = class_parts(self.plan.labels.select)
        moves, process, force = self._read(stage, cells, parts, change)
        process = process.varied(force, change.timer)
        running = ClassStep(stage, cells, parts, moves, process, self.mesh)

        cells = Cells(self.strata, stage.cells[..., :1])  # entrants have no class yet
        moves, process, force = self._read(stage, cells, ENTRANTS_PARTS, change)
        process = process.varied(force, change.timer)
        return [running, EntrantsStep(stage, cells, moves, process, self.mesh)]

    def _read(
        self, stage: Stage, cells: Cells, parts: tuple[Part, ...], change: Change
    ) -> tuple[Matrices, Process, np.ndarray | None]:
        """Give the cells' moves, their process, and their force of interest."""
        table = self.chances if stage.rule == JUMP and self.chances is not None else self.rates
        moves = cells.read(table, self.peak > 0, parts)
        if not stage.followed.all():
            moves *= cells.spread(stage.followed[None, None])
        process = Process.of(moves, self.plan.preserved, change.diverted)
        return moves, process, self.force_in(stage, cells)

    def force_in(self, stage: Stage, cells: Cells) -> np.ndarray | None:
        if self.force is None:
            return None
        steps = np.s_[:-1] if stage is self.plan.closed else np.s_[-1:]
        return cells.spread(self.force[self.strata, steps].T[..., None])


def _fastest_rates(highest: np.ndarray) -> np.ndarray:
    """Bound, for each stratum, how fast any flow can change.

    That is the highest exit rate, and the next highest between live states, as people can go round.
    """
    live = highest.shape[-2]
    between = np.sort(highest[..., :live].sum(axis=-1).max(axis=1), axis=1)
    return highest.sum(axis=-1).max(axis=(1, 2)) + between[:, -2:-1].sum(axis=1)
