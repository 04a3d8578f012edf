"""The expected cash flows of many policies on one basis: "Portfolios" in docs/methods.md.

A policy's first spell is followed exactly. Its moves are the first entries into other spells, and
the renewal equation, entries = first entries + entries @ K, gives all later ones. K depends on the
date of birth alone, so policies share it: it is found for whole years of birth, and each policy is
a mix of the two nearest.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...core.errors import show, warn_of_accuracy
from ...core.memory import check_fits
from ...kernels.spells import Basis, Spells, follow
from .book import Book, Terms
from .interest import accumulated

#: The steps in a year. Policies that end within `_SOON` years take shorter ones.
_STEPS, _SHORT_STEPS, _SOON = 12, 96, 2
#: Entry is uniform within a step, and Gauss's rule takes the mean over it.
_MOMENTS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
_POLICIES_AT_ONCE = 512


class Valuation(NamedTuple):
    """What all policies share, beside the rates."""

    terms: Terms
    start: float  # the calendar time
    years: int  # the calendar years in which anything is paid
    maturities: np.ndarray


def _followed(basis: Basis, spells: Spells, bounds: np.ndarray) -> np.ndarray:
    out = np.zeros((basis.rates.shape[4] + 1, len(spells.state), len(bounds) - 1))
    follow(basis, Spells(spells.state, *np.array(spells[1:], dtype=float)), bounds, out)
    return out


class Renewal:
    """The spells of those born at one time, by the step in which they begin."""

    def __init__(self, basis: Basis, born: float, first: int, last: int, per_year: int) -> None:
        self._basis, self._born, self.first = basis, born, first
        self._bounds = np.arange(first, last + 1) / per_year
        steps, (live, states) = last - first, basis.rates.shape[3:]
        size = 8 * steps**2 * live * (3 * states + 2 * live)
        check_fits(size, f"Following {live} live states over {steps:,} steps", "Merge some states.")
        #: ``[state, outcome, step of entry, step]``, with the outcomes of `follow`.
        self._spells = np.array([self._mean(state, np.inf) for state in range(live)])
        self._before: dict[tuple[int, float], np.ndarray] = {}

        # Once the moves within the step of entry are settled, I - K is triangular.
        moves = self._spells[:, :live].transpose(2, 0, 3, 1).reshape(steps, live, steps * live)
        self._settled = np.linalg.inv(np.eye(live) - np.einsum("ijtt->tij", self._spells[:, :live]))
        self._onward = -(self._settled @ moves).reshape(steps * live, steps * live)
        np.einsum("titj->tij", self._onward.reshape(steps, live, steps, live))[:] = 0

    def _mean(self, state: int, longest: float) -> np.ndarray:
        """Follow spells in a state for at most so many years."""
        bounds = self._bounds
        began = (bounds[:-1] + _MOMENTS[:, None] * (bounds[1] - bounds[0])).ravel()
        same, end = np.ones(len(began), dtype=np.int64), np.minimum(began + longest, bounds[-1])
        both = _followed(
            self._basis, Spells(same * state, same * self._born, began, began, end), bounds
        )
        return (both[:, : len(bounds) - 1] + both[:, len(bounds) - 1 :]) / 2

    def entries(self, first_entries: np.ndarray, steps: slice) -> np.ndarray:
        """Turn ``[policy, step, state]`` into all the entries that follow, with the first."""
        from scipy.linalg import solve_triangular

        policies, count, live = first_entries.shape
        own = slice(steps.start * live, steps.stop * live)
        right = first_entries.reshape(policies, -1).T
        options = {"trans": "T", "unit_diagonal": True, "check_finite": False}
        arriving = solve_triangular(self._onward[own, own], right, **options).T
        by_step = arriving.reshape(policies, count, live).swapaxes(0, 1) @ self._settled[steps]
        return np.ascontiguousarray(by_step.transpose(2, 1, 0))

    def outcomes(self, state: int, outcome: int, wait: float, steps: slice) -> np.ndarray:
        """Give ``[step of entry, step]``. Years count only after so long a `wait`."""
        result = self._spells[state, outcome]
        if wait:
            if (state, wait) not in self._before:
                self._before[state, wait] = self._mean(state, wait)[-1]
            result = result - self._before[state, wait]
        return result[steps, steps]


def value_policies(
    basis: Basis, book: Book, valuation: Valuation, forces: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give ``[policy, payment]`` and ``[year, payment]``, for one curve of `forces`."""
    payments = len(valuation.terms.payments)
    values, by_year = np.zeros((len(book.age), payments)), np.zeros((valuation.years, payments))
    left_over = 0.0
    for rows, per_year, renewals in _alike(basis, book, valuation.start):
        some = book.only(rows)
        first, last = _steps(some, per_year)
        bounds = np.arange(first, last + 1) / per_year
        cash = _cash_flows(basis, some, valuation, bounds, first, renewals)

        # Years from now, at the bounds of the part of each step that the policy runs for.
        times = bounds.clip(some.age[:, None], some.end[:, None]) - some.age[:, None]
        middles, lengths = (times[:, 1:] + times[:, :-1]) / 2, np.diff(times)
        discount = np.exp(-accumulated(valuation.maturities, forces, middles))
        values[rows] = np.einsum("pnt,nt->np", cash, discount)
        by_year += _by_year(cash, times[:, :-1] + valuation.start % 1, lengths, valuation.years)
        if book.is_lifelong:
            last_year = np.abs(cash * discount)[..., -per_year:].sum(axis=2).T
            left_over = max(left_over, (last_year / (np.abs(values[rows]) + 1e-300)).max())
    if left_over > 1e-4:
        warn_of_accuracy(
            f"Payments are counted up to age {show(book.end.max())}, and the last year of them "
            "still "
            f"makes {left_over:.2%} of a policy's value.",
            "Check the rates of the open last age, or pass {end_age}.",
        )
    return values, by_year


def _steps(book: Book, per_year: int) -> tuple[int, int]:
    return int(book.age.min() * per_year + 1e-9), int(np.ceil(book.end.max() * per_year - 1e-9))


def _alike(
    basis: Basis, book: Book, start: float
) -> Iterator[tuple[np.ndarray, int, list[tuple[Renewal, np.ndarray]]]]:
    """Give some policies, their steps in a year, and the renewals and shares that they mix."""
    born, by_year = start - book.age, len(basis.years) > 1
    is_short = book.end - book.age < _SOON
    for per_year, is_chosen in ((_STEPS, ~is_short), (_SHORT_STEPS, is_short)):
        # If the rates do not change over the years, one renewal serves all.
        cohort = np.floor(born) if by_year or per_year != _STEPS else np.zeros(len(born))
        kept: dict[float, Renewal] = {}
        for year in np.unique(cohort[is_chosen]).tolist():
            kept = {own: kept[own] for own in kept if own == year}
            for own in {year, year + by_year} - kept.keys():
                is_served = is_chosen & ((cohort == own) | (cohort == own - by_year))
                kept[own] = Renewal(basis, own, *_steps(book.only(is_served), per_year), per_year)
            members = np.flatnonzero(is_chosen & (cohort == year))
            members = members[np.argsort(book.age[members], kind="stable")]
            for rows in np.array_split(members, -(-len(members) // _POLICIES_AT_ONCE)):
                later = (born[rows] - year) * by_year
                mix = [(kept[year], 1 - later), (kept[year + by_year], later)]
                yield rows, per_year, mix[: 1 + by_year]


def _cash_flows(
    basis: Basis,
    book: Book,
    valuation: Valuation,
    bounds: np.ndarray,
    first: int,
    renewals: list[tuple[Renewal, np.ndarray]],
) -> np.ndarray:
    """Give ``[payment, policy, step]``."""
    terms, policies, live = valuation.terms, np.arange(len(book.age)), len(book.deferred)
    spells = Spells(book.state, valuation.start - book.age, book.began, book.age, book.end)
    own = _followed(basis, spells, bounds)
    if terms.deferred:
        waited = np.minimum(book.began + book.deferred[book.state, policies], book.end)
        own[-1] -= _followed(basis, spells._replace(end=waited), bounds)[-1]

    # The first step's entries come late in it, so some go to the next: their mean time is kept.
    first_entries, width = np.moveaxis(own[:live], 0, -1).copy(), bounds[1] - bounds[0]
    step, gone = np.divmod(book.age - bounds[0] + 1e-9, width)
    step = step.astype(int)
    late = first_entries[policies, step] * (gone / width / 2)[:, None]
    first_entries[policies, step] -= late
    first_entries[policies, np.minimum(step + 1, len(bounds) - 2)] += late

    later = np.zeros((len(terms.flows), *own.shape[1:]))
    for renewal, share in renewals:
        steps = slice(first - renewal.first, first - renewal.first + len(bounds) - 1)
        entries = renewal.entries(first_entries * share[:, None, None], steps)
        for at, (_, origin, destination, _) in enumerate(terms.flows):
            waits = book.deferred[origin] * (destination is None)
            for wait in np.unique(waits).tolist():
                outcomes = renewal.outcomes(
                    origin, -1 if destination is None else destination, wait, steps
                )
                later[at, waits == wait] += entries[origin, waits == wait] @ outcomes
    later *= ((book.end[:, None] - bounds[:-1]) / width).clip(0, 1)

    cash = np.zeros((len(terms.payments), *own.shape[1:]))
    for flow, amounts, expected in zip(terms.flows, book.amounts, later, strict=True):
        is_there = book.state == flow.origin
        expected[is_there] += own[-1 if flow.destination is None else flow.destination, is_there]
        cash[flow.payment] += amounts[:, None] * expected
    return cash


def _by_year(cash: np.ndarray, starts: np.ndarray, lengths: np.ndarray, years: int) -> np.ndarray:
    """Add up the steps by calendar year. One that holds a New Year is shared between two."""
    year = (starts + 1e-9).astype(int)
    in_next = ((starts + lengths - year - 1) / np.maximum(lengths, 1e-12)).clip(0, 1)
    totals = np.zeros((years + 2, len(cash)))
    for payment, own in enumerate(cash):
        moved = np.bincount(year.ravel(), (own * in_next).ravel(), years + 1)
        totals[:-1, payment] += np.bincount(year.ravel(), own.ravel(), years + 1) - moved
        totals[1:, payment] += moved
    return totals[:years]
