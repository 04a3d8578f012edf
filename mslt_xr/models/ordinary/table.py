"""The public call, and the table's columns."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from ...core.checks import Labels
from ...core.errors import InputError, check_choice, listing, show
from ...core.remedies import Code
from ...core.schedule import Chunks, Schedule, standardise, strata_of
from ...core.schema import COLUMNS, Variable
from ...engine.bridge import check_chunks
from ...engine.grid import make_grid
from ...engine.labelled import Labelled, radix_by_origin
from ...engine.record import keep_recipe
from .arrays import from_each_age, in_blocks, per
from .decrements import (
    Decrements,
    Intervals,
    checked_risks,
    from_probabilities,
    from_rates,
    survivors,
)
from .given_ax import Ax, given_ax
from .infants import Sex, with_infant_rule
from .layout import Ordinary, lay_out

_BY_CAUSE = ("age", "destination")
_VARIABLES = COLUMNS | {
    "d": Variable("deaths in the interval", "person", _BY_CAUSE),
    "q": Variable("probability of dying in the interval", "1", _BY_CAUSE),
    "death_rate": Variable("deaths per person-year in the interval", "1/year", _BY_CAUSE),
    "ax": Variable("mean years lived in the interval by those who die in it", "year", ("age",)),
}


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
    columns = dict(made.columns.data_vars)
    for name in "lL":
        columns[name] = columns[name].expand_dims(state=made.inputs["origin"].values)
    columns["T"] = from_each_age(columns["L"])
    columns["e"] = per(columns["T"], columns["l"])
    table = lay_out(xr.Dataset(columns), made, _VARIABLES, "ordinary")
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
    if isinstance(ax, str):
        check_choice("rule for ax", ax, ["midpoint", "constant"])
    if sex is not None and infant is None:
        raise InputError(
            "The sex only chooses the infant rule.", "Pass {infant} too.", infant="andreev_kingkade"
        )
    people = radix_by_origin(radix, schedule, fill=True)
    given = given_ax(rates, schedule, ax)
    inputs = schedule.to_dataset() if given is None else schedule.to_dataset().assign(ax=given)
    strata = tuple(dict.fromkeys((*strata_of(schedule), *strata_of(inputs), *strata_of(people))))
    check_chunks(chunks or "auto", list(strata))

    risks = checked_risks(in_blocks(schedule, strata, chunks), labels.probability)
    total = risks.sum("destination", skipna=False)
    years = intervals.width * np.nan if given is None else in_blocks(given, strata, chunks)
    rule = ax if isinstance(ax, str) else None
    if rule is not None:
        years = years.where(intervals.is_open)
    if infant is not None:
        years = with_infant_rule(years, total, bounds[1:], infant, sex, labels.probability)
    bare_rates = given is None and infant is None and not labels.probability
    method = rule or ("constant" if bare_rates else "a(x)")
    if method != "constant":
        years = years.where(years.notnull() | intervals.is_open, intervals.width / 2)

    convert = from_probabilities if labels.probability else from_rates
    start = in_blocks(people.isel(origin=0, drop=True), strata, chunks)
    columns = _columns(start, risks, convert(total, years, intervals), intervals.width)
    if isinstance(sex, Mapping):
        sex = {str(label): meaning for label, meaning in sex.items()}
    options = {"ax": rule, "infant": infant, "sex": sex, "open_ended": open_ended}
    return Ordinary(columns, bounds, method, inputs, people, options)


def _columns(
    radix: xr.DataArray, risks: xr.DataArray, decrements: Decrements, width: xr.DataArray
) -> xr.Dataset:
    q, ax = decrements
    total = risks.sum("destination", skipna=False)
    l = radix * survivors(q, total.isnull())
    years_each = width * (1 - q) + ax * q
    q_by_cause = q * risks / total.where(total > 0, 1)

    def of_the_living(each: xr.DataArray) -> xr.DataArray:
        return (l * each).where(l > 0, 0)

    columns = {
        "l": l,
        "L": of_the_living(years_each),
        "d": of_the_living(q_by_cause),
        "q": q_by_cause,
        "death_rate": per(q_by_cause, years_each),
        "ax": ax,
        "survivors": of_the_living(1 - q).isel(age=-1, drop=True),
    }
    return xr.Dataset(columns)


def _check_ordinary(labels: Labels) -> None:
    if len(labels.live) > 1 or len(labels.durations) > 1 or labels.select:
        has = f"the live states {listing(labels.live)}" if len(labels.live) > 1 else "durations"
        raise InputError(
            f"An ordinary table needs one live state and risks by age alone, and this schedule "
            f"has {has}.",
            "For the mortality that it implies, pass {} in its place.",
            Code("implied_prevalence(rates, radix=...)"),
        )
    if len(labels.states) == 1:
        raise InputError(
            f"Nobody leaves {show(labels.live[0])}.", "Add a destination such as 'dead'."
        )


def _intervals(
    schedule: xr.DataArray, labels: Labels, open_ended: bool | None
) -> tuple[Intervals, np.ndarray]:
    grid = make_grid(labels, None, open_ended)
    if grid.steps > len(labels.ages) - (grid.open_width is not None):
        raise InputError(
            "These probabilities cover a shorter step than their age intervals, and an ordinary "
            "table has one q for each interval.",
            "Convert them with {to_rates()} first.",
        )
    widths, bounds = grid.widths, np.append(labels.ages, grid.bounds[-1])
    if grid.open_width is not None:
        widths, bounds[-1] = np.append(widths, float(grid.open_width)), np.inf
    by_age = {"age": schedule["age"].variable}
    width = xr.DataArray(widths, by_age, "age")
    return Intervals(width, xr.DataArray(np.isinf(bounds[1:]), by_age, "age")), bounds
