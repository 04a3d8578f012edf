"""The jobs that present a saved table: ``show``, ``export``, ``plot`` and ``report``."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

import mslt_xr as mx

from ..core.errors import InputError
from .files import ACCOUNT, ESTIMATE, FIT, check_not_input
from .options import flags as shared
from .options.selection import Pairs, select, words_for
from .progress import working

_age = click.option(
    "--age", type=shared.numbers, metavar="AGES", help="Such as 50,65. By default the youngest."
)
_label = click.option(
    "--label",
    "words",
    type=shared.pair,
    multiple=True,
    metavar="NAME=WORDS",
    help="Your words for a state, a label or a dimension: F=Women, or sex:1=Women. Repeatable.",
)


def _fit_in(archive: Path, selection: Pairs) -> Any:
    """Give the selected part of the fit that an archive is, or None."""
    with mx.load(archive) as whole:
        return select(whole.load(), selection) if "coefficient" in whole else None


def _labels(archive: Path, words: Pairs) -> dict[Any, str]:
    with mx.load(archive) as whole:
        return words_for(whole, words)


@contextmanager
def _selected(archive: Path, selection: Pairs) -> Iterator[tuple[Any, Any]]:
    """Give the selected table and, if it is of draws, the same of the estimate stored with it."""
    from ..archive.reading import load_attached

    with mx.load(archive) as whole:
        if "coefficient" in whole:
            raise InputError(
                f"{archive} holds a fit. Make a table of it first: mslt-xr build {archive} -o "
                "table.nc"
            )
        table = select(whole, selection)
        estimate = load_attached(archive, [ESTIMATE]).get(ESTIMATE)
        if estimate is None or "draw" not in table.dims:
            yield table, None
        else:
            yield table, select(estimate, [pair for pair in selection if pair[0] != "draw"])


@click.command()
@shared.archive
@shared.select
def show(archive: Path, selection: Pairs) -> None:
    """Print a table's expectancies by state, or a fit's terms."""
    from ..present.summary import expectancies, table_header

    if (fit := _fit_in(archive, selection)) is not None:
        click.echo(str(mx.summary(fit)))
        return
    with mx.load(archive) as whole, _selected(archive, selection) as (table, estimate):
        click.echo(f"{table_header(whole)}\n\n{expectancies(table, estimate)}")


@click.command()
@shared.archive
@shared.output("The .csv, .xlsx, .html or .tex file to write.")
@shared.select
@click.option("--expectancies", is_flag=True, help="Write only these, with totals and intervals.")
@_age
@_label
def export(
    archive: Path,
    output: Path,
    selection: Pairs,
    expectancies: bool,
    age: list[float] | None,
    words: Pairs,
) -> None:
    """Write the printed life table, its expectancies, or a fit's ratios."""
    from ..plot.parts.words import Words
    from ..present.fits import ratio_table

    check_not_input(archive, output)
    if age and not expectancies:
        raise InputError("--age is for --expectancies. Add that, or use --select entry_age=AGE.")
    labels = _labels(archive, words)
    if not expectancies and (fit := _fit_in(archive, selection)) is not None:
        mx.export(ratio_table(fit, Words(labels=labels)), output)
    elif labels and not expectancies:
        raise InputError("--label is for --expectancies, or a fit. Add that, or leave it out.")
    else:
        with _selected(archive, selection) as (table, estimate), working("Exporting"):
            if expectancies:
                frame = mx.expectancy_table(table, estimate=estimate, age=age, labels=labels)
            else:
                frame = mx.life_table(table if estimate is None else estimate)
            mx.export(frame, output)
    click.echo(f"Wrote {output}")


@click.command()
@shared.archive
@shared.output("The folder to write the figures to.")
@shared.select
@click.option("--format", "suffix", type=click.Choice(["png", "pdf", "svg"]), default="png")
@_label
def plot(archive: Path, output: Path, selection: Pairs, suffix: str, words: Pairs) -> None:
    """Draw a table's main figures."""
    from ..plot.files import write_figures

    with _selected(archive, selection) as (table, estimate), working("Drawing"):
        paths = write_figures(table, output, suffix, estimate, _labels(archive, words))
    for path in paths:
        click.echo(f"Wrote {path}")


@click.command()
@shared.archive
@shared.output("The .html file to write.")
@shared.select
@_age
@click.option("--title", metavar="TEXT", help="The page's heading.")
@_label
def report(
    archive: Path,
    output: Path,
    selection: Pairs,
    age: list[float] | None,
    title: str | None,
    words: Pairs,
) -> None:
    """Write one page with what was read, the fit, the table and the figures."""
    from ..archive.reading import load_attached
    from ..present.sections import Summary

    check_not_input(archive, output)
    with _selected(archive, selection) as (table, estimate), working("Writing the report"):
        attached = load_attached(archive, [ACCOUNT, FIT])
        data = Summary.from_json(attached[ACCOUNT].attrs[ACCOUNT]) if ACCOUNT in attached else None
        fit = attached[FIT].load() if FIT in attached else None
        mx.report(
            table,
            output,
            estimate=estimate,
            data=data,
            fit=fit,
            age=age,
            title=title,
            labels=_labels(archive, words),
        )
    click.echo(f"Wrote {output}")
