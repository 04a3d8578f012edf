"""A survey panel as the steps between one wave and the next."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.bounds import MAX_AGE, exact
from ...core.errors import InputError, check_choice, first_bad, listing, show, warn
from ...core.schedule import DEATH
from .person_columns import encode, listed, recode, whose
from .visits import Visits, check_followed

#: How far, in years, a visit may be from its wave: ages saved to four decimals are regular.
ON_TIME = 2e-4
#: With fewer visits missed than this share, traced deaths raise mortality too little to warn.
FEW_MISSED = 0.01


class Waves(NamedTuple):
    """The observed steps. `rows` holds the panel's row at the start of each.

    States are codes of `states`, which starts with the `live` ones. `duration` is the time in
    the state at the step's start where `known`, and otherwise the least that it can be.
    `losses` counts the steps that lie in gaps between visits, and the deaths that end a gap.
    """

    rows: np.ndarray
    origin: np.ndarray
    destination: np.ndarray
    duration: np.ndarray
    known: np.ndarray
    states: list[Any]
    live: int
    step: float
    losses: dict[str, int]

    def only(self, steps: np.ndarray) -> "Waves":
        """Keep some steps."""
        names = "rows", "origin", "destination", "duration", "known"
        return self._replace(**{name: getattr(self, name)[steps] for name in names})


def find_steps(visits: Visits, step: float | None, absorbing: Any) -> Waves:
    """Pair the visits that are one step apart and both have a state."""
    if step is not None and not (isinstance(step, int | float | np.number) and 0 < step < MAX_AGE):
        raise InputError(
            f"The step is {show(step)}.", "Give the years between waves, as in {step}.", step=2
        )
    panel = visits.rows
    panel = panel[panel["state"].notna() & ~panel["state"].isin(visits.unknown_live_states())]
    died = visits.closing[panel.index]
    first = np.diff(visits.person[panel.index], prepend=-1) != 0
    check_followed(~first)
    age = panel["age"].to_numpy()
    if (at := first_bad(~first & ~died & (np.diff(age, prepend=0) < ON_TIME))) is not None:
        raise InputError(
            f"The panel has two rows for {whose(panel, at)} at {show(age[at])}.",
            "Keep one. A death between waves belongs to the next wave; {fit_visits()} takes its "
            "exact age.",
        )
    state, states, live = _states(panel, ~first[1:], absorbing)
    # Rows that repeat a death say nothing, so their dates do not matter.
    at_risk = ~first[1:] & (state[:-1] < live)
    step = _regular_step(panel, at_risk & ~died[1:], step)
    age = _deaths_at_next_wave(age, died & ~first, first, step)
    joined = at_risk & (np.abs(np.diff(age) - step) < ON_TIME)
    if not joined.any():
        raise InputError(f"No two visits are {show(step)} years apart.", "Correct {step}.")

    # A move is dated at the wave that first shows it, as the models date it.
    continues = np.append(False, joined & (np.diff(state) == 0))
    began = np.maximum.accumulate(np.where(continues, 0, np.arange(len(panel))))
    already = np.where(np.append(False, joined), 0, np.nan)
    already[first] = visits.time_in_state(panel.index[first])
    duration = np.nan_to_num(already[began]) + (np.arange(len(panel)) - began) * step
    starts = np.flatnonzero(joined)
    rows, known = panel.index.to_numpy()[starts], ~np.isnan(already[began][starts])
    timely = ~np.isnan(age)
    losses = _count_losses(first[timely], age[timely] / step, state[timely] < live)
    ends = state[starts], state[starts + 1]
    return Waves(rows, *ends, duration[starts], known, states, live, step, losses)


def _deaths_at_next_wave(
    age: np.ndarray, died: np.ndarray, first: np.ndarray, step: float
) -> np.ndarray:
    """Move each exact age at death on to the wave that would have found it.

    A death after the last wave gets NaN: the survivors of that step were never seen.
    """
    entry = age[first][np.cumsum(first) - 1]
    wave = np.maximum(np.ceil((age - entry - ON_TIME) / step), 1)
    wave = np.where(died, np.maximum(wave, np.round((np.roll(age, 1) - entry) / step) + 1), wave)
    later = np.where(wave <= wave[~died].max(), entry + wave * step, np.nan)
    return np.where(died, later, age)


def _states(
    panel: pd.DataFrame, same: np.ndarray, absorbing: Any
) -> tuple[np.ndarray, list[Any], int]:
    codes, found = encode(panel["state"].astype(object))
    moves = same & (np.diff(codes) != 0)
    if absorbing is None:
        left, repeated = set(codes[:-1][moves]), set(codes[:-1][same])
        absorbing = []
        for code, label in enumerate(found):
            if str(label).casefold() in DEATH or code not in repeated:
                absorbing.append(label)
            elif code not in left:
                raise InputError(
                    f"People stay in {show(label)} from wave to wave and nobody leaves it, so it "
                    "may or may not be a state like death.",
                    "List those with {absorbing}.",
                )
    absorbing = list(dict.fromkeys(listed(absorbing)))
    for label in absorbing:
        check_choice("absorbing state", label, found)
    states = [label for label in found if label not in absorbing] + absorbing
    state, live = recode(codes, found, states), len(found) - len(absorbing)
    if (at := first_bad(moves & (state[:-1] >= live))) is not None:
        raise InputError(
            f"In the panel, {whose(panel, at)} is in {show(states[state[at + 1]])} at "
            f"{show(panel['age'].iloc[at + 1])}, after the absorbing state "
            f"{show(states[state[at]])}.",
            "Correct or drop that person.",
        )
    if not live:
        raise InputError(f"Every state ({listing(states)}) is absorbing.", "Correct {absorbing}.")
    return state, states, live


def _regular_step(panel: pd.DataFrame, pairs: np.ndarray, step: float | None) -> float:
    """Give the step, by default the commonest interval, and refuse visits between waves."""
    age = panel["age"].to_numpy()
    intervals = np.diff(age)
    if step is None and not pairs.any():
        raise InputError("Nobody is seen at two waves of the panel.", "Use {fit_visits()}.")
    if step is None:
        lengths, uses = np.unique(np.round(intervals[pairs], 3), return_counts=True)
        usual = intervals[pairs & (np.round(intervals, 3) == lengths[uses.argmax()])].mean()
        months = round(usual * 12)
        step = months / 12 if months and abs(usual - months / 12) < ON_TIME else usual
    step = float(exact(step))
    irregular = pairs & (np.abs(intervals - np.round(intervals / step) * step) >= ON_TIME)
    if (at := first_bad(irregular)) is not None:
        raise InputError(
            f"The panel has irregular visits: {whose(panel, at)} is seen at {show(age[at])} and "
            f"{show(age[at + 1])}, which is no whole number of steps of {show(step)} years (ids "
            f"affected: {listing(panel['id'][:-1][irregular].unique(), 5)}).",
            "Use {fit_visits()}, which takes visits and deaths at any age. If the waves are "
            "regular, give each visit the age of its wave, or set {step}.",
        )
    return step


def _count_losses(first: np.ndarray, wave: np.ndarray, alive: np.ndarray) -> dict[str, int]:
    """Count what the gaps cost, and warn where they bias the fit. Arrays run over the visits.

    A survivor's step is lost if the next visit is missed. If deaths are traced, the step of
    somebody who dies never is, so the steps that remain hold too many deaths.
    """
    followed = alive & ~np.append(first[1:], True)
    steps = np.where(followed, np.round(np.diff(wave, append=0)), 0)
    dies = followed & ~np.roll(alive, -1)
    joined, gaps = steps == 1, steps > 1
    lost, deaths = int(steps[gaps].sum()), int((gaps & dies).sum())
    missed = gaps.sum() / max(gaps.sum() + (joined & ~dies).sum(), 1)
    if deaths and FEW_MISSED <= missed < 1:
        # For the fit to be right, deaths must be missed as often as visits are. Those deaths then
        # show a wave late, or never. Many deaths after long gaps mean that dropouts are traced.
        needed = (joined & dies).sum() * missed / (1 - missed)
        surplus = dies - _chance_in_last_step(wave, steps, dies)
        late, later = surplus[steps == 2].sum(), surplus[steps > 2].sum()
        if late + later > needed / 2:
            traced = later > late / 3 or late + later > 1.5 * needed
        else:
            traced = not _deaths_go_missing(first, wave, alive, joined & dies, missed)
        if traced:
            warn(
                f"The panel loses {lost:,} of {int(steps.sum()):,} steps to missed visits, while "
                f"deaths seem to be traced: {deaths:,} are known after a missed visit. That "
                f"leaves out {missed:.0%} of the survivors and none of the dead, which makes "
                "mortality too high and expectancies too short.",
                "Use {fit_visits()}, which takes missed visits.",
            )
    return {"steps_lost_to_gaps": lost, "deaths_after_gaps": deaths}


def _chance_in_last_step(wave: np.ndarray, steps: np.ndarray, dies: np.ndarray) -> np.ndarray:
    """Give the chance of dying in the step before the next visit, from the steps of that age."""
    age = np.round(wave - wave.min()).astype(int)
    at_risk = np.bincount(age[steps == 1], minlength=age.max() + 2)
    chance = np.bincount(age[(steps == 1) & dies], minlength=len(at_risk)) / at_risk.clip(1)
    return chance[age + steps.astype(int) - 1]


def _deaths_go_missing(
    first: np.ndarray, wave: np.ndarray, alive: np.ndarray, deaths: np.ndarray, missed: float
) -> bool:
    """Tell whether about as many vanish, well before the end, as missed deaths would explain."""
    since_entry = wave - wave[first][np.cumsum(first) - 1]
    to_come = np.round(np.minimum(since_entry[alive].max() - since_entry, wave.max() - wave))
    early = alive & (to_come >= 3)
    # Some miss all the visits to come by chance, and those who missed the first have fewer.
    by_chance = ((to_come[early] + 1) * missed ** to_come[early]).sum()
    vanished = (early & np.append(first[1:], True)).sum() - by_chance
    needed = (early & deaths).sum() * missed / (1 - missed)
    return bool(needed / 2 < vanished < 2 * needed)
