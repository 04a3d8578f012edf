"""The ``mslt-xr`` command. The heavy imports wait until a command needs them."""

import gc
import inspect
import io
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

import click

import mslt_xr as mx

from ..core.errors import InputError, check_choice
from ..core.schema import MODELS


class _Commands(click.Group):
    """Turns what a user can put right into a message and an exit status of 1."""

    def invoke(self, context: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: click.echo(f"Warning: {text}", err=True)
            try:
                return super().invoke(context)
            except BrokenPipeError:
                raise
            except (InputError, OSError, ImportError) as error:
                raise click.ClickException(str(error)) from error
            except MemoryError as error:
                raise click.ClickException("Out of memory. Use smaller --chunks.") from error


def _years(text: str) -> float:
    try:
        return float(Fraction(text))
    except (ValueError, ZeroDivisionError):
        raise ValueError(f"{text!r} is not a number such as 0.25 or 1/12") from None


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"{text!r} has no '='")
    return name, value


def _items(texts: tuple[str, ...]) -> list[str]:
    return [item.strip() for text in texts for item in text.split(",")]


_archive = click.argument("archive", type=click.Path(path_type=Path))
_select = click.option(
    "--select",
    "selection",
    type=_pair,
    multiple=True,
    metavar="NAME=LABEL",
    help="Keep one label of a dimension, such as sex=F or entry_age=20. Repeatable.",
)


def _output(text: str) -> Any:
    return click.option("-o", "--output", type=click.Path(path_type=Path), required=True, help=text)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="mslt-xr")
def commands() -> None:
    """Multistate life tables by age and time in state."""


@commands.command()
@click.argument("source", metavar="INPUT", type=click.Path(path_type=Path))
@_output("The netCDF file to write.")
@click.option(
    "--model",
    type=lambda text: text.replace("-", "_"),
    default="semi_markov",
    metavar="NAME",
    help="semi_markov (the default), markov, duration_dependent or birth_death.",
)
@click.option("--cohort", is_flag=True, help="Build the population-based table of --radix.")
@click.option("--by-time-in-state", is_flag=True, help="Split a --cohort by time in state.")
@click.option("--method", metavar="NAME", help="exponential (the default), linear or independent.")
@click.option("--entry-age", multiple=True, metavar="AGES", help="Such as 20,30. By default all.")
@click.option("--variables", multiple=True, metavar="NAMES", help="Such as P,e. By default all.")
@click.option("--step", type=_years, metavar="YEARS", help="The calculation step, such as 1/12.")
@click.option("--radix", multiple=True, metavar="[STATE=]N", help="A bare N is for each state.")
@click.option("--open-ended/--closed", default=None, help="The last age. By default as labelled.")
@click.option("--time-in-state", type=_years, metavar="YEARS", help="Already spent at the start.")
@click.option("--preserve", nargs=2, multiple=True, metavar="FROM TO", help="Keeps the clock.")
@click.option("--first-spell", metavar="NAME", help="exact (the default) or category.")
@click.option("--rates-by", metavar="NAME", help="square (the default) or category.")
@click.option("--open-clock", metavar="NAME", help="stopped (the default) or running.")
@click.option("--kind", metavar="NAME", help="rates, probabilities or counts, if it is unclear.")
@click.option(
    "--column",
    type=_pair,
    multiple=True,
    metavar="HEADER=NAME",
    help="Say what a column is; HEADER= ignores it. Repeatable.",
)
@click.option("--missing", default="error", metavar="NAME", help="error (the default) or zero.")
@click.option("--sheet", metavar="NAME", help="The worksheet to read.")
@click.option("--decimal", metavar="MARK", help="The decimal mark, if it is unclear.")
@click.option("--encoding", metavar="NAME", help="The code page, if it is unclear.")
@click.option("--chunks", type=_pair, multiple=True, metavar="NAME=SIZE", help="By default auto.")
@click.option("--compression", metavar="NAME", help="zlib or zstd. By default none.")
@click.option(
    "--dtype", default="float64", metavar="NAME", help="float64 (the default) or float32."
)
@click.option("--workers", type=click.IntRange(min=1), help="Start this many local processes.")
@click.option("--scheduler", metavar="ADDRESS", help="Use a running dask cluster.")
def build(source: Path, output: Path, **flags: Any) -> None:
    """Build a table from a file of rates, probabilities or counts."""
    from ..present import summary

    if source.exists() and output.exists() and source.samefile(output) and source.suffix != ".nc":
        raise InputError(f"{output} is the input. Give the output another name.")
    storage = {name: flags.pop(name) for name in ("compression", "dtype")}
    cluster = _cluster(flags.pop("workers"), flags.pop("scheduler"))
    table = _table(_read(source, flags), flags)
    with cluster:
        mx.save(table, output, progress=True, **storage)
    with mx.load(output) as saved:
        click.echo(f"Wrote {output} ({saved.attrs['model']})\n\n{summary.expectancies(saved)}")


def _read(source: Path, flags: dict[str, Any]) -> Any:
    """Read the input, taking the readers' flags out of `flags`."""
    import dask

    from ..inputs.schedules.readers import read_any

    options = {name: flags.pop(name) for name in ("kind", "sheet", "decimal", "encoding")}
    options["columns"] = {header: name or None for header, name in flags.pop("column")} or None
    # A chunk of netCDF input is read again for each block of the table that it feeds.
    with dask.config.set({"array.chunk-size": "4MiB"}):
        lazy = "auto" if source.suffix.lower() in (".nc", ".nc4") else None
        return read_any(source, missing=flags["missing"], chunks=lazy, **options)


def _table(schedule: Any, flags: dict[str, Any]) -> Any:
    """Call the model that the remaining flags ask for."""
    from ..present.summary import find_label

    model, as_cohort = flags.pop("model"), flags.pop("cohort")
    check_choice("model", model, MODELS if as_cohort else [*MODELS, "birth_death"])
    if model != "birth_death":
        missing = flags.pop("missing")
        if "events" in getattr(schedule, "data_vars", ()):
            schedule = mx.to_rates(schedule, missing=missing)
    live = schedule.indexes["origin"].tolist()

    def state(text: str) -> Any:
        return live[find_label(text, live, "live state")]

    try:
        sizes = [text.rpartition("=") for text in flags["radix"]]
        radix = {state(name) if name else None: _years(size) for name, _, size in sizes}
        flags["entry_age"] = [_years(age) for age in _items(flags["entry_age"])]
        flags["chunks"] = {dim: int(size) for dim, size in flags["chunks"]} or "auto"
    except ValueError as error:
        raise InputError(str(error)) from error
    flags["radix"] = radix[None] if [*radix] == [None] else radix or None
    flags["variables"] = _items(flags["variables"])
    flags["preserve"] = [(state(a), state(b)) for a, b in flags["preserve"]]
    flags["by_time_in_state"] = flags["by_time_in_state"] or None
    options = {name: value for name, value in flags.items() if value not in (None, [])}

    function = getattr(mx, model)
    taken = set(inspect.signature(function).parameters)
    if as_cohort:
        taken = taken - {"variables"} | {"by_time_in_state"}
    for name in options.keys() - taken:
        raise InputError(
            f"--{name.replace('_', '-')} does not apply to {'a cohort of ' * as_cohort}{model}. "
            "Leave it out, or choose another --model or --cohort."
        )
    if (as_cohort or model == "birth_death") and "radix" not in options:
        raise InputError("Say who starts where, with --radix STATE=N for each state.")
    return (
        mx.cohort(schedule, model=model, **options) if as_cohort else function(schedule, **options)
    )


@contextmanager
def _cluster(workers: int | None, scheduler: str | None) -> Iterator[None]:
    if workers and scheduler:
        raise InputError("Give --workers or --scheduler, not both.")
    if not workers and not scheduler:
        yield
        return
    from .cluster import connect

    with connect(workers, scheduler):
        yield


@commands.command()
@_archive
@_select
def show(archive: Path, selection: list[tuple[str, str]]) -> None:
    """Print what an archive holds, and its expectancies by state."""
    from ..present import summary

    with mx.load(archive) as table:
        chosen = summary.expectancies(summary.select(table, selection))
        click.echo(f"{summary.header(table)}\n\n{chosen}")


@commands.command()
@_archive
@_output("The .csv or .xlsx file to write.")
@_select
def export(archive: Path, output: Path, selection: list[tuple[str, str]]) -> None:
    """Write an archive's printed life table to CSV or Excel."""
    from ..present.export import write_table
    from ..present.summary import select

    with mx.load(archive) as table:
        write_table(mx.life_table(select(table, selection)), output)
    click.echo(f"Wrote {output}")


@commands.command()
@_archive
@_output("The folder to write the figures to.")
@_select
@click.option("--format", "suffix", type=click.Choice(["png", "pdf", "svg"]), default="png")
def plot(archive: Path, output: Path, selection: list[tuple[str, str]], suffix: str) -> None:
    """Draw an archive's main figures."""
    from ..plot.files import write_figures
    from ..present.summary import select

    with mx.load(archive) as table:
        for path in write_figures(select(table, selection), output, suffix):
            click.echo(f"Wrote {path}")


def main() -> None:
    """Run the command. Being told to stop, as a batch system does, cleans up like Ctrl-C."""
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label need not fit the terminal's code page
        sys.stdout.reconfigure(errors="backslashreplace")
    # The imports make millions of lasting objects. Searching them for cycles, now or at exit,
    # would take a fifth of a short run.
    gc.set_threshold(200_000)
    try:
        commands()
    finally:
        gc.freeze()
