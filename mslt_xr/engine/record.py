"""What a result remembers of how it was made."""

import json
from typing import Any

import numpy as np
import xarray as xr

from .. import __version__
from ..core.schema import EXACT_MODEL, RECIPE, UNTOUCHED
from ..core.signature import signature
from .plan import Plan


def record(result: xr.Dataset, plan: Plan, options: dict[str, Any]) -> xr.Dataset:
    """Set a result's attributes, in types that netCDF can hold."""

    def plain(value: Any) -> Any:
        if hasattr(value, "__array__"):
            return np.asarray(value).tolist()
        return list(value) if np.iterable(value) else float(value)

    given = {name: value for name, value in options.items() if value is not None}
    if "entry_age" in given:
        given["entry_age"] = plan.entry_ages
    if "preserve" in given:
        given["preserve"] = [
            [plan.labels.states[i] for i in move] for move in np.argwhere(plan.preserved)
        ]
    result.attrs = {
        "model": plan.model,
        "method": "exact" if plan.model == EXACT_MODEL else plan.method,
        "schedule_kind": "probability" if plan.labels.probability else "rate",
        "options": json.dumps(given, default=plain),
        "states": json.dumps(plan.labels.states, default=str),
        "age_bounds": json.dumps(plan.timetable.reported_ages.tolist()),
        "open_ended": int(plan.open_age is not None),
        "mslt_xr_version": __version__,
    }
    return result


def keep_recipe(
    result: xr.Dataset, function: str, inputs: xr.Dataset, radix: xr.DataArray | None
) -> xr.Dataset:
    """Keep a table's input for `save` to store.

    It lives in ``encoding``, which survives slicing but not arithmetic. As a variable it would add
    dimensions to the table, and multiply the rows of ``to_dataframe``.
    """
    if radix is not None:
        inputs = inputs.assign(radix=radix)
    inputs.attrs = {"function": function, "options": result.attrs["options"]}
    is_lazy = not isinstance(next(iter(result.variables.values())).data, np.ndarray)
    inputs.encoding[UNTOUCHED] = signature(result) if is_lazy else {}
    result.encoding[RECIPE] = inputs
    return result
