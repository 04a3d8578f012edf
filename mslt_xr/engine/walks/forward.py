"""Setting out the forward walk, for a table or for a census of some cohorts."""

import numpy as np

from ...kernels.lanes import LANES, aligned
from ...kernels.planes import Links
from ...kernels.walks import forward
from ...kernels.walks.cohorts import ALL, UNMOVED, Held
from ...kernels.walks.results import ENTRIES, UNWANTED, YEARS, Census, Lanes, Layout, Tables
from ..matrices.matrix import Matrix
from ..matrices.tape import run
from ..steps.leg import Flows, Leg
from . import whole_matrices

NO_LINKS = Links(np.zeros(1, np.int64), np.zeros(0, np.int64), np.zeros(0, np.int64), UNWANTED)
_NO_FLOWS = forward.Flows(NO_LINKS, NO_LINKS, NO_LINKS, NO_LINKS)


def take_census(legs: list[Leg], starts: forward.Starts) -> Census:
    """Give where the cohorts are at every bound, and how many enter a state in each step."""
    cohorts, running = len(starts.first) - 1, legs[0]
    steps, strata, classes = running.cells.shape
    census = Census(
        running=np.zeros((cohorts, running.rows, (steps + 1) * strata * classes)),
        entrants=np.zeros((cohorts, running.entrant_rows * (len(legs) - 1), steps * strata)),
    )
    nothing = np.empty((0, 2), dtype=np.int64)
    layout = Layout(np.zeros(steps + 1, dtype=bool), nothing, nothing, nothing)
    tables = Tables(layout, np.arange(strata), np.ones((strata, running.live)))
    flows = [leg.flows(entries=False, years=False) for leg in legs]
    _walk(_route(running, flows, None, np.empty(0)), starts, tables, census)
    return census


def fill_tables(
    legs: list[Leg], starts: forward.Starts, tables: Tables, open_years: np.ndarray | None
) -> None:
    """Follow the cohorts through the closed steps. `open_years` is ``[row, state, cell]``."""
    running, stage = legs[0], legs[0].stage
    has_entries, has_years = (len(tables.variables[own]) > 0 for own in (ENTRIES, YEARS))
    by_ends = has_years and stage.trapezoid and stage.followed.all()  # and so with no matrix
    flows = [own for leg in legs for own in leg.table_flows(has_entries, has_years and not by_ends)]
    last = None if open_years is None else Matrix.of(open_years)
    route = _route(running, flows, last, stage.widths / 2 if by_ends else np.empty(0))
    _walk(route, starts, tables, Census(*np.empty((2, 0, 0, 0))))


def _route(
    running: Leg, flows: list[Flows], open_years: Matrix | None, half_widths: np.ndarray
) -> whole_matrices.Route:
    stage = running.stage
    clock = stage.following, stage.restart
    return whole_matrices.Route(
        flows, open_years, half_widths, *clock, len(stage.ages), running.live
    )


def _walk(
    route: whole_matrices.Route, starts: forward.Starts, tables: Tables, census: Census
) -> None:
    if whole_matrices.suit(route.legs[0].enters, len(starts.first) - 1):
        run(whole_matrices.forward, route, starts, tables, census)
        return
    running, *entrants = route.legs
    by_class = _links if len(route.following) > 1 else _transposed_links
    keeps, mixes = (running.keeps, None) if _only_scales(route) else (None, running.keeps)
    linked = forward.Route(
        forward.Flows(
            enters=by_class(running.enters),
            entries=by_class(running.entries),
            years=by_class(running.years),
            keeps=_links(keeps),
        ),
        _transposed_links(mixes),
        forward.Flows(*map(_transposed_links, entrants[0])) if entrants else _NO_FLOWS,
        by_class(route.open_years),
        NO_LINKS,
        *route[2:],
    )
    room = _room(route, len(starts.people), keeps is not None)
    run(forward.forward, linked, starts, room, tables, census)


def _only_scales(route: whole_matrices.Route) -> bool:
    """Tell whether nobody changes row from class to class, and somebody leaves every row."""
    keeps, enters = route.legs[0].keeps.entries.mask(), route.legs[0].enters.entries.mask()
    is_diagonal = np.array_equal(keeps, np.eye(len(keeps)))
    return len(route.following) > 1 and is_diagonal and bool(enters.any(axis=1).all())


def _transposed_links(matrix: Matrix | None) -> Links:
    return NO_LINKS if matrix is None else matrix.T.links()


def _links(matrix: Matrix | None) -> Links:
    return NO_LINKS if matrix is None else matrix.links()


def _room(route: whole_matrices.Route, strata: int, only_scales: bool) -> forward.Walk:
    def held(rows: int, places: int, extents: np.ndarray) -> Held:
        classes, order = np.zeros(places, np.int64), np.arange(places) * LANES
        people, counts = aligned(rows, places * LANES), np.ones(2, np.int64)
        return Held(people, classes, order, counts, extents, strata * places + route.restart)

    running, *entrants = route.legs
    rows, entered = running.enters.shape
    restarted = entrants[0].keeps if entrants else running.enters[:, :rows]
    extents = np.full(rows, UNMOVED if only_scales else ALL)
    extents[restarted.entries.columns] = ALL
    kept, restarts = aligned(2, rows, LANES)
    present, entries, years, lived = aligned(4, route.states, LANES)
    entry_ages, origins, offsets = np.zeros((3, LANES), np.int64)
    return forward.Walk(
        held=held(rows, len(route.following), extents),
        entered=held(entered, 1, np.full(entered, ALL)),
        restarted=restarts,
        kept=kept,
        present=present,
        entries=entries,
        years=years,
        lived=lived,
        lanes=Lanes(entry_ages, origins, offsets, radix=aligned(1, LANES)),
        nodes=rows // route.live,
    )
