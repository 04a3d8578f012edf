"""The named groups of arrays that the likelihood reads and writes.

A person's state is held as chances over *cells*. A state whose rates ignore duration is one cell.
Any other has a cell for each *lag*: the number of ticks of a clock since the spell began. Cells
whose rates are the same are pooled in a *slot*, and a *link* is one move out of one slot.

The first cells and the first slots are the same: one for each state, which takes its entrants,
then one for each live state whose entries are all on record, which takes those that are not.
"""

from typing import NamedTuple

import numpy as np


class Cells(NamedTuple):
    """Arrays by cell, but for `fresh`, which gives each state's cell for a spell begun now."""

    #: The state, which for a cell of unrecorded entries is past the last one.
    state: np.ndarray
    lag: np.ndarray
    #: Between two ticks, a cell's people pass one by one from its early slot to its late one.
    early: np.ndarray
    late: np.ndarray
    #: Where a tick takes them, which is never to an earlier cell.
    older: np.ndarray
    fresh: np.ndarray
    #: How many cells take entrants, and how many states are live.
    entries: int
    live: int


class Links(NamedTuple):
    """The slots that each link joins."""

    source: np.ndarray
    #: The slot of the state entered, and the slot reached if no entry is on record.
    destination: np.ndarray
    unrecorded: np.ndarray
    slots: int


class Factor(NamedTuple):
    """One of the two factors of a rate: the exponential of some of its terms."""

    #: By row and column, and each link's column.
    value: np.ndarray
    column: np.ndarray
    #: The terms' values, by row and term.
    basis: np.ndarray
    #: Use k adds ``coefficient[k]`` times the term ``term[k]`` to the log of ``adds_to[k]``.
    coefficient: np.ndarray
    term: np.ndarray
    adds_to: np.ndarray


class Gaps(NamedTuple):
    """The gap that each visit ends. `first_piece` ends with the number of pieces."""

    first_piece: np.ndarray
    fixed_row: np.ndarray
    #: The running row at the gap's end if a state is entered exactly then, and otherwise -1.
    entry_row: np.ndarray
    #: Marks a gap that leads up to a first visit, only to give the time already in the state.
    lead_in: np.ndarray


class Pieces(NamedTuple):
    """The stretches of a gap over which rates are taken as constant."""

    running_row: np.ndarray
    length: np.ndarray
    #: Ticks, at the piece's middle, since the last spell whose start is known began.
    clock: np.ndarray
    ticks_a_year: float


class Model(NamedTuple):
    """The states, their rates and everybody's visits."""

    cells: Cells
    links: Links
    #: The factor that is fixed between two visits, and the one that runs with age. Rows 2n and
    #: 2n + 1 of `running` are the two Gauss nodes of one step of age.
    fixed: Factor
    running: Factor
    #: By person, and then the number of gaps.
    first_gap: np.ndarray
    #: The state in which a lead-in starts.
    origin: int
    gaps: Gaps
    pieces: Pieces
    #: By gap and true state: the chance of what the visit showed. At a first visit it includes
    #: the chance of that state, and the rates give only its duration.
    emission: np.ndarray
    #: By gap: how much the logarithm of its chance counts in the person's likelihood.
    weight: np.ndarray


class Outcome(NamedTuple):
    """What the filter finds."""

    #: By gap: the chance, or density, of what was seen at its end, given all before.
    chance: np.ndarray
    #: By gap and entry cell: the chance of each state given the visits before, given this one
    #: too, and given all. The last is the log-likelihood's derivative by the log emission.
    forecast: np.ndarray
    filtered: np.ndarray
    smoothed: np.ndarray
    #: By person and coefficient: the derivative of the log-likelihood.
    score: np.ndarray
