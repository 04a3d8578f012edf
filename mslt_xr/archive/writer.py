"""Writing one netCDF file, piece by piece, with the checksums of its values."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

import netCDF4
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks

from ..core.files import cannot_write
from ..core.netcdf.checksums import Tiling, block_sums, leading_cut, stored_values, write_sums
from ..core.netcdf.damage import Damaged
from ..core.netcdf.format import ROOT
from ..core.netcdf.groups import group_at, read_header
from ..core.netcdf.library import LOCK, File, name_to_write
from ..core.netcdf.tiles import edges_of, region_of
from .blocks import Member
from .contents import Section

_SLAB_BYTES = 32 * 2**20
_FILE_CHUNK_BYTES = 4 * 2**20


class Slot(NamedTuple):
    """Where one block of a variable goes, and in what form."""

    member: Member
    region: tuple[slice, ...]
    dtype: np.dtype
    tile: Sequence[int]

    def filled(self, values: Any) -> "Piece":
        values = np.asarray(values, self.dtype)
        return Piece(self, values, block_sums(values, self.tile))


class Piece(NamedTuple):
    slot: Slot
    values: np.ndarray
    sums: np.ndarray


def slabs(shape: tuple[int, ...]) -> Any:
    """Cut an array that may still be on disk into contiguous blocks, by their sizes."""
    return normalize_chunks(tuple(leading_cut(shape, _SLAB_BYTES // 8)), shape)


def regions(blocks: Sequence[Sequence[int]]) -> Iterator[tuple[slice, ...]]:
    """Give the slices of each block, in the order of the file."""
    edges = [edges_of(sizes) for sizes in blocks]
    for at in np.ndindex(*map(len, blocks)):
        yield region_of(at, edges)


class Writer:
    """Writes to `temporary`, and calls it `name` in messages."""

    def __init__(
        self,
        temporary: Path,
        name: Any,
        compression: str | None = None,
        advance: Callable[[int], Any] | None = None,
    ) -> None:
        self._temporary, self._name = temporary, name
        self._compression, self._advance = compression, advance
        self._sums: dict[str, dict[str, tuple[Tiling, np.ndarray]]] = {}
        self._dtypes: dict[str, np.dtype] = {}
        # Ctrl-C strikes the main thread, where it could leave the lock held for ever.
        self._thread = ThreadPoolExecutor(1)

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(self._thread)
            name = stack.enter_context(name_to_write(self._temporary))
            self._root = self._call(netCDF4.Dataset, name, "w")
            stack.push(self._close)
            self._closing = stack.pop_all()
        return self

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        if error is not None:
            self._closing.__exit__(kind, error, traceback)
            return
        with self._closing:
            for path, sums in self._sums.items():
                self._call(write_sums, group_at(self._root, path), sums)
        try:
            read_header(File(self._temporary))
        except Damaged as damage:
            raise self._failure("it cannot be read back") from damage

    def _close(self, earlier_error: Any, *_: Any) -> None:
        with suppress(*[OSError] if earlier_error else []):
            self._call(self._root.close)

    def _failure(self, cause: object) -> OSError:
        return OSError(
            f"Writing {self._name} failed ({cause}). The disk may be full or over its quota. "
            "An older file of that name is unchanged."
        )

    def declare(self, path: str, section: Section) -> None:
        """Write a group's labels, and name its other variables without giving them values."""
        self._call(self._create, path, section, {})

    def write(
        self, path: str, section: Section, lazy: Mapping[Member, xr.Variable] | None = None
    ) -> None:
        """Write a group. The variables in `lazy` are left for `put`, in the blocks given there."""
        later = {name: v.chunks for (group, name), v in (lazy or {}).items() if group == path}
        blocks = {name: later.get(name) or slabs(v.shape) for name, v in section.values.items()}
        self._call(self._create, path, section, blocks)
        for name, variable in section.values.items():
            for region in () if name in later else regions(blocks[name]):
                self.put(self.slot(Member(path, name), region).filled(variable[region].values))

    def slot(self, member: Member, region: tuple[slice, ...]) -> Slot:
        tiling, _ = self._sums[member.group][member.name]
        return Slot(member, region, self._dtypes[member.group], tiling.tile)

    def put(self, piece: Piece) -> None:
        (path, name), region = piece.slot.member, piece.slot.region
        variable = group_at(self._root, path).variables[name]
        self._call(variable.__setitem__, region or ..., piece.values)
        tiling, sums = self._sums[path][name]
        sums[tiling.tiles_in(region)] = piece.sums
        if self._advance:
            self._advance(piece.values.nbytes)

    def _create(self, path: str, section: Section, blocks: Mapping[str, Any]) -> None:
        group = self._root if path == ROOT else self._root.createGroup(path)
        # Left to xarray, a dimension would be the root's if that has one of the same name.
        for variable in (*section.labels.variables.values(), *section.values.values()):
            for dim, size in variable.sizes.items():
                if dim not in group.dimensions:
                    group.createDimension(dim, size)
        store = xr.backends.NetCDF4DataStore(group, mode="w", lock=False)
        section.labels.dump_to_store(store)
        sums = self._sums[path] = {}
        self._dtypes[path] = section.dtype
        for name, stored in group.variables.items():
            if stored.size and stored.dtype is not str:
                tiling = Tiling.of([[size] for size in stored.shape])
                sums[name] = tiling, block_sums(stored_values(stored), tiling.tile)
        for name, variable in section.values.items():
            storage = _storage(blocks.get(name), self._compression)
            stored = group.createVariable(
                name, section.dtype, variable.dims, fill_value=False, **storage
            )
            stored.set_auto_maskandscale(False)
            stored.setncatts(variable.attrs)
            if name in blocks:
                tiling = Tiling.of(blocks[name])
                sums[name] = tiling, np.zeros(tiling.shape, np.uint32)

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call the library, and word its errors, which name neither the file nor the cause."""

        def call() -> Any:
            with LOCK:
                return function(*arguments)

        try:
            return self._thread.submit(call).result()
        except (RuntimeError, OSError) as error:
            if "name" in str(error).lower().partition("netcdf:")[2].split():
                raise cannot_write(self._name, error, "Rename it.") from error
            raise self._failure(error) from error
        except (TypeError, ValueError, AttributeError) as error:
            raise cannot_write(self._name, error, "") from error


def _storage(blocks: Sequence[Sequence[int]] | None, compression: str | None) -> dict[str, Any]:
    """Lay a variable out. Compressed chunks that do not tile its blocks write very slowly."""
    if compression is None or not blocks:
        return {}
    sizes = [axis[0] for axis in blocks]
    for axis, size in enumerate(sizes):
        most = max(1, _FILE_CHUNK_BYTES // (8 * math.prod(sizes[axis + 1 :])))
        sizes[axis] = next(part for part in range(min(size, most), 0, -1) if size % part == 0)
    return {"compression": compression, "complevel": 1, "chunksizes": sizes, "chunk_cache": 2**20}
