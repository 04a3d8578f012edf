"""Select-and-ultimate tables, and the Society of Actuaries' exports."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ...core.errors import InputError, show
from ..sheets.headers import key
from ..sheets.parse_cells import as_text
from ..sheets.table import Table
from .dimensions import lower_bounds
from .header_words import spare, words
from .life_tables import recurring
from .moves import VALUES
from .roles import Role

ULTIMATE = "ultimate"
#: The entry among a table's uses that shows that its durations run to its last age.
FOLLOWED = "(ultimate)"

_POLICY_YEAR = re.compile(r"\D*(\d+)")
_SELECT_SYMBOL = re.compile(r"q_?\(?\[x\](?: ?\+ ?(\d+))?\)?")
_ULTIMATE_SYMBOL = re.compile(r"q_?\(?x ?\+ ?\d+\)?")
#: Few who reach this age are left out, however the table ends.
_LAST_AGE = 110


def from_export(table: Table) -> Table:
    """Read an export of the Society of Actuaries: one table, or a select and an ultimate one."""
    if key(table.headers.get("age", "")) != "rowcolumn":
        return table
    first = as_text(table.cells["age"])
    heads = np.flatnonzero(first.str.startswith("Table #"))
    end = heads[0] if len(heads) else len(table)
    values = [name for name in table.cells if name != "age"]
    described = [f"{a},{b}" for a, b in zip(first[end:], table.cells[values[0]][end:], strict=True)]
    lines = [*table.title.splitlines(), *described]
    axes = [words(line.partition("AxisName")[2]) for line in lines if "AxisName" in line]
    # The prose of its description speaks of many units, and the scaling factor of its own.
    facts = [line for line in lines if line.startswith(("Scaling Factor", "Content Type"))]
    table = replace(table, title="\n".join(facts))
    if axes in ([], [["age"]]) and len(values) == 1:
        return table.renamed(values[0], "value")
    if axes == [["age", "duration"], ["age"]]:
        start = np.flatnonzero(first.map(key) == "rowcolumn")[0] + 1
        table = table.only_rows(np.r_[:end, start : len(table)]).renamed("age", "entry_age")
        later = np.arange(len(table)) >= end
        cells = table.cells
        table = table.with_column(ULTIMATE, cells[values[0]].where(later, ""), known=False)
        table = table.with_column(values[0], cells[values[0]].mask(later, ""), known=False)
        return table.with_column("age", cells["entry_age"].where(later, ""))
    if len(heads) or (axes and axes[0][0] != "age"):
        cause = (
            "it is an export with other tables than one by age, or a select and an ultimate one."
        )
        raise InputError(cause, "Choose one with {header} and {rows}, and name its {columns}.")
    return table.renamed("age", "entry_age") if axes == [["age", "duration"]] else table


def select_roles(table: Table) -> tuple[Table, dict[str, Role]]:
    """Find policy years and an ultimate column: ``1, 2, Ult.`` or ``q[x], q[x]+1, qx+2``."""
    headers = {name: header for name, header in table.headers.items() if name not in table.chosen}
    ultimate = [
        name
        for name, header in headers.items()
        if {"ult", ULTIMATE} & {*words(header)} or _ULTIMATE_SYMBOL.fullmatch(header)
        if "age" not in words(header)
    ]
    if len(ultimate) != 1:
        return table, {}
    symbols = {name: _SELECT_SYMBOL.fullmatch(header) for name, header in headers.items()}
    years = {name: int(found[1] or 0) for name, found in symbols.items() if found}
    attained = [
        name for name in spare(table) if re.fullmatch(r"x ?\+ ?\d+|.*\bage\b.*", name, re.I)
    ]
    if "age" in table and "entry_age" not in table and (years or attained):
        table = table.renamed("age", "entry_age")
    if "entry_age" not in table:
        return table, {}
    if len(attained) == 1 and "age" not in table:
        table = table.renamed(attained[0], "age")
    value = "probability" if years else "value"
    if not years:
        numbered = {name: _POLICY_YEAR.fullmatch(name) for name in spare(table)}
        years = {name: int(found[1]) for name, found in numbered.items() if found}
        years.pop(ultimate[0], None)
    if not years or (start := min(years.values())) > 1:
        return table, {}
    roles = {name: Role(value, {"duration": year - start}) for name, year in years.items()}
    return table, roles | {ultimate[0]: Role(value, {"duration": ULTIMATE})}


def follow_ultimate(table: Table) -> Table:
    """Give each entry age the ultimate values of the ages that it goes on to attain."""
    if (
        "duration" not in table
        or "entry_age" not in table
        or table.cells["duration"].dtype.kind in "iuf"
    ):
        return table
    later = as_text(table.cells["duration"]).str.lower().isin(["ult", ULTIMATE]).to_numpy()
    if not later.any() or (value := next((name for name in VALUES if name in table), None)) is None:
        return table
    years = lower_bounds(table.only_rows(~later), "duration")
    entry = lower_bounds(table, "entry_age")
    if years is None or entry is None:
        return table
    period, given = years.max() + 1, ~np.isnan(table.numbers(value, grouping=False))
    attained = table.numbers("age", grouping=False) if "age" in table else entry + period
    table.use("age", "the age attained, for the ultimate values")
    table = table.without("age") if "age" in table else table
    apart = recurring(table, "entry_age") + [
        name for name in ("origin", "destination") if name in table
    ]
    rows = pd.DataFrame(
        {name: table.labels(name).codes for name in apart} | {"all": np.zeros(len(table))}
    )
    keys = list(rows.columns)
    ultimate = rows.assign(age=attained, row=np.arange(len(table)))[later & given]
    last = ultimate["age"].max()
    cells = rows.assign(entry=entry)[~later & given].drop_duplicates()
    durations = pd.DataFrame({"duration": np.arange(max(last - cells["entry"].min() + 1, period))})
    cells = cells.merge(durations, how="cross").eval("age = entry + duration")
    cells = cells[(cells["duration"] >= period) | (cells["age"] > last)]
    cells = cells.assign(age=cells["age"].clip(upper=last)).merge(ultimate, on=[*keys, "age"])
    select = np.flatnonzero(~later)
    kept = given[select] & (entry[select] + years <= last)
    at_last = table.numbers(value, grouping=False)[later & given & (attained == last)]
    if last < _LAST_AGE and not np.isin(at_last, (1, 100, 1000)).all():
        table.warn(
            f"the ultimate values end at age {show(last)} with survivors, and later ages repeat "
            "the last.",
            "Add the later ages, or use no result past that age.",
        )
    table.uses[FOLLOWED] = f"from duration {show(period)}, values go by the age attained"
    table = table.only_rows(np.append(select[kept], cells["row"]))
    table = table.with_column("entry_age", np.append(entry[select][kept], cells["entry"]))
    return table.with_column("duration", np.append(years[kept], cells["duration"]))
