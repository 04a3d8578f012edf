"""The default formula: splines with as much freedom as a transition's events can bear."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.errors import in_stratum, show
from ...core.schedule import age_dim
from ...core.schema import AGE_END
from ..formulas import TooFewEvents, quoted
from .counts import Counts, Move
from .regression import MoveFit, fit_move, name_move

#: The default formula gives each spline one degree of freedom for so many events.
EVENTS_PER_DF = 25


def fit_by_default(counts: Counts, moves: Sequence[Move]) -> dict[Move, MoveFit]:
    """Fit each move with the fullest formula that it can bear, and say where that is less."""
    fits, simplified = {}, []
    for move in moves:
        formulas = _formulas(counts, move)
        for formula in formulas:
            try:
                fits[move] = fit_move(counts, move, formula, allow_absent=True)
                break
            except TooFewEvents:
                if formula == formulas[-1]:
                    raise
        if formula != formulas[0]:
            totals = counts.of(move, counts.cases).sum(axis=1)
            fewest = int(np.where(totals > 0, totals, np.inf).argmin())
            gets = "a constant rate" if formula == "1" else f"only {formula!r}"
            simplified.append(
                f"the move {name_move(move)} gets {gets}, with {show(totals[fewest])} events"
                + in_stratum(counts.stratum(fewest))
            )
    if simplified:
        chosen = {move: fit.formula for move, fit in fits.items()}
        chosen = {move: text for move, text in chosen.items() if text != _formulas(counts, move)[0]}
        together = " Naming strata in a formula fits them together." if counts.separate else ""
        warnings.warn(
            "There are too few events, or they lie in too few cells, for the default formula: "
            f"{'; '.join(simplified)}. To accept that, pass formula={chosen!r}.{together}",
            stacklevel=4,
        )
    return fits


def _formulas(counts: Counts, move: Move) -> list[str]:
    """List the formulas to try, from splines that every separate fit can afford to a constant."""
    cases, data = counts.of(move, counts.cases), counts.data
    cases = cases[cases.any(axis=1)]
    afford = int(cases.sum(axis=1).min() // EVENTS_PER_DF)

    def spline(name: Any, term: Any, most: int, cells: Any = True) -> list[list[str]]:
        """Give the term, or nothing where the variable is constant, then nothing as a fallback."""
        if name not in data or not np.ptp(data[name]):
            return [[]]
        distinct = min(len(np.unique(data[name][(row > 0) & cells])) for row in cases)
        return [[f"spline({term}, {max(1, min(most, afford, distinct - 1))})"], []]

    age, ends = age_dim(counts.events), counts.events[AGE_END].values
    by_age = spline(age, age, 4)
    if np.isinf(ends[-1]) and len(ends) > 2:
        # An open age has no true midpoint, so it gets a level of its own where it can bear one.
        oldest = data[age] > (start := float(ends[-2]))
        if cases[:, oldest].sum(axis=1).min() >= EVENTS_PER_DF:
            by_age.insert(0, [*spline(age, age, 4, ~oldest)[0], f"I({age} > {show(start)})"])
    by_duration = spline("duration", "np.log(duration)", 3)
    covariates = [quoted(name) for name in counts.covariates]
    formulas = [
        " + ".join([*ages, *durations, *others]) or "1"
        for others in (covariates, [])
        for ages in by_age
        for durations in by_duration
    ]
    return list(dict.fromkeys(formulas))
