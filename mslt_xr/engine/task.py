"""The work on one block of strata: checking it, filling its results, and checking those."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..core.checks import Strata, clean, stratum_at
from ..core.errors import InputError, in_stratum, warn_of_accuracy
from ..core.memory import allocate
from ..core.relay import relayed
from ..core.schema import EXACT_MODEL, Variable
from .accuracy import check_accuracy, check_end, roughest
from .batch import Batch
from .limits import check_limits
from .plan import Plan

#: The default model may be out by this share of a value. Small values count as `_SMALL` times
#: the largest of their stratum.
_MOST_ERROR, _SMALL = 0.01, 0.05


class Block(NamedTuple):
    """Checked input for some strata. Each array's first axis runs over them."""

    plan: Plan
    schedules: list[np.ndarray]  # [stratum, age, duration, origin, destination]
    highest: list[np.ndarray]  # the same, with the highest value at any age
    peak: np.ndarray  # [origin, destination] each move's highest value in any of them
    extras: list[np.ndarray]
    entries: np.ndarray  # the bounds at which this block's cohorts start
    place: Callable[[int], str]  # words a stratum's labels for a message
    is_first: bool = True  # of the passes, each of which fills its own part of the results

    def whole(self, schedule: int = 0) -> Batch:
        """Give all the strata of a schedule, yet to be split."""
        bounds = self.highest[schedule], self.peak
        return Batch(self.plan, self.schedules[schedule], *bounds, self.entries, self.place)

    def batches(self) -> Iterator[Batch]:
        return self.whole().split()

    def only(self, strata: np.ndarray) -> "Block":
        schedules, highest, extras = (
            [array[strata] for array in own] for own in (self.schedules, self.highest, self.extras)
        )
        return self._replace(schedules=schedules, highest=highest, extras=extras)


#: Fills results by name. It may give the table's ``e``, which saves the check some work.
Fill = Callable[[Block, dict[str, np.ndarray]], np.ndarray | None]


@dataclass(frozen=True)
class Task:
    """Takes positions among the entry ages, the strata's labels, and a block of each input."""

    fill: Fill
    check: Fill | bool
    plan: Plan
    strata: tuple[Hashable, ...]
    schedules: int
    has_variants: bool  # whether `fill` takes them, as one axis
    shapes: dict[str, tuple[int, ...]]  # over the variants and the rest; -1 for the entry ages
    variables: Mapping[str, Variable]
    labels: dict[str, Any]

    def __call__(self, positions: np.ndarray, *arrays: np.ndarray) -> dict[str, np.ndarray]:
        strata = dict(zip(self.strata, arrays, strict=False))
        shape = tuple(len(labels) for labels in strata.values())
        with relayed():
            block = self._checked(positions, strata, arrays[len(strata) :])
            results, out = {}, {}
            for name, sizes in self.shapes.items():
                array = allocate(shape + tuple(len(positions) if n < 0 else n for n in sizes))
                own = array.shape[array.ndim - len(self.variables[name].dims) :]
                results[name] = array
                out[name] = array.reshape(math.prod(shape), *[-1] * self.has_variants, *own)
            e = self._fill_passes(block, positions, out)
            if self.check and self.plan.is_checked:
                self._check_default(block, positions, out)
            elif self.check:
                for at in range(self.schedules):
                    check_accuracy(block.whole(at), e)
            check_end(block.whole())
        return results

    def _checked(
        self, positions: np.ndarray, strata: Strata, arrays: tuple[np.ndarray, ...]
    ) -> Block:
        plan, shape = self.plan, [len(labels) for labels in strata.values()]

        def flat(array: np.ndarray) -> np.ndarray:
            return array.reshape(math.prod(shape), *array.shape[len(shape) :])

        def place(stratum: int) -> str:
            return stratum_at(strata, np.unravel_index(stratum, shape))

        schedules, highest, peaks = [], [], []
        for at in range(0, 2 * self.schedules, 2):
            values, own = clean(arrays[at], plan.labels, strata, plan.needed, arrays[at + 1])
            peaks.append(own.max(axis=0).max(axis=0))
            check_limits(plan, values, peaks[-1], strata)
            highest.append(own)
            schedules.append(flat(values))
        extras = [flat(array) for array in arrays[2 * self.schedules :]]
        entries = plan.grid.bounds_at(plan.timetable.entries[positions])
        return Block(plan, schedules, highest, np.max(peaks, axis=0), extras, entries, place)

    def _fill_passes(
        self, block: Block, positions: np.ndarray, out: dict[str, np.ndarray]
    ) -> np.ndarray | None:
        if len(self.plan.timetable.passes) == 1:
            return self.fill(block, out)
        for plan in self.plan.passes():
            own = np.flatnonzero(np.isin(positions, plan.own.entries))
            entries = plan.grid.bounds_at(plan.timetable.entries[positions[own]])
            part = block._replace(plan=plan, entries=entries, is_first=plan is self.plan)
            if len(own) == len(positions):
                self.fill(part, out)
            elif len(own):
                axis = 1 + self.has_variants
                some = {name: array.take(own, axis) for name, array in out.items()}
                self.fill(part, some)
                for name in out:
                    out[name].swapaxes(0, axis)[own] = some[name].swapaxes(0, axis)
        return None

    def _check_default(
        self, block: Block, positions: np.ndarray, out: dict[str, np.ndarray]
    ) -> None:
        """Work the same results out exactly for the roughest strata, and warn if they differ."""
        plan = block.plan
        if plan.labels.probability or not plan.timetable.clocks:
            return
        strata, fill = roughest(block.whole()), self.check if callable(self.check) else self.fill
        exact = {name: np.full_like(array[strata], np.nan) for name, array in out.items()}
        with suppress(InputError):  # there may be no room for it; the job itself has succeeded
            fill(block.only(strata)._replace(plan=plan.exactly(1e-4)), exact)

        worst: tuple[float, str, tuple[Any, ...]] = _MOST_ERROR, "", (0,)
        for name, right in exact.items():
            sizes = np.nan_to_num(np.abs(right))
            by_stratum = tuple(range(1 + self.has_variants, right.ndim))
            sizes = np.maximum(sizes, _SMALL * sizes.max(axis=by_stratum, keepdims=True) + 1e-9)
            errors = np.nan_to_num(np.abs(out[name][strata] - right) / sizes)
            worst = max(
                worst, (errors.max(), name, np.unravel_index(errors.argmax(), errors.shape))
            )
        _, name, (stratum, *cell) = worst
        if name:
            what, _, dims = self.variables[name]
            labels = self.labels | {"entry_age": plan.entry_ages[positions]}
            found = zip(dims, cell[self.has_variants :], strict=True)
            where = {dim: labels[dim][at] for dim, at in found if len(labels[dim]) > 1}
            ours, right = out[name][strata[stratum], *cell], exact[name][stratum, *cell]
            place = in_stratum(where) + block.place(strata[stratum])
            off = f", so it is out by {abs(ours / right - 1):.1%}" if right else ""
            warn_of_accuracy(
                f"The default model, {plan.model}, is an approximation. It gives {ours:.4g} "
                f"for the {what}{place}, where the exact value is {right:.4g}{off}.",
                "Pass {model}, which is exact.",
                model=EXACT_MODEL,
            )
