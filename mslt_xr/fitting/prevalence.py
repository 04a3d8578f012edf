"""The share of the living in each state, by age, from a sample of persons."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from ..core.errors import show, warn_of_accuracy
from ..core.schema import describe
from ..inputs.sheets.file_formats import Source
from ..inputs.sheets.headers import Columns
from .survey.design import with_influence
from .survey.sample import Sample, prepare_sample

#: The influence of every cluster on every share is kept if it is at most so many numbers.
MAX_INFLUENCE = 25_000_000


def prevalence(
    sample: Source,
    *,
    age: Iterable[float],
    by: str | Sequence[str] = (),
    weights: str | None = None,
    cluster: str | None = None,
    survey_strata: str | None = None,
    replicate_weights: str | Sequence[str] | None = None,
    replicate_scale: str | float | Sequence[float] | None = None,
    domain: str | None = None,
    absorbing: Iterable[Any] | None = None,
    censored: Any = None,
    columns: Columns | None = None,
    date_format: str | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Estimate the share of the living who are in each state, by age.

    Parameters
    ----------
    sample : path, buffer or pandas.DataFrame
        Rows of ``age`` and ``state``. A ``date`` and a ``birth_date`` may replace the age. From a
        wide file, choose a wave with ``columns={"age1": "age", "state1": "state"}``.
        With an ``id``, a person may have several, as in a panel.
        Rows without a live state, or outside the ages, are not counted but stay in the design.
    age : sequence of float
        Every bound of the age intervals, the last included; ``np.inf`` leaves the last open.
        An age on a bound belongs to the interval that it opens.
    by : str or sequence of str, optional
        Columns that become strata of the result. An empty cell keeps the person's earlier value.
    weights : str, optional
        A column of survey weights. Their scale does not matter.
    cluster : str, optional
        The column of primary sampling units. By default, persons are sampled one by one.
    survey_strata : str, optional
        The column of the strata within which the clusters were sampled. Each needs two or more,
        which may be numbered afresh in each stratum.
    replicate_weights : str or sequence of str, optional
        In place of `cluster` and `survey_strata`: columns of replicate weights, or a pattern of
        their names such as ``"repwt*"``.
    replicate_scale : str, float or sequence of float, optional
        How the replicates were made: "jackknife", "brr", "bootstrap" or "successive_difference";
        or the number, for all or for each, that multiplies a replicate's squared deviation.
    domain : str, optional
        A column that is true in the rows to use. The others stay in the design, which dropping
        them beforehand would change.
    absorbing : list, optional
        States like death, which are left out. By default those called "dead" and the like.
    censored : label or list of labels, optional
        Codes that mean that the state is unknown. ``[]`` says that a doubtful code is a state.
    columns, date_format, sheet, decimal, encoding : optional
        As in `read_histories`.

    Returns
    -------
    xarray.Dataset
        ``share`` and ``standard_error`` over ``(*by, age, state)``, NaN where there is nobody,
        and the number of ``respondents``. Under a design, or with several rows a person, the
        errors are linearised or replicated, and ``influence`` holds each ``survey_unit``'s part
        in them. Otherwise they are binomial.

    Examples
    --------
    >>> import pandas as pd
    >>> import mslt_xr as mx
    >>> states = ["well", "well", "well", "ill"]
    >>> sample = pd.DataFrame({"age": [61, 62, 64, 68], "state": states, "w": [1, 1, 2, 4]})
    >>> mx.prevalence(sample, age=[60, 70]).share.sel(state="ill").item()
    0.25
    >>> mx.prevalence(sample, age=[60, 70], weights="w").share.sel(state="ill").item()
    0.5
    """
    people = prepare_sample(**locals())
    design = people.design
    share = people.template.copy(data=people.shares(design.weight))
    respondents = people.totals(np.ones(len(design.weight))).sum(axis=-1).astype(np.int64)
    units = design.clusters.of_row[people.rows]
    if design.given or len(np.unique(units)) < len(units):
        variance, influence = _design_variance(people, share.values)
    else:
        variance = share.values * (1 - share.values) / np.maximum(respondents, 1)[..., None]
        influence = None
    error = np.where(share.notnull(), np.sqrt(variance).reshape(share.shape), np.nan)
    variables = {
        "share": share,
        "standard_error": (share.dims, error, describe("standard error of the share", "1")),
        "respondents": (share.dims[:-1], respondents, describe("rows counted", "1")),
    }
    result = xr.Dataset(variables, attrs={**people.attrs, **design.attrs})
    return result if influence is None else with_influence(result, share, influence, design)


def _design_variance(people: Sample, share: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Give the shares' variance, and the units' influence on them unless it is too large."""
    design, rows = people.design.checked(), people.rows
    states = share.shape[-1]
    # A share is a ratio: a row's weight moves it by (in the state - share) / the group's weight.
    residuals = np.eye(states)[people.state] - share.reshape(-1, states)[people.group]
    slopes = residuals / np.bincount(people.group, design.weight[rows])[people.group, None]
    cells = people.group[:, None] * states + np.arange(states)
    starts = np.arange(len(rows) + 1) * states
    effects = sparse.csr_array((slopes.ravel(), cells.ravel(), starts), (len(rows), share.size))
    if design.replicates is not None or design.units * share.size <= MAX_INFLUENCE:
        influence = design.influence(effects, rows, lambda weight: people.shares(weight).ravel())
        return (influence**2).sum(axis=0), influence
    if "cluster" in design.options or len(np.unique(design.clusters.of_row[rows])) < len(rows):
        warn_of_accuracy(
            f"The influence of {show(design.units)} clusters on {share.size:,} shares is too large "
            "to keep. The standard errors are right, but draws and sums would take the ages to be "
            "independent.",
            "Use fewer ages or strata, or draw from the sample itself.",
        )
    totals = design.clusters.totals(effects, rows, design.weight[rows])
    return design.clusters.variance(totals), None
