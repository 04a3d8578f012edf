"""Getting the blocks of a Dataset one after another, with few of them in memory at a time."""

import math
from collections.abc import Callable, Generator, Hashable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import xarray as xr

#: One piece of a variable: its name, where it goes, and its values.
Piece = tuple[Hashable, tuple[slice, ...], np.ndarray]

_SLAB_BYTES = 32 * 2**20
_PENDING_BYTES = 256 * 2**20
_MOST_PENDING = 256


def pieces(variables: Mapping[Hashable, xr.Variable]) -> Generator[Piece, None, None]:
    """Yield every piece of every variable once, in any order."""
    lazy = {name: variable for name, variable in variables.items() if variable.chunks is not None}
    for name, variable in variables.items():
        if name not in lazy:
            for region in _slabs(variable.shape):
                yield name, region, variable[region].values
    if lazy:
        yield from _computed(xr.Dataset(lazy).unify_chunks())


def _slabs(shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """Cut an array that may still be on disk into contiguous parts."""
    axis = next(at for at in range(len(shape) + 1) if 8 * math.prod(shape[at:]) <= _SLAB_BYTES)
    if axis == 0:
        yield (slice(None),) * len(shape)
        return
    rows = _SLAB_BYTES // (8 * math.prod(shape[axis:]))
    for outer in np.ndindex(shape[: axis - 1]):
        for start in range(0, shape[axis - 1], rows):
            stop = min(start + rows, shape[axis - 1])
            yield (*(slice(at, at + 1) for at in outer), slice(start, stop))


def _computed(dataset: xr.Dataset) -> Iterator[Piece]:
    """Compute all variables of a block together, on whichever scheduler dask has been given.

    Workers only compute. Writing from several of their threads stalls in the HDF5 library, and
    would need a shared file system.
    """
    from dask.base import get_scheduler
    from dask.optimization import cull

    dims = list(dataset.sizes)
    spans = {
        dim: [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
        for dim, sizes in dataset.chunksizes.items()
    }
    blocks: dict[tuple[int, ...], list[Any]] = {}
    for name, variable in dataset.variables.items():
        for index in np.ndindex(variable.data.numblocks):
            at = dict(zip(variable.dims, index, strict=True))
            region = tuple(spans[dim][i] for dim, i in at.items())
            block = blocks.setdefault(tuple(at.get(dim, 0) for dim in dims), [])
            block.append((name, region, (variable.data.name, *index)))

    arrays = [variable.data for variable in dataset.variables.values()]
    graph = dict(dataset.__dask_graph__() or {})
    get, workers = _scheduler(get_scheduler(collections=arrays))
    size = sum(8 * math.prod(array.chunksize) for array in arrays)
    most = min(_MOST_PENDING, max(2, _PENDING_BYTES // max(size, 1)))

    def compute(block: list[Any]) -> list[Piece]:
        keys = [key for _, _, key in block]
        values = get(cull(graph, keys)[0], keys)
        return [
            (name, region, value) for (name, region, _), value in zip(block, values, strict=True)
        ]

    pool = ThreadPoolExecutor(most)
    try:
        waiting = [blocks[index] for index in sorted(blocks, reverse=True)]
        pending: set[Future[list[Piece]]] = set()
        ready: list[Piece] = []
        while waiting or pending or ready:
            while waiting and len(pending) < min(most, workers()):
                pending.add(pool.submit(compute, waiting.pop()))
            while ready:
                yield ready.pop()
            if pending:
                done = next(iter(wait(pending, return_when=FIRST_COMPLETED).done))
                pending.remove(done)
                ready = done.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _scheduler(get: Callable[..., Any]) -> tuple[Callable[..., Any], Callable[[], int]]:
    """Give a function that computes one block, and one that says how many can run at once now."""
    import dask
    from dask.system import CPU_COUNT

    if client := getattr(get, "__self__", None):
        # One block more than the threads, so that none is idle while a result travels.
        return get, lambda: sum(client.nthreads().values()) + 1
    threads = 1 if get is dask.get else dask.config.get("num_workers", None) or CPU_COUNT
    # The blocks themselves are the threads' work, so each needs no pool of its own.
    return (dask.get if get is dask.threaded.get else get), lambda: threads
