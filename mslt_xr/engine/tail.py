"""The open last age interval: one step, repeated until everybody is absorbed."""

from collections.abc import Callable

import numpy as np

from ..core.errors import InputError, show
from .matrices import Matrix
from .plan import Plan, Stage


class Repetition:
    """The sum of all powers of a step, for cells ``stratum * classes + class``.

    With the exponential step and stopped clocks this is the papers' L = M^-1 l.
    """

    def __init__(
        self, plan: Plan, stage: Stage, ends: Matrix, place: Callable[[int], str], leaks: bool
    ) -> None:
        """`leaks` says that the step loses weight everywhere, as it does when discounted."""
        from scipy.sparse import csc_array, eye_array
        from scipy.sparse.csgraph import breadth_first_order
        from scipy.sparse.linalg import splu

        live, cells = plan.live, len(ends[0, 0])
        stratum, clock = np.divmod(np.arange(cells), plan.classes)
        used = plan.needed.ravel()[stage.cells[0]][clock]
        kept = stratum * plan.classes + stage.following[clock]
        restarted = stratum * plan.classes + stage.restart
        out = live * cells  # one node for all absorbing states
        rows, columns, values = [], [], []
        for (i, j), value in ends.items():
            rows.append(i * cells + np.arange(cells))
            column = (j % live) * cells + (kept if j < live else restarted)
            columns.append(np.where(used & (j < 2 * live), column, out))
            values.append(np.where(used, value, 1.0))
        step = csc_array(
            (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))),
            shape=(out + 1, out + 1),
        )
        step.eliminate_zeros()

        trapped = np.full(out + 1, not leaks)
        trapped[breadth_first_order(step.T, out, return_predecessors=False)] = False
        if trapped.any():
            state, cell = divmod(int(trapped.argmax()), cells)
            duration = plan.grid.years(plan.squares[0, clock[cell]])
            since = f" at duration {show(duration)}" if plan.classes > 1 else ""
            raise InputError(
                f"The last age interval, from {show(stage.ages[0])}, is open, but there is no way "
                f"from {show(plan.labels.live[state])}{since}{place(stratum[cell])} to an "
                "absorbing state in it, so the years lived would be infinite. Give it a way out, "
                "such as death, or pass open_ended=False."
            )
        self._factors = splu(csc_array(eye_array(out) - step[:out, :out]))

    def total(self, yields: np.ndarray) -> np.ndarray:
        """Give the expected total of ``yields[state, column, cell]``, which each step yields."""
        live, columns, cells = yields.shape
        flat = yields.transpose(0, 2, 1).reshape(live * cells, columns)
        return self._factors.solve(flat).reshape(live, cells, columns).transpose(0, 2, 1)

    def visits(self, shares: np.ndarray) -> np.ndarray:
        """Give the expected number of steps begun in each ``[state, cell]``, from first shares."""
        return self._factors.solve(shares.ravel(), trans="T").reshape(shares.shape)
