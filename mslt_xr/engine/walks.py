"""Setting out the kernels' two walks: their matrices and their scratch."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..kernels.backward import backward, walk_back
from ..kernels.forward import (
    ENTRIES,
    YEARS,
    Census,
    Flows,
    People,
    Route,
    Starts,
    Sums,
    Tables,
    forward,
)
from ..kernels.matrices import Entries
from .matrices import Matrices, concatenate, identity
from .solvers import vectors
from .step import Step

NO_TABLE = np.empty((0, 0))
_NONE = np.empty(0, dtype=np.uint64)
_NO_MATRIX = Entries(_NONE, _NONE, _NONE, 1, np.empty(0))
_NO_CENSUS = Census(*np.empty((2, 0, 0, 0)))
#: With more entries than this in a cell's matrix, BLAS walks backward.
_MOST_ENTRIES = 1000


def _entrants_stay(steps: list[Step]) -> Matrices:
    """Without a step of their own, entrants go straight to their class."""
    count, strata, _ = steps[0].cells.shape
    return steps[1].stay if len(steps) > 1 else identity(len(steps[0].enters), count * strata)


def backward_walk(steps: list[Step]) -> Callable[..., None]:
    """Give `walk_back` for these steps; it takes the arguments from `carried` on."""
    successors = steps[0].successors
    matrices = steps[0].stay, steps[0].enters, _entrants_stay(steps)
    room = np.empty((len(steps[0].enters), len(successors.kept)))
    entries = tuple((own.entries(), room) for own in matrices)
    if len(entries[1][0].rows) <= _MOST_ENTRIES:
        return partial(backward, entries, successors)
    large = [own.reshape(*(1, *own.shape)[-3:]).by_cell() for own in matrices]
    return partial(walk_back, _add_large_product, large, successors)


def _add_large_product(
    matrix: np.ndarray,
    source: np.ndarray,
    start: int,
    cells: np.ndarray,
    out: np.ndarray,
    first: int,
) -> None:
    here, (_, blocks, _, width) = slice(first, first + len(cells)), matrix.shape
    taken = (
        np.moveaxis(source[..., start + cells], -1, 0).copy().reshape(len(cells), blocks, width, -1)
    )
    out[..., here] += np.moveaxis((matrix[here] @ taken).reshape(len(cells), len(out), -1), 0, -1)


def take_census(steps: list[Step], starts: Starts) -> Census:
    """Give where the cohorts are at every bound, and how many enter a state in each step."""
    (count, strata, classes), cohorts = steps[0].cells.shape, len(starts.first) - 1
    rows, entrant_rows = steps[0].enters.shape
    census = Census(
        running=np.zeros((cohorts, rows, (count + 1) * strata * classes)),
        entrants=np.zeros((cohorts, entrant_rows, count * strata)),
    )
    unreported, offsets = np.zeros(count + 1, dtype=bool), np.zeros((count + 2, 0), dtype=np.int64)
    tables = Tables((NO_TABLE,) * 5, np.arange(strata), unreported, offsets, NO_TABLE, 0)
    flows = _flows(steps[0].stay, steps[0].enters), _flows(_entrants_stay(steps))
    _forward(_route(steps[0], *flows), steps[0], 0, starts, tables, census)
    return census


def fill_first_moves(spell: Step, starts: Starts, tables: Tables) -> None:
    """Fill a as the entries and A as the probabilities, of a process that every move ends."""
    exits = concatenate([spell.enters, spell.absorbed], axis=1)
    route = _route(spell, _flows(spell.stay, exits), _flows())._replace(enters_by_exits=True)
    _forward(route, spell, exits.shape[1], starts, tables)


def fill_tables(
    steps: list[Step], starts: Starts, tables: Tables, open_years: np.ndarray | None
) -> None:
    """Follow the cohorts through the closed steps. `open_years` is ``[row, state, cell]``."""
    running, stage, live = steps[0], steps[0].stage, steps[0].stay.shape[1]
    has_entries, has_years = (len(tables.variables[own]) > 0 for own in (ENTRIES, YEARS))
    # Two matrices can be spared: years may be trapezoids, and the entries may be the exits.
    by_ends = has_years and stage.trapezoid and stage.followed.all()
    by_exits = has_entries and not (stage.second_moves or running.process.preserved.any())

    def flows_of(step: Step, stay: Matrices, enters: Matrices) -> Flows:
        exits = concatenate([enters, step.absorbed], axis=1)
        entries = step.over_exposure(step.moves[:, :, :live]) if has_entries > by_exits else None
        years = step.years_by_state if has_years > by_ends else None
        return _flows(stay, exits, entries, years, by_cell=step.cells.shape[2] == 1)

    stay = _entrants_stay(steps)
    entrants = _flows(stay)
    if len(steps) > 1:  # the entrants' own further entries are in their `stay`
        no_entries = identity(len(steps[1].enters), stay.cells).only(np.array(False))
        entrants = flows_of(steps[1], stay, no_entries)
    route = _route(running, flows_of(running, running.stay, running.enters), entrants)._replace(
        open_years=_NO_MATRIX if open_years is None else Matrices.of(open_years).entries(),
        is_open=open_years is not None,
        half_widths=stage.widths / 2 * by_ends,
        enters_by_exits=bool(by_exits),
    )
    _forward(route, running, running.absorbed.shape[1], starts, tables)


def _flows(*matrices: Matrices | None, by_cell: bool = False) -> Flows:
    """Give `Flows` from as many of its matrices as are needed."""
    given = [_NO_MATRIX if own is None else own.entries(by_cell) for own in matrices]
    return Flows(*given, *[_NO_MATRIX] * (len(Flows._fields) - len(given)))


def _route(step: Step, running: Flows, entrants: Flows) -> Route:
    stage, live, rows = step.stage, step.stay.shape[1], np.arange(len(step.enters))
    return Route(
        running,
        entrants,
        open_years=_NO_MATRIX,
        is_open=False,
        following=stage.following,
        restart=stage.restart,
        half_widths=np.zeros(len(stage.widths)),
        live=live,
        states=rows % live,
        stay_is_diagonal=np.array_equal(running.stay[:2], [rows, rows]),
        enters_by_exits=False,
    )


def _forward(
    route: Route,
    step: Step,
    absorbing: int,
    starts: Starts,
    tables: Tables,
    census: Census = _NO_CENSUS,
) -> None:
    (rows, entrant_rows), places = step.enters.shape, len(route.following) + 1
    ahead = np.uint64(len(step.successors.kept) + 1)
    exits = vectors(absorbing + (entrant_rows if len(route.entrants.stay.rows) else 0), 1)
    people, single = (
        People(vectors(rows, places), np.zeros(places, np.uint64), ahead),
        np.zeros(1, np.uint64),
    )
    present, entries, years, lived = vectors(4, route.live + absorbing)
    entered, alone = People(exits, single, ahead), People(vectors(rows, 1), single, ahead)
    sums = Sums(present, entries, years, lived, exits[:, 0], vectors(rows), entered, alone)
    forward(route, starts, tables, census, (people, sums))
