"""The values of the variables at which a fit predicts."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import InputError, check_choice, show
from ..core.schedule import label_array
from .formulas import check_size

#: A numeric covariate with more values than this needs ``at=``.
MAX_LEVELS = 50


def covariate_levels(name: str, values: Any, chosen: Any) -> np.ndarray:
    """Give the values that ``at=`` has `chosen` for a covariate, or else those in the data."""
    if isinstance(values, pd.Categorical):
        found = values.categories.tolist()
        if chosen is None:
            return label_array(found)
        is_one = isinstance(chosen, str) or not isinstance(chosen, Iterable)
        labels = [chosen] if is_one else np.array(list(chosen), object).tolist()
        for label in labels or [None]:
            check_choice(f"{name} in at=", label, found)
        return label_array(list(dict.fromkeys(labels)))
    if chosen is not None:
        return distinct_numbers(chosen, name)
    distinct = np.unique(values)
    if len(distinct) > MAX_LEVELS:
        raise InputError(
            f"The covariate {show(name)} has {len(distinct)} values, and each would be a "
            f"stratum. Choose some to predict at, with at={{{name!r}: [...]}}."
        )
    return distinct


def distinct_numbers(given: Any, name: str) -> np.ndarray:
    """Check the values that ``at=`` gives a numeric variable."""
    values = np.atleast_1d(given)
    usable = values.dtype.kind in "fiub" and values.ndim == 1 and np.isfinite(values).all()
    if not usable or not 0 < len(values) == len(np.unique(values)):
        raise InputError(f"at= must give {show(name)} a list of distinct numbers.")
    return values


def combinations(levels: Mapping[str, np.ndarray], data: Mapping[str, Any]) -> dict[str, Any]:
    """Give each variable's value in every combination of the levels, typed as in the data."""
    shape = [len(values) for values in levels.values()]
    check_size(math.prod(shape) * len(shape))
    cells: dict[str, Any] = {}
    for (name, values), index in zip(levels.items(), np.indices(shape), strict=True):
        cells[name] = values[index.ravel()]
        if isinstance(data.get(name), pd.Categorical):
            cells[name] = pd.Categorical(cells[name], data[name].categories)
    return cells


def midpoints(lower: np.ndarray, upper: np.ndarray | None = None) -> np.ndarray:
    """Give midpoints, taking an open interval to be as wide as the one before it.

    Without `upper`, the last interval is open.
    """
    widths = np.append(np.diff(lower), np.inf) if upper is None else upper - lower
    if np.isinf(widths[-1]):
        widths[-1] = widths[-2] if len(widths) > 1 else 1
    return lower + widths / 2
