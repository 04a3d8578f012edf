"""A model and its options, checked and turned into duration classes and steps."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ..core.checks import Labels
from ..core.errors import InputError, check_choice, show
from ..core.memory import check_fits
from ..core.regridding import coarser
from ..core.remedies import Remedy
from ..core.schedule import preserved_moves
from ..core.schema import EXACT_MODEL, MODELS
from .ages import at_any_age, on_own_steps
from .grid import Grid, fraction, make_grid, number
from .stages import EXPONENTIAL, JUMP, LINEAR, NODES, Classes, Stage, lay_out_classes, make_stage
from .timetable import Needs, Pass, Timetable

DEFAULT_TOLERANCE = 1e-6
_SURELY_FITS = 2**24
_RULES = {"exponential": EXPONENTIAL, "linear": LINEAR, "independent": JUMP}
_SHARED_OPTIONS = ["entry_age", "step", "open_ended", "time_in_state"]
_OWN_OPTIONS = {
    EXACT_MODEL: ["tolerance", "preserve"],
    "duration_dependent": ["method", "preserve", "first_spell", "rates_by", "open_clock"],
}


class _Unchosen(str):
    """A default that can be told from the same word as the user's own choice."""


#: The measures' default. Its results are held against the exact ones.
DEFAULT_MODEL: str = _Unchosen("duration_dependent")
_NO_NEEDS = Needs()


@dataclass(frozen=True)
class Job:
    """A model and its options."""

    model: str
    method: str
    tolerance: float
    labels: Labels
    timetable: Timetable
    preserved: np.ndarray  # [origin, destination] moves that keep the clock
    needed: np.ndarray  # [age, duration] cells that somebody can be in
    in_categories: bool  # whether first spells start in one of Wolf's categories
    follows: bool  # whether a measure needs the time in state
    has_own_end: bool  # whether the user has said where a measure ends
    frozen: bool  # whether clocks stop in the open interval
    clock_chosen: bool  # whether the user asked for that
    by_category: bool  # whether the rates are by Wolf's categories, not by Lexis squares
    is_checked: bool  # whether the model is our choice, so that the exact one must confirm it

    @property
    def live(self) -> int:
        return len(self.labels.live)

    @property
    def entry_ages(self) -> np.ndarray:
        return self.timetable.entry_ages

    @property
    def durations(self) -> np.ndarray:
        """Give the years since entry at which a table has results."""
        return self.timetable.grid.years(self.timetable.durations)

    def longest_stay(self, already: float) -> float:
        """Give the years for which a spell is followed that has lasted so long."""
        grid = self.timetable.grid
        return float(grid.longest_stay * grid.side) - already if grid.longest_stay else np.inf

    def way_to_less(self, grid: Grid) -> Remedy:
        """Advise how to need less memory for the steps."""
        if grid.cuts > 1:
            return Remedy("Ask for fewer odd ages, times in state and maturities, or round them.")
        return coarser(self.labels, grid.side)

    def lay_out(self, own: Pass) -> "Plan":
        """Find the steps and classes of one pass."""
        labels, timetable = self.labels, self.timetable
        grid, several = (
            timetable.steps_of(own),
            self.model != "semi_markov" and not labels.probability,
        )
        runs_on = grid.open_width is not None and not self.frozen
        in_open_age = min(labels.durations[-1], timetable.clocks) if runs_on else None
        last = _last_step(grid, timetable.open_duration, max(timetable.times), in_open_age)
        if self.model == EXACT_MODEL:
            classes, rule = _exact_classes(labels, last)
        else:
            classes = lay_out_classes(last, several or self.follows, dated=not several)
            rule = JUMP if labels.probability else _RULES[self.method]
        size = 8 * (grid.steps + grid.cuts) * classes.count * (16 + self.preserved.size)
        if size > _SURELY_FITS:
            what = f"Following {classes.count:,} duration classes over {grid.steps:,} steps"
            check_fits(size, what, self.way_to_less(grid))
        closed, open_age = _stages(labels, grid, classes, rule, several, self.by_category)
        return Plan(
            **{field.name: getattr(self, field.name) for field in fields(Job)},
            own=own,
            grid=grid,
            classes=classes,
            first_class=classes.restart * (self.in_categories and several),
            closed=closed,
            open_age=open_age.stopped() if open_age and self.frozen else open_age,
        )


@dataclass(frozen=True)
class Plan(Job):
    """All that one pass of a job needs beside the schedule's values. Most jobs have just one."""

    own: Pass
    grid: Grid
    classes: Classes
    first_class: int  # where the first spell's classes begin
    closed: Stage
    open_age: Stage | None

    def passes(self) -> Iterator["Plan"]:
        yield self
        yield from map(self.lay_out, self.timetable.passes[1:])

    @property
    def reported(self) -> np.ndarray:
        """Give the bounds at which results are taken."""
        return self.grid.bounds_at(self.timetable.met(self.own))

    def slots(self, entries: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """Find among `durations` the times from some entries to some bounds, which broadcast."""
        ticks = self.grid.ticks_at(bounds) - self.grid.ticks[entries]
        return np.searchsorted(self.timetable.durations, ticks)

    def classes_at(self, entries: np.ndarray, years: float | None = None) -> np.ndarray:
        """Give the class of those who start at some bounds, with so many years in their state."""
        grid, years = self.grid, self.timetable.times[0] if years is None else years
        if years >= self.timetable.open_duration - 1e-9:
            return np.full(len(entries), self.classes.count - 1)
        began = grid.bounds_at(grid.ticks[entries] - grid.in_ticks(years, "time_in_state"))
        return self.first_class + entries - began

    def first_spells(self) -> "Plan":
        """Give the plan of a spell from an exact age, with one move a step. That loses nothing."""
        open_age = self.open_age and self.open_age.single_moves()
        preserved = np.zeros_like(self.preserved)
        return replace(
            self, closed=self.closed.single_moves(), open_age=open_age, preserved=preserved
        )

    def stretch(self, start: int, stop: int, reach: int) -> "Plan":
        """Give the plan of a backward walk over some steps, with nobody past the class `reach`."""
        grid, closed, classes = self.grid, self.closed, self.classes
        if (start, stop) == (0, grid.steps):
            return self
        open_age = self.open_age if stop == grid.steps else None
        if closed.rule == NODES and not open_age and reach + 1 < classes.count:
            classes = Classes.by_step_of_entry(reach)
        first = grid.first + int(grid.ticks[start]) * grid.unit
        grid = replace(grid, ticks=grid.ticks[start : stop + 1] - grid.ticks[start], first=first)
        closed = replace(
            closed,
            ages=closed.ages[start:stop],
            widths=closed.widths[start:stop],
            cells=closed.cells[:, start:stop, : classes.count],
            following=classes.following,
            followed=closed.followed[: classes.count],
        )
        return replace(self, grid=grid, classes=classes, closed=closed, open_age=open_age)

    def exactly(self, tolerance: float) -> "Plan":
        """Give the plan of the same job in continuous time."""
        last = int(self.classes.squares[0, -1])
        classes, rule = _exact_classes(self.labels, last)
        closed, open_age = _stages(self.labels, self.grid, classes, rule, True)
        return replace(
            self,
            model=EXACT_MODEL,
            tolerance=tolerance,
            classes=classes,
            first_class=0,
            closed=closed,
            open_age=self.open_age and open_age,
        )


def plan_for(labels: Labels, model: str, options: dict[str, Any], needs: Needs = _NO_NEEDS) -> Plan:
    """Plan a calculation whose options come as ``**options``."""
    check_choice("model", model, MODELS)
    for name in options:
        check_choice("option", name, _SHARED_OPTIONS + _OWN_OPTIONS.get(model, ["method"]))
    return _make_plan(labels, model, needs, **options)


def plan_one_cohort(
    labels: Labels, model: str, options: dict[str, Any], needs: Needs = _NO_NEEDS
) -> Plan:
    """Plan a calculation from a single entry age: the first possible one, unless it is given."""
    if np.size(options.get("entry_age", 0)) > 1:
        raise InputError("entry_age must be a single age here.", "Make one call for each age.")
    return plan_for(labels, model, options, needs._replace(one_cohort=True))


def _make_plan(
    labels: Labels,
    model: str,
    needs: Needs,
    *,
    method: str = "exponential",
    tolerance: float = DEFAULT_TOLERANCE,
    entry_age: float | Sequence[float] | None = None,
    step: float | None = None,
    open_ended: bool | None = None,
    time_in_state: float = 0,
    preserve: Iterable[tuple[Any, Any]] = (),
    first_spell: str = "exact",
    rates_by: str = "square",
    open_clock: str | None = None,
) -> Plan:
    check_choice("method", method, [*_RULES][: 3 if model == "semi_markov" else 2])
    check_choice("first_spell", first_spell, ["exact", "category"])
    check_choice("rates_by", rates_by, ["square", "category"])
    check_choice("open_clock", open_clock or "stopped", ["stopped", "running"])
    _check_model(labels, model, tolerance)
    times = needs.times_in_state or (number(time_in_state, "time_in_state"),)

    # Clocks are followed as far as the rates or the measure need.
    longest_rate = 0 if model == "markov" else labels.durations[-1]
    clocks = np.inf if labels.select else max(needs.follow, longest_rate)
    is_exact = model == EXACT_MODEL
    grid = make_grid(labels, None if is_exact else step, open_ended)
    if is_exact:
        timetable = at_any_age(labels, grid, step, entry_age, times, clocks, needs)
    else:
        timetable = on_own_steps(labels, grid, entry_age, times, clocks)
        for time in times:
            grid.in_ticks(min(time, clocks), "time_in_state")
    if needs.one_cohort:
        timetable = replace(
            timetable, entries=timetable.entries[:1], entry_ages=timetable.entry_ages[:1]
        )

    grid = timetable.grid
    stops = model == "duration_dependent" and not labels.probability and open_clock != "running"
    frozen = stops and grid.open_width is not None and len(labels.durations) > 1
    chosen = method != "exponential" or first_spell != "exact" or rates_by != "square" or open_clock
    job = Job(
        model=f"{model}",
        method=method,
        tolerance=float(tolerance),
        labels=labels,
        timetable=timetable,
        preserved=preserved_moves(preserve, labels.states, len(labels.live)),
        needed=needed_cells(labels, grid, timetable.entry_ages.min(), max(times), frozen),
        in_categories=first_spell == "category",
        follows=needs.follow > 0,
        has_own_end=needs.has_own_end,
        frozen=frozen,
        clock_chosen=open_clock is not None,
        by_category=rates_by == "category",
        is_checked=model is DEFAULT_MODEL and not chosen and not frozen,
    )
    return job.lay_out(timetable.passes[0])


def _check_model(labels: Labels, model: str, tolerance: float) -> None:
    if model == "markov" and labels.select:
        raise InputError(
            "A select table's rates depend on the time since entry, which markov cannot follow.",
            "Use {continuous_time()} for rates, or {semi_markov()} for probabilities.",
        )
    if model == EXACT_MODEL and labels.probability:
        raise InputError(
            "continuous_time needs rates, and these are probabilities.",
            "Convert those by age alone with {to_rates()}, or use {semi_markov()}, which takes "
            "them as they are.",
        )
    if not 1e-12 <= number(tolerance, "tolerance", positive=True) <= 0.01:
        raise InputError(
            f"tolerance is {show(tolerance)}; it must lie from 1e-12, below which rounding takes "
            "over, to 0.01."
        )


def _last_step(grid: Grid, clocks: float, already: float, in_open_age: float | None) -> int:
    """Give the steps in state from which all are in the open class."""
    if clocks and not grid.even:
        raise InputError(
            "Time in state cannot be followed over unequal age intervals.",
            "Pass {step}.",
            step=fraction(grid.unit),
        )

    def steps(years: float) -> int:
        return math.ceil(years / float(grid.side) - 1e-5) * grid.cuts

    # One class more than anyone reaches before the last bound, for the mean of two squares.
    head_start = (
        steps(clocks)
        if already >= clocks
        else -grid.bounds_at(-grid.in_ticks(already, "time_in_state"))
    )
    longest = grid.steps + int(head_start) + 1
    last = longest if np.isinf(clocks) else steps(clocks)
    return min(last, longest) if in_open_age is None else max(last, steps(in_open_age))


def _exact_classes(labels: Labels, last: int) -> tuple[Classes, int]:
    """The exponential step is exact already, unless a spell that begins within it has a clock."""
    if last == 0 or len(labels.live) == 1:
        return lay_out_classes(last, apart=True, dated=False), EXPONENTIAL
    return Classes.by_step_of_entry(last), NODES


def _stages(
    labels: Labels,
    grid: Grid,
    classes: Classes,
    rule: int,
    several: bool,
    by_category: bool = False,
) -> tuple[Stage, Stage | None]:
    """Give the closed steps, and the one that repeats in an open last interval."""
    closed = make_stage(labels, grid, classes, rule, several, by_category, is_open=False)
    if grid.open_width is None:
        return closed, None
    several = not labels.probability
    rule = EXPONENTIAL if several and rule != NODES else rule
    return closed, make_stage(labels, grid, classes, rule, several, by_category, is_open=True)


def needed_cells(
    labels: Labels, grid: Grid, first: float, already: float, frozen: bool
) -> np.ndarray:
    """Mark the (age, duration) cells that a cohort starting at age `first` can be in."""
    ends, entered = labels.age_ends.copy(), first - already + 1e-9
    if labels.select:
        begun = (ends > entered)[:, None]
        return begun & (labels.ages[:, None] + labels.durations < grid.bounds[-1] - 1e-9)
    ends[-1] = grid.bounds[-1]
    if grid.open_width is not None:
        ends[-1] += 1e-6 if frozen or labels.durations[-1] == 0 else np.inf
    return (ends > first + 1e-9)[:, None] & (labels.durations < ends[:, None] - entered)
