"""The cells of age and of time in state that hold a population, and the rates in each."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ..core.bounds import exact
from ..core.checks import Labels
from ..core.errors import warn_of_accuracy
from ..inputs.intervals import Intervals

#: The steps a year of each run, as multiples of the fewest that the bounds and the rates allow.
_LEVELS = (1, 2, 3, 4, 6, 8, 12, 16)
_MOST_RUNS_COMBINED = 4
#: Above this many exits a step, the implicit midpoint rule would leave a negative number.
_STIFFEST = 4
#: A number below this share of the largest is held to the same absolute error as that share.
_SMALL = 1e-3

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Axis:
    """Cells that are 1 / `per_year` years wide, and then an open one."""

    lower: np.ndarray
    per_year: int

    @classmethod
    def meeting(cls, bounds: Iterable[float]) -> Self:
        """Make the widest cells, of a year at most, that have all the finite `bounds`."""
        points = sorted({exact(bound) for bound in bounds if math.isfinite(bound)})
        per_year = math.lcm(*((point - points[0]).denominator for point in points))
        count = int((points[-1] - points[0]) * per_year) + 1
        return cls(float(points[0]) + np.arange(count) / per_year, per_year)

    def __len__(self) -> int:
        return len(self.lower)

    def cell(self, bounds: np.ndarray | float) -> np.ndarray:
        """Give the cells that start at these bounds, and one past the last for inf."""
        return np.searchsorted(self.lower, np.subtract(bounds, 1e-6))

    def within(self, groups: Intervals) -> np.ndarray:
        """Mark, as ``[group, cell]``, the cells of each group."""
        cells = np.arange(len(self))
        starts, ends = self.cell(groups.lower)[:, None], self.cell(groups.upper)[:, None]
        return ((cells >= starts) & (cells < ends)).astype(float)


class Lattice(NamedTuple):
    """The two axes, for a schedule with these labels."""

    age: Axis
    duration: Axis
    labels: Labels
    #: Whether time in state is followed in every state, and not only where the rates depend on it.
    all_timed: bool = False

    def rates(self, schedule: np.ndarray) -> np.ndarray:
        """Give ``[..., age, duration, origin, destination]`` for each cell."""
        for axis, cells, given in [
            (-4, self.age, self.labels.ages),
            (-3, self.duration, self.labels.durations),
        ]:
            if not np.array_equal(cells.lower, given):
                schedule = schedule.take(np.searchsorted(given, cells.lower + 1e-6) - 1, axis)
        return schedule

    def timed(self, schedule: np.ndarray) -> np.ndarray:
        """List the states whose time in state is followed."""
        states = np.arange(schedule.shape[-2])
        if self.all_timed and len(self.duration) > 1:
            return states
        differs = schedule[..., 1:, :, :] != schedule[..., :1, :, :]
        return states[differs.reshape(-1, *schedule.shape[-2:]).any(axis=0).any(axis=1)]

    def fewest_steps(self, schedule: np.ndarray) -> np.ndarray:
        """Give the fewest steps a year for each stratum, along the first axis."""
        unit = math.lcm(self.age.per_year, self.duration.per_year)
        exits = schedule.reshape(len(schedule), -1, schedule.shape[-1]) @ np.ones(
            schedule.shape[-1]
        )
        return unit * np.ceil(exits.max(axis=1) / unit / _STIFFEST).clip(min=1).astype(int)


class HalfStep(NamedTuple):
    """Half a step by the implicit midpoint rule, for everybody in a cell.

    Those whose spell began before this step are *old*, and keep their class. The others are *new*,
    and are on the rates of duration 0. With t the half step, R the rates and Q their generator:

        old_middle = old / (1 + exits t / 2)
        new_middle = (new + SUM old_middle R t / 2) (I - Q t / 2)^-1

    Each ends at twice its middle less its start, and lives t times its middle.
    """

    middle: np.ndarray  # [p, timed state, duration, age] the share of the old at the middle
    keep: np.ndarray  # the same at the end
    leave: np.ndarray  # [p, timed state, state, duration, age] their entries by the middle
    mix: np.ndarray  # [p, age, state, state] the inverse

    @classmethod
    def of(cls, rates: np.ndarray, timed: np.ndarray, steps: int) -> Self:
        """Take ``rates[p, age, duration, origin, destination]`` and the steps a year."""
        live, quarter = rates.shape[-2], 0.25 / steps
        leave = quarter * rates.transpose(0, 3, 4, 2, 1).take(timed, axis=1)
        middle = 1 / (1 + leave.sum(axis=2))
        system = -quarter * rates[:, :, 0, :, :live]
        system[..., range(live), range(live)] = 1 + quarter * rates[:, :, 0] @ np.ones(
            rates.shape[-1]
        )
        return cls(
            middle, 2 * middle - 1, leave[:, :, :live] * middle[:, :, None], np.linalg.inv(system)
        )


def to_the_limit(
    run: Callable[[np.ndarray, int], Arrays],
    fewest: int,
    strata: int,
    tolerance: float,
    most_steps: float,
) -> Arrays:
    """Extrapolate ``run(strata, steps a year)`` to steps of no length, by Richardson's method.

    The scheme is symmetric in time, so its error is a series in the square of the step. Each
    stratum is refined until its first result is estimated to be within the tolerance.
    """
    left, result = np.arange(strata), {}
    runs: dict[int, Arrays] = {}
    for level in _LEVELS:
        runs = dict([*runs.items()][1 - _MOST_RUNS_COMBINED :])
        runs[level] = run(left, fewest * level)
        if len(runs) == 1:
            result = {name: np.empty_like(values) for name, values in runs[level].items()}
            continue
        judged = next(iter(result))
        best = _combined(runs, judged)
        change = np.abs(best - _combined(dict([*runs.items()][1:]), judged)).reshape(len(left), -1)
        size = np.abs(best).reshape(len(left), -1)
        errors = (change / (size + _SMALL * size.max(axis=1, keepdims=True) + 1e-300)).max(axis=1)
        is_last = level == _LEVELS[-1] or fewest * _LEVELS[_LEVELS.index(level) + 1] > most_steps
        done = (errors <= tolerance) | is_last
        for name in result if done.any() else ():
            result[name][left[done]] = _combined(runs, name)[done]
        if is_last and errors.max() > tolerance:
            warn_of_accuracy(
                f"With {fewest * level} steps a year, some numbers may be off by "
                f"{errors.max():.2g} "
                "of their size, and more steps would take too long.",
                "Use wider durations, merge states that people pass through within weeks, or "
                "accept "
                "that with {tolerance}.",
                tolerance=float(f"{errors.max() * 1.1:.2g}"),
            )
        if done.all():
            break
        left = left[~done]
        if done.any():
            runs = {n: {k: v[~done] for k, v in arrays.items()} for n, arrays in runs.items()}
    return result


def _combined(runs: dict[int, Arrays], name: str) -> np.ndarray:
    """Give the value at 0 of the polynomial in the squared step that passes through the runs."""
    total = np.zeros(())
    for level, arrays in runs.items():
        weight = math.prod(level**2 / (level**2 - other**2) for other in runs if other != level)
        total = total + weight * arrays[name]
    return total
