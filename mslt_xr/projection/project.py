"""`project`: from labelled input to a labelled projection."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..core.checks import Labels
from ..core.errors import InputError, check_choice, listing, show, warn
from ..core.remedies import Code
from ..core.schedule import Chunks, Schedule
from ..core.schema import EXACT_MODEL, MALE_SHARE
from ..engine.grid import number
from ..engine.labelled import Labelled
from ..inputs.intervals import Intervals, duration_intervals
from .arrays import (
    checked_rates,
    child_states,
    fertility_by_age,
    matched,
    with_groups,
    with_periods,
    with_states,
)
from .classical import check_classical
from .lattice import Axis, Lattice
from .result import OWN_DIMS, VARIABLES, Projection, labelled
from .setting import Setting

#: A population that stops at this age or later has probably lost its oldest.
_OLD = 70
_ALL_TIMES = Intervals(np.zeros(1), np.array([np.inf]))


def project(
    rates: Schedule,
    population: xr.DataArray,
    *,
    start: int,
    end: int,
    fertility: xr.DataArray | None = None,
    sex_ratio: float = 1.05,
    born_in: Any = None,
    migration: xr.DataArray | None = None,
    entrants: Labelled | None = None,
    by_time_in_state: bool | Iterable[float] = False,
    implied: bool = False,
    beyond: str = "error",
    open_ended: bool | None = None,
    model: str = EXACT_MODEL,
    method: str = "exponential",
    tolerance: float = 1e-4,
    variables: Iterable[str] | None = None,
    chunks: Chunks = None,
) -> xr.Dataset:
    """Run a population of all ages forward, by state and time in state.

    People are spread evenly over their age group, and move at any instant. Any input may vary by
    ``year``, ``sex`` and strata such as scenarios and draws. Lazy input stays lazy.

    Parameters
    ----------
    rates : DataArray or Dataset
        Rates, counts or a fit, by age and perhaps duration.
    population : DataArray
        People on 1 January of `start`, by ``age`` group, ``state`` and perhaps ``time_in_state``.
    start, end : int
        The first and the last year.
    fertility : DataArray, optional
        Births per person-year, by the mother's ``age`` group and perhaps ``state``. If the
        population has a dimension ``sex``, these are children of both sexes, born to its women.
        Otherwise all of them join the population, so give daughters alone.
    sex_ratio : float
        Boys born for each girl.
    born_in : state or mapping, optional
        The state that children start in, or that by the mother's state. By default the mother's.
    migration : DataArray, optional
        Net migrants a year, by ``age`` group and ``state``. Those who arrive begin a new spell.
    entrants : number, mapping or DataArray, optional
        People a year who join at the population's first age, by ``state``.
    by_time_in_state : bool or sequence of float
        Split ``population`` by time in state: at the rates' durations, or at these lower bounds.
    implied : bool
        Where the population does not give times in state, or the ages within its open group, and
        they matter, they are those that the first year's rates imply. True says that this is
        meant, and spares the warning.
    beyond : {"error", "nearest"}
        What to do in years before or after those of an input.
    open_ended : bool, optional
        Needed if the rates' last age is closed. True keeps people on its rates, and False lets
        them go, as ``aged_out``.
    model : {"continuous_time", "markov"}
        ``"markov"`` is Rogers' classical projection, in steps as wide as the age groups.
    method : {"exponential", "linear"}
        For Rogers' projection, as in `markov`. He uses ``"linear"``.
    tolerance : float
        The relative error that the exact projection may have.
    variables : sequence of str, optional
        The variables wanted. By default all that apply.
    chunks : "auto" or mapping, optional
        Give a lazy result, in blocks of strata.

    Returns
    -------
    Dataset
        ``population`` by ``year``, ``age`` and ``state``, and the flows from each year to the next,
        which are NaN in the last: ``person_years``, ``deaths``, ``moves`` by ``destination``,
        ``births`` by the mother's age and state and the child's sex, ``migration``, ``entrants``
        and ``aged_out``. Rogers' projection has no ``person_years`` or ``moves``, and has
        ``deaths`` by year alone.

    Examples
    --------
    >>> import xarray as xr
    >>> import mslt_xr as mx
    >>> rates = mx.tabulate({("alive", "dead"): 0.02}, age=[0, 50, float("inf")])
    >>> people = xr.DataArray([600, 400], {"age": ["0-49", "50+"]})
    >>> future = mx.project(rates, people, start=2025, end=2035)
    >>> round(future.population.sel(year=2035).sum().item(), 1)
    818.7
    """
    check_choice("model", model, [EXACT_MODEL, "markov"])
    check_choice("method", method, ["exponential", "linear"][: 1 + (model == "markov")])
    check_choice("value of beyond", beyond, ["error", "nearest"])
    if (
        not all(isinstance(year, int | np.integer) for year in (start, end))
        or not 0 < end - start <= 2000
    ):
        raise InputError(
            f"start is {show(start)} and end is {show(end)}.",
            "Give whole years, with end 1 to 2000 after start.",
        )
    schedule, labels, is_open = checked_rates(rates, open_ended)
    arrays, groups = {}, {}
    people = _at_start(with_states(population, "population", labels.live), start)
    people, listed = with_groups(people, "population")
    people, groups["population"] = _covering(people, listed, labels, is_open)
    arrays["population"], times_given = _with_times(people)
    arrays["rates"] = schedule

    first = groups["population"].lower[:1]
    nothing = with_states(xr.DataArray([0.0], {"age": first}), "", labels.live, common=True)
    groups["fertility"] = groups["migration"] = Intervals(first, groups["population"].upper[:1])
    arrays["fertility"] = arrays["migration"] = nothing
    arrays["entrants"] = nothing.isel(age=0, drop=True)
    if fertility is not None:
        arrays["fertility"], groups["fertility"] = fertility_by_age(fertility, labels)
        if first[0] > 0:
            raise InputError(
                f"The population starts at age {show(first[0])}, but has births.",
                "Add the younger ages, with 0 if need be.",
            )
    if migration is not None:
        arrays["migration"], own = with_groups(
            with_states(migration, "migration", labels.live), "migration"
        )
        groups["migration"] = Intervals(own.lower, own.averaged_to)
        _check_ages(
            "migration", groups["migration"], first[0], np.inf if is_open else labels.age_ends[-1]
        )
    if entrants is not None:
        arrays["entrants"] = with_states(entrants, "entrants", labels.live)
    periods = {}
    for name in ("rates", "fertility", "migration", "entrants"):
        arrays[name], periods[name] = with_periods(
            arrays[name], name, np.arange(start, end), beyond
        )
    arrays = matched(arrays, {*OWN_DIMS["rates"][1:], *OWN_DIMS["population"][1:]})
    given = {"births": fertility, "migration": migration, "entrants": entrants}
    sexes, mother, sex_shares = _sexes(arrays, given, sex_ratio)

    times_shown = _times_shown(by_time_in_state, labels)
    years = np.arange(start, end + 1)
    if model == "markov":
        years = _classical_years(years, labels, groups, len(times_shown.lower) > 1)
    lattice = _lattice(labels, groups, times_given, times_shown, is_open)
    notes = _notes_on_the_implied(lattice, listed, times_given)
    if notes and not implied:
        warn(" ".join(notes), "Give them, or pass {implied} to confirm that.", implied=True)
    if fertility is None and entrants is None:
        notes.append("Nobody is born or enters at the first age.")
    setting = Setting(
        lattice=lattice,
        years=years,
        periods=periods,
        groups=groups,
        times_given=times_given,
        times_shown=times_shown,
        is_open=is_open,
        sexes=sexes,
        mother=mother,
        sex_shares=sex_shares,
        born_in=child_states(born_in, labels.live),
        tolerance=number(tolerance, "tolerance", positive=True),
    )
    absent = [name for name, value in given.items() if value is None] + ["aged_out"] * is_open
    absent += ["person_years", "moves"] * (model == "markov")
    offered = [name for name in VARIABLES if name not in absent]
    wanted = [variables] if isinstance(variables, str) else [*dict.fromkeys(variables or offered)]
    for name in wanted:
        check_choice("variable", name, offered)
    function = Projection(setting, method if model == "markov" else None, wanted)
    result = labelled(function, arrays, chunks)
    facts = {"model": model, "method": method if model == "markov" else "exact"}
    return result.assign_attrs(facts, title="Population projection", notes=" ".join(notes))


def _at_start(people: xr.DataArray, start: int) -> xr.DataArray:
    if "year" not in people.coords:
        return people
    if start not in np.ravel(people["year"]).tolist():
        cause = (
            f"The population is that of {listing(np.ravel(people['year']))}, and start is {start}."
        )
        raise InputError(cause, "Change {start}, or drop the population's year.")
    return people.sel(year=start, drop=True) if "year" in people.dims else people.drop_vars("year")


def _check_ages(what: str, groups: Intervals, first: float, end: float) -> None:
    last = groups.lower[-1] + 1e-3 if groups.is_open else groups.upper[-1]
    if groups.lower[0] < first - 1e-6 or last > end + 1e-6:
        raise InputError(
            f"{what} has ages from {show(groups.lower[0])} to {show(groups.upper[-1])}, and only "
            f"those from {show(first)} to {show(end)} can be followed.",
            "Select those ages of it, or extend the rates and the population.",
        )


def _covering(
    people: xr.DataArray, groups: Intervals, labels: Labels, is_open: bool
) -> tuple[xr.DataArray, Intervals]:
    """Let the age groups run to the end of life, with an empty one if they stop short of it."""
    end = np.inf if is_open else labels.age_ends[-1]
    _check_ages("The population", groups, labels.ages[0], end)
    lower, upper = groups
    if upper[-1] >= end or (is_open and lower[-1] >= labels.ages[-1]):
        return people, Intervals(
            lower, np.append(upper[:-1], end if upper[-1] < np.inf else np.inf)
        )
    stops_early = len(lower) > 2 and lower[-1] >= _OLD and upper[-1] < labels.age_ends[-1]
    if stops_early and people.chunks is None:
        before, last = (people.isel(age=at).sum() for at in (-2, -1))
        if last > before / 3:
            warn(
                f"The population ends at age {show(upper[-1])}, with many in its last group.",
                "If that is open, label it like '85+'; if not, add an open group with 0.",
            )
    people = people.drop_vars([name for name, own in people.coords.items() if "age" in own.dims])
    lower, upper = np.append(lower, upper[-1]), np.append(upper, end)
    return people.pad(age=(0, 1), constant_values=0).assign_coords(age=lower), Intervals(
        lower, upper
    )


def _with_times(people: xr.DataArray) -> tuple[xr.DataArray, Intervals]:
    if "duration" in people.dims:
        people = people.rename(duration="time_in_state")
    if "time_in_state" not in people.dims:
        return people, _ALL_TIMES
    people, times = with_groups(people, "population", "time_in_state")
    return people, duration_intervals(times.lower)


def _times_shown(by_time_in_state: Any, labels: Labels) -> Intervals:
    if by_time_in_state is True and len(labels.durations) == 1:
        raise InputError(
            "The rates have no durations to split by.",
            "List the lower bounds, as in {by_time_in_state}.",
            by_time_in_state=[0, 1, 5],
        )
    if isinstance(by_time_in_state, bool):
        return duration_intervals(labels.durations) if by_time_in_state else _ALL_TIMES
    return duration_intervals(by_time_in_state)


def _sexes(
    arrays: dict[str, xr.DataArray], given: Mapping[str, Any], ratio: float
) -> tuple[list[Any], int, np.ndarray]:
    """Give the sexes that births link, the mothers' position among them, and their shares."""
    has_sex = {name: "sex" in array.dims for name, array in arrays.items()}
    for name in ("population", "migration", "entrants"):
        if any(has_sex.values()) and not has_sex[name] and given.get(name, True) is not None:
            cause = f"{name} is not by sex, unlike other input, and would count once for each sex."
            raise InputError(cause, "Give it a dimension 'sex', or select one sex throughout.")
    sexes = np.ravel(arrays["population"].coords.get("sex", [])).tolist()
    male = [MALE_SHARE.get(str(sex).lower(), 0.5) for sex in sexes]
    if given["births"] is None or (arrays["population"].sizes.get("sex", 1) == 1 and male != [1]):
        return [], 0, np.ones(1)
    if male not in ([0, 1], [1, 0]):
        cause = f"Births need women, and the population's sexes are {listing(sexes)}."
        raise InputError(
            cause,
            "Keep two, and call them 'female' and 'male', as in {}.",
            Code(".assign_coords(sex=[...])", "the file"),
        )
    weights = np.where(male, number(ratio, "sex_ratio", positive=True), 1)
    return sexes, male.index(0), weights / weights.sum()


def _classical_years(
    years: np.ndarray, labels: Labels, groups: Mapping[str, Intervals], by_time: bool
) -> np.ndarray:
    if by_time:
        raise InputError("Rogers' projection knows no time in state.", "Leave out {model}.")
    width = int(check_classical(labels, *groups.values()))
    if (len(years) - 1) % width:
        raise InputError(
            f"Rogers' projection takes steps of {width} years.",
            "Pass {end}.",
            end=int(years[-1] + (1 - len(years)) % width),
        )
    if groups["population"].lower[-1] != labels.ages[-1] or len(groups["population"].lower) < 2:
        raise InputError(
            "Rogers' projection needs the rates' last age group in the population.",
            "Regroup the ages.",
        )
    return years[::width]


def _lattice(
    labels: Labels,
    groups: Mapping[str, Intervals],
    given: Intervals,
    shown: Intervals,
    is_open: bool,
) -> Lattice:
    end = np.inf if is_open else labels.age_ends[-1]
    # The last cell is open, so it must lie beyond that in which the youngest arrive.
    ages = np.concatenate(
        [labels.ages, [end], *(bounds for own in groups.values() for bounds in own)]
    )
    if ages[np.isfinite(ages)].max() == (first := groups["population"].lower[0]):
        ages = np.append(ages, first + 1)
    durations = [*labels.durations, *shown.lower]
    if max(durations) > 0:  # otherwise the times that are given make no difference
        durations += [*given.lower]
    return Lattice(
        Axis.meeting(ages[ages <= end]), Axis.meeting(durations), labels, len(shown.lower) > 1
    )


def _notes_on_the_implied(lattice: Lattice, groups: Intervals, times: Intervals) -> list[str]:
    notes = []
    if times.lower[-1] < lattice.duration.lower[-1]:
        beyond = f" beyond {show(times.lower[-1])} years" * bool(times.lower[-1])
        notes.append(f"The population's times in state{beyond} are those that the rates imply.")
    if groups.is_open and groups.lower[-1] < lattice.labels.ages[-1]:
        notes.append(
            f"The population's ages within {show(groups.lower[-1])}+ are those that the rates "
            "imply."
        )
    return notes
