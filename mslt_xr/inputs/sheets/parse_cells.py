"""Columns of cells as numbers or labels, with no loop over rows."""

import re
from collections.abc import Callable, Collection

import numpy as np
import pandas as pd

from ...core.errors import show
from ...core.remedies import Option, Remedy

#: What programs and statistical offices write for a missing number, in lower case.
MISSING = ("", "na", "n/a", "n.a.", "nan", "#n/a", "<na>", "null", "none", ".", "..", "...", ":")
DASHES = ("-", "\u2013", "\u2014")

_SPACERS = "[ '\u00a0\u202f\u2009\u2019]"
_ALIKE = "Write all alike."
_POWER = r"(?:[eE][-+]?[0-9]+)?"
_EITHER_MARK = r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}"
#: Numbers that can be read in one way only, by whether they may have thousands separators.
_PLAIN = {False: r"[0-9]+\.?[0-9]*", True: r"[0-9]+(?:\.(?:[0-9]{1,2}|[0-9]{4,}))?|0\.[0-9]+"}
_INTEGER = r"-?(?:0|[1-9][0-9]{0,17})"


class CellError(ValueError):
    """A cell that cannot be read: its position, the problem and the remedy. `Table` places it."""


def is_typed(column: pd.Series) -> bool:
    """Tell numbers, dates and flags from text and mixed cells."""
    return column.dtype.kind in "biufcmM"


def as_text(column: pd.Series) -> pd.Series:
    """Give every cell as stripped text, and "" for an absent one."""
    if not isinstance(column.dtype, pd.StringDtype):
        column = column.astype(object).where(column.notna(), "").astype(str)
    return column.fillna("").str.strip()


def is_blank(column: pd.Series) -> np.ndarray:
    """Mark the empty cells. The text ``NA`` is not empty."""
    return (column.isna() if is_typed(column) else as_text(column) == "").to_numpy(dtype=bool)


def _matches(text: pd.Series, pattern: str) -> np.ndarray:
    return text.str.fullmatch(f"(?:{pattern})").to_numpy(dtype=bool)


def _pattern(mark: str, grouping: bool) -> str:
    point, other = re.escape(mark), re.escape("," if mark == "." else ".")
    whole = "[0-9]+"
    if grouping:
        whole += rf"|[1-9][0-9]{{0,2}}(?:(?:{other}[0-9]{{3}})+|(?:{_SPACERS}[0-9]{{3}})+)"
    return rf"[-+]?(?:(?:{whole})(?:{point}[0-9]*)?|{point}[0-9]+){_POWER}"


def _written(column: pd.Series) -> np.ndarray:
    """Mark the cells that are not numbers already: a worksheet's column may hold both."""
    if isinstance(column.dtype, pd.StringDtype):
        return np.ones(len(column), dtype=bool)
    types = column.astype(object).map(type)
    numeric = [
        t for t in types.unique() if issubclass(t, int | float | np.number) and t is not bool
    ]
    return ~types.isin(numeric).to_numpy()


def decimal_marks(column: pd.Series) -> set[str]:
    """Give the decimal marks that some cell proves: ``0,5`` does, and ``1,234`` does not."""
    if is_typed(column):
        return set()
    text = as_text(column[_written(column)])
    point, comma = (_matches(text, _pattern(mark, True)) for mark in ".,")
    return {mark for mark, only in [(".", point & ~comma), (",", comma & ~point)] if only.any()}


def groups_with(column: pd.Series, separator: str) -> bool:
    """Tell whether a column holds both the likes of ``12`` and of ``1,500``.

    A program that writes 12 bare would write one and a half as 1,5, so 1,500 is a whole number.
    """
    text = as_text(column)
    patterns = "[1-9][0-9]{0,2}", f"[1-9][0-9]{{0,2}}[{separator}][0-9]{{2}}0"
    return all(_matches(text, pattern).any() for pattern in patterns)


def parse_numbers(
    column: pd.Series, decimal: str | None, grouping: bool, usual_mark: Callable[[], str | None]
) -> np.ndarray:
    """Read a column as float64, with NaN for missing cells.

    The decimal mark is `decimal`, or else the one that the column proves, or else `usual_mark()`.
    """
    if column.dtype.kind in "iuf":
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    if is_typed(column) and column.notna().any():
        raise CellError(
            column.notna().argmax(), "is not a number.", "Convert the column to numbers."
        )
    may_be_plain = isinstance(column.dtype, pd.StringDtype) and decimal != ","
    if may_be_plain and _matches(column.fillna(""), _PLAIN[grouping]).all():
        return column.to_numpy(dtype=object).astype(np.float64)
    values = np.full(len(column), np.nan)
    written = _written(column)
    values[~written] = column[~written].to_numpy(dtype=np.float64)
    text = as_text(column).set_axis(pd.RangeIndex(len(column)))[written]
    text = text[~text.str.lower().isin(MISSING + DASHES)].str.replace("\u2212", "-")
    if (endless := _matches(text, r"[-+]?(?:[iI]nf|INF|[iI]nfinity)")).any():
        values[text.index[endless]] = np.where(text[endless].str.startswith("-"), -np.inf, np.inf)
        text = text[~endless]
    percent = text.str.endswith("%").to_numpy(dtype=bool)
    if percent.any():
        if not (same := percent | _matches(text, r"0[.,]?0*")).all():
            raise CellError(text.index[same.argmin()], "stands among percentages.", _ALIKE)
        text = text.str.removesuffix("%").str.strip()
    mark = _choose_mark(text, decimal, grouping, usual_mark)
    if grouping:
        text = text.str.replace(f"{_SPACERS}|[{',' if mark == '.' else '.'}]", "", regex=True)
    parsed = text.str.replace(",", ".").to_numpy(dtype=object).astype(np.float64)
    values[text.index] = parsed / 100 if percent.any() else parsed
    return values


def _choose_mark(
    text: pd.Series, decimal: str | None, grouping: bool, usual_mark: Callable[[], str | None]
) -> str:
    fits = {mark: _matches(text, _pattern(mark, grouping)) for mark in decimal or ".,"}
    if not (readable := np.logical_or.reduce(list(fits.values()))).all():
        rule = f" with the decimal mark {decimal!r}" if decimal else ""
        raise CellError(text.index[readable.argmin()], f"is not a number{rule}.", "Correct it.")
    marks = [mark for mark, fit in fits.items() if fit.all()]
    if not marks:
        common, rare = sorted(fits, key=lambda mark: -fits[mark].sum())
        raise CellError(
            text.index[fits[common].argmin()],
            f"has {rare!r} as its decimal mark, but {show(text.iloc[fits[rare].argmin()])} in the "
            f"same column has {common!r}.",
            _ALIKE,
        )
    if len(marks) == 1 or not (unclear := _matches(text, _EITHER_MARK)).any():
        return marks[0]
    if mark := usual_mark():
        return mark
    problem = "could have a decimal mark or a thousands separator."
    ways = Option("decimal", "."), Option("decimal", ",")
    remedy = Remedy("Say which mark is the decimal one, with {} or {}.", *ways)
    raise CellError(text.index[unclear.argmax()], problem, remedy)


def parse_labels(column: pd.Series, fold: bool, missing: Collection[str]) -> pd.Categorical:
    """Read a column as labels, in order of first appearance; see `Table.labels`."""
    codes, found = pd.factorize(column)
    labels = pd.Series(np.asarray(found) if found.dtype == "category" else found).infer_objects()
    if labels.dtype.kind == "f" and (labels.abs() < 2**53).all() and (labels % 1 == 0).all():
        labels = labels.astype(np.int64)
    if is_typed(labels):
        plain = getattr(labels.dtype, "numpy_dtype", labels.dtype)
        return pd.Categorical.from_codes(codes, pd.Index(labels.astype(plain)))
    text = as_text(labels)
    if fold:
        text = text.str.replace("[\\s\u00a0]+", " ", regex=True).str.normalize("NFC")
    absent = ((text == "") | text.str.lower().isin([m.lower() for m in missing])).to_numpy(bool)
    labels = text[~absent]
    if _matches(labels, rf"{_INTEGER}(?:\.0)?").all():
        labels = labels.str.removesuffix(".0").astype(np.int64)
    elif fold:
        uses = np.bincount(codes[codes >= 0], minlength=len(text))[~absent]
        commonest = labels.iloc[np.argsort(-uses, kind="stable")]
        labels = commonest.groupby(commonest.str.casefold()).transform("first").sort_index()
    # The extra last entry serves the code -1 of an absent cell.
    recode = np.full(len(text) + 1, -1)
    recode[np.flatnonzero(~absent)], categories = pd.factorize(labels)
    return pd.Categorical.from_codes(recode[codes], categories)
