"""One transition's Poisson regression, in each separate stratum."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.errors import InputError, in_stratum, listing, require, show
from ..formulas import TooFewEvents, evaluate, independent, learn
from .counts import Counts, Move

#: Events needed for each coefficient after the first.
EVENTS_PER_TERM = 5


@dataclass(frozen=True)
class MoveFit:
    """A fitted transition. `matrix` is by cell and term, and the rest by separate stratum first.

    A stratum without any event has the rate 0, and NaN for its coefficients.
    """

    move: Move
    formula: str
    learnt: Any
    matrix: np.ndarray
    coefficient: np.ndarray
    covariance: np.ndarray
    deviance: np.ndarray

    @property
    def terms(self) -> list[str]:
        """Name the coefficients."""
        return list(self.learnt.column_names)

    def rates(self, matrix: np.ndarray | None = None) -> np.ndarray:
        """Predict by stratum and cell, by default at the counts' own cells."""
        logs = self.coefficient @ (self.matrix if matrix is None else matrix).T
        return np.where(np.isnan(logs), 0, np.exp(logs))


def name_move(move: Move) -> str:
    """Write ``from 'a' to 'b'``."""
    return f"from {show(move[0])} to {show(move[1])}"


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
    events, exposure = counts.of(move, counts.events), counts.of(move, counts.exposure)
    cases = counts.of(move, counts.cases)
    try:
        learnt = learn(formula, counts.data, events.sum(axis=0), counts.separate)
        matrix = evaluate(formula, learnt, counts.data, events.shape[1])
    except InputError as error:
        raise type(error)(f"From {show(move[0])} to {show(move[1])}: {error}") from error
    terms = list(learnt.column_names)
    coefficient = np.full((len(events), len(terms)), np.nan)
    covariance = np.full((*coefficient.shape, len(terms)), np.nan)
    deviance = np.zeros(len(events))
    for at in range(len(events)) if strata is None else strata:
        place = name_move(move) + in_stratum(counts.stratum(at))
        together = f"Naming {listing(counts.separate)} in the formula fits the strata together."
        if not exposure[at].any():
            advice = f" Drop that stratum, or merge it with another. {together}"
            raise InputError(f"There is no exposure {place}.{advice if counts.separate else ''}")
        if not events[at].any() and (allow_absent or terms == ["Intercept"]):
            continue
        try:
            _check_events(cases[at], exposure[at], matrix, terms, place)
            coefficient[at], covariance[at], deviance[at] = _regress(
                events[at], exposure[at], matrix, place
            )
        except TooFewEvents as error:
            simpler = f"Give it a simpler formula, such as formula={{{move!r}: '1'}}"
            advice = f"{simpler}, or merge states. {together if counts.separate else ''}"
            raise TooFewEvents(f"{error} {advice}".strip()) from None
    return MoveFit(move, formula, learnt, matrix, coefficient, covariance, deviance)


def warn_of_absent_moves(counts: Counts, fits: Sequence[MoveFit]) -> None:
    """Say where a transition that happens elsewhere is taken to be impossible."""
    places = [
        name_move(fit.move) + in_stratum(counts.stratum(int(at)))
        for fit in fits
        for at in np.flatnonzero(np.isnan(fit.coefficient[:, 0]))
    ]
    if places:
        more = f" (and in {len(places) - 3} more cases)" if len(places) > 3 else ""
        warnings.warn(
            f"There is no event {' or '.join(places[:3])}{more}, so the rate is 0 there and has no "
            "error. If the move is only rare, merge strata.",
            stacklevel=4,
        )


def _check_events(
    cases: np.ndarray, exposure: np.ndarray, design: np.ndarray, terms: list[str], place: str
) -> None:
    needed = max(EVENTS_PER_TERM * (len(terms) - 1), 1)
    if not cases.any() or (len(terms) > 1 and cases.sum() < needed):
        raise TooFewEvents(
            f"There are too few events {place}: {show(cases.sum())}, where {listing(terms)} "
            f"would need {needed}."
        )
    # With full rank on the cells that have events, the likelihood has a finite maximum.
    seen = (cases > 0) & (exposure > 0)
    if terms == ["Intercept"]:
        return
    for rows, cause in [
        (exposure > 0, "it is constant, or follows from other terms, where there is exposure"),
        (seen, "there are too few events where it differs from the other terms"),
    ]:
        for term in np.flatnonzero(~independent(design[rows].T @ design[rows])):
            raise TooFewEvents(
                f"The term {show(terms[term])} cannot be estimated {place}: {cause}."
            )


def _regress(
    events: np.ndarray, exposure: np.ndarray, design: np.ndarray, place: str
) -> tuple[np.ndarray, np.ndarray, float]:
    """Give one regression's coefficients, their covariance and the deviance."""
    seen = (events > 0) & (exposure > 0)
    root = np.sqrt(events[seen])
    crude = np.log(events[seen] / exposure[seen])
    start = np.linalg.lstsq(design[seen] * root[:, None], crude * root)[0]
    # A same-day move can be an event without exposure. It still belongs in the likelihood.
    used = (exposure > 0) | (events > 0)
    offset = np.log(np.where(exposure > 0, exposure, 1e-9)[used])
    glm = require("statsmodels.genmod.generalized_linear_model", "fit")
    family = require("statsmodels.genmod.families", "fit").Poisson()
    with warnings.catch_warnings():
        # A saturated model is legitimate here; statsmodels warns of its perfect fit.
        warnings.filterwarnings("ignore", "Perfect separation|divide by zero|invalid value")
        model = glm.GLM(events[used], design[used], family, offset=offset)
        result = model.fit(start, tol=1e-10, rtol=1e-12, maxiter=200)
        covariance = result.cov_params()
    if not (result.converged and np.isfinite(covariance).all()):
        raise TooFewEvents(f"The regression {place} did not converge.")
    return result.params, covariance, result.deviance
