"""``mslt-xr fit``: from counts, histories or a panel to smooth rates."""

from pathlib import Path
from typing import Any

import click

import mslt_xr as mx

from .files import ACCOUNT, account_dataset, check_not_input
from .fitters import FITTERS, tell_kind
from .options import flags as shared
from .options import schedules
from .options.flags import label, numbers, pair, years


def _values(text: str) -> tuple[str, list[Any]]:
    """Read ``sex=F,M``, ``age=50:100`` or ``age=50:99,100+``."""
    name, typed = pair(text)
    values: list[Any] = []
    for item in shared.items([typed]):
        try:
            values += [int(value) if value.is_integer() else value for value in numbers(item)]
        except ValueError:
            values.append(item)
    return name, values


def _event(text: str) -> dict[str, Any]:
    if not text:
        return {}
    column, value = pair(text)
    return {column: label(value)}


def _labels(text: str) -> list[Any]:
    return [label(item) for item in shared.items([text])]


def _column_or_number(text: str) -> Any:
    try:
        return years(text)
    except ValueError:
        return text


def _columns(text: str) -> str | list[str]:
    return shared.items([text]) if "," in text else text


def _scale(text: str) -> Any:
    return numbers(text) if "," in text else _column_or_number(text)


def _flag(name: str, metavar: str, text: str, kind: Any = None, **more: Any) -> Any:
    return click.option(*name.split(), metavar=metavar, help=text, type=kind, **more)


@click.command()
@shared.source
@shared.output("The netCDF file to write, for build.")
@_flag("--formula", "TERMS", 'Such as "age + sex". It is run as Python code.')
@_flag("--move-formula", "FROM TO TERMS", "One move's own. Repeatable.", nargs=3, multiple=True)
@_flag("--kind", "NAME", "counts, histories, visits or panel.", click.Choice(list(FITTERS)))
@_flag("--at", "NAME=VALUES", "Where to predict, as age=50:100.", _values, multiple=True)
@_flag("--weights", "COLUMN", "Survey weights.")
@_flag("--cluster", "COLUMN", "The sampled clusters.")
@_flag("--survey-strata", "COLUMN", "The strata of the sample.")
@_flag("--replicate-weights", "COLUMNS", "A list, or a pattern such as 'repwt*'.", _columns)
@_flag("--replicate-scale", "NAME", "jackknife, brr, bootstrap, or a number.", _scale)
@_flag("--domain", "COLUMN", "Is 1 in the rows to use.")
@_flag("--censored", "LABELS", "Codes for a state that is not known; '' for none.", _labels)
@_flag("--date-format", "FORM", "Such as %d/%m/%Y, or cmc.")
@_flag("--entry-age", "AGE", "Where time on study, or a first spell, starts.", _column_or_number)
@_flag("--age", "BOUNDS", "Histories: such as 50:100:5. By default every year.", numbers)
@_flag("--duration", "BOUNDS", "Histories: lower bounds, such as 0,1,2,5.", numbers)
@_flag("--year", "BOUNDS", "Histories: calendar years, such as 2000:2020:5.", numbers)
@_flag("--by", "COLUMNS", "Histories: groups, beside those in the formula.", multiple=True)
@_flag("--time-in-state", "COLUMN", "Histories: years already spent.", _column_or_number)
@_flag("--preserve", "FROM TO", "Histories: keeps the clock.", label, nargs=2, multiple=True)
@_flag("--event", "COLUMN=VALUE", "Histories: says that the move happened; '' for none.", _event)
@_flag("--same-state", "NAME", "Histories: a move to it is a new_spell, or continues.")
@_flag("--last-change", "NAME", "Histories: censor ends observation there.")
@_flag("--unit", "NAME", "Histories: years, months, weeks or days.")
@_flag("--move moves", "FROM TO", "Visits: a direct move.", label, nargs=2, multiple=True)
@_flag("--exact", "STATES", "Visits: entered at exact ages; '' for none.", _labels)
@_flag("--set sets", "LABEL=STATES", "Visits: one of these states.", _values, multiple=True)
@_flag("--origin", "STATE", "Visits: the state at --entry-age.", label)
@_flag("--step", "YEARS", "Panel: the time between waves.", years)
@_flag("--absorbing", "STATES", "Panel: states that nobody can leave.", _labels)
@shared.sheet
@schedules.missing
@schedules.across
@schedules.unweighted
def fit(source: Path, output: Path, **flags: Any) -> None:
    """Fit rates to counts, event histories or a panel.

    A panel is fitted in continuous time, as --kind visits, unless its formula names origin. It is
    then fitted from wave to wave, as --kind panel.
    """
    from ..archive.writing import check_output, save_with

    check_not_input(source, output)
    check_output(output)
    flags = shared.given(flags)
    kind = flags.pop("kind", None) or tell_kind(source, flags)
    if "at" in flags:
        flags["at"] = dict(flags["at"])
    fitted, account = FITTERS[kind](source, flags)
    save_with(fitted, {ACCOUNT: account_dataset(account)}, output)
    click.echo(f"{mx.summary(fitted)}\n\nWrote {output}")
