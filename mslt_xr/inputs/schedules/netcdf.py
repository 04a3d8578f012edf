"""Schedules and counts from netCDF files, our own archives included."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ...core.bounds import check_sizes, interval_bounds
from ...core.checks import Labels, name_cells, strata_labels
from ...core.errors import InputError, check_choice, listing, show
from ...core.meaning import record_meaning, weighted_by
from ...core.netcdf.folder import read_groups
from ...core.netcdf.format import ROOT, SCHEDULE
from ...core.remedies import Remedy
from ...core.schedule import Chunks, Schedule, standardise
from ...core.schema import SCHEDULE_DIMS
from ..sheets.file_formats import Contents, check_limit, placed
from ..sheets.headers import Columns
from .moves import READERS, reader_of
from .place_counts import label_counts
from .validation import MAX_CELLS, check_cells, checked

_YEARS = {"", "1", "a", "y", "yr", "yrs", "year", "years"}
#: The years lived in an age interval by those who die in it, which `ordinary_table` uses.
_YEARS_LIVED = "ax"
_MOST_STRATA = 50_000_000


def apply_chunks(data: Any, chunks: Chunks) -> Any:
    """Make data lazy. As for the models, ``entry_age`` may be named where the data has ``age``."""
    if isinstance(chunks, Mapping):
        chunks = {
            dim: size for dim, size in chunks.items() if dim != "entry_age" or dim in data.dims
        }
        for dim in chunks:
            check_choice("dimension in chunks", dim, list(data.dims))
    elif chunks is not None:
        check_choice("value of chunks", chunks, ["auto"])
        whole = {"age", "entry_age", "duration", "origin", "destination"}
        chunks = {dim: -1 if dim in whole else "auto" for dim in data.dims}
    if chunks is None:
        return data
    # Labels stay in memory, so that reading them never starts a computation.
    return data.chunk(chunks).assign_coords(data.coords.to_dataset().compute().coords)


def read_netcdf(
    contents: Contents, value: str | None, columns: Columns | None, missing: str, chunks: Chunks
) -> Schedule:
    """Read the variable `value`, or the one that the file holds. With `chunks`, only labels."""
    name = contents.name
    with placed(name):
        data = _select(_rename(_open(contents), columns or {}), value)
        check_sizes(data.sizes)
        _check_extent(data.sizes, name)
        if chunks is None or contents.path is None:
            check_cells(name, data.sizes)
            data = data.load()
        data = apply_chunks(data, chunks)
        result = _counts(data) if isinstance(data, xr.Dataset) else _schedule(data, missing)
    if chunks is None:
        result = checked(result, name) if isinstance(result, xr.DataArray) else _check(result, name)
    return result if "duration" in data.dims else result.isel(duration=0, drop=True)


def _open(contents: Contents) -> xr.Dataset:
    """Give an archive's schedule, or else the root."""
    groups = read_groups(contents.path or contents.data, contents.name)
    if SCHEDULE in groups:
        return groups[SCHEDULE].dataset()
    if groups[ROOT].version and "age_bounds" in groups[ROOT].attrs:
        raise InputError(
            "it holds a finished table and no schedule, as the table had been changed or joined "
            "with others.",
            "Read the input that it was built from.",
            place=contents.name,
        )
    return groups[ROOT].dataset()


def _check_extent(sizes: Mapping[Any, int], name: str) -> None:
    """Refuse what could not be used even block by block. A header of a few bytes can claim it."""
    cells = math.prod(size for dim, size in sizes.items() if dim in SCHEDULE_DIMS)
    strata = math.prod(size for dim, size in sizes.items() if dim not in SCHEDULE_DIMS)
    check_limit(name, "cells in one stratum", cells, MAX_CELLS, "Group the ages or durations.")
    check_limit(name, "strata", strata, _MOST_STRATA, "Split the file by stratum.")


def _rename(data: xr.Dataset, columns: Columns) -> xr.Dataset:
    for name in columns:
        check_choice("variable", name, list(dict.fromkeys([*data.variables, *data.dims])))
    data = data.drop_vars([old for old, new in columns.items() if new is None])
    data = data.rename({old: new for old, new in columns.items() if new not in (None, old)})
    for dim in {"age", "entry_age", "duration"} & set(data.coords):
        units = data[dim].attrs.get("units", "")
        if str(units).lower().partition(" since ")[0] not in _YEARS:
            raise InputError(f"'{dim}' has the units {show(units)}.", "Convert it to years.")
    for dim, index in data.indexes.items():
        if len(index) and isinstance(index[0], bytes):
            data = data.assign_coords({dim: [label.decode(errors="replace") for label in index]})
    return data


def _select(data: xr.Dataset, value: str | None) -> Schedule:
    held = [kind for kind in READERS if kind in data and (kind != "events" or "exposure" in data)]
    if value is None and {"rate", "probability"} <= set(held):
        remedy = "Say which kind to read: use {read_rates()} or {read_probabilities()}."
        raise InputError("it holds both rates and probabilities.", remedy)
    if (value := value or next(iter(held), None)) not in held:
        way = Remedy("Rename with {columns}.", columns={"its name": "rate"})
        if held:
            rename = " or, if it is misnamed, pass {columns}" * ("events" not in (value, *held))
            way = Remedy(f"Use {{}}{rename}.", reader_of(held[0]), columns={held[0]: value})
        rule = "a schedule is 'rate', 'probability', or 'events' with 'exposure'"
        raise InputError(
            f"it holds {listing(data.data_vars) or 'no variables'}, where {rule}.", way
        )
    if _YEARS_LIVED in data.data_vars:
        data = data.set_coords(_YEARS_LIVED)
    return data[["events", "exposure"]] if value == "events" else data[value]


def _schedule(data: xr.DataArray, missing: str) -> xr.DataArray:
    schedule = standardise(data)
    if _YEARS_LIVED in data.coords and "age" in data[_YEARS_LIVED].dims:
        lower, _ = interval_bounds(data.indexes["age"].tolist())
        schedule.coords[_YEARS_LIVED] = data[_YEARS_LIVED].variable.isel(age=np.argsort(lower))
    if missing == "error":
        return schedule
    needed = xr.Variable(schedule.dims[-4:-2], Labels.of(schedule).within_reach())
    return schedule.copy(
        data=schedule.variable.where(schedule.variable.notnull() | ~needed, 0).data
    )


def _counts(data: xr.Dataset) -> xr.Dataset:
    if "destination" in data["exposure"].dims:
        raise InputError("Exposure belongs to the origin.", "Drop its 'destination' dimension.")
    events, exposure = xr.broadcast(data["events"], data["exposure"], exclude=["destination"])
    events = standardise(events)
    events = events.where(events.destination.isin(data["destination"].values), 0)
    exposure = standardise(exposure.expand_dims(destination=events.destination.values[:1]))
    counts = label_counts(events, exposure.isel(destination=0).transpose(*events.dims[:-1]).data)
    if (weights := weighted_by(data)) is None:
        return counts
    return record_meaning(counts, weights=weights).assign_attrs(weights=weights)


def _check(counts: xr.Dataset, name: str) -> xr.Dataset:
    labels, strata = Labels.of(counts["events"]), strata_labels(counts["events"])
    for noun, array in counts.items():
        if (bad := (array.values < 0) | np.isinf(array.values)).any():
            cause = f"'{noun}' is negative or infinite {name_cells(bad, labels, strata)}."
            raise InputError(cause, "Correct the counts.", place=name)
    return counts
