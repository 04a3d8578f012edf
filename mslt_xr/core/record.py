"""The record of what a schedule means: rates or probabilities, their step, where the ages end.

Arithmetic drops an array's name and often its attributes, but keeps its coordinates. So the record
is kept on the coordinates, twice: as attributes, which netCDF stores, and in ``encoding``, which
outlives ``xr.where`` and ``drop_attrs``. Neither shows in a DataFrame or takes part in a join, as
a coordinate of its own would. Only pandas loses both.
"""

import math
import sys
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .fingerprint import Fingerprint
from .remedies import Code
from .schema import AGE_END

RATE, PROBABILITY = "rate", "probability"
#: The attribute, of the array as well as its coordinates, that tells of probabilities.
KIND = "mslt_xr_kind"
#: The key in the array's own ``encoding``, which selection keeps and any calculation drops.
UNCHANGED = "mslt_xr_unchanged"
#: `Record.step` of probabilities whose durations did not show what step they cover.
UNCLEAR = 0.0

#: The coordinates that carry the record. Those that a factor is least likely to share come first.
_CARRIERS = ("origin", "destination", "duration", "age", "entry_age", AGE_END)
_ENCODING = "mslt_xr_marks"
_STEP, _LIMIT = "mslt_xr_step", "mslt_xr_duration_limit"
_OPEN_FROM, _WEIGHTS = "mslt_xr_open_from", "mslt_xr_weights"
_ATTRIBUTES = (KIND, _STEP, _LIMIT, _OPEN_FROM, _WEIGHTS)


class Record(NamedTuple):
    """What was known of a schedule when it was last read or stated. None is unknown."""

    kind: str | None = None
    step: float | None = None  # the years that each probability covered
    last_age: tuple[float, float] | None = None  # the bounds of the last age interval
    duration_limit: float | None = None  # where a select table's last duration ends; inf if open
    weights: str | None = None
    durations: int = 0  # how many intervals of duration it had
    fingerprint: Fingerprint | None = None

    def attributes(self) -> dict[str, Any]:
        """Give the part that a file keeps.

        Rates and a closed last age are the default and get none, so that the pieces of a schedule
        have no attributes that conflict.
        """
        is_open = self.last_age is not None and math.isinf(self.last_age[1])
        attrs = {
            KIND: self.kind if self.kind == PROBABILITY else None,
            _STEP: self.step,
            _LIMIT: self.duration_limit,
            _OPEN_FROM: self.last_age[0] if self.last_age and is_open else None,
            _WEIGHTS: self.weights,
        }
        return {name: value for name, value in attrs.items() if value is not None}


def read_record(data: xr.DataArray | xr.Dataset) -> Record:
    """Find the record on the first coordinate that has kept it."""
    coords = data.coords.variables
    for variable in (coords[name] for name in _CARRIERS if name in coords):
        if _ENCODING in variable.encoding:
            return variable.encoding[_ENCODING]
        if any(name in variable.attrs for name in _ATTRIBUTES):
            return _from_attributes(variable.attrs)
    return Record()


def _from_attributes(attrs: Mapping[Hashable, Any]) -> Record:
    def number(name: str) -> float | None:
        value = attrs.get(name)
        usable = isinstance(value, int | float | np.number) and value >= 0
        return float(attrs[name]) if usable else None

    open_from = number(_OPEN_FROM)
    return Record(
        kind=PROBABILITY if str(attrs.get(KIND)) == PROBABILITY else None,
        step=number(_STEP),
        last_age=None if open_from is None else (open_from, math.inf),
        duration_limit=number(_LIMIT),
        weights=str(attrs[_WEIGHTS]) if _WEIGHTS in attrs else None,
    )


def write_record(data: xr.DataArray | xr.Dataset, record: Record) -> None:
    """Replace the record in place, on an object whose coordinates are not shared."""
    coords, stored = data.coords.variables, record.attributes()
    for variable in (coords[name] for name in _CARRIERS if name in coords):
        others = {name: value for name, value in variable.attrs.items() if name not in _ATTRIBUTES}
        variable.attrs = others | stored
        variable.encoding = variable.encoding | {_ENCODING: record}
    if isinstance(data, xr.DataArray):
        data.attrs.pop(KIND, None)
        data.attrs.update({KIND: PROBABILITY} if record.kind == PROBABILITY else {})
        data.encoding[UNCHANGED] = 1


def stating(**option: Any) -> Code:
    """Word the call of `as_schedule` that states one option, and the command's flag for it."""
    ((name, value),) = option.items()
    typed = f'"{value}"' if isinstance(value, str) else value
    flag = "covers" if name == "step" else name.replace("_", "-")
    return Code(f"mx.as_schedule(schedule, {name}={typed})", f"--{flag} {value}")


def came_with_schedule(variable: xr.Variable) -> bool:
    """Tell a coordinate that came with a schedule from one that the user made."""
    return _ENCODING in variable.encoding or "long_name" in variable.attrs


def durations_before(durations: xr.Variable) -> int:
    """Count the durations of the schedule that a coordinate came with; 0 if it came with none."""
    return durations.encoding.get(_ENCODING, Record()).durations


def read_here(labels: xr.Variable) -> np.ndarray:
    """Read labels that ``.chunk()`` has wrapped, without starting the user's scheduler."""
    cluster = sys.modules.get("distributed")
    if labels.chunks is None or (cluster and cluster.futures_of(labels.data)):
        return labels.values
    return labels.compute(scheduler="synchronous").values


def extremes(labels: xr.Variable, dim: str) -> tuple[np.ndarray, np.ndarray]:
    """Give a coordinate's least and greatest value at each place along `dim`, skipping NaN.

    Stacking, joining and pandas spread a coordinate over other dimensions. Where the two agree,
    nothing was lost.
    """
    values = read_here(labels).astype(float)
    values = np.moveaxis(values, labels.dims.index(dim), 0) if dim in labels.dims else values[None]
    rows = values.reshape(len(values), -1)
    return np.fmin.reduce(rows, axis=1), np.fmax.reduce(rows, axis=1)
