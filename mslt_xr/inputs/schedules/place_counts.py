"""Placing the events and the exposure of a table in their cells."""

import re
from typing import Any

import numpy as np
import xarray as xr

from ...core.checks import diagonal, name_cells
from ...core.errors import first_bad, show
from ...core.remedies import Remedy
from ...core.schema import describe
from ..sheets.table import Table
from . import reconcile
from .gaps import without_absent
from .grid import Entries, Grid, read_moves
from .layout import Layout
from .life_tables import A_YEAR_EACH
from .live_states import live_states, warn_of_doubtful_states
from .moves import EVERY
from .roles import STATED_UNIT
from .units import count_units, quantity, stating_exposure

_YEARS = re.compile(r"(1[89]|20)\d\d ?[-\u2013] ?(\d\d)?\d\d(?![-\d])")
_SOME = 10


def label_counts(events: xr.DataArray, exposure: Any) -> xr.Dataset:
    """Join events, laid out as a standard schedule, and their exposure."""
    return xr.Dataset(
        {
            "events": events.drop_attrs(deep=False).assign_attrs(describe("number of moves", "1")),
            "exposure": (events.dims[:-1], exposure, describe("time at risk", "person year")),
        }
    )


def assemble_counts(table: Table, missing: str) -> xr.Dataset:
    """Make a checked Dataset of events and exposure."""
    layout = Layout.of(table, "events")
    moves = layout.moves
    warn_of_doubtful_states(table, moves)
    moved = read_moves(table, moves, grouping=True)
    years = Entries.of(table, moves.exposures, moves, grouping=True)
    for parts, entries in [(moves.parts, moved), (moves.exposures, years)]:
        bad = (entries.value < 0) | np.isinf(entries.value)
        entries.refuse(table, parts, bad, "must be finite and cannot be negative.", "Correct it.")
        reconcile.check_codes(table, parts, entries)
    origins = years.origin if moves.form != "transition" else np.append(moved.origin, years.origin)
    live = live_states(moves, moved, origins, set(np.unique(years.origin[years.value > 0])))
    grid = Grid.of(layout, live, probability=False)
    columns = [[part.column for part in parts] for parts in (moves.parts, moves.exposures)]
    moved, years = (
        entries._replace(value=entries.value * factors[entries.part])
        for entries, factors in zip((moved, years), count_units(table, *columns), strict=True)
    )
    grid.check_ages(np.arange(len(table)), "must give an age.")
    own = _own_exposure(moved, years, len(moves.exposures))[grid.from_live(moved)]
    moved = moved.take(grid.from_live(moved))

    events, listed = grid.fill(moved, "number of events")
    reconcile.check_totals(grid, events)
    exposure = _place_exposure(grid, years.take(grid.from_live(years) & (years.origin != EVERY)))
    cell, entry = grid.locate(moved)
    pooled = (moved.origin == EVERY) | (grid.axes[-1].codes[moved.row] < 0)

    # A cell with no row has no exposure. One with a row must say what its exposure is.
    unknown = np.isnan(exposure.reshape(-1)[cell // grid.shape[-1]]) & ~pooled[entry]
    unknown &= moved.value[entry] > 0 if missing == "zero" else ~np.isnan(moved.value[entry])
    if (at := first_bad(unknown)) is not None:
        cause = f"the exposure for the move {grid.place(cell[at])} is missing."
        remedy = "Supply it; in a column of its own, name it like 'exposure:H'."
        raise table.error(moved.row[entry[at]], cause, remedy)
    exposure = np.nan_to_num(exposure)
    _share_events(grid, events, exposure, moved.take(pooled), own[pooled])
    lacking = np.isnan(events) & listed & (exposure > 0)[..., None]
    if missing != "zero" and lacking.any():
        raise grid.missing_error(lacking, moved, "number of events")

    events = np.nan_to_num(events)
    staying = diagonal(listed.shape)
    if (stayers := (events > 0) & staying).any():
        cells = name_cells(stayers, grid.labels, grid.strata)
        table.warn(f"the events {cells} are dropped: staying is not a move.")
    unsplit = grid.axes[-1].codes < 0
    if grid.labels.select and len(grid.labels.ages) > 1 and unsplit.any() and not unsplit.all():
        table.warn(
            "counts with no duration give a rate that stays as it was at the age of entry.",
            "If they are by attained age, as mortality usually is, use 'age' and 'duration'.",
        )
    events = np.where(staying, 0.0, events)
    if STATED_UNIT not in table.uses:
        _check_rates(grid, events, exposure, stating_exposure(table, columns[1]))
    counts = grid.finish(label_counts(grid.label(events, "events"), exposure))
    absent = ~exposure.any(axis=(-3, -2, -1)) & (missing == "ragged")
    return without_absent(counts, list(grid.strata), absent)


def _check_rates(grid: Grid, events: np.ndarray, exposure: np.ndarray, way: Remedy) -> None:
    """Check the rates that the counts give, against any that the file has and human mortality."""
    table = grid.table
    reconcile.check_counts(grid, quantity(table, "rate")[0])
    header = table.headers.get("exposure", "")
    if table.uses.get(header) == A_YEAR_EACH or "population" in header.lower():
        periods = [str(label) for dim in grid.strata.values() for label in dim.tolist()]
        by_year = any(re.match(r"\d{4}", label) for label in periods)
        texts = periods if by_year else [table.title, table.notes, *table.headers.values()]
        if found := _YEARS.search("; ".join(texts)):
            period = found[0]
            table.warn(
                f"its population is taken to live one year, but {show(period)} is a longer period.",
                "If the events are those of all its years, multiply the population by their "
                "number; if not, pass {}.",
                table.naming("exposure", "exposure in years"),
            )
    # A rate from a few events says little.
    rates = np.divide(
        events, exposure[..., None], out=np.zeros_like(events), where=exposure[..., None] > 0
    )
    reconcile.check_mortality(grid, np.where(events >= _SOME, rates, 0), way, smooth=False)


def _own_exposure(moved: Entries, years: Entries, columns: int) -> np.ndarray:
    """Give the exposure that each move's own row states for its origin, or NaN."""
    own = np.full(len(moved.row), np.nan)
    for column in range(columns):
        at = moved.row * columns + column
        own = np.where(years.origin[at] == moved.origin, years.value[at], own)
    return own


def _place_exposure(grid: Grid, years: Entries) -> np.ndarray:
    """Give each cell's exposure, or NaN. It may stand on each of the cell's rows, or on one."""
    years = years.take(~np.isnan(years.value))
    pooled = grid.axes[-1].codes[years.row] < 0
    exposure = _agreed(grid, years.take(~pooled))
    if pooled.any():
        # With nothing known by duration, an even split keeps both the totals and the rates.
        reach = grid.reach[..., None]
        even = _agreed(grid, years.take(pooled)) * reach / reach.sum(axis=1, keepdims=True)
        exposure = np.where(np.isnan(exposure).all(axis=-2, keepdims=True), even, exposure)
    return exposure


def _agreed(grid: Grid, years: Entries) -> np.ndarray:
    cell, entry = grid.locate(years)
    cell, value = cell // grid.shape[-1], years.value[entry]
    exposure = np.full(grid.shape[:-1], np.nan)
    exposure.reshape(-1)[cell[::-1]] = value[::-1]
    for at in np.flatnonzero(~np.isclose(value, exposure.reshape(-1)[cell], rtol=1e-9, atol=0)):
        first = years.row[entry[(cell == cell[at]).argmax()]]
        cause = f"differs from the exposure of the same cell on {grid.table.line(first)}."
        remedy = "All moves from a state share its exposure: repeat it, or give it once."
        raise grid.table.cell_error(
            years.row[entry[at]], grid.moves.exposures[years.part[entry[at]]].column, cause, remedy
        )
    return exposure


def _share_events(
    grid: Grid, events: np.ndarray, exposure: np.ndarray, pooled: Entries, own: np.ndarray
) -> None:
    """Spread events given for several cells at once, so that all those cells have their rate."""
    cell, entry = grid.locate(pooled)
    given = ~np.isnan(pooled.value[entry])
    cell, entry = cell[given], entry[given]
    years = exposure.reshape(-1)[cell // grid.shape[-1]]
    covered = np.bincount(entry, years, minlength=len(own))
    total = np.where(np.isnan(own), covered, own)
    if (at := first_bad((pooled.value > 0) & ((total == 0) | (covered == 0)))) is not None:
        raise grid.table.error(
            pooled.row[at], "these events have no exposure.", "Supply it, or pool ages."
        )
    events.reshape(-1)[cell] = pooled.value[entry] * years / np.where(total > 0, total, 1)[entry]
