"""The exact model's own steps. They are as fine as the job needs, whatever steps are reported."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from ..core.bounds import MAX_STEPS, divisor, exact
from ..core.checks import Labels
from ..core.errors import InputError, listing
from .grid import Grid, make_grid, number


def exact_grid(
    labels: Labels,
    step: float | None,
    open_ended: bool | None,
    entry_age: Any,
    lengths: Sequence[float],
    ages: Sequence[float],
) -> tuple[Grid, np.ndarray]:
    """Give steps that divide the `lengths` and meet the `ages`, and the bounds that are reported.

    Results are reported at the schedule's own steps and the entry ages, or else every `step`.
    Any length, even 0, asks for equal steps.
    """
    own = make_grid(labels, None, open_ended)
    wanted = [] if entry_age is None else np.ravel(np.array(entry_age, dtype=object)).tolist()
    entries = _between_bounds(own, [number(age, "entry_age") for age in wanted])
    every = divisor([own.unit, *entries]) if entries else None
    if step is not None:
        every = exact(number(step, "step", positive=True))

    pieces = [*map(exact, lengths), *_between_bounds(own, ages), *([every] if every else [])]
    if not pieces:
        return own, np.arange(own.steps + 1)
    unit = divisor([own.unit, *pieces])
    ratio = int(own.unit / unit)
    steps = int(own.ticks[-1]) * ratio
    if steps > MAX_STEPS:
        times = listing(float(piece) for piece in pieces if piece)
        raise InputError(
            f"To meet the schedule's bounds and {times} years, steps would be {float(unit):.3g} "
            f"years long: {steps:,} of them, and the limit is {MAX_STEPS:,}.",
            "Round those times to simple fractions of a year, such as 1/12.",
        )
    grid = replace(
        own,
        ticks=np.arange(steps + 1),
        unit=unit,
        open_width=own.open_width and unit,
        longest_stay=own.longest_stay and own.longest_stay * ratio,
    )
    if every is None:
        return grid, own.ticks * ratio
    return grid, np.append(np.arange(0, steps, int(every / unit)), steps)


def _between_bounds(grid: Grid, ages: Sequence[float]) -> list[Fraction]:
    """Give the years from the first bound to each of the ages that lies within a closed step."""
    bounds = grid.bounds
    return [
        exact(age) - grid.first
        for age in ages
        if bounds[0] < age < bounds[-1] and np.abs(bounds - age).min() > 1e-5
    ]
