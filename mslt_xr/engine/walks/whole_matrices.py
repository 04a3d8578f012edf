"""The two walks of `kernels`, with matrix products: for many states that are well connected."""

import math
from functools import reduce
from itertools import chain
from typing import NamedTuple

import numpy as np

from ...kernels.walks.backward import Course
from ...kernels.walks.forward import Starts
from ...kernels.walks.results import (
    ENTRIES,
    EXPECTANCIES,
    PROBABILITIES,
    SURVIVORS,
    YEARS,
    Census,
    Tables,
)
from ..matrices.matrix import Matrix, is_dense, span_length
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

    def __init__(self, matrix: Matrix, backwards: bool = False) -> None:
        self.matrix, self._is_backwards = matrix, backwards
        self._span, self._stack = range(0), np.empty(0)

    def _hold(self, cells: range) -> None:
        length = max(span_length(max(self.matrix.shape)), len(cells))
        first = max(cells.stop - length, 0) if self._is_backwards else cells.start
        self._span = range(first, min(first + length, self.matrix.cells))
        self._stack = self.matrix.stack(self._span)

    def one(self, cell: int) -> np.ndarray:
        if cell not in self._span:
            self._hold(range(cell, cell + 1))
        return self._stack[cell - self._span.start]

    def some(self, cells: range) -> np.ndarray:
        if cells.start not in self._span or cells[-1] not in self._span:
            self._hold(cells)
        return self._stack[cells.start - self._span.start : cells.stop - self._span.start]


def backward(
    course: Course, ends: list[Matrix], yields: list[Matrix], values: list[np.ndarray]
) -> None:
    """Do as `kernels.walks.backward` does, given each leg's live ends and yields.

    Their values are ``[row, column, bound, stratum, class]``.
    """
    classes, rows = len(course.following), ends[0].shape[0]
    running, *entrants = (own.transpose(2, 3, 4, 0, 1) for own in values)
    keeps = ends[0][:, :rows].T
    kept, enters, arrives, *yielded = (
        _Stacks(own, backwards=True) for own in (keeps, ends[0][:, rows:], ends[-1], *yields)
    )
    for stratum in range(course.strata):
        later = running[-1, stratum]
        for step in range(len(course.carried) - 1, course.first - 1, -1):
            cell, later = step * course.strata + stratum, later * course.carried[step]
            entering = later[course.restart]
            if entrants:
                entering = yielded[1].one(cell) + arrives.one(cell) @ entering
                entrants[0][step, stratum, 0] = entering
            cells = range(cell * classes, (cell + 1) * classes)
            worth = yielded[0].some(cells) + enters.some(cells) @ entering
            worth += _kept(keeps, kept.some(cells), later[course.following].mT).mT
            running[step, stratum] = later = worth


def _kept(keeps: Matrix, shares: np.ndarray, people: np.ndarray) -> np.ndarray:
    """Give ``people[..., cohort, row] @ shares``, some cells of `keeps`: mostly diagonal."""
    if (keeps.entries.rows != keeps.entries.columns).any():
        return people @ shares
    return people * shares.diagonal(0, -2, -1)[..., None, :]


def forward(route: Route, starts: Starts, tables: Tables, census: Census) -> None:
    """Do as `kernels.walks.forward` does."""
    classes, starting = len(route.following), set(starts.steps.tolist())
    reported, counts_entries = tables.layout.reported.tolist(), len(tables.variables[ENTRIES]) > 0
    for stratum, own in enumerate(tables.strata.tolist()):
        walk = _Walk(route, starts, stratum, counts_entries)
        results = _Results(tables, own, walk)
        for step in range(min(starting), route.steps + 1):
            if step in starting:
                walk.start(step)
            cell = step * len(tables.strata) + stratum
            for held, people in walk.people.items() if len(census.running) else ():
                census.running[walk.cohorts, :, cell * classes + held] = people
            if reported[step]:
                results.write_bound(step)
            if step < route.steps:
                entered = walk.step(step, cell)
                if census.entrants.size:
                    census.entrants[walk.cohorts, :, cell] = entered
            elif route.open_years:
                walk.years.append(walk.flow(route.open_years, stratum * classes, walk.people))
            if walk.years and (step == route.steps or reported[step + 1]):
                results.write_years()
        results.finish()


class _Walk:
    """One stratum's `cohorts` that have begun. They are the rows of all its arrays."""

    def __init__(self, route: Route, starts: Starts, stratum: int, counts_entries: bool) -> None:
        self.route, self.starts, self.stratum = route, starts, stratum
        self.cohorts, self.counts_entries = np.arange(0), counts_entries
        self.entry_ages: list[int] = []  # in a table, that of each `live` cohorts in turn
        self.people: dict[int, np.ndarray] = {}  # [cohort, row] in each class
        self.alive, self.lived = np.zeros((2, 0, route.live))
        self.absorbed = np.zeros((0, route.states - route.live))
        # These two are since the last bound that was reported.
        self.entries = np.zeros((0, route.states))
        self.years: list[np.ndarray] = []  # to be summed
        self._stacks = {own: _Stacks(own) for own in (route.open_years, *chain(*route.legs)) if own}

    def start(self, step: int) -> None:
        starts, route, rows = self.starts, self.route, self.route.legs[0].keeps.shape[0]
        now = np.flatnonzero(starts.steps == step)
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

        alive, nobody = self._by_state(total), np.zeros((len(new), route.states - route.live))
        self.cohorts = np.concatenate([self.cohorts, new])
        self.entry_ages += (new[:: route.live] // route.live).tolist()
        self.alive = np.concatenate([self.alive, alive])
        self.lived = np.concatenate([self.lived, np.zeros_like(alive)])
        self.absorbed = np.concatenate([self.absorbed, nobody])
        self.entries = np.concatenate([self.entries, np.concatenate([alive, nobody], axis=1)])

    def _by_state(self, people: np.ndarray) -> np.ndarray:
        live = self.route.live
        return people if people.shape[1] == live else people.reshape(len(people), live, -1).sum(2)

    def step(self, step: int, cell: int) -> np.ndarray:
        """Take a step, and give the entrants."""
        route, entrant_rows = self.route, self.route.legs[-1].keeps.shape[0]
        running, first = route.legs[0], cell * len(route.following)
        entered = self._flows(running, first, self.people)
        restarted = entered[:, :entrant_rows]
        self.absorbed += entered[:, entrant_rows:]
        if self.counts_entries and running.entries is None and len(route.legs) == 1:
            self.entries += entered
        for entrants in route.legs[1:]:
            self.absorbed += self._flows(entrants, cell, {0: restarted})[:, entrant_rows:]
            restarted = self.flow(entrants.keeps, cell, {0: restarted})

        later = {route.restart: restarted}
        for own, people in sorted(self.people.items()) if len(running.keeps.entries.planes) else ():
            shares = self._stacks[running.keeps].one(first + own)
            kept, target = _kept(running.keeps, shares, people), int(route.following[own])
            later[target] = kept + later[target] if target in later else kept
        before, self.people = self.alive, later
        self.alive = self._by_state(reduce(np.add, later.values()))
        if len(route.half_widths):
            self.years.append(route.half_widths[step] * (before + self.alive))
        return entered[:, :entrant_rows]

    def _flows(self, leg: Flows, first: int, people: dict[int, np.ndarray]) -> np.ndarray:
        """Count a leg's moves and years, and give those who enter a state by its end."""
        if leg.entries:
            self.entries += self.flow(leg.entries, first, people)
        if leg.years:
            self.years.append(self.flow(leg.years, first, people))
        return self.flow(leg.enters, first, people)

    def flow(self, matrix: Matrix, first: int, people: dict[int, np.ndarray]) -> np.ndarray:
        """Sum ``people @ matrix`` over the classes, of which the first has the cell `first`."""
        stacks, (lowest, *others) = self._stacks[matrix], sorted(people)
        total = people[lowest] @ stacks.one(first + lowest)
        for own in others:
            total += people[own] @ stacks.one(first + own)
        return total


class _Results:
    """One stratum's tables, as ``[cell, origin, destination]``, which a walk fills."""

    def __init__(self, tables: Tables, stratum: int, walk: _Walk) -> None:
        layout, self.walk, self.shape = tables.layout, walk, (walk.route.live, walk.route.states)
        self.slots = (layout.slots // math.prod(self.shape)).tolist()
        self.cells: list[int] = []  # of each entry age, at the last bound that was reported
        self.radix = tables.radix[stratum, :, None]
        self.tables = {}
        for variable, table in enumerate(tables.variables):
            if len(table):
                self.tables[variable] = table[stratum].reshape(-1, *self.shape)
                runs = layout.year_blanks if variable == YEARS else layout.blanks
                for start, stop in runs if variable != EXPECTANCIES else ():
                    table[stratum, start:stop] = np.nan

    def _write(self, variable: int, live: np.ndarray, absorbed: np.ndarray | None) -> None:
        """Copy each entry age's cohorts to its cell."""
        table, origins = self.tables[variable], self.shape[0]
        for at, cell in enumerate(self.cells):
            own = slice(at * origins, (at + 1) * origins)
            table[cell, :, :origins] = live[own]
            table[cell, :, origins:] = 0 if absorbed is None else absorbed[own]

    def write_bound(self, bound: int) -> None:
        walk = self.walk
        self.cells = [self.slots[entry][bound] for entry in walk.entry_ages]
        if walk.counts_entries:
            self._write(ENTRIES, *np.hsplit(walk.entries, [walk.route.live]))
            walk.entries[:] = 0
        for variable in self.tables.keys() & (PROBABILITIES, SURVIVORS):
            self._write(variable, walk.alive, walk.absorbed)

    def write_years(self) -> None:
        years, self.walk.years = reduce(np.add, self.walk.years), []
        self._write(YEARS, years, None)
        self.walk.lived += years

    def finish(self) -> None:
        """Write the expectancies, and put in the radix."""
        if EXPECTANCIES in self.tables:
            self.cells = self.walk.entry_ages
            self._write(EXPECTANCIES, self.walk.lived, None)
        route = self.walk.route
        for variable, table in self.tables.items():
            if len(route.legs) > 1:  # the entrants' leg can stray below 0
                np.maximum(table, 0.0, out=table)
            if variable in (SURVIVORS, YEARS) and (self.radix != 1).any():
                table *= np.repeat(self.radix, route.states, axis=1)
