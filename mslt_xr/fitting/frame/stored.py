"""A fit's formulas as data, so that a saved fit is evaluated without running a stranger's code."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ...core.errors import InputError, require, show
from ...inputs.histories.person_columns import listed
from ..checks.record import MOVE_DIMS, check_fit
from .formulas import BORROWED, is_harmless
from .likelihood import Regression
from .matrices import Rows
from .terms import Term, Terms

#: The attribute that holds them, as JSON.
LEARNT = "learnt_terms"
#: patsy's splines remember all of their data, which is stored only up to so many numbers.
MOST_REMEMBERED = 20_000


def store(regressions: Sequence[Regression], labels: Mapping[Any, xr.Variable]) -> str:
    """Write each distinct formula once, with the moves that have it."""
    formulas: dict[Any, dict[str, Any]] = {}
    for own in regressions:
        if (key := (id(own.terms), own.role)) not in formulas:
            formulas[key] = {**_as_data(own.terms), "role": own.role, "moves": []}
        move = {dim: str(labels[dim].values[own.place[dim]]) for dim in MOVE_DIMS if dim in labels}
        if move not in formulas[key]["moves"]:
            formulas[key]["moves"].append(move)
    return to_json(list(formulas.values()))


def to_json(data: Any) -> str:
    """Write lists, mappings and arrays. A label such as a date becomes text."""
    return json.dumps(data, default=lambda x: x.tolist() if hasattr(x, "tolist") else str(x))


def _as_data(terms: Terms) -> dict[str, Any]:
    memory = dict(terms.memory)
    for call, learnt in terms.memory.items():
        if call.partition("(")[0] in BORROWED and np.size(learnt["given"][0]) > MOST_REMEMBERED:
            memory[call] = None
    written = [
        (own.factors, own.contrasts, own.columns.start, own.columns.stop) for own in terms.terms
    ]
    return vars(terms) | {"terms": written, "memory": memory}


def restore(fit: xr.Dataset, formula: Any = None) -> list[tuple[Regression, np.ndarray]]:
    """Give a fit's regressions, without their data, and the coefficients of each.

    A factor that could be harmful must be part of `formula`, which the caller gives again.
    """
    check_fit(fit, [], "This")
    if LEARNT not in fit.attrs:
        raise InputError(
            "The fit does not hold its knots and levels: it comes from an earlier release, or has "
            "lost its attributes.",
            "Fit it again.",
        )
    coefficient, trusted = fit["coefficient"].compute().transpose(..., "term"), _factors_in(formula)
    dims, column = coefficient.dims[:-1], fit.indexes["term"]
    pairs = []
    for data in json.loads(fit.attrs[LEARNT]):
        like = Regression({}, "", _as_terms(data, trusted), None, data["role"])
        if not set(data["moves"][0]) <= set(dims) or not set(like.names) <= set(column):
            raise InputError("Some of the fit's moves or terms were selected.", "Give it whole.")
        values = coefficient.values[..., column.get_indexer(like.names)]
        for index in np.argwhere(np.isfinite(values).any(axis=-1)).tolist():
            place = dict(zip(dims, index, strict=True))
            move = {dim: str(fit[dim].values[place[dim]]) for dim in data["moves"][0]}
            if move in data["moves"]:
                pairs.append((like._replace(place=place), np.nan_to_num(values[*index])))
        if "origin" not in dims:  # A logit's first outcome is the reference, and has no values.
            rest = set(range(len(values))) - {own.place["destination"] for own, _ in pairs}
            zeros = np.zeros(len(like.names))
            pairs += [(like._replace(place={"destination": at}), zeros) for at in sorted(rest)]
    return pairs


def _factors_in(formula: Any) -> set[str]:
    texts = formula.values() if isinstance(formula, Mapping) else listed(formula)
    parse = require("patsy", "fit").ModelDesc.from_formula
    terms = [term for text in texts if text for term in parse(text).rhs_termlist]
    return {factor.name() for term in terms for factor in term.factors}


def _as_terms(data: dict[str, Any], trusted: set[str]) -> Terms:
    terms = []
    for factors, contrasts, start, stop in data["terms"]:
        for code in factors:
            if code not in trusted and not is_harmless(code):
                raise InputError(
                    f"The fit's term {show(code)} is more than arithmetic and our own functions. A "
                    "fit may come from anybody, so it is not run.",
                    "If you wrote it, pass the formula again in {formula}.",
                )
        coded = {
            code: Rows(np.array(value, float), np.array(column, int), int(width))
            for code, (value, column, width) in contrasts.items()
        }
        terms.append(Term(tuple(factors), coded, range(start, stop)))
    for call, learnt in data["memory"].items():
        if learnt is None:
            raise InputError(
                f"The knots of {show(call)} were not kept.", "Fit again with spline or smooth."
            )
    return Terms(
        data["formula"], data["clock"], data["names"], terms, data["levels"], data["memory"]
    )
