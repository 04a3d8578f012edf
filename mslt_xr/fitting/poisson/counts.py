"""Counts, checked and laid out for one regression a transition and separate stratum."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ...core.checks import Labels, first_cell, strata_labels
from ...core.errors import InputError, show
from ...core.schedule import age_dim, coordinates, standardise, strata_of
from ...core.schema import AGE_END
from .cells import variables_of

Move = tuple[Any, Any]

#: The dimensions and variables of a fit, which no stratum can share a name with.
TAKEN = {"term", "other_term", "rate", "coefficient", "standard_error", "covariance", "deviance"}
TAKEN |= {"formula", "design", "influence", "log_likelihood", "observed", "expected"}


@dataclass(frozen=True)
class Counts:
    """Standard counts. Each label of the `separate` strata is fitted alone, over `cell_dims`.

    `cases` holds the events without any weights, which say how many terms the data can bear.
    `moves` gives the position of each transition that has events, and `data` the value in each
    cell of all that a formula can name.
    """

    events: xr.DataArray
    exposure: xr.DataArray
    cases: xr.DataArray
    moves: dict[Move, tuple[int, int]]
    covariates: list[Hashable]
    separate: list[Hashable]
    cell_dims: list[Hashable]
    data: dict[Any, Any]

    def of(self, move: Move, values: xr.DataArray) -> np.ndarray:
        """Give one transition's values by separate stratum and cell."""
        own = values.variable[(..., *self.moves[move])].transpose(*self.separate, *self.cell_dims)
        return own.values.reshape(-1, int(np.prod(own.shape[len(self.separate) :])))

    def stratum(self, position: int) -> dict[Hashable, Any]:
        """Give the labels of one separate stratum."""
        index = np.unravel_index(position, [self.events.sizes[dim] for dim in self.separate])
        return {d: self.events[d].values[i] for d, i in zip(self.separate, index, strict=True)}


def lay_out(counts: xr.Dataset, named: Collection[str], cases: np.ndarray | None = None) -> Counts:
    """Check counts, and fit together the strata along which a formula has `named` something."""
    events, exposure = _checked_counts(counts)
    live, states = events["origin"].values.tolist(), events["destination"].values.tolist()
    possible = events.values.reshape(-1, len(live), len(states)).any(axis=0)
    moves = {(live[i], states[j]): (int(i), int(j)) for i, j in np.argwhere(possible)}
    if not moves:
        raise InputError("The counts hold no events, so there is nothing to fit.")
    for name in TAKEN & {*events.dims, *events.coords}:
        raise InputError(
            f"A fit has a {show(name)} of its own, so a stratum cannot be called that. Rename it, "
            f"as in counts.rename({{{name!r}: '{name}_group'}})."
        )
    coords = {n: c for n, c in coordinates({}, events).variables.items() if c.ndim}
    covariates = [name for name in coords if str(name) in named]
    shared = [d for d in strata_of(events) if any(d in coords[name].dims for name in covariates)]
    cell_dims = [*shared, age_dim(events), "duration"]
    return Counts(
        events=events,
        exposure=exposure,
        cases=events if cases is None else events.copy(data=cases.reshape(events.shape)),
        moves=moves,
        covariates=covariates,
        separate=[dim for dim in strata_of(events) if dim not in shared],
        cell_dims=cell_dims,
        data=variables_of(events, cell_dims, _oldest(events, exposure), "duration" in counts.dims),
    )


def _checked_counts(counts: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """Give events and exposure on the standard grid, with 0 for what was not observed."""
    if not isinstance(counts, xr.Dataset) or not {"events", "exposure"} <= set(counts.data_vars):
        raise InputError(
            "fit_rates takes a Dataset with 'events' and 'exposure', or a DataFrame of histories. "
            "Make one with count_histories, read_counts or read_histories."
        )
    both = xr.broadcast(counts["events"], counts["exposure"])
    events, exposure = (standardise(x.transpose(*both[0].dims)).compute() for x in both)
    moves = np.eye(events.shape[-2], events.shape[-1]) == 0
    number, time = np.where(moves, events.values, 0), exposure.values
    listed = (number > 0).reshape(-1, *moves.shape).any(axis=0)
    faults = {
        "are negative or infinite": (number < 0) | (time < 0) | np.isinf(number) | np.isinf(time),
        "have events but the exposure is missing": (number > 0) & np.isnan(time),
        "have exposure but the events are missing": np.isnan(number) & (time > 0) & listed,
    }
    for fault, cells in faults.items():
        if cells.any():
            place = Labels.of(events).place(first_cell(cells), strata_labels(events))
            raise InputError(
                f"The counts {place} {fault}. Correct them, or set both to 0 to leave the cell out."
            )
    unobserved = ~(time > 0).reshape(-1, *moves.shape).any(axis=(0, 2))
    for state in events["origin"].values[unobserved]:
        raise InputError(
            f"There is no exposure in {show(state)}, so its rates cannot be fitted. "
            f"To make it absorbing, use .drop_sel(origin={show(state)})."
        )
    return events.copy(data=np.nan_to_num(number)), exposure.fillna(0)


def _oldest(events: xr.DataArray, exposure: xr.DataArray) -> float | None:
    """Give the mean age at which the people of an open last age are absorbed.

    Those aged 85+ are far older than 85.5, however narrow the interval before them is.
    """
    last = {age_dim(events): -1}
    absorbed = float(
        events.isel({**last, "destination": slice(events.sizes["origin"], None)}).sum()
    )
    if not absorbed or np.isfinite(events[AGE_END][-1]):
        return None
    lived = float(exposure.isel(last).max("destination").sum())
    return float(events[age_dim(events)][-1]) + lived / absorbed
