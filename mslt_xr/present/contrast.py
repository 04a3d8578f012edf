"""Gaps and ratios against a reference, with intervals and p-values."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from ..core.errors import InputError, check_choice, listing, show
from ..core.schedule import label_array
from ..core.schema import NOTE, describe
from ..fitting.intervals import DRAW, FREEDOM, interval
from ..plot.parts.data import CONTRASTED, Data, state_dim
from .years import Ages, states_to_show, years_at

TOTAL = "Total"


def contrast(
    draws: Data,
    dim: Hashable,
    *,
    reference: Any = None,
    estimate: Data | None = None,
    ratio: bool = False,
    age: Ages = None,
    level: float = 0.95,
) -> xr.Dataset:
    """Compare each group with a reference, draw by draw.

    Parameters
    ----------
    draws : Dataset or DataArray
        A table with a dimension ``draw``, whose ``e`` is compared; or any array of draws.
    dim : str
        The dimension of the groups, such as ``"sex"``.
    reference : label, optional
        The group to compare the others with. By default the first.
    estimate : Dataset or DataArray, optional
        The same from the data themselves. By default, the median of the draws.
    ratio : bool, default False
        Divide by the reference, and do not subtract it.
    age : float or list of float, optional
        For expectancies, the ages to compare at. By default, the youngest.
    level : float, default 0.95
        The confidence level.

    Returns
    -------
    Dataset
        Each group's ``value``, and its ``difference`` or ``ratio``, by ``statistic`` as from
        `interval`; and the two-sided ``p_value``, from the estimate over the draws' standard
        deviation (of logarithms, for a ratio). Expectancies gain the state ``"Total"``.
        `expectancy_table` lays it out for a paper, and `plot.contrast` draws it.

    Examples
    --------
    >>> import xarray as xr
    >>> drawn = xr.DataArray([[10, 12], [11, 14], [9, 10]], {"sex": ["M", "F"]}, ["draw", "sex"])
    >>> gap = mx.contrast(drawn, "sex").sel(sex="F")
    >>> gap.difference.sel(statistic="estimate").item(), round(gap.p_value.item(), 4)
    (2.0, 0.0455)
    """
    if not isinstance(draws, xr.Dataset | xr.DataArray) or draws.sizes.get(DRAW, 0) < 2:
        raise InputError(
            "A contrast needs two or more draws, for its interval.",
            "Make them with {draw()}, or with {draws} in {standardise()}.",
        )
    values = _values(draws, age)
    check_choice("dimension to contrast:", dim, [d for d in values.indexes if d != DRAW])
    labels = values.indexes[dim].tolist()
    reference = labels[0] if reference is None else reference
    check_choice(f"reference among the labels of {show(dim)}:", reference, labels)
    if len(labels) < 2:
        raise InputError(f"There is only one {show(dim)}: {listing(labels)}.", "Keep them all.")

    def against(own: xr.DataArray) -> xr.DataArray:
        base = own.variable[{dim: own.indexes[dim].get_loc(reference)}]
        return own / base.where(base != 0) if ratio else own - base

    point = None if estimate is None else _values(estimate, age)
    groups = interval(values, estimate=point, level=level)
    drawn: Any = against(values)
    compared = interval(drawn, estimate=None if point is None else against(point), level=level)
    middle: Any = compared.sel(statistic="estimate", drop=True)
    if ratio:
        drawn, middle = np.log(drawn.where(drawn > 0)), np.log(middle.where(middle > 0))
    spread = drawn.std(DRAW, ddof=1, skipna=False)
    distance = abs(middle) / spread.where(spread > 1e-12)
    freedom = values[DRAW].attrs.get(FREEDOM)
    p_value = 2 * (special.stdtr(freedom, -distance) if freedom else special.ndtr(-distance))

    name, units = ("ratio", "1") if ratio else ("difference", values.attrs.get("units", "1"))
    compared.attrs = describe(f"{name} against {reference}", units)
    p_value.attrs = describe("two-sided p-value", "1")
    result = xr.Dataset({"value": groups, name: compared, "p_value": p_value})
    chosen = {n: own.variable for n, own in values.coords.items() if not own.ndim}
    attrs = {
        key: draws.attrs[key] for key in ("age_bounds", "open_ended", NOTE) if key in draws.attrs
    }
    attrs |= {CONTRASTED: str(dim), "reference": str(reference), "draws": values.sizes[DRAW]}
    return result.assign_coords(chosen).assign_attrs(attrs)


def _values(table: Data, age: Ages) -> xr.DataArray:
    """Give an array as it is, and expectancies at the chosen ages with their total."""
    if isinstance(table, xr.DataArray) and table.name != "e":
        if age is not None:
            raise InputError("Ages are chosen for expectancies only.", "Select them beforehand.")
        return table.compute()
    years = years_at(table, age).compute()
    states, lacking = states_to_show(table, years)
    if (dim := state_dim(years)) not in years.dims:
        return years
    years = years.sel({dim: states})
    if lacking or len(states) < 2 or TOTAL in states:
        return years
    if np.allclose(years.sum(dim), 1):  # shares have kept the name of the years that they are of
        return years.assign_attrs(describe("share of the years", "1"))
    total = years.variable.sum(dim, skipna=False).set_dims(
        {dim: 1, **{d: n for d, n in years.sizes.items() if d != dim}}
    )
    joined = xr.Variable.concat([years.variable, total.transpose(*years.dims)], dim)
    coords = {name: own for name, own in years.coords.variables.items() if dim not in own.dims}
    coords[dim] = xr.Variable(dim, label_array([*states, TOTAL]), years[dim].attrs)
    return xr.DataArray(joined.data, coords, years.dims, years.name, years.attrs)
