"""The standard form of a schedule. Only labels are read here, so lazy input stays lazy."""

import sys
import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from .bounds import check_joined, check_no_skips, interval_bounds
from .errors import InputError, check_choice, listing, show
from .schema import AGE_END, COORDINATES, SCHEDULE_DIMS, describe

Schedule = xr.DataArray | xr.Dataset
Chunks = str | Mapping[Any, Any] | None

MAX_STATES = 200
#: Labels that are taken to mean death.
DEATH = {"dead", "death", "deaths", "died", "deceased", "mortality"}


def age_dim(schedule: Schedule) -> str:
    """Name the age dimension: ``entry_age`` in a select table, otherwise ``age``."""
    return "entry_age" if "entry_age" in schedule.dims else "age"


def strata_of(data: Schedule) -> tuple[Hashable, ...]:
    """Name the dimensions that are strata."""
    return tuple(dim for dim in data.dims if dim not in SCHEDULE_DIMS)


def is_probability(schedule: Schedule) -> bool:
    """Tell one-step probabilities from rates."""
    return isinstance(schedule, xr.DataArray) and schedule.name == "probability"


def occurrence_exposure(counts: xr.Dataset) -> xr.DataArray:
    """Divide events by exposure, so that every unusable cell gives an unusable rate.

    No exposure gives NaN, or inf if there are events. A negative count gives a negative rate.
    """
    events, exposure = counts["events"], counts["exposure"]
    rates = events / exposure.where((exposure > 0) & np.isfinite(exposure))
    rates = rates.where(~((exposure == 0) & (events > 0)), np.inf)
    least = xr.where(events < exposure, events, exposure)
    return rates.where(~(least < 0), least).rename("rate")


def standardise(data: Schedule, copy: bool = False) -> xr.DataArray:
    """Put a schedule, or counts, in the one form that the calculations take.

    The result is float64 with dimensions ``(*strata, age, duration, origin, destination)``, or
    ``entry_age`` for ``age``. Bounds are sorted numbers, with the upper ones in ``age_end``.
    ``destination`` holds the origins in their order, then the absorbing states. The values are
    not checked: see `checks`. A result that keeps its schedule asks for a `copy`, which
    will not change with the user's array.
    """
    schedule = _as_array(data)
    dim = age_dim(schedule)
    labels = dict(schedule.indexes)
    _check_dimensions(schedule, labels, dim)
    ages, ends = _age_bounds(labels[dim], schedule.coords.variables.get(AGE_END), dim)
    durations = _duration_bounds(labels.get("duration", pd.Index([0])))
    live, states = _states(labels["origin"], labels["destination"])

    strata = strata_of(schedule)
    dims = (*strata, dim, "duration", "origin", "destination")
    values = schedule.variable if schedule.dims == dims else schedule.variable.set_dims(dims)
    position = {state: at for at, state in enumerate(labels["destination"].tolist())}
    given = np.array([position.get(state, -1) for state in states])
    orders = {dim: np.argsort(ages), "duration": np.argsort(durations), "destination": given}
    for name, order in orders.items():
        if not np.array_equal(order, np.arange(values.sizes[name])):
            values = values.isel({name: order})
    if (given < 0).any():
        values = values.where(xr.Variable("destination", given >= 0))

    own = {
        dim: (dim, np.sort(ages)),
        AGE_END: (dim, ends[orders[dim]]),
        "duration": ("duration", np.sort(durations)),
        "origin": ("origin", label_array(live)),
        "destination": ("destination", label_array(states)),
    }
    if is_probability(schedule):
        name, attrs = "probability", describe("one-step transition probability", "1")
    else:
        name, attrs = "rate", describe("transition rate", "1/year")
    array = values.data
    if values.chunks is None:
        array = np.array(array, dtype=np.float64, order="C", copy=copy or None)
    array = array.astype(np.float64, copy=False)
    return xr.Dataset({name: (dims, array, attrs)}, coordinates(own, schedule))[name]


def coordinates(own: Mapping[str, tuple[Any, Any]], *sources: Schedule) -> xr.Coordinates:
    """Join ``{name: (dims, labels)}`` to the sources' coordinates of strata, scalar ones included.

    The first source to have a name gives it. Nothing is aligned, which would take longer than a
    small table does, so the sources' strata must agree.
    """
    variables: dict[Hashable, xr.Variable] = {}
    indexes: dict[Hashable, Any] = {}
    for source in sources:
        for name, variable in source.coords.variables.items():
            if name not in variables and not {*SCHEDULE_DIMS, AGE_END} & {name, *variable.dims}:
                variables[name] = variable
        indexes = {name: i for name, i in source.xindexes.items() if name in variables} | indexes
    for name, (dims, labels) in own.items():
        variables[name] = xr.Variable(dims, labels, COORDINATES.get(name))
        if dims == name:
            index = pd.Index(labels, dtype=object if labels.dtype.kind == "U" else None, name=name)
            indexes[name] = PandasIndex(index, name, labels.dtype)
            variables |= indexes[name].create_variables({name: variables[name]})
    return xr.Coordinates(variables, indexes)


def preserved_moves(
    preserve: Iterable[tuple[Any, Any]], states: list[Any], live: int
) -> np.ndarray:
    """Mark the moves that keep the clock running, by origin and destination."""
    preserved = np.zeros((live, len(states)), dtype=bool)
    for move in preserve or ():
        if not isinstance(move, tuple | list) or len(move) != 2:
            raise InputError(
                f"preserve holds {show(move)}; it must be a list of (origin, destination) pairs."
            )
        for state in move:
            check_choice("state in preserve:", state, states)
            if state not in states[:live]:
                raise InputError(
                    f"preserve takes only live states, and {show(state)} is absorbing."
                )
        preserved[states.index(move[0]), states.index(move[1])] = move[0] != move[1]
    return preserved


def label_array(labels: list[Any]) -> np.ndarray:
    """Make an array of state labels without turning a number among text into text."""
    mixed = len({isinstance(label, str) for label in labels}) > 1
    return np.array(labels, dtype=object if mixed else None)


def _as_array(data: Schedule) -> xr.DataArray:
    if isinstance(data, xr.Dataset):
        if {"events", "exposure"} <= set(data.data_vars):
            return occurrence_exposure(data)
        for name in ("rate", "probability"):
            if name in data.data_vars:
                return data[name]
        if "age_bounds" in data.attrs:
            raise InputError(
                "This is a finished table, and a schedule is needed. Pass the rates that it was "
                "built from; read_rates gets them from an archive."
            )
        raise InputError(
            f"This Dataset holds {listing(data.data_vars)}. Pass a DataArray of rates or "
            "probabilities, or a Dataset with 'events' and 'exposure'."
        )
    if not isinstance(data, xr.DataArray):
        raise InputError(
            f"A schedule is an xarray DataArray, not a {type(data).__name__}. Read a file or a "
            "DataFrame with read_rates, read_probabilities or read_counts first."
        )
    if data.name is None and "probability" in str(data.attrs.get("long_name")):
        warnings.warn(
            "This schedule came from probabilities but has lost its name, so it is taken as rates. "
            'Say which it holds with .rename("probability") or .rename("rate").',
            stacklevel=2,
        )
    return data


def _check_dimensions(schedule: xr.DataArray, labels: dict[Hashable, pd.Index], dim: str) -> None:
    if schedule.dtype.kind not in "fiu":
        raise InputError(f"The schedule holds {schedule.dtype} values. Convert them to numbers.")
    if {"age", "entry_age"} <= set(schedule.dims):
        raise InputError("The schedule has both 'age' and 'entry_age'. Keep one of them.")
    for needed in (dim, "origin", "destination"):
        if needed not in schedule.dims:
            raise InputError(
                f"The schedule has no '{needed}' dimension; it has {listing(schedule.dims)}. "
                f"Rename one, or keep a single label with .sel({needed}=[...])."
            )
    if dim == "entry_age" and "duration" not in schedule.dims:
        raise InputError("A select table needs a 'duration' dimension beside 'entry_age'.")
    for name in schedule.dims:
        if not schedule.sizes[name]:
            raise InputError(
                f"The schedule's {show(name)} dimension is empty. Check the selection."
            )
        if name in SCHEDULE_DIMS and name not in labels:
            raise InputError(f"The schedule's '{name}' has no labels. Add them with assign_coords.")
        if name in labels and not (index := labels[name]).is_unique:
            twice = listing(index[index.duplicated()].unique())
            raise InputError(f"The schedule's {show(name)} lists {twice} twice. Keep one of each.")


def _age_bounds(
    labels: pd.Index, ends: xr.Variable | None, dim: str
) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = interval_bounds(labels.tolist())
    order = np.argsort(lower)
    if ends is not None and ends.dims == (dim,):
        upper = _read_here(ends).astype(float)
    elif pd.api.types.is_numeric_dtype(labels):
        check_no_skips(lower[order])
    check_joined(lower[order], upper[order])
    return lower, upper


def _read_here(labels: xr.Variable) -> np.ndarray:
    """Read labels that ``.chunk()`` has wrapped, without starting the user's scheduler."""
    cluster = sys.modules.get("distributed")
    if labels.chunks is None or (cluster and cluster.futures_of(labels.data)):
        return labels.values
    return labels.compute(scheduler="synchronous").values


def _duration_bounds(labels: pd.Index) -> np.ndarray:
    lower, upper = interval_bounds(labels.tolist(), "duration")
    order = np.argsort(lower)
    check_joined(lower[order], upper[order], "duration")
    if lower.min() != 0:
        raise InputError(
            f"The first duration is {show(lower.min())}. Durations are the lower bounds of "
            "intervals of time in the state, so they start at 0. Relabel them or add the first."
        )
    return lower


def _states(origins: pd.Index, destinations: pd.Index) -> tuple[list[Any], list[Any]]:
    live = origins.tolist()
    absorbing = [state for state in destinations.tolist() if state not in live]
    if len(live) + len(absorbing) > MAX_STATES:
        raise InputError(
            f"The schedule has {len(live) + len(absorbing)} states and the limit is {MAX_STATES}. "
            "Check that 'origin' and 'destination' hold states, or merge some."
        )
    spelling = {str(state).strip().casefold(): state for state in live}
    for state in absorbing:
        if (twin := spelling.get(str(state).strip().casefold())) is not None:
            raise InputError(
                f"The destination {show(state)} differs from the origin {show(twin)} only in case, "
                "spacing or type, and would be taken as an absorbing state. Write them alike."
            )
    for word in DEATH & set(spelling):
        state = show(spelling[word])
        warnings.warn(
            f"{state} is an origin, so it is a live state and its years count as lived. "
            f"To make it absorbing, use .drop_sel(origin={state}).",
            stacklevel=2,
        )
    return live, live + absorbing
