"""Each sampled unit's influence on a result, kept so that results can be drawn together."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ...core.errors import InputError, listing
from ...core.schema import describe
from ..intervals import FREEDOM
from .design import SurveyDesign

UNIT = "survey_unit"


def covariance_of(influence: np.ndarray) -> np.ndarray:
    """Give the design-based covariance of the estimates."""
    flat = influence.reshape(len(influence), -1)
    return flat.T @ flat


def freedom_of(design: SurveyDesign) -> dict[str, int]:
    """Give the attribute for intervals, which designs with strata or replicates have."""
    stratified = {"survey_strata", "replicate_weights"} & set(design.options)
    return {FREEDOM: design.degrees_of_freedom} if stratified else {}


def with_influence(
    result: xr.Dataset, estimates: xr.DataArray, influence: np.ndarray, design: SurveyDesign
) -> xr.Dataset:
    """Add the units' influence on `estimates`, and a description of the design."""
    if UNIT in result.dims or UNIT in result.variables:
        raise InputError(f"The name {UNIT!r} is taken by the survey design. Rename that column.")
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
            f"These results do not have the same sampled units ({listing(meanings)}). If they come "
            "from one survey, give each the same cluster= and survey_strata=, or the same "
            "replicate_weights=. If not, draw them apart, with different seeds."
        )
    return labels[0].append(labels[1:]).unique()
