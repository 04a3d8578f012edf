"""The variables of a panel's steps, and the grid on which a fit predicts."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...core.bounds import exact
from ...core.errors import InputError, check_choice, listing, show
from ...core.schedule import label_array
from ...core.schema import AGE_END, COORDINATES, describe
from ...inputs.histories.person_columns import groups_of
from ...inputs.histories.waves import ON_TIME, Waves
from ..levels import covariate_levels, distinct_numbers


def variables_of(
    waves: Waves, named: set[str], at: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Give each variable's value in each step, and the values to predict at."""
    covariates = [name for name in waves.starts.columns if name in named - {"age"}]
    for name in at:
        check_choice(
            "variable of the formula in at=", name, ["age", *covariates, *named & {"duration"}]
        )
    data: dict[str, Any] = {}
    levels: dict[str, Any] = {}
    for name in covariates:
        codes, found = groups_of(waves.starts, name)
        numeric = waves.starts[name].dtype.kind in "fiub"
        data[name] = np.array(found)[codes] if numeric else pd.Categorical.from_codes(codes, found)
        levels[name] = covariate_levels(name, data[name], at.get(name))

    step = exact(waves.step)
    data["age"] = waves.starts["age"].to_numpy()
    if "age" in at:
        ages = distinct_numbers(at["age"], "age")
        if (np.abs(np.diff(ages) - waves.step) > ON_TIME).any() or ages[0] < 0:
            raise InputError(
                f"The ages in at= are {listing(ages, 4)}. They must rise by the panel's step of "
                f"{show(waves.step)} years, from 0 or more."
            )
    else:
        ages = np.arange(data["age"].min(), data["age"].max() + ON_TIME, waves.step)
    levels["age"] = np.array([float(exact(ages[0]) + count * step) for count in range(len(ages))])
    if "duration" in named:
        longest = waves.duration[waves.known].max(initial=0) + ON_TIME
        bounds = distinct_numbers(at.get("duration", np.arange(0, longest, waves.step)), "duration")
        counts = np.round(bounds / waves.step).astype(int)
        whole = np.allclose(counts * waves.step, bounds, 0, ON_TIME)
        if not whole or counts[0] or (np.diff(counts) <= 0).any():
            raise InputError(
                f"The durations in at= are {listing(bounds)}. They must rise from 0, in whole "
                f"steps of {show(waves.step)} years."
            )
        levels["duration"] = bounds = np.array([float(int(count) * step) for count in counts])
        data["duration"] = bounds[np.searchsorted(bounds, waves.duration + ON_TIME) - 1]
    levels["origin"] = label_array(waves.states[: waves.live])
    data["origin"] = pd.Categorical.from_codes(waves.origin, levels["origin"])
    return data, levels


def template_of(levels: dict[str, Any], waves: Waves) -> xr.DataArray:
    """Give empty probabilities over the levels."""
    labels = {**levels, "destination": label_array(waves.states)}
    coords = {dim: (dim, values, COORDINATES.get(dim)) for dim, values in labels.items()}
    ends = np.append(levels["age"][1:], float(exact(levels["age"][-1]) + exact(waves.step)))
    coords[AGE_END] = ("age", ends, COORDINATES[AGE_END])
    empty = np.zeros([len(values) for values in labels.values()])
    attrs = describe("fitted one-step transition probability", "1")
    return xr.DataArray(empty, coords, list(labels), "probability", attrs)
