"""Filling a block of a table: build each stratum's steps, then walk them."""

from dataclasses import replace

import numpy as np

from ..kernels.expect import MOST_NORM, MOST_TERMS, expect
from ..kernels.lanes import LANES, aligned, padded
from ..kernels.pattern import table
from ..kernels.step import EXPONENTIAL, JUMP
from ..kernels.walk import backward, blank, first_passage, forward
from .bridge import Block
from .builder import Builder, cell_offsets
from .chain import Steps
from .limits import cell_widths, one_step
from .plan import Plan
from .tail import Repetition

_UNWANTED = np.empty(0)


def fill_table(block: Block, out: dict[str, np.ndarray]) -> None:
    """Fill whichever of A, a, m, P, l, L and e are in `out`. The block's one extra is the radix."""
    plan, (rates,) = block.plan, block.schedules
    open_years = np.broadcast_to(0.0, (len(rates), plan.live**2, plan.classes))
    if plan.tail and out.keys() & {"L", "e"}:
        open_years = _open_years(block)
    if plan.closed.rule == JUMP and not plan.labels.probability:
        rates = one_step(rates, cell_widths(plan)[:, None, None, None])
    # The kernels are compiled for writable arrays; a second kind would be compiled afresh.
    rates, open_years = (
        np.require(array, requirements=["C", "W"]) for array in (rates, open_years)
    )
    possible = block.peak > 0
    moves = np.stack([possible, plan.preserved & possible])

    if out.keys() - {"e"}:
        _walk_forward(block, rates, moves, open_years, out)
    if "e" in out and "L" not in out:  # beside L, e is its sum
        norm = (
            block.peak.sum(1) + block.peak[:, : plan.live].sum(1) * plan.closed.second_moves
        ).max()
        norm *= plan.grid.widths.max(initial=0)
        plain = plan.closed.rule == EXPONENTIAL and not moves[1].any() and plan.live <= LANES
        if plain and norm <= MOST_NORM:
            years = _expect(block, rates, norm, open_years)
        else:
            years = _walk_back(block, rates, moves, open_years)
        out["e"][..., : plan.live] = years.reshape(*years.shape[:2], plan.live, plan.live)
        out["e"][..., plan.live :] = 0


def _walk_forward(
    block: Block,
    rates: np.ndarray,
    moves: np.ndarray,
    open_years: np.ndarray,
    out: dict[str, np.ndarray],
) -> None:
    plan, stage, start = block.plan, block.plan.closed, block.plan.start
    live, states = plan.preserved.shape
    radix = np.require(block.extras[0], requirements=["C", "W"])
    reach = _reach(plan, int(block.entries.min()))
    exact_years = "L" in out and not stage.trapezoid
    steps = spells = Builder(plan, stage, moves, reach, "m" in out, exact_years)
    if out.keys() & {"A", "a"} and (stage.second_moves or moves[1].any()):
        single = np.stack([moves[0], np.zeros_like(moves[1])])
        spells = Builder(plan, replace(stage, second_moves=False), single, reach, False, False)
    exits = spells.layout.restarts.copy()
    exits[:, 2] += exits[:, 0] * states
    spell = spells.planes, spells.layout.keeps, exits, stage.following, start

    layout = steps.layout
    flows = np.concatenate([layout.restarts, layout.entries, layout.years][: 2 + exact_years])
    # A state that nobody leaves gets a term too, which leads to a spare row.
    idle = table(((i, 0, 3 * states) for i in set(range(live)) - set(flows[:, 0])), 3)
    flows = np.concatenate([flows, idle])
    walk = (
        steps.planes,
        layout.keeps,
        flows[np.argsort(flows[:, 0], kind="stable")],
        layout.open_years[: None if plan.tail else 0],
        states if len(layout.entries) else 0,
        plan.grid.widths if stage.trapezoid else _UNWANTED,
        stage.following,
        start,
        stage.restart,
    )
    rows = (live * plan.classes, 3 * states + live, states, live, states, 1)
    work = tuple(aligned(count, LANES) for count in rows)
    indices = np.zeros((1, LANES), dtype=np.int64), np.zeros((plan.classes, 2), dtype=np.int64)
    first_work = np.zeros((3, live * states))
    slots, blanks = _slots(plan, block.entries)
    flat = {name: array.reshape(len(rates), -1) for name, array in out.items()}
    if "L" not in out:
        flat.pop("e", None)

    for stratum in range(len(rates)):
        for name in flat.keys() - {"e"}:  # first, while fresh pages are still in cache
            blank(flat[name][stratum], blanks[name == "L"])
        A, a, *walked = (flat[name][stratum] if name in flat else _UNWANTED for name in "AamPlLe")
        if len(A) or len(a):
            spells.build(rates[stratum])
            first_passage(*spell, block.entries, slots, first_work, A, a)
        if any(map(len, walked)):
            if spells is not steps or not (len(A) or len(a)):
                steps.build(rates[stratum])
            steps.last[:] = open_years[stratum]
            forward(*walk, block.entries, slots, radix[stratum], work, indices, tuple(walked))


def _walk_back(
    block: Block, rates: np.ndarray, moves: np.ndarray, open_years: np.ndarray
) -> np.ndarray:
    """Give e as ``[stratum, entry, origin * state]``, from the steps' matrices."""
    plan, stage = block.plan, block.plan.closed
    reach = _reach(plan, int(block.entries.min()))
    steps = Builder(plan, stage, moves, reach, entries=False, years=True)
    ahead, at_entry = (
        aligned(2 * plan.live**2, padded(plan.classes)),
        block.entries * plan.classes + plan.start,
    )
    walk = steps.planes, steps.layout.onward, stage.following, stage.restart, reach, plan.live
    years = np.empty((len(rates), len(at_entry), plan.live**2))
    for stratum in range(len(rates)):
        steps.build(rates[stratum])
        steps.last[:] = open_years[stratum]
        backward(*walk, ahead, steps.years)
        years[stratum] = steps.years[:, at_entry].T
    return years


def _expect(block: Block, rates: np.ndarray, norm: float, open_years: np.ndarray) -> np.ndarray:
    """Give the same faster, for exponential steps of a moderate `norm`."""
    plan, stage = block.plan, block.plan.closed
    live, states = plan.preserved.shape
    terms = 2 + int((np.cumprod(norm / np.arange(2, MOST_TERMS)) * norm > 1e-15).sum())
    moves = table(((i, j, i * states + j) for i, j in np.argwhere(block.peak > 0).tolist()), 3)
    onward = table(((i, j, at) for at, (i, j, _) in enumerate(moves) if j < live), 3)
    cells = cell_offsets(plan, stage), plan.grid.widths, moves, onward, stage.second_moves, terms
    clock = stage.following, plan.start, stage.restart, int(block.entries.min())
    work = (
        *aligned(2, live * live, padded(plan.classes)),
        *(aligned(rows, LANES) for rows in (MOST_TERMS * live, MOST_TERMS, states)),
        np.zeros((2, live * states)),
    )
    years = np.empty((len(rates), plan.grid.steps + 1, live * live))
    for stratum in range(len(rates)):
        expect(
            rates[stratum].reshape(-1), *cells, *clock, open_years[stratum], work, years[stratum]
        )
    return years.take(block.entries, axis=1)


def _reach(plan: Plan, first: int) -> np.ndarray:
    """Count, at each bound, the classes up to the highest that anybody can be in."""
    since = np.arange(plan.grid.steps + 1) - first
    if plan.closed.restart:  # an exact first spell passes over the categories to the open class
        return np.where(since >= 0, plan.classes, 0)
    return np.where(since >= 0, np.minimum(plan.start + since + 1, plan.classes), 0)


def _slots(plan: Plan, entries: np.ndarray) -> tuple[np.ndarray, dict[bool, np.ndarray]]:
    """Give each (entry, bound)'s offset in a flat table, and the table's runs of NaN.

    The runs of L are under True, and those of the other variables under False.
    """
    durations, ticks = plan.grid.durations(), plan.grid.ticks
    since = ticks - ticks[entries, None]
    cells = np.searchsorted(durations, since) + len(durations) * np.arange(len(entries))[:, None]
    blanks = {}
    for is_years in (False, True):
        filled = since >= 0
        filled[:, -1] = plan.tail is not None or not is_years
        empty = np.ones(len(entries) * len(durations), dtype=bool)
        empty[cells[filled]] = False
        edges = np.flatnonzero(np.diff(empty, prepend=False, append=False))
        blanks[is_years] = edges.reshape(-1, 2) * plan.preserved.size
    return cells * plan.preserved.size, blanks


def _open_years(block: Block) -> np.ndarray:
    """Give the years in the open interval as ``[stratum, origin * state, class]``."""
    plan, (rates,) = block.plan, block.schedules
    assert plan.tail is not None
    parts = []
    batch = max(1, 2**16 // (plan.classes * plan.live))
    for first in range(0, len(rates), batch):
        steps = Steps(plan, plan.tail, rates[first : first + batch])
        repeated = Repetition(plan, plan.tail, steps.ends, lambda s: block.place(first + s), False)  # noqa: B023
        parts.append(repeated.total(steps.years_by_state()))
    years = np.concatenate(parts, axis=-1).reshape(plan.live**2, len(rates), plan.classes)
    return years.transpose(1, 0, 2)
