"""The deaths and the ends of follow-up that a panel writes in columns of their own."""

from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError, first_bad, listing, show, warn
from ...core.remedies import Remedy
from ..sheets.headers import words_of
from ..sheets.table import Table
from ..state_labels import StateUse, means_death
from .codes import uses_in_visits
from .flags import find_flags
from .person_columns import encode, whose

#: The label for "alive, state unknown".
ALIVE = "alive"
#: The column for an age at death in completed years.
COMPLETED = "completed_death_age"
#: Words that make a flag one of death, beside those that mean death.
_VITAL = {"died", "alive", "vital", "vs"}
#: Ages closer than this are the same.
SAME_AGE = 1e-7


def heed_death_flag(table: Table, panel: pd.DataFrame, ages: dict[str, np.ndarray]) -> None:
    """Split a column for the end of follow-up into deaths and survivors, by a flag beside it."""
    if len(given := {"death_age", "end_age"} & set(ages)) != 1:
        return
    column, ids = given.pop(), panel["id"].to_numpy()

    def by_person(marks: Any) -> np.ndarray:
        return pd.Series(np.asarray(marks)).groupby(ids, sort=False).transform("any").to_numpy()

    end, ends = ages[column], by_person(~np.isnan(ages[column]))
    last, uses = _last_seen(panel)
    final = last["state"].isin(
        [use.label for use in uses if not use.left or means_death(use.label)]
    )
    taken = ends if column == "death_age" else final.to_numpy()
    for flag in sorted(find_flags(panel.iloc[:, 3:]), key=lambda flag: not flag.named):
        died, words = by_person(flag.on), words_of(flag.header).split()
        if (died == taken).all() or (column == "end_age" and taken[died].all()):
            continue
        if flag.named and flag.plain and any(means_death(x) or x in _VITAL for x in words):
            if (at := first_bad(died & ~ends)) is not None:
                said = f"{whose(panel, at)} died, by the column {show(flag.header)}"
                raise table.error(panel.index[at], f"{said}, but at no age.", "Fill that in.")
            ages["death_age"] = np.where(died, end, np.nan)
            ages["end_age"] = np.where(died, np.nan, end)
            return
        if taken.all() if column == "death_age" else flag.named and not taken.any():
            warn(
                f"{'everybody' if taken.all() else 'nobody'} is taken to die, but the column "
                f"{show(flag.header)} may say who did.",
                "If it does, call it 'died', with 1 for a death and 0 otherwise. If not, ignore it "
                "with {}, or write the deaths as rows.",
                table.naming(str(flag.header), None),
                place=table.name,
            )
            return


def place_deaths(table: Table, panel: pd.DataFrame, death: np.ndarray, label: Any) -> np.ndarray:
    """Put a death in completed years midway in what is left of its year, or ask if it is one."""
    alive = panel["age"].where(panel["state"].notna() & (panel["state"] != label))
    last = alive.groupby(panel["id"].to_numpy(), sort=False).transform("max").to_numpy()
    if COMPLETED in table:
        return (np.clip(np.nan_to_num(last), death, death + 1) + death + 1) / 2
    known, seen = death[~np.isnan(death)], alive.dropna()
    if "death_age" not in table or (known % 1).any() or (seen % 1 == 0).mean() > 0.5:
        return death
    cause = (
        "the ages at death are whole numbers, as completed years are, while those at visits are not"
    )
    remedy = Remedy(
        "If they are completed years, pass {columns}, which puts each death midway in what is left "
        "of its year.",
        columns={table.headers["death_age"]: COMPLETED},
    )
    if (at := first_bad((death < last) & (last < death + 1))) is not None:
        said = f"{whose(panel, at)} is seen at {show(last[at])} and dies at {show(death[at])}"
        raise table.error(panel.index[at], f"{said}: {cause}.", remedy)
    if panel["id"][~np.isnan(death)].nunique() >= 10:
        warn(f"{cause}. Each death may be half a year too early.", remedy, place=table.name)
    return death


def one_a_person(panel: pd.DataFrame, ages: np.ndarray, what: str) -> np.ndarray:
    """Spread an age over all of a person's rows, wherever it is written."""
    groups = pd.Series(ages).groupby(panel["id"].to_numpy(), sort=False)
    lowest, highest = (groups.transform(end).to_numpy(copy=True) for end in ("min", "max"))
    if (row := first_bad(highest - lowest > SAME_AGE)) is not None:
        raise InputError(
            f"The {what} of {whose(panel, row)} is both {show(lowest[row])} and "
            f"{show(highest[row])}.",
            "Give each person one.",
        )
    return highest


def death_label(panel: pd.DataFrame, death: np.ndarray) -> Any:
    """Give the state that the panel itself writes for the dead, or else "dead"."""
    codes, labels = encode(panel["state"])
    words = [label for label in labels if means_death(label)]
    if len(words) > 1:
        raise InputError(
            f"The panel has one column for the time of death, and the states {listing(words)}.",
            "Write each death as a row with its own age and state, and drop that column.",
        )
    before = panel["age"].to_numpy() < death - SAME_AGE
    later = ~(panel["age"].to_numpy() < death + SAME_AGE) & ~np.isnan(death)
    after = set(codes[later]) - set(codes[before]) - {-1}
    return words[0] if words else labels[after.pop()] if len(after) == 1 else "dead"


def _last_seen(panel: pd.DataFrame) -> tuple[pd.DataFrame, list[StateUse]]:
    """Give, by row, the person's last age and state that are both known. Describe the states."""
    person = pd.factorize(panel["id"])[0]
    seen = panel[["age", "state"]].where(panel["age"].notna() & panel["state"].notna())
    return seen.groupby(person).transform("last"), uses_in_visits(person, *encode(panel["state"]))


def last_seen_alive_before(panel: pd.DataFrame, end: np.ndarray) -> np.ndarray:
    """Mark the rows of people whose last state is one that people live in, seen before `end`."""
    last, uses = _last_seen(panel)
    live = [use.label for use in uses if (use.started or use.left) and not means_death(use.label)]
    if len(live) > 1 and any(use.label == ALIVE and use.started for use in uses):
        raise InputError(
            f"The end of follow-up is read as {ALIVE!r}, in any live state, but the panel starts "
            "people in a state of that name.",
            "Rename that state.",
        )
    return (last["state"].isin([*live, ALIVE]) & (last["age"] < end - SAME_AGE)).to_numpy()


def repeats_death(panel: pd.DataFrame) -> np.ndarray:
    """Mark the rows that hold a person's last dated state, if nobody is seen to live in it."""
    last, uses = _last_seen(panel)
    final = [use.label for use in uses if not use.left]
    return (last["state"].isin(final) & (panel["state"] == last["state"])).to_numpy()
