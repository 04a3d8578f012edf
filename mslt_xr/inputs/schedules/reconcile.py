"""What a file says twice must agree, and what it gives must be possible for people."""

import re
from typing import Any

import numpy as np

from ...core.checks import diagonal, first_cell, stratum_at
from ...core.errors import InputError, listing, show
from ...core.remedies import Option, Remedy
from ...core.schedule import DEATH
from ..sheets.headers import key, words_of
from ..sheets.table import Table
from ..state_labels import means_death, names_outcome
from .grid import Entries, Grid
from .moves import TOTALS, Part
from .units import VAST, quantity, rounding

_WHOLE = re.compile(
    r"\b(all|any|(sub ?)?totals?|tau|overall|sum|(ins)?gesamt|ensemble|toutes|todas)\b"
)
_PART = re.compile(r"\b(of which|thereof|davon|darunter|dont)\b")
#: Death rates that most ages of every known human table lie between, by age.
_AGES = (15, 50, 70, 90, 100)
_LOWEST, _HIGHEST = (2e-5, 3e-4, 2.5e-3, 0.045, 0.1), (0.1, 0.15, 0.5, 1.5, 2)
#: A value that is this many times those on both sides, or as much less, has lost a decimal place.
_SPIKE = 7


def check_codes(table: Table, parts: list[Part], entries: Entries) -> None:
    """Warn of a value such as 999 that stands far above all others."""
    values = entries.value
    if (top := np.nanmax(values, initial=0)) < 9 or not re.fullmatch(r"9+(\.9+)?", f"{top:.12g}"):
        return
    if len(rest := values[values < top]) > 2 and top > 8 * rest.max():
        at = int(np.nanargmax(values))
        table.warn(
            f"{show(top)} in the column {table.shown(parts[entries.part[at]].column)}, on "
            f"{table.line(entries.row[at])}, looks like a code for a missing number.",
            "If it is, supply the number or empty the cell.",
        )


def check_totals(grid: Grid, values: np.ndarray) -> None:
    """Ask about a state that is the sum of others, or that says it is a total or a part."""
    states, live = grid.labels.states, len(grid.labels.live)
    exits = np.where(diagonal(values.shape), 0, np.nan_to_num(values)).reshape(-1, len(states))
    exits = exits[:: max(1, len(exits) // 2000) | 1]
    for at, state in enumerate(states):
        words, rows = words_of(state), exits[exits[:, at] > 0]
        is_whole = _WHOLE.search(words) and not re.search("other|rest|remain", words)
        parts = [states[part] for part in _parts(rows, at, live)] if at >= live else []
        # Invented figures add up by chance, but then in the same shares on every row.
        varies = bool(parts) and len(np.unique((rows / rows[:, [at]]).round(6), axis=0)) > 2
        rivals = live > 2 if at < live else len(states) - live > 1
        if parts and (is_whole or varies or key(state) in DEATH):
            cause = f"{show(state)} is the sum of {listing(parts, 4)}, so they would count twice."
        elif key(state) in TOTALS or (is_whole and rivals) or _PART.search(words):
            cause = f"{show(state)} sounds like a total or a part, which would count moves twice."
        else:
            continue
        way = _leaving_out(grid, state, "origin" if at < live else "destination")
        if key(state) in TOTALS or (parts and is_whole):
            raise InputError(cause, "Leave it out with {}.", way)
        grid.table.warn(cause, "Leave it out with {}.", way)


def _parts(rows: np.ndarray, at: int, live: int) -> list[int]:
    """Find columns that add up to column `at`: all others, the absorbing, or its neighbours."""
    count, total = rows.shape[1], rows[:, at]
    runs = [range(count), range(live, count)]
    runs += [range(first, at) for first in range(max(at - 12, 0), at - 1)]
    runs += [range(at, stop) for stop in range(at + 3, min(at + 13, count) + 1)]
    used, error = np.asarray(rows.any(axis=0)), rounding(rows)
    for run in runs:
        parts = [part for part in run if part != at and used[part]]
        slack = np.minimum(error * (len(parts) + 1), 0.02 * total) if error < 0.5 else 0
        if len(parts) > 1 and np.allclose(rows[:, parts].sum(axis=1), total, 1e-9, slack):
            return parts
    return []


def _leaving_out(grid: Grid, state: Any, side: str) -> Option:
    table, moves = grid.table, grid.moves
    if table.headers.get(side) in table.uses:
        return Option("skip", {table.headers[side]: state})
    own = [part.column for part in moves.parts if moves.states[getattr(part, side)[0]] == state]
    headers = [table.headers[column] for column in own if moves.form != "long"]
    return Option("columns", dict.fromkeys(headers or [h for h in table.uses if str(state) in h]))


def widths_of(grid: Grid) -> np.ndarray:
    """Give each age interval's width. An open one repeats the step before it."""
    widths = grid.labels.age_ends - grid.labels.ages
    return np.where(np.isinf(widths), widths[-2] if len(widths) > 1 else 1, widths)


def column_by_age(grid: Grid, name: str) -> tuple[np.ndarray, float] | None:
    """Give another column of an ordinary table as ``[*strata, age]``, and its rounding."""
    values, error = quantity(grid.table, name)
    if name in grid.moves.columns or np.isnan(values).all():
        return None
    return grid.by_cell(values)[..., 0, 0], error


def check_columns(
    grid: Grid, exits: np.ndarray, name: str, step: float | None, error: float
) -> bool:
    """Compare ``exits[*strata, age]`` with the other columns of an ordinary table.

    `name` is their kind, and `error` their rounding. Tells whether any column bore them out.
    """
    table, width = grid.table, widths_of(grid)
    low, high = _chances(exits, error, width, name, step)
    ranges = {}
    with np.errstate(divide="ignore", invalid="ignore"):
        for other in ("probability", "rate"):
            if found := column_by_age(grid, other):
                ranges[other] = _chances(*found, width, other)
        if found := column_by_age(grid, "px"):
            ranges["px"] = _chances(1 - found[0], found[1], width, "probability")
        if survivors := column_by_age(grid, "lx"):
            alive, slack = survivors[0], 3 * survivors[1] / survivors[0]
            ranges["lx"] = _chances(1 - _at_next_age(alive) / alive, slack, width, "probability")
            if found := column_by_age(grid, "dx"):
                ranges["dx"] = _chances(
                    found[0] / alive, slack + found[1] / alive, width, "probability"
                )
        if found := column_by_age(grid, "ex"):
            # Survivors live the whole interval, and those who die live none to all of it.
            left, following, slack = found[0], _at_next_age(found[0]), 2 * found[1] + 0.01 * width
            ranges["ex"] = (
                1 - (left + slack) / (following + width),
                1 - (left - width - slack) / following,
            )
    own, agreed = grid.moves.parts[0].column, False
    derived = not table.is_given(own)
    if derived and ranges:
        own = next((name for name in ("px", "dx", "lx") if name in ranges), own)
    for other, (least, most) in ranges.items():
        table.use(other, "a check on the values")
        off = (least > high) | (most < low)
        off[..., -1] = False
        off[..., 0] &= grid.labels.ages[0] > 0 or other != "rate"
        agreed |= other == "lx" and not derived
        if off.any():
            *stratum, age = cell = first_cell(off)
            table.warn(
                f"{table.shown(own)} and {table.shown(other)} disagree at {off.sum()} "
                f"ages. At {show(grid.labels.ages[age])}{stratum_at(grid.strata, stratum)}, the "
                f"first gives a chance of leaving of about {(low + high)[cell] / 2:.3g} in the "
                f"interval, and the second {(least + most)[cell] / 2:.3g}. The first is used.",
                "Check their units and ages. Ignore the wrong one with {} or {}.",
                table.naming(own, None),
                table.naming(other, None),
            )
            return False
    return agreed


def _at_next_age(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values[..., 1:], values[..., :1] * np.nan], axis=-1)


def _chances(
    values: np.ndarray, error: Any, width: np.ndarray, name: str, step: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Give the least and the greatest chance of leaving in each interval that values allow."""
    # A rate may be the force at the interval's start.
    margin = 0.08 if name == "rate" else 0.01
    low, high = values * (1 - margin) - error, values * (1 + margin) + error
    if name == "rate":
        return width * low / (1 + width * np.abs(low)), width * high
    if step is not None:
        low, high = (1 - (1 - chance.clip(0, 1)) ** (width / step) for chance in (low, high))
    return low, high


def check_counts(grid: Grid, rates: np.ndarray) -> None:
    """Compare the events that each row's rate and exposure give with those beside them."""
    table = grid.table
    if not {"rate", "events", "exposure"} <= table.known or grid.moves.form != "long":
        return
    actual, years = quantity(table, "events")[0], quantity(table, "exposure")[0]
    known = ~np.isnan(actual + years + rates)
    happened, expected = actual[known].sum(), (years * rates)[known].sum()
    for name in ("rate", "events", "exposure"):
        table.use(name, "a check on the values")
    if abs(happened - expected) > 0.3 * expected + 4 * np.sqrt(expected):
        table.warn(
            f"{table.shown('events')} has {happened:.6g} events in all, but {table.shown('rate')} "
            f"times {table.shown('exposure')} gives {expected:.6g}.",
            "State their units with {columns}, or ignore the wrong one, as in {}.",
            table.naming("events" if "rate" in grid.moves.columns else "rate", None),
        )


def check_last_age(grid: Grid) -> None:
    """Warn if the table is closed, and its own expectancies show that life goes on."""
    width = grid.labels.age_ends[-1] - grid.labels.ages[-1]
    if np.isinf(width) or not (found := column_by_age(grid, "ex")):
        return
    left, survivors = found[0], column_by_age(grid, "lx")
    reach = (
        survivors[0][..., -1] / survivors[0][..., 0] if survivors else left[..., -1] / left[..., 0]
    )
    if (lost := np.nan_to_num(reach * (left[..., -1] - width) / left[..., 0]).max()) > 0.01:
        grid.table.warn(
            f"it is closed at {show(grid.labels.age_ends[-1])}, but {grid.table.shown('ex')} shows "
            f"that life goes on: about {lost:.0%} of the years from the first age are left out.",
            "Pass {open_years} to count them, or {} to end there.",
            grid.table.naming("ex", None),
            open_years="ex",
        )


def check_exits(grid: Grid, values: np.ndarray) -> None:
    """Warn of a stratum that nobody leaves, and of the dead who do leave."""
    labels, live = grid.labels, len(grid.labels.live)
    leaves = np.asarray((values[..., live:] > 0).any(axis=(-4, -3, -2, -1)))
    if leaves.any() and not leaves.all():
        grid.table.warn(
            f"nobody ever reaches {listing(labels.states[live:])}"
            f"{stratum_at(grid.strata, first_cell(~leaves))}, though people do in other strata.",
            "If its values are unknown, leave them empty and pass {missing}.",
            missing="ragged",
        )
    if risen := [state for state in labels.live if key(state) in DEATH]:
        cause = f"people leave {listing(risen)}, so it is a live state."
        grid.table.warn(cause, "If origins and destinations are swapped, name them with {columns}.")
    if labels.probability and len(labels.ages) > 1:
        at_once = (np.nansum(values[..., live:], axis=-1) > 0.998).all(axis=(-3, -2))
        if at_once.any() and len(labels.states) > live + 1:
            cause = f"at every age, everybody leaves for {listing(labels.states[live:])}."
            remedy = "If one of these means staying, leave it out with {skip} or {columns}."
            grid.table.warn(cause, remedy)


def check_mortality(grid: Grid, rates: np.ndarray, way: Remedy, smooth: bool = True) -> None:
    """Warn of yearly `rates` of death that no human table has. `way` says how to state a unit.

    `smooth` rates are no raw counts, in which a rate may be low by chance.
    """
    labels = grid.labels
    dying = np.array([means_death(state) for state in labels.states])
    all_deaths = dying[1:].all()
    if labels.live == ["alive"] and not dying.any():
        dying[1:] = True
    deaths = np.nansum(rates[..., dying], axis=-1)
    usual = [
        np.median(each[each > 0]) for each in deaths.reshape(-1, len(labels.live)).T if each.any()
    ]
    if usual and min(usual) > VAST and not labels.probability:
        cause = f"the death rates are typically {min(usual):.3g} per person-year or more"
        grid.table.warn(f"{cause}, which looks like rates per 1000.", way)
        return
    ages = labels.ages
    adult = (ages >= _AGES[0]) & (ages < _AGES[-1])
    if deaths.shape[-2:] != (1, 1) or adult.sum() < 3 or not usual:
        return
    by_age, ages = deaths[..., adult, 0, 0], ages[adult]
    lowest, highest = (np.exp(np.interp(ages, _AGES, np.log(x))) for x in (_LOWEST, _HIGHEST))
    varies = by_age.max(axis=-1, keepdims=True) > 2 * by_age.min(axis=-1, keepdims=True)
    given = (by_age > 0) & np.isfinite(by_age)
    oldest = (ages * given).max(axis=-1, keepdims=True)
    late = given & (ages > oldest - 3) & (oldest >= 85)
    half = np.maximum(given.sum(axis=-1, keepdims=True) / 2, 2)
    # One age may stray by chance. Most ages do not, nor do all of the oldest.
    strange = np.zeros_like(given)
    # The ill may die faster than any whole population.
    too_high = given & (by_age > highest) & (not names_outcome(labels.live[0]))
    for off in (given & (by_age < lowest) & varies & all_deaths, too_high):
        strange |= off & (off.sum(axis=-1, keepdims=True) > half)
        strange |= late & (off | ~late).all(axis=-1, keepdims=True)
    what = "far outside any known human table"
    if smooth and len(ages) >= 10 and not strange.any():
        before, here, after = by_age[..., :-2], by_age[..., 1:-1], by_age[..., 2:]
        even, mean = (
            np.maximum(before, after) < 1.6 * np.minimum(before, after),
            (before + after) / 2,
        )
        strange[..., 1:-1] = (
            given[..., 1:-1] & even & ((here > _SPIKE * mean) | (here < mean / _SPIKE))
        )
        what = "far from those of the ages on both sides"
    if strange.any():
        *stratum, age = cell = first_cell(strange)
        grid.table.warn(
            f"it gives a death rate of {by_age[cell]:.3g} a year at age {show(ages[age])}"
            f"{stratum_at(grid.strata, stratum)}, which is {what}.",
            way,
        )
