"""The life table as it is printed: a row for each age, and its columns by state."""

import json
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.errors import InputError, listing, show
from ..core.memory import check_fits
from ..core.schedule import label_array
from ..core.schema import TABLE_DIMS
from ..measures.cohort import ratio
from ..measures.tables import not_a_difference, summable
from .text_table import decimals_of

#: Arrays over the rows, by the column's letter and state.
Columns = dict[tuple[str, Any], xr.DataArray]

_ROWS = ("entry_age", "origin", "age")


def life_table(table: xr.Dataset, *, rounded: bool = False) -> pd.DataFrame:
    """Lay a table out as the familiar printed life table.

    Parameters
    ----------
    table : Dataset
        From a model, `cohort`, `birth_death`, `ordinary_table` or `sullivan`, with all its states.
        Select strata, entry ages and origins beforehand; select states from the result.
    rounded : bool, default False
        Round for reading: ``e`` to 2 decimals, ``q`` to 5, and people and their years as finely as
        whole numbers do with a radix of 100,000. `export` rounds HTML and LaTeX so in any case.

    Returns
    -------
    pandas.DataFrame
        Rows by strata and ``age``; for a model's table, by strata, ``entry_age``, ``origin`` and
        ``age``. Columns by letter and state, where the state ``"total"`` sums the others:

        - ``n``: the width of the step that starts at this age; inf if it is open.
        - ``l``, ``L``, ``T``: survivors, person-years in the step, and person-years left.
        - ``d``, ``q``: those absorbed in the step, and their share of the living; by absorbing
          state too, if there are several. Left out where there is none.
        - ``e``: ``T`` over all who are alive at this age, whichever state they are in.
        - ``moves``: for a table from `cohort`, the count of each move that happens.
        - ``m``, ``ax``: for `ordinary_table`, the death rate and the years lived by those who die.
        - ``share``, ``standard_error``: for `sullivan`, the prevalence and the error of ``e``.

        A model's table that has ``e`` but lacks ``l`` or ``L`` gives only ``e``, at the entry ages.

    Examples
    --------
    >>> children = mx.cohort(mx.example("palloni"), radix=1000, method="linear")
    >>> mx.life_table(children)["e"].loc[0].round(1).to_dict()
    {'non_union': 4.0, 'cohabiting': 2.7, 'married': 8.3, 'total': 15.0}
    """
    if not isinstance(table, xr.Dataset) or "age_bounds" not in table.attrs:
        raise InputError(
            "life_table takes the Dataset that a model, cohort or birth_death returns, with its "
            "attributes."
        )
    if "statistic" in table.coords:
        raise InputError(
            "Percentiles do not add up over ages and states, as a life table's columns must.",
            "Pass the table of the data themselves, or the table of the draws.",
        )
    bounds = np.array(json.loads(table.attrs["age_bounds"]))
    states = json.loads(table.attrs["states"])
    total = "total"
    while total in states:
        total = f"({total})"
    if table.attrs.get("model") == "sullivan":
        columns = _of_sullivan(table, bounds, total)
    elif table.attrs.get("model") == "ordinary":
        columns = _of_ordinary(table, bounds, states, total)
    elif "state" in table.coords:
        columns = _of_population(table, bounds, states, total)
    else:
        columns = _of_model(table, bounds, states, total)
    frame = _frame(columns, table)
    return _rounded(frame) if rounded else frame


def _rounded(frame: pd.DataFrame) -> pd.DataFrame:
    places = zip(frame.columns, decimals_of(frame), strict=True)
    return frame.round({column: 4 if n is None else n for column, n in places}) + 0.0  # no -0.0


def _loaded(table: xr.Dataset, names: list[str]) -> xr.Dataset:
    table = table[names]
    check_fits(8 * table.nbytes, "This life table", "Select strata, entry ages or origins first.")
    table = table.compute()
    if "l" in table:
        not_a_difference(table["l"])
    return table


def _all_states(table: xr.Dataset, states: list[Any]) -> xr.Dataset:
    if set(np.ravel(table.coords.get("destination", [])).tolist()) != set(states):
        raise InputError(
            f"life_table needs every destination ({listing(states)}) for its totals.",
            "Select states from its columns instead.",
        )
    return table.sel(destination=label_array(states))


def _of_model(table: xr.Dataset, bounds: np.ndarray, states: list[Any], total: str) -> Columns:
    table = _all_states(table, states)
    if "entry_age" not in table.coords:
        raise InputError("life_table needs the entry age.", "Select it without {drop}.", drop=True)
    if not {"l", "L"} <= set(table.data_vars):
        if "e" not in table.data_vars:
            raise InputError(
                "life_table needs the variables 'l' and 'L', or 'e', and this table has "
                f"{listing(table.data_vars)}.",
                "Build it with those among its variables.",
            )
        e = _loaded(table, ["e"])["e"]
        return _by_state("e", e.sel(destination=_live(e, states)), "destination", total)

    summable(table, "L", "life_table")
    durations, since = table["duration"].values, xr.DataArray(bounds, dims="age") - table.entry_age
    if since.max() > durations[-1] + 1e-9:
        raise InputError(
            "The table's durations stop short of its last age, and T sums up to it.",
            "Pass the whole table, and select ages from the result.",
        )
    table = _loaded(table, ["l", "L"]).drop_vars(["age", "duration"], errors="ignore")
    at = since.copy(data=np.searchsorted(durations, since.values - 1e-9)).variable
    table = table.isel(duration=at).assign_coords(age=bounds).where(since > -1e-9)
    live = _live(table["L"], states)
    l, L = (table[name].sel(destination=live) for name in "lL")
    absorbed = table["l"].drop_sel(destination=live)
    absorbed = absorbed.sel(destination=[s for s in states[len(live) :] if _has(absorbed, s)])
    alive = l.sum("destination", skipna=False)
    closed_end = (table["age"] == bounds[-1]) & (not table.attrs["open_ended"])
    T = L.where(~closed_end, 0).isel(age=slice(None, None, -1)).cumsum("age", skipna=False)
    T = T.sortby("age")

    deaths = absorbed.shift(age=-1) - absorbed
    columns = _widths(table, bounds) | _by_state("l", l, "destination", total)
    if len(live) < len(states) and (absorbed.size or table.attrs["open_ended"]):
        columns |= _deaths(deaths, deaths.sum("destination", skipna=False), alive, table, total)
    for name, values in {"L": L, "T": T, "e": xr.apply_ufunc(ratio, T, alive)}.items():
        columns |= _by_state(name, values, "destination", total)
    return columns


def _has(array: xr.DataArray, state: Any) -> bool:
    return bool((array.sel(destination=state) > 0).any())


def _live(years: xr.DataArray, states: list[Any]) -> list[Any]:
    """List the live states, which come first. Some origins may have been selected away."""
    origins = np.ravel(years.coords.get("origin", [])).tolist()
    known = [at for at, state in enumerate(states) if state in origins or _has(years, state)]
    return states[: max(known, default=0) + 1]


def _of_population(table: xr.Dataset, bounds: np.ndarray, states: list[Any], total: str) -> Columns:
    names = [*"lLTe", *(["drift"] if table.attrs.get("model") == "birth_death" else ["d", "moves"])]
    table = _by_age(table, names)
    if "time_in_state" in table.dims:
        sums = {name: table[name].sum("time_in_state", skipna=False) for name in "lLTe"}
        table = table.drop_dims("time_in_state").assign(sums)
    # e is T over all who are alive, which shows whether anybody was selected away.
    alive = table["l"].sum("state", skipna=False) if "state" in table.dims else None
    if alive is None or (abs(table["e"] * alive - table["T"]) > 1e-5 * table["T"]).any():
        raise InputError(
            "life_table needs every state, and every time in the state, for its totals.",
            "Select states from its columns instead.",
        )
    live = table["state"].values.tolist()
    columns = _widths(table, bounds) | _by_state("l", table["l"], "state", total)
    if "d" in table:
        table = _all_states(table, states)
        if set(table.indexes.get("origin", [])) != set(live):
            raise InputError("life_table needs every origin of a cohort's table.", "Select none.")
        if len(live) < len(states):
            deaths = table["d"].drop_sel(destination=live).sum("origin", skipna=False)
            columns |= _deaths(deaths, deaths.sum("destination", skipna=False), alive, table, total)
    elif len(live) < len(states):
        # A birth-death table's survivors also change by its drift, which is no death.
        kept = (alive - table["drift"]).reindex(age=bounds)
        deaths = (kept - kept.shift(age=-1)).sel(age=table["age"])
        columns |= _deaths(None, deaths, alive, table, total)
    for name in "LTe":
        columns |= _by_state(name, table[name], "state", total)
    for origin in live * ("moves" in table):
        leaving = table["moves"].sel(origin=origin, drop=True)
        for state in (state for state in states if _has(leaving, state)):
            columns["moves", f"{origin} to {state}"] = leaving.sel(destination=state, drop=True)
    return columns


def _by_age(table: xr.Dataset, names: list[str]) -> xr.Dataset:
    if not set(names) <= set(table.data_vars) or "age" not in table.coords:
        raise InputError(f"life_table needs {listing(names)} by age.", "Pass the whole table.")
    table = _loaded(table, names)
    return table.expand_dims(
        [d for d in ("age", "state") if d not in table.dims and d in table.coords]
    )


def _of_sullivan(table: xr.Dataset, bounds: np.ndarray, total: str) -> Columns:
    """Give the states' columns. Survivors have no state, and the shares need not add up to 1."""
    names = ["share", "L", "T", "e", *(["standard_error"] if "standard_error" in table else [])]
    table = _by_age(table, ["l", "e_total", *names])
    columns = _widths(table, bounds) | {("l", total): table["l"]}
    for name in names:
        columns |= _by_state(name, table[name], "state", total)
        del columns[name, total]
        if name == "e":
            columns[name, total] = table["e_total"]
    return columns


def _of_ordinary(table: xr.Dataset, bounds: np.ndarray, states: list[Any], total: str) -> Columns:
    """Give the columns of a table with one live state, and its deaths by cause."""
    table = _by_age(table, ["death_rate", "ax", *"ldqLTe"]).squeeze("state")
    causes = [state for state in states if state != table["state"].item()]
    table = _all_states(
        table if "destination" in table.dims else table.expand_dims("destination"), causes
    )
    columns = _widths(table, bounds)
    for name, values in table.data_vars.items():
        letter = "m" if name == "death_rate" else str(name)
        if "destination" not in values.dims:
            columns[letter, total] = values
        elif len(causes) > 1:
            columns |= _by_state(letter, values, "destination", total)
        else:
            columns[letter, total] = values.squeeze("destination")
    return columns


def _widths(table: xr.Dataset, bounds: np.ndarray) -> Columns:
    widths = np.diff(bounds, append=np.inf if table.attrs["open_ended"] else np.nan)
    return {("n", ""): xr.DataArray(widths, {"age": bounds}, "age").sel(age=table["age"])}


def _by_state(name: str, values: xr.DataArray, dim: str, total: str) -> Columns:
    states = enumerate(values[dim].values.tolist())
    columns: Columns = {(name, state): values.isel({dim: at}, drop=True) for at, state in states}
    return columns | {(name, total): values.sum(dim, skipna=False)}


def _deaths(
    by_state: xr.DataArray | None,
    deaths: xr.DataArray,
    alive: xr.DataArray,
    table: xr.Dataset,
    total: str,
) -> Columns:
    """Give d and q. Everybody is absorbed in an open interval."""
    several = by_state is not None and by_state.sizes["destination"] > 1
    d = _by_state("d", by_state, "destination", total) if by_state is not None and several else {}
    at_end = alive["age"] == json.loads(table.attrs["age_bounds"])[-1]
    d["d", total] = xr.where(at_end, alive if table.attrs["open_ended"] else np.nan, deaths)
    return d | {("q", state): xr.apply_ufunc(ratio, d["d", state], alive) for _, state in d}


def _frame(columns: Columns, table: xr.Dataset) -> pd.DataFrame:
    last = next(reversed(columns.values()))
    dims: list[Hashable] = [dim for dim in last.dims if dim not in (*TABLE_DIMS, "age")]
    dims += [dim for dim in _ROWS if dim in last.dims]
    if not dims:
        last, dims = last.expand_dims("entry_age"), ["entry_age"]
    for dim in (dim for dim in dims if isinstance(last.indexes.get(dim), pd.MultiIndex)):
        raise InputError(f"The dimension {show(dim)} is stacked.", "Unstack it first.")
    last = last.transpose(*dims)
    sizes = dict(last.sizes)
    values = [c.variable.set_dims(sizes).transpose(*dims).values.ravel() for c in columns.values()]
    index = pd.MultiIndex.from_product([last.get_index(dim) for dim in dims], names=dims)
    frame = pd.DataFrame(
        np.column_stack(values),
        index if len(dims) > 1 else index.get_level_values(0),
        pd.MultiIndex.from_tuples(list(columns), names=["column", "state"]),
    )
    if "age" in dims and "state" not in table.coords:
        begun = (last["age"] - table["entry_age"] > -1e-9).variable
        frame = frame[begun.set_dims(sizes).transpose(*dims).values.ravel()]
    return frame
