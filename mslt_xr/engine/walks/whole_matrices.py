"""The two walks of `kernels`, with matrix products: for many states that are well connected."""

from typing import NamedTuple

import numpy as np

from ...kernels.walks.backward import Course
from ...kernels.walks.forward import Starts
from ...kernels.walks.results import ENTRIES, EXPECTANCIES, SURVIVORS, YEARS, Census, Tables
from ..matrices.matrix import Matrix, is_dense
from ..steps.leg import Flows


class Route(NamedTuple):
    """As `kernels.walks.forward.Route`."""

    legs: list[Flows]
    open_years: Matrix | None
    half_widths: np.ndarray
    following: np.ndarray
    restart: int
    steps: int
    live: int

    @property
    def states(self) -> int:
        """Count the live states, and the ends of the first leg that are not entrants' rows."""
        return self.live + self.legs[0].enters.shape[1] - self.legs[-1].keeps.shape[0]


def suit(ends: Matrix, vectors: int) -> bool:
    """Tell whether so many cohorts, or columns of values, are quicker with whole matrices."""
    entries = len(ends.entries.planes)
    return entries > 500 and is_dense(entries * vectors, *ends.shape, vectors)


def backward(course: Course, columns: int, ends: list[Matrix], values: list[np.ndarray]) -> None:
    """Do as `kernels.walks.backward` does, for each leg's live ends and values."""
    classes, rows = len(course.following), ends[0].shape[0]
    running, *entrants = (own.reshape(-1, columns, own.shape[1]) for own in values)
    for stratum in range(course.strata):
        first = (len(course.carried) * course.strata + stratum) * classes
        later = np.ascontiguousarray(running[..., first : first + classes].transpose(2, 0, 1))
        for step in range(len(course.carried) - 1, course.first - 1, -1):
            cell, later = step * course.strata + stratum, later * course.carried[step]
            entering = later[course.restart]
            if entrants:
                entrants[0][..., cell] += ends[1].stack(range(cell, cell + 1))[0] @ entering
                entering = entrants[0][..., cell].copy()
            cells = range(cell * classes, (cell + 1) * classes)
            own = running[..., cells.start : cells.stop].transpose(2, 0, 1)
            worth = own + ends[0][:, rows:].stack(cells) @ entering
            worth += _kept(ends[0][:, :rows].T, cells, later[course.following].mT).mT
            own[:] = later = worth


def _kept(keeps: Matrix, cells: range, people: np.ndarray) -> np.ndarray:
    """Give ``people[class, cohort, row] @ keeps``, which is mostly diagonal."""
    entries = keeps.entries
    if (entries.rows != entries.columns).any():
        return people @ keeps.stack(cells)
    shares = np.zeros((len(cells), 1, keeps.shape[0]))
    shares[:, 0, entries.rows] = keeps.values[entries.planes, cells.start : cells.stop].T
    return people * shares


def forward(route: Route, starts: Starts, tables: Tables, census: Census) -> None:
    """Do as `kernels.walks.forward` does."""
    for stratum in range(len(starts.people)):
        walk = _Walk(route, starts, stratum)
        own, lived = tables.strata[stratum], np.zeros_like(walk.years)
        for variable, table in enumerate(tables.variables[:EXPECTANCIES]):
            runs = tables.layout.year_blanks if variable == YEARS else tables.layout.blanks
            for start, stop in runs if len(table) else ():
                table[own, start:stop] = np.nan

        for step in range(int(starts.steps.min()), route.steps + 1):
            walk.start(step)
            cell, count = step * len(starts.people) + stratum, len(route.following)
            for held, people in walk.people.items() if len(census.running) else ():
                census.running[walk.begun, :, cell * count + held] = people
            if tables.layout.reported[step]:
                begun, offsets = walk.begun, tables.layout.slots[:, step]
                for variable in range(YEARS):
                    values = walk.entries if variable == ENTRIES else walk.present
                    _write(tables, variable, own, begun, offsets, values)
                walk.entries[:] = 0
            if step < route.steps:
                entered = walk.step(step, cell)
                if census.entrants.size:
                    census.entrants[walk.begun, :, cell] = entered
                is_complete = tables.layout.reported[step + 1]
            else:
                walk.add_years(route.open_years, stratum * count, walk.people)
                is_complete = route.open_years is not None
            if is_complete and len(tables.variables[YEARS]):
                _write(tables, YEARS, own, begun, offsets, walk.years)
                lived += walk.years
                walk.years[:] = 0
        if len(tables.variables[EXPECTANCIES]):
            tables.variables[EXPECTANCIES][own] = np.maximum(lived, 0).ravel()


def _write(
    tables: Tables,
    variable: int,
    stratum: int,
    begun: np.ndarray,
    offsets: np.ndarray,
    values: np.ndarray,
) -> None:
    """Copy the values of each entry age that has begun to its offset."""
    if len(table := tables.variables[variable]):
        live = tables.radix.shape[1]
        for first in begun[::live]:
            own, offset = values[first : first + live], offsets[first // live]
            out = table[stratum, offset : offset + own.size].reshape(own.shape)
            np.maximum(own, 0, out=out)
            if variable in (SURVIVORS, YEARS):
                out *= tables.radix[stratum, :, None]


class _Walk:
    """One stratum's cohorts. `people` holds ``[cohort that has begun, row]`` for each class."""

    def __init__(self, route: Route, starts: Starts, stratum: int) -> None:
        self.route, self.starts, self.stratum = route, starts, stratum
        self.rows = route.legs[0].keeps.shape[0]
        self.entrant_rows = route.legs[-1].keeps.shape[0]
        self.present, self.entries, self.years = np.zeros((3, len(starts.first) - 1, route.states))
        self.people: dict[int, np.ndarray] = {}
        self.begun = np.arange(0)

    def start(self, step: int) -> None:
        starts = self.starts
        now = np.flatnonzero(starts.steps == step)
        if not len(now):
            return
        cohorts = np.searchsorted(starts.first, now, side="right") - 1
        new, among_new = np.unique(cohorts, return_inverse=True)
        rows, people = starts.rows[now], starts.people[self.stratum, now]
        for own in {*self.people, *starts.classes[now].tolist()}:
            joining, here = np.zeros((len(new), self.rows)), starts.classes[now] == own
            np.add.at(joining, (among_new[here], rows[here]), people[here])
            before = self.people.get(own, np.zeros((len(self.begun), self.rows)))
            self.people[own] = np.concatenate([before, joining])
        for totals in (self.present, self.entries):
            np.add.at(totals, (cohorts, rows * self.route.live // self.rows), people)
        self.begun = np.concatenate([self.begun, new])

    def step(self, step: int, cell: int) -> np.ndarray:
        """Take a step, and give the entrants."""
        route, begun, live = self.route, self.begun, self.route.live
        running, first = route.legs[0], cell * len(route.following)
        entered = self._flows(running, first, self.people)
        restarted, absorbed = np.split(entered, [self.entrant_rows], axis=1)
        if running.entries is None and len(route.legs) == 1:
            self.entries[begun] += entered
        for entrants in route.legs[1:]:
            absorbed += self._flows(entrants, cell, {0: restarted})[:, self.entrant_rows :]
            restarted = _flow(entrants.keeps, cell, {0: restarted})

        later = {route.restart: restarted}
        for own, people in self.people.items() if len(running.keeps.entries.planes) else ():
            kept = _kept(running.keeps, range(first + own, first + own + 1), people[None])[0]
            target = int(route.following[own])
            later[target] = kept + later[target] if target in later else kept
        self.people = later

        now = np.add.reduce([*later.values()]).reshape(len(begun), live, -1).sum(axis=2)
        if len(route.half_widths):
            self.years[begun, :live] += route.half_widths[step] * (self.present[begun, :live] + now)
        self.present[begun, :live] = now
        self.present[begun, live:] += absorbed
        return entered[:, : self.entrant_rows]

    def _flows(self, leg: Flows, first: int, people: dict[int, np.ndarray]) -> np.ndarray:
        """Count a leg's moves and years, and give those who enter a state by its end."""
        if leg.entries is not None:
            self.entries[self.begun] += _flow(leg.entries, first, people)
        self.add_years(leg.years, first, people)
        return _flow(leg.enters, first, people)

    def add_years(self, years: Matrix | None, first: int, people: dict[int, np.ndarray]) -> None:
        if years is not None:
            self.years[self.begun, : self.route.live] += _flow(years, first, people)


def _flow(matrix: Matrix, first: int, people: dict[int, np.ndarray]) -> np.ndarray:
    """Sum ``people @ matrix`` over the classes, of which the first has the cell `first`."""
    lowest = min(people)
    whole = matrix.stack(range(first + lowest, first + max(people) + 1))
    total, *others = (own @ whole[held - lowest] for held, own in people.items())
    for other in others:
        total += other
    return total
