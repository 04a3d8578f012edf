"""Rows that list staying too: they must add up, as far as the file's decimals allow."""

import numpy as np

from ...core.checks import ROUNDING, first_cell
from ...core.errors import InputError, show
from ...core.remedies import Remedy
from ..sheets.parse_cells import as_text, is_typed
from ..sheets.table import Table
from .grid import Grid

OTHER_KIND = Remedy(
    "Are they rates or percentages? Read rates with {read_rates()}, and percentages with {per}.",
    per=100,
)
#: Rounding goes both ways. If this many different rows all fall short, a destination is missing.
_TOO_MANY_SHORT = 8


def half_unit(table: Table, columns: list[str], per: np.ndarray) -> float:
    """Give the most that rounding to the file's decimals can have changed a value by."""
    decimals = []
    for column, unit in zip(columns, per, strict=True):
        cells = table.cells[column].drop_duplicates()
        text = as_text(cells.astype(float).round(12) if is_typed(cells) else cells)
        places = text.str.extract(r"[.,](\d*)", expand=False).str.len().astype(float).fillna(0)
        power = text.str.extract(r"\d[eE]([-+]?\d+)", expand=False).astype(float).fillna(0)
        places += 2 * text.str.endswith("%") - power
        decimals.append(places.max() + np.log10(unit))
    # Figures with one decimal were chosen, not rounded.
    return 0.5 * 10.0 ** -max(decimals) if max(decimals) >= 2 else 0.0


def settle_rows(grid: Grid, values: np.ndarray, name: str, per: np.ndarray) -> None:
    """Check each row that lists staying, and let staying take up the rounding.

    Only a reader can do this: it alone tells a diagonal of 0 from one that is not given.
    """
    own = np.arange(len(grid.labels.live))
    staying = values[..., own, own]
    given = (staying > 0).reshape(-1, len(own)).any(axis=0) & ~np.isnan(staying)
    if name == "rate":
        _settle_rates(grid, values, given, per)
        return

    totals = np.nansum(values, axis=-1)
    exits = totals - np.nan_to_num(staying)
    miss = np.where(given, totals - 1, np.maximum(exits - 1, 0)) * grid.reach[..., None]
    if not (np.abs(miss) > ROUNDING + 1e-12).any():
        return
    slack = _slack(grid, values, per)
    short = np.unique(np.nan_to_num(values[given & (miss < -1e-9)]), axis=0)
    if len(short) >= _TOO_MANY_SHORT and not (miss > 1e-9).any():
        slack = np.full_like(slack, ROUNDING + 1e-12)
    if (off := np.abs(miss) > slack).any():
        place = grid.labels.place(cell := first_cell(off), grid.strata)
        raise InputError(
            f"the probabilities {place} sum to {show(totals[cell])}, and may "
            f"{'miss' if given[cell] else 'exceed'} 1 by {slack[cell]:.2g} at most.",
            "Is a destination missing? {}",
            OTHER_KIND,
        )
    values /= np.where(exits > 1, exits, 1)[..., None]
    values[..., own, own] = 0


def _settle_rates(grid: Grid, values: np.ndarray, given: np.ndarray, per: np.ndarray) -> None:
    """Balance a generator's rounded diagonal. `given` marks the rows with a positive one."""
    own = np.arange(len(grid.labels.live))
    staying, totals = values[..., own, own], np.nansum(values, axis=-1)
    if given.any():
        off = np.abs(totals - 1) > _slack(grid, values, per)
        if not (given & grid.reach[..., None] & off).any():
            cause = "with the staying, every row sums to 1, so these are probabilities."
            raise InputError(cause, "Read them with {read_probabilities()}.")
    if ((staying < 0) & (np.abs(totals) > ROUNDING)).any():
        rounded = (staying < 0) & (np.abs(totals) <= _slack(grid, values, per))
        values[..., own, own] = np.where(rounded, staying - totals, staying)


def _slack(grid: Grid, values: np.ndarray, per: np.ndarray) -> np.ndarray:
    """Give how far each row may miss: just under half a last digit for each possible move."""
    possible = (np.nan_to_num(values) != 0).reshape(-1, *values.shape[-2:]).any(axis=0)
    columns = [part.column for part in grid.moves.parts]
    rounding = possible.sum(axis=-1) * half_unit(grid.table, columns, per) - 1e-9
    return np.broadcast_to(np.maximum(rounding, ROUNDING + 1e-12), values.shape[:-1])


def shares_of_counts(grid: Grid, counts: np.ndarray, missing: str) -> np.ndarray:
    """Turn the numbers who move, and who stay, into probabilities."""
    own = np.arange(len(grid.labels.live))
    unknown = np.isnan(counts[..., own, own]) & grid.reach[..., None]
    never = unknown.reshape(-1, len(own)).all(axis=0)
    if (unknown := unknown if missing != "zero" else unknown & never).any():
        place = grid.labels.place(first_cell(unknown), grid.strata)
        cause = f"it has counts and no exposure, and does not say how many stay {place}."
        remedy = "List the move to the same state, 0 too, or add exposure and use {read_counts()}."
        raise InputError(cause, remedy)
    totals = np.nansum(counts, axis=-1, keepdims=True)
    empty = (totals[..., 0] == 0) & grid.reach[..., None]
    if missing != "zero" and empty.any():
        place = grid.labels.place(first_cell(empty), grid.strata)
        remedy = "Pool ages, or pass {missing} if nobody moves there."
        raise InputError(f"nobody is counted {place}.", remedy, missing="zero")
    shares = counts / np.where(totals > 0, totals, 1)
    shares[..., own, own] = 0
    return shares
