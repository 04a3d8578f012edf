"""Seeded life histories from a schedule."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..core.checks import Labels, clean, never_listed, strata_labels, stratum_at
from ..core.errors import InputError, check_choice, listing, show
from ..core.memory import check_fits
from ..core.schedule import Schedule, label_array, preserved_moves, standardise
from ..core.seeds import count, entropy_of, generator
from ..engine.grid import Grid, make_grid, number
from ..engine.plan import needed_cells
from ..inputs.histories.episodes import COLUMNS
from ..kernels import lives
from ..kernels.episodes import SAME_TIME

#: Episodes are written in batches of at most this many.
BATCH = 2**18
#: What an episode takes in the batches, their join and the frame.
EPISODE_BYTES = 150


def simulate(
    rates: Schedule,
    n: int,
    *,
    origin: Any = None,
    entry_age: float | None = None,
    seed: int | None = None,
    time_in_state: float = 0,
    preserve: Iterable[tuple[Any, Any]] = (),
    open_ended: bool | None = None,
) -> pd.DataFrame:
    """Simulate life histories, in the form that `count_histories` takes.

    From rates, time is continuous and the lives are exact: they follow the process that
    `continuous_time` solves. From probabilities, there is at most one
    move in each of the models' steps, dated at its end. The tables' trapezoid credits half of
    that step to the destination, where a history credits all of it to the origin.

    Parameters
    ----------
    rates : xarray.DataArray or xarray.Dataset
        Rates, probabilities, counts or a fit, by age or as a select table.
    n : int
        The number of lives in each stratum.
    origin : label, optional
        The state in which they start. By default, the first.
    entry_age : float, optional
        Their exact age at the start. By default, the first.
    seed : int, optional
        The same seed gives the same lives. Strata are independent of each other.
    time_in_state : float, default 0
        Years already spent in `origin` at the start.
    preserve : sequence of (origin, destination), optional
        Moves that keep the clock running. Pass the same to `count_histories`.
    open_ended : bool, optional
        Whether the last age interval is open, so that every life runs until it is absorbed,
        with its clock running. By default, as its label says. Otherwise lives are censored
        at the table's end.

    Returns
    -------
    pandas.DataFrame
        One row for each episode: ``id``, ``start_age``, ``end_age``, ``origin``, ``destination``,
        a column for each stratum and, if it was not 0 at the start, ``time_in_state``.

    Examples
    --------
    >>> import mslt_xr as mx
    >>> rates = mx.example("illness")
    >>> lives = mx.simulate(rates, 1000, origin="healthy", entry_age=50, seed=1)
    >>> lives["id"].nunique()
    1000
    """
    rates = standardise(rates)
    labels, strata = Labels.of(rates), strata_labels(rates)
    n, entropy = count(n, "The number of lives"), entropy_of(seed)
    for name in set(strata) & {*COLUMNS, "time_in_state"}:
        raise InputError(f"The stratum {show(name)} has the name of a column.", "Rename it.")
    origin = labels.live[0] if origin is None else origin
    check_choice("origin", origin, labels.live)
    grid = make_grid(labels, None, open_ended)
    already = number(time_in_state, "time_in_state")
    age = _entry_age(labels, grid, entry_age, already)
    ends = grid.bounds
    if grid.longest_stay is not None:
        last = age - already + float(grid.longest_stay * grid.unit)
        ends = np.append(ends[ends < last - SAME_TIME], min(last, ends[-1]))
    preserved = preserved_moves(preserve, labels.states, len(labels.live))
    way_out = "Simulate fewer lives or strata at a time."
    check_fits(n * int(np.prod(rates.shape[:-4])) * EPISODE_BYTES, "This simulation", way_out)

    values, needed = rates.values, needed_cells(labels, grid, age, already, False)
    values, _ = clean(values, labels, strata, needed, never_listed(values))
    entry = lives.Position(0, labels.live.index(origin), float(age), float(age - already))
    bounds = np.array(labels.ages, float), np.array(labels.durations, float), ends
    axes = lives.Axes(*bounds, float(grid.open_width or 0), labels.select, labels.probability)
    batches, rows = [], 0
    for stream, at in enumerate(np.ndindex(values.shape[:-4])):
        if grid.open_width is not None:
            _check_way_out(values[at][-1], preserved, labels, stratum_at(strata, at))
        moves = values[at].transpose(2, 0, 1, 3).copy()
        risks = lives.Risks(moves, moves.sum(axis=-1), preserved)
        random, position = generator(entropy, stream), entry
        while position.person < n:
            batch = np.empty((6, min(BATCH, 4 * n + 1000)))
            filled, position = lives.live_out(random, risks, axes, n, position, entry, batch)
            batch[lives.PERSON, :filled] += stream * n
            batches.append(batch[:, :filled])
            rows += filled
            check_fits(rows * EPISODE_BYTES, f"A simulation of over {rows:,} episodes", way_out)

    episodes = np.concatenate(batches, axis=1)
    del batches
    person, states = episodes[lives.PERSON].astype(np.int64), label_array(labels.states)
    own = [person, episodes[lives.START], episodes[lives.END]] + [
        pd.Categorical.from_codes(episodes[row].astype(np.int16), states)
        for row in (lives.ORIGIN, lives.DESTINATION)
    ]
    columns: dict[Any, Any] = dict(zip(COLUMNS, own, strict=True))
    if strata:
        positions = np.unravel_index(person // n, values.shape[:-4])
        for (name, found), codes in zip(strata.items(), positions, strict=True):
            numeric = found.dtype.kind in "fiub"
            columns[name] = found[codes] if numeric else pd.Categorical.from_codes(codes, found)
    if already:
        columns["time_in_state"] = episodes[lives.CLOCK]
    return pd.DataFrame(columns)


def _entry_age(labels: Labels, grid: Grid, given: float | None, already: float) -> float:
    low = labels.ages[0] + already * labels.select
    high = np.inf if grid.open_width is not None else grid.bounds[-1]
    if labels.select:
        high = min(high, labels.age_ends[-1] + already)
    age = low if given is None else number(given, "entry_age")
    if not low - SAME_TIME <= age < high - SAME_TIME:
        raise InputError(
            f"entry_age is {show(age)}, but lives can start only from {show(low)} to below "
            f"{show(high)} in this schedule.",
            "Choose such an age.",
        )
    if not labels.probability:
        return float(age)
    if labels.select or already < labels.durations[-1]:
        grid.in_ticks(already, "time_in_state")
    nearest = grid.bounds[np.abs(grid.bounds - age).argmin()]
    if abs(nearest - age) > SAME_TIME:
        raise InputError(
            f"entry_age is {show(age)}, but probabilities cover whole steps.",
            "Start where one does: {}.",
            listing(grid.bounds, 6),
        )
    return float(nearest)


def _check_way_out(moves: np.ndarray, preserved: np.ndarray, labels: Labels, stratum: str) -> None:
    """Refuse an open age, as ``[duration, origin, destination]``, where a life may never end."""
    live = len(labels.live)
    possible = moves > 0
    keeping = possible[..., :live] & preserved[:, :live]
    resetting = possible[..., :live] & ~preserved[:, :live]
    stays = (moves.sum(axis=-1) < 1) | (not labels.probability)
    ends: Any = possible[..., live:].any(axis=-1)
    while True:
        # A step from a class can end in the next one, so a preserved clock may be in either.
        later = np.concatenate([ends[1:], ends[-1:]])
        kept = (keeping & (ends | later)[:, None, :]).any(axis=-1)
        more = ends | (stays & later) | kept | (resetting & ends[0]).any(axis=-1)
        if (more == ends).all():
            break
        ends = more
    for duration, state in np.argwhere(~ends)[::-1]:
        since = f" at duration {show(labels.durations[duration])}" if len(ends) > 1 else ""
        raise InputError(
            f"The last age interval, from {show(labels.ages[-1])}, is open, but there is no way "
            f"from {show(labels.live[state])}{since}{stratum} to an absorbing state in it, so "
            "some lives would never end.",
            "Give it a way out, such as death, or pass {open_ended}.",
            open_ended=False,
        )
