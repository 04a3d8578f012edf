"""Choosing the report's figures. With many strata, each draws a few and says so."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .. import plot
from ..core.errors import listing
from ..core.schedule import age_dim
from ..fitting.checks.coefficients import coefficient_table
from ..fitting.checks.record import EXPOSURE, is_weighted, kind_of_check, on_own_cells
from ..fitting.intervals import DRAW
from ..plot.files import ends_of, first_occupancy, strata_in, take_from, trend_of
from ..plot.graph import DIRECT
from ..plot.parts.data import state_dim
from .years import Ages, age_of, years_at

#: A figure's caption, and the function that draws it.
Planned = tuple[str, Callable[..., Any]]

_MOST_PANELS = 12
CHECKS = {
    "compare_fits": "The comparison of two fits.",
    "observed_expected": "The numbers observed, against those that the fit expects.",
    "aalen_johansen": "The share in each state, estimated without a model.",
}


def _few(data: Any, dims: list[Any], most: int) -> tuple[dict[Any, Any], str]:
    """Cut dimensions down to `most` combinations, and say so. A trend keeps its two ends."""
    trend = trend_of(data)
    places = ends_of(data, trend if trend in dims else None)
    sizes = {dim: 2 if dim in places else data.sizes[dim] for dim in dims}
    while math.prod(sizes.values()) > most:
        longest = max(sizes, key=lambda dim: sizes[dim])
        sizes[longest] -= 1
        places[longest] = slice(sizes[longest])
    return places, f" Only some labels of {listing(places)} are drawn." if places else ""


def _groups(years: xr.DataArray) -> list[Any]:
    return [*strata_in(years), *(["origin"] if years.sizes.get("origin", 0) > 1 else [])]


def of_years(table: Any, point: Any, age: Ages) -> Iterator[Planned]:
    """Plan the expectancies: any trend, the bars at one age, and the lines by age."""
    years = table["e"]
    dim = age_of(years)
    groups, trend = _groups(years), trend_of(years)
    start = {}
    if dim in years.dims:
        start = {dim: np.argmin(abs(years[dim].values - years_at(table, age)[dim].values[0]))}

    def figure(caption: str, places: dict[Any, Any], **options: Any) -> Planned:
        estimate = take_from(point, places)
        return caption, partial(plot.expectancy, table.isel(places), estimate=estimate, **options)

    if trend is not None:
        others = [group for group in groups if group != trend]
        places, note = _few(years, others, _MOST_PANELS)
        yield figure(f"The trend in expected years.{note}", places | start, along=trend, by=others)
    places, note = _few(years, groups, 40)
    stacked = state_dim(years) in years.dims and not (years[places | start] < -1e-9).any()
    caption = f"Expected years in each state.{note}"
    yield figure(caption, places | start, group=groups, stacked=stacked)
    if years.sizes.get(dim, 1) > 1:
        places, note = _few(years, groups, _MOST_PANELS)
        yield figure(f"Expected years left, by age.{note}", places, by=groups)


def of_states(table: xr.Dataset, estimate: xr.Dataset | None) -> Iterator[Planned]:
    """Plan the occupancy of the states, and their diagram."""
    first = first_occupancy(table, estimate)
    if first is not None:
        groups = _groups(next(iter(first.data_vars.values())))
        places, note = _few(first, groups, _MOST_PANELS)
        yield (
            f"Who is in each state, by age.{note}",
            partial(plot.occupancy, first[places], by=groups),
        )
    one = table.isel({DRAW: [0]}, missing_dims="ignore") if estimate is None else estimate
    if {"origin", "destination"} <= set(one.dims) and set(DIRECT) & set(one.data_vars):
        yield "The states and the moves between them.", partial(plot.diagram, one)


def of_data(data: Any) -> Iterator[Planned]:
    """Plan the diagram of the moves that were counted."""
    if {"events", "exposure"} <= set(getattr(data, "data_vars", ())):
        yield "The moves that were counted.", partial(plot.diagram, data, arrows="counts")


def of_fit(fit: xr.Dataset) -> Iterator[Planned]:
    """Plan a fit's ratios and its rates, against those observed where it has them."""
    if (coefficient_table(fit)["kind"] == "ratio").any():
        yield "The ratios of the fit.", partial(plot.check, fit)
    schedule = fit["rate" if "rate" in fit else "probability"]
    if EXPOSURE in fit and {"origin", "destination"} <= set(fit.dims):
        fitted, counts = _on_the_counts(fit)
        same_cells = set(schedule.dims) == set(fitted.dims) and all(
            np.array_equal(schedule[dim], fitted[dim]) for dim in schedule.dims
        )
        yield from _of_rates(schedule if same_cells else fitted, counts)
        if same_cells:
            return
    yield from _of_rates(schedule, None)


def _on_the_counts(fit: xr.Dataset) -> tuple[xr.DataArray, xr.Dataset]:
    """Give the fitted rates in the cells of the counts, and those counts."""
    own = on_own_cells(fit, ["observed", "expected", EXPOSURE])
    exposure = own[EXPOSURE]
    counts = xr.Dataset({"events": own["observed"], "exposure": exposure})
    if is_weighted(fit):
        counts.attrs["weights"] = "the fit's"
    return (own["expected"] / exposure.where(exposure > 0)).rename("rate"), counts


def _of_rates(schedule: xr.DataArray, counts: xr.Dataset | None) -> Iterator[Planned]:
    groups = strata_in(schedule)
    places, note = _few(schedule, groups, 4)
    by_age = by_duration = schedule.isel(places)
    timed = schedule.sizes.get("duration", 1) > 1
    if timed and counts is None:  # with no exposure to pool by, take one cell of the other clock
        age = age_dim(schedule)
        by_age = by_age.isel(duration=0)
        by_duration = by_duration.isel(
            {age: schedule.sizes.get(age, 0) // 2}, missing_dims="ignore"
        )
    subject = "The fitted rates" if schedule.name == "rate" else "The fitted probabilities"
    ending = f".{note}" if counts is None else f", against those observed.{note}"
    draw = partial(plot.rates, observed=counts, group=groups)
    yield f"{subject} by age{ending}", partial(draw, by_age)
    if timed:
        yield (
            f"{subject} by time in the state{ending}",
            partial(draw, by_duration, along="duration"),
        )


def of_target(fit: xr.Dataset | None, target: Any) -> Iterator[Planned]:
    """Plan a fit's death rates, as they were before calibration, beside the official ones."""
    if fit is not None and "rate" in fit:
        rates = fit["rate"].drop_sel(destination=fit["origin"].values)
        groups = strata_in(rates)
        places, note = _few(rates, groups, 4)
        rates = rates.isel(places | {"duration": 0}, missing_dims="ignore")
        caption = f"The fitted death rates before calibration, and the official ones.{note}"
        yield caption, partial(plot.rates, rates, official=target, group=groups)


def of_check(check: xr.Dataset) -> Iterator[Planned]:
    """Plan the figure of one check of fit."""
    kind = str(kind_of_check(check))
    options: dict[str, Any] = {}
    places: dict[Any, Any] = {}
    note = ""
    if kind != "compare_fits" and {"age", "entry_age", "duration"} & set(check.dims):
        values = check["P" if kind == "aalen_johansen" else "expected"]
        both = "duration" in values.dims and {"age", "entry_age"} & set(values.dims)
        strata = [*strata_in(values), *(["duration"] if both else [])]
        role, most = ("by", _MOST_PANELS) if kind == "aalen_johansen" else ("group", 6)
        places, note = _few(values, strata, most)
        options = {role: strata}
    yield CHECKS[kind] + note, partial(plot.check, check.isel(places), **options)
