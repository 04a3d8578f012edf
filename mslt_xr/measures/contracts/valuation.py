"""What a contract yields in each step, and the backward walk that values it."""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...engine.batch import Batch
from ...engine.bridge import Block
from ...engine.chain import Chain
from ...engine.grid import moment
from ...engine.matrices import Matrices, total
from ...engine.plan import Plan
from ...engine.process import Cells
from ...engine.stages import FIRST, NODES, lookup
from ...engine.step import OnSquares, Step
from .interest import accumulated
from .thresholds import window
from .timing import CONTINUOUSLY, IN_ADVANCE, IN_ARREARS, Timing

#: A projection on the nodes is less accurate than a sum over them, so it takes more of them.
_TOLERANCE_OF_WINDOWS = 1e-3


class Bounds(NamedTuple):
    """The lower bounds of a table of weights or amounts."""

    ages: np.ndarray
    durations: np.ndarray

    def within_squares(self, plan: Plan) -> list[int]:
        return [at for at, years in enumerate(self.durations) if moment(years) % plan.grid.side]


class Contract(NamedTuple):
    weight_bounds: Bounds
    amount_bounds: Bounds
    timing: Timing
    maturities: np.ndarray  # from which each force of interest holds


class _Yields(NamedTuple):
    """What a step yields, by destination: in every step, and where a payment is due."""

    always: Matrices
    when_due: Matrices


def fill_values(contract: Contract, block: Block, out: dict[str, np.ndarray]) -> None:
    """The block's extras are the weights and amounts, by variant, and the forces of interest."""
    plan, value = block.plan, out["value"]
    has_windows = any(own.within_squares(plan) for own in contract[:2])
    if has_windows:
        tolerance = max(plan.tolerance * _TOLERANCE_OF_WINDOWS, 1e-14)
        block = block._replace(plan=replace(plan, tolerance=tolerance))
    mixes, weights, amounts = _fewest(*block.extras[:2])
    for chosen, whole in _discounted(contract.maturities, block):
        is_one_cohort = len(plan.entry_ages) == len(plan.timetable.times) == 1 and not plan.open_age
        is_by_exposure = (
            plan.closed.rule == NODES and not contract.timing.period and not has_windows
        )
        for batch in whole.split():
            chain = Chain(batch)
            value_of = partial(_values, chain, contract)
            if is_one_cohort and is_by_exposure and len(weights) > 1:
                value_of = partial(_values_of_exposure, chain, _followed(chain), contract)
            values = np.array([*map(value_of, weights, amounts)])
            values = values if mixes is None else np.tensordot(mixes, values, 1)
            cells = np.ix_(batch.strata, np.arange(value.shape[1]), chosen, plan.own.times)
            value[cells] = values.swapaxes(0, 1)


def _fewest(
    weights: np.ndarray, amounts: np.ndarray
) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
    """Put the variants first. If they are mixes of far fewer, give the mixes and those few."""
    weights, amounts = (np.array(own.swapaxes(0, 1), order="C") for own in (weights, amounts))
    rows = np.hstack([own.reshape(len(own), -1) for own in (weights, amounts)])
    if len(rows) < 4 or not rows.any():
        return None, weights, amounts
    is_used = rows.any(axis=0)
    scaled = rows[:, is_used] / np.abs(rows).max(axis=1, keepdims=True).clip(1e-300)
    _, sizes, directions = np.linalg.svd(scaled, full_matrices=False)
    directions = directions[sizes > 1e-13 * sizes[0]]
    if 2 * len(directions) > len(rows):
        return None, weights, amounts
    few = np.zeros((len(directions), rows.shape[1]))
    few[:, is_used] = directions
    few_weights, few_amounts = map(np.ascontiguousarray, np.hsplit(few, [weights[0].size]))
    return (
        rows @ few.T,
        few_weights.reshape(-1, *weights.shape[1:]),
        few_amounts.reshape(-1, *amounts.shape[1:]),
    )


def _discounted(maturities: np.ndarray, block: Block) -> Iterator[tuple[np.ndarray, Batch]]:
    """Give positions among the entries, and the batch that discounts to them."""
    whole, forces, grid = block.whole(), block.extras[2], block.plan.grid
    if len(maturities) == 1:
        force = forces.repeat(grid.steps + 1, axis=1) if forces.any() else None
        yield np.arange(len(block.entries)), replace(whole, force=force)
        return
    curves, curve_of = np.unique(forces, axis=0, return_inverse=True)
    for at, entry in enumerate(block.entries):
        years = grid.years(grid.ticks - grid.ticks[entry])
        by_step = np.diff([accumulated(maturities, own, years) for own in curves]) / grid.widths
        force = np.column_stack([by_step, curves[:, -1]])[curve_of.ravel()]
        yield np.array([at]), replace(whole, force=force, entries=block.entries[[at]])


def _values(
    chain: Chain, contract: Contract, weights: np.ndarray, amounts: np.ndarray
) -> np.ndarray:
    """Give ``[stratum, entry, time in state, origin, destination]``."""
    plan, grid, timing, entries = chain.plan, chain.plan.grid, contract.timing, chain.batch.entries
    times = [plan.timetable.times[at] for at in plan.own.times]
    result = np.full((chain.shape[1], len(entries), len(times), *plan.preserved.shape), np.nan)
    yields = [_yields(chain, step, contract, weights, amounts) for step in chain.steps]

    # Those who stop at the same bound, and are paid on the same days, share a walk.
    period, steps = timing.period_in_ticks(plan), np.arange(grid.steps)
    ends, phases = timing.ends(plan, grid.ticks[entries]), grid.ticks[entries] % period
    for end, phase in set(zip(ends.tolist(), phases.tolist(), strict=True)):
        if not plan.open_age and grid.ticks[-1] < end < math.inf:
            continue

        def is_due(steps: np.ndarray, phase: int = phase) -> np.ndarray:
            return grid.ticks_at(steps + (timing.paid == IN_ARREARS)) % period == phase

        closed = [
            _counted(step, own, grid.ticks[:-1] < end, is_due(steps))
            for step, own in zip(chain.closed, yields, strict=False)
        ]
        last = None
        if chain.open_age and end > grid.ticks[-1]:
            cycle = grid.ticks[-1] + math.lcm(period, grid.square)
            later = np.arange(
                grid.steps, grid.bounds_at(np.array(cycle if end == math.inf else int(end)))
            )
            last = _in_open_age(chain, yields[len(closed) :], is_due(later), end == math.inf)
        values = chain.walk_back(closed, last)
        sharing = (ends == end) & (phases == phase)
        result[:, sharing] = np.stack(
            [chain.at_entry(values, entries[sharing], own) for own in times], 2
        )
    return result


def _followed(chain: Chain) -> list[Step]:
    """Give the steps with the exposure of one cohort from each origin, in place of each row's."""
    steps = [*map(copy.copy, chain.closed)]
    for step, begun in zip(
        steps, chain.follow(chain.starts(chain.batch.entries)).begun, strict=True
    ):
        by_origin = Matrices.of(begun) @ step.exposure.reshape(len(step.exposure), -1)
        step.exposure = by_origin.reshape(chain.live, *step.exposure.shape[1:])
    return steps


def _values_of_exposure(
    chain: Chain, steps: list[Step], contract: Contract, weights: np.ndarray, amounts: np.ndarray
) -> np.ndarray:
    """Give the same as `_values` as a plain sum, which spares each variant a walk."""
    ticks = chain.plan.grid.ticks
    in_force = ticks[:-1] < contract.timing.ends(chain.plan, ticks[chain.batch.entries])
    result = np.zeros((*chain.plan.preserved.shape, chain.shape[1]))
    for step in steps:
        yields = _yields(chain, step, contract, weights, amounts).always
        by_stratum = yields.values.reshape(-1, *step.cells.shape)[:, in_force].sum(axis=(1, 3))
        result += by_stratum[yields.index]
    return np.moveaxis(result, -1, 0)[:, None, None]


def _counted(step: Step, yields: _Yields, in_force: np.ndarray, is_due: np.ndarray) -> Matrices:
    """Give what a step yields, with a flag for each of its steps."""
    flagged = zip(yields, (in_force, in_force & is_due), strict=True)
    return total([own if flags.all() else own * step.cells.spread(flags) for own, flags in flagged])


def _in_open_age(
    chain: Chain, yields: list[_Yields], is_due: np.ndarray, repeating: bool
) -> np.ndarray:
    """Give the values at the last bound, from whether a payment is due in each later step."""
    open_age, in_force = chain.open_age, np.array([True])
    assert open_age is not None
    by_due = [
        open_age.yielded(
            [_counted(*own, in_force, due) for own in zip(open_age.steps, yields, strict=True)]
        )
        for due in (~in_force, in_force)
    ]
    return open_age.total([by_due[due] for due in is_due.tolist()], repeating)


def _yields(
    chain: Chain, step: Step, contract: Contract, weights: np.ndarray, amounts: np.ndarray
) -> _Yields:
    plan, timing, (live, states) = chain.plan, contract.timing, chain.plan.preserved.shape
    nothing = Matrices.where(np.zeros((len(step.exposure), states), bool), 0, step.cells.size)

    def read(table: np.ndarray, bounds: Bounds, squares: np.ndarray, parts: tuple) -> Matrices:
        durations = plan.grid.in_state(squares[:, : step.cells.shape[2]])
        cells = Cells(step.cells.strata, lookup(*bounds, step.stage.ages, durations))
        return cells.read(table, table.any(axis=(0, 1, 2)), parts)

    def change(table: np.ndarray, bounds: Bounds, at: int) -> Matrices:
        """Give by how much a table changes at one of its durations."""
        jump, by_age = table[:, :, [at]] - table[:, :, [at - 1]], Bounds(bounds.ages, np.zeros(1))
        return read(np.ascontiguousarray(jump), by_age, plan.classes.squares, ((FIRST, FIRST),))[0]

    def earned(people: OnSquares) -> Matrices:
        matrices, squares = zip(*people, strict=True)
        yearly = read(weights, contract.weight_bounds, plan.classes.lived, squares)
        return total([matrix * yearly[part] for part, matrix in enumerate(matrices)])

    on_moves, bounds = [nothing], contract.amount_bounds
    if amounts.any():
        paid = read(amounts, bounds, plan.classes.squares, step.squares)
        on_moves.append(step.over_exposure(paid * step.moves))
        for at in bounds.within_squares(plan):
            exposure = window(chain, step, bounds.durations[at]).exposure
            paid = (change(amounts, bounds, at) * step.moves).reshape(-1, states)
            on_moves.append(exposure.reshape(len(exposure), -1) @ paid)
    if not weights.any():
        return _Yields(total(on_moves), nothing)

    if timing.within_a_step(plan):
        at_start, at_end = _spread_evenly(chain, step, timing)
        in_state = [earned(step.at_start) * at_start, earned(step.at_end) * at_end]
    else:
        paid_to = {CONTINUOUSLY: "years", IN_ADVANCE: "at_start", IN_ARREARS: "at_end"}[timing.paid]
        in_state, bounds = [earned(getattr(step, paid_to))], contract.weight_bounds
        for at in bounds.within_squares(plan):
            own = window(chain, step, bounds.durations[at])
            in_state.append(getattr(own, paid_to) * change(weights, bounds, at))
    yearly = total(in_state)[:, np.arange(states) % live].only(np.arange(states) < live)
    if timing.paid == CONTINUOUSLY:
        return _Yields(total([*on_moves, yearly]), nothing)
    return _Yields(total(on_moves), yearly * timing.period)


def _spread_evenly(chain: Chain, step: Step, timing: Timing) -> tuple[np.ndarray, np.ndarray]:
    """Count a step's payments to those at its start and at its end, if moves are spread evenly.

    After a share s of the step, 1 - s of the first are there and s of the others.
    """
    count, force = timing.within_a_step(chain.plan), chain.batch.force_in(step.stage, step.cells)
    shares = (np.arange(count)[:, None] + (timing.paid == IN_ARREARS)) / count
    interest = step.widths * (0 if force is None else force)
    at_start = (1 - shares) * np.exp(-interest * shares)
    at_end = shares * np.exp(interest * (1 - shares))  # `Step.at_end` is discounted to the start
    return at_start.sum(axis=0), at_end.sum(axis=0)
