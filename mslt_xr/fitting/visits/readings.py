"""States that may be misread: the chance of each reading, and of each true state at first.

Each true state's readings are a multinomial logit against the right one. An uncertain first
visit starts from the shares of the true states, a multinomial logit against the first state.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from ...core.errors import InputError, check_choice, first_bad, listing, show, warn
from ...core.schedule import label_array
from ..checks.record import MOVE_DIMS, described
from ..frame.formulas import names_in
from ..frame.grid import Axes, empty_cells, variables_of
from ..frame.likelihood import Regression
from ..frame.terms import Terms
from .sample import FIRST, Sample
from .states import States, find_label, read_moves

MISREAD, INITIAL = "misread", "initial"
#: The search starts from errors this small, so that each state keeps its label.
SMALL_ERROR = 0.05


class Readings(NamedTuple):
    """The terms of each (true, seen) pair of codes, and the chances that are `fixed`.

    `initial` holds the terms of the first state, or None where that is sure.
    """

    misread: dict[tuple[int, int], Terms]
    fixed: np.ndarray
    initial: Terms | None

    def chances(self, data: Mapping[Any, Any], count: int, effects: Sequence[Any]) -> np.ndarray:
        """Give the chance of each reading, by row, true state and state seen."""
        sums = [
            terms.matrix(data, count) @ x
            for terms, x in zip(self.misread.values(), effects, strict=True)
        ]
        return self.fixed + self.free_chances(sums, count)

    def free_chances(self, sums: Sequence[np.ndarray], count: int) -> np.ndarray:
        """Share out what the fixed chances leave, by the log odds of each pair."""
        odds = np.tile(np.eye(len(self.fixed)), (count, 1, 1))
        for pair, own in zip(self.misread, sums, strict=True):
            odds[:, *pair] = np.exp(np.minimum(own, 300))
        return odds * ((1 - self.fixed.sum(axis=1)) / np.einsum("vts->vt", odds))[..., None]


def read_errors(misclassified: Any, moves: Any, certain: Any, initial: Any) -> dict[Any, Any]:
    """Check the options of misclassification, and give each pair's formula or fixed chance."""
    if misclassified is None or not len(misclassified):
        if certain is not None or initial is not None:
            raise InputError(
                "Every state is taken as it is seen.",
                "List the errors in {misclassified}, or leave out {certain} and {initial}.",
            )
        return {}
    pairs = read_moves(misclassified, "misclassified")
    if moves is None:
        raise InputError(
            "Where states are misread, the changes seen are no guide to the true moves.",
            "List those in {moves}.",
        )
    if certain == FIRST and initial is not None:
        raise InputError("A first state that is sure needs no formula.", "Leave out {initial}.")
    given = misclassified.values() if isinstance(misclassified, Mapping) else ["1"] * len(pairs)
    errors = {pair: "1" if own is None else own for pair, own in zip(pairs, given, strict=True)}
    for (true, seen), own in errors.items():
        if not isinstance(own, str) and not (isinstance(own, int | float) and 0 <= own < 1):
            raise InputError(
                f"The error of seeing {show(true)} as {show(seen)} is given as {show(own)}.",
                "In {misclassified}, give a formula, or a known chance below 1.",
            )
    if "duration" in names_in(formulas_of(errors, initial)):
        raise InputError("A reading cannot depend on 'duration'.", "Leave it out of that formula.")
    return errors


def formulas_of(errors: Mapping[Any, Any], initial: Any) -> dict[Any, Any]:
    """Give the formulas of the readings, and of the first state."""
    return {pair: own for pair, own in errors.items() if isinstance(own, str)} | {INITIAL: initial}


def code_errors(errors: Mapping[Any, Any], states: States) -> tuple[dict[Any, str], np.ndarray]:
    """Give the formulas by pair of codes, and the matrix of fixed chances."""
    can = [state for at, state in enumerate(states.labels[: states.live]) if not states.exact[at]]
    formulas, fixed = {}, np.zeros((states.live, states.live))
    for pair, own in errors.items():
        for state in pair:
            what = "live state without exact entries, as a misread one must be:"
            check_choice(what, find_label(state, can), can)
        codes = tuple(states.labels.index(find_label(state, can)) for state in pair)
        if isinstance(own, str):
            formulas[codes] = own
        else:
            fixed[codes] = own
    if (true := first_bad(fixed.sum(axis=1) >= 1)) is not None:
        raise InputError(
            f"The errors of {show(states.labels[true])} add up to 1 or more.",
            "In {misclassified}, give the chance of each wrong reading of the true state.",
        )
    return dict(sorted(formulas.items())), fixed


def check_first_states(sample: Sample, states: States) -> None:
    """Refuse uncertain first states in a sample that was chosen by them."""
    counts = np.bincount(states.code[sample.label[sample.first]], minlength=states.live)
    if absent := [states.labels[at] for at in np.flatnonzero(counts == 0)]:
        raise InputError(
            f"Nobody is first seen as {listing(absent)}, so people seem to have been chosen by "
            "their first state, which is then no ordinary reading.",
            "Take it as true, with {certain}.",
            certain=FIRST,
        )


def reading_data(sample: Sample, visits: Any) -> dict[str, Any]:
    """Give what a formula can read at some visits."""
    return {name: x[visits] for name, x in {**sample.at_visit, "age": sample.age}.items()}


def doubtful(sample: Sample, states: States) -> np.ndarray:
    """List the visits that find a live state, and may be wrong about it."""
    members = states.members[sample.label, : states.live]
    return np.flatnonzero(members.any(axis=1) & ~members.all(axis=1) & ~sample.sure & ~sample.entry)


class Emissions:
    """The chance of what each of a sample's visits showed, by true live state, and its scores.

    The coefficients run over the `regressions`: those of the errors, then those of the first state.
    """

    def __init__(self, readings: Readings, states: States, sample: Sample) -> None:
        self.readings, self.live = readings, states.live
        self.members = states.members[sample.label, : states.live].astype(float)
        self.visits, self.firsts = doubtful(sample, states), np.flatnonzero(sample.first)
        self.regressions: list[Regression] = []
        #: For each regression, the visit of each row of its matrix.
        self.rows: list[np.ndarray] = []
        self.start = [np.empty(0)]
        for (true, seen), terms in readings.misread.items():
            what = (
                f"the chance of seeing {show(states.labels[true])} as {show(states.labels[seen])}"
            )
            self._add(sample, (true, seen), what, terms, MISREAD, special.logit(SMALL_ERROR))
        seen_first = self.members[self.firsts].sum(axis=0) + 0.5
        for state in range(1, states.live) if readings.initial else ():
            what = f"the share who are truly {show(states.labels[state])} at first"
            level = np.log(seen_first[state] / seen_first[0])
            self._add(sample, (state, state), what, readings.initial, INITIAL, level)

    def _add(
        self, sample: Sample, pair: Any, what: str, terms: Any, role: str, level: float
    ) -> None:
        rows = self.visits if role == MISREAD else self.firsts
        matrix = (
            terms.matrix(reading_data(sample, rows), len(rows))
            if len(rows)
            else np.empty((0, len(terms.names)))
        )
        regression = Regression(dict(zip(MOVE_DIMS, pair, strict=True)), what, terms, matrix, role)
        self.regressions.append(regression)
        self.rows.append(rows)
        self.start.append(level * regression.constant())

    def chances(self, effects: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Give the free chances of the doubtful readings, and each person's of the first states."""
        sums = [own.matrix @ x for own, x in zip(self.regressions, effects, strict=True)]
        errors = len(self.readings.misread)
        first = np.ones((len(self.firsts), self.live))
        if self.readings.initial:
            first = special.softmax(np.array([np.zeros(len(first)), *sums[errors:]]).T, axis=1)
        return self.readings.free_chances(sums[:errors], len(self.visits)), first

    def emission(self, free: np.ndarray, first: np.ndarray) -> np.ndarray:
        """Give the chance of each visit. A label that stands for several states sums theirs."""
        emission, chances = self.members.copy(), free + self.readings.fixed
        emission[self.visits] = np.einsum("vts,vs->vt", chances, self.members[self.visits])
        emission[self.firsts] *= first
        return emission

    def slopes(self, free: np.ndarray, first: np.ndarray, smoothed: np.ndarray) -> list[np.ndarray]:
        """Give the derivatives by each regression's sums, from those by the log emissions."""
        shown, slopes = self.members[self.visits], []
        for true, seen in self.readings.misread:
            own, fixed = free[:, true], self.readings.fixed[true]
            by_free = np.einsum("vs,vs->v", own, shown)
            change = own[:, seen] * (shown[:, seen] - by_free / (1 - fixed.sum()))
            slopes.append(smoothed[self.visits, true] * change / (by_free + shown @ fixed + 1e-300))
        if self.readings.initial:
            at_first = smoothed[self.firsts, : self.live]
            slopes += list((at_first - first * at_first.sum(axis=1, keepdims=True)).T[1:])
        return slopes

    def expected(self, free: np.ndarray, first: np.ndarray, true: np.ndarray) -> list[np.ndarray]:
        """Give each row's information on its sum, if the `true` states were seen."""
        errors = [
            (true[self.visits, one], free[:, one, other]) for one, other in self.readings.misread
        ]
        shares = [(1, own) for own in first.T[1:]] if self.readings.initial else []
        return [size * chance * (1 - chance) for size, chance in [*errors, *shares]]

    def question(self, free: np.ndarray, labels: list[Any]) -> None:
        """Warn where the states may have swapped their labels."""
        right = (free + self.readings.fixed).mean(axis=0).diagonal()
        if (true := first_bad(right < 0.5)) is not None:
            warn(
                f"{show(labels[true])} is estimated to be misread at {1 - right[true]:.0%} of its "
                "visits, so the fit's state may not be the one that its label means.",
                "Give known errors in {misclassified}, mark sure visits with {certain}, or allow "
                "fewer errors.",
            )


def with_readings(fit: xr.Dataset, readings: Readings, axes: Axes, live: list[Any]) -> xr.Dataset:
    """Add the chances of the readings and the true shares, on the axes that their formulas name."""
    ends = {"state": label_array(live), "seen_as": label_array(live)}
    coefficient, covariance = fit["coefficient"].values, fit["covariance"].values

    def cells_for(formulas: Sequence[Terms], *always: str) -> tuple[xr.DataArray, dict[Any, Any]]:
        named = {name for terms in formulas for term in terms.terms for name in term.variables}
        named |= {"age" for terms in formulas if terms.clock in named} | {*always}
        cells = empty_cells({dim: axis for dim, axis in axes.items() if dim in named})
        return cells, variables_of(cells, cells.dims, middle=False)

    def columns(terms: Terms, role: str) -> np.ndarray:
        return fit.indexes["term"].get_indexer([f"{role}: {name}" for name in terms.names])

    cells, data = cells_for(list(readings.misread.values()))
    places = [(*pair, columns(terms, MISREAD)) for pair, terms in readings.misread.items()]
    chances = readings.chances(data, cells.size, [coefficient[place] for place in places])
    # The delta method: each chance's derivatives by all the coefficients of the errors.
    free, slopes = chances - readings.fixed, [np.zeros((*chances.shape, 0))]
    for (true, seen), terms in readings.misread.items():
        by_sum = np.zeros(chances.shape)
        share = free[:, true, [seen]] / (1 - readings.fixed[true].sum())
        by_sum[:, true] = free[:, true] * (np.eye(len(live))[seen] - share)
        slopes.append(by_sum[..., None] * terms.matrix(data, cells.size)[:, None, None])
    flat = [int(at) for place in places for at in np.ravel_multi_index(place, coefficient.shape)]
    slope, own = np.concatenate(slopes, -1), covariance.reshape(coefficient.size, -1)[flat][:, flat]
    error = np.sqrt(np.einsum("...i,ij,...j->...", slope, own, slope))
    unbounded = np.isinf(fit["standard_error"].values.ravel()[flat])
    dims, shape = (*cells.dims, *ends), (*cells.shape, len(live), len(live))
    error[..., ~np.eye(len(live), dtype=bool) & (slope[..., unbounded] > 0).any(axis=(0, 3))] = (
        np.inf
    )
    variables = {
        "misclassification": (dims, chances.reshape(shape), "chance of the reading in the state"),
        "misclassification_standard_error": (dims, error.reshape(shape), "its standard error"),
    }
    coords: dict[Any, Any] = {**cells.coords.variables, **ends}
    if readings.initial:
        cells, data = cells_for([readings.initial], "age")
        design = np.zeros((cells.size, fit.sizes["term"]))
        design[:, columns(readings.initial, INITIAL)] = readings.initial.matrix(data, cells.size)
        sums = design @ np.nan_to_num(coefficient.diagonal())
        shares = special.softmax(sums, axis=1).reshape(*cells.shape, -1)
        variables["true_share"] = (*cells.dims, "state"), shares, "share of the living in the state"
        design = design.reshape(*cells.shape, -1)
        variables["true_share_design"] = (*cells.dims, "term"), design, "value of the term"
        coords |= cells.coords.variables
    added = {name: labels for name, labels in coords.items() if name not in fit.coords}
    return fit.assign_coords(added).assign(described(variables))
