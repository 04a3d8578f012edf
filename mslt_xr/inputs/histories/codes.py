"""The rules on codes that histories and panels share: what is a state, and what only looks it.

A label that can only mean "not observed" is read as that. One that may mean it is questioned,
by its value (a word, or a number apart from the others) and by how people move through it.
"""

import re
import warnings
from collections.abc import Callable, Collection, Iterable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.errors import InputError, listing, show
from ...core.schedule import DEATH
from ..sheets.table import Table
from .flags import question_visit_flags
from .person_columns import NO_STATE, check_states, encode, whose, words_of

#: Nobody has lived longer, so a higher age is a code or is not in years.
OLDEST = 130
#: Among several live states, one called "alive" is where more than this share begin.
FEW_START = 0.25

_CENSORING = re.compile(r"((right|interval|admin\w*) ?)?(cens|censor(ed|ing)?)( alive)?")
_UNOBSERVED = re.compile(
    r"lost|unk|dk|\b(unknown|missing|unobserved|untraced|censored|lt?fu|los[st] to f\w*|"
    r"non ?respon\w*|don t know|end of (study|follow\w*|obs\w*)|"
    r"no (answer|response|contact|event|data|interview|info\w*)|"
    r"not (seen|observed|interviewed|known|contacted|traced|asked|available|stated))\b.*"
)
#: These end observation in a health survey, and are outcomes in a study of schools or policies.
_LEAVING = re.compile(r"\b(lost|drop(ped)? ?out|withdr(ew|awn)|refus\w+|attrit\w+|moved|absent)\b")
#: What questionnaires keep for "does not know" and the like: 7 to 9, 77, 88, 97 to 99, 999.
_RESERVED = re.compile(r"[789]|9+[5-9]|6{2,}|7{2,}|8{2,}")
#: As the destination of an episode that nobody leaves, these are never taken for a state unasked.
_NEVER_FINAL = {"0", "-1", "-9", "99", "alive", "none", "lost", "end", "unknown", "no event"}


class Doubt(IntEnum):
    """How much a label looks like a code for "not observed"."""

    NONE = 0
    SOME = 1
    STRONG = 2


class StateUse(NamedTuple):
    """How people move through a state: the share first seen in it, and whether any leaves it."""

    label: Any
    started: float
    left: bool


def declared_codes(censored: Any) -> set[str] | None:
    """Give the option ``censored=`` as lower-case text; None where it was not given."""
    if censored is None:
        return None
    if isinstance(censored, str) or not isinstance(censored, Iterable):
        censored = [censored]
    return {spelling(code) for code in censored}


def spelling(label: Any) -> str:
    """Write a label so that 99, 99.0 and " 99" are the same."""
    return re.sub(r"^(-?[0-9]+)\.0$", r"\1", str(label).strip().lower())


def means_censoring(label: Any) -> bool:
    """Tell a label that says that observation ended, and names no state."""
    return bool(_CENSORING.fullmatch(words_of(label)))


def means_death(label: Any) -> bool:
    """Tell a label that names a death, of whatever cause."""
    return any(word.rstrip("0123456789") in DEATH for word in words_of(label).split())


def read_states(table: Table, names: Sequence[str], censored: Any) -> pd.Categorical:
    """Read columns of states end to end, as missing where the state was not observed.

    Of several columns, the first holds origins and the second destinations.
    """
    declared = declared_codes(censored) or set()
    written = table.labels(*names, fold=False).categories
    absent = {
        str(label).lower()
        for label in written
        if spelling(label) in NO_STATE | declared or means_censoring(label)
    }
    if len(names) > 1:
        # Somebody starts from these, so they are states, as 'NA' is in a study of continents.
        live = {str(state).lower() for state in table.labels(names[0]).categories} & absent
        if live and (live & declared or not table.blank(names[1]).any()):
            raise InputError(
                f"{table.name}: {listing(sorted(live))} stands for a missing state or censoring, "
                "but is also an origin. Fill in the origins, or if it is a state, leave the "
                "destinations of censored episodes empty."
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


def _whole_number(label: Any) -> int | None:
    text = spelling(label)
    return int(text) if re.fullmatch("-?[0-9]+", text) else None


def _doubt_of_number(number: int, use: StateUse, labels: Sequence[Any]) -> Doubt:
    others = {_whole_number(label) for label in labels} - {number}
    numbers = {other for other in others if other is not None and other >= 0}
    if number < 0:
        return Doubt.STRONG
    if number == 0:
        return Doubt.NONE if use.left else Doubt.SOME
    # In 1, 2, 8, 9 the last two stand apart together; in 1 to 9 none does.
    lowest = number
    while lowest - 1 in numbers:
        lowest -= 1
    below = [other for other in numbers if other < lowest]
    among_words = None in others and not below
    if _RESERVED.fullmatch(str(number)) and lowest > 6 and (below or among_words):
        return Doubt.STRONG
    far_out = len(below) > 1 and lowest > 3 * max(below)
    return Doubt.SOME if far_out or (among_words and not numbers) else Doubt.NONE


def _doubt_of(use: StateUse, labels: Sequence[Any]) -> Doubt:
    """Judge a label by its value, beside the other labels."""
    if (number := _whole_number(use.label)) is not None:
        return _doubt_of_number(number, use, labels)
    words = words_of(use.label)
    if means_death(use.label):
        return Doubt.NONE
    if re.fullmatch(r"[?*#._\-/ ]+|\.[a-z]", spelling(use.label)) or _UNOBSERVED.fullmatch(words):
        return Doubt.STRONG
    if re.fullmatch(r"(still )?alive( .*unknown.*)?", words):
        # Beside death alone it is the live state. Beside others, it does not say which.
        beside = sum(not means_death(label) for label in labels) - 1
        usual = use.started > (FEW_START if beside > 1 else 0)
        return Doubt.NONE if usual and use.left else Doubt.STRONG
    if words in ("none", "end"):
        return Doubt.NONE if use.left else Doubt.SOME
    return Doubt.SOME if _LEAVING.search(words) or _UNOBSERVED.search(words) else Doubt.NONE


def question_states(
    place: str,
    uses: Sequence[StateUse],
    *,
    censored: Any,
    visits: bool,
    declared: Collection[Any] = (),
    ends_unexplained: bool = False,
    advice: str = "",
) -> None:
    """Stop at labels that very probably are no states, and warn of those that may be none.

    `visits` tells a panel from histories. `declared` holds labels that the user called states.
    With `ends_unexplained`, the data show no other way of dropping out than a final state.
    """
    codes = declared_codes(censored)
    if codes == set():
        return
    labels = [use.label for use in uses]
    named = {spelling(label) for label in declared}
    doubts = {
        use: Doubt.NONE if spelling(use.label) in named else _doubt_of(use, labels) for use in uses
    }
    finals = [use for use in uses if not use.left and not doubts[use]]
    if ends_unexplained and codes is None and any(means_death(use.label) for use in finals):
        for use in finals:
            if not means_death(use.label) and spelling(use.label) not in named:
                doubts[use] = Doubt.SOME

    doubtful, refused = [], False
    for use, doubt in doubts.items():
        answered = codes is not None and (use.started or doubt < Doubt.STRONG)
        if not doubt or answered or (use.left and use.started and doubt < Doubt.STRONG):
            continue
        doubtful.append(use)
        number = _whole_number(use.label)
        if visits and number is not None and number < 0:
            refused = True
        elif use.left:
            refused |= visits and doubt == Doubt.STRONG and not use.started
        elif not visits and spelling(use.label) in _NEVER_FINAL:
            refused = True
        elif doubt == Doubt.STRONG and (visits or ends_unexplained):
            # Where it is the only way out, a 9 is as likely to be death.
            refused |= number is None or bool(finals)
    if not doubtful:
        return
    message = _question(place, doubtful, censored, advice)
    if refused and codes is None:
        raise InputError(message)
    warnings.warn(message, stacklevel=3)


def _question(place: str, doubtful: Sequence[StateUse], censored: Any, advice: str) -> str:
    labels = [use.label for use in doubtful]
    facts = []
    if final := [use.label for use in doubtful if not use.left]:
        facts.append(f"nobody leaves {listing(final)}, which would be absorbing like death")
    if live := [use.label for use in doubtful if use.left]:
        facts.append(f"{listing(live)} would be a state that people live in")
    codes = [*sorted(declared_codes(censored) or ()), *labels]
    option = show(codes[0]) if len(codes) == 1 else f"[{listing(codes, len(codes))}]"
    confirm = "pass censored=[]" if censored is None else "give it a name that says so"
    return (
        f"{place}: {' and '.join(facts)}, but may be a code for a missing state or for the end "
        f"of observation. If it is such a code, pass censored={option}; if it is a state, "
        f"{confirm}. {advice.replace('{label}', show(labels[0]))}"
    ).strip()


def starting_shares(first_states: np.ndarray, states: int) -> list[float]:
    """Give the share of people who are first seen in each state."""
    counts = np.bincount(first_states[first_states >= 0], minlength=states)
    return (counts / max(counts.sum(), 1)).tolist()


def uses_in_visits(person: np.ndarray, state: np.ndarray, labels: list[Any]) -> list[StateUse]:
    """Describe the states of rows sorted by person and age; -1 is no state."""
    person, state = person[state >= 0], state[state >= 0]
    first = np.diff(person, prepend=-1) != 0
    moves = ~first[1:] & (np.diff(state) != 0)
    started, left = starting_shares(state[first], len(labels)), np.unique(state[:-1][moves])
    # Those who are found in a state at first and seen in it again are living in it.
    stayed = np.unique(state[:-1][first[:-1] & ~first[1:]])
    return [
        StateUse(label, started[code], code in left or code in stayed)
        for code, label in enumerate(labels)
    ]


def question_visits(
    panel: pd.DataFrame,
    *,
    censored: Any = None,
    declared: Iterable[Any] = (),
    advice: str = "",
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
    question_states(place, uses, censored=censored, visits=False)


def stands_for_missing(age: float) -> bool:
    """Tell an impossible age such as 999."""
    return age > OLDEST and bool(_RESERVED.fullmatch(spelling(age)))


def question_ages(
    place: str,
    ages: np.ndarray,
    name_row: Callable[[int], str],
    other_unit: str = "If the times are months, weeks or days, convert them to years.",
) -> None:
    """Warn of ages that nobody reaches, and say what they look like."""
    rows = np.flatnonzero(ages > OLDEST)
    if not len(rows):
        return
    if all(stands_for_missing(age) for age in np.unique(ages[rows])):
        cause = (
            "It looks like a code for a missing or open end, and would count as years lived. "
            "Write the age at which the person was last observed, or drop the row."
        )
    else:
        cause = f"They are taken as years. {other_unit}"
    more = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
    warnings.warn(
        f"{place} has ages above {OLDEST}: {show(ages[rows[0]])} ({name_row(int(rows[0]))})"
        f"{more}. {cause}",
        stacklevel=3,
    )
