"""Labelled input by age group, state and year, checked and put in order."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.bounds import check_joined, interval_bounds
from ..core.checks import Labels
from ..core.errors import InputError, check_choice, first_bad, listing, show, warn
from ..core.remedies import Code
from ..core.schedule import Schedule, is_probability, standardise
from ..core.schema import AGE_END, MALE_SHARE
from ..engine.labelled import as_array, by_state
from ..inputs.birth_cohorts import periods_of
from ..inputs.intervals import YEAR_END, Intervals

#: No people has had more children a woman than this.
_MOST_CHILDREN = 15


def checked_rates(rates: Schedule, open_ended: bool | None) -> tuple[xr.DataArray, Labels, bool]:
    """Give the standard schedule, its labels, and whether people stay in its last age."""
    schedule = standardise(rates)
    labels = Labels.of(schedule)
    check_choice("value of open_ended", open_ended, [None, True, False])
    if is_probability(schedule):
        raise InputError(
            "A population needs rates, and these are probabilities.",
            "Convert them with {to_rates()}.",
        )
    if labels.select:
        raise InputError(
            "A population needs rates by attained age, and this is a select table.",
            "Give them by 'age' and 'duration'.",
        )
    if np.isinf(labels.age_ends[-1]):
        if open_ended is False:
            raise InputError(
                "The rates' last age is open.", "Leave out {open_ended}.", open_ended=False
            )
        return schedule, labels, True
    if open_ended is None:
        raise InputError(
            f"The rates end at age {show(labels.age_ends[-1])}, and do not say what becomes of "
            "those who reach it.",
            "Pass {open_ended} to keep them on the last age's rates, or {} to let them go.",
            Code("open_ended=False", "--closed"),
            open_ended=True,
        )
    return schedule, labels, open_ended


def with_states(given: Any, what: str, live: list[Any], common: bool = False) -> xr.DataArray:
    """Give an array over ``state``, in the order of `live`. A `common` one may hold for all."""
    if isinstance(given, xr.Dataset) and what in given:
        given = given[what]
    if isinstance(given, pd.DataFrame | xr.Dataset):
        raise InputError(
            f"{what} must be a DataArray.",
            "Read a table with {read_population()} or {read_fertility()}.",
        )
    if isinstance(given, pd.Series) and None not in given.index.names:
        given = given.to_xarray()
    array = given if isinstance(given, xr.DataArray) else as_array(given, what)
    named = [dim for dim in ("state", "origin") if dim in array.dims or dim in array.coords]
    named += [
        str(d) for d, index in array.indexes.items() if len(live) > 1 and set(index) == set(live)
    ]
    if named:
        array = array if named[0] in array.dims else array.expand_dims(named[0])
        array = array.rename({named[0]: "state"})
    elif len(live) > 1 and not common:
        raise InputError(
            f"{what} does not say which of {listing(live)} people are in.",
            "Give it a column or a dimension 'state', as from the shares of {prevalence()}.",
        )
    return by_state(array.astype(float), what, "state", live, fill=not common)


def with_groups(array: xr.DataArray, what: str, dim: str = "age") -> tuple[xr.DataArray, Intervals]:
    """Sort an array by its groups of age, or of time in state, and give their bounds."""
    if dim not in array.indexes:
        raise InputError(
            f"{what} needs a labelled dimension {dim!r}; it has {listing(array.dims)}.",
            "Rename one, or keep it when you select.",
        )
    lower, upper = interval_bounds(array.indexes[dim].tolist(), dim)
    if dim == "age" and AGE_END in array.coords and array[AGE_END].dims == ("age",):
        upper = array[AGE_END].values.astype(float)
    order = np.argsort(lower)
    check_joined(lower[order], upper[order], f"{what}'s {dim}")
    return array.isel({dim: order}), Intervals(lower[order], upper[order])


def fertility_by_age(given: Any, labels: Labels) -> tuple[xr.DataArray, Intervals]:
    """Check births per person-year, by the mother's age group and state."""
    array, groups = with_groups(with_states(given, "fertility", labels.live, True), "fertility")
    if labels.ages[0] > 0:
        cause = f"Children are born at age 0, and the rates start at {show(labels.ages[0])}."
        raise InputError(cause, "Add the younger ages, or give {entrants} in place of {fertility}.")
    if "sex" in array.dims and array.sizes["sex"] > 1:
        raise InputError("fertility varies by sex.", "Give births of both sexes per woman.")
    if array.chunks is None:
        highest = array.max([dim for dim in array.dims if dim != "age"]).values
        if (total := highest @ (groups.averaged_to - groups.lower)) > _MOST_CHILDREN * len(
            labels.live
        ):
            cause = f"fertility adds up to {total:.3g} children a woman."
            warn(cause, "If it is per 1000, divide by that.")
        wide = (groups.upper - groups.lower >= 10) & (highest > 0) & (len(groups.lower) > 3)
        if (wide[0] and groups.lower[0] == 0) or (wide[-1] and groups.is_open):
            warn(
                "fertility holds from age 0, or at every age above its last.",
                "If its end groups stand for the likes of '10-14' and '50-54', label them so.",
            )
    return array.squeeze("sex", drop=True) if "sex" in array.dims else array, groups


def child_states(born_in: Any, live: list[Any]) -> np.ndarray:
    """Mark each child's state by its mother's."""
    chosen = born_in if isinstance(born_in, Mapping) else dict.fromkeys(live, born_in)
    chosen = {} if born_in is None else chosen
    for state in (*chosen, *chosen.values()):
        check_choice("state in born_in:", state, live)
    return np.eye(len(live))[[live.index(chosen.get(state, state)) for state in live]]


def with_periods(
    array: xr.DataArray, what: str, years: np.ndarray, beyond: str
) -> tuple[xr.DataArray, np.ndarray]:
    """Keep the periods that hold `years`, along ``year``, and give the position of each year's."""
    if "year" not in array.dims:
        dated = array.drop_vars(["year", YEAR_END], errors="ignore")
        return dated.expand_dims("year"), np.zeros(len(years), dtype=int)
    periods, order = periods_of(array)
    if (np.concatenate([periods.lower, periods.upper[:-1]]) % 1).any():
        raise InputError(f"The years of {what} change within a calendar year.", "Give whole years.")
    at = periods.holding(years)
    outside = (years < periods.lower[0]) | (years >= periods.upper[-1])
    lacking = ((years >= periods.upper[at]) & ~outside) | (outside & (beyond == "error"))
    if (first := first_bad(lacking)) is not None:
        span = f"{show(periods.lower[0])} to {show(periods.upper[-1] - 1)}"
        cause = f"There is no value of {what} for {years[first]}; its years run from {span}."
        way = ", change {start} or {end}, or pass {beyond} to use the nearest" * bool(
            outside[first]
        )
        raise InputError(cause, f"Add that year{way}.", beyond="nearest")
    used, position = np.unique(order[at], return_inverse=True)
    is_all = np.array_equal(used, np.arange(array.sizes["year"]))
    return array if is_all else array.isel(year=used), position


def matched(arrays: dict[str, xr.DataArray], own: set[Hashable]) -> dict[str, xr.DataArray]:
    """Give each stratum the labels of the first array that has it, or that has selected one."""
    leading: dict[Hashable, tuple[str, xr.DataArray]] = {}
    result = {}
    for what, array in arrays.items():
        for dim in [dim for dim in array.dims if dim not in own and dim in leading]:
            array = _following(array, what, dim, *leading[dim])
        selected = [name for name, labels in array.coords.items() if not labels.ndim]
        for name in {*array.dims, *selected} - own:
            source, labels = leading.setdefault(name, (what, array[name]))
            if name in selected and not (labels.values == array[name].values).all():
                raise InputError(
                    f"{what} is that of {name}={show(array[name].item())} alone, unlike {source}.",
                    "Select the same in both; to use it for all, select with {}.",
                    Code("drop=True"),
                )
        result[what] = array
    return result


def _following(
    array: xr.DataArray, what: str, dim: Hashable, source: str, labels: xr.DataArray
) -> xr.DataArray:
    """Select the `labels` of one stratum, all of which must be there."""
    if dim not in array.indexes or dim not in labels.coords:
        if array.sizes[dim] != labels.size:
            cause = f"{what} and {source} have different numbers of {show(dim)}."
            raise InputError(cause, "Give both the same labels.")
        return array
    wanted = labels.to_index() if labels.ndim else pd.Index([labels.item()])
    found = array.indexes[dim].get_indexer(wanted)
    if dim == "sex" and (found < 0).any():  # "Women" in one file are "F" in another
        own, other = (index.map(_sex) for index in (array.indexes[dim], wanted))
        found = own.get_indexer(other) if own.is_unique else found
        if found.min() >= 0:
            array = array.isel(sex=found).assign_coords(sex=wanted)
            return array if labels.ndim else array.isel(sex=0)
    if (found < 0).any():
        raise InputError(
            f"{source} has the {dim} {listing(wanted[found < 0])}, and {what} only "
            f"{listing(array.indexes[dim])}.",
            "Give both the same labels, or select some first.",
        )
    if labels.ndim and np.array_equal(found, np.arange(array.sizes[dim])):
        return array
    return array.isel({dim: found if labels.ndim else found[0]})


def _sex(label: Any) -> Any:
    return {0.0: "female", 1.0: "male"}.get(MALE_SHARE.get(str(label).lower(), 0.5), label)
