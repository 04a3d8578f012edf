"""Following a population forward: the classical life table, and who entered a state when."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import Labels
from ..core.schedule import Chunks, Schedule, standardise
from ..core.schema import COLUMNS, TABLE_DIMS, Variable
from ..engine.bridge import Block, over_strata
from ..engine.chain import Chain, Steps
from ..engine.labelled import Labelled, radix_by_time_in_state
from ..engine.matrices import times, transposed
from ..engine.plan import Plan, plan_for, plan_one_cohort
from ..engine.record import keep_recipe, record

_FLOW = ("age", "origin", "destination")
_GIVEN = ("age", "origin", "state")
_DETAIL = {
    "moves": Variable("moves from the origin to the destination in the next step", "person", _FLOW),
    "d": Variable("persons in the origin who are in the destination a step later", "person", _FLOW),
    "e_by_birth": Variable("expected years left for those who began in the origin", "year", _GIVEN),
    "e_by_current": Variable("expected years left for those now in the origin", "year", _GIVEN),
}
_CLOCK = {
    "share": Variable("share of the state's person-years", "1", ("state", "time_in_state")),
    "mean_time_in_state": Variable("mean time in the current state", "year", ("age", "state")),
}


def cohort(
    rates: Schedule,
    *,
    radix: Labelled,
    model: str = "duration_dependent",
    by_time_in_state: bool = False,
    chunks: Chunks = None,
    **options: Any,
) -> xr.Dataset:
    """Build the population-based life table of a radix spread over states.

    Parameters
    ----------
    rates : DataArray or Dataset
        Rates, probabilities or counts.
    radix : float, mapping or DataArray
        The people at the start: ``{state: n}``, ``{(state, years_in_state): n}``, or a DataArray
        over ``origin``, ``time_in_state`` and strata. States left out are empty. A number puts
        that many in every live state.
    model : {"duration_dependent", "semi_markov", "markov"}
    by_time_in_state : bool
        Split ``l``, ``L``, ``T`` and ``e`` by completed time in the state, and add Wolf's
        ``share`` of each state's person-years and his ``mean_time_in_state``. Needs equal steps.
    chunks : "auto" or mapping, optional
        Block sizes over strata, for a lazy result.
    **options
        The model's options. ``entry_age`` is one age, by default the first.

    Returns
    -------
    Dataset
        ``l``, ``L``, ``T`` and ``e`` (``T`` over all who are alive) by ``age`` and ``state``. The
        flows of the step that starts at ``age``: ``moves`` counts every move, and ``d`` is
        Palloni's count of where people are at the step's end. ``e_by_birth`` and ``e_by_current``
        are the years left in ``state`` for survivors who began in, or are now in, ``origin``. An
        expectancy is NaN where there is nobody to have it.

    Examples
    --------
    >>> children = mx.cohort(mx.example("palloni"), radix=1000, method="linear")
    >>> children.e.sel(age=0).values.round(1).tolist()
    [4.0, 2.7, 8.3]
    """
    schedule = standardise(rates, copy=True)
    people = radix_by_time_in_state(radix, schedule, options.get("time_in_state", 0))
    spent = people.duration.values
    follow = np.inf if by_time_in_state else 0
    furthest = {**options, "time_in_state": spent.max()}
    plan = plan_one_cohort(Labels.of(schedule), model, furthest, follow)

    variables, coords = {**COLUMNS, **_DETAIL}, {"age": plan.grid.bounds[plan.entries[0] :]}
    if by_time_in_state:
        variables |= {
            name: v._replace(dims=(*v.dims, "time_in_state")) for name, v in COLUMNS.items()
        }
        variables |= _CLOCK
        # Only the open interval takes anybody into the last class.
        coords["time_in_state"] = plan.grid.years(np.arange(plan.squares.max() + bool(plan.tail)))
    fill = partial(_fill_cohort, [plan.class_at(years) for years in spent])
    result = over_strata(
        fill, plan, [schedule], variables, extras=[people], coords=coords, chunks=chunks
    )
    options.pop("time_in_state", None)  # the stored radix carries it
    record(result, plan, {**options, "model": model, "by_time_in_state": by_time_in_state})
    people = people.rename(duration="time_in_state")
    return keep_recipe(result, "cohort", schedule.to_dataset(), people)


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Divide, with NaN where there is nobody."""
    return top / np.where(bottom > 0, bottom, np.nan)


def _fill_cohort(classes: list[int], block: Block, out: dict[str, np.ndarray]) -> None:
    plan, entry = block.plan, int(block.entries[0])
    live, shape = plan.live, (plan.live, plan.grid.steps + 1, plan.classes)
    for stratum, (rates, radix) in enumerate(zip(*block.schedules, *block.extras, strict=True)):
        chain = Chain(plan, rates, block.place(stratum))
        left = chain.expected(Steps.years_by_state).reshape(live, *shape)
        shares, begun = np.zeros((2, live, shape[1] * shape[2]))
        by_birth = np.empty((shape[1], live, live))
        for origin, people in enumerate(radix.T):
            start = np.zeros((live, plan.classes))
            np.add.at(
                start[origin], classes, people if people.any() else np.equal(classes, min(classes))
            )
            own, own_begun = chain.occupancy(start, entry)
            if people.any():
                shares, begun = shares + own, begun + own_begun
            own = own.reshape(shape)
            by_birth[:, origin] = ratio(
                np.einsum("ikc,ijkc->kj", own, left), own.sum((0, 2))[:, None]
            )

        present = shares.reshape(shape)
        alive = present.sum(axis=2).T
        values = {
            "l": _by_clock(plan, present, [0]),
            "L": _person_years(chain, begun),
            "e_by_birth": by_birth,
            "e_by_current": ratio(np.einsum("ikc,ijkc->kij", present, left), alive[..., None]),
        }
        values["moves"], values["d"] = _flows(chain, shares, begun)
        values["T"] = values["L"][::-1].cumsum(axis=0)[::-1]
        values["e"] = ratio(values["T"], alive.sum(axis=1)[:, None, None])
        if "share" in out:
            clocks = out["share"].shape[-1]
            values |= {name: values[name][..., :clocks] for name in COLUMNS}
            total = values["T"][entry]
            out["share"][stratum] = ratio(total, total.sum(axis=1, keepdims=True))
            # Spells begun since the start are on average half a step older than their class.
            later = plan.squares[0] < np.arange(shape[1])[:, None] - entry
            spent = np.where(later, plan.squares[0] + 0.5, plan.squares.mean(axis=0))
            total = (present * plan.grid.years(spent)).sum(axis=2).T
            values["mean_time_in_state"] = ratio(total, alive)
        else:
            values |= {name: values[name].sum(axis=-1) for name in COLUMNS}
        for name, value in values.items():
            out[name][stratum] = value[entry:]
        if not plan.tail:
            for name in ("L", "moves", "d"):
                out[name][stratum, -1] = np.nan


def _by_clock(plan: Plan, values: np.ndarray, halves: list[int]) -> np.ndarray:
    """Turn ``[state, bound, class]`` into ``[bound, state, completed steps in the state]``."""
    result = np.zeros((plan.squares.max() + 1, values.shape[1], plan.live))
    for half in halves:
        np.add.at(result, plan.squares[half], values.T / len(halves))
    return result.transpose(1, 2, 0)


def _person_years(chain: Chain, begun: np.ndarray) -> np.ndarray:
    """Wolf's equation 13: a category lives half its years on each of its squares."""
    plan = chain.plan
    lived = np.zeros((2 * plan.live, begun.shape[1]))
    for steps in chain.stages:
        years = times(transposed(steps.years), chain.before(begun, steps), 2 * plan.live)
        chain.before(lived, steps)[:] = years
    running, entrants = lived.reshape(2, plan.live, -1, plan.classes)
    result = _by_clock(plan, running, [0, 1])
    result[..., 0] += entrants.sum(axis=2).T
    return result


def _flows(chain: Chain, shares: np.ndarray, begun: np.ndarray) -> np.ndarray:
    """Give the moves and the transfers, each as ``[bound, origin, destination]``."""
    plan = chain.plan
    live, states = plan.preserved.shape
    moves, transfers = both = np.zeros((2, live, states, shares.shape[1]))
    for steps in chain.stages:
        starts, counted = chain.before(begun, steps), chain.before(moves, steps)
        for i, link, count in steps.moves():
            counted[link.origin, link.destination] += starts[i] * count
    closed = chain.stages[0]
    for (i, j), value in closed.ends.items():
        column = j if j < live else j - live
        chain.before(transfers, closed)[i, column] += chain.before(shares, closed)[i] * value
    if plan.tail:
        tail = chain.stages[1]
        ending = chain.before(chain.expected(Steps.absorptions), tail)
        chain.before(transfers, tail)[:, live:] = chain.before(shares, tail)[:, None] * ending
    return both.reshape(2, live, states, -1, plan.classes).sum(axis=-1).transpose(0, 3, 1, 2)


def split_by_entry(
    rates: Schedule, *, model: str = "duration_dependent", chunks: Chunks = None, **options: Any
) -> xr.DataArray:
    """Split ``P`` by when the current state was entered: the terms of Rajulton's equation 17a.

    The result has one more dimension than ``P``, ``entered``: the duration at the end of the step
    in which ``destination`` was last entered, or 0 for those still in their first spell. Its sum
    over ``entered`` is ``P``. A move that preserves the clock is not an entry here. It needs equal
    steps, and is large: pass ``entry_age``.

    Parameters
    ----------
    rates : DataArray or Dataset
        Rates, probabilities or counts.
    model : {"duration_dependent", "semi_markov", "markov"}
    chunks, **options
        As for the model.

    Examples
    --------
    >>> rates = mx.example("belgium_1970")
    >>> split = mx.split_by_entry(rates, model="semi_markov", method="independent", entry_age=20)
    >>> married = split.sel(duration=10, origin="never_married", destination="married")
    >>> round(married.sel(entered=1).item(), 2)
    0.19
    """
    schedule = standardise(rates)
    plan = plan_for(Labels.of(schedule), model, options, follow=np.inf)
    durations = plan.grid.years(plan.grid.durations())
    variable = Variable("probability of being in the destination", "1", (*TABLE_DIMS, "entered"))
    coords = {"duration": durations, "entered": durations}
    result = over_strata(
        _fill_split, plan, [schedule], {"P": variable}, coords=coords, chunks=chunks
    )
    return result["P"]


def _fill_split(block: Block, out: dict[str, np.ndarray]) -> None:
    plan = block.plan
    live, steps = plan.live, plan.grid.steps
    for stratum, rates in enumerate(block.schedules[0]):
        chain = Chain(plan, rates, block.place(stratum))
        absorbed = chain.stages[0].absorptions()
        absorbed = absorbed.reshape(*absorbed.shape[:2], steps, plan.classes)
        for result, entry in zip(out["P"][stratum], block.entries.tolist(), strict=True):
            durations = np.arange(steps + 1 - entry)
            entered = np.maximum(durations[:, None] - plan.squares[0], 0)
            result[:], result[len(durations) :] = 0, np.nan
            for origin in range(live):
                start = np.zeros((live, plan.classes))
                start[origin, plan.start] = 1
                shares = chain.occupancy(start, entry)[0].reshape(live, -1, plan.classes)[:, entry:]
                for state in range(live):
                    np.add.at(
                        result[:, origin, state], (durations[:, None], entered), shares[state]
                    )
                exits = np.einsum("ikc,ijkc->jk", shares[:, :-1], absorbed[:, :, entry:])
                by_then = (durations[1:] <= durations[:, None])[:, None]
                result[: len(durations), origin, live:, 1 : len(durations)] = exits * by_then
