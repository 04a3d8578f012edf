"""Saving a table."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..core.errors import InputError, check_choice
from ..core.files import check_writable
from ..core.netcdf.format import INDEX
from ..core.netcdf.library import has_zstd
from ..core.remedies import Code
from .contents import Contents
from .parts import Outcome, save_parts
from .single import save_file


def save(
    table: xr.Dataset | xr.DataArray,
    path: str | os.PathLike[str],
    *,
    compression: str | None = None,
    dtype: str = "float64",
    progress: bool = False,
    parts: bool = False,
    share: tuple[int, int] | None = None,
) -> None:
    """Write a table, or any other result, to a netCDF4 file or a folder of them.

    A lazy table is computed and written block by block, on the cluster if a dask ``Client`` is
    active. A file is written beside its name and renamed when whole, so a failure leaves an older
    file as it was. A table that came from a model, sliced or not, is stored with its schedule and
    options: see `rebuild`.

    Parameters
    ----------
    table : Dataset or DataArray
    path : str or path
    compression : {None, "zlib", "zstd"}
        Older versions of ``ncdump`` cannot read ``"zstd"``.
    dtype : {"float64", "float32"}
        The precision of the stored variables. Coordinates and the schedule stay exact.
    progress : bool
        Show progress in a terminal or a notebook, once the work has taken two seconds.
    parts : bool
        Make `path` a folder with a file for each block, written by the worker that computes it.
        The same call again writes only the parts that are missing or damaged, and refuses a folder
        made from other input or options. ``save(load(folder, chunks="auto"), file)`` joins them.
    share : (int, int), optional
        With `parts`, write only share K of N, for K from 1 to N. Shares may run at once, or twice.

    Examples
    --------
    >>> mx.save(mx.markov(mx.example("palloni"), chunks="auto"), "palloni.nc")
    >>> mx.load("palloni.nc").attrs["model"]
    'markov'
    >>> table = mx.markov(mx.example("palloni"), chunks={"entry_age": 5})
    >>> for k in (1, 2):
    ...     mx.save(table, "palloni", parts=True, share=(k, 2))
    >>> mx.load("palloni").sizes["entry_age"]
    15
    """
    save_with(table, {}, path, compression, dtype, parts, share, progress)


def save_with(
    table: xr.Dataset | xr.DataArray,
    attached: Mapping[str, xr.Dataset],
    path: str | os.PathLike[str],
    compression: str | None = None,
    dtype: str = "float64",
    parts: bool = False,
    share: tuple[int, int] | None = None,
    progress: bool = True,
) -> Outcome | None:
    """Do what `save` does, and store other Datasets beside the table, for `load_attached`."""
    _check_storage(compression, dtype, parts, share)
    if isinstance(table, xr.DataArray):
        table = table.to_dataset(name=table.name or "value")
    if not isinstance(table, xr.Dataset):
        raise InputError(
            f"save takes a Dataset or DataArray and then a path, not a {type(table).__name__}."
        )
    check_output(path, parts)
    contents = Contents.of(table, dtype, attached)
    if parts:
        return save_parts(contents, path, compression, share or (1, 1), progress)
    save_file(contents, path, compression, progress)
    return None


def _check_storage(compression: str | None, dtype: str, parts: bool, share: Any) -> None:
    check_choice("compression", compression, (None, "zlib", "zstd"))
    if compression == "zstd" and not has_zstd():
        raise InputError(
            "This installation of netCDF4 has no zstd.", "Use {compression}.", compression="zlib"
        )
    check_choice("dtype", dtype, ("float64", "float32"))
    check_choice("value of parts", parts, (False, True))
    if share is not None:
        is_pair = np.shape(share) == (2,) and np.asarray(share).dtype.kind in "iu"
        if not is_pair or not 0 < share[0] <= share[1]:
            remedy = "Give K and N, with K from 1 to N: {share} is the first of eight."
            raise InputError(f"{share!r} is no share.", remedy, share=(1, 8))
        if not parts:
            raise InputError(
                "A share is some of the parts of a folder.", "Add {parts}.", parts=True
            )


def check_output(path: str | os.PathLike[str], parts: bool = False) -> None:
    """Refuse a place that `save` would refuse, before any work is done."""
    target = Path(path).expanduser()
    if target.suffix.lower() in (".csv", ".tsv", ".xlsx", ".xls", ".dta", ".parquet"):
        raise InputError(
            f"An archive is a netCDF file, so {path} would mislead.",
            "End its name in .nc. For a spreadsheet, use {}.",
            Code("mx.export", "mslt-xr export"),
        )
    if parts:
        return
    if os.path.exists(target / INDEX):
        raise InputError(
            f"{path} is a folder of parts.", "Add {parts}, or give a file's name.", parts=True
        )
    check_writable(path)
    if (target.resolve().parent / INDEX).exists():
        raise InputError(
            f"{path} is in a folder of parts, where every netCDF file is taken for a part.",
            "Give a name outside it.",
        )
