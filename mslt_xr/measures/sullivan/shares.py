"""A prevalence in one form, and the group that each age of a life table falls in."""

import numpy as np
import xarray as xr

from ...core.bounds import check_joined, interval_bounds, parse_interval
from ...core.errors import InputError, listing, show, warn
from ...core.remedies import Code
from ...core.schedule import label_array
from ...core.schema import AGE_END, TABLE_DIMS
from ...engine.grid import containing
from ...engine.labelled import match_strata

GROUP, OTHER_GROUP, GROUP_END = "age_group", "other_age_group", "age_group_end"
_STORED = ("share", "share_variance", "share_covariance")
#: A last group that reaches this age holds nearly all the years of an open interval.
_OLDEST = 100


def by_age_group(prevalence: xr.Dataset | xr.DataArray, schedule: xr.DataArray) -> xr.Dataset:
    """Give ``share``, and its variance or covariance if known, by `GROUP` and ``state``.

    A last group whose end was not stated has a `GROUP_END` of NaN.
    """
    if isinstance(prevalence, xr.Dataset) and GROUP in prevalence.dims:  # as stored with a table
        return prevalence[[name for name in _STORED if name in prevalence]]
    given = _as_dataset(prevalence)
    lower, upper = _bounds(given)
    given = given.drop_vars([name for name in given.coords if "age" in given[name].dims])
    given = given.rename_dims(age=GROUP).assign_coords({GROUP: lower}).sortby(GROUP)
    own_labels = [name for name in given.coords if name not in given.indexes]
    given = given.drop_vars([name for name in own_labels if name in schedule.coords])

    arrays = {"share": given["share"].astype(float)}
    if "influence" in given:
        influence = given["influence"]
        other = influence.rename({GROUP: OTHER_GROUP})
        arrays["share_covariance"] = xr.dot(influence, other, dim="survey_unit")
    elif "standard_error" in given:
        arrays["share_variance"] = given["standard_error"] ** 2
    elif "respondents" in given:
        respondents = given["respondents"].where(given["respondents"] > 0)
        arrays["share_variance"] = arrays["share"] * (1 - arrays["share"]) / respondents
    matched = {name: match_strata(array, schedule, "prevalence") for name, array in arrays.items()}
    return xr.Dataset(matched).assign_coords({GROUP_END: (GROUP, upper[np.argsort(lower)])})


def _as_dataset(prevalence: xr.Dataset | xr.DataArray) -> xr.Dataset:
    name = prevalence.name if isinstance(prevalence, xr.DataArray) else None
    if isinstance(prevalence, xr.DataArray):
        prevalence = prevalence.drop_vars("share", errors="ignore").to_dataset(name="share")
    if not isinstance(prevalence, xr.Dataset) or "share" not in prevalence:
        raise InputError(
            "prevalence must be the result of prevalence or implied_prevalence, a DataArray of "
            "shares by age and state, or a Dataset with such a 'share'."
        )
    kept = ["share", "standard_error", "respondents", "influence"]
    given = prevalence[[variable for variable in kept if variable in prevalence]]
    dims = given["share"].dims
    if "statistic" in dims:
        raise InputError(
            "Percentiles do not add up over ages.",
            "Pass the draws of the prevalence to {sullivan()}, and its result to interval.",
        )
    if "age" not in given.indexes or "age" not in dims or set(dims) & set(TABLE_DIMS):
        raise InputError(
            f"The prevalence has the dimensions {listing(dims)}. It needs labelled ages, and may "
            "have 'state' and strata.",
            "Rename or select the others.",
        )
    if "state" in dims:
        return given if "state" in given.indexes else given.assign_coords(state=given["state"])
    if "state" in given.coords:
        return given.expand_dims("state")
    # One share, of those with a condition: the rest are without it.
    named = name not in (None, "share", "prevalence")
    states = label_array([str(name), f"not {name}"] if named else ["with", "without"])
    first = xr.DataArray([True, False], {"state": states})
    return given.assign(share=given["share"].where(first, 1 - given["share"]))


def _bounds(given: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    labels = given.indexes["age"].tolist()
    lower, upper = interval_bounds(labels)
    if AGE_END in given.coords and given[AGE_END].dims == ("age",):
        upper = given[AGE_END].values.astype(float)
    order = np.argsort(lower)
    try:
        check_joined(lower[order], upper[order])
    except InputError as error:
        raise InputError(f"In the prevalence: {error.cause}", error.remedy) from None
    if AGE_END not in given.coords and np.isnan(parse_interval(labels[order[-1]])[1]):
        upper[order[-1]] = np.nan
    return lower, upper


def groups_of_ages(groups: xr.Dataset, bounds: np.ndarray) -> xr.DataArray:
    """Give the position of each interval's group, from the first age that has a prevalence."""
    starts, end = groups[GROUP].values, groups[GROUP_END].values[-1]
    inside = starts[(starts > bounds[0]) & (starts < bounds[-1])]
    splitting = inside[~np.isclose(inside[:, None], bounds, rtol=0, atol=1e-9).any(axis=1)]
    if len(splitting):
        raise InputError(
            f"The prevalence has a group from age {show(splitting[0])}, which lies inside an "
            "interval of the rates.",
            "Give the prevalence in groups that start where the rates' do, or split the rates "
            "there with {}.",
            Code(f"tabulate(rates, age=[..., {show(splitting[0])}, ...])"),
        )
    bounds = bounds[bounds > starts[0] - 1e-9]
    if len(bounds) < 2:
        raise InputError(
            f"The prevalence starts at age {show(starts[0])}, where the rates have ended.",
            "Give both for the same ages.",
        )
    _check_last_group(starts, end, bounds)
    return xr.DataArray(containing(starts, bounds[:-1]), {"age": bounds[:-1]})


def _check_last_group(starts: np.ndarray, end: float, bounds: np.ndarray) -> None:
    last_start, is_open = bounds[-2], np.isinf(bounds[-1])
    way_out = f"If the last group holds at all later ages, label it '{show(starts[-1])}+'."
    if np.isnan(end):
        width = starts[-1] - starts[-2] if len(starts) > 1 else 0
        if last_start > starts[-1] and bounds[-1] > starts[-1] + width + 1e-9:
            warn(
                f"The last prevalence, for age {show(starts[-1])}, is applied to all later ages "
                "of the rates.",
                way_out,
            )
    elif end < bounds[-1] - 1e-9 and not (is_open and end >= _OLDEST and end > last_start):
        raise InputError(
            f"The prevalence ends at age {show(end)} and the rates go on.",
            "{} Or let the last bound in {} be infinite. For the years up to {}, select the rates "
            "below that age.",
            way_out,
            Code("prevalence's age="),
            show(end),
        )
