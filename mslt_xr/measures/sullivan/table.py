"""Sullivan's method: an ordinary table's person-years, shared out by prevalence."""

import xarray as xr

from ...core.errors import InputError
from ...core.remedies import Remedy
from ...core.schedule import Chunks, Schedule
from ...core.schema import COLUMNS, Variable
from ...engine.bridge import check_chunks
from ...engine.labelled import Labelled
from ...engine.record import keep_recipe
from ...models.ordinary.arrays import from_each_age, in_blocks, per, refuse
from ...models.ordinary.given_ax import Ax
from ...models.ordinary.infants import Sex
from ...models.ordinary.layout import lay_out
from ...models.ordinary.table import build_columns
from .shares import GROUP, GROUP_END, OTHER_GROUP, by_age_group, groups_of_ages

_VARIABLES = COLUMNS | {
    "l": Variable("survivors", "person", ("age",)),
    "share": Variable("share of the living who are in the state", "1", ("age", "state")),
    "e_total": Variable("life expectancy", "year", ("age",)),
}
_ERROR = Variable("standard error of e, from the prevalence", "year", ("age", "state"))
#: How far printed shares may sum above 1.
_ROUNDING = 0.021


def sullivan(
    rates: Schedule,
    prevalence: xr.Dataset | xr.DataArray | None = None,
    *,
    ax: Ax | None = None,
    infant: str | None = None,
    sex: Sex = None,
    radix: Labelled = 100_000,
    open_ended: bool | None = None,
    chunks: Chunks = None,
) -> xr.Dataset:
    """Give Sullivan's expectancies: ``e(x) = sum(share * L) / l(x)``, over the ages from x on.

    Parameters
    ----------
    rates : DataArray or Dataset
        The mortality of the whole population, as for `ordinary_table`.
    prevalence : Dataset or DataArray
        The result of `prevalence`, or a DataArray of shares by ``age``, ``state`` and strata. A
        Dataset may hold ``standard_error`` or ``respondents`` beside its ``share``. Shares with no
        ``state`` are of those with a condition, and the rest are without it. Age groups may be
        wider than the rates'. The table starts at the first age that has both.

        Leave it out if `rates` is the result of `implied_prevalence`, which holds both.
    ax, infant, sex, radix, open_ended : optional
        As for `ordinary_table`.
    chunks : "auto" or mapping, optional
        Block sizes over strata, for a lazy result.

    Returns
    -------
    Dataset
        ``e``, ``T``, ``L`` and ``share`` by ``age`` and ``state``; ``l`` and the life expectancy
        ``e_total`` by ``age``. Where the prevalence has an error, ``standard_error`` is that of
        ``e``, with mortality taken as known. It allows for ages that share a group, and for the
        correlation between groups under a survey design.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import mslt_xr as mx
    >>> deaths = mx.tabulate({("alive", "dead"): 0.05}, age=[65, np.inf])
    >>> disabled = xr.DataArray([0.25], {"age": ["65+"]}, name="disabled")
    >>> mx.sullivan(deaths, disabled).e.sel(age=65).to_pandas().to_dict()
    {'disabled': 5.0, 'not disabled': 15.0}
    """
    if prevalence is None:
        if not isinstance(rates, xr.Dataset) or "share" not in rates:
            raise InputError("sullivan needs a prevalence: pass it after the rates.")
        prevalence = rates
    made = build_columns(rates, ax=ax, infant=infant, sex=sex, radix=radix, open_ended=open_ended)
    mortality = made.columns[["l", "L", "survivors"]]
    groups = by_age_group(prevalence, mortality["L"])
    group_of = groups_of_ages(groups, made.bounds)

    strata = tuple(dict.fromkeys((*mortality["survivors"].dims, *groups["share"].dims)))
    strata = tuple(dim for dim in strata if dim not in (GROUP, "state"))
    if chunks is not None:
        check_chunks(chunks, list(strata))
        mortality = mortality.map(in_blocks, args=(strata, chunks))
    shares = groups.map(in_blocks, args=(strata, chunks)).drop_vars(GROUP_END)
    columns = dict(mortality.sel(age=group_of["age"].values).data_vars)
    lived, alive = columns["L"], columns["l"]

    share = _checked(shares["share"].isel({GROUP: group_of}).drop_vars(GROUP), lived)
    columns["share"] = share
    columns["L"] = (lived * share).where(lived > 0, 0)
    columns["T"] = from_each_age(columns["L"])
    columns["e"] = per(columns["T"], alive)
    columns["e_total"] = per(from_each_age(lived), alive)
    variables = _VARIABLES
    if len(shares.data_vars) > 1:
        columns["standard_error"] = per(_variance(lived, group_of, shares) ** 0.5, alive)
        variables = variables | {"standard_error": _ERROR}

    table = lay_out(xr.Dataset(columns), made, variables, "sullivan")
    inputs = made.inputs.merge(groups.copy(deep=True), compat="override", join="exact")
    return keep_recipe(table, "sullivan", inputs, made.radix)


def _checked(share: xr.DataArray, lived: xr.DataArray) -> xr.DataArray:
    share = refuse(
        share,
        share.isnull() & (lived > 0),
        "The prevalence {place} is missing.",
        Remedy("If nobody of that age was asked, use wider age groups."),
    )
    share = refuse(
        share,
        (share < 0) | (share > 1 + 1e-9),
        "The prevalence {place} is {value}; a share lies between 0 and 1.",
        Remedy("Divide percentages by 100."),
    )
    total = share.sum("state")
    total = refuse(
        total,
        total > 1 + _ROUNDING,
        "The shares {place} sum to {value}, and a person is in one state at a time.",
        Remedy(
            "For conditions that overlap, name their dimension 'condition' in place of 'state'."
        ),
    )
    return share.where(total.notnull())  # so that a lazy result depends on that check


def _variance(lived: xr.DataArray, group_of: xr.DataArray, shares: xr.Dataset) -> xr.DataArray:
    """Give the variance of T. Ages in one group share one error, so their years add up first."""
    position = xr.DataArray(range(shares.sizes[GROUP]), {GROUP: shares[GROUP]})
    in_group = group_of == position
    used = in_group.any("age")
    years = from_each_age(lived * in_group)
    if "share_variance" in shares:
        return xr.dot(years**2, shares["share_variance"].where(used, 0), dim=GROUP)
    other = {GROUP: OTHER_GROUP}
    covariance = shares["share_covariance"].where(used & used.rename(other), 0)
    with_others = xr.dot(covariance, years.rename(other), dim=OTHER_GROUP)
    return xr.dot(years, with_others, dim=GROUP).clip(min=0)
