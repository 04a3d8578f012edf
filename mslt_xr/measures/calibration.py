"""Scaling deaths at each age, so that a cohort survives as in an ordinary life table."""

import json
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import Labels, first_cell, strata_labels, stratum_at
from ..core.errors import InputError, listing, show, warn_of_accuracy
from ..core.hazards import multiply_hazards
from ..core.meaning import record_meaning
from ..core.record import stating
from ..core.schedule import Schedule, age_dim, is_probability, standardise, strata_of
from ..core.schema import AGE_END, EXACT_MODEL
from ..engine.labelled import Labelled, at_age, match_strata, radix_by_time_in_state
from ..inputs.state_labels import means_death
from ..models.ordinary import ordinary_table
from .cohort import cohort

#: The error in each interval's hazard that is aimed at, and the most that is accepted.
_AIM, _ACCEPTED = 1e-10, 1e-7
_MOST_ROUNDS = 100
#: A target that needs deaths this many times as high is out of reach, or in another unit.
_HIGHEST_FACTOR = 1000
_CELL = ["age", "duration", "origin", "destination"]


def calibrate(
    rates: Schedule, target: Schedule, *, radix: Labelled | None = None, preserve: Any = ()
) -> xr.DataArray:
    """Scale deaths at each age, so that the cohort survives as in an official life table.

    One factor at each age multiplies every state's death rates, at every duration, so the ratios
    between states stay. Other moves are not changed. Each stratum and draw has its own factors.

    Parameters
    ----------
    rates : DataArray or Dataset
        A schedule, counts, a fit, or draws of one. Lazy input stays lazy. Probabilities are
        scaled as in `scale_risks`.
    target : DataArray or Dataset
        Rates, probabilities or counts with one live state, their `ordinary_table`, or death rates
        by ``age`` alone. It must
        cover the ages of `rates`; within a wider interval its rate is taken as constant. In an
        open last age of `rates`, the years left to live are matched.
    radix : mapping, DataArray or Dataset, optional
        The people at the first age, as for `cohort`: a `prevalence` will do. It is needed where
        there are several live states.
    preserve : sequence of (origin, destination), optional
        Moves that keep the clock running.

    Returns
    -------
    DataArray
        A schedule of the same kind and cells. With that radix, ``cohort(..., model=
        "continuous_time")`` has the target's survivors; for probabilities, its default model.

    Examples
    --------
    >>> rates = mx.example("illness")
    >>> official = mx.tabulate({("alive", "dead"): 0.02}, age=[50, 100])
    >>> scaled = mx.calibrate(rates, official, radix={"healthy": 1})
    >>> table = mx.cohort(scaled, radix={"healthy": 1}, model="continuous_time")
    >>> round(float(table.l.sel(age=75).sum()), 6)  # exp(-0.5)
    0.606531
    """
    schedule = standardise(rates)
    labels = Labels.of(schedule)
    if radix is None and len(labels.live) > 1:
        raise InputError(
            "Survival depends on the states that people start in.",
            "Give their shares, or a prevalence, as in {radix}.",
            radix={labels.live[0]: 1},
        )
    check_deaths(schedule)
    wanted = match_strata(target_hazards(target, schedule), schedule, "The target")
    people = at_age(1 if radix is None else radix, None, labels.ages[0])
    people = radix_by_time_in_state(people, schedule, 0).rename(duration="time_in_state")
    people = match_strata(people, wanted, "radix")
    template = schedule.isel(dict.fromkeys(strata_of(schedule), 0), drop=True)
    template = template.copy(data=np.zeros(template.shape))
    strata = strata_labels(wanted) | strata_labels(people.isel(time_in_state=0))
    strata |= strata_labels(schedule)
    shape = [len(own) for own in strata.values()]
    places = np.reshape([stratum_at(strata, at) for at in np.ndindex(*shape)], shape)
    scaled = xr.apply_ufunc(
        partial(_calibrate_block, template, people["time_in_state"].values, preserve),
        schedule.chunk(dict.fromkeys(_CELL, -1)) if schedule.chunks else schedule,
        wanted,
        people,
        xr.DataArray(places, dims=list(strata)),
        input_core_dims=[_CELL, ["age"], ["time_in_state", "origin"], []],
        output_core_dims=[_CELL],
        join="override",
        dask="parallelized",
        output_dtypes=[float],
    )
    scaled = scaled.assign_coords(schedule.coords).rename(schedule.name)
    scaled = record_meaning(scaled.drop_attrs(deep=False).assign_attrs(schedule.attrs))
    return scaled if "duration" in rates.dims else scaled.isel(duration=0, drop=True)


def check_deaths(schedule: xr.DataArray) -> None:
    """Refuse a standard schedule whose absorbing states are not all deaths, by age."""
    absorbing = schedule["destination"].values[schedule.sizes["origin"] :].tolist()
    if not absorbing or age_dim(schedule) != "age":
        raise InputError(
            "Calibrating scales the deaths at each age, and this schedule has none by age.",
            "Give one with an absorbing state, and with 'age' for 'entry_age'.",
        )
    if any(map(means_death, absorbing)) and (other := [s for s in absorbing if not means_death(s)]):
        raise InputError(
            f"The absorbing state {listing(other)} is no death, and the target knows no other "
            "exit.",
            "Drop that destination or, if it is a cause of death, give it a name that says so.",
        )


def as_ordinary(target: Any) -> xr.Dataset:
    """Give the ordinary table of a target, which may be that table already."""
    if isinstance(target, xr.DataArray) and not {"origin", "destination"} & set(target.dims):
        target = target.drop_vars(["origin", "destination"], errors="ignore")
        target = target.expand_dims(origin=["alive"], destination=["dead"])
    is_table = getattr(target, "attrs", {}).get("model") == "ordinary"
    return (target if is_table else ordinary_table(target)).compute()


def target_hazards(target: Schedule, schedule: xr.DataArray) -> xr.DataArray:
    """Give the target's hazard over each age of a schedule; in an open one, 1 / years left."""
    table = as_ordinary(target)
    alive, years = (table[name].sum("state", skipna=False).transpose(..., "age") for name in "lT")
    lower, upper = schedule["age"].values, schedule[AGE_END].values
    bounds, is_open = alive["age"].values, bool(table.attrs["open_ended"])
    whole = len(bounds) == len(json.loads(table.attrs["age_bounds"]))
    # A closed table in which everybody dies says all that an open one would.
    end = np.inf if is_open or (not alive[..., -1].any() and np.isinf(upper[-1])) else bounds[-1]
    if not whole or lower[0] < bounds[0] - 1e-9 or upper[-1] > end + 1e-9:
        raise InputError(
            f"The target runs from age {show(bounds[0])} to {show(end)}, and the schedule from "
            f"{show(lower[0])} to {show(upper[-1])}.",
            "Give a whole target that covers those ages, or select fewer. If its last rate holds "
            "for ever, say so with {}.",
            stating(open_ended=True),
        )
    if bounds[-1] < min(lower[-1] - 5, 100):
        warn_of_accuracy(
            f"The target's last age is {show(bounds[-1])}+, so the calibrated death rate of the "
            f"whole cohort stops rising there, though the schedule goes on to {show(lower[-1])}.",
            "Give a target with older ages, or let the schedule's last age be open from there.",
        )
    with np.errstate(all="ignore"):
        l, T = alive.values, years.values
        rate = np.concatenate([-np.diff(np.log(l)) / np.diff(bounds), (l / T)[..., -1:]], axis=-1)
        ages = np.append(lower, upper[-1]) if np.isfinite(upper[-1]) else lower
        at = np.searchsorted(bounds, ages + 1e-9) - 1
        since = ages - bounds[at]
        survivors = l[..., at] * np.where(since > 1e-9, np.exp(-rate[..., at] * since), 1)
        hazards = -np.diff(np.log(survivors))
        if np.isinf(upper[-1]):
            died = l[..., at[-1]] - survivors[..., -1]
            lived = np.where(died > 0, died / rate[..., at[-1]], l[..., at[-1]] * since[-1])
            last = survivors[..., -1] / (T[..., at[-1]] - lived)
            hazards = np.concatenate([hazards, last[..., None]], axis=-1)
    kept = alive.isel(age=0, drop=True)
    return xr.DataArray(hazards, kept.coords, [*kept.dims, "age"])


def hazards_in(alive: np.ndarray, last_years: np.ndarray, is_open: bool) -> np.ndarray:
    """Give a cohort's hazards as `target_hazards` does, from its survivors at the age bounds."""
    with np.errstate(all="ignore"):
        closed = -np.diff(np.log(alive))
        last = (alive[..., -1] / last_years)[..., None]
    return np.concatenate([closed, last], axis=-1) if is_open else closed


def find_factors(
    hazards_under: Callable[[np.ndarray], np.ndarray], wanted: np.ndarray, ages: Any, places: Any
) -> np.ndarray:
    """Find the factors on deaths, by ``[stratum, age]``, under which the hazards are `wanted`.

    A hazard is nearly proportional to its own age's factor, and depends a little on earlier ones,
    which change who is left. So all ages are corrected together, over and over.
    """
    factors = np.where(wanted > 0, 1.0, 0.0)
    missed = np.where(np.isfinite(wanted), 1.0, np.inf)
    for _ in range(_MOST_ROUNDS if np.isfinite(missed).all() else 0):
        hazards = hazards_under(factors)
        missed = np.abs(hazards - wanted) / np.maximum(wanted, 1)
        hopeless = (wanted > 0) & ~(hazards > 0) | (factors > _HIGHEST_FACTOR)
        if hopeless.any() or missed.max() < _AIM:
            missed = np.where(hopeless, np.inf, 0) if hopeless.any() else missed
            break
        factors = factors * np.minimum(wanted / np.where(wanted > 0, hazards, 1), 4)
    if (bad := ~(missed < _ACCEPTED)).any():
        stratum, age = first_cell(bad)
        raise InputError(
            f"No scaling of deaths reaches the target at age {show(ages[age])}{places[stratum]}, "
            f"where its hazard is {show(wanted[stratum, age])}: the schedule has too few people "
            "who can die there, or the target is missing or in another unit.",
            "Check both at that age, or leave it out.",
        )
    return factors


def with_deaths_scaled(values: np.ndarray, factors: np.ndarray, probability: bool) -> np.ndarray:
    """Multiply the deaths of a standard block by factors over ``[stratum, age]``."""
    live, states = values.shape[-2:]
    on_moves = np.where(np.arange(states) < live, 1.0, factors[..., None, None, None])
    if probability:
        return multiply_hazards(values, on_moves)
    return np.where(np.eye(live, states, dtype=bool), 0.0, values * on_moves)


def plain_cohorts(
    template: xr.DataArray, values: np.ndarray, radix: np.ndarray, times: Any, **options: Any
) -> xr.Dataset:
    """Follow ``radix[row, time in state, origin]`` exactly, through ``values[row, *template]``."""
    # pandas' indexes are not safe to share between threads.
    dims, template = ["row", *template.dims], template.copy(deep=True)
    schedule = xr.DataArray(values, template.coords, dims, template.name, template.attrs)
    labels = {"time_in_state": times, "origin": template["origin"].values}
    people = xr.DataArray(radix, labels, ["row", *labels])
    model = "duration_dependent" if is_probability(template) else EXACT_MODEL
    return cohort(record_meaning(schedule), radix=people, model=model, **options)


def at_bounds(table_ages: np.ndarray, template: xr.DataArray) -> np.ndarray:
    """Find a schedule's closed bounds of age among those of its table, which may be finer."""
    bounds = np.append(template["age"].values, template[AGE_END].values[-1])
    return np.searchsorted(table_ages, bounds[np.isfinite(bounds)] - 1e-9)


def _calibrate_block(
    template: xr.DataArray, times: np.ndarray, preserve: Any, *arrays: np.ndarray
) -> np.ndarray:
    cores = [array.shape[array.ndim - n :] for array, n in zip(arrays, (4, 1, 2, 0), strict=True)]
    shape = np.broadcast_shapes(
        *(a.shape[: a.ndim - len(c)] for a, c in zip(arrays, cores, strict=True))
    )
    values, wanted, radix, places = (
        np.broadcast_to(array, (*shape, *core)).reshape(-1, *core)
        for array, core in zip(arrays, cores, strict=True)
    )
    probability, is_open = is_probability(template), np.isinf(template[AGE_END].values[-1])

    def hazards_under(factors: np.ndarray) -> np.ndarray:
        scaled = with_deaths_scaled(values, factors, probability)
        table = plain_cohorts(template, scaled, radix, times, preserve=preserve)
        alive = table["l"].values.sum(axis=-1)[:, at_bounds(table["age"].values, template)]
        return hazards_in(alive, table["T"].values[:, -1].sum(axis=-1), is_open)

    factors = find_factors(hazards_under, wanted, template["age"].values, places)
    return with_deaths_scaled(values, factors, probability).reshape(*shape, *cores[0])
