"""A few strata whose steps are built and walked together."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ...core.memory import check_fits
from ...kernels.step import JUMP
from ..grid import coarser
from ..limits import cell_widths, one_step
from ..matrices.matrix import Matrix
from ..plan import Plan
from ..stages import FIRST, NODES, Stage
from ..steps.categories import CategoryLeg, category_parts
from ..steps.leg import Leg
from ..steps.mesh import Mesh, choose_mesh
from ..steps.moves import Cells, Part, Process, Variant
from ..steps.nodes import ENTRANTS_PARTS, ClassLeg, EntrantsLeg, class_parts

#: The size that a batch's matrices aim at: to stay in the cache, yet outweigh Python's overhead.
BATCH_BYTES = 12 * 2**20


@dataclass
class Batch:
    """Some `strata` of ``rates[stratum, age, duration, origin, destination]``."""

    plan: Plan
    rates: np.ndarray
    peak: np.ndarray  # [origin, destination] at least as high as each move's rates
    possible: np.ndarray  # [origin, destination] the moves that the steps allow for
    first: int  # the first bound at which anybody starts
    place: Callable[[int], str]  # words a stratum for a message
    force: np.ndarray | None = None  # [stratum] of interest
    strata: np.ndarray = field(default_factory=lambda: np.arange(0))
    mesh: Mesh | None = None
    _moves: dict[tuple[bool, tuple[Part, ...]], Matrix] = field(default_factory=dict, init=False)

    def split(self, fastest: np.ndarray | None = None) -> Iterator["Batch"]:
        """Cut all the strata into batches. A stratum's mesh depends on its own rates alone."""
        plan = self.plan
        groups: dict[Mesh | None, list[int]] = {None: list(range(len(self.rates)))}
        if plan.closed.rule == NODES:
            fastest = fastest_rates(self.rates) if fastest is None else fastest
            fastest = fastest if self.force is None else fastest + self.force
            groups, width = {}, float(plan.grid.unit)
            for stratum, rate in enumerate(fastest.tolist()):
                groups.setdefault(choose_mesh(rate, width, plan.tolerance), []).append(stratum)

        rates = np.ascontiguousarray(self.rates)
        for mesh, strata in groups.items():
            size = self._bytes_a_stratum(mesh)
            if size > BATCH_BYTES:
                what = f"The steps of one stratum{self.place(strata[0])}"
                check_fits(size, what, self._advice(mesh))
            pieces = min(-(-len(strata) * size // BATCH_BYTES), len(strata))
            for some in np.array_split(np.array(strata), pieces):
                yield replace(self, rates=rates, strata=some, mesh=mesh)

    def _bytes_a_stratum(self, mesh: Mesh | None) -> int:
        plan, moves = self.plan, int(self.possible.sum())
        planes = (3 if plan.closed.second_moves else 1) * plan.preserved.size + moves
        if mesh is not None:
            planes += (
                2 * (mesh.size + 1) ** 2 * (plan.live + int(self.possible[:, : plan.live].sum()))
            )
        return 8 * planes * (plan.grid.steps + 1) * plan.classes.count

    def _advice(self, mesh: Mesh | None) -> str:
        if mesh is not None and mesh.layers:
            return "Very high rates need many nodes. Merge the states that they join."
        return coarser(self.plan.labels, self.plan.grid.unit)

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
            process = Process.of(moves, self.plan.preserved, variant.diverted)
            force = None if self.force is None else self.force[self.strata]
            fastest = self.peak.sum(axis=1).max()
            return [CategoryLeg(stage, cells, moves, process, variant, force, fastest)]

        assert self.mesh is not None
        parts, entrants = class_parts(self.plan.labels.select), cells.of_entrants()
        moves = self._read(stage, cells, parts)
        first_moves = self._read(stage, entrants, ENTRANTS_PARTS)
        return [
            ClassLeg(stage, cells, parts, moves, self._process(moves, variant), self.mesh),
            EntrantsLeg(
                stage, entrants, first_moves, self._process(first_moves, variant), self.mesh
            ),
        ]

    def _process(self, moves: Matrix, variant: Variant) -> Process:
        process = Process.of(moves, self.plan.preserved, variant.diverted)
        return process.varied(self.force is not None, variant.clock)

    def _read(self, stage: Stage, cells: Cells, parts: tuple[Part, ...]) -> Matrix:
        key = stage is self.plan.closed, parts
        if key not in self._moves:
            table = self.rates
            if stage.rule == JUMP and not self.plan.labels.probability:
                table = one_step(table[self.strata], cell_widths(self.plan)[:, None, None, None])
                cells = cells._replace(strata=np.arange(len(table)))
            force = None if self.force is None else self.force[self.strata]
            self._moves[key] = cells.read(table, self.possible, parts, force)
        return self._moves[key]


def highest_by_duration(rates: np.ndarray) -> np.ndarray:
    """Give the highest rates over the ages, as ``[stratum, duration, origin, destination]``."""
    return rates.reshape(*rates.shape[:2], -1).max(axis=1).reshape(len(rates), *rates.shape[2:])


def fastest_rates(rates: np.ndarray) -> np.ndarray:
    """Bound, for each stratum, how fast any flow can change.

    That is the highest exit rate, and the next highest between live states, as people can go round.
    """
    highest, live = highest_by_duration(rates), rates.shape[-2]
    between = np.sort(highest[..., :live].sum(axis=-1).max(axis=1), axis=1)
    return highest.sum(axis=-1).max(axis=(1, 2)) + between[:, -2:-1].sum(axis=1)
