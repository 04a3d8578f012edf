"""``mslt-xr fit``: tell counts, histories and panels apart, read them and fit them."""

import inspect
import math
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

import mslt_xr as mx

from ..core.errors import InputError, listing, show
from ..core.remedies import Option
from .files import ACCOUNT, account_dataset, check_not_input
from .messages import in_command
from .options import flags as shared
from .options import persons, schedules
from .options.flags import flag, label, numbers, pair, take, years
from .options.persons import column_or_number, labels, values_of

KINDS = ("counts", "histories", "visits", "panel")
Flags = dict[str, Any]
#: A fit, and the summary of what it was fitted to.
Fitted = tuple[Any, Any]


def _event(text: str) -> dict[str, Any]:
    if not text:
        return {}
    column, value = pair(text)
    return {column: label(value)}


def _yes(text: str) -> bool:
    return click.BOOL.convert(text, None, None)


@click.command()
@shared.source
@shared.output("The netCDF file to write, for build.")
@flag("--formula", "TERMS", 'Such as "age + sex". It is run as Python code.')
@flag("--move-formula", "FROM TO TERMS", "One move's own. Repeatable.", nargs=3, multiple=True)
@flag("--kind", "NAME", "counts, histories, visits or panel.", click.Choice(KINDS))
@flag("--at", "NAME=VALUES", "Where to predict, as age=50:100.", values_of, multiple=True)
@flag(
    "--shared", "TERM FROM TO", "A move that shares the term. Repeatable.", nargs=3, multiple=True
)
@flag("--prior", "TERM=MEAN,SD", "A normal prior; an SD of 0 fixes it.", values_of, multiple=True)
@flag("--move-prior", "FROM TO TERM=MEAN,SD", "One move's own.", nargs=3, multiple=True)
@flag("--imputation imputations", "FILE", "Another imputed copy of the input.", Path, multiple=True)
@click.option(
    "--overdispersed/--poisson", default=None, help="Counts: widen the errors, or do not."
)
@persons.flags
@flag("--entry-age", "AGE", "Where time on study, or a first spell, starts.", column_or_number)
@flag("--age", "BOUNDS", "Histories: such as 50:100:5. By default every year.", numbers)
@flag("--duration", "BOUNDS", "Histories: lower bounds, such as 0,1,2,5.", numbers)
@flag("--year", "BOUNDS", "Histories: calendar years, such as 2000:2020:5.", numbers)
@flag("--by", "COLUMNS", "Histories: groups, beside those in the formula.", multiple=True)
@flag("--time-in-state", "COLUMN", "Histories: years already spent.", column_or_number)
@flag("--preserve", "FROM TO", "Histories: keeps the clock.", label, nargs=2, multiple=True)
@flag("--event", "COLUMN=VALUE", "Histories: says that the move happened; empty for none.", _event)
@flag("--same-state", "NAME", "Histories: a move to it is a new_spell, or continues.")
@flag("--last-change", "NAME", "Histories: censor ends observation there.")
@flag("--end-included", "yes|no", "Histories: an end is the last unit that a row covers.", _yes)
@flag("--unit", "NAME", "Of the times: years, months, weeks or days.")
@flag("--move moves", "FROM TO", "Visits: a direct move.", label, nargs=2, multiple=True)
@flag("--exact", "STATES", "Visits: entered at exact ages; empty for none.", labels)
@flag("--set sets", "LABEL=STATES", "Visits: one of these states.", values_of, multiple=True)
@flag("--misclassified", "TRUE SEEN", "Visits: an error.", label, nargs=2, multiple=True)
@flag(
    "--error",
    "TRUE SEEN TERMS",
    "Visits: one with a formula or a known chance.",
    nargs=3,
    multiple=True,
)
@flag("--certain", "COLUMN", "Visits: marks those that are sure; or first.")
@flag("--initial", "TERMS", "Visits: the formula of the true first state.")
@flag("--wave-weights", "COLUMN", "Visits: weights that change from wave to wave.")
@flag("--origin", "STATE", "Visits: the state at --entry-age.", label)
@flag("--step", "YEARS", "Panel: the time between waves.", years)
@flag("--absorbing", "STATES", "Panel: states that nobody can leave.", labels)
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
    _gather(flags)
    for other in flags.get("imputations", ()):
        check_not_input(other, output)
    fitter = {"counts": _counts, "histories": _histories}.get(kind)
    fitted, account = fitter(source, flags) if fitter else _panel(source, flags, kind)
    save_with(fitted, {ACCOUNT: account_dataset(account)}, output)
    click.echo(f"{mx.summary(fitted)}\n\nWrote {output}")


def _gather(flags: Flags) -> None:
    """Turn the repeated flags of shared terms, priors and errors into the fits' mappings."""
    groups: dict[str, list[Any]] = {}
    for term, *move in flags.pop("shared", ()):
        groups.setdefault(term, []).append(tuple(map(label, move)))
    prior = dict(flags.pop("prior", ()))
    for origin, destination, text in flags.pop("move_prior", ()):
        if "=" not in text:
            raise InputError(
                f"{show(text)} is no prior.", "Write the term, '=', a mean and a deviation."
            )
        term, normal = values_of(text)
        prior[(label(origin), label(destination)), term] = normal
    errors: dict[Any, Any] = dict.fromkeys(flags.pop("misclassified", ()))
    for true, seen, text in flags.pop("error", ()):
        errors[label(true), label(seen)] = float(text) if re.fullmatch(r"0?\.\d+", text) else text
    gathered = {"shared": groups, "prior": prior, "misclassified": errors}
    flags |= {name: value for name, value in gathered.items() if value}


def tell_kind(source: Path, flags: Flags) -> str:
    """Tell counts, histories and panels apart by their columns, or ask."""
    from ..inputs.histories import readers, visits
    from ..inputs.sheets.file_formats import fetch
    from ..inputs.sheets.table import read_table

    contents = fetch(source)
    if contents.format == "netcdf":
        return "counts"
    options = shared.sheet_options(dict(flags))
    table = read_table(contents, readers.SYNONYMS, **options)
    if "id" in table and ("origin" in table or "destination" in table):
        return "histories"
    if "id" not in table and "id" not in read_table(contents, visits.SYNONYMS, **options):
        return "counts"
    if "step" in flags or "origin" in _named(flags):
        return "panel"
    if "state" in table and "id" in table and not _has_visits(table):
        raise InputError(
            f"{source} lists each person's states, and none is repeated before the last.",
            "If each row is a move at its exact age, pass {}. If the rows are visits, and moves "
            "happened between them, pass {}.",
            Option("kind", "histories"),
            Option("kind", "visits"),
        )
    return "visits"


def _has_visits(table: Any) -> bool:
    """Tell whether rows repeat a state. A history does so only to end its observation."""
    rows = table.cells[["id", "state"]]
    persons = rows.groupby("id", sort=False, observed=True)["state"]
    return bool(((rows["state"] == persons.shift(1)) & persons.shift(-1).notna()).any())


def _read_counts(source: Path, flags: Flags) -> Any:
    return schedules.restate(schedules.read(source, flags, lazily=False), schedules.meaning(flags))


def _counts(source: Path, flags: Flags) -> Fitted:
    flags["kind"] = "counts"
    others = [_read_counts(other, dict(flags)) for other in flags.pop("imputations", ())]
    counts = _read_counts(source, flags)
    account = _said(mx.summary(counts))
    _check_flags(flags, "counts", {"at", "shared", "prior", "overdispersed", "cluster"})
    events = counts["events"]
    total = events.sum([dim for dim in events.dims if dim not in ("origin", "destination")])
    seen = total.to_series()
    return _fitted(mx.fit_rates, [counts, *others], flags, seen.index[seen > 0]), account


def _histories(source: Path, flags: Flags) -> Fitted:
    reading = shared.sheet_options(flags) | take(flags, *_options(mx.read_histories))
    others = [mx.read_histories(other, **reading) for other in flags.pop("imputations", ())]
    _check_flags(flags, "histories", _options(mx.fit_rates))
    histories = mx.read_histories(source, **reading)
    account = _said(mx.summary(histories))
    named = _named(flags)
    for clock, bounds in {"duration": "0,1,2,5", "year": "2000:2020:5"}.items():
        if clock in named and clock not in flags and clock not in histories:
            raise InputError(
                f"The formula names {clock}.", "Give its bounds, as in --{} {}.", clock, bounds
            )
    own = {"age", "origin", "destination", *({"duration", "year"} & set(flags))}
    groups = [name for name in histories.columns if name in named - own]
    flags["by"] = list(dict.fromkeys([*shared.items(flags.get("by", ())), *groups])) or None
    first, last = math.floor(histories["start_age"].min()), math.ceil(histories["end_age"].max())
    flags.setdefault("age", range(first, max(last, first + 1) + 1))
    moves = histories[["origin", "destination"]].dropna().drop_duplicates()
    seen = [(origin, to) for origin, to in moves.itertuples(index=False) if origin != to]
    return _fitted(mx.fit_rates, [histories, *others], flags, seen), account


def _panel(source: Path, flags: Flags, kind: str) -> Fitted:
    fitter: Any = mx.fit_visits if kind == "visits" else mx.fit_panel
    reading, others = shared.sheet_options(flags), flags.pop("imputations", ())
    _check_flags(flags, kind if kind == "visits" else "a panel from wave to wave", _options(fitter))
    if "sets" in flags:
        flags["sets"] = {label(name): states for name, states in flags["sets"]}
    if kind == "visits" and {"formula", "move_formula"} <= set(flags) and "moves" not in flags:
        raise InputError("With --formula and --move-formula, list each move with --move FROM TO.")
    account = _panel_account(source, flags | reading)
    return _fitted(fitter, [source, *others], flags | reading, flags.get("moves", ())), account


def _fitted(fitter: Callable[..., Any], data: Any, flags: Flags, moves: Iterable[Any]) -> Any:
    """Call a fitter. Where some `moves` have their own formula, --formula is for the others."""
    options = {name: value for name, value in flags.items() if name != "missing"}
    if own := options.pop("move_formula", None):
        formulas = dict.fromkeys(moves, options["formula"]) if "formula" in options else {}
        options["formula"] = formulas | {(label(a), label(b)): terms for a, b, terms in own}
    return fitter(data if len(data) > 1 else data[0], **options)


def _options(function: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(function).parameters)[1:]


def _check_flags(flags: Flags, kind: str, taken: Iterable[str]) -> None:
    always = {"formula", "move_formula"}
    if kind == "counts" or flags["missing"] == "error":
        always.add("missing")
    for name in sorted(flags.keys() - always - set(taken)):
        raise InputError(
            f"{in_command(Option(name))} does not apply to {kind}.",
            "Leave it out or, if the file holds something else, say what with {kind}.",
        )


def _named(flags: Flags) -> set[str]:
    """Give the names in the formulas."""
    from ..fitting.frame.formulas import names_in

    own = {(origin, to): terms for origin, to, terms in flags.get("move_formula", ())}
    return names_in(own | {None: flags.get("formula")})


def _panel_account(source: Path, flags: Flags) -> Any:
    """Say what a panel holds. The fit raises those doubts that the flags have not settled."""
    from ..fitting.frame.panels import READING
    from ..fitting.visits.states import read_sets
    from ..inputs.histories.account import account
    from ..inputs.histories.visits import read_visits
    from ..present.sections import Section, Summary

    visits = read_visits(source, **{name: flags.get(name) for name in READING})
    panel, sets = visits.rows, read_sets(visits, flags.get("sets"), flags.get("moves"))
    states = panel["state"].astype(object)
    text = account(panel.assign(state=states.mask(states.isin(list(sets)))))
    lines = [line for line in text.splitlines() if not line.startswith("Doubt:")]
    for name, members in sets.items():
        meaning = "any live state" if members is None else f"one of {listing(members)}"
        lines.append(
            f"At {(states == name).sum():,} visits with no state, {show(name)} is {meaning}"
        )
    return _said(Summary([Section(laid_out="\n".join(lines))]))


def _said(account: Any) -> Any:
    """Print an account of the input, and give it back."""
    click.echo(f"{account}\n")
    return account
