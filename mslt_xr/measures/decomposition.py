"""Why two groups' expectancies differ, and what an expectancy is sensitive to."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import Labels
from ..core.errors import InputError, listing
from ..core.schedule import Chunks, Schedule, age_dim, standardise, strata_of
from ..core.schema import AGE_END, EXACT_MODEL, Variable
from ..engine.bridge import Block, over_strata
from ..engine.grid import make_grid
from ..engine.labelled import (
    Labelled,
    at_age,
    check_not_empty,
    counted_states,
    match_strata,
    radix_by_origin,
)
from ..engine.plan import DEFAULT_MODEL, Plan, plan_one_cohort
from ..engine.record import record
from .gradient import Expectancy

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
#: The years by which a piece of the path may miss its share of the gap.
_TOLERANCE = 1e-9
_SHORTEST = 2.0**-40
#: Derivatives take about so many times the room of the steps.
_COPIES = 4


def sensitivity(
    rates: Schedule,
    *,
    origin: Any,
    state: Any = None,
    model: str = DEFAULT_MODEL,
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
        The state in which people start, their numbers or shares by state, or a `prevalence`.
    state : label or list, optional
        The live state or states whose years count. By default all: life expectancy.
    model : {"duration_dependent", "continuous_time", "semi_markov", "markov"}
        ``"continuous_time"`` is exact.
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
    result = _run(fill, plan, [schedule], variables, [_shares(origin, schedule, plan)], chunks)
    return result["sensitivity"]


def decompose(
    rates: Schedule,
    other: Schedule,
    *,
    origin: Any,
    other_origin: Any = None,
    state: Any = None,
    model: str = DEFAULT_MODEL,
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
        The state in which people start, their numbers or shares by state, or a `prevalence`.
        `other_origin` defaults to `origin`.
    state, model, chunks, **options
        As for `sensitivity`.

    Returns
    -------
    Dataset
        ``e`` and ``e_other``; ``gap``, the first less the second; ``contribution``, with the
        schedule's dimensions; and ``composition``, what the starting share of each ``origin``
        contributes. The last two add up to ``gap``. ``mortality``, each origin's mean risk of being
        absorbed, is how `expectancy_table` tells incidence from recovery.

    Examples
    --------
    >>> rates = mx.example("illness")
    >>> parts = mx.decompose(rates, 1.2 * rates, origin="healthy")
    >>> bool(abs(parts.contribution.sum() - parts.gap) < 1e-8)
    True
    """
    first, second = _comparable(standardise(rates), standardise(other), model, options)
    plan = plan_one_cohort(Labels.of(first), model, options)
    variables = {
        "contribution": Variable("contribution to the gap", "year", _dims(first)),
        "composition": Variable("contribution of the starting share", "year", ("origin",)),
        "mortality": Variable("mean risk of being absorbed, in both schedules", "1", ("origin",)),
        "gap": Variable("difference between the expectancies", "year", ()),
        "e": Variable("expectancy under the first schedule", "year", ()),
        "e_other": Variable("expectancy under the other schedule", "year", ()),
    }
    starts = origin, origin if other_origin is None else other_origin
    shares = [match_strata(_shares(start, first, plan), second, "origin") for start in starts]
    shares[1] = match_strata(shares[1], shares[0], "other_origin")
    fill = partial(_fill_decomposition, counted_states(state, plan.labels.live))
    check = partial(_fill_gap, *fill.args)
    result = _run(fill, plan, [first, second], variables, shares, chunks, check)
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
    check: Any = True,
) -> xr.Dataset:
    first = schedules[0]
    coords = {age_dim(first): plan.labels.ages, "duration": plan.labels.durations}
    result = over_strata(
        fill, plan, schedules, variables, extras=shares, coords=coords, chunks=chunks, check=check
    )
    result = result.assign_coords({AGE_END: first[AGE_END].variable})
    return result.squeeze("duration", drop=True) if first.sizes["duration"] == 1 else result


def _shares(origin: Any, schedule: xr.DataArray, plan: Plan) -> xr.DataArray:
    origin = at_age(origin, plan.entry_ages, plan.labels.ages[0])
    is_label = not isinstance(origin, Mapping) and not hasattr(origin, "to_numpy")
    if is_label and np.ndim(origin):
        raise InputError("origin must be one state, or a mapping from states to their shares.")
    radix: Labelled = {origin: 1} if is_label else origin
    people = radix_by_origin(radix, schedule, fill=True, what="origin")
    check_not_empty(people.sum("origin"), "origin")
    return people / people.sum("origin")


def _comparable(
    first: xr.DataArray, second: xr.DataArray, model: str, options: dict[str, Any]
) -> tuple[xr.DataArray, xr.DataArray]:
    """Give both schedules the same labels in the same order, or say where they differ."""
    if first.name != second.name or age_dim(first) != age_dim(second):
        raise InputError(
            f"The first schedule is a {first.name} by {age_dim(first)} and the other a "
            f"{second.name} by {age_dim(second)}.",
            "Compare two of one kind.",
        )
    # The exact model takes any steps, so only the schedules' ends must agree.
    step = None if model == EXACT_MODEL else options.get("step")
    grids = [make_grid(Labels.of(s), step, options.get("open_ended")) for s in (first, second)]
    durations = np.union1d(first.duration, second.duration)
    first, second = (s.reindex(duration=durations, method="ffill") for s in (first, second))
    shared = [dim for dim in strata_of(first) if dim in first.indexes and dim in second.indexes]
    for name in [age_dim(first), AGE_END, "origin", "destination", *shared]:
        if odd := set(first[name].values.tolist()) ^ set(second[name].values.tolist()):
            raise InputError(
                f"Only one of the two schedules has the {name} {listing(sorted(odd, key=str))}.",
                "Give both the same labels.",
            )
    same_steps = np.array_equal(grids[0].bounds, grids[1].bounds)
    same_steps &= grids[0].open_width == grids[1].open_width
    if not (grids[0].bounds[-1] == grids[1].bounds[-1] if model == EXACT_MODEL else same_steps):
        raise InputError(
            "The two schedules' durations give them different steps.",
            "Give both the same durations or, with rates, pass a step that suits both.",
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


def _fill_sensitivity(weights: np.ndarray, block: Block, out: dict[str, np.ndarray]) -> None:
    out["sensitivity"][:] = 0
    for batch in block.whole().split(copies=_COPIES):
        Expectancy(batch, weights).add_slopes(block.extras[0][batch.strata], out["sensitivity"])


class _Path:
    """The straight paths from the other schedule, at 0, to the first, at 1, for some strata."""

    def __init__(self, block: Block, weights: np.ndarray) -> None:
        self.block, self.weights = block, weights
        self.other, self.other_shares = block.schedules[1], block.extras[1]
        self.change = block.schedules[0] - self.other
        self.change_in_shares = block.extras[0] - self.other_shares
        # One mesh serves a whole path, or the expectancy would not be smooth along it.
        self.whole = replace(block.whole(), highest=np.maximum(*block.highest))

    def at(
        self, strata: np.ndarray, points: np.ndarray, slopes: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the expectancies, and each origin's above them. Add to the `slopes`, if any."""
        along = points[:, None, None, None, None]
        whole = self.whole.only(strata)  # a copy of the first schedule
        whole.rates *= along
        whole.rates += (1 - along) * self.other[strata]
        shares = self.other_shares[strata] + points[:, None] * self.change_in_shares[strata]
        by_origin = np.empty_like(shares)
        for batch in whole.split(copies=_COPIES):
            expectancy = Expectancy(batch, self.weights)
            by_origin[batch.strata] = expectancy.by_origin
            if slopes is not None:
                expectancy.add_slopes(shares[batch.strata], slopes)
        mean = (shares * by_origin).sum(axis=1)
        return mean, by_origin - mean[:, None]

    def integrate(
        self, strata: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the contributions by cell and by origin on a piece of each path."""
        by_cell, by_origin = np.zeros_like(self.other[strata]), 0.0
        for node, weight in zip(_NODES, _WEIGHTS / 2, strict=True):
            slopes = np.zeros_like(by_cell)
            # Shares sum to 1, so a state counts by how far it is from the population's mean.
            above_mean = self.at(strata, low + (high - low) * (node + 1) / 2, slopes)[1]
            by_cell += weight * slopes
            by_origin += weight * above_mean
        length = high - low
        by_cell *= self.change[strata] * length[:, None, None, None, None]
        return by_cell, by_origin * self.change_in_shares[strata] * length[:, None]


def _fill_gap(weights: np.ndarray, block: Block, out: dict[str, np.ndarray]) -> None:
    path, strata = _Path(block, weights), np.arange(len(block.schedules[0]))
    out["e_other"][:], out["e"][:] = (
        path.at(strata, np.full(len(strata), end))[0] for end in (0, 1)
    )
    out["gap"][:] = out["e"] - out["e_other"]


def _fill_decomposition(weights: np.ndarray, block: Block, out: dict[str, np.ndarray]) -> None:
    """Integrate by Gauss-Legendre, halving each piece until its parts add up to its gap."""
    path, strata = _Path(block, weights), np.arange(len(block.schedules[0]))
    low, high = np.zeros(len(strata)), np.ones(len(strata))
    _fill_gap(weights, block, out)
    e_low, e_high = out["e_other"], out["e"]
    out["contribution"][:], out["composition"][:] = 0, 0
    risks = [values[..., block.plan.live :].sum(axis=-1) for values in block.schedules]
    out["mortality"][:] = np.mean(risks, axis=(0, 2, 3))
    while True:
        by_cell, by_origin = path.integrate(strata, low, high)
        total = by_cell.reshape(len(strata), -1).sum(axis=1) + by_origin.sum(axis=1)
        missed = np.abs(total - (e_high - e_low))
        adds_up = missed < _TOLERANCE * np.maximum(1, np.maximum(e_low, e_high) / 100)
        for piece in np.flatnonzero(adds_up):
            out["contribution"][strata[piece]] += by_cell[piece]
            out["composition"][strata[piece]] += by_origin[piece]
        if adds_up.all():
            return
        for piece in np.flatnonzero(~adds_up & ~(np.isfinite(missed) & (high - low > _SHORTEST))):
            raise InputError(
                f"The expectancy{block.place(strata[piece])} changes too sharply between the two "
                "schedules to split the gap.",
                "Check them for extreme rates, above all in an open last age.",
            )
        strata, low, high = strata[~adds_up], low[~adds_up], high[~adds_up]
        middle = (low + high) / 2
        e_middle = path.at(strata, middle)[0]
        strata, low, high = np.tile(strata, 2), np.append(low, middle), np.append(middle, high)
        e_low, e_high = np.append(e_low[~adds_up], e_middle), np.append(e_middle, e_high[~adds_up])
