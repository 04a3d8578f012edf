"""The two walks of `kernels`, with matrix products: for many states that are well connected."""

from functools import reduce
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


class _Stacks:
    """A matrix's cells as whole matrices. They are made several at a time, which is quicker."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self._span, self._stack = matrix, range(0), np.empty(0)

    def __getitem__(self, cells: range) -> np.ndarray:
        if cells.start not in self._span or cells[-1] not in self._span:
            last = min(-(-cells.stop // 8) * 8, self.matrix.cells)  # a cache line holds 8
            self._span = range(cells.start // 8 * 8, last)
            self._stack = self.matrix.stack(self._span)
        return self._stack[cells.start - self._span.start : cells.stop - self._span.start]


def backward(
    course: Course, ends: list[Matrix], yields: list[Matrix], values: list[np.ndarray]
) -> None:
    """Do as `kernels.walks.backward` does, given each leg's live ends and yields.

    Their values are ``[row, column, bound, stratum, class]``.
    """
    classes, rows = len(course.following), ends[0].shape[0]
    keeps, enters, arrives = ends[0][:, :rows].T, _Stacks(ends[0][:, rows:]), _Stacks(ends[-1])
    running, *entrants = (own.transpose(2, 3, 4, 0, 1) for own in values)
    yielded = [_Stacks(own) for own in yields]
    for stratum in range(course.strata):
        later = running[-1, stratum]
        for step in range(len(course.carried) - 1, course.first - 1, -1):
            cell, later = step * course.strata + stratum, later * course.carried[step]
            entering, own = later[course.restart], range(cell, cell + 1)
            if entrants:
                entering = yielded[1][own][0] + arrives[own][0] @ entering
                entrants[0][step, stratum, 0] = entering
            cells = range(cell * classes, (cell + 1) * classes)
            worth = yielded[0][cells] + enters[cells] @ entering
            worth += _kept(keeps, cells, later[course.following].mT).mT
            running[step, stratum] = later = worth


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
    layout, classes = tables.layout, len(route.following)
    for stratum, own in enumerate(tables.strata):
        for variable, table in enumerate(tables.variables[:EXPECTANCIES]):
            runs = layout.year_blanks if variable == YEARS else layout.blanks
            for start, stop in runs if len(table) else ():
                table[own, start:stop] = np.nan

        walk = _Walk(route, starts, stratum)
        for step in range(int(starts.steps.min()), route.steps + 1):
            walk.start(step)
            cell = step * len(tables.strata) + stratum
            for held, people in walk.people.items() if len(census.running) else ():
                census.running[walk.cohorts, :, cell * classes + held] = people
            if layout.reported[step]:
                offsets = layout.slots[walk.cohorts[:: route.live] // route.live, step]
                for variable in range(YEARS):
                    values = walk.entries if variable == ENTRIES else walk.present
                    _write(tables, variable, own, offsets, values)
                walk.entries[:] = 0
            if step < route.steps:
                entered = walk.step(step, cell)
                if census.entrants.size:
                    census.entrants[walk.cohorts, :, cell] = entered
                is_complete = layout.reported[step + 1]
            else:
                walk.add_years(route.open_years, stratum * classes, walk.people)
                is_complete = route.open_years is not None
            if is_complete and len(tables.variables[YEARS]):
                _write(tables, YEARS, own, offsets, walk.years)
                walk.lived += walk.years
                walk.years[:] = 0
        _write(tables, EXPECTANCIES, own, walk.cohorts[:: route.live] * route.states, walk.lived)


def _write(
    tables: Tables, variable: int, stratum: int, offsets: np.ndarray, values: np.ndarray
) -> None:
    """Copy the values of each entry age's cohorts to its offset."""
    if len(table := tables.variables[variable]):
        by_entry = values.reshape(len(offsets), -1, values.shape[1])
        for offset, own in zip(offsets, by_entry, strict=True):
            out = table[stratum, offset : offset + own.size].reshape(own.shape)
            np.maximum(own, 0, out=out)
            if variable in (SURVIVORS, YEARS):
                out *= tables.radix[stratum, :, None]


class _Walk:
    """One stratum's `cohorts` that have begun. They are the rows of all its arrays."""

    def __init__(self, route: Route, starts: Starts, stratum: int) -> None:
        self.route, self.starts, self.stratum = route, starts, stratum
        self.cohorts = np.arange(0)
        self.people: dict[int, np.ndarray] = {}  # [cohort, row] in each class
        self.present, self.entries, self.years, self.lived = np.zeros((4, 0, route.states))
        self._stacks: dict[Matrix, _Stacks] = {}

    def start(self, step: int) -> None:
        starts, route, rows = self.starts, self.route, self.route.legs[0].keeps.shape[0]
        now = np.flatnonzero(starts.steps == step)
        if not len(now):
            return
        cohorts = np.searchsorted(starts.first, now, side="right") - 1
        new, among_new = np.unique(cohorts, return_inverse=True)
        total = np.zeros((len(new), rows))
        for own in {*self.people, *starts.classes[now].tolist()}:
            joining, here = np.zeros_like(total), starts.classes[now] == own
            people = starts.people[self.stratum, now[here]]
            np.add.at(joining, (among_new[here], starts.rows[now[here]]), people)
            before = self.people.get(own, np.zeros((len(self.cohorts), rows)))
            self.people[own] = np.concatenate([before, joining])
            total += joining

        nobody, joined = np.zeros((2, len(new), route.states))
        joined[:, : route.live] = self._by_state(total)
        self.cohorts = np.concatenate([self.cohorts, new])
        self.present, self.entries = (
            np.vstack([own, joined]) for own in (self.present, self.entries)
        )
        self.years, self.lived = (np.vstack([own, nobody]) for own in (self.years, self.lived))

    def _by_state(self, people: np.ndarray) -> np.ndarray:
        live = self.route.live
        return people if people.shape[1] == live else people.reshape(len(people), live, -1).sum(2)

    def step(self, step: int, cell: int) -> np.ndarray:
        """Take a step, and give the entrants."""
        route, live, entrant_rows = self.route, self.route.live, self.route.legs[-1].keeps.shape[0]
        running, first = route.legs[0], cell * len(route.following)
        entered = self._flows(running, first, self.people)
        restarted, absorbed = entered[:, :entrant_rows], entered[:, entrant_rows:]
        if running.entries is None and len(route.legs) == 1:
            self.entries += entered
        for entrants in route.legs[1:]:
            absorbed += self._flows(entrants, cell, {0: restarted})[:, entrant_rows:]
            restarted = self._flow(entrants.keeps, cell, {0: restarted})

        later = {route.restart: restarted}
        for own, people in self.people.items() if len(running.keeps.entries.planes) else ():
            kept = _kept(running.keeps, range(first + own, first + own + 1), people[None])[0]
            target = int(route.following[own])
            later[target] = kept + later[target] if target in later else kept
        self.people = later

        now = self._by_state(reduce(np.add, later.values()))
        if len(route.half_widths):
            self.years[:, :live] += route.half_widths[step] * (self.present[:, :live] + now)
        self.present[:, :live] = now
        self.present[:, live:] += absorbed
        return entered[:, :entrant_rows]

    def _flows(self, leg: Flows, first: int, people: dict[int, np.ndarray]) -> np.ndarray:
        """Count a leg's moves and years, and give those who enter a state by its end."""
        if leg.entries is not None:
            self.entries += self._flow(leg.entries, first, people)
        self.add_years(leg.years, first, people)
        return self._flow(leg.enters, first, people)

    def add_years(self, years: Matrix | None, first: int, people: dict[int, np.ndarray]) -> None:
        if years is not None:
            self.years[:, : self.route.live] += self._flow(years, first, people)

    def _flow(self, matrix: Matrix, first: int, people: dict[int, np.ndarray]) -> np.ndarray:
        """Sum ``people @ matrix`` over the classes, of which the first has the cell `first`."""
        lowest, stacks = min(people), self._stacks.setdefault(matrix, _Stacks(matrix))
        whole = stacks[range(first + lowest, first + max(people) + 1)]
        return reduce(np.add, (own @ whole[held - lowest] for held, own in people.items()))
