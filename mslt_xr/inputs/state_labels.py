"""What the label of a state says: a death, some other outcome, or only that nothing was seen.

These are suspicions, which lead to a question. Only the word "censored" is acted on unasked.
"""

import re
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

from ..core.schedule import DEATH
from .sheets.headers import words_of

#: Among several live states, one called "alive" is where more than this share begin.
FEW_START = 0.25
#: What questionnaires keep for "does not know" and the like: 7 to 9, 77, 88, 97 to 99, 999.
RESERVED = re.compile(r"[789]|9+[5-9]|6{2,}|7{2,}|8{2,}")

_DEATH_ABROAD = re.compile(
    r"to[td]|(ge|ver)storben|mort[eo]?|d[ée]c[ée]d[ée]e?|d[ée]c[èe]s|muert[aeo]|fallecid[ao]|"
    r"decedut[ao]|[óo]bito|overleden|dood|d[öø]d"
)
_CENSORING = re.compile(r"((right|interval|admin\w*) ?)?(cens|censor(ed|ing)?)( alive)?")
_FOLLOW_UP_ENDS = r"censored|lt?fu|los[st] to f\w*|end of (study|follow\w*|obs\w*)"
_UNOBSERVED = re.compile(
    rf"lost|unk|dk|\b({_FOLLOW_UP_ENDS}|unknown|missing|unobserved|untraced|"
    r"non ?respon\w*|don t know|no (answer|response|contact|event|data|interview|info\w*)|"
    r"not (seen|observed|interviewed|known|contacted|traced|asked|available|stated)|"
    r"unbekannt|keine angabe|zensiert|inconnue?|perdue? de vue|censur(é|ée|ad[ao]|at[ao])|"
    r"desconocid[ao]|desconhecid[ao]|sconosciut[ao]|onbekend|okänd|uk[ej]+ndt?)\b.*"
)
#: These end observation in a health survey, and are outcomes in a study of schools or policies.
_LEAVING = re.compile(
    r"\b(lost|drop(ped)? ?out|withdr(ew|awn)|refus\w+|attrit\w+|moved|absent|perdid[ao]|perso)\b"
)
#: The usual rivals of death, which need not be suspected merely because nobody leaves them.
_OUTCOME = re.compile(
    r"\b(e?migra|retire|pension|lapse|surrender|matur|recover|cure|discharge|transplant|graft|"
    r"relapse|progress|graduat|marri|divorc|widow|separat|birth|institution|nursing|care|hospi|"
    r"disab|dement|ill|sick|cancer|cvd|stroke|diabet|employ|other)"
)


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


def spelling(label: Any) -> str:
    """Write a label so that 99, 99.0 and " 99" are the same."""
    return re.sub(r"^(-?[0-9]+)\.0$", r"\1", str(label).strip().lower())


def whole_number(label: Any) -> int | None:
    """Give the number that a label is, if it is one."""
    text = spelling(label)
    return int(text) if re.fullmatch("-?[0-9]+", text) else None


def means_censoring(label: Any) -> bool:
    """Tell a label that says that observation ended, and names no state."""
    return bool(_CENSORING.fullmatch(words_of(label)))


def means_end_of_follow_up(label: Any) -> bool:
    """Tell a label such as "lost to follow-up", which no study takes for an outcome."""
    return means_censoring(label) or bool(re.fullmatch(f"({_FOLLOW_UP_ENDS}).*", words_of(label)))


def means_death(label: Any) -> bool:
    """Tell a label that names a death, of whatever cause."""
    words = [word.rstrip("0123456789") for word in words_of(label).split()]
    return any(word in DEATH or _DEATH_ABROAD.fullmatch(word) for word in words)


def means_alive(label: Any) -> bool:
    """Tell a label that says no more than that the person was alive."""
    return bool(re.fullmatch(r"(still )?alive( .*unknown.*)?", words_of(label)))


def names_outcome(label: Any) -> bool:
    """Tell a death, or one of its usual rivals, such as emigration or retirement."""
    return means_death(label) or bool(_OUTCOME.search(words_of(label)))


def doubt_of(use: StateUse, labels: Sequence[Any]) -> Doubt:
    """Judge a label by its value, beside all the `labels`."""
    if (number := whole_number(use.label)) is not None:
        return _doubt_of_number(number, use, labels)
    words = words_of(use.label)
    if means_death(use.label):
        return Doubt.NONE
    if re.fullmatch(r"[?*#._\-/ ]+|\.[a-z]", spelling(use.label)) or _UNOBSERVED.fullmatch(words):
        return Doubt.STRONG
    if means_alive(use.label):
        # Beside death alone it is the live state. Beside others, it does not say which.
        beside = sum(not means_death(label) for label in labels) - 1
        usual = use.started > (FEW_START if beside > 1 else 0)
        return Doubt.NONE if usual and use.left else Doubt.STRONG
    if words in ("none", "end"):
        return Doubt.NONE if use.left else Doubt.SOME
    return Doubt.SOME if _LEAVING.search(words) or _UNOBSERVED.search(words) else Doubt.NONE


def _doubt_of_number(number: int, use: StateUse, labels: Sequence[Any]) -> Doubt:
    others = {whole_number(label) for label in labels} - {number}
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
    if RESERVED.fullmatch(str(number)) and lowest > 6 and (below or among_words):
        return Doubt.STRONG
    far_out = len(below) > 1 and lowest > 3 * max(below)
    return Doubt.SOME if far_out or (among_words and not numbers) else Doubt.NONE
