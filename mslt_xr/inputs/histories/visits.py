"""A panel with freely timed visits, long or wide, as one row for each visit."""

import re
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.bounds import MAX_AGE
from ...core.errors import InputError, check_choice, first_bad, listing, show, warn
from ...core.remedies import Option, Remedy
from ..sheets.accounting import report_units
from ..sheets.file_formats import Source
from ..sheets.headers import key, meanings
from ..sheets.table import Table, read_table
from ..sheets.units import PER_YEAR, time_units, without_unit
from .codes import question_visits, read_states
from .dates import BIRTH_HEADERS, ages_from_dates
from .panel_deaths import (
    ALIVE,
    COMPLETED,
    death_label,
    heed_death_flag,
    last_seen_alive_before,
    one_a_person,
    place_deaths,
    repeats_death,
)
from .person_columns import SYNONYMS, encode, read_covariates, read_ids, whose

SYNONYMS = {
    **SYNONYMS,
    "age": ["time", "visit_age", "age_at_visit", "interview_age"],
    "date": ["visit_date", "date_of_visit", "interview_date", "date_of_interview"],
    "birth_date": BIRTH_HEADERS,
    "death_age": ["age_at_death", "age_of_death", "age_death", "age_died", "death_time"],
    "completed_death_age": [],
    "death_date": ["date_of_death", "date_death", "date_died", "dod"],
    "end_age": ["age_end", "exit_age", "age_exit"],
    "end_date": ["date_end", "exit_date", "date_exit"],
}
#: Times on study whose usual gap is this long are more likely months than years.
LONG_GAP = 6

#: The number of a wave, before or after the name: state1, age_w2, r3state, "Wave 4 age".
_WAVE_LAST = re.compile(r"(?P<name>.*?\D)(?:[\W_]+(?:wave|visit|round|[wvrt]))?[\W_]*(?P<wave>\d+)")
_WAVE_FIRST = re.compile(r"(?:wave|visit|round|[wvrt])[\W_]*(?P<wave>\d+)[\W_]*(?P<name>\D.*)")


class Visits(NamedTuple):
    """`rows` holds ``id``, ``age``, ``state`` and the other columns, sorted by person and age.

    `closing` marks the rows that were made from a column for a death or an end of follow-up.
    """

    rows: pd.DataFrame
    closing: np.ndarray
    name: str
    age_header: str
    #: Whether a column says when the tracing of deaths ended.
    has_end: bool

    @property
    def person(self) -> np.ndarray:
        """Number the people, by row."""
        return pd.factorize(self.rows["id"])[0]

    def question(self, censored: Any, declared: Iterable[Any], advice: Any = "") -> None:
        """Stop at labels that are no states, but for those that the user has `declared`."""
        question_visits(
            self.rows, censored=censored, declared=declared, advice=advice, place=self.name
        )

    def unknown_live_states(self, states: Iterable[Any] | None = None) -> list[Any]:
        """List the labels for "alive, state unknown", which is none of the known `states`."""
        if states is None:  # A label at which people start may well be a state of its own.
            states = self.rows.groupby("id", sort=False)["state"].first().unique()
        spelt, labels = set(map(str, states)), encode(self.rows["state"])[1]
        return [x for x in labels if str(x).casefold() == ALIVE and str(x) not in spelt]

    def time_in_state(self, rows: np.ndarray) -> np.ndarray:
        """Give the years already spent in the state at some rows, and NaN where unknown."""
        if "time_in_state" not in self.rows.columns:
            return np.full(len(rows), np.nan)
        years = self.rows["time_in_state"].to_numpy(float)[rows]
        if (at := first_bad((years < 0) | (years > MAX_AGE))) is not None:
            raise InputError(
                f"The time_in_state of {whose(self.rows, rows[at])} is {show(years[at])}.",
                "Give 0 to {} years, or leave it empty where it is unknown.",
                MAX_AGE,
            )
        return years


def check_followed(twice: Any) -> None:
    """Refuse a panel in which nobody is seen `twice`."""
    if not np.any(twice):
        raise InputError("Nobody has a state at two visits.", "Check the panel's ids and states.")


def read_visits(
    source: Source | Table,
    *,
    censored: Any = None,
    unit: str | None = None,
    date_format: str | None = None,
    **sheet: Any,
) -> Visits:
    """Read a panel. A missed visit stays, with no state and perhaps no age."""
    table = source if isinstance(source, Table) else read_table(source, SYNONYMS, **sheet)
    table.need("id")
    table = _times_with_units(table)
    if "state" not in table:
        table = _stack_waves(table)
    table.need("state")
    ids, states = read_ids(table), read_states(table, ["state"], censored)
    if not len(states.categories):
        raise table.error(None, "it has no states: every cell is empty.", "Check that column.")
    ages, used = _read_ages(table, date_format, unit)
    others = read_covariates(table, ["id", "state", *used])
    if "time_in_state" in table:
        others["time_in_state"] = _in_years(table, "time_in_state", unit)
    panel = pd.DataFrame({"id": ids, "age": ages["age"], "state": states, **others})
    # The index keeps each row's position in the table, for messages.
    order = np.lexsort((ages["age"], pd.factorize(ids)[0]))
    panel, ages = panel.iloc[order], {name: years[order] for name, years in ages.items()}

    heed_death_flag(table, panel, ages)
    if unit is None:
        _question_unit(table, panel)

    added, dropped = [], np.zeros(len(panel), bool)
    death = np.full(len(panel), np.nan)
    if "death_age" in ages:
        death = one_a_person(panel, ages["death_age"], "age at death")
        label = death_label(panel, death)
        death = place_deaths(table, panel, death, label)
        dropped = (panel["state"] == label).to_numpy()
        if (at := first_bad(dropped & np.isnan(death))) is not None:
            raise table.error(
                order[at],
                f"{whose(panel, at)} is {show(label)}, but has no age or date of death.",
                "Fill it in. If it is only known to lie before this visit, write the state as "
                "'gone' and pass {sets}, {exact}.",
                sets={"gone": [label]},
                exact=[label],
            )
        added.append(panel.assign(age=death, state=label))
    if "end_age" in ages:
        end = one_a_person(panel, ages["end_age"], "end of follow-up")
        dropped = dropped | (states.isna()[order] & ~np.isnan(end) & ~(ages["age"] < end))
        end[~np.isnan(death) | ~last_seen_alive_before(panel, end)] = np.nan
        added.append(panel.assign(age=end, state=ALIVE))
    added = [rows.drop_duplicates("id", keep="last").dropna(subset="age") for rows in added]

    undated = np.isnan(ages["age"]) & panel["state"].notna().to_numpy() & ~dropped
    if undated.any() and (at := first_bad(undated & ~repeats_death(panel))) is not None:
        raise table.error(
            order[at],
            f"{whose(panel, at)} is {show(states[order[at]])} at a visit with no age or date.",
            "Fill it in, or empty the state.",
        )
    rows, closing = _sorted([panel[~dropped & ~undated], *added])
    return Visits(rows, closing, table.name, table.headers.get("age", "age"), "end_age" in ages)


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


def _times_with_units(table: Table) -> Table:
    """Recognise a column of times whose header states a unit, as ``time (months)`` does."""
    names: dict[str, str] = {}
    for name in table.cells.columns.difference([*SYNONYMS, *table.chosen]):
        bare = re.sub(rf"(?i)({'|'.join(PER_YEAR)})\W*$", "", without_unit(name))
        ours = meanings(SYNONYMS).get(key(bare), "")
        if ours.endswith(("age", "time_in_state")) and ours not in (*table.cells, *names.values()):
            names[name] = ours
    headers = {names.get(name, name): header for name, header in table.headers.items()}
    return replace(table, cells=table.cells.rename(columns=names), headers=headers)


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
            raise table.error(
                None,
                f"{show(twin)} and {show(column)} both stand for the {found.name} at one wave.",
                "Ignore one, as with {}.",
                table.naming(column, None),
            )
    if len(waves.get("state", ())) < 2:
        return table
    numbers = sorted(waves["state"])
    if not any(set(numbers) <= set(waves.get(clock, ())) for clock in ("age", "date")):
        raise table.error(
            None,
            f"it has a state for each wave ({listing(waves['state'].values())}), but not an age or "
            "a date for each.",
            "Name them as in 'age1' or 'date1', in the file or with {columns}.",
            columns={"its header": f"age{numbers[0]}"},
        )
    for clock in ("age", "date"):
        for number in sorted(set(waves.get(clock, ())) - set(numbers)):
            header = waves[clock][number]
            raise table.error(
                None,
                f"it has {show(header)}, but no state for that wave.",
                "Name it with {columns}, or leave the wave out with {}.",
                table.naming(header, None),
                columns={"its header": f"state{number}"},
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


def _read_ages(
    table: Table, form: str | None, unit: str | None
) -> tuple[dict[str, np.ndarray], Collection[str]]:
    """Read the ages at a visit, at death and at the end, and name the columns that gave them."""
    source = {}
    for age, date in [("age", "date"), ("death_age", "death_date"), ("end_age", "end_date")]:
        if age in table or date in table:
            source[age] = age if age in table else date
    if COMPLETED in table:
        source["death_age"] = COMPLETED
    table.need(source.get("age", "age"))
    check_choice("unit", unit or "years", PER_YEAR)
    ages = {age: _in_years(table, name, unit) for age, name in source.items() if "date" not in name}
    said = {word for name in source.values() for word in time_units(table.headers[name])}
    if unit is None and ages:
        way = Remedy("If the times are not in years, say so as in {unit}.", unit="months")
        report_units(
            table,
            {"years", *said},
            way,
            [source[age] for age in ages if not _stated_unit(table, source[age])],
        )
    if unit is not None and not ages:
        raise table.error(None, "the dates give the ages.", "Leave out {unit}.")
    if dated := [age for age in source if age not in ages]:
        values = ages_from_dates(table, [source[age] for age in dated], form)
        ages |= dict(zip(dated, values, strict=True))
    for age, years in ages.items():
        advice = Remedy(
            "If it counts days, weeks or months, say so as in {unit}. If it is a date or a "
            "calendar "
            "year, call the column '{}' and add a 'birth_date' column. If it is a code for a "
            "missing value, empty the cell.",
            age.replace("age", "date"),
            unit="days" if np.nanmax(years, initial=0) > 12 * 110 else "months",
        )
        if age in dated:
            given = ~table.blank(source[age]) & table.blank("birth_date")
            table.refuse(given, "birth_date", "is needed for the ages.", "Fill it in.")
            advice = Remedy("Check it and the date of birth.")
        impossible = (years < 0) | (years > MAX_AGE)
        table.refuse(impossible, source[age], f"is no age of 0 to {MAX_AGE} years.", advice)
    return ages, source.values()


def _stated_unit(table: Table, name: str) -> float | None:
    """Give the years in a unit of a column, if its header says."""
    said = time_units(table.headers[name])
    return table.unit_of(name).measure or (1 / PER_YEAR[min(said)] if len(said) == 1 else None)


def _in_years(table: Table, name: str, unit: str | None) -> np.ndarray:
    """Read a column of times in the unit that its header states, or else in the panel's."""
    stated = 1 if name == COMPLETED else _stated_unit(table, name)
    return table.numbers(name, grouping=False) * (stated or 1 / PER_YEAR[unit or "years"])


def _question_unit(table: Table, panel: pd.DataFrame) -> None:
    """Warn of times that all start at 0, and whose visits lie as many years apart as few do."""
    times = panel.groupby("id", sort=False)["age"]
    gap, header = times.diff().quantile(0.5), table.headers.get("age", "")
    unsaid = "age" in table and not _stated_unit(table, "age")
    if unsaid and times.min().max() == 0 and gap >= LONG_GAP:
        warn(
            f"the times in {show(header)} are taken as years, which puts the visits {gap:.3g} "
            "years apart.",
            "If they are not, say so as in {}. If they are, pass {unit}.",
            Option("unit", "months"),
            unit="years",
            place=table.name,
        )


def _sorted(parts: list[pd.DataFrame]) -> tuple[pd.DataFrame, np.ndarray]:
    """Join the rows, and mark the added ones. States are in order of number or of appearance."""
    labels = parts[0]["state"].cat.remove_unused_categories().cat.categories.tolist()
    if not any(isinstance(label, str) for label in labels):
        labels.sort()
    parts = [parts[0], *(part for part in parts[1:] if len(part))]
    labels = list(dict.fromkeys([*labels, *(part["state"].iloc[0] for part in parts[1:])]))
    kind = pd.CategoricalDtype(pd.Index(labels, dtype=object))
    typed = [part.assign(state=part["state"].astype(object).astype(kind)) for part in parts]
    panel = pd.concat(typed, ignore_index=True)
    order = np.lexsort((panel["age"], pd.factorize(panel["id"])[0]))
    return panel.iloc[order].reset_index(drop=True), order >= len(parts[0])
