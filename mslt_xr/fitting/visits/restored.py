"""A fit to visits, set to work on a panel again: its own, or another with the same columns."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...core.errors import InputError, check_choice
from ...inputs.histories.person_columns import encode, listed
from ...inputs.sheets.file_formats import Source
from ..checks.record import check_fit
from ..frame.estimate import Estimate
from ..frame.formulas import names_in
from ..frame.grid import midpoints
from ..frame.links import LOG
from ..frame.panels import READING, Panel, read_panel
from ..frame.stored import restore, to_json
from ..survey.design import DESIGN_OPTIONS
from .likelihood import VisitsLikelihood
from .process import Process, middle_of_gaps
from .readings import INITIAL, MISREAD, Readings
from .sample import FIRST, Sample, select_visits
from .states import States, read_sets

#: The attribute that holds, as JSON, all of the model that is no formula or coefficient.
PROCESS = "visits_model"


def record_process(
    fitted: Estimate, options: Mapping[str, Any], sets: Mapping[Any, Any], certain: Any
) -> dict[str, str]:
    """Give the attributes from which `Restored` works."""
    likelihood: Any = fitted.objective.likelihood
    process, states = likelihood.process, likelihood.process.states
    kept = [*READING, *DESIGN_OPTIONS, "wave_weights"]
    record = {
        "labels": states.labels,
        "moves": [states.named(move) for move in states.moves],
        "sets": [pair for pair in sets.items() if pair[1] is not None],
        "exact": None if options["exact"] is None else list(map(str, listed(options["exact"]))),
        "clock": [process.durations, process.entry_age, process.origin, likelihood.halvings],
        "fixed": process.readings and process.readings.fixed,
        "certain": certain,
        "options": {name: options[name] for name in kept if options[name] is not None},
    }
    notes = {PROCESS: to_json(record)}
    if process.readings:
        errors = [(*pair, *[x] * (not isinstance(x, str))) for pair, x in options["errors"].items()]
        notes["misclassified"] = repr(sorted(errors, key=str))
        notes["certain"] = str(certain or "")
    return notes


class Restored(NamedTuple):
    """A panel as a fit reads it. `record` is what the fit has stored."""

    panel: Panel
    states: States
    pairs: list[Any]
    record: dict[str, Any]

    @classmethod
    def of(cls, fit: xr.Dataset, panel: Source, formula: Any, job: str) -> "Restored":
        """Read a panel with the fit's own options. No stored formula is run as it stands."""
        check_fit(fit, [], job)
        if fit.attrs.get("fitter") != "fit_visits":
            raise InputError(f"{job} takes the result of fit_visits.", "Fit with {fit_visits()}.")
        pairs, record = restore(fit, formula), json.loads(fit.attrs[PROCESS])
        if list(map(str, record["labels"])) != list(map(str, fit["destination"].values)) or (
            sum(not own.role for own, _ in pairs) != len(record["moves"])
        ):
            raise InputError("Some of the fit's states were selected.", "Give it whole.")
        rates = {at: own.terms.formula for at, (own, _) in enumerate(pairs) if not own.role}
        options = {name: record["options"].get(name) for name in READING}
        read = read_panel(panel, rates, LOG, options, _in_readings(pairs))
        moves, found = list(map(tuple, record["moves"])), encode(read.rows["state"])[1]
        sets = read_sets(read.visits, dict(record["sets"]), moves)
        for label in found:
            check_choice("state of this fit:", label, [*record["labels"], *sets])
        exact = record["exact"] and [label for label in found if str(label) in record["exact"]]
        return cls(read, States.of(found, record["labels"], moves, sets, exact), pairs, record)

    def sample(self, counts: np.ndarray, with_single_visits: bool = False) -> Sample:
        """Choose the visits among the rows that `counts` marks."""
        certain, named = self.record["certain"], _in_readings(self.pairs)
        if certain != FIRST or not with_single_visits:
            return select_visits(self.panel, self.states, counts, named, certain)
        sample = select_visits(self.panel, self.states, counts, named, None)
        return replace(sample, sure=sample.first)

    def likelihood(self, sample: Sample, states: Any = None) -> tuple[VisitsLikelihood, np.ndarray]:
        """Give the likelihood of some visits, and the fit's coefficients in its order."""
        durations, entry_age, origin, halvings = self.record["clock"]
        order = ["", MISREAD, INITIAL]
        pairs = sorted(self.pairs, key=lambda x: (order.index(x[0].role), *x[0].place.values()))
        by_role = [[own for own, _ in pairs if own.role == role] for role in order]
        data, changed = middle_of_gaps(sample, midpoints(np.array(durations)))
        rates = [own._replace(matrix=own.terms.matrix(data, len(changed))) for own in by_role[0]]
        readings = None
        if self.record["fixed"]:
            misread: Any = {tuple(own.place.values()): own.terms for own in by_role[1]}
            initial = by_role[2][0].terms if by_role[2] else None
            readings = Readings(misread, np.array(self.record["fixed"]), initial)
        process = Process(
            states or self.states, rates, np.array(durations), entry_age, origin, readings
        )
        people = np.arange(sample.first.sum())
        likelihood = VisitsLikelihood(process, sample, people, np.ones(len(people)), halvings)
        return likelihood, np.concatenate([coefficients for _, coefficients in pairs])


def _in_readings(pairs: list[Any]) -> set[str]:
    return {name for own, _ in pairs if own.role for name in names_in(own.terms.formula)}
