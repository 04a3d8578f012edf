"""``mslt-xr standardise``: from a fit and a file of people to the life table of their mix."""

from pathlib import Path
from typing import Any

import click

import mslt_xr as mx

from ..core.errors import InputError
from .build import print_expectancies
from .files import ESTIMATE, TARGET, check_not_input, read_fit, read_target
from .options import flags as shared
from .options import persons
from .options.flags import flag, label, years
from .options.persons import values_of


@click.command()
@click.argument("source", metavar="FIT", type=click.Path(path_type=Path))
@click.argument("people", type=click.Path(path_type=Path))
@shared.output("The netCDF file to write.")
@flag("--by", "COLUMNS", "Groups, each with its own people.", multiple=True)
@flag(
    "--given", "NAME=VALUES", "Set for everybody, as smoker=0 or sex=F,M.", values_of, multiple=True
)
@flag("--at", "NAME=VALUES", "Other ages, as age=65:109,110+.", values_of, multiple=True)
@flag("--entry-age", "AGE", "Where everybody starts. By default the first.", years)
@flag("--origin", "STATE", "Everybody starts in it, not in their own.", label)
@shared.target
@flag("--draws", "N", "Draw the rates and the people, for intervals.", click.IntRange(min=2))
@flag("--seed", "S", "Makes the draws repeatable.", click.IntRange(min=0))
@flag(
    "--formula", "TERMS", "The fit's, again, if it asks. It is run as Python code.", multiple=True
)
@persons.flags
@flag("--unit", "NAME", "years, months, weeks or days.")
@shared.sheet
def standardise(source: Path, people: Path, output: Path, **flags: Any) -> None:
    """Build the life table of a real mix of people, from a fit."""
    from ..archive.writing import check_output, save_with

    for given in (source, people):
        check_not_input(given, output)
    check_output(output, False)
    fit, attached = read_fit(source)
    if fit is None:
        raise InputError(f"{source} holds no fit.", "Make one with {fit_rates()}.")
    options = shared.sheet_options(flags) | shared.given(flags)
    options["by"] = shared.items(options.get("by", ()))
    options["given"] = {name: own if own[1:] else own[0] for name, own in options.get("given", ())}
    if "at" in options:
        fit = mx.predict(fit, at=dict(options.pop("at")), formula=options.get("formula"))
    if "target" in options:
        options["target"] = attached[TARGET] = read_target(options["target"], output)
    table = mx.standardise(fit, people, **options)
    if shared.take(options, "draws", "seed"):
        attached[ESTIMATE] = mx.standardise(fit, people, **options)
    save_with(table, attached, output)
    print_expectancies(output)
