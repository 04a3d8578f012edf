"""The public call, and the joining of each move's means into a schedule."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ...core.errors import InputError, show, warn_of_accuracy
from ...core.memory import check_fits
from ...core.remedies import Code
from ...core.schedule import Schedule, label_array, standardise
from ...core.schema import AGE_END
from ..intervals import YEAR_END, Intervals, age_intervals, duration_intervals, read_bounds
from .formulas import Formula
from .regrid import regrid

#: The share of a spell's remaining length by which an open duration may be out without a word.
_TOLERATED = 0.01


def tabulate(
    rates: Mapping[tuple[Any, Any], Any] | Schedule,
    *,
    age: ArrayLike | None = None,
    duration: ArrayLike | None = None,
    year: Iterable[float] | None = None,
) -> xr.DataArray:
    """Make a schedule of each cell's mean rate, from formulas or from a schedule with other cells.

    Parameters
    ----------
    rates : mapping, DataArray or Dataset
        ``{(origin, destination): f}``, where ``f(age, duration)`` gives the rate per year.
        Both arguments are DataArrays of one shape, so labelled parameters become strata. A
        function may take just ``age`` or just ``duration``, under that name, and a number stands
        for a constant rate. A state that is never an origin is absorbing.

        Or a schedule of rates, whose means over the new cells are exact. If it is lazy, so is the
        result. Formulas are computed at once.
    age : sequence of float
        Every bound, the last included; ``np.inf`` leaves the last interval open. A schedule keeps
        its own ages if this is left out. In a select table these are the ages at entry.
    duration : sequence of float, optional
        The lower bounds of time in the state, from 0. The last interval is open.
    year : sequence of float, optional
        Every bound of calendar time, for formulas that take an argument ``year``.

    Returns
    -------
    xarray.DataArray
        ``rate``, laid out like the result of `read_rates`. An open interval is averaged as if it
        were as wide as the one before, and that mean then holds for ever. A schedule's
        a(x) belongs to its own intervals, and is left out.

    Examples
    --------
    >>> import numpy as np
    >>> import mslt_xr as mx
    >>> recovery = lambda age, duration: 2 * np.exp(-duration)
    >>> moves = {("well", "ill"): 0.1, ("ill", "well"): recovery}
    >>> rates = mx.tabulate(moves, age=range(50, 61), duration=range(10))
    >>> rates.sel(age=50, origin="ill", destination="well").values[:3].round(4).tolist()
    [1.2642, 0.4651, 0.1711]
    """
    ages = None if age is None else age_intervals(age)
    durations = None if duration is None else duration_intervals(duration)
    if isinstance(rates, xr.DataArray | xr.Dataset):
        if year is not None:
            raise InputError("A schedule keeps its own years.", "Leave out {year}.")
        return regrid(rates, ages, durations)
    _check_moves(rates)
    years = None if year is None else read_bounds(year, "year")
    if ages is None:
        raise InputError("Formulas need ages.", "List every bound, as in {age}.", age=range(50, 81))
    schedule = _from_formulas(rates, ages, durations or duration_intervals([0]), years)
    return schedule if durations else schedule.isel(duration=0, drop=True)


def _check_moves(formulas: Any) -> None:
    if not isinstance(formulas, Mapping) or not formulas:
        raise InputError(
            "tabulate takes a schedule of rates, or a formula for each move, as in "
            "{('well', 'dead'): lambda age, duration: 1e-4 * np.exp(0.08 * age)}."
        )
    for move in formulas:
        if not isinstance(move, tuple) or len(move) != 2:
            raise InputError(f"The key {show(move)} is not a move.", "Write (origin, destination).")
        if move[0] == move[1]:
            raise InputError(f"{show(move)} is no move: staying needs no rate.", "Leave it out.")


def _from_formulas(
    given: Mapping[tuple[Any, Any], Any],
    ages: Intervals,
    durations: Intervals,
    years: np.ndarray | None,
) -> xr.DataArray:
    formulas = {move: Formula(move, rate, ages.lower[0], years) for move, rate in given.items()}
    live = list(dict.fromkeys(origin for origin, _ in formulas))
    states = list(dict.fromkeys([*live, *(destination for _, destination in formulas)]))
    strata = _all_strata(list(formulas.values()))
    if years is not None:
        if "year" not in strata.dims:
            raise InputError(
                "No formula changes with the year.", "Leave out {year}, or add it to one."
            )
        strata = strata.assign_coords({YEAR_END: ("year", years[1:])})
    cell: dict[Any, int] = {"age": len(ages.lower), "duration": len(durations.lower)}
    sizes: dict[Any, int] = {**strata.sizes, **cell}
    shape = (*sizes.values(), len(live), len(states))
    check_fits(8 * int(np.prod(shape)), "This schedule", "Use wider cells, or fewer strata.")

    values = np.zeros(shape)
    for (origin, destination), formula in formulas.items():
        means = formula.means(ages, durations).variable.set_dims(sizes)
        values[..., live.index(origin), states.index(destination)] = means.values
    for (origin, _), formula in formulas.items() if len(durations.lower) > 1 else ():
        leaving = xr.Variable(list(sizes), values[..., live.index(origin), :].sum(axis=-1))
        _question_open_duration(formula, leaving, ages, durations)
    labels = {
        "age": ages.lower,
        AGE_END: ("age", ages.upper),
        "duration": durations.lower,
        "origin": label_array(live),
        "destination": label_array(states),
    }
    schedule = xr.DataArray(values, strata.coords, [*sizes, "origin", "destination"], name="rate")
    return standardise(schedule.assign_coords(labels))


def _question_open_duration(
    formula: Formula, leaving: xr.Variable, ages: Intervals, durations: Intervals
) -> None:
    """Warn if a rate goes on changing in the last duration. `leaving` is the total of all exits."""
    start, end = durations.lower[-1], durations.averaged_to[-1]
    years_left = ages.upper[-1] - ages.lower[0] - start
    if years_left <= end - start:
        return
    widths = xr.Variable("duration", np.diff(durations.lower))
    reached = np.exp(-(leaving[{"duration": slice(-1)}] * widths).sum("duration")) > _TOLERATED
    # An error in the rate lengthens the rest of a spell by itself times the mean time within it.
    rate, left = leaving[{"duration": -1}].clip(1e-3), min(years_left, 100)
    later = 1 / rate - left / np.expm1((rate * left).clip(max=500))
    change = formula.change(ages, (start + end) / 2, max(end, start + float(later.mean())))
    if (error := float((change * later).where(reached, 0).max())) > _TOLERATED:
        warn_of_accuracy(
            f"{formula.name} goes on changing with duration, but the open duration from "
            f"{show(start)} takes its mean up to {show(end)} for ever. The rest of a spell that "
            f"lasts so long may be out by up to {min(error, 1):.0%}.",
            "To follow it, let {duration} list bounds up to {}, which may be wider apart; to hold "
            "it, cap the duration in the formula with {}.",
            show(min(start + years_left, 100)),
            Code("np.minimum"),
        )


def _all_strata(formulas: list[Formula]) -> xr.DataArray:
    """Give an array over the strata of all the formulas."""
    strata = xr.DataArray(0.0)
    for formula in formulas:
        try:
            with xr.set_options(arithmetic_join="exact"):
                strata = strata + xr.zeros_like(formula.strata, dtype=float)
        except ValueError as error:
            raise InputError(
                f"{formula.name} has other labels of a stratum than the rates before it: {error} "
                "Give all parameters the same labels, in the same order."
            ) from error
    return strata
