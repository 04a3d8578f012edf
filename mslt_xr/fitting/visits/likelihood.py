"""A sample's likelihood: its gaps cut into pieces, and the terms tabulated on them."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...kernels.visits.filter import Model, make_room, run_filter
from ...kernels.visits.records import Gaps, Outcome, People, Pieces, Rates, Timeline
from .chain import longest_tick, make_chain
from .sample import Sample
from .states import States
from .terms import Data, Table, Terms

GAUSS_NODES = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
#: No cut is made this near the end of what is being cut.
SLIVER = 1e-9
#: Steps shrink towards age 0, where a term such as its logarithm is steep.
NEAR_ZERO = 0.5 ** np.arange(1, 8)


@dataclass(frozen=True)
class Process:
    """The model, apart from its coefficients.

    A spell of unknown start is dated as if everybody had entered `origin` at `entry_age`.
    """

    states: States
    terms: Terms
    durations: np.ndarray
    entry_age: float
    origin: int


class Spans(NamedTuple):
    """Stretches of age, each part of an `owner`."""

    owner: np.ndarray
    start: np.ndarray
    end: np.ndarray


class Likelihood:
    """Each person's log-likelihood, given their first state, and its gradient.

    A step of age is a year at most, and it and the clock's tick are halved `halvings` times.
    Each gap ends at the visit ``self.ends[gap]``. A first visit ends a lead-in, if it needs one.
    """

    def __init__(self, process: Process, sample: Sample, halvings: int = 0) -> None:
        states, terms = process.states, process.terms
        self.process, self.sample, self.halvings = process, sample, halvings
        self.tick = float(longest_tick(process.durations)) / 2**halvings
        bounds = np.round(process.durations / self.tick).astype(int)
        self.chain = make_chain(states, terms.timed, bounds)
        self.size = terms.blocks[-1].stop

        state = states.code[sample.label]
        undated = sample.first & self.chain.timed[state] & np.isnan(sample.time_in_state)
        self.ends = ends = np.flatnonzero(~sample.first | undated)
        lead_in = undated[ends]
        starts = ends - ~lead_in
        self.person = sample.person[ends]
        start_age = np.where(lead_in, process.entry_age, sample.age[starts])

        steps = _cut(start_age, sample.age[ends], self._age_bounds())
        exact = np.flatnonzero(sample.entry[ends])
        instants = Spans(exact, sample.age[ends[exact]], sample.age[ends[exact]])
        covariates = {name: values[starts] for name, values in sample.covariates.items()}
        self.fixed, fixed_row = self._fixed_table(covariates)
        both = Spans(*map(np.append, steps, instants))
        self.running, node_row = self._running_table(covariates, both)
        entry_row = np.full(len(ends), -1)
        entry_row[exact] = node_row[len(steps.owner) :]
        gap, pieces = self._pieces(steps, node_row, self._anchors(undated)[starts])

        # No visit allows an entry that should have been recorded and was not.
        allowed = np.pad(states.members, [(0, 0), (0, len(self.chain.recorded))])
        gaps = Gaps(
            first_piece=_offsets(gap),
            fixed_row=fixed_row,
            allowed=allowed[sample.label[ends]],
            entry_row=entry_row,
            lead_in=lead_in,
        )
        first_state = np.where(undated, process.origin, state)[sample.first]
        self.timeline = Timeline(People(first_state, _offsets(self.person)), gaps, pieces)
        rates = Rates(self.fixed.factor, self.running.factor)
        self.room = make_room(Model(self.chain.cells, self.chain.links, rates), self.timeline)

    def filter(self, coefficients: np.ndarray) -> tuple[Outcome, int]:
        """Run the filter. Also give the first gap that has no chance, or -1."""
        rates = Rates(self.fixed.at(coefficients), self.running.at(coefficients))
        outcome = Outcome(
            chance=np.zeros(len(self.ends)),
            forecast=np.zeros((len(self.ends), self.chain.cells.entries)),
            score=np.zeros((len(self.timeline.people.state), self.size)),
        )
        model = Model(self.chain.cells, self.chain.links, rates)
        return outcome, run_filter(model, self.timeline, self.room, outcome)

    def by_person(self, outcome: Outcome) -> np.ndarray:
        """Give each person's log-likelihood."""
        return np.bincount(self.person, np.log(outcome.chance) * ~self.timeline.gaps.lead_in)

    def _age_bounds(self) -> np.ndarray:
        step = 0.5**self.halvings
        regular = np.arange(0, self.sample.age.max() + step, step)
        return np.unique([*regular, *NEAR_ZERO * step, *self.process.terms.numbers])

    def _fixed_table(self, covariates: Data) -> tuple[Table, np.ndarray]:
        """Tabulate the fixed factor on the distinct covariates, and give each gap's row."""
        row, first = _distinct(list(covariates.values()), len(self.ends))
        data = {name: values[first] for name, values in covariates.items()}
        return self.process.terms.table(data, len(first), self.chain.uses, running=False), row

    def _running_table(self, covariates: Data, steps: Spans) -> tuple[Table, np.ndarray]:
        """Tabulate the running factor on the distinct steps, and give each step's first row."""
        terms = self.process.terms
        with_age = terms.with_age
        varying = {name: x[steps.owner] for name, x in covariates.items() if name in with_age}
        ages = [steps.start, steps.end] if with_age else []
        pair, first = _distinct([*varying.values(), *ages], len(steps.owner))
        data = {name: values[np.repeat(first, 2)] for name, values in varying.items()}
        start, end = steps.start[first, None], steps.end[first, None]
        data["age"] = np.maximum(start + (end - start) * GAUSS_NODES, SLIVER).ravel()
        return terms.table(data, 2 * len(first), self.chain.uses, running=True), 2 * pair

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
        parts = _cut(start, end, np.arange(math.ceil(end.max()) + 1.0))
        length, clock = (parts.end - parts.start) * self.tick, (parts.start + parts.end) / 2
        return gap[parts.owner], Pieces(row[parts.owner], length, clock, 1 / self.tick)


def _cut(start: np.ndarray, end: np.ndarray, bounds: np.ndarray) -> Spans:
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


def _offsets(owner: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(np.bincount(owner)))


def _distinct(columns: list[Any], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows in order of appearance, and give the first position of each."""
    pattern = np.zeros(rows, np.int64)
    for values in columns:
        codes, found = pd.factorize(values)
        pattern = pd.factorize(pattern * len(found) + codes)[0]
    return pattern, np.flatnonzero(np.diff(np.maximum.accumulate(pattern), prepend=-1))
