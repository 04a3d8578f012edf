"""When a contract pays."""

import math
from typing import NamedTuple, Self

import numpy as np

from ...core.errors import InputError, check_choice, listing, show, warn
from ...core.remedies import Code, Option
from ...core.seeds import count
from ...engine.grid import moment, number
from ...engine.plan import Plan

CONTINUOUSLY, IN_ADVANCE, IN_ARREARS = "continuously", "in advance", "in arrears"


class Timing(NamedTuple):
    term: float | None
    end_age: float | None
    paid: str
    payments_per_year: int

    @classmethod
    def of(cls, term: float | None, end_age: float | None, paid: str, per_year: int) -> Self:
        check_choice("value of paid", paid, [CONTINUOUSLY, IN_ADVANCE, IN_ARREARS])
        if count(per_year, "payments_per_year") > 1 and paid == CONTINUOUSLY:
            raise InputError(
                "Payments are made continuously, so there is no number of them a year.",
                "With {payments_per_year}, pass {paid} or {}.",
                Option("paid", IN_ARREARS),
                paid=IN_ADVANCE,
            )
        term = None if term is None else number(term, "term", positive=True)
        return cls(term, None if end_age is None else number(end_age, "end_age"), paid, per_year)

    @property
    def period(self) -> float:
        """Give the years between payments; 0 if they are continuous."""
        return (self.paid != CONTINUOUSLY) / self.payments_per_year

    def within_a_step(self, plan: Plan) -> int:
        """Count the payments in a step of probabilities, if there are several. Otherwise give 0."""
        payments = plan.grid.unit * self.payments_per_year
        are_several = plan.labels.probability and plan.grid.even and self.period and payments > 1
        return int(payments) if are_several and payments.denominator == 1 else 0

    def period_in_ticks(self, plan: Plan) -> int:
        if not self.period or self.within_a_step(plan):
            return 1
        return plan.grid.in_ticks(self.period, "The years between payments,")

    def ends(self, plan: Plan, ticks: np.ndarray) -> np.ndarray:
        """Give the tick at which the contract ends, for those who start at some ticks; or inf."""
        grid, end = plan.grid, math.inf
        if self.end_age is not None:
            end = _tick_of(self.end_age, plan)
        return np.minimum(
            ticks + (grid.in_ticks(self.term, "term") if self.term else math.inf), end
        )

    def check(self, plan: Plan) -> None:
        """Refuse times that the steps do not meet, and a table that ends first."""
        self.period_in_ticks(plan)
        ends, last = self.ends(plan, plan.timetable.entries), plan.grid.bounds[-1]
        is_cut_short = (ends > plan.grid.ticks[-1]) & np.isfinite(ends) & (not plan.open_age)
        if is_cut_short.all():
            raise InputError(
                f"The table ends at age {show(last)}, before the term or end_age does.",
                "Shorten it, add the later ages, or pass {open_ended}.",
                open_ended=True,
            )
        if is_cut_short.any():
            warn(
                f"The table ends at age {show(last)}, before the term does from the entry ages "
                f"{listing(plan.entry_ages[is_cut_short], 3)}. Their values are NaN, which a sum "
                "takes as 0.",
                "Keep {entry_age} to {} or below, add the later ages, or pass {open_ended}.",
                Code(show(last - (self.term or 0)), show(last - (self.term or 0))),
                open_ended=True,
            )


def _tick_of(age: float, plan: Plan) -> int:
    grid = plan.grid
    if age > grid.bounds[-1] + 1e-5:
        beyond = float(moment(age) - grid.first - int(grid.ticks[-1]) * grid.unit)
        ticks = grid.in_ticks(beyond, "Past the last age, end_age at") if plan.open_age else 1
        return int(grid.ticks[-1]) + ticks
    bound = int(np.abs(grid.bounds - age).argmin())
    if abs(grid.bounds[bound] - age) > 1e-5 or grid.ticks[bound] <= plan.timetable.entries.min():
        raise InputError(
            f"end_age is {show(age)}; it must be a bound of the table's steps after the entry age.",
            "For an age within a step, pass {model} or a smaller {step}.",
            model="continuous_time",
        )
    return int(grid.ticks[bound])
