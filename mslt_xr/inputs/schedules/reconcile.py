"""What a file says twice must agree, and what it gives must be possible for people."""

import re
from typing import Any

import numpy as np

from ...core.checks import first_cell, stratum_at
from ...core.errors import InputError, listing, show
from ...core.remedies import Option, Remedy
from ...core.schedule import DEATH
from ..sheets.headers import key, words_of
from ..sheets.table import Table
from ..state_labels import means_death
from .grid import Entries, Grid
from .moves import Part
from .units import VAST, divisor

_WHOLE = re.compile(
    r"\b(all|any|(sub ?)?totals?|tau|overall|sum|(ins)?gesamt|ensemble|toutes|todas)\b"
)
_PART = re.compile(r"\b(of which|thereof|davon|darunter|dont)\b")
#: Death rates that most ages of every known human table lie between, by age.
_AGES = (15, 50, 70, 90, 100)
_LOWEST, _HIGHEST = (2e-5, 3e-4, 2.5e-3, 0.045, 0.1), (0.1, 0.15, 0.5, 1.5, 2)
#: A value that is this many times those on both sides, or as much less, has lost a decimal place.
_SPIKE = 7


def rounding(values: np.ndarray) -> float:
    """Give half of the last decimal place that any value uses."""
    given = values[np.isfinite(values)][:2000]
    exact = (n for n in range(9) if np.allclose(given.round(n), given, rtol=1e-12, atol=0))
    return 0.5 * 10.0 ** -next(exact, 9)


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
    """Ask about a destination that is the sum of others, or that says it is a total or a part."""
    states, live = grid.labels.states, len(grid.labels.live)
    if len(states) < 3:
        return
    exits = np.where(np.eye(live, len(states), dtype=bool), 0, np.nan_to_num(values))
    exits = exits.reshape(-1, len(states))
    exits = exits[:: max(1, len(exits) // 2000) | 1]
    sums = np.cumsum(np.pad(exits, ((0, 0), (1, 0))), axis=1)
    error = rounding(exits)
    for at, state in list(enumerate(states))[live:]:
        rows = exits[:, at] > 0
        total = exits[rows, at]
        # Its parts are all the others, the other absorbing states, or a run beside it.
        runs = [(0, len(states)), (live, len(states))]
        runs += [(first, at + 1) for first in range(max(at - 12, 0), at - 1)]
        runs += [(at, stop) for stop in range(at + 3, min(at + 13, len(states)) + 1)]
        parts: list[Any] = []
        for first, stop in runs if len(total) else ():
            others = [j for j in range(first, stop) if j != at and exits[rows, j].any()]
            slack = (
                np.minimum(error * (len(others) + 1) * (error < 0.5), 0.02 * total) + 1e-9 * total
            )
            if (
                len(others) > 1
                and (np.abs(sums[rows, stop] - sums[rows, first] - 2 * total) <= slack).all()
            ):
                parts = [states[j] for j in others]
                break
        whole = _is_whole(state)
        named = whole or (key(state) in DEATH and parts)
        rivals = len(states) - live > 1
        varied = (
            len(np.unique((exits[rows] / total[:, None]).round(6), axis=0)) > 2 if parts else False
        )
        if parts and (named or varied):
            cause = f"{show(state)} is the sum of {listing(parts, 4)}, so they would count twice."
        elif (whole and rivals) or _PART.search(words_of(state)):
            cause = f"{show(state)} sounds like a total or a part, but is added to other moves."
        else:
            continue
        remedy = Remedy("Leave it out with {}.", _leaving_out(grid, state))
        if parts and whole:
            raise InputError(cause, remedy)
        grid.table.warn(cause, remedy)


def _is_whole(state: Any) -> bool:
    words = words_of(state)
    return bool(_WHOLE.search(words)) and not re.search("other|rest|remain", words)


def _leaving_out(grid: Grid, state: Any) -> Option:
    table, moves = grid.table, grid.moves
    if moves.form != "long":
        columns = [
            part.column for part in moves.parts if moves.states[part.destination[0]] == state
        ]
        return Option("columns", {table.headers[column]: None for column in columns})
    if table.headers["destination"] in table.uses:
        return Option("skip", {table.headers["destination"]: state})
    return Option("columns", {header: None for header in table.uses if str(state) in header})


def widths_of(grid: Grid) -> np.ndarray:
    """Give each age interval's width. An open one repeats the step before it."""
    widths = grid.labels.age_ends - grid.labels.ages
    return np.where(np.isinf(widths), widths[-2] if len(widths) > 1 else 1, widths)


def column_by_age(grid: Grid, name: str) -> tuple[np.ndarray, float] | None:
    """Give another column of an ordinary table as ``[*strata, age]``, and its rounding."""
    table = grid.table
    if name not in table.known or name in grid.moves.columns or not table.holds_figures(name):
        return None
    try:
        written = table.numbers(name, grouping=name in ("lx", "dx", "Lx", "events", "exposure"))
    except InputError:
        return None
    unit = table.unit_of(name)
    per = divisor(unit, name) or 1
    if name in ("events", "exposure"):
        per = 1 / (unit.scale or 1) / (unit.measure or 1)
    return grid.by_cell(written / per)[..., 0, 0], rounding(written) / per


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
    """Compare rates with the events and the exposure beside them, as actual with expected."""
    table = grid.table
    if not {"rate", "events", "exposure"} <= table.known or grid.moves.form != "long":
        return
    units = [table.unit_of(name) for name in ("events", "exposure")]
    try:
        actual, years = (
            table.numbers(name) * (unit.scale or 1) * (unit.measure or 1)
            for name, unit in zip(("events", "exposure"), units, strict=True)
        )
    except InputError:
        return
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
    if live > 2 and (whole := [s for s in labels.live if _is_whole(s)]):
        cause = f"{listing(whole)} sounds like a total, but is read as one more state."
        grid.table.warn(cause, "Leave it out with {skip} or {columns}.")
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
    low = (by_age > 0) & (by_age < lowest) & varies & all_deaths
    high = (by_age > highest) & np.isfinite(by_age)
    given = by_age > 0
    oldest = (ages * given).max(axis=-1, keepdims=True)
    late = given & (ages > oldest - 3) & (oldest >= 85)
    # One age may stray by chance. Most ages do not, nor do all of the oldest.
    strange = np.zeros_like(given)
    for off in (low, high):
        most = off.sum(axis=-1, keepdims=True) > np.maximum(
            given.sum(axis=-1, keepdims=True) / 2, 2
        )
        strange |= off & (most | (late & (off | ~late).all(axis=-1, keepdims=True)))
    what = "far outside any known human table"
    if smooth and len(ages) >= 10 and not strange.any():
        before, here, after = by_age[..., :-2], by_age[..., 1:-1], by_age[..., 2:]
        even = (np.maximum(before, after) < 1.6 * np.minimum(before, after)) & (here > 0)
        mean = np.sqrt(before * after)
        strange[..., 1:-1] = (
            even & ((here > _SPIKE * mean) | (here * _SPIKE < mean)) & np.isfinite(here)
        )
        what = "far from those of the ages on both sides"
    if strange.any():
        *stratum, age = cell = first_cell(strange)
        grid.table.warn(
            f"it gives a death rate of {by_age[cell]:.3g} a year at age {show(ages[age])}"
            f"{stratum_at(grid.strata, stratum)}, which is {what}.",
            way,
        )
