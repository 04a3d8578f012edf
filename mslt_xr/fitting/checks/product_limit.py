"""The Aalen-Johansen product for one stratum, and each episode's effect on it.

With dA the moves at one time over the weight at risk, the shares go from p to p (I + dA). The
effect of an episode's weight on dA is carried to later ages by the same product.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import InputError, show
from ...inputs.histories.episodes import Episodes
from ...kernels.episodes import SAME_TIME

#: Times are taken in blocks whose matrices hold at most so many numbers.
BLOCK = 4_000_000
#: A move among fewer people than this, before most have entered, sways all later ages.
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


@dataclass(frozen=True)
class Spells:
    """A stratum's sorted episodes. `after` is the state at the end, the origin if censored."""

    start: np.ndarray
    end: np.ndarray
    origin: np.ndarray
    after: np.ndarray
    weight: np.ndarray
    follows: np.ndarray
    states: list[Any]
    live: int

    @classmethod
    def of(cls, episodes: Episodes, members: np.ndarray, weight: np.ndarray) -> "Spells":
        origin, destination = episodes.origin[members], episodes.destination[members]
        follows = np.append(False, episodes.continued[members[:-1]] & (np.diff(members) == 1))
        return cls(
            start=episodes.start[members],
            end=episodes.end[members],
            origin=origin.astype(np.int64),
            after=np.where(destination < 0, origin, destination).astype(np.int64),
            weight=weight[members],
            follows=follows,
            states=episodes.states,
            live=episodes.live,
        )


@dataclass(frozen=True)
class RiskSets:
    """Spells on a grid of times. Each is at risk at the times after `enters`, up to `leaves`."""

    spells: Spells
    times: np.ndarray
    enters: np.ndarray
    leaves: np.ndarray
    after: np.ndarray

    @classmethod
    def over(cls, spells: Spells, start: float, ages: np.ndarray) -> "RiskSets":
        times = np.concatenate([spells.end[spells.after != spells.origin], ages])
        horizon = ages[-1] + SAME_TIME
        later = times[(times > start + SAME_TIME) & (times <= horizon)]
        times = np.unique(np.append(later, start))
        enters, leaves = _place(times, spells.start), _place(times, spells.end)
        # Moves at one instant count as one, from the first state to the last.
        leads = np.flatnonzero(~(spells.follows & (enters == leaves) & (spells.end <= horizon)))
        after = spells.origin.copy()
        after[leads] = spells.after[np.append(leads[1:], len(after)) - 1]
        moved = (enters < leaves) & (spells.end <= horizon)
        return cls(spells, times, enters, leaves, np.where(moved, after, spells.origin))

    def total(self, weight: np.ndarray) -> np.ndarray:
        """Sum a weight over those at risk, by time and state."""
        states = len(self.spells.states)
        size = (len(self.times) + 1) * states
        arrive, depart = (
            np.bincount((time + 1) * states + self.spells.origin, weight, size)
            for time in (self.enters, self.leaves)
        )
        return np.cumsum((arrive - depart).reshape(-1, states), axis=0)[:-1]


def _place(times: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """Give the position of the last time that is not after each age; near times are one."""
    return np.maximum(np.searchsorted(times, ages + SAME_TIME, "right") - 1, 0)


def product_limit(
    spells: Spells,
    start: float,
    origin: int | None,
    ages: np.ndarray,
    spread: Callable[[np.ndarray], np.ndarray],
    where: str,
) -> tuple[Curve, list[str]]:
    """Give the estimates at `ages`, and warnings. `spread` sums episodes' effects into units."""
    risk, states = RiskSets.over(spells, start, ages), len(spells.states)
    persons = risk.total(np.ones(len(spells.weight)))
    at_risk = np.where(persons > 0, risk.total(spells.weight), np.inf)
    present = (spells.start <= start + SAME_TIME) & (spells.end > start + SAME_TIME)
    persons[0] = np.bincount(spells.origin[present], minlength=states)
    shares = np.zeros((len(risk.times), states))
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
            f"{show(spells.end.max())}: choose entry_age= within that."
        )

    reported = _place(risk.times, ages)
    cuts = np.union1d(reported, np.arange(0, len(risk.times), max(BLOCK // states**2, 1)))
    influence = spread(effects)
    errors = np.zeros((len(cuts), 2 * states))
    errors[0] = np.linalg.norm(influence, axis=0)
    for block, (low, high) in enumerate(pairwise(cuts), 1):
        worth, effects = _advance(risk, at_risk, shares, low, high)
        carried = influence[:, :states] @ worth
        carried[:, states:] += influence[:, states:]
        influence = carried + spread(effects)
        errors[block] = np.sqrt(np.einsum("ij,ij->j", influence, influence))

    years = np.cumsum(np.diff(risk.times, prepend=start)[:, None] * np.roll(shares, 1, 0), axis=0)
    errors = errors[np.searchsorted(cuts, reported)]
    estimates = np.array(
        [shares[reported], errors[:, :states], years[reported], errors[:, states:]]
    )
    alive = shares[reported, : spells.live].sum(axis=1) > 1e-12
    early = ages < start - SAME_TIME
    estimates[:, early | (alive & (ages > spells.end.max() + SAME_TIME))] = np.nan
    observed = np.where(early[:, None], 0, persons[reported])
    return Curve._make([*estimates, observed]), _doubts(risk, persons, shares, where)


def _advance(
    risk: RiskSets, at_risk: np.ndarray, shares: np.ndarray, low: int, high: int
) -> tuple[np.ndarray, np.ndarray]:
    """Fill in `shares` after time `low` up to `high`.

    Give what a unit in each state at `low` adds to the shares and years at `high`, and the effect
    on those of each episode's weight within the block.
    """
    spells, states = risk.spells, shares.shape[1]
    movers = np.flatnonzero(
        (risk.after != spells.origin) & (risk.leaves > low) & (risk.leaves <= high)
    )
    when, source, target = risk.leaves[movers] - low, spells.origin[movers], risk.after[movers]
    part = spells.weight[movers] / at_risk[low + when, source]
    change = np.zeros((high - low + 1, states, states))
    np.add.at(change, (when, source, target), part)
    np.add.at(change, (when, source, source), -part)
    step = change + np.eye(states)
    for time in range(low + 1, high + 1):
        shares[time] = shares[time - 1] @ step[time - low]

    worth = np.zeros((len(step), states, 2 * states))
    worth[-1] = np.eye(states, 2 * states)
    worth[:-1, :, states:] = np.diff(risk.times[low : high + 1])[:, None, None] * np.eye(states)
    for time in range(high - low, 0, -1):
        worth[time - 1] += step[time] @ worth[time]

    # A unit of weight adds its own move, and dilutes the moves of those at risk beside it.
    leverage = np.zeros((len(step), states, 1))
    leverage[1:, :, 0] = shares[low:high] / at_risk[low + 1 : high + 1]
    dilution = np.cumsum(leverage * (change @ worth), axis=0)
    inside = np.flatnonzero((risk.enters < high) & (risk.leaves > low))
    first, last = (np.clip(time[inside], low, high) - low for time in (risk.enters, risk.leaves))
    effects = np.zeros((len(spells.origin), 2 * states))
    effects[inside] = dilution[first, spells.origin[inside]] - dilution[last, spells.origin[inside]]
    effects[movers] += leverage[when, source] * (worth[when, target] - worth[when, source])
    return worth[0], effects


def _doubts(risk: RiskSets, persons: np.ndarray, shares: np.ndarray, where: str) -> list[str]:
    """Find where late entry leaves the estimate resting on few people, or on none."""
    spells, doubts = risk.spells, []
    most_later = np.maximum.accumulate(persons[::-1])[::-1]
    moved = risk.after != spells.origin
    when, source = risk.leaves[moved], spells.origin[moved]
    thin = (persons[when, source] < FEW_AT_RISK) & (most_later[when, source] >= 3 * FEW_AT_RISK)
    thin &= shares[when - 1, source] > LARGE_SHARE
    for time, state in sorted(zip(when[thin], source[thin], strict=True))[-1:]:
        doubts.append(
            f"A move from {show(spells.states[state])} at age {show(risk.times[time])}{where} has "
            f"only {persons[time, state]:.0f} at risk, and sways the estimate at every later age. "
            f"Start where there are more, as with entry_age={np.floor(risk.times[time]) + 1:.0f}."
        )
    followed = most_later[1:].any(axis=1, keepdims=True)
    unwatched = (shares[:-1] > LARGE_SHARE) & (persons[1:] == 0) & followed
    for time, state in np.argwhere(unwatched[:, : spells.live])[:1]:
        doubts.append(
            f"Nobody is observed in {show(spells.states[state])} at age "
            f"{show(risk.times[time + 1])}{where}, so the {shares[time, state]:.0%} who are in it "
            "are taken to stay. Keep age= and entry_age= within the ages that are observed."
        )
    return doubts
