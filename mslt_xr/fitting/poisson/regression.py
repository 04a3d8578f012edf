"""One transition's Poisson regression, in each separate stratum."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from ...core.errors import InputError, first_bad, in_stratum, listing, show, warn
from ...core.remedies import Remedy
from ...core.schedule import age_dim
from ...core.schema import AGE_END
from ..checks.record import MOVE_DIMS, Move, name_move
from ..frame.constraints import Constraints, borrowing
from ..frame.estimate import Estimate, estimate
from ..frame.formulas import TooFewEvents
from ..frame.imputations import Memories
from ..frame.likelihood import ConcaveLikelihood, Parameters, Regression
from ..frame.matrices import Factorised, cross_products, independent
from ..frame.terms import OPEN_AGE, Terms, learn
from .counts import Counts

#: Events needed for each coefficient after the first.
EVENTS_PER_TERM = 5


class Poisson(ConcaveLikelihood):
    """The events of each cell are Poisson, with the mean ``exposure * exp(terms @ coefficients)``.

    `by_record` holds each record's events in the cells, and then its exposure in them. The cells
    of several regressions follow each other.
    """

    def __init__(
        self, regressions: Sequence[Regression], by_record: Any, weight: Any, parameters: Parameters
    ) -> None:
        rows, matrices = np.flatnonzero(by_record.sum(axis=1)), [own.matrix for own in regressions]
        self.matrix = matrices[0]
        if len(matrices) > 1:
            self.matrix = sparse.csr_array(sparse.block_diag(matrices))
        self.by_record = by_record[rows]
        super().__init__(regressions, np.empty(0), rows, weight)
        # Least squares on the crude log rates, which a ridge keeps finite.
        events = self.events * (self.exposure > 0)
        crude = np.log(np.where(events > 0, events, 1) / np.where(events > 0, self.exposure, 1))
        ties, crude = parameters.ties, crude - self.matrix @ parameters.fixed
        products = ties.T @ cross_products(self.matrix, events) @ ties
        size = products.diagonal()
        ridge = sparse.diags_array(
            np.where(parameters.precision > 0, 10, 1e-10) * size + (size == 0)
        )
        self.start = ties @ Factorised(products + ridge).solve(events * crude @ self.matrix @ ties)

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

    `freedom` holds the degrees of freedom that it uses.
    """

    move: Move
    formula: str
    terms: Terms
    estimates: dict[int, Estimate]
    rates: np.ndarray
    deviance: np.ndarray
    freedom: np.ndarray


class Fitter(NamedTuple):
    """The counts, and the options that hold for every formula that is fitted to them."""

    counts: Counts
    constraints: Constraints
    memories: Memories
    overdispersed: bool

    def fit(
        self,
        formulas: Mapping[Move, str],
        strata: Sequence[int] | None = None,
        is_default: bool = False,
    ) -> list[MoveFit]:
        """Fit some transitions together, in all separate strata or in some.

        A stratum may have no event if the formula is a constant, or is our default.
        """
        counts, moves = self.counts, list(formulas)
        events, exposure, cases = (
            np.hstack([counts.of(move, values) for move in moves])
            for values in (counts.events, counts.exposure, counts.cases)
        )
        terms, matrices = self._learn(formulas, events.sum(axis=0), is_default)
        estimates, rates = {}, np.zeros(events.shape)
        freedom = np.zeros((len(moves), len(events)))
        for at in range(len(events)) if strata is None else strata:
            regressions = []
            for move, own, matrix in zip(moves, terms, matrices, strict=True):
                place: Any = dict(zip(MOVE_DIMS, counts.moves[move], strict=True))
                place = (
                    counts.place(at) | place
                    if self.constraints.groups
                    else place | counts.place(at)
                )
                what = f"the rate {name_move(move)}{in_stratum(counts.stratum(at))}"
                regressions.append(Regression(place, what, own, matrix))
            parameters = self.constraints.parameters(regressions, moves)
            way_out = self._way_out(moves[0], regressions[0], exposure[at].any())
            may_be_absent = is_default or (terms[0].names == ["Intercept"] and parameters.are_plain)
            if not events[at].any() and may_be_absent:
                continue
            records, weight = self._records(moves, at, events[at], exposure[at])
            likelihood = Poisson(regressions, records, weight, parameters)
            self._check_events(likelihood, parameters, moves, cases[at], way_out)
            fitted = estimate(likelihood, way_out, parameters)
            if self.overdispersed:
                fitted = _widened(fitted, parameters, way_out)
            estimates[at], rates[at] = fitted, np.exp(likelihood.matrix @ fitted.coefficients)
            freedom[:, at] = [fitted.freedom()[block].sum() for block in likelihood.blocks]
        # A same-day move can be an event without exposure. It still belongs in the likelihood.
        expected = rates * np.where(exposure > 0, exposure, 1e-9 * (events > 0))
        deviance = np.hsplit(2 * special.kl_div(events * (rates > 0), expected), len(moves))
        return [
            MoveFit(
                move,
                formulas[move],
                terms[at],
                estimates,
                own,
                deviance[at].sum(axis=1),
                freedom[at],
            )
            for at, (move, own) in enumerate(zip(moves, np.hsplit(rates, len(moves)), strict=True))
        ]

    def _learn(
        self, formulas: Mapping[Move, str], events: np.ndarray, is_default: bool
    ) -> tuple[list[Terms], list[Any]]:
        """Give the formulas' terms and matrices. Moves that are fitted together share knots."""
        counts, terms, matrices, age = self.counts, [], [], age_dim(self.counts.events)
        memory = self.memories.setdefault((*formulas.items(), is_default), {})
        start = float(counts.events[age][-1])
        if is_default and np.isinf(counts.events[AGE_END][-1]):
            memory[OPEN_AGE] = {f"I({age} > {show(start)})": (age, counts.data[age][-1])}
        events = events.reshape(len(formulas), -1).sum(axis=0)
        for move, formula in formulas.items():
            try:
                terms.append(learn(formula, counts.data, events, counts.separate, memory=memory))
                matrices.append(terms[-1].rows(counts.data, len(events)).matrix())
            except InputError as error:
                place = f"The move {name_move(move)}"
                raise type(error)(error.cause, error.remedy, place=place) from error
        return terms, matrices

    def _way_out(self, move: Move, regression: Regression, has_exposure: bool) -> Remedy:
        together = (
            f" Naming {listing(self.counts.separate)} in the formula fits the strata together."
        )
        together *= bool(self.counts.separate)
        if not has_exposure:
            advice = together and f"Drop that stratum, or merge it with another.{together}"
            raise InputError(f"There is no exposure {_where(regression)}.", "{}", advice)
        simpler = "Give it a simpler formula, such as {formula}, or merge states.{}"
        return Remedy(simpler, together, formula={move: "1"})

    def _records(self, moves: list[Move], at: int, events: Any, exposure: Any) -> tuple[Any, Any]:
        """Give each sampled record's events and exposure in a stratum's cells, and its weight."""
        counts, both = self.counts, np.append(events, exposure)
        if counts.survey is None:
            return both[None], np.ones(1)
        if counts.cluster is not None:
            rows = np.tile(counts.cluster, 2 * len(moves))
            return sparse.csr_array((both, (rows, np.arange(len(both))))), counts.survey.weight
        numbers = counts.events.copy(
            data=np.arange(counts.events.size).reshape(counts.events.shape)
        )
        cells = np.concatenate([counts.of(move, numbers)[at] for move in moves])
        columns = np.append(cells, numbers.size + cells // numbers.shape[-1])
        return counts.by_record[:, columns].tocsr(), counts.survey.weight

    def _check_events(
        self,
        likelihood: Poisson,
        parameters: Parameters,
        moves: list[Move],
        cases: Any,
        way_out: Remedy,
    ) -> None:
        """Refuse more parameters without a penalty than the events can bear."""
        free, regressions = np.flatnonzero(parameters.precision == 0), likelihood.regressions
        terms = [
            (at, column) for at, own in enumerate(regressions) for column in range(len(own.names))
        ]
        owners, first = np.unique(parameters.owner, return_index=True)
        terms = [terms[at] for at in first[np.isin(owners, free)]]
        names = [regressions[at].terms.names[column] for at, column in terms]

        def refusal(what: str, cause: str, which: int) -> TooFewEvents:
            at, column = terms[which]
            others = [move for move in self.counts.moves if move not in moves]
            level = np.log((cases.sum() + 0.5) / likelihood.exposure.sum()) * (
                names[which] == "Intercept"
            )
            lend = borrowing(
                [*regressions, *[regressions[at]] * len(others)], moves + others, at, column, level
            )
            return TooFewEvents(
                f"{what} {_where(regressions[at])}: {cause}.", "{}{}", way_out, lend
            )

        needed = max(EVENTS_PER_TERM * (len(terms) - len(regressions)), 1)
        if terms and (not cases.any() or (len(terms) > 1 and cases.sum() < needed)):
            cause = f"{show(cases.sum())}, where {listing(names)} would need {needed}"
            widest = max(range(len(terms)), key=lambda at: (_width(regressions, *terms[at]), at))
            raise refusal("There are too few events", cause, widest)
        # With full rank on the cells that have events, the likelihood has a finite maximum.
        ties, exposure = parameters.ties[:, free], likelihood.exposure
        for rows, cause in [
            (exposure > 0, "it is constant, or follows from other terms, where there is exposure"),
            (
                cases * exposure > 0,
                "there are too few events where it differs from the other terms",
            ),
        ] * (names not in ([], ["Intercept"])):
            products = ties.T @ cross_products(likelihood.matrix, 1.0 * rows) @ ties
            if (repeats := first_bad(~independent(products, only_first=True))) is not None:
                raise refusal(
                    f"The term {show(names[repeats])} cannot be estimated", cause, repeats
                )
        if self.counts.cluster is not None:
            self._check_clusters(likelihood.matrix @ ties, names)

    def _check_clusters(self, matrix: Any, names: list[str]) -> None:
        cluster = np.resize(self.counts.cluster, matrix.shape[0])
        members = sparse.csr_array((np.ones(len(cluster)), (cluster, np.arange(len(cluster)))))
        if (alone := first_bad((members @ abs(matrix) > 0).sum(axis=0) < 2)) is not None:
            raise InputError(
                f"The term {show(names[alone])} rests on one cluster, which cannot show its error.",
                "Use a trend in its place, or leave out {cluster}.",
            )


def _where(regression: Regression) -> str:
    return regression.what.removeprefix("the rate ")


def _width(regressions: Sequence[Regression], at: int, column: int) -> int:
    return next(len(own.columns) for own in regressions[at].terms.terms if column in own.columns)


def _widened(fitted: Estimate, parameters: Parameters, way_out: Remedy) -> Estimate:
    """Fit again with each event counted as less than one, by Pearson's dispersion."""
    likelihood: Any = fitted.objective.likelihood
    expected = likelihood.expected(fitted.coefficients)
    statistic, cells = pearson(likelihood.events, expected)
    if (left := cells - fitted.freedom().sum()) < 1:
        raise InputError(
            f"The formula for {likelihood.regressions[0].what} fits every cell.",
            "Use fewer terms, or leave out {overdispersed}.",
        )
    return estimate(likelihood.under(np.array([min(left / statistic, 1)])), way_out, parameters)


def pearson(events: np.ndarray, expected: np.ndarray) -> tuple[Any, Any]:
    """Give Pearson's statistic along the last axis, and the number of cells in it."""
    used = expected > 0
    squares = (events - expected) ** 2 / np.where(used, expected, np.inf)
    return np.maximum(squares.sum(axis=-1), 1e-300), used.sum(axis=-1)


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
