"""Draws as lazy blocks, each draw from a random stream of its own."""

import gc
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import xarray as xr

from ...core.errors import InputError, warn_of_accuracy
from ...core.memory import check_fits
from ...core.progress import tally
from ...core.remedies import Remedy
from ...core.seeds import count, generator
from ..intervals import DRAW

#: A block holds at most this many draws, and fewer where they would pass this many numbers.
BLOCK_DRAWS, BLOCK_NUMBERS = 100, 4_000_000
#: dask would take minutes just to lay out more.
_MOST_BLOCKS = 20_000


class _Seed(str):
    """A seed, as the attribute of ``draw``. It lives as long as any result of those draws does."""

    def __deepcopy__(self, memo: Any) -> "_Seed":
        return self

    def __reduce__(self) -> Any:
        return str, (str(self),)


#: The seeds of the draws that are still in use, by seed, use of the numbers and data.
_IN_USE: WeakValueDictionary[tuple[int, Any, str], _Seed] = WeakValueDictionary()


@dataclass(frozen=True)
class Plan:
    """How many draws to make, from which seed, and in what blocks."""

    n: int
    entropy: int
    chunks: int | None
    #: Stands for all that the user gave. dask's names come from it, and not from what is computed
    #: on the way, so that a folder of parts knows the same draws on any processor.
    token: str
    #: More attributes of the coordinate ``draw``.
    attrs: dict[str, Any] = field(default_factory=dict)
    _results: Iterator[int] = field(default_factory=itertools.count)

    def for_data(self, layout: Any, digest: str) -> "Plan":
        """Warn if draws of other data, which use the same numbers alike, are still about.

        A difference between the two would hide their errors, and no longer shows where it is from.
        """

        def is_taken() -> bool:
            return any(
                key[:2] == (self.entropy, layout) and key[2] != digest for key in list(_IN_USE)
            )

        if is_taken():
            gc.collect()  # They may only be waiting to be freed.
        if is_taken():
            warn_of_accuracy(
                f"Other data were drawn with the seed {self.entropy} too, so both have the same "
                "errors, which cancel: an interval of their difference would be far too narrow.",
                "Give each a seed of its own, as with {seed}, or draw them together, as a list.",
                seed=self.entropy + 1 + len(_IN_USE),
            )
        seed = _IN_USE.setdefault((self.entropy, layout, digest), _Seed(self.entropy))
        return replace(self, attrs=self.attrs | {"seed": seed})

    def like(self, template: xr.DataArray, sample: Callable[..., Any], *given: Any) -> xr.DataArray:
        """Stack ``sample(generator, *given)``, which has the template's shape, along ``draw``."""
        import dask
        import dask.array

        if DRAW in template.dims or DRAW in template.coords:
            raise InputError("The data already have a 'draw'.", "Draw from the original data.")
        size = max(1, min(BLOCK_DRAWS, BLOCK_NUMBERS // max(template.size, 1)))
        size = size if self.chunks is None else count(self.chunks, "chunks")
        _check_size(self.n, size, template.size)
        name = f"draw-{self.token}-{next(self._results)}"
        # Each input is one task that all blocks share, so the graph holds it once.
        shared = [
            dask.delayed(x, name=f"{name}-given-{at}", traverse=dask.is_dask_collection(x))
            for at, x in enumerate(given)
        ]
        make = dask.delayed(partial(_block, sample, self.entropy, self.n, name))
        blocks = []
        for first in range(0, self.n, size):
            last = min(first + size, self.n)
            span, key = range(first, last), f"{name}-{first}"
            block = make(span, *shared, dask_key_name=key)
            blocks.append(dask.array.from_delayed(block, (last - first, *template.shape), float))
        values = dask.array.concatenate(blocks)
        dims = (DRAW, *template.dims)
        drawn = xr.DataArray(values, template.coords, dims, template.name, template.attrs)
        attrs = {"seed": str(self.entropy), **self.attrs}
        return drawn.assign_coords({DRAW: (DRAW, np.arange(self.n), attrs)})


def _check_size(n: int, in_block: int, cells: int) -> None:
    fewer = "Ask for fewer: intervals seldom need more than 10,000."
    if n > in_block * _MOST_BLOCKS:
        cause = f"{n:,} draws are too many: in blocks of {in_block:,}, the limit is"
        raise InputError(f"{cause} {in_block * _MOST_BLOCKS:,}.", fewer)
    check_fits(16 * n, f"Numbering {n:,} draws", fewer)
    check_fits(16 * min(in_block, n) * cells, "A block of draws", Remedy("Use smaller {chunks}."))


def _block(
    sample: Callable[..., Any], entropy: int, n: int, name: str, span: range, *given: Any
) -> np.ndarray:
    draws = []
    for number in span:
        draws.append(sample(generator(entropy, number), *given))
        tally("Drawing", n, job=name)
    return np.stack(draws)
