"""The jobs that present a saved table: ``show``, ``export``, ``plot`` and ``report``."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

import mslt_xr as mx

from ..core.errors import InputError
from . import flags as shared
from .files import ACCOUNT, ESTIMATE, FIT, check_not_input
from .progress import working

Selection = list[tuple[str, str]]

_age = click.option(
    "--age", type=shared.numbers, metavar="AGES", help="Such as 50,65. By default the youngest."
)


@contextmanager
def _selected(archive: Path, selection: Selection) -> Iterator[tuple[Any, Any]]:
    """Give the selected table and, if it is of draws, the same of the estimate stored with it."""
    from ..archive.reading import load_attached
    from ..present.summary import select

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
def show(archive: Path, selection: Selection) -> None:
    """Print a table's expectancies by state, or a fit's terms."""
    from ..present.summary import expectancies, header

    with mx.load(archive) as whole:
        if "coefficient" in whole:
            click.echo(str(mx.summary(whole.load())))
            return
        with _selected(archive, selection) as (table, estimate):
            click.echo(f"{header(whole)}\n\n{expectancies(table, estimate)}")


@click.command()
@shared.archive
@shared.output("The .csv, .xlsx, .html or .tex file to write.")
@shared.select
@click.option("--expectancies", is_flag=True, help="Write only these, with totals and intervals.")
@_age
def export(
    archive: Path, output: Path, selection: Selection, expectancies: bool, age: list[float] | None
) -> None:
    """Write the printed life table, or its expectancies."""
    check_not_input(archive, output)
    if age and not expectancies:
        raise InputError("--age is for --expectancies. Add that, or use --select entry_age=AGE.")
    with _selected(archive, selection) as (table, estimate), working("Exporting"):
        if expectancies:
            mx.export(mx.expectancy_table(table, estimate=estimate, age=age), output)
        else:
            mx.export(mx.life_table(table if estimate is None else estimate), output)
    click.echo(f"Wrote {output}")


@click.command()
@shared.archive
@shared.output("The folder to write the figures to.")
@shared.select
@click.option("--format", "suffix", type=click.Choice(["png", "pdf", "svg"]), default="png")
def plot(archive: Path, output: Path, selection: Selection, suffix: str) -> None:
    """Draw a table's main figures."""
    from ..plot.files import write_figures

    with _selected(archive, selection) as (table, estimate), working("Drawing"):
        paths = write_figures(table, output, suffix, estimate)
    for path in paths:
        click.echo(f"Wrote {path}")


@click.command()
@shared.archive
@shared.output("The .html file to write.")
@shared.select
@_age
@click.option("--title", metavar="TEXT", help="The page's heading.")
def report(
    archive: Path, output: Path, selection: Selection, age: list[float] | None, title: str | None
) -> None:
    """Write one page with what was read, the fit, the table and the figures."""
    from ..archive.reading import load_attached
    from ..present.sections import Summary

    check_not_input(archive, output)
    with _selected(archive, selection) as (table, estimate), working("Writing the report"):
        attached = load_attached(archive, [ACCOUNT, FIT])
        data = Summary.from_json(attached[ACCOUNT].attrs[ACCOUNT]) if ACCOUNT in attached else None
        fit = attached[FIT].load() if FIT in attached else None
        mx.report(table, output, estimate=estimate, data=data, fit=fit, age=age, title=title)
    click.echo(f"Wrote {output}")
