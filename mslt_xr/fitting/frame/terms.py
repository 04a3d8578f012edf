"""A formula's terms: learnt once from the data, then evaluated at any values.

patsy parses the formula, and chooses the order, the contrasts and the names of its columns. A
*factor* is one expression, such as ``C(region)``, and a term is a product of factors.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.errors import InputError, first_bad, listing, require, show
from .formulas import Categories, Learner, names_in, quoted, run
from .matrices import check_size


class Term(NamedTuple):
    """Some `columns` of a design. A factor that has levels has a row of `contrasts` for each."""

    factors: tuple[str, ...]
    contrasts: dict[str, np.ndarray]
    columns: range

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

    def matrix(self, data: Mapping[Any, Any], count: int, only: Sequence[Term] = ()) -> np.ndarray:
        """Evaluate the terms, or `only` some, on `count` values of the variables."""
        terms = only or self.terms
        factors = dict.fromkeys(factor for term in terms for factor in term.factors)
        learner = Learner(self.memory, np.ones(count))
        values = {code: _value(self, code, data, learner, ()) for code in factors}
        check_size(count * sum(len(term.columns) for term in terms))
        parts = []
        for term in terms:
            part = np.ones((count, 1))
            for code in term.factors:
                columns = self._columns(code, values[code], term, count)
                part = (columns[:, :, None] * part[:, None]).reshape(count, -1)
            parts.append(part)
        return np.hstack(parts)

    def _columns(self, code: str, value: Any, term: Term, count: int) -> np.ndarray:
        if code not in self.levels:
            if not np.isfinite(value).all():
                raise InputError(
                    f"The term {show(code)} is not finite everywhere.",
                    "If it is a logarithm, shift it, as in {}.",
                    "np.log(duration + 1)",
                )
            return value.reshape(count, -1)
        which, found = pd.factorize(value.data, use_na_sentinel=False)
        level = pd.Index(self.levels[code], dtype=object).get_indexer(found.astype(object))
        if (unknown := first_bad(level < 0)) is not None:
            raise InputError(
                f"The term {show(code)} knows only the values in the data, which are "
                f"{listing(self.levels[code])}, and not {show(found[unknown])}.",
                "Keep to those, or use a smooth term.",
            )
        return term.contrasts[code][level[which]]


def learn(
    formula: str,
    data: Mapping[Any, Any],
    events: np.ndarray,
    unused: Iterable[Any] = (),
    clock: str = "age",
) -> Terms:
    """Fix a formula's levels and knots on the data.

    `events` places the knots of ``spline``. `unused` holds other names, to offer in a message.
    """
    patsy = require("patsy", "fit")
    learnt = Terms(formula, clock, [], [], {}, {})
    try:
        written = patsy.ModelDesc.from_formula(formula).rhs_termlist
        # patsy is shown one row of each factor, which is enough to name and code its columns.
        factors, sample = {}, {}
        for code in dict.fromkeys(factor.name() for term in written for factor in term.factors):
            value = _value(learnt, code, data, Learner(learnt.memory, events), unused)
            if isinstance(value, Categories):
                levels = learnt.levels.setdefault(code, _levels(value))
                factors[code] = patsy.LookupFactor(code, True, value.contrast, tuple(levels))
                sample[code] = np.array(levels[:1], object)
            else:
                factors[code], sample[code] = patsy.LookupFactor(code), value[:1]
        terms = [patsy.Term([factors[own.name()] for own in term.factors]) for term in written]
        design = patsy.incr_dbuilder(patsy.ModelDesc([], terms), lambda: iter([sample]))
    except (patsy.PatsyError, SyntaxError) as error:
        reason = getattr(error, "message", "it is not valid Python")
        raise _unusable(formula, [*unused, *data], reason) from error
    if not design.column_names:
        raise InputError(f"The formula {show(formula)} has no terms.", "A constant is '1'.")
    learnt.names.extend(design.column_names)
    start = 0
    for coding in (coding for codings in design.term_codings.values() for coding in codings):
        contrasts = coding.contrast_matrices.items()
        coded = {factor.name(): own.matrix for factor, own in contrasts}
        columns = range(start, start := start + coding.num_columns)
        if columns:
            learnt.terms.append(Term(tuple(own.name() for own in coding.factors), coded, columns))
    return learnt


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
        "It can name {}, and call spline, np and patsy's functions.{}",
        listing(names, 30),
        "".join(f" Write {show(name)} as {quoted(name)}." for name in awkward[:3]),
    )
