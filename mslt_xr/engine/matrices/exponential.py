"""A generator's step and exposure under one of the rules of `kernels.step`."""

from typing import NamedTuple

import numpy as np

from ...kernels import step
from ...kernels.lanes import LANES, aligned
from ...kernels.planes import Terms
from .entries import Entries, closure, pairs, remembered, sums_of, terms_of
from .matrix import Matrix, is_dense
from .series import advance_whole
from .tape import run
from .whole import Whole


class Layout(NamedTuple):
    ends: Entries
    exposure: Entries
    pattern: step.Pattern | None  # none where whole matrices are quicker


def advance(generator: Matrix, widths: Matrix, rows: int, rule: int) -> tuple[Matrix, Matrix]:
    """Give the first `rows` rows of the step's matrix, and of its exposure in years.

    The generator is per year. It has a row for each state that can be left, and these come first
    among its columns. They are the columns of the exposure.
    """
    layout, cells = layout_of(generator.entries, rows), widths.cells
    if layout.pattern is None:
        whole = Whole(layout.ends, cells), Whole(layout.exposure, cells)
        run(advance_whole, rule, generator, widths, *whole)
        return Matrix.whole(whole[0]), Matrix.whole(whole[1])
    ends, exposure = Matrix.empty(layout.ends, cells), Matrix.empty(layout.exposure, cells)
    scratch = step.Scratch(*aligned(4, len(layout.pattern.identity), LANES))
    out = step.Step(ends.values, exposure.values)
    run(step.advance, rule, layout.pattern, generator.sums(), widths.planes, scratch, out)
    return ends, exposure


@remembered
def layout_of(generator: Entries, rows: int) -> Layout:
    timed, size = generator.shape
    direct = np.zeros((size, size), dtype=bool)
    direct[:timed] = generator.mask()
    reach = closure(direct)
    ends = Entries.plain((rows, size), np.flatnonzero(reach[:rows]))
    exposure = Entries.plain((rows, timed), np.flatnonzero(reach[:rows, :timed]))
    among = reach[:timed, :timed]
    if is_dense(among.sum(axis=0) @ among.sum(axis=1), timed, timed, timed):
        return Layout(ends, exposure, None)

    powers = Entries.plain((size, size), np.flatnonzero(reach))
    plane = np.full((size, size), -1)
    plane[powers.rows, powers.columns] = powers.planes
    own = Entries.plain((size, size), sums_of(generator, False).results)

    def product(right: Entries, wanted: np.ndarray) -> Terms:
        i, j = pairs(powers.columns, right.rows)
        results = plane[powers.rows[i], right.columns[j]]
        return terms_of(results, powers.planes[i], right.planes[j], np.ones(len(i)), wanted)

    pattern = step.Pattern(
        plane=plane,
        identity=(powers.rows == powers.columns).astype(float),
        row_ends=np.diff(own.rows, append=size) != 0,
        timed=own.columns < timed,
        series=product(own.only(own.columns < timed), powers.planes[powers.columns < timed]),
        closing=product(own, powers.planes),
        square=product(powers, powers.planes),
    )
    return Layout(ends, exposure, pattern)
