"""Panels, titles and legends, sized so that no text is clipped."""

import itertools
import math
import textwrap
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..core.docstrings import Function, with_shared
from ..core.errors import InputError, listing, require
from ..core.schema import AGE_END
from .data import text_of

MAX_PANELS = 36
#: Text properties under which ``$`` and ``_`` are ordinary characters.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
#: Characters of ordinary text that fit in an inch.
_PER_INCH = 11

_SHARED = """by : str or list of str, optional
        Dimensions to draw a panel for each label of, such as strata or ``"origin"``.
    ax : Axes, array of Axes, or Figure, optional
        Where to draw: one Axes for each panel, or an empty Figure. By default, a new figure."""
_COLORS = """
    colors : mapping, optional
        Colours by state, in place of those of `colors`."""
_RETURNS = """

    Returns
    -------
    matplotlib.axes.Axes
        Or, with `by`, an array of them with one axis for each of its dimensions."""


def with_shared_options(function: Function) -> Function:
    """Write the options that all figures share into a docstring, at ``{shared}``."""
    colors = _COLORS * ("colors" in function.__annotations__)
    return with_shared(function, _SHARED + colors + _RETURNS)


def wrap(text: str, width: float) -> str:
    """Break a long text into lines of at most `width` characters."""
    return text if len(text) <= width else textwrap.fill(text, int(width))


def count_panels(array: xr.DataArray, by: list[Hashable]) -> int:
    """Count the panels, and refuse more than can be read."""
    count = math.prod(array.sizes[dim] for dim in by)
    if count > MAX_PANELS:
        raise InputError(
            f"A panel for each label of {listing(by)} makes {count}, and the limit is "
            f"{MAX_PANELS}. Select fewer labels."
        )
    return count


def _caption(array: xr.DataArray, names: list[Hashable]) -> list[str]:
    return [f"{name} = {text_of(array[name].values[()])}" for name in names]


def _fill(parts: list[str], width: float) -> str:
    """Join captions, breaking lines between them where that is enough."""
    lines: list[str] = []
    for part in parts:
        if lines and len(lines[-1]) + len(part) + 2 <= width:
            lines[-1] += f", {part}"
        else:
            lines.append(part)
    return "\n".join(wrap(line, width) for line in lines)


class Canvas:
    """The panels of one figure: its own, or the user's."""

    def __init__(
        self,
        array: xr.DataArray,
        by: list[Hashable],
        ax: Any,
        size: tuple[float, float] | None = None,
    ) -> None:
        count = count_panels(array, by)
        self.by, self.shape = by, tuple(array.sizes[dim] for dim in by)
        self.array = array.assign_coords({d: array[d] for d in by if d not in array.coords})
        self.size = size or ((5.6, 3.8) if count == 1 else (3.9, 3.0))
        self.own = ax is None or isinstance(ax, require("matplotlib.figure", "plot").Figure)
        square = count if count < 4 else math.ceil(math.sqrt(count))
        self.columns = self.shape[-1] if len(by) > 1 and 1 < self.shape[-1] < 7 else square
        if not self.own:
            self.axes = list(np.ravel(ax))
            if len(self.axes) != count or not all(hasattr(a, "plot") for a in self.axes):
                raise InputError(
                    f"ax must hold {count} matplotlib Axes, one for each panel. Pass that many, or "
                    "leave it out."
                )
            self.figure = self.axes[0].figure
            return
        if ax is not None and ax.axes:
            raise InputError("The Figure given as ax is not empty. Pass its Axes instead.")
        self.figure = require("matplotlib.pyplot", "plot").figure() if ax is None else ax
        rows = math.ceil(count / self.columns)
        self.figure.set_layout_engine("constrained", wspace=0.06, w_pad=0.07, h_pad=0.07)
        self.figure.set_size_inches(self.columns * self.size[0], rows * self.size[1])
        self.axes = []
        for at in range(count):
            first = self.axes[0] if at else None
            panel = self.figure.add_subplot(rows, self.columns, at + 1, sharex=first, sharey=first)
            panel.spines[["top", "right"]].set_visible(False)
            self.axes.append(panel)

    def panels(self, data: Any) -> Iterator[tuple[Any, Any]]:
        """Pair each Axes with its part of the data."""
        for ax, at in zip(self.axes, self.positions(), strict=True):
            yield ax, data.isel(at)

    def positions(self) -> Iterator[dict[Hashable, int]]:
        """Give each panel's place in the data."""
        for at in itertools.product(*map(range, self.shape)):
            yield dict(zip(self.by, at, strict=True))

    def grow(self, width: float = 0, height: float = 0) -> None:
        """Add inches to a figure of our own."""
        if self.own:
            self.figure.set_size_inches(self.figure.get_size_inches() + np.array([width, height]))

    def finish(self, x: str, y: str, legend: Mapping[Any, Any] | None = None) -> Any:
        """Add the text, and give the Axes. `legend` maps labels to artists."""
        width, height = (_PER_INCH * (inches - 0.7) for inches in self.size)
        chosen = [n for n, c in self.array.coords.items() if not c.ndim and n != AGE_END]
        common = _caption(self.array, chosen)
        above = bool(self.by) and self.own
        lines = 0
        for at, (ax, part) in enumerate(self.panels(self.array)):
            title = _fill(_caption(part, self.by) + ([] if above else common), width)
            ax.set_title(title, fontsize="medium", **AS_TYPED)
            lines = max(lines, title.count("\n"))
            if not self.own or at + self.columns >= len(self.axes):
                ax.set_xlabel(wrap(x, width), **AS_TYPED)
            if not self.own or at % self.columns == 0:
                ax.set_ylabel(wrap(y, height), **AS_TYPED)
            else:
                ax.tick_params(labelleft=False)
        self.grow(height=0.17 * lines * math.ceil(len(self.axes) / self.columns))
        if above and common:
            heading = _fill(common, width * self.columns)
            self.figure.suptitle(heading, x=0.01, ha="left", fontsize="medium", **AS_TYPED)
            self.grow(height=0.3 + 0.17 * heading.count("\n"))
        if legend:
            self._legend(legend)
        axes = np.empty(len(self.axes), object)
        axes[:] = self.axes
        return axes.reshape(self.shape) if self.by else self.axes[0]

    def _legend(self, entries: Mapping[Any, Any]) -> None:
        # matplotlib may drop a label that starts with an underscore, so the text is set afterwards.
        blank = list(entries.values()), ["label"] * len(entries)
        if self.own:
            columns = math.ceil(len(entries) / 24)
            legend = self.figure.legend(
                *blank, loc="outside right center", frameon=False, ncols=columns
            )
        else:
            legend = self.axes[-1].legend(*blank, fontsize="small")
        for text, label in zip(legend.get_texts(), entries, strict=True):
            text.set(text=wrap(text_of(label), 28), **AS_TYPED)
        if self.own:
            width, height = legend.get_window_extent().size / self.figure.dpi
            self.grow(width, max(0, height + 0.3 - self.figure.get_figheight()))


def swatches(states: list[Any], colors: Mapping[Any, Any]) -> dict[Any, Any]:
    """Give the legend's entries for states."""
    patch = require("matplotlib.patches", "plot").Patch
    return {state: patch(color=colors[state]) for state in states if state is not None}


def stroke(**style: Any) -> Any:
    """Give a legend's sample of a line."""
    return require("matplotlib.lines", "plot").Line2D([], [], **{"color": "black", **style})
