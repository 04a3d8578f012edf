"""A panel with freely timed visits, long or wide, as one row for each visit."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.bounds import MAX_AGE
from ...core.errors import InputError, listing, show
from ..sheets.headers import key, meanings
from ..sheets.table import Table
from ..state_labels import means_death
from .codes import read_states, uses_in_visits
from .dates import BIRTH_HEADERS, ages_from_dates
from .person_columns import SYNONYMS, encode, read_covariates, read_ids, whose

SYNONYMS = {
    **SYNONYMS,
    "age": ["time", "visit_age", "age_at_visit", "interview_age"],
    "date": ["visit_date", "date_of_visit", "interview_date", "date_of_interview"],
    "birth_date": BIRTH_HEADERS,
    "death_age": ["age_at_death", "age_of_death", "age_death", "age_died", "death_time"],
    "death_date": ["date_of_death", "date_death", "date_died", "dod"],
    "end_age": ["age_end", "exit_age", "age_exit"],
    "end_date": ["date_end", "exit_date", "date_exit"],
}
#: The label for "alive, state unknown".
ALIVE = "alive"
#: Ages closer than this are the same.
SAME_AGE = 1e-7

#: The number of a wave, before or after the name: state1, age_w2, r3state, "Wave 4 age".
_WAVE_LAST = re.compile(r"(?P<name>.*?\D)(?:[\W_]+(?:wave|visit|round|[wvrt]))?[\W_]*(?P<wave>\d+)")
_WAVE_FIRST = re.compile(r"(?:wave|visit|round|[wvrt])[\W_]*(?P<wave>\d+)[\W_]*(?P<name>\D.*)")


def read_visits(table: Table, censored: Any, date_format: str | None) -> tuple[pd.DataFrame, str]:
    """Give ``id``, ``age``, ``state`` and the other columns, sorted by person and age.

    A death or an end of follow-up in a column of its own becomes a row. A missed visit stays,
    with no state and perhaps no age. Also give the source's header for the age.
    """
    table.need("id")
    if "state" not in table:
        table = _stack_waves(table)
    table.need("state")
    ids, states = read_ids(table), read_states(table, ["state"], censored)
    if not len(states.categories):
        raise InputError(f"{table.name} has no states: every cell is empty. Check that column.")
    ages, used = _read_ages(table, date_format)
    others = read_covariates(table, ["id", "state", *used])
    panel = pd.DataFrame({"id": ids, "age": ages["age"], "state": states, **others})
    person = pd.factorize(ids)[0]
    order = np.lexsort((ages["age"], person))

    added, dropped = [], np.zeros(len(panel), bool)
    death = np.full(len(panel), np.nan)
    if "death_age" in ages:
        death = _one_a_person(panel, person, ages["death_age"], "age at death")
        label = _death_label(panel, death)
        dropped = (panel["state"] == label).to_numpy()
        for row in np.flatnonzero(dropped & np.isnan(death)):
            raise table.error(
                row,
                f"{whose(panel, row)} is {show(label)}, but has no age or date of death. Fill it "
                "in. If it is only known to lie before this visit, write the state as 'gone' and "
                f"pass sets={{'gone': [{label!r}]}}, exact=[{label!r}].",
            )
        added.append(_closing_rows(panel, person, order, death, label))
    if "end_age" in ages:
        end = _one_a_person(panel, person, ages["end_age"], "end of follow-up")
        dropped = dropped | (states.isna() & ~np.isnan(end) & ~(ages["age"] < end))
        end[~np.isnan(death) | ~_last_seen_alive_before(panel, person, order, end)] = np.nan
        added.append(_closing_rows(panel, person, order, end, ALIVE))

    undated = np.isnan(ages["age"]) & panel["state"].notna().to_numpy() & ~dropped
    needed = undated & ~_repeats_death(panel, person, order) if undated.any() else undated
    for row in np.flatnonzero(needed):
        raise table.error(
            row,
            f"{whose(panel, row)} is {show(states[row])} at a visit with no age or date. Fill it "
            "in, or empty the state.",
        )
    return _sorted([panel[~dropped & ~undated], *added]), table.headers.get("age", "age")


class WaveColumn(NamedTuple):
    """A header such as ``Status_w2``: its stem, our name for that if we have one, and the wave."""

    stem: str
    name: str
    wave: int


def wave_column(header: str) -> WaveColumn | None:
    """Take apart a header that holds the number of a wave."""
    text = header.casefold()
    if found := _WAVE_FIRST.fullmatch(text) or _WAVE_LAST.fullmatch(text):
        stem = found["name"].strip(" _.-")
        return WaveColumn(stem, meanings(SYNONYMS).get(key(stem), stem), int(found["wave"]))
    return None


def _stack_waves(table: Table) -> Table:
    """Turn a row a person into a row a wave. Every column also stays under its own header."""
    waves: dict[str, dict[int, str]] = {}
    headers = dict(table.headers)
    for column in table.cells.columns:
        if (found := wave_column(column)) is None:
            continue
        twin = waves.setdefault(found.name, {}).setdefault(found.wave, column)
        if twin == column:
            headers[found.name] = found.stem
        elif found.name in SYNONYMS:
            raise InputError(
                f"{table.name}: {show(twin)} and {show(column)} both stand for the {found.name} "
                f"at one wave. Ignore one, as with columns={{{column!r}: None}}."
            )
    if len(waves.get("state", ())) < 2:
        return table
    numbers = sorted(waves["state"])
    if not any(set(numbers) <= set(waves.get(clock, ())) for clock in ("age", "date")):
        raise InputError(
            f"{table.name} has a state for each wave ({listing(waves['state'].values())}), but not "
            f"an age or a date for each. Name them as in 'age{numbers[0]}' or 'date{numbers[0]}', "
            f"in the file or with columns={{'its header': 'age{numbers[0]}'}}."
        )
    for clock in ("age", "date"):
        for number in sorted(set(waves.get(clock, ())) - set(numbers)):
            header = waves[clock][number]
            raise InputError(
                f"{table.name} has {show(header)}, but no state for that wave. Name it with "
                f"columns={{'its header': 'state{number}'}}, or leave the wave out with "
                f"columns={{{header!r}: None}}."
            )
    stacked = {
        name: columns
        for name, columns in waves.items()
        if (name in ("state", "age", "date") or name not in table)
        and len(set(columns) & set(numbers)) > 1
    }
    own = [column for name in ("state", "age", "date") for column in waves.get(name, {}).values()]
    constant = table.cells.drop(columns=[*own, *stacked], errors="ignore")
    cells = pd.concat([constant] * len(numbers))
    for name, columns in stacked.items():
        cells[name] = _end_to_end(table, [columns.get(number) for number in numbers]).array
    return replace(table, cells=cells, headers={name: headers[name] for name in cells.columns})


def _end_to_end(table: Table, columns: list[str | None]) -> pd.Series:
    """Join the waves' columns. One that is absent or empty takes the type of the others."""
    parts = [None if c is None or table.cells[c].isna().all() else table.cells[c] for c in columns]
    model = next((part for part in parts if part is not None), pd.Series(np.nan, table.cells.index))
    empty = model.where(np.zeros(len(model), bool))
    return pd.concat([empty if part is None else part for part in parts])


def _read_ages(table: Table, form: str | None) -> tuple[dict[str, np.ndarray], Collection[str]]:
    """Read the ages at a visit, at death and at the end, and name the columns that gave them."""
    source = {}
    for age, date in [("age", "date"), ("death_age", "death_date"), ("end_age", "end_date")]:
        if age in table or date in table:
            source[age] = age if age in table else date
    table.need(source.get("age", "age"))
    ages = {age: table.numbers(age, grouping=False) for age in source if source[age] == age}
    if dated := [age for age in source if age not in ages]:
        values = ages_from_dates(table, [source[age] for age in dated], form)
        ages |= dict(zip(dated, values, strict=True))
    for age, years in ages.items():
        for row in np.flatnonzero((years < 0) | (years > MAX_AGE)):
            advice = "Check it and the date of birth."
            if age not in dated:
                advice = (
                    "If it is a date or a calendar year, call the column "
                    f"'{age.replace('age', 'date')}' and add a 'birth_date' column. If it is a "
                    "code for a missing value, empty the cell."
                )
            raise table.cell_error(row, source[age], f"is no age of 0 to {MAX_AGE} years. {advice}")
        if age in dated:
            given = ~table.blank(source[age]) & table.blank("birth_date")
            for row in np.flatnonzero(given):
                raise table.cell_error(row, "birth_date", "is needed for the ages. Fill it in.")
    return ages, source.values()


def _one_a_person(
    panel: pd.DataFrame, person: np.ndarray, ages: np.ndarray, what: str
) -> np.ndarray:
    """Spread an age over all of a person's rows, wherever it is written."""
    groups = pd.Series(ages).groupby(person)
    lowest, highest = (groups.transform(end).to_numpy(copy=True) for end in ("min", "max"))
    for row in np.flatnonzero(highest - lowest > SAME_AGE):
        raise InputError(
            f"The {what} of {whose(panel, row)} is both {show(lowest[row])} and "
            f"{show(highest[row])}. Give each person one."
        )
    return highest


def _death_label(panel: pd.DataFrame, death: np.ndarray) -> Any:
    """Give the state that the panel itself writes for the dead, or else "dead"."""
    codes, labels = encode(panel["state"])
    words = [label for label in labels if means_death(label)]
    if len(words) > 1:
        raise InputError(
            f"The panel has one column for the time of death, and the states {listing(words)}. "
            "Write each death as a row with its own age and state, and drop that column."
        )
    before = panel["age"].to_numpy() < death - SAME_AGE
    later = ~(panel["age"].to_numpy() < death + SAME_AGE) & ~np.isnan(death)
    after = set(codes[later]) - set(codes[before]) - {-1}
    return words[0] if words else labels[after.pop()] if len(after) == 1 else "dead"


def _closing_rows(
    panel: pd.DataFrame, person: np.ndarray, order: np.ndarray, age: np.ndarray, state: Any
) -> pd.DataFrame:
    """Make one more row for everybody who has this age."""
    last = order[np.diff(person[order], append=-1) != 0]
    last = last[~np.isnan(age[last])]
    return panel.iloc[last].assign(age=age[last], state=state)


def _last_seen_alive_before(
    panel: pd.DataFrame, person: np.ndarray, order: np.ndarray, end: np.ndarray
) -> np.ndarray:
    """Mark the rows of people whose last state is one that people live in, seen before `end`."""
    codes, labels = encode(panel["state"])
    uses = uses_in_visits(person[order], codes[order], labels)
    live = [(use.started or use.left) and not means_death(use.label) for use in uses]
    if sum(live) > 1 and any(use.label == ALIVE and use.started for use in uses):
        raise InputError(
            f"The end of follow-up is read as {ALIVE!r}, in any live state, but the panel starts "
            "people in a state of that name. Rename that state."
        )
    last = _last_seen(panel, person, order)
    lives = np.array([alive or label == ALIVE for alive, label in zip(live, labels, strict=True)])
    return (last >= 0) & lives[codes[last]] & (panel["age"].to_numpy()[last] < end - SAME_AGE)


def _repeats_death(panel: pd.DataFrame, person: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Mark the rows that hold a person's last dated state, if nobody is seen to live in it."""
    codes, labels = encode(panel["state"])
    uses = uses_in_visits(person[order], codes[order], labels)
    final = [code for code, use in enumerate(uses) if not use.left]
    last = _last_seen(panel, person, order)
    return (last >= 0) & (codes == codes[last]) & np.isin(codes, final)


def _last_seen(panel: pd.DataFrame, person: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Give, by row, the person's last row with an age and a state, or -1."""
    seen = order[panel[["age", "state"]].notna().all(axis=1).to_numpy()[order]]
    seen = seen[np.diff(person[seen], append=-1) != 0]
    last = np.full(person.max() + 1, -1)
    last[person[seen]] = seen
    return last[person]


def _sorted(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Join the rows, with the states in order of their numbers or of their first appearance."""
    labels = parts[0]["state"].cat.remove_unused_categories().cat.categories.tolist()
    if not any(isinstance(label, str) for label in labels):
        labels.sort()
    parts = [parts[0], *(part for part in parts[1:] if len(part))]
    labels = list(dict.fromkeys([*labels, *(part["state"].iloc[0] for part in parts[1:])]))
    kind = pd.CategoricalDtype(pd.Index(labels, dtype=object))
    typed = [part.assign(state=part["state"].astype(object).astype(kind)) for part in parts]
    panel = pd.concat(typed, ignore_index=True)
    order = np.lexsort((panel["age"], pd.factorize(panel["id"])[0]))
    return panel.iloc[order].reset_index(drop=True)
