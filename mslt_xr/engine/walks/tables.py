"""Filling a block of a table."""

import numpy as np

from ...kernels.walks.results import UNWANTED, Layout, Tables
from ..bridge import Block
from ..plan import Plan
from ..stages import FIRST
from ..steps.moves import Variant
from .chain import Chain, expectancies, no_layout

#: The variables in the order of `Tables.variables`.
_WALKED = ("m", "P", "l", "L", "e")
#: a and A are m and P where every move leads to an absorbing copy of its destination.
_FIRST_MOVES = ("a", "A", "", "", "")


def fill_table(block: Block, out: dict[str, np.ndarray]) -> None:
    """Fill whichever of A, a, m, P, l, L and e are in `out`. The block's one extra is the radix."""
    plan, entries = block.plan, block.entries
    states, start = len(plan.labels.states), np.array([plan.start])
    flat = {name: array.reshape(len(array), -1) for name, array in out.items()}
    e_alone = "e" in out and "L" not in out  # beside L, e is its sum
    if e_alone:
        del flat["e"]
    walked = tuple(flat.get(name, UNWANTED) for name in _WALKED)
    first_moves = tuple(flat.get(name, UNWANTED) for name in _FIRST_MOVES)
    layout = _layout(plan, entries) if flat else no_layout(plan)
    radix = np.require(block.extras[0], requirements=["C", "W"])

    for batch in block.batches():
        if any(map(len, first_moves)):
            spells = Chain(batch.first_spells(), Variant(diverted=tuple(range(states))))
            tables = Tables(layout, batch.strata, radix, first_moves, hidden=states)
            spells.walk_forward(spells.starts(entries, start), tables)
        if out.keys() <= {"A", "a"}:
            continue
        chain = Chain(batch)
        if any(map(len, walked)):
            chain.walk_forward(
                chain.starts(entries, start), Tables(layout, batch.strata, radix, walked)
            )
        if e_alone:
            out["e"][batch.strata, ..., : plan.live] = expectancies(chain, entries)
    if e_alone:
        out["e"][..., plan.live :] = 0
    if plan.grid.longest_stay is not None:
        _blank_past_longest_stay(plan, out)


def _layout(plan: Plan, entries: np.ndarray) -> Layout:
    """Give the bounds that are reported, their offsets in a flat table, and its runs of NaN."""
    reported = np.zeros(plan.grid.steps + 1, dtype=bool)
    reported[plan.reported] = True
    shown = plan.shown
    durations, ticks = shown.durations() * int(shown.unit / plan.grid.unit), plan.grid.ticks
    since = ticks - ticks[entries, None]
    cells = np.searchsorted(durations, since) + len(durations) * np.arange(len(entries))[:, None]
    blanks = []
    for is_years in (False, True):
        filled = (since >= 0) & reported
        filled[:, -1] = plan.tail is not None or not is_years
        empty = np.ones(len(entries) * len(durations), dtype=bool)
        empty[cells[filled]] = False
        edges = np.flatnonzero(np.diff(empty, prepend=False, append=False))
        blanks.append(edges.reshape(-1, 2) * plan.preserved.size)
    return Layout(reported, cells * plan.preserved.size, blanks[0], blanks[1])


def _blank_past_longest_stay(plan: Plan, out: dict[str, np.ndarray]) -> None:
    spent = plan.classes.squares[FIRST, plan.start]
    left = plan.grid.years(np.array((plan.grid.longest_stay or 0) - spent))
    durations = plan.shown.years(plan.shown.durations())
    for name in out.keys() - {"e"}:
        out[name][:, :, durations > left + (-1e-9 if name == "L" else 1e-9)] = np.nan
