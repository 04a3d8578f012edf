"""Expected values of what is earned in a state or paid on a move."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ...core.bounds import check_joined, interval_bounds
from ...core.checks import Labels
from ...core.errors import InputError, listing, show
from ...core.schedule import Chunks, Schedule, standardise
from ...core.schema import AGE_END, Variable
from ...engine.bridge import over_strata
from ...engine.grid import number
from ...engine.labelled import Labelled, as_array, by_state, check_values, match_strata
from ...engine.plan import Needs, Plan, plan_for
from .valuation import Bounds, Contract, Timing, fill_values

_VALUE = Variable(
    "expected value earned in, or on entering, the destination",
    "1",
    ("entry_age", "time_in_state", "origin", "destination"),
)


def rewards(
    rates: Schedule,
    *,
    per_year: Labelled | None = None,
    per_move: Labelled | None = None,
    interest: float | Sequence[float] | xr.DataArray = 0,
    term: float | None = None,
    end_age: float | None = None,
    paid: str = "continuously",
    payments_per_year: int = 1,
    model: str = "duration_dependent",
    chunks: Chunks = None,
    **options: Any,
) -> xr.DataArray:
    """Give the expected value, at entry, of weights per year in a state and of amounts per move.

    Parameters
    ----------
    rates : DataArray or Dataset
        Rates, probabilities or counts.
    per_year : float, mapping or DataArray, optional
        Earned in a state: ``{state: weight}``, or a DataArray over any of ``state``, ``age``,
        ``duration`` (time in the state) and strata. Ages and durations are lower bounds: the last
        age's weight applies to all later ages, and the last duration's to all longer ones. Under
        the papers' models they must fall on the steps. States left out earn nothing.
    per_move : float, mapping or DataArray, optional
        Paid at the move: ``{(origin, destination): amount}``, or a DataArray over any of
        ``origin``, ``destination``, ``age``, ``duration`` and strata. Where a step holds at most
        one move, it is paid at the step's end.
    interest : float, list or DataArray
        The effective annual rate: with 0.03, a payment in t years is worth ``1.03 ** -t``. A list
        adds the dimension ``interest``, and a DataArray can vary by any strata.
    term : float, optional
        Count only so many years from each entry age. Where the table ends sooner, the value is NaN.
    end_age : float, optional
        Count only up to this age. The values by entry age are then a contract's reserves.
    paid : {"continuously", "in advance", "in arrears"}
        How `per_year` is paid: as time passes, or in equal parts at the start or the end of each
        period since entry, to those who are then in the state.
    payments_per_year : int, default 1
        The number of those periods in a year.
    model : {"duration_dependent", "continuous_time", "semi_markov", "markov"}
        ``"continuous_time"`` is exact.
    chunks, **options
        As for the model. A list of ``time_in_state`` adds that dimension.

    Returns
    -------
    DataArray
        Over ``(entry_age, origin, destination)``, in the units of the weights, by the state in
        which it is earned or on entering which it is paid. ``per_year=1`` gives ``e``.

    Examples
    --------
    >>> quality = mx.rewards(mx.example("illness"), per_year={"healthy": 1, "ill": 0.6})
    >>> total = quality.sum("destination")
    >>> bool(total.sel(entry_age=50, origin="healthy") > total.sel(entry_age=50, origin="ill"))
    True
    """
    if per_year is None and per_move is None:
        raise InputError("There is nothing to value.", "Pass per_year, per_move or both.")
    schedule = standardise(rates)
    labels, timing = Labels.of(schedule), Timing.of(term, end_age, paid, payments_per_year)
    weights = _standard(per_year, "per_year", ("origin",), schedule)
    amounts = _standard(per_move, "per_move", ("origin", "destination"), schedule)
    weights = match_strata(weights, amounts, "per_year")
    force = _force(interest)
    for other in (schedule, amounts, weights):
        force = match_strata(force, other, "interest")

    spent = options.pop("time_in_state", 0)
    times = _listed(spent, "time_in_state")
    durations = [float(d) for array in (weights, amounts) for d in array.duration.values if d]
    ages = [float(age) for array in (weights, amounts) for age in array.age.values]
    lengths = (*durations, *timing.lengths(labels.ages[-1]))
    needs = Needs(max(durations, default=0), times, lengths, (*ages, *timing.ages()))
    plan = plan_for(labels, model, options, needs)

    bounds = _on_steps(weights, "per_year", plan), _on_steps(amounts, "per_move", plan)
    contract = Contract(*bounds, timing.in_steps(plan), [plan.class_at(time) for time in times])
    value = over_strata(
        partial(fill_values, contract),
        plan,
        [schedule],
        {"value": _VALUE},
        extras=[weights, amounts, force],
        coords={"time_in_state": np.array(times)},
        chunks=chunks,
    )["value"]
    return value if np.ndim(spent) else value.squeeze("time_in_state", drop=True)


def _listed(values: Any, what: str) -> tuple[float, ...]:
    listed = tuple(number(value, what) for value in np.ravel(np.array(values, dtype=object)))
    if not listed or len(set(listed)) < len(listed):
        raise InputError(f"{what} is [{listing(listed)}]; list each once, and at least one.")
    return listed


def _force(interest: Any) -> xr.DataArray:
    """Give the force of interest by stratum."""
    if isinstance(interest, xr.DataArray) or hasattr(interest, "to_xarray"):
        rates = check_values(as_array(interest, "interest"), "interest", (), signed=False)
    else:
        listed = list(_listed(interest, "interest"))
        rates = (
            xr.DataArray(listed, {"interest": listed})
            if np.ndim(interest)
            else xr.DataArray(listed[0])
        )
    if (highest := float(rates.values.max())) >= 1:
        raise InputError(
            f"interest is {show(highest)}, or {highest:.0%} a year.", "Write 3% as 0.03."
        )
    return rates.copy(data=np.log1p(rates.values))


def _standard(
    value: Labelled | None, what: str, keys: tuple[str, ...], schedule: xr.DataArray
) -> xr.DataArray:
    """Give weights as ``(*strata, age, duration, *keys)``, with sorted lower bounds."""
    array = as_array(0 if value is None else value, what, keys)
    array = array.rename(time_in_state="duration") if "time_in_state" in array.dims else array
    array = check_values(array, what, ("age", "duration", *keys), signed=True)
    for dim in keys:
        array = by_state(array, what, dim, schedule.indexes[dim].tolist(), fill=True)
    for dim in ("age", "duration"):
        if dim not in array.dims:
            array = array.expand_dims({dim: [0.0]})
            continue
        if dim not in array.indexes:
            raise InputError(f"{what} has no labels along '{dim}'.", "Add them with assign_coords.")
        labels = array.indexes[dim].tolist()
        lower, upper = interval_bounds(labels, dim)
        if dim == "age" and isinstance(value, xr.DataArray) and AGE_END in value.coords:
            upper = value[AGE_END].values
        elif not isinstance(labels[lower.argmax()], str):
            upper[lower.argmax()] = np.inf
        order = np.argsort(lower)
        check_joined(lower[order], upper[order], dim)
        if dim == "age" and upper.max() < schedule[AGE_END].values[-1]:
            raise InputError(
                f"{what} ends at age {show(upper.max())}, before the schedule does.",
                "Add the later ages, with 0 if nothing is due then.",
            )
        array = array.assign_coords({dim: lower}).isel({dim: order})
    return match_strata(array, schedule, what)


def _on_steps(array: xr.DataArray, what: str, plan: Plan) -> Bounds:
    ages, durations, bounds = array.age.values, array.duration.values, plan.grid.bounds
    for dim, first, start in [
        ("age", ages[0], plan.entry_ages.min()),
        ("duration", durations[0], 0),
    ]:
        if first > start + 1e-9:
            raise InputError(
                f"{what} starts at {dim} {show(first)}, and the table at {show(start)}.",
                "Add the earlier {}s, with 0 if nothing is due then.",
                dim,
            )
    for age in ages[(ages > bounds[0]) & ((ages < bounds[-1]) | bool(plan.open_age))]:
        if np.abs(bounds - age).min() > 1e-9:
            raise InputError(
                f"{what} changes at age {show(age)}, which is within a step of the table.",
                "Pass {model} or a smaller step, or extend the closed ages.",
                model="continuous_time",
            )
    for duration in durations:
        plan.grid.in_steps(duration, f"In {what}, the duration")
    if plan.frozen and len(durations) > 1:
        raise InputError(
            f"{what} varies by time in state, but duration_dependent stops the clock in the open "
            "last age interval.",
            "Pass {open_clock}.",
            open_clock="running",
        )
    return Bounds(ages, durations)
