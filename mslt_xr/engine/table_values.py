"""Filling a block of a table: A, a, m, P, l, L and e."""

import numpy as np

from ..kernels.forward import Tables
from ..kernels.lanes import LANES
from . import walks
from .bridge import Block
from .chain import Chain
from .plan import Plan

#: The variables in the order of `Tables.variables`, for a cohort and for its first spell.
_WALKED = ("m", "P", "l", "L", "e")
_FIRST_MOVES = ("a", "A", "", "", "")


def fill_table(block: Block, out: dict[str, np.ndarray]) -> np.ndarray | None:
    """Fill whichever variables are in `out`, and give e, for the check of an approximation.

    The block's one extra is the radix, of which there may be several variants.
    """
    plan, radix = block.plan, block.extras[0]
    if radix.shape[1] == 1 and len(plan.timetable.passes) == 1:
        return _fill(block, radix[:, 0], {name: array[:, 0] for name, array in out.items()})

    own = {name: np.empty_like(array[:, 0]) for name, array in out.items()}
    e = _fill(block, np.ones_like(radix[:, 0]), own)
    for name, values in own.items():
        scale = radix[:, :, None, None, :, None] if name in "lL" else 1
        np.copyto(out[name], values[:, None] * scale, where=name == "e" or _is_of_this_pass(block))
    return e


def _is_of_this_pass(block: Block) -> np.ndarray:
    """Mark the (entry, duration) that this pass gives. The first also gives the empty ones."""
    timetable, own = block.plan.timetable, block.plan.own
    ticks = block.plan.grid.ticks[block.entries, None] + timetable.durations
    return (np.isin(ticks, own.reports) | (block.is_first))[..., None, None]


def _fill(block: Block, radix: np.ndarray, out: dict[str, np.ndarray]) -> np.ndarray | None:
    plan, entries = block.plan, block.entries
    flat = {name: array.reshape(len(array), -1) for name, array in out.items()}
    walks_back = "e" in out and "L" not in out  # beside L, e is its sum
    if walks_back:
        del flat["e"]
    layout = _layout(plan, entries, radix) if flat else None
    has_first_moves = not plan.closed.second_moves and not plan.preserved.any()

    def tables(names: tuple[str, ...], strata: np.ndarray) -> Tables:
        assert layout is not None
        variables = tuple(flat.get(name, walks.NO_TABLE) for name in names)
        return layout._replace(variables=variables, strata=strata)

    for batch in block.batches():
        chain = Chain(batch) if out.keys() & _WALKED else None
        if chain and walks_back:
            values = chain.expected(lambda step: step.years_by_state)
            out["e"][batch.strata, ..., : plan.live] = chain.at_entry(values, entries)
        if chain and flat.keys() & _WALKED:
            last = chain.in_open_age(lambda step: step.years_by_state) if "L" in out else None
            starts = chain.starts(entries)
            walks.fill_tables(chain.closed, starts, tables(_WALKED, batch.strata), last)
        if flat.keys() & _FIRST_MOVES:
            spells = chain if chain and has_first_moves else Chain(batch.first_spells())
            starts = spells.starts(entries)
            walks.fill_first_moves(spells.closed[0], starts, tables(_FIRST_MOVES, batch.strata))

    if walks_back:
        out["e"][..., plan.live :] = 0
        np.maximum(out["e"], 0, out=out["e"])  # nodes can stray below 0
    if plan.grid.longest_stay is not None:
        _blank_past_longest_stay(plan, out)
    return out.get("e")


def _layout(plan: Plan, entries: np.ndarray, radix: np.ndarray) -> Tables:
    """Find where each cohort's values at each bound go in a stratum's flat table."""
    reported = np.zeros(plan.grid.steps + 1, dtype=bool)
    reported[plan.reported] = True
    durations, (live, states) = plan.timetable.durations, plan.preserved.shape
    # Until it starts, a cohort writes to its first cell. Spare lanes write where the last one does.
    cohorts = np.arange(-(-len(entries) * live // LANES) * LANES).clip(max=len(entries) * live - 1)
    entry, origin = np.divmod(cohorts, live)
    slots = plan.slots(entries, np.arange(plan.grid.steps + 1)[:, None])
    cells = entry * len(durations) + slots.take(entry, axis=1)
    offsets = (np.vstack([cells, entry]) * live + origin) * states
    return Tables((), entries, reported, offsets, radix.take(origin, axis=1), states)


def _blank_past_longest_stay(plan: Plan, out: dict[str, np.ndarray]) -> None:
    left, durations = plan.longest_stay(plan.timetable.times[0]), plan.durations
    for name in out.keys() - {"e"}:
        out[name][:, :, durations > left + (-1e-9 if name == "L" else 1e-9)] = np.nan
