"""Rates by age or duration: fitted lines against observed points."""

from typing import Any

import numpy as np
import xarray as xr

from ..core.errors import InputError, check_choice, listing, show
from ..core.meaning import weighted_by
from ..core.schedule import age_dim
from ..core.schema import AGE_END
from ..measures.calibration import as_ordinary
from .parts.bands import LEVEL, UNCERTAINTY, band_name, interval_name, with_bounds
from .parts.canvas import Canvas, Legend, band_entry, plain_log_ticks, stroke, with_shared_options
from .parts.data import (
    By,
    Data,
    arrange,
    cells,
    closed_cells,
    facets_of,
    holds_probabilities,
    midpoints,
)
from .parts.moves import ENDS, Moves, open_note
from .parts.palette import Colors, palette
from .parts.series import Series, draw_line
from .parts.states import states_of
from .parts.words import Labels, Words

_COUNTS = ["events", "exposure"]
_OFFICIAL: dict[str, Any] = {"linestyle": (0, (1, 1)), "linewidth": 2.2, "color": "black"}


@with_shared_options
def rates(
    schedule: Data,
    observed: xr.Dataset | None = None,
    *,
    along: str = "age",
    log: bool = True,
    official: Data | None = None,
    by: By = None,
    group: By = None,
    ax: Any = None,
    colors: Colors = None,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    labels: Labels = None,
) -> Any:
    """Draw a panel for each move, with its rates as a line and the observed rates as points.

    Values stand at the middle of their intervals, in the colour of the state that is left.

    Parameters
    ----------
    schedule : DataArray or Dataset
        A schedule or a fit. Draws of one, or their `interval`, add a band. Counts give points only.
    observed : Dataset, optional
        Counts, whole: what you selected from `schedule` is selected from them, and they are summed
        over the dimensions that it lacks. Unless they are weighted, the points have exact Poisson
        intervals. Along age, the line is the mean over durations, weighted by the exposure as the
        points are; and the other way round along duration.
    along : {"age", "duration"}
        The horizontal axis.
    log : bool, default True
        A logarithmic scale. An observed rate of 0 is marked at the foot of the panel.
    official : DataArray or Dataset, optional
        Ordinary rates, as for the target of `calibrate`. Their total is drawn by age in the panel
        of each move to an absorbing state.
    {shared}

    Examples
    --------
    >>> illness = mx.example("illness").sel(duration=0)
    >>> [panel.get_title() for panel in mx.plot.rates(illness)][:2]
    ['healthy → ill', 'healthy → dead']
    """
    check_choice("value of along:", along, ["age", "duration"])
    words, groups = Words(title, xlabel, ylabel, labels), facets_of(group)
    line, counts = _line_and_counts(schedule, observed)
    layout = counts["events"] if line is None else line
    probabilities = line is not None and holds_probabilities(line)
    weighted = counts is not None and bool(weighted_by(schedule if observed is None else observed))
    axis, other = age_dim(layout), "duration"
    if along == "duration":
        axis, other = other, axis
    if set(ENDS) & {*facets_of(by), *groups}:
        raise InputError("Each move has a panel already.", "Name strata only, in by and group.")
    fitted = "fitted"
    if counts is not None and other not in (*facets_of(by), *groups):
        if counts.sizes.get(other, 1) > 1:
            fitted += f", mean over {'durations' if other == 'duration' else 'ages'}"
        line, counts = _pooled(line, counts, other)
        layout = counts["events"] if line is None else line
    layout, facets = arrange(layout, "rates", by, [axis], [*ENDS, *UNCERTAINTY], groups)
    layout = layout.compute()
    moves = Moves.where(layout > 0, "rates")
    layout = moves.take(layout)
    if counts is not None:
        counts = moves.take(counts.compute())
        counts = counts.squeeze([dim for dim in counts.dims if dim not in layout.dims])

    color = palette(schedule, colors)
    series = Series(layout, "no state", [None], groups, facets, color)
    canvas = moves.canvas(layout, facets, ax, words)
    zeros = False
    for panel in canvas.axes:
        panel.set_yscale("log" if log else "linear")
    for panel, part, counted in canvas.panels(layout, layout if counts is None else counts):
        own = {} if groups else {"color": color[part["origin"].item()]}
        for style, values in series.of(with_bounds(part.sortby(axis))) if line is not None else ():
            x, values = midpoints(values, axis), values.where(values > 0) if log else values
            marker = {"marker": "_" if len(x) == 1 else ""}
            draw_line(panel, x, values.values, style | own | marker)
        for style, values in series.of(counted) if counts is not None else ():
            zeros |= _draw_points(panel, values, axis, style | own, log, weighted)
    if official is not None:
        _draw_official(canvas, layout, series, official, axis, states_of(schedule).live)
    for panel in canvas.axes:
        if log:
            plain_log_ticks(panel.yaxis, *panel.get_ylim())
        else:
            panel.set_ylim(bottom=0)

    legend: Legend = series.legend(words, markers=counts is not None)
    if counts is not None:
        legend += [(fitted, stroke())] * (line is not None)
        name = "observed" if weighted else f"observed, with {interval_name(LEVEL)}"
        legend.append((name, stroke(marker="o", linestyle="", markersize=3.5, mfc="white")))
        legend += [("no events", stroke(marker="v", linestyle="", markersize=3.5))] * zeros
    legend += [("official, all states", stroke(**_OFFICIAL))] * (official is not None)
    band = band_name(layout, facets)
    legend += band_entry(band and band + " of the fit" * (counts is not None))
    y_label = "Probability" if probabilities else "Rate per year"
    y_label += " (log scale)" * log
    x_label = words.axis(axis, of_moves=True) + open_note(layout, axis, words)
    return canvas.finish(x_label, y_label, legend, of_moves=True)


def _line_and_counts(schedule: Data, observed: xr.Dataset | None) -> tuple[Any, Any]:
    """Give the line's values and the counts, either of which may be None, on matching labels."""
    variables = getattr(schedule, "data_vars", {})
    names = [name for name in ("rate", "probability") if name in variables]
    line = variables[names[0]] if names else schedule
    if observed is None and set(_COUNTS) <= set(variables):
        observed, line = schedule, line if names else None  # type: ignore[assignment]
    if not isinstance(line, xr.DataArray | None):
        raise InputError("rates draws a schedule, a fit or counts.")
    if observed is None:
        return _on_lower_bounds(line), None
    if not set(_COUNTS) <= set(getattr(observed, "data_vars", ())):
        raise InputError("observed must be counts, as count_histories and read_counts give them.")
    if set(UNCERTAINTY) & set(observed["events"].dims):
        raise InputError("The counts must be the data themselves, without draws.")
    # Events and exposure count only where both are known.
    counts = _on_lower_bounds(observed[_COUNTS])
    counts = counts.where(counts["events"].notnull() & counts["exposure"].notnull(), 0)
    if line is None:
        return None, counts
    if holds_probabilities(line):
        raise InputError(
            "Probabilities and observed rates share no scale.", "Use {to_rates()} first."
        )
    line = _on_lower_bounds(line)
    return line, _selected_like(counts, line)


def _on_lower_bounds(data: Any) -> Any:
    """Write ages such as ``15-19`` as numbers, so that two spellings of a grid match."""
    age = age_dim(data)
    if age in data.indexes:
        lower, upper = cells(data, age)
        data = data.assign_coords({age: lower, AGE_END: (age, upper)})
    if "duration" in data.indexes:
        data = data.assign_coords(duration=cells(data, "duration")[0])
    return data


def _selected_like(counts: xr.Dataset, line: xr.DataArray) -> xr.Dataset:
    for dim in (dim for dim in line.dims if dim not in (*counts.dims, *UNCERTAINTY, *ENDS)):
        if line.sizes[dim] > 1:
            raise InputError(
                f"The rates are by {show(dim)} and the counts are not.", "Count by it too."
            )
    for dim in list(counts.dims):
        if dim not in line.coords and dim not in line.dims:
            counts = counts.sum([dim], keep_attrs=True)
        elif dim in line.coords and dim not in ENDS:
            wanted = line[dim].values
            on_a_grid = dim in (age_dim(line), "duration") and dim in line.dims
            if np.isin(wanted, counts[dim].values).all() and not on_a_grid:
                counts = counts.sel({dim: wanted})
            elif not on_a_grid:
                raise InputError(
                    f"The counts lack some {show(dim)} of the rates: they have "
                    f"{listing(counts[dim].values)}.",
                    "Select the same labels from both.",
                )
            else:
                within = (counts[dim] >= wanted.min()) & (counts[dim] <= wanted.max())
                same = np.isin(wanted, counts[dim].values).all()
                counts = counts.sel({dim: wanted}) if same else counts.isel({dim: within.values})
    return counts


def _pooled(line: Any, counts: xr.Dataset, dim: str) -> tuple[Any, xr.Dataset]:
    """Sum the counts over `dim`, and weight the line as they are weighted."""
    if dim not in counts.dims:
        return line, counts
    if line is not None:
        grid = [name for name in (age_dim(line), "duration") if name in line.dims]
        if "statistic" in line.dims or any(
            not np.array_equal(line[name], counts[name]) for name in grid
        ):
            raise InputError(
                f"A mean over {show(dim)} needs rates, or their draws, on the cells of the counts.",
                "Select one {} from the rates.",
                show(dim),
            )
        moves = {name: line[name].values for name in ENDS if name in counts.dims}
        moves = {name: np.ravel(labels) for name, labels in moves.items()}
        weights = counts["exposure"].reindex(moves).reset_coords(drop=True)
        weights = weights.squeeze([name for name in moves if name not in line.dims], drop=True)
        total = weights.sum(dim)
        expected = (line * weights).where(weights > 0, 0).sum(dim, skipna=False)
        mean = expected / total.where(total > 0)
        line = mean.rename(line.name)
    return line, counts.sum(dim, keep_attrs=True)


def _draw_official(
    canvas: Canvas, layout: xr.DataArray, series: Series, official: Any, axis: str, live: list[Any]
) -> None:
    """Draw the death rate of a whole population, for the strata of each line."""
    if axis != "age" or holds_probabilities(layout):
        raise InputError("Official rates go with rates along age.", "Leave out {official}.")
    total = as_ordinary(official)["death_rate"].sum("destination", skipna=False)
    x = midpoints(total, "age")
    lower, upper = closed_cells(layout, "age")
    shown = (x > lower.min()) & (total["age"].values < upper.max())
    for panel, part in canvas.panels(layout):
        for style, values in series.of(part) if part["destination"].item() not in live else ():
            chosen = {d: values[d].values for d in total.dims if d != "age" and d in values.coords}
            for dim, label in chosen.items():
                check_choice(f"{dim} for the official rates:", label[()], total[dim].values)
            own = total.sel(chosen).squeeze()
            if len(own.dims) > 1:
                raise InputError(
                    f"The official rates are by {listing(own.dims)}, unlike the lines.",
                    "Select the same strata from both.",
                )
            shade = {"color": style["color"]} if series.by_group and total.ndim > 1 else {}
            panel.plot(x[shown], own.values[shown], **_OFFICIAL | shade)


def _draw_points(
    panel: Any, counts: xr.Dataset, axis: str, style: Any, log: bool, weighted: bool
) -> bool:
    """Draw events over exposure, and say whether zeros were marked at the foot."""
    from scipy.special import gammaincinv

    x = midpoints(counts["events"], axis)
    events, exposure = (counts[name].values for name in _COUNTS)
    zero = (exposure > 0) & (events == 0) & log
    kept = (exposure > 0) & ~zero
    events, exposure, shade = events[kept], exposure[kept], style["color"]
    if not weighted:
        tail = (1 - LEVEL) / 2
        lower = np.nan_to_num(gammaincinv(events, tail))
        upper = gammaincinv(events + 1, 1 - tail)
        panel.vlines(x[kept], lower / exposure, upper / exposure, color=shade, lw=0.7, alpha=0.5)
    panel.plot(x[kept], events / exposure, style["marker"], color=shade, ms=3.5, mfc="white")
    if zero.any():
        foot = panel.get_xaxis_transform()
        panel.plot(x[zero], np.full(zero.sum(), 0.02), "v", color=shade, ms=3.5, transform=foot)
    return bool(zero.any())
