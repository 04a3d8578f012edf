"""The jobs that present a saved table: ``show``, ``export``, ``plot`` and ``report``."""

from pathlib import Path
from typing import Any

import click

import mslt_xr as mx

from ..core.errors import InputError
from ..core.files import check_writable
from ..core.progress import progress
from ..core.remedies import typed
from .files import ACCOUNT, ESTIMATE, FIT, TARGET, check_not_input
from .options import flags as shared
from .options.flags import flag, pair, switch
from .options.selection import Pairs, select, words_for

_age = flag("--age", "AGES", "Such as 50,65. By default the youngest.", shared.numbers)
_label = flag("--label words", "NAME=WORDS", "Such as F=Women or sex:1=Women.", pair, multiple=True)


class _Saved:
    """A saved table or fit, with the flags ``--select`` and ``--label`` applied."""

    def __init__(self, archive: Path, selection: Pairs, words: Pairs = ()) -> None:
        from ..archive.reading import load_attached

        self.archive, self.whole, self.attached = archive, mx.load(archive), load_attached(archive)
        self.selected = select(self.whole, selection)
        self.labels = words_for(self.whole, words)
        self.is_fit = "coefficient" in self.whole
        #: For a table of draws, the same table from the fit itself.
        self.estimate = None
        if ESTIMATE in self.attached and "draw" in self.selected.dims:
            others = [(dim, label) for dim, label in selection if dim != "draw"]
            self.estimate = select(self.attached[ESTIMATE], others)

    @property
    def table(self) -> Any:
        if self.is_fit:
            build = typed("mslt-xr", "build", self.archive, "-o", "table.nc")
            raise InputError(f"{self.archive} holds a fit.", "Make a table of it first: {}", build)
        return self.selected


@click.command()
@shared.archive
@shared.select
def show(archive: Path, selection: Pairs) -> None:
    """Print a table's expectancies by state, or a fit's terms."""
    from ..present.summary import expectancies, table_header

    saved = _Saved(archive, selection)
    if saved.is_fit:
        click.echo(str(mx.summary(saved.selected.load())))
    elif "population" in saved.whole:
        click.echo(str(mx.summary(saved.selected, estimate=saved.estimate)))
    else:
        click.echo(f"{table_header(saved.whole)}\n\n{expectancies(saved.table, saved.estimate)}")


@click.command()
@shared.archive
@shared.output("The .csv, .xlsx, .docx, .html or .tex file to write.")
@shared.select
@switch("--expectancies", "Write only these, with totals and intervals.")
@_age
@_label
def export(archive: Path, output: Path, expectancies: bool, age: Any, **chosen: Pairs) -> None:
    """Write the printed life table, its expectancies, or a fit's ratios."""
    from ..plot.parts.words import Words
    from ..present.fits import ratio_table

    check_not_input(archive, output)
    check_writable(output)
    saved = _Saved(archive, **chosen)
    table = saved.selected if saved.is_fit and not expectancies else saved.table
    with progress("Exporting"):
        if expectancies:
            frame = mx.expectancy_table(
                table, estimate=saved.estimate, age=age, labels=saved.labels
            )
        elif age:
            remedy = "Add {expectancies}, or use {select}."
            raise InputError("--age is for expectancies.", remedy, select={"entry_age": "AGE"})
        elif "population" in saved.whole:
            people = table["population"]
            point = None if saved.estimate is None else saved.estimate["population"]
            people = mx.interval(people, estimate=point) if "draw" in people.dims else people
            frame = people.to_series().to_frame()
        elif saved.is_fit:
            frame = ratio_table(table.load(), Words(labels=saved.labels))
        elif saved.labels:
            raise InputError("--label is for expectancies, or a fit.", "Add {expectancies}.")
        else:
            frame = mx.life_table(table if saved.estimate is None else saved.estimate)
        mx.export(frame, output)
    click.echo(f"Wrote {output}")


@click.command()
@shared.archive
@shared.output("The folder to write the figures to.")
@shared.select
@click.option("--format", "suffix", type=click.Choice(["png", "pdf", "svg"]), default="png")
@_label
def plot(archive: Path, output: Path, suffix: str, **chosen: Pairs) -> None:
    """Draw a table's main figures."""
    from ..plot.files import write_figures

    saved = _Saved(archive, **chosen)
    with progress("Drawing"):
        paths = write_figures(saved.table, output, suffix, saved.estimate, saved.labels)
    for path in paths:
        click.echo(f"Wrote {path}")


@click.command()
@shared.archive
@shared.output("The .html file to write.")
@shared.select
@_age
@flag("--title", "TEXT", "The page's heading.")
@_label
def report(archive: Path, output: Path, age: Any, title: str | None, **chosen: Pairs) -> None:
    """Write one page with what was read, the fit, the table and the figures."""
    from ..present.sections import Summary

    check_not_input(archive, output)
    check_writable(output)
    saved = _Saved(archive, **chosen)
    options = {"estimate": saved.estimate, "age": age, "title": title, "labels": saved.labels}
    if ACCOUNT in saved.attached:
        options["data"] = Summary.from_json(saved.attached[ACCOUNT].attrs[ACCOUNT])
    if TARGET in saved.attached:
        options["target"] = saved.attached[TARGET].load()
    if FIT in saved.attached:
        options["fit"] = saved.attached[FIT].load()
    with progress("Writing the report"):
        mx.report(saved.table, output, **options)
    click.echo(f"Wrote {output}")
