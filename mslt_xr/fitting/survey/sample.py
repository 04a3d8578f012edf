"""A sample of persons and their states, sorted into the cells of a prevalence."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...core.bounds import MAX_AGE
from ...core.errors import InputError, check_choice, show
from ...core.schedule import label_array
from ...core.schema import AGE_END, COORDINATES, SCHEDULE_DIMS, describe
from ...inputs.histories import person_columns
from ...inputs.histories.codes import question_ages, question_sample, read_states
from ...inputs.histories.dates import ages_from_dates
from ...inputs.histories.person_columns import (
    column,
    encode,
    listed,
    question_frequencies,
    read_covariates,
    read_ids,
    strata_by,
)
from ...inputs.intervals import check_cells, read_bounds
from ...inputs.sheets.file_formats import Source
from ...inputs.sheets.table import Table, read_table
from ...inputs.state_labels import means_death
from ...kernels.episodes import SAME_TIME
from .columns import read_domain
from .design import DESIGN_OPTIONS, SurveyDesign, read_design

_SYNONYMS = {
    **person_columns.SYNONYMS,
    "age": [],
    "date": [],
    "birth_date": ["dob", "date_of_birth"],
}
TAKEN = (*SCHEDULE_DIMS, AGE_END, "state", "share", "standard_error", "respondents", "influence")


@dataclass(frozen=True)
class Sample:
    """The usable records. `group` is a flat position over the template's strata and ages."""

    rows: np.ndarray
    group: np.ndarray
    state: np.ndarray
    design: SurveyDesign
    template: xr.DataArray
    attrs: dict[str, Any]

    def totals(self, weight: np.ndarray) -> np.ndarray:
        """Add up a weight for each record, in the template's shape."""
        cell = self.group * self.template.sizes["state"] + self.state
        return np.bincount(cell, weight[self.rows], self.template.size).reshape(self.template.shape)

    def shares(self, weight: np.ndarray) -> np.ndarray:
        """Give each state's share of its group, and NaN where the group is empty."""
        totals = self.totals(weight)
        people = totals.sum(axis=-1, keepdims=True)
        return totals / np.where(people > 0, people, np.nan)


def prepare_sample(
    sample: Source,
    *,
    age: Iterable[float],
    by: str | Sequence[str] = (),
    absorbing: Any = None,
    censored: Any = None,
    date_format: str | None = None,
    **options: Any,
) -> Sample:
    """Read and check a sample; the options are those of `prevalence`."""
    bounds = read_bounds(age, "age")
    survey = {name: options.pop(name, None) for name in DESIGN_OPTIONS}
    table = read_table(sample, _SYNONYMS, **options)
    clock = "date" if "age" not in table and "date" in table else "age"
    table.need(clock, "state")
    records = pd.DataFrame(read_covariates(table, ["id", "age", "state"]), range(len(table)))
    if "id" in table:
        records["id"] = read_ids(table)
    if not isinstance(sample, pd.DataFrame) or table.cells.index.is_unique:
        records.index = table.cells.index.rename(table.unit)
    states = _live_states(table, censored, absorbing)

    if survey["weights"] is None:
        question_frequencies(records.drop(columns=listed(by), errors="ignore"))
    needed = states.notna()
    if survey["domain"] is not None:
        needed = read_domain(records, survey["domain"], needed)
    ages = _ages(table, clock, date_format, needed)
    interval = _age_intervals(ages, bounds, needed)
    design = read_design(records, **survey, needed=interval >= 0, whole_persons=False)
    rows = np.flatnonzero(design.weight)

    labels, group = strata_by(_carried_forward(records, by, ages).iloc[rows], by, TAKEN)
    state, found = encode(pd.Series(states[rows]).astype(object))
    labels |= {"age": bounds[:-1], "state": label_array(found)}
    check_cells(labels)
    coords = {dim: (dim, values, COORDINATES.get(dim)) for dim, values in labels.items()}
    coords[AGE_END] = ("age", bounds[1:], COORDINATES[AGE_END])
    shape = [len(values) for values in labels.values()]
    attrs = describe("share of the living who are in the state", "1")
    template = xr.DataArray(np.zeros(shape), coords, list(labels), "share", attrs)
    tally = {"rows_used": len(rows), "rows_without_live_state": int(states.isna().sum())}
    return Sample(rows, group * shape[-2] + interval[rows], state, design, template, tally)


def _carried_forward(records: pd.DataFrame, names: Any, ages: np.ndarray) -> pd.DataFrame:
    """Let an empty covariate keep the person's value from an earlier age, as it does in a fit."""
    if "id" not in records:
        return records
    order, filled = np.argsort(ages, kind="stable"), {}
    for cells in (column(records, name) for name in listed(names) if name not in TAKEN):
        if cells.isna().any():
            by_age = cells.iloc[order].groupby(records["id"].to_numpy()[order]).ffill()
            filled[str(cells.name)] = by_age.array[np.argsort(order)]
    return records.assign(**filled)


def _live_states(table: Table, censored: Any, absorbing: Any) -> pd.Categorical:
    """Read the live states, with all others missing."""
    states = read_states(table, ["state"], censored)
    if absorbing is None:
        absorbing = [label for label in states.categories if means_death(label)]
    absorbing = listed(absorbing)
    for label in absorbing:
        check_choice("absorbing state", label, states.categories)
    states = states.remove_categories(absorbing)
    if not states.notna().any():
        raise InputError(f"Nobody in {table.name} has a live state.", "Check the column of states.")
    question_sample(table.name, states, censored)
    return states


def _ages(table: Table, clock: str, date_format: str | None, needed: np.ndarray) -> np.ndarray:
    """Read the ages from the column `clock`, which holds them or the dates."""
    if clock == "age":
        ages, fault = table.numbers("age", grouping=False), "is not an age"
    else:
        (ages,), fault = ages_from_dates(table, [clock], date_format), "and the birth give no age"
    remedy = "Correct it, or empty the row's state to leave it out."
    usable = (ages >= 0) & (ages <= MAX_AGE)
    table.refuse(needed & ~usable, clock, f"{fault} of 0 to {MAX_AGE} years.", remedy)
    if clock == "age":
        question_ages(table.name, np.where(needed, ages, 0), table.line)
    return ages


def _age_intervals(ages: np.ndarray, bounds: np.ndarray, needed: np.ndarray) -> np.ndarray:
    """Give each needed row's interval, and -1 for the others and those outside the bounds."""
    interval = np.searchsorted(bounds, ages + SAME_TIME) - 1
    interval[~needed | (interval >= len(bounds) - 1)] = -1
    if (interval < 0).all():
        raise InputError(
            f"Nobody is aged from {show(bounds[0])} to under {show(bounds[-1])}; the ages run from "
            f"{show(ages[needed].min())} to {show(ages[needed].max())}.",
            "Change {age}.",
        )
    return interval
