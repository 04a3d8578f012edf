"""A panel for each move."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...core.errors import InputError
from .canvas import Canvas
from .data import Data, cells, each
from .states import states_of
from .words import Words, text_of

MOVE = "move between states"
ENDS = ("origin", "destination")


class Moves(NamedTuple):
    """The moves to draw, by their labels."""

    pairs: list[tuple[Any, Any]]

    @classmethod
    def where(cls, happens: xr.DataArray, figure: str) -> "Moves":
        """List the moves for which `happens` is true anywhere. Staying is no move."""
        if not set(ENDS) <= set(happens.coords):
            raise InputError(f"{figure} needs an origin and a destination.", "Select without drop.")
        happens = with_ends(happens)
        happens = happens.any([dim for dim in happens.dims if dim not in ENDS]).transpose(*ENDS)
        origins, destinations = (happens[dim].values.tolist() for dim in ENDS)
        pairs = [(origins[i], destinations[j]) for i, j in np.argwhere(happens.values)]
        if not (pairs := [pair for pair in pairs if pair[0] != pair[1]]):
            raise InputError(f"No move happens in these data, so {figure} has nothing to draw.")
        return cls(pairs)

    @property
    def facets(self) -> list[Hashable]:
        """Give the dimension of the panels, which a single move does not need."""
        return [MOVE] if len(self.pairs) > 1 else []

    def take(self, data: Data) -> Any:
        """Put one dimension of moves in place of the origins and destinations."""
        ends = dict(zip(ENDS, map(list, zip(*self.pairs, strict=True)), strict=True))
        data = with_ends(data).reindex({dim: list(dict.fromkeys(ends[dim])) for dim in ENDS})
        if not self.facets:
            return data.squeeze(ENDS)
        places = {dim: data.indexes[dim].get_indexer(ends[dim]) for dim in ENDS}
        return data.isel({dim: xr.Variable(MOVE, places[dim]) for dim in ENDS})

    def canvas(self, array: xr.DataArray, by: list[Hashable], ax: Any, words: Words) -> Canvas:
        """Give a panel for each move and label of `by`. Each move has its own vertical scale."""
        titles = {(MOVE, at): words.move(*pair) for at, pair in enumerate(self.pairs)}
        words = replace(words, labels={**(words.labels or {}), **titles})
        canvas = Canvas(array, [*by, *self.facets], ax, words, same_y=False)
        for at in range(len(self.pairs), len(canvas.axes)) if canvas.own else ():
            canvas.axes[at].sharey(canvas.axes[at % len(self.pairs)])
        return canvas


def kinds_of_moves(parts: xr.Dataset) -> dict[str, list[tuple[Any, Any]]]:
    """Sort the moves that contribute to a gap into incidence, recovery and mortality.

    Incidence leads to a state with a higher death rate. Moves that cannot be told so are "other".
    """
    if not parts["contribution"].any():
        return {}
    live = states_of(parts).live
    risks = each(parts["mortality"], "origin") if "mortality" in parts else ()
    risk = {state: float(own.mean()) for state, own in risks}
    kinds: dict[str, list[Any]] = {"Incidence": [], "Recovery": [], "Mortality": [], "Other": []}
    for origin, destination in Moves.where(parts["contribution"] != 0, "decomposition").pairs:
        kind = "Other" if destination in live else "Mortality"
        if destination in risk and not np.isclose(risk[destination], risk[origin], 1e-6, 0):
            kind = "Incidence" if risk[destination] > risk[origin] else "Recovery"
        kinds[kind].append((origin, destination))
    return {kind: moves for kind, moves in kinds.items() if moves}


def part_of(parts: xr.Dataset, moves: list[tuple[Any, Any]]) -> xr.DataArray:
    """Add up what some moves contribute to a gap."""
    own = Moves(moves).take(parts["contribution"])
    own = own.sum(set(own.dims) - set(parts["gap"].dims), skipna=False)
    return own.drop_vars(ENDS, errors="ignore")


def open_note(array: xr.DataArray, dim: str, words: Words) -> str:
    """Give a line for an axis's label, if its last value stands for an open interval."""
    lower, upper = cells(array, dim)
    if not np.isinf(upper).any():
        return ""
    return f"\n{words.text('the last value is for')} {text_of(lower.max())}+"


def with_ends(data: Any) -> Any:
    """Make a selected origin or destination a dimension again."""
    return data.expand_dims([dim for dim in ENDS if dim not in data.dims])
