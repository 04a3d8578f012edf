"""The ages, durations and covariates at which a fit predicts."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ...core.bounds import check_joined, interval_bounds
from ...core.errors import InputError, check_choice, listing, show
from ...core.schema import AGE_END, COORDINATES
from ..formulas import check_size, names_in
from ..levels import combinations, covariate_levels, midpoints
from .sample import Sample
from .states import as_list

#: The classes of a duration that a formula takes as a smooth term.
SMOOTH_DURATIONS = (0, 1, 2, 3, 4, 5)

NUMBER = r"(?<![\w.])(?:\d+\.?\d*|\.\d+)"
_LIMIT = rf"({NUMBER}(?:\s*/\s*{NUMBER})?)"
#: ``duration < 2`` and ``2 <= duration``, where neither side is part of a longer expression.
_BELOW = re.compile(rf"(?<=[(,])\s*duration\s*[<>]=?\s*{_LIMIT}\s*(?=[),])")
_ABOVE = re.compile(rf"(?<=[(,])\s*{_LIMIT}\s*[<>]=?\s*duration\s*(?=[),])")


@dataclass(frozen=True)
class Grid:
    """The labels of each dimension, ending with ``age`` and any ``duration``."""

    levels: dict[str, np.ndarray]
    age_end: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        """Count the labels of each dimension."""
        return tuple(len(labels) for labels in self.levels.values())

    @property
    def durations(self) -> np.ndarray:
        """Give the lower bounds of the duration classes; one class if no rate depends on it."""
        return self.levels.get("duration", np.zeros(1))

    @property
    def middle_durations(self) -> np.ndarray:
        """Give the value that a formula takes for each class."""
        return midpoints(self.durations)

    @property
    def coords(self) -> dict[str, xr.Variable]:
        """Give the labels as coordinates."""
        coords = {dim: xr.Variable(dim, x, COORDINATES.get(dim)) for dim, x in self.levels.items()}
        return {**coords, AGE_END: xr.Variable("age", self.age_end, COORDINATES[AGE_END])}

    def cells(self, sample: Sample) -> dict[str, Any]:
        """Give each variable's value in every cell, typed as in the sample."""
        values = {**self.levels, "age": midpoints(self.levels["age"], self.age_end)}
        if "duration" in values:
            values["duration"] = self.middle_durations
        return combinations(values, sample.covariates)


def make_grid(sample: Sample, formulas: Iterable[str], at: Mapping[str, Any]) -> Grid:
    """Take what ``at=`` gives, and the rest from the sample and the formulas."""
    timed = [formula for formula in formulas if "duration" in names_in(formula)]
    names = ["age", *sample.covariates, *(["duration"] if timed else [])]
    for name in at:
        check_choice("variable of the formula in at=", name, names)
    levels = {
        name: covariate_levels(name, values, at.get(name))
        for name, values in sample.covariates.items()
    }
    youngest = math.floor(sample.age.min())
    whole_years = range(youngest, max(math.ceil(sample.age.max()), youngest + 1))
    levels["age"], age_end = _intervals(at.get("age", whole_years), "age")
    if timed:
        bounds = at["duration"] if "duration" in at else _default_durations(timed)
        levels["duration"] = _intervals(bounds, "duration")[0]
        if levels["duration"][0] != 0 or len(levels["duration"]) < 2:
            raise InputError(
                f"The durations in at= are {listing(levels['duration'])}. Give the lower bounds "
                "of two or more classes, from 0, such as at={'duration': [0, 1, 2, 5]}."
            )
        for limit in _limits(timed):
            if not np.isclose(levels["duration"], limit, 0, 1e-4).any():
                raise InputError(
                    f"The formula changes at a duration of {show(limit)}, inside a class. Add that "
                    f"to the durations in at=, which are {listing(levels['duration'])}."
                )
    grid = Grid(levels, age_end)
    check_size(math.prod(grid.shape) * len(grid.shape))
    return grid


def _intervals(given: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    labels = as_list(given.values if isinstance(given, xr.DataArray) else given)
    if not labels:
        raise InputError(f"at= gives no {name}s. List their lower bounds.")
    lower, upper = interval_bounds(labels, name)
    order = np.argsort(lower)
    check_joined(lower[order], upper[order], name)
    return lower[order], upper[order]


def _limits(formulas: list[str]) -> list[float]:
    """List the numbers that duration is compared with."""
    limits = []
    for formula in formulas:
        for text in [*_BELOW.findall(formula), *_ABOVE.findall(formula)]:
            above, _, below = text.partition("/")
            limits.append(float(above) / (float(below or 1) or math.inf))
    return limits


def _default_durations(formulas: list[str]) -> list[float]:
    rest = [_ABOVE.sub("0", _BELOW.sub("0", formula)) for formula in formulas]
    smooth = any("duration" in names_in(formula) for formula in rest)
    return sorted({0.0, *_limits(formulas), *(SMOOTH_DURATIONS if smooth else ())})
