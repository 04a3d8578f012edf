"""The cells that a table spans, and the cell that each of its values falls in."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from ...core.checks import Labels, Strata, diagonal, name_cells
from ...core.errors import InputError, first_bad, show
from ...core.meaning import as_schedule, record_meaning
from ...core.remedies import Remedy
from ...core.schedule import label_array, standardise
from ...core.schema import AGE_END, describe
from ..sheets.table import Table
from .dimensions import AGES, Axis, has_age
from .layout import Layout
from .moves import EVERY, NONE, Moves, Part
from .select_tables import FOLLOWED
from .validation import check_cells


class Entries(NamedTuple):
    """Values in the order of the table's rows, with their column and their state codes."""

    row: np.ndarray
    part: np.ndarray
    origin: np.ndarray
    destination: np.ndarray
    value: np.ndarray

    @classmethod
    def of(cls, table: Table, parts: list[Part], moves: Moves, grouping: bool) -> Self:
        options: Any = {"grouping": grouping, "beside": moves.columns}
        columns = [(*part[1:], table.numbers(part.column, **options)) for part in parts]
        row, part = np.divmod(np.arange(len(table) * len(parts)), len(parts))
        return cls(row, part, *(np.column_stack(c).ravel() for c in zip(*columns, strict=True)))

    def take(self, which: np.ndarray) -> "Entries":
        return Entries(*(field[which] for field in self))

    def refuse(self, table: Table, parts: list[Part], bad: np.ndarray, *message: Any) -> None:
        """Raise for the first bad entry."""
        if (at := first_bad(bad)) is not None:
            raise table.cell_error(self.row[at], parts[self.part[at]].column, *message)


@dataclass(frozen=True)
class Grid:
    """The cells ``(*strata, age, duration, origin, destination)`` that a table spans."""

    table: Table
    moves: Moves
    axes: list[Axis]
    labels: Labels
    has_duration: bool
    #: For each of the layout's state codes, its position among the destinations.
    position: np.ndarray

    @classmethod
    def of(cls, layout: Layout, live: list[int], probability: bool) -> Self:
        table, moves, strata, age, given = layout
        duration = given or Axis("duration", np.zeros(1), np.zeros(len(table), dtype=np.int64))
        if not live:
            raise InputError("it has no state that anyone leaves.", "Name the origins.")
        ends = np.column_stack([part.destination for part in moves.parts]).ravel()
        order = [code for code in pd.unique(np.concatenate([live, ends])) if code >= 0]
        position = np.full(len(moves.states), NONE)
        position[order] = np.arange(len(order))
        states = [moves.states[code] for code in order]
        kind = probability, age.name == "entry_age"
        labels = Labels(*kind, age.labels, age.ends, duration.labels, states[: len(live)], states)
        grid = cls(table, moves, [*strata, age, duration], labels, given is not None, position)
        names = [axis.name for axis in grid.axes] + ["origin", "destination"]
        check_cells(table.name, dict(zip(names, grid.shape, strict=True)))
        grid._record_uses()
        return grid

    @property
    def shape(self) -> tuple[int, ...]:
        states = len(self.labels.live), len(self.labels.states)
        return (*(len(axis.labels) for axis in self.axes), *states)

    @property
    def strata(self) -> Strata:
        return {axis.name: axis.labels for axis in self.axes[:-2]}

    @property
    def reach(self) -> np.ndarray:
        """Mark the (age, duration) cells that need values. For all ages, every duration does."""
        ageless = len(self.labels.ages) == 1 and self.labels.ages[0] == 0
        return self.labels.within_reach() | (ageless and np.isinf(self.labels.age_ends[0]))

    def from_live(self, entries: Entries) -> np.ndarray:
        """Mark the entries that leave a live state, or every one."""
        at = self.position[np.maximum(entries.origin, 0)]
        return (entries.origin == EVERY) | ((at >= 0) & (at < len(self.labels.live)))

    def locate(self, entries: Entries) -> tuple[np.ndarray, np.ndarray]:
        """Give the flat cells that entries fill, and the entry behind each.

        An entry for every origin, or for all ages or durations, fills several cells.
        """
        *_, ages, durations, live, _ = self.shape
        every = entries.origin == EVERY
        origin = np.where(every, -1, self.position[entries.origin.clip(0)])
        codes = [axis.codes[entries.row] for axis in self.axes[-2:]] + [origin]
        spans = [
            np.where(code < 0, size, 1)
            for code, size in zip(codes, (ages, durations, live), strict=True)
        ]
        repeats = spans[0] * spans[1] * spans[2]
        check_cells(self.table.name, {"values": int(repeats.sum())})
        entry = np.repeat(np.arange(len(repeats)), repeats)
        turn = np.arange(len(entry)) - (np.cumsum(repeats) - repeats)[entry]
        place = [axis.codes[entries.row[entry]] for axis in self.axes[:-2]]
        for code, span in zip(codes, spans, strict=True):
            turn, own_turn = np.divmod(turn, span[entry])
            place.append(np.where(code[entry] < 0, own_turn, code[entry]))
        every, origin = every[entry], place[-1]
        destination = self.position[entries.destination[entry]]
        cell = np.ravel_multi_index([*place, destination], self.shape)
        real = ~(every & (origin == destination))
        return cell[real], entry[real]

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
        named = cell[given] if self.moves.form == "destination" else cell
        listed.flat[named % listed.size] = True
        cell, entry = cell[given], entry[given]
        if (twice := pd.Index(cell).duplicated()).any():
            second = twice.argmax()
            rows = entries.row[entry[[(cell == cell[second]).argmax(), second]]]
            self.check_ages(rows, "stands for all ages, but that move is given again.")
            place, first = self.place(cell[second]), self.table.line(rows[0])
            cause = f"the {noun} {place} is given twice, first on {first}."
            raise self.table.error(rows[1], cause, self._telling_apart(rows))
        values = np.full(self.shape, np.nan)
        values.reshape(-1)[cell] = entries.value[entry]
        return values, listed & ~diagonal(listed.shape)

    def check_ages(self, rows: np.ndarray, problem: str) -> None:
        """Refuse any of these rows that has no age."""
        if (at := first_bad(self.axes[-2].codes[rows] < 0)) is not None:
            column = next(name for name in AGES if name in self.table)
            raise self.table.cell_error(rows[at], column, problem, "Repeat the age on every row.")

    def _telling_apart(self, rows: np.ndarray) -> Remedy:
        table = self.table
        for name in table.cells.columns.difference([*table.known, *self.moves.columns], sort=False):
            if table.cells[name].iloc[rows].nunique(dropna=False) > 1:
                option = table.naming(name, table.headers[name])
                return Remedy(
                    "Remove one, or, if {} is a stratum, pass {}.", table.shown(name), option
                )
        if not has_age(table):
            remedy = "Remove one, or add the ages; a first column with no header needs {columns}."
            return Remedy(remedy, columns={"": "age"})
        return Remedy("Remove one, or add the column that tells them apart.")

    def by_cell(self, cells: np.ndarray) -> np.ndarray:
        """Lay out a value for each row by stratum, age, duration and origin; NaN if none."""
        result = np.full(self.shape[:-1], np.nan)
        for part in self.moves.parts:
            rows = np.arange(len(cells))
            entries = Entries(rows, rows, part.origin, part.destination, cells)
            entries = entries.take(
                self.from_live(entries) & ~np.isnan(cells) & (part.destination >= 0)
            )
            cell, entry = self.locate(entries)
            result.reshape(-1)[cell // self.shape[-1]] = entries.value[entry]
        return result

    def missing_error(
        self, lacking: np.ndarray, entries: Entries, noun: str, ragged: bool = False
    ) -> InputError:
        """Name the cells that have no value, and the line of the first if it has one."""
        cell, entry = self.locate(entries)
        row = next(iter(entries.row[entry[cell == lacking.argmax()]]), None)
        cause = f"the {noun} is missing {name_cells(lacking, self.labels, self.strata)}."
        remedy = "Supply the values, or pass {missing} if nobody moves there."
        if ragged:
            remedy = "Some tables end earlier than others, or are absent: pass {missing}."
        return self.table.error(row, cause, remedy, missing="ragged" if ragged else "zero")

    def label(self, values: np.ndarray, name: str, step: float | None = None) -> xr.DataArray:
        """Make a standard schedule of the values."""
        coords: dict[str, Any] = {axis.name: axis.labels for axis in self.axes}
        coords["origin"] = label_array(self.labels.live)
        coords["destination"] = label_array(self.labels.states)
        array = xr.DataArray(values, dims=list(coords), coords=coords, name=name)
        age = self.axes[-2]
        array = array.assign_coords({AGE_END: (age.name, age.ends)})
        if name == "probability" and "step_width" in self.table:
            array = array.assign_coords(step_width=self._step_width())
        elif step is not None:
            array = array.assign_coords(step_width=step)
        schedule = standardise(array)
        if FOLLOWED in self.table.uses:
            return as_schedule(schedule, last_duration="closed")
        if self.labels.select and np.isinf(self.axes[-1].ends).any():
            return record_meaning(schedule, last_duration="open")
        return schedule

    def _step_width(self) -> Any:
        self.table.use("step_width", "the years that each probability covers")
        given = self.table.numbers("step_width", grouping=False)
        if len(set(given)) == 1:
            return given[0]
        codes = self.axes[-1].codes
        widths = pd.Series(given).groupby(codes).first().reindex(range(self.shape[-3])).to_numpy()
        problem = "must be the same on every row of a duration."
        self.table.refuse(given != widths[codes], "step_width", problem, "Correct it.")
        return ("duration", widths)

    def _record_uses(self) -> None:
        """Record what the columns of moves and exposure are used for."""
        for part in self.moves.parts if self.moves.form != "long" else []:
            into = show(self.moves.states[part.destination[0]])
            origin = part.origin[0] if self.moves.form == "transition" else EVERY
            start = "" if origin == EVERY else f" from {show(self.moves.states[origin])}"
            self.table.use(part.column, f"moves{start} to {into}")
        for part in self.moves.exposures:
            own = part.column != "exposure"
            state = f" in {show(self.moves.states[part.origin[0]])}" if own else ""
            self.table.use(part.column, f"exposure{state}")
        for column in ("origin", "destination", self.moves.parts[0].column):
            self.table.use(column, column if column in ("origin", "destination") else "values")

    def finish(self, data: Any, ended: np.ndarray | None = None) -> Any:
        """Add the file's a(x), and drop a duration that it does not have.

        `ended` marks, by stratum and age, where a shorter table is over: nobody lives on there.
        """
        years, lived = None, "years lived in the age interval by those who die in it"
        if self.shape[-3:-1] == (1, 1):
            if "ax" in self.table.known and self.table.holds_figures("ax"):
                self.table.use("ax", lived)
                years = self.by_cell(self.table.numbers("ax", grouping=False))[..., 0, 0]
            if ended is not None and ended.any():
                years = np.where(ended, 0, np.nan if years is None else years)
        if years is not None:
            dims = [axis.name for axis in self.axes[:-1]]
            data = data.assign_coords(ax=(dims, years, describe(lived, "year")))
        return data if self.has_duration else data.isel(duration=0, drop=True)


def read_moves(table: Table, moves: Moves, grouping: bool) -> Entries:
    """Read the values of all moves. An absorbing state's column must not be empty."""
    entries = Entries.of(table, moves.parts, moves, grouping)
    if moves.form == "destination":
        for at, part in enumerate(moves.parts):
            empty = np.isnan(entries.value[at :: len(moves.parts)]).all()
            if empty and part.destination[0] not in part.origin:
                cause = f"the column {table.shown(part.column)} is empty."
                ignore = table.naming(part.column, None)
                raise InputError(cause, "Fill it in, or ignore it with {}.", ignore)
    return entries.take(entries.destination != NONE)
