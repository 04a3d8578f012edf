"""Which states are live, and the signs that a file does not mean what it says of them."""

import difflib
import re
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import listing, show
from ...core.schedule import DEATH
from ..sheets.headers import key, words_of
from ..sheets.table import Table
from ..state_labels import Doubt, StateUse, doubt_of, means_end_of_follow_up
from .grid import Entries
from .moves import EVERY, Moves

_STAYING = re.compile(r"(stay|remain|surviv|continu)\w*|same( state)?|no (change|move)|unchanged")
_ASIDE = re.compile(
    r"\b(lo|hi|low(er)?|high|upper|[lu][bl]|[lu]?c[il]|s[ed]|min|max|n|raw|crude|adj\w*|smooth\w*|"
    r"fitted|\d{4}|[lu]?9[05])\b"
)
_SYMBOL_AND_LETTER = re.compile(r"[qQ][A-Za-z]|[mpr][A-Z]")


def live_states(moves: Moves, entries: Entries, origins: np.ndarray, active: Any = ()) -> list[int]:
    """Give the codes of the live states among `origins`, in order of first appearance.

    A state that nobody leaves is absorbing if its move to itself is listed or its name is death,
    as in a full square matrix. An `active` state is known to have people living in it.
    """
    own = entries.origin == entries.destination
    left = set(pd.unique(entries.origin[~own & (entries.value > 0)]))
    stays = set(pd.unique(entries.origin[own & ~np.isnan(entries.value)]))
    stays |= set(pd.unique(entries.origin[own])) - set(pd.unique(entries.origin[~own]))
    return [
        code
        for code in pd.unique(origins[origins >= 0]).tolist()
        if code in left
        or not (key(moves.states[code]) in DEATH or (code in stays and code not in active))
    ]


def warn_of_doubtful_states(table: Table, moves: Moves, from_waves: bool = False) -> None:
    """Warn of states that may not be meant so. Counts `from_waves` hold a survey's own codes."""
    _warn_of_censoring(table, moves, from_waves)
    _warn_of_symbol_as_origin(table, moves)
    _warn_of_exempt_states(table, moves)
    _warn_of_misspelling(table, moves)
    _warn_of_no_move(table, moves)


def _states_on(moves: Moves, side: str) -> list[Any]:
    """List the states that stand as an ``"origin"``, or as a ``"destination"``."""
    codes = {int(code) for part in moves.parts for code in pd.unique(getattr(part, side))}
    return [state for code, state in enumerate(moves.states) if code in codes]


def _warn_of_censoring(table: Table, moves: Moves, from_waves: bool) -> None:
    """Those who were lost from view, counted as a move, would leave the table like the dead."""
    origins = _states_on(moves, "origin")
    final = [state for state in _states_on(moves, "destination") if state not in origins]
    codes = [
        state
        for state in final
        if means_end_of_follow_up(state)
        or (from_waves and doubt_of(StateUse(state, 0, False), moves.states) == Doubt.STRONG)
    ]
    if codes:
        table.warn(
            f"nobody leaves {listing(codes)}, which is absorbing like death, but may be a code "
            "for a missing state or for the end of observation.",
            "If it is such a code, remove its rows or its column; if it is a state, give it a "
            "name that says so.",
        )


def _warn_of_symbol_as_origin(table: Table, moves: Moves) -> None:
    """``qH`` and ``qF`` look like moves from a state Q, and may be the mortality of two groups."""
    headers = [part.column for part in moves.parts]
    alike = moves.form == "transition" and len({header[0] for header in headers}) == 1
    if not alike or not all(map(_SYMBOL_AND_LETTER.fullmatch, headers)):
        return
    if len(headers) > 1 and "D" not in moves.states:
        first = headers[0][0].upper()
        table.warn(
            f"the columns {listing(headers, 4)} are read as moves from a state {show(first)}.",
            "If each is the mortality of a group, name that stratum, as in {across}. If they are "
            "moves, write them like 'H->U'.",
            across="sex",
        )


def _warn_of_exempt_states(table: Table, moves: Moves) -> None:
    """Mortality for 'all' does not reach a state that is only ever a destination."""
    common = {int(code) for _, old, new in moves.parts for code in pd.unique(new[old == EVERY])}
    origins = {int(code) for part in moves.parts + moves.exposures for code in pd.unique(part[1])}
    exempt = [state for code, state in enumerate(moves.states) if code not in common | origins]
    if common and exempt:
        table.warn(
            f"{listing(exempt)} is never an origin, so it is absorbing and the moves from all "
            "states do not apply to it.",
            "To make it live, list a move out of it, with 0 if need be. To confirm it as "
            "absorbing, list its move to itself.",
        )


def _warn_of_misspelling(table: Table, moves: Moves) -> None:
    """A slip in a name splits a state into one that nobody enters and one that nobody leaves."""
    origins = set(_states_on(moves, "origin"))
    destinations = set(_states_on(moves, "destination"))
    unentered = [state for state in origins - destinations if isinstance(state, str)]
    for state in destinations - origins:
        slips = difflib.get_close_matches(str(state), unentered, n=1, cutoff=0.88)
        slips = [twin for twin in slips if abs(len(twin) - len(str(state))) < 2]
        kin = [twin for twin in unentered if key(twin)[:5] == key(state)[:5] and twin.isalpha()]
        for twin in slips or kin[: str(state).isalpha()]:
            if not re.search(r"\d", twin):
                table.warn(
                    f"nobody leaves {show(state)}, so it is absorbing, and nobody enters "
                    f"{show(twin)}.",
                    "If they are one state, spell them alike.",
                )


def _warn_of_no_move(table: Table, moves: Moves) -> None:
    """Staying, or the bound of another move, would take people out of the table."""
    origins, names = _states_on(moves, "origin"), [words_of(state) for state in moves.states]
    for state, name in zip(moves.states, names, strict=True):
        extras = [name.removeprefix(other) for other in names if name.startswith(f"{other} ")]
        if state not in origins and (_STAYING.fullmatch(name) or any(map(_ASIDE.search, extras))):
            table.warn(
                f"{show(state)} is read as an absorbing state, and does not sound like one.",
                "Leave it out with {skip} or {columns}, or give it another name.",
            )
