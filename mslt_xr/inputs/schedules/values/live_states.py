"""Which states are live, and the signs that a file does not mean what it says of them."""

import difflib
import re
from typing import Any

import numpy as np
import pandas as pd

from ....core.errors import listing, show, warn
from ....core.schedule import DEATH
from ...sheets.headers import key
from ...sheets.table import Table
from ...state_labels import Doubt, StateUse, doubt_of, means_end_of_follow_up
from ..grid import Entries
from ..layouts import EVERY, Layout

_SYMBOL_AND_LETTER = re.compile(r"[qQ][A-Za-z]|[mpr][A-Z]")


def live_states(
    layout: Layout, entries: Entries, origins: np.ndarray, active: Any = ()
) -> list[int]:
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
        or not (key(layout.states[code]) in DEATH or (code in stays and code not in active))
    ]


def warn_of_doubtful_states(table: Table, layout: Layout, from_waves: bool = False) -> None:
    """Warn of states that may not be meant so. Counts `from_waves` hold a survey's own codes."""
    _warn_of_censoring(table, layout, from_waves)
    _warn_of_symbol_as_origin(table, layout)
    _warn_of_exempt_states(table, layout)
    _warn_of_misspelling(table, layout)


def _states_on(layout: Layout, side: str) -> list[Any]:
    """List the states that stand as an ``"origin"``, or as a ``"destination"``."""
    codes = {int(code) for part in layout.moves for code in pd.unique(getattr(part, side))}
    return [state for code, state in enumerate(layout.states) if code in codes]


def _warn_of_censoring(table: Table, layout: Layout, from_waves: bool) -> None:
    """Those who were lost from view, counted as a move, would leave the table like the dead."""
    origins = _states_on(layout, "origin")
    final = [state for state in _states_on(layout, "destination") if state not in origins]
    codes = [
        state
        for state in final
        if means_end_of_follow_up(state)
        or (from_waves and doubt_of(StateUse(state, 0, False), layout.states) == Doubt.STRONG)
    ]
    if codes:
        warn(
            f"{table.name}: nobody leaves {listing(codes)}, which is absorbing like death, but may "
            "be a code for a missing state or for the end of observation. If it is such a code, "
            "remove its rows or its column; if it is a state, give it a name that says so."
        )


def _warn_of_symbol_as_origin(table: Table, layout: Layout) -> None:
    """``qH`` and ``qF`` look like moves from a state Q, and may be the mortality of two groups."""
    headers = [part.column for part in layout.moves]
    alike = layout.form == "transition" and len({header[0] for header in headers}) == 1
    if not alike or not all(map(_SYMBOL_AND_LETTER.fullmatch, headers)):
        return
    if len(headers) > 1 and "D" not in layout.states:
        first, second = tuple(headers[0].upper())
        warn(
            f"{table.name}: the columns {listing(headers, 4)} are read as moves from a state "
            f"{show(first)}. If each is the mortality of a group, name that stratum, as in "
            f"across=\"sex\". If they are moves, write them like '{first}->{second}'."
        )


def _warn_of_exempt_states(table: Table, layout: Layout) -> None:
    """Mortality for 'all' does not reach a state that is only ever a destination."""
    common = {int(code) for _, old, new in layout.moves for code in pd.unique(new[old == EVERY])}
    origins = {int(code) for part in layout.moves + layout.exposures for code in pd.unique(part[1])}
    exempt = [state for code, state in enumerate(layout.states) if code not in common | origins]
    if common and exempt:
        warn(
            f"{table.name}: {listing(exempt)} is never an origin, so it is absorbing and the moves "
            "from all states do not apply to it. To make it live, list a move out of it, with 0 if "
            "need be. To confirm it as absorbing, list its move to itself."
        )


def _warn_of_misspelling(table: Table, layout: Layout) -> None:
    """A slip in a name splits a state into one that nobody enters and one that nobody leaves."""
    origins = set(_states_on(layout, "origin"))
    destinations = set(_states_on(layout, "destination"))
    unentered = [state for state in origins - destinations if isinstance(state, str)]
    for state in destinations - origins:
        for twin in difflib.get_close_matches(str(state), unentered, n=1, cutoff=0.88):
            if not re.search(r"\d", twin) and abs(len(twin) - len(str(state))) < 2:
                warn(
                    f"{table.name}: nobody leaves {show(state)}, so it is absorbing, and nobody "
                    f"enters {show(twin)}. If they are one state, spell them alike."
                )
