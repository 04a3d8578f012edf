"""The model of a panel, but for its coefficients: each move's terms, and the cells to predict."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.errors import InputError, check_choice, listing, show, warn
from ...engine.grid import number
from ..checks.record import MOVE_DIMS, name_move
from ..frame.formulas import duration_limits, names_in, quoted, runs_with_duration
from ..frame.grid import Axes, Grid, covariate_axes, intervals, midpoints, read_at
from ..frame.imputations import Memories
from ..frame.likelihood import Regression
from ..frame.links import LOG
from ..frame.panels import Panel
from ..frame.terms import Terms, learn
from .readings import (
    INITIAL,
    MISREAD,
    Readings,
    check_first_states,
    code_errors,
    doubtful,
    reading_data,
)
from .sample import FIRST, Sample
from .states import States, find_label, read_moves

#: By default, spells of unknown start are dated from so many years before the youngest visit.
LEAD_IN = 20
#: A duration that a formula takes as a number has yearly classes up to here at least.
LAST_DURATION = 5


@dataclass(frozen=True)
class Process:
    """`rates` holds each move's regression, whose matrix is by gap between visits.

    `durations` are the lower bounds of the classes. A spell of unknown start is dated as if
    everybody had entered `origin` at `entry_age`.
    """

    states: States
    rates: list[Regression]
    durations: np.ndarray
    entry_age: float
    origin: int
    readings: Readings | None = None

    @property
    def timed(self) -> np.ndarray:
        """Mark the moves whose rates depend on duration."""
        return np.array(["duration" in names_in(rate.terms.formula) for rate in self.rates])


def describe_process(
    panel: Panel, sample: Sample, states: States, options: dict[str, Any], memories: Memories
) -> tuple[Process, Grid, Axes]:
    """Read the options of `fit_visits` that describe the model, and learn their formulas.

    The axes are those of the grid, and those that only the readings have.
    """
    formulas = _formula_by_move(options["formula"], states, panel)
    times = dict.fromkeys({"age"} | panel.named & {"duration"})
    chosen = read_at(options["at"], sample.at_visit | sample.covariates | times, panel.clock)
    covariates = covariate_axes(sample.at_visit | sample.covariates, chosen, options["formula"])
    covariates = memories.setdefault("axes", covariates)
    axes = {name: covariates[name] for name in sample.covariates} | _times(sample, formulas, chosen)
    entry_age, origin = options["entry_age"], options["origin"]
    durations = axes["duration"]["duration"] if "duration" in axes else np.zeros(1)
    entry_age, first_state = _lead_in(sample, states, durations, entry_age, origin)

    data, changed = middle_of_gaps(sample, midpoints(durations))
    # Two more rows span the ages, because patsy's splines refuse any age outside those learnt.
    spanned = {name: x[np.append(np.arange(len(changed)), [0, 0])] for name, x in data.items()}
    youngest = entry_age if "duration" in axes else math.floor(sample.age.min())
    spanned["age"][-2:] = max(youngest, 1e-9), np.ceil(sample.age.max())
    events, unused = np.append(changed, [0.0, 0.0]), panel.rows.columns[3:]
    memory = memories.setdefault("rates", {})
    terms = {
        text: learn(text, spanned, events, unused, panel.clock, memory) for text in set(formulas)
    }
    matrices = {text: own.matrix(data, len(changed)) for text, own in terms.items()}
    rates = []
    for move, text in zip(states.moves, formulas, strict=True):
        place, what = (
            dict(zip(MOVE_DIMS, move, strict=True)),
            f"the rate {name_move(states.named(move))}",
        )
        rates.append(Regression(place, what, terms[text], matrices[text]))
    grid = Grid.over(axes, states.labels, states.live, LOG)
    readings = _readings(panel, sample, states, formulas, options, memories)
    process = Process(states, rates, durations, entry_age, first_state, readings)
    return process, grid if "age" in chosen else grid.with_default_end(), covariates | axes


def _readings(
    panel: Panel,
    sample: Sample,
    states: States,
    of_rates: list[str],
    options: Any,
    memories: Memories,
) -> Readings | None:
    if not options["errors"]:
        return None

    def learnt(formula: str, visits: np.ndarray, role: str) -> Terms:
        data, memory = reading_data(sample, visits), memories.setdefault(role, {})
        return learn(
            formula, data, np.ones(len(visits)), panel.rows.columns[3:], panel.clock, memory
        )

    formulas, fixed = code_errors(options["errors"], states)
    if not len(visits := doubtful(sample, states)):
        raise InputError("Every visit is marked as sure.", "Check the column in {certain}.")
    misread = {pair: learnt(formula, visits, MISREAD) for pair, formula in formulas.items()}
    if options["certain"] == FIRST:
        return Readings(misread, fixed, None)
    check_first_states(sample, states)
    has_age = {"age", panel.clock} & names_in(dict(enumerate(of_rates)))
    default = _all_of(panel, options["formula"], *[panel.clock] * bool(has_age))
    initial = learnt(options["initial"] or default, np.flatnonzero(sample.first), INITIAL)
    return Readings(misread, fixed, initial)


def _formula_by_move(formula: Any, states: States, panel: Panel) -> list[str]:
    """Give each move's formula. One that a mapping leaves out takes age and the covariates."""
    if not isinstance(formula, Mapping):
        return [formula] * len(states.moves)
    moves = [states.named(move) for move in states.moves]
    given = {}
    for pair, text in formula.items():
        move = tuple(find_label(state, states.labels) for state in read_moves([pair], "formula")[0])
        check_choice("move with a formula:", repr(move), [repr(known) for known in moves])
        given[move] = text
    default = _all_of(panel, formula, panel.clock)
    return [given.get(move) or default for move in moves]


def _all_of(panel: Panel, formula: Any, *first: str) -> str:
    """Write a formula with every covariate that another names. One that is pooled stays so."""
    texts = " ".join(map(str, formula.values())) if isinstance(formula, Mapping) else formula
    names = map(quoted, panel.covariates)
    terms = [f"pooled({name})" if f"pooled({name})" in texts else name for name in names]
    return " + ".join([*first, *terms]) or "1"


def _times(sample: Sample, formulas: list[str], chosen: Axes) -> Axes:
    """Take the ages and durations that were `chosen`, or else those of the sample and formulas."""
    axes: Axes = {}
    youngest = math.floor(sample.age.min())
    whole_years = range(youngest, max(math.ceil(sample.age.max()), youngest + 1))
    axes["age"] = chosen.get("age") or intervals("age", list(whole_years))
    if "duration" not in names_in(dict(enumerate(formulas))):
        return axes
    limits = [limit for formula in formulas for limit in duration_limits(formula)]
    smooth = range(_last_duration(sample) + 1) if any(map(runs_with_duration, formulas)) else ()
    axes["duration"] = chosen.get("duration") or intervals(
        "duration", sorted({0, *limits, *smooth})
    )
    bounds = axes["duration"]["duration"]
    if len(bounds) < 2:
        raise InputError(
            "There is only one class of duration.",
            "Give the lower bounds of two or more classes, from 0, such as {at}.",
            at={"duration": [0, 1, 2, 5]},
        )
    if inside := [limit for limit in limits if not np.isclose(bounds, limit, 0, 1e-4).any()]:
        raise InputError(
            f"The formula changes at a duration of {listing(inside)}, inside a class.",
            "Add that to the classes, as in {at}.",
            at={"duration": sorted({*bounds.tolist(), *inside})},
        )
    return axes


def _last_duration(sample: Sample) -> int:
    """Give the whole years that the longer spells of known start reach while they are followed."""
    known = sample.first & ~np.isnan(sample.time_in_state)
    if not (sample.time_in_state[known] > LAST_DURATION).any():
        return LAST_DURATION
    last = sample.age[np.append(sample.first[1:], True)][sample.person]
    reach = np.quantile((sample.time_in_state + last - sample.age)[known], 0.99)
    return max(int(reach), LAST_DURATION)


def middle_of_gaps(sample: Sample, durations: np.ndarray) -> tuple[dict[str, Any], np.ndarray]:
    """Give the variables halfway through each gap between visits, and mark those with a change.

    Durations are unknown, so the gaps with a change, and those without, take each class in turn.
    """
    starts = sample.starts
    data = {name: values[starts] for name, values in sample.covariates.items()}
    data["age"] = (sample.age[starts] + sample.age[starts + 1]) / 2
    changed = sample.label[starts] != sample.label[starts + 1]
    turn = np.where(changed, np.cumsum(changed), np.cumsum(~changed))
    data["duration"] = durations[turn % len(durations)]
    return data, changed


def _lead_in(
    sample: Sample, states: States, durations: np.ndarray, entry_age: Any, origin: Any
) -> tuple[float, int]:
    """Give the age and the state from which spells of unknown start are dated."""
    age, state = sample.age[sample.first], states.code[sample.label[sample.first]]
    live = states.labels[: states.live]
    if origin is None:
        code = int(np.bincount(state[age <= np.quantile(age, 0.1)]).argmax())
    else:
        check_choice("live state to start in:", find_label(origin, live), live)
        code = live.index(find_label(origin, live))
    if len(durations) == 1 and (entry_age is not None or origin is not None):
        raise InputError(
            "An entry age and an origin date the spells for a formula with 'duration'.",
            "Leave out {entry_age} and {origin}, and choose the ages of the result with {at}.",
        )
    if entry_age is not None:
        if not 0 <= number(entry_age, "entry_age") <= age.min():
            raise InputError(
                f"The entry age {show(entry_age)} must lie between 0 and the youngest age at a "
                f"first visit, {show(age.min())}.",
                "Correct {entry_age}.",
            )
        return float(entry_age), code
    cut_short = (age < durations[-1]) & np.isnan(sample.time_in_state[sample.first])
    if cut_short.any():
        warn(
            f"{cut_short.sum()} people are first seen before age {show(durations[-1])}, and no "
            "spell is taken to have begun before 0.",
            "If that is right, pass {entry_age}. If the ages are times on study, give real ages, "
            "or a 'time_in_state' column.",
            entry_age=0,
        )
    return max(math.floor(age.min()) - max(LEAD_IN, math.ceil(durations[-1])), 0), code
