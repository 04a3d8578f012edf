"""Model formulas to design matrices, and the labelled form that every fit shares."""

import keyword
import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..core.errors import InputError, listing, require, show
from ..core.schema import describe

#: The second axis of a covariance matrix is called ``other_term``, ``other_destination``.
OTHER = "other_"
MAX_DESIGN = 250_000_000
#: A variable with one of these names is quoted, so that a formula can call the function too.
FUNCTIONS = ("np", "spline", "C", "I", "Q")


class TooFewEvents(InputError):
    """The data cannot bear a formula, which a simpler one may mend."""


def names_in(formula: Any) -> set[str]:
    """Give the words of a formula that could name a variable."""
    if not isinstance(formula, str):
        raise InputError(f"A formula is text such as 'age + sex', not {show(formula)}.")
    if formula.rpartition("~")[0].strip():
        raise InputError(
            f"The formula {show(formula)} has a left-hand side. Give only what follows the '~'."
        )
    in_quotes = re.findall(r"""\bQ\(\s*["'](.*?)["']\s*\)""", formula)
    bare = re.sub(r"""(["']).*?\1""", "", formula)
    return {*in_quotes, *re.findall(r"(?<![\w.])[^\W\d]\w*(?![\w.]*\(|\w|\s*=[^=])", bare)}


def names_in_all(formula: Any) -> set[str]:
    """Give those words of one formula, or of all in a mapping by move."""
    texts = formula.values() if isinstance(formula, Mapping) else [formula]
    return {name for text in texts if text is not None for name in names_in(text)}


def quoted(name: Hashable) -> str:
    """Write a variable's name as a formula must, be it ``class``, ``np`` or ``age group``."""
    text = str(name)
    plain = text.isascii() and text.isidentifier() and not keyword.iskeyword(text)
    return text if plain and text not in FUNCTIONS else f"Q({text!r})"


def check_size(cells: int) -> None:
    """Refuse a design that is too large to hold."""
    if cells > MAX_DESIGN:
        raise InputError(
            f"The design would hold {cells:,} numbers and the limit is {MAX_DESIGN:,}. "
            "Use fewer terms, fewer levels or wider intervals."
        )


def learn(formula: str, data: Mapping[Any, Any], events: np.ndarray, unused: Iterable[Any]) -> Any:
    """Fix a formula's levels and knots on the data.

    `events` places the knots of ``spline``. `unused` holds other names, to offer in a message.
    """
    patsy = require("patsy", "fit")

    class Spline:
        def memorize_chunk(self, x: Any, df: int = 3) -> None:
            self.knots = _knots(np.asarray(x, float), events, df)

        def memorize_finish(self) -> None:
            """The data come in one chunk, so there is nothing to combine."""

        def transform(self, x: Any, df: int = 3) -> np.ndarray:
            return _natural_spline(np.asarray(x, float), self.knots)

    names = patsy.EvalEnvironment([{"np": np, "spline": patsy.stateful_transform(Spline)}])
    known = dict.fromkeys([*unused, *data])
    try:
        with np.errstate(all="ignore"):
            chunks = [_namespace(formula, data)]
            return patsy.incr_dbuilder(formula, lambda: iter(chunks), names, NA_action="raise")
    except patsy.PatsyError as error:
        raise _unusable(formula, known, error) from error
    except SyntaxError as error:
        raise _unusable(formula, known, patsy.PatsyError("it is not valid Python")) from error


def _namespace(formula: str, data: Mapping[Any, Any]) -> dict[str, Any]:
    """Give the variables by name. One called ``np`` or ``I`` gives way where that is called."""
    variables = {str(name): values for name, values in data.items()}
    called = set(re.findall(r"(?<![\w.])(np(?=\.)|\w+(?=\s*\())", formula))

    def variable(name: str) -> Any:
        if name not in variables:
            raise NameError(f"there is no variable {name!r}")
        return variables[name]

    visible = {name: values for name, values in variables.items() if name not in called}
    return {**visible, "Q": variable} if "Q" in called else visible


def evaluate(formula: str, design: Any, data: Mapping[Any, Any], rows: int) -> np.ndarray:
    """Give the design matrix of a learnt formula at any values of its variables."""
    patsy = require("patsy", "fit")
    if not design.column_names:
        raise InputError(f"The formula {show(formula)} has no terms. A constant is '1'.")
    check_size(rows * len(design.column_names))
    if not design.factor_infos:
        return np.ones((rows, 1))
    try:
        with np.errstate(all="ignore"):
            named = _namespace(formula, data)
            matrix = np.asarray(patsy.build_design_matrices([design], named, NA_action="raise")[0])
    except patsy.PatsyError as error:
        raise _unusable(formula, data, error) from error
    for term in np.flatnonzero(~np.isfinite(matrix).all(axis=0)):
        raise InputError(
            f"The term {show(design.column_names[term])} is not finite everywhere. "
            "If it is a logarithm, shift it, as in np.log(duration + 1)."
        )
    return matrix


def _unusable(formula: str, names: Iterable[Any], error: Any) -> InputError:
    if isinstance(cause := error.__cause__, InputError):
        return type(cause)(f"The formula {show(formula)} cannot be fitted: {cause}")
    awkward = [name for name in names if quoted(name) != str(name)]
    quoting = "".join(f" Write {show(name)} as {quoted(name)}." for name in awkward[:3])
    return InputError(
        f"The formula {show(formula)} cannot be used: {error.message.rstrip('.')}. It can name "
        f"{listing(names, 30)}, and call spline, np and patsy's functions.{quoting}"
    )


def _knots(x: np.ndarray, events: np.ndarray, df: int) -> np.ndarray:
    """Put ``df + 1`` knots on distinct values, at the 5% to 95% quantiles of the events."""
    if not isinstance(df, int | np.integer) or df < 1:
        raise InputError(f"spline(x, df) needs a whole df of 1 or more, not {show(df)}.")
    values, which = np.unique(x[events > 0], return_inverse=True)
    if len(values) <= df:
        raise TooFewEvents(
            f"a spline with {df} degrees of freedom needs events at {df + 1} distinct values, and "
            f"there are too few events: only at {listing(values)}. Lower df, or drop the term."
        )
    share = np.cumsum(np.bincount(which, events[events > 0])) / events.sum()
    ranks = np.arange(df + 1)
    slack = np.searchsorted(share, np.linspace(0.05, 0.95, df + 1) - 1e-9) - ranks
    return values[np.clip(np.maximum.accumulate(slack), 0, len(values) - df - 1) + ranks]


def _natural_spline(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Give the curves that are 1 at one knot and 0 at the others, without the first knot's."""
    from scipy.interpolate import CubicSpline

    curves = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    return curves(inside) + curves(inside, 1) * (x - inside)[:, None]


def independent(products: np.ndarray) -> np.ndarray:
    """Mark the columns of X, given X'X, that are no combination of the columns before them."""
    scale = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1))
    rest = products / scale / scale[:, None]
    kept = np.zeros(len(rest), bool)
    for at in range(len(rest)):
        if rest[at, at] > 1e-9:
            kept[at] = True
            rest = rest - np.outer(rest[at], rest[at]) / rest[at, at]
    return kept


def labelled_estimates(
    coefficient: xr.DataArray, covariance: np.ndarray, joint: tuple[Hashable, ...], scale: str
) -> dict[str, xr.DataArray]:
    """Label a fit. `joint` names the last dimensions, over which coefficients are correlated."""
    size = int(np.prod([coefficient.sizes[dim] for dim in joint]))
    variance = np.diagonal(covariance.reshape(-1, size, size), axis1=1, axis2=2)
    others = {f"{OTHER}{dim}": coefficient[dim].values for dim in joint}
    result = {
        "coefficient": coefficient,
        "standard_error": coefficient.copy(data=np.sqrt(variance).reshape(coefficient.shape)),
        "covariance": xr.DataArray(
            covariance, coefficient.coords, (*coefficient.dims, *others)
        ).assign_coords(others),
    }
    result["coefficient"].attrs = describe(f"coefficient of the {scale}", "1")
    result["standard_error"].attrs = describe("standard error of the coefficient", "1")
    result["covariance"].attrs = describe("covariance of the coefficients", "1")
    return result
