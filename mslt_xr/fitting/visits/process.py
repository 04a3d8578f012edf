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
from ..frame.likelihood import Regression
from ..frame.links import LOG
from ..frame.panels import Panel
from ..frame.terms import learn
from .sample import Sample
from .states import States, find_label, read_moves

#: By default, spells of unknown start are dated from so many years before the youngest visit.
LEAD_IN = 20
#: The classes of a duration that a formula takes as a smooth term.
SMOOTH_DURATIONS = (0, 1, 2, 3, 4, 5)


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

    @property
    def timed(self) -> np.ndarray:
        """Mark the moves whose rates depend on duration."""
        return np.array(["duration" in names_in(rate.terms.formula) for rate in self.rates])


def describe_process(
    panel: Panel, sample: Sample, states: States, formula: Any, at: Any, entry_age: Any, origin: Any
) -> tuple[Process, Grid]:
    """Read the options of `fit_visits` that describe the rates, and learn their formulas."""
    formulas = _formula_by_move(formula, states, panel)
    axes = _axes(panel, sample, formulas, at)
    durations = axes["duration"]["duration"] if "duration" in axes else np.zeros(1)
    entry_age, first_state = _lead_in(sample, states, durations, entry_age, origin)

    data, changed = _middle_of_gaps(sample, midpoints(durations))
    # Two more rows span the ages, because patsy's splines refuse any age outside those learnt.
    spanned = {name: x[np.append(np.arange(len(changed)), [0, 0])] for name, x in data.items()}
    youngest = entry_age if "duration" in axes else math.floor(sample.age.min())
    spanned["age"][-2:] = max(youngest, 1e-9), np.ceil(sample.age.max())
    events, unused = np.append(changed, [0.0, 0.0]), panel.rows.columns[3:]
    terms = {text: learn(text, spanned, events, unused, panel.clock) for text in set(formulas)}
    matrices = {text: own.matrix(data, len(changed)) for text, own in terms.items()}
    rates = []
    for move, text in zip(states.moves, formulas, strict=True):
        place, what = (
            dict(zip(MOVE_DIMS, move, strict=True)),
            f"the rate {name_move(states.named(move))}",
        )
        rates.append(Regression(place, what, terms[text], matrices[text]))
    grid = Grid.over(axes, states.labels, states.live, LOG)
    return Process(states, rates, durations, entry_age, first_state), grid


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
    default = " + ".join([panel.clock, *map(quoted, panel.covariates)])
    return [given.get(move) or default for move in moves]


def _axes(panel: Panel, sample: Sample, formulas: list[str], at: Any) -> Axes:
    """Take what ``at=`` gives, and the rest from the sample and the formulas."""
    times = dict.fromkeys({"age"} | panel.named & {"duration"})
    chosen = read_at(at, sample.covariates | times, panel.clock)
    axes = covariate_axes(sample.covariates, chosen)
    youngest = math.floor(sample.age.min())
    whole_years = range(youngest, max(math.ceil(sample.age.max()), youngest + 1))
    axes["age"] = chosen.get("age") or intervals("age", list(whole_years))
    if "duration" not in times:
        return axes
    limits = [limit for formula in formulas for limit in duration_limits(formula)]
    smooth = SMOOTH_DURATIONS if any(map(runs_with_duration, formulas)) else ()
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


def _middle_of_gaps(sample: Sample, durations: np.ndarray) -> tuple[dict[str, Any], np.ndarray]:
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
