"""A table's expectancies as text, for the command line."""

import json
import math
from typing import Any

import numpy as np
import xarray as xr

from ..core.errors import InputError, check_choice, in_stratum, show
from ..core.schema import RECIPE, SCHEDULE_DIMS

_MOST_STRATA = 6


def select(table: xr.Dataset, selection: list[tuple[str, str]]) -> xr.Dataset:
    """Keep the labels typed as ``(dimension, label)``. A dimension with one label is dropped."""
    for dim in dict(selection):
        check_choice("dimension to select:", dim, list(table.dims))
        labels = table[dim].values
        found = [find_label(text, labels, dim) for name, text in selection if name == dim]
        table = table.isel({dim: found if len(found) > 1 or dim in SCHEDULE_DIMS else found[0]})
    return table


def find_label(text: str, labels: Any, what: str) -> int:
    """Give the position of a label that was typed as text, whatever its own type."""
    spellings = [{str(label), show(label)} for label in labels]
    for at, spelling in enumerate(spellings):
        if text in spelling:
            return at
    check_choice(what, text, [label if isinstance(label, str) else show(label) for label in labels])
    raise InputError(f"Unknown {what} {show(text)}.")


def header(table: xr.Dataset) -> str:
    """Say what an archive holds."""
    options = json.loads(table.attrs.get("options", "{}"))
    options.pop("variables", None)
    lines = {
        "Model": table.attrs.get("model", "none recorded"),
        "Options": ", ".join(f"{name}={value!r}" for name, value in options.items() if value != []),
        "Dimensions": ", ".join(f"{dim} ({size})" for dim, size in table.sizes.items()),
        "Variables": ", ".join(map(str, table.data_vars)),
        "Schedule": "stored" if RECIPE in table.encoding else "not stored",
    }
    return "\n".join(f"{name + ':':<12}{_printable(text)}" for name, text in lines.items() if text)


def expectancies(table: xr.Dataset) -> str:
    """Tabulate ``e`` at the first age, for the first few strata."""
    if "e" not in table or not {"destination", "state"} & set(table.e.dims):
        return "There are no expectancies by state in this file."
    e = table.e
    age, across = ("age", "state") if "state" in e.dims else ("entry_age", "destination")
    e = e.isel({age: 0}, missing_dims="ignore")
    strata = [dim for dim in e.dims if dim not in (across, "origin", "time_in_state")]
    shape = [e.sizes[dim] for dim in strata]
    parts = []
    for at, _ in zip(np.ndindex(*shape), range(_MOST_STRATA), strict=False):
        one = e.isel(dict(zip(strata, at, strict=True))).compute()
        one = one.sum("time_in_state") if "time_in_state" in one.dims else one
        rows = one.origin.values.reshape(-1).tolist() if "origin" in one.coords else ["all"]
        values = one.transpose(..., across).values.reshape(len(rows), -1)
        shown = [i for i, s in enumerate(one[across].values) if s in rows or values[:, i].any()]
        cells = [["from", *(one[across].values[i] for i in shown), "total"]]
        for label, row in zip(rows, values, strict=True):
            cells.append([label, *(f"{value:.3f}" for value in (*row[shown], row.sum()))])
        if "statistic" in one.coords:  # percentiles do not add up
            cells = [row[:-1] for row in cells]
        place = in_stratum({dim: e[dim].values[i] for dim, i in zip(strata, at, strict=True)})
        start = f" from age {show(one[age].item())}" if age in one.coords else ""
        parts.append(f"Expected years by state{start}{_extent(table)}{place}\n{_columns(cells)}")
    if (rest := math.prod(shape) - _MOST_STRATA) > 0:
        parts.append(f"{rest:,} more strata. Choose with: mslt-xr show FILE --select NAME=LABEL")
    return "\n\n".join(parts)


def _extent(table: xr.Dataset) -> str:
    if table.attrs.get("open_ended", 1):
        return ""
    return f" to {show(json.loads(table.attrs['age_bounds'])[-1])}"


def _columns(cells: list[list[Any]]) -> str:
    texts = [[_printable(cell) for cell in row] for row in cells]
    first, *widths = (max(map(len, column)) for column in zip(*texts, strict=True))
    return "\n".join(
        "  ".join([label.ljust(first), *map(str.rjust, rest, widths)]) for label, *rest in texts
    )


def _printable(value: Any) -> str:
    """Keep a label's control characters from acting on the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))
