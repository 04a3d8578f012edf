"""A model and its options, checked and turned into duration classes and steps."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.checks import Labels
from ..core.errors import InputError, check_choice, listing, show
from ..core.memory import check_fits
from ..core.schedule import preserved_moves
from ..core.schema import MODELS
from ..kernels.step import EXPONENTIAL, JUMP, LINEAR
from .grid import Grid, containing, make_grid, number

_RULES = {"exponential": EXPONENTIAL, "linear": LINEAR, "independent": JUMP}
_SHARED_OPTIONS = ["method", "entry_age", "step", "open_ended", "time_in_state"]
_WOLFS_OPTIONS = ["preserve", "first_spell", "rates_by", "open_clock"]


@dataclass(frozen=True)
class Stage:
    """Steps that follow one rule: the closed steps, or the one that repeats in an open interval.

    Arrays over cells are indexed by ``step * classes + class``.
    """

    rule: int
    second_moves: bool  # whether entrants can move again within the step
    ages: np.ndarray  # [step] where it starts
    widths: np.ndarray  # [cell]
    cells: np.ndarray  # [3, cell] the two schedule cells that a class averages; the entrants' cell
    following: np.ndarray  # [class] the class after a step with the clock running
    restart: int  # the class after a step in which the clock was reset

    @property
    def trapezoid(self) -> bool:
        """Whether person-years come from the step's two ends."""
        return not (self.rule == EXPONENTIAL and self.second_moves)


@dataclass(frozen=True)
class Plan:
    """All that a calculation needs beside the schedule's values."""

    model: str
    method: str
    labels: Labels
    grid: Grid
    entries: np.ndarray  # the bounds at which cohorts start
    squares: np.ndarray  # [2, class] completed steps in state, in each half of a step
    first_class: int  # where the first spell's classes begin
    time_in_state: float
    preserved: np.ndarray  # [origin, destination] moves that keep the clock
    needed: np.ndarray  # [age, duration] cells that somebody can be in
    closed: Stage
    tail: Stage | None
    frozen: bool  # whether clocks stop in the open interval
    clock_chosen: bool  # whether the user asked for that

    @property
    def classes(self) -> int:
        return self.squares.shape[1]

    @property
    def live(self) -> int:
        return len(self.labels.live)

    @property
    def start(self) -> int:
        return self.class_at(self.time_in_state)

    def class_at(self, years: float) -> int:
        """Give the class in which a cohort starts that has already spent `years` in its state."""
        if years >= self.grid.years(self.squares[0, -1]) - 1e-9:
            return self.classes - 1
        return self.first_class + self.grid.in_steps(years, "time_in_state")

    @property
    def entry_ages(self) -> np.ndarray:
        return self.grid.bounds[self.entries]


def plan_for(labels: Labels, model: str, options: dict[str, Any], follow: float = 0) -> Plan:
    """Plan a calculation whose options come as ``**options``."""
    check_choice("model", model, MODELS)
    known = _SHARED_OPTIONS + _WOLFS_OPTIONS * (model == "duration_dependent")
    for name in options:
        check_choice("option", name, known)
    return make_plan(labels, model, follow, **options)


def plan_one_cohort(labels: Labels, model: str, options: dict[str, Any], follow: float = 0) -> Plan:
    """Plan a calculation from a single entry age: the first possible one, unless it is given."""
    plan = plan_for(labels, model, options, follow)
    if options.get("entry_age") is not None and len(plan.entries) > 1:
        raise InputError("entry_age must be a single age here. Make one call for each age.")
    return replace(plan, entries=plan.entries[:1])


def make_plan(
    labels: Labels,
    model: str,
    follow: float = 0,
    *,
    method: str = "exponential",
    entry_age: float | Sequence[float] | None = None,
    step: float | None = None,
    open_ended: bool | None = None,
    time_in_state: float = 0,
    preserve: Iterable[tuple[Any, Any]] = (),
    first_spell: str = "exact",
    rates_by: str = "square",
    open_clock: str | None = None,
) -> Plan:
    """Check the options and lay out the classes.

    Clocks are followed as far as the rates need, or up to `follow` years if that is further.
    """
    check_choice("method", method, [*_RULES][: 3 if model == "semi_markov" else 2])
    check_choice("first_spell", first_spell, ["exact", "category"])
    check_choice("rates_by", rates_by, ["square", "category"])
    check_choice("open_clock", open_clock or "stopped", ["stopped", "running"])
    if model == "markov" and labels.select:
        raise InputError(
            "A select table's rates depend on the time since entry, which markov cannot follow. "
            "Use semi_markov or duration_dependent."
        )
    grid = make_grid(labels, step, open_ended)
    already = number(time_in_state, "time_in_state")
    entries = _entries(labels, grid, entry_age, already)
    several = model != "semi_markov" and not labels.probability
    is_open = grid.open_width is not None
    frozen = is_open and several and model != "markov" and len(labels.durations) > 1
    frozen = frozen and open_clock != "running"

    horizon = np.inf if labels.select else max(follow, labels.durations[-1] * (model != "markov"))
    head_start = grid.in_steps(min(already, horizon), "time_in_state")
    # One class more than anyone reaches before the last bound, for the mean of two squares.
    longest = grid.steps + head_start + 1
    if horizon and not grid.even:
        raise InputError(
            f"Time in state cannot be followed over unequal age intervals. Pass step={grid.unit}."
        )
    last = longest if np.isinf(horizon) else grid.in_steps(horizon, "The duration")
    if frozen or not is_open:
        last = min(last, longest)
    else:
        last = max(last, grid.in_steps(labels.durations[-1] * (model != "markov"), "The duration"))

    # Class c of an exact spell is on square c. Wolf's category d, for spells begun within a step,
    # is on squares d and d + 1 (his equation 15). Both end in the open class.
    exact = np.arange(last)
    families = [[exact, exact], [exact, exact + 1]] if several else [[exact, exact]]
    squares = np.concatenate([*families, [[last], [last]]], axis=1)
    classes = squares.shape[1]
    following = np.where(squares[0] >= last - 1, classes - 1, np.arange(classes) + 1)
    restart = last if several else 0
    check_fits(
        8 * (grid.steps + 1) * classes * (16 + len(labels.live) * len(labels.states)),
        f"Following {classes:,} duration classes over {grid.steps:,} steps",
        "Use a longer step or fewer durations.",
    )

    def stage(rule: int, again: bool, ages: np.ndarray, widths: Any, stop: bool = False) -> Stage:
        at = squares[[0, 0]] if rates_by == "category" else squares
        since = grid.years(squares[1]) if labels.select else None
        cells = lookup(labels.ages, labels.durations, ages, grid.years(at), since)
        clock = (np.arange(classes), 0) if stop else (following, restart)
        return Stage(rule, again, ages, np.repeat(widths, classes), cells, *clock)

    rule = JUMP if labels.probability else _RULES[method]
    tail = None
    if grid.open_width is not None:
        exactly = (JUMP, False) if labels.probability else (EXPONENTIAL, True)
        tail = stage(*exactly, grid.bounds[-1:], float(grid.open_width), frozen)
    return Plan(
        model=model,
        method=method,
        labels=labels,
        grid=grid,
        entries=entries,
        squares=squares,
        first_class=restart * (first_spell == "category"),
        time_in_state=already,
        preserved=preserved_moves(preserve, labels.states, len(labels.live)),
        needed=needed_cells(labels, grid, grid.bounds[entries.min()], already, frozen),
        closed=stage(rule, several, grid.bounds[:-1], grid.widths),
        tail=tail,
        frozen=frozen,
        clock_chosen=open_clock is not None,
    )


def lookup(
    ages: np.ndarray,
    durations: np.ndarray,
    steps: np.ndarray,
    squares: np.ndarray,
    since_entry: np.ndarray | None = None,
) -> np.ndarray:
    """Find `Stage.cells` in a flat (age, duration) table; by entry age with `since_entry`."""
    cells = np.empty((3, len(steps), squares.shape[1]), dtype=np.int64)
    cells[2] = containing(ages, steps[:, None]) * len(durations)
    rows = cells[2]
    if since_entry is not None:
        rows = containing(ages, steps[:, None] - since_entry) * len(durations)
    cells[:2] = rows + containing(durations, squares)[:, None, :]
    return cells.reshape(3, -1)


def _entries(labels: Labels, grid: Grid, entry_age: Any, already: float) -> np.ndarray:
    bounds = grid.bounds
    allowed = np.arange(grid.steps + (grid.open_width is not None))
    if labels.select:
        entered = bounds[allowed] - already + 1e-9
        allowed = allowed[(entered > labels.ages[0]) & (entered < labels.age_ends[-1])]
    if entry_age is None:
        own = np.searchsorted(bounds, labels.ages + already * labels.select - 1e-6)
        if not len(own := np.intersect1d(own, allowed)):
            raise InputError(
                f"time_in_state={show(already)} is longer than this select table can follow."
            )
        return own
    wanted = np.ravel(np.array(entry_age, dtype=object)).tolist()
    found = []
    for age in wanted:
        near = allowed[np.abs(bounds[allowed] - number(age, "entry_age")) < 1e-5]
        if not len(near):
            raise InputError(
                f"Unknown entry age {show(age)}; choose from {listing(bounds[allowed], 6)}"
                f"{f', up to {show(bounds[allowed[-1]])}' if len(allowed) > 6 else ''}. "
                "For an age within an interval, pass a smaller step."
            )
        found.append(near[0])
    if not found or len(set(found)) < len(found):
        raise InputError(f"entry_age is [{listing(wanted)}]; list each age once, and at least one.")
    return np.array(found)


def needed_cells(
    labels: Labels, grid: Grid, first: float, already: float, frozen: bool
) -> np.ndarray:
    """Mark the (age, duration) cells that a cohort starting at age `first` can be in."""
    ends, entered = labels.age_ends.copy(), first - already + 1e-9
    if labels.select:
        begun = (ends > entered)[:, None]
        return begun & (labels.ages[:, None] + labels.durations < grid.bounds[-1] - 1e-9)
    ends[-1] = grid.bounds[-1]
    if grid.open_width is not None:
        ends[-1] += 1e-6 if frozen or labels.durations[-1] == 0 else np.inf
    return (ends > first + 1e-9)[:, None] & (labels.durations < ends[:, None] - entered)
