"""Each kind of input to ``mslt-xr fit``: telling it, reading it and fitting it."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

import mslt_xr as mx

from ..core.errors import InputError, listing, show
from .messages import in_flags
from .options import flags as shared
from .options import schedules
from .options.flags import label, take
from .progress import working

Flags = dict[str, Any]
#: A fit, and the summary of what it was fitted to.
Fitted = tuple[Any, Any]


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
            f"{source} lists each person's states, and none is repeated before the last. If each "
            "row is a move at its exact age, pass --kind histories. If the rows are visits, and "
            "moves happened between them, pass --kind visits."
        )
    return "visits"


def _has_visits(table: Any) -> bool:
    """Tell whether rows repeat a state. A history does so only to end its observation."""
    rows = table.cells[["id", "state"]]
    persons = rows.groupby("id", sort=False, observed=True)["state"]
    return bool(((rows["state"] == persons.shift(1)) & persons.shift(-1).notna()).any())


def _counts(source: Path, flags: Flags) -> Fitted:
    flags["kind"] = "counts"
    counts = schedules.read(source, flags, lazily=False)
    counts = schedules.restate(counts, schedules.meaning(flags))
    account = _said(mx.summary(counts))
    _check_flags(flags, "counts", {"at"})
    events = counts["events"]
    total = events.sum([dim for dim in events.dims if dim not in ("origin", "destination")])
    seen = total.to_series()
    return _fitted(mx.fit_rates, counts, flags, seen.index[seen > 0]), account


def _histories(source: Path, flags: Flags) -> Fitted:
    reading = shared.sheet_options(flags) | take(flags, *_options(mx.read_histories))
    _check_flags(flags, "histories", _options(mx.fit_rates))
    histories = mx.read_histories(source, **reading)
    account = _said(mx.summary(histories))
    named = _named(flags)
    for clock, bounds in {"duration": "0,1,2,5", "year": "2000:2020:5"}.items():
        if clock in named and clock not in flags and clock not in histories:
            raise InputError(
                f"The formula names {clock}. Give its bounds, as in --{clock} {bounds}."
            )
    own = {"age", "origin", "destination", *({"duration", "year"} & set(flags))}
    groups = [name for name in histories.columns if name in named - own]
    flags["by"] = list(dict.fromkeys([*shared.items(flags.get("by", ())), *groups])) or None
    first, last = math.floor(histories["start_age"].min()), math.ceil(histories["end_age"].max())
    flags.setdefault("age", range(first, max(last, first + 1) + 1))
    moves = histories[["origin", "destination"]].dropna().drop_duplicates()
    seen = [(origin, to) for origin, to in moves.itertuples(index=False) if origin != to]
    return _fitted(mx.fit_rates, histories, flags, seen), account


def _visits(source: Path, flags: Flags) -> Fitted:
    from ..fitting.visits.states import read_sets
    from ..inputs.histories import visits
    from ..inputs.sheets.table import read_table

    reading = shared.sheet_options(flags)
    _check_flags(flags, "visits", _options(mx.fit_visits))
    if "sets" in flags:
        flags["sets"] = {label(name): states for name, states in flags["sets"]}
    table = read_table(source, visits.SYNONYMS, **reading)
    panel, _ = visits.read_visits(table, flags.get("censored"), flags.get("date_format"))
    account = _panel_account(panel, read_sets(panel, flags.get("sets"), flags.get("moves")))
    if {"formula", "move_formula"} <= set(flags) and "moves" not in flags:
        raise InputError("With --formula and --move-formula, list each move with --move FROM TO.")
    return _fitted(mx.fit_visits, source, flags | reading, flags.get("moves", ())), account


def _panel(source: Path, flags: Flags) -> Fitted:
    from ..inputs.histories import waves
    from ..inputs.sheets.table import read_table

    reading = shared.sheet_options(flags)
    _check_flags(flags, "a panel from wave to wave", _options(mx.fit_panel))
    if "move_formula" in flags:
        raise InputError("--kind panel has one formula for all moves. Leave out --move-formula.")
    table = read_table(source, waves.SYNONYMS, **reading)
    codes = {name: flags.get(name) for name in ("censored", "absorbing")}
    account = _panel_account(waves.read_panel(table, **codes), {})
    return _fitted(mx.fit_panel, source, flags | reading, ()), account


FITTERS = {"counts": _counts, "histories": _histories, "visits": _visits, "panel": _panel}


def _fitted(fitter: Callable[..., Any], data: Any, flags: Flags, moves: Iterable[Any]) -> Any:
    """Call a fitter. Where some `moves` have their own formula, --formula is for the others."""
    options = {name: value for name, value in flags.items() if name != "missing"}
    if own := options.pop("move_formula", None):
        formulas = dict.fromkeys(moves, options["formula"]) if "formula" in options else {}
        options["formula"] = formulas | {(label(a), label(b)): terms for a, b, terms in own}
    with working("Fitting"):
        return fitter(data, **options)


def _options(function: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(function).parameters)[1:]


def _check_flags(flags: Flags, kind: str, taken: Iterable[str]) -> None:
    always = {"formula", "move_formula"}
    if kind == "counts" or flags["missing"] == "error":
        always.add("missing")
    for name in sorted(flags.keys() - always - set(taken)):
        raise InputError(
            f"{name}= does not apply to {kind}. Leave it out or, if the file holds something "
            "else, say what with --kind."
        )


def _named(flags: Flags) -> set[str]:
    """Give the names in the formulas."""
    from ..fitting.formulas import names_in_all

    own = {(origin, to): terms for origin, to, terms in flags.get("move_formula", ())}
    return names_in_all(flags.get("formula")) | names_in_all(own)


def _panel_account(panel: Any, sets: Mapping[Any, Any]) -> Any:
    """Say what a panel holds. The fit raises those doubts that the flags have not settled."""
    from ..inputs.histories.account import account
    from ..present.sections import Section, Summary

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
    """Print an account of the input, with its advice in flags, and give it as it was printed."""
    sections = [
        replace(section, laid_out=in_flags(section.laid_out, {"--by", "--weights"}))
        for section in account.sections
    ]
    account = replace(account, sections=sections)
    click.echo(f"{account}\n")
    return account
