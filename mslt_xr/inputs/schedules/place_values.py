"""Placing the values of a table in the cells of a schedule."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from ...core.checks import ROUNDING, Labels, Strata, diagonal, first_cell, name_cells
from ...core.errors import InputError, listing, show
from ...core.schedule import DEATH, label_array, standardise
from ...core.schema import AGE_END
from ..sheets.headers import key
from ..sheets.table import Table
from .dimensions import Axis, age_axis, duration_axis, strata_axes
from .layouts import EVERY, NONE, Layout, Part, find_layout
from .validation import check_cells, checked


class Entries(NamedTuple):
    """Values in the order of the table's rows, with their column and their state codes."""

    row: np.ndarray
    part: np.ndarray
    origin: np.ndarray
    destination: np.ndarray
    value: np.ndarray

    @classmethod
    def of(cls, table: Table, parts: list[Part], layout: Layout, grouping: bool) -> Self:
        options: Any = {"grouping": grouping, "beside": layout.columns}
        columns = [(*part[1:], table.numbers(part.column, **options)) for part in parts]
        row, part = np.divmod(np.arange(len(table) * len(parts)), len(parts))
        return cls(row, part, *(np.column_stack(c).ravel() for c in zip(*columns, strict=True)))

    def take(self, which: np.ndarray) -> "Entries":
        return Entries(*(field[which] for field in self))


@dataclass(frozen=True)
class Grid:
    """The cells ``(*strata, age, duration, origin, destination)`` that a table spans."""

    table: Table
    layout: Layout
    axes: list[Axis]
    labels: Labels
    has_duration: bool
    #: For each of the layout's state codes, its position among the destinations.
    position: np.ndarray

    @classmethod
    def of(cls, table: Table, layout: Layout, live: list[int], probability: bool) -> Self:
        age, given = age_axis(table), duration_axis(table)
        duration = given or Axis("duration", np.zeros(1), np.zeros(len(table), dtype=np.int64))
        strata = strata_axes(table, layout, [age.codes, duration.codes, *layout.moves[0][1:]])
        if not live:
            raise InputError(f"{table.name} has no state that anyone leaves. Name the origins.")
        ends = np.column_stack([part.destination for part in layout.moves]).ravel()
        order = [code for code in pd.unique(np.concatenate([live, ends])) if code >= 0]
        position = np.full(len(layout.states), NONE)
        position[order] = np.arange(len(order))
        states = [layout.states[code] for code in order]
        kind = probability, age.name == "entry_age"
        labels = Labels(*kind, age.labels, age.ends, duration.labels, states[: len(live)], states)
        grid = cls(table, layout, [*strata, age, duration], labels, given is not None, position)
        names = [axis.name for axis in grid.axes] + ["origin", "destination"]
        check_cells(table.name, dict(zip(names, grid.shape, strict=True)))
        return grid

    @property
    def shape(self) -> tuple[int, ...]:
        states = len(self.labels.live), len(self.labels.states)
        return (*(len(axis.labels) for axis in self.axes), *states)

    @property
    def strata(self) -> Strata:
        return {axis.name: axis.labels for axis in self.axes[:-2]}

    def from_live(self, entries: Entries) -> np.ndarray:
        """Mark the entries that leave a live state, or every one."""
        at = self.position[np.maximum(entries.origin, 0)]
        return (entries.origin == EVERY) | ((at >= 0) & (at < len(self.labels.live)))

    def locate(self, entries: Entries) -> tuple[np.ndarray, np.ndarray]:
        """Give the flat cells that entries fill, and the entry behind each.

        An entry for every origin, or for all durations, fills several cells.
        """
        *sizes, durations, live, states = self.shape
        duration = self.axes[-1].codes[entries.row]
        origins, spans = (
            np.where(entries.origin == EVERY, live, 1),
            np.where(duration < 0, durations, 1),
        )
        repeats = origins * spans
        check_cells(self.table.name, {"values": int(repeats.sum())})
        entry = np.repeat(np.arange(len(repeats)), repeats)
        turn = np.arange(len(entry)) - (np.cumsum(repeats) - repeats)[entry]
        every = entries.origin[entry] == EVERY
        origin = np.where(every, turn // spans[entry], self.position[entries.origin.clip(0)[entry]])
        destination = self.position[entries.destination[entry]]
        duration = np.where(duration[entry] < 0, turn % spans[entry], duration[entry])
        row = entries.row[entry]
        place = [*(axis.codes[row] for axis in self.axes[:-1]), duration, origin, destination]
        cell = np.ravel_multi_index(place, (*sizes, durations, live, states))
        moves = ~(every & (origin == destination))
        return cell[moves], entry[moves]

    def place(self, cell: Any) -> str:
        """Word a flat cell."""
        *at, origin, destination = map(int, np.unravel_index(cell, self.shape))
        return self.labels.place((*at, origin, destination), self.strata)

    def fill(self, entries: Entries, noun: str) -> tuple[np.ndarray, np.ndarray]:
        """Give the values, with NaN where there is none, and mark the moves that are listed."""
        cell, entry = self.locate(entries)
        given = ~np.isnan(entries.value[entry])
        # Where each destination has a column, empty cells are the way to leave a move out.
        listed = np.zeros(self.shape[-2:], dtype=bool)
        listed.flat[(cell[given] if self.layout.form == "destination" else cell) % listed.size] = (
            True
        )
        cell, entry = cell[given], entry[given]
        if (twice := pd.Index(cell).duplicated()).any():
            second = twice.argmax()
            rows = entries.row[entry[[(cell == cell[second]).argmax(), second]]]
            raise self.table.error(
                rows[1],
                f"the {noun} {self.place(cell[second])} is given twice, first on "
                f"{self.table.line(rows[0])}. Remove one{self._hint(rows)}.",
            )
        values = np.full(self.shape, np.nan)
        values.reshape(-1)[cell] = entries.value[entry]
        return values, listed & ~diagonal(listed.shape)

    def _hint(self, rows: np.ndarray) -> str:
        used = self.table.known | self.layout.columns
        for name in self.table.cells.columns:
            if name not in used and self.table.cells[name].iloc[rows].nunique(dropna=False) > 1:
                header = self.table.headers[name]
                return f", or, if {header!r} is a stratum, pass columns={{{header!r}: {header!r}}}"
        return ", or add the column that tells them apart"

    def missing_error(self, lacking: np.ndarray, entries: Entries, noun: str) -> InputError:
        """Name the cells that have no value, and the line of the first if it has one."""
        message = (
            f"the {noun} is missing {name_cells(lacking, self.labels, self.strata)}. Supply "
            'the values, or pass missing="zero" if nobody moves there.'
        )
        cell, entry = self.locate(entries)
        for row in entries.row[entry[cell == lacking.argmax()]]:
            return self.table.error(row, message)
        return InputError(f"{self.table.name}: {message}")

    def label(self, values: np.ndarray, name: str) -> xr.DataArray:
        """Make a standard schedule of the values."""
        coords: dict[str, Any] = {axis.name: axis.labels for axis in self.axes}
        coords["origin"] = label_array(self.labels.live)
        coords["destination"] = label_array(self.labels.states)
        array = xr.DataArray(values, dims=list(coords), coords=coords, name=name)
        age = self.axes[-2]
        return standardise(array.assign_coords({AGE_END: (age.name, age.ends)}))


def refuse(table: Table, parts: list[Part], entries: Entries, bad: np.ndarray, rule: str) -> None:
    """Raise for the first bad entry."""
    for at in np.flatnonzero(bad):
        raise table.cell_error(entries.row[at], parts[entries.part[at]].column, rule)


def read_moves(table: Table, layout: Layout, grouping: bool) -> Entries:
    """Read the values of all moves. An absorbing state's column must not be empty."""
    entries = Entries.of(table, layout.moves, layout, grouping)
    if layout.form == "destination":
        for at, part in enumerate(layout.moves):
            empty = np.isnan(entries.value[at :: len(layout.moves)]).all()
            if empty and part.destination[0] not in part.origin:
                header = table.headers[part.column]
                raise InputError(
                    f"{table.name}: the column {show(header)} is empty. Fill it in, or ignore it "
                    f"with columns={{{header!r}: None}}."
                )
    return entries.take(entries.destination != NONE)


def live_states(
    layout: Layout, entries: Entries, origins: np.ndarray, active: Any = ()
) -> list[int]:
    """Give the codes of the live states among `origins`, in order of first appearance.

    A state that nobody leaves is absorbing if its move to itself is listed or its name is death,
    as in a full square matrix. An `active` state is known to have people living in it.
    """
    own = entries.origin == entries.destination
    left = set(pd.unique(entries.origin[~own & (entries.value > 0)]))
    stays = set(pd.unique(entries.origin[own & ~np.isnan(entries.value)]))
    stays |= set(pd.unique(entries.origin[own])) - set(pd.unique(entries.origin[~own]))
    return [
        code
        for code in pd.unique(origins[origins >= 0]).tolist()
        if code in left
        or not (key(layout.states[code]) in DEATH or (code in stays and code not in active))
    ]


def assemble_schedule(table: Table, name: str, missing: str) -> xr.DataArray:
    """Make a checked schedule of rates or probabilities."""
    layout = find_layout(table, name)
    entries = read_moves(table, layout, grouping=False)
    value, own = entries.value, entries.origin == entries.destination
    if name == "probability":
        rule = "must lie between 0 and 1. Are these rates or percentages? Read rates with "
        rule += "read_rates; divide percentages by 100."
        refuse(table, layout.moves, entries, (value < 0) | (value > 1), rule)
    else:
        rule = "is no rate: rates are finite and cannot be negative. Correct that cell."
        refuse(table, layout.moves, entries, np.isinf(value) | ((value < 0) & ~own), rule)
    live = live_states(layout, entries, entries.origin, _losing_states(entries, name))
    grid = Grid.of(table, layout, live, name == "probability")
    entries = entries.take(grid.from_live(entries))
    values, listed = grid.fill(entries, name)

    for origin in np.flatnonzero(~_by_origin(~np.isnan(values))):
        raise InputError(
            f"{table.name}: every {name} from {show(grid.labels.live[origin])} is empty. "
            "Supply them, or remove that origin's rows to make it absorbing."
        )
    lacking = np.isnan(values) & listed & grid.labels.within_reach()[..., None, None]
    if missing == "error" and lacking.any():
        raise grid.missing_error(lacking, entries, name)
    values[lacking] = 0
    _check_staying(grid, values, name)
    values[np.isnan(values) & ~listed] = 0
    schedule = checked(grid.label(values, name), table.name)
    if len(live) > 1 and (still := ~_by_origin(schedule.values > 0)).any():
        warnings.warn(
            f"{table.name}: nobody leaves {listing(schedule.origin.values[still])}, but an origin "
            "is a live state and its years count as lived. Remove its rows to make it absorbing.",
            stacklevel=2,
        )
    return schedule if grid.has_duration else schedule.isel(duration=0, drop=True)


def _by_origin(mask: np.ndarray) -> np.ndarray:
    """Mark the origins that have a marked cell."""
    return np.asarray(mask.reshape(-1, *mask.shape[-2:]).any(axis=(0, 2)))


def _losing_states(entries: Entries, name: str) -> set[int]:
    """Give the states whose diagonal shows that they lose people, whatever else is listed."""
    own = (entries.origin == entries.destination) & ~np.isnan(entries.value)
    kept = entries.value if name == "probability" else 1 + entries.value
    loses = (kept < 1 - ROUNDING) & (entries.value != 0)
    return set(pd.unique(entries.origin[own & loses]).tolist())


def _check_staying(grid: Grid, values: np.ndarray, name: str) -> None:
    """Check what only a reader can: it alone tells a diagonal of 0 from one that is not given."""
    staying = np.diagonal(values, axis1=-2, axis2=-1)
    given = (staying > 0).reshape(-1, staying.shape[-1]).any(axis=0) & ~np.isnan(staying)
    totals = np.nansum(values, axis=-1)
    off = given & (np.abs(totals - 1) > ROUNDING + 1e-12) & grid.labels.within_reach()[..., None]
    if name == "rate" and given.any() and not off.any():
        raise InputError(
            f"{grid.table.name}: with the moves to the same state, every row sums to 1, so these "
            "are probabilities. Read them with read_probabilities."
        )
    if name == "probability" and off.any():
        cell = first_cell(off)
        raise InputError(
            f"{grid.table.name}: the probabilities {grid.labels.place(cell, grid.strata)} sum to "
            f"{show(totals[cell])}, and may miss 1 by {ROUNDING} at most. Is a destination "
            "missing, or are they rates or percentages?"
        )
