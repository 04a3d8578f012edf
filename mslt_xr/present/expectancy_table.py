"""The table that a paper prints: years in each state, their total, and their shares."""

import json
from collections.abc import Hashable, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..core.errors import InputError, listing, show
from ..core.memory import check_fits
from ..core.schema import COLUMNS, VARIABLES
from ..fitting.uncertainty import DRAW, STATISTICS
from ..plot.parts.bands import interval_name, normal_bounds, with_bounds
from ..plot.parts.data import Data, state_dim
from ..plot.parts.states import states_of
from ..plot.parts.words import Labels, Words, quantity, selected

#: The dimension of the table's columns, while they are computed.
_COLUMN = "column of the table"
Ages = float | Sequence[float] | None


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
    >>> mx.expectancy_table(children, age=[0, 5])[["married", "Total", "% married"]]
         married  Total  % married
    age
    0        8.3   15.0       55.1
    5        5.9   10.0       59.3
    """
    if decimals is not None and not (isinstance(decimals, Integral) and 0 <= decimals <= 12):
        raise InputError(f"decimals is {show(decimals)}. Give a whole number from 0, or None.")
    if not isinstance(level, Real) or not 0 < level < 1:
        raise InputError(f"level is {show(level)}; give a share between 0 and 1, such as 0.95.")
    words = Words(labels=labels)
    years, total = _loaded(table, age)
    states, lacking = _states_to_show(table, years)
    lacking = lacking if total is None else []
    summable = not lacking and "statistic" not in years.dims and _is_estimate(years)
    layout = _Layout(states, summable, not (years < -1e-9).any(), words)
    columns = layout.columns(years, total)
    point = None if estimate is None else layout.columns(*_loaded(estimate, age))
    error = _standard_error(table, years, age)
    if error is not None and point is None:
        columns = normal_bounds(columns, _errors(columns, error, states), level)
    else:
        columns = with_bounds(columns, point, level)
    frame = _frame(columns, years, decimals, words)

    notes = []
    if columns.sel(statistic="lower").notnull().any():
        notes.append(_source(years, point is not None, level))
    if lacking:
        notes.append(f"There are no totals, since {listing(lacking)} was selected away.")
    elif not summable:
        notes.append("There are no totals, since bounds do not add up; the draws give them.")
    caption = " ".join([_subject(table, years), *notes])
    frame.attrs = {"caption": caption, "notes": notes, "decimals": decimals}
    return frame


def years_at(table: Data, age: Ages, name: str = "e") -> xr.DataArray:
    """Take ``e`` at the chosen ages, as a whole over the time in the state."""
    years = table.get(name) if isinstance(table, xr.Dataset) else table
    if not isinstance(years, xr.DataArray):
        raise InputError(
            "An expectancy table is made from a Dataset with the variable 'e', such as a model, "
            "cohort or sullivan returns, or from that variable."
        )
    if "duration" in years.dims:
        raise InputError(f"{show(years.name)} runs over 'duration', as no expectancy does. Pass e.")
    for dim in years.dims:
        if not years.sizes[dim]:
            raise InputError(f"The dimension {show(dim)} is empty. Check the selection.")
        if isinstance(years.indexes.get(dim), pd.MultiIndex):
            raise InputError(f"The dimension {show(dim)} is stacked. Unstack it first.")
    if "time_in_state" in years.dims:
        times, bounds = years["time_in_state"].values, table.attrs.get("age_bounds", "[]")
        whole = np.allclose(times, np.arange(len(times)) * times[:2].max())
        if not whole or len(times) < len(json.loads(bounds)) - 1:
            raise InputError("Some times in the state were selected away. Pass them all, or one.")
        years = years.sum("time_in_state", skipna=False, keep_attrs=True)
    dim = _age_of(years)
    if dim is None:
        if age is not None:
            raise InputError("These expectancies have no ages. Leave out age=.")
        return years
    years = years if dim in years.dims else years.expand_dims(dim)
    ages = years[dim].values
    if age is None:
        return years.isel({dim: [ages.argmin()]})
    places = []
    for wanted in np.ravel(age).tolist() or [None]:
        near = isinstance(wanted, Real) and np.isclose(ages, float(wanted), rtol=0, atol=1e-6)
        if not np.any(near):
            raise InputError(f"The table has no age {show(wanted)}; choose from {listing(ages)}.")
        places.append(np.argmax(near))
    return years.isel({dim: places})


def _loaded(table: Data, age: Ages) -> tuple[xr.DataArray, xr.DataArray | None]:
    """Compute the years, and a Sullivan table's own total, which its states need not add up to."""
    names = ["e", *(["e_total"] if "e_total" in getattr(table, "data_vars", ()) else [])]
    arrays = [years_at(table, age, name) for name in names]
    check_fits(40 * arrays[0].size, "This table", "Select strata or ages first.")
    both = xr.Dataset(dict(zip(names, arrays, strict=True))).compute()
    total = both["e_total"].drop_vars("state", errors="ignore") if "e_total" in both else None
    return both["e"].rename(arrays[0].name), total


def _age_of(years: xr.DataArray) -> str | None:
    return next((dim for dim in ("entry_age", "age") if dim in years.coords), None)


def _is_estimate(years: xr.DataArray) -> bool:
    return "statistic" not in years.coords or years["statistic"].item() == "estimate"


def _states_to_show(table: Data, years: xr.DataArray) -> tuple[list[Any], list[Any]]:
    """List the states that get a column, and the live ones that were selected away."""
    dim = state_dim(years)
    if dim not in years.coords:
        return [], []
    live, absorbing = states_of(table)
    present = np.ravel(years[dim]).tolist()
    if dim not in years.dims:
        return present, [state for state in live if state not in present]
    # A reward can be paid on entering an absorbing state, so only a column of zeros is left out.
    shown = [s for s in present if s not in absorbing or (abs(years.sel({dim: s})) > 0).any()]
    return shown or present, [state for state in live if state not in present]


class _Layout(NamedTuple):
    """Which columns the table has. A difference of tables has no shares."""

    states: list[Any]
    with_total: bool = False
    with_shares: bool = False
    words: Words = Words()

    def columns(self, years: xr.DataArray, total: xr.DataArray | None = None) -> xr.DataArray:
        """Put the states, their total and their shares along one dimension, for each draw."""
        dim, states, words = state_dim(years), self.states, self.words
        if not states:
            name = words.text("Years" if in_years(years) else "Value")
            return years.expand_dims({_COLUMN: [name]})
        years = years if dim in years.dims else years.expand_dims(dim)
        if dim not in years.coords or not set(states) <= set(years[dim].values.tolist()):
            raise InputError(f"estimate= needs {listing(states)}. Select it as the draws were.")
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


def _standard_error(table: Data, years: xr.DataArray, age: Ages) -> xr.DataArray | None:
    given = "standard_error" in getattr(table, "data_vars", ())
    if not given or {DRAW, "statistic"} & set(years.dims):
        return None
    return years_at(table, age, "standard_error").compute()


def _errors(columns: xr.DataArray, error: xr.DataArray, states: list[Any]) -> xr.DataArray:
    """Give each column's error. Sullivan's come from the prevalence, so the total has none."""
    errors = _Layout(states).columns(error).drop_vars(_COLUMN)
    if columns.sizes[_COLUMN] > max(len(states), 1):
        total = columns.isel({_COLUMN: len(states)}, drop=True)
        parts = [
            errors,
            (np.nan * total).expand_dims(_COLUMN),
            100 * errors / total.where(total > 0),
        ]
        errors = xr.concat(parts, _COLUMN, coords="minimal", compat="override")
    return errors.isel({_COLUMN: slice(columns.sizes[_COLUMN])})


def _frame(
    columns: xr.DataArray, years: xr.DataArray, decimals: int | None, words: Words
) -> pd.DataFrame:
    age = _age_of(years)
    unlisted = (DRAW, "statistic", state_dim(years))
    rows = [dim for dim in (*selected(years), *years.dims) if dim not in unlisted]
    rows.sort(key=lambda dim: {age: 1, "origin": 2}.get(dim, 0))  # type: ignore[arg-type]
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
    cells = [[_cell(*bounds, decimals) for bounds in row] for row in values.tolist()]
    return pd.DataFrame(cells, index, headers)


def _row_labels(years: xr.DataArray, dim: Hashable, words: Words) -> list[Any]:
    labels = np.ravel(years[dim])
    if labels.dtype.kind == "f" and not (labels % 1).any():
        labels = labels.astype(int)
    return [words.given(dim, label) or label for label in pd.Index(labels).tolist()]


def _cell(estimate: float, lower: float, upper: float, decimals: int) -> str:
    if np.isnan(estimate):
        return ""
    middle, low, high = (f"{value:z.{decimals}f}" for value in (estimate, lower, upper))
    return middle if np.isnan(lower + upper) else f"{middle} ({low} to {high})"


def in_years(years: xr.DataArray) -> bool:
    """Tell expected years from other things with their dimensions, such as rewards."""
    ours = (None, VARIABLES["e"].long_name, COLUMNS["e"].long_name)
    named = years.name == "e" or years.attrs.get("long_name") in ours
    return named and years.attrs.get("units", "year") == "year"


def extent(table: Data) -> str:
    """Write `` to 80`` for a table that is closed at that age."""
    if table.attrs.get("open_ended", 1) or "age_bounds" not in table.attrs:
        return ""
    return f" to {show(json.loads(table.attrs['age_bounds'])[-1])}"


def _subject(table: Data, years: xr.DataArray) -> str:
    subject = "Expected years" if in_years(years) else quantity(years)
    if state_dim(years) in years.coords:
        subject += " by state"
    if (dim := _age_of(years)) is not None:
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
