"""Telling real states from codes for a missing one, in event histories and panels alike.

A label that can only mean "not observed" is read as that. One that may mean it is questioned,
by its value (a word, or a number apart from the others) and by how people move through it.
"""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...core.bounds import GREAT_AGE
from ...core.errors import InputError, listing, show, warn
from ...core.remedies import Remedy
from ..sheets.headers import words_of
from ..sheets.table import Table
from ..state_labels import (
    RESERVED,
    Doubt,
    StateUse,
    doubt_of,
    means_censoring,
    means_death,
    names_outcome,
    spelling,
    whole_number,
)
from .flags import question_visit_flags
from .person_columns import NO_STATE, check_states, encode, listed, whose

#: As the destination of an episode that nobody leaves, these are never taken for a state unasked.
_NEVER_FINAL = {"0", "-1", "-9", "99", "alive", "none", "lost", "end", "unknown", "no event"}
#: What a questionnaire records in place of an answer.
_NO_ANSWER = re.compile(
    r"(refus(ed|al|e)|declined?|prefer not|do(es)? not know|dont know|(not |in)appl\w*|n a|niu|"
    r"not (ascertained|answered|reported|recorded|in universe|sure)|skip(ped)?|invalid|blank|"
    r"verweigert|weiss nicht|ne sait pas|nsp|refus|no (sabe|contesta|aplica)|ns nc)\b.*"
)


def declared_codes(censored: Any) -> set[str] | None:
    """Give the option ``censored=`` as lower-case text; None where it was not given."""
    return None if censored is None else {spelling(code) for code in listed(censored)}


def read_states(table: Table, names: Sequence[str], censored: Any) -> pd.Categorical:
    """Read columns of states end to end, as missing where the state was not observed.

    Of two columns, the first holds origins and the second destinations.
    """
    declared = declared_codes(censored) or set()
    written = table.labels(*names, fold=False).categories
    absent = {
        str(label).lower()
        for label in written
        if spelling(label) in NO_STATE | declared or means_censoring(label)
    }
    if len(names) == 2:
        # Somebody starts from these, so they are states, as 'NA' is in a study of continents.
        live = {str(state).lower() for state in table.labels(names[0]).categories} & absent
        if live and (live & declared or not table.blank(names[1]).any()):
            raise InputError(
                f"{listing(sorted(live))} stands for a missing state or censoring, but is also an "
                "origin.",
                "Fill in the origins, or if it is a state, leave the destinations of censored "
                "episodes empty.",
                place=table.name,
            )
        absent -= live
    states = table.labels(*names, missing=absent)
    states = states.remove_categories([s for s in states.categories if str(s).lower() in absent])
    check_states(states.categories)
    return states


def unobserved_labels(table: Table, name: str, states: Iterable[Any]) -> list[str]:
    """List how a column writes the cells that were read as none of the states."""
    written = table.labels(name)
    kept = {spelling(state).casefold() for state in states}
    labels = [show(label) for label in written.categories if spelling(label).casefold() not in kept]
    return ["an empty cell", *labels] if written.isna().any() else labels


def question_states(
    place: str,
    uses: Sequence[StateUse],
    *,
    censored: Any,
    visits: bool = False,
    declared: Collection[Any] = (),
    ends_unexplained: bool = False,
    advice: Callable[[Any], Remedy] | str = "",
) -> None:
    """Stop at labels that are no states, and warn of those that may be none.

    `visits` tells a panel from histories. `declared` holds labels that the user called states.
    With `ends_unexplained`, the data show no other way of dropping out than a final state.
    """
    codes = declared_codes(censored)
    if codes == set():
        return
    labels = [use.label for use in uses]
    named = {spelling(label) for label in declared}
    has_death = any(means_death(use.label) and not use.left for use in uses)
    doubtful = []
    for use in uses:
        if spelling(use.label) in named:
            continue
        doubt = _doubt(use, labels)
        if ends_unexplained and has_death and not use.left and not names_outcome(use.label):
            doubt = max(doubt, Doubt.SOME)
        if codes is not None:  # the user has thought of codes, and may have missed one
            suspect = doubt == Doubt.STRONG and not use.started
        elif use.left and use.started:
            suspect = doubt == Doubt.STRONG
        else:
            suspect = doubt > Doubt.NONE
        if suspect:
            doubtful.append(use)
    if not doubtful:
        return
    parts = _question(doubtful, censored, advice)
    if codes is None and any(_is_no_state(use, labels, visits) for use in doubtful):
        raise InputError(*parts, place=place)
    warn(*parts, place=place)


def _doubt(use: StateUse, labels: Sequence[Any]) -> Doubt:
    return Doubt.STRONG if _NO_ANSWER.fullmatch(words_of(use.label)) else doubt_of(use, labels)


def _is_no_state(use: StateUse, labels: Sequence[Any], visits: bool) -> bool:
    """Tell a label that is refused. Any other may be a real state, so it gets only a warning."""
    if not visits:
        return not use.left and spelling(use.label) in _NEVER_FINAL
    if (number := whole_number(use.label)) is not None:
        return number < 0
    # Customers and pregnancies are lost.
    if use.started or spelling(use.label) == "lost" or doubt_of(use, labels) < Doubt.STRONG:
        return False
    # Where no state is called death, "unknown" may be a cause of it.
    return use.left or any(means_death(label) for label in labels)


def _question(doubtful: Sequence[StateUse], censored: Any, advice: Any) -> tuple[str, Remedy]:
    labels = [use.label for use in doubtful]
    facts = []
    if final := [use.label for use in doubtful if not use.left]:
        facts.append(f"nobody leaves {listing(final)}, which would be absorbing like death")
    if live := [use.label for use in doubtful if use.left]:
        facts.append(f"{listing(live)} would be a state that people live in")
    codes = [*listed(censored), *labels]
    confirm = Remedy("pass {censored}", censored=[]) if censored is None else "rename it to say so"
    cause = (
        " and ".join(facts) + ", but may be a code for a missing state or the end of observation."
    )
    return cause, Remedy(
        "If it is such a code, pass {censored}; if it is a state, {}. {}",
        confirm,
        advice(labels[0]) if callable(advice) else advice.replace("{label}", show(labels[0])),
        censored=codes[0] if len(codes) == 1 else codes,
    )


def state_uses(labels: Iterable[Any], first: np.ndarray, left: Collection[int]) -> list[StateUse]:
    """Describe the states, from the codes of each person's `first` and of those that are `left`."""
    seen = first[first >= 0]
    return [
        StateUse(label, np.count_nonzero(seen == code) / max(len(seen), 1), code in left)
        for code, label in enumerate(labels)
    ]


def uses_in_visits(person: np.ndarray, state: np.ndarray, labels: list[Any]) -> list[StateUse]:
    """Describe the states of rows sorted by person and age; -1 is no state."""
    person, state = person[state >= 0], state[state >= 0]
    first = np.diff(person, prepend=-1) != 0
    moves = ~first[1:] & (np.diff(state) != 0)
    # Those who are found in a state at first and seen in it again are living in it.
    again = first[:-1] & ~first[1:]
    return state_uses(labels, state[first], np.unique(state[:-1][moves | again]))


def question_visits(
    panel: pd.DataFrame,
    *,
    censored: Any = None,
    declared: Iterable[Any] = (),
    advice: Callable[[Any], Remedy] | str = "",
    place: str = "The panel",
) -> None:
    """Apply every rule to a panel of ``id``, ``age`` and ``state``, sorted by person and age."""
    person = pd.factorize(panel["id"])[0]
    state, labels = encode(panel["state"])
    uses = uses_in_visits(person, state, labels)
    question_states(
        place,
        uses,
        censored=censored,
        visits=True,
        declared=list(declared),
        ends_unexplained=True,
        advice=advice,
    )
    if declared_codes(censored) != set():
        final = np.isin(state, [code for code, use in enumerate(uses) if not use.left])
        question_visit_flags(place, panel.drop(columns=["id", "age", "state"]), person, final)
    question_ages(place, panel["age"].to_numpy(float), lambda row: whose(panel, row))


def question_sample(place: str, states: pd.Categorical, censored: Any) -> None:
    """Warn of codes among the states of people who are each seen once."""
    uses = [StateUse(label, 1.0, True) for label in states.categories]
    doubtful = [use for use in uses if _doubt(use, list(states.categories)) == Doubt.STRONG]
    if doubtful and declared_codes(censored) != set():
        warn(*_question(doubtful, censored, ""), place=place)


def stands_for_missing(age: float) -> bool:
    """Tell an impossible age such as 999."""
    return age > GREAT_AGE and bool(RESERVED.fullmatch(spelling(age)))


def question_ages(
    place: str,
    ages: np.ndarray,
    name_row: Callable[[int], str],
    other_unit: Remedy | str = "If the times are months, weeks or days, convert them to years.",
) -> None:
    """Warn of ages that nobody reaches, and say what they look like."""
    rows = np.flatnonzero(ages > GREAT_AGE)
    if not len(rows):
        return
    cause, remedy = "They are taken as years.", other_unit
    if all(stands_for_missing(age) for age in np.unique(ages[rows])):
        cause = "It looks like a code for a missing age or an open end, but is taken as years."
        remedy = "Write the age at which the person was seen, or last observed, or drop the row."
    more = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
    first = f"{show(ages[rows[0]])} ({name_row(int(rows[0]))})"
    warn(f"there are ages above {GREAT_AGE}: {first}{more}. {cause}", remedy, place=place)
