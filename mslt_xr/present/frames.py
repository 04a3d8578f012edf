"""Estimates and their intervals as the rows and the cells of a paper's table."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..fitting.intervals import DRAW, STATISTICS
from ..plot.parts.bands import interval_name
from ..plot.parts.data import state_dim
from ..plot.parts.words import Words, selected
from .years import age_of

#: The dimension of a table's columns, while they are computed.
COLUMN = "column of the table"


def frame_of(
    columns: xr.DataArray, years: xr.DataArray, decimals: int | None, words: Words
) -> pd.DataFrame:
    """Lay out `columns`, which have a ``statistic``, in a row for each label that `years` has."""
    age, words = age_of(years), words.knowing(years)
    unlisted = (DRAW, "statistic", state_dim(years))
    rows = [dim for dim in (*selected(years), *years.dims) if dim not in unlisted]
    rows.sort(key=lambda dim: (dim == "origin", dim == age))
    columns = columns.transpose(*(dim for dim in rows if dim in columns.dims), COLUMN, "statistic")
    given = words.labels or {}
    names = [given.get(dim, given.get("age", "age") if dim == age else dim) for dim in rows]
    levels = [_row_labels(years, dim, words) for dim in rows]
    index = pd.MultiIndex.from_product(levels, names=names) if rows else pd.RangeIndex(1)
    if "year" in rows and words.periods:  # pandas has made plain numbers of them
        periods = [words.periods.get(year, year) for year in index.levels[rows.index("year")]]
        index = index.set_levels(pd.Index(periods, dtype=object), level=rows.index("year"))
    index = index.get_level_values(0) if len(rows) == 1 else index
    values = columns.values.reshape(len(index), -1, len(STATISTICS))
    headers = columns[COLUMN].values.tolist()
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
    return [words.in_row(dim, label) for label in pd.Index(labels).tolist()]


def _cell(bounds: list[float], decimals: int) -> str:
    estimate, lower, upper = bounds
    if np.isnan(estimate):
        return ""
    middle, low, high = (f"{value:z.{decimals}f}" for value in bounds)
    return middle if np.isnan(lower + upper) else f"{middle} ({low} to {high})"


def source_of(years: xr.DataArray, has_estimate: bool, level: float) -> str:
    """Say where the intervals come from."""
    if "statistic" in years.dims:
        return f"With {interval_name(years['statistic'].attrs.get('level'))}s."
    if DRAW not in years.dims:
        return f"With {interval_name(level)}s from the standard errors."
    draws = f"{years.sizes[DRAW]:,} draws"
    if has_estimate:
        return f"With {interval_name(level)}s from {draws}."
    return f"Medians and {interval_name(level)}s of {draws}."
