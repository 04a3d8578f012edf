"""A short account of what a schedule or counts hold, and of how a file was understood."""

import json
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import Labels, strata_labels
from ..core.errors import listing, show
from ..core.meaning import weighted_by
from ..core.schedule import Schedule, standardise

#: The key in the values' ``encoding``, which xarray neither compares nor writes to a file.
_RECORD = "mslt_xr_columns"


def record_columns(data: Schedule, source: str, uses: Mapping[str, str | None]) -> Schedule:
    """Keep each column's use with freshly read data, for as long as that is unchanged."""
    record = {"source": source, "uses": dict(uses), "fingerprint": _fingerprint(data)}
    _arrays(data)[0].encoding[_RECORD] = json.dumps(record)
    return data


def sections(data: Schedule) -> dict[str, dict[str, str]]:
    """Give the account as facts under headings. Lazy values are not computed."""
    schedule = standardise(data)
    labels = Labels.of(schedule)
    strata = strata_labels(schedule)
    facts = {
        "Kind": _kind(data, labels),
        "Live states": listing(labels.live),
        "Absorbing states": listing(labels.states[len(labels.live) :]) or "none",
        "Ages at entry" if labels.select else "Ages": _ages(labels),
        "Durations": _durations(labels),
        "Strata": "; ".join(f"{dim}: {listing(strata[dim], 4)}" for dim in strata) or "none",
    }
    record = json.loads(_arrays(data)[0].encoding.get(_RECORD, "{}"))
    if record.get("fingerprint") is None or record["fingerprint"] != _fingerprint(data):
        return {"Schedule": facts}
    headers: dict[str, list[str]] = {}
    for header, use in record["uses"].items():
        headers.setdefault(use or "not used", []).append(header)
    columns = {_some(names): use for use, names in headers.items()}
    return {"Schedule": facts, f"Columns of {record['source']}": columns}


def _some(headers: list[str]) -> str:
    if len(headers) > 10:
        return f"{headers[0]}, {headers[1]} ... {headers[-1]} ({len(headers)} columns)"
    return ", ".join(headers)


def _is_counts(data: Schedule) -> bool:
    return isinstance(data, xr.Dataset) and {"events", "exposure"} <= set(data.data_vars)


def _arrays(data: Schedule) -> list[xr.Variable]:
    if isinstance(data, xr.DataArray):
        return [data.variable]
    names = ["events", "exposure"] if _is_counts(data) else list(data.data_vars)
    return [data.variables[name] for name in names]


def _fingerprint(data: Schedule) -> int:
    """Digest the name, the labels and the values; for lazy values, the name of their graph."""
    labels: Any = {
        name: coord.values.tolist() for name, coord in data.coords.items() if not coord.chunks
    }
    digest = zlib.crc32(
        repr((data.name if isinstance(data, xr.DataArray) else "", labels)).encode()
    )
    for array in _arrays(data):
        values = array.data.name.encode() if array.chunks else np.ascontiguousarray(array.data).data
        digest = zlib.crc32(values, digest)
    return digest


def _kind(data: Schedule, labels: Labels) -> str:
    weights = weighted_by(data)
    weighted = f", weighted by {show(weights)}" if weights else ""
    if _is_counts(data):
        return f"counts of moves, and person-years at risk{weighted}"
    if not labels.probability:
        return f"rates per person-year{weighted}"
    if labels.step:
        return f"probabilities, each over {_length(labels.step)}{weighted}"
    if len(labels.durations) == 1:
        return f"probabilities, each over its age interval{weighted}"
    return f"probabilities, each over one step{weighted}"


def _length(years: float) -> str:
    units = [(1, "year"), (12, "month"), (52, "week"), (365, "day")]
    for per_year, unit in units:
        if abs((count := round(years * per_year)) - years * per_year) < 1e-6:
            return f"{count} {unit}{'s' * (count != 1)}"
    return f"{show(years)} years"


def _ages(labels: Labels) -> str:
    ages, ends = labels.ages, labels.age_ends
    if len(ages) == 1 and np.isinf(ends[0]):
        return "all, in one open interval" if ages[0] == 0 else f"{show(ages[0])} and over"
    widths = np.unique((ends - ages)[np.isfinite(ends)].round(9))
    size = _length(widths[0]) + (f" to {_length(widths[-1])}" if len(widths) > 1 else "")
    text = f"{len(ages)} interval{'s' * (len(ages) > 1)} of {size} from {show(ages[0])}"
    if np.isinf(ends[-1]):
        return f"{text}; the last, from {show(ages[-1])}, is open"
    later = "" if labels.select else ", so later years are not counted"
    return f"{text}; closed at {show(ends[-1])}{later}"


def _durations(labels: Labels) -> str:
    if len(labels.durations) == 1:
        return "none: the time in a state does not matter"
    limit = labels.duration_limit
    end = "is open" if limit is None or np.isinf(limit) else f"ends at {_length(limit)}"
    first, last = _length(labels.durations[1]), _length(labels.durations[-1])
    count = len(labels.durations)
    return f"{count} intervals; the first is {first} wide, and the last, from {last}, {end}"
