"""Hernes curves against the observations that they were fitted to."""

import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..core.errors import InputError, require
from .lines import SERIES, entry_ages
from .parts.canvas import Canvas, stroke, swatches, with_shared_options
from .parts.data import By, arrange, each, occurring
from .parts.palette import Colors, palette
from .parts.series import DASHES, MARKERS
from .parts.text import AS_TYPED, width_of
from .parts.words import Labels, Words, text_of

_MOST_LABELS = 12


class _End(NamedTuple):
    """Where a curve ends, and what is written there."""

    y: float
    x: float
    text: str
    color: Any


@with_shared_options
def hernes(
    fit: xr.Dataset,
    *,
    along: str = "age",
    by: By = None,
    ax: Any = None,
    colors: Colors = None,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    labels: Labels = None,
) -> Any:
    """Draw Hernes curves as lines, and the observations as points.

    Each curve is labelled with its entry age and its limit, the fitted chance of ever making the
    move; of more than 12 curves, an even choice is. A series that could not be fitted has points
    only, and the panel says how many do.

    Parameters
    ----------
    fit : Dataset
        From `fit_hernes`, at one ``origin``.
    along : {"age", "duration"}
        As for `curves`.
    {shared}

    Examples
    --------
    >>> fit = mx.fit_hernes(mx.semi_markov(mx.example("illness"), entry_age=[50, 60]))
    >>> len(mx.plot.hernes(fit.sel(origin="ill", destination="healthy")).lines)
    4
    """
    if not isinstance(fit, xr.Dataset) or not {"observed", "fitted"} <= set(fit.data_vars):
        raise InputError("hernes draws the Dataset that fit_hernes returns.")
    words, color = Words(title, xlabel, ylabel, labels), palette(fit, colors)
    array, facets = arrange(fit["observed"], "hernes", by, ["duration"], SERIES)
    along, ages = entry_ages(array, along, facets)
    canvas = Canvas(array, facets, ax, words)
    fit = fit[[name for name in ("observed", "fitted", "asymptote") if name in fit]]
    fit = fit.squeeze([dim for dim in fit["fitted"].dims if dim not in array.dims]).compute()
    fit["observed"] = fit["observed"].where(fit["duration"] > 0)
    shown = occurring(fit["observed"], "destination")
    ends = []
    for panel, part in canvas.panels(fit):
        of_states = [(color[s], values) for s, values in each(part, "destination") if s in shown]
        ends.append(_draw(panel, of_states, along, bool(ages), words))
    for panel, of_panel in zip(canvas.axes, ends, strict=True):
        _label_ends(panel, of_panel)
    widths = [width_of(end.text, "small") for of_panel in ends for end in of_panel]
    canvas.grow((max(widths, default=0) + 0.3) * canvas.columns)
    legend = swatches(shown, color, words)
    legend.append(("observations", stroke(marker="o", ls="", ms=3.5, mfc="none")))
    legend.append(("fitted curve", stroke()))
    for at, label in enumerate(ages):
        legend.append((label, stroke(linestyle=DASHES[at], marker=MARKERS[at], ms=3.5, mfc="none")))
    y_label = "First-passage probability"
    return canvas.finish(words.axis(along), y_label, legend, unsaid=["destination"])


def _draw(
    panel: Any, of_states: list[tuple[Any, xr.Dataset]], along: str, dashed: bool, words: Words
) -> list[_End]:
    ends, unfitted = [], 0
    for shade, by_age in of_states:
        for at, (age, series) in enumerate(each(by_age, "entry_age")):
            observed, fitted = series["observed"].values, series["fitted"].values
            unfitted += bool((observed > 0).any() and np.isnan(fitted).all())
            kept, style = ~np.isnan(observed), at if dashed else 0
            x = series["duration"].values[kept] + (age if along == "age" else 0)
            panel.plot(x, observed[kept], MARKERS[style], color=shade, ms=3.5, mfc="none")
            panel.plot(x, fitted[kept], color=shade, linestyle=DASHES[style], linewidth=1.2)
            if np.isfinite(fitted[kept]).any():
                parts = [f"{words.text('from age')} {text_of(age)}"] * ("entry_age" in by_age.dims)
                if "asymptote" in series:
                    parts.append(f"{words.text('limit')} {series['asymptote'].item():.2f}")
                last = np.argmax(x)
                ends.append(_End(fitted[kept][last], x[last], ", ".join(parts), shade))
    if unfitted:
        note = words.text(f"{unfitted} series without a curve")
        panel.text(0.02, 0.99, note, transform=panel.transAxes, va="top", size="small", **AS_TYPED)
        panel.set_ymargin(0.12)
    every = max(math.ceil(len(ends) / _MOST_LABELS), 1)
    return ends[::every]


def _label_ends(panel: Any, ends: list[_End]) -> None:
    """Write labels in the right margin, as near their curves as they can be without touching."""
    ends = sorted(ends, key=lambda end: end.y)
    low, high = panel.get_ylim()
    gaps = np.arange(len(ends)) / (_MOST_LABELS + 1)
    wanted = np.array([(end.y - low) / (high - low) for end in ends])
    raised = np.maximum.accumulate(wanted - gaps)
    heights = np.minimum(raised, 0.97 - gaps.max(initial=0)) + gaps
    connection = require("matplotlib.patches", "plot").ConnectionPatch
    for end, height in zip(ends, heights, strict=True):
        place = 1.04, height
        panel.text(
            *place, end.text, transform=panel.transAxes, va="center", size="small", **AS_TYPED
        )
        leader = connection((end.x, end.y), place, panel.transData, panel.transAxes, shrinkB=2)
        leader.set(color=end.color, linewidth=0.5, clip_on=False, in_layout=False)
        panel.add_artist(leader)
