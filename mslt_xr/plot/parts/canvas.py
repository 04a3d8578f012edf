"""Panels, titles and legends, sized so that no text is clipped."""

import math
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ...core.docstrings import Function, with_shared
from ...core.errors import InputError, listing, require
from .data import labels_at, positions
from .text import AS_TYPED, height_of, width_of, wrap
from .words import Words, selected

MAX_PANELS = 36
BAND_ALPHA = 0.22
#: The ticks in each power of ten, for an axis that spans fewer than so many of them.
_LOG_TICKS = {1.1: (1, 1.5, 2, 3, 5, 7), 2.2: (1, 2, 5), 3.2: (1, 3), math.inf: (1,)}

#: A legend's entries: the text, and the artist that is its sample.
Legend = list[tuple[str, Any]]

_BY = """by : str or list of str, optional
        Dimensions to draw a panel for each label of, such as strata or ``"origin"``."""
_GROUP = """
    group : str or list of str, optional
        Dimensions whose labels share one axis, such as ``"sex"``."""
_AX = """
    ax : Axes, array of Axes, or Figure, optional
        Where to draw: one Axes for each panel, or an empty Figure. By default, a new figure."""
_COLORS = """
    colors : mapping, optional
        Colours by state, in place of those of `colors`."""
_REST = """
    title, xlabel, ylabel : str, optional
        Text in place of the default. By default the title says what was selected.
    labels : mapping, optional
        Words for states, dimensions and their labels, such as ``{"f": "Women"}``, or in place of
        any other text. A key ``("sex", 1)`` names the label of one dimension alone.

    Returns
    -------
    matplotlib.axes.Axes
        Or, with several panels, an array of them with one axis for each dimension in `by`."""


def with_shared_options(function: Function) -> Function:
    """Write the options that all figures share into a docstring, at ``{shared}``."""
    takes = function.__annotations__
    text = _BY + _GROUP * ("group" in takes) + _AX + _COLORS * ("colors" in takes) + _REST
    return with_shared(function, text)


def count_panels(array: xr.DataArray, by: list[Hashable]) -> int:
    """Count the panels, and refuse more than can be read."""
    count = math.prod(array.sizes[dim] for dim in by)
    if count > MAX_PANELS:
        raise InputError(
            f"A panel for each label of {listing(by)} makes {count}, and the limit is "
            f"{MAX_PANELS}.",
            "Select fewer labels.",
        )
    return count


class Canvas:
    """The panels of one figure: its own, or the user's."""

    def __init__(
        self,
        array: xr.DataArray,
        by: list[Hashable],
        ax: Any,
        words: Words,
        size: tuple[float, float] | None = None,
        *,
        same_y: bool = True,
    ) -> None:
        count = count_panels(array, by)
        self.by, self.shape = by, tuple(array.sizes[dim] for dim in by)
        self.array, self.words, self.same_y = array, words.knowing(array), same_y
        self.size = size or ((5.6, 3.8) if count == 1 else (3.9, 3.0))
        self.own = ax is None or isinstance(ax, require("matplotlib.figure", "plot").Figure)
        square = count if count < 4 else math.ceil(math.sqrt(count))
        self.columns = self.shape[-1] if len(by) > 1 and 1 < self.shape[-1] < 7 else square
        self.rows = math.ceil(count / self.columns)
        if not self.own:
            self.axes = list(np.ravel(ax))
            if len(self.axes) != count or not all(hasattr(a, "plot") for a in self.axes):
                raise InputError(
                    f"ax must hold {count} matplotlib Axes, one for each panel.",
                    "Pass that many, or leave it out.",
                )
            self.figure = self.axes[0].figure
            return
        if ax is not None and ax.axes:
            raise InputError("The Figure given as ax is not empty.", "Pass its Axes instead.")
        self.figure = require("matplotlib.pyplot", "plot").figure() if ax is None else ax
        self.figure.set_layout_engine("constrained", wspace=0.06, w_pad=0.07, h_pad=0.07)
        self.figure.set_size_inches(self.columns * self.size[0], self.rows * self.size[1])
        self.axes = []
        for at in range(count):
            first = self.axes[0] if at else None
            panel = self.figure.add_subplot(
                self.rows, self.columns, at + 1, sharex=first, sharey=first if same_y else None
            )
            panel.spines[["top", "right"]].set_visible(False)
            self.axes.append(panel)

    def panels(self, *arrays: Any) -> Iterator[tuple[Any, ...]]:
        """Give each Axes with its part of each of the arrays."""
        for ax, at in zip(self.axes, positions(self.array, self.by), strict=True):
            yield ax, *(array.isel(at, missing_dims="ignore") for array in arrays)

    def grow(self, width: float = 0, height: float = 0) -> None:
        """Add inches to a figure of our own."""
        if self.own:
            self.figure.set_size_inches(self.figure.get_size_inches() + np.array([width, height]))

    def name_columns(self, texts: Sequence[str]) -> None:
        """Label the horizontal positions 0, 1, ..., upright where the labels would touch."""
        texts = [wrap(text, 1.6) for text in texts]
        room = (self.size[0] - 0.9) / len(texts)
        upright = max(map(width_of, texts)) + 0.1 > room
        for panel in self.axes:
            panel.set_xticks(range(len(texts)), texts, rotation=90 * upright, **AS_TYPED)
        tallest = max(map(height_of, texts))
        if upright:
            lacking = max(0, tallest + 0.05 - room) * len(texts)
            self.grow(lacking * self.columns, max(map(width_of, texts)) * self.rows)
        else:
            self.grow(height=tallest * self.rows)

    def finish(
        self,
        x: str,
        y: str,
        legend: Legend | None = None,
        *,
        unsaid: Collection[Hashable] = (),
        of_moves: bool = False,
    ) -> Any:
        """Add the text, and give the Axes. The title leaves out the selections in `unsaid`."""
        words = self.words
        self._titles(unsaid, of_moves)
        x = wrap(words.text(x if words.xlabel is None else words.xlabel), self.size[0] - 0.9)
        y = wrap(words.text(y if words.ylabel is None else words.ylabel), self.size[1] - 0.7)
        for at, ax in enumerate(self.axes):
            if not self.own or at + self.columns >= len(self.axes):
                ax.set_xlabel(x, **AS_TYPED)
            if not self.own or at % self.columns == 0:
                ax.set_ylabel(y, **AS_TYPED)
            elif self.same_y:
                ax.tick_params(which="both", labelleft=False)
        self.grow(height_of(y) - height_of(""), height_of(x) - height_of(""))
        if legend:
            self._legend(legend)
        axes = np.empty(len(self.axes), object)
        axes[:] = self.axes
        return axes.reshape(self.shape) if self.by else self.axes[0]

    def _titles(self, unsaid: Collection[Hashable], of_moves: bool) -> None:
        words = self.words
        chosen = {name: label for name, label in selected(self.array).items() if name not in unsaid}
        common = words.caption(chosen, of_moves=of_moves) if words.title is None else words.title
        common = words.text(common)
        above = bool(self.by) and self.own
        titles = []
        for ax, at in zip(self.axes, positions(self.array, self.by), strict=True):
            own = words.text(words.caption(labels_at(self.array, at), of_moves=of_moves))
            lines = [own] if above else [common, own]
            titles.append(wrap("\n".join(filter(None, lines)), self.size[0] - 0.9))
            ax.set_title(titles[-1], fontsize="medium", **AS_TYPED)
        self.grow(height=(max(map(height_of, titles)) - height_of("")) * self.rows)
        if above and common:
            heading = wrap(common, self.size[0] * self.columns - 0.3)
            self.figure.suptitle(heading, x=0.01, ha="left", fontsize="medium", **AS_TYPED)
            self.grow(height=0.13 + height_of(heading))

    def _legend(self, entries: Legend) -> None:
        labels, samples = zip(*entries, strict=True)
        texts = [wrap(self.words.text(label), 2.1) for label in labels]
        # matplotlib may drop a label that starts with an underscore, so the text is set afterwards.
        blank = list(samples), ["label"] * len(entries)
        if self.own:
            columns = math.ceil(len(entries) / 24)
            legend = self.figure.legend(
                *blank, loc="outside right center", frameon=False, ncols=columns, handlelength=2.6
            )
        else:
            legend = self.axes[-1].legend(*blank, fontsize="small")
        for drawn, text in zip(legend.get_texts(), texts, strict=True):
            drawn.set(text=text, **AS_TYPED)
        if self.own:
            width, height = legend.get_window_extent().size / self.figure.dpi
            self.grow(width, max(0, height + 0.3 - self.figure.get_figheight()))


def swatches(states: Sequence[Any], colors: Mapping[Any, Any], words: Words) -> Legend:
    """Give the legend's entries for states."""
    return [(words.label("state", s), patch(color=colors[s])) for s in states if s is not None]


def band_entry(name: str | None) -> Legend:
    """Give the legend's entry for bands, if there are any."""
    sample = patch(color="black", alpha=BAND_ALPHA / 2, linewidth=0), stroke(linewidth=0.8)
    return [(name, sample)] if name else []


def whisker_entry(name: str | None) -> Legend:
    """Give the legend's entry for the whiskers of bars and points, if there are any."""
    return [(name, stroke(linewidth=1.2))] if name else []


def patch(**style: Any) -> Any:
    """Give a legend's sample of an area."""
    return require("matplotlib.patches", "plot").Patch(**style)


def stroke(**style: Any) -> Any:
    """Give a legend's sample of a line."""
    return require("matplotlib.lines", "plot").Line2D([], [], **{"color": "black", **style})


def plain_log_ticks(axis: Any, low: float, high: float) -> None:
    """Label a logarithmic axis from `low` to `high` with ordinary numbers."""
    ticker = require("matplotlib.ticker", "plot")
    decades = math.log10(high / low)
    if decades < 0.6:
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
    else:
        steps = next(steps for most, steps in _LOG_TICKS.items() if decades < most)
        axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=12 if decades < 3.2 else 6))
    axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:.4g}"))
    axis.set_minor_formatter(ticker.NullFormatter())
