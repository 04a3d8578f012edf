"""From rates by calendar year to the rates that a birth cohort lives through."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..core.bounds import interval_bounds, parse_interval
from ..core.checks import Labels
from ..core.errors import InputError, check_choice, first_bad, listing, show
from ..core.remedies import Code, Option
from ..core.schedule import Schedule, is_probability, standardise
from ..core.schema import AGE_END
from .intervals import ROUNDING, YEAR_END, Intervals


def birth_cohorts(rates: Schedule, *, birth_year: ArrayLike, beyond: str = "error") -> xr.DataArray:
    """Follow birth cohorts through rates by calendar year: at age x, those of ``birth_year + x``.

    Parameters
    ----------
    rates : DataArray or Dataset
        Rates, probabilities or counts with a dimension ``year``: single years, the first years of
        equal groups, or labels such as ``"1990-1994"``. A coordinate ``year_end`` gives upper
        bounds. Lazy input stays lazy.
    birth_year : float or sequence of float
        The cohorts, each born on 1 January of its year. 1940.5 is born in the middle of 1940.
    beyond : {"error", "nearest", "trim"}
        What to do at ages that a cohort reaches before the first year of the data, or after the
        last: refuse; use the rates of that first or last year; or keep only the ages that all the
        cohorts live through within the data.

    Returns
    -------
    xarray.DataArray
        A schedule with ``birth_year`` in place of ``year``. An age interval is split wherever a
        cohort passes into another year, or group of years, within it. An open last interval is not:
        it keeps the rates of the year in which the cohort reaches it.

    Examples
    --------
    >>> import xarray as xr
    >>> import mslt_xr as mx
    >>> level = xr.DataArray([0.03, 0.02, 0.01], {"year": [2000, 2001, 2002]})
    >>> periods = mx.tabulate({("alive", "dead"): level}, age=[60, 61, 62])
    >>> cohorts = mx.birth_cohorts(periods, birth_year=[1940, 1941])
    >>> cohorts.sel(origin="alive", destination="dead").values.tolist()
    [[0.03, 0.02], [0.02, 0.01]]
    """
    check_choice("value of beyond", beyond, ["error", "nearest", "trim"])
    schedule = standardise(rates)
    _check_dimensions(schedule)
    born = _birth_years(birth_year)
    years, order = periods_of(schedule)
    given_ages = Intervals(schedule["age"].values, schedule[AGE_END].values)
    ages = _split(given_ages, years, born)
    ages = _within_the_data(ages, years, born, beyond)

    interval = given_ages.holding(ages.lower)
    whole = (ages.lower == given_ages.lower[interval]) & (ages.upper == given_ages.upper[interval])
    if is_probability(schedule) and not whole.all() and not _on_steps(ages, schedule):
        raise InputError(
            "A cohort passes into another year within the age interval from "
            f"{show(given_ages.lower[interval[~whole][0]])}, and a probability cannot be split.",
            "Convert the probabilities with {to_rates()} first.",
        )
    in_year = order[years.holding(born[:, None] + ages.lower)]
    cells = {
        "year": xr.Variable(("birth_year", "age"), in_year),
        "age": xr.Variable("age", interval),
    }
    same_end = ages.upper[-1] == given_ages.upper[-1]  # then it stays a guess, if it was one
    ends = ("age", ages.upper, schedule[AGE_END].attrs if same_end else None)
    bounds = {"birth_year": born, "age": ages.lower, AGE_END: ends}
    dims = ["birth_year" if dim == "year" else dim for dim in schedule.dims]
    cohorts = standardise(_follow(schedule, cells).assign_coords(bounds).transpose(*dims))

    if "ax" in rates.coords and "age" in rates["ax"].dims:
        by_age = np.argsort(interval_bounds(rates.indexes["age"].tolist())[0])
        ax = _follow(rates["ax"].isel(age=by_age), cells).variable
        cohorts = cohorts.assign_coords(ax=ax.where(xr.Variable("age", whole)))
    return cohorts if "duration" in rates.dims else cohorts.isel(duration=0, drop=True)


def _follow(array: xr.DataArray, cells: dict[str, xr.Variable]) -> xr.DataArray:
    """Pick each cohort's cells, without the labels of the periods."""
    outdated = [name for name, labels in array.coords.items() if {*cells} & {*labels.dims}]
    return array.drop_vars(outdated).isel(cells, missing_dims="ignore")


def _check_dimensions(schedule: xr.DataArray) -> None:
    if "year" not in schedule.indexes or "birth_year" in schedule.coords:
        raise InputError(
            "birth_cohorts needs a labelled dimension 'year' and none called 'birth_year', and the "
            f"schedule has {listing(schedule.dims)}.",
            "If calendar time has another name, rename it, as in {}.",
            Code(".rename(period='year')"),
        )
    if "entry_age" in schedule.dims:
        raise InputError(
            "birth_cohorts needs rates by attained age.",
            "In a select table it is not clear whether 'year' is that of entry or the current one.",
        )


def _birth_years(birth_year: Any) -> np.ndarray:
    born = np.atleast_1d(birth_year)
    if born.ndim > 1 or born.dtype.kind not in "iuf" or not born.size or np.isnan(born).any():
        raise InputError(
            f"birth_year is {show(birth_year)}.",
            "Give a year, or a list such as range(1940, 1950).",
        )
    if len(np.unique(born)) < len(born):
        raise InputError("birth_year lists a year twice.", "Keep one of each.")
    return born


def periods_of(schedule: xr.DataArray) -> tuple[Intervals, np.ndarray]:
    """Give the periods in the order of time, and their positions in the schedule."""
    labels = schedule.indexes["year"].tolist()
    stated = []
    for label in labels:
        try:
            stated.append(parse_interval(label))
        except ValueError:
            raise InputError(
                f"The year {show(label)} is not a calendar year.",
                "Write it like 1990 or '1990-1994'.",
            ) from None
    order = np.argsort([start for start, _ in stated])
    lower, upper = np.array(stated)[order].T

    if YEAR_END in schedule.coords and schedule[YEAR_END].dims == ("year",):
        upper = schedule[YEAR_END].values[order].astype(float)
    elif np.isnan(upper).all():
        upper = lower + _common_width(lower)
    elif len(lower) > 1 and (upper[:-1] - 1 == lower[1:]).all():
        upper = upper - 1  # "1990-1995, 1995-2000" names exact bounds
    upper = np.where(np.isnan(upper), lower + 1, upper)
    if (at := first_bad(upper[:-1] > lower[1:] + ROUNDING)) is not None:
        raise InputError(
            f"The years {show(labels[order[at]])} and {show(labels[order[at + 1]])} overlap.",
            "Keep periods that follow one another.",
        )
    return Intervals(lower, upper), order


def _common_width(starts: np.ndarray) -> float:
    widths = np.diff(starts)
    if len(widths) and np.ptp(widths) > ROUNDING:
        widest = widths.argmax()
        raise InputError(
            f"The years go from {show(starts[widest])} to {show(starts[widest + 1])}, and "
            f"elsewhere in steps of {show(widths.min())}.",
            "Add the missing years. If they are groups of unequal width, give their upper bounds "
            "as a coordinate 'year_end'.",
        )
    return widths[0] if len(widths) else 1


def _split(ages: Intervals, years: Intervals, born: np.ndarray) -> Intervals:
    """Cut the closed age intervals wherever any cohort passes a bound of the periods."""
    crossings = np.unique((np.union1d(*years)[:, None] - born).round(9))
    last_closed = ages.upper[-1] if np.isfinite(ages.upper[-1]) else ages.lower[-1]
    crossings = crossings[(crossings > ages.lower[0]) & (crossings < last_closed)]
    interval = ages.holding(crossings)
    clear = (
        np.minimum(crossings - ages.lower[interval], ages.upper[interval] - crossings) > ROUNDING
    )
    lower = np.union1d(ages.lower, crossings[clear])
    return Intervals(lower, np.append(lower[1:], ages.upper[-1]))


def _on_steps(ages: Intervals, schedule: xr.DataArray) -> bool:
    """Tell whether the probabilities have a step of their own, which the ages do not cut."""
    step = Labels.of(schedule).step
    if step is None:
        return False
    steps = (ages.upper - ages.lower)[np.isfinite(ages.upper)] / step
    return bool(np.allclose(steps, steps.round()))


def _within_the_data(ages: Intervals, years: Intervals, born: np.ndarray, beyond: str) -> Intervals:
    """Apply `beyond` to the ages that a cohort reaches outside the periods."""
    reached = born[:, None] + ages.lower
    early = reached < years.lower[0] - ROUNDING
    late = reached > years.upper[-1] - ROUNDING
    outside = early | late
    kept = ~outside.any(axis=0) if beyond == "trim" else np.full(len(ages.lower), True)
    in_gap = kept & ~late & (reached > years.upper[years.holding(reached)] - ROUNDING)

    def first(marked: np.ndarray) -> str:
        cohort, age = np.argwhere(marked)[0]
        return (
            f"The cohort born in {show(born[cohort])} reaches age {show(ages.lower[age])} in "
            f"{show(reached[cohort, age])}"
        )

    covered = f"the rates run from the start of {show(years.lower[0])} to that of "
    covered += show(years.upper[-1])
    if in_gap.any():
        raise InputError(f"{first(in_gap)}, which the rates skip.", "Add the missing years.")
    if beyond == "error" and outside.any():
        raise InputError(
            f"{first(outside)}, and {covered}.",
            "Pass {beyond} to keep the ages within the data, or {} to go on at the rates of the "
            "first or last year, or add projected years.",
            Option("beyond", "nearest"),
            beyond="trim",
        )
    if not kept.any():
        raise InputError(
            f"There is no age that every cohort from {show(born.min())} to {show(born.max())} "
            f"reaches within the data: {covered}.",
            "Ask for fewer cohorts, or others.",
        )
    return Intervals(ages.lower[kept], ages.upper[kept])
