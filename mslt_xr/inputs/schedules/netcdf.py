"""Schedules and counts from netCDF files, our own archives included."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from ...core.checks import Labels, name_cells, strata_labels
from ...core.errors import InputError, check_choice, listing, show
from ...core.schedule import Chunks, Schedule, standardise
from ..sheets.file_formats import Contents
from ..sheets.headers import Columns
from .layouts import READERS
from .lazy_netcdf import Slabs, open_schedule
from .place_counts import label_counts
from .validation import check_cells, checked

_YEARS = {"", "1", "a", "y", "yr", "yrs", "year", "years"}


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
    try:
        with open_schedule(contents.path or contents.data) as group:
            opened = xr.open_dataset(xr.backends.NetCDF4DataStore(group), decode_timedelta=False)
            for stored, variable in opened.variables.items():
                variable.encoding["stored_as"] = stored
            data = _select(_rename(opened, columns or {}), value, name)
            data = data.assign_coords(data.coords.to_dataset().compute().coords)
            if chunks is None or contents.path is None:
                check_cells(name, data.sizes)
                data = apply_chunks(data.load(), chunks)
            else:
                data = _lazy(data, contents.path, chunks)
        result = _counts(data) if isinstance(data, xr.Dataset) else _schedule(data, missing)
    except InputError as error:
        raise InputError(str(error) if name in str(error) else f"{name}: {error}") from None
    except (OSError, RuntimeError) as error:
        raise InputError(f"{name} cannot be read as netCDF ({error}). Write it again.") from error
    if chunks is None:
        result = checked(result, name) if isinstance(result, xr.DataArray) else _check(result, name)
    return result if "duration" in data.dims else result.isel(duration=0, drop=True)


def _lazy(data: Schedule, path: Path, chunks: Chunks) -> Schedule:
    """Put arrays that read the file block by block in place of the file's own."""
    arrays = data.to_dataset() if isinstance(data, xr.DataArray) else data
    largest = max(arrays.values(), key=lambda array: array.ndim)
    blank = largest.copy(data=dask.array.empty(largest.shape, chunks=-1))
    sizes = apply_chunks(blank, chunks).chunksizes
    for name, array in list(arrays.items()):
        slabs = Slabs.of(path, array.encoding["stored_as"], array.shape)
        blocks = tuple(sizes.get(dim, -1) for dim in array.dims)
        values = dask.array.from_array(slabs, blocks, fancy=False, meta=np.empty((0,) * array.ndim))
        arrays = arrays.assign({name: array.variable.copy(data=values)})
    return arrays[data.name] if isinstance(data, xr.DataArray) else arrays


def _rename(data: xr.Dataset, columns: Columns) -> xr.Dataset:
    for name in columns:
        check_choice("variable", name, list(dict.fromkeys([*data.variables, *data.dims])))
    data = data.drop_vars([old for old, new in columns.items() if new is None])
    data = data.rename({old: new for old, new in columns.items() if new not in (None, old)})
    for dim in {"age", "entry_age", "duration"} & set(data.coords):
        if str(units := data[dim].attrs.get("units", "")).lower() not in _YEARS:
            raise InputError(f"'{dim}' has the units {show(units)}. Convert it to years.")
    for dim, index in data.indexes.items():
        if len(index) and isinstance(index[0], bytes):
            data = data.assign_coords({dim: [label.decode(errors="replace") for label in index]})
    return data


def _select(data: xr.Dataset, value: str | None, name: str) -> Schedule:
    held = [kind for kind in READERS if kind in data and (kind != "events" or "exposure" in data)]
    if value is None and {"rate", "probability"} <= set(held):
        raise InputError(f"{name} holds both rates and probabilities. Say which kind to read.")
    if (value := value or next(iter(held), None)) not in held:
        way = f"Use {READERS[held[0]]}" if held else "Rename with columns={'its name': 'rate'}"
        raise InputError(
            f"{name} holds {listing(data.data_vars) or 'no variables'}, where a schedule is "
            f"'rate', 'probability', or 'events' with 'exposure'. {way}."
        )
    return data[["events", "exposure"]] if value == "events" else data[value]


def _schedule(data: xr.DataArray, missing: str) -> xr.DataArray:
    schedule = standardise(data)
    if missing == "error":
        return schedule
    needed = xr.Variable(schedule.dims[-4:-2], Labels.of(schedule).within_reach())
    return schedule.copy(
        data=schedule.variable.where(schedule.variable.notnull() | ~needed, 0).data
    )


def _counts(data: xr.Dataset) -> xr.Dataset:
    if "destination" in data["exposure"].dims:
        raise InputError("Exposure belongs to the origin. Drop its 'destination' dimension.")
    events, exposure = xr.broadcast(data["events"], data["exposure"], exclude=["destination"])
    events = standardise(events)
    events = events.where(events.destination.isin(data["destination"].values), 0)
    exposure = standardise(exposure.expand_dims(destination=events.destination.values[:1]))
    return label_counts(events, exposure.isel(destination=0).transpose(*events.dims[:-1]).data)


def _check(counts: xr.Dataset, name: str) -> xr.Dataset:
    labels, strata = Labels.of(counts["events"]), strata_labels(counts["events"])
    for noun, array in counts.items():
        if (bad := (array.values < 0) | np.isinf(array.values)).any():
            raise InputError(
                f"{name}: '{noun}' is negative or infinite {name_cells(bad, labels, strata)}. "
                "Correct the counts."
            )
    return counts
