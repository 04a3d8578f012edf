"""Each move's formula, learnt on the sample and split into the two factors of its rate."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError, check_choice, show
from ...kernels.visits.records import Factor
from ..formulas import check_size, evaluate, learn, names_in, quoted
from .grid import NUMBER
from .sample import Sample
from .states import States, find_label, read_moves

Data = dict[str, Any]


def formula_by_move(formula: Any, states: States, clock: str, covariates: list[str]) -> list[str]:
    """Give each move's formula. One that a mapping leaves out takes age and the covariates."""
    if not isinstance(formula, Mapping):
        return [formula] * len(states.moves)
    moves = [states.named(move) for move in states.moves]
    given = {}
    for key, text in formula.items():
        (pair,) = read_moves([key], "The keys of formula=")
        move = tuple(find_label(state, states.labels) for state in pair)
        check_choice("move in formula=", repr(move), [repr(known) for known in moves])
        given[move] = text
    default = " + ".join([clock, *map(quoted, covariates)])
    return [given.get(move, default) for move in moves]


@dataclass(frozen=True)
class Table:
    """A `Factor` that waits for its coefficients."""

    factor: Factor
    columns: int

    def at(self, coefficients: np.ndarray) -> Factor:
        """Fill in the factor's values."""
        factor = self.factor
        weights = np.zeros((factor.basis.shape[1], self.columns))
        weights[factor.term, factor.adds_to] = coefficients[factor.coefficient]
        value = factor.basis @ weights
        with np.errstate(over="ignore"):
            return factor._replace(value=np.exp(value, out=value))


@dataclass(frozen=True)
class Terms:
    """The moves' formulas. Coefficients run over the moves, and within each over its terms.

    `clock` is what the formulas call age, and `durations` the value of each duration class.
    """

    formulas: list[str]
    designs: dict[str, Any]
    clock: str
    durations: np.ndarray

    @property
    def names(self) -> list[list[str]]:
        """Name each move's terms."""
        return [self.designs[formula].column_names for formula in self.formulas]

    @property
    def blocks(self) -> list[slice]:
        """Give the positions of each move's coefficients."""
        ends = np.cumsum([len(names) for names in self.names])
        return [slice(end - len(names), end) for names, end in zip(self.names, ends, strict=True)]

    @property
    def timed(self) -> np.ndarray:
        """Mark the moves whose rates depend on duration."""
        return np.array(["duration" in names_in(formula) for formula in self.formulas])

    @property
    def numbers(self) -> list[float]:
        """List the numbers in the formulas, since a rate may jump at those ages."""
        return [float(text) for formula in self.designs for text in re.findall(NUMBER, formula)]

    @property
    def with_age(self) -> set[str]:
        """Name the variables that share a term with age."""
        terms = [term for design in self.designs.values() for term in design.terms]
        return {name for term in terms if self._runs(term) for name in _variables(term)}

    def matrices(self, data: Data) -> list[np.ndarray]:
        """Give each move's design matrix."""
        data, rows = {**data, self.clock: data["age"]}, len(data["age"])
        own = {text: evaluate(text, design, data, rows) for text, design in self.designs.items()}
        return [own[formula] for formula in self.formulas]

    def table(self, data: Data, rows: int, links: list[tuple[int, int]], running: bool) -> Table:
        """Tabulate the terms that run with age, or else the others.

        `links` holds each link's move and duration class. Links share a column of the running
        factor unless some term has both age and duration.
        """
        basis = _Basis({**data, self.clock: data["age"]} if running else data, rows, self.durations)
        blocks = self.blocks
        columns: dict[tuple[int, int], int] = {}
        link_columns, uses = [], []
        for move, duration in links:
            formula = self.formulas[move]
            design = self.designs[formula]
            own = [term for term in design.terms if self._runs(term) == running]
            shared = running and not any("duration" in _variables(term) for term in own)
            key = (move, 0 if shared else duration)
            if key not in columns:
                columns[key] = len(columns)
                for term in own:
                    first = blocks[move].start + design.term_slices[term].start
                    places = basis.places(formula, design, term, duration)
                    uses += [(first + at, place, columns[key]) for at, place in enumerate(places)]
            link_columns.append(columns[key])
        check_size(rows * len(columns))
        coefficient, term, adds_to = np.array(uses, np.uint32).reshape(-1, 3).T.copy()
        factor = Factor(
            value=np.empty((0, len(columns))),
            column=np.array(link_columns, np.uint32),
            basis=basis.matrix(),
            coefficient=coefficient,
            term=term,
            adds_to=adds_to,
        )
        return Table(factor, len(columns))

    def _runs(self, term: Any) -> bool:
        return bool({"age", self.clock} & _variables(term))


class _Basis:
    """The values of terms, each evaluated once however many moves use it."""

    def __init__(self, data: Data, rows: int, durations: np.ndarray) -> None:
        self.data, self.rows, self.durations = data, rows, durations
        self.parts = [np.empty((rows, 0))]
        self.known: dict[tuple[Any, ...], range] = {}

    def places(self, formula: str, design: Any, term: Any, duration: int) -> range:
        """Give the positions of a term's columns in one duration class."""
        names = design.column_names[design.term_slices[term]]
        key = (*names, duration if "duration" in _variables(term) else None)
        if key not in self.known:
            width = sum(part.shape[1] for part in self.parts)
            self.known[key] = range(width, width + len(names))
            check_size(self.rows * (width + len(names)))
            if names:
                data = {**self.data, "duration": np.full(self.rows, self.durations[duration])}
                self.parts.append(evaluate(formula, design.subset([term.name()]), data, self.rows))
        return self.known[key]

    def matrix(self) -> np.ndarray:
        """Join the columns."""
        return np.ascontiguousarray(np.hstack(self.parts))


def _variables(term: Any) -> set[str]:
    return {name for factor in term.factors for name in names_in(factor.name())}


def middle_of_gaps(sample: Sample, durations: np.ndarray) -> tuple[Data, np.ndarray]:
    """Give the variables halfway through each gap between visits, and mark those with a change.

    Durations are unknown, so the gaps with a change, and those without, take each class in turn.
    """
    starts = sample.starts
    data = {name: values[starts] for name, values in sample.covariates.items()}
    data["age"] = (sample.age[starts] + sample.age[starts + 1]) / 2
    changed = sample.label[starts] != sample.label[starts + 1]
    turn = np.where(changed, np.cumsum(changed), np.cumsum(~changed))
    data["duration"] = durations[turn % len(durations)]
    return data, changed


def learn_terms(
    formulas: list[str],
    sample: Sample,
    *,
    clock: str,
    durations: np.ndarray,
    youngest: float,
    unused: pd.Index,
) -> Terms:
    """Fix the formulas' levels and knots. `unused` holds the columns to offer in a message."""
    data, changed = middle_of_gaps(sample, durations)
    # Two more rows span the ages, because patsy's splines refuse any age outside those learnt.
    rows = np.append(np.arange(len(changed)), [0, 0])
    data = {name: values[rows] for name, values in data.items()}
    data["age"][-2:] = max(youngest, 1e-9), np.ceil(sample.age.max())
    data[clock] = data["age"]
    events = np.append(changed, [0, 0]).astype(float)
    designs = {text: learn(text, data, events, unused) for text in dict.fromkeys(formulas)}
    for text, design in designs.items():
        if not design.column_names:
            raise InputError(f"The formula {show(text)} has no terms. A constant is '1'.")
    return Terms(formulas, designs, clock, durations)
