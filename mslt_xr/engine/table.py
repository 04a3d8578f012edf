"""The Dataset that the models share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import Labels
from ..core.docstrings import Function, with_shared
from ..core.errors import InputError, check_choice
from ..core.schedule import Chunks, Schedule, standardise
from ..core.schema import VARIABLES, describe
from .bridge import over_strata
from .labelled import Labelled, radix_by_origin
from .plan import plan_for
from .record import keep_recipe, record
from .table_values import fill_table
from .timetable import Needs

SHARED_OPTIONS = """entry_age : float or list of float, optional
        The entry ages to compute. By default, every age of the schedule.
    variables : list of str, optional
        Which of ``A``, ``a``, ``m``, ``P``, ``l``, ``L`` and ``e`` to compute. By default, all.
        ``e`` alone is far cheaper than any other.
    step : float, optional
        The table's step in years; rates stay constant within their cells. By default, the data's
        own intervals, or their common divisor where there are durations.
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
    return with_shared(function, SHARED_OPTIONS)


def build_table(
    model: str,
    rates: Schedule,
    variables: Sequence[str] | None,
    radix: Labelled,
    chunks: Chunks,
    **options: Any,
) -> xr.Dataset:
    """Check a model's arguments, compute its table now or lazily, and label it."""
    schedule = standardise(rates, copy=True)
    names = (
        [variables]
        if isinstance(variables, str)
        else [*(VARIABLES if variables is None else variables)]
    )
    for name in names:
        check_choice("variable", name, VARIABLES)
    if not names:
        raise InputError("variables is empty.", "Name at least one, or leave it out for all.")
    wanted = {name: variable for name, variable in VARIABLES.items() if name in names}
    plan = plan_for(Labels.of(schedule), model, options, Needs(reports=[*wanted] != ["e"]))
    is_number = isinstance(radix, int | float) and 0 <= radix < np.inf
    if is_number:
        radices = xr.DataArray(np.full(plan.live, radix, dtype=float), dims="origin")
    else:
        radices = radix_by_origin(radix, schedule, fill=False)

    coords: dict[str, Any] = {}
    if [*wanted] != ["e"]:
        timetable, grid = plan.timetable, plan.grid
        ages = grid.years(timetable.entries[:, None] + timetable.durations, grid.first)
        coords = {"duration": plan.durations, "age": (("entry_age", "duration"), ages)}
    table = over_strata(
        fill_table,
        plan,
        [schedule],
        wanted,
        extras=[radices],
        shared=1,
        coords=coords,
        chunks=chunks,
    )

    if is_number:
        options["radix"] = radix
    else:
        table.coords["radix"] = radices.variable.copy(deep=False)
        table.radix.attrs = describe("size of the cohort at entry", "person")
    record(table, plan, {**options, "variables": [*wanted]})
    if is_number:  # apart from the options, so that it survives subtracting another model's table
        table.attrs["radix"] = radix
    return keep_recipe(table, model, schedule.to_dataset(), None if is_number else radices)
