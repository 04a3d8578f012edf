"""The flat input vectors of Calhoun's program DDMSLT (his sections 3 and 4)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...core.bounds import MAX_AGE, exact
from ...core.errors import InputError, check_choice, first_bad, listing, show
from ...core.schedule import MAX_STATES, Schedule
from ..sheets.file_formats import Source, decode, fetch, placed
from ..sheets.table import Table
from .dimensions import MAX_INTERVALS
from .place_counts import assemble_counts
from .place_values import Stated, assemble_schedule
from .roles import STATED_UNIT
from .validation import check_cells

_VALUES = {1: "events", 2: "rate", 3: "probability"}


def read_ddmslt(
    transitions: Source | None,
    mortality: Source,
    population: Source | None = None,
    *,
    n1: int,
    n2: int,
    a1: float,
    a2: float,
    u: float,
    width: float,
    data: int,
    deaths: int,
    states: Sequence[Any] | None = None,
) -> Schedule:
    """Read the input vectors of Calhoun's DDMSLT from text files.

    A file holds numbers with spaces or line breaks between them, and may start with the name
    of its variable. The parameters have DDMSLT's names and codes. docs/ddmslt.md gives the order
    of the numbers, and shows where ``mask``, ``radix`` and ``last`` go.

    Parameters
    ----------
    transitions : path, buffer or None
        DDMSLT's ``m``, ``mr`` or ``mp``. None if there is only one live state.
    mortality : path or buffer
        Its ``d``, ``dr`` or ``dp``.
    population : path or buffer, optional
        Its ``p``, taken as person-years. Given if, and only if, ``data=1``.
    n1, n2 : int
        The numbers of states whose moves depend on age alone, and on age and duration.
    a1, a2 : float
        The first age, and the end of the last age group.
    u : float
        The start of the open duration category, in years; `a2` if there is none.
    width : float
        The width of the age groups and duration categories, in years.
    data : {1, 2, 3}
        Totals, rates or probabilities.
    deaths : {1, 2, 3}
        Mortality by age, by state and age, or by state, age and duration.
    states : sequence, optional
        Labels for the ``n1 + n2`` live states and then death. By default 1, 2, ...

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        What `read_counts`, `read_rates` or `read_probabilities` gives, according to `data`.

    Examples
    --------
    >>> from io import StringIO
    >>> import mslt_xr as mx
    >>> rates = mx.read_ddmslt(
    ...     StringIO("0.1 0.2   0.3 0.4 0.5"), StringIO("0.01 0.02"),
    ...     n1=1, n2=1, a1=20, a2=22, u=22, width=1, data=2, deaths=1,
    ...     states=["single", "married", "dead"],
    ... )
    >>> rates.sel(origin="married", destination="single").values.tolist()
    [[0.3, nan], [0.4, 0.5]]
    """
    check_choice("value of data", data, _VALUES)
    check_choice("value of deaths", deaths, (1, 2, 3))
    if (population is not None) != (data == 1):
        raise InputError("A population file goes with data=1 (totals), and only with that.")
    labels = _states(n1, n2, states)
    *live, dead = labels
    plain, timed = live[:n1], live[n1:]
    by_age, by_duration = _cells(a1, a2, u, width, len(live), bool(n2))

    def block(origin: Any, destination: Any, durations: bool) -> tuple[Any, Any, pd.DataFrame]:
        return origin, destination, by_duration if durations else by_age

    order = [(plain, plain), (plain, timed), (timed, timed), (timed, plain)]
    moves = [block(i, j, i in timed) for old, new in order for i in old for j in new if i != j]
    dying = [block(state, dead, deaths == 3 and state in timed) for state in live]
    if deaths == 1 and len(live) > 1:
        dying = [block("all", dead, False)]
    value = _VALUES[data]
    vectors = [("transitions", transitions, moves, value), ("mortality", mortality, dying, value)]
    if data == 1:
        at_risk = [block(state, None, state in timed) for state in live]
        vectors.insert(0, ("population", population, at_risk, "exposure"))
    rows = pd.concat([part for vector in vectors for part in _read_vector(*vector)])
    if not n2:
        rows = rows.drop(columns="duration")
    table = Table("The DDMSLT input", rows, known=frozenset(rows.columns), unit="at")
    table.uses[STATED_UNIT] = "those of DDMSLT"
    with placed(table.name):
        if data == 1:
            return assemble_counts(table, "error")
        return assemble_schedule(table, value, "error", Stated())


def _states(n1: int, n2: int, states: Sequence[Any] | None) -> list[Any]:
    whole = all(isinstance(n, int | np.integer) and n >= 0 for n in (n1, n2))
    if not whole or not 0 < n1 + n2 < MAX_STATES:
        cause = f"n1={show(n1)} and n2={show(n2)} count live states."
        remedy = "Give whole numbers that add up to between 1 and {}."
        raise InputError(cause, remedy, MAX_STATES - 1)
    labels = list(range(1, n1 + n2 + 2) if states is None else states)
    if not len(labels) == len({str(label).casefold() for label in labels}) == n1 + n2 + 1:
        cause = f"states lists {listing(labels)}."
        remedy = "Give {} different labels: the {} live states in DDMSLT's order, then death."
        raise InputError(cause, remedy, n1 + n2 + 1, n1 + n2)
    return labels


def _cells(
    a1: float, a2: float, u: float, width: float, live: int, timed: bool
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give the cells of a vector by age, and of one by age and duration, in DDMSLT's order."""
    if not (0 <= a1 < a2 <= MAX_AGE and (a2 - a1) / MAX_INTERVALS <= width < math.inf and u >= 0):
        raise InputError(
            f"a1={show(a1)}, a2={show(a2)}, u={show(u)} and width={show(width)} must be years.",
            "Keep 0 <= a1 < a2 <= {} and u >= 0, with at most {} age groups.",
            MAX_AGE,
            MAX_INTERVALS,
        )
    step, span = exact(width), exact(a2) - exact(a1)
    ages, closed = span / step, min(exact(min(u, a2)), span) / step
    if ages.denominator != 1 or closed.denominator != 1:
        raise InputError(
            f"a2 - a1 = {show(a2 - a1)} and u = {show(u)} must be multiples of width = "
            f"{show(width)}.",
            "All are in years, not numbers of categories.",
        )
    durations = int(min(closed + 1, ages)) if timed else 1
    sizes = {"age": int(ages), "duration": durations, "origin": live, "destination": live + 1}
    check_cells("The DDMSLT input", sizes)
    years = np.array([float(k * step) for k in range(int(ages))])
    bounds = np.array([float(exact(a1) + k * step) for k in range(int(ages) + 1)])
    # The k-th age group holds the first k duration categories.
    age, duration = np.tril_indices(int(ages), m=durations)
    return (
        pd.DataFrame({"age": bounds[:-1], "age_end": bounds[1:], "duration": np.nan}),
        pd.DataFrame({"age": bounds[age], "age_end": bounds[age + 1], "duration": years[duration]}),
    )


def _read_vector(
    role: str, source: Source | None, blocks: list[tuple[Any, Any, pd.DataFrame]], column: str
) -> list[pd.DataFrame]:
    """Give a file's numbers as rows of the long layout, indexed by their file and line."""
    name, text = f"the {role}", ""
    if source is not None:
        contents = fetch(source)
        name = name if contents.name == "the buffer" else contents.name
        if contents.format != "text" or (b"\0\0\0\0" in contents.data[:4096]):
            raise InputError(
                "it is not a text file.", "Print a GAUSS data file as text first.", place=name
            )
        with placed(name):
            text = decode(contents)
    words = pd.Series(text.split("\n"), index=range(1, text.count("\n") + 2))
    words = words.str.split().explode().dropna().astype(str)
    if len(words) and words.iloc[0].isidentifier():
        words = words.iloc[1:]
    table = Table(name, words.to_frame(column), unit="line", decimal=".")
    values = table.numbers(column, grouping=False)
    most = 1 if column == "probability" else np.finfo(float).max
    rule = ("lie between 0 and 1.", "Check {data}.") if most == 1 else ("be a number, 0 or more.",)
    if (at := first_bad(~((values >= 0) & (values <= most)))) is not None:
        raise table.error(at, f"{show(words.iloc[at])} must {rule[0]}", *rule[1:])
    if len(values) != (expected := sum(len(cells) for *_, cells in blocks)):
        raise InputError(
            f"There are {len(values)} numbers in {name}, where the parameters call for {expected}.",
            "Check n1, n2, a1, a2, u, width and deaths, and the order of the files.",
        )
    if not blocks:
        return []
    rows = pd.concat([cells.assign(origin=i, destination=j) for i, j, cells in blocks])
    places = [f"{name}, line {line}" for line in words.index]
    return [rows.assign(**{column: values}).set_axis(places)]
