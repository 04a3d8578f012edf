"""A survey panel as the steps between one wave and the next."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...core.bounds import MAX_AGE, exact
from ...core.errors import InputError, check_choice, listing, show, warn
from ...core.schedule import DEATH
from ...kernels.episodes import sort_episodes
from ..sheets.table import Table
from .codes import question_visits, read_states
from .person_columns import SYNONYMS, encode, read_covariates, read_ids, recode, whose

SYNONYMS = {**SYNONYMS, "age": ["time"]}
#: How far, in years, a visit may be from its wave: ages saved to four decimals are regular.
ON_TIME = 2e-4
#: With fewer visits missed than this share, traced deaths raise mortality too little to warn.
FEW_MISSED = 0.01


@dataclass(frozen=True)
class Waves:
    """The observed steps. `starts` holds the panel's row at the start of each.

    States are codes of `states`, which starts with the `live` ones. `duration` is the time in
    the state at the step's start where `known`, and otherwise the least that it can be.
    `losses` counts the steps that lie in gaps between visits, and the deaths that end a gap.
    """

    starts: pd.DataFrame
    origin: np.ndarray
    destination: np.ndarray
    duration: np.ndarray
    known: np.ndarray
    states: list[Any]
    live: int
    step: float
    losses: dict[str, int]


def read_panel(table: Table, *, censored: Any = None, absorbing: Any = None) -> pd.DataFrame:
    """Give ``id``, ``age``, ``state`` and the other columns, sorted by person and age.

    The state is missing where it was not observed. Labels that may mean that are questioned,
    unless `censored` or `absorbing` says what they are.
    """
    table.need("id", "age", "state")
    ids, age = read_ids(table), table.numbers("age", grouping=False)
    states = read_states(table, ["state"], censored)
    for row in np.flatnonzero(~((age >= 0) & (age <= MAX_AGE))):
        raise table.cell_error(
            row,
            "age",
            f"is not an age or time of 0 to {MAX_AGE} years. Fill it in, convert calendar years "
            "to ages, or drop the row.",
        )
    others = read_covariates(table, ["id", "age", "state"])
    panel = pd.DataFrame({"id": ids, "age": age, "state": states, **others})
    person, people = pd.factorize(ids)
    panel = panel.iloc[sort_episodes(person, len(people), age, age)].reset_index(drop=True)
    question_visits(panel, censored=censored, declared=_listed(absorbing), place=table.name)
    return panel


def _listed(labels: Any) -> list[Any]:
    if labels is None:
        return []
    return [labels] if isinstance(labels, str) or not isinstance(labels, Iterable) else list(labels)


def find_steps(panel: pd.DataFrame, step: float | None, absorbing: Any) -> Waves:
    """Pair the visits that are one step apart and both have a state."""
    if step is not None and not (isinstance(step, int | float | np.number) and 0 < step < MAX_AGE):
        raise InputError(f"step= is {show(step)}. Give the years between waves, such as 2.")
    panel = panel[panel["state"].notna()]
    age = panel["age"].to_numpy()
    same = np.diff(pd.factorize(panel["id"])[0]) == 0
    if not same.any():
        raise InputError("Nobody has a state at two visits of the panel. Check its ids and states.")
    for at in np.flatnonzero(same & (np.diff(age) < ON_TIME)):
        raise InputError(
            f"The panel has two rows for {whose(panel, at)} at {show(age[at])}. Keep one. "
            "A death between waves belongs to the next wave; fit_visits takes its exact age."
        )
    state, states, live = _states(panel, same, absorbing)
    # Rows that repeat a death say nothing, so their dates do not matter.
    at_risk = same & (state[:-1] < live)
    step = _regular_step(panel, at_risk, step)
    joined = at_risk & (np.abs(np.diff(age) - step) < ON_TIME)
    if not joined.any():
        raise InputError(f"No two visits are {show(step)} years apart. Correct step=.")

    # A move is dated at the wave that first shows it, as the models date it.
    continues = np.append(False, joined & (np.diff(state) == 0))
    began = np.maximum.accumulate(np.where(continues, 0, np.arange(len(panel))))
    already = np.where(np.append(False, joined), 0, np.nan)
    if "time_in_state" in panel.columns:
        first = np.append(True, ~same)
        already[first] = panel["time_in_state"].to_numpy()[first]
        for at in np.flatnonzero((already < 0) | (already > MAX_AGE)):
            raise InputError(
                f"The time_in_state of {whose(panel, at)} is {show(already[at])}. "
                f"Give 0 to {MAX_AGE} years, or leave it empty where it is unknown."
            )
    duration = np.nan_to_num(already[began]) + (np.arange(len(panel)) - began) * step
    rows = np.flatnonzero(joined)
    known = ~np.isnan(already[began][rows])
    losses = _count_losses(np.append(True, ~same), age / step, state < live)
    origin, destination = state[rows], state[rows + 1]
    return Waves(
        panel.iloc[rows], origin, destination, duration[rows], known, states, live, step, losses
    )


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
                    "may or may not be a state like death. List those with absorbing=[...]."
                )
    absorbing = list(dict.fromkeys(_listed(absorbing)))
    for label in absorbing:
        check_choice("absorbing state", label, found)
    states = [label for label in found if label not in absorbing] + absorbing
    state, live = recode(codes, found, states), len(found) - len(absorbing)
    for at in np.flatnonzero(moves & (state[:-1] >= live)):
        raise InputError(
            f"In the panel, {whose(panel, at)} is in {show(states[state[at + 1]])} at "
            f"{show(panel['age'].iloc[at + 1])}, after the absorbing state "
            f"{show(states[state[at]])}. Correct or drop that person."
        )
    if not live:
        raise InputError(f"Every state ({listing(states)}) is absorbing. Correct absorbing=.")
    return state, states, live


def _regular_step(panel: pd.DataFrame, pairs: np.ndarray, step: float | None) -> float:
    """Give the step, by default the commonest interval, and refuse visits between waves."""
    age = panel["age"].to_numpy()
    intervals = np.diff(age)
    if step is None:
        lengths, uses = np.unique(np.round(intervals[pairs], 3), return_counts=True)
        usual = intervals[pairs & (np.round(intervals, 3) == lengths[uses.argmax()])].mean()
        months = round(usual * 12)
        step = months / 12 if months and abs(usual - months / 12) < ON_TIME else usual
    step = float(exact(step))
    irregular = pairs & (np.abs(intervals - np.round(intervals / step) * step) >= ON_TIME)
    for at in np.flatnonzero(irregular):
        raise InputError(
            f"The panel has irregular visits: {whose(panel, at)} is seen at "
            f"{show(age[at])} and {show(age[at + 1])}, which is no whole number of steps of "
            f"{show(step)} years (ids affected: {listing(panel['id'][:-1][irregular].unique(), 5)})"
            ". Use fit_visits, which takes visits and deaths at any age. If the waves are "
            "regular, give each visit the age of its wave, or set step=."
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
                "mortality too high and expectancies too short. Use fit_visits, which takes "
                "missed visits."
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
