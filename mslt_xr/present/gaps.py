"""A paper's tables of gaps: groups against a reference, and the parts of one gap."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.errors import InputError, show
from ..core.schema import NOTE
from ..fitting.intervals import DRAW
from ..plot.parts.bands import interval_name, with_bounds
from ..plot.parts.data import CONTRASTED, in_years, reference_of, state_dim
from ..plot.parts.moves import kinds_of_moves, part_of
from ..plot.parts.words import Words, quantity
from .frames import COLUMN, frame_of, source_of
from .years import Ages, age_of, extent


def contrast_table(
    result: Any, estimate: Any, age: Ages, decimals: int | None, words: Words
) -> pd.DataFrame:
    """Give a row for each group, then each one's gap from the reference, with its p-value."""
    if estimate is not None or age is not None:
        raise InputError("A contrast has its estimate and its ages.", "Give them to {contrast()}.")
    words, dim = words.knowing(result), result.attrs[CONTRASTED]
    name, sign = ("ratio", "/") if "ratio" in result else ("difference", "\N{MINUS SIGN}")
    reference, others = reference_of(result)
    groups = [words.label(dim, label) for label in result.indexes[dim]]
    gaps = [f"{groups[at]} {sign} {words.label(dim, reference)}" for at in others]
    tests = [words.text("p-value") + f" ({groups[at]})" * (len(others) > 1) for at in others]

    def rows(values: xr.DataArray, labels: list[str], places: int | None) -> pd.DataFrame:
        values = values.drop_vars([n for n in values.coords if dim in values[n].dims])
        values = values.assign_coords({dim: labels})
        if (states := state_dim(values)) in values.dims:
            names = [words.label(states, state) for state in values[states].values.tolist()]
            columns = values.rename({states: COLUMN}).assign_coords({COLUMN: names})
        else:
            state = values[states].item() if states in values.coords else "Value"
            columns = values.expand_dims({COLUMN: [words.label(states, state)]})
        frame = frame_of(with_bounds(columns), values, places, words)
        level = words.given_name(dim) or dim
        last = [*(own for own in frame.index.names if own != level), level]
        return frame.reorder_levels(last) if len(last) > 1 else frame

    if decimals is not None and abs(result["value"]).max() <= 1:
        decimals += 2  # shares and probabilities are shown as finely as percentages would be
    finer = decimals if decimals is None or name == "difference" else max(decimals, 2)
    p_values = rows(result["p_value"].isel({dim: others}), tests, None)
    if decimals is None:
        p_values.columns = pd.MultiIndex.from_product([p_values.columns, ["estimate"]])
    else:
        p_values = p_values.map(
            lambda p: "" if np.isnan(p) else f"{p:.3f}" if p >= 0.001 else "<0.001"
        )
    compared = rows(result[name].isel({dim: others}), gaps, finer)
    frame = pd.concat([rows(result["value"], groups, decimals), compared, p_values])
    if frame.index.nlevels > 1:
        frame = frame.iloc[np.argsort(frame.index.droplevel(-1).factorize()[0], kind="stable")]

    values = result["value"]
    subject = "Expected years" if in_years(values.rename(None)) else quantity(values)
    if (ages := age_of(values)) is not None:
        start = f"age {show(values[ages].item())}" if values[ages].size == 1 else "each age"
        subject += f", from {start}{extent(result)}"
    level = interval_name(values["statistic"].attrs.get("level"))
    notes = [
        *filter(None, [result.attrs.get(NOTE)]),
        f"With {level}s from {result.attrs['draws']:,} draws.",
    ]
    return _captioned(frame, f"{subject}, and {name}s by {words.name(dim)}.", notes, decimals)


def decomposition_table(
    parts: Any, estimate: Any, age: Ages, level: float, decimals: int | None, words: Words
) -> pd.DataFrame:
    """Give both expectancies, their gap, and what incidence, recovery and mortality add to it."""
    if age is not None or "statistic" in parts.dims:
        raise InputError(
            "A decomposition is of one entry age, and its bounds do not add up.",
            "Leave out {age}, and pass the decomposition of the data or of the draws.",
        )
    parts = parts.compute()
    kinds = kinds_of_moves(parts)
    moves: dict[str, Any] = {}
    for kind, own in kinds.items():
        moves |= {kind: own} if kind != "Other" else {}
        if len(own) > 1 or kind == "Other":
            moves |= {words.move(*move, " to "): [move] for move in own}
    has_shares = "composition" in parts and bool(parts["composition"].any())

    def columns(parts: xr.Dataset) -> xr.DataArray:
        named = {"First": parts["e"], "Second": parts["e_other"], "Gap": parts["gap"]}
        named |= {name: part_of(parts, own) for name, own in moves.items()}
        if has_shares:
            named["Starting shares"] = parts["composition"].sum("origin", skipna=False)
        joined = xr.concat(list(named.values()), COLUMN, coords="minimal", compat="override")
        return joined.assign_coords({COLUMN: [words.text(name) for name in named]})

    point = None if estimate is None else columns(estimate.compute())
    frame = frame_of(with_bounds(columns(parts), point, level), parts["gap"], decimals, words)
    notes = [
        f"{words.text(kind)}: {', '.join(words.move(*move, ' to ') for move in own)}."
        for kind, own in kinds.items()
        if kind != "Other"
    ]
    notes += [source_of(parts["gap"], point is not None, level)] * (DRAW in parts.dims)
    subject = f"The gap in expected years{extent(parts)}, and its parts."
    return _captioned(frame, subject, notes, decimals)


def _captioned(frame: pd.DataFrame, subject: str, notes: list[str], decimals: Any) -> pd.DataFrame:
    caption = " ".join([subject, *notes])
    frame.attrs = {"caption": caption, "notes": notes, "decimals": decimals, "whole": False}
    return frame
