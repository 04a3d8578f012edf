"""The exact means of a schedule of rates over other cells."""

import numpy as np
import xarray as xr

from ...core.checks import Labels, diagonal
from ...core.errors import InputError, show, warn_of_accuracy
from ...core.schedule import Schedule, age_dim, is_probability, standardise
from ...core.schema import AGE_END, DURATION_END
from ..intervals import Intervals
from ..schedules.validation import check_cells, checked

_ROUNDING = 1e-9


def regrid(rates: Schedule, ages: Intervals | None, durations: Intervals | None) -> xr.DataArray:
    """Average a schedule over new intervals. None keeps the schedule's own."""
    schedule = standardise(rates)
    if is_probability(schedule):
        raise InputError(
            "tabulate averages rates, and a probability belongs to its own step.",
            "Convert the probabilities with {to_rates()} first.",
        )
    if schedule.chunks is None:
        schedule = checked(schedule, "tabulate")
    dim, labels = age_dim(schedule), Labels.of(schedule)
    old_ages = Intervals(labels.ages, labels.age_ends)
    old_durations = Intervals(labels.durations, np.append(labels.durations[1:], np.inf))
    end_attributes = None if ages else schedule[AGE_END].attrs  # a doubt about the last age stays
    ages, new_durations = ages or old_ages, durations or old_durations
    sizes = {dim: len(ages.lower), "duration": len(new_durations.lower)}
    if schedule.chunks is None:
        check_cells("The schedule", dict(schedule.sizes) | sizes)
    else:
        schedule = schedule.chunk(dict.fromkeys(schedule.dims[-4:], -1))

    weights = {
        "by_age": _overlaps(old_ages, ages, "age"),
        "by_duration": _overlaps(old_durations, new_durations, "duration"),
        "needed": labels.within_reach(),
    }
    cell = list(schedule.dims[-4:])
    means = xr.apply_ufunc(
        _average,
        schedule,
        kwargs=weights,
        input_core_dims=[cell],
        output_core_dims=[cell],
        exclude_dims=set(sizes),
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": sizes},
    )
    bounds = {
        dim: (dim, ages.lower),
        AGE_END: (dim, ages.upper, end_attributes),
        "duration": new_durations.lower,
        DURATION_END: ("duration", new_durations.upper),
    }
    means = standardise(means.assign_coords(bounds))
    return means if durations or "duration" in rates.dims else means.isel(duration=0, drop=True)


def _overlaps(old: Intervals, new: Intervals, what: str) -> np.ndarray:
    """Give the years that each new interval shares with each old one."""
    # Bounds that are rounded to a usable step may miss the old ones by a tenth of an interval.
    slack = (old.averaged_to - old.lower) / 10 + _ROUNDING
    first, last = old.lower[0] - slack[0], old.upper[-1] + slack[-1]
    starts, ends = np.maximum(new.lower, old.lower[0]), np.minimum(new.averaged_to, old.upper[-1])
    if new.lower[0] < first or new.averaged_to[-1] > last or (ends <= starts).any():
        raise InputError(
            f"The schedule has rates from age {show(old.lower[0])} to {show(old.upper[-1])}, and "
            f"the new intervals need them from {show(new.lower[0])} to "
            f"{show(new.averaged_to[-1])}.",
            "Keep the bounds in {age} within the schedule's.",
        )
    if new.is_open and old.lower[-1] <= new.lower[-1] + slack[-1]:
        starts[-1], ends[-1] = old.lower[-1], old.averaged_to[-1]
    elif new.is_open:
        warn_of_accuracy(
            f"The schedule's rates go on changing until {what} {show(old.lower[-1])}, but the open "
            f"interval from {show(new.lower[-1])} takes their mean up to "
            f"{show(new.averaged_to[-1])} for ever.",
            "To keep the later rates, let {}= list bounds up to {} or beyond.",
            what,
            show(old.lower[-1]),
        )
    shared = np.minimum(ends[:, None], old.upper) - np.maximum(starts[:, None], old.lower)
    return np.where(shared > _ROUNDING, shared, 0)


def _average(
    rates: np.ndarray, by_age: np.ndarray, by_duration: np.ndarray, needed: np.ndarray
) -> np.ndarray:
    """Average ``[..., age, duration, origin, destination]`` over the cells that have a rate."""

    def total(values: np.ndarray) -> np.ndarray:
        return np.einsum("xa,ud,...adij->...xuij", by_age, by_duration, values, optimize=True)

    rates = np.where(diagonal(rates.shape), 0, rates)
    usable = np.isfinite(rates) & (rates >= 0)
    # A bad rate in lazy input must not vanish into a mean. As NaN, the models will refuse it.
    spoilt = total((~usable & needed[..., None, None]).astype(float)) > 0
    area = total(usable.astype(float))
    return total(np.where(usable, rates, 0)) / np.where((area > 0) & ~spoilt, area, np.nan)
