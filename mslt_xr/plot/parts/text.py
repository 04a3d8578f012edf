"""Measuring text, and breaking it into lines that fit."""

import textwrap
from functools import lru_cache
from typing import Any

from ...core.errors import require

#: Text properties under which ``$`` and ``_`` are ordinary characters.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}


def width_of(text: str, size: str = "medium") -> float:
    """Give the inches across a text's longest line."""
    font = require("matplotlib.font_manager", "plot").FontProperties(size=size)
    return max(_points(line, font) for line in text.split("\n")) / 72


def height_of(text: str, size: str = "medium") -> float:
    """Give the inches down a text."""
    font = require("matplotlib.font_manager", "plot").FontProperties(size=size)
    return (text.count("\n") + 1) * 1.25 * font.get_size_in_points() / 72


def wrap(text: str, inches: float, size: str = "medium") -> str:
    """Break a text into lines that fit, and keep the breaks that it has."""
    lines = []
    for line in text.split("\n"):
        broken, letters = line, len(line)
        while letters > 1 and (width := width_of(broken, size)) > inches:
            letters = min(letters - 1, int(1.15 * letters * inches / width) + 1)
            broken = textwrap.fill(line, letters)
        lines.append(broken)
    return "\n".join(lines)


@lru_cache(maxsize=4096)
def _points(line: str, font: Any) -> float:
    measure = require("matplotlib.textpath", "plot").text_to_path.get_text_width_height_descent
    return 1.03 * measure(line, font, ismath=False)[0]  # hinting widens text a little
