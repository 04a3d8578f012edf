"""The one bridge between labelled arrays and the functions that work on plain blocks."""

import json
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..core.checks import Strata, clean, never_listed, strata_labels, stratum_at
from ..core.errors import InputError, check_choice, show
from ..core.lazy import guarded
from ..core.memory import allocate, check_fits
from ..core.relay import relayed
from ..core.remedies import Code, Remedy
from ..core.schedule import Chunks, coordinates, label_array
from ..core.schema import SCHEDULE_DIMS, Variable, describe
from .accuracy import check_accuracy
from .batch import Batch
from .limits import check_limits
from .plan import Plan

#: The size that ``chunks="auto"`` aims at, for a block's results or its input.
BLOCK_BYTES = 64 * 2**20


class Block(NamedTuple):
    """Checked input for some strata. Each array's first axis runs over them."""

    plan: Plan
    schedules: list[np.ndarray]  # [stratum, age, duration, origin, destination]
    highest: list[np.ndarray]  # the same, with the highest value at any age
    peak: np.ndarray  # [origin, destination] each move's highest value in any of them
    extras: list[np.ndarray]
    entries: np.ndarray  # the bounds at which this block's cohorts start
    strata: Strata

    def place(self, stratum: int) -> str:
        """Word a stratum's labels for a message."""
        at = np.unravel_index(stratum, [len(labels) for labels in self.strata.values()])
        return stratum_at(self.strata, at)

    def whole(self, schedule: int = 0) -> Batch:
        """Give all the strata of a schedule, yet to be split."""
        rates, first = self.schedules[schedule], int(self.entries.min())
        bounds = self.highest[schedule], self.peak
        return Batch(self.plan, rates, *bounds, first, self.place)

    def batches(self) -> Iterator[Batch]:
        return self.whole().split()


#: Fills results by name. It may give the table's ``e``, which saves the check some work.
Fill = Callable[[Block, dict[str, np.ndarray]], np.ndarray | None]


@dataclass(frozen=True)
class _Task:
    """Check a block, allocate its results and fill them."""

    fill: Fill
    plan: Plan
    strata: tuple[Hashable, ...]
    shapes: dict[str, tuple[int, ...]]  # -1 stands for the block's entry ages
    schedules: int
    checked: bool

    def __call__(self, entries: np.ndarray, *arrays: np.ndarray) -> dict[str, np.ndarray]:
        with relayed():
            return self._run(entries, arrays)

    def _run(self, entries: np.ndarray, arrays: tuple[np.ndarray, ...]) -> dict[str, np.ndarray]:
        strata = dict(zip(self.strata, arrays, strict=False))
        arrays = arrays[len(strata) :]
        shape = tuple(len(labels) for labels in strata.values())

        def flat(array: np.ndarray) -> np.ndarray:
            return array.reshape(math.prod(shape), *array.shape[len(shape) :])

        schedules, highest, peaks = [], [], []
        for at in range(0, 2 * self.schedules, 2):
            values, own = clean(
                arrays[at], self.plan.labels, strata, self.plan.needed, arrays[at + 1]
            )
            peaks.append(own.max(axis=0).max(axis=0))
            check_limits(self.plan, values, peaks[-1], strata)
            highest.append(own)
            schedules.append(flat(values))
        extras = [flat(array) for array in arrays[2 * self.schedules :]]
        results = {
            name: allocate(shape + tuple(len(entries) if size < 0 else size for size in sizes))
            for name, sizes in self.shapes.items()
        }
        block = Block(self.plan, schedules, highest, np.max(peaks, axis=0), extras, entries, strata)
        e = self.fill(block, {name: flat(array) for name, array in results.items()})
        for at in range(self.schedules if self.checked else 0):
            check_accuracy(block.whole(at), entries, e)
        return results


def over_strata(
    fill: Fill,
    plan: Plan,
    schedules: Sequence[xr.DataArray],
    variables: Mapping[str, Variable],
    *,
    extras: Sequence[xr.DataArray] = (),
    coords: Mapping[str, Any] | None = None,
    chunks: Chunks = None,
    checked: bool = True,
) -> xr.Dataset:
    """Run `fill` on blocks of strata and entry ages, now or lazily, and label its results.

    `schedules` are standard, and `extras` have their strata first. All are broadcast over each
    other's strata, whose labels must already agree. `coords` labels the variables' dimensions,
    beside ``entry_age``, ``origin``, ``state`` and ``destination``; it may also give other
    coordinates as ``(dims, values)``. An approximate model is `checked` against the exact one.
    """
    inputs = [*schedules, *extras]
    strata: Strata = {}
    for array in inputs:
        strata = {**strata, **{d: v for d, v in strata_labels(array).items() if d not in strata}}
    live, states = label_array(plan.labels.live), label_array(plan.labels.states)
    labels = {"entry_age": plan.entry_ages, "origin": live, "state": live, "destination": states}
    labels = {**labels, **(coords or {})}
    labels = {dim: labels[dim] for variable in variables.values() for dim in variable.dims}
    named = {name for array in inputs for name in (*array.dims, *array.coords)}
    for name in (named - {*SCHEDULE_DIMS}) & {*labels, *variables}:
        raise InputError(
            f"The stratum {show(name)} has the name of a part of the result.",
            "Rename it with {}.",
            Code(f".rename({{{show(name)}: ...}})"),
        )

    shapes = {
        name: tuple(
            -1 if dim == "entry_age" and "entry_age" not in (coords or {}) else len(labels[dim])
            for dim in v.dims
        )
        for name, v in variables.items()
    }
    task = _Task(fill, plan, tuple(strata), shapes, len(schedules), checked)
    per_stratum = 8 * sum(math.prod(len(labels[d]) for d in v.dims) for v in variables.values())
    sizes = {dim: len(values) for dim, values in strata.items()}
    if chunks is None and all(isinstance(array.data, np.ndarray) for array in inputs):
        check_fits(
            per_stratum * math.prod(sizes.values()),
            "This result",
            Remedy(
                "Ask for less with {entry_age}, {variables} or a longer {step}, or pass {chunks} "
                "and write it with save.",
                chunks="auto",
            ),
        )
        arrays = [_spread(array, sizes).values for array in inputs]
        results = task(plan.entries, *strata.values(), *_with_masks(arrays, inputs, len(schedules)))
    else:
        split = all(-1 in shape for shape in shapes.values())
        layout = _choose_chunks(chunks, inputs, sizes, len(plan.entries), split, per_stratum)
        results = _lazily(task, inputs, strata, layout)

    data = {
        name: ((*strata, *v.dims), results[name], describe(v.long_name, v.units))
        for name, v in variables.items()
    }
    own = {dim: (dim, values) for dim, values in labels.items()}
    for name, given in (coords or {}).items():
        if isinstance(given, tuple) and set(given[0]) <= set(labels):
            own[name] = given
    labelled = coordinates(own, *inputs)
    # After a selection, only these tell which states were there, and which of them are absorbing.
    kinds = {"live": plan.labels.live, "absorbing": plan.labels.states[plan.live :]}
    for dim in {"state", "destination"} & labels.keys():
        labelled.variables[dim].attrs |= {k: json.dumps(v, default=str) for k, v in kinds.items()}
    return guarded(xr.Dataset(data, coords=labelled))


def _spread(array: xr.DataArray, sizes: dict[Hashable, int]) -> xr.Variable:
    own = {dim: size for dim, size in array.sizes.items() if dim not in sizes}
    whole = array.dims[: len(sizes)] == tuple(sizes)
    return array.variable if whole else array.variable.set_dims(sizes | own)


def _with_masks(arrays: list[Any], inputs: list[xr.DataArray], schedules: int) -> list[Any]:
    """Put after each schedule the mask of its impossible moves, which all blocks share."""
    result = []
    for at, (array, source) in enumerate(zip(arrays, inputs, strict=True)):
        result.append(array)
        if at < schedules:
            result.append(never_listed(source.data))
    return result


def check_chunks(chunks: Chunks, dims: list[Hashable]) -> None:
    """Refuse anything but ``"auto"`` or a mapping over some of `dims`."""
    if not isinstance(chunks, Mapping):
        check_choice("chunks (it can also be a mapping):", chunks, ["auto"])
        return
    for dim in chunks:
        check_choice("dimension to chunk:", dim, dims)


def _choose_chunks(
    chunks: Chunks,
    inputs: list[xr.DataArray],
    sizes: dict[Hashable, int],
    entries: int,
    split: bool,
    per_stratum: int,
) -> dict[Hashable, tuple[int, ...]]:
    """Give the chunks of each stratum dimension, then of ``entry_age``."""
    from dask.array.core import normalize_chunks

    check_chunks(chunks or "auto", [*sizes, *["entry_age"] * split])
    given_sizes = chunks.items() if isinstance(chunks, Mapping) else ()
    asked = {dim: size for dim, size in given_sizes if size != "auto"}

    def cut(dim: Hashable, length: int) -> tuple[int, ...]:
        try:
            (pieces,) = normalize_chunks((asked[dim],), (length,))
        except (TypeError, ValueError, ZeroDivisionError):
            pieces = ()
        if not pieces or min(pieces) < 1:
            raise InputError(
                f"The chunk size {show(asked[dim])} for {show(dim)} is not usable.",
                "Give a whole number above 0, or -1 for the whole dimension.",
            )
        return pieces

    def evenly(pieces: Sequence[int], most: int) -> tuple[int, ...]:
        steps = [-(-piece // -(-piece // most)) for piece in pieces]
        return tuple(
            min(s, p - at) for p, s in zip(pieces, steps, strict=True) for at in range(0, p, s)
        )

    # Whole strata are best: each block of entry ages works out the same steps again.
    if "entry_age" in asked:
        by_entry = cut("entry_age", entries)
    else:
        most = max(1, BLOCK_BYTES * entries // per_stratum) if split else entries
        by_entry = evenly([entries], most)
    result_bytes = per_stratum * max(by_entry) // entries
    input_bytes = 8 * math.prod(inputs[0].shape[-4:])
    layout = {dim: cut(dim, sizes[dim]) for dim in sizes if dim in asked}
    room = BLOCK_BYTES // max(result_bytes, 8 * input_bytes) // math.prod(map(max, layout.values()))
    for dim in reversed([dim for dim in sizes if dim not in asked]):
        given = next((a.chunksizes[dim] for a in inputs if a.chunks and dim in a.dims), None)
        layout[dim] = evenly(given or [sizes[dim]], max(room, 1))
        room //= max(layout[dim])
    return {**{dim: layout[dim] for dim in sizes}, "entry_age": by_entry}


def _lazily(
    task: _Task, inputs: list[xr.DataArray], strata: Strata, layout: dict[Hashable, tuple[int, ...]]
) -> dict[str, Any]:
    """Build one task a block, which gives all variables, and one for each variable to pick."""
    import dask.array as da

    index = [f"s{at}" for at in range(len(strata))]
    sizes = {dim: len(labels) for dim, labels in strata.items()}
    arguments: list[Any] = [da.from_array(task.plan.entries, (layout["entry_age"],)), ["entry"]]
    for name, (dim, labels) in zip(index, strata.items(), strict=True):
        arguments += [da.from_array(labels, (layout[dim],)), [name]]

    arrays = []
    for array in inputs:
        pieces = tuple(layout[dim] if dim in strata else -1 for dim in array.dims)
        data = array.data.rechunk(pieces) if array.chunks else da.from_array(array.data, pieces)
        spread = _spread(array.copy(deep=False, data=data), sizes)
        arrays.append(spread.data.rechunk({at: layout[dim] for at, dim in enumerate(strata)}))
    for at, array in enumerate(_with_masks(arrays, inputs, task.schedules)):
        is_mask = array.dtype == bool
        array = da.asarray(array).rechunk(-1) if is_mask else array
        leading = [] if is_mask else index
        arguments += [array, leading + [f"c{at}_{i}" for i in range(array.ndim - len(leading))]]

    order = [*index, "entry"]
    blocks = da.blockwise(
        task,
        order,
        *arguments,
        concatenate=True,
        align_arrays=False,
        token=task.plan.model,
        meta=np.empty((0,) * len(order), dtype=object),
    )
    results = {}
    for name, shape in task.shapes.items():
        own = ["entry" if size < 0 else f"v{at}" for at, size in enumerate(shape)]
        results[name] = da.blockwise(
            _pick,
            index + own,
            blocks,
            order,
            name,
            None,
            new_axes={dim: size for dim, size in zip(own, shape, strict=True) if size >= 0},
            align_arrays=False,
            token=f"pick-{name}",
            meta=np.empty((0,) * (len(index) + len(own))),
        )
    return results


def _pick(results: Any, name: str) -> np.ndarray:
    # A variable with no entry_age is handed its one block in a list.
    return (results[0] if isinstance(results, list) else results)[name]
