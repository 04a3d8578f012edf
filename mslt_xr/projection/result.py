"""A projection's variables, from plain arrays to a labelled Dataset."""

import json
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import Labels
from ..core.errors import in_stratum
from ..core.schedule import Chunks, label_array
from ..core.schema import AGE_END, COORDINATES, Variable, describe
from ..inputs.intervals import Intervals
from .blocks import over_strata
from .classical import project_classically
from .exact import project_exactly
from .lattice import Arrays
from .setting import Numbers, Setting

_BY_AGE = ("year", "age", "state")
VARIABLES = {
    "population": Variable("population on 1 January", "person", _BY_AGE),
    "person_years": Variable("person-years lived until the next year", "person year", _BY_AGE),
    "births": Variable("births, by the mother's age and state", "person", _BY_AGE),
    "deaths": Variable("moves to absorbing states", "person", _BY_AGE),
    "moves": Variable("moves", "person", (*_BY_AGE, "destination")),
    "migration": Variable("net migrants", "person", _BY_AGE),
    "entrants": Variable("entrants at the first age", "person", ("year", "state")),
    "aged_out": Variable("people who passed the last age", "person", ("year", "state")),
}
OWN_DIMS = {
    "rates": ["sex", "year", "age", "duration", "origin", "destination"],
    "population": ["sex", "age", "time_in_state", "state"],
    "fertility": ["year", "age", "state"],
    "migration": ["sex", "year", "age", "state"],
    "entrants": ["sex", "year", "state"],
}


@dataclass(frozen=True)
class Projection:
    """Gives the `wanted` variables of some strata, each with a dimension for the sexes."""

    setting: Setting
    method: str | None  # of Rogers' projection
    wanted: list[str]

    def __call__(self, arrays: Arrays, labels_of: Callable[[int], dict[Hashable, Any]]) -> Arrays:
        setting, sexes = self.setting, self.setting.sexes
        for name in ("rates", "population", "migration", "entrants"):
            own = arrays[name] if sexes else arrays[name][:, None]
            arrays[name] = np.broadcast_to(own, (len(own), len(sexes) or 1, *own.shape[2:]))
        numbers = Numbers(**arrays)

        def place(stratum: int, sex: int) -> str:
            return in_stratum(labels_of(stratum) | ({"sex": sexes[sex]} if sexes else {}))

        if self.method:
            flows = project_classically(setting, numbers, place, self.method)
        else:
            flows = self._by_group(project_exactly(setting, numbers, place), numbers)
        population = flows.pop("population")
        flows["births"] = flows["births"][:, None] * setting.sex_shares[:, None, None, None]
        flows |= self._from_outside(numbers)
        results = {"population": population if population.shape[-1] > 1 else population[..., 0]}
        for name in flows.keys() & self.wanted:
            results[name] = np.concatenate([flows[name], flows[name][:, :, :1] * np.nan], axis=2)
        return {name: values if sexes else values[:, 0] for name, values in results.items()}

    def _by_group(self, results: Arrays, numbers: Numbers) -> Arrays:
        """Add up the cells into age groups. Moves are the rates times the years lived."""
        lattice, years = self.setting.lattice, results.pop("years")
        groups = lattice.age.within(self.setting.groups["population"]).T
        results["births"] = (results["births"] @ groups).swapaxes(-1, -2)
        results["person_years"] = (years.sum(axis=-2) @ groups).swapaxes(-1, -2)
        if {"moves", "deaths"} & {*self.wanted}:
            shape = results["person_years"].shape
            moves = np.empty((*shape, numbers.rates.shape[-1]))
            starts = lattice.age.cell(self.setting.groups["population"].lower)
            for year, period in enumerate(self.setting.periods["rates"]):
                rates = lattice.rates(numbers.rates[:, :, period])
                by_cell = np.einsum("nxida,nxadij->nxaij", years[:, :, year], rates)
                is_grouped = len(starts) < len(lattice.age)
                moves[:, :, year] = (
                    np.add.reduceat(by_cell, starts, axis=2) if is_grouped else by_cell
                )
            results["moves"] = moves
            results["deaths"] = moves[..., len(lattice.labels.live) :].sum(axis=-1)
        return results

    def _from_outside(self, numbers: Numbers) -> Arrays:
        setting, groups = self.setting, self.setting.groups
        width = setting.years[1] - setting.years[0]
        migration, entrants = (
            width * getattr(numbers, name)[:, :, setting.periods[name][::width]]
            for name in ("migration", "entrants")
        )
        cells, shown = (setting.lattice.age.within(groups[n]) for n in ("migration", "population"))
        return {
            "migration": shown @ (cells.T / cells.sum(axis=1)) @ migration,
            "entrants": entrants,
        }


def labelled(function: Projection, arrays: dict[str, xr.DataArray], chunks: Chunks) -> xr.Dataset:
    """Run a projection over all strata."""
    setting = function.setting
    labels, groups = setting.lattice.labels, setting.groups["population"]
    coords: dict[str, Any] = {"sex": setting.sexes} if setting.sexes else {}
    coords |= {"year": setting.years, "age": groups.lower, "state": label_array(labels.live)}
    coords |= {
        "destination": label_array(labels.states),
        "time_in_state": setting.times_shown.lower,
    }
    dims = {
        name: [*["sex"] * bool(setting.sexes), *VARIABLES[name].dims] for name in function.wanted
    }
    if "population" in dims and len(coords["time_in_state"]) > 1:
        dims["population"].append("time_in_state")
    if "deaths" in dims and function.method:
        del dims["deaths"][-2:]
    inputs = {
        name: (array, [dim for dim in OWN_DIMS[name] if dim != "sex" or setting.sexes])
        for name, array in arrays.items()
    }
    outputs = {name: {dim: len(coords[dim]) for dim in own} for name, own in dims.items()}
    result = xr.Dataset(over_strata(function, labels, inputs, outputs, chunks))
    for name in dims:
        result[name].attrs = describe(*VARIABLES[name][:2])
    return with_labels(result, coords, groups, labels)


def with_labels(
    result: xr.Dataset, coords: Mapping[str, Any], groups: Intervals, labels: Labels
) -> xr.Dataset:
    """Label a result's own dimensions."""
    own = {
        dim: (dim, values, COORDINATES.get(dim))
        for dim, values in coords.items()
        if dim in result.dims
    }
    if "age" in own:
        own[AGE_END] = ("age", groups.upper, COORDINATES[AGE_END])
    result = result.assign_coords(own)
    kinds = {"live": labels.live, "absorbing": labels.states[len(labels.live) :]}
    for dim in {"state", "destination"} & own.keys():
        result[dim].attrs |= {
            kind: json.dumps(states, default=str) for kind, states in kinds.items()
        }
    return result
