"""One HTML page that holds an analysis, from what was read to the figures."""

import base64
import io
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from .. import __version__
from ..core.errors import InputError, listing, require
from ..core.files import replacing
from ..core.schema import CALIBRATED
from ..fitting.checks.observed import observed_expected
from ..fitting.checks.record import kind_of_check
from ..plot.parts.data import Data
from ..plot.parts.words import Labels
from ..plot.populations import is_projection, projection_figures
from .expectancy_table import are_shares, expectancy_table
from .figures import CHECKS, Planned, of_check, of_data, of_fit, of_states, of_target, of_years
from .markup import html
from .projection import projection_section
from .sections import Section, Summary
from .summary import expectancies_in, summary, table_header
from .text_table import TextTable
from .years import Ages, years_at

_MOST_ROWS = 500
#: matplotlib's settings are global. Two threads that changed them at once would not restore them.
_SETTINGS_LOCK = threading.Lock()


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


def report(
    table: Data,
    path: str | os.PathLike[str],
    *,
    estimate: Data | None = None,
    data: Any = None,
    fit: xr.Dataset | None = None,
    checks: Sequence[xr.Dataset] | xr.Dataset = (),
    target: Data | None = None,
    age: Ages = None,
    title: str | None = None,
    labels: Labels = None,
) -> None:
    """Write one HTML page with what was read, the fit and its checks, the table and the figures.

    The page needs no other file and no network, and runs no script. It holds no rows of persons.

    Parameters
    ----------
    table : Dataset or DataArray
        A model's table or one from `cohort`, `standardise`, `sullivan`, `birth_death` or `project`,
        or an array such as its ``e``, with or without draws.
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
    target : DataArray or Dataset, optional
        The official rates that the table was calibrated to. They are drawn beside the fit's.
    title : str, optional
        The page's heading.

    Examples
    --------
    >>> rates = mx.example("palloni")
    >>> mx.report(mx.cohort(rates, radix=1000), "children.html", data=rates, title="Children")
    """
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is a web page, unlike {path}.", "End its name in .html.")
    table, estimate = _as_table(table), _as_table(estimate)
    if not is_projection(table) and "e" not in getattr(table, "data_vars", ()):
        raise InputError("A report needs a table with the variable 'e'.", "Add it to {variables}.")
    if fit is not None and kind_of_check(fit) != "fit":
        raise InputError("That is no fit.", "Give {fit} the whole Dataset that a fit returns.")
    checks = [checks] if isinstance(checks, xr.Dataset) else list(checks)
    if not all(kind_of_check(check) in CHECKS for check in checks):
        raise InputError("That is no check.", "Give {checks} the results of {}.", listing(CHECKS))
    require("matplotlib", "plot")
    if not is_projection(table):
        years_at(table, age)  # a wrong age is refused before any long work

    def drawn(planned: Iterator[Planned]) -> list[Any]:
        return [_picture(caption, partial(draw, labels=labels)) for caption, draw in planned]

    with replacing(path) as temporary:
        if is_projection(table):
            chapters = [
                Chapter("Projection", [Summary([projection_section(table, estimate, labels)])])
            ]
            figures = drawn(own[1:] for own in projection_figures(table, estimate))
        else:
            years = expectancies_in(table, {})
            point = None if estimate is None else expectancies_in(estimate, {})
            chapters = [Chapter("Expectancies", [_table(years, point, age, labels)])]
            figures = drawn(of_years(years, point, age)) + drawn(of_states(table, estimate))
        chapters.append(Chapter("Figures", figures))
        if data is not None:
            chapters.append(Chapter("What was read", [summary(data), *drawn(of_data(data))]))
        if fit is not None:
            chapters.append(Chapter("The fit", [summary(fit, labels=labels), *drawn(of_fit(fit))]))
            checks = _with_observed(fit, checks)
        if target is not None:
            chapters.append(Chapter("Calibration", [CALIBRATED, *drawn(of_target(fit, target))]))
        if checks:
            blocks = []
            for check in checks:
                blocks += [*drawn(of_check(check)), _numbers(check, labels)]
            chapters.append(Chapter("Checks of fit", blocks))
        chapters.append(Chapter("The model", [Summary([table_header(table)])]))
        title = title or (
            "Population projection" if is_projection(table) else "Multistate life table"
        )
        page = html("report.html", title=title, chapters=chapters, version=__version__)
        temporary.write_text(page, encoding="utf-8")


def _as_table(table: Any) -> Any:
    """Take a bare array as the expectancies of a table."""
    if not isinstance(table, xr.DataArray):
        return table
    if {"age", "origin", "destination"} <= set(table.dims):
        raise InputError(
            "This is a schedule, which holds no expectancies.",
            "Build a table from it, and give the schedule as {data}.",
        )
    return table.to_dataset(name="e")


def _table(years: Any, point: Any, age: Ages, labels: Labels) -> Summary:
    labels = {"origin": "starting state", **(labels or {})}
    frame = expectancy_table(years, estimate=point, age=age, labels=labels)
    sentences = [frame.attrs["caption"]]
    if len(frame) > _MOST_ROWS:
        sentences.append(f"These are the first {_MOST_ROWS} rows of {len(frame):,}.")
    frame, shares = frame.iloc[:_MOST_ROWS], are_shares(frame)
    sections = [Section(grid=TextTable.of(frame.loc[:, ~shares]), sentences=sentences)]
    if shares.any():
        sections.append(Section("Shares of the total", grid=TextTable.of(frame.loc[:, shares])))
    return Summary(sections)


def _picture(caption: str, draw: Callable[..., Any]) -> Picture | str:
    """Draw a figure, or say why these data allow none."""
    figure, image = require("matplotlib.figure", "plot").Figure(), io.BytesIO()
    # The text stays text, which the browser draws in any script, also one that our font lacks.
    matplotlib = require("matplotlib", "plot")
    settings = {"svg.fonttype": "none", "svg.hashsalt": "report"}
    with (
        _SETTINGS_LOCK,
        matplotlib.rc_context(settings),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        try:
            draw(ax=figure)
        except InputError as error:
            return f"Not drawn: {caption[:1].lower()}{caption[1:]} {error}"
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return Picture(base64.b64encode(image.getvalue()).decode(), caption)


def _numbers(check: xr.Dataset, labels: Labels) -> Summary | Folded:
    numbers = summary(check, labels=labels)
    return numbers if kind_of_check(check) == "compare_fits" else Folded(numbers)


def _with_observed(fit: xr.Dataset, checks: list[xr.Dataset]) -> list[xr.Dataset]:
    if "observed" not in fit or "observed_expected" in map(kind_of_check, checks):
        return checks
    return [observed_expected(fit), *checks]
