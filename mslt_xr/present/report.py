"""One HTML page that holds an analysis, from what was read to the figures."""

import base64
import io
import math
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .. import __version__, plot
from ..core.errors import InputError, listing, require
from ..core.files import replacing
from ..fitting.checks.observed import observed_expected
from ..fitting.checks.summary import coefficient_table
from ..fitting.uncertainty import DRAW
from ..plot.checks import kind_of_check
from ..plot.files import ends_of, first_occupancy, strata_in, take_from, trend_of
from ..plot.graph import DIRECT
from ..plot.parts.data import state_dim
from ..plot.parts.words import Labels
from .expectancy_table import are_shares, expectancy_table
from .grid import Grid
from .markup import html
from .sections import Section, Summary
from .summary import expectancies_in, summary, table_header
from .years import Ages, years_at

_MOST_ROWS = 500
_MOST_PANELS = 12
_CHECKS = {
    "compare_fits": "The comparison of two fits.",
    "observed_expected": "The numbers observed, against those that the fit expects.",
    "aalen_johansen": "The share in each state, estimated without a model.",
}


class Chapter(NamedTuple):
    """A heading with its summaries, pictures and notes."""

    heading: str
    blocks: list[Any]


class Picture(NamedTuple):
    """A figure as SVG in base 64, and the sentence under it."""

    image: str
    caption: str


class Folded(NamedTuple):
    """A long summary, which the reader opens."""

    folded: Summary


#: A figure's caption, and the function that draws it.
Planned = tuple[str, Callable[..., Any]]


def report(
    table: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    estimate: xr.Dataset | None = None,
    data: Any = None,
    fit: xr.Dataset | None = None,
    checks: Sequence[xr.Dataset] | xr.Dataset = (),
    age: Ages = None,
    title: str | None = None,
    labels: Labels = None,
) -> None:
    """Write one HTML page with what was read, the fit and its checks, the table and the figures.

    The page needs no other file and no network, and runs no script. It holds no rows of persons.

    Parameters
    ----------
    table : Dataset
        A model's table or one from `cohort`, `sullivan` or `birth_death`, with or without draws.
    path : str or path
        The file to write, ending in ``.html``.
    estimate, age, labels
        As for `expectancy_table`.
    data : Dataset, DataArray or DataFrame, optional
        What was read: a schedule, counts, histories or a panel, or the `summary` of one.
    fit : Dataset, optional
        The fit that the table was built from. Its observed and expected numbers are shown too.
    checks : list of Dataset, optional
        Results of `compare_fits`, `observed_expected` or `aalen_johansen`.
    title : str, optional
        The page's heading.

    Examples
    --------
    >>> rates = mx.example("palloni")
    >>> mx.report(mx.cohort(rates, radix=1000), "children.html", data=rates, title="Children")
    """
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is a web page, so end its name in .html, unlike {path}.")
    if not isinstance(table, xr.Dataset) or "e" not in table.data_vars:
        raise InputError(
            "report takes a table with the variable 'e', as a model, cohort or sullivan returns."
        )
    if fit is not None and kind_of_check(fit) != "fit":
        raise InputError("fit= must be the whole Dataset of fit_rates, fit_panel or fit_visits.")
    checks = [checks] if isinstance(checks, xr.Dataset) else list(checks)
    if not all(kind_of_check(check) in _CHECKS for check in checks):
        raise InputError(f"checks= takes the results of {listing(_CHECKS)}, with their attributes.")
    require("matplotlib", "plot")
    years_at(table, age)  # a wrong age is refused before any long work

    def drawn(planned: Iterator[Planned]) -> list[Any]:
        return [_picture(caption, partial(draw, labels=labels)) for caption, draw in planned]

    with replacing(path) as temporary:
        years = expectancies_in(table, {})
        point = None if estimate is None else expectancies_in(estimate, {})
        chapters = [Chapter("Expectancies", [_table(years, point, age, labels)])]
        figures = drawn(_of_years(years, point, age)) + drawn(_of_states(table, estimate))
        chapters.append(Chapter("Figures", figures))
        if data is not None:
            chapters.append(Chapter("What was read", [summary(data), *drawn(_of_data(data))]))
        if fit is not None:
            chapters.append(Chapter("The fit", [summary(fit), *drawn(_of_fit(fit, data))]))
            checks = _with_observed(fit, checks)
        if checks:
            blocks = [block for c in checks for block in (*drawn(_of_check(c)), _numbers(c))]
            chapters.append(Chapter("Checks of fit", blocks))
        chapters.append(Chapter("The model", [Summary([table_header(table)])]))
        title = title or "Multistate life table"
        page = html("report.html", title=title, chapters=chapters, version=__version__)
        temporary.write_text(page, encoding="utf-8")


def _table(years: Any, point: Any, age: Ages, labels: Labels) -> Summary:
    labels = {"origin": "starting state", **(labels or {})}
    frame = expectancy_table(years, estimate=point, age=age, labels=labels)
    sentences = [frame.attrs["caption"]]
    if len(frame) > _MOST_ROWS:
        sentences.append(f"These are the first {_MOST_ROWS} rows of {len(frame):,}.")
    frame, shares = frame.iloc[:_MOST_ROWS], are_shares(frame)
    sections = [Section(grid=Grid.of(frame.loc[:, ~shares]), sentences=sentences)]
    if shares.any():
        sections.append(Section("Shares of the total", grid=Grid.of(frame.loc[:, shares])))
    return Summary(sections)


def _picture(caption: str, draw: Callable[..., Any]) -> Picture | str:
    """Draw a figure, or say why these data allow none."""
    figure, image = require("matplotlib.figure", "plot").Figure(), io.BytesIO()
    # The text stays text, which the browser draws in any script, also one that our font lacks.
    settings = {"svg.fonttype": "none", "svg.hashsalt": "report"}
    with require("matplotlib", "plot").rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        try:
            draw(ax=figure)
        except InputError as error:
            return f"Not drawn: {caption[:1].lower()}{caption[1:]} {error}"
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return Picture(base64.b64encode(image.getvalue()).decode(), caption)


def _few(data: Any, dims: list[Any], most: int) -> tuple[dict[Any, Any], str]:
    """Cut dimensions down to `most` combinations, and say so. A trend keeps its two ends."""
    trend = trend_of(data)
    places = ends_of(data, trend if trend in dims else None)
    sizes = {dim: 2 if dim in places else data.sizes[dim] for dim in dims}
    while math.prod(sizes.values()) > most:
        longest = max(sizes, key=lambda dim: sizes[dim])
        sizes[longest] -= 1
        places[longest] = slice(sizes[longest])
    return places, f" Only some labels of {listing(places)} are drawn." if places else ""


def _groups(years: xr.DataArray) -> list[Any]:
    return [*strata_in(years), *(["origin"] if years.sizes.get("origin", 0) > 1 else [])]


def _of_years(table: Any, point: Any, age: Ages) -> Iterator[Planned]:
    years = table["e"]
    dim = "entry_age" if "entry_age" in years.coords else "age"
    groups, trend = _groups(years), trend_of(years)
    start = {}
    if dim in years.dims:
        start = {dim: np.argmin(abs(years[dim].values - years_at(table, age)[dim].values[0]))}

    def figure(caption: str, places: dict[Any, Any], **options: Any) -> Planned:
        estimate = take_from(point, places)
        return caption, partial(plot.expectancy, table.isel(places), estimate=estimate, **options)

    if trend is not None:
        others = [group for group in groups if group != trend]
        places, note = _few(years, others, _MOST_PANELS)
        yield figure(f"The trend in expected years.{note}", places | start, along=trend, by=others)
    places, note = _few(years, groups, 40)
    stacked = state_dim(years) in years.dims and not (years[places | start] < -1e-9).any()
    caption = f"Expected years in each state.{note}"
    yield figure(caption, places | start, group=groups, stacked=stacked)
    if years.sizes.get(dim, 1) > 1:
        places, note = _few(years, groups, _MOST_PANELS)
        yield figure(f"Expected years left, by age.{note}", places, by=groups)


def _of_states(table: xr.Dataset, estimate: xr.Dataset | None) -> Iterator[Planned]:
    first = first_occupancy(table, estimate)
    if first is not None:
        groups = _groups(next(iter(first.data_vars.values())))
        places, note = _few(first, groups, _MOST_PANELS)
        yield (
            f"Who is in each state, by age.{note}",
            partial(plot.occupancy, first[places], by=groups),
        )
    one = table.isel({DRAW: [0]}, missing_dims="ignore") if estimate is None else estimate
    if {"origin", "destination"} <= set(one.dims) and set(DIRECT) & set(one.data_vars):
        yield "The states and the moves between them.", partial(plot.diagram, one)


def _are_counts(data: Any) -> bool:
    return {"events", "exposure"} <= set(getattr(data, "data_vars", ()))


def _of_data(data: Any) -> Iterator[Planned]:
    if _are_counts(data):
        yield "The moves that were counted.", partial(plot.diagram, data, arrows="counts")


def _of_fit(fit: xr.Dataset, data: Any) -> Iterator[Planned]:
    if (coefficient_table(fit)["kind"] == "ratio").any():
        yield "The ratios of the fit.", partial(plot.check, fit)
    schedule = fit["rate" if "rate" in fit else "probability"]
    groups = strata_in(schedule)
    places, note = _few(schedule, groups, 4)
    schedule = schedule.isel(places)
    counts = data if _are_counts(data) and schedule.name == "rate" else None
    against = "" if counts is None else ", against those observed"
    draw = partial(plot.rates, observed=counts, group=groups)
    noun = "rates" if schedule.name == "rate" else "probabilities"
    timed = schedule.sizes.get("duration", 1) > 1
    by_age = schedule.isel(duration=0) if timed and counts is None else schedule
    yield f"The fitted {noun} by age{against}.{note}", partial(draw, by_age)
    if timed:
        middle = {
            dim: schedule.sizes[dim] // 2 for dim in {"age", "entry_age"} & set(schedule.dims)
        }
        by_duration = schedule.isel(middle) if counts is None else schedule
        caption = f"The fitted {noun} by time in the state{against}.{note}"
        yield caption, partial(draw, by_duration, along="duration")


def _numbers(check: xr.Dataset) -> Summary | Folded:
    return summary(check) if kind_of_check(check) == "compare_fits" else Folded(summary(check))


def _with_observed(fit: xr.Dataset, checks: list[xr.Dataset]) -> list[xr.Dataset]:
    if "observed" not in fit or "observed_expected" in map(kind_of_check, checks):
        return checks
    return [observed_expected(fit), *checks]


def _of_check(check: xr.Dataset) -> Iterator[Planned]:
    kind = str(kind_of_check(check))
    options: dict[str, Any] = {}
    places: dict[Any, Any] = {}
    note = ""
    if kind != "compare_fits" and {"age", "entry_age", "duration"} & set(check.dims):
        values = check["P" if kind == "aalen_johansen" else "expected"]
        both = "duration" in values.dims and {"age", "entry_age"} & set(values.dims)
        strata = [*strata_in(values), *(["duration"] if both else [])]
        role, most = ("by", _MOST_PANELS) if kind == "aalen_johansen" else ("group", 6)
        places, note = _few(values, strata, most)
        options = {role: strata}
    yield _CHECKS[kind] + note, partial(plot.check, check.isel(places), **options)
