"""Adding up the life tables of many kinds of people, a block at a time.

A *kind* is a combination of covariates, starting state, time in that state and group. Each has a
table of its own, so at later ages the mix is that of the survivors.
"""

import math
import os
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from ...core.checks import Labels
from ...core.schedule import standardise
from ...core.schema import AGE_END
from ...core.step_length import common_step
from ...measures.calibration import plain_cohorts, with_deaths_scaled
from ...measures.cohort import ratio
from ..frame.grid import variables_of
from ..frame.links import Link
from ..frame.matrices import as_array
from ..frame.result import Pairs

#: The cells of all the schedules in one block. This bounds the memory.
BLOCK_CELLS = 120_000
_MOST_THREADS = 2
#: What adds up over people. `current` is ``e_by_current`` times those who are in the state.
SUMS = ("l", "L", "moves", "d", "current")
#: Under rates, a time in state is shared between two that are at most this many years apart.
_SPACING = 0.25

Totals = dict[str, np.ndarray]


class Kinds(NamedTuple):
    """For each kind of person. `time` in the state is NaN where it is unknown."""

    covariates: dict[Any, Any]
    #: The position along each dimension whose labels were fitted apart.
    apart: dict[Any, np.ndarray]
    state: np.ndarray
    time: np.ndarray
    group: np.ndarray
    #: The position among the strata of a target to calibrate to.
    stratum: np.ndarray

    def take(self, at: Any) -> "Kinds":
        """Keep some kinds."""
        covariates, apart = ({name: own[at] for name, own in part.items()} for part in self[:2])
        return Kinds(covariates, apart, *(part[at] for part in self[2:]))


@dataclass(frozen=True)
class Model:
    """A fit's regressions, and the standard schedule without strata on which they are read.

    `lead_in` holds the age and the state from which spells of unknown start are dated.
    """

    link: Link
    pairs: Pairs
    template: xr.DataArray
    possible: np.ndarray
    oldest: float | None
    lead_in: tuple[float, int]
    #: Whether some people start at other times in their state than whole steps.
    between_steps: bool

    @cached_property
    def step(self) -> float:
        """Give the longest step that fits all the bounds."""
        labels = Labels.of(self.template)
        return labels.step or float(common_step(labels.ages, labels.age_ends, labels.durations))

    @cached_property
    def spacing(self) -> float:
        """Give the years between the times in state at which people start."""
        is_finer = self.between_steps and not self.link.is_shared
        return self.step / math.ceil(self.step / _SPACING - 1e-9) if is_finer else self.step

    @cached_property
    def times(self) -> np.ndarray:
        """List those times. Longer ones are all like the last."""
        last = self.template["duration"].values[-1]
        return np.arange(round(last / self.spacing) + 1) * self.spacing if last else np.zeros(1)

    def schedules(self, kinds: Kinds, coefficients: list[np.ndarray], template: Any) -> np.ndarray:
        """Give ``[draw * kind, *template]``, from each regression's ``[draw, term]``."""
        dims = ["age", "duration", *["origin"] * self.link.is_shared]
        oldest = self.oldest if template is self.template else None
        cells, count = [template.sizes[dim] for dim in dims], len(kinds.state)
        size, draws = int(np.prod(cells)), len(coefficients[0])
        times = variables_of(template, dims, not self.link.is_shared, oldest)
        data = {name: own[np.tile(np.arange(size), count)] for name, own in times.items()}
        data |= {name: own.repeat(size) for name, own in kinds.covariates.items()}
        values: Any = np.zeros((draws, count, *template.shape))
        matrices: dict[int, Any] = {}
        for (regression, _), drawn in zip(self.pairs, coefficients, strict=True):
            place, terms = regression.place, regression.terms
            if id(terms) not in matrices:
                matrices[id(terms)] = terms.rows(data, count * size).matrix()
            sums = as_array(drawn @ matrices[id(terms)].T).reshape(draws, count, *cells)
            whose: Any = slice(None)
            if kinds.apart:
                whose = np.all([own == place[dim] for dim, own in kinds.apart.items()], axis=0)
            move = [place[dim] for dim in ("origin", "destination") if dim in place]
            values[..., *move][:, whose] = np.exp(sums[:, whose])
        values *= self.possible
        values = self.link.finish(values, -1)
        return values.reshape(-1, *template.shape)

    def radix(self, kinds: Kinds, coefficients: list[np.ndarray]) -> np.ndarray:
        """Give one person of each kind, as ``[draw * kind, time in state, origin]``."""
        draws, count = len(coefficients[0]), len(kinds.state)
        shares = np.tile(self._between_times(np.nan_to_num(kinds.time)), (draws, 1, 1))
        if (unknown := np.isnan(kinds.time)).any() and len(self.times) > 1:
            shares[:, unknown] = self._implied_times(kinds.take(unknown), coefficients)
        states = np.eye(self.template.sizes["origin"])[kinds.state]
        return (shares[..., None] * states[:, None]).reshape(draws * count, len(self.times), -1)

    def _between_times(self, years: np.ndarray) -> np.ndarray:
        """Share each time between the two `times` around it. Probabilities count whole steps."""
        steps = (
            np.minimum(years / self.spacing, len(self.times) - 1)
            if len(self.times) > 1
            else 0 * years
        )
        steps = np.floor(steps + 1e-6) if self.link.is_shared else steps
        return np.maximum(1 - np.abs(steps[:, None] - np.arange(len(self.times))), 0)

    def _implied_times(self, kinds: Kinds, coefficients: list[np.ndarray]) -> np.ndarray:
        """Follow each kind from the lead-in to the entry age, and see how long its state lasted."""
        (start, origin), entry = self.lead_in, self.template["age"].values[0]
        steps, draws = int((entry - start) / self.step + 1e-6), len(coefficients[0])
        if steps < 1:
            return self._between_times(np.zeros(len(kinds.state)))
        ages = entry - self.step * np.arange(steps, 0, -1)
        earlier = self.template.copy(deep=True).isel(age=[0] * steps)
        earlier = standardise(
            earlier.assign_coords({"age": ages, AGE_END: ("age", ages + self.step)})
        )
        values = self.schedules(kinds, coefficients, earlier)
        radix = np.tile(np.eye(earlier.sizes["origin"])[origin], (len(values), 1, 1))
        finer = {} if self.link.is_shared else {"step": self.spacing}
        table = plain_cohorts(earlier, values, radix, [0.0], by_time_in_state=True, **finer)
        alive = table["l"].values[:, -1][np.arange(len(values)), np.tile(kinds.state, draws)]
        middles = table["time_in_state"].values + finer.get("step", 0) / 2
        shares = alive @ self._between_times(middles)
        shares[~shares.any(axis=1), 0] = 1  # the rates lead nobody into that state
        return (shares / shares.sum(axis=1, keepdims=True)).reshape(draws, len(kinds.state), -1)

    def tables(
        self, kinds: Kinds, coefficients: list[np.ndarray], factors: np.ndarray | None
    ) -> Iterator[tuple[slice, xr.Dataset]]:
        """Give blocks of kinds, each with its tables over ``draw * kind``.

        `factors` on deaths run over ``[draw, stratum, age]``.
        """
        cells = self.template.sizes["age"] * self.template.sizes["duration"] * len(coefficients[0])
        size = max(BLOCK_CELLS // cells, 1)
        blocks = [slice(first, first + size) for first in range(0, len(kinds.state), size)]

        def table_of(at: slice) -> xr.Dataset:
            block = kinds.take(at)
            values = self.schedules(block, coefficients, self.template)
            if factors is not None:
                own = factors[:, block.stratum].reshape(len(values), -1)
                values = with_deaths_scaled(values, own, self.link.is_shared)
            return plain_cohorts(self.template, values, self.radix(block, coefficients), self.times)

        # The blocks come in order, so the sums do not depend on the threads.
        threads = min(os.cpu_count() or 1, _MOST_THREADS)
        with ThreadPoolExecutor(threads) as pool:
            yield blocks[0], table_of(blocks[0])  # here, so that its warnings name the user's line
            for first in range(1, len(blocks), 2 * threads):
                some = blocks[first : first + 2 * threads]
                yield from zip(some, pool.map(table_of, some), strict=True)


def add_up(
    tables: Iterator[tuple[slice, xr.Dataset]], kinds: Kinds, weights: np.ndarray, groups: int
) -> tuple[Totals, xr.Dataset]:
    """Give the `SUMS` over ``[weight, draw, group, starting state, ...]``, and one of the tables.

    `weights` holds the people of each kind, as ``[weight, draw, kind]``.
    """
    totals: Totals = {}
    for at, table in tables:
        live, own = table.sizes["state"], weights[..., at]
        which, draw, kind = np.indices(own.shape).reshape(3, -1)
        shape = *own.shape[:2], groups, live
        total = np.ravel_multi_index(
            (which, draw, kinds.group[at][kind], kinds.state[at][kind]), shape
        )
        used, total = np.unique(total, return_inverse=True)
        adding = sparse.csr_array((own.ravel(), (total, draw * own.shape[2] + kind)))
        values = {name: table[name].values for name in SUMS[:-1]}
        alive = values["l"][..., None]
        values["current"] = np.where(alive > 0, table["e_by_current"].values * alive, 0)
        for name, value in values.items():
            sums = totals.setdefault(name, np.zeros(0))
            if not sums.size:
                sums = totals[name] = np.zeros((*shape, *value.shape[1:]))
            sums.reshape(-1, value[0].size)[used] += adding @ value.reshape(len(value), -1)
    return totals, table


def columns_of(totals: Totals) -> Totals:
    """Give the variables of a cohort's table over ``[draw, group, ...]``, for a radix of 1.

    Of two weights, the second is the change that sampling other people would make. It is applied
    as a ratio, which is the same to first order and leaves nobody negative.
    """

    def resampled(sums: np.ndarray) -> np.ndarray:
        if len(sums) == 1:
            return sums[0]
        return sums[0] * np.exp(sums[1] / np.where(sums[0] > 0, sums[0], np.inf))

    def from_each_age(years: np.ndarray) -> np.ndarray:
        return np.flip(np.flip(np.nan_to_num(years), -2).cumsum(-2), -2)

    columns = {name: resampled(totals[name].sum(axis=3)) for name in SUMS}
    current = columns.pop("current")
    columns["T"] = from_each_age(columns["L"])
    means = {
        "e": ratio(columns["T"], columns["l"].sum(axis=-1, keepdims=True)),
        "e_by_birth": ratio(
            from_each_age(resampled(totals["L"])),
            resampled(totals["l"]).sum(axis=-1, keepdims=True),
        ).swapaxes(2, 3),
        "e_by_current": ratio(current, columns["l"][..., None]),
    }
    radix = columns["l"][:, :, 0].sum(axis=-1)
    return {name: ratio(own.T, radix.T).T for name, own in columns.items()} | means


def distinct_kinds(kinds: Kinds) -> tuple[np.ndarray, Kinds]:
    """Number the kinds of some people, and give each kind once."""
    columns: Mapping[Any, Any] = dict(
        enumerate([*kinds.covariates.values(), *kinds.apart.values(), *kinds[2:]])
    )
    number = (
        pd.DataFrame(columns)
        .groupby(list(columns), dropna=False, observed=True)
        .ngroup()
        .to_numpy()
    )
    return number, kinds.take(np.unique(number, return_index=True)[1])
