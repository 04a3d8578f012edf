"""One transition's Poisson regression, in each separate stratum."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse, special

from ...core.errors import InputError, first_bad, in_stratum, listing, show, warn
from ...core.remedies import Remedy
from ..checks.record import MOVE_DIMS, Move, name_move
from ..frame.estimate import Estimate, estimate
from ..frame.formulas import TooFewEvents
from ..frame.likelihood import ConcaveLikelihood, Regression
from ..frame.matrices import cross_products, independent
from ..frame.terms import learn
from .counts import Counts

#: Events needed for each coefficient after the first.
EVENTS_PER_TERM = 5


class Poisson(ConcaveLikelihood):
    """The events of each cell are Poisson, with the mean ``exposure * exp(terms @ coefficients)``.

    `by_record` holds each record's events in the cells, and then its exposure in them.
    """

    def __init__(self, regression: Regression, by_record: Any, weight: np.ndarray) -> None:
        rows = np.flatnonzero(by_record.sum(axis=1))
        self.matrix, self.by_record = regression.matrix, by_record[rows]
        super().__init__([regression], np.empty(0), rows, weight)
        # Least squares on the crude log rates, which a little ridge keeps finite.
        events = self.events * (self.exposure > 0)
        crude = np.log(np.where(events > 0, events, 1) / np.where(events > 0, self.exposure, 1))
        products = cross_products(self.matrix, events)
        products += np.diag(1e-10 * products.diagonal() + (products.diagonal() == 0))
        self.start = linalg.cho_solve(linalg.cho_factor(products), events * crude @ self.matrix)

    def weigh(self, weight: np.ndarray) -> None:
        super().weigh(weight)
        self.events, self.exposure = np.split(self.weight @ self.by_record, 2)

    def expected(self, coefficients: np.ndarray) -> np.ndarray:
        """Give each cell's expected events."""
        return self.exposure * np.exp(np.minimum(self.matrix @ coefficients, 700))

    def total(self, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        expected = self.expected(coefficients)
        total = self.events @ (self.matrix @ coefficients) - expected.sum()
        return total, (self.events - expected) @ self.matrix

    def information(self, coefficients: np.ndarray) -> np.ndarray:
        return cross_products(self.matrix, self.expected(coefficients))

    def scores(self, coefficients: np.ndarray) -> tuple[Any, Any]:
        # An event adds its cell's terms to the score, and a year takes them away at the rate.
        matrix, rates = sparse.csr_array(self.matrix), np.exp(self.matrix @ coefficients)
        return self.by_record, sparse.vstack([matrix, matrix * -rates[:, None]])


@dataclass(frozen=True)
class MoveFit:
    """A fitted transition, by separate stratum. One without any event has no estimate, and rates 0.

    `size` counts the terms.
    """

    move: Move
    formula: str
    size: int
    estimates: dict[int, Estimate]
    rates: np.ndarray
    deviance: np.ndarray


def fit_move(
    counts: Counts,
    move: Move,
    formula: str,
    strata: Sequence[int] | None = None,
    allow_absent: bool = False,
) -> MoveFit:
    """Fit one transition, in all separate strata or in some.

    A stratum may have no event if the formula is a constant, or with `allow_absent`.
    """
    events, exposure, cases = (
        counts.of(move, values) for values in (counts.events, counts.exposure, counts.cases)
    )
    try:
        terms = learn(formula, counts.data, events.sum(axis=0), counts.separate)
        matrix = terms.matrix(counts.data, events.shape[1])
    except InputError as error:
        raise type(error)(error.cause, error.remedy, place=f"The move {name_move(move)}") from error
    together = f" Naming {listing(counts.separate)} in the formula fits the strata together."
    together *= bool(counts.separate)
    simpler = "Give it a simpler formula, such as {formula}, or merge states.{}"
    way_out = Remedy(simpler, together, formula={move: "1"})
    numbers = counts.events.copy(data=np.arange(counts.events.size).reshape(counts.events.shape))
    cells = counts.of(move, numbers)

    estimates, rates = {}, np.zeros(events.shape)
    for at in range(len(events)) if strata is None else strata:
        where = name_move(move) + in_stratum(counts.stratum(at))
        if not exposure[at].any():
            advice = together and f"Drop that stratum, or merge it with another.{together}"
            raise InputError(f"There is no exposure {where}.", "{}", advice)
        if not events[at].any() and (allow_absent or terms.names == ["Intercept"]):
            continue
        place = dict(zip(MOVE_DIMS, counts.moves[move], strict=True)) | counts.place(at)
        regression = Regression(place, f"the rate {where}", terms, matrix)
        _check_events(regression, cases[at], exposure[at], where, way_out)
        by_record, weight = np.append(events[at], exposure[at])[None], np.ones(1)
        if counts.survey is not None:
            columns = np.append(cells[at], numbers.size + cells[at] // numbers.shape[-1])
            by_record, weight = counts.by_record[:, columns].tocsr(), counts.survey.weight
        estimates[at] = estimate(Poisson(regression, by_record, weight), way_out)
        rates[at] = np.exp(matrix @ estimates[at].coefficients)
    # A same-day move can be an event without exposure. It still belongs in the likelihood.
    expected = rates * np.where(exposure > 0, exposure, 1e-9 * (events > 0))
    deviance = 2 * special.kl_div(events * (rates > 0), expected).sum(axis=1)
    return MoveFit(move, formula, len(terms.names), estimates, rates, deviance)


def warn_of_absent_moves(counts: Counts, fits: Sequence[MoveFit]) -> None:
    """Say where a transition that happens elsewhere is taken to be impossible."""
    places = [
        name_move(fit.move) + in_stratum(counts.stratum(at))
        for fit in fits
        for at in range(len(fit.rates))
        if at not in fit.estimates
    ]
    if places:
        more = f" (and in {len(places) - 3} more cases)" if len(places) > 3 else ""
        warn(
            f"There is no event {' or '.join(places[:3])}{more}, so the rate is 0 there and has no "
            "error.",
            "If the move is only rare, merge strata.",
        )


def _check_events(
    regression: Regression, cases: np.ndarray, exposure: np.ndarray, where: str, way_out: Remedy
) -> None:
    terms = regression.terms.names
    needed = max(EVENTS_PER_TERM * (len(terms) - 1), 1)
    if not cases.any() or (len(terms) > 1 and cases.sum() < needed):
        raise TooFewEvents(
            f"There are too few events {where}: {show(cases.sum())}, where {listing(terms)} "
            f"would need {needed}.",
            way_out,
        )
    # With full rank on the cells that have events, the likelihood has a finite maximum.
    for rows, cause in [
        (exposure > 0, "it is constant, or follows from other terms, where there is exposure"),
        (cases * exposure > 0, "there are too few events where it differs from the other terms"),
    ]:
        repeats = first_bad(~independent(cross_products(regression.matrix, 1.0 * rows)))
        if repeats is not None and terms != ["Intercept"]:
            raise TooFewEvents(
                f"The term {show(terms[repeats])} cannot be estimated {where}: {cause}.", way_out
            )
