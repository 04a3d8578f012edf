"""Setting out the forward walk, for a table or for a census of some cohorts."""

import numpy as np

from ...kernels.lanes import LANES, aligned
from ...kernels.planes import Links
from ...kernels.walks import forward
from ...kernels.walks.cohorts import Held
from ...kernels.walks.results import ENTRIES, UNWANTED, YEARS, Census, Lanes, Layout, Tables
from ..matrices.matrix import Matrix
from ..steps.leg import Flows, Leg
from . import whole_matrices

NO_LINKS = Links(np.zeros(1, np.uint32), np.zeros(0, np.uint32), np.zeros(0, np.uint32), UNWANTED)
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
        whole_matrices.forward(route, starts, tables, census)
        return
    running, entrants = [*(forward.Flows(*map(_links, leg)) for leg in route.legs), _NO_FLOWS][:2]
    linked = forward.Route(running, entrants, _links(route.open_years), *route[2:])
    forward.forward(linked, starts, _scratch(route), tables, census)


def _links(matrix: Matrix | None) -> Links:
    return NO_LINKS if matrix is None else matrix.links()


def _scratch(route: whole_matrices.Route) -> forward.Scratch:
    def held(rows: int, places: int) -> Held:
        classes, order = np.zeros(places, dtype=np.uint32), np.arange(places, dtype=np.uint32)
        return Held(aligned(rows * places, LANES), classes, order)

    rows, entered = route.legs[0].enters.shape
    by_state, by_row = aligned(4, route.states, LANES), aligned(2, rows, LANES)
    entrants = held(entered, 1)
    return forward.Scratch(
        held=held(rows, len(route.following)),
        entered=entrants,
        sums=forward.Sums(entrants.people, by_state[0], by_state[1], by_row[0]),
        kept=by_row[1],
        present=by_state[2],
        lived=by_state[3],
        lanes=Lanes(np.zeros(LANES, np.int64), np.zeros((1, LANES)), aligned(1, LANES)),
    )
