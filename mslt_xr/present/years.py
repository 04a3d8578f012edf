"""Taking the expectancies to tabulate out of a table."""

import json
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.errors import InputError, listing, show
from ..core.memory import check_fits
from ..core.schema import RECIPE
from ..fitting.intervals import DRAW
from ..plot.parts.data import Data, closing_age, state_dim
from ..plot.parts.states import states_of

Ages = float | Sequence[float] | None


def years_at(table: Data, age: Ages, name: str = "e") -> xr.DataArray:
    """Take ``e`` at the chosen ages, as a whole over the time in the state."""
    years = table.get(name) if isinstance(table, xr.Dataset) else table
    if not isinstance(years, xr.DataArray):
        raise InputError(
            "An expectancy table is made from a Dataset with the variable 'e', such as a model, "
            "cohort or sullivan returns, or from that variable."
        )
    if "duration" in years.dims:
        raise InputError(
            f"{show(years.name)} runs over 'duration', as no expectancy does.", "Pass e."
        )
    for dim in years.dims:
        if not years.sizes[dim]:
            raise InputError(f"The dimension {show(dim)} is empty.", "Check the selection.")
        if isinstance(years.indexes.get(dim), pd.MultiIndex):
            raise InputError(f"The dimension {show(dim)} is stacked.", "Unstack it first.")
    if "time_in_state" in years.dims:
        times, bounds = years["time_in_state"].values, table.attrs.get("age_bounds", "[]")
        whole = np.allclose(times, np.arange(len(times)) * times[:2].max())
        if not whole or len(times) < len(json.loads(bounds)) - 1:
            raise InputError(
                "Some times in the state were selected away.", "Pass them all, or one."
            )
        years = years.sum("time_in_state", skipna=False, keep_attrs=True)
    dim = age_of(years)
    if dim is None:
        if age is not None:
            raise InputError("These expectancies have no ages.", "Leave out {age}.")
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


def loaded(table: Data, age: Ages) -> tuple[xr.DataArray, xr.DataArray | None]:
    """Compute the years, and a Sullivan table's own total, which its states need not add up to."""
    names = ["e", *(["e_total"] if "e_total" in getattr(table, "data_vars", ()) else [])]
    arrays = [years_at(table, age, name) for name in names]
    check_fits(40 * arrays[0].size, "This table", "Select strata or ages first.")
    both = xr.Dataset(dict(zip(names, arrays, strict=True))).compute()
    total = both["e_total"].drop_vars("state", errors="ignore") if "e_total" in both else None
    return both["e"].rename(arrays[0].name), total


def age_of(years: xr.DataArray) -> str | None:
    """Name the coordinate of the age from which the years are counted."""
    return next((dim for dim in ("entry_age", "age") if dim in years.coords), None)


def is_estimate(years: xr.DataArray) -> bool:
    """Tell values that can be added up from the bounds of intervals."""
    if "statistic" in years.dims:
        return False
    return "statistic" not in years.coords or years["statistic"].item() == "estimate"


def states_to_show(table: Data, years: xr.DataArray) -> tuple[list[Any], list[Any]]:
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


def standard_error(table: Data, years: xr.DataArray, age: Ages) -> xr.DataArray | None:
    """Give the table's standard error, unless it has draws or bounds."""
    given = "standard_error" in getattr(table, "data_vars", ())
    if not given or {DRAW, "statistic"} & set(years.dims):
        return None
    return years_at(table, age, "standard_error").compute()


def extent(table: Data) -> str:
    """Write `` to 80`` for a table that is closed at that age."""
    last = closing_age(table)
    return "" if last is None else f" to {show(last)}"


def is_difference(table: Data) -> bool:
    """Tell a difference of tables: some years are negative, or nobody is alive at the start."""
    variables = table.data_vars if isinstance(table, xr.Dataset) else {"e": table}
    for name in {"P", "l"} & set(variables):
        alive = variables[name]
        clock = "duration" if "duration" in alive.dims else "age"
        if clock in alive.dims and not alive.chunks and state_dim(alive) in alive.dims:
            start = alive.isel({clock: 0})
            if (start == 0).all() and (variables["e"].fillna(0) != 0).any():
                return True
    return not variables["e"].chunks and bool((variables["e"] < -1e-9).any())


def time_already_spent(table: Data) -> str | None:
    """Say whom a table by duration is for: how long they have been in their starting state."""
    schedule = table.encoding.get(RECIPE)
    if schedule is None or table.attrs.get("model") == "markov":
        return None
    if not any(size > 1 for dim, size in schedule.sizes.items() if "duration" in str(dim)):
        return None
    years = json.loads(table.attrs.get("options", "{}")).get("time_in_state", 0)
    if "time_in_state" in schedule.coords:  # a cohort's radix holds it
        times = np.unique(schedule["time_in_state"]).tolist()
        years = times[0] if len(times) == 1 else None
    if years == 0:
        return "Each person has just entered the starting state; a longer stay gives other figures."
    if isinstance(years, Real):
        length = "a year" if years == 1 else f"{show(years)} years"
        return f"Each person has been in the starting state for {length}."
    return None
