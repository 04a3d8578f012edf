"""Sorting people into groups and kinds, and labelling the sums of their tables."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...core.bounds import MAX_AGE
from ...core.checks import strata_labels, stratum_at
from ...core.errors import InputError, check_choice, first_bad, listing, show
from ...core.schedule import label_array
from ...core.schema import AGE_END, SCHEDULE_DIMS, YEAR_END
from ...inputs.histories.person_columns import encode, listed, numbers, whose
from ...measures.calibration import at_bounds, find_factors, hazards_in
from ..intervals import DRAW
from ..people import People
from ..prediction import variables_in
from .starts import Batch, Starts
from .tables import Kinds, Model, Totals, add_up, columns_of, distinct_kinds


@dataclass(frozen=True)
class Mix:
    """The kinds of people in each group. An *entry* is a person in one state, under one setting."""

    model: Model
    kinds: Kinds
    #: The labels of the groups.
    labels: dict[Any, Any]
    #: For each entry.
    person: np.ndarray
    kind: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(
        cls,
        fit: xr.Dataset,
        model: Model,
        starts: Starts,
        by: Any,
        given: Any,
        strata: Mapping[Any, Any],
    ) -> "Mix":
        """Sort the people. `strata` are a target's; with `by` None, they are the groups too."""
        people, (covariates, apart) = starts.people, _needs(fit, model)
        lists = _lists_in(given, [*covariates, *apart])
        settings = [
            dict(given or {}) | dict(zip(lists, own, strict=True))
            for own in itertools.product(*lists.values())
        ]
        person, state = np.nonzero(starts.chances > 0)
        setting = np.arange(len(settings)).repeat(len(person))
        person, state = np.tile(person, len(settings)), np.tile(state, len(settings))

        def values_of(name: Any) -> Any:
            if name not in settings[0]:
                return people.covariate(name)[person]
            values = label_array([own[name] for own in settings])
            return (values if values.dtype.kind in "fiub" else pd.Categorical(values))[setting]

        stratum = np.zeros(len(person), int)
        for name, own in strata.items():
            stratum = stratum * len(own) + _among(values_of(name), own, name, "target")
        labels, group = (
            (dict(strata), stratum) if by is None else _groups(people, by, lists, person)
        )
        labels |= {name: label_array(own) for name, own in lists.items()}
        entries = Kinds(
            {name: _as_in_formula(values_of(name), name, fit) for name in covariates},
            {dim: _among(values_of(dim), fit[dim].values, dim, "fit") for dim in apart},
            state,
            times_in_state(people, model.times[-1])[person],
            group * len(settings) + setting,
            stratum,
        )
        kind, kinds = distinct_kinds(entries)
        return cls(model, kinds, labels, person, kind, people.weight[person])

    @property
    def shape(self) -> list[int]:
        return [len(own) for own in self.labels.values()]

    def columns(self, batch: Batch, factors: np.ndarray | None = None) -> tuple[Totals, xr.Dataset]:
        """Give the groups' columns in some draws, and a table that shows how to label them."""
        people = self.weight * batch.chances[:, self.person, self.kinds.state[self.kind]]
        both = (
            [people] if batch.changes is None else [people, people * batch.changes[:, self.person]]
        )
        weights = np.array([[np.bincount(self.kind, draw) for draw in own] for own in both])
        tables = self.model.tables(self.kinds, batch.coefficients, factors)
        totals, table = add_up(tables, self.kinds, weights, math.prod(self.shape))
        return columns_of(totals), table

    def factors(self, batch: Batch, target: xr.DataArray) -> np.ndarray:
        """Find the factors on deaths, by ``[draw, group, age]``, that meet a target's hazards."""
        template, groups = self.model.template, np.unique(self.kinds.group)
        wanted = target.values.reshape(-1, target.shape[-1])
        factors = np.ones((len(batch.chances), *wanted.shape))
        is_open = np.isinf(template[AGE_END].values[-1])

        def hazards_under(own: np.ndarray) -> np.ndarray:
            factors[:, groups] = own.reshape(len(factors), len(groups), -1)
            columns, table = self.columns(batch, factors)
            alive, years = (columns[name][:, groups].sum(axis=-1) for name in "lT")
            alive = alive[..., at_bounds(table["age"].values, template)]
            return hazards_in(alive, years[..., -1], is_open).reshape(own.shape)

        strata = strata_labels(target)
        places = [stratum_at(strata, np.unravel_index(at, self.shape)) for at in groups]
        every = np.tile(wanted[groups], (len(factors), 1))
        found = find_factors(hazards_under, every, template["age"].values, places * len(factors))
        factors[:, groups] = found.reshape(len(factors), len(groups), -1)
        return factors

    def labelled(self, parts: list[Totals], like: xr.Dataset, starts: Starts) -> xr.Dataset:
        """Join the columns of all draws, with the people's number as each group's radix."""
        people = self.weight * starts.chances[self.person, self.kinds.state[self.kind]]
        radix = np.bincount(self.kinds.group[self.kind], people, math.prod(self.shape))
        variables = {}
        for name, own in like.data_vars.items():
            values = np.concatenate([part[str(name)] for part in parts])
            if "person" in own.attrs["units"]:
                values = (values.T * radix[:, None]).T
            values = values.reshape(len(values), *self.shape, *own.shape[1:])
            variables[name] = (DRAW, *self.labels, *own.dims[1:]), values, own.attrs
        return xr.Dataset(variables, like.coords, like.attrs).assign_coords(self.labels)


def _needs(fit: xr.Dataset, model: Model) -> tuple[list[Any], list[Any]]:
    """Name the covariates that the formulas read, and the strata that were fitted apart."""
    covariates = [name for name in variables_in(model.pairs) if name in fit.coords]
    apart = [dim for dim in fit["coefficient"].dims if dim not in (*SCHEDULE_DIMS, "term")]
    return [name for name in covariates if name not in SCHEDULE_DIMS], apart


def _lists_in(given: Any, covariates: list[Any]) -> dict[Any, list[Any]]:
    """Check ``given=``, and give those of its values that are lists."""
    if not isinstance(given, Mapping | None):
        raise InputError(
            f"The covariates to set are {show(given)}.", "Write {given}.", given={"smoker": 0}
        )
    lists = {}
    for name, values in (given or {}).items():
        check_choice("covariate of the fit to set:", name, covariates)
        if not 0 < len(set(listed(values))) == len(listed(values)):
            raise InputError(f"The values of {show(name)} are {show(values)}.", "List each once.")
        if not np.isscalar(values):
            lists[name] = listed(values)
    return lists


def _groups(
    people: People, by: Any, taken: Any, person: np.ndarray
) -> tuple[dict[Any, Any], np.ndarray]:
    labels: dict[Any, Any] = {}
    group = np.zeros(len(person), int)
    for name in listed(by):
        if name in (*taken, *labels, *SCHEDULE_DIMS, "state", DRAW):
            raise InputError(
                f"The groups cannot be by {show(name)}: the table has a dimension of that name.",
                "Copy the column under another name.",
            )
        codes, found = encode(pd.Series(people.covariate(name)))
        labels[name], group = label_array(found), group * len(found) + codes[person]
    return labels, group


def _among(values: Any, labels: np.ndarray, name: Any, whose_labels: str) -> np.ndarray:
    found = pd.Index(labels, dtype=object).get_indexer(np.asarray(values, object))
    if (at := first_bad(found < 0)) is not None:
        raise InputError(
            f"The {whose_labels} has no {name} {show(values[at])}; it has {listing(labels)}.",
            "Write the labels alike, or leave those people out with {domain}.",
        )
    return found


def _as_in_formula(values: Any, name: Any, fit: xr.Dataset) -> Any:
    """Give a covariate as the fit read it: as numbers or not, and a period at its middle."""
    own = fit[name].values
    if own.dtype.kind == "b" and isinstance(values, pd.Categorical):  # a file's True is a word
        words = np.char.lower(np.asarray(values, str))
        values = words == "true" if np.isin(words, ["true", "false"]).all() else values
    elif own.dtype.kind in "UO" and np.isin(np.asarray(values[:1], str), own.astype(str)).all():
        values = values if isinstance(values, pd.Categorical) else values.astype(str)
    is_number = not isinstance(values, pd.Categorical)
    if fit[name].dtype.kind in "fiub" and not is_number:
        raise InputError(
            f"The fit's {show(name)} is a number, and the people's is "
            f"{listing(values.categories, 4)}.",
            "Write it as in the fit's data.",
        )
    if name == "year" and YEAR_END in fit.coords:
        return values + float((fit[YEAR_END] - fit[name])[0]) / 2
    return values if fit[name].dtype.kind in "fiub" else pd.Categorical(values)


def times_in_state(people: People, longest: float) -> np.ndarray:
    """Give each person's years in the state, up to the `longest` that matter; NaN if unknown."""
    if not longest or "time_in_state" not in people.rows:
        return np.full(len(people.first), np.nan if longest else 0.0)
    years = numbers(people.rows, "time_in_state")[people.first]
    if (at := first_bad((years < 0) | (years > MAX_AGE))) is not None:
        raise InputError(
            f"The time_in_state of {whose(people.rows, people.first[at])} is {show(years[at])}.",
            "Give the years, or leave it empty where it is unknown.",
        )
    return np.minimum(years, longest)
