"""Estimators of the Hernes curve, ``logit A = log k + b**t log a``, on plain arrays.

Parameters travel as their logarithms, in the order a, b, k, along the last axis.
"""

import math
from enum import StrEnum
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from ..frame.matrices import independent


class Reason(StrEnum):
    """Why a series has no curve."""

    FITTED = ""
    UNOBSERVED = "no observations"
    NEVER = "the move never happens"
    RANGE = "a value is not between 0 and 1"
    SHORT = "fewer than 3 observations above 0"
    FLAT = "the series does not rise"
    UNBOUNDED = "the odds do not level off"
    INFINITE = "odds of 0 or infinity; use least_squares"
    UNEVEN = "unequal spacing; use least_squares"
    LOST = "the data do not fix the parameters"
    ALIASED = "too few series to tell the terms apart"


REASON_TYPE = np.dtype(f"U{max(map(len, Reason))}")
#: Trial values of log b, times the years observed, from which least squares starts.
_TRIALS = [-40, -16, -8, -4, -2, -1, -0.4, -0.1, 0.1, 0.5, 2, 5]
#: Beyond this logarithm, a or k is no longer a float: the curve is a plain logistic.
_LARGEST = 700


def curve(logs: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Evaluate curves at `years` since their first observation, which broadcast against them."""
    with np.errstate(over="ignore", invalid="ignore"):
        return 1 / (1 + np.exp(-logs[..., 2] - logs[..., 0] * np.exp(logs[..., 1] * years)))


def fit_block(
    values: np.ndarray,
    *,
    durations: np.ndarray,
    method: str,
    designs: Any,
    shared: int,
    places: Any,
) -> tuple[np.ndarray, ...]:
    """Fit series by duration. Those along the last `shared` axes share coefficients of `designs`.

    Gives the logarithms of the parameters, the start, the reason and the coefficients, whose
    `places` are by parameter and term.
    """
    shape, values = values.shape[:-1], values.reshape(-1, len(durations))
    years, start, reason = _observations(values, durations)
    logs = np.full((len(values), 3), np.nan)
    if designs is None or method == "three_point":
        _blame(reason, np.isfinite(years).sum(axis=1) < 3, Reason.SHORT)
        seen = np.where(np.isfinite(years), values, np.nan)
        first = values[np.arange(len(values)), np.isfinite(years).argmax(axis=1)]
        _blame(reason, ~(np.fmax.reduce(seen, axis=1) > first), Reason.FLAT)
        if method == "three_point":
            logs = _three_point(values, years, reason)
        else:
            for at in np.flatnonzero(reason == Reason.FITTED).tolist():
                own = slice(at, at + 1)
                found, reason[at] = _least_squares(values[own], years[own], [np.ones((1, 1))] * 3)
                logs[at] = found
        _check_shape(logs, reason)

    groups = shape[: len(shape) - shared]
    coefficients = np.full((*groups, 3, max((at for _, at in places), default=0) + 1), np.nan)
    size = len(values) // math.prod(groups)
    for number, group in enumerate(np.ndindex(groups) if designs else ()):
        own = slice(number * size, (number + 1) * size)
        known = logs[own] if method == "three_point" else None
        found, logs[own] = _regress(values[own], years[own], known, reason[own], designs)
        coefficients[group][*np.transpose(places)] = found
    _check_shape(logs, reason)
    start[reason != Reason.FITTED] = np.nan
    return logs.reshape(*shape, 3), start.reshape(shape), reason.reshape(shape), coefficients


def _blame(reason: np.ndarray, where: np.ndarray | np.bool_, why: Reason) -> None:
    """Give a reason to the series that have none yet."""
    reason[where & (reason == Reason.FITTED)] = why


def _observations(values: np.ndarray, durations: np.ndarray) -> tuple[np.ndarray, ...]:
    """Give each cell's t, NaN where it is no observation; each series' start; and any reason."""
    given = ~np.isnan(values) & (durations > 0)
    begun = np.logical_or.accumulate(given & (values > 0), axis=1)
    start = durations[begun.argmax(axis=1)]
    reason = np.full(len(values), Reason.FITTED, REASON_TYPE)
    _blame(reason, ~given.any(axis=1), Reason.UNOBSERVED)
    _blame(reason, (given & ((values < 0) | (values > 1 + 1e-9))).any(axis=1), Reason.RANGE)
    _blame(reason, ~begun.any(axis=1), Reason.NEVER)
    return np.where(given & begun, durations - start[:, None], np.nan), start, reason


def _check_shape(logs: np.ndarray, reason: np.ndarray) -> None:
    """Keep only Hernes curves, which rise (a < 1) to an asymptote (b < 1)."""
    with np.errstate(invalid="ignore"):
        _blame(reason, logs[:, 0] * logs[:, 1] < 0, Reason.FLAT)
    bounded = (logs[:, 0] < 0) & (logs[:, 1] < 0) & (np.abs(logs) < _LARGEST).all(axis=1)
    _blame(reason, ~bounded, Reason.UNBOUNDED)
    logs[reason != Reason.FITTED] = np.nan


def _three_point(values: np.ndarray, years: np.ndarray, reason: np.ndarray) -> np.ndarray:
    """Rajulton's formulas for three equal sections of the log odds."""
    observed = np.isfinite(years)
    rank = observed.cumsum(axis=1) - 1
    size = np.maximum(observed.sum(axis=1) // 3, 1)
    section = np.where(observed, rank // size[:, None], 3)
    used = section < 3
    spacing = np.where(observed & (rank == 1), years, 0).sum(axis=1)
    uneven = np.abs(years - rank * spacing[:, None]) > 1e-4 * spacing[:, None]
    _blame(reason, (used & uneven).any(axis=1), Reason.UNEVEN)
    _blame(reason, (used & ((values <= 0) | (values >= 1))).any(axis=1), Reason.INFINITE)
    with np.errstate(all="ignore"):  # the series that fail have a reason, or get one
        odds = np.log(values / (1 - values))
        first, second, third = (np.where(section == k, odds, 0).sum(axis=1) for k in range(3))
        _blame(reason, ~(second > first) | ~(third >= second), Reason.FLAT)
        _blame(reason, third == second, Reason.LOST)
        power = np.log((third - second) / (second - first))
        per_step, per_section = np.expm1(power / size), np.expm1(power)
        log_a = (second - first) * per_step / per_section**2
        log_k = (first - per_section / per_step * log_a) / size
        return np.stack([log_a, power / size / spacing, log_k], axis=1)


def _regress(
    values: np.ndarray,
    years: np.ndarray,
    known: np.ndarray | None,
    reason: np.ndarray,
    designs: list[np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Fit one group's coefficients: to the `known` logarithms if given, or else to the values."""
    used = reason == Reason.FITTED
    # A level at which no series can be used has no coefficient, and does not stop the others.
    present = [design[used].any(axis=0) for design in designs]
    reduced = [design[used][:, kept] for design, kept in zip(designs, present, strict=True)]
    coefficients = np.full(sum(map(len, present)), np.nan)
    logs = np.full((len(values), 3), np.nan)
    if not all(x.size and independent(x.T @ x).all() for x in reduced):
        _blame(reason, used, Reason.ALIASED)
        return coefficients, logs
    if known is None:
        found, reason[used] = _least_squares(values[used], years[used], reduced)
    else:
        pairs = zip(reduced, known[used].T, strict=True)
        found = np.concatenate([np.linalg.lstsq(x, y)[0] for x, y in pairs])
    logs[used] = _predict(reduced, found)
    _check_shape(logs, reason)
    if (reason == Reason.FITTED).any():
        coefficients[np.concatenate(present)] = found
    return coefficients, logs


def _predict(designs: list[np.ndarray], coefficients: np.ndarray) -> np.ndarray:
    a, b = designs[0].shape[1], designs[1].shape[1]
    parts = coefficients[:a], coefficients[a : a + b], coefficients[a + b :]
    return np.array([x @ part for x, part in zip(designs, parts, strict=True)]).T


def _least_squares(
    values: np.ndarray, years: np.ndarray, designs: list[np.ndarray]
) -> tuple[np.ndarray, Reason]:
    """Minimise the squared errors in A itself, over all the series given."""
    series, column = np.nonzero(np.isfinite(years))
    y, t = values[series, column], years[series, column]
    rows = [design[series] for design in designs]
    nothing = np.full(sum(x.shape[1] for x in rows), np.nan)
    inside = (y > 0) & (y < 1)
    if inside.sum() < len(nothing) or not t.any():
        return nothing, Reason.LOST
    scale = y.max()  # so that a rare move converges as a common one does

    def errors(coefficients: np.ndarray) -> np.ndarray:
        return np.nan_to_num((curve(_predict(rows, coefficients), t) - y) / scale, nan=1e6)

    def slopes(coefficients: np.ndarray) -> np.ndarray:
        logs = _predict(rows, coefficients)
        fitted, decay = curve(logs, t), np.exp(logs[:, 1] * t)
        by_log = [decay, logs[:, 0] * t * decay, np.ones_like(t)]
        chain = np.hstack([x * slope[:, None] for x, slope in zip(rows, by_log, strict=True)])
        return np.nan_to_num(chain * (fitted * (1 - fitted) / scale)[:, None])

    # For a given b the log odds are linear in the rest. The weights put errors on A's scale.
    weight = (y * (1 - y))[inside]
    target = weight * np.log(y[inside] / (1 - y[inside]))
    constant = np.linalg.lstsq(designs[1], np.ones(len(values)))[0]
    starts = []
    for log_b in np.divide(_TRIALS, t.max()):
        linear = np.hstack([rows[0] * np.exp(log_b * t)[:, None], rows[2]])[inside]
        found = np.linalg.lstsq(linear * weight[:, None], target)[0]
        starts.append(np.insert(found, rows[0].shape[1], log_b * constant))
    with np.errstate(all="ignore"):  # a trial step may overflow, and is then rejected
        start = min(starts, key=lambda trial: np.square(errors(trial)).sum())
        result = least_squares(
            errors, start, slopes, method="lm", x_scale="jac", xtol=1e-12, ftol=1e-14, gtol=1e-14
        )
        logs = _predict(designs, result.x)
        if (np.abs(logs[:, 1]) * t.max() < 0.02).all():  # drifting to b = 1, a plain logistic
            return nothing, Reason.UNBOUNDED
        lengths = np.linalg.norm(result.jac, axis=0)
    # A series that jumps and then stays is fitted equally well by any small enough b.
    is_fixed = result.success and (np.isfinite(lengths) & (lengths > 1e-7)).all()
    if not is_fixed or np.linalg.cond(result.jac / lengths) > 1e10:
        return nothing, Reason.LOST
    return result.x, Reason.FITTED
