"""The step of Rajulton, Palloni and Wolf, in which a class has the same rates throughout.

Where people can move again within the step, its generator is Wolf's M*: first the states with the
clock still running, and then the same states as entered during the step (his category Delta).
"""

import numpy as np

from .matrices import Matrices, concatenate, identity
from .process import Cells, Part, Process, doubled, feeding
from .solvers import eliminate, exponential
from .stages import ENTRANTS, EXPONENTIAL, FIRST, JUMP, LINEAR, SECOND, Stage
from .step import OnSquares, Step

_MEAN, _ENTRANTS = (FIRST, SECOND), (ENTRANTS, ENTRANTS)
#: Entries that only carry a result are made this many times smaller than a step's own.
_SMALL = 16


def papers_parts(stage: Stage) -> tuple[Part, ...]:
    """With a single class, entrants need not be told from the others."""
    return (_MEAN, _ENTRANTS) if stage.second_moves and len(stage.following) > 1 else (_MEAN,)


def advance(
    rule: int, generator: Matrices, widths: np.ndarray, rows: int
) -> tuple[Matrices, Matrices]:
    """Give the first `rows` of the time at risk X, and of the step's matrix, which is I + X G."""
    if rule == EXPONENTIAL:
        return exponential(generator, widths, rows)
    one = identity(len(generator), generator.cells)
    if rule == LINEAR:  # X = h (I - hG/2)^-1
        share = Matrices.of(eliminate((one + generator * (-widths / 2)).dense(), len(one))[:rows])
        exposure, ends = share * widths, share * 2 + one[:rows] * -1
    else:  # G holds probabilities
        exposure, ends = one[:rows], one[:rows] + generator[:rows]
    # Rates that would make a probability negative are refused earlier: this is rounding.
    return exposure, Matrices(ends.index, np.maximum(ends.values, 0))


class PapersStep(Step):
    """A whole step: entrants need none of their own."""

    def __init__(
        self,
        stage: Stage,
        cells: Cells,
        moves: Matrices,
        process: Process,
        force: np.ndarray | None,
        timer: tuple[bool, ...] | None,
    ) -> None:
        """`force` is that of interest in each cell."""
        if not stage.trapezoid:
            process = process.varied(force, timer)
        super().__init__(stage, cells, papers_parts(stage), moves, process)
        live, self._timer = len(process.preserved), timer

        generator = self._generator if stage.second_moves else process.running[0]
        exposure, ends = advance(stage.rule, generator, self.widths, live)
        self.exposure = exposure.reshape(live, len(self.parts), live)
        if stage.second_moves:
            stay, enters = ends[:, :live].only(np.array(len(self.parts) > 1)), ends[:, -live:]
        else:
            stay, enters = ends, self.over_exposure(process.entering)

        if stage.trapezoid and force is not None:
            # A single move is dated at the step's end; the linear method's moves at its middle.
            factor = np.exp(-force * cells.spread(stage.widths))
            stay, enters = stay * factor, enters * factor
            self.exposure *= np.sqrt(factor) if stage.second_moves else factor
        if stage.trapezoid and timer is not None:
            # A step counts half for the state at each of its ends.
            half = self._timing(1 / 2)
            stay, enters = half @ doubled(stay) @ half, half @ doubled(enters) @ half
            self.absorbed = half @ doubled(self.absorbed)
        self.stay, self.enters = stay[None], enters

    @property
    def _generator(self) -> Matrices:
        """Give M*. Without second moves, those who have entered a state stay in it."""
        running, entering = self.process[:2]
        if self.stage.second_moves and len(running) == 1:
            return running[0] + entering[0]
        parts = concatenate([running[0], entering[0], running[-1] + entering[-1]], axis=1)
        kept, reset, entrants = np.split(parts.index, 3, axis=1)
        blocks = [[kept, reset], [0 * kept, entrants * self.stage.second_moves]]
        return Matrices(np.block(blocks), parts.values)

    def _timing(self, share: float) -> Matrices:
        """Give the matrix that runs the timer for a share of the step."""
        marks, cells = feeding(self._timer or ()), self.cells.size
        return identity(len(marks), cells) + Matrices.where(marks, share * self.widths, cells)

    @property
    def years(self) -> OnSquares:
        if not self.stage.trapezoid:
            return super().years
        ends = [identity(len(self.enters), self.cells.size), self.stay[0], self.enters]
        if self._timer is not None:  # its mean in each half of the step
            shares = zip(ends, (1 / 4, -1 / 4, -1 / 4), strict=True)
            ends = [own @ self._timing(share) for own, share in shares]
        squares = (FIRST, FIRST), (SECOND, SECOND), _ENTRANTS
        if self.stage.second_moves:  # Wolf's equation 13
            squares = _MEAN, _MEAN, _ENTRANTS
        half = self.widths / 2
        return [(own * half, part) for own, part in zip(ends, squares, strict=True)]

    @property
    def at_start(self) -> OnSquares:
        everybody = identity(len(self.enters), self.cells.size)
        return [(everybody * (self.widths > 0), (FIRST, FIRST))]

    @property
    def at_end(self) -> OnSquares:
        return [(self.stay[0] * (self.widths > 0), (SECOND, SECOND)), (self.enters, _ENTRANTS)]

    def slopes(
        self, people: np.ndarray, kept: np.ndarray, entered: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """The slope by an entry of the generator is the people in its row times its column's worth.

        Both change within the step, so the step's mean of that product is needed.
        """
        generator, live, rule = self._generator, len(weights), self.stage.rule
        size = len(generator)
        people = np.concatenate([people, np.zeros_like(people)])[:size]
        later, yearly = np.concatenate([kept, entered])[:size], np.tile(weights, 2)[:size, None]
        if self.stage.trapezoid:
            later, yearly = later + yearly * self.widths / 2, 0 * yearly
        if rule == EXPONENTIAL:
            slopes = _people_times_worth(generator, people, later, self.widths, yearly)
        else:  # under the other rules, both are taken at a single moment of the step
            widths = np.ones_like(self.widths) if rule == JUMP else self.widths
            share = advance(rule, generator * widths, np.ones_like(widths), size)[0].dense()
            worth = np.einsum("jkc,kc->jc", share, later)
            slopes = np.einsum("ic,ijc->jc", people * widths, share)[:, None] * worth

        running, entering = [slopes[:live, :live]], [slopes[:live, -live:]]
        entrants = [slopes[live:, live:]] if len(self.parts) > 1 else []
        return self.process.by_move(np.stack(running + entrants), np.stack(entering + entrants))


def _people_times_worth(
    generator: Matrices,
    people: np.ndarray,
    later: np.ndarray,
    widths: np.ndarray,
    yearly: np.ndarray,
) -> np.ndarray:
    """Integrate the people in i times the worth of j over the step (Van Loan 1978).

    That is the upper right block of exp(h [[G, worth @ people], [0, G]]), transposed. One more
    state feeds in the years lived within the step.
    """
    size, result = len(generator), np.zeros((*generator.shape, generator.cells))
    occupied = np.flatnonzero(people.any(axis=0))
    values, people, later, widths = (
        own.take(occupied, -1) for own in (generator.values, people, later, widths)
    )
    # Small entries keep the series short. So the extra state is worth much, and fed slowly.
    widest = widths.max(initial=0)
    worth = _SMALL * max(widest, 1)
    later = np.concatenate([later, np.full((1, len(widths)), worth)])
    # Where nobody is, rounding can leave a number below 0.
    scale = np.maximum(_SMALL * widest * abs(later).max(axis=0) * abs(people).sum(axis=0), 1e-290)
    both = np.zeros((2 * size + 1, 2 * size + 1, len(widths)))
    both[:size, :size] = both[size + 1 :, size + 1 :] = values[generator.index]
    both[:size, size] = yearly / worth
    both[: size + 1, size + 1 :] = later[:, None] * (people / scale)
    ends = exponential(Matrices.of(both), widths, size)[1][:, size + 1 :]
    result[..., occupied] = ends.dense().swapaxes(0, 1) * scale
    return result
