"""The table that a paper prints: years in each state, their total, and their shares."""

from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..core.errors import InputError, listing, show
from ..core.schema import NOTE
from ..plot.parts.bands import normal_bounds, with_bounds
from ..plot.parts.data import CONTRASTED, Data, in_years, state_dim
from ..plot.parts.words import Labels, Words, quantity
from .frames import COLUMN, frame_of, source_of
from .gaps import contrast_table, decomposition_table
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
        their gap and its parts; that of `contrast`, each group and its gap from the reference.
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
        return decomposition_table(table, estimate, age, level, decimals, words)
    if CONTRASTED in getattr(table, "attrs", ()):
        return contrast_table(table, estimate, age, decimals, words)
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
    frame = frame_of(columns, years, decimals, words)

    notes = list(filter(None, [table.attrs.get(NOTE), time_already_spent(table)]))
    if columns.sel(statistic="lower").notnull().any():
        notes.append(source_of(years, point is not None, level))
    if lacking:
        notes.append(f"There are no totals, since {listing(lacking)} was selected away.")
    elif not summable:
        notes.append("There are no totals, since bounds do not add up; the draws give them.")
    caption = " ".join([_subject(table, years, difference), *notes])
    frame.attrs = {"caption": caption, "notes": notes, "decimals": decimals, "whole": summable}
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
            return years.expand_dims({COLUMN: [name]})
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
        return columns.rename({dim: COLUMN}).assign_coords({COLUMN: names})

    def errors(self, error: xr.DataArray, columns: xr.DataArray) -> xr.DataArray:
        """Give each column's error. Sullivan's come from the prevalence, so the total has none."""
        if columns.sizes[COLUMN] <= max(len(self.states), 1):
            return self.columns(error)
        total = columns.isel({COLUMN: len(self.states)})
        errors = self.columns(error, total.drop_vars(COLUMN))
        return errors.where(errors[COLUMN] != total[COLUMN].item())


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
