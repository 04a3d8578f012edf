"""The readers of populations and of fertility, which share the layouts of the other tables."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...core.errors import InputError, first_bad, in_stratum, listing, show
from ...core.remedies import Remedy
from ...core.schedule import label_array
from ...core.schema import AGE_END, COORDINATES, describe
from ..sheets.accounting import report_units, showing_layout
from ..sheets.file_formats import Source
from ..sheets.headers import Columns, key, words_of
from ..sheets.table import Table, read_table
from ..sheets.units import unit_in, without_unit
from . import moves
from .across import roles_across
from .dimensions import Axis, age_axis, duration_axis, has_age
from .header_words import spare
from .readers import RESTATE
from .roles import STATED_UNIT, Role, melt, stated_roles
from .strata import strata_axes
from .time_columns import ages_in_row_names, find_times, find_width
from .units import check_per
from .validation import check_cells

_PEOPLE = re.compile(
    r"(mid ?year )?pop(ulation)?( total| estimate)?|persons|people|count|number|n|women|"
    r"entrants|exposure|(net )?migra(tion|nts)"
)
_FERTILITY = re.compile(r"(age specific )?(fertility|birth)( rates?)?|asfr|n?fx|rate")
_BIRTHS = re.compile(r"(live )?births")
_TOTALS = {*moves.TOTALS, "all", "both", "bothsexes", "t", "allages"}
_SYNONYMS = {
    name: words
    for name, words in moves.SYNONYMS.items()
    if re.match("age|duration|origin|value", name)
}
_SYNONYMS["age"] += ("age of mother", "mother's age", "maternal age")
_SYNONYMS["value"] = ("obs value",)
#: Fertility above this many births a woman-year is per 1000.
_MOST_BIRTHS = 1


def read_population(
    source: Source,
    *,
    columns: Columns | None = None,
    across: str | None = None,
    per: float | None = None,
    header: int | Sequence[int] | None = None,
    rows: tuple[int, int] | None = None,
    skip: Mapping[Any, Any] | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> xr.DataArray:
    """Read numbers of people, or of net migrants, by age group.

    The columns are ``age`` and ``population``, and perhaps ``state``, ``time_in_state`` and strata.
    Sexes, years, ages or states may run across the page. A total of ages, sexes or states is
    checked against its parts, and left out.

    Parameters
    ----------
    source, columns, across, header, rows, skip, sheet, decimal, encoding
        As for `read_rates`.
    per : float, optional
        The people that each unit stands for: 1000 for thousands. By default, what the header or the
        title says, or else 1.

    Returns
    -------
    xarray.DataArray
        ``population``, over ``(*strata, age, [time_in_state], [state])``, for `project`.

    Examples
    --------
    >>> import io
    >>> import mslt_xr as mx
    >>> text = "Population in thousands\\nAge,Female,Male,Total\\n0-64,40,41,81\\n65+,11,8,19"
    >>> mx.read_population(io.StringIO(text)).sum("age").values.tolist()
    [51000.0, 49000.0]
    """
    return _read(**locals(), name="population")


def read_fertility(
    source: Source,
    *,
    columns: Columns | None = None,
    across: str | None = None,
    per: float | None = None,
    header: int | Sequence[int] | None = None,
    rows: tuple[int, int] | None = None,
    skip: Mapping[Any, Any] | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> xr.DataArray:
    """Read births per woman-year, by the mother's age group.

    The columns are ``age`` and ``fertility`` (or ``ASFR``), or ``births`` beside ``population``,
    laid out as for `read_population`.

    Parameters
    ----------
    source, columns, across, header, rows, skip, sheet, decimal, encoding
        As for `read_rates`.
    per : float, optional
        The women that the rates are per, such as 1000. By default, what the header or the title
        says, or else 1.

    Returns
    -------
    xarray.DataArray
        ``fertility``, over ``(*strata, age, [state])``, for `project` and `stable_population`.

    Examples
    --------
    >>> import io
    >>> import mslt_xr as mx
    >>> text = "age,ASFR per 1000\\n20-29,90\\n30-39,70"
    >>> mx.read_fertility(io.StringIO(text)).values.tolist()
    [0.09, 0.07]
    """
    return _read(**locals(), name="fertility")


def _read(
    source: Source,
    name: str,
    across: str | None,
    per: float | None,
    columns: Columns | None,
    **options: Any,
) -> xr.DataArray:
    check_per(per)
    ours = {"state": "origin", "time_in_state": "duration"}
    columns = {header: role and ours.get(role, role) for header, role in (columns or {}).items()}
    table = read_table(source, _SYNONYMS, columns=columns, repeats=True, **options)
    with showing_layout(table, RESTATE):
        table = _lengthen(table, name, ours.get(across or "", across))
        if "value" not in table:
            cause = f"it has no column of {name}; it has {listing(table.headers.values(), 30)}."
            remedy = "Name it with {columns}, or say what is across the page, as in {across}."
            raise InputError(cause, remedy, columns={"its header": name}, across="state")
        values = table.numbers("value") * _factor(table, "value", name, per)
        if "women" in table:
            women = table.numbers("women") * (table.unit_of("women").scale or 1)
            table.refuse((women <= 0) & (values > 0), "women", "cannot have had births.")
            values = values / np.where(women == 0, 1, women)
        is_net = (
            "migra" in f"{table.headers['value']} {table.title}".lower()
            or "migration" in columns.values()
        )
        table.refuse(
            np.isinf(values) | ((values < 0) & (not is_net)),
            "value",
            "must be finite and cannot be negative.",
            "If these are net migrants, name the column 'migration'.",
        )
        if name == "fertility":
            table.refuse(
                values > _MOST_BIRTHS,
                "value",
                "is more births than a woman has in a year.",
                "If they are per 1000, pass {per}.",
                per=1000,
            )
        return _place(*_without_totals(table, values, name == "population"), name)


def _lengthen(table: Table, name: str, across: str | None) -> Table:
    """Name the column of values ``value``, and that of any births' mothers ``women``."""
    table, roles = stated_roles(table)
    table = find_width(ages_in_row_names(find_times(table)))
    named = _of_values(table)
    if not roles and "value" not in table and not set(map(key, named.values())) - {"women"}:
        # Beside origins, the headers of other tables would be destinations.
        roles = roles_across(table.without(*table.known & {"origin"}), across)
        if len({role.name for role in roles.values()}) == 1:
            roles = {column: Role("value", role.labels) for column, role in roles.items()}
    table = melt(table, roles)
    named = _of_values(table)
    if (
        name == "fertility"
        and "fertility" not in named
        and {"births", "population"} <= named.keys()
    ):
        table = table.renamed(named.pop("population"), "women")
        table.use("women", "the women who had the births")
        name = "births"
    if name in named and "value" not in table:
        table = table.renamed(named.pop(name), "value")
    for column in named.values():
        table.use(column, "not needed")
    return table.without(*(column for column in named.values() if column in table))


def _of_values(table: Table) -> dict[str, str]:
    """Find the columns of the population, of fertility and of births."""
    patterns = {"population": _PEOPLE, "fertility": _FERTILITY, "births": _BIRTHS}
    found: dict[str, str] = {}
    for column in [*table.chosen, *table.known & {"exposure", "rate"}, *spare(table)]:
        for kind, pattern in patterns.items():
            if pattern.fullmatch(words_of(without_unit(column))) and table.holds_figures(column):
                found.setdefault(kind, column)
    return found


def _factor(table: Table, column: str, name: str, per: float | None) -> float:
    """Give what turns the values into people, or into births a woman."""
    table.use(column, "values")
    is_rate = name == "fertility" and "women" not in table
    scale = per or table.unit_of(column).scale
    if per is None and STATED_UNIT not in table.uses:
        said = unit_in(table.title).scale if "women" not in table else None
        if is_rate and not np.nanmax(table.numbers(column)) > _MOST_BIRTHS:
            said = None
        scale = scale or said
        way = Remedy("Give their unit with {per}, which is 1 if they stand as they are.")
        timed = {name.partition("_")[2] for name in table.known}
        report_units(table, {scale or 1, *timed}, way, [column])
    return (scale or 1) ** (-1 if is_rate else 1)


def _without_totals(table: Table, values: np.ndarray, add_up: bool) -> tuple[Table, np.ndarray]:
    """Leave out the totals of ages, sexes and states. If they should `add_up`, see that they do."""
    totals = {}
    for column in [name for name in table.cells if key(name) in ("age", "origin", "sex", "gender")]:
        labels = table.labels(column)
        is_total = np.array([*(key(label) in _TOTALS for label in labels.categories), False])
        if len(labels.categories) > 1 + (column != "age"):
            totals[column] = is_total[labels.codes]
    kinds = sum((own * 2**at for at, own in enumerate(totals.values())), np.zeros(len(table)))
    parts = np.nansum(values[kinds == 0])
    for kind in np.unique(kinds[kinds > 0]) if add_up else ():
        if abs((stated := np.nansum(values[kinds == kind])) - parts) > 0.005 * abs(parts):
            table.warn(
                f"the totals, such as that on {table.line((kinds == kind).argmax())}, add up to "
                f"{show(stated)}, and their parts to {show(parts)}.",
                "The parts are used. Look for one that is missing or counted twice.",
            )
            break
    return table.only_rows(kinds == 0), values[kinds == 0]


def _place(table: Table, values: np.ndarray, name: str) -> xr.DataArray:
    """Put each value in its cell."""
    if not has_age(table) and "entrants" not in table.headers["value"].lower():
        table.need("age")
    axes = [age := age_axis(table)]
    table.refuse(age.codes < 0, "age", "must give an age.", "Leave its rows out with {skip}.")
    if (times := duration_axis(table)) is not None:
        axes.append(times._replace(name="time_in_state", codes=times.codes.clip(min=0)))
    if "origin" in table:
        table.use("origin", "state")
        states = table.labels("origin")
        table.refuse(states.codes < 0, "origin", "must name a state.", "Fill it in.")
        if alike := moves.twins(states.categories.tolist()):
            raise InputError(f"it has the states {alike}", moves.WRITE_ALIKE)
        axes.append(Axis("state", label_array(states.categories.tolist()), states.codes))
    part = moves.Part("value", np.empty(0), np.empty(0))
    axes = (
        strata_axes(table, moves.Moves("long", [], [part], []), [own.codes for own in axes]) + axes
    )
    shape = tuple(len(axis.labels) for axis in axes)
    check_cells(table.name, {axis.name: size for axis, size in zip(axes, shape, strict=True)})
    cells = np.ravel_multi_index([axis.codes for axis in axes], shape)
    table.refuse(
        pd.Index(cells).duplicated(),
        "value",
        "is the second for its cell.",
        "Remove one, or name the column that tells them apart with {columns}.",
    )
    # Nobody may be of some age, state and time in state, but every age of a stratum needs a row.
    result = np.zeros(shape)
    result.flat[cells] = values
    listed = np.zeros(shape, dtype=bool)
    listed.flat[cells] = True
    at_age = [axis.name for axis in axes].index("age")
    lacking = ~listed.any(axis=tuple(range(at_age + 1, len(shape))))
    table.refuse(np.isnan(values), "value", "is no number.", "Supply it, with 0 if that is meant.")
    if (first := first_bad(lacking)) is not None:
        place = zip(axes, np.unravel_index(first, lacking.shape), strict=False)
        cell = in_stratum({axis.name: axis.labels[at] for axis, at in place})
        cause = f"it has no row for a cell{cell}."
        raise InputError(cause, "Supply it, or leave its stratum out with {skip}.")
    coords = {axis.name: (axis.name, axis.labels, COORDINATES.get(axis.name)) for axis in axes}
    units = (
        describe("population", "person")
        if name == "population"
        else describe("births per person-year", "1/year")
    )
    array = xr.DataArray(result, dims=list(coords), name=name, attrs=units).assign_coords(coords)
    if not has_age(table):
        return array.isel(age=0, drop=True)
    return array.assign_coords({AGE_END: ("age", age.ends, COORDINATES[AGE_END])})
