"""One cohort along its line through the lattice: where it is, and what it is worth."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from .lattice import HalfStep, Lattice


class Lifeline:
    """A cohort that enters at the first age in the middle of a step, under rates that never change.

    At the end of its step n it is in the middle of the n-th step of age. A *class* is one step of
    time in state, and the last class is open.
    """

    def __init__(self, lattice: Lattice, rates: np.ndarray, timed: np.ndarray, steps: int) -> None:
        self.timed, self.last_cell = timed, len(lattice.age) - 1
        self.per_cell = steps // lattice.age.per_year
        self.classes = len(lattice.duration) * steps // lattice.duration.per_year
        half = HalfStep.of(rates, timed, steps)
        cells = np.arange(self.classes) * lattice.duration.per_year // steps
        self.keep, self.leave = (
            np.moveaxis(own, -1, 0).take(cells, -1) for own in (half.keep, half.leave)
        )
        self.mix = half.mix.swapaxes(0, 1)

    def cell(self, step: int) -> int:
        """Give the age cell that the cohort is in at the end of a step."""
        return min(step // self.per_cell, self.last_cell)

    def follow(self, start: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Follow ``start[p, cohort, state]`` for ever.

        Gives ``[p, cohort, timed state, class]`` and ``[p, cohort, state]`` after each step.
        """
        old, new = np.zeros((*start.shape[:2], len(self.timed), self.classes)), start
        for step in count():
            if step:
                old, new = self._forward(old, new, self.cell(step - 1))
                last = old[..., -1].copy()
                old[..., 1:], old[..., 0] = old[..., :-1], 0
                old[..., -1] += last
            old, new = self._forward(old, new, self.cell(step))
            old[..., 0] += new[..., self.timed]
            new[..., self.timed] = 0
            present = new.copy()
            present[..., self.timed] = old.sum(axis=-1)
            yield old, present

    def _forward(
        self, old: np.ndarray, new: np.ndarray, cell: int
    ) -> tuple[np.ndarray, np.ndarray]:
        middle = (new + np.einsum("pktc,ptjc->pkj", old, self.leave[cell])) @ self.mix[cell]
        return old * self.keep[cell][:, None], 2 * middle - new

    def worth(
        self, gains: np.ndarray, discount: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Walk back from the last step of ``gains[step, p, state]``, by the transposed steps.

        Gives, for the end of each step, the worth of ``[p, timed state, class]`` and of
        ``[p, state]`` for the other states. Half of that step's own gain is still to come.
        """
        old, new = np.zeros(self.keep.shape[1:]), np.zeros(gains.shape[1:])
        for step in reversed(range(len(gains))):
            half = gains[step] / 2
            old, new = old + half[:, self.timed, None], new + half
            yield old, new
            old, new = old + half[:, self.timed, None], new + half
            new[:, self.timed] = old[..., 0]
            old, new = self._back(old, new, self.cell(step))
            old[..., :-1] = old[..., 1:]
            old, new = self._back(old, new, self.cell(max(step - 1, 0)))
            old, new = old * discount[:, None, None], new * discount[:, None]

    def _back(self, old: np.ndarray, new: np.ndarray, cell: int) -> tuple[np.ndarray, np.ndarray]:
        middle = 2 * np.einsum("pij,pj->pi", self.mix[cell], new)
        entering = np.einsum("ptjc,pj->ptc", self.leave[cell], middle)
        return old * self.keep[cell] + entering, middle - new
