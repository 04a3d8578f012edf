"""The standard form of a schedule. Lazy values are not read here, so lazy input stays lazy."""

import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from xarray.indexes import PandasIndex

from .axes import DEATH as DEATH
from .axes import (
    WHY_GUESSED,
    Ages,
    came_through_pandas,
    check_dimensions,
    duration_bounds,
    read_ages,
    read_states,
)
from .bounds import GREAT_AGE, check_sizes, warn_of_great_ages
from .bounds import MAX_LIVE_STATES as MAX_LIVE_STATES
from .bounds import MAX_STATES as MAX_STATES
from .errors import InputError, check_choice, listing, show
from .fingerprint import Fingerprint, take_fingerprint, usual_steps
from .joins import question_added_cells, question_lost_durations, question_renamed_states
from .kind import kind_of, likeness_of
from .record import PROBABILITY, RATE, UNCHANGED, Record, read_record, write_record
from .remedies import Code
from .schema import (
    AGE_END,
    COORDINATES,
    DEFAULT_END,
    DURATION_END,
    SCHEDULE_DIMS,
    STEP_WIDTH,
    describe,
)
from .step_length import Step, on_one_step, read_step

Schedule = xr.DataArray | xr.Dataset
Chunks = str | Mapping[Any, Any] | None


_DESCRIPTIONS = {
    RATE: describe("transition rate", "1/year"),
    PROBABILITY: describe("one-step transition probability", "1"),
}


class Arranged(NamedTuple):
    """A schedule's values and bounds in the standard order, before its meaning is read."""

    given: xr.DataArray
    values: Any  # [*strata, age, duration, origin, destination], plain or lazy
    ages: Ages
    age_order: np.ndarray  # where each age is in `given`
    durations: np.ndarray
    duration_ends: np.ndarray  # as the labels state them or suggest
    duration_order: np.ndarray  # where each duration is in `given`
    live: list[Any]
    states: list[Any]
    record: Record
    from_pandas: bool


def age_dim(schedule: Schedule) -> str:
    """Name the age dimension: ``entry_age`` in a select table, otherwise ``age``."""
    return "entry_age" if "entry_age" in schedule.dims else "age"


def strata_of(data: Schedule) -> tuple[Hashable, ...]:
    """Name the dimensions that are strata."""
    return tuple(dim for dim in data.dims if dim not in SCHEDULE_DIMS)


def is_probability(schedule: Schedule) -> bool:
    """Tell one-step probabilities from rates, in a standard schedule."""
    return isinstance(schedule, xr.DataArray) and schedule.name == "probability"


def occurrence_exposure(counts: xr.Dataset) -> xr.DataArray:
    """Divide events by exposure, so that every unusable cell gives an unusable rate.

    No exposure gives NaN, or inf if there are events. A negative count gives a negative rate.
    """
    events, exposure = counts["events"], counts["exposure"]
    rates = events / exposure.where((exposure > 0) & np.isfinite(exposure))
    rates = rates.where(~((exposure == 0) & (events > 0)), np.inf)
    least = xr.where(events < exposure, events, exposure)
    rates = rates.where(~(least < 0), least).rename("rate")
    rates.encoding[UNCHANGED] = 1  # no join has taken cells away
    return rates


def standardise(data: Schedule, copy: bool = False) -> xr.DataArray:
    """Put a schedule, or counts, in the one form that the calculations take.

    The result is float64 with dimensions ``(*strata, age, duration, origin, destination)``, or
    ``entry_age`` for ``age``. Bounds are sorted numbers, with the upper ones in ``age_end``.
    ``destination`` holds the origins in their order, then the absorbing states. It is named
    "rate" or "probability", and carries `Record`; probabilities all cover one step, or the age
    intervals. The values are not checked: see `checks`. A result that keeps its schedule asks for
    a `copy`, which will not change with the user's array.
    """
    parts = arrange(data, copy)
    given, values, record = parts.given, parts.values, parts.record
    ages, ends, durations = parts.ages.lower, parts.ages.upper, parts.durations
    fingerprint = fingerprint_of(values, parts.ages, durations)
    likeness = likeness_of(given, record, fingerprint)
    kind = kind_of(given, record, likeness, parts.from_pandas)

    step, width = Step(), None
    if kind == PROBABILITY:
        step = read_step(given, ages, ends, durations, record, likeness)
    if step.widths is not None:
        values, width = on_one_step(
            values, step.widths[parts.duration_order], ages, ends, durations
        )
    if fingerprint is None:  # lazy values are compared with the old one as they are computed
        fingerprint = record.fingerprint if kind == record.kind else None
    elif values is not parts.values:
        fingerprint = take_fingerprint(values, fingerprint.steps)
    record = record._replace(kind=kind, step=width or step.remembered, fingerprint=fingerprint)
    return assemble(parts._replace(values=values, record=record), width)


def fingerprint_of(values: Any, ages: Ages, durations: np.ndarray) -> Fingerprint | None:
    """Sample standard values, unless they are lazy."""
    if not isinstance(values, np.ndarray):
        return None
    return take_fingerprint(values, usual_steps(ages.upper - ages.lower, durations))


def arrange(data: Schedule, copy: bool = False, durations_meant: bool = False) -> Arranged:
    """Check a schedule's labels, and put its values in the standard order."""
    schedule = as_array(data)
    dim = age_dim(schedule)
    check_sizes(schedule.sizes)
    labels = dict(schedule.indexes)
    check_dimensions(schedule, labels, dim)
    record = read_record(schedule)
    from_pandas = came_through_pandas(schedule, record)
    ages, ends, why_guessed = read_ages(schedule, labels[dim], dim, record, from_pandas)
    durations, duration_ends = np.zeros(1), np.ones(1)
    if "duration" in labels:
        durations, duration_ends = duration_bounds(labels["duration"])
        if not durations_meant and schedule.name not in ("events", "exposure"):
            question_lost_durations(schedule, record, durations)
    question_added_cells(schedule, dim)
    question_renamed_states(schedule)
    live, states = read_states(labels["origin"], labels["destination"])
    # A schedule that was told of its ages once, or was extended on purpose, is not told again.
    if not (record.last_age and record.last_age[0] in ages):
        warn_of_great_ages(np.append(ages, ends[ends > 2 * GREAT_AGE]))
    if dim == "entry_age" and math.isinf(duration_ends.max()):
        record = record._replace(duration_limit=math.inf)
    if "weights" in data.attrs:
        record = record._replace(weights=str(data.attrs["weights"]))

    dims = (*strata_of(schedule), dim, "duration", "origin", "destination")
    values = schedule.variable if schedule.dims == dims else schedule.variable.set_dims(dims)
    position = {state: at for at, state in enumerate(labels["destination"].tolist())}
    listed = np.array([position.get(state, -1) for state in states])
    by_age, by_duration = np.argsort(ages), np.argsort(durations)
    for name, order in {dim: by_age, "duration": by_duration, "destination": listed}.items():
        if not np.array_equal(order, np.arange(values.sizes[name])):
            values = values.isel({name: order})
    if (listed < 0).any():
        values = values.where(xr.Variable("destination", listed >= 0))
    array = values.data
    if values.chunks is None:
        array = np.array(array, dtype=np.float64, order="C", copy=copy or None)
    return Arranged(
        given=schedule,
        values=array.astype(np.float64, copy=False),
        ages=Ages(ages[by_age], ends[by_age], why_guessed),
        age_order=by_age,
        durations=durations[by_duration],
        duration_ends=duration_ends[by_duration],
        duration_order=by_duration,
        live=live,
        states=states,
        record=record,
        from_pandas=from_pandas,
    )


def assemble(parts: Arranged, step_width: float | np.ndarray | None) -> xr.DataArray:
    """Label the values and write their record, which holds their kind."""
    dim, kind = age_dim(parts.given), str(parts.record.kind)
    axes: dict[str, Any] = {
        dim: (dim, parts.ages.lower),
        AGE_END: (dim, parts.ages.upper),
        "duration": ("duration", parts.durations),
        DURATION_END: ("duration", ends_of_durations(parts.durations, parts.record)),
        "origin": ("origin", label_array(parts.live)),
        "destination": ("destination", label_array(parts.states)),
    }
    if step_width is not None:
        axes[STEP_WIDTH] = ("duration",) * np.ndim(step_width), step_width
    dims = (*strata_of(parts.given), dim, "duration", "origin", "destination")
    if kind in parts.given.coords or kind in dims:
        raise InputError(
            f"The stratum {show(kind)} has the name of the schedule itself.",
            "Rename it with {}.",
            Code(f".rename({{{show(kind)}: ...}})"),
        )
    axes[kind] = dims, parts.values
    # Picking it from among its coordinates is much quicker than xarray's constructors, which align.
    schedule = coordinates(axes, parts.given)[kind]
    del schedule.coords[kind]
    schedule.attrs = dict(_DESCRIPTIONS[kind])
    if (end := parts.given.coords.variables[dim].attrs.get(DEFAULT_END)) is not None:
        schedule.coords.variables[dim].attrs[DEFAULT_END] = end
    last_age = float(parts.ages.lower[-1]), float(parts.ages.upper[-1])
    write_record(schedule, parts.record._replace(last_age=last_age, durations=len(parts.durations)))
    if parts.ages.why_guessed:
        schedule.coords.variables[AGE_END].attrs[WHY_GUESSED] = parts.ages.why_guessed
    return schedule


def ends_of_durations(durations: np.ndarray, record: Record) -> np.ndarray:
    """Give the upper bounds of sorted durations. The last is open, unless the record closes it."""
    return np.append(durations[1:], record.duration_limit or math.inf)


def restore_coordinates(data: xr.Dataset) -> xr.Dataset:
    """Make coordinates again of those that pandas or ``reset_coords`` turned into variables."""
    lost = [
        name for name in (AGE_END, DURATION_END, STEP_WIDTH, "duration") if name in data.data_vars
    ]
    return data.set_coords(lost) if lost else data


def coordinates(axes: Mapping[str, tuple[Any, Any]], *sources: Schedule) -> xr.Coordinates:
    """Join ``{name: (dims, labels)}`` to the sources' coordinates of strata, scalar ones included.

    The first source to have a name gives it. Nothing is aligned, which would take longer than a
    small table does, so the sources' strata must agree.
    """
    ours = {*SCHEDULE_DIMS, AGE_END, DURATION_END, STEP_WIDTH}
    variables: dict[Hashable, xr.Variable] = {}
    indexes: dict[Hashable, Any] = {}
    for source in sources:
        for name, variable in source.coords.variables.items():
            if name not in variables and not ours & {name, *variable.dims}:
                variables[name] = variable
        indexes = {name: i for name, i in source.xindexes.items() if name in variables} | indexes
    for name, (dims, labels) in axes.items():
        variables[name] = xr.Variable(dims, labels, COORDINATES.get(name))
        if dims == name:
            indexes[name] = PandasIndex.from_variables({name: variables[name]}, options={})
            variables |= indexes[name].create_variables(variables)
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


def as_array(data: Schedule) -> xr.DataArray:
    """Give the array of rates or probabilities that counts or a fit stand for."""
    if isinstance(data, xr.Dataset):
        data = restore_coordinates(data)
        if {"events", "exposure"} <= set(data.data_vars):
            return occurrence_exposure(data)
        for name in ("rate", "probability"):
            if name in data.data_vars:
                return data[name]
        if "age_bounds" in data.attrs:
            raise InputError(
                "This is a finished table, and a schedule is needed.",
                "Pass the rates that it was built from; {read_rates()} gets them from an archive.",
            )
        raise InputError(
            f"This Dataset holds {listing(data.data_vars)}.",
            "Pass a DataArray of rates or probabilities, or a Dataset with 'events' and "
            "'exposure'.",
        )
    if not isinstance(data, xr.DataArray):
        raise InputError(
            f"A schedule is an xarray DataArray, not a {type(data).__name__}.",
            "Read a file or a DataFrame with {read_rates()}, {read_probabilities()} or "
            "{read_counts()} first.",
        )
    return data
