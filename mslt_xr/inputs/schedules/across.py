"""Tables with years, sexes, durations, ages or causes across the page."""

import re
from typing import NamedTuple

import numpy as np

from ...core.bounds import GREAT_AGE
from ...core.errors import InputError, listing
from ...core.remedies import Option, Remedy
from ...core.schedule import DEATH
from ..sheets.headers import key
from ..sheets.table import Table
from ..sheets.units import time_units, without_unit
from .dimensions import has_age, has_duration, lower_bounds
from .header_words import (
    AGE_WORDS,
    STRATA,
    is_remark,
    names_duration,
    spare,
    symbol,
    time_unit,
    words,
)
from .moves import SYNONYMS, VALUES, is_move, transitions
from .roles import Role, our_name

_NUMBERED = re.compile(
    r"(?P<stem>[^\d<]*?)[ _.:(\[]*(?P<label><? ?\d[\d.]*(?: ?[-/\u2013] ?\d+| ?\+)?)[)\]]?"
    r"(?P<unit> ?[a-z]+)?"
)
_FEMALE = "females?|women|woman|f"
_MALE = "males?|men|man|m"
_SEX = rf"(?P<label>(?i:{_FEMALE}|{_MALE}|total|both(?: sexes)?|t))"
_BY_SEX = [
    re.compile(rf"(?P<stem>){_SEX}"),
    re.compile(rf"(?P<stem>.+?)[ _.:(]+{_SEX}\)?"),
    re.compile(rf"{_SEX}[ _.:]+(?P<stem>.+)"),
    re.compile(rf"(?P<stem>[mqplL]x|[qQp]|m(?![a-z])){_SEX}"),
]
_RADIX = re.compile(r"1([ ,.]?0){3,}|1e\+?0?[3-7]")
_BY_NAME = re.compile(r"(?P<stem>[qm]x?)(?:[_. ]+|(?=[A-Z0-9(]))\(?(?P<label>[^()]+)\)?")


class Header(NamedTuple):
    """A header such as ``qx_2019``: what the column holds, and its label across the page."""

    stem: str
    label: str


def roles_across(table: Table, across: str | None) -> dict[str, Role]:
    """Find the columns whose headers hold labels. `across` says what the labels are."""
    if roles := _side_by_side(table, across):
        return roles
    columns = [name for name in spare(table) if key(name) not in STRATA]
    has_values = any(name in table for name in VALUES)
    if across is not None:
        return _as_told(table, [] if has_values else columns, across)
    if has_values:
        return {}
    columns = [name for name in columns if not is_move(name)]
    if by_sex := _sexes(table, columns):
        return _roles(table, by_sex, "sex")
    if "origin" in table and "destination" not in table:
        return {}
    if any(is_move(name) for name in table.cells):
        return {}
    numbered = _numbered(columns)
    if not any(table.holds_figures(name) for name in numbered):
        numbered = {}
    select = "entry_age" in table and not has_duration(table)
    no_moves = select or "destination" in table or (not has_age(table) and _run_like_ages(numbered))
    if numbered and (no_moves or not transitions(list(numbered))):
        return _roles(table, numbered, _what_numbers_are(table, numbered))
    if "destination" in table or transitions(columns):
        return {}
    if by_name := _named_risks(columns):
        return _roles(table, by_name, _what_names_are(table, by_name))
    return {}


def _side_by_side(table: Table, across: str | None) -> dict[str, Role]:
    """Find headers that come again, as ``qx`` and ``qx.1``: each time is another table."""
    names = {header: name for name, header in table.headers.items() if name not in table.chosen}
    repeats: dict[str, list[str]] = {}
    for header, name in names.items():
        first, _, number = header.rpartition(".")
        again = first in names and number == str(len(repeats.get(first, [first])))
        if again and not is_remark(first) and table.holds_figures(name):
            repeats.setdefault(first, [names[first]]).append(name)
    if not repeats:
        return {}
    ours = {first: our_name(without_unit(first)) or without_unit(first) for first in repeats}
    twins, last = next(iter(repeats.values())), list(repeats.values())[-1]
    labels = [table.above.get(table.headers[name], "") for name in last]
    labelled = all(labels) and len(set(labels)) == len(labels)
    by_label = labelled and not any(our_name(without_unit(label)) for label in labels)
    if not (by_label or ("age" in ours.values() and len(ours) > 1)):
        cause = f"the columns {table.shown(twins[0])} and {table.shown(twins[1])} have one header."
        remedy = Remedy("Give each its role, or ignore one with {}.", table.naming(twins[1], None))
        if labelled:
            lines = [table.extent[0] - 1, table.extent[0]]
            remedy = Remedy("If the header has two rows, pass {header}. {}", remedy, header=lines)
        raise InputError(cause, remedy)
    if not by_label:
        labels = [str(number + 1) for number in range(len(labels))]
    dim = across or "table"
    if not across and all(re.fullmatch(_SEX, label) for label in labels):
        dim = "sex"
    elif not across and _are_years({label: Header("", label) for label in labels}):
        dim = "year"
    return {
        name: Role(ours[first], {dim: labels[at] if at < len(labels) else at + 1})
        for first, columns in repeats.items()
        for at, name in enumerate(columns)
    }


def _as_told(table: Table, columns: list[str], across: str) -> dict[str, Role]:
    headers = _numbered(columns) or _sexes(table, columns) or _named_risks(columns)
    if not headers:
        columns = [name for name in columns if table.holds_figures(name)]
        stems = {re.sub(r"[^ _.]*$", "", name) for name in columns}
        stem = stems.pop() if len(stems) == 1 else ""
        headers = {name: Header(stem.strip(" _."), name[len(stem) :]) for name in columns}
    if not headers:
        raise InputError(
            "it has no columns of values across the page.", "Leave out {across}.", across=across
        )
    return _roles(table, headers, across)


def _sexes(table: Table, columns: list[str]) -> dict[str, Header]:
    headers: dict[str, Header] = {}
    for name in columns:
        for found in filter(None, (pattern.fullmatch(name) for pattern in _BY_SEX)):
            headers.setdefault(name, Header(found["stem"], found["label"]))
    labels = [header.label for header in headers.values()]
    both = all(any(re.fullmatch(sex, label, re.I) for label in labels) for sex in (_FEMALE, _MALE))
    # Beside origins, bare names are destinations.
    bare = any(not header.stem for header in headers.values())
    states = bare and "origin" in table and "destination" not in table
    return headers if both and not states and "sex" not in map(key, table.cells.columns) else {}


def _numbered(columns: list[str]) -> dict[str, Header]:
    headers = {}
    for name in columns:
        found = _NUMBERED.fullmatch(name)
        if found and (not found["unit"] or time_unit(found["unit"])):
            headers[name] = Header(found["stem"], found["label"])
    several = len({header.label for header in headers.values()}) > 1
    return headers if several or _are_years(headers) else {}


def _are_years(headers: dict[str, Header]) -> bool:
    return all(re.match(r"(1[6-9]|2[01])\d\d(?!\d)", label) for _, label in headers.values())


def _run_like_ages(headers: dict[str, Header]) -> bool:
    """Tell the likes of 60, 61, 62 from moves between numbered states, such as 12, 13, 14."""
    numbers = [int(label) for _, label in headers.values() if label.isdecimal()]
    return len(numbers) > 2 and numbers[-1] >= 20 and set(np.diff(numbers)) in ({1}, {5})


def _named_risks(columns: list[str]) -> dict[str, Header]:
    """Find the likes of ``q_death`` and ``qA``. ``q_HU`` is a transition."""
    found = {name: _BY_NAME.fullmatch(name) for name in columns if not symbol(name)}
    headers = {name: Header(part["stem"], part["label"]) for name, part in found.items() if part}
    moves = any(re.fullmatch(r"[A-Za-z]{2}|\d\d", label) for _, label in headers.values())
    return {} if moves or len(headers) < 2 else headers


def _what_numbers_are(table: Table, headers: dict[str, Header]) -> str:
    first = next(iter(headers))
    stem, unit = headers[first].stem, time_unit(first)
    labels = [header.label for header in headers.values()]
    if _are_years(headers):
        return "year"
    says_age = AGE_WORDS & {*words(stem), *words(table.title)} and not names_duration(stem)
    if not has_age(table) and (says_age or not any(map(str.isdecimal, labels))):
        return "age" if unit in (None, "years") else f"age_{unit}"
    timed = names_duration(stem) or (unit and (has_age(table) or unit != "years"))
    if not has_duration(table) and ("entry_age" in table or timed):
        if not unit and len(in_title := time_units(table.title) - {"years"}) == 1:
            [unit] = in_title
        if unit or _within_a_life(table, labels):
            return "duration" if unit in (None, "years") else f"duration_{unit}"
    elif symbol(stem, bare=True) in ("q", "m") and labels[0] == "1" and len(labels) < 10:
        return "destination"
    raise _question(table, headers)


def _within_a_life(table: Table, labels: list[str]) -> bool:
    """Tell whether durations can be years. Twelve columns, or a multiple, are as likely months."""
    longest = max(float(re.findall(r"\d+", label)[0]) for label in labels)
    ages = lower_bounds(table, "entry_age") if "entry_age" in table else None
    oldest = 0 if ages is None else np.nanmax(ages)
    return bool(oldest + longest <= GREAT_AGE) and not (longest >= 11 and longest % 12 in (0, 11))


def _what_names_are(table: Table, headers: dict[str, Header]) -> str:
    if any(key(label) in DEATH | {"d"} for _, label in headers.values()):
        return "destination"
    raise _question(table, headers)


def _question(table: Table, headers: dict[str, Header]) -> InputError:
    names = "destination", "age", "duration", "duration_months", "group"
    return InputError(
        f"it is not clear what the columns {listing(headers, 4)} stand for.",
        "Say so with {} for ways of leaving, {}, {} for years in the state, {}, or a stratum's "
        "name, as in {}.",
        *(Option("across", name) for name in names),
    )


def _roles(table: Table, headers: dict[str, Header], across: str) -> dict[str, Role]:
    stems = {header.stem for header in headers.values()}
    names = {stem: _column_name(stem, alone=len(stems) == 1) for stem in stems}
    if set(names.values()) == {"value"} and all(_are_survivors(table, name) for name in headers):
        names = dict.fromkeys(stems, "lx")
    return {name: Role(names[stem], {across: label}) for name, (stem, label) in headers.items()}


def _column_name(stem: str, alone: bool) -> str:
    ours = our_name(stem)
    if ours and not (alone and (ours in SYNONYMS.keys() - {*VALUES, "exposure"})):
        return ours
    # The stem of X1970 or month_3 says nothing of the values.
    filler = ours or key(stem) in ("", "y", "v") or time_unit(stem) or names_duration(stem)
    return "value" if alone and filler else {"Q": "q"}.get(stem, stem)


def _are_survivors(table: Table, name: str) -> bool:
    """Tell a column that falls from a radix."""
    if "age" not in table or not _RADIX.fullmatch(str(table.cells[name].iloc[0])):
        return False
    values = table.numbers(name)
    return bool(values[0] >= 1000 and (np.diff(values[~np.isnan(values)]) <= 0).all())
