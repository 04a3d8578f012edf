"""The cells at which a fit predicts: the data's own, or those that ``at=`` asks for."""

import math
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...core.bounds import check_joined, closed_ends, interval_bounds, next_bound
from ...core.errors import InputError, check_choice, first_bad, listing, show, warn
from ...core.remedies import Code, Option
from ...core.schedule import label_array
from ...core.schema import AGE_END, COORDINATES, DEFAULT_END
from ...inputs.histories.person_columns import listed
from ...inputs.intervals import YEAR_END, year_labels
from .formulas import levels_in
from .links import Link
from .matrices import check_size

#: A numeric covariate with more values than this is by default predicted at its mean.
MAX_LEVELS = 50
#: Ages in ``at=`` that lie up to so many years apart are plainly the bounds of groups.
WIDEST_AGE_GROUP = 5
_PERIOD = re.compile(r"(\d{4})\s*-\s*(\d{4})")
#: The coordinate that holds the end of each interval, for the dimensions that have one.
ENDS = {"age": AGE_END, "entry_age": AGE_END, "year": YEAR_END}

#: For each variable, its coordinates by name: its labels, then any ends.
Axes = dict[Any, dict[Hashable, np.ndarray]]


class Grid(NamedTuple):
    """The `cells` to predict, and the `data` that formulas read in each combination of `dims`.

    `possible` marks the moves that can be made, over ``origin`` and ``destination``.
    """

    cells: xr.DataArray
    dims: Sequence[Hashable]
    data: Mapping[Any, Any]
    possible: Any = True

    @classmethod
    def over(cls, axes: Axes, states: list[Any], live: int, link: Link) -> "Grid":
        """Cross the axes with the moves from the first `live` of the states."""
        ends = {"origin": states[:live], "destination": states}
        cells = empty_cells(axes | {dim: {dim: label_array(own)} for dim, own in ends.items()})
        dims = [*axes, "origin"] if link.is_shared else list(axes)
        return cls(cells, dims, variables_of(cells, dims, middle=not link.is_shared))

    def with_default_end(self) -> "Grid":
        """Record that the user did not choose the last age, for the models to warn of."""
        age = self.cells["age"].assign_attrs({DEFAULT_END: float(self.cells[AGE_END][-1])})
        return self._replace(cells=self.cells.assign_coords(age=age.variable))


def read_at(
    at: Any, known: Mapping[Any, Any], clock: str = "age", widths: Mapping[Any, float] | None = None
) -> Axes:
    """Check ``at=``. `known` holds each covariate's values in the data, and None for a time.

    `widths` gives the data's own widest interval of age and of calendar time, where it has any.
    """
    if not isinstance(at, Mapping | None):
        raise InputError(
            f"The cells to predict are given as {show(at)}.",
            "Give a mapping, such as {at}.",
            at={"age": [60, 65]},
        )
    axes: Axes = {}
    for written, given in (at or {}).items():
        name, values = "age" if written == clock else written, listed(given)
        check_choice("variable of the formula to predict at:", name, list(known))
        if not values:
            raise InputError(f"There is no {show(name)} to predict at.", "List some in {at}.")
        if known[name] is None:
            axes[name] = intervals(name, values)
            _question_width(name, values, axes[name], (widths or {}).get(name, 1))
        else:
            axes[name] = {name: _levels(name, values, known[name])}
    return axes


def intervals(name: str, labels: list[Any]) -> dict[Hashable, np.ndarray]:
    """Read lower bounds, or labels such as ``"85+"``, of an age, a duration or a year."""
    if name == "year":
        periods = [_PERIOD.fullmatch(str(label)) for label in labels]
        pairs = zip(periods, labels, strict=True)
        lower = _numbers(name, [int(period[1]) if period else label for period, label in pairs])
        last, lower = periods[lower.argmax()], np.sort(lower)
        upper = np.append(lower[1:], int(last[2]) + 1.0 if last else next_bound(lower))
        for period in (x for x in periods if x and upper[lower == int(x[1])] != int(x[2]) + 1):
            raise InputError(f"The period {period[0]} does not join the next.", "Correct {at}.")
        return {name: year_labels(lower), YEAR_END: upper}
    lower, upper = interval_bounds(labels, name)
    lower, upper = np.sort(lower), upper[np.argsort(lower)]
    check_joined(lower, upper, name)
    if name == "duration" and lower[0] != 0:
        raise InputError(
            f"The durations to predict at are {listing(lower)}, and must rise from 0.",
            "Give the lower bounds of the classes, such as {at}.",
            at={"duration": [0, 1, 2, 5]},
        )
    return {name: lower, ENDS[name]: upper} if name in ENDS else {name: lower}


def _question_width(name: str, labels: list[Any], axis: dict[Hashable, Any], own: float) -> None:
    """Warn where plain numbers lie so far apart that they may be meant as single years."""
    if name not in ENDS or any(re.search(r"\d\s*-\s*\d", str(label)) for label in labels):
        return
    lower, upper = axis.values()
    closed = np.isfinite(upper)
    usual = own if name == "year" else max(own, WIDEST_AGE_GROUP)
    if (at := first_bad(closed & (upper - lower > usual + 1e-9))) is not None:
        groups = [f"{a:g}-{b - 1:g}" for a, b in zip(lower[closed], upper[closed], strict=True)]
        every = Code(f"range({lower[0]:.0f}, {lower[-1] + 1:.0f})", f"{lower[0]:g}:{lower[-1]:g}")
        warn(
            f"The {name} {lower[at]:g} to predict at is taken for the whole interval up to "
            f"{upper[at]:g}, whose rates are those at {(lower[at] + upper[at]) / 2:g}.",
            "For single years, give every {} in {at}, as in {}, and select from the result. If the "
            "intervals are meant, write them out, as in {}.",
            name,
            every,
            Option("at", {name: [*groups, *(f"{start:g}+" for start in lower[~closed])]}),
        )


def _levels(name: Any, values: list[Any], known: Any) -> np.ndarray:
    if not isinstance(known, pd.Categorical):
        return _numbers(name, values)
    for value in values:
        check_choice(f"{name} to predict at:", value, known.categories.tolist())
    return label_array(list(dict.fromkeys(values)))


def _numbers(name: Any, values: list[Any]) -> np.ndarray:
    numbers = np.array(values, object if any(np.ndim(value) for value in values) else None)
    if numbers.dtype.kind not in "fiub" or len(set(numbers[np.isfinite(numbers)])) < len(values):
        raise InputError(
            f"The values of {show(name)} to predict at are {listing(values)}.",
            "Give it a list of distinct numbers in {at}.",
        )
    return numbers


def covariate_axes(covariates: Mapping[str, Any], chosen: Axes, formula: Any = "") -> Axes:
    """Give each covariate of a panel the values that were `chosen`, or else those in the data."""
    axes: Axes = {}
    for name, values in covariates.items():
        if name in chosen:
            axes[name] = chosen[name]
        elif isinstance(values, pd.Categorical):
            axes[name] = {name: label_array(values.categories.tolist())}
        elif len(distinct := np.unique(values)) <= MAX_LEVELS or name in levels_in(formula):
            axes[name] = {name: distinct}
        else:
            axes[name] = {name: np.array([float(f"{np.mean(values):.6g}")])}
    return axes


def empty_cells(axes: Axes, like: xr.DataArray | None = None) -> xr.DataArray:
    """Give zeros over the axes. Those of an array `like` it stay, unless an axis replaces them."""
    like = xr.DataArray(0.0) if like is None else like
    replaced = {like[name].dims[0]: name for name in axes if name in like.coords}
    coords = {n: c for n, c in like.coords.variables.items() if not set(c.dims) & set(replaced)}
    sizes = {replaced.get(dim, dim): size for dim, size in like.sizes.items()}
    for dim, own in axes.items():
        sizes[dim] = len(own[dim])
        for name, values in own.items():
            attrs = like[name].attrs if name in like.coords else None
            coords[name] = xr.Variable(dim, values, attrs or COORDINATES.get(str(name)))
    check_size(math.prod(sizes.values()))
    return xr.DataArray(np.zeros(list(sizes.values())), coords, list(sizes))


def variables_of(
    cells: xr.DataArray | xr.Dataset,
    dims: Sequence[Hashable],
    middle: bool = True,
    oldest: float | None = None,
) -> dict[Any, Any]:
    """Give each coordinate's value in every combination of `dims`, for a formula to read.

    An interval counts at its `middle`, or else at its start. `oldest` stands for an open age.
    """
    sizes = {dim: cells.sizes[dim] for dim in dims}
    data: dict[Any, Any] = {}
    for name, coordinate in cells.coords.variables.items():
        if not coordinate.ndim or not set(coordinate.dims) <= set(dims) or name == AGE_END:
            continue
        values, end = coordinate.values, ENDS.get(str(name))
        if middle and (name == "duration" or end in cells.coords):
            ends = cells[end].values if end else None
            values = midpoints(values, ends)
            if oldest is not None and ends is not None and np.isinf(ends[-1]):
                values[-1] = oldest
        flat = xr.Variable(coordinate.dims, values).set_dims(sizes).values.ravel()
        is_number = flat.dtype.kind in "fiub" and name != "origin"
        data[name] = flat if is_number else pd.Categorical(flat, pd.unique(flat))
    return data


def midpoints(lower: np.ndarray, upper: np.ndarray | None = None) -> np.ndarray:
    """Give midpoints, taking an open interval to be as wide as the one before it.

    Without `upper`, the last interval is open.
    """
    return (
        lower + closed_ends(lower, np.append(lower[1:], np.inf) if upper is None else upper)
    ) / 2
