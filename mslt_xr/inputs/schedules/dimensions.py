"""The age, duration and stratum columns of a table, as the axes of an array."""

import math
import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.bounds import (
    MAX_AGE,
    check_joined,
    check_no_skips,
    exact,
    interval_bounds,
    parse_interval,
)
from ...core.errors import InputError, show
from ...core.schedule import DEATH
from ..sheets.headers import key
from ..sheets.parse_cells import DASHES, MISSING, is_typed
from ..sheets.table import Table
from .layouts import Layout

MAX_INTERVALS = 20_000
MAX_STRATA = 12

_STRATA = {"sex", "gender", "region", "country", "area", "year", "period", "cohort", "education",
           "race", "ethnicity", "group", "stratum", "scenario", "draw"}  # fmt: skip
_REMARKS = re.compile(
    r"(.*_)?(se|sd|std|stderr|std_err(or)?|standard_error|variance|ci|lcl|ucl|lower|upper"
    r"|(foot)?notes?|comments?|remarks?|sources?|flags?)|(se|sd|ci|conf|lower|upper)[_0-9].*"
)
_ALL_DURATIONS = (*MISSING, *DASHES, "all", "any", "*")


class Axis(NamedTuple):
    """A dimension's labels, and each row's position along it: -1 stands for all durations."""

    name: str
    labels: np.ndarray
    codes: np.ndarray
    ends: np.ndarray = np.empty(0)


def age_axis(table: Table) -> Axis:
    """Read ``age`` or ``entry_age``."""
    name = _one_of(table, "age", "entry_age") or "age"
    table.need(name)
    if name == "entry_age" and not _one_of(table, "duration", "duration_months"):
        table.need("duration")
    axis = _intervals(table, name, "age", MISSING)
    for row in np.flatnonzero(axis.codes < 0):
        raise table.cell_error(row, name, "must give an age. Repeat the age on every row.")
    return axis


def duration_axis(table: Table) -> Axis | None:
    """Read ``duration`` or ``duration_months``, in years, if the table has one."""
    if not (column := _one_of(table, "duration", "duration_months")):
        return None
    axis = _intervals(table, column, "duration", _ALL_DURATIONS)
    if not len(axis.labels):
        return Axis("duration", np.zeros(1), np.zeros(len(table), dtype=np.int64))
    if axis.labels[0] != 0:
        raise table.cell_error(
            (axis.codes == 0).argmax(),
            column,
            "is the shortest duration. Durations are the lower bounds of intervals, so they start "
            "at 0. If they count from 1, as policy years do, subtract 1.",
        )
    scale = 12 if column == "duration_months" else 1
    return Axis("duration", np.array([float(exact(x) / scale) for x in axis.labels]), axis.codes)


def _one_of(table: Table, first: str, second: str) -> str | None:
    if first in table and second in table:
        headers = table.headers[first], table.headers[second]
        raise InputError(
            f"{table.name} has both {show(headers[0])} and {show(headers[1])}. Ignore one, as in "
            f"columns={{{headers[0]!r}: None}}."
        )
    return next((name for name in (first, second) if name in table), None)


def _intervals(table: Table, column: str, what: str, missing: tuple[str, ...]) -> Axis:
    found = table.labels(column, missing=missing)
    codes = found.codes.astype(np.int64)
    if len(found.categories) > MAX_INTERVALS:
        raise InputError(
            f"{table.name} has {len(found.categories)} different {what}s and the limit is "
            f"{MAX_INTERVALS}. Group them; for event histories, use read_histories."
        )
    # Spellings of one interval, such as "5" and "5.0", share a position.
    positions: dict[tuple[float, float], int] = {}
    labels: list[Any] = []
    recode = []
    for code, label in enumerate(found.categories.tolist()):
        if isinstance(label, str) and not label.startswith(("[", "(")):
            label = label.replace(",", ".")
        try:
            lower, upper = parse_interval(label)
        except ValueError:
            lower = upper = math.nan
        if not 0 <= lower <= MAX_AGE:
            raise table.cell_error(
                (codes == code).argmax(),
                column,
                f"is no {what} between 0 and {MAX_AGE}. Write it like 15, '15-19', '<1' or '85+'. "
                "Remove any row of units or totals. If it is a date, convert it: a spreadsheet "
                "may have made one out of '1-4'.",
            )
        recode.append(
            positions.setdefault((lower, -1 if math.isnan(upper) else upper), len(labels))
        )
        if len(positions) > len(labels):
            labels.append(lower if math.isnan(upper) else label)
    codes = np.array([*recode, -1])[codes]
    if not labels:
        return Axis(column, np.empty(0), codes)
    stated = _stated_ends(table, f"{what}_end", codes, len(labels))
    try:
        lows, highs = interval_bounds(labels, what)
        order = np.argsort(lows)
        if stated is not None:
            highs = stated
        elif all(end in (-1, math.inf) for _, end in positions):
            check_no_skips(lows[order], what)
        check_joined(lows[order], highs[order], what)
    except InputError as error:
        raise InputError(f"{table.name}: {error}") from None
    return Axis(column, lows[order], np.append(np.argsort(order), -1)[codes], highs[order])


def _stated_ends(table: Table, column: str, codes: np.ndarray, size: int) -> np.ndarray | None:
    if column not in table:
        return None
    given = table.numbers(column, grouping=False)
    ends = np.full(size + 1, np.nan)
    ends[codes[::-1]] = given[::-1]
    for row in np.flatnonzero((given != ends[codes]) & (codes >= 0)):
        raise table.cell_error(
            row, column, "must be the same on every row of an interval. Write inf for an open one."
        )
    return np.array([x if math.isinf(x) else float(exact(x)) for x in ends[:-1]])


def strata_axes(table: Table, layout: Layout, cell: list[np.ndarray]) -> list[Axis]:
    """Choose the strata among the remaining columns; `cell` holds the other codes of each row.

    A column with a usual name, or one named in ``columns=``, is a stratum. Another is one only
    if it tells rows apart that would otherwise be duplicates, and holds labels that recur.
    """
    spare = [name for name in table.cells.columns if name not in table.known | layout.columns]
    cells = _distinct(cell)
    axes: dict[str, Axis] = {}
    usual = [name for name in spare if name in table.chosen or key(name) in _STRATA]
    spare = [name for name in spare if name in usual or not _is_remark(table, name)]
    for name in spare:
        axis = _stratum(table, name)
        if name in usual:
            for row in np.flatnonzero(axis.codes < 0):
                raise table.cell_error(
                    row,
                    name,
                    "must name a stratum. Repeat the label on every row. If pandas took the label "
                    "'NA' for an empty cell, pass the file itself.",
                )
        elif not _is_plausible(axis, cells):
            continue
        axes[name] = axis

    def count(names: list[str]) -> int:
        return _distinct([*cell, *(axes[name].codes for name in names)])

    kept, rows = list(axes), count(list(axes))
    for name in sorted(axes, key=lambda name: (name in usual, -len(axes[name].labels))):
        others = [other for other in kept if other != name]
        if name in table.chosen or (name in usual and len(axes[name].labels) == 1):
            continue
        # A usual name goes only where other strata imply it, as regions imply their country.
        codes = [axes[other].codes for other in others]
        implied = bool(others) and _distinct([*codes, axes[name].codes]) == _distinct(codes)
        if implied if name in usual else count(others) == rows:
            kept = others
    for name in spare:
        if name not in kept:
            _leave_out(table, layout, name)
    if len(kept) > MAX_STRATA or len({axes[name].name for name in kept}) < len(kept):
        raise InputError(
            f"{table.name} has the strata {kept}. There can be {MAX_STRATA} at most, with "
            "different names. Rename or ignore some with columns=."
        )
    return [axes[name] for name in kept]


def _distinct(codes: list[np.ndarray]) -> int:
    return len(table := pd.DataFrame(dict(enumerate(codes)))) - int(table.duplicated().sum())


def _is_remark(table: Table, name: str) -> bool:
    words = re.sub(r"\W+", "_", name.casefold()).strip("_")
    return bool(_REMARKS.fullmatch(words)) or bool(table.blank(name).all())


def _stratum(table: Table, name: str) -> Axis:
    found = table.labels(name)
    labels, codes = found.categories, found.codes.astype(np.int64)
    if not is_typed(labels.to_series()):
        text = labels.str.replace(",", ".")
        if text.str.fullmatch(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?").all() and len(text):
            numbers = text.astype(float)
            labels = numbers if numbers.is_unique and text.str.len().max() < 20 else labels
    if is_typed(labels.to_series()):
        order = labels.argsort()
        labels, codes = labels[order], np.append(np.argsort(order), -1)[codes]
    values = labels.to_numpy() if is_typed(labels.to_series()) else np.array(labels.tolist())
    return Axis(name if name in table.chosen else name.lower(), values, codes)


def _is_plausible(axis: Axis, cells: int) -> bool:
    """Ask that every row has a label and that each label covers a fair share of the table."""
    if (axis.codes < 0).any() or axis.name.startswith("unnamed"):
        return False
    rows = np.bincount(axis.codes)
    return bool(rows.min() >= min(2, cells) and rows.mean() >= cells / 4)


def _leave_out(table: Table, layout: Layout, name: str) -> None:
    header = table.headers[name]
    ignore = f"ignore it with columns={{{header!r}: None}}"
    if layout.form == "long" and key(name) in DEATH:
        raise InputError(
            f"{table.name} has the column {show(header)} beside 'destination'. Give deaths as rows "
            f"with the destination 'dead', or {ignore}."
        )
    if layout.form != "long" and key(name) not in _STRATA and _holds_numbers(table, name):
        example = f"to_{header}" if layout.form == "destination" else "H->U"
        raise InputError(
            f"{table.name}: the column {show(header)} holds numbers, but is not a move or a "
            f"stratum that we recognise. Name it, as in columns={{{header!r}: {example!r}}}, or "
            f"{ignore}."
        )
    warnings.warn(
        f"{table.name}: the column {show(header)} is not needed as a stratum and is left out. Keep "
        f"it with columns={{{header!r}: {header!r}}}, or {ignore}.",
        stacklevel=2,
    )


def _holds_numbers(table: Table, name: str) -> bool:
    labels = table.labels(name).categories.astype(str)
    return bool(labels.str.fullmatch(r"[-+]?[.,]?[0-9][-+0-9.,eE% ]*").any())
