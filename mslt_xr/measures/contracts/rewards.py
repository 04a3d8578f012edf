"""Expected values of what is earned in a state or paid on a move."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...core.bounds import check_joined, interval_bounds
from ...core.checks import Labels
from ...core.errors import InputError, show
from ...core.remedies import Code
from ...core.schedule import Chunks, Schedule, standardise
from ...core.schema import AGE_END, EXACT_MODEL, Variable
from ...engine.bridge import over_strata
from ...engine.grid import listed
from ...engine.labelled import Labelled, as_array, by_state, check_values, match_strata
from ...engine.plan import DEFAULT_MODEL, Needs, Plan, plan_for
from .interest import Interest, read_interest
from .timing import Timing
from .valuation import Bounds, Contract, fill_values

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
    interest: Interest = 0,
    term: float | None = None,
    end_age: float | None = None,
    paid: str = "continuously",
    payments_per_year: int = 1,
    model: str = DEFAULT_MODEL,
    chunks: Chunks = None,
    **options: Any,
) -> xr.DataArray:
    """Give the expected value, at entry, of weights per year in a state and of amounts per move.

    Parameters
    ----------
    rates : DataArray or Dataset
        Rates, probabilities or counts.
    per_year : float, mapping or DataArray, optional
        Earned in a state: ``{state: weight}``, whose weights may be labelled, or a DataArray over
        any of ``state``, ``age``, ``duration`` (time in the state) and strata. Ages and durations
        are lower bounds: the last age's weight applies to all later ages, and the last duration's
        to all longer ones. Under the papers' models they must fall on the steps. States left out
        earn nothing.
    per_move : float, mapping or DataArray, optional
        Paid at the move: ``{(origin, destination): amount}``, or a DataArray over any of
        ``origin``, ``destination``, ``age``, ``duration`` and strata. Where a step holds at most
        one move, it is paid at the step's end.
    interest : float, list or DataArray
        The effective annual rate: with 0.03, a payment in t years is worth ``1.03 ** -t``. A list
        adds the dimension ``interest``, and a DataArray can vary by any strata. Over a dimension
        ``maturity`` it is a yield curve of spot rates, by the years since entry.
    term : float, optional
        Count only so many years from each entry age. Where the table ends sooner, the value is NaN.
    end_age : float, optional
        Count only up to this age. The values by entry age are then a contract's reserves.
    paid : {"continuously", "in advance", "in arrears"}
        How `per_year` is paid: as time passes, or in equal parts at the start or the end of each
        period since entry, to those who are then in the state.
    payments_per_year : int, default 1
        The number of those periods in a year. Where a step of probabilities holds several, its
        moves are taken to be spread evenly over it.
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
    >>> rates, weights = mx.example("illness"), {"healthy": 1, "ill": 0.6}
    >>> quality = mx.rewards(rates, per_year=weights, model="continuous_time")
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
    maturities, force = read_interest(interest)
    for other in (schedule, amounts, weights):
        force = match_strata(force, other, "interest")

    spent = options.pop("time_in_state", 0)
    _refuse_pairs(options.get("entry_age"), spent)
    durations = tuple(float(d) for array in (weights, amounts) for d in array.duration.values if d)
    ages = [float(age) for array in (weights, amounts) for age in array.age.values]
    needs = Needs(
        follow=max(durations, default=0),
        times_in_state=listed(spent, "time_in_state"),
        times_apart=True,
        durations=durations if options.get("preserve") else (),
        thresholds=durations,
        ages=(*ages, timing.end_age or 0),
        since_entry=(*[timing.term or 0] * bool(timing.term), *maturities[1:]),
        period=timing.period,
        last_change=(max(ages), maturities[-1]),
        has_own_end=bool(term or end_age),
    )
    plan = plan_for(labels, model, options, needs)
    bounds = _on_steps(weights, "per_year", plan), _on_steps(amounts, "per_move", plan)
    timing.check(plan)
    if plan.open_age and plan.entry_ages.max() + maturities[-1] > plan.grid.bounds[-1] + 1e-9:
        raise InputError(
            f"The yield curve still changes in the open last age, which {model} cannot follow.",
            "Pass {model}, or add closed ages.",
            model=EXACT_MODEL,
        )

    value = over_strata(
        partial(fill_values, Contract(*bounds, timing, maturities)),
        plan,
        [schedule],
        {"value": _VALUE},
        extras=[weights, amounts, force],
        shared=2,
        coords={"time_in_state": np.array(needs.times_in_state)},
        chunks=chunks,
    )["value"]
    if timing.within_a_step(plan):
        value.attrs["assumption"] = "moves are spread evenly within each step"
    return value if np.ndim(spent) else value.squeeze("time_in_state", drop=True)


def _refuse_pairs(entry_age: Any, time_in_state: Any) -> None:
    """Two columns of one table are meant as pairs, not as a grid."""
    if isinstance(entry_age, xr.DataArray) and isinstance(time_in_state, xr.DataArray):
        are_pairs = entry_age.size > 1 and entry_age.dims == time_in_state.dims
    else:
        are_pairs = isinstance(entry_age, pd.Series) and isinstance(time_in_state, pd.Series)
        are_pairs = are_pairs and len(entry_age) > 1 and entry_age.index.equals(time_in_state.index)
    if are_pairs:
        raise InputError(
            "The entry ages and the times in state are labelled as pairs, but each age would be "
            "valued at every one of the times.",
            "For a value for each pair, use {portfolio()}. For that grid, pass their {}.",
            Code(".values"),
        )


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
    for duration in durations if plan.model != EXACT_MODEL else ():
        plan.grid.in_ticks(duration, f"In {what}, the duration")
    if plan.frozen and len(durations) > 1:
        raise InputError(
            f"{what} varies by time in state, but duration_dependent stops the clock in the open "
            "last age interval.",
            "Pass {open_clock}.",
            open_clock="running",
        )
    return Bounds(ages, durations)
