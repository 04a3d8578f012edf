"""A column's role: what it holds, in which unit, and for which labels across the page.

The user writes one as ``"qx per 1000, sex=F, year=2020"``, and detection finds the same.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.errors import InputError, listing
from ..sheets.headers import key, meanings
from ..sheets.parse_cells import as_text
from ..sheets.table import Table
from ..sheets.units import Unit, time_units, unit_in, without_unit
from .header_words import symbol
from .moves import SYNONYMS, has_exposure, is_move
from .validation import check_cells

#: Our name for the column of each symbol of a life table.
SYMBOLS = {"m": "rate", "q": "probability"} | {letter: f"{letter}x" for letter in "palLdTe"}
POPULATION = {"population", "pop", "midyearpopulation", "meanpopulation", "averagepopulation"}
#: The entry among a table's uses that shows that the user has stated the values' unit.
STATED_UNIT = "(unit)"

_OURS = {*SYNONYMS, *SYMBOLS.values()}
_MEANINGS = meanings(SYNONYMS)
_FROM_ONE = " from 1"
_AS_IT_STANDS = re.compile(r" per 1(?![\d^e])")


class Role(NamedTuple):
    """Our name for what a column holds, and its label in each dimension across the page."""

    name: str
    labels: dict[str, Any]


def our_name(header: str) -> str | None:
    """Give our name for a header that is a synonym or a life table's symbol."""
    return SYMBOLS.get(symbol(header) or "") or _MEANINGS.get(key(header))


def stated_roles(table: Table) -> tuple[Table, dict[str, Role]]:
    """Take the roles that ``columns=`` states. Those with labels are given apart, for `melt`."""
    across = {}
    for text in [name for name in table.cells if name in table.chosen - table.known]:
        what, *pairs = re.split(r", *(?=[^,=]+=)", text)
        bare = without_unit(_AS_IT_STANDS.sub("", what)).removesuffix(_FROM_ONE)
        name = "exposure" if key(bare) in POPULATION else SYMBOLS.get(symbol(bare) or "", bare)
        if pairs or bare != what:
            name = our_name(name) or name
        if not (pairs or ((name in _OURS or is_move(name)) and table.holds_figures(text))):
            continue
        unit = unit_in(what)
        if name in ("age", "duration"):
            name += "".join(f"_{word}" for word in time_units(what) - {"years"})
        elif bare != what.removesuffix(_FROM_ONE):
            table.units[table.headers[text]] = unit
            table.uses[STATED_UNIT] = "as stated"
        if what.endswith(_FROM_ONE):
            table = table.with_column(text, counted_from_zero(table.cells[text]), known=False)
        table = _make_room(table, name, text)
        if pairs:
            labels = (pair.partition("=") for pair in pairs)
            across[text] = Role(name, {dim.strip(): label.strip() for dim, _, label in labels})
        else:
            table = table.renamed(text, name, name in _OURS)
    return table, across


def _make_room(table: Table, name: str, claimant: str) -> Table:
    """What the user states outranks a header, whose column then has no role."""
    if name == claimant or name not in table or name in table.chosen:
        return table
    table.roles.pop(header := table.headers[name], None)
    table.uses[header] = "ignored"
    return table.without(name)


def counted_from_zero(cells: pd.Series) -> pd.Series:
    """Take 1 from every number in labels such as ``1``, ``2-5`` and ``6+``."""
    text = as_text(cells).str.removesuffix(".0")
    return text.map({label: re.sub(r"\d+", _one_less, label) for label in text.unique()})


def _one_less(number: re.Match[str]) -> str:
    return str(int(number[0]) - 1)


def melt(table: Table, roles: Mapping[str, Role]) -> Table:
    """Give each set of labels its own rows, so that the columns of one name become one column."""
    if not roles:
        return table
    dims = list(dict.fromkeys(dim for role in roles.values() for dim in role.labels))
    groups: dict[str, dict[tuple[Any, ...], str]] = {}
    for column, role in roles.items():
        groups.setdefault(role.name, {})[tuple(role.labels.get(dim) for dim in dims)] = column
        table.roles[table.headers[column]] = f"{role.name} by {' and '.join(dims)}"
        table.use(column, f"values, by {' and '.join(dims).replace('_', ' in ')}")
    labels = list(dict.fromkeys(label for group in groups.values() for label in group))
    plain_dims = [dim.removesuffix(_FROM_ONE) for dim in dims]
    if taken := [name for name in [*plain_dims, *groups] if name in table and name not in roles]:
        cause = f"it has {taken[0]!r} both across the page and in a column."
        raise InputError(cause, "Ignore that column with {}.", table.naming(taken[0], None))
    complete = all(len(group) == len(labels) for group in groups.values())
    if not complete or len(roles) != len(groups) * len(labels) or any(None in x for x in labels):
        shown = listing(table.headers[column] for column in roles)
        cause = f"the columns {shown} do not give each quantity once for each {' and '.join(dims)}."
        remedy = "Add what is missing, or ignore some with {columns}."
        raise InputError(cause, remedy, columns={"its header": None})
    table.check_calculated(*roles)
    check_cells(table.name, {"rows": len(table), "columns": len(roles)})

    rows, turn = np.divmod(np.arange(len(table) * len(labels)), len(labels))
    result = table.without(*roles).only_rows(rows)
    for name, group in groups.items():
        columns = [group[label] for label in labels]
        stacked, unit = _stacked(table, columns, bool(has_exposure(table)) or "exposure" in groups)
        result = result.with_column(name, stacked.array[turn * len(table) + rows], name in _OURS)
        span = f"{table.headers[columns[0]]} ... {table.headers[columns[-1]]}"
        result = replace(result, headers=result.headers | {name: span})
        table.units[span] = unit
    for dim, name, found in zip(dims, plain_dims, zip(*labels, strict=True), strict=True):
        cells = pd.Series(found, dtype=object)
        cells = cells if dim == name else counted_from_zero(cells)
        result = result.with_column(name, cells.array[turn], name in _OURS)
    result = replace(result, chosen=result.chosen | (set(plain_dims) - _OURS))
    if "age" not in groups:
        return result
    # Of tables side by side, the shorter has rows with nothing in them.
    result = result.only_rows(~result.blank("age"))
    # Those that share no age are one table, folded to fit the page.
    folded = dims == ["table"] and result.cells.groupby("age")["table"].nunique().max() == 1
    return result.without("table") if folded else result


def _stacked(table: Table, columns: list[str], counts: bool) -> tuple[pd.Series, Unit]:
    """Put columns end to end, on the scale of the first."""
    units = [table.unit_of(column) for column in columns]
    parts = [table.cells[column] for column in columns]
    scales = [unit.scale or 1 for unit in units]
    if len({unit.period for unit in units}) > 1 or (counts and len(set(units)) > 1):
        cause = f"the columns {listing(columns)} are in different units."
        raise InputError(cause, "State one for all, or read them apart, with {columns}.")
    if len(set(scales)) > 1:
        pairs = zip(columns, scales, strict=True)
        parts = [pd.Series(table.numbers(column) * scales[0] / scale) for column, scale in pairs]
    return pd.concat(parts, ignore_index=True), units[0]
