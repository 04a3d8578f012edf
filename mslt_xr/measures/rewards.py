"""Expected values of what is earned in a state or paid on a move."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..core.bounds import check_joined, interval_bounds
from ..core.checks import Labels
from ..core.errors import InputError, show
from ..core.schedule import Chunks, Schedule, standardise
from ..core.schema import AGE_END, VARIABLES, Variable
from ..engine.bridge import Block, over_strata
from ..engine.chain import Chain, Steps
from ..engine.grid import number
from ..engine.labelled import Labelled, as_array, by_state, check_values, match_strata
from ..engine.plan import Plan, lookup, plan_for

_VALUE = Variable(
    "expected value earned in, or on entering, the destination", "1", VARIABLES["e"].dims
)


class _Cells(NamedTuple):
    ages: np.ndarray
    durations: np.ndarray


def rewards(
    rates: Schedule,
    *,
    per_year: Labelled | None = None,
    per_move: Labelled | None = None,
    interest: float = 0,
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
        Earned continuously: ``{state: weight}``, or a DataArray over any of ``state``, ``age``,
        ``duration`` (time in the state) and strata. Ages and durations are lower bounds that fall
        on the model's steps; the last of each runs on. States left out earn nothing.
    per_move : float, mapping or DataArray, optional
        Paid at the move: ``{(origin, destination): amount}``, or a DataArray over any of
        ``origin``, ``destination``, ``age``, ``duration`` and strata. Where a step holds at most
        one move, it is paid at the step's end.
    interest : float
        The effective annual rate: with 0.03, a payment in t years is worth ``1.03 ** -t``.
    model : {"duration_dependent", "semi_markov", "markov"}
    chunks, **options
        As for the model.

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
        raise InputError("There is nothing to value. Pass per_year, per_move or both.")
    if number(interest, "interest") >= 1:
        raise InputError(
            f"interest is {show(interest)}, or {interest:.0%} a year. Write 3% as 0.03."
        )
    schedule = standardise(rates)
    weights = _standard(per_year, "per_year", ("origin",), schedule)
    amounts = _standard(per_move, "per_move", ("origin", "destination"), schedule)
    weights = match_strata(weights, amounts, "per_year")
    follow = max(float(array.duration.max()) for array in (weights, amounts))
    plan = plan_for(Labels.of(schedule), model, options, follow)
    cells = _on_steps(weights, "per_year", plan), _on_steps(amounts, "per_move", plan)
    fill = partial(_fill, float(np.log1p(interest)), *cells)
    extras = [weights, amounts]
    return over_strata(fill, plan, [schedule], {"value": _VALUE}, extras=extras, chunks=chunks)[
        "value"
    ]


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
            raise InputError(f"{what} has no labels along '{dim}'. Add them with assign_coords.")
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
                f"{what} ends at age {show(upper.max())}, before the schedule does. Add the later "
                "ages, with 0 if nothing is due then."
            )
        array = array.assign_coords({dim: lower}).isel({dim: order})
    return match_strata(array, schedule, what)


def _on_steps(array: xr.DataArray, what: str, plan: Plan) -> _Cells:
    ages, durations, bounds = array.age.values, array.duration.values, plan.grid.bounds
    for dim, first, start in [
        ("age", ages[0], plan.entry_ages.min()),
        ("duration", durations[0], 0),
    ]:
        if first > start + 1e-9:
            raise InputError(
                f"{what} starts at {dim} {show(first)}, and the table at {show(start)}. "
                f"Add the earlier {dim}s, with 0 if nothing is due then."
            )
    for age in ages[(ages > bounds[0]) & ((ages < bounds[-1]) | bool(plan.tail))]:
        if np.abs(bounds - age).min() > 1e-9:
            raise InputError(
                f"{what} changes at age {show(age)}, which is within a step of the table. "
                "Pass a smaller step, or extend the closed ages beyond it."
            )
    for duration in durations:
        plan.grid.in_steps(duration, f"In {what}, the duration")
    if plan.frozen and len(durations) > 1:
        raise InputError(
            f"{what} varies by time in state, but duration_dependent stops the clock in the open "
            'last age interval. Pass open_clock="running".'
        )
    return _Cells(ages, durations)


def _fill(
    force: float, year_cells: _Cells, move_cells: _Cells, block: Block, out: dict[str, np.ndarray]
) -> None:
    plan = block.plan
    squares = plan.grid.years(plan.squares)

    def yields(weights: np.ndarray, amounts: np.ndarray, steps: Steps) -> np.ndarray:
        weights = weights.reshape(-1, plan.live)[lookup(*year_cells, steps.stage.ages, squares)]
        amounts = amounts.reshape(-1, *plan.preserved.shape)
        at = lookup(*move_cells, steps.stage.ages, squares)
        result = np.zeros((*plan.preserved.shape, len(steps.widths)))
        for (i, j), years in steps.years.items():
            weight = (
                weights[:2, :, j].mean(axis=0) if j < plan.live else weights[2, :, j - plan.live]
            )
            result[i, j % plan.live] += years * weight
        for i, link, count in steps.moves():
            amount = amounts[:, link.origin, link.destination]
            result[i, link.destination] += (
                count * (amount[at[link.first]] + amount[at[link.second]]) / 2
            )
        return result

    for stratum, (rates, *given) in enumerate(zip(*block.schedules, *block.extras, strict=True)):
        chain = Chain(plan, rates, block.place(stratum), force)
        out["value"][stratum] = chain.at_entry(
            chain.expected(partial(yields, *given)), block.entries
        )
