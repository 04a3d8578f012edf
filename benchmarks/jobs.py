"""The invented schedules that the benchmarks run."""

import numpy as np
import xarray as xr

import mslt_xr as mx

MARITAL = ["never_married", "married", "widowed", "divorced", "dead"]


def marital(strata: int, durations: int | None, ages: int = 100) -> xr.DataArray:
    """The standard job: 4 live states, 1 absorbing, and the marital model's 9 transitions."""
    possible = np.zeros((4, 5))
    possible[[0, 1, 1, 2, 3], [1, 2, 3, 1, 1]] = possible[:, 4] = 1
    return _random(possible * 0.2, MARITAL, strata, ages, durations)


def connected(strata: int, durations: int | None, ages: int = 100) -> xr.DataArray:
    """12 live states and 1 absorbing, with every move possible."""
    return _random((1 - np.eye(12, 13)) * 0.05, list(range(13)), strata, ages, durations)


def illness(strata: int, ages: int) -> xr.DataArray:
    """The invented illness rates, their last age repeated, scaled in all strata but the first."""
    rates = mx.example("illness").drop_vars("age_end")
    rates = rates.reindex(age=50 + np.arange(ages), method="ffill")
    rates = rates.assign_coords(age_end=rates["age"] + 1)
    return xr.DataArray(1 + np.arange(strata) / 200, dims="region") * rates


def regions(live: int, durations: int | None, ages: int) -> xr.DataArray:
    """So many regions, between all of which people move: 0.1 times a year in all."""
    most = (1 - np.eye(live, live + 1)) * 0.2 / live
    most[:, -1] = 0.04
    return _random(most, list(range(live + 1)), 1, ages, durations).isel(region=0, drop=True)


def _random(
    most: np.ndarray, states: list, strata: int, ages: int, durations: int | None
) -> xr.DataArray:
    coords = {"region": np.arange(strata), "age": np.arange(ages)}
    if durations:
        coords["duration"] = np.arange(durations)
    coords |= {"origin": states[: len(most)], "destination": states}
    values = np.random.default_rng(1).random([len(labels) for labels in coords.values()]) * most
    return xr.DataArray(values, coords=coords, dims=list(coords), name="rate")
