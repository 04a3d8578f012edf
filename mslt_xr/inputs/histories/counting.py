"""Event histories to events and exposure by age and time in state."""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...core.bounds import MAX_AGE, exact
from ...core.errors import InputError, listing, show
from ...core.schedule import label_array, preserved_moves
from ...core.schema import AGE_END, COORDINATES, SCHEDULE_DIMS, describe
from ...kernels.episodes import SAME_TIME, run_clocks, split_episodes
from .episodes import Episodes, refuse_problems, sort_histories
from .person_columns import groups_of, numbers, weights_of, whose

MAX_CELLS = 100_000_000


def count_histories(
    histories: pd.DataFrame,
    *,
    age: Iterable[float],
    duration: Iterable[float] | None = None,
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
    by : str or sequence of str, optional
        Columns that become strata. They may change from one episode to the next.
    weights : str, optional
        A column that multiplies each episode's events and exposure.
    time_in_state : str or float, optional
        Years already spent in the state when observation begins: a column, or one number for
        everybody. By default the column ``time_in_state`` if there is one, otherwise 0.
    preserve : sequence of (origin, destination), optional
        Moves that keep the clock running.

    Returns
    -------
    xarray.Dataset
        ``events`` over ``(*by, age, duration, origin, destination)`` and ``exposure``, in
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
        by=by,
        weights=weights,
        time_in_state=time_in_state,
        preserve=preserve,
    )
    return splitter.counts()


@dataclass(frozen=True)
class Splitter:
    """Checked histories and their grid, ready to be counted once or under many resamples."""

    episodes: Episodes
    stratum: np.ndarray
    zero: np.ndarray
    weight: np.ndarray
    ages: np.ndarray
    durations: np.ndarray
    labels: dict[str, Any]
    attrs: dict[str, str]

    def split(self, copies: np.ndarray | float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """Give events and exposure, with each sorted episode taken `copies` times."""
        rows = self.episodes
        shape = [len(labels) for labels in self.labels.values()]
        events, exposure = np.zeros(shape), np.zeros(shape[:-1])
        cells = (-1, len(self.ages) - 1, len(self.durations), rows.live)
        split_episodes(
            *(self.stratum, rows.start, rows.end, self.zero, rows.origin, rows.destination),
            *(self.weight * copies, self.ages, self.durations),
            *(events.reshape(*cells, len(rows.states)), exposure.reshape(cells)),
        )
        return events, exposure

    def counts(self) -> xr.Dataset:
        """Count every episode once, and label the result."""
        events, exposure = self.split()
        if not exposure.any():
            raise InputError(
                f"No time is observed between ages {show(self.ages[0])} and {show(self.ages[-1])}; "
                f"the histories run from {show(self.episodes.start.min())} to "
                f"{show(self.episodes.end.max())}. Change age=, or check the unit and the weights."
            )
        dims = list(self.labels)
        coords = {dim: (dim, self.labels[dim], COORDINATES.get(dim)) for dim in dims}
        coords[AGE_END] = ("age", self.ages[1:], COORDINATES[AGE_END])
        variables = {
            "events": (dims, events, describe("number of moves", "1")),
            "exposure": (dims[:-1], exposure, describe("person-years at risk", "person year")),
        }
        return xr.Dataset(variables, coords, self.attrs)


def prepare_histories(
    histories: pd.DataFrame,
    *,
    age: Iterable[float],
    duration: Iterable[float] | None = None,
    by: str | Sequence[str] = (),
    weights: str | None = None,
    time_in_state: str | float | None = None,
    preserve: Iterable[tuple[Any, Any]] = (),
) -> Splitter:
    """Check histories and the options of `count_histories`, and run the clocks."""
    ages = _bounds(age, "age")
    durations = np.zeros(1) if duration is None else _bounds(duration, "duration")
    episodes = sort_histories(histories)
    refuse_problems(episodes, histories)

    labels: dict[str, Any] = {}
    stratum = np.zeros(len(histories), np.int64)
    for name in [by] if isinstance(by, str) else by:
        if name in (*SCHEDULE_DIMS, AGE_END, "events", "exposure", *labels):
            raise InputError(
                f"by= cannot hold {show(name)}: that name is taken. Rename the column."
            )
        codes, found = groups_of(histories, name)
        labels[name] = label_array(found)
        stratum = stratum * len(found) + codes
    labels["age"] = ages[:-1]
    if duration is not None:
        labels["duration"] = durations
    labels["origin"] = label_array(episodes.states[: episodes.live])
    labels["destination"] = label_array(episodes.states)
    if (cells := math.prod(len(found) for found in labels.values())) > MAX_CELLS:
        sizes = " by ".join(f"{len(found)} {name}" for name, found in labels.items())
        raise InputError(
            f"The counts would have {cells:,} cells ({sizes}) and the limit is {MAX_CELLS:,}. "
            "Use wider intervals, or group the columns in by=."
        )

    enters = episodes.first | episodes.after_gap
    if len(durations) > 1:
        already = _time_at_entry(histories, episodes, enters, time_in_state)
    else:
        already = np.zeros(len(histories))
    preserved = preserved_moves(preserve, episodes.states, episodes.live)
    zero, counted = run_clocks(
        enters, episodes.start, episodes.end, episodes.origin, episodes.destination, already,
        preserved,
    )  # fmt: skip
    weight = weights_of(histories, weights)[episodes.rows] * counted
    attrs = {} if weights is None else {"weights": str(weights)}
    return Splitter(episodes, stratum[episodes.rows], zero, weight, ages, durations, labels, attrs)


def _bounds(given: Iterable[float], what: Hashable) -> np.ndarray:
    rule, fewest = {
        "age": ("every bound, such as [50, 55, 60]; only the last may be np.inf", 2),
        "duration": ("lower bounds from 0, such as [0, 1, 5]; the last interval is open", 1),
    }[str(what)]
    try:
        bounds = np.array(list(given) if not isinstance(given, str) else given, dtype=float)
    except (TypeError, ValueError):
        bounds = np.array(np.nan)
    if bounds.ndim != 1 or len(bounds) < fewest:
        raise InputError(f"{what}= takes a list of numbers: {rule}.")
    closed = bounds[:-1] if what == "age" and bounds[-1] == np.inf else bounds
    usable = ((closed >= 0) & (closed <= MAX_AGE)).all() and (np.diff(bounds) > SAME_TIME).all()
    if not usable or (what == "duration" and bounds[0] != 0):
        raise InputError(
            f"{what}= holds {listing(bounds)}. It takes rising years up to {MAX_AGE}: {rule}."
        )
    closed[:] = [float(exact(bound)) for bound in closed]
    return bounds


def _time_at_entry(
    histories: pd.DataFrame, episodes: Episodes, enters: np.ndarray, given: str | float | None
) -> np.ndarray:
    """Give the time already spent in the state, for the rows at which observation begins."""
    if given is None:
        given = "time_in_state" if "time_in_state" in histories.columns else 0.0
    if isinstance(given, str):
        already = numbers(histories, given)[episodes.rows]
        # A value that merely repeats the row before it is the person's, not this spell's.
        unknown = np.isnan(already) | ((already == np.roll(already, 1)) & (already != 0))
    elif isinstance(given, int | float | np.number):
        already, unknown = np.full(len(enters), float(given)), np.ones(len(enters), bool)
    else:
        raise InputError("time_in_state= takes the name of a column, or one number of years.")
    for at in np.flatnonzero(episodes.after_gap & unknown):
        raise InputError(
            f"For {whose(histories, episodes.rows[at])}, nothing is recorded from age "
            f"{show(episodes.end[at - 1])} to {show(episodes.start[at])}, so the time in the state "
            "is unknown from there. Give it for that row in a 'time_in_state' column, fill the "
            "gap, or drop the rows after it."
        )
    for at in np.flatnonzero(enters & ~((already >= 0) & (already <= MAX_AGE))):
        raise InputError(
            f"The time in the state of {whose(histories, episodes.rows[at])} at age "
            f"{show(episodes.start[at])} is {show(already[at])}; it must be 0 to {MAX_AGE} years. "
            "Supply it, or drop the spells whose start is unknown."
        )
    return already
