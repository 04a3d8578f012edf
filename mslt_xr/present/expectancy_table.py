"""The table that a paper prints: years in each state, their total, and their shares."""

from collections.abc import Hashable
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..core.errors import InputError, listing, show
from ..fitting.intervals import DRAW, STATISTICS
from ..plot.parts.bands import interval_name, normal_bounds, with_bounds
from ..plot.parts.data import Data, in_years, state_dim
from ..plot.parts.moves import ENDS, Moves, with_ends
from ..plot.parts.words import Labels, Words, quantity, selected
from .years import (
    Ages,
    age_of,
    extent,
    is_difference,
    is_estimate,
    loaded,
    standard_error,
    states_to_show,
    time_already_spent,
)

#: The dimension of the table's columns, while they are computed.
_COLUMN = "column of the table"


def expectancy_table(
    table: Data,
    *,
    estimate: Data | None = None,
    age: Ages = None,
    level: float = 0.95,
    decimals: int | None = 1,
    labels: Labels = None,
) -> pd.DataFrame:
    """Tabulate the expected years in each state, with their total, their shares and intervals.

    Parameters
    ----------
    table : Dataset or DataArray
        A model's table, one from `cohort`, `sullivan` or `birth_death`, or an ``e``. With a
        dimension ``draw``, totals and shares are taken within each draw, and then the intervals.
        A difference of tables has no shares. The result of `decompose` gives both expectancies,
        their gap and each move's part in it.
    estimate : Dataset or DataArray, optional
        With draws: the same table from the data themselves. By default, the median of the draws.
    age : float or list of float, optional
        The ages to show. By default, the youngest.
    level : float, default 0.95
        The confidence level of intervals from draws or from a ``standard_error``.
    decimals : int or None, default 1
        With None, the cells are unrounded numbers, and intervals take three columns each.
    labels : mapping, optional
        Words for states, dimensions and their labels, such as ``{"f": "Women"}``. A key
        ``("sex", 1)`` names the label of one dimension alone.

    Returns
    -------
    pandas.DataFrame
        Rows by strata, ``age`` and, for a model's table, the starting state ``origin``. A column
        for each live state, then ``Total``, then each state's percentage of it. With intervals, a
        cell is text such as ``"15.0 (14.7 to 15.5)"``. ``attrs["caption"]`` says what is shown.
        Totals and shares are left out where they would be wrong: when a live state was selected
        away, or when the input holds bounds from `interval` in place of draws.

    Examples
    --------
    >>> children = mx.cohort(mx.example("palloni"), radix=1000, method="linear")
    >>> mx.expectancy_table(children).loc[0, ["married", "Total", "% married"]].tolist()
    [8.3, 15.0, 55.0]
    """
    if decimals is not None and not (isinstance(decimals, Integral) and 0 <= decimals <= 12):
        raise InputError(f"decimals is {show(decimals)}.", "Give a whole number from 0, or None.")
    if not isinstance(level, Real) or not 0 < level < 1:
        raise InputError(f"level is {show(level)}; give a share between 0 and 1, such as 0.95.")
    words = Words(labels=labels)
    if {"gap", "contribution"} <= set(getattr(table, "data_vars", ())):
        return _of_decomposition(table, estimate, age, level, decimals, words)
    years, total = loaded(table, age)
    difference = is_difference(table) or bool((years < -1e-9).any())
    states, lacking = states_to_show(table, years)
    lacking = lacking if total is None else []
    summable = not lacking and is_estimate(years)
    layout = _Layout(states, summable, not difference, words)
    columns = layout.columns(years, total)
    point = None if estimate is None else layout.columns(*loaded(estimate, age))
    error = standard_error(table, years, age)
    if error is not None and point is None:
        columns = normal_bounds(columns, layout.errors(error, columns), level)
    else:
        columns = with_bounds(columns, point, level)
    frame = _frame(columns, years, decimals, words)

    notes = [whom] if (whom := time_already_spent(table)) else []
    if columns.sel(statistic="lower").notnull().any():
        notes.append(_source(years, point is not None, level))
    if lacking:
        notes.append(f"There are no totals, since {listing(lacking)} was selected away.")
    elif not summable:
        notes.append("There are no totals, since bounds do not add up; the draws give them.")
    caption = " ".join([_subject(table, years, difference), *notes])
    frame.attrs = {"caption": caption, "notes": notes, "decimals": decimals, "whole": summable}
    return frame


def _of_decomposition(
    parts: Data, estimate: Data | None, age: Ages, level: float, decimals: int | None, words: Words
) -> pd.DataFrame:
    """Give both expectancies, their gap, and the part of each move and of the starting shares."""
    if age is not None or "statistic" in parts.dims:
        raise InputError(
            "A decomposition is of one entry age, and its bounds do not add up.",
            "Leave out {age}, and pass the decomposition of the data or of the draws.",
        )
    parts = parts.compute()
    moves = (
        Moves.where(parts["contribution"] != 0, "the table")
        if parts["contribution"].any()
        else Moves([])
    )

    def columns(parts: Any) -> xr.DataArray:
        gap = parts["gap"]
        named = {"First": parts["e"], "Second": parts["e_other"], "Gap": gap}
        for move in moves.pairs:
            part = with_ends(parts["contribution"]).sel(
                dict(zip(ENDS, move, strict=True)), drop=True
            )
            named[words.move(*move, " to ")] = part
        if "composition" in parts and parts["composition"].any():
            named["Starting shares"] = parts["composition"]
        sums = [part.sum(set(part.dims) - set(gap.dims), skipna=False) for part in named.values()]
        joined = xr.concat(sums, _COLUMN, coords="minimal", compat="override")
        return joined.assign_coords({_COLUMN: [words.text(name) for name in named]})

    point = None if estimate is None else columns(estimate.compute())
    bounded = with_bounds(columns(parts), point, level)
    frame = _frame(bounded, parts["gap"], decimals, words)
    notes = [_source(parts["gap"], point is not None, level)] if DRAW in parts.dims else []
    caption = " ".join([f"The gap in expected years{extent(parts)}, and its parts.", *notes])
    frame.attrs = {"caption": caption, "notes": notes, "decimals": decimals, "whole": False}
    return frame


def are_shares(frame: pd.DataFrame) -> np.ndarray:
    """Mark the columns of an expectancy table that hold shares."""
    return frame.columns.isin([f"% {name}" for name in frame.columns])


class _Layout(NamedTuple):
    """Which columns the table has. A difference of tables has no shares."""

    states: list[Any]
    with_total: bool
    with_shares: bool
    words: Words

    def columns(self, years: xr.DataArray, total: xr.DataArray | None = None) -> xr.DataArray:
        """Put the states, their total and their shares along one dimension, for each draw."""
        dim, states, words = state_dim(years), self.states, self.words
        if not states:
            name = words.text("Years" if in_years(years) else "Value")
            return years.expand_dims({_COLUMN: [name]})
        years = years if dim in years.dims else years.expand_dims(dim)
        if dim not in years.coords or not set(states) <= set(years[dim].values.tolist()):
            raise InputError(f"estimate= needs {listing(states)}.", "Select it as the draws were.")
        years = years.sel({dim: states})
        years = years.drop_vars([name for name in years.coords if dim in years[name].dims])
        parts, names = [years], [words.label(dim, state) for state in states]
        if self.with_total and (len(states) > 1 or total is not None):
            total = years.sum(dim, skipna=False) if total is None else total
            total_name, shares = words.text("Total"), [f"% {name}" for name in names]
            while total_name in names:
                total_name = f"({total_name})"
            parts.append(total.expand_dims(dim))
            names.append(total_name)
            if self.with_shares:
                parts.append(100 * years / total.where(total > 0))
                names += shares
        columns = xr.concat(parts, dim, coords="minimal", compat="override")
        return columns.rename({dim: _COLUMN}).assign_coords({_COLUMN: names})

    def errors(self, error: xr.DataArray, columns: xr.DataArray) -> xr.DataArray:
        """Give each column's error. Sullivan's come from the prevalence, so the total has none."""
        if columns.sizes[_COLUMN] <= max(len(self.states), 1):
            return self.columns(error)
        total = columns.isel({_COLUMN: len(self.states)})
        errors = self.columns(error, total.drop_vars(_COLUMN))
        return errors.where(errors[_COLUMN] != total[_COLUMN].item())


def _frame(
    columns: xr.DataArray, years: xr.DataArray, decimals: int | None, words: Words
) -> pd.DataFrame:
    age = age_of(years)
    unlisted = (DRAW, "statistic", state_dim(years))
    rows = [dim for dim in (*selected(years), *years.dims) if dim not in unlisted]
    rows.sort(key=lambda dim: (dim == "origin", dim == age))
    columns = columns.transpose(*(dim for dim in rows if dim in columns.dims), _COLUMN, "statistic")
    given = words.labels or {}
    names = [given.get(dim, given.get("age", "age") if dim == age else dim) for dim in rows]
    levels = [_row_labels(years, dim, words) for dim in rows]
    index = pd.MultiIndex.from_product(levels, names=names) if rows else pd.RangeIndex(1)
    index = index.get_level_values(0) if len(rows) == 1 else index
    values = columns.values.reshape(len(index), -1, len(STATISTICS))
    headers = columns[_COLUMN].values.tolist()
    if np.isnan(values[..., 1:]).all():
        frame = pd.DataFrame(values[..., 0], index, headers)
        return frame if decimals is None else frame.round(decimals) + 0.0  # no negative zero
    if decimals is None:
        both = pd.MultiIndex.from_product([headers, STATISTICS], names=["column", "statistic"])
        return pd.DataFrame(values.reshape(len(index), -1), index, both)
    cells = [[_cell(bounds, decimals) for bounds in row] for row in values.tolist()]
    return pd.DataFrame(cells, index, headers)


def _row_labels(years: xr.DataArray, dim: Hashable, words: Words) -> list[Any]:
    labels = np.ravel(years[dim])
    if labels.dtype.kind == "f" and not (labels % 1).any():
        labels = labels.astype(int)
    return [words.given(dim, label) or label for label in pd.Index(labels).tolist()]


def _cell(bounds: list[float], decimals: int) -> str:
    estimate, lower, upper = bounds
    if np.isnan(estimate):
        return ""
    middle, low, high = (f"{value:z.{decimals}f}" for value in bounds)
    return middle if np.isnan(lower + upper) else f"{middle} ({low} to {high})"


def _subject(table: Data, years: xr.DataArray, difference: bool) -> str:
    subject = "Expected years" if in_years(years) else quantity(years)
    if difference and in_years(years):
        subject = "Difference in expected years"
    if in_years(years) and state_dim(years) in years.coords:
        subject += " by state"
    if (dim := age_of(years)) is not None:
        start = f"age {show(years[dim].item())}" if years.sizes[dim] == 1 else "each age"
        subject += f", from {start}{extent(table)}"
    return subject + "."


def _source(years: xr.DataArray, has_estimate: bool, level: float) -> str:
    if "statistic" in years.dims:
        return f"With {interval_name(years['statistic'].attrs.get('level'))}s."
    if DRAW not in years.dims:
        return f"With {interval_name(level)}s from the standard errors."
    draws = f"{years.sizes[DRAW]:,} draws"
    if has_estimate:
        return f"With {interval_name(level)}s from {draws}."
    return f"Medians and {interval_name(level)}s of {draws}."
