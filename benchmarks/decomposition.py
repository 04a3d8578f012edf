"""A decomposition against changing one cell at a time."""

from functools import partial

import numpy as np

import mslt_xr as mx

from .jobs import marital
from .measure import Result, median_times


def run(small: bool = False) -> list[Result]:
    first, second = marital(2, 16, 5 if small else 100).drop_vars("region")
    cells = np.argwhere((first != second).values)
    sample = cells[:: 20 if small else 48]

    def one_at_a_time() -> list[float]:
        rates, found = second.copy(), []
        for cell in map(tuple, sample):
            rates.values[cell] = first.values[cell]
            table = mx.duration_dependent(rates, variables=["e"], entry_age=0)
            found.append(table.e.values[0, 0, 1])
        return found

    decompose = partial(mx.decompose, first, second, origin="never_married", state="married")
    ours, theirs = median_times(decompose, one_at_a_time, repeats=1 if small else 5)
    ratio = theirs * len(cells) / len(sample) / ours
    measured = (
        f"{ours:.2f} s; {ratio:.0f} times faster than `e` alone for each of {len(cells):,} cells "
        f"({len(sample)} timed)"
    )
    job = "`decompose`, 4 states, 100 ages, 16 durations"
    return [Result(job, measured, "under 1 s; at least 100", ours < 1 and ratio >= 100)]
