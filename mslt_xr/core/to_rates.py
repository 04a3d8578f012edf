"""From counts or probabilities to rates, and from rates to probabilities."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import xarray as xr

from .bounds import closed_ends
from .checks import (
    Labels,
    Strata,
    clean,
    diagonal,
    first_cell,
    name_cells,
    never_listed,
    strata_labels,
    stratum_at,
)
from .errors import InputError, check_choice, show, warn
from .meaning import as_schedule, record_meaning
from .record import stating
from .remedies import Code
from .schedule import Schedule, age_dim, as_array, is_probability, standardise
from .schema import STEP_WIDTH, describe
from .step_length import common_step

Missing = Literal["error", "zero"]

#: Up to here a negative number of moves in a step is the logarithm's own rounding,
_NOISE = 1e-10
#: and up to here it may come from probabilities that were printed to four decimals.
_PRINTED = 1e-4
#: Eigenvectors lose this many roundings at most; beyond it, the slower Schur form is used.
_WORST_CONDITION = 1e3
_AS_THEY_ARE = "Pass them as they are to {markov()}, or estimate rates from the data."


def to_rates(counts: Schedule, *, missing: Missing = "error") -> xr.DataArray:
    """Divide events by exposure, or find the rates behind probabilities by age.

    From probabilities, the rates are the matrix logarithm of each step's matrix, over the step's
    width. `markov` then gives back the same probabilities, with any number of moves in a step.

    Parameters
    ----------
    counts : xarray.Dataset or xarray.DataArray
        ``events`` and ``exposure``, as from `read_counts` or `count_histories`, or probabilities
        by age, as from `read_probabilities` or `fit_panel`. Dask-backed input gives lazy rates,
        which are checked as they are computed.
    missing : {"error", "zero"}
        What to do with a cell of counts that has no exposure. A rate of 0 means that nobody leaves
        it, not even by death. Events without exposure are refused either way.

    Returns
    -------
    xarray.DataArray
        ``rate``, per person-year, laid out like the result of `read_rates`.

    Raises
    ------
    InputError
        If no rates fit the probabilities: they vary by duration, everybody leaves a state, or the
        logarithm is complex or has a negative rate.

    Examples
    --------
    >>> import io
    >>> import mslt_xr as mx
    >>> text = "age,origin,destination,events,exposure\\n60,alive,dead,5,200"
    >>> mx.to_rates(mx.read_counts(io.StringIO(text))).sel(destination="dead").item()
    0.025
    >>> text = "age,origin,destination,probability\\n60-64,alive,dead,0.5"
    >>> probabilities = mx.read_probabilities(io.StringIO(text))
    >>> mx.to_rates(probabilities).sel(destination="dead").round(4).item()
    0.1386
    """
    check_choice("value of missing", missing, ("error", "zero"))
    if isinstance(counts, xr.Dataset) and {"events", "exposure"} <= set(counts.data_vars):
        rates = divide(counts, missing)
        dim = age_dim(rates)
        if "ax" in counts.coords and rates.indexes[dim].equals(counts.indexes[dim]):
            rates = rates.assign_coords(ax=counts["ax"].variable)
        return rates if "duration" in counts.dims else rates.isel(duration=0, drop=True)
    if isinstance(counts, xr.DataArray) or "probability" in getattr(counts, "data_vars", ()):
        schedule = as_schedule(as_array(counts))
        if is_probability(schedule):
            return _from_probabilities(schedule)
    raise InputError(
        "to_rates takes a Dataset of 'events' and 'exposure', as from read_counts or "
        "count_histories, or probabilities.",
        "If this array holds them, say so with {}.",
        stating(kind="probabilities"),
    )


def to_probabilities(rates: Schedule) -> xr.DataArray:
    """Find the probabilities that rates give over one step: the reverse of `to_rates`.

    Rates by age give the matrix exponential over each age interval, with any number of moves in
    it. An open last age takes the width of the one before. Rates by duration give the chance of
    the first move within the longest step that fits all the bounds,
    ``r / total * (1 - exp(-total * step))``, which is how the models read such probabilities.

    Parameters
    ----------
    rates : xarray.DataArray or xarray.Dataset
        Rates, counts or a fit of rates. Lazy input stays lazy.

    Returns
    -------
    xarray.DataArray
        ``probability``, laid out like the result of `read_probabilities`.

    Examples
    --------
    >>> import mslt_xr as mx
    >>> rates = mx.tabulate({("alive", "dead"): 0.1}, age=[60, 65])
    >>> mx.to_probabilities(rates).sel(destination="dead").round(4).item()
    0.3935
    """
    schedule = standardise(rates)
    if is_probability(schedule):
        raise InputError(
            "This schedule holds probabilities already.",
            "If it holds rates, say so with {}.",
            stating(kind="rates"),
        )
    labels, step = Labels.of(schedule), None
    widths = closed_ends(labels.ages, labels.age_ends) - labels.ages
    if len(labels.durations) > 1:
        step = widths[:] = float(common_step(labels.ages, labels.age_ends, labels.durations))
    impossible = never_listed(schedule.data)
    result = _by_block(_exponential, schedule, impossible, labels=labels, widths=widths)
    result = result.rename("probability")
    result.attrs = describe("one-step transition probability", "1")
    result = as_schedule(record_meaning(result), kind="probabilities", step=step)
    return result if "duration" in rates.dims else result.isel(duration=0, drop=True)


def _exponential(
    values: np.ndarray, strata: Strata, impossible: np.ndarray, labels: Labels, widths: np.ndarray
) -> np.ndarray:
    """Convert a standard block of rates, whose steps have `widths` by age."""
    from scipy.linalg import expm

    rates, _ = clean(values, labels, strata, labels.within_reach(), impossible)
    hazards = rates * widths[:, None, None, None]
    total = hazards.sum(axis=-1, keepdims=True)
    if len(labels.durations) > 1:
        return hazards * -np.expm1(-total) / np.where(total > 0, total, 1)
    live, states = rates.shape[-2:]
    staying = diagonal(rates.shape)
    generators = np.zeros((*rates.shape[:-2], states, states))
    generators[..., :live, :] = hazards - total * staying
    return np.where(staying, 0.0, expm(generators)[..., :live, :].clip(0, 1))


def divide(counts: xr.Dataset, missing: str) -> xr.DataArray:
    """Give the standard schedule of rates. Lazy counts are checked inside their blocks."""
    rates = standardise(counts)
    labels = Labels.of(rates)
    given = set(counts.indexes["destination"].tolist())
    moves = ~diagonal(rates.shape) & [state in given for state in labels.states]
    return _by_block(_check_block, rates, moves, labels=labels, missing=missing)


def _from_probabilities(probabilities: xr.DataArray) -> xr.DataArray:
    """Give the rates whose matrix exponential over each step is the step's probabilities."""
    by_duration = "duration" in probabilities.dims
    if "entry_age" in probabilities.dims or probabilities.sizes.get("duration", 1) > 1:
        raise InputError(
            "No rates fit probabilities by duration: a step's probabilities do not say when those "
            "who moved did so, or how fast they moved on.",
            "Pass them as they are to {semi_markov()} or {duration_dependent()}.",
        )
    schedule = probabilities if by_duration else probabilities.expand_dims(duration=[0.0], axis=-3)
    labels = Labels.of(schedule)
    widths = labels.age_ends - labels.ages
    if STEP_WIDTH in schedule.coords or labels.step:
        widths[:] = labels.step or schedule[STEP_WIDTH].item()
    elif np.isinf(widths[-1]):  # an open age repeats the step before it
        widths[-1] = widths[-2] if len(widths) > 1 else 1
    rates = _by_block(
        _logarithm, schedule, never_listed(schedule.data), labels=labels, widths=widths
    )
    rates = rates.rename("rate").drop_vars(STEP_WIDTH, errors="ignore")
    rates.attrs = describe("transition rate", "1/year")
    return record_meaning(rates if by_duration else rates.isel(duration=0, drop=True))


def _by_block(
    function: Callable[..., np.ndarray], schedule: xr.DataArray, mask: Any, **options: Any
) -> xr.DataArray:
    """Apply ``function(values, strata, mask, **options)`` now, or lazily to whole strata."""
    strata = strata_labels(schedule)
    if schedule.chunks is None:
        return schedule.copy(data=function(schedule.values, strata, mask, **options))
    import dask.array as da

    def block(values: np.ndarray, mask: np.ndarray, block_info: Any = None) -> np.ndarray:
        spans = block_info[0]["array-location"]
        part = {dim: strata[dim][slice(*span)] for dim, span in zip(strata, spans, strict=False)}
        return function(values, part, mask, **options)

    whole = schedule.variable.chunk(dict.fromkeys(schedule.dims[-4:], -1)).data
    meta = np.empty((0,) * schedule.ndim)
    return schedule.copy(data=da.map_blocks(block, whole, da.asarray(mask).rechunk(-1), meta=meta))


def _check_block(
    rates: np.ndarray, strata: Strata, moves: np.ndarray, labels: Labels, missing: str
) -> np.ndarray:
    if (endless := np.isposinf(rates) & moves).any():
        raise InputError(
            f"There are events but no exposure {name_cells(endless, labels, strata)}. A rate of 0 "
            "would lose them: pool ages, or correct the counts."
        )
    needed = labels.within_reach()
    lacking = np.isnan(rates) & moves & needed[..., None, None]
    if missing == "error" and lacking.any():
        empty = (lacking | ~moves).all(axis=-1) & lacking.any(axis=-1)
        if empty.any():
            raise InputError(
                f"There is no exposure for moves {name_cells(empty, labels, strata)}.",
                "Pool ages, smooth with {fit_rates()}, or pass {missing}.",
                missing="zero",
            )
        raise InputError(
            f"The events are missing {name_cells(lacking, labels, strata)}.",
            "Supply them, or pass {missing}.",
            missing="zero",
        )
    unobserved = (lacking | ~moves | ~needed[..., None, None]).all(axis=(-4, -3, -2, -1))
    if lacking.any() and unobserved.any():
        warn(
            f"There is no exposure at all{stratum_at(strata, first_cell(unobserved))}, so with "
            "rates of 0 nobody there ever dies.",
            "Leave that stratum out, or pool it with another.",
        )
    rates = np.where(lacking | (~moves & ~np.isfinite(rates)), 0.0, rates)
    clean(rates, labels, strata, needed, np.zeros_like(moves))
    return np.where(moves, rates, 0.0)


def _logarithm(
    values: np.ndarray, strata: Strata, impossible: np.ndarray, labels: Labels, widths: np.ndarray
) -> np.ndarray:
    """Convert a standard block of probabilities, whose steps have `widths` by age."""
    moves, _ = clean(values, labels, strata, labels.within_reach(), impossible)
    live, states = moves.shape[-2:]
    staying = 1 - moves.sum(axis=-1)
    if (emptied := staying < 1e-12).any():
        raise InputError(
            f"No rates fit: the probabilities {labels.place(first_cell(emptied), strata)} sum to "
            "1, and under any finite rate somebody stays.",
            "If that only closes the table, leave the last age out with {}. Otherwise pass the "
            "probabilities as they are to {markov()}.",
            Code(".isel(age=slice(-1))"),
        )
    matrices = np.broadcast_to(np.eye(states), (*moves.shape[:-2], states, states)).copy()
    matrices[..., :live, :] = moves
    same = np.arange(live)
    matrices[..., same, same] = staying

    generators, real = _principal_logarithms(matrices)
    if not real.all():
        *stratum, age, _ = first_cell(~real)
        raise InputError(
            f"No rates fit the probabilities at age {show(labels.ages[age])}"
            f"{stratum_at(strata, stratum)}: their matrix has no real logarithm, as when more "
            f"people swap states than stay.",
            _AS_THEY_ARE,
        )
    per_step = generators[..., :live, :]
    per_step[..., same, same] = 0
    rates = per_step / widths[:, None, None, None]
    if (lowest := per_step.min()) < -_NOISE:
        cell = first_cell(per_step == lowest)
        found = f"the rate {labels.place(cell, strata)} would be {show(rates[cell])}"
        if lowest < -_PRINTED:
            raise InputError(
                f"No rates fit: {found}. Its probability, {show(moves[cell])}, is less than the "
                f"chance of getting there by way of other states within the step.",
                _AS_THEY_ARE,
            )
        warn(
            f"No rates fit exactly: {found}. That is within the rounding of four decimals, so it "
            "and any like it are set to 0."
        )
    return np.where(per_step > 1e-14, rates, 0.0)


def _principal_logarithms(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the logarithms of stacked matrices, and mark those that exist and are real."""
    from scipy.linalg import logm

    roots, vectors = np.linalg.eig(matrices)
    negative = (roots.real < 1e-14) & (abs(roots.imag) < 1e-7)
    real = np.asarray(~negative.any(axis=-1))
    singular_values = np.linalg.svd(vectors, compute_uv=False)
    plain = real & (singular_values[..., 0] < _WORST_CONDITION * singular_values[..., -1])
    result = np.zeros_like(matrices)
    scaled = vectors[plain] * np.log(roots[plain].astype(complex))[:, None, :]
    result[plain] = (scaled @ np.linalg.inv(vectors[plain])).real
    for at in map(tuple, np.argwhere(real & ~plain)):
        found = logm(matrices[at])
        result[at], real[at] = found.real, abs(found.imag).max() < 1e-8
    return result, real
