"""Counts, checked and laid out for one regression a transition and separate stratum."""

import math
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from ...core.axes import absorbing
from ...core.checks import Labels, first_cell, strata_labels
from ...core.errors import InputError, check_choice, listing, show
from ...core.remedies import Code
from ...core.schedule import age_dim, standardise, strata_of
from ...core.schema import AGE_END
from ...inputs.histories.person_columns import listed
from ..checks.record import Move
from ..frame.grid import ENDS, Grid, empty_cells, read_at, variables_of
from ..survey.design import SurveyDesign, design_of_clusters
from ..survey.histories import SurveyedHistories

#: The dimensions and variables of a fit, which no stratum can share a name with.
TAKEN = {"term", "other_term", "rate", "coefficient", "standard_error", "covariance", "deviance"}
TAKEN |= {"formula", "design", "influence", "log_likelihood", "observed", "expected"}
TAKEN |= {"dispersion", "residual_degrees_of_freedom"}


@dataclass(frozen=True)
class Counts:
    """Standard counts. Each label of the `separate` strata is fitted alone, over `cell_dims`.

    `cases` holds the events without any weights, which say how many terms the data can bear.
    `moves` gives the position of each transition that has events, and `data` the value in each
    cell of all that a formula can name. `by_record` holds the flat events and then the flat
    exposure of each of the `survey`'s records. Where those are clusters of cells, `cluster` gives
    each cell's in its place.
    """

    events: xr.DataArray
    exposure: xr.DataArray
    cases: xr.DataArray
    moves: dict[Move, tuple[int, int]]
    covariates: list[Hashable]
    separate: list[Hashable]
    cell_dims: list[Hashable]
    data: dict[Any, Any]
    survey: SurveyDesign | None
    by_record: Any
    cluster: Any = None

    def of(self, move: Move, values: xr.DataArray) -> np.ndarray:
        """Give one transition's values by separate stratum and cell."""
        own = values.variable[(..., *self.moves[move])].transpose(*self.separate, *self.cell_dims)
        return own.values.reshape(math.prod(own.shape[: len(self.separate)]), -1)

    def place(self, stratum: int) -> dict[Hashable, int]:
        """Give the position of one separate stratum along each dimension."""
        index = np.unravel_index(stratum, [self.events.sizes[dim] for dim in self.separate])
        return dict(zip(self.separate, map(int, index), strict=True))

    def stratum(self, stratum: int) -> dict[Hashable, Any]:
        """Give the labels of one separate stratum."""
        return {dim: self.events[dim].values[at] for dim, at in self.place(stratum).items()}


def lay_out(
    counts: xr.Dataset,
    named: Collection[str],
    histories: SurveyedHistories | None = None,
    cluster: Any = None,
) -> Counts:
    """Check counts, and fit together the strata along which a formula has `named` something."""
    events, exposure = _checked_counts(counts)
    if "duration" not in counts.dims:
        events, exposure = (x.isel(duration=0, drop=True) for x in (events, exposure))
    live, states = events["origin"].values.tolist(), events["destination"].values.tolist()
    possible = events.values.reshape(-1, len(live), len(states)).any(axis=0)
    moves = {(live[i], states[j]): (int(i), int(j)) for i, j in np.argwhere(possible)}
    if not moves:
        raise InputError("The counts hold no events, so there is nothing to fit.")
    for name in TAKEN & {*events.dims, *events.coords}:
        other = f"{name}_group"
        raise InputError(
            f"A fit has a {show(name)} of its own, so a stratum cannot be called that.",
            "Rename it, as in {}.",
            Code(f"counts.rename({ {name: other} })", f"--column {name}={other}"),
        )
    strata = strata_of(events)
    coords = {n: c for n, c in events.coords.items() if c.ndim and set(c.dims) <= set(strata)}
    covariates = [name for name in coords if str(name) in named]
    if cluster is not None:
        check_choice("stratum of the counts to cluster by:", cluster, list(coords))
    together = [*covariates, *listed(cluster)]
    shared = [dim for dim in strata if any(dim in coords[name].dims for name in together)]
    cell_dims = [*shared, age_dim(events), *({"duration"} & set(events.dims))]
    cases, survey, by_record = events, None, None
    if histories is not None:
        survey = histories.design
        unweighted, _ = histories.split(1.0 * (survey.weight > 0))
        cases = events.copy(data=unweighted.reshape(events.shape))
        episodes = np.arange(len(histories.rows))
        shape = len(survey.weight), len(episodes)
        records = sparse.csr_array((np.ones(len(episodes)), (histories.rows, episodes)), shape)
        by_record = (records @ sparse.hstack(histories.splitter.by_episode())).tocsc()
    separate = [dim for dim in strata if dim not in shared]
    data = variables_of(events, cell_dims, oldest=_oldest(events, exposure))
    codes = None
    if cluster is not None:
        codes, labels = pd.factorize(data[cluster])
        survey = design_of_clusters(cluster, labels.tolist())
    sampling = survey, by_record, codes
    return Counts(events, exposure, cases, moves, covariates, separate, cell_dims, data, *sampling)


def grid_at(counts: Counts, at: Any) -> Grid:
    """Give the cells that ``at=`` asks for, with the counts' own for what it leaves out."""
    events, age = counts.events, age_dim(counts.events)
    for name in set(at if isinstance(at, dict) else ()) & set(counts.separate):
        raise InputError(
            f"The values to predict at are of {show(name)}, which no formula names.",
            "Name it in the formula, or select it from the result.",
        )
    known = {name: counts.data[name] for name in counts.covariates}
    times = [d for d in counts.cell_dims if d == "duration" or ENDS.get(str(d)) in events.coords]
    spans = {dim: (events[ENDS[dim]] - events[dim]).values for dim in times if dim in ENDS}
    widths = {dim: span[np.isfinite(span)].max(initial=1) for dim, span in spans.items()}
    axes = read_at(at, known | dict.fromkeys(times), widths=widths)
    for name in axes:
        dim, *others = events[name].dims
        if others := others or [c for c in known if c != name and dim in events[c].dims]:
            raise InputError(
                f"The fit cannot predict at other values of {show(name)}, which goes with "
                f"{listing(others)}.",
                "Leave it out of {at}, and select from the result.",
            )
    cells = empty_cells(axes, events)
    renamed = dict(zip(events.dims, cells.dims, strict=True))
    dims = [renamed[dim] for dim in counts.cell_dims]
    # The counts' own open age keeps the value that it had in the fit.
    oldest = counts.data[age][-1] if has_own_open_age(counts, cells) else None
    data = variables_of(cells, dims, oldest=oldest)
    return Grid(cells, dims, data)


def has_own_open_age(counts: Counts, cells: xr.DataArray) -> bool:
    """Tell whether the cells end in the counts' own open age group."""
    age = age_dim(counts.events)
    return bool(np.isinf(counts.events[AGE_END][-1]) and counts.events[age][-1] == cells[age][-1])


def _checked_counts(counts: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """Give events and exposure on the standard grid, with 0 for what was not observed."""
    if not isinstance(counts, xr.Dataset) or not {"events", "exposure"} <= set(counts.data_vars):
        raise InputError(
            "fit_rates takes a Dataset with 'events' and 'exposure', or a DataFrame of histories.",
            "Make one with {count_histories()}, {read_counts()} or {read_histories()}.",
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
                f"The counts {place} {fault}.",
                "Correct them, or set both to 0 to leave the cell out.",
            )
    unobserved = ~(time > 0).reshape(-1, *moves.shape).any(axis=(0, 2))
    for state in events["origin"].values[unobserved]:
        raise InputError(
            f"There is no exposure in {show(state)}, so its rates cannot be fitted.",
            "To make it absorbing, use {}.",
            absorbing(state),
        )
    return events.copy(data=np.nan_to_num(number)), exposure.fillna(0)


def _oldest(events: xr.DataArray, exposure: xr.DataArray) -> float | None:
    """Give the mean age at which the people of an open last age are absorbed.

    Those aged 85+ are far older than 85.5, however narrow the interval before them is.
    """
    last = {age_dim(events): -1}
    absorbed = float(events.isel(last)[..., events.sizes["origin"] :].sum())
    if not absorbed or np.isfinite(events[AGE_END][-1]):
        return None
    lived = float(exposure.isel(last).max("destination").sum())
    return float(events[age_dim(events)][-1]) + lived / absorbed
