"""Reading the entry ages and the reporting step into a `Timetable`."""

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import numpy as np

from ..core.bounds import divisor
from ..core.checks import Labels
from ..core.errors import InputError, listing, show
from .grid import Grid, listed, moment, number
from .timetable import Needs, Timetable, check_count, whole_squares

#: By default, results are given at a step that meets the entry ages, unless it is shorter.
_FINEST = Fraction(1, 366)
#: Squares are divided so many times at most for the sake of `Needs.thresholds`.
_MOST_DIVIDED = 4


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
    """Start at any ages, and report at the schedule's `own` ages or else every `step`.

    Fractions here are years since the schedule's first age.
    """
    wanted = () if entry_age is None else listed(entry_age, "entry_age")
    entries = [_since_first(own, age) for age in wanted]
    own_end, bounds = int(own.ticks[-1]) * own.unit, set(own.ticks.tolist())
    ages = [_since_first(own, age) for age in needs.ages]
    ages = [age for age in ages if age > 0 and (own.open_width or age < own_end)]
    needs = needs._replace(ages=tuple(float(own.first + age) for age in ages))
    needs_even_steps = (
        step is not None or clocks or needs.durations or needs.since_entry or needs.period
    )
    if not needs_even_steps and all(age / own.unit in bounds for age in (*entries, *ages)):
        return on_own_steps(labels, own, entry_age, times, clocks)

    every = _report_step(own, step, [age for age in entries if age / own.unit not in bounds])
    side = _side(own, every, needs)
    spent = [time for time in times if time < whole_squares(clocks, side)]
    lengths = map(moment, [*spent, *needs.since_entry, needs.period])
    unit = divisor([side, every or side, *entries, *ages, *lengths])
    grid = _squares(own, side, unit, _end(own, side, max(entries, default=own_end), needs))

    ticks, reported, spacing = _in_ticks(entries, unit), own.ticks * int(own.unit / unit), 0
    if every:
        length, last = int(every / unit), grid.ticks[-1]
        spacing = length if (ticks % length).any() else 0
        series = [np.arange(first, last, length) for first in (ticks if spacing else [0])]
        reported = np.unique(
            np.concatenate([*series, ticks, [0, last], *[reported] * (step is None)])
        )
    if entry_age is None:
        ticks = _own_ages(labels, grid, _allowed(labels, grid, reported, times), times)
    _check_entries(labels, grid, ticks, times)
    labelled = grid.years(ticks, grid.first)
    if wanted:  # a label that differs only by rounding would not be found
        labelled = np.where(np.abs(labelled - wanted) < 1e-9, wanted, labelled)
    return Timetable(grid, ticks, labelled, reported, times, clocks, needs, spacing)


def _report_step(own: Grid, step: float | None, odd_entries: list[Fraction]) -> Fraction | None:
    """Give the years between reports; or None, for the schedule's own ages."""
    if step is not None:
        count = (own.bounds[-1] - own.bounds[0]) / number(step, "step", positive=True)
        check_count(max(count, 1 / step), f"At a step of {show(step)}")
        return moment(step)
    if not odd_entries:
        return None
    common = divisor([own.unit, *odd_entries])
    return common if common >= _FINEST else own.unit


def _side(own: Grid, every: Fraction | None, needs: Needs) -> Fraction:
    """Give the side of a Lexis square."""
    side = divisor([own.unit, *map(moment, needs.durations)])
    if every and math.isinf(needs.follow):  # the times in state are reported at that step too
        side = divisor([side, every])
    finer = divisor([side, *map(moment, needs.thresholds)])
    return finer if finer * _MOST_DIVIDED >= side else side


def _squares(own: Grid, side: Fraction, unit: Fraction, end: Fraction) -> Grid:
    check_count(end / side, f"In squares of {float(side):.3g} years")
    return Grid(
        ticks=np.arange(int(end / side) + 1) * int(side / unit),
        first=own.first,
        unit=unit,
        open_width=own.open_width and side,
        longest_stay=own.longest_stay and int(own.longest_stay * own.unit / side),
        square=int(side / unit),
    )


def _end(own: Grid, side: Fraction, last_entry: Fraction, needs: Needs) -> Fraction:
    """Give the years to the last bound. An open interval begins only once nothing changes."""
    end = int(own.ticks[-1]) * own.unit
    if own.open_width is None:
        return end
    age, since_entry = map(moment, needs.last_change)
    return math.ceil(max(end, age - own.first, last_entry + since_entry) / side) * side


def _since_first(grid: Grid, age: float) -> Fraction:
    """Give the years from the first bound to an age, or to a bound that it all but equals."""
    nearest = np.abs(grid.bounds - age).argmin()
    if abs(grid.bounds[nearest] - age) < 1e-5 and round(age, 6) == age:
        return int(grid.ticks[nearest]) * grid.unit
    return moment(age) - grid.first


def _in_ticks(years: Iterable[Fraction], unit: Fraction) -> np.ndarray:
    return np.array([int(own / unit) for own in years], dtype=np.int64)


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
