"""A CRC-32 for each tile of each variable, so that a slice is checked without reading the rest.

HDF5's own Fletcher checksum would not do: it passes a chunk that is zeroed with its checksum.
"""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
from zlib_ng.zlib_ng import crc32  # the same sums as zlib's, ten times as fast

from .damage import Damaged, damaged
from .format import CHECKSUMS
from .tiles import Selection, edges_of, gather, pick, region_of

_TILE_BYTES = 2**18
#: HDF5 checks attributes itself, unless they are long.
_LONG_TEXT = 1000


@dataclass(frozen=True)
class Tiling:
    """A variable is written in `blocks`, by their sizes along each axis, and each is tiled."""

    blocks: Sequence[Sequence[int]]
    tile: Sequence[int]

    @classmethod
    def of(cls, blocks: Sequence[Sequence[int]]) -> Self:
        return cls(blocks, leading_cut([max(sizes) for sizes in blocks], _TILE_BYTES // 8))

    @cached_property
    def edges(self) -> list[list[int]]:
        return [
            [at for start, stop in pairwise(edges_of(sizes)) for at in range(start, stop, step)]
            + [sum(sizes)]
            for sizes, step in zip(self.blocks, self.tile, strict=True)
        ]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) - 1 for axis in self.edges)

    def tiles_in(self, region: Sequence[slice]) -> tuple[slice, ...]:
        """Give the tiles of the block that covers `region`."""
        return tuple(
            slice(*np.searchsorted(axis, [span.start, span.stop]))
            for axis, span in zip(self.edges, region, strict=True)
        )


def leading_cut(shape: Sequence[int], most: int) -> list[int]:
    """Give the largest shape of at most `most` values that is one stretch of an array."""
    cut = []
    for size in reversed(shape):
        cut.append(max(1, min(size, most)))
        most //= max(size, 1)
    return cut[::-1]


def block_sums(values: np.ndarray, tile: Sequence[int]) -> np.ndarray:
    """Give the checksum of each tile of one block."""
    tiling = Tiling([[size] for size in values.shape], tile)
    sums = np.empty(tiling.shape, np.uint32)
    for at in np.ndindex(tiling.shape):
        sums[at] = _checksum(values[region_of(at, tiling.edges)])
    return sums


def _checksum(values: Any) -> int:
    values = np.asarray(values)
    return crc32(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data)


def stored_values(variable: Any, region: Any = ...) -> np.ndarray:
    """Read a netCDF variable as it is stored, whatever its attributes say."""
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    return np.asarray(variable[region if variable.ndim else ...])


def write_sums(group: Any, sums: Mapping[str, tuple[Tiling, np.ndarray]]) -> None:
    """Store the checksums of a group's variables, one after another, and of its long texts."""
    tilings, start = {}, 0
    for name, (tiling, own) in sums.items():
        tilings[name] = {"start": start, "blocks": tiling.blocks, "tile": tiling.tile}
        start += own.size
    target = group.createGroup(CHECKSUMS)
    target.setncatts({"tilings": json.dumps(tilings), "texts": json.dumps(_text_sums(group))})
    target.createDimension("tile", max(start, 1))
    flat = [own.ravel() for _, own in sums.values()]
    stored = target.createVariable("crc32", "u4", ("tile",), fill_value=False)
    stored[:] = np.concatenate(flat) if start else 0


def _text_sums(group: Any) -> dict[str, int]:
    return {
        name: crc32(value.encode())
        for name in group.ncattrs()
        if isinstance(value := group.getncattr(name), str) and len(value) > _LONG_TEXT
    }


@dataclass(frozen=True)
class Checked:
    """A variable whose values are compared with their checksums as they are read."""

    name: str
    tiling: Tiling
    start: int

    def read(self, group: Any, selection: Selection, file: str) -> np.ndarray:
        variable, sums = group.variables[self.name], group.groups[CHECKSUMS].variables["crc32"]
        edges, shape = self.tiling.edges, self.tiling.shape
        if variable.shape != tuple(axis[-1] for axis in edges):
            raise _damaged(file, f"the sizes of {self.name!r}")
        expected = stored_values(sums, slice(self.start, self.start + math.prod(shape)))
        expected = expected.reshape(shape)

        def read_tile(tile: tuple[int, ...], within: Selection) -> np.ndarray:
            values = stored_values(variable, region_of(tile, edges))
            if _checksum(values) != expected[tile]:
                raise _damaged(file, f"the values of {self.name!r}")
            return pick(values, within)

        return gather(selection, edges, variable.dtype, read_tile)


def checked_variables(group: Any, file: str) -> dict[str, Checked]:
    """Give the variables of a group that have checksums, and check its long texts."""
    if CHECKSUMS not in group.groups:
        return {}
    source = group.groups[CHECKSUMS]
    for name, expected in json.loads(source.getncattr("texts")).items():
        if name in group.ncattrs() and crc32(group.getncattr(name).encode()) != expected:
            raise _damaged(file, f"the contents of the attribute {name!r}")
    return {
        name: Checked(name, Tiling(entry["blocks"], entry["tile"]), entry["start"])
        for name, entry in json.loads(source.getncattr("tilings")).items()
    }


def check_all(group: Any, file: str) -> None:
    """Read every value of a group, and of the groups in it."""
    for checked in checked_variables(group, file).values():
        checked.read(group, (slice(None),) * len(checked.tiling.tile), file)
    for inner in group.groups.values():
        check_all(inner, file)


def _damaged(file: str, what: str) -> Damaged:
    return damaged(
        f"{file} is damaged, or was edited by another program: {what} do not match their checksum."
    )
