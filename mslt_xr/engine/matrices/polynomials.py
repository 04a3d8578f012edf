"""The exponential step by the shortcut of `kernels.polynomials`, where that applies."""

import math
from functools import lru_cache

import numpy as np

from ...kernels import polynomials
from ...kernels.lanes import LANES, aligned
from ...kernels.planes import ONE
from ...kernels.step import MOST_EXITS, Step
from .entries import Entries, pairs, remembered, sums_of, terms_of
from .exponential import layout_of
from .matrix import Matrix, by_cell
from .series import series_order
from .tape import run


def advance_classes(
    generator: Matrix, live: int, widths: np.ndarray, classes: int, fastest: float
) -> tuple[Matrix, Matrix] | None:
    """Give what `exponential.advance` does, or None where the shortcut does not apply.

    Any rows of the generator after the first `live` are the entrants'. There is a width for each
    run of so many `classes`, and `fastest` bounds the exit rates.
    """
    exits, entrant_rows = fastest * widths.max(initial=0), generator.shape[0] - live
    layout = layout_of(generator.entries, live)
    if exits > MOST_EXITS or layout.pattern is None:
        return None
    entrants = layout_of(generator[live:, live:].entries, entrant_rows).pattern
    form = _form(generator.entries, live)
    if entrants is None or form is None:
        return None

    degree = series_order(exits) | 1
    last = max(series_order(2 * exits) if entrant_rows else 0, degree) + 3
    series = polynomials.Series(
        degree,
        _inverse_factorials(last),
        phi=aligned(last + 1, len(entrants.identity), LANES),
        entrants=aligned(len(entrants.timed), LANES),
        generator=aligned(len(sums_of(generator[:live, :].entries, False).results), LANES),
    )
    entering = generator[live:, live:]
    entering = entering.every(classes) if entrant_rows else entering
    runs = polynomials.Runs(
        by_cell(widths).planes, classes, generator[:live, :].sums(), entering.sums()
    )
    ends, exposure = (Matrix.empty(part, generator.cells) for part in layout[:2])
    run(
        polynomials.advance_classes,
        entrants,
        form,
        runs,
        series,
        Step(ends.values, exposure.values),
    )
    return ends, exposure


@lru_cache
def _inverse_factorials(last: int) -> np.ndarray:
    return np.array([[[1 / math.factorial(k)]] for k in range(last + 1)])


@remembered
def _form(generator: Entries, live: int) -> polynomials.Form | None:
    """List the polynomials; or none if a move preserves the clock."""
    timed, size = generator.shape
    sums = sums_of(generator.only(generator.rows < live))
    own = Entries.plain((live, size), sums.results)
    is_running = own.columns < live
    if is_running.sum() != live or (own.rows != own.columns)[is_running].any():
        return None

    layout = layout_of(generator, live)
    entrants = layout_of(Matrix(generator)[live:, live:].entries, timed - live).pattern
    assert entrants is not None
    entered, reached = np.nonzero(entrants.plane >= 0)
    move, onward = pairs(own.columns - live, entered)
    end = np.searchsorted(layout.ends.positions, own.rows[move] * size + live + reached[onward])
    phi = entrants.plane[entered[onward], reached[onward]]
    phi = np.where(own.columns[move] < timed, phi, ONE)
    ends = terms_of(end, own.planes[move], phi, np.ones(len(end)), layout.ends.planes)

    is_timed = layout.ends.columns < timed
    exposure_planes = np.where(is_timed, np.cumsum(is_timed) - 1, -1)
    row_starts = np.searchsorted(layout.ends.rows, np.arange(live + 1))
    return polynomials.Form(own.planes[is_running], row_starts, ends, exposure_planes)
