"""Tables with years, sexes, durations, ages or causes across the page."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.bounds import GREAT_AGE
from ...core.errors import InputError, listing
from ...core.remedies import Option
from ...core.schedule import DEATH
from ..sheets.headers import key, meanings
from ..sheets.table import Table
from .dimensions import AGES, DURATIONS, has_age, has_duration, lower_bounds
from .header_words import STRATA, names_duration, spare, symbol, time_unit, words
from .moves import SYNONYMS, VALUES, is_move, transitions
from .validation import check_cells

_NUMBERED = re.compile(
    r"(?P<stem>[^\d<]*?)[ _.:(\[]*(?P<label><? ?\d[\d.]*(?: ?[-\u2013] ?\d+| ?\+)?)[)\]]?"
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
_BY_NAME = re.compile(r"(?P<stem>[qm]x?)(?:[_. ]+|(?=[A-Z0-9(]))\(?(?P<label>[^()]+)\)?")


class Header(NamedTuple):
    """A header such as ``qx_2019``: what the column holds, and its label across the page."""

    stem: str
    label: str


def melt_across(table: Table, across: str | None) -> Table:
    """Give each label across the page its own rows. `across` says what the labels are."""
    columns = [name for name in spare(table) if key(name) not in STRATA]
    has_values = any(name in table for name in VALUES)
    if across is not None:
        return _as_told(table, [] if has_values else columns, across)
    if has_values:
        return table
    columns = [name for name in columns if not is_move(name)]
    if by_sex := _sexes(table, columns):
        return _melt(table, by_sex, "sex")
    if "origin" in table and "destination" not in table:
        return table
    if any(is_move(name) for name in table.cells):
        return table
    numbered = _numbered(columns)
    if not any(table.holds_figures(name) for name in numbered):
        numbered = {}
    select = "entry_age" in table and not has_duration(table)
    if numbered and (select or "destination" in table or not transitions(list(numbered))):
        return _melt(table, numbered, _what_numbers_are(table, numbered))
    if "destination" in table or transitions(columns):
        return table
    if by_name := _named_risks(columns):
        return _melt(table, by_name, _what_names_are(table, by_name))
    return table


def _as_told(table: Table, columns: list[str], across: str) -> Table:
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
    return _melt(table, headers, across)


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
        if found and (not found["unit"] or time_unit(words(found["unit"]))):
            headers[name] = Header(found["stem"], found["label"])
    several = len({header.label for header in headers.values()}) > 1
    return headers if several or _are_years(headers) else {}


def _are_years(headers: dict[str, Header]) -> bool:
    return all(re.match(r"(1[6-9]|2[01])\d\d(?!\d)", label) for _, label in headers.values())


def _named_risks(columns: list[str]) -> dict[str, Header]:
    """Find the likes of ``q_death`` and ``qA``. ``q_HU`` is a transition."""
    found = {name: _BY_NAME.fullmatch(name) for name in columns if not symbol(name)}
    headers = {name: Header(part["stem"], part["label"]) for name, part in found.items() if part}
    moves = any(re.fullmatch(r"[A-Za-z]{2}|\d\d", label) for _, label in headers.values())
    return {} if moves or len(headers) < 2 else headers


def _what_numbers_are(table: Table, headers: dict[str, Header]) -> str:
    first = next(iter(headers))
    stem, unit = headers[first].stem, time_unit(words(first))
    labels = [header.label for header in headers.values()]
    if _are_years(headers):
        return "year"
    if not has_age(table) and ("age" in words(stem) or not any(map(str.isdecimal, labels))):
        return "age"
    if not has_duration(table) and ("entry_age" in table or names_duration(stem) or unit):
        if not unit and {"month", "months", "monthly"} & {*words(table.title)}:
            unit = "months"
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


def _melt(table: Table, headers: dict[str, Header], across: str) -> Table:
    labels = list(dict.fromkeys(header.label for header in headers.values()))
    columns = {header: name for name, header in headers.items()}
    stems = list(dict.fromkeys(header.stem for header in headers.values()))
    names = [_column_name(stem, alone=len(stems) == 1) for stem in stems]
    if taken := [name for name in [across, *names] if name in table and name not in headers]:
        cause = f"it has {taken[0]!r} both across the page and in a column."
        raise InputError(cause, "Ignore that column with {}.", table.naming(taken[0], None))
    if not len(headers) == len(columns) == len(set(names)) * len(labels):
        cause = f"the columns {listing(headers)} do not give each quantity once for each {across}."
        remedy = "Add what is missing, or ignore some with {columns}."
        raise InputError(cause, remedy, columns={"its header": None})
    groups = {
        name: [columns[Header(stem, label)] for label in labels]
        for stem, name in zip(stems, names, strict=True)
    }
    result = melted(table, groups, across, labels)
    ours: Any = {across, *names} & {*SYNONYMS, *AGES, *DURATIONS}
    return replace(result, known=result.known | ours, chosen=result.chosen | ({across} - ours))


def _column_name(stem: str, alone: bool) -> str:
    ours = meanings(SYNONYMS).get(key(stem))
    if ours in (*VALUES, "exposure"):
        return ours
    # The stem of X1970 or month_3 says nothing of the values.
    filler = ours or key(stem) in ("", "y", "v") or time_unit(words(stem)) or names_duration(stem)
    return "value" if alone and filler else {"Q": "q"}.get(stem, stem)


def melted(
    table: Table, groups: Mapping[str, Sequence[str]], name: str, labels: Sequence[Any]
) -> Table:
    """Give each of the `labels` its own row, in a column `name`.

    Each group lists a column for each label, and becomes one column under the group's key.
    """
    columns = [column for group in groups.values() for column in group]
    table.check_calculated(*columns)
    check_cells(table.name, {"rows": len(table), "columns": len(columns)})
    for group in groups.values():
        for column in group:
            table.use(column, f"values, by {name.replace('_', ' in ')}")
    rows, turn = np.divmod(np.arange(len(table) * len(labels)), len(labels))
    result = table.without(*columns).only_rows(rows)
    for new, group in groups.items():
        stacked = pd.concat([table.cells[column] for column in group], ignore_index=True)
        result = result.with_column(new, stacked.array[turn * len(table) + rows], known=False)
        span = f"{table.headers[group[0]]} ... {table.headers[group[-1]]}"
        result = replace(result, headers=result.headers | {new: span})
    return result.with_column(name, pd.Index(labels, dtype=object)[turn], known=False)
