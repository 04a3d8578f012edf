"""Figures of a population: its pyramid, and its totals over the years."""

from collections.abc import Collection, Hashable, Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..core.errors import InputError, listing
from ..core.schema import AGE_END, MALE_SHARE
from ..fitting.intervals import DRAW
from .parts.canvas import Canvas, swatches, with_shared_options
from .parts.data import By, Data, arrange, closed_cells, each, facets_of, take
from .parts.palette import Colors, palette
from .parts.text import AS_TYPED
from .parts.words import Labels, Words, capital
from .years import expectancy

#: The dimensions that a total is taken over, unless they are told apart.
_PARTS = ("age", "sex", "time_in_state")
_OWN_DIMS = {*_PARTS, "year", "state", DRAW}
_MOST_STRATA = 4


def summed(array: xr.DataArray, apart: Collection[Hashable] = ()) -> xr.DataArray:
    """Add up the ages, sexes and times in state, but for those that are kept `apart`."""
    parts = [dim for dim in _PARTS if dim in array.dims and dim not in apart]
    if parts and "statistic" in array.dims:
        raise InputError("The bounds of intervals do not add up.", "Pass the draws themselves.")
    return array.sum(parts, skipna=False, keep_attrs=True)


@with_shared_options
def totals(
    projection: Data,
    variable: str = "population",
    *,
    stacked: bool = False,
    estimate: Data | None = None,
    by: By = None,
    group: By = None,
    ax: Any = None,
    colors: Colors = None,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    labels: Labels = None,
) -> Any:
    """Draw the number in each state over the years, with a band where there are draws.

    Ages, sexes and times in state are added up, unless they are in `by` or `group`.

    Parameters
    ----------
    projection : Dataset or DataArray
        From `project`.
    variable : str, default "population"
        Or a flow, such as ``"deaths"``.
    stacked, estimate
        As for `expectancy`.
    {shared}

    Examples
    --------
    >>> import xarray as xr
    >>> rates = mx.tabulate({("alive", "dead"): 0.02}, age=[0, 50, float("inf")])
    >>> people = xr.DataArray([600, 400], {"age": ["0-49", "50+"]})
    >>> mx.plot.totals(mx.project(rates, people, start=2025, end=2035)).get_ylabel()
    'Population on 1 January'
    """
    apart = [*facets_of(by), *facets_of(group)]
    array = summed(take(projection, variable, "totals"), apart).compute()
    point = None if estimate is None else summed(take(estimate, variable, "totals"), apart)
    name = str(array.attrs.get("long_name", array.name or "number")).partition(",")[0]
    axes = expectancy(
        array,
        along="year",
        stacked=stacked,
        estimate=point,
        by=by,
        group=group,
        ax=ax,
        colors=colors,
        title=title,
        xlabel=xlabel,
        ylabel=Words(labels=labels).text(capital(name)) if ylabel is None else ylabel,
        labels=labels,
    )
    for panel in np.ravel(axes):
        panel.yaxis.set_major_formatter("{x:,.10g}")
    return axes


@with_shared_options
def pyramid(
    projection: Data,
    *,
    by: By = None,
    ax: Any = None,
    colors: Colors = None,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    labels: Labels = None,
) -> Any:
    """Draw the people at each age, stacked by state, with men to the left and women to the right.

    A bar's area is its number of people, and an open group is drawn about as far as people live.
    Draws are averaged.

    Parameters
    ----------
    projection : Dataset or DataArray
        From `project`, at one ``year`` or with ``by="year"``, or from `read_population`.
    {shared}

    Examples
    --------
    >>> import xarray as xr
    >>> rates = mx.tabulate({("alive", "dead"): 0.02}, age=[0, 50, float("inf")])
    >>> people = xr.DataArray([600, 400], {"age": ["0-49", "50+"]})
    >>> future = mx.project(rates, people, start=2025, end=2035)
    >>> mx.plot.pyramid(future.sel(year=[2025, 2035]), by="year").shape
    (2,)
    """
    words = Words(title, xlabel, ylabel, labels)
    array = summed(take(projection, "population", "pyramid"), ["age", "sex", *facets_of(by)])
    if DRAW in array.dims and DRAW not in facets_of(by):
        array = array.mean(DRAW, skipna=False).assign_coords({DRAW: "mean"})
    array, facets = arrange(array, "pyramid", by, ["age"], ["sex", "state"])
    sides = _sides(array) if "sex" in array.dims and "sex" not in facets else {}
    array, color = array.sortby("age").compute(), palette(projection, colors)
    lower, upper = closed_cells(array, "age")
    if is_open := AGE_END in array.coords and np.isinf(array[AGE_END][-1]):
        upper = np.append(upper[:-1], max(upper[-1], min(lower[-1] + 20, 100)))
    canvas = Canvas(array, facets, ax, words, size=(4.2, 4.2) if facets else (5.6, 4.6))
    for panel, part in canvas.panels(array):
        for sex, of_sex in each(part, "sex"):
            reach = np.zeros(len(lower))
            for state, people in each(of_sex, "state"):
                lengths = sides.get(sex, 1) * people.values / (upper - lower)
                style = {"color": color[state], "edgecolor": "white", "linewidth": 0.3}
                panel.barh(lower, lengths, upper - lower, reach, align="edge", **style)
                reach = reach + lengths
        for sex, side in sides.items():
            corner = {"ha": "right" if side > 0 else "left", "va": "top", **AS_TYPED}
            panel.text(
                0.5 + 0.48 * side,
                0.99,
                words.label("sex", sex),
                transform=panel.transAxes,
                **corner,
            )
    for panel in canvas.axes:
        if sides:
            panel.axvline(0, color="black", linewidth=0.6)
            furthest = max(np.abs(own.dataLim.intervalx).max() for own in canvas.axes)
            panel.set_xlim(-1.04 * furthest, 1.04 * furthest)
        panel.set_ylim(lower[0], upper[-1] + 0.07 * (upper[-1] - lower[0]) * bool(sides))
        panel.locator_params(axis="y", integer=True, steps=[1, 2, 5, 10])
        panel.locator_params(axis="x", nbins=4)
        panel.xaxis.set_major_formatter(lambda value, _: f"{abs(value):,.10g}")
    top = f"; the top bar is {lower[-1]:g}+" if is_open else ""
    states = array["state"].values.tolist() if "state" in array.dims else []
    legend = swatches(states, color, words) if len(states) > 1 else None
    return canvas.finish("People per year of age", words.axis("age") + top, legend)


def _sides(array: xr.DataArray) -> dict[Any, int]:
    sexes = array["sex"].values.tolist()
    if len(sexes) > 2:
        raise InputError(
            f"A pyramid has two sides, and the sexes are {listing(sexes)}.", "Select two."
        )
    ordered = sorted(sexes, key=lambda sex: MALE_SHARE.get(str(sex).lower(), 0.5))
    return dict(zip(ordered, (1, -1), strict=False)) if len(sexes) == 2 else {}


def is_projection(data: Any) -> bool:
    """Tell a result of `project` that still has its population."""
    has_people = isinstance(data, xr.Dataset) and "population" in data.data_vars
    return has_people and {"year", "state"} <= set(data["population"].coords)


def first_strata(projection: xr.Dataset) -> dict[Any, slice]:
    """Select no more strata than can be read at a glance."""
    room, chosen = _MOST_STRATA, {}
    for dim in [dim for dim in projection["population"].dims if dim not in _OWN_DIMS]:
        chosen[dim] = slice(room)
        room = max(1, room // projection.sizes[dim])
    return chosen


def projection_figures(
    projection: xr.Dataset, estimate: Any = None
) -> Iterator[tuple[str, str, Any]]:
    """Give the main figures, each with a file's name and a caption."""
    strata = first_strata(projection)
    projection = projection.isel(strata)
    estimate = None if estimate is None else estimate.isel(strata)
    if "year" in projection.dims:
        draw = partial(totals, projection, estimate=estimate, by=list(strata))
        yield "totals", "The number of people in each state.", draw
    ends = (projection if estimate is None else estimate).isel(year=[0, -1], missing_dims="ignore")
    draw = partial(pyramid, ends, by=[*strata, *["year"] * ("year" in ends.dims)])
    yield "pyramid", "The population by age and state.", draw
