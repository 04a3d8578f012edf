"""When cohorts start and results are given, and the steps that meet those ages.

The papers' models have only their own steps. The exact model can meet any age: it cuts every year,
or whatever the side of a Lexis square is, at the same points. A spell then reaches each duration
bound at the node at which it began, as its step requires. With k such cuts the work grows k² times,
so many odd ages are shared out over several *passes*.
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.bounds import MAX_STEPS
from ..core.errors import InputError
from .grid import Grid, moment

#: To set out a pass takes about as long as to compute so many cells.
_CELLS_TO_SET_OUT = 4000
_TIMES_IN_A_PASS = 3


class Needs(NamedTuple):
    """What a measure needs of the steps, beyond what the rates do. All times are in years."""

    reports: bool = False  # whether it gives results along the way
    one_cohort: bool = False  # whether only the first entry age is wanted
    follow: float = 0  # how far to follow the time in state
    times_in_state: tuple[float, ...] = ()  # at the start, where there are several
    times_apart: bool = False  # whether each of those has a result of its own
    durations: tuple[float, ...] = ()  # that must be bounds of squares
    thresholds: tuple[float, ...] = ()  # that are made such bounds only where that is cheap
    ages: tuple[float, ...] = ()  # that must be bounds of steps
    since_entry: tuple[float, ...] = ()  # the same, counted from each entry age
    period: float = 0  # the same, repeated
    has_own_end: bool = False  # whether the user has said where it ends
    last_change: tuple[float, float] = (0, 0)  # of amounts, as an age and since entry


class Pass(NamedTuple):
    """The results that one set of steps gives."""

    entries: np.ndarray  # positions among the entry ages
    times: np.ndarray  # positions among the times in state
    reports: np.ndarray  # the ticks of the reported ages


@dataclass(frozen=True)
class Timetable:
    """A job's ages, as ticks of its grid."""

    grid: Grid  # before any cuts
    entries: np.ndarray
    entry_ages: np.ndarray
    reported: np.ndarray
    times: tuple[float, ...]  # in state, at the start
    clocks: float = 0  # how far the time in state is followed
    needs: Needs | None = None  # if the steps may be cut
    every: int = 0  # the ticks between reports, if these are counted from the entry ages

    @property
    def reported_ages(self) -> np.ndarray:
        return self.grid.years(self.reported, self.grid.first)

    @property
    def open_duration(self) -> float:
        """Give the time in state from which the clock is no longer followed."""
        return whole_squares(self.clocks, self.grid.side)

    @property
    def report_step(self) -> int:
        return self.every or math.gcd(*self.reported.tolist()) or self.grid.square

    @cached_property
    def durations(self) -> np.ndarray:
        """Give the ticks that can lie between an entry and a report."""
        if self.every:
            since = self.reported - self.entries[:, None]
            return np.unique(since[since >= 0])
        if self.reported[-1] == self.report_step * (len(self.reported) - 1):
            return self.reported
        return np.unique(np.abs(self.reported[:, None] - self.reported))

    @cached_property
    def passes(self) -> list[Pass]:
        entries, times, needs = np.arange(len(self.entries)), np.arange(len(self.times)), self.needs
        whole = Pass(entries, times, self.reported)
        if needs is None or self.grid.square == 1 or math.isinf(needs.follow):
            return [whole]
        if needs.reports:
            reports = self.reported[self.reported >= self.entries.min()]
            return self._shared_out(whole._replace(reports=reports), "reports", reports)
        passes, most = [], _TIMES_IN_A_PASS if needs.times_apart else len(times)
        for first in range(0, len(times), most):
            some = whole._replace(times=times[first : first + most])
            passes += self._shared_out(some, "entries", self.entries)
        return passes

    def _shared_out(self, whole: Pass, field: str, ticks: np.ndarray) -> list[Pass]:
        """Split a pass by one of its fields. Ages join a part as long as each then costs less."""
        _, firsts, kinds = np.unique(
            ticks % self.grid.square, return_index=True, return_inverse=True
        )
        classes = min(self.clocks / float(self.grid.side), self.grid.steps)

        def part(positions: np.ndarray) -> Pass:
            return whole._replace(**{field: getattr(whole, field)[positions]})

        def cost_of_each(group: list[int]) -> float:
            cuts = len(self._offsets(part(firsts[group])))
            steps = (self.grid.steps + 1) * cuts
            cells = steps * (classes * cuts + 1) if steps <= MAX_STEPS else math.inf
            return (_CELLS_TO_SET_OUT + cells) / len(group)

        groups: list[list[int]] = []
        for kind in np.argsort(firsts).tolist():
            if groups and cost_of_each([*groups[-1], kind]) <= cost_of_each(groups[-1]):
                groups[-1].append(kind)
            else:
                groups.append([kind])
        return [part(np.flatnonzero(np.isin(kinds, group))) for group in groups]

    def met(self, own: Pass) -> np.ndarray:
        """Give the reported ages that a pass must meet: its own, their neighbours and the ends."""
        at = np.searchsorted(self.reported, own.reports)
        positions = np.concatenate([at - 1, at, at + 1, [len(self.reported)]])
        near = self.reported.take(positions, mode="clip")
        return np.union1d(near, self.entries[own.entries])

    def _offsets(self, own: Pass) -> np.ndarray:
        """Give the ticks within a square at which a pass cuts it."""
        grid, needs = self.grid, self.needs or Needs()
        times = [-self.times[at] for at in own.times if self.times[at] < self.open_duration]
        since = [int(moment(years) / grid.unit) for years in (0, *times, *needs.since_entry)]
        if needs.period:
            period = int(moment(needs.period) / grid.unit)
            since += range(0, grid.square, math.gcd(period, grid.square))
        ages = [int((moment(age) - grid.first) / grid.unit) for age in needs.ages]
        met = self.met(own).tolist() if needs.reports else []
        from_entries = np.add.outer(self.entries[own.entries], since)
        return np.unique(np.append(from_entries, [0, *ages, *met]) % grid.square)

    def steps_of(self, own: Pass) -> Grid:
        grid = self.grid
        if grid.square == 1:
            return grid
        offsets = self._offsets(own)
        check_count(grid.steps * len(offsets), f"To meet {len(offsets):,} times in every step")
        ticks = np.append(np.add.outer(grid.ticks[:-1], offsets), grid.ticks[-1])
        return replace(grid, ticks=ticks, offsets=offsets)


def whole_squares(years: float, side: Fraction) -> float:
    """Round up to whole squares."""
    return years if math.isinf(years) else float(math.ceil(years / side - 1e-5) * side)


def check_count(steps: float | Fraction, when: str) -> None:
    if steps > MAX_STEPS:
        raise InputError(
            f"{when}, there would be {int(steps):,} steps, and the limit is {MAX_STEPS:,}.",
            "Ask for fewer times, or round them to simple fractions of a year, such as 1/12.",
        )
