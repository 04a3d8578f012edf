"""A fit's schedule on other cells, from its stored terms and coefficients."""

import json
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.errors import InputError, listing, show
from ..core.meaning import record_meaning
from ..core.record import read_record, write_record
from ..core.schedule import age_dim
from ..core.schema import AGE_END, DURATION_END
from ..inputs.histories.person_columns import listed
from .checks.record import MOVE_DIMS, SEEN
from .frame.grid import DEFAULT_END, ENDS, Grid, empty_cells, read_at, variables_of
from .frame.links import link_of, schedule_of
from .frame.open_ends import question_open_age
from .frame.result import Pairs, on_grid
from .frame.stored import restore
from .panel import axes_at
from .visits.readings import INITIAL, MISREAD, Readings, with_readings
from .visits.restored import PROCESS


def predict(
    fit: xr.Dataset, *, at: Mapping[str, Any] | None = None, formula: Any = None
) -> xr.Dataset:
    """Give a fit at other ages, durations, years or covariates, without fitting again.

    Parameters
    ----------
    fit : xarray.Dataset
        From `fit_visits`, `fit_rates` or `fit_panel`, or from `load`.
    at : mapping, optional
        The values to predict at, by name, as for the fit itself. What it leaves out stays.
    formula : str, list or mapping, optional
        The fit's formulas again. They are needed only if they hold more than arithmetic and this
        package's functions: a fit may come from anybody, so its formulas are not run as code.

    Returns
    -------
    xarray.Dataset
        The same fit, with its schedule on the new cells. Every model takes it, as `draw` does.

    Examples
    --------
    >>> import xarray as xr
    >>> labels = {"age": [60, 61], "origin": ["alive"], "destination": ["dead"]}
    >>> deaths = xr.DataArray([[[10]], [[20]]], labels)
    >>> fit = mx.fit_rates(xr.Dataset({"events": deaths, "exposure": 1000}), "age")
    >>> later = mx.predict(fit, at={"age": [62, 63]})
    >>> later.rate.sel(origin="alive", destination="dead").values.round(6).tolist()
    [0.04, 0.08]
    """
    pairs = restore(fit, formula)
    fit, link = with_selected_covariates(fit.compute(), pairs), link_of(fit)
    grid = grid_of(fit, pairs, at)
    if "age" in grid.dims and "age" in (at or ()) and oldest_in(fit, grid.cells) is None:
        question_open_age(link, pairs, grid, fit.attrs.get("step", 1))
    variables = on_grid(link, pairs, grid, fit["term"].values.tolist())
    before = schedule_of(fit)
    replaced = [
        dim for dim in before.dims if dim not in fit["coefficient"].dims and dim not in MOVE_DIMS
    ]
    result = fit.drop_dims(replaced).assign(variables)
    if any(own.role for own, _ in pairs):
        result = _with_readings(result, fit, pairs)
    write_record(result, read_record(fit))
    return record_meaning(result, step=fit.attrs.get("step"))


def variables_in(pairs: Pairs) -> list[str]:
    """Name the variables that the schedule's formulas read, with ``age`` for their own word."""
    formulas = {id(own.terms): own.terms for own, _ in pairs if not own.role}.values()
    names = [
        "age" if name == terms.clock else name
        for terms in formulas
        for term in terms.terms
        for name in sorted(term.variables)
    ]
    return list(dict.fromkeys(names))


def with_selected_covariates(fit: xr.Dataset, pairs: Pairs) -> xr.Dataset:
    """Make a dimension again of each covariate of which one value was selected."""
    variable = link_of(fit).variable
    for name in variables_in(pairs):
        if name in fit.coords and not fit[name].ndim:
            ends = [end for end in [ENDS.get(name)] if end in fit.coords]
            labels = {
                own: (name, fit[own].values.reshape(1), fit[own].attrs) for own in (name, *ends)
            }
            fit = fit.drop_vars(list(labels))
            fit = fit.assign({variable: fit[variable].expand_dims(name)}).assign_coords(labels)
    return fit


def grid_of(fit: xr.Dataset, pairs: Pairs, at: Any = None) -> Grid:
    """Give the cells that ``at=`` asks for, with the fit's own for what it leaves out."""
    link, before = link_of(fit), schedule_of(fit)
    before = before.drop_vars(DURATION_END, errors="ignore")
    named, age = variables_in(pairs), age_dim(before)
    apart = set(fit["coefficient"].dims)
    if lost := [name for name in dict.fromkeys([age, *MOVE_DIMS]) if name not in before.dims]:
        raise InputError(f"One {show(lost[0])} of the fit was selected.", "Give it whole.")
    for name in apart & set(at if isinstance(at, Mapping) else ()):
        raise InputError(
            f"Each {show(name)} was fitted apart, so there are no others to predict at.",
            "Select it from the result.",
        )
    times = [dim for dim in before.dims if dim == "duration" or ENDS.get(str(dim)) in before.coords]
    covariates = [
        name for name in named if name in before.coords and name not in (*times, "origin")
    ]
    known = {name: _known(before[name], at) for name in covariates} | dict.fromkeys(times)
    spans = {dim: (before[ENDS[dim]] - before[dim]).values for dim in times if dim in ENDS}
    widths = {dim: span[np.isfinite(span)].max(initial=1) for dim, span in spans.items()}
    axes = read_at(at, known, pairs[0][0].terms.clock, widths)
    axes = axes_at(axes, fit.attrs["step"]) if link.is_shared else axes
    for name in (name for name in axes if name in covariates):
        if others := [c for c in covariates if c != name and before[c].dims == before[name].dims]:
            raise InputError(
                f"The fit cannot predict at other values of {show(name)}, which goes with "
                f"{listing(others)}.",
                "Leave it out of {at}, and select from the result.",
            )
    cells = empty_cells(axes, before).transpose(..., *MOVE_DIMS)
    if age in axes:
        cells[age].attrs.pop(DEFAULT_END, None)
    dims = [dim for dim in cells.dims if dim not in (*apart, *MOVE_DIMS)]
    dims += ["origin"] * link.is_shared
    data = variables_of(cells, dims, not link.is_shared, oldest_in(fit, cells))
    return Grid(cells, dims, data, possible_moves(fit))


def _known(labels: xr.DataArray, at: Any) -> Any:
    """Give what `read_at` needs of a covariate. Its terms refuse a level that they never saw."""
    if labels.dtype.kind in "fiub":
        return labels.values
    asked = listed(at.get(labels.name)) if isinstance(at, Mapping) else []
    return pd.Categorical([*labels.values.ravel().tolist(), *asked])


def possible_moves(fit: xr.Dataset) -> np.ndarray:
    """Mark the moves that the fit allows, by origin and destination."""
    schedule = schedule_of(fit).transpose(..., *MOVE_DIMS)
    return (schedule > 0).any(schedule.dims[:-2]).values


def oldest_in(fit: xr.Dataset, cells: xr.DataArray) -> float | None:
    """Give the age that stood for the open group of a fit's counts, if the cells end in it."""
    age = age_dim(cells)
    if "open_age_at" not in fit.attrs or np.isfinite(cells[AGE_END].values[-1]):
        return None
    is_own = cells[age].values[-1] == fit[f"{SEEN}{age}"].values[-1]
    return float(fit.attrs["open_age_at"]) if is_own else None


def _with_readings(result: xr.Dataset, fit: xr.Dataset, pairs: Pairs) -> xr.Dataset:
    """Work out the chances of misreading, and the true shares, on the new cells too."""
    misread: Any = {tuple(own.place.values()): own.terms for own, _ in pairs if own.role == MISREAD}
    initial = next((own.terms for own, _ in pairs if own.role == INITIAL), None)
    readings = Readings(misread, np.array(json.loads(fit.attrs[PROCESS])["fixed"]), initial)
    shown = [fit[name] for name in ("misclassification", "true_share") if name in fit]
    dims: Sequence[Hashable] = [dim for own in shown for dim in own.dims]
    axes = {
        dim: {name: result[name].values for name in (dim, ENDS.get(str(dim))) if name}
        for dim in dict.fromkeys(dims)
        if dim not in ("state", "seen_as")
    }
    return with_readings(result, readings, axes, result["origin"].values.tolist())
