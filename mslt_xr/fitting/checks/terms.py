"""The terms of a formula in plain words."""

import re
from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from .record import SEEN

_TIMES = {"age": "age", "time": "age", "duration": "time in the state"}
_LEVEL = re.compile(r"(?P<factor>[^\[]*?(\(.*\))?)\[(?P<against>T\.)?(?P<level>.*)\]", re.S)
_CURVE = re.compile(r"(spline|bs|cr|cc)\((?P<of>.+?)(,.*)?\)")
_SHIFTED = re.compile(r"I\((?P<a>\w+) *[-+] *[0-9.]+\)|center\((?P<b>\w+)\)")


class Term(NamedTuple):
    """What a coefficient means. Its `kind` is "baseline", "ratio" or "curve"."""

    meaning: str
    kind: str


class Wording(Protocol):
    """The user's words for a dimension's name, and for its labels. None keeps the data's."""

    def given_name(self, dim: Hashable) -> str | None:
        """Give the word for a dimension."""

    def given(self, dim: Hashable, label: Any) -> str | None:
        """Give the word for a label."""


class _NoWords:
    def given_name(self, dim: Hashable) -> None:
        return None

    def given(self, dim: Hashable, label: Any) -> None:
        return None


AS_IN_THE_DATA = _NoWords()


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
