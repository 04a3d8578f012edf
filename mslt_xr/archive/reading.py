"""Opening an archive, and building its table again."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from ..core.errors import InputError
from ..core.lazy import guarded
from ..core.netcdf.encoding import stored_name
from ..core.netcdf.folder import read_groups
from ..core.netcdf.format import ATTACHED, ROOT, SCHEDULE
from ..core.netcdf.groups import Group
from ..core.remedies import Code, Remedy
from ..core.schedule import Chunks
from ..core.schema import RECIPE, UNTOUCHED
from ..core.signature import signature
from ..engine.bridge import BLOCK_BYTES, check_chunks
from .blocks import automatic_chunks
from .recipes import build

_SIGNATURES = (b"\x89HDF", b"CDF")
_IF_RATES = Remedy("If it holds rates, use {}.", Code("read_rates", "mslt-xr build"))


def load(path: str | os.PathLike[str], *, chunks: Chunks = None) -> xr.Dataset:
    """Open a file, or a folder of parts, written by `save`.

    Values are read as they are used, so a slice of a huge table is quick, and are then compared
    with their checksums. ``.load()`` reads everything into memory.

    Parameters
    ----------
    path : str or path
    chunks : "auto" or mapping, optional
        Give dask arrays, for sums and measures over a table that does not fit in memory.

    Raises
    ------
    InputError
        If the file is cut short or is no archive, or the folder is unfinished. Damaged values
        raise it when they are read.

    Examples
    --------
    >>> mx.save(mx.markov(mx.example("palloni")), "table.nc")
    >>> mx.load("table.nc").e.sel(entry_age=0, origin="married").values.round(2).tolist()
    [1.37, 0.56, 13.07]
    """
    groups = _open(path)
    table = groups[ROOT].dataset()
    if chunks is not None:
        table = _chunked(table, chunks, groups[ROOT].parts)
    if SCHEDULE in groups:
        recipe = table.encoding[RECIPE] = groups[SCHEDULE].dataset()
        if groups[ROOT].version != 1:  # which compared only some strata
            recipe.encoding[UNTOUCHED] = signature(table)
    table.set_close(groups[ROOT].file.close)
    return table


def load_attached(path: str | os.PathLike[str]) -> dict[str, xr.Dataset]:
    """Open what `save_with` stored beside a table."""
    groups = _open(path, hold=False)
    names = [name for name in groups if name.startswith(ATTACHED)]
    return {name.removeprefix(ATTACHED): groups[name].dataset() for name in names}


def _open(path: str | os.PathLike[str], hold: bool = True) -> dict[str, Group]:
    place = Path(path).expanduser()
    if os.path.isfile(place):
        with place.open("rb") as start:
            if not start.read(4).startswith(_SIGNATURES):
                raise InputError(
                    f"{path} is not a netCDF file, or its start is damaged.", _IF_RATES
                )
    elif not os.path.isdir(place):
        raise InputError(f"There is no file {path}.", "Check the name and the folder.")
    groups = read_groups(place, hold=hold)
    if groups[ROOT].version is None:
        raise InputError(f"{path} is a netCDF file that mslt_xr did not write.", _IF_RATES)
    return groups


def _chunked(table: xr.Dataset, chunks: str | Mapping[Any, Any], parts: Any) -> xr.Dataset:
    check_chunks(chunks, list(table.dims))
    values = table.drop_vars(table.coords)
    if isinstance(chunks, Mapping):
        sizes = {dim: size for dim, size in chunks.items() if dim in values.dims}
    elif parts is not None:
        sizes = {dim: tuple(parts.get(stored_name(dim), [n])) for dim, n in values.sizes.items()}
    else:
        sizes = automatic_chunks(values.variables.values())
    return guarded(table.assign(values.chunk(sizes).variables))


def rebuild(path: str | os.PathLike[str], **options: Any) -> xr.Dataset:
    """Build an archive's table again, from the schedule and options stored with it.

    Parameters
    ----------
    path : str or path
        A file, or a folder of parts.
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
                "been changed or joined with others.",
                "Build it from its input instead.",
            )
        if recipe.nbytes <= BLOCK_BYTES or not options.get("chunks"):
            recipe = recipe.load()
    return build(recipe, **options)
