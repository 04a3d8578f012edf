"""Placing the rates or probabilities of a table in the cells of a schedule."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from ...core.bounds import exact
from ...core.checks import ROUNDING, diagonal
from ...core.errors import listing, show
from ...core.remedies import Option, Remedy
from ..sheets.table import Table
from . import reconcile
from .dimensions import Axis
from .gaps import fill_gaps, without_absent
from .grid import Entries, Grid, read_moves
from .layout import Layout
from .live_states import live_states, warn_of_doubtful_states
from .moves import Moves, has_exposure
from .open_age import certain_exits, check_open_years, live_out, warn_of_certain_end
from .roles import STATED_UNIT
from .row_sums import OTHER_KIND, settle_rows, shares_of_counts
from .units import Units, is_scaled, quantity, report_value_units, rounding, value_units
from .validation import check_cells, checked

EMPTY_DURATIONS = ("attained_age", "entry_age")


@dataclass(frozen=True)
class Stated:
    """What the user has said of the values; see `read_probabilities`."""

    per: float | None = None
    open_years: float | str | None = None
    empty_duration: str | None = None


def assemble_schedule(table: Table, name: str, missing: str, stated: Stated) -> xr.DataArray:
    """Make a checked schedule of rates or probabilities."""
    counted = name == "probability" and _holds_only_counts(table)
    table = table.renamed("events", name) if counted else table
    layout = Layout.of(table, name)
    moves = layout.moves
    columns = [part.column for part in moves.parts]
    entries = read_moves(table, moves, counted or is_scaled(table, columns, stated.per))
    units = Units(np.ones(len(columns)))
    if not counted:
        units = value_units(table, columns, np.nanmax(entries.value, initial=0), name, stated.per)
        counted = name == "probability" and bool(np.isnan(units.per).all()) and _are_counts(entries)
    warn_of_doubtful_states(table, moves, from_waves=counted)
    if counted:
        for column in columns:
            table.use(column, "numbers who move or stay, taken as shares of their origin's")
    per, written = np.nan_to_num(units.per, nan=1), entries
    entries = entries._replace(value=entries.value / per[entries.part])
    _check_range(table, moves, entries, "count" if counted else name)
    reconcile.check_codes(table, moves.parts, written)

    losing = set() if counted else _losing_states(entries, name)
    live = live_states(moves, entries, entries.origin, losing)
    grid = Grid.of(layout, live, name == "probability")
    if name == "rate":
        reconcile.check_counts(grid, entries.value)
    entries = entries.take(grid.from_live(entries))
    values, listed = grid.fill(entries, name)
    reconcile.check_totals(grid, values)
    gaps = fill_gaps(grid, values, listed, entries, "count" if counted else name, missing)
    if counted:
        values = shares_of_counts(grid, values, missing)
    else:
        settle_rows(grid, values, name, per)
    values[np.isnan(values) & ~listed] = 0
    if units.step in (_usual_step(grid), reconcile.widths_of(grid).max()) and not grid.has_duration:
        units = units._replace(step=None)
    if not counted:
        error = rounding(written.value) * (len(grid.labels.states) - 1) / per.min()
        _reconcile(grid, values, name, units, error, stated.per is not None)
    if missing != "zero":
        reconcile.check_exits(grid, values)

    years_known = False
    if grid.labels.select:
        grid, values = _follow_attained_age(grid, entries, values, stated.empty_duration)
    elif name == "probability" or stated.open_years is not None:
        grid, years_known = _live_out_open_age(grid, values, stated.open_years)
    if grid.shape[-3:-1] == (1, 1):
        reconcile.check_last_age(grid)
    schedule = checked(grid.label(values, name, units.step), table.name, warn=False)
    if not years_known:
        warn_of_certain_end(schedule, table.name, grid.axes[-2].stated_end)
    if len(live) > 1 and (still := ~_by_origin(schedule.values > 0)).any():
        table.warn(
            f"nobody leaves {listing(schedule.origin.values[still])}, but an origin is a live "
            "state and its years count as lived.",
            "Remove its rows to make it absorbing.",
        )
    if scales := [show(unit) for unit in np.unique(per[per != 1])]:
        table.uses["(scale)"] = f"values are per {' or '.join(scales)}, and were divided by that"
    return without_absent(grid.finish(schedule, gaps.ended), list(grid.strata), gaps.absent)


def _usual_step(grid: Grid) -> float:
    """Give the years that a probability covers unless something else is said."""
    if len(grid.labels.durations) > 1:
        return float(np.diff(grid.labels.durations).min())
    return float(np.sort(reconcile.widths_of(grid))[len(grid.labels.ages) // 2])


def _reconcile(
    grid: Grid, values: np.ndarray, name: str, units: Units, error: float, confirmed: bool
) -> None:
    """Compare the values with the other columns, the words around them and human mortality."""
    table, exits = grid.table, np.where(diagonal(values.shape), 0, values)
    if grid.shape[-3:-1] == (1, 1) and len(grid.labels.ages) > 1:
        total = exits.sum(axis=-1)[..., 0, 0]
        confirmed |= reconcile.check_columns(grid, total, name, units.step, error)
    if confirmed or STATED_UNIT in table.uses:
        return
    columns = [part.column for part in grid.moves.parts]
    warned = report_value_units(table, columns, name, units, units.step or _usual_step(grid))
    confirm = units.confirming(table, columns)
    other = Option("per", 100_000 if confirm.value == 1000 else 1000)
    way = Remedy(
        f"If they are per {other.value}, pass {{}}; if they are right, {{}}.", other, confirm
    )
    if name == "probability":
        steps = units.step or (
            _usual_step(grid)
            if grid.has_duration
            else reconcile.widths_of(grid)[:, None, None, None]
        )
        # Certain death closes a table, and is no rate.
        exits = -np.log1p(-np.where(exits < 0.998, exits, np.nan)) / steps
        role = table.naming(columns[0], units.covering(columns[0], "year"))
        way = Remedy("If they cover another length of time, say so, as in {}. {}", role, way)
    if not warned:
        reconcile.check_mortality(grid, exits, way)


def _holds_only_counts(table: Table) -> bool:
    others = any(name in table for name in ("rate", "probability"))
    return "events" in table and not others and not has_exposure(table)


def _are_counts(entries: Entries) -> bool:
    """Tell whole numbers of stayers and movers from percentages."""
    given = entries.take(~np.isnan(entries.value))
    stayers = given.value[given.origin == given.destination]
    return bool((stayers > 100).any() and (given.value % 1 == 0).all())


def _check_range(table: Table, moves: Moves, entries: Entries, noun: str) -> None:
    value, own = entries.value, entries.origin == entries.destination
    if noun == "probability":
        remedy = "{} Counts of those who move and who stay need a column 'count'."
        bad = (value < 0) | (value > 1)
        entries.refuse(table, moves.parts, bad, "must lie between 0 and 1.", remedy, OTHER_KIND)
    bad = np.isinf(value) | ((value < 0) & ~(own & (noun == "rate")))
    problem = f"is no {noun}: {noun}s are finite and cannot be negative."
    entries.refuse(table, moves.parts, bad, problem, "Correct that cell.")


def _follow_attained_age(
    grid: Grid, entries: Entries, values: np.ndarray, empty_duration: str | None
) -> tuple[Grid, np.ndarray]:
    """Let a select table's rows with no duration go by the age attained.

    The last duration is open, so durations are added for as long as the age goes on changing.
    """
    own = entries.origin == entries.destination
    pooled = entries.take((grid.axes[-1].codes[entries.row] < 0) & ~own)
    if empty_duration == "entry_age" or not len(pooled.row):
        return grid, values
    by_age = grid.fill(pooled, "value")[0][..., 0, :, :]
    if not (np.fmax.reduce(by_age, axis=-3) > np.fmin.reduce(by_age, axis=-3)).any():
        return grid, values
    if empty_duration is None:
        grid.table.warn(
            f"the rows with no duration, such as {grid.table.line(pooled.row[0])}, are read by the "
            "age attained, which goes on rising after entry, and durations are added for that.",
            "Pass {} to confirm it, or {} if the value at entry holds for good.",
            *(Option("empty_duration", way) for way in EMPTY_DURATIONS),
        )
    grid.table.uses["(empty durations)"] = "values go by the age attained"
    ages, given = grid.labels.ages, grid.labels.durations
    waits = np.unique(np.round(np.abs(ages[:, None] - ages), 9))
    durations = np.union1d(given, [float(exact(wait)) for wait in waits])
    check_cells(grid.table.name, {"durations": len(durations), "other": values.size // len(given)})
    # Staying has been checked, and would not fit the other moves at their attained ages.
    values = np.where(diagonal(values.shape), 0, values)
    values = values.take(np.searchsorted(given, durations + 1e-9) - 1, axis=-3)
    attained = by_age.take(np.searchsorted(ages, ages[:, None] + durations + 1e-9) - 1, axis=-3)
    axes = [*grid.axes[:-1], Axis("duration", durations, grid.axes[-1].codes)]
    grid = replace(grid, axes=axes, labels=replace(grid.labels, durations=durations))
    return grid, np.where(np.isnan(attained), values, attained)


def _live_out_open_age(
    grid: Grid, values: np.ndarray, open_years: float | str | None
) -> tuple[Grid, bool]:
    """Let people live as long in the open age as the user or the file says, if either does."""
    table = grid.table
    years, source = np.full(grid.shape[:-1], np.nan), "open_years"
    if open_years is not None:
        check_open_years(open_years, grid.labels, values)
        grid = _ending_at(grid, np.inf)
        if open_years == "ex":
            table.need("ex")
            years = grid.by_cell(table.numbers("ex", grouping=False))
        else:
            years[:] = open_years
    elif np.isfinite(grid.labels.age_ends[-1]) or not certain_exits(values, grid.labels).any():
        return grid, False
    else:
        source = "the other columns"
        for given in _years_left(grid):
            years = np.where(years > 0, years, grid.by_cell(given))
    years, width = years[..., -1, :, :], reconcile.widths_of(grid)[-1]
    if grid.labels.probability:
        known = live_out(values, grid.labels, years, table.name, open_years is not None)
        if known and np.allclose(years[~np.isnan(years)], width / 2):
            # All die within one more step, as in a closed interval.
            return _ending_at(grid, grid.labels.ages[-1] + width), True
    else:
        exits = values[..., -1, :, :, 1:]
        exits /= (exits.sum(axis=-1) * years)[..., None]
        known = True
    if known:
        lowered = "probability of 1 is lowered" if open_years is None else "last value is set"
        table.uses["(open age)"] = f"its {lowered} to give the years in {source}"
    return grid, known


def _ending_at(grid: Grid, end: float) -> Grid:
    ends = np.append(grid.labels.age_ends[:-1], end)
    axes = [*grid.axes[:-2], grid.axes[-2]._replace(ends=ends), grid.axes[-1]]
    return replace(grid, axes=axes, labels=replace(grid.labels, age_ends=ends))


def _years_left(grid: Grid) -> list[np.ndarray]:
    """Give, for each row, what the columns say of the years left if nobody outlives its age."""
    rate, ex, lived, alive, ax = (
        quantity(grid.table, n)[0] for n in ("rate", "ex", "Lx", "lx", "ax")
    )
    only_exit = (grid.position[grid.moves.parts[0].destination] == 1) & (
        len(grid.labels.states) == 2
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        found = [only_exit / rate, ex, lived / alive, ax]
    return [np.where(np.isfinite(years), years, np.nan) for years in found]


def _by_origin(mask: np.ndarray) -> np.ndarray:
    """Mark the origins that have a marked cell."""
    return np.asarray(mask.reshape(-1, *mask.shape[-2:]).any(axis=(0, 2)))


def _losing_states(entries: Entries, name: str) -> set[int]:
    """Give the states whose diagonal shows that they lose people, whatever else is listed."""
    own = (entries.origin == entries.destination) & ~np.isnan(entries.value)
    kept = entries.value if name == "probability" else 1 + entries.value
    loses = (kept < 1 - ROUNDING) & (entries.value != 0)
    return set(pd.unique(entries.origin[own & loses]).tolist())
