"""The Dataset that the three models share."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from .. import __version__
from ..checks import Labels
from ..errors import InputError, check_choice
from ..kernels.jit import Function
from ..schedule import Schedule, standardise
from ..schema import COORDINATES, RECIPE, VARIABLES, describe
from .bridge import Chunks, over_strata
from .engine import fill_table
from .labelled import Labelled, radix_by_origin
from .plan import Plan, make_plan

SHARED_OPTIONS = """entry_age : float or list of float, optional
        The entry ages to compute. By default, every age of the schedule.
    variables : list of str, optional
        Which of ``A``, ``a``, ``m``, ``P``, ``l``, ``L`` and ``e`` to compute. By default, all.
        ``e`` alone is far cheaper than any other.
    step : float, optional
        The calculation step in years; rates stay constant within their cells. By default, the
        data's own intervals, or their common divisor where there are durations.
    radix : float, mapping or DataArray, default 100000
        The size of the cohort behind ``l`` and ``L``: a number, or labelled by origin and strata.
    open_ended : bool, optional
        Whether the last age interval is open. By default, as its label says.
    time_in_state : float, default 0
        Years already spent in ``origin`` at the start.
    chunks : "auto" or mapping, optional
        Block sizes over ``entry_age`` and strata. The result is then lazy, as it is for
        dask-backed input.

    Returns
    -------
    xarray.Dataset
        The variables over ``(*strata, entry_age, duration, origin, destination)``, for a person
        who enters ``origin`` at exact age ``entry_age``. ``e`` has no ``duration``."""


def with_shared_options(function: Function) -> Function:
    """Write the shared options into a model's docstring, at ``{shared}``."""
    if function.__doc__:
        indented = "\n    {shared}" in function.__doc__  # newer Pythons strip the indent
        text = SHARED_OPTIONS if indented else SHARED_OPTIONS.replace("\n    ", "\n")
        function.__doc__ = function.__doc__.replace("{shared}", text)
    return function


def build_table(
    model: str,
    rates: Schedule,
    variables: Sequence[str] | None,
    radix: Labelled,
    chunks: Chunks,
    **options: Any,
) -> xr.Dataset:
    """Check a model's arguments, compute its table now or lazily, and label it."""
    schedule = standardise(rates)
    if schedule.chunks is None:
        # The table keeps its schedule, which must not change with the user's array.
        schedule = schedule.copy(deep=False, data=np.array(schedule.data, order="C"))
    plan = make_plan(Labels.of(schedule), model, **options)
    names = (
        [variables]
        if isinstance(variables, str)
        else [*(VARIABLES if variables is None else variables)]
    )
    for name in names:
        check_choice("variable", name, VARIABLES)
    if not names:
        raise InputError("variables is empty. Name at least one, or leave it out for all.")
    wanted = {name: variable for name, variable in VARIABLES.items() if name in names}
    is_number = isinstance(radix, int | float) and 0 <= radix < np.inf
    if is_number:
        radices = xr.DataArray(np.full(plan.live, radix, dtype=float), dims="origin")
    else:
        radices = radix_by_origin(radix, schedule, fill=False)

    ticks = plan.grid.durations()
    coords = {"duration": plan.grid.years(ticks)}
    table = over_strata(
        fill_table, plan, [schedule], wanted, extras=[radices], coords=coords, chunks=chunks
    )
    if "duration" in table.dims:
        ages = plan.grid.years(plan.grid.ticks[plan.entries, None] + ticks, plan.grid.first)
        table.coords["age"] = ("entry_age", "duration"), ages, COORDINATES["age"]

    recipe = schedule.to_dataset()
    if is_number:
        options["radix"] = radix
    else:
        radices.attrs = describe("size of the cohort at entry", "person")
        recipe["radix"] = table.coords["radix"] = radices.variable
    if options["entry_age"] is not None:
        options["entry_age"] = plan.entry_ages
    table.attrs = result_attrs(plan, {**options, "variables": [*wanted]})
    recipe.attrs = {name: table.attrs[name] for name in ("model", "options")}
    table.encoding[RECIPE] = recipe
    return table


def result_attrs(plan: Plan, options: dict[str, Any]) -> dict[str, Any]:
    """Give a result's attributes, in types that netCDF can hold."""

    def plain(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else float(value)

    given = {name: value for name, value in options.items() if value is not None}
    return {
        "model": plan.model,
        "method": plan.method,
        "options": json.dumps(given, default=plain),
        "states": json.dumps(plan.labels.states, default=str),
        "age_bounds": json.dumps(plan.grid.bounds.tolist()),
        "open_ended": int(plan.tail is not None),
        "mslt_xr_version": __version__,
    }
