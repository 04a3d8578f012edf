"""The exact projection: ever finer steps through age, time in state and calendar time.

In a step, everybody lives half of it in one cell, grows a step older, and lives the other half in
the next. Births and migration come at the middle. A cell of the lattice is cut into *slices* of one
step. Slices do not move: in turn, the oldest of each cell becomes the youngest of the next.
"""

from collections.abc import Callable
from functools import partial
from itertools import islice

import numpy as np

from ..core.checks import first_cell
from ..core.errors import InputError, show
from ..core.memory import check_fits
from .lattice import Arrays, HalfStep, to_the_limit
from .lifeline import Lifeline
from .setting import Numbers, Setting

#: No finer run is made that would move more numbers than this, which takes about a minute.
_MOST_WORK = 2e10
#: A cohort is followed through an open age for so many years, or until so few of it are left.
_OPEN_YEARS, _FEW = 60, 1e-7

#: Words a stratum and a sex, by position, for a message.
Place = Callable[[int, int], str]


def project_exactly(setting: Setting, numbers: Numbers, place: Place) -> Arrays:
    """Give `population` and `years`, lived by cell, with `births` and `aged_out`."""
    lattice, results = setting.lattice, []
    timed, fewest = lattice.timed(numbers.rates), lattice.fewest_steps(numbers.rates)
    sexes, live = numbers.rates.shape[1], len(lattice.labels.live)
    ages, durations = (len(axis) / axis.per_year for axis in lattice[:2])
    work = sexes * len(setting.years) * ages * max(len(timed) * durations, live / 10)

    def run(among: np.ndarray, strata: np.ndarray, steps: int) -> Arrays:
        own = among[strata]
        size = 24 * len(own) * sexes * ages * steps * (len(timed) * durations * steps + live)
        check_fits(int(size), f"A projection in {steps} steps a year", "Use wider durations.")
        return _Run(setting, numbers.only(own), timed, steps, lambda at, sex: place(own[at], sex))()

    for steps in np.unique(fewest).tolist():
        among, most = np.flatnonzero(fewest == steps), (_MOST_WORK / work) ** (1 / 3)
        results.append(
            to_the_limit(partial(run, among), steps, len(among), setting.tolerance, most)
        )
    order = np.argsort(np.argsort(fewest, kind="stable"))
    return {name: np.concatenate([own[name] for own in results])[order] for name in results[0]}


class _Run:
    """One run with so many `steps` a year. The first axis, p, runs over strata and sexes."""

    def __init__(
        self, setting: Setting, numbers: Numbers, timed: np.ndarray, steps: int, place: Place
    ) -> None:
        self.setting, self.numbers, self.place = setting, numbers, place
        self.timed, self.steps, self.lattice = timed, steps, setting.lattice
        self.strata, self.sexes, *_, self.live = numbers.population.shape
        age, duration = self.lattice[:2]
        self.cells = {name: age.within(groups) for name, groups in setting.groups.items()}
        self.shown = duration.within(setting.times_shown)
        self.starts = age.cell(setting.groups["population"].lower)
        self.slices = steps // age.per_year, steps // duration.per_year
        by_age = self.slices[0], len(age)
        #: ``[p, timed state, duration, its slice, slice of age, age]`` spells of earlier steps.
        self.old = np.zeros(
            (self.strata * self.sexes, len(timed), len(duration), self.slices[1], *by_age)
        )
        #: ``[p, state, slice of age, age]`` later spells, and all in the states that are not timed.
        self.new = np.zeros((len(self.old), self.live, *by_age))

    def __call__(self) -> Arrays:
        setting, lattice, (count, _, durations, *_, ages) = (
            self.setting,
            self.lattice,
            self.old.shape,
        )
        self._place_people()
        years, periods = len(setting.years) - 1, setting.periods["rates"]
        population = [self._census()]
        lived = np.zeros((count, years, self.live, durations, ages))
        births = np.zeros((self.strata, years, self.live, ages))
        aged_out = np.zeros((count, years, self.live))
        for year in range(years):
            if not year or periods[year] != periods[year - 1]:
                half = HalfStep.of(lattice.rates(self._of("rates", year)), self.timed, self.steps)
            fertility = np.einsum(
                "pgi,ga->pia", self._of("fertility", year), self.cells["fertility"]
            )
            migrants = self._of("migration", year) / (2 * self.steps)
            entrants = self._of("entrants", year) / self.steps
            old_years, new_years = np.zeros(half.keep.shape), lived[:, year, :, 0]
            for step in range(self.steps):
                self._live(half, old_years, new_years)
                self._migrate(migrants, year)
                born = self._births(fertility, step)
                births[:, year] += born
                aged_out[:, year] += self._grow_older(step, born, entrants)
                self._migrate(migrants, year)
                self._live(half, old_years, new_years)
                self.old[:, :, 0, (-1 - step) % self.slices[1]] += self.new[:, self.timed]
                self.new[:, self.timed] = 0
            lived[:, year, self.timed] += old_years * half.middle
            population.append(self._census())
        lived /= 2 * self.steps
        results = {"population": np.stack(population, 1), "years": lived, "aged_out": aged_out}
        by_sex = {
            name: own.reshape(self.strata, -1, *own.shape[1:]) for name, own in results.items()
        }
        return by_sex | {"births": births}

    def _of(self, name: str, year: int) -> np.ndarray:
        """Give one year's input, by p; for fertility, by stratum."""
        array, period = getattr(self.numbers, name), self.setting.periods[name][year]
        return array[:, period] if name == "fertility" else _by_p(array[:, :, period])

    def _live(self, half: HalfStep, old_years: np.ndarray, new_years: np.ndarray) -> None:
        entered = self.new
        if len(self.timed):
            held = self.old.sum(axis=3)
            old_years += held.sum(axis=3)
            entered = entered + np.einsum("ptdsa,ptjda->pjsa", held, half.leave)
            self.old *= half.keep[:, :, :, None, None]
        middle = (entered.swapaxes(1, 3).copy() @ half.mix).swapaxes(1, 3).copy()
        new_years += middle.sum(axis=2)
        self.new = 2 * middle - self.new

    def _present(self, which: slice = slice(None)) -> np.ndarray:
        present = self.new[which].copy()
        present[:, self.timed] += self.old[which].sum(axis=(2, 3))
        return present

    def _births(self, fertility: np.ndarray, step: int) -> np.ndarray:
        """Give a step's births by the mother's state and age, half before and half after ageing."""
        if not fertility.any():
            return fertility
        mothers = self._present(slice(self.setting.mother, None, self.sexes))
        before = mothers.sum(axis=2)
        _shift(mothers[:, :, (-1 - step) % self.slices[0]])
        born = fertility * (before + mothers.sum(axis=2)) / (2 * self.steps)
        if fertility[..., 0].any():  # as in rates with no age: then the newborn are mothers too
            setting, at_birth = self.setting, fertility[:, None, :, 0] / (2 * self.steps)
            again = setting.sex_shares[setting.mother] * setting.born_in * at_birth
            chain = again @ np.linalg.inv(np.eye(self.live) - again)
            born[..., 0] += np.einsum("ni,nij->nj", born.sum(axis=-1), chain)
        return np.asarray(born)

    def _grow_older(self, step: int, born: np.ndarray, entrants: np.ndarray) -> np.ndarray:
        """Move the oldest slices on, let the youngest in, and give those who pass a closed end."""
        setting, (of_age, of_duration) = self.setting, ((-1 - step) % n for n in self.slices)
        _shift(self.old[..., of_age, :])
        _shift(self.new[..., of_age, :])
        _shift(np.moveaxis(self.old[:, :, :, of_duration], 2, -1))
        children = (born.sum(axis=-1) @ setting.born_in)[:, None] * setting.sex_shares[:, None]
        self.new[:, :, of_age, self.starts[0]] += _by_p(children) + entrants
        if setting.is_open:
            return np.zeros(1)
        gone = self.new[..., -1].sum(axis=-1)
        gone[:, self.timed] += self.old[..., -1].sum(axis=(2, 3, 4))
        self.old[..., -1], self.new[..., -1] = 0, 0
        return np.asarray(gone)

    def _migrate(self, migrants: np.ndarray, year: int) -> None:
        """Take ``migrants[p, age group, state]``, net.

        Arrivals are spread evenly and begin a spell. Everybody in a group is as likely to leave.
        """
        cells = self.cells["migration"]
        arriving, leaving = (np.maximum(own, 0).swapaxes(1, 2) for own in (migrants, -migrants))
        if leaving.any():
            present = self._present().sum(axis=2) @ cells.T
            if (short := leaving > np.maximum(present, 0)).any():
                p, state, group = first_cell(short)
                age, place = (
                    self.setting.groups["migration"].lower[group],
                    self.place(*divmod(p, self.sexes)),
                )
                raise too_many_leave(self.setting, year, state, age, place)
            staying = 1 - (leaving / np.where(leaving > 0, present, 1) @ cells)[:, :, None]
            self.new *= staying
            self.old *= staying[:, self.timed, None, None]
        if arriving.any():
            self.new += (arriving / cells.sum(axis=1) @ cells)[:, :, None] / self.slices[0]

    def _census(self) -> np.ndarray:
        """Give ``[p, age group, state, time in state]``."""
        people = np.zeros((len(self.new), self.live, len(self.shown), self.new.shape[-1]))
        people[:, :, 0] = self.new.sum(axis=2)
        people[:, self.timed] += self.shown @ self.old.sum(axis=3).sum(axis=3)
        return np.moveaxis(np.add.reduceat(people, self.starts, axis=-1), -1, 1)

    def _place_people(self) -> None:
        """Spread each group evenly, and an open one as the first year's rates imply."""
        lattice, times, cells = self.lattice, self.setting.times_given, self.cells["population"]
        people = np.einsum("pgti,ga->tpia", _by_p(self.numbers.population), cells)[:, :, :, None]
        by_age = np.ones(self.new.shape) / (self.slices[0] * cells.sum(axis=1) @ cells).clip(min=1)
        oldest = cells[-1] > 0
        open_ages = self.setting.groups["population"].is_open and oldest.sum() > 1
        open_times = len(self.timed) and times.lower[-1] < lattice.duration.lower[-1]
        implied = self.old
        if open_ages or open_times:
            implied, present = self._stationary()
        if open_ages:
            by_age[..., oldest] = _shares(present[..., oldest], (2, 3))
        people = people * by_age
        self.new[:] = people.sum(axis=0)
        self.new[:, self.timed] = 0
        for own, classes in zip(
            people[:, :, self.timed], lattice.duration.within(times) > 0, strict=True
        ):
            weights = implied[:, :, classes] if classes[-1] else self.old[:, :, classes] * 0
            self.old[:, :, classes] = own[:, :, None, None] * _shares(weights, (2, 3))

    def _stationary(self) -> tuple[np.ndarray, np.ndarray]:
        """Follow a cohort that starts in the states of the youngest, as `old` and by state."""
        by_group = _by_p(self.numbers.population).sum(axis=2)
        start = by_group[np.arange(len(by_group)), by_group.any(axis=2).argmax(axis=1)]
        line = Lifeline(
            self.lattice, self.lattice.rates(self._of("rates", 0)), self.timed, self.steps
        )
        steps = line.last_cell * line.per_cell + _OPEN_YEARS * self.steps * self.setting.is_open
        old, present = np.zeros_like(self.old), np.zeros_like(self.new)
        for step, (classes, states) in enumerate(islice(line.follow(start[:, None]), steps)):
            at = step % line.per_cell, line.cell(step)
            old[..., *at] += classes.reshape(old.shape[:4])
            present[..., *at] += states[:, 0]
            if (
                at == (0, line.last_cell)
                and states.sum() < _FEW * present[..., -1].sum(axis=(1, 2)).min()
            ):
                break
        return old, present


def too_many_leave(setting: Setting, year: int, state: int, age: float, place: str) -> InputError:
    """Refuse an emigration of more people than there are."""
    return InputError(
        f"More people emigrate from {show(setting.lattice.labels.live[state])} at age {show(age)} "
        f"in {setting.years[year]}{place} than there are.",
        "Lower {migration} there, or give emigration as a rate to an absorbing state.",
    )


def _by_p(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1, *array.shape[2:])


def _shift(cells: np.ndarray) -> None:
    """Move everybody one cell on along the last axis, whose last cell keeps its own."""
    if cells.shape[-1] > 1:
        cells[..., -1] += cells[..., -2]
        cells[..., 1:-1] = cells[..., :-2]
        cells[..., 0] = 0


def _shares(weights: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Make weights sum to 1 over some axes, and make them even where all are 0."""
    weights = weights + (weights.sum(axis=axes, keepdims=True) <= 0)
    return np.asarray(weights / weights.sum(axis=axes, keepdims=True))
