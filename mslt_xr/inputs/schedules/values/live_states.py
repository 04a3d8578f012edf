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
from ..grid import Entries
from ..layouts import EVERY, Layout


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


def warn_of_doubtful_states(table: Table, layout: Layout) -> None:
    """Warn of states that are absorbing, and may not be meant so."""
    _warn_of_exempt_states(table, layout)
    _warn_of_misspelling(table, layout)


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
    origins, destinations = (
        {
            layout.states[code]
            for part in layout.moves
            for code in pd.unique(part[side])
            if code >= 0
        }
        for side in (1, 2)
    )
    unentered = [state for state in origins - destinations if isinstance(state, str)]
    for state in destinations - origins:
        for twin in difflib.get_close_matches(str(state), unentered, n=1, cutoff=0.88):
            if not re.search(r"\d", twin) and abs(len(twin) - len(str(state))) < 2:
                warn(
                    f"{table.name}: nobody leaves {show(state)}, so it is absorbing, and nobody "
                    f"enters {show(twin)}. If they are one state, spell them alike."
                )
