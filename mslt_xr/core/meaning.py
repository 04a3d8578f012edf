"""Stating what a schedule means: `as_schedule` for users, `record_meaning` for our results."""

import math
from typing import Any, Literal, TypeVar

import numpy as np
import xarray as xr

from .axes import WHY_GUESSED, Ages
from .bounds import closed_ends, exact
from .errors import InputError, check_choice, show
from .fingerprint import Fingerprint, Likeness
from .kind import PLURALS, kind_of, likeness_of
from .record import PROBABILITY, RATE, UNCLEAR, read_record, write_record
from .schedule import (
    Arranged,
    age_dim,
    arrange,
    assemble,
    ends_of_durations,
    fingerprint_of,
    restore_coordinates,
)
from .schema import AGE_END, COORDINATES, DURATION_END, STEP_WIDTH
from .step_length import Step, read_step

Data = TypeVar("Data", xr.DataArray, xr.Dataset)

_KINDS = {plural: kind for kind, plural in PLURALS.items()} | {kind: kind for kind in PLURALS}


def as_schedule(
    data: Data,
    *,
    kind: Literal["rates", "probabilities"] | None = None,
    step: float | Literal["interval"] | None = None,
    open_ended: bool | None = None,
    last_duration: Literal["open", "closed"] | None = None,
    weights: str | Literal[False] | None = None,
) -> Data:
    """State what an array means, so that it keeps that meaning through xarray and netCDF.

    No value is changed. An option that is left out stays as the array has it.

    Parameters
    ----------
    data : DataArray or Dataset
        A schedule, or counts or a fit. Lazy input stays lazy.
    kind : {"rates", "probabilities"}, optional
        Rates are per person-year, and probabilities are for one step.
    step : float or "interval", optional
        The years that each probability covers. ``"interval"`` says that each covers its own
        duration interval or, without durations, its own age interval.
    open_ended : bool, optional
        Whether the last age interval is open. One that is closed here is as wide as the one before.
    last_duration : {"open", "closed"}, optional
        ``"open"`` applies the last duration's values until the table ends, and says that no
        durations were lost. ``"closed"``, for a select table with one live state, follows each
        entrant to the end of the last duration, which is as wide as the one before unless its
        label says otherwise.
    weights : str or False, optional
        The name of the survey weight behind counts, or False if they count people.

    Returns
    -------
    DataArray or Dataset
        An array laid out like the result of `read_rates`. A Dataset keeps its layout.

    Examples
    --------
    >>> import xarray as xr
    >>> import mslt_xr as mx
    >>> labels = {"age": [80, 85], "origin": ["alive"], "destination": ["dead"]}
    >>> yearly = xr.DataArray([[[0.1]], [[0.2]]], coords=labels)
    >>> yearly = mx.as_schedule(yearly, kind="probabilities", step=1, open_ended=True)
    >>> round(mx.markov(yearly).e.sel(entry_age=85).sum().item(), 6)
    4.5
    """
    if kind is not None:
        check_choice("kind of schedule", kind, list(_KINDS))
    check_choice("value of open_ended", open_ended, [None, True, False])
    check_choice("value of last_duration", last_duration, [None, "open", "closed"])
    if not (weights is None or weights is False or isinstance(weights, str)):
        raise InputError(f"weights is {show(weights)}; give the weight's name, or False for none.")

    parts = arrange(data, durations_meant=last_duration is not None)
    given, record, ages = parts.given, parts.record, _ended(parts.ages, open_ended)
    fingerprint = fingerprint_of(parts.values, ages, parts.durations)
    likeness = likeness_of(given, record, fingerprint)
    chosen = _KINDS[kind] if kind else kind_of(given, record, likeness, parts.from_pandas)
    if isinstance(data, xr.Dataset) and chosen != given.name:
        raise InputError(
            f"This Dataset gives {PLURALS[str(given.name)]}, not {PLURALS[chosen]}.",
            "Pass the one variable whose kind you mean to state.",
        )
    if likeness is Likeness.CONVERTED:
        record = record._replace(step=None)

    known = Step()
    if step is not None:
        known = _given_step(step, parts, chosen)
    elif chosen == PROBABILITY:
        known = read_step(given, ages.lower, ages.upper, parts.durations, record, likeness)
        if known.widths is not None:
            known = Step(known.widths[parts.duration_order])
    width: Any = known.widths
    if width is not None and (width == width[0]).all():
        width = float(width[0])
    remembered = known.remembered if width is None else UNCLEAR if np.ndim(width) else width
    record = record._replace(kind=chosen, step=remembered, fingerprint=fingerprint)
    if last_duration is not None:
        record = record._replace(duration_limit=_duration_limit(last_duration, parts))
    if weights is not None:
        record = record._replace(weights=weights or None)

    # Adding 0 clears negative zeros, which would pass for the trace of a logarithm.
    unlisted = np.eye(len(parts.live), len(parts.states), dtype=bool) & np.isnan(parts.values)
    values = np.where(unlisted, 0.0, parts.values + 0.0)
    schedule = assemble(parts._replace(values=values, ages=ages, record=record), width)
    if isinstance(data, xr.Dataset):
        return _restated(data, schedule, parts)
    schedule = schedule if "duration" in data.dims else schedule.isel(duration=0, drop=True)
    return _with_other_coordinates(schedule, data, parts)


def record_meaning(
    data: Data,
    *,
    step: float | None = None,
    weights: str | None = None,
    last_duration: Literal["open"] | None = None,
) -> Data:
    """Write the record of a schedule, counts or a fit that we have just made, in its own layout.

    The kind is in its name, and its ages are sorted numbers with an ``age_end``.
    """
    data = data.copy(deep=False)
    arrays = {data.name: data} if isinstance(data, xr.DataArray) else data.data_vars
    kind = PROBABILITY if PROBABILITY in arrays and RATE not in arrays else RATE
    record, dim = read_record(data), age_dim(data)
    if step is None and record.kind == kind:
        step = record.step
    record = record._replace(
        kind=kind, step=step, fingerprint=None, weights=weights or record.weights
    )
    if last_duration is not None:
        record = record._replace(duration_limit=math.inf)
    if AGE_END in data.coords and data[AGE_END].dims == (dim,) and data[dim].dtype.kind in "fiu":
        ages = Ages(data[dim].values.astype(float), data[AGE_END].values.astype(float), None)
        record = record._replace(last_age=(float(ages.lower[-1]), float(ages.upper[-1])))
        if kind in arrays and {dim, "origin", "destination"} <= set(arrays[kind].dims):
            record = record._replace(fingerprint=_sample_of(arrays[kind], ages))
    record = record._replace(durations=0)
    if kind in arrays and "duration" in arrays[kind].dims and data["duration"].dtype.kind in "fiu":
        ends = ends_of_durations(data["duration"].values.astype(float), record)
        data.coords[DURATION_END] = "duration", ends, COORDINATES[DURATION_END]
        record = record._replace(durations=len(ends))
    write_record(data, record)
    return data


def weighted_by(data: xr.DataArray | xr.Dataset) -> str | None:
    """Name the weight with which counts were made, if any."""
    return str(data.attrs["weights"]) if "weights" in data.attrs else read_record(data).weights


def _sample_of(array: xr.DataArray, ages: Ages) -> Fingerprint | None:
    if array.sizes["origin"] > array.sizes["destination"] or not array.size:
        return None
    array = array if "duration" in array.dims else array.expand_dims(duration=[0.0])
    array = array.transpose(..., age_dim(array), "duration", "origin", "destination")
    return fingerprint_of(array.data, ages, array["duration"].values)


def _ended(ages: Ages, open_ended: bool | None) -> Ages:
    if open_ended is None:
        return ages
    upper = closed_ends(ages.lower, ages.upper)
    if open_ended:
        upper[-1] = math.inf
    return Ages(ages.lower, upper, None)


def _given_step(step: Any, parts: Arranged, kind: str) -> Step:
    if kind != PROBABILITY:
        raise InputError(
            "The option step says what probabilities cover, and these are rates.",
            "Pass {kind} if they are not, or give step to the model.",
            kind="probabilities",
        )
    if isinstance(step, str):
        check_choice("step (it can also be a number of years):", step, ["interval"])
        if len(parts.durations) == 1:
            return Step()
        end = closed_ends(parts.durations, parts.duration_ends)[-1]
        bounds = [exact(bound) for bound in (*parts.durations, end)]
        return Step(np.diff(np.array(bounds, dtype=object)).astype(float))
    try:
        years = math.nan if isinstance(step, bool) or np.ndim(step) else float(step)
    except (TypeError, ValueError):
        years = math.nan
    if not 1e-6 < years < math.inf:
        raise InputError(f'step is {show(step)}; it must be a number of years, or "interval".')
    return Step(np.full(len(parts.durations), float(exact(years))))


def _duration_limit(last_duration: str, parts: Arranged) -> float:
    if last_duration == "open":
        return math.inf
    if age_dim(parts.given) != "entry_age" or len(parts.live) > 1:
        raise InputError(
            "A closed last duration is for a select table with one live state.",
            "In any other schedule the last duration is open: leave the option out.",
        )
    return float(closed_ends(parts.durations, parts.duration_ends)[-1])


def _with_other_coordinates(
    schedule: xr.DataArray, data: xr.DataArray, parts: Arranged
) -> xr.DataArray:
    """Put back what the user keeps along the ages, such as the years lived by those who die."""
    dim = age_dim(schedule)
    others = {
        name: variable.isel({dim: parts.age_order})
        for name, variable in data.coords.variables.items()
        if dim in variable.dims
        and name not in (*schedule.coords, "duration", STEP_WIDTH)
        and not {"duration", "origin", "destination"} & set(variable.dims)
    }
    return schedule.assign_coords(others)


def _restated(data: xr.Dataset, schedule: xr.DataArray, parts: Arranged) -> xr.Dataset:
    """Give a Dataset the ages, step and record of the standard schedule that it makes."""
    dim = age_dim(schedule)
    data = restore_coordinates(data).drop_vars([AGE_END, DURATION_END, STEP_WIDTH], errors="ignore")
    data = data if "duration" in data.dims else data.drop_vars("duration", errors="ignore")
    orders = {dim: parts.age_order, "duration": parts.duration_order}
    data = data.isel(orders, missing_dims="ignore")
    timed = ["duration", DURATION_END] if "duration" in data.dims else []
    for name in {dim, AGE_END, STEP_WIDTH, *timed} & set(schedule.coords):
        data.coords[name] = schedule[name].dims, schedule[name].values, COORDINATES[name]
    data = data.copy(deep=False)
    record = read_record(schedule)
    write_record(data, record)
    if why_guessed := schedule[AGE_END].attrs.get(WHY_GUESSED):
        data[AGE_END].attrs[WHY_GUESSED] = why_guessed
    data.attrs.pop("weights", None)
    return data.assign_attrs(weights=record.weights) if record.weights else data
