"""Counts that vary more than Poisson counts do, so that the usual errors are too small."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import warn_of_accuracy
from ...core.remedies import Remedy
from ...core.schedule import age_dim
from ..checks.record import name_move
from .advice import curves_in
from .counts import Counts
from .regression import MoveFit, pearson

#: A warning needs a variance so many times Poisson's, and that beyond so many standard errors.
NOTICEABLE, SURE = 1.25, 4.5
#: A dimension needs so many labels to show shocks that a whole label shares.
ENOUGH_LABELS = 6


class Excess(NamedTuple):
    """Pearson's statistic over its degrees of freedom, and how many standard errors above 1."""

    ratio: float
    score: float

    @classmethod
    def of(cls, events: np.ndarray, expected: np.ndarray, used: float) -> "Excess":
        """Judge cells on which `used` degrees of freedom were spent. Tiny ones say nothing."""
        large = expected >= 1
        statistic, cells = pearson(events[large], expected[large])
        left = cells * (1 - used / max((expected > 0).sum(), 1))
        if left < 3:
            return cls(1, 0)
        # Wilson and Hilferty's cube root makes the statistic nearly normal.
        spread = np.sqrt((2 + np.mean(1 / expected[large])) / left) / 3
        return cls(statistic / left, (np.cbrt(statistic / left) - 1 + spread**2) / spread)

    @property
    def matters(self) -> bool:
        """Tell an excess that is both large and beyond chance."""
        return self.ratio > NOTICEABLE and self.score > SURE


def dispersion_of(counts: Counts, fit: MoveFit) -> tuple[np.ndarray, np.ndarray]:
    """Give Pearson's dispersion in each separate stratum, and the residual degrees of freedom."""
    events, exposure = (counts.of(fit.move, own) for own in (counts.events, counts.exposure))
    statistic, cells = pearson(events, fit.rates * exposure)
    left = np.round(cells - fit.freedom, 9)
    return statistic / np.where(left > 0, left, np.nan), left


def warn_of_dispersion(counts: Counts, fits: Sequence[MoveFit]) -> None:
    """Warn once, of the transition whose errors are most too small."""
    found = [(*own, fit) for fit in fits for own in _excesses(counts, fit) if own[0].matters]
    if not found:
        return
    excess, dim, fit = max(found, key=lambda own: own[0].ratio)
    cells = [own.ratio for own, name, its in found if name is None and its is fit]
    if dim is not None and excess.ratio < 2 * max(cells, default=0):
        excess, dim = Excess(cells[0], 0), None
    what = "events" if dim is None else f"totals by {dim}"
    remedy = Remedy("Pass {overdispersed} for errors that allow for it", overdispersed=True)
    if dim is not None:
        shocks = "If each {} has a shock of its own, pass {cluster} for errors that allow for it"
        remedy = Remedy(shocks, dim, cluster=dim)
    warn_of_accuracy(
        f"The {what} {name_move(fit.move)} vary {excess.ratio:.1f} times as much around the fit as "
        f"Poisson counts do, so some standard errors should be {np.sqrt(excess.ratio):.1f} times "
        "as large.",
        "{}, or add the terms that are lacking. To keep Poisson's errors, pass {overdispersed}.",
        remedy,
        overdispersed=False,
    )


def _excesses(counts: Counts, fit: MoveFit) -> list[tuple[Excess, Any]]:
    """Judge the cells, and then the totals along each dimension that the strata share.

    A formula with no curve in age or in duration is simple on purpose, so those are summed over.
    """
    dims, curves = counts.cell_dims, curves_in(fit.formula)
    shape = [-1, *(counts.events.sizes[dim] for dim in dims)]
    expected = fit.rates * counts.of(fit.move, counts.exposure)
    both = np.reshape([counts.of(fit.move, counts.events), expected], [2, *shape])
    times = {age_dim(counts.events), "duration"}
    flat = tuple(at for at, dim in enumerate(dims, 2) if dim in times - curves)
    events, expected = both.sum(axis=flat)
    excesses: list[tuple[Excess, Any]] = [(Excess.of(events, expected, fit.freedom.sum()), None)]
    for at, dim in enumerate(dims, 2):
        if dim not in times and both.shape[at] >= ENOUGH_LABELS:
            totals = both.sum(axis=tuple({*range(2, both.ndim)} - {at}))
            along = [
                term
                for term in fit.terms.terms
                if term.variables == {dim} and not len(term.penalties)
            ]
            used = len(fit.estimates) * (1 + sum(len(term.columns) for term in along))
            excesses.append((Excess.of(totals[0], totals[1], used), dim))
    return excesses
