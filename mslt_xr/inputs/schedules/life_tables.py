"""Ordinary life tables: no states are named, and the columns are mx, qx, lx and their kin."""

import re

import numpy as np
import pandas as pd

from ...core.errors import InputError, listing, show
from ...core.schedule import DEATH
from ..sheets.headers import key, meanings
from ..sheets.parse_cells import as_text
from ..sheets.table import Table
from ..state_labels import names_outcome
from .dimensions import lower_bounds
from .header_words import STRATA, is_remark, spare, symbol, words
from .moves import SYNONYMS, VALUES, has_exposure, is_move, transitions
from .roles import POPULATION, SYMBOLS, Role, melt
from .units import quantity

_EUROSTAT = {"deathrate": "m", "probdeath": "q", "probsurv": "p", "survivors": "l", "pylived": "L",
             "numberdying": "d", "totpylived": "T", "lifexp": "e"}  # fmt: skip
#: The columns of values in a list of moves, as R and statistical offices name them.
_LISTED = {"p": "probability", "q": "probability", "m": "rate", "n": "events", "freq": "events"}
#: Beside these commutation columns, Mx is no rate and ax is an annuity.
_COMMUTATION = re.compile(r"[DNCSR]_?(x|\(x\))")
_AT_INTEREST = re.compile(r"[CDMNRSAa]_?(x|\(x\))")
INDICATOR = "says what each value is"
A_YEAR_EACH = "exposure, as a year lived by each person"
_OF_STATES = {"cause", "causes", "decrement", "status", "exit", "reason", "outcome", "transition"}
#: Survivors are taken to be a fault if over this share of the radix are left at a great age.
_FEW_LEFT, _OLD = 1e-3, 85
#: A table whose typical probability of dying is above this may hold those of surviving.
_FEW_DIE_SO_FAST = 0.8


def name_values(table: Table, value: str | None) -> Table:
    """Name the columns that a list of moves heads with a symbol."""
    for name in spare(table):
        if key(name) == "obsvalue" and "value" not in table:
            table = table.renamed(name, "value")
        counts = value == "events" or ("events" in table and "origin" in table)
        if counts and key(name) in POPULATION and not has_exposure(table):
            table.use(name, A_YEAR_EACH)
            table = table.renamed(name, "exposure")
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


def ordinary_as_moves(table: Table, value: str | None, keep_last: bool) -> Table:
    """Give an ordinary table the states ``alive`` and ``dead``. `value` is the kind wanted.

    With `keep_last`, survivors to the last age all die there.
    """
    if "origin" in table or "id" in table:
        return table
    if transitions([name for name in table.cells if name not in table.known and not symbol(name)]):
        return table
    ordinary = _exits_by_cause(_name_columns(_one_column_each(table, value)), value)
    if "destination" not in ordinary and any(is_move(name) for name in ordinary.cells):
        return table.with_column("origin", "alive")
    if not any(name in ordinary for name in (*VALUES, "px", "lx")):
        return table
    _check_no_states(table := ordinary)
    if "age" in table and "destination" not in table:
        table = _mark_open_age(table)
    if not any(name in table for name in VALUES) or value == "probability":
        table = _with_probabilities(table, keep_last)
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


def _one_column_each(table: Table, value: str | None) -> Table:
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
        table.use(name, INDICATOR)
        cell = _cells(table, name)
        result = table.without(name).only_rows(of_row == main)
        for letter in set(letters) - {None, main}:
            given = table.cells["value"].set_axis(cell)[of_row == letter]
            given = given[~given.index.duplicated()].reindex(cell[of_row == main])
            result = result.with_column(SYMBOLS[str(letter)], given.array)
        return result.renamed("value", SYMBOLS[main])
    return table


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
    has_chances = "probability" in table or any(symbol(name) in ("q", "l") for name in table.cells)
    if has_chances and any(map(_COMMUTATION.fullmatch, table.headers.values())):
        valuing = [name for name in table.cells if _AT_INTEREST.fullmatch(table.headers[name])]
        for name in valuing:
            table.use(name, "a commutation column or a value at interest, which is not needed")
        table = table.without(*{*valuing} - table.chosen)
    for name in spare(table):
        said = set(words(name))
        ours = SYMBOLS.get(symbol(name, bare=True) or "")
        if said & DEATH and not ours and (kinds := said & {"rate", "rates", "probability"}):
            ours = meanings(SYNONYMS)[kinds.pop()]
        if key(name) in POPULATION:
            ours = "exposure"
            table.use(name, A_YEAR_EACH)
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


def _exits_by_cause(table: Table, value: str | None) -> Table:
    """Read a service table: columns of those who leave, which add up to the fall in survivors."""
    if "lx" not in table or "destination" in table or value not in ("probability", None):
        return table
    named = [name for name in table.cells if name not in table.known and is_move(name)]
    others = [name for name in spare(table) if key(name) not in STRATA and not symbol(name)]
    causes = named or [name for name in others if table.holds_figures(name)]
    if len(causes) < (1 if named else 2) or (fall := _fall_in_survivors(table)) is None:
        return table
    try:
        exits = np.column_stack([table.numbers(name, beside=causes) for name in causes])
    except InputError:
        return table
    gap = np.abs(np.nansum(exits, axis=1) - fall)
    adds_up = gap <= 0.51 * (len(causes) + 2) * (np.nanmax(exits) > 1) + 1e-3 * fall
    if not (np.nanmax(exits) > 1 if named else adds_up.sum() > (~np.isnan(gap)).sum() / 2):
        return table
    alive = table.numbers("lx")
    table.use("lx", "the number whom the exits are shares of")
    table = table.without(*(name for name in ("probability", "px", "dx", "rate") if name in table))
    for name, column in zip(causes, np.nan_to_num(exits).T, strict=True):
        table = table.with_column(name, column / np.where(alive > 0, alive, np.nan), known=False)
    labels = {name: re.sub(r"^(to[ _.:]+|-+> *)", "", name) for name in causes}
    roles = {name: Role("probability", {"destination": labels[name]}) for name in causes}
    return melt(table.only_rows(alive > 0), roles)


def _check_no_states(table: Table) -> None:
    """Refuse a column that seems to name states or causes, which would pass for a stratum."""
    seen: set[str] = set()
    for name in reversed(spare(table)):
        if key(name) in STRATA or table.holds_figures(name):
            continue
        labels = {str(label) for label in table.labels(name).categories}
        worded = _OF_STATES & {*words(name)} or any(map(names_outcome, labels))
        if len(labels) > 1 and (worded or labels & seen):
            cause = (
                f"it has no 'origin' column, and it is not clear what {table.shown(name)} holds."
            )
            remedy = "Name it with {} for ways of leaving, with {}, or as a stratum with {}."
            ways = "destination", "origin", table.headers[name]
            raise InputError(cause, remedy, *(table.naming(name, way) for way in ways))
        seen |= labels


def _mark_open_age(table: Table) -> Table:
    """Open the last age if the columns show that all who reach it die in it, and how soon."""
    ages = lower_bounds(table, "age")
    says_how_long = any(name in table for name in ("rate", "events", "ax", "Lx", "ex"))
    if ages is None or "age_open" in table or not says_how_long:
        return table
    last = ages == np.nanmax(ages)

    def at_last(name: str) -> np.ndarray:
        return np.asarray(quantity(table, name)[0][last])

    with np.errstate(divide="ignore", invalid="ignore"):
        rate = at_last("rate") if "rate" in table else at_last("events") / at_last("exposure")
        dying = [at_last("probability"), 1 - at_last("px"), at_last("dx") / at_last("lx")]
        dying += [rate * at_last("Lx") / at_last("lx"), rate * at_last("ax"), rate * at_last("ex")]
    everybody = np.isclose(dying, 1, rtol=0, atol=2e-3).any(axis=0)
    return table.with_column("age_open", last) if everybody.all() else table


def _with_probabilities(table: Table, keep_last: bool) -> Table:
    """Work out the probabilities of dying from those of surviving, or from the survivors."""
    if "probability" in table or "value" in table:
        return table
    if "px" in table:
        table.use("px", "probability, as 1 less it")
        surviving = table.numbers("px", grouping=False) / (table.unit_of("px").scale or 1)
        return table.with_column("probability", 1 - surviving)
    if "lx" not in table or (dying := _fall_in_survivors(table)) is None:
        return table
    table.use("lx", "probability, from the fall in survivors")
    alive, ages = table.numbers("lx"), np.asarray(lower_bounds(table, "age"))
    last, left = ages == np.nanmax(ages), alive > _FEW_LEFT * np.nanmax(alive)
    is_open = "age_open" in table or as_text(table.cells["age"][last]).str.contains(r"[^\d.]").any()
    if "dx" in table:
        table.use("dx", "probability, as a share of the survivors")
        dying = table.numbers("dx")
    else:
        table.refuse(dying < 0, "lx", "is fewer than survive to the next age.", "Correct it.")
        # A column that stops before the others has run out of survivors, unless many are left.
        dying = np.where(np.isnan(dying) & (last | ~left), alive, dying)
    shares = np.divide(dying, alive, out=np.ones(len(table)), where=alive != 0)
    table = table.with_column("probability", shares)
    if "dx" in table or is_open or keep_last:
        return table
    if (last & left).any() and (oldest := np.nanmax(ages)) >= _OLD:
        table.warn(
            f"{alive[last & left].max() / np.nanmax(alive):.2%} survive to the last age, "
            f"{show(oldest)}. The table ends there, and they neither live on nor die.",
            "Give the years left to them: {open_years} if all die within a year.",
            open_years=0.5,
        )
    # The survivors to a plain last age only close the interval before it.
    if "age_end" not in table and "age_width" not in table:
        bounds = np.unique(ages)
        table = table.with_column("age_end", bounds[np.searchsorted(bounds[:-1], ages, "right")])
    return table.only_rows(~last)


def _fall_in_survivors(table: Table) -> np.ndarray | None:
    """Give each row's survivors less those of the next age in its stratum, or NaN if none."""
    if "age" not in table or (ages := lower_bounds(table, "age")) is None:
        return None
    alive = table.numbers("lx")
    codes = [table.labels(name).codes for name in recurring(table, "age")] or [np.zeros(len(table))]
    rows = pd.Series(alive).iloc[np.argsort(ages, kind="stable")]
    following = rows.groupby([pd.Series(code) for code in codes]).shift(-1)
    return np.asarray(alive - following.sort_index().to_numpy())


def recurring(table: Table, age: str) -> list[str]:
    """Name the columns that tell strata apart: each of their labels is found at most ages."""
    ages, names = table.cells[age].nunique(), []
    for name in table.cells.columns.difference([*table.known], sort=False):
        rows = pd.Series(table.labels(name).codes).value_counts()
        usual = key(name) in STRATA or (name in table.chosen and not is_move(name))
        if usual or (
            len(rows) * ages <= 2 * len(table) and 2 * rows.min() >= ages and len(table) > ages
        ):
            names.append(name)
    return names
