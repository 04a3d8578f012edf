"""Writing an archive."""

import errno
import math
import os
import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from dask.utils import format_bytes
from tqdm import tqdm
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from ..core.errors import InputError, check_choice
from ..core.files import replacing
from .blocks import pieces
from .format import FORMAT, FORMAT_ATTRIBUTE, SCHEDULE_GROUP, encode
from .recipes import recipe_of

COMPRESSIONS = ("zlib", "zstd")
_FILE_CHUNK_BYTES = 4 * 2**20


def save(
    table: xr.Dataset | xr.DataArray,
    path: str | os.PathLike[str],
    *,
    compression: str | None = None,
    dtype: str = "float64",
    progress: bool = False,
) -> None:
    """Write a table, or any other result, to a netCDF4 file.

    A lazy table is computed and written block by block, on the cluster if a dask ``Client`` is
    active. The file is written beside `path` and renamed when whole, so a failure leaves an older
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
        Show a progress bar on a terminal, once the work has taken two seconds.

    Examples
    --------
    >>> mx.save(mx.markov(mx.example("palloni"), chunks="auto"), "palloni.nc")
    >>> mx.load("palloni.nc").attrs["model"]
    'markov'
    """
    check_choice("compression", compression, (None, *COMPRESSIONS))
    if compression == "zstd" and not netCDF4.__has_zstandard_support__:
        raise InputError('This installation of netCDF4 has no zstd. Use compression="zlib".')
    check_choice("dtype", dtype, ("float64", "float32"))
    if isinstance(table, xr.DataArray):
        table = table.to_dataset(name=table.name or "value")
    if not isinstance(table, xr.Dataset):
        raise InputError(
            f"save takes a Dataset or DataArray and then a path, not a {type(table).__name__}."
        )
    if Path(path).suffix.lower() in (".csv", ".tsv", ".xlsx", ".xls", ".dta", ".parquet"):
        raise InputError(
            f"An archive is a netCDF file, so {path} would mislead. End its name in .nc. For a "
            "spreadsheet, use life_table or mslt-xr export."
        )
    root = encode(table).assign_attrs({FORMAT_ATTRIBUTE: FORMAT})
    groups: dict[str | None, tuple[xr.Dataset, np.dtype]] = {None: (root, np.dtype(dtype))}
    if (recipe := recipe_of(table)) is not None:
        groups[SCHEDULE_GROUP] = encode(recipe), np.dtype("float64")
    size = sum(
        variable.size * kind.itemsize
        for dataset, kind in groups.values()
        for variable in _streamed(dataset).values()
    )

    bar = tqdm(total=size, unit="B", unit_scale=True, delay=2, disable=None if progress else True)
    with replacing(path) as temporary, bar:
        if compression is None and size > (free := shutil.disk_usage(temporary).free):
            raise OSError(
                errno.ENOSPC,
                f"{path} needs {format_bytes(size)} and its disk has {format_bytes(free)} free. "
                "Ask for fewer variables or entry ages, float32 or compression.",
            )
        for group, (dataset, kind) in groups.items():
            labels = dataset.drop_vars(_streamed(dataset)).compute()
            with _writing(path):
                labels.to_netcdf(temporary, "a" if group else "w", group=group, engine="netcdf4")
            _stream(dataset, temporary, group, kind, compression, path, bar.update)


def _streamed(dataset: xr.Dataset) -> dict[Any, xr.Variable]:
    """Pick the variables that are written piece by piece. xarray writes the rest, all small."""
    variables = dataset.data_vars.variables
    return {name: v for name, v in variables.items() if v.dtype.kind == "f" and v.size}


@contextmanager
def _writing(path: Any) -> Iterator[None]:
    """Word the netCDF library's errors, which name neither the file nor the cause."""
    try:
        yield
    except (RuntimeError, OSError) as error:
        if "Name contains" in str(error):
            raise InputError(f"Cannot write {path}: {error}. Rename it.") from error
        raise OSError(
            f"Writing {path} failed ({error}). The disk may be full or over its quota. "
            "An older file of that name is unchanged."
        ) from error
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot write {path}: {error}") from error


def _stream(
    dataset: xr.Dataset,
    temporary: Path,
    group: str | None,
    dtype: np.dtype,
    compression: str | None,
    path: Any,
    advance: Callable[[int], Any],
) -> None:
    """Add the large variables to a file that holds the rest."""
    variables = _streamed(dataset)

    def create(target: Any) -> None:
        for name, variable in variables.items():
            for dim, size in variable.sizes.items():
                if dim not in target.dimensions and dim not in dataset.coords:
                    target.createDimension(dim, size)
            storage = _storage(variable, compression)
            stored = target.createVariable(name, dtype, variable.dims, fill_value=False, **storage)
            stored.set_auto_maskandscale(False)
            stored.setncatts(variable.attrs)

    def locked(function: Callable[..., Any], *arguments: Any) -> Any:
        # Other threads may be reading input from netCDF, and the library is not thread-safe.
        with _writing(path), NETCDF4_PYTHON_LOCK:
            return function(*arguments)

    # Ctrl-C strikes the main thread, where it could leave the lock held for ever.
    with ThreadPoolExecutor(1) as writer:

        def call(function: Callable[..., Any], *arguments: Any) -> Any:
            return writer.submit(locked, function, *arguments).result()

        file = call(netCDF4.Dataset, temporary, "a")
        try:
            target = file[group] if group else file
            call(create, target)
            with closing(pieces(variables)) as stream:
                for name, region, values in stream:
                    call(target.variables[name].__setitem__, region, values)
                    advance(np.size(values) * dtype.itemsize)
        except BaseException:
            with suppress(OSError):
                call(file.close)
            raise
        call(file.close)


def _storage(variable: xr.Variable, compression: str | None) -> dict[str, Any]:
    """Lay a variable out. Compressed chunks that do not tile its blocks write very slowly."""
    if compression is None or not variable.ndim:
        return {"contiguous": bool(variable.ndim)}
    sizes = [chunks[0] for chunks in variable.chunks] if variable.chunks else [*variable.shape]
    for axis, size in enumerate(sizes):
        most = max(1, _FILE_CHUNK_BYTES // (8 * math.prod(sizes[axis + 1 :])))
        sizes[axis] = next(part for part in range(min(size, most), 0, -1) if size % part == 0)
    return {"compression": compression, "complevel": 1, "chunksizes": sizes, "chunk_cache": 2**20}
