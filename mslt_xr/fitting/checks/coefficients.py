"""A fit's coefficients as a table of ratios, with each term in plain words."""

import re
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ..frame.imputations import freedom_after
from ..frame.links import link_of
from .record import MOVE_DIMS, PENALISED, SEEN, check_fit, design_freedom

_RATIOS = ("ratio", "lower", "upper", "p_value")
_COLUMNS = ("meaning", "kind", "coefficient", "standard_error", *_RATIOS)
_TIMES = {"age": "age", "time": "age", "duration": "time in the state"}
_LEVEL = re.compile(r"(?P<factor>[^\[]*?(\(.*\))?)\[(?P<against>T\.)?(?P<level>.*)\]", re.S)
_CURVE = re.compile(r"(spline|smooth|bs|cr|cc)\((?P<of>.+?)(,.*)?\)")
_SHIFTED = re.compile(r"I\((?P<a>\w+) *[-+] *[0-9.]+\)|center\((?P<b>\w+)\)")


class Wording:
    """The user's words for a dimension's name, and for its labels. None keeps the data's."""

    def given_name(self, dim: Hashable) -> str | None: ...

    def given(self, dim: Hashable, label: Any) -> str | None: ...


def coefficient_table(fit: xr.Dataset, words: Any = None) -> pd.DataFrame:
    """List a fit's coefficients, with each term in words and as a rate ratio or odds ratio.

    A row holds the strata that were fitted apart, the move, the ``term`` and `_COLUMNS`. For the
    kind "baseline" the ratio is the rate or the odds itself, and there is no p-value. A term with
    no finite estimate has no ratio: its coefficient is only where the optimiser stopped.
    """
    check_fit(fit, ["standard_error"], "A table of coefficients")
    words = words or Wording()
    ends = [name for name in MOVE_DIMS if name in fit["coefficient"].coords]
    estimates = fit[["coefficient", "standard_error"]]
    estimates = estimates.expand_dims([name for name in ends if name not in estimates.dims])
    estimates = estimates.transpose(..., *ends, "term")
    positions = np.nonzero(estimates["coefficient"].notnull().values)

    def at_terms(name: str) -> np.ndarray:
        return (
            fit[name]
            .broadcast_like(estimates)
            .transpose(*estimates["coefficient"].dims)
            .values[positions]
        )

    table = pd.DataFrame()
    for dim, at in zip(estimates["coefficient"].dims, positions, strict=True):
        table[f"{dim}_stratum" if dim in _COLUMNS else dim] = estimates[dim].values[at]

    # A term's meaning depends on the others in its regression. A panel is one regression.
    regression = np.zeros(len(table), int)
    if not link_of(fit).is_shared and len(positions) > 1:
        regression = np.ravel_multi_index(positions[:-1], estimates["coefficient"].shape[:-1])
    regression = 2 * regression + (table["term"].map(role_of) != "").to_numpy(bool)
    together = table["term"].groupby(regression).unique()
    explainers = {key: _Explainer(own.tolist(), fit, words) for key, own in together.items()}
    terms = [explainers[own].explain(x) for x, own in zip(table["term"], regression, strict=True)]
    table[["meaning", "kind"]] = pd.DataFrame(terms, columns=["meaning", "kind"])

    table["coefficient"] = estimates["coefficient"].values[positions]
    table["standard_error"] = error = estimates["standard_error"].values[positions]
    value = np.where(np.isinf(error), np.nan, table["coefficient"])
    freedom: Any = design_freedom(fit.attrs)
    if "missing_information" in fit:
        freedom = freedom_after(fit, at_terms("missing_information"))
    reach = special.stdtrit(freedom, 0.975) * error
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        table["ratio"] = np.exp(value)
        table["lower"] = np.exp(value - reach)
        table["upper"] = np.exp(value + reach)
        chance = 2 * special.stdtr(freedom, -np.abs(value / error))
    table["p_value"] = np.where(
        table["kind"].isin(["ratio", "curve"]) & (error > 0), chance, np.nan
    )
    if PENALISED in fit.coords:
        table["p_value"] = table["p_value"].mask(fit[PENALISED].values[positions[-1]] != "")
    if "parameter" in fit.data_vars:
        number, penalty = at_terms("parameter"), at_terms("penalty")
        marks = [
            number < 0,
            pd.Series(number).duplicated(keep=False),
            (penalty > 0) & (table["kind"] != "pooled") & (table["kind"] != "curve"),
        ]
        table["meaning"] += np.select(marks, [" (fixed)", " (shared)", " (with a prior)"], "")
    table.attrs["ratio"] = link_of(fit).ratio
    return table


def fitted_apart(table: pd.DataFrame) -> list[Hashable]:
    """Give the columns of `coefficient_table` that name strata."""
    return [name for name in table if name not in (*MOVE_DIMS, "term", *_COLUMNS)]


def role_of(term: str) -> str:
    """Tell a term of a reading, ``"misread"`` or ``"initial"``, from one of the schedule."""
    role, colon, _ = term.partition(": ")
    return role if colon and role in ("misread", "initial") else ""


def move_in_words(place: Mapping[Any, Any], role: str = "") -> str:
    """Write what a coefficient belongs to. A logit's have only a destination."""
    if role == "initial":
        return f"truly {place['destination']} at first"
    start = (
        f"{place['origin']} {'seen as' if role else 'to'} "
        if "origin" in place
        else "ending a step in "
    )
    return f"{start}{place['destination']}"


def p_in_words(chance: float) -> str:
    """Write a p-value to the digits that matter."""
    if np.isnan(chance):
        return ""
    if chance < 1e-4:
        return "<0.0001"
    return f"{chance:.4f}" if chance < 0.01 else f"{chance:.3f}"


class Term(NamedTuple):
    """What a coefficient means. Its `kind` is "baseline", "ratio", "curve" or "pooled"."""

    meaning: str
    kind: str


class _Explainer:
    """Puts into words the `terms` that are fitted together."""

    def __init__(self, terms: Sequence[str], fit: xr.Dataset, words: Wording) -> None:
        self.terms, self.fit, self.words = [_bare(term) for term in terms], fit, words
        #: The levels that each factor has a term for, and those of its variable in the data.
        self.siblings: dict[str, set[str]] = defaultdict(set)
        for factor in (factor for term in self.terms for factor in _factors(term)):
            if match := _LEVEL.fullmatch(factor):
                self.siblings[match["factor"]].add(_plain(match["level"]))
        self.levels = cache(self._levels)

    def explain(self, term: str) -> Term:
        """Say what one of them means."""
        if (term := _bare(term)) == "Intercept":
            return Term("baseline", "baseline")
        parts = [self._explain_factor(factor) for factor in _factors(term)]
        kinds = {part.kind for part in parts}
        kind = next(kind for kind in ("curve", "pooled", "ratio", "baseline") if kind in kinds)
        if kind == "baseline" and "Intercept" in self.terms:
            kind = "ratio"
        meaning = " \u00d7 ".join(part.meaning for part in parts)
        return Term(f"baseline for {meaning}" if kind == "baseline" else meaning, kind)

    def _explain_factor(self, factor: str) -> Term:
        if not (match := _LEVEL.fullmatch(factor)):
            return Term(_slope(factor, self.fit, self.words), "ratio")
        code, level = match["factor"], _plain(match["level"])
        if curve := _CURVE.fullmatch(code):
            pieces = len(self.siblings[code])
            piece = f"piece {int(level) + 1} of {pieces}" if level.isdigit() else level
            return Term(f"curve in {_quantity(curve['of'])}, {piece}", "curve")
        name = _unquoted(re.sub(r"^(?:C|pooled)\((Q\(.*?\)|[^,]*)(,.*)?\)$", r"\1", code))
        kind = (
            "pooled" if code.startswith("pooled(") else "ratio" if match["against"] else "baseline"
        )
        if level in ("True", "False"):
            condition = re.sub(r"^I\((.*)\)$", r"\1", name)
            return Term(condition if level == "True" else f"not {condition}", kind)
        levels, rest = self.levels(name, code)
        subject = (
            "from" if name == "origin" else self.words.given_name(name) or _TIMES.get(name, name)
        )
        against = f", against {rest[0]}" if match["against"] and len(rest) == 1 else ""
        return Term(f"{subject} {levels.get(_find(level, name, levels), level)}{against}", kind)

    def _levels(self, name: str, code: str) -> tuple[dict[str, str], list[str]]:
        """Give a variable's levels with their words, and the words of those that have no term."""
        levels = _levels(name, self.fit, self.words)
        found = {_find(sibling, name, levels) for sibling in self.siblings[code]}
        return levels, [word for level, word in levels.items() if level not in found]


def _bare(term: str) -> str:
    return term.removeprefix(f"{role_of(term)}: ")


def _factors(term: str) -> list[str]:
    """Split an interaction at the colons that are outside all brackets."""
    factors, depth = [""], 0
    for letter in term:
        depth += (letter in "([") - (letter in ")]")
        if letter == ":" and not depth:
            factors.append("")
        else:
            factors[-1] += letter
    return factors


def _levels(name: str, fit: xr.Dataset, words: Wording) -> dict[str, str]:
    """Give the levels that a variable has in the data, each with its words."""
    found = next((fit[dim] for dim in (SEEN + name, name) if dim in fit.coords), None)
    labels = [] if found is None else list(dict.fromkeys(np.ravel(found).tolist()))
    if name not in ("age", "duration") or not labels:
        return {str(label): words.given(name, label) or str(label) for label in labels}
    spans = [f"{low:g} to {high:g}" for low, high in pairwise(labels)]
    return dict(zip(map(str, labels), [*spans, f"from {labels[-1]:g}"], strict=True))


def _find(level: str, name: str, levels: dict[str, str]) -> str:
    """Find a term's level among the labels. A formula sees an interval by a value within it."""
    if level in levels and name not in _TIMES:
        return level
    try:
        numbers, value = np.array(list(levels), float), float(level)
    except ValueError:
        return level
    found = np.flatnonzero(numbers <= value + 1e-9 if name in _TIMES else numbers == value)
    return list(levels)[found[-1]] if len(found) else level


def _plain(level: str) -> str:
    """Undo patsy's way of writing NumPy's scalars, as in ``np.float64(2.0)``."""
    return re.sub(r"^np\.(True|False)_$|^np\.\w+\('?(.*?)'?\)$", r"\1\2", level)


def _unquoted(code: str) -> str:
    return re.sub(r"""Q\(\s*["'](.*?)["']\s*\)""", r"\1", code)


def _quantity(code: str) -> str:
    code = _unquoted(code)
    if logarithm := re.fullmatch(r"np\.log\((\w+)\)", code):
        return f"log {_quantity(logarithm[1])}"
    return _TIMES.get(code) or re.sub(r"^I\((.*)\)$", r"\1", code).replace("np.", "")


def _slope(code: str, fit: xr.Dataset, words: Wording) -> str:
    name = _unquoted(code)
    if shifted := _SHIFTED.fullmatch(name):
        name = shifted["a"] or shifted["b"]
    if name == "duration":
        return "each year in the state"
    if name in _TIMES:
        return "each year of age"
    subject = words.given_name(name) or _quantity(name)
    levels = {level.removesuffix(".0"): word for level, word in _levels(name, fit, words).items()}
    if set(levels) == {"0", "1"}:
        return f"{subject} {levels['1']}, against {levels['0']}"
    return f"each unit of {subject}"
