"""Filling a block of a table: build each stratum's steps, then walk them."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..checks import largest
from ..kernels.lanes import LANES, aligned, padded
from ..kernels.pattern import Pattern, pattern_of, table, terms
from ..kernels.step import JUMP, build
from ..kernels.walk import backward, first_passage, forward
from .bridge import Block
from .chain import Steps
from .limits import cell_widths, one_step
from .matrices import links
from .plan import Plan, Stage
from .tail import Repetition

_UNWANTED = np.empty(0)


class _Layout(NamedTuple):
    """The planes of a step, and the terms that the kernels read them by.

    The planes are the step's matrix, then years by (origin, state), then any entries.
    """

    pattern: Pattern
    links: np.ndarray
    entry_terms: np.ndarray
    year_terms: np.ndarray
    ends: int
    planes: int
    keeps: np.ndarray
    restarts: np.ndarray
    entries: np.ndarray
    years: np.ndarray
    open_years: np.ndarray
    onward: np.ndarray


@lru_cache(maxsize=32)
def _layout(moves: bytes, live: int, second_moves: bool, count_entries: bool) -> _Layout:
    possible, preserved = np.frombuffer(moves, dtype=bool).reshape(2, live, -1)
    states = possible.shape[1]
    listed = list(links(possible, preserved, second_moves))
    direct = np.zeros((live + states, live + states), dtype=bool)
    for link in listed:
        direct[link.row, link.column] = True
    pattern = pattern_of(direct, live, np.arange(live + states) < live * (1 + second_moves))
    plane = pattern.plane
    ends = np.argwhere(plane[:live] >= 0).tolist()

    def year(i: int, j: int) -> int:
        return len(ends) + i * live + j % live

    # Entries are the exposure times each move's rate. Without second or preserving moves they
    # are the restarts, and need no planes of their own.
    entry_planes: dict[tuple[int, int], int] = {}
    entry_terms = []
    if count_entries and (second_moves or preserved.any()):
        for i, link in ((i, link) for i in range(live) for link in listed):
            if plane[i, link.row] >= 0:
                free = len(ends) + live * live + len(entry_planes)
                out = entry_planes.setdefault((i, link.destination), free)
                entry_terms.append((out, plane[i, link.row], plane[link.row, link.column]))

    lived = [(i, j) for i, j in ends if j < 2 * live]
    pairs = [(i, j) for i in range(live) for j in range(live)]
    within = sorted({(i, j % live) for i, j in lived})
    # Row 0 of the right-hand factor is the width. Row 1 is zero: it clears the other planes.
    year_terms = [(year(i, j), plane[i, j], 0) for i, j in lived]
    year_terms += [(year(i, j), 0, 1) for i, j in set(pairs) - set(within)]
    return _Layout(
        pattern=pattern,
        links=table(
            [
                (plane[row, column], plane[row, row], origin * states + destination, first, second)
                for row, column, origin, destination, first, second in listed
            ],
            5,
        ),
        entry_terms=terms(entry_terms),
        year_terms=terms(year_terms),
        ends=len(ends),
        planes=len(ends) + live * live + len(entry_planes),
        keeps=table([(i, plane[i, j], j) for i, j in ends if j < live], 3),
        restarts=table([(i, plane[i, j], j - live) for i, j in ends if j >= live], 3),
        entries=table([(i, out, states + j) for (i, j), out in entry_planes.items()], 3),
        years=table([(i, year(i, j), 2 * states + j) for i, j in within], 3),
        open_years=table([(i, year(i, j), 2 * states + j) for i, j in pairs], 3),
        onward=table([(i, plane[i, j], j) for i, j in lived], 3),
    )


class _Builder:
    """Builds the closed steps of one stratum after another, in the same memory."""

    def __init__(self, plan: Plan, stage: Stage, moves: np.ndarray, count_entries: bool) -> None:
        self.stage = stage
        self.layout = _layout(moves.tobytes(), plan.live, stage.second_moves, count_entries)
        cells = len(stage.widths)
        self.planes = aligned(self.layout.planes, padded(cells + plan.classes))
        self.years = self.planes[self.layout.ends :][: plan.live**2]
        self.last = self.years[:, cells : cells + plan.classes]
        whole = -(-cells // LANES) * LANES
        self._cells = np.zeros((3, whole), dtype=np.int64)
        self._cells[:, :cells] = stage.cells * moves[0].size
        self._scales = np.zeros((2, whole))
        self._scales[0, :cells] = 1 if stage.rule == JUMP else stage.widths
        self._scales[1, :cells] = stage.widths
        self._work = tuple(aligned(5, max(2, len(self.layout.pattern.identity)), LANES))
        self._zeros = np.zeros(max(self.layout.planes, len(self.layout.pattern.identity)))

    def build(self, rates: np.ndarray) -> None:
        layout = self.layout
        build(
            self.stage.rule,
            self.stage.trapezoid,
            layout.pattern,
            rates.reshape(-1),
            self._cells,
            self._scales,
            layout.links,
            layout.entry_terms,
            layout.year_terms,
            layout.ends,
            self._work,
            self._zeros,
            self.planes,
        )


def fill_table(block: Block, out: dict[str, np.ndarray]) -> None:
    """Fill whichever of A, a, m, P, l, L and e are in `out`. The block's one extra is the radix."""
    plan, (rates,), (radix,) = block.plan, block.schedules, block.extras
    stage, live, states = plan.closed, plan.live, len(plan.labels.states)
    possible = largest(rates) > 0
    moves = np.stack([possible, plan.preserved & possible])
    open_years = _open_years(block) if plan.tail and out.keys() & {"L", "e"} else None
    if stage.rule == JUMP and not plan.labels.probability:
        rates = one_step(rates, cell_widths(plan)[:, None, None, None])
    # The kernels are compiled for writable arrays; a second kind would be compiled afresh.
    rates, radix = np.require(rates, requirements="CW"), np.require(radix, requirements="CW")

    steps = _Builder(plan, stage, moves, "m" in out)
    spells = steps
    if out.keys() & {"A", "a"} and (stage.second_moves or moves[1].any()):
        single = np.stack([possible, np.zeros_like(possible)])
        spells = _Builder(plan, replace(stage, second_moves=False), single, False)
    layout = steps.layout
    exits = spells.layout.restarts.copy()
    exits[:, 2] += exits[:, 0] * states
    flows = np.concatenate([layout.restarts, layout.entries, layout.years][: 2 + ("L" in out)])
    flows = flows[np.argsort(flows[:, 0], kind="stable")]
    rows = (live * plan.classes, 3 * states, states, live, 2)
    work = tuple(aligned(count, LANES) for count in rows)
    indices = tuple(np.zeros(count, dtype=np.int64) for count in (LANES, *[plan.classes] * 2))
    first_work = np.zeros((3, live * states))
    ahead = aligned(2 * live * live, padded(plan.classes))
    slots, blanks = _slots(plan, block.entries) if out.keys() - {"e"} else (block.entries, {})

    for stratum in range(len(rates)):
        flat = {name: array[stratum].reshape(-1) for name, array in out.items()}
        A, a, *walked = (flat.get(name, _UNWANTED) for name in "AamPlL")
        if spells is steps or out.keys() - {"A", "a"}:
            steps.build(rates[stratum])
        steps.last[:] = 0 if open_years is None else open_years[:, stratum]
        if len(A) or len(a):
            if spells is not steps:
                spells.build(rates[stratum])
            spell = spells.planes, spells.layout.keeps, exits, stage.following, plan.start
            first_passage(*spell, block.entries, slots, first_work, A, a)
        if any(map(len, walked)):
            forward(
                steps.planes,
                layout.keeps,
                flows,
                layout.open_years,
                states if len(layout.entries) else 0,
                stage.following,
                plan.start,
                stage.restart,
                block.entries,
                slots,
                radix[stratum],
                work,
                indices,
                tuple(walked),
            )
        for name in out.keys() - {"e"}:
            cells = out[name][stratum].reshape(-1, live * states)
            for run in blanks[name == "L"]:
                cells[run] = np.nan
        if "e" in out:  # last, as it overwrites the years
            clock = stage.following, stage.restart
            backward(steps.planes, layout.onward, *clock, plan.grid.steps, live, ahead, steps.years)
            totals = steps.years[:, block.entries * plan.classes + plan.start]
            out["e"][stratum, :, :, :live] = totals.T.reshape(-1, live, live)
            out["e"][stratum, :, :, live:] = 0


def _slots(plan: Plan, entries: np.ndarray) -> tuple[np.ndarray, dict[bool, list[slice]]]:
    """Give each (entry, bound)'s offset in a flat table, and the runs of (entry, duration) cells
    that are NaN: under False for most variables, under True for L."""
    durations, ticks = plan.grid.durations(), plan.grid.ticks
    since = ticks - ticks[entries, None]
    cells = np.searchsorted(durations, since) + len(durations) * np.arange(len(entries))[:, None]
    blanks = {}
    for is_years in (False, True):
        filled = since >= 0
        filled[:, -1] = plan.tail is not None or not is_years
        blank = np.ones(len(entries) * len(durations), dtype=bool)
        blank[cells[filled]] = False
        edges = np.flatnonzero(np.diff(blank, prepend=False, append=False))
        blanks[is_years] = [slice(*run) for run in edges.reshape(-1, 2).tolist()]
    return np.where(since >= 0, cells * plan.preserved.size, -1), blanks


def _open_years(block: Block) -> np.ndarray:
    """Give the years in the open interval as ``[origin * state, stratum, class]``."""
    plan, (rates,) = block.plan, block.schedules
    assert plan.tail is not None
    parts = []
    batch = max(1, 2**16 // (plan.classes * plan.live))
    for first in range(0, len(rates), batch):
        steps = Steps(plan, plan.tail, rates[first : first + batch])
        repeated = Repetition(plan, plan.tail, steps.ends, lambda s: block.place(first + s), False)  # noqa: B023
        parts.append(repeated.total(steps.years_by_state()))
    return np.concatenate(parts, axis=-1).reshape(plan.live**2, len(rates), plan.classes)
