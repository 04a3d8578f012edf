"""The public call, and the table's columns."""

import json
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ... import __version__
from ...core.checks import Labels
from ...core.errors import InputError, check_choice, listing, show
from ...core.schedule import Chunks, Schedule, coordinates, label_array, standardise, strata_of
from ...core.schema import COLUMNS, Variable, describe
from ...engine.bridge import check_chunks
from ...engine.grid import make_grid
from ...engine.labelled import Labelled, radix_by_origin
from ...engine.record import keep_recipe
from .arrays import from_each_age, in_blocks, per
from .decrements import Intervals, checked_risks, from_probabilities, from_rates, survivors
from .given_ax import Ax, given_ax
from .infants import Sex, with_infant_rule

_BY_CAUSE = ("age", "destination")
_VARIABLES = COLUMNS | {
    "d": Variable("deaths in the interval", "person", _BY_CAUSE),
    "q": Variable("probability of dying in the interval", "1", _BY_CAUSE),
    "death_rate": Variable("deaths per person-year in the interval", "1/year", _BY_CAUSE),
    "ax": Variable("mean years lived in the interval by those who die in it", "year", ("age",)),
}


class Ordinary(NamedTuple):
    """An ordinary table's columns, with a row for each interval, and what it was made from."""

    columns: xr.Dataset
    bounds: np.ndarray  # every bound of age; the last is inf if the table is open
    inputs: xr.Dataset
    radix: xr.DataArray
    options: dict[str, Any]


def ordinary_table(
    rates: Schedule,
    *,
    ax: Ax | None = None,
    infant: str | None = None,
    sex: Sex = None,
    radix: Labelled = 100_000,
    open_ended: bool | None = None,
    chunks: Chunks = None,
) -> xr.Dataset:
    """Build an ordinary or multiple-decrement life table, as statistical offices do.

    In an interval of n years, ``q = n m / (1 + (n - a) m)`` and ``L = n l - (n - a) d``, where a(x)
    is the mean years lived in it by those who die in it. In an open last interval ``L = l / m``.

    Parameters
    ----------
    rates : DataArray or Dataset
        Rates, probabilities or counts by age, with one live state. Each absorbing state is a cause.
    ax : {"midpoint", "constant"}, float, sequence, mapping or DataArray, optional
        a(x) in years, for some or all ages; or half of each interval; or what a constant rate
        implies. By default it is the schedule's coordinate ``ax``, which the readers take from the
        file. Ages that are left without a value take the midpoint. With no value at any age, and no
        `infant` rule, rates are constant, as in `markov`.
    infant : {"andreev_kingkade", "coale_demeny"}, optional
        The rule that sets a(0), and a(1-4) if that is an interval, in place of any other value.
    sex : {"female", "male", "both"} or mapping, optional
        Whose infant rule to use, or what the labels of the coordinate ``sex`` mean. Labels such as
        ``"F"`` and ``"men"`` need no explaining. For both sexes, the two rules are averaged.
    radix : float or DataArray
        The number alive at the first age.
    open_ended, chunks
        As for `markov`.

    Returns
    -------
    Dataset
        ``l``, ``L``, ``T`` and ``e`` by ``age`` and the one ``state``, as from `cohort`; ``d``,
        ``q`` and ``death_rate`` by ``age`` and ``destination``, the cause; and the ``ax`` that was
        used. A closed table ends with a row for its last bound, which has only survivors.

    Examples
    --------
    >>> import io
    >>> import mslt_xr as mx
    >>> text = "age,origin,destination,rate\\n0,alive,dead,0.1\\n1+,alive,dead,0.5"
    >>> table = mx.ordinary_table(mx.read_rates(io.StringIO(text)), ax={0: 0.2})
    >>> table.l.sel(state="alive").values.round().tolist()
    [100000.0, 90741.0]
    """
    made = build_columns(rates, ax, infant, sex, radix, open_ended, chunks)
    columns = made.columns
    living = {name: columns[name].expand_dims(state=made.inputs["origin"].values) for name in "lL"}
    columns = columns.assign(living)
    columns["T"] = from_each_age(columns["L"])
    columns["e"] = per(columns["T"], columns["l"])
    states = made.inputs["destination"].values.tolist()
    table = finish(columns, made, _VARIABLES, "ordinary", states)
    return keep_recipe(table, "ordinary_table", made.inputs, made.radix)


def build_columns(
    rates: Schedule,
    ax: Ax | None = None,
    infant: str | None = None,
    sex: Sex = None,
    radix: Labelled = 100_000,
    open_ended: bool | None = None,
    chunks: Chunks = None,
) -> Ordinary:
    """Give ``l``, ``L``, ``d``, ``q``, ``death_rate``, ``ax`` and the last ``survivors``."""
    schedule = standardise(rates, copy=True)
    labels = Labels.of(schedule)
    _check_ordinary(labels)
    intervals, bounds = _intervals(schedule, labels, open_ended)
    rule = ax if isinstance(ax, str) else None
    if rule is not None:
        check_choice("rule for ax", rule, ["midpoint", "constant"])
    if sex is not None and infant is None:
        raise InputError('sex= only chooses the infant rule. Pass infant="andreev_kingkade" too.')
    people = radix_by_origin(radix, schedule, fill=True)
    given = given_ax(rates, schedule, ax)
    inputs = schedule.to_dataset() if given is None else schedule.to_dataset().assign(ax=given)
    strata = tuple(dict.fromkeys((*strata_of(schedule), *strata_of(inputs), *strata_of(people))))
    check_chunks(chunks or "auto", list(strata))

    risks = checked_risks(in_blocks(schedule, strata, chunks), labels.probability)
    total = risks.sum("destination", skipna=False)
    years = intervals.width * np.nan if given is None else in_blocks(given, strata, chunks)
    if rule is not None:
        years = years.where(intervals.is_open)
    if infant is not None:
        years = with_infant_rule(years, total, bounds[1:], infant, sex, labels.probability)
    constant_by_default = given is None and infant is None and not labels.probability
    if rule == "midpoint" or (rule is None and not constant_by_default):
        years = years.where(years.notnull() | intervals.is_open, intervals.width / 2)

    convert = from_probabilities if labels.probability else from_rates
    q, years = convert(total, years, intervals)
    start = in_blocks(people.isel(origin=0, drop=True), strata, chunks)
    l = start * survivors(q, total.isnull())
    years_each = intervals.width * (1 - q) + years * q
    q_by_cause = q * risks / total.where(total > 0, 1)
    columns = {
        "l": l,
        "L": (l * years_each).where(l > 0, 0),
        "d": (l * q_by_cause).where(l > 0, 0),
        "q": q_by_cause,
        "death_rate": per(q_by_cause, years_each),
        "ax": years,
        "survivors": (l * (1 - q)).where(l > 0, 0).isel(age=-1, drop=True),
    }
    if isinstance(sex, Mapping):
        sex = {str(label): meaning for label, meaning in sex.items()}
    options = {"ax": rule, "infant": infant, "sex": sex, "open_ended": open_ended}
    return Ordinary(xr.Dataset(columns), bounds, inputs, people, options)


def finish(
    columns: xr.Dataset,
    made: Ordinary,
    variables: dict[str, Variable],
    model: str,
    states: list[Any],
) -> xr.Dataset:
    """Lay columns out as `cohort` does, with every stratum in each, and set the attributes."""
    is_open = bool(np.isinf(made.bounds[-1]))
    ages = made.bounds[np.isfinite(made.bounds) & (made.bounds >= columns["age"].values[0])]
    own = {"age": ("age", ages)}
    for dim in {"state", "destination"} & {dim for v in variables.values() for dim in v.dims}:
        own[dim] = (dim, label_array(columns[dim].values.tolist()))
    strata: dict[Hashable, int] = {
        dim: columns.sizes[dim]
        for source in (made.inputs[next(iter(made.inputs))], columns)
        for dim in strata_of(source)
        if dim != "state"
    }

    arrays = {}
    for name, variable in variables.items():
        column = columns[name]
        if not is_open:
            alive = columns["survivors"]
            last = {
                "l": alive,
                "T": 0,
                "e": per(0 * alive, alive),
                "e_total": per(0 * alive, alive),
            }
            column = column.reindex(age=ages)
            column = column.where(column["age"] < ages[-1], last.get(name, np.nan))
        sizes = strata | {dim: len(own[dim][1]) for dim in variable.dims}
        values = column.variable.set_dims(sizes).data
        attributes = describe(variable.long_name, variable.units)
        arrays[name] = xr.Variable(tuple(sizes), values.copy(), attributes)

    table = xr.Dataset(arrays, coordinates(own, columns.drop_vars("state")))
    given = {name: value for name, value in made.options.items() if value is not None}
    table.attrs = {
        "model": model,
        "method": made.options["ax"] or "a(x)",
        "options": json.dumps(given, default=bool),
        "states": json.dumps(states, default=str),
        "age_bounds": json.dumps(ages.tolist()),
        "open_ended": int(is_open),
        "mslt_xr_version": __version__,
    }
    return table


def _check_ordinary(labels: Labels) -> None:
    if len(labels.live) > 1 or len(labels.durations) > 1 or labels.select:
        has = f"the live states {listing(labels.live)}" if len(labels.live) > 1 else "durations"
        raise InputError(
            f"An ordinary table needs one live state and risks by age alone, and this schedule "
            f"has {has}. For the mortality that it implies, pass "
            "implied_prevalence(rates, radix=...) in its place."
        )
    if len(labels.states) == 1:
        raise InputError(f"Nobody leaves {show(labels.live[0])}. Add a destination such as 'dead'.")


def _intervals(
    schedule: xr.DataArray, labels: Labels, open_ended: bool | None
) -> tuple[Intervals, np.ndarray]:
    grid = make_grid(labels, None, open_ended)
    if grid.steps > len(labels.ages) - (grid.open_width is not None):
        raise InputError(
            "These probabilities cover a shorter step than their age intervals, and an ordinary "
            "table has one q for each interval. Convert them with to_rates first."
        )
    widths, bounds = grid.widths, np.append(labels.ages, grid.bounds[-1])
    if grid.open_width is not None:
        widths, bounds[-1] = np.append(widths, float(grid.open_width)), np.inf
    by_age = {"age": schedule["age"].variable}
    width = xr.DataArray(widths, by_age, "age")
    return Intervals(width, xr.DataArray(np.isinf(bounds[1:]), by_age, "age")), bounds
