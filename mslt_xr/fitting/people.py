"""A list of people, each as they were first seen: from a panel, histories or a row for each."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.errors import InputError, first_bad, listing, show, warn
from ..inputs.histories import visits
from ..inputs.histories.codes import read_states
from ..inputs.histories.episodes import READING, sort_histories
from ..inputs.histories.layout import SYNONYMS
from ..inputs.histories.person_columns import column, encode, read_covariates, read_ids, whose
from ..inputs.histories.readers import read_histories
from ..inputs.sheets.file_formats import fetch
from ..inputs.sheets.headers import key, meanings
from ..inputs.sheets.table import read_table
from ..inputs.state_labels import means_death
from .survey.columns import read_domain
from .survey.design import SurveyDesign, design_options, read_design

_OF_HISTORIES = meanings(SYNONYMS)


class People(NamedTuple):
    """`rows` are sorted by `person` and time, and `first` gives the one that each starts on."""

    rows: pd.DataFrame
    person: np.ndarray
    first: np.ndarray
    design: SurveyDesign

    @property
    def weight(self) -> np.ndarray:
        """Give each person's weight."""
        return self.design.weight[self.first]

    def cells(self, name: Hashable) -> pd.Series:
        """Give a column at each person's start. An empty cell keeps the value before it."""
        return column(self.rows, name).groupby(self.person).ffill().iloc[self.first].infer_objects()

    def covariate(self, name: Hashable) -> Any:
        """Give a column that everybody must have, as numbers or as categories."""
        cells = self.cells(name)
        codes, found = encode(cells)
        if (at := first_bad(codes < 0)) is not None:
            raise InputError(
                f"The {show(name)} of {whose(self.rows, self.first[at])} is empty "
                f"({(codes < 0).sum():,} people in all).",
                "Fill it in, or leave those people out with {domain}.",
            )
        if cells.dtype.kind in "fiub":
            return np.array(found)[codes]
        return pd.Categorical.from_codes(codes, found)


def read_rows(source: Any, censored: Any = None, **reading: Any) -> pd.DataFrame:
    """Read people's rows in order. Histories get the ``age`` and ``state`` of each episode."""
    if isinstance(source, list | tuple):
        raise InputError("The people are a list.", "Of several imputations, pass one.")
    source = source if isinstance(source, pd.DataFrame) else fetch(source)
    timing = {name: reading.pop(name, None) for name in ("unit", "date_format")}
    table = read_table(source, visits.SYNONYMS, **reading)
    if {"origin", "destination"} <= {_OF_HISTORIES.get(key(name)) for name in table.headers}:
        if READING not in getattr(source, "attrs", ()):
            source = read_histories(source, censored=censored, **timing, **reading)
        rows = source.iloc[sort_histories(source).rows].reset_index(drop=True)
        return rows.assign(age=rows["start_age"], state=rows["origin"])
    is_wide = "state" not in table and any(
        (wave := visits.wave_column(name)) and wave.name == "state" for name in table.headers
    )
    if "id" in table and (is_wide or ("state" in table and {"age", "date"} & table.known)):
        return visits.read_visits(table, censored=censored, **timing).rows.reset_index(drop=True)
    rows = pd.DataFrame(read_covariates(table, ["id", "state"]), range(len(table)))
    if "id" in table:
        rows["id"] = read_ids(table)
        if (row := first_bad(rows["id"].duplicated())) is not None:
            raise table.error(
                row, "this id has an earlier row too.", "Keep one, or name the 'age' and 'state'."
            )
    if "state" in table:
        rows["state"] = read_states(table, ["state"], censored)
    return rows.set_axis(table.cells.index.rename(table.unit))


def has_live_state(rows: pd.DataFrame, live: Any = None) -> np.ndarray:
    """Mark the rows that say which live state somebody is in. The states may be known as `live`."""
    codes, labels = encode(rows["state"])
    if live is None:  # "alive" is a state of its own only if there is no other
        live = [label for label in labels if not means_death(label)]
        live = [label for label in live if str(label).casefold() != visits.ALIVE] or live
    return np.array([label in live for label in labels] + [False])[codes]


def first_seen(rows: pd.DataFrame, usable: np.ndarray, options: dict[str, Any]) -> People:
    """Start each person on their first `usable` row in the domain, and read the design there."""
    person = pd.factorize(rows["id"])[0] if "id" in rows else np.arange(len(rows))
    options = design_options(options)
    unseen = np.bincount(person, usable) == 0
    if unseen.all():
        raise InputError("Nobody has a live state.", "Check the column of states.")
    if unseen.any() and "domain" not in options:
        warn(
            f"{unseen.sum():,} of the {len(unseen):,} people are never seen in a live state, and "
            f"are left out ({whose(rows, unseen[person].argmax())} is one).",
            "Fill in their states, or leave them out with {domain}.",
        )
    if "domain" in options:
        usable = read_domain(rows, options["domain"], usable)
    first = np.flatnonzero(usable)[np.unique(person[usable], return_index=True)[1]]
    design = read_design(rows, np.isin(np.arange(len(rows)), first), **options)
    return People(rows, person, first[design.weight[first] > 0], design)


def question_design(fit_design: str, rows: pd.DataFrame, options: dict[str, Any]) -> None:
    """Warn where the people have a column of the fit's survey design, and it is not named."""
    named = {str(name).casefold() for name in design_options(options).values()}
    used = fit_design.partition("within the domain")[0]
    left = [
        name for name in rows.columns if show(name) in used and str(name).casefold() not in named
    ]
    if left:
        warn(
            f"The fit has a survey design with {listing(left)}, which the people are not given: "
            "each counts once, and as sampled alone.",
            "Pass the same {weights}, {cluster} and {survey_strata} as to the fit. If these people "
            "are no such sample, drop those columns.",
        )
