"""How long the first spell lasts."""

import json
from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import Labels
from ..core.errors import InputError, check_choice, listing, warn
from ..core.schedule import standardise
from ..core.schema import EXACT_MODEL, RECIPE, Variable
from ..engine.bridge import Block, over_strata
from ..engine.plan import Needs, plan_for
from ..engine.stages import FIRST
from .tables import named, not_a_difference, summable

_BY_DURATION = ("entry_age", "duration", "origin")
_VARIABLES = {
    "stay_probability": Variable("probability of no move yet", "1", _BY_DURATION),
    "mean_stay": Variable("mean length of stay so far", "year", _BY_DURATION),
    "median_stay": Variable("median time to exit", "year", ("entry_age", "origin")),
}
#: Below this, one less the sum of A has too few digits left to tell a rate by.
_UNRESOLVED = 1e-11


def length_of_stay(table: xr.Dataset, *, method: str = "trapezoid") -> xr.Dataset:
    """Describe the first spell: how likely it is to last, and how long it lasts.

    Where a table lets people move at any instant, the results are exact, however wide its steps.
    That is ``continuous_time``, and the exponential method of ``markov`` and
    ``duration_dependent``, from rates. Other tables are interpolated linearly, as their years are.

    Parameters
    ----------
    table : Dataset
        A table with ``A``, and all its destinations and durations.
    method : {"trapezoid", "lower_sum"}
        ``"lower_sum"`` gives Rajulton's mean, ``D(1) + ... + D(t)``, for any table. It counts
        nothing for the step in which a person leaves.

    Returns
    -------
    Dataset
        ``stay_probability``: D, the chance of no move by ``duration``. ``mean_stay``: the mean
        years of the spell up to ``duration``. ``median_stay``: Wolf's median time to exit; NaN if
        more than half stay to the table's last bound.

    Examples
    --------
    >>> stay = mx.length_of_stay(mx.continuous_time(mx.example("belgium_1970")))
    >>> round(float(stay.median_stay.sel(entry_age=20, origin="never_married")), 1)
    2.5
    """
    check_choice("method", method, ["trapezoid", "lower_sum"])
    A = summable(table, "A", "length_of_stay")
    states = json.loads(table.attrs["states"])
    if A.sizes.get("destination") != len(states):
        raise InputError(
            f"length_of_stay needs every destination ({listing(states)}).",
            "Select after calling it.",
        )
    A = xr.apply_ufunc(not_a_difference, A, dask="parallelized", output_dtypes=[A.dtype])
    staying = (1 - A.sum("destination", skipna=False)).clip(0)
    is_exact = _is_exact(table)
    from_rates = _from_schedule(table, staying) if is_exact else []
    mean, median = xr.apply_ufunc(
        _summarise,
        staying,
        *from_rates,
        kwargs={
            "durations": table.duration.values,
            "method": method,
            "attrs": table.attrs if is_exact else {},
        },
        input_core_dims=[["duration"]] * 3 + [[]] if from_rates else [["duration"]],
        output_core_dims=[["duration"], []],
        dask="parallelized",
        output_dtypes=[float, float],
        dask_gufunc_kwargs={"allow_rechunk": True},
    )
    results = zip(_VARIABLES.items(), (staying, mean.transpose(*staying.dims), median), strict=True)
    data = {name: named(values, v.long_name, v.units) for (name, v), values in results}
    return xr.Dataset(data, attrs=table.attrs)


def _is_exact(table: xr.Dataset) -> bool:
    if table.attrs.get("model") == "semi_markov" or table.attrs.get("method") == "linear":
        return False
    if "schedule_kind" in table.attrs:
        return bool(table.attrs["schedule_kind"] == "rate")
    return "rate" in table.encoding.get(RECIPE, ())  # a file of format 1


def _from_schedule(table: xr.Dataset, staying: xr.DataArray) -> list[xr.DataArray]:
    """Work the results out from the rates that the table kept, if they have all its labels.

    ``A`` does not show a stay that is over long before its step is, or rates that change in it.
    """
    recipe = table.encoding.get(RECIPE)
    if recipe is None:
        return []
    options = json.loads(recipe.attrs["options"])
    options = {name: value for name, value in options.items() if name not in ("radix", "variables")}
    schedule = standardise(recipe)
    plan = plan_for(Labels.of(schedule), recipe.attrs["function"], options, Needs(reports=True))
    coords = {"duration": plan.durations}
    chunks = "auto" if staying.chunks else None
    result = over_strata(
        _fill, plan, [schedule], _VARIABLES, coords=coords, chunks=chunks, check=False
    )
    try:
        labels = {dim: staying[dim].values for dim in result.indexes if dim in result.dims}
        result = result.sel(labels, drop=True).reset_coords(drop=True)
        xr.align(staying, result, join="exact", copy=False)
    except (KeyError, ValueError):
        return []
    return [result[name] for name in _VARIABLES] if set(result.dims) <= set(staying.dims) else []


def _fill(block: Block, out: dict[str, np.ndarray]) -> None:
    plan, rates = block.plan.first_spells(), block.schedules[0]
    exits = rates.sum(axis=-1).reshape(len(rates), -1, plan.live)
    if block.is_first:
        out["stay_probability"][:], out["mean_stay"][:] = np.nan, np.nan
    for at, entry in enumerate(block.entries.tolist()):
        steps, classes = (
            np.arange(entry, plan.grid.steps),
            plan.classes_at(block.entries[[at]]).tolist(),
        )
        while len(classes) < len(steps):
            classes.append(plan.closed.following[classes[-1]])
        own = np.array(classes[: len(steps)], dtype=int)
        steps, own = steps[plan.closed.followed[own]], own[plan.closed.followed[own]]
        halves = exits[:, plan.closed.cells[: FIRST + 2, steps, own]]
        widths = plan.grid.widths[steps]
        hazards = halves.mean(axis=1).swapaxes(1, 2) * widths
        staying = np.exp(-_from_zero(hazards))
        starts = _from_zero(widths)[:-1]
        lived, median = _at_constant_rates(staying[..., :-1], hazards, starts, widths)

        reported = plan.reported[(plan.reported >= entry) & (plan.reported <= entry + len(steps))]
        slots = plan.slots(block.entries[at], reported)
        for name, values in [("stay_probability", staying), ("mean_stay", _from_zero(lived))]:
            out[name][:, at, slots] = values[..., reported - entry].swapaxes(1, 2)
        out["median_stay"][:, at] = median


def _from_zero(values: np.ndarray) -> np.ndarray:
    return np.concatenate([np.zeros((*values.shape[:-1], 1)), values.cumsum(axis=-1)], axis=-1)


def _at_constant_rates(
    before: np.ndarray, hazards: np.ndarray, starts: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give each step's years in the spell, and the median, from the rates times the widths."""
    positive = np.where(hazards > 0, hazards, 1)
    lived = before * widths * np.where(hazards > 0, -np.expm1(-positive) / positive, 1)
    to_half = np.log(2 * np.maximum(before, 0.5))
    return lived, _first(
        (before > 0.5) & (hazards >= to_half), starts + widths * to_half / positive
    )


def _first(crosses: np.ndarray, times: np.ndarray) -> np.ndarray:
    return np.where(
        crosses.any(-1), np.where(crosses, times, np.inf).min(-1, initial=np.inf), np.nan
    )


def _summarise(
    staying: np.ndarray, *from_rates: np.ndarray, durations: np.ndarray, method: str, attrs: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Give the mean and the median. `attrs` are those of an exact table, or empty."""
    # With unequal intervals some durations are NaN, so a step starts at the last one that is not.
    known = np.where(np.isnan(staying), 0, np.arange(len(durations)))
    previous = np.zeros_like(known)
    previous[..., 1:] = np.maximum.accumulate(known, axis=-1)[..., :-1]
    before, starts = np.take_along_axis(staying, previous, -1), durations[previous]
    widths = durations - starts
    if attrs:
        hazards = np.log(np.maximum(before, 1e-300) / np.maximum(staying, 1e-300))
        lived, median = _at_constant_rates(before, hazards, starts, widths)
        lived = lived + 0 * staying
    else:
        crosses = (before > 0.5) & (staying <= 0.5)
        share = (before - 0.5) / np.where(crosses, before - staying, 1)
        lived, median = widths * (before + staying) / 2, _first(crosses, starts + widths * share)
    lower_sum = method == "lower_sum"
    mean = np.nancumsum(widths * staying if lower_sum else lived, axis=-1) + 0 * staying
    if not attrs:
        return mean, median

    agrees = np.zeros(median.shape, dtype=bool)
    if from_rates:  # unless the table has been changed since it was built
        agrees = ~(np.abs(from_rates[0] - staying) > 1e-6).any(axis=-1)
        mean = mean if lower_sum else np.where(agrees[..., None], from_rates[1] + 0 * staying, mean)
        median = np.where(agrees, from_rates[2], median)
    is_hidden = ((before > 1e-6) & (staying < _UNRESOLVED)).any(axis=-1)
    is_coarse = attrs.get("model") == EXACT_MODEL and '"step"' in attrs.get("options", "")
    if (~agrees & (is_hidden | is_coarse)).any():
        warn(
            "This table no longer has the rates that it was built from, and its steps may be too "
            "wide to show how long spells last.",
            "Call {length_of_stay()} before changing or joining it.",
        )
    return mean, median
