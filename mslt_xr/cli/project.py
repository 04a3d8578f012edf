"""``mslt-xr project``: from rates and a population to its future."""

from pathlib import Path
from typing import Any

import click

import mslt_xr as mx

from ..core.errors import InputError
from .files import ESTIMATE, check_not_input, read_fit
from .options import flags as shared
from .options import schedules
from .options.flags import flag, label, numbers, switch

_FILE = click.Path(path_type=Path)
_READERS = {
    "population": "read_population",
    "fertility": "read_fertility",
    "migration": "read_population",
    "entrants": "read_population",
}
_OPTIONS = ("start", "end", "sex_ratio", "born_in", "by_time_in_state", "implied", "beyond")


@click.command()
@shared.source
@shared.output("The netCDF file to write, or with --parts the folder.")
@flag("--population", "FILE", "People by age and state at the start.", _FILE, required=True)
@flag("--start", "YEAR", "The population's year.", click.INT, required=True)
@flag("--end", "YEAR", "The last year.", click.INT, required=True)
@flag("--fertility", "FILE", "Births per woman, by age.", _FILE)
@flag("--sex-ratio", "N", "Boys born for each girl; by default 1.05.", float)
@flag("--born-in", "STATE", "The state of children; by default their mother's.", label)
@flag("--migration", "FILE", "Net migrants a year, by age and state.", _FILE)
@flag("--entrants", "FILE", "People a year who join at the first age.", _FILE)
@flag("--by-time-in-state", "YEARS", "Split the population at these times, as 0,1,5.", numbers)
@switch("--implied", "Times in state, and ages in the open group, are as the rates imply.")
@flag("--beyond", "NAME", "error (the default) or nearest, for years that an input lacks.")
@switch("--open-ended/--closed", "What becomes of those who pass a closed last age.", default=None)
@flag("--model", "NAME", "continuous_time (the default), or markov for Rogers' projection.")
@flag("--method", "NAME", "For Rogers' projection: exponential (the default) or linear.")
@flag("--tolerance", "N", "The relative error allowed; by default 1e-4.", float)
@flag("--draws", "N", "Draw a fit or counts, for intervals.", click.IntRange(min=2))
@flag("--seed", "S", "Makes the draws repeatable.", click.IntRange(min=0))
@schedules.flags
@switch("--parts", "Write a folder of parts, or finish one.")
@flag("--workers", "N", "Start this many local processes.", click.IntRange(min=1))
@flag("--scheduler", "ADDRESS", "Use a running dask cluster.")
def project(source: Path, output: Path, **flags: Any) -> None:
    """Run a population forward through rates, counts or a fit.

    The flags for reading, such as --column, are those of the rates.
    """
    from ..archive.writing import check_output, save_with
    from .cluster import connect

    files, parts = shared.take(flags, *_READERS), flags.pop("parts")
    cluster = connect(flags.pop("workers"), flags.pop("scheduler"))
    for path in (source, *files.values()):
        check_not_input(path, output)
    check_output(output, parts)
    draws, seed = flags.pop("draws"), flags.pop("seed")
    if draws and parts and seed is None:
        raise InputError("Every run on a folder must make the same draws.", "Add {seed}.", seed="S")
    options = shared.take(flags, *_OPTIONS, "open_ended", "model", "method", "tolerance")
    options |= {name: _read(name, path) for name, path in files.items()}

    rates = schedules.read(source, flags, lazily=draws is None)
    rates = schedules.restate(rates, schedules.meaning(flags))
    click.echo(f"{mx.summary(rates)}\n")
    (fit, attached), drawn = read_fit(source), None
    is_counts = "events" in getattr(rates, "data_vars", ())
    if draws:
        if fit is None and not is_counts:
            cause = f"{source} holds a schedule, which does not say how uncertain it is."
            raise InputError(cause, "{draws} needs a fit or counts.")
        drawn = mx.draw(rates if fit is None else fit, draws, seed=seed)
    if flags["to_rates"] or is_counts:
        rates = mx.to_rates(rates, missing="zero" if flags["missing"] == "zero" else "error")
    future = mx.project(rates, chunks="auto", **options)
    if drawn is not None:
        attached[ESTIMATE] = future
        drawn = mx.to_rates(drawn) if flags["to_rates"] and not is_counts else drawn
        options["implied"] = True  # any warning of that has been given
        future = mx.project(drawn, chunks="auto", **options)
    with cluster:
        save_with(future, attached, output, parts=parts)
    _print_totals(output)


def _read(name: str, path: Path) -> Any:
    try:
        array = getattr(mx, _READERS[name])(path)
    except InputError as error:
        # The flags for reading belong to the rates, so the remedy stays in Python's words.
        remedy = "Change the file, or read it in Python with mx.{}. {}"
        raise InputError(
            error.cause, remedy, _READERS[name], str(error.remedy), place=error.place
        ) from None
    return array.sum("age") if name == "entrants" and "age" in array.dims else array


def _print_totals(output: Path) -> None:
    from ..archive.reading import load_attached

    with mx.load(output) as saved:
        click.echo(
            f"Wrote {output}\n\n{mx.summary(saved, estimate=load_attached(output).get(ESTIMATE))}"
        )
