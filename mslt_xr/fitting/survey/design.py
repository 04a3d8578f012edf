"""A survey design, read from the columns of person-level records."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...core.errors import InputError, show
from .clusters import Clusters, read_clusters
from .columns import read_domain, read_weights
from .replicates import Replicates, read_replicates

DESIGN_OPTIONS = (
    "weights",
    "cluster",
    "survey_strata",
    "replicate_weights",
    "replicate_scale",
    "domain",
)

#: From a weight for each record to the estimates; NaN or None where there are none.
Refit = Callable[[np.ndarray], np.ndarray | None]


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
        return len(self.clusters) - len(self.clusters.sizes)

    @property
    def attrs(self) -> dict[str, Any]:
        """Describe the design, for a result's attributes."""
        if not self.given:
            return {}
        named = {option: show(name) for option, name in self.options.items()}
        if self.replicates is not None:
            words = [f"{self.units} replicate weights"]
        elif "cluster" in named:
            words = [f"{self.units} clusters ({named['cluster']})"]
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

    def influence(
        self,
        effects: Any,
        rows: np.ndarray,
        refit: Refit | None = None,
        through: np.ndarray | None = None,
    ) -> np.ndarray:
        """Give each unit's influence, scaled so that ``influence.T @ influence`` is the covariance.

        `effects`, dense or sparse, holds the estimates' derivatives by the weights of the records
        `rows`. Where those are too many to hold, pass them as the product ``effects @ through``.
        Supplied replicates are refitted, and linearised only where that gives no estimate.
        """
        if self.replicates is None:
            totals = self.clusters.totals(effects, rows, self.weight[rows])
        else:
            totals = (self.replicates.weights[rows] - self.weight[rows, None]).T @ effects
        if through is not None:
            totals = totals @ through
        totals = totals.toarray() if sparse.issparse(totals) else np.asarray(totals)
        if self.replicates is None:
            return self.clusters.deviations(totals)
        if refit is not None and (estimates := refit(self.weight)) is not None:
            for total, weight in zip(totals, self.replicates.weights.T, strict=True):
                if (again := refit(weight)) is not None:
                    np.copyto(total, again - estimates, where=np.isfinite(again - estimates))
        return totals * np.sqrt(self.replicates.scale)[:, None]


def read_design(
    records: pd.DataFrame,
    *,
    weights: Any = None,
    cluster: Any = None,
    survey_strata: Any = None,
    replicate_weights: Any = None,
    replicate_scale: Any = None,
    domain: Any = None,
    needed: np.ndarray | None = None,
    whole_persons: bool = True,
) -> SurveyDesign:
    """Read and check a design from all the records, before any is dropped.

    `needed` marks the rows that will be used; the others get the weight 0 and may have empty
    cells. With `whole_persons`, nobody may change cluster or stratum.
    """
    values = weights, cluster, survey_strata, replicate_weights, replicate_scale, domain
    options = {
        n: value for n, value in zip(DESIGN_OPTIONS, values, strict=True) if value is not None
    }
    _check_options(options)
    needed = np.ones(len(records), bool) if needed is None else needed
    inside = needed if domain is None else read_domain(records, domain, needed)
    weight = inside.astype(float) if weights is None else read_weights(records, weights, inside)
    if weights is not None and not weight.any():
        raise InputError(f"The weight {show(weights)} is 0 in every usable row. Check that column.")
    replicates = None
    if replicate_weights is not None:
        replicates = read_replicates(
            records, replicate_weights, replicate_scale, weight, weight > 0
        )
    clusters = read_clusters(records, cluster, survey_strata, weight > 0, whole_persons)
    design = SurveyDesign(weight, clusters, replicates, options)
    return design.checked() if options else design


def _check_options(options: dict[str, Any]) -> None:
    if "replicate_weights" in options:
        for name in sorted({"cluster", "survey_strata"} & set(options)):
            raise InputError(
                f"Replicate weights stand for the clusters and strata. Give replicate_weights= or "
                f"{name}=, not both."
            )
    elif "replicate_scale" in options:
        raise InputError("replicate_scale= goes with replicate_weights=. Name those columns too.")
