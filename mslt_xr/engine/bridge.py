"""The one bridge between labelled arrays and the functions that work on plain blocks."""

import json
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import Strata, never_listed, strata_labels
from ..core.errors import InputError, check_choice, show
from ..core.lazy import guarded
from ..core.memory import check_fits
from ..core.remedies import Code, Remedy
from ..core.schedule import Chunks, coordinates, label_array
from ..core.schema import SCHEDULE_DIMS, Variable, describe
from .plan import Plan
from .task import Block as Block
from .task import Fill, Task

#: The size that ``chunks="auto"`` aims at, for a block's results or its input.
BLOCK_BYTES = 64 * 2**20
_VARIANT = "variant of the option"


def over_strata(
    fill: Fill,
    plan: Plan,
    schedules: Sequence[xr.DataArray],
    variables: Mapping[str, Variable],
    *,
    extras: Sequence[xr.DataArray] = (),
    shared: int = 0,
    coords: Mapping[str, Any] | None = None,
    chunks: Chunks = None,
    check: Fill | bool = True,
) -> xr.Dataset:
    """Run `fill` on blocks of strata and entry ages, now or lazily, and label its results.

    `schedules` are standard, and `extras` have their strata first. All are broadcast over each
    other's strata, whose labels must already agree. `coords` labels the variables' dimensions,
    beside ``entry_age``, ``origin``, ``state`` and ``destination``; it may also give other
    coordinates as ``(dims, values)``.

    The first so many extras are `shared`: the strata that they alone have are their *variants*,
    which `fill` gets as the second axis of those extras and of its results.

    An approximate model gets a `check` against the exact one. That may be a cheaper `fill`, of
    only some of the variables.
    """
    inputs = [*schedules, *extras]
    strata: Strata = {}
    for array in inputs:
        strata = {**strata, **{d: v for d, v in strata_labels(array).items() if d not in strata}}
    order, solved = [*strata], {dim for own in (*schedules, *extras[shared:]) for dim in own.dims}
    solved |= {*chunks} if isinstance(chunks, Mapping) else set()
    variants = {dim: len(strata.pop(dim)) for dim in order if dim not in solved}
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

    sources = inputs
    inputs = [
        *schedules,
        *(_by_variant(own, variants) for own in extras[:shared]),
        *extras[shared:],
    ]
    lengths = {dim: len(own) for dim, own in labels.items()}
    per_stratum = 8 * sum(math.prod(lengths[dim] for dim in v.dims) for v in variables.values())
    per_stratum *= math.prod(variants.values())
    lengths |= {} if "entry_age" in (coords or {}) else {"entry_age": -1}
    shapes = {
        name: (*variants.values(), *(lengths[dim] for dim in v.dims))
        for name, v in variables.items()
    }
    task = Task(
        fill, check, plan, tuple(strata), len(schedules), bool(shared), shapes, variables, labels
    )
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
        results = task(
            np.arange(len(plan.entry_ages)),
            *strata.values(),
            *_with_masks(arrays, inputs, len(schedules)),
        )
    else:
        split = all(-1 in shape for shape in shapes.values())
        layout = _choose_chunks(chunks, inputs, sizes, len(plan.entry_ages), split, per_stratum)
        results = _lazily(task, inputs, strata, layout)

    data = {}
    for name, v in variables.items():
        attrs = describe(v.long_name, v.units)
        variable = xr.Variable((*strata, *variants, *v.dims), results[name], attrs)
        data[name] = variable.transpose(*order, ...) if variants else variable
    own = {dim: (dim, values) for dim, values in labels.items()}
    for name, given in (coords or {}).items():
        if isinstance(given, tuple) and set(given[0]) <= set(labels):
            own[name] = given
    labelled = coordinates(own, *sources)
    # After a selection, only these tell which states were there, and which of them are absorbing.
    kinds = {"live": plan.labels.live, "absorbing": plan.labels.states[plan.live :]}
    for dim in {"state", "destination"} & labels.keys():
        labelled.variables[dim].attrs |= {k: json.dumps(v, default=str) for k, v in kinds.items()}
    return guarded(xr.Dataset(data, coords=labelled))


def _by_variant(array: xr.DataArray, variants: dict[Hashable, int]) -> xr.DataArray:
    """Join an option's variants into one dimension, after its other strata."""
    before = {dim: array.sizes[dim] for dim in strata_labels(array) if dim not in variants}
    after = {dim: size for dim, size in array.sizes.items() if dim in SCHEDULE_DIMS}
    values = array.variable.set_dims(before | variants | after).values
    return xr.DataArray(
        values.reshape(*before.values(), -1, *after.values()), dims=[*before, _VARIANT, *after]
    )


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
    task: Task, inputs: list[xr.DataArray], strata: Strata, layout: dict[Hashable, tuple[int, ...]]
) -> dict[str, Any]:
    """Build one task a block, which gives all variables, and one for each variable to pick."""
    import dask.array as da

    index = [f"s{at}" for at in range(len(strata))]
    sizes = {dim: len(labels) for dim, labels in strata.items()}
    arguments: list[Any] = [
        da.from_array(np.arange(len(task.plan.entry_ages)), (layout["entry_age"],)),
        ["entry"],
    ]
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
