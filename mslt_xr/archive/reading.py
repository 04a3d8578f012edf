"""Opening an archive, and building its table again."""

import os
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import netCDF4
import xarray as xr
from xarray.backends import CachingFileManager, NetCDF4DataStore

from ..core.errors import InputError, show
from ..core.files import stamp
from ..core.schedule import Chunks
from ..core.schema import RECIPE
from ..engine.bridge import BLOCK_BYTES, check_chunks
from .format import FORMAT, FORMAT_ATTRIBUTE, SCHEDULE_GROUP, decode
from .recipes import build

_SIGNATURES = (b"\x89HDF", b"CDF")


def load(path: str | os.PathLike[str], *, chunks: Chunks = None) -> xr.Dataset:
    """Open a file written by `save`.

    Values are read as they are used, so a slice of a huge table is quick. The file stays open
    until the Dataset is closed or dropped; ``.load()`` reads everything into memory.

    Parameters
    ----------
    path : str or path
    chunks : "auto" or mapping, optional
        Give dask arrays, for sums and measures over a table that does not fit in memory.
    """
    file = Path(path).expanduser().resolve()
    if not file.is_file():
        raise InputError(f"There is no file {path}. Check the name and the folder.")
    with file.open("rb") as start:
        if not start.read(4).startswith(_SIGNATURES):
            raise InputError(
                f"{path} is not a netCDF file, so it is no archive of a table. "
                "If it holds rates, read it with read_rates."
            )
    manager = CachingFileManager(_open, str(file), stamp(file), mode="r")
    try:
        store = NetCDF4DataStore(manager, mode="r")
        _check_format(store.get_attrs().get(FORMAT_ATTRIBUTE), path)
        table = _group(store)
        table = table if chunks is None else _chunked(table, chunks)
        del table.attrs[FORMAT_ATTRIBUTE]
        if SCHEDULE_GROUP in store.ds.groups:
            group = NetCDF4DataStore(manager, group=SCHEDULE_GROUP, mode="r")
            table.encoding[RECIPE] = _group(group)
    except (OSError, RuntimeError) as error:
        manager.close()
        raise InputError(
            f"{path} cannot be read ({getattr(error, 'strerror', None) or error}). It may be cut "
            "short or damaged: copy it again, or build it again."
        ) from error
    except InputError:
        manager.close()
        raise
    table.set_close(manager.close)
    return table


def _open(path: str, loaded: tuple[int, int], mode: str) -> Any:
    """Open the file that was loaded. Its successor's numbers would get the old labels."""
    if stamp(path) != tuple(loaded):
        raise InputError(f"{path} has been replaced since it was loaded. Load it again.")
    return netCDF4.Dataset(path, "r")


def _check_format(version: Any, path: Any) -> None:
    if version is None:
        raise InputError(
            f"{path} is a netCDF file that mslt_xr did not write. Open it with "
            "xarray.open_dataset, or with read_rates if it holds rates."
        )
    if str(version) != str(FORMAT):
        raise InputError(
            f"{path} is in format {show(version)}, and this version of mslt_xr reads up to format "
            f"{FORMAT}. Upgrade mslt_xr."
        )


def _group(store: NetCDF4DataStore) -> xr.Dataset:
    dataset = decode(xr.open_dataset(store, engine="store", decode_timedelta=False))
    for coordinate in dataset.coords.variables.values():
        coordinate.load()
    return dataset


def _chunked(table: xr.Dataset, chunks: str | Mapping[Hashable, Any]) -> xr.Dataset:
    check_chunks(chunks, list(table.dims))
    if not isinstance(chunks, Mapping):
        # Cut the first dimensions first, so that a block is one stretch of the file.
        largest = max(table.data_vars.values(), key=lambda variable: variable.size)
        room, chunks = BLOCK_BYTES // (8 * len(table.data_vars)), {}
        for dim, size in reversed([*largest.sizes.items()]):
            chunks[dim] = min(size, max(room, 1))
            room //= size
    return table.assign(table.drop_vars(table.coords).chunk(chunks).variables)


def rebuild(path: str | os.PathLike[str], **options: Any) -> xr.Dataset:
    """Build an archive's table again, from the schedule and options stored with it.

    Parameters
    ----------
    path : str or path
    **options
        Options to change, such as ``step``, ``variables`` or ``chunks``.

    Examples
    --------
    >>> mx.save(mx.markov(mx.example("palloni"), variables=["e"]), "short.nc")
    >>> list(mx.rebuild("short.nc", variables=["P", "e"]))
    ['P', 'e']
    """
    with load(path) as table:
        recipe = table.encoding.get(RECIPE)
        if recipe is None:
            raise InputError(
                f"{path} holds no schedule: it was saved from a measure, or from a table that had "
                "been through arithmetic or joined with others. Build it from its input instead."
            )
        recipe = recipe.load()
    return build(recipe, **options)
