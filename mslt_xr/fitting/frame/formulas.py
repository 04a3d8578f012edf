"""The text of a formula: the variables that it names, and the functions that it can call.

Some functions learn from the data, as ``spline`` learns its knots. Each call keeps what it learnt
in a `memory` under its own text, so that it gives the same curve at any other values later.
"""

import ast
import keyword
import re
from collections.abc import Hashable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from ...core.errors import InputError, first_bad, listing, require, show
from ...core.seeds import count
from .matrices import Rows

#: A variable with one of these names is quoted, so that a formula can call the function too.
FUNCTIONS = ("np", "spline", "smooth", "pooled", "C", "I", "Q")
NUMBER = r"(?<![\w.])(?:\d+\.?\d*|\.\d+)"

#: Text in quotes, which may hold any sign.
_TEXT = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_LIMIT = rf"({NUMBER}(?:\s*/\s*{NUMBER})?)"
#: ``duration < 2`` and ``2 <= duration``, where neither side is part of a longer expression.
_BELOW = re.compile(rf"(?<=[(,])\s*duration\s*[<>]=?\s*{_LIMIT}\s*(?=[),])")
_ABOVE = re.compile(rf"(?<=[(,])\s*{_LIMIT}\s*[<>]=?\s*duration\s*(?=[),])")
#: These are patsy's. What they learn cannot be written down, so they remember their arguments.
BORROWED = ("bs", "cr", "cc", "te")


def names_in(formula: Any) -> set[str]:
    """Give the words of a formula, or of all in a mapping by move, that could name a variable."""
    if isinstance(formula, Mapping):
        return {name for text in formula.values() if text is not None for name in names_in(text)}
    if not isinstance(formula, str):
        raise InputError(f"A formula is text such as 'age + sex', not {show(formula)}.")
    bare = re.sub(_TEXT, "''", formula)
    if bare.rpartition("~")[0].strip():
        raise InputError(
            f"The formula {show(formula)} has a left-hand side.", "Give only what follows the '~'."
        )
    in_quotes = map(_unquoted, re.findall(rf"\bQ\(\s*({_TEXT})\s*\)", formula))
    return {*in_quotes, *re.findall(r"(?<![\w.])[^\W\d]\w*(?![\w.]*\(|\w|\s*=[^=])", bare)}


def _unquoted(text: str) -> str:
    try:
        return ast.literal_eval(text)
    except SyntaxError:
        raise InputError(f"Cannot read {text} in a formula.", "Double its backslashes.") from None


def levels_in(formula: Any) -> set[str]:
    """Name the variables that a formula takes as levels, even if they are numbers."""
    text = " ".join(map(str, formula.values())) if isinstance(formula, Mapping) else formula
    inside = re.findall(r"\b(?:C|pooled)\(\s*(\w+|Q\(.*?\))\s*[,)]", text)
    return names_in(" + ".join(inside))


def quoted(name: Hashable) -> str:
    """Write a variable's name as a formula must, be it ``class``, ``np`` or ``age group``."""
    text = str(name)
    plain = text.isascii() and text.isidentifier() and not keyword.iskeyword(text)
    return text if plain and text not in FUNCTIONS else f"Q({text!r})"


def duration_limits(formula: str) -> list[float]:
    """List the numbers that duration is compared with."""
    limits = [text.partition("/") for text in [*_BELOW.findall(formula), *_ABOVE.findall(formula)]]
    return [float(above) / (float(below or 1) or float("inf")) for above, _, below in limits]


def runs_with_duration(formula: str) -> bool:
    """Tell a formula that does more with duration than to compare it with numbers."""
    return "duration" in names_in(_ABOVE.sub("0", _BELOW.sub("0", formula)))


#: Ours, which learn too.
LEARNERS = ("spline", "smooth", "pooled", "center", "standardize", "scale")
#: All that a formula from a file may call, beside NumPy's element-wise functions.
HARMLESS = {*BORROWED, *LEARNERS, "C", "I", "Q", "Treatment", "Sum", "Poly", "Helmert", "Diff"}
HARMLESS |= {f"np.{name}" for name in ("where", "clip", "round", "isin", "pi", "inf", "e")}
_PLAIN = ast.Name, ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple
_PARTS = ast.keyword, ast.operator, ast.unaryop, ast.cmpop, ast.Load
#: The most knots of ``smooth`` by default: along one variable, and along each of two.
KNOTS = {1: 12, 2: 7}


class TooFewEvents(InputError):
    """The data cannot bear a formula, which a simpler one may mend."""


class Categories(NamedTuple):
    """What ``C`` gives: values to be taken as levels."""

    data: Any
    contrast: Any = None
    levels: Any = None


class Penalised(NamedTuple):
    """What ``pooled`` and ``smooth`` give: columns, their labels and penalties on their effects.

    Each row of `penalties` multiplies the squared coefficients, with a weight that the data choose.
    """

    columns: Rows
    labels: list[str]
    penalties: np.ndarray


class Learner:
    """The functions that learn. `events` weighs the rows while they do."""

    def __init__(self, memory: dict[str, Any], events: np.ndarray) -> None:
        self.memory, self.events = memory, events

    def spline(self, call: str, x: Any, df: int = 3) -> np.ndarray:
        """Give the natural cubic curves that are 1 at one knot, but for the first knot's."""
        x = np.asarray(x, float)
        if call not in self.memory:
            self.memory[call] = _knots(x, self.events, df).tolist()
        return natural_spline(x, self.memory[call], np.eye(df + 1)[:, 1:])

    def pooled(self, call: str, groups: Any) -> Penalised:
        """Give each group an effect of its own, as from one normal distribution."""
        which, found = pd.factorize(groups, sort=True)
        levels = self.memory.setdefault(call, found.tolist())
        if len(levels) < 3:
            raise InputError(f"{call} needs three or more groups.", "Name the variable alone.")
        level = positions_of(found, levels, call)[which, None]
        columns = Rows(np.ones(level.shape), level, len(levels))
        return Penalised(columns, list(map(str, levels)), np.ones((1, len(levels))))

    def smooth(self, call: str, *variables: Any, k: Any = None) -> Penalised:
        """Give a cubic spline, or the product of two, whose roughness along each is penalised.

        The first curve of each is a constant, and their product is left to the intercept.
        """
        if len(variables) not in KNOTS:
            raise InputError("smooth takes one variable or two, as in smooth(age, duration).")
        values = [np.asarray(x, float) for x in variables]
        if call not in self.memory:
            most = np.broadcast_to(KNOTS[len(values)] if k is None else k, len(values))
            self.memory[call] = [_even_knots(*pair) for pair in zip(values, most, strict=True)]
        curves, roughness = [], []
        for x, knots in zip(values, self.memory[call], strict=True):
            at_knots, own = _by_roughness(np.array(knots))
            curves.append(Rows.of(natural_spline(x, knots, at_knots)))
            roughness.append(own)
        columns = reduce(Rows.times, curves).value[:, 1:]
        penalties = np.array([grid.ravel()[1:] for grid in np.meshgrid(*roughness)])
        labels = [str(at) for at in range(columns.shape[1])]
        return Penalised(Rows.of(columns), labels, penalties[penalties.any(axis=1)])

    def center(self, call: str, x: Any) -> np.ndarray:
        return self.standardize(call, x, rescale=False)

    def standardize(
        self, call: str, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0
    ) -> np.ndarray:
        x = np.asarray(x, float)
        if call not in self.memory:
            self.memory[call] = x.mean(axis=0).tolist(), x.std(axis=0, ddof=ddof).tolist()
        mean, deviation = self.memory[call]
        return (x - (mean if center else 0)) / (deviation if rescale else 1)

    scale = standardize

    def borrowed(self, call: str, *given: Any, **options: Any) -> np.ndarray:
        patsy = require("patsy", "fit")
        now = {"given": given, "options": options}
        first = self.memory.setdefault(call, now)
        formula = f"0 + {call.partition('(')[0]}(*given, **options)"
        learnt = patsy.incr_dbuilder(formula, lambda: iter([first]), patsy.EvalEnvironment([]))
        return np.asarray(patsy.build_design_matrices([learnt], now, NA_action="raise")[0])


def positions_of(found: Any, levels: list[Any], code: str) -> np.ndarray:
    """Find values among the levels that a term has learnt."""
    level = pd.Index(levels, dtype=object).get_indexer(np.asarray(found, object))
    if (unknown := first_bad(level < 0)) is not None:
        raise InputError(
            f"The term {show(code)} knows only the values in the data, which are "
            f"{listing(levels)}, and not {show(found[unknown])}.",
            "Keep to those, or use a smooth term.",
        )
    return level


def is_harmless(code: str) -> bool:
    """Tell a factor that holds only names, numbers, arithmetic, comparisons and our functions."""
    try:
        nodes = list(ast.walk(ast.parse(code, mode="eval").body))
    except (SyntaxError, ValueError):
        return False
    for node in nodes:
        if isinstance(node, ast.Call | ast.Attribute):
            name = ast.unparse(node.func if isinstance(node, ast.Call) else node)
            of_numpy = vars(np).get(name[3:]) if name.startswith("np.") else None
            if name not in HARMLESS and not isinstance(of_numpy, np.ufunc):
                return False
        elif not isinstance(node, _PLAIN + _PARTS):
            return False
    return True


def run(code: str, data: Mapping[str, Any], learner: Learner) -> Any:
    """Evaluate one factor of a formula. A variable gives way to a function that is called."""
    patsy = require("patsy.builtins", "fit")

    def variable(name: str) -> Any:
        if name not in data:
            raise NameError(f"there is no variable {name!r}")
        return data[name]

    tree = ast.parse(code, mode="eval")
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    for call, text in [(call, ast.unparse(call)) for call in calls]:
        name = ast.unparse(call.func)
        if name in BORROWED or name in LEARNERS:
            method = "borrowed" if name in BORROWED else name
            call.func = ast.Attribute(ast.Name("_learner", ast.Load()), method, ast.Load())
            call.args.insert(0, ast.Constant(text))
    called = set(re.findall(r"(?<![\w.])(np(?=\.)|\w+(?=\s*\())", code))
    names = {name: getattr(patsy, name) for name in patsy.__all__}
    names |= {"np": np, "C": Categories, "Q": variable, "_learner": learner}
    names |= {name: values for name, values in data.items() if name not in called}
    if is_harmless(code):  # It must not hand one of Python's own functions to a function of ours.
        names["__builtins__"] = {}
    with np.errstate(all="ignore"):
        return eval(compile(ast.fix_missing_locations(tree), "formula", "eval"), names)


def natural_spline(x: np.ndarray, knots: Any, at_knots: np.ndarray) -> np.ndarray:
    """Give the cubic curves with these values at the knots, which are straight beyond them."""
    curves = CubicSpline(knots, at_knots, bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    return curves(inside) + curves(inside, 1) * (x - inside)[:, None]


def _even_knots(x: np.ndarray, most: Any) -> list[float]:
    """Put knots at even quantiles of the distinct values."""
    if len(values := np.unique(x)) < 2:
        raise InputError("a variable of smooth has only one value.", "Leave it out.")
    return np.quantile(values, np.linspace(0, 1, min(count(most, "k", 3), len(values)))).tolist()


def _by_roughness(knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give orthonormal values at the knots, by curve, and each curve's squared second derivative.

    The first is flat and the second straight, and the roughness of a sum is the sum of theirs.
    """
    knots = (knots - knots[0]) / np.ptp(knots)
    bends = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(knots, 2)
    left, right, width = bends[:-1], bends[1:], np.diff(knots)[:, None]
    integral = (left.T @ (width * (2 * left + right)) + right.T @ (width * (left + 2 * right))) / 6
    curves = np.linalg.qr(np.vander(knots, 2, increasing=True), mode="complete")[0]
    roughness, mixtures = np.linalg.eigh(curves[:, 2:].T @ integral @ curves[:, 2:])
    curves[:, 2:] = curves[:, 2:] @ mixtures
    # A saved fit must get the same curves on any machine, so each starts upward.
    return curves * np.sign(curves[0]), np.append([0, 0], roughness)


def _knots(x: np.ndarray, events: np.ndarray, df: int) -> np.ndarray:
    """Put ``df + 1`` knots on distinct values, at the 5% to 95% quantiles of the events."""
    if not isinstance(df, int | np.integer) or df < 1:
        raise InputError(f"spline(x, df) needs a whole df of 1 or more, not {show(df)}.")
    values, which = np.unique(x[events > 0], return_inverse=True)
    if len(values) <= df:
        raise TooFewEvents(
            f"a spline with {df} degrees of freedom needs events at {df + 1} distinct values, and "
            f"there are too few events: only at {listing(values)}.",
            "Lower df, or drop the term.",
        )
    share = np.cumsum(np.bincount(which, events[events > 0])) / events.sum()
    ranks = np.arange(df + 1)
    slack = np.searchsorted(share, np.linspace(0.05, 0.95, df + 1) - 1e-9) - ranks
    return values[np.clip(np.maximum.accumulate(slack), 0, len(values) - df - 1) + ranks]
