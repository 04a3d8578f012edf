"""Measures that are read off a finished table."""

import json
from typing import Any

import numpy as np
import xarray as xr

from ..core.errors import InputError, listing, show
from ..core.schema import describe
from ..engine.grid import containing, number

_RECORDED = {"age_bounds", "open_ended", "states"}


def not_a_difference(values: Any) -> Any:
    """Refuse the negative probabilities or survivors that a difference of tables has."""
    if (values < 0).any():
        raise InputError(
            "This table has negative values, so it is a difference of tables, for which this has "
            "no meaning.",
            "Use each table, and subtract the results.",
        )
    return values


def visits(table: xr.Dataset) -> xr.DataArray:
    """Give the mean number of entries into ``destination`` by ``duration``.

    This sums ``m`` and leaves out the start itself. Moves within an open last interval lie past
    the last duration; ``rewards(rates, per_move=1)`` counts those too.

    Examples
    --------
    >>> marriages = mx.visits(mx.semi_markov(mx.example("belgium_1970"))).sel(destination="married")
    >>> round(float(marriages.sel(entry_age=20, duration=20, origin="never_married")), 1)
    1.0
    """
    m = summable(table, "m", "visits")
    total = m.where(m.duration > 0, 0).cumsum("duration") + 0 * m
    return named(total, "mean number of entries into the destination", "1").rename("visits")


def expectancy(
    table: xr.Dataset, *, start_age: float | None = None, end_age: float | None = None
) -> xr.DataArray:
    """Give the expected years in ``destination`` between two exact ages, per person at entry.

    Parameters
    ----------
    table : Dataset
        A model's table with ``L``, or one from `cohort`, `standardise` or `ordinary_table`. Those
        give the years by ``state``, per person alive at their first age.
    start_age, end_age : float, optional
        Bounds of the table's steps; by default the entry age and the table's end. The result is
        NaN for entry ages past either. It is not conditional on surviving to `start_age`.

    Examples
    --------
    >>> years = mx.expectancy(mx.markov(mx.example("palloni")), start_age=5, end_age=10)
    >>> round(float(years.sel(entry_age=0, origin="married").sum()), 9)
    5.0
    """
    by_age = isinstance(table, xr.Dataset) and "age" in table.dims and "state" in table.coords
    L = _of_population(table) if by_age else summable(table, "L", "expectancy")
    bounds = np.array(json.loads(table.attrs["age_bounds"]))
    last = np.inf if table.attrs["open_ended"] else bounds[-1]
    start = -np.inf if start_age is None else _on_grid(start_age, "start_age", bounds)
    end = last if end_age in (None, last) else _on_grid(end_age, "end_age", bounds)
    if start >= end:
        raise InputError(f"start_age is {show(start)}; it must be below the end, {show(end)}.")
    if by_age:
        return _years_of_population(table, L, bounds, start, end)
    age = L.entry_age + L.duration
    if (age.max("duration") < bounds[bounds < end].max(initial=0) - 1e-9).any():
        raise InputError(
            f"The table's durations have been cut short of age {show(end)}.",
            "Pass the whole table, or a lower end_age.",
        )
    within = (age > start - 1e-9) & (age < end - 1e-9) & _among(age.values, bounds)
    years = L.where(within, 0).sum("duration", skipna=end_age is None) / _radix(table)
    entered = L.entry_age <= (end if start_age is None else start)
    return named(years.where(entered), "expected years in the destination", "year").rename("e")


def _of_population(table: xr.Dataset) -> xr.DataArray:
    if not ({"l", "L", "T", "e"} <= set(table.data_vars) and table.attrs.keys() >= _RECORDED):
        raise InputError("expectancy needs a cohort's l, L, T and e.", "Pass the whole table.")
    if "statistic" in table.coords:
        raise InputError(
            "expectancy sums over ages, and percentiles do not add up.",
            "Pass the table of the draws, and take the interval of the result.",
        )
    return table["L"]


def _years_of_population(
    table: xr.Dataset, L: xr.DataArray, bounds: np.ndarray, start: float, end: float
) -> xr.DataArray:
    first = table["age"].values.min()
    ages = bounds[(bounds > max(start, first) - 1e-9) & (bounds < end - 1e-9)]
    if -np.inf < start < first or not _among(ages, np.sort(L["age"].values)).all():
        raise InputError(
            f"The table's ages are {listing(L['age'].values, 4)}, and some of those asked for are "
            "missing.",
            "Pass the whole table, or other ages.",
        )
    # e is T over all who are alive, also where some states were selected away.
    at_entry = table[["T", "e"]].sel(age=first, drop=True)
    within = set(L.dims) & {"state", "time_in_state"}
    alive = at_entry["T"].sum(within, skipna=False) / at_entry["e"].sum(within, skipna=False)
    years = L.sel(age=ages, method="nearest").sum("age", skipna=False) / alive
    return named(years, "expected years in the state", "year").rename("e")


def _radix(table: xr.Dataset) -> xr.DataArray:
    """Read the radix off the values where they show it, as joined tables keep one record."""
    radix = table.get("radix", xr.DataArray(table.attrs.get("radix", np.nan)))
    if "P" in table and "l" in table:
        people, share = (abs(table[name]).sum("duration") for name in "lP")
    elif (
        "e" in table and table.duration[-1] >= np.ptp(json.loads(table.attrs["age_bounds"])) - 1e-9
    ):
        people, share = abs(table["L"].sum("duration")), abs(table["e"])
    else:
        return radix.where(radix > 0)
    radix = (people / share.where(share > 1e-9)).fillna(radix)
    return radix.where(radix > 0)


def _among(ages: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    return np.abs(bounds[containing(bounds, ages)] - ages) < 1e-9


def _on_grid(age: Any, what: str, bounds: np.ndarray) -> float:
    near = bounds[np.abs(bounds - number(age, what)) < 1e-5]
    if not len(near):
        raise InputError(
            f"{what} {show(age)} is not a bound of the table's steps ({listing(bounds, 4)}, up to "
            f"{show(bounds[-1])}).",
            "For an age within a step, build the table with a smaller step.",
        )
    return float(near[0])


def summable(table: xr.Dataset, name: str, function: str) -> xr.DataArray:
    """Take a variable that will be summed along ``duration``, which must have nothing left out."""
    if not isinstance(table, xr.Dataset) or not table.attrs.keys() >= _RECORDED:
        raise InputError(
            f"{function} takes the Dataset that a model such as continuous_time returns, "
            "with its attributes."
        )
    if "statistic" in table.coords:
        raise InputError(
            f"{function} sums over durations, and percentiles do not add up.",
            "Pass the table of the draws, and take the interval of the result.",
        )
    if name not in table.data_vars or "entry_age" not in table[name].coords:
        raise InputError(
            f"{function} needs the variable '{name}' with its entry ages.",
            "Build the table with '{}' among its variables.",
            name,
        )
    if "duration" in table.indexes and table.indexes["duration"].is_monotonic_increasing:
        durations = table.duration.values
        bounds = np.array(json.loads(table.attrs["age_bounds"]))
        entries = table.entry_age.values
        if durations[-1] > np.ptp(bounds) + 1e-9 or not _among(entries, bounds).all():
            raise InputError(
                "This table runs past the ages in its attributes, so it was joined from tables "
                "with different ages.",
                "Call {} on each, and join the results.",
                function,
            )
        since = bounds - table.entry_age.values.reshape(-1, 1)
        since = since[(since > -1e-9) & (since < durations[-1])]
        if np.allclose(
            durations[np.searchsorted(durations, since - 1e-9)], since, rtol=0, atol=1e-9
        ):
            return table[name]
    raise InputError(
        f"{function} sums over durations from 0, and some are missing from this table.",
        "Select durations after calling it.",
    )


def named(array: xr.DataArray, long_name: str, units: str) -> xr.DataArray:
    array = array.copy(deep=False)
    array.attrs = describe(long_name, units)
    return array
