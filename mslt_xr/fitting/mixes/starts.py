"""The states that people start in, and draws of those people together with the rates."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...core.errors import InputError, check_choice, listing, show
from ...core.seeds import generator
from ...inputs.histories.person_columns import encode
from ...inputs.histories.visits import ALIVE
from ...inputs.sheets.file_formats import fetch
from ..checks.record import covariance_blocks
from ..draws.estimates import Errors, coefficient_errors
from ..draws.plan import Plan
from ..frame.imputations import freedom_after
from ..frame.result import Pairs
from ..intervals import FREEDOM
from ..people import People, first_seen, has_live_state, read_rows
from ..survey.design import UNIT, freedom_of
from ..visits.restored import PROCESS
from ..visits.true_states import true_states

_READING = ("censored", "columns", "unit", "date_format", "sheet", "decimal", "encoding")


class Starts(NamedTuple):
    """The people, and their `chances` of starting in each live state."""

    people: People
    chances: np.ndarray
    #: What `true_states` reads again for each draw, if states can be misread.
    misread: dict[str, Any] | None = None

    @classmethod
    def of(cls, fit: xr.Dataset, source: Any, options: dict[str, Any]) -> "Starts":
        live, origin = fit["origin"].values.tolist(), options["origin"]
        if "misclassification" in fit and origin is None:
            source = source if isinstance(source, pd.DataFrame) else fetch(source)
            misread = {"panel": source, "formula": options["formula"]}
            rows = true_states(fit, **misread).reset_index(drop=True)
            usable = has_live_state(rows, live) & rows["likeliest"].notna().to_numpy()
            starts = cls(first_seen(rows, usable, options), np.zeros(0), misread)
            return starts._replace(chances=starts.chances_in(rows, live))
        rows = read_rows(source, **{name: options[name] for name in _READING})
        if origin is not None:
            check_choice("live state to start in:", origin, live)
            people = first_seen(rows, np.ones(len(rows), bool), options)
            return cls(people, np.eye(len(live))[[live.index(origin)] * len(people.first)])
        if "state" not in rows:
            raise InputError(
                f"The people have no 'state' among {listing(rows.columns)}.",
                "Name it with {columns}, or start everybody in one, as with {origin}.",
                origin=live[0],
            )
        sets = [label for label, _ in json.loads(fit.attrs.get(PROCESS, "{}")).get("sets", ())]
        known = [*fit["destination"].values.tolist(), *sets]
        for label in encode(rows["state"])[1]:
            if label not in known and str(label).casefold() != ALIVE:
                raise InputError(
                    f"The people's state {show(label)} is none of the fit's: {listing(known)}.",
                    "Write it as the fit does or, if it says nothing, pass {censored}.",
                    censored=label,
                )
        people = first_seen(rows, has_live_state(rows, live), options)
        states = pd.Index(live, dtype=object).get_indexer(
            rows["state"].iloc[people.first].astype(object)
        )
        return cls(people, np.eye(len(live))[states])

    def chances_in(self, rows: pd.DataFrame, live: list[Any]) -> np.ndarray:
        """Take the chances of the true states from what `true_states` gives."""
        return rows[[f"chance_{state}" for state in live]].to_numpy()[self.people.first]


class Batch(NamedTuple):
    """By draw: each regression's coefficients, and each person's chances and change of weight.

    The change is relative, and None for the estimate itself.
    """

    coefficients: list[np.ndarray]
    chances: np.ndarray
    changes: np.ndarray | None


@dataclass(frozen=True)
class Sampling:
    """Draws a normal number for each sampled unit. In one survey, the rates share those numbers.

    `positions` picks the people's units among all the `units`.
    """

    fit: xr.Dataset
    starts: Starts
    plan: Plan
    errors: Errors
    positions: np.ndarray
    units: int

    @classmethod
    def of(cls, fit: xr.Dataset, starts: Starts, plan: Plan) -> "Sampling":
        design = starts.people.design
        meaning, labels = design.clusters.kind, pd.Index(design.clusters.labels())
        if design.replicates is not None:
            meaning, labels = "replicate weight", pd.Index(design.replicates.names)
        freedom = list(freedom_of(design).values())
        if {"imputations", "overdispersed"} & set(fit.attrs):
            freedom.append(max(freedom_after(fit), 1))
        units = None
        if UNIT in fit.coords:
            freedom += [fit[UNIT].attrs[FREEDOM]] if FREEDOM in fit[UNIT].attrs else []
            if fit[UNIT].attrs.get("long_name") == meaning and labels.isin(fit.indexes[UNIT]).any():
                units = fit.indexes[UNIT].append(labels).unique()
        attrs = {"seed": str(plan.entropy)} | ({FREEDOM: int(min(freedom))} if freedom else {})
        plan = replace(plan, attrs=attrs)
        if units is None:
            plan = plan.for_data(tuple(fit["term"].values.tolist()), fit.attrs["data_fingerprint"])
        errors = coefficient_errors(fit, units, stream=0)
        units = labels if units is None else units
        return cls(fit, starts, plan, errors, units.get_indexer(labels), len(units))

    def batches(self, pairs: Pairs, size: int) -> Iterator[Batch]:
        """Make the draws, `size` at a time. Draw k depends on the seed and k alone."""
        fit, (like, _) = self.fit, covariance_blocks(self.fit)
        for first in range(0, self.plan.n, size):
            draws = range(first, min(first + size, self.plan.n))
            errors = [self.errors.sample(generator(self.plan.entropy, k)) for k in draws]
            drawn = xr.Variable(("draw", *like.dims), np.reshape(errors, (-1, *like.shape)))
            coefficients = [
                own
                + drawn[regression.place].values[
                    :, fit.indexes["term"].get_indexer(regression.names)
                ]
                for regression, own in pairs
            ]
            chances = np.array([self._chances(error) for error in drawn])
            yield Batch(coefficients, chances, np.array([self._changes(k) for k in draws]))

    def _chances(self, error: xr.Variable) -> np.ndarray:
        if self.starts.misread is None:
            return self.starts.chances
        fit = self.fit.assign(coefficient=self.fit["coefficient"] + error)
        rows = true_states(fit, **self.starts.misread)
        return self.starts.chances_in(rows, fit["origin"].values.tolist())

    def _changes(self, draw: int) -> np.ndarray:
        """Give relative changes of the weights, under which a total varies as the design says."""
        random = generator(self.plan.entropy, draw).spawn(1)[0]
        normal = random.standard_normal(self.units)[self.positions]
        people, design = self.starts.people, self.starts.people.design
        if design.replicates is not None:
            changes = design.replicates.weights[people.first] / people.weight[:, None] - 1
            return changes @ (normal * np.sqrt(design.replicates.scale))
        if len(normal) < 2:
            return np.zeros(len(people.first))
        return design.clusters.deviations(normal[:, None])[design.clusters.of_row[people.first], 0]
