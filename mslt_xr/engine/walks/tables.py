"""Filling a block of a table."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...kernels.walks.first_moves import Spells, first_moves
from ...kernels.walks.results import UNWANTED, Layout, Tables
from ..bridge import Block
from ..matrices.tape import run
from ..plan import Plan
from ..stages import FIRST
from ..steps.moves import LIVING, UNCHANGED
from .batch import Batch
from .chain import Chain, Values
from .forward import fill_tables
from .tail import Tail

#: The variables in the order of `Tables.variables`.
_WALKED = ("m", "P", "l", "L", "e")
_FIRST_MOVES = ("a", "A", "", "", "")

#: Gives the years in the open interval, as ``[row, state, cell]``, for a piece of a batch.
OpenYears = Callable[[Batch], np.ndarray]


def fill_table(block: Block, out: dict[str, np.ndarray]) -> np.ndarray | None:
    """Fill whichever of A, a, m, P, l, L and e are in `out`, and give e, for the check.

    The block's one extra is the radix.
    """
    plan, layout = block.plan, _layout(block.plan, block.entries) if out.keys() - {"e"} else None
    # Only the open interval is solved for a whole batch at once.
    for batch in block.whole().split(steps=0):
        open_years = _open_years(batch) if plan.tail and out.keys() & {"L", "e"} else None
        batch.in_pieces(partial(_fill_piece, block, layout, open_years, out))
    if "e" in out:
        out["e"][..., plan.live :] = 0
        np.maximum(out["e"], 0, out=out["e"])  # nodes can stray below 0
    if plan.grid.longest_stay is not None:
        _blank_past_longest_stay(plan, out)
    return out.get("e")


def _open_years(batch: Batch) -> OpenYears:
    assert batch.plan.tail is not None
    tail = Tail(batch, batch.legs(batch.plan.tail, UNCHANGED))
    years = tail.total([tail.yielded([leg.years_by_state for leg in tail.legs])])
    by_stratum = years.reshape(*years.shape[:2], len(batch.strata), -1)

    def pick(strata: np.ndarray, own: np.ndarray) -> None:
        own[:] = by_stratum[:, :, np.searchsorted(batch.strata, strata)].reshape(own.shape)

    def of_piece(piece: Batch) -> np.ndarray:
        own = np.empty((*years.shape[:2], len(piece.strata) * batch.plan.classes.count))
        run(pick, piece.strata, own)
        return own

    return of_piece


def _fill_piece(
    block: Block,
    layout: Layout | None,
    open_years: OpenYears | None,
    out: dict[str, np.ndarray],
    piece: Batch,
) -> None:
    if out.keys() <= {"A", "a"}:
        piece = piece.first_spells()
    chain = Chain(piece, LIVING if out.keys() == {"e"} else UNCHANGED)
    last = open_years(piece) if open_years else None
    flat = {name: array.reshape(len(array), -1) for name, array in out.items()}
    if "e" in out and "L" not in out:  # beside L, e is its sum
        values = chain.walk_back([leg.years_by_state for leg in chain.closed], last)
        run(_copy_expectancies, chain, values, block.entries, out["e"])
        del flat["e"]
    if layout is None:
        return

    def tables(names: tuple[str, ...]) -> Tables:
        variables = tuple(flat.get(name, UNWANTED) for name in names)
        return Tables(layout, piece.strata, np.ascontiguousarray(block.extras[0]), variables)

    if flat.keys() & _FIRST_MOVES:
        _fill_first_moves(chain, block.entries, tables(_FIRST_MOVES))
    if flat.keys() & _WALKED:
        starts = chain.starts(block.entries, np.array([block.plan.start]))
        fill_tables(chain.closed, starts, tables(_WALKED), last if "L" in out else None)


def _copy_expectancies(chain: Chain, values: Values, entries: np.ndarray, e: np.ndarray) -> None:
    e[chain.batch.strata, ..., : chain.live] = chain.at_entry(values, entries)


def _fill_first_moves(chain: Chain, entries: np.ndarray, tables: Tables) -> None:
    plan = chain.plan
    spell = None if plan.preserved.any() else chain.closed[0].first_spell()
    if spell is None:
        spell = Chain(chain.batch.first_spells()).closed[0].first_spell()
    assert spell is not None
    path, following = [plan.start], plan.closed.following.tolist()
    for _ in range(plan.grid.steps):
        path.append(following[path[-1]])
    links = spell[0].links(), spell[1].links()
    sizes = len(plan.labels.states), plan.classes.count
    scratch = np.empty(len(path), dtype=np.int64), np.empty(len(path))
    run(first_moves, Spells(*links, *sizes, np.array(path), entries, *scratch), tables)


def _layout(plan: Plan, entries: np.ndarray) -> Layout:
    """Give the bounds that are reported, their offsets in a flat table, and its runs of NaN."""
    reported = np.zeros(plan.grid.steps + 1, dtype=bool)
    reported[plan.reported] = True
    durations, ticks = plan.reported_durations(), plan.grid.ticks
    shown = plan.reported[np.searchsorted(plan.reported, np.arange(len(ticks)))]
    since = ticks[shown] - ticks[entries, None]
    cells = np.searchsorted(durations, since) + len(durations) * np.arange(len(entries))[:, None]
    blanks = []
    for is_years in (False, True):
        filled = (since >= 0) & reported
        filled[:, -1] = plan.tail is not None or not is_years
        empty = np.ones(len(entries) * len(durations) + 2, dtype=bool)  # with one more at each end
        empty[cells[filled] + 1] = empty[0] = empty[-1] = False
        edges = np.flatnonzero(empty[1:] != empty[:-1])
        blanks.append(edges.reshape(-1, 2) * plan.preserved.size)
    return Layout(reported, cells * plan.preserved.size, blanks[0], blanks[1])


def _blank_past_longest_stay(plan: Plan, out: dict[str, np.ndarray]) -> None:
    spent = plan.classes.squares[FIRST, plan.start]
    left = plan.grid.years(np.array((plan.grid.longest_stay or 0) - spent))
    durations = plan.shown.years(plan.shown.durations())
    for name in out.keys() - {"e"}:
        out[name][:, :, durations > left + (-1e-9 if name == "L" else 1e-9)] = np.nan
