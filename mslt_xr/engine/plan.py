"""A model and its options, checked and turned into duration classes and steps."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..core.checks import Labels
from ..core.errors import InputError, check_choice, listing, show
from ..core.memory import check_fits
from ..core.regridding import coarser
from ..core.schedule import preserved_moves
from ..core.schema import EXACT_MODEL, MODELS
from .grid import Grid, fraction, make_grid, number
from .refinement import exact_grid
from .stages import EXPONENTIAL, JUMP, LINEAR, NODES, Classes, Stage, lay_out_classes, make_stage

DEFAULT_TOLERANCE = 1e-6
_SURELY_FITS = 2**24
_RULES = {"exponential": EXPONENTIAL, "linear": LINEAR, "independent": JUMP}
_SHARED_OPTIONS = ["entry_age", "step", "open_ended", "time_in_state"]
_OWN_OPTIONS = {
    EXACT_MODEL: ["tolerance", "preserve"],
    "duration_dependent": ["method", "preserve", "first_spell", "rates_by", "open_clock"],
}


class Needs(NamedTuple):
    """What a measure needs of the steps, beyond what the rates do."""

    follow: float = 0  # how many years of time in state to follow
    times_in_state: tuple[float, ...] = ()  # at the start, where there are several
    lengths: tuple[float, ...] = ()  # years that must be whole numbers of equal steps
    ages: tuple[float, ...] = ()  # that must be bounds of steps


_NO_NEEDS = Needs()


@dataclass(frozen=True)
class Plan:
    """All that a calculation needs beside the schedule's values."""

    model: str
    method: str
    tolerance: float
    labels: Labels
    grid: Grid
    reported: np.ndarray  # the bounds at which results are given
    entries: np.ndarray  # the bounds at which cohorts start
    classes: Classes
    first_class: int  # where the first spell's classes begin
    time_in_state: float
    start: int  # the class that this is
    preserved: np.ndarray  # [origin, destination] moves that keep the clock
    needed: np.ndarray  # [age, duration] cells that somebody can be in
    closed: Stage
    open_age: Stage | None
    frozen: bool  # whether clocks stop in the open interval
    clock_chosen: bool  # whether the user asked for that
    by_category: bool  # whether the rates are by Wolf's categories, not by Lexis squares

    @property
    def live(self) -> int:
        return len(self.labels.live)

    def class_at(self, years: float) -> int:
        """Give the class in which a cohort starts that has already spent `years` in its state."""
        return _class_at(years, self.grid, self.classes, self.first_class)

    @property
    def entry_ages(self) -> np.ndarray:
        return self.grid.bounds[self.entries]

    @property
    def shown(self) -> Grid:
        """Give the steps between the reported bounds."""
        if len(self.reported) == len(self.grid.ticks):
            return self.grid
        ticks = self.grid.ticks[self.reported]
        common = math.gcd(*ticks.tolist()) or 1
        return replace(self.grid, ticks=ticks // common, unit=self.grid.unit * common)

    def reported_durations(self) -> np.ndarray:
        """Give every difference between two reported bounds, in ticks of `grid`."""
        shown = self.shown
        return shown.durations() * int(shown.unit / self.grid.unit)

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
            start=_class_at(self.time_in_state, self.grid, classes, 0),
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
    plan = plan_for(labels, model, options, needs)
    if options.get("entry_age") is not None and len(plan.entries) > 1:
        raise InputError("entry_age must be a single age here.", "Make one call for each age.")
    return replace(plan, entries=plan.entries[:1])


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
    already = max(times)

    # Clocks are followed as far as the rates or the measure need.
    longest_rate = 0 if model == "markov" else labels.durations[-1]
    horizon = np.inf if labels.select else max(needs.follow, longest_rate)
    if model == EXACT_MODEL:
        lengths = [*needs.lengths, *(time if time < horizon else 0 for time in times if horizon)]
        grid, reported = exact_grid(labels, step, open_ended, entry_age, lengths, needs.ages)
    else:
        grid = make_grid(labels, step, open_ended)
        reported = np.arange(grid.steps + 1)
    entries = _entries(labels, grid, reported, entry_age, times)

    several = model != "semi_markov" and not labels.probability
    is_open = grid.open_width is not None
    stops = model == "duration_dependent" and several and open_clock != "running"
    frozen = stops and is_open and len(labels.durations) > 1
    last = _last_square(grid, horizon, already, longest_rate if is_open and not frozen else None)
    if model == EXACT_MODEL:
        classes, rule = _exact_classes(labels, last)
    else:
        classes = lay_out_classes(last, several or needs.follow > 0, dated=not several)
        rule = JUMP if labels.probability else _RULES[method]
    size = 8 * (grid.steps + 1) * classes.count * (16 + len(labels.live) * len(labels.states))
    if size > _SURELY_FITS:
        what = f"Following {classes.count:,} duration classes over {grid.steps:,} steps"
        check_fits(size, what, coarser(labels, grid.unit))
    first_class = classes.restart * (first_spell == "category" and several)
    by_category = rates_by == "category"
    closed, open_age = _stages(labels, grid, classes, rule, several, by_category)
    return Plan(
        model=model,
        method=method,
        tolerance=float(tolerance),
        labels=labels,
        grid=grid,
        reported=reported,
        entries=entries,
        classes=classes,
        first_class=first_class,
        start=_class_at(already, grid, classes, first_class),
        time_in_state=already,
        preserved=preserved_moves(preserve, labels.states, len(labels.live)),
        needed=needed_cells(labels, grid, grid.bounds[entries.min()], already, frozen),
        closed=closed,
        open_age=open_age.stopped() if open_age and frozen else open_age,
        frozen=frozen,
        clock_chosen=open_clock is not None,
        by_category=by_category,
    )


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


def _last_square(grid: Grid, horizon: float, already: float, in_open_age: float | None) -> int:
    """Give the steps in state from which all are in the open class."""
    head_start = grid.in_steps(min(already, horizon), "time_in_state")
    if horizon and not grid.even:
        raise InputError(
            "Time in state cannot be followed over unequal age intervals.",
            "Pass {step}.",
            step=fraction(grid.unit),
        )
    # One class more than anyone reaches before the last bound, for the mean of two squares.
    longest = grid.steps + head_start + 1
    last = longest if np.isinf(horizon) else grid.in_steps(horizon, "The duration")
    if in_open_age is None:
        return min(last, longest)
    return max(last, grid.in_steps(in_open_age, "The duration"))


def _class_at(years: float, grid: Grid, classes: Classes, first_class: int) -> int:
    if years >= grid.years(classes.squares[0, -1]) - 1e-9:
        return classes.count - 1
    return first_class + grid.in_steps(years, "time_in_state")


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


def _entries(
    labels: Labels, grid: Grid, reported: np.ndarray, entry_age: Any, times: tuple[float, ...]
) -> np.ndarray:
    bounds, already = grid.bounds, max(times)
    allowed = reported[:-1] if grid.open_width is None else reported
    for time in times if labels.select else ():
        entered = bounds[allowed] - time + 1e-9
        allowed = allowed[(entered > labels.ages[0]) & (entered < labels.age_ends[-1])]
    if entry_age is None:
        own = np.searchsorted(bounds, labels.ages + already * labels.select - 1e-6)
        if not len(own := np.intersect1d(own, allowed)):
            raise InputError(
                f"A time in state of {show(already)} is longer than this select table can follow."
            )
        return own
    wanted = np.ravel(np.array(entry_age, dtype=object)).tolist()
    found = []
    for age in wanted:
        near = allowed[np.abs(bounds[allowed] - number(age, "entry_age")) < 1e-5]
        if not len(near):
            last = f", up to {show(bounds[allowed[-1]])}" if len(allowed) > 6 else ""
            raise InputError(
                f"Unknown entry age {show(age)}; choose from {listing(bounds[allowed], 6)}{last}.",
                "For an age within an interval, pass a smaller {step}.",
            )
        found.append(near[0])
    if not found or len(set(found)) < len(found):
        raise InputError(f"entry_age is [{listing(wanted)}]; list each age once, and at least one.")
    return np.array(found)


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
