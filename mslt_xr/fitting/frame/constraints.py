"""The options ``shared=`` and ``prior=``, and the penalised terms, as a fit's `Parameters`."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import InputError, listing, show
from ...core.remedies import Option, Remedy
from ...inputs.histories.person_columns import listed
from ..checks.record import Move, name_move
from .formulas import quoted
from .likelihood import Parameters, Regression
from .matrices import as_array

#: A term with more columns than this is offered ``pooled``, and not a prior.
MANY_LEVELS = 5


class Constraints(NamedTuple):
    """`groups` holds a term and the moves that share it. A prior's move is None for all."""

    groups: list[tuple[str, list[Move]]]
    priors: list[tuple[Move | None, str, float, float]]

    @classmethod
    def read(cls, shared: Any, prior: Any) -> "Constraints":
        """Check the form of both options."""
        groups, priors = [], []
        for term, moves in _items(shared, Option("shared", {"sex": [("a", "b"), ("b", "c")]})):
            several = all(np.ndim(np.array(own, object)) == 2 for own in listed(moves))
            for group in listed(moves) if several and len(moves) else [moves]:
                pairs = [tuple(listed(move)) for move in listed(group)]
                if not isinstance(term, str) or len(set(pairs)) < 2 or set(map(len, pairs)) != {2}:
                    raise InputError(
                        f"The term {show(term)} is shared by {show(group)}.",
                        "In {shared}, give a term a list of two or more moves, or a list of those.",
                    )
                groups.append((term, pairs))
        for key, normal in _items(prior, Option("prior", {"sex": (0, 1)})):
            move, term = key if isinstance(key, tuple) and len(key) == 2 else (None, key)
            numbers = [x for x in listed(normal) if isinstance(x, int | float) and np.isfinite(x)]
            is_named = isinstance(term, str) and (move is None or len(listed(move)) == 2)
            if not is_named or len(numbers) != 2 or numbers != listed(normal) or numbers[1] < 0:
                raise InputError(
                    f"The prior of {show(key)} is {show(normal)}.",
                    "In {prior}, give a term, or a pair of a move and a term, a mean and a "
                    "standard deviation of 0 or more.",
                )
            priors.append((move and tuple(move), term, numbers[0], numbers[1]))
        # One for a single move overrules one for all.
        return cls(groups, sorted(priors, key=lambda own: own[0] is not None))

    def ties(self, move: Move) -> bool:
        """Tell a move that shares a term."""
        return any(_is(move, other) for _, group in self.groups for other in group)

    def check(self, regressions: Sequence[Regression], moves: Sequence[Move]) -> None:
        """Refuse a move or a term that is not among all of a fit's regressions."""
        named = [(move, term) for term, group in self.groups for move in group]
        for move, term in [*named, *(prior[:2] for prior in self.priors)]:
            if not any(_find(regressions, moves, move, term)):
                own = [r for r, m in zip(regressions, moves, strict=True) if _is(m, move)]
                terms = [r.labelled(term.name) for r in own for term in r.terms.terms]
                where = "" if move is None else f" {name_move(move)}"
                raise InputError(
                    f"There is no term {show(term)}{where}."
                    if own
                    else f"There is no move{where}.",
                    "In {shared} and {prior}, choose from {}.",
                    listing(dict.fromkeys(terms or moves)),
                )

    def parameters(self, regressions: Sequence[Regression], moves: Sequence[Move]) -> Parameters:
        """Constrain regressions that are estimated together. `moves` names each."""
        names = [name for own in regressions for name in own.names]
        owner = np.arange(len(names))
        for term, group in self.groups:
            found = [at for move in group for at in _find(regressions, moves, move, term)]
            for columns in found[1:]:
                if [names[at] for at in columns] != [names[at] for at in found[0]]:
                    raise InputError(
                        f"The moves that share {show(term)} do not have the same columns for it.",
                        "Write it alike in their formulas.",
                    )
                for column, first in zip(columns, found[0], strict=True):
                    owner[owner == owner[column]] = owner[first]

        mean, deviation = np.zeros(len(names)), np.full(len(names), np.inf)
        tuned = _tuned(regressions, owner)
        for move, term, centre, spread in self.priors:
            for columns in _find(regressions, moves, move, term):
                if tuned[:, owner[columns]].any():
                    raise InputError(
                        f"The data choose the penalty of {show(term)}.", "Leave it out of {prior}."
                    )
                mean[owner[columns]], deviation[owner[columns]] = centre, spread
        free = deviation[owner] > 0
        if not free.any():
            raise InputError("Every coefficient is fixed.", "Leave some out of {prior}.")
        kept, number = np.unique(owner[free], return_inverse=True)
        numbers = np.full(len(names), -1)
        numbers[free] = number
        tuned = tuned[:, kept]
        precision = deviation[kept] ** -2.0 + tuned.sum(axis=0)
        return Parameters(numbers, np.where(free, 0, mean[owner]), mean[kept], precision, tuned)


def _items(given: Any, example: Option) -> Any:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{show(given)} is no mapping by term.", "Give one as in {}.", example)
    return (given or {}).items()


def _is(move: Move, wanted: Move | None) -> bool:
    return wanted is None or list(map(str, move)) == list(map(str, wanted))


def _find(
    regressions: Sequence[Regression], moves: Sequence[Move], move: Move | None, wanted: str
) -> Iterator[list[int]]:
    """Yield the columns of a term in each regression. It may be named by a column or variable."""
    starts = accumulate((len(own.names) for own in regressions), initial=0)
    for own, its_move, start in zip(regressions, moves, starts, strict=False):
        terms = own.terms.terms
        alone = [term for term in terms if len(term.factors) == len(term.variables) == 1]
        ways: list[list[tuple[str, Any]]] = [
            [(term.name, term.columns) for term in terms],
            [(name, [at]) for at, name in enumerate(own.terms.names)],
            [(min(term.variables), term.columns) for term in alone],
        ]
        for way in ways if _is(its_move, move) else ():
            named = [at for name, at in way if _plain(own.labelled(name)) == _plain(wanted)]
            if named:
                yield [start + column for columns in named for column in columns]
                break


def _plain(name: str) -> str:
    return "".join(name.split())


def _tuned(regressions: Sequence[Regression], owner: np.ndarray) -> np.ndarray:
    """Give the penalties whose weights the data choose, on the coefficients that own the others."""
    rows, start = {}, 0
    for own in regressions:
        for term in own.terms.terms:
            for penalty in term.penalties:
                row = np.zeros(len(owner))
                row[owner[start + np.array(term.columns)]] = penalty
                rows[row.tobytes()] = row
        start += len(own.names)
    return np.reshape(list(rows.values()), (-1, len(owner)))


def borrowing(
    regressions: Sequence[Regression], moves: Sequence[Move], at: int, column: int, level: float = 0
) -> Remedy:
    """Offer the ways to lend strength to the term of a regression's column.

    `level` is a likely value of its coefficient.
    """
    own, move = regressions[at], moves[at]
    term = next(term for term in own.terms.terms if column in term.columns)
    if len(term.penalties):
        return Remedy("")
    if term.contrasts and len(term.columns) > MANY_LEVELS and len(term.variables) == 1:
        pooled = f"pooled({quoted(min(term.variables))})"
        return Remedy(" To let its levels borrow from each other, write {}.", pooled)
    spread = 1 if term.contrasts else max(as_array(own.matrix[:, [column]]).std(), 1)
    name, normal = (
        own.labelled(term.name),
        (round(float(level), 1) + 0.0, float(f"{1 / spread:.1g}")),
    )
    prior = Option("prior", {(move, name): normal})
    pairs = zip(regressions, moves, strict=True)
    others = [its for other, its in pairs if its != move and own.names[column] in other.names]
    if not others:
        return Remedy(" To keep it, give it a prior, as in {}.", prior)
    alike = max(others, key=lambda other: other[1] == move[1])
    shared = {name: [move, alike]}
    return Remedy(
        " To keep it, give it a prior, as in {}, or share it, as in {shared}.", prior, shared=shared
    )
