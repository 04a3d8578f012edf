"""Event histories to events and exposure by age, time in state and calendar year."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ....core.errors import InputError, show
from ....core.schedule import label_array, preserved_moves
from ....core.schema import AGE_END, COORDINATES, SCHEDULE_DIMS
from ....kernels.episodes import Entries, Grid, Moves, Places, run_clocks
from ..episodes import refuse_problems, sort_histories
from ..person_columns import groups_of, weights_of
from .clocks import births, time_at_entry
from .grid import YEAR_END, check_cells, read_bounds, year_labels
from .splitter import Splitter


def count_histories(
    histories: pd.DataFrame,
    *,
    age: Iterable[float],
    duration: Iterable[float] | None = None,
    year: Iterable[float] | None = None,
    by: str | Sequence[str] = (),
    weights: str | None = None,
    time_in_state: str | float | None = None,
    preserve: Iterable[tuple[Any, Any]] = (),
) -> xr.Dataset:
    """Split event histories exactly into events and exposure.

    Parameters
    ----------
    histories : pandas.DataFrame
        Episodes in any order, as `read_histories` and `simulate` give them.
    age : sequence of float
        Every bound of the age intervals, the last included; ``np.inf`` leaves the last open.
        Time and events outside the bounds are not counted.
    duration : sequence of float, optional
        Lower bounds of the intervals of time in the state, from 0. The last is open.
    year : sequence of float, optional
        Every bound of the calendar periods: ``[2000, 2005, 2010]`` runs from the start of 2000 to
        the end of 2009. It needs the column ``decimal_birth_year``, which `read_histories` makes
        from dates, or a ``birth_date``. Time and events outside the bounds are not counted.
    by : str or sequence of str, optional
        Columns that become strata. They may change from one episode to the next.
    weights : str, optional
        A column that multiplies each episode's events and exposure. For errors under a survey
        design, give the histories themselves to `fit_rates` or `draw`.
    time_in_state : str or float, optional
        Years already spent in the state when observation begins: a column, or one number for
        everybody. By default the column ``time_in_state`` if there is one, otherwise 0.
    preserve : sequence of (origin, destination), optional
        Moves that keep the clock running.

    Returns
    -------
    xarray.Dataset
        ``events`` over ``(*by, year, age, duration, origin, destination)`` and ``exposure``, in
        person-years, without ``destination``. Every model takes it in place of rates.

    Notes
    -----
    An event on a bound belongs to the interval that it closes, as in R's survival and Epi.
    An episode of length 0 at entry only sets the starting state; later ones count as moves.

    Examples
    --------
    >>> import pandas as pd
    >>> import mslt_xr as mx
    >>> histories = pd.DataFrame(
    ...     [(1, 52, 55, "healthy", "ill"), (1, 55, 58.5, "ill", "dead")],
    ...     columns=["id", "start_age", "end_age", "origin", "destination"],
    ... )
    >>> counts = mx.count_histories(histories, age=[50, 55, 60])
    >>> counts.exposure.values.tolist()
    [[3.0, 0.0], [0.0, 3.5]]
    >>> counts.events.sel(origin="healthy", destination="ill").values.tolist()
    [1.0, 0.0]
    """
    splitter = prepare_histories(
        histories,
        age=age,
        duration=duration,
        year=year,
        by=by,
        weights=weights,
        time_in_state=time_in_state,
        preserve=preserve,
    )
    return splitter.counts()


def prepare_histories(
    histories: pd.DataFrame,
    *,
    age: Iterable[float],
    duration: Iterable[float] | None = None,
    year: Iterable[float] | None = None,
    by: str | Sequence[str] = (),
    weights: str | None = None,
    time_in_state: str | float | None = None,
    preserve: Iterable[tuple[Any, Any]] = (),
) -> Splitter:
    """Check histories and the options of `count_histories`, and run the clocks."""
    ages = read_bounds(age, "age")
    durations = np.zeros(1) if duration is None else read_bounds(duration, "duration")
    years = np.array([-np.inf, np.inf]) if year is None else read_bounds(year, "year")
    episodes = sort_histories(histories)
    by = [by] if isinstance(by, str) else list(by)
    refuse_problems(episodes, histories, timed=len(durations) > 1, by=by)

    labels, stratum = _strata(histories, by, taken=() if year is None else ("year", YEAR_END))
    ends = {AGE_END: ("age", ages[1:], COORDINATES[AGE_END])}
    if year is not None:
        labels["year"] = year_labels(years[:-1])
        ends[YEAR_END] = ("year", years[1:], {"long_name": "upper bound of the period"})
    labels["age"] = ages[:-1]
    if duration is not None:
        labels["duration"] = durations
    labels["origin"] = label_array(episodes.states[: episodes.live])
    labels["destination"] = label_array(episodes.states)
    check_cells(labels)
    coords = {dim: (dim, values, COORDINATES.get(dim)) for dim, values in labels.items()}

    enters = episodes.first | episodes.after_gap
    if len(durations) > 1:
        already = time_at_entry(histories, episodes, enters, time_in_state)
    else:
        already = np.zeros(len(histories))
    moves = Moves(episodes.start, episodes.end, episodes.origin, episodes.destination)
    preserved = preserved_moves(preserve, episodes.states, episodes.live)
    entries = Entries(enters, already, episodes.restarts)
    clock_zero, counted = run_clocks(moves, entries, preserved)
    birth = np.zeros(len(histories)) if year is None else births(histories, episodes)
    return Splitter(
        rows=episodes.rows,
        moves=moves,
        places=Places(stratum[episodes.rows], clock_zero, birth),
        grid=Grid(years, ages, np.append(durations, np.inf), episodes.live),
        weight=weights_of(histories, weights)[episodes.rows] * counted,
        labels=labels,
        coords=coords | ends,
        attrs={} if weights is None else {"weights": str(weights)},
    )


def _strata(
    histories: pd.DataFrame, by: Sequence[str], taken: tuple[str, ...]
) -> tuple[dict[str, Any], np.ndarray]:
    """Give the labels of the columns in `by`, and each row's flat position among them."""
    labels: dict[str, Any] = {}
    stratum = np.zeros(len(histories), np.int64)
    for name in by:
        if name in (*SCHEDULE_DIMS, AGE_END, "events", "exposure", *taken, *labels):
            raise InputError(
                f"by= cannot hold {show(name)}: that name is taken. Rename the column."
            )
        codes, found = groups_of(histories, name)
        labels[name] = label_array(found)
        stratum = stratum * len(found) + codes
    return labels, stratum
