"""The prevalence and the mortality of the population that a multistate schedule generates."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ...core.errors import InputError, listing, show
from ...core.remedies import Code
from ...core.schedule import Chunks, Schedule, age_dim, is_probability, standardise
from ...core.schema import AGE_END, describe
from ...engine.labelled import Labelled
from ...inputs.intervals import age_intervals
from ...models.ordinary.arrays import per
from ..cohort import cohort


def implied_prevalence(
    rates: Schedule,
    *,
    radix: Labelled,
    age: ArrayLike | None = None,
    model: str | None = None,
    chunks: Chunks = None,
    **options: Any,
) -> xr.Dataset:
    """Give the prevalence and the mortality that a multistate schedule implies.

    They are those of the `cohort` that starts as `radix`. Given both, `sullivan` returns that
    cohort's expectancies.

    Parameters
    ----------
    rates : DataArray or Dataset
        Rates, probabilities or counts.
    radix : float, mapping or DataArray
        The people at the start, as for `cohort`.
    age : sequence of float, optional
        Every bound of the age groups, as for `prevalence`. By default the schedule's intervals.
    model : str, optional
        By default ``"continuous_time"`` for rates, and ``"duration_dependent"`` for probabilities.
    chunks, **options
        As for `cohort`.

    Returns
    -------
    Dataset
        ``share`` by ``age`` and ``state``: the state's share of the person-years lived in the age
        group, which is what a survey of that group estimates. ``rate``: deaths per person-year, as
        a schedule with the one live state ``"alive"``. Its coordinate ``ax`` holds the years lived
        in the group by those who die in it, which makes an ordinary table's person-years exact.

    Examples
    --------
    >>> import mslt_xr as mx
    >>> implied = mx.implied_prevalence(mx.example("illness"), radix={"healthy": 1})
    >>> population = mx.sullivan(implied)
    >>> implied.share.dims, population.e.dims
    (('age', 'state'), ('age', 'state'))
    """
    schedule = standardise(rates)
    if options.get("by_time_in_state"):
        raise InputError(
            "The shares are not by time in state.",
            "For that, use {cohort()} with {by_time_in_state}.",
            by_time_in_state=True,
        )
    if model is None:
        model = "duration_dependent" if is_probability(schedule) else "continuous_time"
    table = cohort(schedule, radix=radix, model=model, chunks=chunks, **options)
    steps = table["age"].values
    if table.attrs["open_ended"]:
        steps = np.append(steps, np.inf)
    bounds = _bounds(age, schedule[age_dim(schedule)].values, steps)

    starts = table["age"].rename(age="step")
    lower = xr.DataArray(bounds[:-1], {"age": bounds[:-1]})
    upper = lower.copy(data=bounds[1:])
    in_group = ((starts >= lower) & (starts < upper)).astype(float)

    def total(column: xr.DataArray) -> xr.DataArray:
        by_step = column.rename(age="step").where(starts < steps[-1], 0)
        return xr.dot(by_step, in_group, dim="step")

    years = total(table["L"])
    lived = years.sum("state", skipna=False)
    deaths = total(_deaths(table))
    alive = table["l"].sum("state", skipna=False).sel(age=lower["age"].values)
    ax = _years_of_the_dying(alive, lived, deaths.sum("destination", skipna=False), upper - lower)

    share = per(years, lived).transpose(..., "age", "state")
    share.attrs = describe("share of the age group's person-years lived in the state", "1")
    rate = per(deaths, lived).expand_dims(origin=["alive"]).rename("rate")
    rate = standardise(rate.assign_coords({AGE_END: upper})).isel(duration=0, drop=True)
    rate = rate.where(rate["destination"] != "alive", 0)
    ax = ax.transpose(..., "age")
    ax.attrs = describe("mean years lived in the interval by those who die in it", "year")
    return xr.Dataset({"rate": rate, "share": share}).assign_coords(ax=ax.variable)


def _bounds(age: ArrayLike | None, own_ages: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Give the groups' bounds, each of which is a bound of the cohort's steps."""
    if age is None:
        wanted = np.unique([steps[0], *own_ages[own_ages > steps[0]], steps[-1]])
    else:
        groups = age_intervals(age)
        wanted = np.append(groups.lower, groups.upper[-1])
    matches = np.isclose(wanted[:, None], steps, rtol=0, atol=1e-6)
    for bound in wanted[~matches.any(axis=1)]:
        if not steps[0] < bound < steps[-1]:
            raise InputError(
                f"The age groups have the bound {show(bound)}, and the cohort runs from "
                f"{show(steps[0])} to "
                f"{show(steps[-1])}.",
                "Keep the bounds within that, or to follow it to its end, pass {open_ended}.",
                open_ended=True,
            )
        raise InputError(
            f"The age groups have the bound {show(bound)}, and steps start at {listing(steps)}.",
            "Use those, or split the rates with {}.",
            Code(f"tabulate(rates, age=[..., {show(bound)}, ...])"),
        )
    return steps[matches.argmax(axis=1)]


def _deaths(table: xr.Dataset) -> xr.DataArray:
    """Give the number who enter each absorbing state in each step."""
    absorbed = table["d"].isel(destination=slice(table.sizes["state"], None))
    if not absorbed.sizes["destination"]:
        return xr.zeros_like(table["l"].sum("state")).expand_dims(destination=["dead"])
    return absorbed.sum("origin", skipna=False)


def _years_of_the_dying(
    alive: xr.DataArray, lived: xr.DataArray, deaths: xr.DataArray, width: xr.DataArray
) -> xr.DataArray:
    """Solve ``L = n (l - d) + a d`` for a. Where hardly anybody dies, rounding can throw it out."""
    by_survivors = width.where(np.isfinite(width), 0) * (alive - deaths)
    ax = per(lived - by_survivors, deaths).clip(0, width)
    return ax.where(deaths > 0, width / 2)
