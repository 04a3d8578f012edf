"""Lines on one axis, told apart by their state and their group."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ...core.errors import InputError, listing
from ...core.remedies import Remedy
from .canvas import BAND_ALPHA, Legend, stroke, swatches
from .data import each, labels_at, positions
from .palette import group_colors
from .words import Words

DASHES = ["-", "--", ":", "-.", (0, (8, 2)), (0, (5, 1, 1, 1, 1, 1))]
MARKERS = "os^Dvx"
_MOST_COLORS = 24


class Series:
    """Colour stands for the state, and dashes for the group.

    Where a panel holds one state only, colour is free to stand for the group too.
    """

    def __init__(
        self,
        array: xr.DataArray,
        state: Hashable,
        shown: Sequence[Any],
        groups: Sequence[Hashable],
        facets: Sequence[Hashable],
        color: Mapping[Any, Any],
    ) -> None:
        self.array, self.state, self.shown, self.color = array, state, shown, color
        self.groups = positions(array, groups)
        self.by_group = bool(groups) and (len(shown) == 1 or state in facets)
        self.state_in_panels = state in facets
        most = _MOST_COLORS if self.by_group else len(DASHES)
        if len(self.groups) > most:
            advice = Remedy(", or give each state a panel with {by}", by=state)
            raise InputError(
                f"The labels of {listing(groups)} make {len(self.groups)} groups, and {most} can "
                "be told apart.",
                "Select fewer{}.",
                "" if self.by_group else advice,
            )

    @property
    def in_legend(self) -> list[Hashable]:
        """List the selections that the legend names, so that the title need not."""
        return [] if self.by_group else [self.state]

    def style(self, state: Any, group: int) -> dict[str, Any]:
        """Give a line's colour, dashes and marker."""
        shade = group_colors(len(self.groups))[group] if self.by_group else self.color[state]
        dashes = group if len(self.groups) <= len(DASHES) else 0
        return {"color": shade, "linestyle": DASHES[dashes], "marker": MARKERS[dashes]}

    def of(self, part: Any) -> Iterator[tuple[dict[str, Any], Any]]:
        """Give each line of a panel: its style and its values."""
        for state, values in each(part, self.state):
            if state in self.shown:
                for group, at in enumerate(self.groups):
                    yield self.style(state, group), values.isel(at)

    def legend(self, words: Words, *, markers: bool = False) -> Legend:
        """Give the entries for the states, then for the groups."""
        unnamed = self.by_group or self.state_in_panels
        entries = [] if unnamed else swatches(self.shown, self.color, words)
        for group, at in enumerate(self.groups):
            if at:
                style = self.style(None, group) | ({} if markers else {"marker": ""})
                text = words.knowing(self.array).caption(labels_at(self.array, at))
                entries.append((text, stroke(**style, markersize=3.5)))
        return entries


def draw_line(panel: Any, x: Any, values: np.ndarray, style: dict[str, Any]) -> None:
    """Draw rows of an estimate and its two bounds, as a line within a band."""
    middle, lower, upper = values.T
    panel.plot(x, middle, **style, markersize=3.5)
    draw_band(panel, x, lower, upper, style["color"])


def draw_band(
    panel: Any, x: Any, lower: np.ndarray, upper: np.ndarray, color: Any, step: str | None = None
) -> None:
    """Shade between two bounds, if there are any."""
    if np.isfinite(lower).any():
        panel.fill_between(x, lower, upper, color=color, alpha=BAND_ALPHA, linewidth=0, step=step)
