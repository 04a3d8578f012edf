"""A fit's coefficients as a table of ratios, with each term in plain words."""

import re
from collections.abc import Hashable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ..frame.links import link_of
from .record import MOVE_DIMS, SEEN, check_fit, design_freedom, reach_of_interval

_RATIOS = ("ratio", "lower", "upper", "p_value")
_COLUMNS = ("meaning", "kind", "coefficient", "standard_error", *_RATIOS)
_TIMES = {"age": "age", "time": "age", "duration": "time in the state"}
_LEVEL = re.compile(r"(?P<factor>[^\[]*?(\(.*\))?)\[(?P<against>T\.)?(?P<level>.*)\]", re.S)
_CURVE = re.compile(r"(spline|bs|cr|cc)\((?P<of>.+?)(,.*)?\)")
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
    table = pd.DataFrame()
    for dim, at in zip(estimates["coefficient"].dims, positions, strict=True):
        table[f"{dim}_stratum" if dim in _COLUMNS else dim] = estimates[dim].values[at]

    # A term's meaning depends on the others in its regression. A panel is one regression.
    regression = np.zeros(len(table), int)
    if not link_of(fit).is_shared and len(positions) > 1:
        regression = np.ravel_multi_index(positions[:-1], estimates["coefficient"].shape[:-1])
    together = table["term"].groupby(regression).unique()
    terms = [
        explain(term, together[own].tolist(), fit, words)
        for term, own in zip(table["term"], regression, strict=True)
    ]
    table[["meaning", "kind"]] = pd.DataFrame(terms, columns=["meaning", "kind"])

    table["coefficient"] = estimates["coefficient"].values[positions]
    table["standard_error"] = error = estimates["standard_error"].values[positions]
    value = np.where(np.isinf(error), np.nan, table["coefficient"])
    reach = reach_of_interval(fit.attrs) * error
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        table["ratio"] = np.exp(value)
        table["lower"] = np.exp(value - reach)
        table["upper"] = np.exp(value + reach)
        chance = 2 * special.stdtr(design_freedom(fit.attrs), -np.abs(value / error))
    table["p_value"] = np.where(table["kind"] == "baseline", np.nan, chance)
    table.attrs["ratio"] = link_of(fit).ratio
    return table


def fitted_apart(table: pd.DataFrame) -> list[Hashable]:
    """Give the columns of `coefficient_table` that name strata."""
    return [name for name in table if name not in (*MOVE_DIMS, "term", *_COLUMNS)]


def move_in_words(place: Mapping[Any, Any]) -> str:
    """Write the move that a coefficient belongs to. A logit's have only a destination."""
    start = f"{place['origin']} to " if "origin" in place else "ending a step in "
    return f"{start}{place['destination']}"


def p_in_words(chance: float) -> str:
    """Write a p-value to the digits that matter."""
    if np.isnan(chance):
        return ""
    if chance < 1e-4:
        return "<0.0001"
    return f"{chance:.4f}" if chance < 0.01 else f"{chance:.3f}"


class Term(NamedTuple):
    """What a coefficient means. Its `kind` is "baseline", "ratio" or "curve"."""

    meaning: str
    kind: str


def explain(term: str, terms: Sequence[str], fit: xr.Dataset, words: Wording) -> Term:
    """Put one of the `terms` that are fitted together into words."""
    if term == "Intercept":
        return Term("baseline", "baseline")
    parts = [_explain_factor(factor, terms, fit, words) for factor in _factors(term)]
    kinds = {part.kind for part in parts}
    kind = "curve" if "curve" in kinds else "baseline" if kinds == {"baseline"} else "ratio"
    if kind == "baseline" and "Intercept" in terms:
        kind = "ratio"
    meaning = " \u00d7 ".join(part.meaning for part in parts)
    return Term(f"baseline for {meaning}" if kind == "baseline" else meaning, kind)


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


def _explain_factor(factor: str, terms: Sequence[str], fit: xr.Dataset, words: Wording) -> Term:
    match = _LEVEL.fullmatch(factor)
    if not match:
        return Term(_slope(factor, fit, words), "ratio")
    code, level = match["factor"], _plain(match["level"])
    siblings = {
        _plain(other["level"])
        for term in terms
        for part in _factors(term)
        if (other := _LEVEL.fullmatch(part)) and other["factor"] == code
    }
    if curve := _CURVE.fullmatch(code):
        piece = f"piece {int(level) + 1} of {len(siblings)}" if level.isdigit() else level
        return Term(f"curve in {_quantity(curve['of'])}, {piece}", "curve")
    name = _unquoted(re.sub(r"^C\((Q\(.*?\)|[^,]*)(,.*)?\)$", r"\1", code))
    kind = "ratio" if match["against"] else "baseline"
    if level in ("True", "False"):
        condition = re.sub(r"^I\((.*)\)$", r"\1", name)
        return Term(condition if level == "True" else f"not {condition}", kind)
    levels = _levels(name, fit, words)
    rest = levels.copy()
    for sibling in siblings:
        rest.pop(_find(sibling, name, levels), None)
    label = levels.get(_find(level, name, levels), level)
    subject = "from" if name == "origin" else words.given_name(name) or _TIMES.get(name, name)
    meaning = f"{subject} {label}"
    if match["against"] and len(rest) == 1:
        meaning += f", against {next(iter(rest.values()))}"
    return Term(meaning, kind)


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
