"""Why two groups' expectancies differ, and what an expectancy is sensitive to."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import Labels, largest
from ..core.errors import InputError, listing
from ..core.schedule import Chunks, Schedule, age_dim, standardise, strata_of
from ..core.schema import AGE_END, Variable
from ..engine.bridge import Block, over_strata
from ..engine.chain import Chain
from ..engine.grid import make_grid
from ..engine.labelled import Labelled, counted_states, match_strata, radix_by_origin
from ..engine.plan import Plan, plan_one_cohort
from ..engine.record import record
from .gradient import gradient, worth

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
#: The years by which a piece of the path may miss its share of the gap.
_TOLERANCE = 1e-9
_SHORTEST_PIECE = 2.0**-40


def sensitivity(
    rates: Schedule,
    *,
    origin: Any,
    state: Any = None,
    model: str = "duration_dependent",
    chunks: Chunks = None,
    **options: Any,
) -> xr.DataArray:
    """Give the derivative of an expectancy by each cell of the schedule.

    A probability is raised at the cost of the probability of staying in the same origin.

    Parameters
    ----------
    rates : DataArray or Dataset
        Rates, probabilities or counts.
    origin : label, mapping or DataArray
        The state in which people start, or their numbers or shares by state.
    state : label or list, optional
        The live state or states whose years count. By default all: life expectancy.
    model : {"duration_dependent", "semi_markov", "markov"}
    chunks : "auto" or mapping, optional
        Block sizes over strata, for a lazy result.
    **options
        The model's options. ``entry_age`` is one age, by default the first.

    Returns
    -------
    DataArray
        Years per unit of rate or probability, with the schedule's dimensions. Moves that never
        happen have a derivative too.

    Examples
    --------
    >>> slope = mx.sensitivity(mx.example("illness"), origin="healthy")
    >>> bool((slope.sel(destination="dead") <= 0).all())
    True
    """
    schedule = standardise(rates)
    plan = plan_one_cohort(Labels.of(schedule), model, options)
    units = "year" if plan.labels.probability else "year2"
    variables = {"sensitivity": Variable("derivative of the expectancy", units, _dims(schedule))}
    fill = partial(_fill_sensitivity, counted_states(state, plan.labels.live))
    result = _run(fill, plan, [schedule], variables, [_shares(origin, schedule)], chunks)
    return result["sensitivity"]


def decompose(
    rates: Schedule,
    other: Schedule,
    *,
    origin: Any,
    other_origin: Any = None,
    state: Any = None,
    model: str = "duration_dependent",
    chunks: Chunks = None,
    **options: Any,
) -> xr.Dataset:
    """Split the gap between two schedules' expectancies over their cells and starting states.

    Each cell contributes its difference times the expectancy's mean derivative along the straight
    path between the two schedules. For
    probabilities, staying takes up every difference, so contributions are those of the moves.

    Parameters
    ----------
    rates, other : DataArray or Dataset
        Two schedules of one kind, with the same ages, durations and states. Strata that only one
        has are compared with the other throughout.
    origin, other_origin : label, mapping or DataArray
        The state in which people start, or their numbers or shares by state. `other_origin`
        defaults to `origin`.
    state, model, chunks, **options
        As for `sensitivity`.

    Returns
    -------
    Dataset
        ``e`` and ``e_other``; ``gap``, the first less the second; ``contribution``, with the
        schedule's dimensions; and ``composition``, what the starting share of each ``origin``
        contributes. The last two add up to ``gap``.

    Examples
    --------
    >>> rates = mx.example("illness")
    >>> parts = mx.decompose(rates, 1.2 * rates, origin="healthy")
    >>> bool(abs(parts.contribution.sum() - parts.gap) < 1e-8)
    True
    """
    first, second = _comparable(standardise(rates), standardise(other), options)
    plan = plan_one_cohort(Labels.of(first), model, options)
    variables = {
        "contribution": Variable("contribution to the gap", "year", _dims(first)),
        "composition": Variable("contribution of the starting share", "year", ("origin",)),
        "gap": Variable("difference between the expectancies", "year", ()),
        "e": Variable("expectancy under the first schedule", "year", ()),
        "e_other": Variable("expectancy under the other schedule", "year", ()),
    }
    starts = origin, origin if other_origin is None else other_origin
    shares = [match_strata(_shares(start, first), second, "origin") for start in starts]
    shares[1] = match_strata(shares[1], shares[0], "other_origin")
    fill = partial(_fill_decomposition, counted_states(state, plan.labels.live))
    result = _run(fill, plan, [first, second], variables, shares, chunks)
    return record(result, plan, {**options, "state": state})


def _dims(schedule: xr.DataArray) -> tuple[str, ...]:
    return (age_dim(schedule), "duration", "origin", "destination")


def _run(
    fill: Any,
    plan: Plan,
    schedules: list[xr.DataArray],
    variables: dict[str, Variable],
    shares: list[xr.DataArray],
    chunks: Chunks,
) -> xr.Dataset:
    first = schedules[0]
    coords = {age_dim(first): plan.labels.ages, "duration": plan.labels.durations}
    result = over_strata(
        fill, plan, schedules, variables, extras=shares, coords=coords, chunks=chunks
    )
    result = result.assign_coords({AGE_END: first[AGE_END].variable})
    return result.squeeze("duration", drop=True) if first.sizes["duration"] == 1 else result


def _shares(origin: Any, schedule: xr.DataArray) -> xr.DataArray:
    is_label = not isinstance(origin, Mapping) and not hasattr(origin, "to_numpy")
    if is_label and np.ndim(origin):
        raise InputError("origin must be one state, or a mapping from states to their shares.")
    radix: Labelled = {origin: 1} if is_label else origin
    people = radix_by_origin(radix, schedule, fill=True, what="origin")
    if not (total := people.sum("origin")).all():
        raise InputError("origin has nobody in it. Give at least one state a share above 0.")
    return people / total


def _comparable(
    first: xr.DataArray, second: xr.DataArray, options: dict[str, Any]
) -> tuple[xr.DataArray, xr.DataArray]:
    """Give both schedules the same labels in the same order, or say where they differ."""
    if first.name != second.name or age_dim(first) != age_dim(second):
        raise InputError(
            f"The first schedule is a {first.name} by {age_dim(first)} and the other a "
            f"{second.name} by {age_dim(second)}. Compare two of one kind."
        )
    grids = [
        make_grid(Labels.of(s), options.get("step"), options.get("open_ended"))
        for s in (first, second)
    ]
    durations = np.union1d(first.duration, second.duration)
    first, second = (s.reindex(duration=durations, method="ffill") for s in (first, second))
    shared = [dim for dim in strata_of(first) if dim in first.indexes and dim in second.indexes]
    for name in [age_dim(first), AGE_END, "origin", "destination", *shared]:
        if odd := set(first[name].values.tolist()) ^ set(second[name].values.tolist()):
            raise InputError(
                f"Only one of the two schedules has the {name} {listing(sorted(odd, key=str))}. "
                "Give both the same labels."
            )
    if grids[0].open_width != grids[1].open_width or not np.array_equal(
        grids[0].bounds, grids[1].bounds
    ):
        raise InputError(
            "The two schedules' durations give them different steps. Give both the same "
            "durations or, with rates, pass a step that suits both."
        )
    # What tells the two apart, such as sex='F' and sex='M', describes neither side of a gap.
    first, second = (
        own.drop_vars(
            [n for n, c in own.coords.items() if not c.dims and not c.equals(rest.coords.get(n))]
        )
        for own, rest in [(first, second), (second, first)]
    )
    second = second.sel({dim: first[dim].values for dim in ("origin", "destination")})
    return first, match_strata(second, first, "The other schedule")


def _start(plan: Plan, shares: np.ndarray) -> np.ndarray:
    return np.outer(shares, np.arange(plan.classes) == plan.start)


def _fill_sensitivity(weights: np.ndarray, block: Block, out: dict[str, np.ndarray]) -> None:
    plan = block.plan
    every_move = np.eye(plan.live, len(plan.labels.states)) == 0
    for stratum, (rates, shares) in enumerate(zip(*block.schedules, *block.extras, strict=True)):
        chain = Chain(plan, rates, block.place(stratum), possible=every_move)
        values = worth(chain, weights)
        out["sensitivity"][stratum] = gradient(chain, rates, values, weights, _start(plan, shares))


def _fill_decomposition(weights: np.ndarray, block: Block, out: dict[str, np.ndarray]) -> None:
    for stratum, arrays in enumerate(zip(*block.schedules, *block.extras, strict=True)):
        for name, value in _along_path(block.plan, weights, block.place(stratum), *arrays).items():
            out[name][stratum] = value


def _along_path(
    plan: Plan,
    weights: np.ndarray,
    place: str,
    rates: np.ndarray,
    other: np.ndarray,
    shares: np.ndarray,
    other_shares: np.ndarray,
) -> dict[str, Any]:
    """Integrate by Gauss-Legendre, halving each piece until its parts add up to its gap."""
    possible = (largest(rates) > 0) | (largest(other) > 0)
    cell = plan.entries[0] * plan.classes + plan.start

    def at(point: float) -> tuple[Chain, np.ndarray, np.ndarray, np.ndarray]:
        mixed = point * rates + (1 - point) * other
        chain = Chain(plan, mixed, place, possible=possible)
        return chain, mixed, worth(chain, weights), point * shares + (1 - point) * other_shares

    def expectancy(point: float) -> float:
        _, _, values, start = at(point)
        return float(start @ values[:, cell])

    e, e_other = expectancy(1), expectancy(0)
    contribution, composition = np.zeros_like(rates), np.zeros_like(shares)
    pieces = [(0.0, 1.0, e_other, e)]
    while pieces:
        low, high, e_low, e_high = pieces.pop()
        by_cell, by_origin = np.zeros_like(rates), np.zeros_like(shares)
        for node, weight in zip(_NODES, _WEIGHTS * (high - low) / 2, strict=True):
            chain, mixed, values, start = at(low + (high - low) * (node + 1) / 2)
            slope = gradient(chain, mixed, values, weights, _start(plan, start))
            by_cell += weight * (rates - other) * slope
            # Shares sum to 1, so a state counts by how far it is from the population's mean.
            by_origin += (
                weight * (shares - other_shares) * (values[:, cell] - start @ values[:, cell])
            )
        missed = abs(by_cell.sum() + by_origin.sum() - (e_high - e_low))
        if missed < _TOLERANCE * max(1, e_low / 100, e_high / 100):
            contribution, composition = contribution + by_cell, composition + by_origin
        elif high - low > _SHORTEST_PIECE and np.isfinite(missed):
            middle = (low + high) / 2
            e_middle = expectancy(middle)
            pieces += [(low, middle, e_low, e_middle), (middle, high, e_middle, e_high)]
        else:
            raise InputError(
                f"The expectancy{place} changes too sharply between the two schedules to split the "
                "gap. Check them for extreme rates, above all in an open last age."
            )
    parts = {"contribution": contribution, "composition": composition}
    return {**parts, "gap": e - e_other, "e": e, "e_other": e_other}
