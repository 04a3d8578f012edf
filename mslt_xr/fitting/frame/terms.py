"""A formula's terms: learnt once from the data, then evaluated at any values.

patsy parses the formula, and chooses the order, the contrasts and the names of its columns. A
*factor* is one expression, such as ``C(region)``, and a term is a product of factors.
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.errors import InputError, listing, require, show
from .formulas import Categories, Learner, Penalised, names_in, positions_of, quoted, run
from .matrices import Rows

#: A key of `memory`. It gives, for a factor that marks the data's open age group, that group's
#: variable and value. Other cells of the same ages follow the curve.
OPEN_AGE = "open age"


class Term(NamedTuple):
    """Some `columns` of a design. A factor that has levels has a row of `contrasts` for each."""

    factors: tuple[str, ...]
    contrasts: dict[str, Rows]
    columns: range
    #: By penalty and column, for a term with ``pooled`` or ``smooth``.
    penalties: np.ndarray = np.empty((0, 0))

    @property
    def name(self) -> str:
        """Write it as a formula does."""
        return ":".join(self.factors) or "Intercept"

    @property
    def variables(self) -> set[str]:
        """Name the variables that it reads."""
        return {name for factor in self.factors for name in names_in(factor)}


@dataclass(frozen=True)
class Terms:
    """A learnt formula. `levels` and `memory` hold all that it took from the data.

    `clock` is the formula's own word for age, such as ``time``.
    """

    formula: str
    clock: str
    names: list[str]
    terms: list[Term]
    levels: dict[str, list[Any]]
    memory: dict[str, Any]

    def rows(self, data: Mapping[Any, Any], count: int, only: Sequence[Term] = ()) -> Rows:
        """Evaluate the terms, or `only` some, on `count` values of the variables."""
        terms = only or self.terms
        factors = dict.fromkeys(factor for term in terms for factor in term.factors)
        learner = Learner(self.memory, np.ones(count))
        values = {code: _value(self, code, data, learner, ()) for code in factors}
        parts = []
        for term in terms:
            columns = [self._columns(code, values[code], term, count) for code in term.factors]
            parts.append(reduce(Rows.times, columns) if columns else Rows.of(np.ones((count, 1))))
        return Rows.side_by_side(parts)

    def matrix(self, data: Mapping[Any, Any], count: int, only: Sequence[Term] = ()) -> np.ndarray:
        """Give the same as a plain array, by row and column."""
        return self.rows(data, count, only).matrix(dense=True)

    def _columns(self, code: str, value: Any, term: Term, count: int) -> Rows:
        if isinstance(value, Penalised):
            return value.columns
        if code in self.levels:
            values = value.data if isinstance(value, Categories) else value
            which, found = pd.factorize(values, use_na_sentinel=False)
            level, contrast = (
                positions_of(found, self.levels[code], code)[which],
                term.contrasts[code],
            )
            return Rows(contrast.value[level], contrast.column[level], contrast.width)
        if not np.isfinite(value).all():
            raise InputError(
                f"The term {show(code)} is not finite everywhere.",
                "If it is a logarithm, shift it, as in {}.",
                "np.log(duration + 1)",
            )
        return Rows.of(value.reshape(count, -1))


def learn(
    formula: str,
    data: Mapping[Any, Any],
    events: np.ndarray,
    unused: Iterable[Any] = (),
    clock: str = "age",
    memory: dict[str, Any] | None = None,
) -> Terms:
    """Fix a formula's levels and knots on the data.

    `events` places the knots of ``spline``. `unused` holds other names, to offer in a message.
    Formulas that share a `memory` share their knots.
    """
    patsy = require("patsy", "fit")
    learnt = Terms(formula, clock, [], [], {}, {} if memory is None else memory)
    try:
        written = patsy.ModelDesc.from_formula(formula).rhs_termlist
        # patsy is shown one row of each factor, which is enough to name and code its columns.
        factors, sample, penalised = {}, {}, {}
        for code in dict.fromkeys(factor.name() for term in written for factor in term.factors):
            value = _value(learnt, code, data, Learner(learnt.memory, events), unused)
            if isinstance(value, Categories):
                levels = learnt.levels.setdefault(code, _levels(value))
                factors[code] = patsy.LookupFactor(code, True, value.contrast, tuple(levels))
                sample[code] = np.array(levels[:1], object)
            elif isinstance(value, Penalised):
                factors[code], penalised[code] = patsy.LookupFactor(code), value
                sample[code] = np.zeros((1, len(value.labels)))
            else:
                factors[code], sample[code] = patsy.LookupFactor(code), value[:1]
        terms = [patsy.Term([factors[own.name()] for own in term.factors]) for term in written]
        design = patsy.incr_dbuilder(patsy.ModelDesc([], terms), lambda: iter([sample]))
    except (patsy.PatsyError, SyntaxError) as error:
        reason = getattr(error, "message", "it is not valid Python")
        raise _unusable(formula, [*unused, *data], reason) from error
    if not design.column_names:
        raise InputError(f"The formula {show(formula)} has no terms.", "A constant is '1'.")
    names = design.column_names
    for code, value in penalised.items():  # patsy has numbered their columns
        names = [_relabelled(name, code, value.labels) for name in names]
    learnt.names.extend(names)
    start = 0
    for coding in (coding for codings in design.term_codings.values() for coding in codings):
        contrasts = coding.contrast_matrices.items()
        coded = {factor.name(): Rows.without_zeros(own.matrix) for factor, own in contrasts}
        columns = range(start, start := start + coding.num_columns)
        if columns:
            codes = tuple(own.name() for own in coding.factors)
            widths = [coded[c].width if c in coded else sample[c].size for c in codes]
            penalties = _spread([penalised.get(code) for code in codes], widths)
            learnt.terms.append(Term(codes, coded, columns, penalties))
    return learnt


def _relabelled(name: str, code: str, labels: list[str]) -> str:
    numbered = rf"(?<={re.escape(code)}\[)\d+(?=\])"
    return re.sub(numbered, lambda number: labels[int(number[0])], name)


def _spread(factors: list[Penalised | None], widths: list[int]) -> np.ndarray:
    """Spread the factors' penalties over a term's columns, of which the first varies fastest."""
    penalties = [
        np.tile(np.repeat(penalty, math.prod(widths[:at])), math.prod(widths[at + 1 :]))
        for at, factor in enumerate(factors)
        if factor is not None
        for penalty in factor.penalties
    ]
    return np.reshape(penalties, (-1, math.prod(widths)))


def _value(
    terms: Terms, code: str, data: Mapping[Any, Any], learner: Learner, unused: Iterable[Any]
) -> Any:
    """Evaluate a factor, as floats or as `Categories`."""
    variables = {str(name): values for name, values in data.items()}
    if "age" in data:
        variables[terms.clock] = data["age"]
    try:
        value = run(code, variables, learner)
    except InputError as error:
        cause = f"The formula {show(terms.formula)} cannot be fitted: {error.cause}"
        raise type(error)(cause, error.remedy) from error
    except Exception as error:  # A formula can raise anything.
        raise _unusable(terms.formula, [*unused, *data], str(error)) from error
    if isinstance(value, Penalised):
        return value
    if code in terms.memory.get(OPEN_AGE, ()):
        name, oldest = terms.memory[OPEN_AGE][code]
        value = np.isclose(data[name], oldest, 0, 1e-9)
    given = value if isinstance(value, Categories) else Categories(value)
    values = given.data if isinstance(given.data, pd.Categorical) else np.asarray(given.data)
    if not values.ndim or len(values) != len(learner.events):
        raise _unusable(terms.formula, [*unused, *data], f"{code} has no value for each row")
    if value is not given and values.dtype.kind in "fiu":
        return np.asarray(values, float)
    return given._replace(data=values)


def _levels(value: Categories) -> list[Any]:
    if value.levels is not None:
        return list(value.levels)
    if isinstance(value.data, pd.Categorical):
        return list(value.data.categories)
    return [False, True] if value.data.dtype == bool else list(np.unique(value.data))


def _unusable(formula: str, names: Iterable[Any], reason: str) -> InputError:
    names = list(dict.fromkeys(names))
    awkward = [name for name in names if quoted(name) != str(name)]
    return InputError(
        f"The formula {show(formula)} cannot be used: {reason.rstrip('.')}.",
        "It can name {}, and call spline, smooth, pooled, np and patsy's functions.{}",
        listing(names, 30),
        "".join(f" Write {show(name)} as {quoted(name)}." for name in awkward[:3]),
    )
