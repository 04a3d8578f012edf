"""The open last age interval: one step, repeated until everybody is absorbed."""

from typing import Any

import numpy as np

from ..core.errors import InputError, show
from .batch import Batch
from .matrices import Matrices
from .stages import FIRST
from .step import Step


class OpenAge:
    """The sum of all powers of a step, whose unknowns run over (row, step, stratum, class).

    Where the exact model has cut its squares, a few steps take turns.

    With the exponential step and stopped clocks this is the papers' L = M^-1 l.
    """

    def __init__(self, batch: Batch, steps: list[Step]) -> None:
        from scipy.sparse import diags_array

        self.steps = steps
        running, stage = steps[0], steps[0].stage
        cuts, strata, classes = running.cells.shape
        self._cells, self._first = running.cells.size, strata * classes
        kept, stratum, restarted = (own.astype(int) for own in running.successors)
        this, onward = np.arange(cuts)[:, None], np.roll(np.arange(cuts), -1)[:, None] * len(kept)
        rows = len(running.enters)
        step, absorbed = _sparse(running.stay, onward + kept, self._cells), _leaving(running)
        if len(steps) == 1:
            step += _sparse(running.enters, onward + restarted[stratum], self._cells)
        else:
            self._enters = _sparse(running.enters, this * strata + stratum, cuts * strata)
            self._arrives = _sparse(steps[1].stay, onward + restarted, self._cells)
            step += self._enters @ self._arrives
            absorbed += abs(self._enters) @ _leaving(steps[1])

        # Nobody is in the classes that are not needed, whose rates may be anything.
        used = np.tile(batch.plan.needed.ravel()[stage.cells[FIRST, 0]], rows * cuts * strata)
        self._step = (diags_array(used.astype(float)) @ step).tocsc()
        self._step.eliminate_zeros()
        ends = ~used | (absorbed > 0)
        if batch.force is not None:
            ends |= np.tile(np.repeat(batch.force[batch.strata, -1] > 0, classes), rows * cuts)
        self._check_way_out(batch, ends)
        self._factors: dict[int, Any] = {}
        if batch.force is not None and (batch.force[batch.strata, -1] < 0).any():
            self._check_interest()

    def _check_interest(self) -> None:
        """A sum that grows without bound has a solution too, but a negative one."""
        if (self._factorised(1).solve(np.ones(self._step.shape[0])) < 0).any():
            raise InputError(
                "Negative interest makes payments grow faster than people leave the open last age "
                "interval, so the value would be infinite.",
                "Use a higher {interest}, or pass {open_ended}.",
                open_ended=False,
            )

    def _check_way_out(self, batch: Batch, ends: np.ndarray) -> None:
        from scipy.sparse import block_array, csc_array
        from scipy.sparse.csgraph import breadth_first_order

        out, plan, running = len(ends), batch.plan, self.steps[0]
        graph = block_array(
            [[abs(self._step), csc_array(ends[:, None])], [None, csc_array((1, 1))]]
        )
        trapped = np.ones(out + 1, dtype=bool)
        trapped[breadth_first_order(graph.T.tocsr(), out, return_predecessors=False)] = False
        if trapped.any():
            row, cell = divmod(int(trapped.argmax()), self._cells)
            stratum, own = divmod(cell % self._first, plan.classes.count)
            copies = running.stay.shape[1] // plan.live
            state = plan.labels.live[row // copies % plan.live]
            duration = plan.grid.in_state(plan.classes.squares[FIRST, own])
            since = f" at duration {show(duration)}" if plan.classes.count > 1 else ""
            raise InputError(
                f"The last age interval, from {show(running.stage.ages[0])}, is open, but there "
                f"is no way from {show(state)}{since}{batch.place(batch.strata[stratum])} to an "
                "absorbing state in it, so the years lived would be infinite.",
                "Give it a way out, such as death, or pass {open_ended}.",
                open_ended=False,
            )

    def _factorised(self, steps: int) -> Any:
        """Factorise I less so many steps."""
        from scipy.sparse import eye_array
        from scipy.sparse.linalg import matrix_power, splu

        if steps not in self._factors:
            power = self._step if steps == 1 else matrix_power(self._step, steps)
            self._factors[steps] = splu((eye_array(power.shape[0]) - power).tocsc())
        return self._factors[steps]

    def yielded(self, yields: list[Matrices]) -> np.ndarray:
        """Give what a whole step yields, with its entrants, as ``[unknown, column]``."""
        running, *entrants = (_by_unknown(own.dense()) for own in yields)
        return running + self._enters @ entrants[0] if entrants else running

    def total(self, yielded: list[np.ndarray], repeating: bool = True) -> np.ndarray:
        """Give ``[row, column, cell]``: the expected total of what the steps yield in turn."""
        total = yielded[-1]
        for earlier in reversed(yielded[:-1]):
            total = earlier + self._step @ total
        if repeating:
            total = self._factorised(len(yielded)).solve(total)
        return _by_row(total, self._cells)

    def entering(self, total: np.ndarray, yields: Matrices) -> np.ndarray:
        """Give the total from the start of the entrants' step, given that step's yields."""
        return yields.dense() + _by_row(self._arrives @ _by_unknown(total), yields.cells)

    def visits(self, people: np.ndarray) -> list[np.ndarray]:
        """Give how often each step is begun by ``people[cohort, row, cell]``, in the same form."""
        people = np.pad(people, [(0, 0), (0, 0), (0, self._cells - self._first)])
        begun = self._factorised(1).solve(people.reshape(len(people), -1).T, trans="T")
        steps = [begun] if len(self.steps) == 1 else [begun, self._enters.T @ begun]
        return [
            own.T.reshape(len(people), -1, step.cells.size)
            for own, step in zip(steps, self.steps, strict=True)
        ]


def _sparse(matrix: Matrices, targets: np.ndarray, target_cells: int) -> Any:
    """Make one matrix of all cells, each of which leads to its target."""
    from scipy.sparse import csr_array

    (blocks, height, width), cells = (1, *matrix.shape)[-3:], matrix.cells
    *listed, _, values = matrix.entries()
    rows, columns, starts = (own.astype(int)[:, None] for own in listed)
    places = (
        (rows * cells + np.arange(cells)).ravel(),
        (columns * target_cells + targets.ravel()).ravel(),
    )
    shape = blocks * height * cells, blocks * width * target_cells
    return csr_array((values[starts + np.arange(cells)].ravel(), places), shape=shape)


def _leaving(step: Step) -> np.ndarray:
    return np.abs(step.absorbed.dense()).sum(axis=1).ravel()


def _by_unknown(values: np.ndarray) -> np.ndarray:
    rows, columns, cells = values.shape
    return values.transpose(0, 2, 1).reshape(rows * cells, columns)


def _by_row(values: np.ndarray, cells: int) -> np.ndarray:
    return values.reshape(len(values) // cells, cells, values.shape[1]).transpose(0, 2, 1)
