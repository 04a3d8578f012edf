"""Horizontal bars and whiskers, in rows that are named."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import InputError, require
from .canvas import Canvas
from .text import AS_TYPED, height_of, width_of, wrap

#: The inches across a row's name.
_NAME = 3.0
_MOST_ROWS = 120


class Bar(NamedTuple):
    """A bar's place on the vertical axis, its colour, and its estimate with two bounds."""

    row: float
    color: Any
    values: np.ndarray
    height: float = 0.8


def size_of_rows(names: Sequence[str], bars_in_row: int = 1) -> tuple[float, float]:
    """Give the inches of a panel, without the width of the names."""
    if len(names) > _MOST_ROWS:
        raise InputError(
            f"The figure would have {len(names)} rows, and the limit is {_MOST_ROWS}.",
            "Select fewer labels.",
        )
    tallest = max(height_of(wrap(name, _NAME)) for name in names)
    return 4.4, 1.2 + len(names) * (0.14 + max(tallest, 0.17 * bars_in_row))


def name_rows(canvas: Canvas, names: Sequence[str]) -> None:
    """Name the rows from the top down, and widen the figure by the names."""
    names = [wrap(name, _NAME) for name in names]
    for panel in canvas.axes:
        panel.set_yticks(range(len(names)), names, **AS_TYPED)
        panel.set_ylim(len(names) - 0.4, -0.6)
        panel.tick_params(axis="y", length=0)
    canvas.grow(max(map(width_of, names)))


def draw_bars(panel: Any, bars: Sequence[Bar]) -> None:
    """Draw bars from 0, with their whiskers."""
    rows, shades, values, heights = zip(*bars, strict=True)
    panel.barh(rows, [estimate for estimate, *_ in values], heights, color=shades)
    for row, (_, lower, upper) in zip(rows, values, strict=True):
        draw_whisker(panel, row, lower, upper)
    panel.axvline(0, color="black", linewidth=0.8)
    panel.locator_params(axis="x", nbins=5)


def draw_whisker(panel: Any, row: float, lower: float, upper: float) -> None:
    """Join two bounds, which need not lie on either side of the estimate."""
    if np.isfinite(lower):
        halo = require("matplotlib.patheffects", "plot").withStroke(linewidth=2.6, foreground="w")
        panel.plot([lower, upper], [row, row], "|-", color="black", lw=1.2, path_effects=[halo])
