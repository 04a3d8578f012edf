"""From Hernes curves back to a select table of one-step probabilities."""

import json
import math

import numpy as np
import xarray as xr

from ...core.bounds import exact
from ...core.checks import Labels, first_cell, strata_labels, stratum_at
from ...core.errors import InputError, check_choice, listing, show
from ...core.meaning import record_meaning
from ...core.remedies import Code
from ...core.schedule import standardise
from ...core.schema import AGE_END, TABLE_DIMS
from .estimators import Reason, curve

_NEEDED = ["a", "b", "k", "start", "reason", "observed"]
_ROUNDING = 1e-12


def hernes_schedule(fit: xr.Dataset, *, unfitted: str = "error") -> xr.DataArray:
    """Turn Hernes curves into a select table of one-step probabilities, which the models take.

    The probability of a move in a step is the rise of its curve, over the share who have made no
    move by the step's start. A table built from the result has the curves as its ``A``. They are
    extended past the last observation where the range of entry ages needs it.

    Parameters
    ----------
    fit : Dataset
        From `fit_hernes`, over ``entry_age``, equally spaced ``duration``, ``origin``, every
        ``destination``, and any strata. Each entry age stands for the interval up to the next.
    unfitted : {"error", "observed"}
        What to do with a move that happens but has no curve: refuse it by name, or keep its
        observed probabilities. A move gets 0 where it was seen to be 0. One that is NaN at
        every entry age stays NaN, which the models read as impossible.

    Returns
    -------
    xarray.DataArray
        ``probability`` over ``(*strata, entry_age, duration, origin, destination)``. A lazy fit
        gives a lazy schedule, whose values are checked when they are computed.

    Examples
    --------
    The Belgian rates are partly recovered from the paper's results: see `example`.

    >>> fit = mx.fit_hernes(mx.semi_markov(mx.example("belgium_1970")), method="least_squares")
    >>> smooth = mx.semi_markov(mx.hernes_schedule(fit, unfitted="observed"))
    >>> bool(abs(smooth.A - fit.fitted).max() < 1e-12)
    True
    """
    check_choice("value of unfitted:", unfitted, ["error", "observed"])
    _check_whole(fit)
    fit = fit[_NEEDED].drop_vars("age", errors="ignore").sortby("duration")
    cells = fit["observed"].isel(duration=0, drop=True).rename("probability")
    ends = _bounds(fit, standardise(cells.expand_dims(duration=[0.0])))
    # The durations reach the last age of the first entrants, so nobody needs to be stopped.
    template = standardise(cells.expand_dims(duration=ends[:-1]))
    template = record_meaning(template, last_duration="open")
    given = {dim: template[dim].values for dim in ("origin", "destination")}
    fit = fit.sortby("entry_age").reindex(
        given, fill_value={"reason": str(Reason.NEVER), "observed": 0.0}
    )
    fit = fit.drop_vars(AGE_END, errors="ignore").assign_coords(
        entry_age=template["entry_age"].variable, age_end=template[AGE_END].variable
    )
    fit = fit.transpose(*template.dims)
    if fit.chunks:
        fit = fit.chunk(dict.fromkeys(TABLE_DIMS, -1)).unify_chunks()
        template = template.chunk({**fit.chunksizes, "duration": -1})
    return xr.map_blocks(_probabilities, fit, [ends, unfitted], template=template)


def _check_whole(fit: xr.Dataset) -> None:
    if not isinstance(fit, xr.Dataset) or not set(_NEEDED) <= set(fit.data_vars):
        raise InputError("hernes_schedule takes the whole Dataset that fit_hernes returns.")
    for dim in (dim for dim in TABLE_DIMS if dim not in fit.indexes):
        raise InputError(
            f"The fit has no labelled '{dim}' dimension, which a schedule needs.",
            "Keep a single label with {}, or add one with {}.",
            Code(f".sel({dim}=[...])"),
            Code(f".expand_dims({dim}=[...])"),
        )
    if fit["entry_age"].dtype.kind not in "fiu":
        raise InputError("The fit's entry ages must be numbers of years.", "Relabel them.")
    present = [state for dim in ("origin", "destination") for state in fit.indexes[dim]]
    if lost := [s for s in json.loads(fit.attrs.get("states", "[]")) if s not in present]:
        raise InputError(
            f"The fit has lost the state {listing(lost)}, so the moves there would vanish.",
            "Keep every destination, and select from the schedule if that is what you mean.",
        )


def _bounds(fit: xr.Dataset, template: xr.DataArray) -> np.ndarray:
    """Give the bounds of the steps: the fit's, and more until the first entrants' last age."""
    durations = [exact(duration) for duration in fit["duration"].values if duration > 0]
    if not durations or durations != [durations[0] * (n + 1) for n in range(len(durations))]:
        raise InputError(
            f"The fit's durations are {listing(fit['duration'].values, 6)}.",
            "Probabilities need equal steps from 0: build the table with {step}, and fit that.",
            step=1,
        )
    step = durations[0]
    ages = [*template["entry_age"].values, template[AGE_END].values[-1]]
    if math.isinf(ages[-1]) or any((exact(age) - exact(ages[0])) % step for age in ages):
        raise InputError(
            f"The entry ages {listing(ages, 6)} are not whole steps of {show(float(step))} years "
            "apart, as the durations are.",
            "Select entry ages that are, or keep every duration.",
        )
    steps = max(len(durations), int((exact(ages[-1]) - exact(ages[0])) / step))
    return np.array([float(step * n) for n in range(steps + 1)])


def _probabilities(fit: xr.Dataset, ends: np.ndarray, unfitted: str) -> xr.DataArray:
    """Convert one block, which holds whole strata."""
    observed = fit["observed"].reindex(duration=ends, method="nearest", tolerance=1e-5)
    schedule = observed.isel(duration=slice(-1)).rename("probability")
    labels, strata = Labels.of(schedule), strata_labels(schedule)
    reach = labels.within_reach()[..., None, None]
    a, b, k, start, reason = (np.expand_dims(fit[name].values, -3) for name in _NEEDED[:-1])

    def series(cell: tuple[int, ...]) -> str:
        age, _, origin, destination = cell[-4:]
        return (
            f"from {show(labels.live[origin])} to {show(labels.states[destination])} at entry age "
            f"{show(labels.ages[age])}{stratum_at(strata, cell[:-4])}"
        )

    staying = np.eye(len(labels.live), len(labels.states), dtype=bool)
    unlisted = (reason == Reason.UNOBSERVED).all(axis=-4, keepdims=True)
    never = reason == Reason.NEVER
    # A move that happens at other entry ages is 0 only as far as it was seen to be.
    nothing = never.all(axis=-4, keepdims=True) | unlisted | staying
    failed = (reason != Reason.FITTED) & ~nothing & ~never
    if unfitted == "error" and failed.any():
        cell = first_cell(failed)
        raise InputError(
            f"There is no curve {series(cell)}: {reason[cell]}. {failed.sum()} series lack one.",
            "Pass {unfitted} to keep their observed probabilities, or fit with {method} and a "
            "formula.",
            unfitted="observed",
            method="least_squares",
        )
    if (own := staying & ~never & (reason != Reason.UNOBSERVED)).any():
        raise InputError(
            f"There is a first passage {series(first_cell(own))}, but staying is not a move.",
            "Fit the table's A, not its P.",
        )

    years = ends[:, None, None] - start
    A = curve(np.log(np.stack([a, b, k], axis=-1)), years)
    zero = (observed.values == 0) & (years < 0)
    waiting = np.flip(np.logical_or.accumulate(np.flip(zero, -3), axis=-3), -3)
    A = np.where(nothing | waiting, 0, np.where(failed | never, observed.values, A))
    A[..., 0, :, :] = 0
    rise = np.diff(A, axis=-3)
    if (bad := ~(rise > -_ROUNDING) & reach).any():
        cell = first_cell(bad)
        raise InputError(
            f"There is no curve {series(cell)}, and its observed probability is missing or falls "
            f"at duration {show(ends[cell[-3] + 1])}.",
            "Leave that entry age out, or fit with {method} and a formula in entry_age.",
            method="least_squares",
        )
    left = 1 - A.sum(axis=-1, keepdims=True)
    if (bad := (left[..., 1:, :, :] < -_ROUNDING) & reach).any():
        cell = first_cell(bad)
        raise InputError(
            f"The curves {labels.place(cell[:-1], strata)} sum to "
            f"{show(1 - left[..., 1:, :, :][cell])} by the end of that step, which is more than "
            "everybody.",
            "Try the other method, or a narrower range of entry ages.",
        )
    rise, left = np.maximum(rise, 0), left[..., :-1, :, :]
    # The larger of the two differs from those left only by rounding, when all of them go.
    at_risk = np.maximum(left, rise.sum(axis=-1, keepdims=True))
    values = np.where(reach & ~unlisted, rise / np.where(at_risk > 0, at_risk, 1), np.nan)
    return standardise(schedule.copy(data=values))
