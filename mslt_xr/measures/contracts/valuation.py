"""When a contract pays, and the backward walk that values it."""

import math
from typing import NamedTuple, Self

import numpy as np

from ...core.errors import InputError, check_choice, show
from ...core.remedies import Code
from ...core.seeds import count
from ...engine.bridge import Block
from ...engine.chain import Chain
from ...engine.grid import number
from ...engine.matrices import Matrices, total
from ...engine.plan import Plan
from ...engine.process import Cells
from ...engine.stages import lookup
from ...engine.step import OnSquares, Step

CONTINUOUSLY, IN_ADVANCE, IN_ARREARS = "continuously", "in advance", "in arrears"


class Bounds(NamedTuple):
    """The lower bounds of a table of weights or amounts."""

    ages: np.ndarray
    durations: np.ndarray


class Calendar(NamedTuple):
    """A contract's timing in steps. Those of an open interval count on from the closed ones."""

    term: float  # inf if there is none
    end: float
    paid: str
    period: int
    share: float  # of a year's weight in each payment

    def is_due(self, steps: np.ndarray, entry: int) -> np.ndarray:
        return (steps + (self.paid == IN_ARREARS) - entry) % self.period == 0


class Timing(NamedTuple):
    """A contract's timing in years."""

    term: float | None
    end_age: float | None
    paid: str
    payments_per_year: int

    @classmethod
    def of(cls, term: float | None, end_age: float | None, paid: str, per_year: int) -> Self:
        check_choice("value of paid", paid, [CONTINUOUSLY, IN_ADVANCE, IN_ARREARS])
        if count(per_year, "payments_per_year") > 1 and paid == CONTINUOUSLY:
            raise InputError(
                "Several payments a year cannot be made continuously.",
                "With {payments_per_year}, pass {} or {}.",
                Code('paid="in advance"'),
                Code('paid="in arrears"'),
            )
        term = None if term is None else number(term, "term", positive=True)
        return cls(term, None if end_age is None else number(end_age, "end_age"), paid, per_year)

    def ages(self) -> list[float]:
        """List the ages that must be bounds of steps."""
        return [] if self.end_age is None else [self.end_age]

    def lengths(self, last_age: float) -> list[float]:
        """List the years that must be whole numbers of steps."""
        lengths = [age - last_age for age in self.ages() if age > last_age]
        lengths += [self.term] if self.term else []
        return lengths + [1 / self.payments_per_year] * (self.paid != CONTINUOUSLY)

    def in_steps(self, plan: Plan) -> Calendar:
        grid, period = plan.grid, 1
        if self.paid != CONTINUOUSLY:
            period = grid.in_steps(1 / self.payments_per_year, "The years between payments,")
        term = grid.in_steps(self.term, "term") if self.term else math.inf
        end = math.inf if self.end_age is None else _bound_of(self.end_age, plan)
        sooner = min(plan.entries.min() + term, end)
        if not plan.open_age and grid.steps < sooner < math.inf:
            raise InputError(
                f"The table ends at age {show(grid.bounds[-1])}, before the term or end_age does.",
                "Shorten it, add the later ages, or pass {open_ended}.",
                open_ended=True,
            )
        return Calendar(term, end, self.paid, period, 1 / self.payments_per_year)


def _bound_of(age: float, plan: Plan) -> int:
    grid = plan.grid
    if age > grid.bounds[-1] + 1e-9:
        beyond = age - grid.bounds[-1]
        return grid.steps + (
            grid.in_steps(beyond, "Past the last age, end_age at") if plan.open_age else 1
        )
    bound = int(np.abs(grid.bounds - age).argmin())
    if abs(grid.bounds[bound] - age) > 1e-5 or bound <= plan.entries.min():
        raise InputError(
            f"end_age is {show(age)}; it must be a bound of the table's steps after the entry age.",
            "For an age within a step, pass {model} or a smaller step.",
            model="continuous_time",
        )
    return bound


class Contract(NamedTuple):
    weight_bounds: Bounds
    amount_bounds: Bounds
    calendar: Calendar
    classes: list[int]  # at the start


class _Yields(NamedTuple):
    """What a step yields, by destination: in every step, and where a payment is due."""

    always: Matrices | None
    when_due: Matrices | None


def fill_values(contract: Contract, block: Block, out: dict[str, np.ndarray]) -> None:
    """The block's extras are the weights, the amounts and the force of interest."""
    plan, calendar, entries = block.plan, contract.calendar, block.entries
    weights, amounts, force = (np.require(own, requirements=["C", "W"]) for own in block.extras)
    whole = block.whole()
    whole.force = force if force.any() else None
    # Those who stop at the same bound, and are paid on the same days, share a walk.
    ends, phases = np.minimum(entries + calendar.term, calendar.end), entries % calendar.period
    for batch in whole.split():
        chain = Chain(batch)
        yields = [_yields(chain, step, contract, weights, amounts) for step in chain.steps]
        for end, phase in set(zip(ends.tolist(), phases.tolist(), strict=True)):
            sharing = np.flatnonzero((ends == end) & (phases == phase))
            where = np.ix_(batch.strata, sharing)
            if not plan.open_age and plan.grid.steps < end < math.inf:
                out["value"][where] = np.nan
                continue
            last = _in_open_age(chain, yields[len(chain.closed) :], calendar, end, phase)
            steps = np.arange(plan.grid.steps)
            closed = [
                _counted(step, own, steps < end, calendar.is_due(steps, phase))
                for step, own in zip(chain.closed, yields, strict=False)
            ]
            values = chain.walk_back(closed, last)
            by_class = [chain.at_entry(values, entries[sharing], own) for own in contract.classes]
            out["value"][where] = np.stack(by_class, axis=2)


def _counted(step: Step, yields: _Yields, in_force: np.ndarray, is_due: np.ndarray) -> Matrices:
    """Give what a step yields, with a flag for each of its steps."""
    parts = [
        own if counted.all() else own * step.cells.spread(counted)
        for own, counted in zip(yields, (in_force, in_force & is_due), strict=True)
        if own is not None
    ]
    return total(parts)


def _in_open_age(
    chain: Chain, yields: list[_Yields], calendar: Calendar, end: float, phase: int
) -> np.ndarray | None:
    """Give the values at the last bound."""
    open_age, first = chain.open_age, chain.plan.grid.steps
    if open_age is None or end <= first:
        return None
    in_force = np.array([True])
    by_due = [
        open_age.yielded(
            [_counted(*own, in_force, due) for own in zip(open_age.steps, yields, strict=True)]
        )
        for due in (~in_force, in_force)
    ]
    steps = np.arange(first, first + calendar.period if end == math.inf else int(end))
    yielded = [by_due[due] for due in calendar.is_due(steps, phase).tolist()]
    return open_age.total(yielded, repeating=end == math.inf)


def _yields(
    chain: Chain, step: Step, contract: Contract, weights: np.ndarray, amounts: np.ndarray
) -> _Yields:
    plan, calendar = chain.plan, contract.calendar

    live, states = plan.preserved.shape

    def cells_in(bounds: Bounds, squares: np.ndarray) -> Cells:
        durations = plan.grid.years(squares[:, : step.cells.shape[2]])
        return Cells(step.cells.strata, lookup(*bounds, step.stage.ages, durations))

    def earned(people: OnSquares) -> Matrices:
        matrices, squares = zip(*people, strict=True)
        cells = cells_in(contract.weight_bounds, plan.classes.lived)
        yearly = cells.read(weights, weights.any(axis=(0, 1, 2)), squares)
        by_state = total([matrix * yearly[part] for part, matrix in enumerate(matrices)])
        return by_state[:, np.arange(states) % live].only(np.arange(states) < live)

    on_moves = None
    if amounts.any():
        cells = cells_in(contract.amount_bounds, plan.classes.squares)
        paid = cells.read(amounts, amounts.any(axis=(0, 1, 2)), step.squares)
        on_moves = step.over_exposure(paid * step.moves)
        if not weights.any():
            return _Yields(on_moves, None)
    if calendar.paid == CONTINUOUSLY:
        yearly = earned(step.years)
        return _Yields(yearly if on_moves is None else yearly + on_moves, None)
    there = step.at_start if calendar.paid == IN_ADVANCE else step.at_end
    return _Yields(on_moves, earned(there) * calendar.share)
