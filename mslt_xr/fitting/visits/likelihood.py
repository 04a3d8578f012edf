"""A sample's likelihood: its gaps cut into pieces, and the terms tabulated on them.

A rate is two *factors*: the terms that run with age between two visits, and the others.
"""

import math
import re
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, NamedTuple

import dask
import numpy as np
from dask.system import CPU_COUNT

from ...kernels.visits.filter import make_room, run_filter
from ...kernels.visits.records import Factor, Gaps, Model, Outcome, Pieces
from ..frame.formulas import NUMBER
from ..frame.grid import midpoints
from ..frame.likelihood import Likelihood
from ..frame.matrices import check_size, distinct_rows
from ..frame.terms import Term, Terms
from .chain import longest_tick, make_chain
from .process import Process
from .readings import Emissions
from .sample import Sample

GAUSS_NODES = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
#: No cut is made this near the end of what is being cut.
SLIVER = 1e-9
#: A thread is worth starting for so many pieces.
PIECES_A_THREAD = 5000
#: Rates are worked out in blocks of so many rows, whatever the number of threads.
BLOCK = 8192
#: Steps shrink towards age 0, where a term such as its logarithm is steep.
NEAR_ZERO = 0.5 ** np.arange(1, 8)


class Spans(NamedTuple):
    """Stretches of age, each part of an `owner`."""

    owner: np.ndarray
    start: np.ndarray
    end: np.ndarray


class VisitsLikelihood(Likelihood):
    """Each person's log-likelihood, given their first state, and its scores.

    Each visit ends a *gap*. That of a first visit is empty, unless it leads up from the entry age
    to date the spell. A step of age is a year at most, and it and the clock's tick are halved
    `halvings` times.
    """

    def __init__(
        self, process: Process, sample: Sample, rows: Any, weight: np.ndarray, halvings: int = 0
    ) -> None:
        regressions, start = process.rates, _crude_rates(process, sample)
        self.emissions: Any = process.readings and Emissions(
            process.readings, process.states, sample
        )
        if self.emissions:
            regressions = [*regressions, *self.emissions.regressions]
            start = np.concatenate([start, *self.emissions.start])
        super().__init__(regressions, start, rows, weight)
        self.process, self.sample, self.halvings = process, sample, halvings
        self.tick = float(longest_tick(process.durations)) / 2**halvings
        bounds = np.round(process.durations / self.tick).astype(int)
        self.chain = make_chain(process.states, process.timed, bounds)
        # No visit allows an entry that should have been recorded and was not.
        members = np.pad(process.states.members, [(0, 0), (0, len(self.chain.recorded))])
        emission = members[sample.label].astype(float)
        if self.emissions:
            emission[:, : process.states.live] = self.emissions.emission(*self.chances(start))

        may_be_timed = emission[:, : len(self.chain.timed)] @ self.chain.timed > 0
        lead_in = sample.first & may_be_timed & np.isnan(sample.time_in_state)
        starts = np.arange(len(lead_in)) - ~sample.first
        spans = np.flatnonzero(~sample.first | lead_in)
        start_age = np.where(lead_in, process.entry_age, sample.age[starts])
        steps = cut(start_age[spans], sample.age[spans], self._age_bounds())
        steps = steps._replace(owner=spans[steps.owner])
        exact = np.flatnonzero(sample.entry)
        both = Spans(*map(np.append, steps, (exact, sample.age[exact], sample.age[exact])))
        covariates = {name: values[starts] for name, values in sample.covariates.items()}
        fixed, fixed_row = self._fixed_factor(covariates)
        running, node_row = self._running_factor(covariates, both)
        entry_row = np.full(len(starts), -1)
        entry_row[exact] = node_row[len(steps.owner) :]
        gap, pieces = self._pieces(steps, node_row, self._anchors(lead_in)[starts])

        gaps = Gaps(_offsets(gap, len(starts)), fixed_row, entry_row, lead_in)
        people = _offsets(sample.person), process.origin, gaps, pieces, emission, sample.weight
        self.model = Model(self.chain.cells, self.chain.links, fixed, running, *people)
        # Each person's results are worked out alone, so they do not depend on the threads.
        threads = min(
            dask.config.get("num_workers", None) or CPU_COUNT, 1 + len(gap) // PIECES_A_THREAD
        )
        work = gaps.first_piece[self.model.first_gap[:-1]]
        bounds = [
            *np.searchsorted(work, np.arange(threads) * len(gap) / threads).tolist(),
            len(work),
        ]
        self.shifts = [(make_room(self.model), *people) for people in pairwise(bounds)]
        self._last: dict[bytes, Outcome] = {}

    def of_some(self, people: np.ndarray, halvings: int) -> "VisitsLikelihood":
        """Keep the marked people, who then stand for all, and take other steps."""
        rows, sample = self.rows[people], self.sample.take(people[self.sample.person])
        weight = np.bincount(rows, self.weight[people] / people.mean())
        return VisitsLikelihood(self.process, sample, rows, weight, halvings)

    def chances(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the `Emissions`' chances of the readings, and of the first states."""
        effects = [coefficients[block] for block in self.blocks[len(self.process.rates) :]]
        return self.emissions.chances(effects)

    def filter(self, coefficients: np.ndarray) -> Outcome:
        """Run the filter. A visit that cannot happen, and all after it, have the chance 0."""
        if (key := coefficients.tobytes()) not in self._last:
            self._last.clear()
            self._last[key] = self.filter_under(coefficients, self.emission(coefficients))
        return self._last[key]

    def emission(self, coefficients: np.ndarray) -> np.ndarray:
        """Give the chance of what each visit showed, by true state."""
        if not self.emissions:
            return self.model.emission
        others = self.model.emission[:, self.process.states.live :]
        return np.hstack([self.emissions.emission(*self.chances(coefficients)), others])

    def filter_under(self, coefficients: np.ndarray, emission: np.ndarray) -> Outcome:
        """Run the filter with any emissions. The scores are those of the rates alone."""
        by_state = np.zeros(emission.shape), np.zeros(emission.shape), np.zeros(emission.shape)
        scores = np.zeros((len(self.rows), len(coefficients)))
        outcome = Outcome(np.zeros(len(emission)), *by_state, scores)
        threads = len(self.shifts)
        with ThreadPoolExecutor(threads) as pool:
            each: Any = pool.map if threads > 1 else map
            factors = self.model.fixed, self.model.running
            fixed, running = (evaluated(own, coefficients, each) for own in factors)
            model = self.model._replace(fixed=fixed, running=running, emission=emission)
            list(each(lambda shift: run_filter(model, shift[0], outcome, *shift[1:]), self.shifts))
        return outcome

    def contributions(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        outcome, person = self.filter(coefficients), self.sample.person
        if self.emissions:
            slopes = self.emissions.slopes(*self.chances(coefficients), outcome.smoothed)
            moves = len(self.process.rates)
            parts = zip(self.emissions.regressions, self.emissions.rows, slopes, strict=True)
            for (own, visits, slope), block in zip(parts, self.blocks[moves:], strict=True):
                sums = [
                    np.bincount(person[visits], slope * x, len(self.rows)) for x in own.matrix.T
                ]
                outcome.score[:, block] = np.transpose(sums)
        with np.errstate(divide="ignore"):
            return np.bincount(person, self.sample.weight * np.log(outcome.chance)), outcome.score

    def leaders(self) -> tuple[np.ndarray, np.ndarray]:
        leader, multiples = super().leaders()
        visits = [self.sample.starts] * len(self.process.rates)
        visits += self.emissions.rows if self.emissions else []
        for own, block, rows in zip(self.regressions, self.blocks, visits, strict=True):
            person = self.sample.person[rows]
            steady = ~np.diff(own.matrix, axis=0)[np.diff(person) == 0].any(axis=0)
            for term in own.terms.terms if not own.role else ():
                steady[term.columns] &= not {"age", "duration", own.terms.clock} & term.variables
            if "Intercept" in own.terms.names:
                followers = block.start + np.flatnonzero(steady)
                leader[followers] = block.start + own.terms.names.index("Intercept")
                multiples[person[:, None], followers] = own.matrix[:, steady]
        return leader, multiples

    def _age_bounds(self) -> np.ndarray:
        step = 0.5**self.halvings
        regular = np.arange(0, self.sample.age.max() + step, step)
        # A rate may jump at any number in its formula.
        formulas = " ".join(rate.terms.formula for rate in self.process.rates)
        return np.unique([*regular, *NEAR_ZERO * step, *map(float, re.findall(NUMBER, formulas))])

    def _fixed_factor(self, covariates: dict[str, Any]) -> tuple[Factor, np.ndarray]:
        """Tabulate the fixed factor on the distinct covariates, and give each gap's row."""
        row, first = distinct_rows(list(covariates.values()), len(self.sample.age))
        data = {name: values[first] for name, values in covariates.items()}
        return tabulate(self.process, data, len(first), self.chain.uses, running=False), row

    def _running_factor(
        self, covariates: dict[str, Any], steps: Spans
    ) -> tuple[Factor, np.ndarray]:
        """Tabulate the running factor on the distinct steps, and give each step's first row."""
        formulas = [rate.terms for rate in self.process.rates]
        running = [term for terms in formulas for term in terms.terms if runs_with_age(terms, term)]
        with_age = {name for term in running for name in term.variables}
        varying = {name: x[steps.owner] for name, x in covariates.items() if name in with_age}
        ages = [steps.start, steps.end] if with_age else []
        pair, first = distinct_rows([*varying.values(), *ages], len(steps.owner))
        data = {name: values[np.repeat(first, 2)] for name, values in varying.items()}
        start, end = steps.start[first, None], steps.end[first, None]
        data["age"] = np.maximum(start + (end - start) * GAUSS_NODES, SLIVER).ravel()
        return tabulate(self.process, data, 2 * len(first), self.chain.uses, running=True), 2 * pair

    def _anchors(self, undated: np.ndarray) -> np.ndarray:
        """Give the age from which the clock runs after each visit: the last known start."""
        sample = self.sample
        # Where the first spell's start does not matter, ticks fall on whole ages: fewer pieces.
        began = np.where(undated, self.process.entry_age, np.floor(sample.age))
        began = np.where(np.isnan(sample.time_in_state), began, sample.age - sample.time_in_state)
        began = np.where(sample.entry, sample.age, began)
        restarts = np.where(sample.first | sample.entry, np.arange(len(began)), 0)
        return began[np.maximum.accumulate(restarts)]

    def _pieces(
        self, steps: Spans, node_row: np.ndarray, anchor: np.ndarray
    ) -> tuple[np.ndarray, Pieces]:
        """Halve the steps, and cut the halves at the ticks. Also give each piece's gap."""
        gap = np.repeat(steps.owner, 2)
        row = (node_row[: len(steps.owner), None] + [0, 1]).ravel()
        middle = (steps.start + steps.end) / 2
        start = np.column_stack([steps.start, middle]).ravel()
        end = np.column_stack([middle, steps.end]).ravel()
        if not self.chain.timed.any():
            return gap, Pieces(row, end - start, np.zeros(len(row)), 0.0)
        start, end = (start - anchor[gap]) / self.tick, (end - anchor[gap]) / self.tick
        parts = cut(start, end, np.arange(math.ceil(end.max()) + 1.0))
        length, clock = (parts.end - parts.start) * self.tick, (parts.start + parts.end) / 2
        return gap[parts.owner], Pieces(row[parts.owner], length, clock, 1 / self.tick)


def cut(start: np.ndarray, end: np.ndarray, bounds: np.ndarray) -> Spans:
    """Cut each stretch at the sorted bounds inside it."""
    first = np.searchsorted(bounds, start + SLIVER)
    count = np.maximum(np.searchsorted(bounds, end - SLIVER) - first, 0) + 1
    owner = np.repeat(np.arange(len(start)), count)
    last = np.cumsum(count) - 1
    upper = np.append(bounds, np.inf)[np.arange(len(owner)) + (first + count - 1 - last)[owner]]
    upper[last] = end
    lower = np.roll(upper, 1)
    lower[last - count + 1] = start
    return Spans(owner, lower, upper)


def _offsets(owner: np.ndarray, owners: int = 0) -> np.ndarray:
    return np.append(0, np.cumsum(np.bincount(owner, minlength=owners)))


def _crude_rates(process: Process, sample: Sample) -> np.ndarray:
    """Give coefficients that make each rate the moves seen over the years at risk."""
    states, starts = process.states, sample.starts
    state, years = states.code[sample.label[starts]], np.diff(sample.age)[starts]
    found = states.members[sample.label[starts + 1]]
    found = found / found.sum(axis=1, keepdims=True)
    start = []
    for (origin, destination), rate in zip(states.moves, process.rates, strict=True):
        leaves = state == origin
        moved = found[leaves, destination] @ (found[leaves, origin] == 0)
        # With half a move and a little time added, a move that is never seen directly has a start.
        crude = min(
            (moved + 0.5) / (years[leaves].sum() + years.sum() / max(len(years), 1) + 1e-3), 10
        )
        start.append(np.log(crude) * rate.constant())
    return np.concatenate(start)


def runs_with_age(terms: Terms, term: Term) -> bool:
    """Tell a term whose value changes between two visits, but for its duration."""
    return bool({"age", terms.clock} & term.variables)


def tabulate(
    process: Process, data: dict[str, Any], rows: int, links: list[tuple[int, int]], running: bool
) -> Factor:
    """Evaluate the terms that run with age, or else the others, each once for all moves.

    `links` holds each link's move and duration class. Links share a column of the running factor
    unless some term has both age and duration.
    """
    first = np.cumsum([0, *(len(rate.terms.names) for rate in process.rates)])
    durations = midpoints(process.durations)
    parts, places = [np.empty((rows, 0))], {}

    def place(terms: Terms, term: Term, duration: int) -> range:
        names = [terms.names[column] for column in term.columns]
        key = (*names, duration if "duration" in term.variables else None)
        if key not in places:
            width = sum(part.shape[1] for part in parts)
            places[key] = range(width, width + len(names))
            check_size(rows * places[key].stop)
            timed = {**data, "duration": np.full(rows, durations[duration])}
            parts.append(terms.matrix(timed, rows, [term]))
        return places[key]

    columns: dict[tuple[int, int], int] = {}
    link_columns, uses = [], []
    for move, duration in links:
        terms = process.rates[move].terms
        own = [term for term in terms.terms if runs_with_age(terms, term) == running]
        shared = running and not any("duration" in term.variables for term in own)
        key = (move, 0 if shared else duration)
        if key not in columns:
            columns[key] = len(columns)
            for term in own:
                pairs = zip(term.columns, place(terms, term, duration), strict=True)
                uses += [(first[move] + column, at, columns[key]) for column, at in pairs]
        link_columns.append(columns[key])
    check_size(rows * len(columns))
    return Factor(
        np.empty((0, len(columns))),
        np.array(link_columns, np.uint32),
        np.ascontiguousarray(np.hstack(parts)),
        *np.array(uses, np.uint32).reshape(-1, 3).T.copy(),
    )


def evaluated(factor: Factor, coefficients: np.ndarray, each: Any) -> Factor:
    """Fill in a factor's values. `each` maps a function over blocks of its rows."""
    weights = np.zeros((factor.basis.shape[1], factor.value.shape[1]))
    weights[factor.term, factor.adds_to] = coefficients[factor.coefficient]
    value = np.empty((len(factor.basis), weights.shape[1]))

    def fill(rows: slice) -> None:
        with np.errstate(over="ignore"):
            np.exp(factor.basis[rows] @ weights, out=value[rows])

    list(each(fill, [slice(first, first + BLOCK) for first in range(0, len(value), BLOCK)]))
    return factor._replace(value=value)
