"""A panel's survey design: who is followed from when, and with what weight at each visit."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.errors import first_bad, show, warn
from ...inputs.histories.person_columns import column, numbers, whose
from ...inputs.histories.visits import Visits, check_followed
from ..survey.columns import read_marks, read_weights
from ..survey.design import SurveyDesign, design_options, read_design
from .sample import Sample


class Followed(NamedTuple):
    """By row: `first_row` holds the person's design, and `counts` marks those to use."""

    survey: SurveyDesign
    first_row: np.ndarray
    counts: np.ndarray


def read_followed(visits: Visits, options: dict[str, Any], least_visits: int) -> Followed:
    """Read the design from each person's first row with a state, within any domain."""
    rows, person, design = visits.rows, visits.person, design_options(options)
    by_wave = options.get("wave_weights")
    if by_wave is not None:
        design.setdefault("weights", by_wave)
    seen = rows["state"].notna().to_numpy()
    begun = _entered(visits, design["domain"], seen) if "domain" in design else np.ones_like(seen)
    own_first = np.flatnonzero(np.diff(person, prepend=-1))
    people, first_seen = np.unique(person[seen & begun], return_index=True)
    own_first[people] = np.flatnonzero(seen & begun)[first_seen]
    needed = np.zeros(len(rows), bool)
    needed[own_first] = np.bincount(person, seen & begun) >= least_visits
    check_followed(np.bincount(person, seen) > 1)
    survey, first_row = read_design(rows, needed, **design), own_first[person]
    if "weights" in design:
        later = seen & needed[first_row] & (rows["age"] > rows["age"].to_numpy()[first_row])
        _question_weights(rows, design["weights"], first_row, later.to_numpy(), by_wave is None)
    return Followed(survey, first_row, begun & (survey.weight[first_row] > 0))


def _entered(visits: Visits, domain: Any, seen: np.ndarray) -> np.ndarray:
    """Mark the rows from each person's first in the domain on."""
    rows, person = visits.rows, visits.person
    first = seen & (pd.Series(seen).groupby(person).cumsum() == 1).to_numpy()
    inside = read_marks(rows, domain, "domain", first) & seen & ~visits.closing
    if not inside.any():
        return np.ones_like(seen)  # The design's reader says so.
    begun = pd.Series(inside).groupby(person).cummax().to_numpy()
    left = begun & seen & ~inside & ~visits.closing & column(rows, domain).notna().to_numpy()
    if (row := first_bad(left)) is not None:
        warn(
            f"{len(np.unique(person[left])):,} persons, such as {whose(rows, row)}, leave the "
            f"domain {show(domain)}. They are followed on, lest their moves and deaths be lost.",
            "If that is meant, keep the column true once it is. To end their follow-up, empty "
            "their later states.",
        )
    return begun


def _question_weights(
    rows: pd.DataFrame, name: Any, first_row: np.ndarray, later: np.ndarray, one_each: bool
) -> None:
    weight, header = numbers(rows, name), show(column(rows, name).name)
    differs = later & (np.abs(weight - weight[first_row]) > 1e-6 * weight[first_row])
    if (row := first_bad(lost := differs & (weight[first_row] == 0))) is not None:
        warn(
            f"{len(np.unique(first_row[lost])):,} of {len(np.unique(first_row)):,} persons, such "
            f"as {whose(rows, row)}, are left out: their weight {header} is 0 at the first visit, "
            "though not later.",
            "To follow them from their first weight on, mark the rows that have one in a column "
            "for {domain}. To leave them out, give them 0 throughout.",
        )
    if one_each and (row := first_bad(differs & ~lost)) is not None:
        warn(
            f"The weight {header} changes between the visits of {whose(rows, row)}. A person has "
            "one weight, and the first is used.",
            "For weights that make up for attrition, pass {wave_weights}. To choose another, such "
            "as a longitudinal weight, write it on all of that person's rows.",
            wave_weights=name,
        )


def weigh_waves(sample: Sample, rows: pd.DataFrame, name: Any, own: np.ndarray) -> Sample:
    """Give each gap the weight of the visit that ends it. `own` is each person's weight.

    A row without one, as a death often is, keeps the weight of the visit before.
    """
    if name is None:
        return sample
    given = np.isin(np.arange(len(rows)), sample.row) & column(rows, name).notna().to_numpy()
    weight = pd.Series(read_weights(rows, name, given)[sample.row] / own[sample.person])
    weight = weight.where(weight > 0).mask(sample.first & ~(weight > 0), 1).ffill()
    return replace(sample, weight=weight.to_numpy(copy=True))
