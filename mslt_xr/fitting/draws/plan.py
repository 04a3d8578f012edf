"""Draws as lazy blocks, each draw from a random stream of its own."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from ...core.errors import InputError
from ...core.seeds import count, generator
from ..intervals import DRAW

#: A block holds at most this many draws, and fewer where they would pass this many numbers.
BLOCK_DRAWS, BLOCK_NUMBERS = 100, 4_000_000


@dataclass(frozen=True)
class Plan:
    """How many draws to make, from which seed, and in what blocks."""

    n: int
    entropy: int
    chunks: int | None
    #: More attributes of the coordinate ``draw``.
    attrs: dict[str, Any] = field(default_factory=dict)

    def like(self, template: xr.DataArray, sample: Callable[..., Any], *given: Any) -> xr.DataArray:
        """Stack ``sample(generator, *given)``, which has the template's shape, along ``draw``."""
        import dask
        import dask.array

        if DRAW in template.dims or DRAW in template.coords:
            raise InputError("The data already have a 'draw'.", "Draw from the original data.")
        size = max(1, min(BLOCK_DRAWS, BLOCK_NUMBERS // max(template.size, 1)))
        size = size if self.chunks is None else count(self.chunks, "chunks")
        # Each input is one task that all blocks share, so the graph holds it once.
        shared = [
            x if dask.is_dask_collection(x) else dask.delayed(x, traverse=False) for x in given
        ]
        shared = [dask.delayed(x) for x in shared]
        blocks = []
        for first in range(0, self.n, size):
            last = min(first + size, self.n)
            block = dask.delayed(_block)(sample, self.entropy, first, last, *shared)
            blocks.append(dask.array.from_delayed(block, (last - first, *template.shape), float))
        values = dask.array.concatenate(blocks)
        dims = (DRAW, *template.dims)
        drawn = xr.DataArray(values, template.coords, dims, template.name, template.attrs)
        attrs = {"seed": str(self.entropy), **self.attrs}
        return drawn.assign_coords({DRAW: (DRAW, np.arange(self.n), attrs)})


def _block(sample: Callable[..., Any], entropy: int, first: int, last: int, *given: Any) -> Any:
    return np.stack([sample(generator(entropy, k), *given) for k in range(first, last)])
