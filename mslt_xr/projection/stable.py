"""`stable_population`: where a population ends up if its rates never change."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..core.errors import InputError, check_choice, in_stratum
from ..core.schedule import Chunks, Schedule, label_array
from ..core.schema import EXACT_MODEL, Variable, describe
from ..inputs.intervals import Intervals
from .arrays import checked_rates, child_states, fertility_by_age, matched
from .blocks import over_strata
from .classical import Leslie, check_classical, on_groups
from .lattice import Arrays, Axis, Lattice, to_the_limit
from .lifeline import Lifeline
from .result import with_labels

VARIABLES = {
    "growth_rate": Variable("intrinsic rate of growth", "1/year", ()),
    "net_reproduction": Variable("net reproduction rate", "1", ()),
    "share": Variable("share of the stable population", "1", ("age", "state")),
    "reproductive_value": Variable("reproductive value, in newborns", "1", ("age", "state")),
}
_TOLERANCE, _MOST_STEPS = 1e-6, 200
#: A cohort is followed until this share of it is left, for so many years at most.
_NOBODY, _MOST_YEARS = 1e-13, 5000


def stable_population(
    rates: Schedule,
    fertility: xr.DataArray,
    *,
    born_in: Any = None,
    open_ended: bool | None = None,
    model: str = EXACT_MODEL,
    method: str = "exponential",
    chunks: Chunks = None,
) -> xr.Dataset:
    """Give the growth and the shares that a population of one sex tends to under fixed rates.

    Parameters
    ----------
    rates : DataArray or Dataset
        Rates, counts or a fit, from age 0. A dimension ``year`` is a stratum here.
    fertility : DataArray
        Daughters per person-year, by the mother's ``age`` group and perhaps ``state``.
    born_in, open_ended, model, method, chunks
        As for `project`.

    Returns
    -------
    Dataset
        ``growth_rate``, a force per year; ``net_reproduction``, the ratio of one generation's
        births to the last's; and by the rates' ``age`` groups and ``state``, the ``share`` of the
        population and its mean ``reproductive_value``, where a newborn's is 1.

    Examples
    --------
    >>> import xarray as xr
    >>> import mslt_xr as mx
    >>> rates = mx.tabulate({("alive", "dead"): 0.02}, age=[0, 50, float("inf")])
    >>> daughters = xr.DataArray([0.1], {"age": ["20-39"]})
    >>> round(mx.stable_population(rates, daughters).net_reproduction.item(), 4)
    1.105
    """
    check_choice("model", model, [EXACT_MODEL, "markov"])
    check_choice("method", method, ["exponential", "linear"][: 1 + (model == "markov")])
    schedule, labels, is_open = checked_rates(rates, open_ended)
    births, fertile = fertility_by_age(fertility, labels)
    end = np.inf if is_open else labels.age_ends[-1]
    groups = Intervals(labels.ages, np.append(labels.ages[1:], end))
    if model == "markov":
        check_classical(labels, fertile)
    ages = np.concatenate([*groups, *fertile])
    lattice = Lattice(Axis.meeting(ages[ages <= end]), Axis.meeting(labels.durations), labels)
    children = child_states(born_in, labels.live)
    function = _Stable(lattice, groups, fertile, children, method if model == "markov" else None)
    own: set[Hashable] = {"age", "duration", "origin", "destination", "state"}
    schedule, births = matched({"rates": schedule, "fertility": births}, own).values()
    inputs = {
        "rates": (schedule, ["age", "duration", "origin", "destination"]),
        "fertility": (births, ["age", "state"]),
    }
    coords = {"age": labels.ages, "state": label_array(labels.live)}
    outputs = {name: {dim: len(coords[dim]) for dim in own.dims} for name, own in VARIABLES.items()}
    result = xr.Dataset(over_strata(function, labels, inputs, outputs, chunks))
    for name, variable in VARIABLES.items():
        result[name].attrs = describe(*variable[:2])
    return with_labels(result, coords, groups, labels).assign_attrs(
        model=model, title="Stable population"
    )


@dataclass(frozen=True)
class _Stable:
    """Gives the variables of some strata."""

    lattice: Lattice
    groups: Intervals
    fertile: Intervals
    born_in: np.ndarray
    method: str | None  # of Rogers' projection

    def __call__(self, arrays: Arrays, labels_of: Callable[[int], dict[Hashable, Any]]) -> Arrays:
        results = []
        for at, (rates, fertility) in enumerate(
            zip(arrays["rates"], arrays["fertility"], strict=True)
        ):
            try:
                results.append((self._classical if self.method else self._exact)(rates, fertility))
            except InputError as error:
                raise InputError(
                    error.cause, error.remedy, place=in_stratum(labels_of(at))[2:-1]
                ) from None
        return {name: np.stack([own[name] for own in results]) for name in VARIABLES}

    def _exact(self, rates: np.ndarray, fertility: np.ndarray) -> Arrays:
        def run(_: np.ndarray, steps: int) -> Arrays:
            return {
                name: np.asarray(own)[None]
                for name, own in self._run(rates, fertility, steps).items()
            }

        fewest = int(self.lattice.fewest_steps(rates[None])[0])
        result = {
            name: own[0]
            for name, own in to_the_limit(run, fewest, 1, _TOLERANCE, _MOST_STEPS).items()
        }
        value = result.pop("worth") / np.where(result["share"] > 0, result["share"], np.nan)
        return result | {"reproductive_value": value}

    def _run(self, rates: np.ndarray, fertility: np.ndarray, steps: int) -> Arrays:
        """Solve Lotka's equation: births discounted at the growth rate replace themselves."""
        from scipy.optimize import brentq

        lattice, timed, live = self.lattice, self.lattice.timed(rates), len(self.born_in)
        line = Lifeline(lattice, lattice.rates(rates[None]), timed, steps)
        classes, states = [], []
        for step, (old, present) in enumerate(line.follow(np.eye(live)[None])):
            if line.cell(step) == line.last_cell and (
                not self.groups.is_open or present.max() < _NOBODY
            ):
                break
            if step > _MOST_YEARS * steps:
                raise InputError("Some people hardly ever die.", "Give the open age a death rate.")
            classes.append(old[0].copy())
            states.append(present[0])
        cells = [line.cell(step) for step in range(len(states))]
        ages, survivors = (np.arange(len(states)) + 0.5) / steps, np.array(states)
        by_step = (lattice.age.within(self.fertile).T @ fertility)[cells] / steps
        children = (survivors * by_step[:, None]) @ self.born_in  # [step, mother's, child's birth]
        fertile = children.any(axis=(1, 2))

        def generation(growth: float) -> np.ndarray:
            return np.tensordot(np.exp(-growth * ages[fertile]), children[fertile], 1)

        net = _dominant(generation(0))[0]
        span = 1e-9 + abs(np.log(net)) / ages[fertile][0]
        lowest = max(-span, -600 / ages[fertile][-1]) if net <= 1 else -1e-9
        growth = brentq(lambda r: _dominant(generation(r))[0] - 1, lowest, span, xtol=1e-14)
        _, births, worth = _dominant(generation(growth))
        gains = by_step * (self.born_in @ worth)
        weights = np.exp(-growth * ages)
        people = np.einsum("n,k,nki->ni", weights, births, survivors)
        values = np.empty_like(people)
        walk = line.worth(gains[:, None], np.array([np.exp(-growth / steps)]))
        for step, (old, new) in zip(reversed(range(len(ages))), walk, strict=True):
            values[step] = people[step] * new[0]
            values[step, timed] = weights[step] * np.einsum(
                "k,ktc,tc->t", births, classes[step], old[0]
            )
        shown = lattice.age.within(self.groups)[:, cells] / people.sum()
        return {
            "share": shown @ people,
            "worth": shown @ values,
            "growth_rate": growth,
            "net_reproduction": net,
        }

    def _classical(self, rates: np.ndarray, fertility: np.ndarray) -> Arrays:
        ages, live = self.groups.lower, len(self.born_in)
        width = ages[1] - ages[0]
        leslie = Leslie.of(rates[:, 0], width, str(self.method), self.groups.is_open)
        fertility = on_groups(fertility, self.fertile, ages)
        net = _dominant((leslie.years * fertility[:, None]).sum(axis=0) @ self.born_in)[0]
        each = np.eye(len(ages) * live).reshape(-1, len(ages), live)
        later = leslie.older(each)
        born = ((each + later) * fertility).sum(axis=1) @ self.born_in
        later[:, 0] += born @ leslie.first_years / 2
        ratio, share, worth = _dominant(later.reshape(len(each), -1))
        births, worth = share @ born, worth.reshape(-1, live)
        # On average, a child is born half a step before it is counted.
        newborn = births @ leslie.first_years @ worth[0] / births.sum() / width / np.sqrt(ratio)
        return {
            "growth_rate": np.log(ratio) / width,
            "net_reproduction": net,
            "share": share.reshape(-1, live),
            "reproductive_value": worth / newborn,
        }


def _dominant(matrix: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
    """Give the largest eigenvalue, its row vector with a sum of 1, and its column vector.

    The two vectors' product is 1.
    """
    from scipy.linalg import eig

    roots, left, right = eig(matrix, left=True)
    at = roots.real.argmax()
    if roots.real[at] <= 0:
        raise InputError("No line of descent goes on.", "Give fertility above 0 where people live.")
    row, column = np.abs(left[:, at]), np.abs(right[:, at])
    row /= row.sum()
    return roots.real[at], row, column / (row @ column)
