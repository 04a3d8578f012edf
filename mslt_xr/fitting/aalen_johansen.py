"""State probabilities straight from event histories, with no model of the rates.

With dA the moves at one time over the weight at risk, the shares go from p to p (I + dA). The
effect of an episode's weight on dA is carried to later ages by the same product.
"""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.special import expit, logit

from ..core.errors import InputError, check_choice, in_stratum, listing, show, warn
from ..core.schedule import label_array
from ..core.schema import describe
from ..engine.grid import number
from ..inputs.histories.episodes import Episodes, refuse_problems, sort_histories
from ..inputs.histories.person_columns import strata_by
from ..inputs.intervals import check_cells
from ..kernels.episodes import SAME_TIME
from .checks.record import reach_of_interval, rising
from .survey.design import SurveyDesign, design_options, read_design

#: Without ``age=``, results are given at no more ages than this.
MOST_AGES = 200
#: Times are taken in blocks whose matrices hold at most so many numbers.
BLOCK = 4_000_000
#: A move among fewer people than this, before most have entered, sways the estimate from then on.
FEW_AT_RISK = 10
#: A state that holds no more than this share may have few people at risk, without a warning.
LARGE_SHARE = 0.1


class Curve(NamedTuple):
    """Results by age and state."""

    share: np.ndarray
    share_error: np.ndarray
    years: np.ndarray
    years_error: np.ndarray
    at_risk: np.ndarray


class Spells:
    """A stratum's sorted episodes, on the `times` from `start` at which anybody moves.

    Each is at risk at the times after `enters`, up to `leaves`. `after` is the state at its end,
    which is the origin if it is censored.
    """

    def __init__(
        self, episodes: Episodes, members: np.ndarray, weight: np.ndarray, start: float, ages: Any
    ) -> None:
        self.start, self.end = episodes.start[members], episodes.end[members]
        self.origin, destination = (
            episodes.origin[members].astype(int),
            episodes.destination[members],
        )
        self.weight, self.states, self.live = weight[members], episodes.states, episodes.live
        after = np.where(destination < 0, self.origin, destination)
        times, horizon = np.append(self.end[after != self.origin], ages), ages[-1] + SAME_TIME
        self.times = np.union1d(times[(times > start + SAME_TIME) & (times <= horizon)], [start])
        self.enters, self.leaves = _place(self.times, self.start), _place(self.times, self.end)
        # Moves at one instant count as one, from the first state to the last.
        follows = np.append(False, episodes.continued[members[:-1]] & (np.diff(members) == 1))
        leads = np.flatnonzero(~(follows & (self.enters == self.leaves) & (self.end <= horizon)))
        last = self.origin.copy()
        last[leads] = after[np.append(leads[1:], len(after)) - 1]
        moved = (self.enters < self.leaves) & (self.end <= horizon)
        self.after = np.where(moved, last, self.origin)

    def total(self, weight: np.ndarray) -> np.ndarray:
        """Sum a weight over those at risk, by time and state."""
        states = len(self.states)
        size = (len(self.times) + 1) * states
        arrive, depart = (
            np.bincount((time + 1) * states + self.origin, weight, size)
            for time in (self.enters, self.leaves)
        )
        return np.cumsum((arrive - depart).reshape(-1, states), axis=0)[:-1]


def aalen_johansen(
    histories: pd.DataFrame,
    *,
    age: Iterable[float] | None = None,
    by: str | Sequence[str] = (),
    entry_age: float | None = None,
    origin: Any = None,
    weights: str | None = None,
    cluster: str | None = None,
    survey_strata: str | None = None,
    replicate_weights: str | Sequence[str] | None = None,
    replicate_scale: Any = None,
    domain: str | None = None,
) -> xr.Dataset:
    """Estimate the share in each state, and the years lived there, without a model.

    This is Kaplan and Meier's estimate for many states. At each age at which somebody moves, the
    share in a state moves in the same proportions as the people then observed in it.

    Parameters
    ----------
    histories : pandas.DataFrame
        Episodes, as `read_histories` gives them. People may enter late, and leave and return.
    age : sequence of float, optional
        The exact ages to report. By default those at which people move, thinned to 200.
    by : str or sequence of str, optional
        Columns that become strata.
    entry_age : float, optional
        The age to start from. By default the first at which every stratum is observed.
    origin : label, optional
        The state to start in. By default the mix of states observed at `entry_age`.
    weights, cluster, survey_strata, replicate_weights, replicate_scale, domain : optional
        The survey design, as in `prevalence`.

    Returns
    -------
    xarray.Dataset
        Over ``(*by, age, state)``: ``P`` with ``P_standard_error`` and the 95% interval
        ``P_lower`` to ``P_upper``; ``years`` in the state since `entry_age`, with
        ``years_standard_error``; and the number ``at_risk``. Estimates are NaN before
        `entry_age`, and after the last age observed unless all have been absorbed.

    Notes
    -----
    Standard errors are the infinitesimal jackknife over persons, as in R's ``survfit``. Neither
    they nor the estimate assume that the future depends on the present state alone, unless
    `origin` is given or entry depends on the state.

    Examples
    --------
    >>> import pandas as pd
    >>> import mslt_xr as mx
    >>> histories = pd.DataFrame(
    ...     [(1, 50, 52, "well", "dead"), (2, 50, 56, "well", None), (3, 53, 54, "well", "dead")],
    ...     columns=["id", "start_age", "end_age", "origin", "destination"],
    ... )
    >>> well = mx.aalen_johansen(histories, age=[50, 53, 56]).sel(state="well")
    >>> well.P.values.tolist(), well.years.values.tolist()
    ([1.0, 0.5, 0.25], [0.0, 2.5, 3.5])
    """
    options = design_options(locals())
    episodes = sort_histories(histories)
    refuse_problems(episodes, histories)
    design = read_design(histories, **options)
    live = episodes.states[: episodes.live]
    if origin is not None:
        check_choice("live state to start in:", origin, live)
    labels, stratum = strata_by(histories, by, ("state", "P", "years", "at_risk"))
    weight = design.weight[episodes.rows]
    stratum = np.where(weight > 0, stratum[episodes.rows], -1)
    start = _start(episodes, stratum, entry_age)
    ages = _ages(age, episodes, weight > 0, start)
    if entry_age is not None and ages[0] < start - SAME_TIME:
        raise InputError(
            f"The ages start at {show(ages[0])}, before the entry age.",
            "Leave that age out of {age}.",
        )

    shape = [len(found) for found in labels.values()]
    check_cells({**labels, "age": ages, "state": episodes.states})
    values = np.full(
        (len(Curve._fields), math.prod(shape), len(ages), len(episodes.states)), np.nan
    )
    for code, members in pd.Series(stratum).groupby(stratum).indices.items():
        if code < 0:
            continue
        index = np.unravel_index(code, shape)
        where = in_stratum({name: labels[name][at] for name, at in zip(labels, index, strict=True)})
        spells = Spells(episodes, members, weight, start, ages)
        first = None if origin is None else live.index(origin)
        spread = _spread(design, episodes, members)
        values[:, code] = product_limit(spells, first, ages, spread, where)
    curves = Curve(*values.reshape(len(values), *shape, len(ages), -1))
    return _labelled(curves, {**labels, "age": ages}, episodes, start, design)


def _start(episodes: Episodes, stratum: np.ndarray, entry_age: float | None) -> float:
    observed = (stratum >= 0) & (episodes.end > episodes.start + SAME_TIME)
    if not observed.any():
        raise InputError("The histories hold no time under observation.", "Check their ages.")
    if entry_age is None:
        return float(pd.Series(episodes.start[observed]).groupby(stratum[observed]).min().max())
    if not 0 <= number(entry_age, "entry_age") < np.inf:
        raise InputError(f"The entry age is {show(entry_age)}.", "Correct {entry_age}.")
    return float(entry_age)


def _ages(given: Any, episodes: Episodes, used: np.ndarray, start: float) -> np.ndarray:
    last = episodes.end[used].max()
    if given is None:
        moves = episodes.end[used & (episodes.destination >= 0)]
        ages = np.unique([start, *moves[moves > start], max(last, start)])
        return ages[np.unique(np.linspace(0, len(ages) - 1, MOST_AGES).round().astype(int))]
    if not np.isfinite(ages := rising(given)).all():
        raise InputError("The ages to report must be rising and finite.", "Correct {age}.")
    if not ((ages >= start - SAME_TIME) & (ages <= last + SAME_TIME)).any():
        raise InputError(
            f"The ages are {listing(ages, 4)}, but the estimate runs from {show(start)} to "
            f"{show(last)}.",
            "In {age}, list ages in that range, in years.",
        )
    return ages


def _spread(
    design: SurveyDesign, episodes: Episodes, members: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Give the map from the effects of episodes to the influence of independent units."""
    if design.given:
        return lambda effects: design.influence(effects, episodes.rows[members])
    person = np.unique(episodes.person[members], return_inverse=True)[1]
    totals = sparse.csr_array((np.ones(len(members)), (person, np.arange(len(members)))))
    return lambda effects: totals @ effects


def _labelled(
    curves: Curve, labels: dict[Any, Any], episodes: Episodes, start: float, design: SurveyDesign
) -> xr.Dataset:
    share = np.clip(curves.share, 0, 1)
    inside = (share > 1e-12) & (share < 1 - 1e-12)
    safe = np.where(inside, share, 0.5)
    reach = reach_of_interval(design.attrs) * curves.share_error / (safe * (1 - safe))
    lower, upper = (np.where(inside, expit(logit(safe) + way * reach), share) for way in (-1, 1))
    variables = {
        "P": (share, "probability of being in the state", "1"),
        "P_standard_error": (curves.share_error, "standard error of P", "1"),
        "P_lower": (lower, "lower 95% limit of P", "1"),
        "P_upper": (upper, "upper 95% limit of P", "1"),
        "years": (curves.years, "years in the state since the entry age", "year"),
        "years_standard_error": (curves.years_error, "standard error of the years", "year"),
        "at_risk": (np.nan_to_num(curves.at_risk), "persons observed in the state", "1"),
    }
    dims = [*labels, "state"]
    roles = {
        "live": json.dumps(episodes.states[: episodes.live], default=str),
        "absorbing": json.dumps(episodes.states[episodes.live :], default=str),
    }
    coords = {
        **labels,
        "age": ("age", labels["age"], describe("exact age", "year")),
        "state": ("state", label_array(episodes.states), roles),
        "entry_age": ((), start, describe("age from which the estimate runs", "year")),
    }
    return xr.Dataset(
        {name: (dims, data, describe(*words)) for name, (data, *words) in variables.items()},
        coords,
        {"estimator": "aalen_johansen", **design.attrs},
    )


def _place(times: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """Give the position of the last time that is not after each age; near times are one."""
    return np.maximum(np.searchsorted(times, ages + SAME_TIME, "right") - 1, 0)


def product_limit(
    spells: Spells, origin: int | None, ages: np.ndarray, spread: Callable[..., Any], where: str
) -> Curve:
    """Give the estimates at `ages`. `spread` sums episodes' effects into units."""
    start, states = spells.times[0], len(spells.states)
    persons = spells.total(np.ones(len(spells.weight)))
    at_risk = np.where(persons > 0, spells.total(spells.weight), np.inf)
    present = (spells.start <= start + SAME_TIME) & (spells.end > start + SAME_TIME)
    persons[0] = np.bincount(spells.origin[present], minlength=states)
    shares = np.zeros((len(spells.times), states))
    # The shares and then the years: both are linear in the shares at any earlier time.
    effects = np.zeros((len(present), 2 * states))
    if origin is not None:
        shares[0, origin] = 1
    elif present.any():
        total = spells.weight[present].sum()
        shares[0] = np.bincount(spells.origin, spells.weight * present, states) / total
        effects[present, :states] = (np.eye(states)[spells.origin[present]] - shares[0]) / total
    else:
        raise InputError(
            f"Nobody is observed at age {show(start)}{where}, so the states to start from are "
            f"unknown. Observation runs from {show(spells.start.min())} to "
            f"{show(spells.end.max())}.",
            "Choose {entry_age} within that.",
        )

    reported = _place(spells.times, ages)
    cuts = np.union1d(reported, np.arange(0, len(spells.times), max(BLOCK // states**2, 1)))
    influence = spread(effects)
    errors = np.zeros((len(cuts), 2 * states))
    errors[0] = np.linalg.norm(influence, axis=0)
    for block, (low, high) in enumerate(pairwise(cuts), 1):
        worth, effects = _advance(spells, at_risk, shares, low, high)
        carried = influence[:, :states] @ worth
        carried[:, states:] += influence[:, states:]
        influence = carried + spread(effects)
        errors[block] = np.sqrt(np.einsum("ij,ij->j", influence, influence))

    years = np.cumsum(np.diff(spells.times, prepend=start)[:, None] * np.roll(shares, 1, 0), axis=0)
    errors = errors[np.searchsorted(cuts, reported)]
    share_error, years_error = np.hsplit(errors, 2)
    estimates = np.array([shares[reported], share_error, years[reported], years_error])
    alive = shares[reported, : spells.live].sum(axis=1) > 1e-12
    early = ages < start - SAME_TIME
    estimates[:, early | (alive & (ages > spells.end.max() + SAME_TIME))] = np.nan
    observed = np.where(early[:, None], 0, persons[reported])
    _question(spells, persons, shares, where)
    return Curve._make([*estimates, observed])


def _advance(
    spells: Spells, at_risk: np.ndarray, shares: np.ndarray, low: int, high: int
) -> tuple[np.ndarray, np.ndarray]:
    """Fill in `shares` after time `low` up to `high`.

    Give what a unit in each state at `low` adds to the shares and years at `high`, and the effect
    on those of each episode's weight within the block.
    """
    states = shares.shape[1]
    within = (spells.leaves > low) & (spells.leaves <= high)
    movers = np.flatnonzero((spells.after != spells.origin) & within)
    when, source, target = spells.leaves[movers] - low, spells.origin[movers], spells.after[movers]
    part = spells.weight[movers] / at_risk[low + when, source]
    change = np.zeros((high - low + 1, states, states))
    np.add.at(change, (when, source, target), part)
    np.add.at(change, (when, source, source), -part)
    step = change + np.eye(states)
    for time in range(low + 1, high + 1):
        shares[time] = shares[time - 1] @ step[time - low]

    worth = np.zeros((len(step), states, 2 * states))
    worth[-1] = np.eye(states, 2 * states)
    worth[:-1, :, states:] = np.diff(spells.times[low : high + 1])[:, None, None] * np.eye(states)
    for time in range(high - low, 0, -1):
        worth[time - 1] += step[time] @ worth[time]

    # A unit of weight adds its own move, and dilutes the moves of those at risk beside it.
    leverage = np.zeros((len(step), states, 1))
    leverage[1:, :, 0] = shares[low:high] / at_risk[low + 1 : high + 1]
    dilution = np.cumsum(leverage * (change @ worth), axis=0)
    inside = np.flatnonzero((spells.enters < high) & (spells.leaves > low))
    first, last = (
        np.clip(time[inside], low, high) - low for time in (spells.enters, spells.leaves)
    )
    effects = np.zeros((len(spells.origin), 2 * states))
    effects[inside] = dilution[first, spells.origin[inside]] - dilution[last, spells.origin[inside]]
    effects[movers] += leverage[when, source] * (worth[when, target] - worth[when, source])
    return worth[0], effects


def _question(spells: Spells, persons: np.ndarray, shares: np.ndarray, where: str) -> None:
    """Find where late entry leaves the estimate resting on few people, or on none."""
    most_later = np.maximum.accumulate(persons[::-1])[::-1]
    moved = spells.after != spells.origin
    when, source = spells.leaves[moved], spells.origin[moved]
    thin = (persons[when, source] < FEW_AT_RISK) & (most_later[when, source] >= 3 * FEW_AT_RISK)
    thin &= shares[when - 1, source] > LARGE_SHARE
    for time, state in sorted(zip(when[thin], source[thin], strict=True))[-1:]:
        warn(
            f"A move from {show(spells.states[state])} at age {show(spells.times[time])}{where} "
            f"has only {persons[time, state]:.0f} at risk, and sways the estimate from then on.",
            "Start where there are more, as with {entry_age}.",
            entry_age=int(spells.times[time]) + 1,
        )
    followed = most_later[1:].any(axis=1, keepdims=True)
    unwatched = (shares[:-1] > LARGE_SHARE) & (persons[1:] == 0) & followed
    for time, state in np.argwhere(unwatched[:, : spells.live])[:1]:
        warn(
            f"Nobody is observed in {show(spells.states[state])} at age "
            f"{show(spells.times[time + 1])}{where}, so the {shares[time, state]:.0%} who are in "
            "it are taken to stay.",
            "Keep {age} and {entry_age} within the ages that are observed.",
        )
