"""A panel, long or wide, read for a formula. Every fit to a panel starts here."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError, first_bad, show
from ...core.schema import AGE_END, SCHEDULE_DIMS
from ...inputs.histories.person_columns import encode, question_frequencies, whose
from ...inputs.histories.visits import Visits, read_visits
from ...inputs.sheets.file_formats import Source
from ...inputs.sheets.headers import key
from .formulas import names_in
from .links import Link

#: Names that a result uses, so that no covariate can have them.
TAKEN = {"id", "state", "term", "design", "formula", "observed", "expected", AGE_END}
TAKEN |= {"seen_as", "true_share", "misclassification"}
#: The options that say how a panel is written.
READING = ("censored", "unit", "date_format", "columns", "sheet", "decimal", "encoding")


@dataclass(frozen=True)
class Panel:
    """The `visits`, with headers spelt as in the formulas. `clock` is their word for age."""

    visits: Visits
    clock: str
    named: set[str]

    @property
    def rows(self) -> pd.DataFrame:
        """Give ``id``, ``age``, ``state`` and the other columns, sorted by person and age."""
        return self.visits.rows

    @property
    def covariates(self) -> list[str]:
        """List the columns that a formula names."""
        return [name for name in self.rows.columns[3:] if name in self.named]

    def covariate(self, name: str, rows: np.ndarray) -> Any:
        """Give a covariate in some rows, as numbers or categories. An empty cell keeps the last."""
        filled = self.rows[name].groupby(self.visits.person).ffill().iloc[rows].infer_objects()
        codes, found = encode(filled)
        if (empty := first_bad(codes < 0)) is not None:
            raise InputError(
                f"The {show(name)} of {whose(self.rows, rows[empty])} is empty at the first visit.",
                "Pass a list of data sets in which it is imputed, or mark the persons who have it "
                "in a column for {domain}, which keeps the others in the survey's design.",
            )
        if filled.dtype.kind in "fiub":
            return np.array(found)[codes]
        return pd.Categorical.from_codes(codes, found)


def read_panel(
    source: Source, formula: Any, link: Link, options: Mapping[str, Any], also: Collection[str] = ()
) -> Panel:
    """Read a panel, and check the names in the formula, and those `also` used, against it."""
    named = names_in(formula) | set(also)
    visits = read_visits(source, **{name: options.get(name) for name in READING})
    columns = visits.rows.columns
    # Headers match in any letter case, and take the formula's spelling.
    spelling = {key(name): name for name in sorted(named - {*columns, "origin"})}
    others = columns[3:].difference(["time_in_state", *named])
    rows = visits.rows.rename(columns={name: spelling.get(key(name), name) for name in others})
    _check_names(named, rows.columns, link)
    # A panel that is read again for a finished fit has no such option, and needs no second warning.
    if "weights" in options and options["weights"] is None:
        used = [*named, options.get("cluster"), options.get("survey_strata")]
        question_frequencies(rows.loc[:, ~rows.columns.isin(used)])
    return Panel(
        visits._replace(rows=rows), spelling.get(key(visits.age_header), "age"), names_in(formula)
    )


def _check_names(named: set[str], columns: Collection[Any], link: Link) -> None:
    if "duration" in named and "duration" in columns:
        raise InputError(
            "In a formula, 'duration' is the time in the state, which the fit works out, but the "
            "panel has a column of that name.",
            "If it is that time at the first visit, pass {columns}; otherwise rename it.",
            columns={"duration": "time_in_state"},
        )
    if "time_in_state" in named:
        raise InputError("A formula cannot name 'time_in_state'.", "Write 'duration' for it.")
    own = {"age", "duration", "origin"} if link.is_shared else {"age", "duration"}
    if taken := sorted(named & {*TAKEN, *SCHEDULE_DIMS, link.variable} - own):
        state = "The state at a step's start is 'origin'"
        if not link.is_shared:
            state = "Each move has coefficients of its own, so leave the state out"
        raise InputError(
            f"A formula cannot name {show(taken[0])}.",
            "{}; rename any covariate of that name.",
            state,
        )
