"""Following a population forward: the classical life table."""

from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import Labels
from ..core.schedule import Chunks, Schedule, standardise
from ..core.schema import COLUMNS, Variable
from ..engine.bridge import Block, over_strata
from ..engine.chain import Chain, Cohorts
from ..engine.labelled import Labelled, at_age, radix_by_time_in_state
from ..engine.matrices import Matrices, concatenate, total
from ..engine.plan import DEFAULT_MODEL, Needs, Plan, plan_one_cohort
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
    model: str = DEFAULT_MODEL,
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
    needs = Needs(reports=True, follow=np.inf if by_time_in_state else 0, times_in_state=spent)
    plan = plan_one_cohort(labels, model, options, needs)

    variables, coords = (
        {**COLUMNS, **_DETAIL},
        {"age": plan.grid.years(_reports(plan), plan.grid.first)},
    )
    if by_time_in_state:
        variables |= {
            name: v._replace(dims=(*v.dims, "time_in_state")) for name, v in COLUMNS.items()
        }
        variables |= _CLOCK
        coords["time_in_state"] = _clocks(plan)[0]
    result = over_strata(
        _fill, plan, [schedule], variables, extras=[people], shared=1, coords=coords, chunks=chunks
    )
    options.pop("time_in_state", None)  # the stored radix carries it
    record(result, plan, {**options, "model": model, "by_time_in_state": by_time_in_state})
    people = people.rename(duration="time_in_state")
    return keep_recipe(result, "cohort", schedule.to_dataset(), people)


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Divide, with NaN where there is nobody."""
    return top / np.where(bottom > 0, bottom, np.nan)


def _reports(plan: Plan) -> np.ndarray:
    """Give the ticks of the ages in the table."""
    timetable = plan.timetable
    since = plan.grid.years(timetable.reported - timetable.entries[0])
    longest = max(plan.longest_stay(min(timetable.times)), 0)
    return timetable.reported[(since >= 0) & (since < longest + 1e-9)]


def _clocks(plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """Give the completed times in state, and mark each ``[square, class, time]``."""
    grid, width = plan.grid, plan.timetable.report_step
    lived = plan.classes.lived // grid.cuts * grid.square
    # Only the open interval takes anybody into the last class.
    longest = (plan.classes.lived.max() - (not plan.open_age)) // grid.cuts * grid.square
    times = np.arange(0, longest + 1, width)
    lived = np.vstack([lived, np.zeros(plan.classes.count)])  # the entrants' last
    return grid.years(times), (lived[..., None] // width == np.arange(len(times))).astype(float)


def _fill(block: Block, out: dict[str, np.ndarray]) -> None:
    """Every array on the way has the axes (stratum, variant, bound) first."""
    plan, reports = block.plan, _reports(block.plan)
    bounds = plan.reported[np.isin(plan.grid.ticks[plan.reported], reports)]
    is_own = np.isin(plan.grid.ticks[bounds], plan.own.reports)
    ages = np.searchsorted(reports, plan.grid.ticks[bounds[is_own]])
    clocks = _clocks(plan)[1] if "share" in out else np.ones((len(SQUARES), plan.classes.count, 1))
    for batch in block.batches():
        chain = Chain(batch)
        cohorts, sizes, by_birth = _follow(chain, block.extras[0][batch.strata].swapaxes(2, 3))
        values = _counts(chain, cohorts, sizes, clocks)
        values |= _expectancies(chain, cohorts.present, sizes, by_birth)

        # The flows of the model's own steps add up to those of the reported ones.
        for name, own in values.items():
            values[name] = (
                np.add.reduceat(own, bounds, 2) if name in ("L", "moves") else own[:, :, bounds]
            )
        values["T"] = values["L"][:, :, ::-1].cumsum(axis=2)[:, :, ::-1]
        values["e"] = ratio(values["T"], values["l"].sum(axis=(3, 4), keepdims=True))
        if "share" in out:
            values["mean_time_in_state"] = ratio(values.pop("spent"), values["l"].sum(axis=4))
            lived = values["T"][:, :, 0]
            out["share"][batch.strata] = ratio(lived, lived.sum(axis=-1, keepdims=True))
        for name, own in values.items():
            own = np.maximum(own[:, :, is_own], 0)
            cells = np.ix_(batch.strata, np.arange(own.shape[1]), ages)
            out[name][cells] = own.reshape(*own.shape[:3], *out[name].shape[3:])
    if not plan.open_age:
        for name in ("L", "moves", "d"):
            out[name][:, :, -1] = np.nan


def _follow(chain: Chain, radix: np.ndarray) -> tuple[Cohorts, np.ndarray, np.ndarray]:
    """Follow the cohorts that make up ``radix[stratum, variant, origin, time in state]``.

    Gives their sizes as ``[stratum, variant, cohort]``; and again, with somebody in each empty
    origin, which is followed all the same for its expectancy by birth.
    """
    is_there, times = radix.sum(axis=3) > 0, np.array(chain.plan.timetable.times)
    filled = np.where(is_there[..., None], radix, times == times.min())
    if radix.shape[1] == 1:  # one cohort for each origin
        starts = chain.starts(chain.batch.entries, filled[:, 0])
        return chain.follow(starts), is_there.astype(float), np.ones(is_there.shape)
    starts = chain.starts(chain.batch.entries)
    one_each = starts._replace(first=np.arange(len(starts.steps) + 1))
    shape = *radix.shape[:2], -1
    return chain.follow(one_each), radix.reshape(shape), filled.reshape(shape)


def _counts(
    chain: Chain, cohorts: Cohorts, sizes: np.ndarray, clocks: np.ndarray
) -> dict[str, np.ndarray]:
    """Give all that is a sum over people. Of many variants, each is a mix of the same cohorts."""
    strata, variants, count = sizes.shape
    mixes = sizes.swapaxes(0, 1) if variants <= count else np.eye(count)[:, None].repeat(strata, 1)
    ending, found = _ending(chain), []
    for mix in mixes:
        present = np.einsum("orksc,so->rksc", cohorts.present, mix)
        begun = [
            np.einsum("orksc,so->rksc", own.reshape(*own.shape[:2], *step.cells.shape), mix)
            for own, step in zip(cohorts.begun, chain.steps, strict=True)
        ]
        by_state = present.reshape(-1, chain.live, *chain.shape).sum(axis=0)
        values = {"l": _by_class(by_state, clocks[FIRST]).transpose(1, 2, 0, 3)}
        values["d"] = _totals(chain, present[None], ending)[:, :, 0]
        values["L"], values["moves"] = _flows(chain, begun, clocks)
        if chain.plan.follows:
            values["spent"] = _time_in_state(chain, present)
        found.append(values)
    by_mix = {name: np.moveaxis(np.array([own[name] for own in found]), 2, 0) for name in found[0]}
    if variants <= count:
        return by_mix
    return {
        name: np.einsum("svm,sm...->sv...", sizes, own, optimize=True)
        for name, own in by_mix.items()
    }


def _by_class(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Multiply the last axis by ``weights[class, column]``, as one product."""
    flat = values.reshape(-1, values.shape[-1]) @ weights
    return flat.reshape(*values.shape[:-1], weights.shape[1])


def _totals(chain: Chain, people: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Give ``[bound, stratum, cohort, state, column]``: people times values, in each state."""
    people = people.reshape(len(people), -1, chain.live, *chain.shape)
    values = values.reshape(-1, chain.live, *values.shape[1:])
    return np.einsum("oniksc,nijksc->oijks", people, values).transpose(3, 4, 0, 1, 2)


def _expectancies(
    chain: Chain, present: np.ndarray, sizes: np.ndarray, by_birth: np.ndarray
) -> dict[str, np.ndarray]:
    left = _totals(chain, present, chain.expected(lambda step: step.years_by_state).running)
    alive = _by_class(present, np.ones((chain.shape[2], 1)))
    alive = alive.reshape(len(alive), -1, chain.live, *chain.shape[:2], 1).sum(axis=1)
    both = np.concatenate([left, alive.transpose(2, 3, 0, 1, 4)], axis=-1)
    by_origin = both.sum(axis=3).reshape(*both.shape[:2], chain.live, -1, both.shape[-1])
    sums = {
        "e_by_birth": np.einsum(
            "svot,ksotj->svkoj", by_birth.reshape(*sizes.shape[:2], chain.live, -1), by_origin
        ),
        "e_by_current": np.einsum("svc,kscij->svkij", sizes, both),
    }
    return {name: ratio(own[..., :-1], own[..., -1:]) for name, own in sums.items()}


def _ending(chain: Chain) -> np.ndarray:
    """Give the chance, from every bound, of being in each state at the next reported one."""
    is_last = np.isin(np.arange(1, chain.shape[0]), chain.plan.reported)

    def absorbed(step: Step) -> Matrices:
        return concatenate([step.exposure[:, 0].only(np.array(False)), step.absorbed], axis=1)

    def arrivals(step: Step) -> Matrices:
        alive = total([matrix for matrix, _ in step.at_end]) * step.cells.spread(is_last)
        return concatenate([alive, step.absorbed], axis=1)

    yields = [arrivals(step) for step in chain.closed]
    return chain.walk_back(yields, chain.in_open_age(absorbed), carried=~is_last).running


def _flows(chain: Chain, begun: list[np.ndarray], clocks: np.ndarray) -> tuple[np.ndarray, ...]:
    """Give the years by (state, time in state), and the moves, in each step and the open one."""
    (bounds, strata, _), live, cuts = chain.shape, chain.live, chain.plan.grid.cuts
    years = np.zeros((live, bounds - 1 + cuts, strata, clocks.shape[2]))
    moves = np.zeros((*chain.plan.preserved.shape, *years.shape[1:3]))
    for step, counts in zip(chain.steps, begun, strict=True):
        ages = np.s_[:-cuts] if step.stage is chain.plan.closed else np.s_[-cuts:]
        shape, people = step.cells.shape, Matrices.of(counts.reshape(1, len(counts), -1))
        for matrix, squares in step.years:
            lived = (people @ matrix).dense().reshape(live, *shape)
            years[:, ages] += _by_class(lived, clocks[list(squares), : shape[2]].mean(axis=0))
        exposed = people @ step.exposure.reshape(len(step.exposure), -1)
        made = (exposed.reshape(-1, live, 1) * step.moves).sum(axis=0).dense()
        made = made.reshape(*made.shape[:2], *shape)
        moves[:, :, ages] += _by_class(made, np.ones((shape[2], 1)))[..., 0]
    return years.transpose(1, 2, 0, 3), moves.transpose(2, 3, 0, 1)


def _time_in_state(chain: Chain, present: np.ndarray) -> np.ndarray:
    """Add up the years that people have been in their state."""
    grid, mesh, squares = chain.plan.grid, chain.batch.mesh, chain.plan.classes.squares
    bounds = np.arange(chain.shape[0])[:, None, None]
    now, latest, earliest = (
        grid.ticks_at(bounds - back) for back in (0, squares[FIRST], squares[FIRST] + 1)
    )
    if mesh is not None:  # the share of the step of entry that came after it
        share = np.append(1 - mesh.nodes, 0)[:, None, None, None, None]
    else:  # spells begun since the start are on average half a step older than their class
        share = np.where(
            squares[FIRST] < bounds - chain.batch.first, 0.5, np.ptp(squares, axis=0) / 2
        )
    spent = grid.years(now - latest + share * (latest - earliest))
    people = present.reshape(-1, chain.live, *chain.shape)
    return (people * spent).sum(axis=(0, 4)).transpose(1, 2, 0)
