"""``mslt-xr value``: from rates and a file of policies to reserves and cash flows."""

from pathlib import Path
from typing import Any

import click

import mslt_xr as mx

from ..core.errors import InputError, check_choice, listing
from .files import check_not_input
from .options import flags as shared
from .options import schedules
from .options.flags import flag, label, pair, years

_FILE = click.Path(path_type=Path)
#: The payment that sums up the others. As a cash flow it is the net outgo.
_RESERVE = "reserve"


def _amount(text: str) -> float | str:
    try:
        return years(text)
    except ValueError:
        return text


def _by_state(name: str, text: str, what: str = "AMOUNT") -> Any:
    return flag(name, f"STATE {what}", f"{text} Repeatable.", (str, _amount), multiple=True)


@click.command()
@shared.source
@shared.output("The workbook (.xlsx) or the netCDF file (.nc) to write.")
@flag(
    "--policies", "FILE", "A row for each, with age, state and time_in_state.", _FILE, required=True
)
@_by_state("--benefit", "Paid a year in a state.")
@_by_state("--premium", "Received a year in a state.")
@flag(
    "--lump-sum",
    "FROM TO AMOUNT",
    "Paid at a move. Repeatable.",
    (str, str, _amount),
    multiple=True,
)
@_by_state("--deferred", "How long a spell lasts before anything is paid in it.", "YEARS")
@flag("--end-age", "AGE", "When payments stop; by default where the rates end.", _amount)
@flag("--interest", "RATE", "The effective annual rate, such as 0.03.", float)
@flag("--curve", "FILE", "Two columns: maturities in years, and spot rates.", _FILE)
@flag("--start", "TIME", "The time of the valuation, such as 2026 or 2026-06-30.", label)
@flag("--policy-column", "HEADER=NAME", "Names a column of the policies.", pair, multiple=True)
@schedules.flags
def value(source: Path, output: Path, policies: Path, curve: Path | None, **flags: Any) -> None:
    """Value a file of policies: each one's reserve, and the cash flows by calendar year.

    An amount, a deferred period or an end age is a number or a column's name. A reserve is the
    value of benefits and lump sums, less that of premiums. The flags for reading, such as --column,
    are those of the rates.
    """
    import xarray as xr

    from ..core.files import check_writable

    for path in (source, policies, curve or source):
        check_not_input(path, output)
    check_choice("ending of the output", output.suffix.lower(), [".xlsx", ".nc"])
    check_writable(output)
    options = shared.take(flags, "end_age", "interest", "start")
    if curve and "interest" in options:
        raise InputError("Interest is given twice.", "Pass {interest} or {curve}.")
    options |= {"interest": _read_curve(curve)} if curve else {}
    options["columns"] = {old: new or None for old, new in flags.pop("policy_column")}
    given = {name: flags.pop(name) for name in ("benefit", "premium", "lump_sum", "deferred")}

    rates = schedules.read(source, flags, lazily=False)
    rates = schedules.restate(rates, schedules.meaning(flags))
    rates = mx.to_rates(rates) if flags["to_rates"] else rates
    states = {str(state): state for state in rates["destination"].values.tolist()}
    per_year: dict[Any, list[Any]] = {}
    for state, amount in (*given["benefit"], *given["premium"]):
        per_year.setdefault(states.get(state, state), []).append(amount)
    per_move: dict[Any, list[Any]] = {}
    for *move, amount in given["lump_sum"]:
        per_move.setdefault(tuple(states.get(own, own) for own in move), []).append(amount)
    if not per_year and not per_move:
        raise InputError("There is nothing to value.", "Pass {benefit}, {premium} or {lump_sum}.")
    income, outgo = (
        _names(own) for own in (given["premium"], given["benefit"] + given["lump_sum"])
    )
    if both := income & outgo | (income | outgo) & {_RESERVE}:
        raise InputError(
            f"Two payments would be called {listing(both)}.", "Put each in a column of its own."
        )

    deferred = {states.get(state, state): own for state, own in given["deferred"]}
    book = mx.portfolio(
        rates, policies, per_year=per_year, per_move=per_move, deferred=deferred, **options
    )
    signs = xr.where(book["payment"].isin([*income]), -1, 1)
    net = (book * signs).sum("payment", skipna=False).expand_dims(payment=[_RESERVE], axis=-1)
    book = xr.concat([book, net], "payment")
    if output.suffix.lower() == ".nc":
        mx.save(book, output)
    else:
        mx.export(book, output)
    click.echo(f"Wrote {output}\n\n{mx.summary(book)}")


def _names(payments: tuple[tuple[Any, ...], ...]) -> set[str]:
    return {own if isinstance(own, str) else " to ".join(states) for *states, own in payments}


def _read_curve(path: Path) -> Any:
    import pandas as pd

    from ..inputs.sheets.table import read_table
    from ..measures.contracts.book import read_years

    table = read_table(path, {"maturity": ["term"], "interest": ["rate"]})
    if len(table.headers) != 2:
        cause = f"it has the columns {listing(table.headers.values())}."
        raise table.error(None, cause, "Keep two: the maturity, and then the spot rate.")
    maturity, rate = sorted(
        table.headers, key=lambda name: (name != "maturity", name == "interest")
    )
    rates = table.numbers(rate, grouping=False) / (table.unit_of(rate).scale or 1)
    return pd.Series(rates, pd.Index(read_years(table, maturity), name="maturity"))
