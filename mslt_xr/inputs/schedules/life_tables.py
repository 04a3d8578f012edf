"""Ordinary life tables: no states are named, and the columns are mx, qx, lx and their kin."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ...core.errors import InputError, listing
from ...core.schedule import DEATH
from ..sheets.headers import key, meanings
from ..sheets.parse_cells import as_text
from ..sheets.table import Table
from .dimensions import lower_bounds
from .header_words import STRATA, is_remark, spare, symbol, words
from .moves import SYNONYMS, VALUES, transitions

#: Our name for the column of each symbol.
_COLUMNS = {"m": "rate", "q": "probability"} | {letter: f"{letter}x" for letter in "palLdTe"}
_EUROSTAT = {"deathrate": "m", "probdeath": "q", "probsurv": "p", "survivors": "l", "pylived": "L",
             "numberdying": "d", "totpylived": "T", "lifexp": "e"}  # fmt: skip
#: The columns of values in a list of moves, as R and statistical offices name them.
_LISTED = {"p": "probability", "q": "probability", "m": "rate", "n": "events", "freq": "events"}
_POPULATION = {"population", "pop", "midyearpopulation", "meanpopulation", "averagepopulation"}
#: A table whose typical probability of dying is above this may hold those of surviving.
_FEW_DIE_SO_FAST = 0.8


def name_values(table: Table) -> Table:
    """Name the columns that a list of moves heads with a symbol."""
    for name in spare(table):
        if key(name) == "obsvalue" and "value" not in table:
            table = table.renamed(name, "value")
    if "ax" in table.chosen:
        table = table.renamed("ax", "ax")
    if "origin" not in table or "destination" not in table:
        return table
    for name in spare(table):
        ours = f"{symbol(name)}x"
        if ours in ("ax", "ex", "lx", "Lx") and ours not in table.known:
            table = table.renamed(name, ours) if table.holds_figures(name) else table
    candidates = [name for name in spare(table) if key(name) in _LISTED or symbol(name)]
    if len(candidates) != 1 or any(name in table for name in VALUES):
        return table
    holding = _LISTED.get(symbol(candidates[0]) or key(candidates[0]))
    return table.renamed(candidates[0], holding) if holding else table


def ordinary_as_moves(table: Table, value: str | None) -> Table:
    """Give an ordinary table the states ``alive`` and ``dead``. `value` is the kind wanted."""
    if "origin" in table or "id" in table:
        return table
    if transitions([name for name in table.cells if name not in table.known and not symbol(name)]):
        return table
    ordinary, indicators = _one_column_each(table, value)
    ordinary = _name_columns(ordinary)
    symbols = ordinary.known & set(_COLUMNS.values())
    if not any(name in ordinary for name in (*VALUES, "px", "lx")):
        return table
    table = _leave_out_the_rest(ordinary, published=indicators or len(symbols) > 1)
    if "age" in table and "destination" not in table:
        table = _mark_open_age(table)
    if not any(name in table for name in VALUES) or value == "probability":
        table = _with_probabilities(table)
    if value is None and "rate" in table and "probability" in table:
        table = table.without("probability")
    if value != "rate" and "destination" not in table and "px" not in table:
        _warn_of_surviving(table)
    table = table.with_column("origin", "alive")
    return table if "destination" in table else table.with_column("destination", "dead")


def _warn_of_surviving(table: Table) -> None:
    """Where no column names a state, a probability is that of dying. These do not look it."""
    column = "probability" if "probability" in table else "value"
    if column not in table or "lx" in table or (values := table.numbers_in(column)) is None:
        return
    if _FEW_DIE_SO_FAST < np.nanmedian(values) < 1 and np.nanmax(values) <= 1:
        table.warn(
            f"the values in {table.shown(column)} are read as probabilities of dying, and look "
            "like those of surviving.",
            "If they are, subtract them from 1; if not, add a column 'destination' that says "
            "'dead'.",
        )


def _one_column_each(table: Table, value: str | None) -> tuple[Table, bool]:
    """Spread a column of values by the column that names their indicator, if there is one."""
    for name in spare(table) if "value" in table else []:
        labels = table.labels(name)
        letters = [_indicator(str(label)) for label in labels.categories]
        if 2 * sum(map(bool, letters)) <= len(letters):
            continue
        of_row = np.array([*letters, None])[labels.codes]
        wanted = ["q", "p", "l", "m"] if value == "probability" else ["m", "q", "p", "l"]
        if (main := next((letter for letter in wanted if letter in letters), None)) is None:
            cause = f"it holds {listing(labels.categories)} in the column {table.shown(name)}."
            raise InputError(cause, "Supply death rates, probabilities or survivors.")
        table.use(name, "says what each value is")
        cell = _cells(table, name)
        result = table.without(name).only_rows(of_row == main)
        for letter in set(letters) - {None, main}:
            given = table.cells["value"].set_axis(cell)[of_row == letter]
            given = given[~given.index.duplicated()].reindex(cell[of_row == main])
            result = result.with_column(_COLUMNS[str(letter)], given.array)
        return result.renamed("value", _COLUMNS[main]), True
    return table, False


def _indicator(label: str) -> str | None:
    return _EUROSTAT.get(key(label)) or symbol(label.partition(" - ")[0])


def _cells(table: Table, indicator: str) -> np.ndarray:
    """Number the rows by their age and stratum, leaving aside what goes with the indicator."""
    names = [name for name in table.cells if name != "value" and not is_remark(name)]
    codes = pd.DataFrame({name: table.labels(name).codes for name in names})
    varying = codes.groupby(indicator).nunique().max() > 1
    apart = [codes[name] for name in varying.index[varying]] or [np.zeros(len(table))]
    return codes.groupby(apart).ngroup().to_numpy()


def _name_columns(table: Table) -> Table:
    for name in spare(table):
        said = set(words(name))
        ours = _COLUMNS.get(symbol(name, bare=True) or "")
        if said & DEATH and not ours and (kinds := said & {"rate", "rates", "probability"}):
            ours = meanings(SYNONYMS)[kinds.pop()]
        if key(name) in _POPULATION:
            ours = "exposure"
            table.use(name, "exposure, as a year lived by each person")
        if key(name) in ("time", "timeperiod") and "year" not in map(key, table.cells.columns):
            years = lower_bounds(table, name)
            if years is None or years.min() > 1500:
                table = table.renamed(name, "year", known=False)
        if ours and ours not in table.known:
            table = table.renamed(name, ours)
    deaths = [name for name in spare(table) if key(name) in DEATH]
    if len(deaths) == 1 and "exposure" in table and "events" not in table:
        return table.renamed(deaths[0], "events")
    return table


def _leave_out_the_rest(table: Table, published: bool) -> Table:
    """Pass over the other columns of a published table. Elsewhere they may be states or moves."""
    rest = [name for name in spare(table) if key(name) not in STRATA]
    if published:
        return replace(table, quiet=frozenset(rest))
    for name in rest:
        values = table.numbers_in(name)
        recurring = values is None or 2 * len(np.unique(values)) <= len(table)
        if recurring and not table.blank(name).all():
            cause = (
                f"it has no 'origin' column, and it is not clear what {table.shown(name)} holds."
            )
            remedy = "Name it with {}, as 'destination' or 'age' likewise, or as a stratum with {}."
            ways = table.naming(name, "origin"), table.naming(name, table.headers[name])
            raise InputError(cause, remedy, *ways)
    return table


def _mark_open_age(table: Table) -> Table:
    """Open the last age if the columns show that all who reach it die in it, and how soon."""
    ages = lower_bounds(table, "age")
    says_how_long = any(name in table for name in ("rate", "events", "ax", "Lx", "ex"))
    if ages is None or "age_open" in table or not says_how_long:
        return table
    last = ages == np.nanmax(ages)

    def at_last(name: str) -> np.ndarray:
        if name not in table:
            return np.full(last.sum(), np.nan)
        return table.numbers(name, grouping=name in ("lx", "Lx", "dx", "events", "exposure"))[last]

    with np.errstate(divide="ignore", invalid="ignore"):
        rate = at_last("rate") if "rate" in table else at_last("events") / at_last("exposure")
        dying = [at_last("probability"), 1 - at_last("px"), at_last("dx") / at_last("lx")]
        dying += [rate * at_last("Lx") / at_last("lx"), rate * at_last("ax"), rate * at_last("ex")]
    everybody = np.isclose(dying, 1, rtol=0, atol=2e-3).any(axis=0)
    return table.with_column("age_open", last) if everybody.all() else table


def _with_probabilities(table: Table) -> Table:
    """Work out the probabilities of dying from those of surviving, or from the survivors."""
    if "probability" in table or "value" in table:
        return table
    if "px" in table:
        table.use("px", "probability, as 1 less it")
        return table.with_column("probability", 1 - table.numbers("px", grouping=False))
    if "lx" not in table or "age" not in table or (ages := lower_bounds(table, "age")) is None:
        return table
    table.use("lx", "probability, from the fall in survivors")
    alive = table.numbers("lx")
    if "dx" in table:
        table.use("dx", "probability, as a share of the survivors")
        dying = table.numbers("dx")
    else:
        others = [name for name in table.cells if name not in table.known]
        strata = [name for name in others if _is_stratum(table, name)]
        codes = [table.labels(name).codes for name in strata] or [np.zeros(len(table))]
        rows = pd.Series(alive).iloc[np.argsort(ages, kind="stable")]
        groups = rows.groupby([pd.Series(code) for code in codes])
        dying = alive - groups.shift(-1, fill_value=0).sort_index().to_numpy()
    shares = np.divide(dying, alive, out=np.ones(len(table)), where=alive != 0)
    table = table.with_column("probability", shares)
    last = ages == np.nanmax(ages)
    is_open = "age_open" in table or as_text(table.cells["age"][last]).str.contains(r"[^\d.]").any()
    # The survivors to a plain last age only close the interval before it.
    return table if "dx" in table or is_open else table.only_rows(~last)


def _is_stratum(table: Table, name: str) -> bool:
    """Tell a column with the same labels at every age."""
    rows = pd.Series(table.labels(name).codes).value_counts()
    return bool(rows.min() >= table.cells["age"].nunique())
