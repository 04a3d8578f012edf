"""A book of policies: its rows read, checked against the rates, and turned into arrays."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ...core.bounds import GREAT_AGE
from ...core.errors import InputError, check_choice, listing, show, warn
from ...core.remedies import Option, Remedy
from ...engine.grid import number
from ...inputs.sheets.headers import words_of
from ...inputs.sheets.table import Table, read_table
from ...inputs.sheets.units import PER_YEAR, time_units
from ...inputs.state_labels import spelling

#: A number, or the name of a column.
Amount: TypeAlias = float | str
Amounts: TypeAlias = Amount | Sequence[Amount]

_SYNONYMS = {
    "policy": ["id", "policy_id", "policy_number", "policy_no"],
    "age": ["current_age", "attained_age", "age_years", "age_in_years"],
    "state": ["status"],
    "time_in_state": [f"{unit}_in_state" for unit in PER_YEAR],
}
#: A deferred period longer than this, in years, is more likely in weeks or months.
_LONG_DEFERRED = 3
#: Headers that suggest an option.
_LIKE_OPTIONS = {
    "end_age": r"(end|expir\w*|ceas\w*|maturity) ?age|term",
    "deferred": r"(defer|wait).*",
}


class Flow(NamedTuple):
    """One amount, paid a year in the `origin`, or on each move from it to the `destination`."""

    payment: int
    origin: int
    destination: int | None
    amount: Amount


class Terms(NamedTuple):
    """What is paid and when, by the positions of states."""

    payments: list[str]
    flows: list[Flow]
    deferred: dict[int, Amount]
    end_age: Amount | None

    @classmethod
    def of(
        cls,
        per_year: Any,
        per_move: Any,
        deferred: Any,
        end_age: Any,
        live: list[Any],
        states: list[Any],
    ) -> "Terms":
        payments: dict[str, int] = {}
        flows = []
        for what, given in {"per_year": per_year, "per_move": per_move}.items():
            if not isinstance(given, Mapping | None):
                example = {"sick" if what == "per_year" else ("sick", "dead"): "benefit"}
                raise InputError(f"{what} names no states.", "Write {}.", Option(what, example))
            for key, amounts in (given or {}).items():
                origin, destination = _ends(key, what, live, states)
                default = str(key) if destination is None else " to ".join(map(str, key))
                for amount in amounts if isinstance(amounts, list | tuple) else [amounts]:
                    name = amount if isinstance(amount, str) else default
                    payment = payments.setdefault(name, len(payments))
                    flows.append(Flow(payment, origin, destination, _amount(amount, what, True)))
        if not flows:
            raise InputError("There is nothing to value.", "Pass {per_year}, {per_move} or both.")

        paying = list(per_year or {})
        if deferred is not None and not isinstance(deferred, Mapping):
            if len(paying) != 1:
                raise InputError(
                    "It is not clear in which state payments are deferred.",
                    "Say so, as in {deferred}.",
                    deferred={(paying or live)[-1]: deferred},
                )
            deferred = {paying[0]: deferred}
        for state in deferred or {}:
            check_choice("state with a yearly payment to defer:", state, paying)
        waits = {
            live.index(state): _amount(own, "deferred") for state, own in (deferred or {}).items()
        }
        return cls(
            [*payments], flows, waits, None if end_age is None else _amount(end_age, "end_age")
        )

    @property
    def columns(self) -> list[str]:
        given = [*(flow.amount for flow in self.flows), *self.deferred.values(), self.end_age]
        return [name for name in given if isinstance(name, str)]


def _ends(key: Any, what: str, live: list[Any], states: list[Any]) -> tuple[int, int | None]:
    if what == "per_year":
        check_choice("state in per_year:", key, live)
        return live.index(key), None
    if not isinstance(key, tuple) or len(key) != 2 or key[0] == key[1]:
        raise InputError(f"The key {show(key)} is not a move.", "Write (origin, destination).")
    check_choice("origin in per_move:", key[0], live)
    check_choice("destination in per_move:", key[1], states)
    return live.index(key[0]), states.index(key[1])


def _amount(given: Any, what: str, signed: bool = False) -> Amount:
    if np.ndim(given):
        cause = f"{what} holds an array."
        raise InputError(cause, "Put it in a column of the policies, and give that column's name.")
    return given if isinstance(given, str) else number(given, what, signed=signed)


class Cover(NamedTuple):
    """What the rates cover."""

    live: list[Any]
    strata: Mapping[Hashable, np.ndarray]  # those that a policy may have a label of
    ages: tuple[float, float]
    entry_ages: tuple[float, float] | None  # in a select table
    longest_stay: float
    years_left: float  # from the valuation on
    has_durations: bool


class Book(NamedTuple):
    """Arrays with a value for each policy."""

    labels: np.ndarray
    is_named: bool  # whether a column gave the labels
    strata: dict[Hashable, np.ndarray]  # positions among the labels of the rates
    state: np.ndarray
    age: np.ndarray
    began: np.ndarray  # the age at which the state was entered
    end: np.ndarray
    amounts: np.ndarray  # [flow, policy]
    deferred: np.ndarray  # [live state, policy]
    is_lifelong: bool  # whether `end` only stands for the end of life

    def only(self, rows: np.ndarray) -> "Book":
        fields: Any = (own[..., rows] if isinstance(own, np.ndarray) else own for own in self)
        return Book(*fields)


def read_book(source: Any, terms: Terms, cover: Cover, **options: Any) -> Book:
    """Read a DataFrame or a file. Every row is valued, or is refused by its line."""
    named: dict[str, list[str]] = {str(name): [] for name in (*cover.strata, *terms.columns)}
    table = read_table(source, named | _SYNONYMS, **options)
    table.need("age", *["state"] * (len(cover.live) > 1), *terms.columns)
    strata = {
        dim: _positions(table, str(dim), own)
        for dim, own in cover.strata.items()
        if str(dim) in table
    }
    state = (
        _positions(table, "state", cover.live) if "state" in table else np.zeros(len(table), int)
    )

    age, spent = read_years(table, "age"), np.zeros(len(table))
    if cover.has_durations or terms.deferred or "time_in_state" in table:
        table.need("time_in_state")
        spent = read_years(table, "time_in_state")
        table.refuse(
            spent > age + 1e-9, "time_in_state", "is more than the age.", "Give it in years."
        )
    deferred = np.zeros((len(cover.live), len(table)))
    for at, given in terms.deferred.items():
        deferred[at] = read_years(table, given)
        _question_deferred(table, given, deferred[at].max())

    end = _end(table, terms.end_age, cover, age, age - spent)
    for flow in terms.flows:
        _question_period(table, flow)
    amounts = np.array([_values(table, flow.amount) for flow in terms.flows])
    _question_unused(table, terms, cover)
    is_lifelong = terms.end_age is None and bool(np.isinf(cover.ages[1]))
    names = _labels(table), "policy" in table
    return Book(*names, strata, state, age, age - spent, end, amounts, deferred, is_lifelong)


def _question_unused(table: Table, terms: Terms, cover: Cover) -> None:
    """Warn of a column that no option names, and that looks as if it would change the values."""
    for column in (name for name in table.headers if name not in table.known):
        for option, pattern in _LIKE_OPTIONS.items():
            if not getattr(terms, option) and re.fullmatch(pattern, words_of(column)):
                table.warn(
                    f"the column {table.shown(column)} is not used.",
                    "Pass {}, or ignore it with {}.",
                    Option(option),
                    table.naming(column, None),
                )
        first = spelling(table.cells[column].iloc[0])
        for dim, labels in cover.strata.items():
            if (
                str(dim) not in table
                and labels.dtype.kind in "OU"
                and first in map(spelling, labels)
            ):
                table.warn(
                    f"the column {table.shown(column)} has labels of the rates' {show(dim)}, but "
                    "every policy is valued at all of those.",
                    "To pick each one's own, pass {}.",
                    table.naming(column, str(dim)),
                )


def _labels(table: Table) -> np.ndarray:
    if "policy" not in table:
        return table.cells.index.to_numpy()
    labels = table.labels("policy", fold=False)
    table.refuse(labels.codes < 0, "policy", "names no policy.", "Fill it in.")
    table.refuse(
        pd.Series(labels.codes).duplicated(), "policy", "is there twice.", "Keep one row for each."
    )
    return np.asarray(labels)


def _positions(table: Table, column: str, labels: Any) -> np.ndarray:
    found, known = table.labels(column), {spelling(label): at for at, label in enumerate(labels)}
    positions = np.array([*(known.get(spelling(own), -1) for own in found.categories), -1])[
        found.codes
    ]
    kind = "live state" if column == "state" else column
    problem = f"is no {kind} of the rates, which have {listing(labels)}."
    table.refuse(positions < 0, column, problem, "Correct it, or leave that policy out.")
    return positions


def _values(table: Table, given: Amount, **options: Any) -> np.ndarray:
    if not isinstance(given, str):
        return np.full(len(table), given)
    values = table.numbers(given, **options)
    table.refuse(
        ~np.isfinite(values), given, "is no number.", "Fill it in, with 0 if that is meant."
    )
    return values


def read_years(table: Table, given: Amount) -> np.ndarray:
    """Read a time, in the unit that its header names."""
    values = _values(table, given, grouping=False)
    if not isinstance(given, str):
        return values
    table.refuse(values < 0, given, "is negative.", "Correct it.")
    return values / PER_YEAR[_unit(table, given) or "years"]


def _unit(table: Table, column: str) -> str | None:
    said = time_units(words_of(f"{table.headers[column]} {column}"))
    return max(said, key=PER_YEAR.__getitem__, default=None)


def _question_deferred(table: Table, given: Amount, longest: float) -> None:
    if longest > _LONG_DEFERRED and isinstance(given, str) and not _unit(table, given):
        table.warn(
            f"deferred periods of up to {show(longest)} are taken as years.",
            "End the header of {} in weeks, months or years.",
            table.shown(given),
        )
    elif longest > _LONG_DEFERRED and not isinstance(given, str):
        warn(
            f"The deferred period is taken as {show(given)} years.",
            "If weeks are meant, divide by 52; if years, put it in a column 'deferred_years'.",
        )


def _question_period(table: Table, flow: Flow) -> None:
    if flow.destination is None and isinstance(flow.amount, str):
        unit = _unit(table, flow.amount) or "years"
        if unit != "years":
            table.warn(
                f"the header {show(flow.amount)} speaks of {unit}, but its amounts are taken as "
                "those of a whole year.",
                "Give yearly amounts, under a header that names no other unit.",
            )


def _end(
    table: Table, given: Amount | None, cover: Cover, age: np.ndarray, began: np.ndarray
) -> np.ndarray:
    """Give the age at which each policy ends, and check that the rates reach that far."""
    first, last = cover.ages
    extend = Remedy("Correct it, or extend the rates.")
    outside = f"lies outside the rates' ages, from {show(first)} to {show(min(last, GREAT_AGE))}."
    table.refuse((age < first - 1e-9) | (age >= min(last, GREAT_AGE)), "age", outside, extend)
    if cover.entry_ages:
        low, high = cover.entry_ages
        problem = (
            f"gives an age at entry outside the select table's, from {show(low)} to {show(high)}."
        )
        table.refuse((began < low - 1e-9) | (began >= high), "time_in_state", problem, extend)

    last = np.minimum(last, began + cover.longest_stay)
    end = np.minimum(last, GREAT_AGE) if given is None else read_years(table, given)
    problems = [
        (end <= age, "it has no time left to run", "Leave it out, or correct it."),
        (end > last + 1e-9, "that is past the rates' last age", "Extend the rates."),
        (end > GREAT_AGE, "nobody lives so long", "For the whole of life, write 130."),
        (
            end - age > cover.years_left + 1e-9,
            "that is after the rates' last year",
            "Extend the rates.",
        ),
    ]
    for is_bad, problem, remedy in problems:
        for row in np.flatnonzero(is_bad)[:1]:
            ages = f"the policy runs from age {show(age[row])} to {show(end[row])}"
            raise table.error(row, f"{ages}, and {problem}.", remedy)
    return end
