"""When cohorts start and results are given, and the steps that meet those ages.

The papers' models have only their own steps. The exact model can meet any age: it cuts every year,
or whatever the side of a Lexis square is, at the same points. A spell then reaches each duration
bound at the node at which it began, as its step requires. With k such cuts the work grows k² times,
so many odd ages are shared out over several *passes*.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..core.bounds import MAX_STEPS, divisor
from ..core.checks import Labels
from ..core.errors import InputError, listing, show
from .grid import Grid, listed, moment, number

#: By default, results are given at a step that meets the entry ages, unless it is shorter.
_FINEST = Fraction(1, 366)
#: To set out a pass takes about as long as to compute so many cells.
_CELLS_TO_SET_OUT = 4000
_TIMES_IN_A_PASS = 3
#: Squares are divided so many times at most for the sake of `Needs.thresholds`.
_MOST_DIVIDED = 4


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
    last_change: tuple[float, float] = (0, 0)  # an age, and a time since entry; see `_end`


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
        return _whole(self.clocks, self.grid.side)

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
            return self._shared_out(reports, lambda own: whole._replace(reports=reports[own]))
        passes, most = [], _TIMES_IN_A_PASS if needs.times_apart else len(times)
        for first in range(0, len(times), most):
            some = whole._replace(times=times[first : first + most])
            passes += self._shared_out(self.entries, lambda own, p=some: p._replace(entries=own))  # type: ignore[misc]
        return passes

    def _shared_out(self, ticks: np.ndarray, pass_of: Callable[[np.ndarray], Pass]) -> list[Pass]:
        """Add ages to a pass, in their order, as long as that makes each of them cheaper."""
        _, firsts, kinds = np.unique(ticks % self.grid.square, True, True)
        classes = min(self.clocks / float(self.grid.side), self.grid.steps)

        def cost_of_each(group: list[int]) -> float:
            cuts = len(self._offsets(pass_of(firsts[group])))
            steps = (self.grid.steps + 1) * cuts
            cells = steps * (classes * cuts + 1) if steps <= MAX_STEPS else math.inf
            return (_CELLS_TO_SET_OUT + cells) / len(group)

        groups: list[list[int]] = []
        for kind in np.argsort(firsts).tolist():
            if groups and cost_of_each([*groups[-1], kind]) <= cost_of_each(groups[-1]):
                groups[-1].append(kind)
            else:
                groups.append([kind])
        return [pass_of(np.flatnonzero(np.isin(kinds, group))) for group in groups]

    def met(self, own: Pass) -> np.ndarray:
        """Give the reported ages that a pass must meet: its own, their neighbours and the ends."""
        at = np.searchsorted(self.reported, own.reports)
        near = self.reported.take(
            np.concatenate([at - 1, at, at + 1, [len(self.reported)]]), mode="clip"
        )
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
        ticks = np.concatenate(
            [np.add.outer(self.entries[own.entries], since).ravel(), [0, *ages, *met]]
        )
        return np.unique(ticks % grid.square)

    def steps_of(self, own: Pass) -> Grid:
        grid = self.grid
        if grid.square == 1:
            return grid
        offsets = self._offsets(own)
        _check_count(grid.steps * len(offsets), f"To meet {len(offsets):,} times in every step")
        ticks = np.append(np.add.outer(grid.ticks[:-1], offsets), grid.ticks[-1])
        return replace(grid, ticks=ticks, offsets=offsets)


def on_own_steps(
    labels: Labels, grid: Grid, entry_age: Any, times: tuple[float, ...], clocks: float
) -> Timetable:
    """Start and report at the bounds of the steps, as the papers' models do."""
    allowed = _allowed(labels, grid, grid.ticks, times)
    if entry_age is None:
        entries = _own_ages(labels, grid, allowed, times)
    else:
        ages, wanted = grid.years(allowed, grid.first), listed(entry_age, "entry_age")
        for age in (age for age in wanted if not (np.abs(ages - age) < 1e-5).any()):
            last = f", up to {show(ages[-1])}" if len(ages) > 6 else ""
            raise InputError(
                f"Unknown entry age {show(age)}; choose from {listing(ages, 6)}{last}.",
                "For an age within an interval, use {continuous_time()} with rates, or a smaller "
                "{step}.",
            )
        entries = allowed[[np.abs(ages - age).argmin() for age in wanted]]
    return Timetable(grid, entries, grid.years(entries, grid.first), grid.ticks, times, clocks)


def at_any_age(
    labels: Labels,
    own: Grid,
    step: float | None,
    entry_age: Any,
    times: tuple[float, ...],
    clocks: float,
    needs: Needs,
) -> Timetable:
    """Start at any ages, and report at the schedule's own ages or else every `step`."""
    is_open, own_end = own.open_width is not None, int(own.ticks[-1]) * own.unit
    wanted = () if entry_age is None else listed(entry_age, "entry_age")
    entries = [_since_first(own, age) for age in wanted]
    ages = [_since_first(own, age) for age in needs.ages]
    ages = [age for age in ages if age > 0 and (is_open or age < own_end)]
    between = [age for age in entries if age / own.unit not in own.ticks]
    is_plain = all(age / own.unit in own.ticks for age in ages) and not between
    is_plain &= not (step or clocks or needs.durations or needs.since_entry or needs.period)
    if is_plain:
        return on_own_steps(labels, own, entry_age, times, clocks)

    every = divisor([own.unit, *between]) if between else None
    if step is not None:
        _check_count(
            float(own_end) / number(step, "step", positive=True), f"At a step of {show(step)}"
        )
        every = moment(step) or Fraction(step)
    elif every and every < _FINEST:
        every = own.unit
    from_entries = bool(every and any(age % every for age in entries))

    # The times in state are reported at the same step, so it must then divide the squares too.
    side = divisor(
        [own.unit, *map(moment, needs.durations), *[every or own.unit] * math.isinf(needs.follow)]
    )
    finer = divisor([side, *map(moment, needs.thresholds)])
    side = finer if finer * _MOST_DIVIDED >= side else side
    spent = [time for time in times if time < _whole(clocks, side)]
    lengths = [
        *entries,
        *ages,
        every or side,
        *map(moment, [*spent, *needs.since_entry, needs.period]),
    ]
    unit = divisor([side, *lengths])
    end = _end(own, side, max(entries, default=own_end), needs)
    _check_count(end / side, f"In squares of {float(side):.3g} years")
    grid = Grid(
        ticks=np.arange(int(end / side) + 1) * int(side / unit),
        first=own.first,
        unit=unit,
        open_width=side if is_open else None,
        longest_stay=own.longest_stay and int(own.longest_stay * own.unit / side),
        square=int(side / unit),
    )

    ticks, last = _in_ticks(entries, unit), int(end / unit)
    reported = own.ticks * int(own.unit / unit)
    if every:
        firsts = np.unique(ticks) if from_entries else [0]
        series = [np.arange(first, last, int(every / unit)) for first in firsts]
        reported = np.unique(
            np.concatenate([*series, ticks, [last], reported[: None if step is None else 1]])
        )
    if entry_age is None:
        ticks = _own_ages(labels, grid, _allowed(labels, grid, reported, times), times)
    else:
        _check_entries(labels, grid, ticks, times)
    labelled = grid.years(ticks, grid.first)
    if wanted:  # a label that differs only by rounding would not be found
        labelled = np.where(np.abs(labelled - wanted) < 1e-9, wanted, labelled)
    needs = needs._replace(ages=tuple(float(own.first + age) for age in ages))
    spacing = int(every / unit) if every and from_entries else 0
    return Timetable(grid, ticks, labelled, reported, times, clocks, needs, spacing)


def _since_first(grid: Grid, age: float) -> Fraction:
    """Give the years from the first bound to an age, or to a bound that it all but equals."""
    nearest = np.abs(grid.bounds - age).argmin()
    if abs(grid.bounds[nearest] - age) < 1e-5 and round(age, 6) == age:
        return int(grid.ticks[nearest]) * grid.unit
    return moment(age) - grid.first


def _whole(years: float, side: Fraction) -> float:
    """Round up to whole squares."""
    return years if math.isinf(years) else float(math.ceil(years / side - 1e-5) * side)


def _in_ticks(years: Iterable[Fraction], unit: Fraction) -> np.ndarray:
    return np.array([int(own / unit) for own in years], dtype=np.int64)


def _end(own: Grid, side: Fraction, last_entry: Fraction, needs: Needs) -> Fraction:
    """Give the years to the last bound. An open interval begins only once nothing changes."""
    end = int(own.ticks[-1]) * own.unit
    if own.open_width is None:
        return end
    age, since_entry = map(moment, needs.last_change)
    return math.ceil(max(end, age - own.first, last_entry + since_entry) / side) * side


def _check_count(steps: float | Fraction, when: str) -> None:
    if steps > MAX_STEPS:
        raise InputError(
            f"{when}, there would be {int(steps):,} steps, and the limit is {MAX_STEPS:,}.",
            "Ask for fewer times, or round them to simple fractions of a year, such as 1/12.",
        )


def _allowed(labels: Labels, grid: Grid, ticks: np.ndarray, times: tuple[float, ...]) -> np.ndarray:
    """Keep the ticks at which a cohort can start."""
    is_inside = (ticks >= 0) & ((ticks < grid.ticks[-1]) | (grid.open_width is not None))
    for time in times if labels.select else ():
        entered = grid.years(ticks, grid.first) - time + 1e-9
        is_inside &= (entered > labels.ages[0]) & (entered < labels.age_ends[-1])
    return ticks[is_inside]


def _own_ages(
    labels: Labels, grid: Grid, allowed: np.ndarray, times: tuple[float, ...]
) -> np.ndarray:
    """Keep the ticks at which the schedule's ages begin."""
    ages = labels.ages + max(times) * labels.select
    found = allowed[np.isin(grid.years(allowed, grid.first).round(6), ages.round(6))]
    if not len(found):
        raise InputError(
            f"A time in state of {show(max(times))} is longer than this select table can follow "
            "from any reported age.",
            "Pass a shorter one, or an {entry_age}.",
        )
    return found


def _check_entries(labels: Labels, grid: Grid, ticks: np.ndarray, times: tuple[float, ...]) -> None:
    for tick in np.setdiff1d(ticks, _allowed(labels, grid, ticks, times)):
        age, first, last = grid.years(np.array([tick, 0, grid.ticks[-1]]), grid.first)
        if labels.select:
            first, last = first + max(times), min(last, labels.age_ends[-1] + min(times))
        below = "" if grid.open_width else f" to below {show(last)}"
        raise InputError(
            f"Unknown entry age {show(age)}; the schedule allows those from {show(first)}{below}.",
            "Choose such an {entry_age}.",
        )
