"""Figures of a cost-effectiveness study: the plane, and the acceptability curves."""

from typing import Any

import numpy as np
import xarray as xr

from ..core.errors import InputError
from ..fitting.intervals import DRAW
from ..measures.cost_effectiveness import FRONTIER, STRATEGY, WILLINGNESS
from .parts.canvas import Canvas, Legend, stroke, with_shared_options
from .parts.data import By, arrange, each
from .parts.palette import group_colors
from .parts.words import Labels, Words

#: More draws than this would only blacken the clouds.
_MOST_POINTS = 1000
_NUMBERS = "{x:,.10g}"


@with_shared_options
def plane(
    compared: xr.Dataset,
    *,
    by: By = None,
    ax: Any = None,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    labels: Labels = None,
) -> Any:
    """Draw each strategy's cost and effect above those of the first, and the efficient frontier.

    Draws are clouds around their mean. A dominated strategy's mean is hollow.

    Parameters
    ----------
    compared : Dataset
        From `cost_effectiveness`.
    {shared}

    Examples
    --------
    >>> import xarray as xr
    >>> cost = xr.DataArray([0, 900], {"strategy": ["usual care", "drug"]})
    >>> mx.plot.plane(mx.cost_effectiveness(cost, cost / 500)).get_ylabel()
    'Cost above that of usual care'
    """
    _need(compared, "dominance", "It is the result of {cost_effectiveness()}.")
    words = Words(title, xlabel, ylabel, labels)
    compared = compared[["cost", "effect", "dominance"]].compute()
    cost, facets = arrange(compared["cost"], "plane", by, [STRATEGY], [DRAW])
    canvas, colors = Canvas(cost, facets, ax, words), group_colors(cost.sizes[STRATEGY])
    for panel, part in canvas.panels(compared):
        part = part.squeeze([dim for dim in part.dims if dim not in cost.dims])
        more = part[["effect", "cost"]] - part[["effect", "cost"]].isel({STRATEGY: 0}, drop=True)
        points = more.to_dataarray().transpose(STRATEGY, "variable", ...).values
        points = points.reshape(*points.shape[:2], -1)
        means, is_efficient = points.mean(axis=2), part["dominance"].values == FRONTIER
        panel.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        panel.axvline(0, color="0.8", linewidth=0.8, zorder=0)
        frontier = means[is_efficient][np.argsort(means[is_efficient, 0])]
        panel.plot(*frontier.T, color="black", linewidth=1, zorder=2)
        for cloud, mean, color, is_full in zip(points, means, colors, is_efficient, strict=True):
            panel.scatter(*cloud[:, :_MOST_POINTS], s=5, color=color, alpha=0.2, linewidths=0)
            inside, edge = (color, "black") if is_full else ("white", color)
            panel.scatter(*mean, s=55, facecolor=inside, edgecolor=edge, linewidths=1.3, zorder=3)
        panel.xaxis.set_major_formatter(_NUMBERS)
        panel.yaxis.set_major_formatter(_NUMBERS)
    legend = _legend(cost, colors, words, marker="o", linestyle="")
    legend.append((words.text("efficient frontier"), stroke(linewidth=1)))
    if (compared["dominance"] != FRONTIER).any():
        legend.append((words.text("dominated"), stroke(marker="o", linestyle="", mfc="white")))
    first = words.label(STRATEGY, cost[STRATEGY].values[0])
    return canvas.finish(
        f"Effect above that of {first}", f"Cost above that of {first}", legend, unsaid=[WILLINGNESS]
    )


@with_shared_options
def acceptability(
    compared: xr.Dataset,
    *,
    by: By = None,
    ax: Any = None,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    labels: Labels = None,
) -> Any:
    """Draw the chance that each strategy is best, by the willingness to pay.

    A curve is thick where its strategy has the highest mean net benefit, and so is the one to
    choose. That need not be the likeliest to be best.

    Parameters
    ----------
    compared : Dataset
        From `cost_effectiveness`, with draws and a list of `willingness_to_pay`.
    {shared}

    Examples
    --------
    >>> import xarray as xr
    >>> cost = xr.DataArray([[0, 0], [800, 990]], {"strategy": ["usual", "drug"], "draw": [0, 1]})
    >>> compared = mx.cost_effectiveness(cost, cost > 0, willingness_to_pay=range(0, 2000, 100))
    >>> mx.plot.acceptability(compared).get_xlabel()
    'Willingness to pay for a unit of effect'
    """
    _need(
        compared, "acceptability", "Give {cost_effectiveness()} draws, and a {willingness_to_pay}."
    )
    if WILLINGNESS not in compared.dims:
        raise InputError("A curve needs several prices.", "Give a list as {willingness_to_pay}.")
    words = Words(title, xlabel, ylabel, labels)
    arranged = [
        arrange(own, "acceptability", by, [STRATEGY, WILLINGNESS])
        for own in compared[["acceptability", "net_benefit"]].compute().sortby(WILLINGNESS).values()
    ]
    (chances, facets), (benefit, _) = arranged
    canvas, colors = Canvas(chances, facets, ax, words), group_colors(chances.sizes[STRATEGY])
    for panel, part, is_best in canvas.panels(chances, benefit == benefit.max(STRATEGY)):
        for (strategy, curve), color in zip(each(part, STRATEGY), colors, strict=True):
            chosen = curve.where(is_best.sel({STRATEGY: strategy}))
            panel.plot(curve[WILLINGNESS], curve, color=color, linewidth=1.2)
            panel.plot(curve[WILLINGNESS], chosen, color=color, linewidth=3.5)
        panel.set_ylim(-0.03, 1.03)
        panel.xaxis.set_major_formatter(_NUMBERS)
        panel.locator_params(axis="x", nbins=5)
    legend = _legend(chances, colors, words, linewidth=1.2)
    legend.append((words.text("highest mean net benefit"), stroke(linewidth=3.5)))
    return canvas.finish("Willingness to pay for a unit of effect", "Chance of being best", legend)


def _need(compared: Any, name: str, remedy: str) -> None:
    if not isinstance(compared, xr.Dataset) or name not in compared:
        raise InputError(f"This figure needs a Dataset with {name!r}.", remedy)


def _legend(array: xr.DataArray, colors: list[str], words: Words, **style: Any) -> Legend:
    named = zip(array[STRATEGY].values, colors, strict=True)
    return [(words.label(STRATEGY, own), stroke(color=color, **style)) for own, color in named]
