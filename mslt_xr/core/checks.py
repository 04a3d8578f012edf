"""Checks on the values of a schedule. They run on plain blocks, so also inside dask tasks."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from .axes import WHY_GUESSED, absorbing
from .errors import InputError, in_stratum, show, warn
from .fingerprint import Fingerprint, Likeness, compare, take_fingerprint
from .joins import ON_THE_SAME_CELLS
from .kind import conversion_error, warn_of_mixture
from .record import PROBABILITY, RATE, read_record, stating
from .remedies import Code
from .schedule import age_dim, is_probability, strata_of
from .schema import AGE_END, DEFAULT_END
from .schema import ROUNDING as ROUNDING

_INFINITY = np.array(np.inf).view(np.uint64)
_AS_ZERO = Code(".fillna(0)", "--missing zero")

Strata = dict[Hashable, np.ndarray]


@dataclass(frozen=True)
class Labels:
    """The labels of one stratum of a standard schedule."""

    probability: bool
    select: bool
    ages: np.ndarray
    age_ends: np.ndarray
    durations: np.ndarray
    live: list[Any]
    states: list[Any]
    step: float | None = None  # the years that each probability covers, where that is known
    duration_limit: float | None = None  # where the last duration ends, if stated; inf if open
    default_end: float | None = None  # the end of the ages, if a fit chose them
    end_doubt: str | None = None  # why the end of the last age is a guess
    fingerprint: Fingerprint | None = None  # of the values that lazy ones were calculated from

    @classmethod
    def of(cls, schedule: xr.DataArray) -> Self:
        dim = age_dim(schedule)
        ages, ends, durations, live, states = (
            schedule.coords.variables[name].values
            for name in (dim, AGE_END, "duration", "origin", "destination")
        )
        kind = is_probability(schedule), dim == "entry_age"
        record = read_record(schedule)
        return cls(
            *kind,
            ages,
            ends,
            durations,
            live.tolist(),
            states.tolist(),
            step=(record.step or None) if is_probability(schedule) else None,
            duration_limit=record.duration_limit if dim == "entry_age" else None,
            default_end=schedule.coords.variables[dim].attrs.get(DEFAULT_END),
            end_doubt=schedule.coords.variables[AGE_END].attrs.get(WHY_GUESSED),
            fingerprint=None if isinstance(schedule.data, np.ndarray) else record.fingerprint,
        )

    def place(self, cell: tuple[int, ...], strata: Strata) -> str:
        """Word a position ``(*strata, age, duration, origin[, destination])`` in a block."""
        age, duration, *move = cell[len(strata) :]
        text = " to ".join(show(self.states[state]) for state in move)
        text = f"from {text} at {'entry age' if self.select else 'age'} {show(self.ages[age])}"
        if len(self.durations) > 1:
            text += f" and duration {show(self.durations[duration])}"
        return text + stratum_at(strata, cell[: len(strata)])

    def within_reach(self) -> np.ndarray:
        """Mark the (age, duration) cells that the table's age range allows; others may be NaN."""
        if self.select:
            end = self.age_ends[-1] if len(self.live) > 1 else np.inf
            return self.ages[:, None] + self.durations < end - 1e-9
        ends = np.where(np.isinf(self.age_ends), self.ages + 1e-6, self.age_ends)
        return self.durations < ends[:, None] - self.ages[0] - 1e-9


def strata_labels(schedule: xr.DataArray) -> Strata:
    """Give each stratum dimension's labels, or its positions where it has none."""
    known = schedule.coords.variables
    return {
        dim: known[dim].values if dim in known else np.arange(schedule.sizes[dim])
        for dim in strata_of(schedule)
    }


def stratum_at(strata: Strata, position: Iterable[Any]) -> str:
    """Word the stratum at a position, for a message."""
    labelled = zip(strata.items(), position, strict=True)
    return in_stratum({dim: labels[at] for (dim, labels), at in labelled})


def never_listed(values: np.ndarray) -> np.ndarray:
    """Mark the moves that are NaN throughout the first stratum: the impossible ones."""
    first = values[(0,) * (values.ndim - 4)]
    absent = np.isnan(first[0, 0])
    if isinstance(absent, np.ndarray) and not absent.any():
        return absent
    return np.isnan(first).all(axis=0).all(axis=0)


def first_cell(mask: np.ndarray) -> tuple[int, ...]:
    """Give the position of the first true cell."""
    return tuple(int(at) for at in np.unravel_index(mask.argmax(), mask.shape))


def _highest(values: np.ndarray) -> np.ndarray:
    """Take the maximum over the ages. With the later axes as one, NumPy does that fastest."""
    rows = values.reshape(-1, values.shape[-4], math.prod(values.shape[-3:]))
    return rows.max(axis=1).reshape(len(rows), *values.shape[-3:])


def clean(
    values: np.ndarray, labels: Labels, strata: Strata, needed: np.ndarray, impossible: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Check a block ``(*strata, age, duration, origin, destination)`` and make it computable.

    `needed` marks the (age, duration) cells that must be there, and `impossible` comes from
    `never_listed` on the whole schedule. The result has no NaN and a zero diagonal, and comes
    with its highest values at any age, as ``[flat stratum, duration, origin, destination]``. The
    input is never changed.
    """
    values = np.ascontiguousarray(values)
    if labels.fingerprint is not None:
        likeness = compare(labels.fingerprint, take_fingerprint(values), labels.probability)
        if likeness is Likeness.CONVERTED:
            raise conversion_error(PROBABILITY if labels.probability else RATE)
        if likeness is Likeness.MIXED:
            warn_of_mixture()
    # As unsigned integers, negative numbers and NaN are larger than infinity: one pass finds all.
    bits = _highest(values.view(np.uint64))
    highest = bits.view(np.float64)
    if bits.max() >= _INFINITY or highest.diagonal(0, 2, 3).any() or impossible.any():
        if labels.probability:
            _check_zeros(values)
        values = values.copy()
        staying = np.arange(len(labels.live))
        diagonal = values[..., staying, staying]
        values[..., staying, staying] = 0
        _fill_missing(values, labels, strata, needed, impossible)
        _check_range(values, labels, strata)
        _check_diagonal(np.where(needed[..., None], diagonal, 0), values, labels, strata)
        highest = _highest(values)
    return _check_rows(values, labels, strata) if labels.probability else values, highest


def _check_zeros(probabilities: np.ndarray) -> None:
    """Notice ``-np.log(1 - p)`` where there is no sample to show it: it turns each 0 into -0."""
    zeros = probabilities[probabilities == 0]
    if len(zeros) and np.signbit(zeros).all():
        warn(
            "This schedule is taken as probabilities, but its zeros are negative, as in rates that "
            "come from -log(1 - p).",
            "Say which it holds with {} or {kind}.",
            stating(kind="rates"),
            kind="probabilities",
        )


def _fill_missing(
    values: np.ndarray, labels: Labels, strata: Strata, needed: np.ndarray, impossible: np.ndarray
) -> None:
    noun = "probability" if labels.probability else "rate"
    moves = np.eye(len(labels.live), len(labels.states)) == 0
    for origin in np.flatnonzero((impossible | ~moves).all(axis=1) & moves.any(axis=1)):
        state = show(labels.live[origin])
        raise InputError(
            f"Every {noun} from {state} is missing{' in the first stratum' * bool(strata)}, or it "
            "has no exposure.",
            "Supply them, or make it absorbing with {}.",
            absorbing(labels.live[origin]),
        )
    if (absent := impossible & moves).any():
        if (listed := ~np.isnan(values) & absent).any():
            raise InputError(
                f"The {noun} {labels.place(first_cell(listed), strata)} is given, but that move is "
                "missing throughout the first stratum.",
                "Supply it there, or use {} if it is impossible there.",
                _AS_ZERO,
            )
        np.copyto(values, 0.0, where=absent)
    missing = np.isnan(values)
    if not missing.any():
        return
    if (lacking := missing & needed[..., None, None]).any():
        more = f", as are {lacking.sum() - 1} more" if lacking.sum() > 1 else ""
        whole_rows = lacking & (missing | ~moves | impossible).all(axis=-1, keepdims=True)
        if not whole_rows.any():
            cause = f"The {noun} {labels.place(first_cell(lacking), strata)} is missing{more}."
            raise InputError(cause, "Supply it, or use {} if nobody makes that move.", _AS_ZERO)
        raise InputError(
            f"The {noun} {labels.place(first_cell(whole_rows), strata)} is missing{more}, so "
            "nothing says how people leave that cell.",
            "Supply it, or leave that stratum out. {} In counts, this is a cell with no exposure: "
            "pool ages, smooth with {fit_rates()}, or if nobody can be in it, use {}.",
            ON_THE_SAME_CELLS,
            Code('to_rates(counts, missing="zero")', "--missing zero"),
        )
    # Nobody is in these cells. Wolf's mean of two squares can still reach one from the last
    # square within the age range, which then stands alone.
    np.copyto(values[..., 0, :, :], 0.0, where=missing[..., 0, :, :])
    for at in range(1, values.shape[-3]):
        np.copyto(values[..., at, :, :], values[..., at - 1, :, :], where=missing[..., at, :, :])


def _check_range(values: np.ndarray, labels: Labels, strata: Strata) -> None:
    if (bad := (values < 0) | np.isinf(values)).any():
        cell = first_cell(bad)
        noun = "probability" if labels.probability else "rate"
        rule = "lie between 0 and 1" if labels.probability else "be finite and cannot be negative"
        raise InputError(
            f"The {noun} {labels.place(cell, strata)} is {show(values[cell])}; it must {rule}.",
            "Correct that cell, or the counts behind it.",
        )


def _check_diagonal(
    diagonal: np.ndarray, values: np.ndarray, labels: Labels, strata: Strata
) -> None:
    exits = values.sum(axis=-1)
    if labels.probability:
        bad = (diagonal != 0) & (np.abs(diagonal + exits - 1) > ROUNDING + 1e-12) | (diagonal < 0)
        if bad.any():
            cell = first_cell(bad)
            raise InputError(
                f"The probabilities {labels.place(cell, strata)} are {show(diagonal[cell])} to "
                f"stay and {show(exits[cell])} to leave; they lie between 0 and 1 and sum to 1.",
                "Is a destination missing, or are they rates or percentages?",
            )
        return
    if (bad := (diagonal < 0) & (np.abs(diagonal + exits) > ROUNDING * (1 + exits))).any():
        cell = first_cell(bad)
        raise InputError(
            f"The diagonal rate {labels.place(cell, strata)} is {show(diagonal[cell])}, but the "
            f"rates out sum to {show(exits[cell])}.",
            "Add the missing destination, such as death, or set the diagonal to 0.",
        )
    if (positive := diagonal > 0).any():
        warn(
            f"The rate {labels.place(first_cell(positive), strata)} to the same state is positive "
            "and is dropped: staying is not a move.",
            "If these are probabilities, say so with {}.",
            stating(kind="probabilities"),
        )


def _check_rows(values: np.ndarray, labels: Labels, strata: Strata) -> np.ndarray:
    exits = values.sum(axis=-1)
    if (bad := (exits > 1 + ROUNDING + 1e-12) | (values > 1).any(axis=-1)).any():
        cell = first_cell(bad)
        raise InputError(
            f"The probabilities of leaving {labels.place(cell, strata)[5:]} sum to "
            f"{show(exits[cell])}; probabilities lie between 0 and 1.",
            "Are they rates or percentages? For rates, use {}; divide percentages by 100.",
            stating(kind="rates"),
        )
    # Staying takes up the rounding of a row, unless nobody stays.
    return values / np.maximum(exits, 1)[..., None] if exits.max() > 1 else values


def diagonal(shape: tuple[int, ...]) -> np.ndarray:
    """Mark each state's move to itself, in the last two dimensions of a standard schedule."""
    return np.eye(shape[-2], shape[-1], dtype=bool)


def name_cells(mask: np.ndarray, labels: Labels, strata: Strata) -> str:
    """Word the first few marked cells, and count the rest."""
    flat = np.flatnonzero(mask)
    cells = [tuple(map(int, np.unravel_index(at, mask.shape))) for at in flat[:3]]
    rest = f"; and in {len(flat) - 3} more cells" if len(flat) > 3 else ""
    return "; ".join(labels.place(cell, strata) for cell in cells) + rest
