"""Options that are given by label, such as a radix by state and region."""

from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from ..core.checks import first_cell
from ..core.errors import InputError, check_choice, in_stratum, listing, show
from ..core.schedule import label_array, strata_of
from ..core.schema import AGE_END, SCHEDULE_DIMS
from .grid import number

Labelled: TypeAlias = float | Mapping[Any, Any] | pd.Series | xr.DataArray


def as_array(value: Labelled, what: str, keys: tuple[str, ...] = ("origin",)) -> xr.DataArray:
    """Take a number, a mapping, a Series or a DataArray. ``state`` may stand for ``origin``.

    A mapping's keys are labels of `keys`, or tuples of them; cells that it leaves out are 0. Its
    values are numbers, or are labelled themselves.
    """
    try:
        if isinstance(value, Mapping):
            value = _from_mapping(value, what, keys)
        if isinstance(value, pd.Series):
            if value.index.names == [None]:
                value = value.rename_axis(keys[0])
            listed = pd.Series(1, index=value.index).to_xarray().notnull()
            value = value.to_xarray().where(listed, 0)
        if not isinstance(value, xr.DataArray):
            value = xr.DataArray(float(value))
        array = value.astype(float)
    except InputError:
        raise
    except (TypeError, ValueError, IndexError):
        raise InputError(
            f"{what} must be a number, a mapping from {' and '.join(keys)} to a number, with all "
            "keys of one length, or a labelled DataArray of numbers."
        ) from None
    if "state" in array.coords and "origin" not in array.dims:
        array = array.drop_vars("origin", errors="ignore").rename(state="origin")
    for name in keys:  # one selected state is still only that state
        if name in array.coords and name not in array.dims and not array[name].dims:
            array = array.expand_dims(name)
    return array.drop_vars([name for name in array.coords if name not in array.indexes])


def _from_mapping(mapping: Mapping[Any, Any], what: str, keys: tuple[str, ...]) -> xr.DataArray:
    labels = [key if isinstance(key, tuple) else (key,) for key in mapping]
    index = pd.MultiIndex.from_arrays([*zip(*labels, strict=True)], names=keys[: len(labels[0])])
    if not index.is_unique or np.min(index.codes) < 0:  # -1 is the code of None and NaN
        raise ValueError
    given = [own.to_xarray() if isinstance(own, pd.Series) else own for own in mapping.values()]
    if not any(isinstance(own, xr.DataArray) for own in given):
        values = np.zeros(index.levshape)
        values[*index.codes] = np.array(given, dtype=float)
        return xr.DataArray(values, coords=index.levels, dims=index.names)

    arrays = [
        own.reset_coords(drop=True) if isinstance(own, xr.DataArray) else xr.DataArray(float(own))
        for own in given
    ]
    try:
        arrays = [*xr.broadcast(*xr.align(*arrays, join="exact"))]
    except ValueError as error:
        raise InputError(
            f"The values of {what} have different labels: {error}",
            "Give all the same labels, in the same order.",
        ) from None
    values = np.zeros((*index.levshape, *arrays[0].shape))
    values[*index.codes] = [own.transpose(*arrays[0].dims).values for own in arrays]
    coords = dict(zip(index.names, index.levels, strict=True)) | dict(arrays[0].coords)
    return xr.DataArray(values, coords, dims=[*index.names, *arrays[0].dims])


def by_state(
    array: xr.DataArray, what: str, dim: str, states: list[Any], fill: bool
) -> xr.DataArray:
    """Put `dim` in the order of `states`. A state left out gets 0 if `fill`, or is an error."""
    if dim not in array.dims:
        return array.expand_dims({dim: label_array(states)})
    if dim not in array.indexes or not array.indexes[dim].is_unique:
        raise InputError(f"{what} needs a label for each state along '{dim}', each used once.")
    given = array.indexes[dim].tolist()
    for state in given:
        check_choice(f"state in {what}:", state, states)
    if not fill and (absent := [state for state in states if state not in given]):
        raise InputError(f"{what} has no value for {listing(absent)}.", "Give one for each origin.")
    return array.reindex({dim: label_array(states)}, fill_value=0)


def match_strata(array: xr.DataArray, schedule: xr.DataArray, what: str) -> xr.DataArray:
    """Order the strata as the schedule's, by label, and put them first. No label may be lacking."""
    for dim in (dim for dim in strata_of(array) if dim in schedule.dims):
        if dim in array.indexes and dim in schedule.indexes:
            if not array.indexes[dim].is_unique:
                raise InputError(f"{what} lists a label of {show(dim)} twice.", "Keep one of each.")
            found = array.indexes[dim].get_indexer(schedule.indexes[dim])
            if (found < 0).any():
                absent = listing(schedule.indexes[dim][found < 0])
                raise InputError(
                    f"{what} has no {dim} {absent}.", "Add it, or select the strata first."
                )
            if not np.array_equal(found, np.arange(array.sizes[dim])):
                array = array.isel({dim: found})
        elif array.sizes[dim] != schedule.sizes[dim]:
            raise InputError(
                f"{what} has {array.sizes[dim]} values of {show(dim)} and the schedule has "
                f"{schedule.sizes[dim]}.",
                "Give both the same labels.",
            )
    for dim in (dim for dim in strata_of(array) if dim in array.indexes):
        # A stratum that was selected from the schedule, or stacked in it, selects from the option.
        if dim in schedule.coords and dim not in schedule.dims:
            labels = schedule[dim].variable.to_base_variable()
            for label in set(labels.values.ravel()):
                check_choice(f"{dim} for {what}:", label, array[dim].values)
            found = array.indexes[dim].get_indexer(labels.values.ravel()).reshape(labels.shape)
            array = array.isel({dim: xr.Variable(labels.dims, found)}).drop_vars([dim])
    return array.transpose(*strata_of(array), *(d for d in SCHEDULE_DIMS if d in array.dims))


def check_values(
    array: xr.DataArray, what: str, dims: tuple[Hashable, ...], signed: bool
) -> xr.DataArray:
    """Load an option. Refuse dimensions other than strata and `dims`, and unusable numbers."""
    for dim in set(array.dims) & {*SCHEDULE_DIMS, "time_in_state"} - set(dims):
        raise InputError(f"{what} cannot vary by '{dim}'.", "Select one label of it.")
    array = array.compute()
    bad = ~np.isfinite(array.values) | (not signed) & (array.values < 0)
    if bad.any():
        cell = array[first_cell(bad)]
        place = in_stratum({dim: cell[dim].values[()] for dim in array.indexes})
        rule = "finite" if signed else "finite and not negative"
        raise InputError(f"{what}{place} is {show(cell.item())}; it must be {rule}.")
    return array


def radix_by_origin(
    radix: Labelled, schedule: xr.DataArray, fill: bool, what: str = "radix"
) -> xr.DataArray:
    """Give a radix as ``(*strata, origin)``."""
    array = check_values(as_array(radix, what), what, ("origin",), signed=False)
    array = by_state(array, what, "origin", schedule.indexes["origin"].tolist(), fill)
    return match_strata(array, schedule, what)


def at_age(radix: Any, entry_age: Any, first_age: float) -> Labelled:
    """Take a radix from a prevalence: its shares in the age group that holds the entry age."""
    if isinstance(radix, xr.Dataset) and "share" in radix:
        radix = radix["share"]
    if not isinstance(radix, xr.DataArray) or not {"age", AGE_END} <= set(radix.coords):
        return radix
    if "age" not in radix.dims:  # a group that the user has selected
        return radix
    age = first_age if entry_age is None else number(np.ravel(entry_age)[0], "entry_age")
    lower, upper = radix["age"].values, radix[AGE_END].values
    for group in np.flatnonzero((lower < age + 1e-9) & (age + 1e-9 < upper)):
        return radix.isel(age=group, drop=True)
    raise InputError(
        f"The radix has ages from {show(lower.min())} to {show(upper.max())}, and the cohort "
        f"starts at {show(age)}.",
        "Pass an entry_age among them, or select one age of the radix.",
    )


def radix_by_time_in_state(
    radix: Labelled, schedule: xr.DataArray, time_in_state: float
) -> xr.DataArray:
    """Give a population as ``(*strata, duration, origin)``; the duration is its time in state."""
    array = as_array(radix, "radix", ("origin", "time_in_state"))
    array = array.rename(time_in_state="duration") if "time_in_state" in array.dims else array
    if "duration" not in array.dims:
        array = array.expand_dims(duration=[time_in_state])
    elif time_in_state or "duration" not in array.indexes:
        raise InputError("Give the time in state once: as labels of the radix, or as an option.")
    array = array.assign_coords(
        duration=[number(d, "time_in_state") for d in array.duration.values]
    )
    array = check_values(array, "radix", ("duration", "origin"), signed=False)
    array = by_state(array, "radix", "origin", schedule.indexes["origin"].tolist(), fill=True)
    check_not_empty(array.sum(["duration", "origin"]), "The radix")
    return match_strata(array, schedule, "radix")


def check_not_empty(people: xr.DataArray, what: str) -> None:
    """Refuse a population of 0 in any stratum."""
    if not people.all():
        cell = people[first_cell(people.values == 0)]
        place = in_stratum({dim: cell[dim].values[()] for dim in people.dims})
        raise InputError(
            f"{what}{place} has nobody in it.",
            "Give at least one state a size above 0, or leave that stratum out.",
        )


def counted_states(state: Any, live: list[Any]) -> np.ndarray:
    """Mark one live state, or a list of them, or all for None."""
    given = list(state) if isinstance(state, set) else state
    chosen = live if state is None else np.ravel(np.asarray(given, dtype=object)).tolist()
    for label in chosen:
        check_choice("live state", label, live)
    if not chosen:
        raise InputError(
            "state is empty.", "Name at least one, or leave it out for all live states."
        )
    return np.array([label in chosen for label in live], dtype=float)
