"""Running a function of plain arrays over all strata, a few at a time, now or lazily."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import Labels, Strata, clean, first_cell, never_listed
from ..core.errors import InputError, in_stratum, listing, show
from ..core.memory import check_fits
from ..core.relay import relayed
from ..core.remedies import Remedy
from ..core.schedule import Chunks
from ..engine.bridge import BLOCK_BYTES, check_chunks
from .lattice import Arrays

#: The strata that are run together hold about this many rates of one period. More would leave the
#: processor's cache, and fewer would leave the time to Python.
_RATES_TOGETHER = 150_000

#: Takes checked arrays with a first axis of strata, and a function that gives a stratum's labels.
Function = Callable[[Arrays, Callable[[int], dict[Hashable, Any]]], Arrays]


@dataclass(frozen=True)
class _Task:
    """Check and run the strata of one block. It takes the inputs, their positions and a mask."""

    function: Function
    labels: Labels
    strata: Strata
    axes: dict[str, Strata]  # the labels of each input's own dimensions
    shapes: dict[str, tuple[int, ...]]

    def __call__(self, impossible: np.ndarray, *arrays: np.ndarray) -> Any:
        inputs, positions = arrays[: len(self.axes)], arrays[len(self.axes) :]
        shape = np.broadcast_shapes((1,) * bool(not positions), *(own.shape for own in positions))
        results = {name: np.empty((math.prod(shape), *own)) for name, own in self.shapes.items()}
        places = [np.broadcast_to(own, shape).ravel() for own in positions]
        rates = {dim: len(labels) for dim, labels in self.axes["rates"].items() if dim != "year"}
        together = max(1, _RATES_TOGETHER // math.prod(rates.values()))
        with relayed():
            for first in range(0, math.prod(shape), together):
                some = np.arange(first, min(first + together, math.prod(shape)))

                def labels_of(at: int, some: np.ndarray = some) -> dict[Hashable, Any]:
                    own = zip(self.strata.items(), places, strict=True)
                    return {dim: labels[place[some[at]]] for (dim, labels), place in own}

                batch = {}
                for (name, axes), array in zip(self.axes.items(), inputs, strict=True):
                    whole = np.broadcast_to(array, (*shape, *array.shape[array.ndim - len(axes) :]))
                    picked = (whole[np.unravel_index(at, shape)] for at in some)
                    checked = [
                        self._checked(name, own, labels_of(at), impossible)
                        for at, own in enumerate(picked)
                    ]
                    batch[name] = np.stack(checked) if len(some) > 1 else checked[0][None]
                for name, values in self.function(batch, labels_of).items():
                    if name in results:
                        results[name][some] = values
        shaped = [own.reshape(shape[: len(positions)] + own.shape[1:]) for own in results.values()]
        return tuple(shaped) if len(shaped) > 1 else shaped[0]

    def _checked(
        self, name: str, values: np.ndarray, stratum: dict[Hashable, Any], impossible: np.ndarray
    ) -> np.ndarray:
        axes = self.axes[name]
        if name == "rates":
            strata: Strata = {
                dim: np.array([label], dtype=object) for dim, label in stratum.items()
            }
            strata |= {dim: own for dim, own in [*axes.items()][:-4] if own[0] is not None}
            block = values.reshape(*map(len, strata.values()), *values.shape[-4:])
            needed, mask = self.labels.within_reach(), impossible.reshape(values.shape[-2:])
            return clean(block, self.labels, strata, needed, mask)[0].reshape(values.shape)
        if (bad := ~np.isfinite(values) | ((values < 0) & (name != "migration"))).any():
            cell = first_cell(bad)
            labels = {dim: axes[dim][at] for dim, at in zip(axes, cell, strict=True)}
            place = in_stratum(stratum | {d: at for d, at in labels.items() if at is not None})
            raise InputError(
                f"{name}{place} is {show(values[cell])}.",
                "Give a number{}.",
                " that is 0 or more" * (name != "migration"),
            )
        return values


def over_strata(
    function: Function,
    labels: Labels,
    inputs: Mapping[str, tuple[xr.DataArray, list[str]]],
    outputs: Mapping[str, Mapping[str, int]],
    chunks: Chunks,
) -> dict[str, xr.DataArray]:
    """Give `outputs`, by their own dimensions and sizes, for every stratum of the `inputs`.

    Each input comes with its own dimensions, which are added where it lacks them. The rest are
    strata, whose labels must agree.
    """
    arrays, own_dims = [], [[f"{name} {dim}" for dim in dims] for name, (_, dims) in inputs.items()]
    axes: dict[str, Strata] = {}
    strata: dict[Hashable, xr.DataArray] = {}
    for name, (array, dims) in inputs.items():
        array = array.expand_dims([dim for dim in dims if dim not in array.dims])
        axes[name] = {
            dim: array[dim].values if dim in array.coords else np.full(array.sizes[dim], None)
            for dim in dims
        }
        outdated = [
            key
            for key, coord in array.coords.items()
            if {*coord.dims} & {*dims} or key in ("year", "age")
        ]
        array = array.drop_vars(outdated).rename({dim: f"{name} {dim}" for dim in dims})
        arrays.append(array)
        for dim in [dim for dim in array.dims if dim not in own_dims[len(arrays) - 1]]:
            strata.setdefault(dim, array[dim])
    sizes = {dim: size for own in outputs.values() for dim, size in own.items()}
    if taken := strata.keys() & {*sizes, *outputs}:
        raise InputError(
            f"The stratum {listing(taken)} has the name of a part of the result.",
            "Rename it, or select one of its labels.",
        )
    impossible = xr.DataArray(
        never_listed(
            inputs["rates"][0].transpose(..., "age", "duration", "origin", "destination").data
        ),
        dims=["from", "to"],
    )
    positions = [xr.DataArray(np.arange(own.size), dims=[dim]) for dim, own in strata.items()]

    result_size = 8 * sum(math.prod(own.values()) for own in outputs.values())
    if chunks is None and not any(array.chunks for array in arrays):
        way = "Ask for less with {variables}, or pass {chunks} and write it with {save()}."
        check_fits(
            result_size * math.prod(own.size for own in strata.values()),
            "This result",
            Remedy(way, chunks="auto"),
        )
    else:
        largest = max(result_size, 8 * math.prod(map(len, axes["rates"].values())))
        layout = _layout(chunks, {dim: own.size for dim, own in strata.items()}, largest)
        impossible, *rest = (
            own.chunk({dim: layout.get(dim, -1) for dim in own.dims})
            for own in (impossible, *arrays, *positions)
        )
        arrays, positions = rest[: len(arrays)], rest[len(arrays) :]

    shapes = {name: tuple(own.values()) for name, own in outputs.items()}
    by_stratum = {dim: own.values for dim, own in strata.items()}
    results = xr.apply_ufunc(
        _Task(function, replace(labels, fingerprint=None), by_stratum, axes, shapes),
        impossible,
        *arrays,
        *positions,
        input_core_dims=[["from", "to"], *own_dims, *[[]] * len(positions)],
        output_core_dims=[list(own) for own in outputs.values()],
        dask="parallelized",
        dask_gufunc_kwargs={"output_sizes": sizes},
        output_dtypes=[float] * len(outputs),
        keep_attrs=False,
    )
    return dict(zip(outputs, results if len(outputs) > 1 else [results], strict=True))


def _layout(chunks: Chunks, sizes: dict[Hashable, int], bytes_each: int) -> dict[Hashable, Any]:
    """Give the chunks of each stratum: those asked for, and otherwise what fills a block."""
    check_chunks(chunks or "auto", list(sizes))
    layout = dict(chunks) if isinstance(chunks, Mapping) else {}
    room = BLOCK_BYTES // 2 // bytes_each
    for dim in reversed([dim for dim in sizes if layout.get(dim, "auto") == "auto"]):
        layout[dim] = min(max(room, 1), sizes[dim])
        room //= layout[dim]
    return layout
