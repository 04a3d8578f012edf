"""The visits that enter the likelihood, as plain arrays, and what is doubtful about them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError, first_bad, listing, show, warn
from ...core.remedies import Option
from ...inputs.histories.person_columns import encode, whose
from ...inputs.histories.visits import SAME_AGE, check_followed
from ..frame.panels import Panel
from .states import States

#: The warnings on how deaths were recorded need this many to go by.
ENOUGH_DEATHS = 20


@dataclass(frozen=True)
class Sample:
    """Visits by person and age. Everybody starts in a known live state, and is seen again.

    `row` is the position in the panel, and `label` indexes the arrays of `States`. `entry` marks
    a row that gives the exact age of a move. `time_in_state` is NaN where it is unknown.
    """

    row: np.ndarray
    first: np.ndarray
    age: np.ndarray
    label: np.ndarray
    entry: np.ndarray
    time_in_state: np.ndarray
    covariates: dict[str, Any]

    @property
    def person(self) -> np.ndarray:
        """Number the people, by visit."""
        return np.cumsum(self.first) - 1

    @property
    def starts(self) -> np.ndarray:
        """List the visits that another follows."""
        return np.flatnonzero(~self.first) - 1

    def take(self, visits: np.ndarray) -> "Sample":
        """Keep some visits."""
        arrays = {name: x[visits] for name, x in vars(self).items() if name != "covariates"}
        covariates = {name: values[visits] for name, values in self.covariates.items()}
        return replace(self, **arrays, covariates=covariates)


def select_visits(read: Panel, states: States, counts: np.ndarray) -> Sample:
    """Keep the rows that say something, among those that `counts` marks, and check them."""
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
    keep &= np.bincount(person, keep & (label >= 0))[person] > 1
    check_followed(keep)
    rows, label, person, age = (x[keep] for x in (rows, label, person, age))

    first = np.diff(person, prepend=-1) != 0
    before = np.roll(_latest(label, states.code[label] >= 0), 1)
    entry = states.is_exact[label] & ~first & (label != before)
    if (at := first_bad(~first & ~entry & (np.diff(age, prepend=0) < SAME_AGE))) is not None:
        raise InputError(
            f"The panel has two rows for {whose(panel, rows[at])} at {show(age[at])}.",
            "Keep one, or correct an age.",
        )
    # A last visit's covariates are never read, so they must add no level.
    source = rows[np.arange(len(rows)) - np.append(first[1:], True)]
    covariates = {name: read.covariate(name, source) for name in read.covariates}
    already = np.full(len(rows), np.nan)
    already[first] = read.visits.time_in_state(rows[first])
    return Sample(rows, first, age, label, entry, already, covariates)


def _count_so_far(marks: np.ndarray, person: np.ndarray) -> np.ndarray:
    return pd.Series(marks.astype(int)).groupby(person).cumsum().to_numpy()


def _latest(values: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """Give the value at the last marked position so far."""
    return values[np.maximum.accumulate(np.where(marks, np.arange(len(marks)), 0))]


def question_deaths(panel: pd.DataFrame, sample: Sample, states: States, confirmed: bool) -> None:
    """Warn of the two ways of recording deaths that would bias mortality."""
    ends = sample.starts + 1
    gap = sample.age[ends] - sample.age[ends - 1]
    alive = states.members[sample.label[ends], : states.live].any(axis=1)
    if (~alive).sum() < ENOUGH_DEATHS or not alive.any():
        return
    usual = np.median(gap[alive])
    exact = ~alive & sample.entry[ends]
    if not confirmed and exact.sum() >= ENOUGH_DEATHS and np.mean(gap[exact] < usual / 2) < 0.05:
        labels = panel["state"].iloc[sample.row[ends[exact]]].unique().tolist()
        warn(
            f"The ages of entering {listing(labels)} are taken as exact, but hardly any comes "
            "soon after a visit.",
            "If they are the ages at which it was found out, pass {}. If they are exact, pass {}.",
            Option("exact", []),
            Option("exact", labels),
        )

    last = np.append(sample.first[1:], True)
    survivors = last & states.members[sample.label, : states.live].any(axis=1)
    if (states.code[sample.label[survivors]] < 0).any():
        return  # The living are traced too.
    survivors = sample.row[survivors]
    following = panel.iloc[survivors[survivors + 1 < len(panel)] + 1]
    lost = following["id"].to_numpy() == panel["id"].to_numpy()[survivors[: len(following)]]
    traced = int((~alive & (gap > 1.5 * usual)).sum())
    if lost.any() and traced > 0.05 * (~alive).sum():
        warn(
            f"{traced} deaths come after a missed visit, but {lost.sum()} people who missed their "
            "last visit are followed only up to the one before.",
            "If their deaths would have been recorded too, mortality comes out too high: give "
            "them the state 'alive' at the age when the tracing of deaths ended, or an 'end_age' "
            "column. If not, give the age at their last visit in that column.",
        )
