"""Scenarios: a schedule with some of its risks raised or lowered."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .bounds import interval_bounds
from .checks import diagonal, first_cell
from .errors import InputError, check_choice, in_stratum, listing, show
from .hazards import multiply_hazards
from .meaning import as_schedule, record_meaning
from .schedule import Schedule, as_array, is_probability, strata_of
from .schema import SCHEDULE_DIMS

Factor = float | xr.DataArray


def scale_risks(
    schedule: Schedule, factor: Factor | Mapping[tuple[Any, Any], Factor]
) -> xr.DataArray:
    """Multiply the risk of some moves by a factor, as in "incidence 20% lower".

    The factor is a hazard ratio. Rates are multiplied by it. Probabilities are read as competing
    exits at constant hazards within the step, so with ``q`` the chance of leaving and ``k`` the
    factors, the new chance of leaving is ``1 - (1 - q) ** (sum(k * p) / q)``, shared out in
    proportion to ``k * p``. It stays within 1, and the other exits change a little, since more or
    fewer people remain at risk of them.

    Parameters
    ----------
    schedule : DataArray or Dataset
        Rates, probabilities, counts or a fit. Lazy input stays lazy.
    factor : float, DataArray or mapping
        One number for all moves, a labelled array, or a mapping from ``(origin, destination)`` to
        either. States that it leaves out keep their risks; ages, durations and strata must all be
        there. A dimension that the schedule lacks becomes a stratum.

    Returns
    -------
    DataArray
        A schedule of the same kind, step and ages. It keeps any a(x), for `ordinary_table`.

    Examples
    --------
    >>> import mslt_xr as mx
    >>> rates = mx.example("illness")
    >>> lower = mx.scale_risks(rates, {("healthy", "ill"): 0.8})
    >>> (lower / rates).sel(age=60, duration=0, origin="healthy", destination="ill").round(9).item()
    0.8
    """
    given = as_schedule(as_array(schedule))
    factors = _factors(factor, given)
    added = [dim for dim in factors.dims if dim not in given.dims]
    spread = given.expand_dims({dim: factors.sizes[dim] for dim in added})
    spread = spread.assign_coords(factors.coords)
    # Dimensions of length 1 stand in for those that the factors lack.
    multipliers = factors.variable.set_dims(spread.dims).data
    if is_probability(given):
        values = multiply_hazards(spread.data, multipliers)
    else:
        values = _by_blocks(given.variable.set_dims(spread.dims).data, multipliers)
    return record_meaning(spread.copy(data=values))


def _by_blocks(rates: Any, factors: Any) -> Any:
    if isinstance(rates, np.ndarray) and isinstance(factors, np.ndarray):
        return _multiply_rates(rates, factors)
    import dask.array as da

    rates, factors = (da.asarray(own).rechunk({-2: -1, -1: -1}) for own in (rates, factors))
    dims, meta = range(rates.ndim), np.empty((0,) * rates.ndim)
    return da.blockwise(_multiply_rates, dims, rates, dims, factors, dims, meta=meta)


def _multiply_rates(rates: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Multiply the moves, and keep a generator's negative diagonal in balance with them."""
    staying = diagonal(rates.shape)
    scaled, balances = rates * np.where(staying, 1.0, factors), staying & (rates < 0)
    if not balances.any():
        return scaled
    more = np.nansum(scaled - rates, axis=-1, keepdims=True)
    return np.where(balances, np.minimum(rates - more, 0), scaled)


def _factors(factor: Any, schedule: xr.DataArray) -> xr.DataArray:
    """Give the factors as one array, whose shared dimensions are in the schedule's order."""
    if not isinstance(factor, Mapping):
        return _matched(factor, schedule, "factor")
    product = xr.DataArray(1.0)
    for move, value in factor.items():
        if not isinstance(move, tuple) or len(move) != 2 or move[0] == move[1]:
            raise InputError(
                f"factor has the key {show(move)}; each must be a move from one state to another, "
                "written (origin, destination)."
            )
        what = f"The factor from {show(move[0])} to {show(move[1])}"
        labelled = _numbers(value, what).drop_vars(["origin", "destination"], errors="ignore")
        if {"origin", "destination"} & set(labelled.dims):
            raise InputError(f"{what} varies by state.", "Select its move, or pass it by itself.")
        labelled = labelled.expand_dims(origin=[move[0]], destination=[move[1]])
        part = _matched(labelled, schedule, what)
        try:
            product, part = xr.align(product, part, join="exact")
        except ValueError:
            raise InputError(
                f"{what} has other labels than the factors before it.", "Give all the same ones."
            ) from None
        product = product * part
    return product


def _numbers(value: Any, what: str) -> xr.DataArray:
    if isinstance(value, pd.Series) and None not in value.index.names:
        value = value.to_xarray()
    if isinstance(value, int | float | np.number):
        value = xr.DataArray(value)
    if not isinstance(value, xr.DataArray) or value.dtype.kind not in "fiub":
        raise InputError(f"{what} must be a number or a labelled DataArray of numbers.")
    return value.astype(float)


def _matched(value: Any, schedule: xr.DataArray, what: str) -> xr.DataArray:
    factor = _numbers(value, what)
    if not factor.chunks and (bad := ~np.isfinite(factor.values) | (factor.values < 0)).any():
        cell = factor[first_cell(bad)]
        place = in_stratum({dim: cell[dim].values[()] for dim in factor.indexes})
        raise InputError(f"{what}{place} is {show(cell.item())}; it must be finite and 0 or more.")
    for side in ("origin", "destination"):  # one selected state is still only that state
        if side in factor.coords and not factor[side].dims:
            factor = factor.expand_dims(side)
    for dim in factor.dims:
        if dim in SCHEDULE_DIMS and dim not in schedule.dims:
            raise InputError(
                f"{what} varies by '{dim}', and the schedule does not; it has "
                f"{listing(schedule.dims)}.",
                "Select one label, or give the schedule that dimension.",
            )
        if dim in factor.indexes and not factor.indexes[dim].is_unique:
            raise InputError(f"{what} lists a label of {show(dim)} twice.", "Keep one of each.")
        if dim in schedule.dims or dim in schedule.coords:
            factor = _in_order(factor, dim, schedule, what)
    own = set(factor.dims) - set(schedule.dims)
    kept = {name for name, coord in factor.coords.items() if coord.dims and set(coord.dims) <= own}
    return factor.drop_vars(set(factor.coords) - kept)


def _in_order(factor: xr.DataArray, dim: Hashable, schedule: xr.DataArray, what: str) -> Any:
    """Take the factors for the schedule's labels of `dim`, which may be a selected stratum."""
    if dim not in factor.indexes or dim not in schedule.coords:
        if dim in strata_of(schedule) and factor.sizes[dim] == schedule.sizes[dim]:
            return factor
        raise InputError(f"{what} needs the schedule's labels along {show(dim)}.", "Assign them.")
    listed, wanted = factor.indexes[dim], schedule[dim]
    if dim in ("origin", "destination"):
        for state in listed.difference(schedule.indexes[dim], sort=False):
            check_choice(f"{dim} in factor:", state, schedule.indexes[dim].tolist())
        if factor.chunks and len(listed) == 1:  # reindexing would make a chunk of each state
            is_listed = xr.DataArray(wanted.isin(listed).values, {dim: schedule.indexes[dim]})
            return factor.squeeze(dim, drop=True).where(is_listed, 1.0)
        return factor.reindex({dim: schedule.indexes[dim]}, fill_value=1.0)
    if dim in SCHEDULE_DIMS:
        listed = pd.Index(interval_bounds(listed.tolist(), str(dim))[0])
    labels = schedule.indexes[dim] if dim in schedule.dims else pd.Index(wanted.values.ravel())
    found = listed.get_indexer(labels)
    if (found < 0).any():
        raise InputError(
            f"{what} has no {dim} {listing(labels[found < 0])}.",
            "Give one for each, with 1 for no change.",
        )
    bare = factor.drop_vars([name for name, c in factor.coords.items() if dim in c.dims])
    return bare.isel({dim: xr.Variable(wanted.dims, found.reshape(wanted.shape))})
