"""Filling a block of a table."""

import numpy as np

from ...kernels.walks.first_moves import Spells, first_moves
from ...kernels.walks.results import UNWANTED, Layout, Tables
from ..bridge import Block
from ..plan import Plan
from ..stages import FIRST
from .chain import Chain
from .forward import fill_tables

#: The variables in the order of `Tables.variables`.
_WALKED = ("m", "P", "l", "L", "e")
_FIRST_MOVES = ("a", "A", "", "", "")


def fill_table(block: Block, out: dict[str, np.ndarray]) -> None:
    """Fill whichever of A, a, m, P, l, L and e are in `out`. The block's one extra is the radix."""
    plan, entries = block.plan, block.entries
    flat = {name: array.reshape(len(array), -1) for name, array in out.items()}
    e_alone = "e" in out and "L" not in out  # beside L, e is its sum
    if e_alone:
        del flat["e"]
    walked = tuple(flat.get(name, UNWANTED) for name in _WALKED)
    first = tuple(flat.get(name, UNWANTED) for name in _FIRST_MOVES)
    layout = _layout(plan, entries) if flat else None
    radix = np.ascontiguousarray(block.extras[0])

    for batch in block.batches():
        chain = Chain(batch.first_spells() if out.keys() <= {"A", "a"} else batch)
        if layout and any(map(len, first)):
            _fill_first_moves(chain, entries, Tables(layout, batch.strata, radix, first))
        if layout and any(map(len, walked)):
            open_years = chain.in_tail(lambda leg: leg.years_by_state) if "L" in out else None
            starts = chain.starts(entries, np.array([plan.start]))
            fill_tables(
                chain.closed, starts, Tables(layout, batch.strata, radix, walked), open_years
            )
        if e_alone:
            years = chain.at_entry(chain.expected(lambda leg: leg.years_by_state), entries)
            out["e"][batch.strata, ..., : plan.live] = np.maximum(years, 0)
    if e_alone:
        out["e"][..., plan.live :] = 0
    if plan.grid.longest_stay is not None:
        _blank_past_longest_stay(plan, out)


def _fill_first_moves(chain: Chain, entries: np.ndarray, tables: Tables) -> None:
    plan = chain.plan
    spell = None if plan.preserved.any() else chain.closed[0].first_spell()
    if spell is None:
        spell = Chain(chain.batch.first_spells()).closed[0].first_spell()
    assert spell is not None
    path, following = [plan.start], plan.closed.following.tolist()
    for _ in range(plan.grid.steps):
        path.append(following[path[-1]])
    sizes = len(plan.labels.states), plan.classes.count
    first_moves(Spells(*(own.links() for own in spell), *sizes, np.array(path), entries), tables)


def _layout(plan: Plan, entries: np.ndarray) -> Layout:
    """Give the bounds that are reported, their offsets in a flat table, and its runs of NaN."""
    reported = np.zeros(plan.grid.steps + 1, dtype=bool)
    reported[plan.reported] = True
    durations, ticks = plan.reported_durations(), plan.grid.ticks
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
