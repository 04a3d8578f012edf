"""A few of a schedule's values, kept to show later whether they were scaled or converted.

``p * 0.8`` and ``-np.log(1 - p) / 5`` leave the same name, attributes and coordinates, though one
holds probabilities and the other rates. Only the values tell them apart. The comparison uses no
labels, so selecting, reordering and relabelling do not disturb it.
"""

from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

_MOST_ROWS = 1024
_MOST_CELLS = 2**13
_EXPECTED = 48
_PRIME = 1_000_003  # a stride that falls in step with no dimension


class Fingerprint(NamedTuple):
    """Some rows of a schedule, each at two successive ages."""

    rows: np.ndarray  # [row, age, (the largest move, all moves together)]
    coverage: float  # the share of the schedule's rows that it holds
    steps: tuple[float, ...]  # the widths by which somebody might convert it


class Likeness(Enum):
    """How values compare with those that were sampled."""

    SAME = auto()  # as they were, or multiplied by factors that leave their age pattern
    FLAT = auto()  # changed, but neither then nor now is there an age pattern to compare
    CONVERTED = auto()  # from rates to probabilities or back, by one of the usual formulas
    MIXED = auto()  # some were converted and others were not
    OTHER_STEP = auto()  # probabilities that were compounded, or split, by an interval's width
    OTHER = auto()
    UNKNOWN = auto()  # there is no fingerprint, or the values are lazy


def usual_steps(age_widths: np.ndarray, durations: np.ndarray) -> tuple[float, ...]:
    """Give the widths that a conversion of a schedule is likely to use."""
    closed = age_widths[np.isfinite(age_widths)].tolist()
    return tuple(sorted({1.0, *closed[:2], *closed[-1:], *durations[1:2].tolist()}))


def take_fingerprint(values: np.ndarray, steps: tuple[float, ...] = ()) -> Fingerprint:
    """Sample an array ``(*strata, age, duration, origin, destination)``."""
    ages, durations, live, states = values.shape[-4:]
    cells = values.reshape(-1, states)
    wanted = min(len(cells), _MOST_ROWS, _MOST_CELLS // states)
    chosen = np.arange(wanted) * _PRIME % len(cells)
    next_age = durations * live * (ages > 1)
    chosen -= next_age * (chosen // (durations * live) % ages == ages - 1)
    # With destinations first, the sums run along the long axis.
    moves = np.fmax(cells[np.stack([chosen, chosen + next_age])].transpose(2, 0, 1), 0, order="C")
    moves[chosen % live, :, np.arange(wanted)] = 0
    rows = np.stack([moves.max(axis=0), moves.sum(axis=0)]).T
    return Fingerprint(rows, wanted / len(cells), steps)


def compare(
    before: Fingerprint, after: Fingerprint, were_probabilities: bool, precision: float = 1e-11
) -> Likeness:
    """Say what became of the values, which are exact to a relative `precision`."""
    if np.array_equal(before.rows, after.rows):
        return Likeness.SAME
    rows = after.rows[(after.rows > 0).any(axis=(1, 2))]
    # The rows are in no order, so the first will do if some dozens of them should be found.
    rows = np.unique(rows[: round(_EXPECTED / before.coverage)], axis=0)
    enough = max(1, before.coverage * len(rows) / 2)
    changed = rows[~_found(rows, before.rows, precision)]
    same = len(rows) - len(changed)
    converted = _count_converted(changed, before, were_probabilities, precision)
    if converted >= enough and 4 * same < converted:
        return Likeness.CONVERTED
    if converted >= max(3, enough / 4):
        return Likeness.MIXED if same else Likeness.CONVERTED
    if 2 * same <= len(rows):
        for compounded in _for_other_steps(before) if were_probabilities else ():
            if _found(rows, compounded, precision).sum() >= max(enough, 3, same + 1):
                return Likeness.OTHER_STEP
    if same >= enough or not len(rows):
        return Likeness.SAME
    flat = all(np.isnan(_slopes(part, precision)).all() for part in (rows, before.rows))
    return Likeness.FLAT if flat else Likeness.OTHER


def _count_converted(
    rows: np.ndarray, before: Fingerprint, were_probabilities: bool, precision: float
) -> int:
    """Count the rows that follow from the old ones by the exponential or the linear formula.

    The side that would hold probabilities is turned into hazards. Those are proportional to the
    rates, whatever the step and whatever factor was applied.
    """
    chances, rates = (before.rows, rows) if were_probabilities else (rows, before.rows)
    chances = np.where(chances < 1 - 1e-4, chances, np.nan)
    best = 0
    # The linear formula turns round numbers into round numbers, as it does 0.4 into 0.5, so more
    # of its rows must match.
    for hazards, fewest in [(-np.log1p(-chances), 1), (chances / (1 - chances / 2), 3)]:
        for step in {*before.steps, *_ratio(hazards, rates)}:
            new, old = (rates, hazards / step) if were_probabilities else (hazards / step, rates)
            count = int(_found(new, old, precision).sum())
            best = max(best, count if count >= fewest else 0)
    return best


def _ratio(hazards: np.ndarray, rates: np.ndarray) -> list[float]:
    """Give the factor between two sets of distinct values, if there is one that fits them all."""
    one, other = (np.unique(rows[..., 0][rows[..., 0] > 0]) for rows in (hazards, rates))
    fits = len(one) == len(other) > 1 and np.allclose(one / other, one[0] / other[0], 1e-9, 0)
    return [one[0] / other[0]] if fits else []


def _for_other_steps(fingerprint: Fingerprint) -> Iterator[np.ndarray]:
    """Turn probabilities for a year into those for each usual width, and the other way round."""
    staying = np.where(fingerprint.rows < 1, 1 - fingerprint.rows, np.nan)
    for step in set(fingerprint.steps) - {0, 1}:
        yield 1 - staying**step
        yield 1 - staying ** (1 / step)


def _found(rows: np.ndarray, among: np.ndarray, precision: float) -> np.ndarray:
    """Mark the rows whose two values, or whose change from one age to the next, are `among`."""
    found = np.zeros(len(rows), dtype=bool)
    slopes, known_slopes = _slopes(rows, precision), _slopes(among, precision)
    for part in range(rows.shape[-1]):
        values = rows[..., part]
        found |= (_is_in(values, among[..., part], precision) | (values == 0)).all(axis=1)
        found |= _is_in(slopes[:, part], known_slopes[:, part], precision)
    return found


def _slopes(rows: np.ndarray, precision: float) -> np.ndarray:
    """Divide each value by that of the age before; NaN where that shows no pattern."""
    with np.errstate(all="ignore"):
        slopes = rows[:, 1] / rows[:, 0]
    return np.where(
        (slopes > 0) & (abs(slopes - 1) > precision) & (slopes < np.inf), slopes, np.nan
    )


def _is_in(values: np.ndarray, among: np.ndarray, precision: float) -> np.ndarray:
    known = np.sort(among[np.isfinite(among)])
    first = np.searchsorted(known, values * (1 - precision))
    return np.searchsorted(known, values * (1 + precision)) > first
