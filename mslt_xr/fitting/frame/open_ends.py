"""How much it matters that a fit's rates stop changing at its open age, or its last duration."""

import contextlib
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

import mslt_xr as mx

from ...core.errors import InputError, warn_of_accuracy
from ...core.remedies import Code
from ...core.schedule import strata_of
from ...core.schema import AGE_END
from .grid import Grid, empty_cells, intervals, variables_of
from .links import Link
from .result import Pairs, predicted

#: Hardly anybody reaches an open age from here on. The formula is followed this far to compare.
OLDEST = 110
LONGEST = 30
#: A change of an expectancy by more than this share gets a warning.
NOTICEABLE = 0.01
#: Far beyond the data, a formula may give any rate. No more than this is taken.
HIGHEST_RATE = 10


def question_open_age(link: Link, pairs: Pairs, grid: Grid, step: float = 1) -> None:
    """Warn where the formula's own rates beyond an open age would give other expectancies."""
    ages = grid.cells["age"].values.tolist()
    if np.isfinite(grid.cells[AGE_END][-1]) or ages[-1] >= OLDEST - 5:
        return
    lower = np.append(ages[:-1], np.arange(ages[-1], OLDEST + step / 2, step))
    axis: dict[Hashable, Any] = {"age": lower, AGE_END: np.append(lower[1:], np.inf)}
    if effect := _effect(link, pairs, grid, "age", axis):
        first, every = f"{ages[0]:.0f}", "" if step == 1 else f", {step:g}"
        last = ages[0] + (OLDEST - ages[0]) // step * step
        further = f'[*range({first}, {last:.0f}{every}), "{last:.0f}+"]'
        warn_of_accuracy(
            f"The rates stop changing at the open age {ages[-1]:g}+. If they went on as the "
            f"formula has them, {effect}.",
            "Predict up to an age that few reach, as with {at}.",
            at={"age": Code(further, f"{first}:{last - step:.0f}:{step:g},{last:.0f}+")},
        )


def question_last_duration(link: Link, pairs: Pairs, grid: Grid) -> None:
    """Warn where our classes of duration end while the formula's rates still change."""
    bounds = grid.cells["duration"].values.tolist()
    longer = [*bounds, *range(int(bounds[-1]) + 1, LONGEST + 1)]
    if longer != bounds and (
        effect := _effect(link, pairs, grid, "duration", intervals("duration", longer))
    ):
        warn_of_accuracy(
            f"The rates stop changing after {bounds[-1]:g} years in a state, where the classes of "
            f"duration end. If they went on as the formula has them, {effect}.",
            "Choose the classes yourself: these, or longer ones as in {at}.",
            at={
                "duration": [
                    *(int(x) if x % 1 == 0 else x for x in bounds),
                    *(n for n in (7, 10, 15, 20, 30) if n > bounds[-1]),
                ]
            },
        )


def _effect(link: Link, pairs: Pairs, grid: Grid, dim: str, axis: dict[Hashable, Any]) -> str:
    """Word the largest change of an expectancy at the first age, if another axis makes one."""
    ends = {name: [0, -1][: grid.cells.sizes[name]] for name in strata_of(grid.cells)}
    few = grid.cells.isel({name: ends[name] for name in ends if name in grid.dims})
    years = []
    # A formula with a level for each age cannot go on, and a table with no way out has no end.
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(InputError):
        for cells in (few, empty_cells({dim: axis}, few)):
            data = variables_of(cells, grid.dims, middle=not link.is_shared)
            schedule = predicted(link, pairs, grid._replace(cells=cells, data=data))
            apart = {name: ends[name] for name in ends if name not in grid.dims}
            years.append(_years(link, schedule.isel(apart)))
    if len(years) < 2:
        return ""
    now, then = years
    change = (abs(now / then - 1)).where(then > 0.05 * then.sum("destination"), 0).values
    if not change.max() > NOTICEABLE:
        return ""
    at = np.unravel_index(change.argmax(), change.shape)
    origin, state = (now[at][end].item() for end in ("origin", "destination"))
    return (
        f"the years in {state!r} from {origin!r} at {grid.cells['age'].values[0]:g} would be "
        f"{then.values[at]:.3g} and not {now.values[at]:.3g}, a difference of {change.max():.0%}"
    )


def _years(link: Link, schedule: xr.DataArray) -> xr.DataArray:
    model: Any = mx.duration_dependent if link.is_shared else mx.continuous_time
    schedule = schedule.copy(data=np.minimum(schedule.values, HIGHEST_RATE))
    years = model(schedule, entry_age=float(schedule["age"][0]))["e"]
    return years.sel(destination=years["origin"].values).reset_coords(drop=True)
