"""A survey design, and each sampled unit's influence on a result."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...core.errors import InputError, listing, show
from ...core.progress import progress
from ...core.remedies import Option
from ...core.schema import describe
from ..frame.matrices import as_array
from ..intervals import FREEDOM
from .clusters import Clusters, read_clusters
from .columns import read_domain, read_weights
from .replicates import Replicates, read_replicates

_REPLICATES = ("replicate_weights", "replicate_scale")
DESIGN_OPTIONS = ("weights", "cluster", "survey_strata", *_REPLICATES, "domain")

#: With no more clusters than this, it matters that their variance is itself uncertain.
FEW_CLUSTERS = 50

#: From a weight for each record to the estimates; NaN or None where there are none.
Refit = Callable[[np.ndarray], np.ndarray | None]
UNIT = "survey_unit"


@dataclass(frozen=True)
class SurveyDesign:
    """How the records were sampled. `options` holds those that the user gave."""

    weight: np.ndarray
    clusters: Clusters
    replicates: Replicates | None
    options: dict[str, Any]

    @property
    def given(self) -> bool:
        """Tell whether the user described any design."""
        return bool(self.options)

    @property
    def units(self) -> int:
        """Count the clusters, or the replicates."""
        return len(self.clusters if self.replicates is None else self.replicates.names)

    @property
    def degrees_of_freedom(self) -> int:
        """Give clusters less strata, or the number of independent replicates."""
        if self.replicates is not None:
            return self.replicates.rank
        if "domain" not in self.options:
            return len(self.clusters) - len(self.clusters.sizes)
        # Only the clusters that hold some of the domain say anything of its variance.
        sizes = self.clusters.holding(np.flatnonzero(self.weight)).sizes
        return int(np.maximum(sizes[sizes > 0] - 1, 1).sum())

    @property
    def attrs(self) -> dict[str, Any]:
        """Describe the design, for a result's attributes."""
        if not self.given:
            return {}
        named = {option: show(name) for option, name in self.options.items()}
        if "cluster" in named:
            words = [f"{self.units} clusters ({named['cluster']})"]
        elif self.replicates is not None:
            words = [f"{self.units} replicate weights"]
        else:
            words = [f"{self.units} persons"]
        if "survey_strata" in named:
            words[0] += f" in {len(self.clusters.strata)} strata ({named['survey_strata']})"
        if "weights" in named:
            words.append(f"weighted by {named['weights']}")
        if "domain" in named:
            words.append(f"within the domain {named['domain']}")
        return {
            "survey_design": ", ".join(words),
            "design_degrees_of_freedom": self.degrees_of_freedom,
        }

    def scaled(self, rows: np.ndarray) -> "SurveyDesign":
        """Give these records a mean weight of 1, so that a likelihood counts them once each."""
        factor, replicates = 1 / self.weight[rows].mean(), self.replicates
        if replicates is not None:
            replicates = replace(replicates, weights=replicates.weights * factor)
        return replace(self, weight=self.weight * factor, replicates=replicates)

    def without_empty_clusters(self, rows: np.ndarray) -> "SurveyDesign":
        """Keep only the clusters of these records, unless strata or a domain need them all."""
        if {"survey_strata", "replicate_weights", "domain"} & set(self.options):
            return self
        return replace(self, clusters=self.clusters.holding(rows)).checked()

    def checked(self) -> "SurveyDesign":
        """Refuse a design that cannot show a variance."""
        if self.units < 2:
            name = self.options.get("cluster", "id")
            raise InputError(f"All rows have the same {show(name)}. An error needs two or more.")
        return self

    def resample(self, random: np.random.Generator) -> np.ndarray:
        """Give the records' weights in one bootstrap sample."""
        return self.weight * self.clusters.resample(random)

    def influence(
        self, effects: Any, rows: np.ndarray, refit: Refit | None = None, *through: Any
    ) -> np.ndarray:
        """Give each unit's influence, scaled so that ``influence.T @ influence`` is the covariance.

        `effects`, dense or sparse, holds the estimates' derivatives by the weights of the records
        `rows`. Where those are too many to hold, they are `effects` times all in `through`.
        Supplied replicates are refitted, and linearised only where that gives no estimate.
        """
        if self.replicates is None:
            totals = self.clusters.totals(effects, rows, self.weight[rows])
        else:
            totals = (self.replicates.weights[rows] - self.weight[rows, None]).T @ effects
        totals = as_array(reduce(operator.matmul, through, totals))
        if self.replicates is None:
            return self.clusters.deviations(totals)
        if refit is not None and (estimates := refit(self.weight)) is not None:
            with progress("Replicates", len(totals)) as advance:
                for total, weight in zip(totals, self.replicates.weights.T, strict=True):
                    if (again := refit(weight)) is not None:
                        np.copyto(total, again - estimates, where=np.isfinite(again - estimates))
                    advance()
        return totals * np.sqrt(self.replicates.scale)[:, None]


def design_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the options of a design that are given."""
    return {name: options[name] for name in DESIGN_OPTIONS if options.get(name) is not None}


def read_design(
    records: pd.DataFrame, needed: Any = None, whole_persons: bool = True, **given: Any
) -> SurveyDesign:
    """Read and check a design from all the records, before any is dropped.

    `needed` marks the rows that will be used; the others get the weight 0 and may have empty
    cells. With `whole_persons`, nobody may change cluster or stratum.
    """
    options = design_options(given)
    _check_options(options)
    weights, cluster, survey_strata, replicated, scale, domain = map(options.get, DESIGN_OPTIONS)
    needed = np.ones(len(records), bool) if needed is None else needed
    inside = needed if domain is None else read_domain(records, domain, needed)
    weight = inside.astype(float) if weights is None else read_weights(records, weights, inside)
    if weights is not None and not weight.any():
        raise InputError(
            f"The weight {show(weights)} is 0 in every usable row.", "Check that column."
        )
    replicates = None
    if replicated is not None:
        replicates = read_replicates(records, replicated, scale, weight)
    clusters = read_clusters(records, cluster, survey_strata, weight > 0, whole_persons)
    design = SurveyDesign(weight, clusters, replicates, options)
    return design.checked() if options else design


def design_of_clusters(name: Any, labels: list[Any]) -> SurveyDesign:
    """Take some groups of counts as the sampled units. Few are left out in turn, as a jackknife."""
    if (count := len(labels)) < 4:
        raise InputError(
            f"{show(name)} has only {count} values, too few to show how much they vary.",
            "Leave out {cluster}, and pass {overdispersed}.",
            overdispersed=True,
        )
    design = read_design(pd.DataFrame({name: labels}), cluster=name)
    if count > FEW_CLUSTERS:
        return design
    weights, scale = (1 - np.eye(count)) * count / (count - 1), np.full(count, 1 - 1 / count)
    return replace(design, replicates=Replicates(weights, scale, list(map(str, labels)), count - 1))


def _check_options(options: dict[str, Any]) -> None:
    if "replicate_weights" in options and (both := {"cluster", "survey_strata"} & set(options)):
        raise InputError(
            "Replicate weights stand for the clusters and strata.",
            "Give {replicate_weights} or {}, not both.",
            Option(min(both)),
        )
    if "replicate_scale" in options and "replicate_weights" not in options:
        raise InputError(
            "A scale goes with replicate weights.", "Name them in {replicate_weights}."
        )


def freedom_of(design: SurveyDesign) -> dict[str, int]:
    """Give the attribute for intervals, which designs with strata or replicates have."""
    stratified = "survey_strata" in design.options or design.replicates is not None
    # A small domain has few degrees of freedom under any design.
    stratified |= "domain" in design.options and design.degrees_of_freedom < min(
        FEW_CLUSTERS, design.units - 1
    )
    return {FREEDOM: design.degrees_of_freedom} if stratified else {}


def with_influence(
    result: xr.Dataset, estimates: xr.DataArray, influence: np.ndarray, design: SurveyDesign
) -> xr.Dataset:
    """Add the units' influence on `estimates`, and a description of the design."""
    if UNIT in result.dims or UNIT in result.variables:
        raise InputError(f"The name {UNIT!r} is taken by the survey design.", "Rename that column.")
    if design.replicates is not None:
        labels, meaning = np.array(design.replicates.names), "replicate weight"
    else:
        labels, meaning = design.clusters.labels(), design.clusters.kind
    variable = xr.Variable(
        (UNIT, *estimates.dims),
        np.nan_to_num(influence).reshape(-1, *estimates.shape),
        describe(f"influence of the sampled unit on the {estimates.name or 'estimate'}", "1"),
    )
    unit = xr.Variable(UNIT, labels, {"long_name": meaning, **freedom_of(design)})
    return result.assign(influence=variable).assign_coords({UNIT: unit}).assign_attrs(design.attrs)


def shared_units(results: Sequence[xr.Dataset]) -> pd.Index:
    """List the units of results from one survey. A result may lack some, as a later wave does."""
    units = [result[UNIT] for result in results]
    meanings = list(dict.fromkeys(unit.attrs.get("long_name") for unit in units))
    labels = [result.indexes[UNIT] for result in results]
    if len(meanings) > 1 or not all(labels[0].isin(other).any() for other in labels[1:]):
        raise InputError(
            f"These results do not have the same sampled units ({listing(meanings)}).",
            "If they come from one survey, give each the same {cluster} and {survey_strata}, or "
            "the same {replicate_weights}. If not, draw them apart, with different seeds.",
        )
    return labels[0].append(labels[1:]).unique()
