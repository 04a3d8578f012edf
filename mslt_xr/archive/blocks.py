"""How a table is cut into blocks, and which dask tasks give each."""

import math
from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph

from ..core.netcdf.checksums import leading_cut
from ..core.netcdf.tiles import edges_of
from ..engine.bridge import BLOCK_BYTES


class Member(NamedTuple):
    """A variable, and the group that it is in."""

    group: str
    name: Any


def automatic_chunks(variables: Collection[xr.Variable]) -> dict[Hashable, int]:
    """Cut the first dimensions first, so that a block is one stretch of a file."""
    if not variables:
        return {}
    largest = max(variables, key=lambda variable: variable.size)
    cut = leading_cut(largest.shape, BLOCK_BYTES // (8 * len(variables)))
    return dict(zip(largest.dims, cut, strict=True))


def common_chunks(variables: Mapping[Any, xr.Variable]) -> dict[Any, tuple[int, ...]]:
    """Give the blocks that all the lazy variables can be cut into."""
    lazy = {name: v.to_base_variable() for name, v in variables.items() if v.chunks is not None}
    unified = xr.Dataset(dict(enumerate(lazy.values()))).unify_chunks()
    return dict(unified.chunksizes)


class Blocks:
    """Blocks of the given sizes, numbered from 0 with the last dimension running fastest."""

    def __init__(self, chunks: Mapping[Any, Collection[int]]) -> None:
        self.chunks = {dim: tuple(sizes) for dim, sizes in chunks.items()}
        self._edges = {dim: edges_of(sizes) for dim, sizes in self.chunks.items()}
        self._shape = [len(sizes) for sizes in self.chunks.values()]
        #: The lazy variables, cut to fit the blocks.
        self.variables: dict[Member, xr.Variable] = {}
        self._shared: dict[Member, set[Hashable]] = {}

    def __len__(self) -> int:
        return math.prod(self._shape)

    def add(
        self,
        group: str,
        variables: Mapping[Any, xr.Variable],
        shared: Collection[Hashable] | None = None,
    ) -> None:
        """Take in the lazy variables. Only their `shared` dimensions are cut; by default all."""
        dims = {dim for dim in self.chunks if shared is None or dim in shared}
        for name, variable in variables.items():
            if variable.chunks is not None:
                sizes = tuple(self.chunks[dim] if dim in dims else -1 for dim in variable.dims)
                cut = xr.Variable(variable.dims, variable.data.rechunk(sizes), variable.attrs)
                self.variables[Member(group, name)] = cut
                self._shared[Member(group, name)] = dims & set(variable.dims)

    @property
    def block_bytes(self) -> int:
        return sum(8 * math.prod(v.data.chunksize) for v in self.variables.values())

    def graph(self) -> HighLevelGraph:
        return HighLevelGraph.merge(*(v.data.__dask_graph__() for v in self.variables.values()))

    def region(self, number: int) -> dict[Any, slice]:
        """Give the slices that a block covers."""
        return {
            dim: slice(self._edges[dim][at], self._edges[dim][at + 1])
            for dim, at in self._position(number).items()
        }

    def region_of(self, member: Member, number: int) -> tuple[slice, ...]:
        """Give the slices of a variable that lie in a block."""
        region = self.region(number)
        return tuple(
            region[dim] if dim in self._shared[member] else slice(0, size)
            for dim, size in self.variables[member].sizes.items()
        )

    def keys(self, number: int, repeat: bool = False) -> dict[Member, Any]:
        """Give the dask key of each variable in a block.

        A variable that lacks a dimension is in the first block along it, or with `repeat` in all.
        """
        position = self._position(number)
        keys = {}
        for member, variable in self.variables.items():
            own = {dim: position[dim] for dim in self._shared[member]}
            if repeat or not any(at for dim, at in position.items() if dim not in own):
                keys[member] = (variable.data.name, *(own.get(dim, 0) for dim in variable.dims))
        return keys

    def _position(self, number: int) -> dict[Any, int]:
        position = np.unravel_index(number, self._shape)
        return {dim: int(at) for dim, at in zip(self.chunks, position, strict=True)}
