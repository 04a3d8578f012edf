"""The values of a(x) that come with a schedule, or from the user."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from ...core.bounds import interval_bounds
from ...core.errors import InputError, listing, show, warn
from ...core.remedies import Code
from ...core.schedule import Schedule
from ...core.schema import AGE_END, TABLE_DIMS
from ...engine.labelled import match_strata

Ax: TypeAlias = str | float | Sequence[float] | Mapping[Any, float] | pd.Series | xr.DataArray

_FORMS = (
    'ax must be "midpoint", "constant", a number, a list with a number for each age, a mapping '
    "from age to number, or a DataArray over age and strata."
)


def given_ax(rates: Schedule, schedule: xr.DataArray, ax: Ax | None) -> xr.DataArray | None:
    """Give a(x) at the ages of the standard `schedule`, NaN where unknown. The user's prevails."""
    found = None
    if "ax" in (rates.variables if isinstance(rates, xr.Dataset) else rates.coords):
        found = _at_ages(rates["ax"], schedule)
    if ax is not None and not isinstance(ax, str):
        own = _at_ages(_as_array(ax, schedule), schedule)
        found = own if found is None else own.where(own.notnull(), found)
    if found is not None and found.chunks is None and not isinstance(ax, str):
        _warn_of_fractions(found, schedule[AGE_END].values - schedule["age"].values)
    return found


def _as_array(ax: Ax, schedule: xr.DataArray) -> xr.DataArray:
    ages = schedule["age"].values
    try:
        if isinstance(ax, Mapping | pd.Series):
            labelled = dict(ax)
            ax = xr.DataArray(list(labelled.values()), {"age": pd.Index(list(labelled))}, "age")
        elif not isinstance(ax, xr.DataArray):
            values = np.asarray(ax, dtype=float)
            ax = xr.DataArray(values, {"age": ages}, "age") if values.ndim else xr.DataArray(values)
        ax = ax.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{_FORMS} The rates have {len(ages)} ages.") from None
    if "age" in ax.coords or "age" in ax.dims:
        return ax

    widths = schedule[AGE_END].values - ages
    closed = np.isfinite(widths)
    if len(unlike := np.unique(widths[closed].round(9))) > 1:
        raise InputError(
            f"ax is in years, so one value cannot suit intervals of {listing(unlike)} years.",
            "Give it by age, or pass {ax}.",
            ax="midpoint",
        )
    return ax.expand_dims(age=ages).where(xr.DataArray(closed, dims="age"))


def _at_ages(ax: xr.DataArray, schedule: xr.DataArray) -> xr.DataArray:
    if set(ax.dims) & set(TABLE_DIMS) or "age" not in ax.coords:
        raise InputError(f"{_FORMS} This one has {listing(ax.dims)}, or lacks labels of age.")
    ax = ax if "age" in ax.dims else ax.expand_dims("age")
    lower, _ = interval_bounds(ax.indexes["age"].tolist())
    ages, ends = schedule["age"].values, schedule[AGE_END].values
    astray = (lower > ages[0]) & (lower < min(ends[-1], ages[-1] + 1)) & ~np.isin(lower, ages)
    if astray.any() or not np.isin(lower, ages).any():
        age = lower[astray.argmax()]
        raise InputError(
            f"ax has a value for age {show(age)}, where no interval of the rates starts.",
            "Give it for some of the ages {}.",
            listing(ages),
        )
    ax = ax.reset_coords(drop=True).assign_coords(age=lower).reindex(age=ages).astype(float)
    return match_strata(ax.rename("ax"), schedule, "ax")


def _warn_of_fractions(ax: xr.DataArray, widths: np.ndarray) -> None:
    """Some offices print a(x) as a share of the interval, as Chiang does."""
    wide = ax.isel(age=np.isfinite(widths) & (widths >= 4)).values
    known = wide[~np.isnan(wide)]
    if known.size > 1 and ((known > 0.2) & (known < 0.8)).all():
        warn(
            "a(x) is taken in years, but in every wide interval it looks like a share of the "
            "interval.",
            "If it is one, pass {}.",
            Code("ax=rates.ax * (rates.age_end - rates.age)"),
        )
