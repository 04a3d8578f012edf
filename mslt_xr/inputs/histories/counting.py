"""Event histories to events and exposure by age, time in state and calendar year."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...core.bounds import MAX_AGE
from ...core.errors import InputError, first_bad, show
from ...core.meaning import record_meaning
from ...core.schedule import label_array, preserved_moves
from ...core.schema import AGE_END, COORDINATES, describe
from ...kernels.episodes import (
    Entries,
    LexisGrid,
    Moves,
    Places,
    list_pieces,
    run_clocks,
    split_episodes,
)
from ..intervals import YEAR_END, YEARS, check_cells, read_bounds, year_labels
from .dates import DAYS_A_YEAR
from .episodes import BIRTH, Episodes, refuse_problems, sort_histories
from .person_columns import (
    column,
    listed,
    numbers,
    question_frequencies,
    strata_by,
    weights_of,
    whose,
)


@dataclass(frozen=True)
class Splitter:
    """Checked histories and their grid, ready to be counted once or under many resamples."""

    #: The position in the user's frame of each sorted episode.
    rows: np.ndarray
    moves: Moves
    places: Places
    grid: LexisGrid
    weight: np.ndarray
    labels: dict[str, Any]
    coords: dict[str, Any]
    attrs: dict[str, str]

    @property
    def shape(self) -> list[int]:
        """Give the shape of the events."""
        return [len(labels) for labels in self.labels.values()]

    def split(self, copies: np.ndarray | float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """Give events and exposure, with each sorted episode taken `copies` times."""
        events, exposure = np.zeros(self.shape), np.zeros(self.shape[:-1])
        by_cell = events.reshape(exposure.size, -1), exposure.reshape(-1)
        split_episodes(self.moves, self.places, self.grid, self.weight * copies, *by_cell)
        return events, exposure

    def by_episode(self) -> tuple[Any, Any]:
        """Give sparse matrices from each sorted episode to its flat events, and its exposure."""
        from scipy import sparse

        pieces, first, moved = list_pieces(self.moves, self.places, self.grid)
        episodes, cells, states = len(self.rows), math.prod(self.shape[:-1]), self.shape[-1]
        rows = np.flatnonzero(moved)
        move = pieces.cell[first[rows + 1] - 1] * states + self.moves.destination[rows]
        events = sparse.csr_array((self.weight[rows], (rows, move)), (episodes, cells * states))
        time = pieces.time * np.repeat(self.weight, np.diff(first))
        return events, sparse.csr_array((time, pieces.cell, first), (episodes, cells))

    def counts(self, copies: np.ndarray | float = 1.0) -> xr.Dataset:
        """Count the episodes, and label the result."""
        events, exposure = self.split(copies)
        if not exposure.any():
            raise self._nothing_observed()
        dims = list(self.labels)
        variables = {
            "events": (dims, events, describe("number of moves", "1")),
            "exposure": (dims[:-1], exposure, describe("person-years at risk", "person year")),
        }
        return record_meaning(
            xr.Dataset(variables, self.coords, self.attrs), weights=self.attrs.get("weights")
        )

    def _nothing_observed(self) -> InputError:
        start, end, ages, years = self.moves.start, self.moves.end, self.grid.ages, self.grid.years
        asked = f"between ages {show(ages[0])} and {show(ages[-1])}"
        seen, options = f"from {show(start.min())} to {show(end.max())}", "{age}"
        if YEAR_END in self.coords:
            first, last = (self.places.birth + start).min(), (self.places.birth + end).max()
            asked += f" in the years {show(years[0])} to {show(years[-1])}"
            seen, options = f"{seen}, in {first:.1f} to {last:.1f}", "{age} or {year}"
        return InputError(
            f"No time is observed {asked}; the histories run {seen}.",
            f"Change {options}, or check the unit and the weights.",
        )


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
    splitter = prepare_histories(**locals())
    if weights is None:
        question_frequencies(histories.drop(columns=listed(by), errors="ignore"))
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
    by = listed(by)
    refuse_problems(episodes, histories, timed=len(durations) > 1, by=by)

    taken = ["events", "exposure", *(() if year is None else ("year", YEAR_END))]
    labels, stratum = strata_by(histories, by, taken)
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
        already = _time_at_entry(histories, episodes, enters, time_in_state)
    else:
        already = np.zeros(len(histories))
    moves = Moves(episodes.start, episodes.end, episodes.origin, episodes.destination)
    preserved = preserved_moves(preserve, episodes.states, episodes.live)
    entries = Entries(enters, already, episodes.restarts)
    clock_zero, counted = run_clocks(moves, entries, preserved)
    birth = np.zeros(len(histories)) if year is None else _births(histories, episodes)
    return Splitter(
        rows=episodes.rows,
        moves=moves,
        places=Places(stratum[episodes.rows], clock_zero, birth),
        grid=LexisGrid(years, ages, np.append(durations, np.inf), episodes.live),
        weight=weights_of(histories, weights)[episodes.rows] * counted,
        labels=labels,
        coords=coords | ends,
        attrs={} if weights is None else {"weights": str(weights)},
    )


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
        raise InputError(
            f"The time in the state is {show(given)}.",
            "{time_in_state} takes the name of a column, or one number of years.",
        )
    if (at := first_bad(episodes.after_gap & unknown)) is not None:
        raise InputError(
            f"For {whose(histories, episodes.rows[at])}, nothing is recorded from age "
            f"{show(episodes.end[at - 1])} to {show(episodes.start[at])}, so the time in the state "
            "is unknown from there.",
            "Give it for that row in a 'time_in_state' column, fill the gap, or drop the rows "
            "after it.",
        )
    if (at := first_bad(enters & ~((already >= 0) & (already <= MAX_AGE)))) is not None:
        raise InputError(
            f"The time in the state of {whose(histories, episodes.rows[at])} at age "
            f"{show(episodes.start[at])} is {show(already[at])}; it must be 0 to {MAX_AGE} years.",
            "Supply it, or drop the spells whose start is unknown.",
        )
    return already


def _births(histories: pd.DataFrame, episodes: Episodes) -> np.ndarray:
    """Give each sorted episode's moment of birth, as a calendar year with a fraction."""
    name = BIRTH if BIRTH in histories.columns else "birth_date"
    if name not in histories.columns:
        raise InputError(
            "Counting by calendar year needs dates of birth.",
            "Read the histories from dates with {read_histories()}, or add a column {} that holds, "
            "say, 1950.5 for the middle of 1950.",
            f"{BIRTH!r}",
        )
    cells = column(histories, name)
    if name == BIRTH or cells.dtype.kind in "fiu":
        birth = numbers(histories, name)[episodes.rows]
    else:
        dates = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
        days = (dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
        birth = 1970 + days.to_numpy(float, na_value=np.nan)[episodes.rows] / DAYS_A_YEAR
    for row in episodes.rows[~((birth >= YEARS[0]) & (birth <= YEARS[1]))]:
        raise InputError(
            f"The {show(name)} of {whose(histories, row)} is {show(cells.iloc[row])}.",
            "Give a calendar year such as 1950.5 or, as a 'birth_date', a date such as 1950-07-01.",
        )
    if (at := first_bad(~episodes.first & (np.abs(birth - np.roll(birth, 1)) > 0.01))) is not None:
        raise InputError(
            f"The {show(name)} of {whose(histories, episodes.rows[at])} changes from one row to "
            "the next.",
            "Give each person one.",
        )
    return birth
