"""Following a population forward: the classical life table."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import Labels
from ..core.schedule import Chunks, Schedule, standardise
from ..core.schema import COLUMNS, Variable
from ..engine.bridge import Block, over_strata
from ..engine.chain import Chain
from ..engine.labelled import Labelled, at_age, radix_by_time_in_state
from ..engine.matrices import Matrices, concatenate, total
from ..engine.plan import Needs, Plan, plan_one_cohort
from ..engine.record import keep_recipe, record
from ..engine.stages import FIRST, SQUARES
from ..engine.step import Step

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
    model : {"duration_dependent", "continuous_time", "semi_markov", "markov"}
        ``"continuous_time"`` is exact.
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
    labels = Labels.of(schedule)
    radix = at_age(radix, options.get("entry_age"), labels.ages[0])
    people = radix_by_time_in_state(radix, schedule, options.get("time_in_state", 0))
    spent = tuple(people.duration.values.tolist())
    plan = plan_one_cohort(labels, model, options, Needs(np.inf if by_time_in_state else 0, spent))
    classes = np.array([plan.class_at(years) for years in spent])
    bounds = plan.reported[plan.reported >= plan.entries[0]]
    if plan.grid.longest_stay is not None:
        left = plan.grid.longest_stay - plan.classes.squares[FIRST, classes].min()
        bounds = bounds[bounds <= bounds[0] + max(left, 0)]

    variables, coords = {**COLUMNS, **_DETAIL}, {"age": plan.grid.bounds[bounds]}
    clocks = np.ones((len(SQUARES), plan.classes.count, 1))
    if by_time_in_state:
        variables |= {
            name: v._replace(dims=(*v.dims, "time_in_state")) for name, v in COLUMNS.items()
        }
        variables |= _CLOCK
        coords["time_in_state"], clocks = _clocks(plan)
    fill = partial(_fill, classes, bounds, clocks)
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


def _clocks(plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """Give the completed times in state, and mark each ``[square, class, time]``."""
    steps = int(plan.shown.unit / plan.grid.unit)
    # Only the open interval takes anybody into the last class.
    times = np.arange(0, plan.classes.lived.max() + bool(plan.open_age), steps)
    lived = np.vstack([plan.classes.lived, np.zeros(plan.classes.count)])  # the entrants' last
    marks = lived[..., None] // steps == np.arange(len(times))
    return plan.grid.years(times), marks.astype(float)


def _fill(
    classes: np.ndarray,
    bounds: np.ndarray,
    clocks: np.ndarray,
    block: Block,
    out: dict[str, np.ndarray],
) -> None:
    """Every array on the way has the axes (bound, stratum) first."""
    plan = block.plan
    for batch in block.batches():
        chain, radix = Chain(batch), block.extras[0][batch.strata].transpose(0, 2, 1)
        # An empty origin is followed all the same, for its expectancy by birth.
        is_there = radix.any(axis=2)
        people = np.where(is_there[..., None], radix, classes == classes.min())
        cohorts = chain.follow(chain.starts(block.entries, classes, people))
        present = _of_the_radix(cohorts.present, is_there)
        begun = [
            _of_the_radix(own.reshape(*own.shape[:2], *step.cells.shape), is_there)
            for own, step in zip(cohorts.begun, chain.steps, strict=True)
        ]

        by_state = present.reshape(-1, plan.live, *chain.shape).sum(axis=0)
        survivors = _by_class(by_state, clocks[FIRST]).transpose(1, 2, 0, 3)
        values = {"l": survivors, "d": _transfers(chain, present)}
        values |= _expectancies(chain, cohorts.present, is_there)
        if "share" in out:
            values["mean_time_in_state"] = ratio(_time_in_state(chain, present), survivors.sum(-1))
        values = {name: value[bounds] for name, value in values.items()}

        # The flows of the model's own steps add up to those of the reported ones.
        years, moves = _flows(chain, begun, clocks)
        values["L"], values["moves"] = (np.add.reduceat(own, bounds) for own in (years, moves))
        values["T"] = values["L"][::-1].cumsum(axis=0)[::-1]
        values["e"] = ratio(values["T"], values["l"].sum(axis=(2, 3), keepdims=True))
        if "share" in out:
            lived = values["T"][0]
            out["share"][batch.strata] = ratio(lived, lived.sum(axis=-1, keepdims=True))
        for name, value in values.items():
            shape = len(batch.strata), *out[name].shape[1:]
            out[name][batch.strata] = np.maximum(value, 0).swapaxes(0, 1).reshape(shape)
    if not plan.open_age:
        for name in ("L", "moves", "d"):
            out[name][:, -1] = np.nan


def _of_the_radix(people: np.ndarray, is_there: np.ndarray) -> np.ndarray:
    """Add up ``[origin, row, step, stratum, class]`` over the origins that the radix has."""
    return np.einsum("orksc,so->rksc", people, is_there.astype(float))


def _by_class(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Multiply the last axis by ``weights[class, column]``, as one product."""
    flat = values.reshape(-1, values.shape[-1]) @ weights
    return flat.reshape(*values.shape[:-1], weights.shape[1])


def _totals(chain: Chain, people: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Give ``[bound, stratum, cohort, state, column]``: people times values, in each state."""
    people = people.reshape(len(people), -1, chain.live, *chain.shape)
    values = values.reshape(-1, chain.live, *values.shape[1:])
    return np.einsum("oniksc,nijksc->oijks", people, values).transpose(3, 4, 0, 1, 2)


def _expectancies(chain: Chain, present: np.ndarray, is_there: np.ndarray) -> dict[str, np.ndarray]:
    left = _totals(chain, present, chain.expected(lambda step: step.years_by_state).running)
    alive = _by_class(present, np.ones((chain.shape[2], 1)))
    alive = alive.reshape(chain.live, -1, chain.live, *chain.shape[:2], 1).sum(axis=1)
    alive, counted = alive.transpose(2, 3, 0, 1, 4), is_there[..., None, None]
    return {
        "e_by_birth": ratio(left.sum(axis=3), alive.sum(axis=3)),
        "e_by_current": ratio((left * counted).sum(axis=2), (alive * counted).sum(axis=2)),
    }


def _transfers(chain: Chain, present: np.ndarray) -> np.ndarray:
    """Count people by where they are at a reported bound, and where at the next."""
    is_last = np.isin(np.arange(1, chain.shape[0]), chain.plan.reported)

    def absorbed(step: Step) -> Matrices:
        return concatenate([step.exposure[:, 0].only(np.array(False)), step.absorbed], axis=1)

    def arrivals(step: Step) -> Matrices:
        alive = total([matrix for matrix, _ in step.at_end]) * step.cells.spread(is_last)
        return concatenate([alive, step.absorbed], axis=1)

    yields = [arrivals(step) for step in chain.closed]
    ending = chain.walk_back(yields, chain.in_open_age(absorbed), carried=~is_last)
    return _totals(chain, present[None], ending.running)[:, :, 0]


def _flows(chain: Chain, begun: list[np.ndarray], clocks: np.ndarray) -> tuple[np.ndarray, ...]:
    """Give the years by (state, time in state), and the moves, in each step and the open one."""
    (bounds, strata, _), live = chain.shape, chain.live
    years = np.zeros((live, bounds, strata, clocks.shape[2]))
    moves = np.zeros((*chain.plan.preserved.shape, bounds, strata))
    for step, counts in zip(chain.steps, begun, strict=True):
        ages = np.s_[:-1] if step.stage is chain.plan.closed else np.s_[-1:]
        shape, people = step.cells.shape, Matrices.of(counts.reshape(1, len(counts), -1))
        for matrix, squares in step.years:
            lived = (people @ matrix).dense().reshape(live, *shape)
            years[:, ages] += _by_class(lived, clocks[list(squares), : shape[2]].mean(axis=0))
        exposed = people @ step.exposure.reshape(len(step.exposure), -1)
        made = (exposed.reshape(-1, live, 1) * step.moves).sum(axis=0).dense()
        moves[:, :, ages] += _by_class(
            made.reshape(*made.shape[:2], *shape), np.ones((shape[2], 1))
        )[..., 0]
    return years.transpose(1, 2, 0, 3), moves.transpose(2, 3, 0, 1)


def _time_in_state(chain: Chain, present: np.ndarray) -> np.ndarray:
    """Add up the years that people have been in their state."""
    plan, mesh = chain.plan, chain.batch.mesh
    squares = plan.classes.squares
    if mesh is not None:
        spent = squares[FIRST] + np.append(1 - mesh.nodes, 0)[:, None, None, None, None]
    else:  # spells begun since the start are on average half a step older than their class
        is_later = squares[FIRST] < np.arange(chain.shape[0])[:, None, None] - plan.entries[0]
        spent = np.where(is_later, squares[FIRST] + 0.5, squares.mean(axis=0))
    people = present.reshape(-1, chain.live, *chain.shape)
    return (people * plan.grid.years(spent)).sum(axis=(0, 4)).transpose(1, 2, 0)
