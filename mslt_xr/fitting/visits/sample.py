"""The visits that enter the likelihood, as plain arrays."""

from collections.abc import Collection
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError, first_bad, show
from ...inputs.histories.panel_deaths import SAME_AGE
from ...inputs.histories.person_columns import encode, whose
from ...inputs.histories.visits import check_followed
from ..frame.panels import Panel
from ..survey.columns import named_column, read_marks
from .states import States

#: The value of ``certain=`` for each person's first visit.
FIRST = "first"


@dataclass(frozen=True)
class Sample:
    """Visits by person and age. Everybody starts in a known live state.

    `row` is the position in the panel, and `label` indexes the arrays of `States`. `entry` marks
    a row that gives the exact age of a move. `time_in_state` is NaN where it is unknown.
    `covariates` hold for the gap after a visit, and `at_visit` for its reading, which may be
    `sure`. `weight` is that of the gap before a visit, over the person's own.
    """

    row: np.ndarray
    first: np.ndarray
    age: np.ndarray
    label: np.ndarray
    entry: np.ndarray
    time_in_state: np.ndarray
    covariates: dict[str, Any]
    at_visit: dict[str, Any]
    sure: np.ndarray
    weight: np.ndarray

    @cached_property
    def person(self) -> np.ndarray:
        """Number the people, by visit."""
        return np.cumsum(self.first) - 1

    @cached_property
    def starts(self) -> np.ndarray:
        """List the visits that another follows."""
        return np.flatnonzero(~self.first) - 1

    def take(self, visits: np.ndarray) -> "Sample":
        """Keep some visits."""

        def taken(values: Any) -> Any:
            if isinstance(values, dict):
                return {name: own[visits] for name, own in values.items()}
            return values[visits]

        return Sample(*(taken(getattr(self, field.name)) for field in fields(self)))


def select_visits(
    read: Panel, states: States, counts: np.ndarray, in_readings: Collection[str], certain: Any
) -> Sample:
    """Keep the rows that say something, among those that `counts` marks, and check them.

    `in_readings` names the covariates of the readings, and `certain` the visits that are sure.
    Somebody who is seen once says something only if the first visit is not.
    """
    panel = read.rows
    label, person, age = encode(panel["state"])[0], read.visits.person, panel["age"].to_numpy()
    # A death on the day of a visit comes after it.
    rows = np.lexsort((states.is_exact[label], age, person))
    rows = rows[counts[rows] & ~np.isnan(age[rows])]
    values = panel[read.covariates].iloc[rows].groupby(person[rows]).ffill()
    label, person, age = label[rows], person[rows], age[rows]

    ended = states.members[label, : states.live].sum(axis=1) == 0
    after_end = _count_so_far(ended, person) > ended
    repeats = (states.members[label] & states.members[_latest(label, ~after_end)]).any(axis=1)
    if (at := first_bad(after_end & ~repeats)) is not None:
        end = np.flatnonzero(~after_end[:at])[-1]
        raise InputError(
            f"In the panel, {whose(panel, rows[at])} is {show(panel['state'].iloc[rows[at]])} at "
            f"{show(age[at])}, after {show(panel['state'].iloc[rows[end]])} at {show(age[end])}, "
            "which nobody leaves.",
            "Correct that person, or list the move in {moves}.",
        )
    begun = _count_so_far(states.code[label] >= 0, person) > 0
    seen_later = _count_so_far(label[::-1] >= 0, person[::-1])[::-1] > 0
    changes = (values != values.shift()).fillna(True).any(axis=1).to_numpy(bool)
    keep = begun & ~after_end & ((label >= 0) | (changes & seen_later))
    if certain == FIRST:
        keep &= np.bincount(person, keep & (label >= 0))[person] > 1
        check_followed(keep)
    rows, label, person, age = (x[keep] for x in (rows, label, person, age))

    first = np.diff(person, prepend=-1) != 0
    before = np.roll(_latest(label, states.code[label] >= 0), 1)
    entry = states.is_exact[label] & ~first & (label != before)
    if (at := first_bad(~first & ~entry & (np.diff(age, prepend=0) < SAME_AGE))) is not None:
        raise InputError(
            f"The panel has two rows for {whose(panel, rows[at])} at {show(age[at])}.",
            "Keep one, or correct an age. If it is the age at baseline, add the time since.",
        )
    # A last visit's covariates are never read, so they must add no level.
    source = rows[np.arange(len(rows)) - (np.append(first[1:], True) & ~first)]
    covariates = {name: read.covariate(name, source) for name in read.covariates}
    already = np.full(len(rows), np.nan)
    already[first] = read.visits.time_in_state(rows[first])
    at_visit = {
        name: read.covariate(name, rows) for name in panel.columns[3:] if name in in_readings
    }
    sure = first if certain == FIRST else _marked(panel, certain)[rows]
    return Sample(
        rows, first, age, label, entry, already, covariates, at_visit, sure, np.ones(len(age))
    )


def _marked(panel: pd.DataFrame, name: Any) -> np.ndarray:
    """Read the column that marks the sure visits, if there is one. An empty cell marks none."""
    if name is None:
        return np.zeros(len(panel), bool)
    return read_marks(
        panel, name, "certain", named_column(panel, name, "certain").notna().to_numpy()
    )


def _count_so_far(marks: np.ndarray, person: np.ndarray) -> np.ndarray:
    return pd.Series(marks.astype(int)).groupby(person).cumsum().to_numpy()


def _latest(values: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """Give the value at the last marked position so far."""
    return values[np.maximum.accumulate(np.where(marks, np.arange(len(marks)), 0))]
