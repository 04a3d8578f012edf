"""Clusters sampled with replacement within strata: linearised errors and the bootstrap."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...core.errors import InputError, listing, show, warn
from ...inputs.sheets.headers import key
from .columns import read_groups


@dataclass(frozen=True)
class Clusters:
    """The sampled units, numbered stratum by stratum.

    `of_row` gives each record's unit, or -1. `stratum` and `code` run over the units, and index
    `strata` and `names`. `strata` is empty in a design that has none. `kind` names the columns.
    """

    of_row: np.ndarray
    stratum: np.ndarray
    code: np.ndarray
    strata: list[Any]
    names: list[Any]
    kind: str

    def __len__(self) -> int:
        return len(self.stratum)

    @property
    def sizes(self) -> np.ndarray:
        """Count the units of each stratum."""
        return np.bincount(self.stratum)

    def labels(self) -> np.ndarray:
        """Name the units, so that two results from one survey can be matched."""
        own = [str(self.names[code]) for code in self.code]
        if not self.strata:
            return np.array(own)
        pairs = zip(self.stratum, own, strict=True)
        return np.array([f"{self.strata[stratum]} / {name}" for stratum, name in pairs])

    def holding(self, rows: np.ndarray) -> "Clusters":
        """Keep only the units that hold some of these records."""
        kept = np.unique(self.of_row[rows])
        renumbered = np.full(len(self) + 1, -1)
        renumbered[kept] = np.arange(len(kept))
        return replace(
            self, of_row=renumbered[self.of_row], stratum=self.stratum[kept], code=self.code[kept]
        )

    def totals(self, values: Any, rows: np.ndarray, weight: np.ndarray) -> Any:
        """Add up the weighted values of the records `rows`, unit by unit."""
        used = np.flatnonzero(weight)
        members = (weight[used], (self.of_row[rows[used]], used))
        return sparse.csr_array(members, (len(self), len(rows))) @ values

    def deviations(self, totals: np.ndarray) -> np.ndarray:
        """Centre the units' totals within strata, so that their squares add to the variance."""
        sizes = self.sizes[:, None]
        means = np.add.reduceat(totals, np.cumsum(sizes) - sizes[:, 0]) / sizes
        return (totals - means[self.stratum]) * np.sqrt(sizes / (sizes - 1))[self.stratum]

    def variance(self, totals: Any) -> np.ndarray:
        """Give the sum of the squared `deviations` of sparse totals, without making them dense."""
        members = sparse.csr_array((np.ones(len(self)), (self.stratum, np.arange(len(self)))))
        sums, squares = members @ totals, members @ totals.power(2)
        sizes = self.sizes
        return np.maximum((sizes / (sizes - 1)) @ squares - (1 / (sizes - 1)) @ sums.power(2), 0)

    def resample(self, random: np.random.Generator) -> np.ndarray:
        """Give the factor on each record's weight in one bootstrap sample.

        Within strata this is Rao and Wu's: n - 1 of n units, each counted n / (n - 1) times.
        """
        if not self.strata:
            copies = np.bincount(random.integers(len(self), size=len(self)), minlength=len(self))
            return copies[self.of_row]
        sizes = self.sizes
        first = np.cumsum(sizes) - sizes
        picks = np.repeat(first, sizes - 1) + random.integers(np.repeat(sizes, sizes - 1))
        factors = np.bincount(picks, minlength=len(self)) * (sizes / (sizes - 1))[self.stratum]
        return factors[self.of_row]


def read_clusters(
    records: pd.DataFrame, cluster: Any, survey_strata: Any, needed: np.ndarray, whole_persons: bool
) -> Clusters:
    """Number the clusters. One label in two strata is two clusters; without any, persons are."""
    if cluster is None and "id" not in records.columns:
        name, code, names = "row", np.arange(len(records)), records.index.tolist()
    else:
        name = "id" if cluster is None else cluster
        code, names = read_groups(records, name, "cluster", needed, whole_persons)
    kind = " / ".join(key(column) for column in (survey_strata, name) if column is not None)
    if survey_strata is None:
        if cluster is not None:
            _check_number(records, cluster, len(names))
        return Clusters(code, np.zeros(len(names), int), np.arange(len(names)), [], names, kind)

    stratum, strata = read_groups(records, survey_strata, "survey_strata", needed, whole_persons)
    known = (code >= 0) & (stratum >= 0)
    of_row = np.full(len(records), -1)
    of_row[known], pairs = pd.factorize(stratum[known] * len(names) + code[known], sort=True)
    present, stratum = np.unique(pairs // len(names), return_inverse=True)
    strata = [strata[at] for at in present]
    clusters = Clusters(of_row, stratum, pairs % len(names), strata, names, kind)
    if lonely := [clusters.strata[s] for s in np.flatnonzero(clusters.sizes == 1)]:
        unit = "person" if cluster is None else f"cluster ({show(cluster)})"
        raise InputError(
            f"There is only one {unit} where {show(survey_strata)} is {listing(lonely)}, and a "
            "stratum needs two to show its variance.",
            "If you dropped rows, pass them all and mark those to use with {domain}. Otherwise "
            "merge the stratum with a similar one or, if its cluster was certain to be chosen, "
            "take the units within it as the clusters.",
        )
    return clusters


def _check_number(records: pd.DataFrame, cluster: Any, clusters: int) -> None:
    """Public surveys number the clusters of every stratum 1, 2, 3, which is easily overlooked."""
    people = records["id"].nunique() if "id" in records.columns else len(records)
    if 1 < clusters <= 4 and people >= 100:
        warn(
            f"{show(cluster)} has only {clusters} values, so the errors are unreliable.",
            "If the clusters are numbered within strata, name those with {survey_strata}.",
        )
