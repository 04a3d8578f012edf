"""Rogers' projection, in steps as wide as the age groups (Willekens and Rogers 1978)."""

from typing import NamedTuple, Self

import numpy as np

from ..core.checks import Labels, first_cell
from ..core.errors import InputError, listing
from ..inputs.intervals import Intervals
from .exact import Place, too_many_leave
from .lattice import Arrays
from .setting import Numbers, Setting


class Leslie(NamedTuple):
    """The blocks of the multistate growth matrix, for row vectors."""

    surviving: np.ndarray  # [..., age, state, state] into the next group; the last stays in its own
    first_years: np.ndarray  # [..., state, state] L(0), for one birth in each state
    years: np.ndarray  # [..., age, state, state] L(x), likewise

    @classmethod
    def of(cls, rates: np.ndarray, width: float, method: str, is_open: bool) -> Self:
        """Take ``rates[..., age, origin, destination]``."""
        from scipy.linalg import expm

        live = rates.shape[-2]
        one = np.eye(live)
        leaving = one * rates.sum(axis=-1)[..., None] - rates[..., :live]
        if method == "linear":
            step = np.linalg.solve(one + width / 2 * leaving, one - width / 2 * leaving)
            lived = width / 2 * (one + step)
        else:
            block = np.zeros((*leaving.shape[:-2], 2 * live, 2 * live))
            block[..., :live, :live], block[..., :live, live:] = -leaving, one
            step, lived = np.split(expm(width * block)[..., :live, :], 2, axis=-1)
        if is_open:
            if np.linalg.matrix_rank(leaving[..., -1, :, :]).min() < live:
                raise InputError("Somebody never dies in the open age.", "Give it a death rate.")
            lived[..., -1, :, :] = np.linalg.inv(leaving[..., -1, :, :])
        if (step[..., : step.shape[-3] - is_open, :, :] < -1e-12).any():
            raise InputError(
                "The linear method gives a negative probability.",
                "Leave out {method}.",
                method=method,
            )
        # S(x) = L(x)^-1 L(x + h), in which the survivors to x cancel.
        here, following = lived[..., :-1, :, :].copy(), step[..., :-1, :, :] @ lived[..., 1:, :, :]
        if is_open:
            here[..., -1, :, :] += following[..., -1, :, :]
        surviving = np.linalg.solve(here, following)
        surviving = np.concatenate([surviving, surviving[..., -1:, :, :] * is_open], axis=-3)
        years, survivors = lived.copy(), one
        for age in range(1, step.shape[-3]):
            survivors = survivors @ step[..., age - 1, :, :]
            years[..., age, :, :] = survivors @ lived[..., age, :, :]
        return cls(surviving, lived[..., 0, :, :], years)

    def older(self, people: np.ndarray) -> np.ndarray:
        """Give the survivors of ``people[..., age, state]``, a group older."""
        moved = np.einsum("...xi,...xij->...xj", people, self.surviving)
        result = np.concatenate([0 * moved[..., :1, :], moved[..., :-1, :]], axis=-2)
        result[..., -1, :] += moved[..., -1, :]
        return result


def check_classical(labels: Labels, *groups: Intervals) -> float:
    """Give the width of the age groups, which must be the same throughout."""
    widths = np.unique(np.diff(labels.ages).round(9))
    advice = "Leave out {model} for the exact projection"
    if len(labels.durations) > 1:
        raise InputError("Rogers' projection knows no time in state.", advice + ".")
    if len(widths) != 1 or widths[0] % 1:
        cause = f"Rogers' projection needs age groups of equal whole years, not {listing(widths)}."
        raise InputError(cause, advice + ", or regroup the ages.")
    for own in groups:
        strange = np.setdiff1d(own.lower, labels.ages)
        if len(strange) or (np.diff(own.lower) != widths[0]).any():
            cause = f"The age groups {listing(own.lower, 4)} are not those of the rates."
            raise InputError(cause, advice + ", or regroup the ages.")
    return float(widths[0])


def on_groups(values: np.ndarray, groups: Intervals, ages: np.ndarray) -> np.ndarray:
    """Put ``values[..., group, state]`` on the groups that start at `ages`, with 0 elsewhere."""
    return np.asarray(np.isclose(ages[:, None], groups.lower) @ values)


def project_classically(setting: Setting, numbers: Numbers, place: Place, method: str) -> Arrays:
    """Give `population` and the flows of each step, which takes its first year's input."""
    labels, groups = setting.lattice.labels, setting.groups
    ages, width = groups["population"].lower, int(setting.years[1] - setting.years[0])
    people = [numbers.population.sum(axis=3)]
    births, deaths, aged_out = [], [], []
    for step, year in enumerate(range(0, setting.years[-1] - setting.years[0], width)):
        at = {name: periods[year] for name, periods in setting.periods.items()}
        rates = numbers.rates[:, :, at["rates"], len(labels.ages) - len(ages) :, 0]
        leslie = Leslie.of(rates, width, method, setting.is_open)
        fertility = on_groups(numbers.fertility[:, at["fertility"]], groups["fertility"], ages)
        # Half of a step's migrants come at its start, and half at its end.
        half = (
            width
            / 2
            * on_groups(numbers.migration[:, :, at["migration"]], groups["migration"], ages)
        )
        start = people[-1] + half
        end = leslie.older(start)
        born = width / 2 * fertility * (start + end)[:, setting.mother]
        children = (born.sum(axis=1) @ setting.born_in)[:, None] * setting.sex_shares[:, None]
        children = children + width * numbers.entrants[:, :, at["entrants"]]
        end[:, :, 0] += np.einsum("nxi,nxij->nxj", children, leslie.first_years) / width
        if (short := np.minimum(start, end + half) < 0).any() and (half < 0).any():
            stratum, sex, age, state = first_cell(short)
            raise too_many_leave(setting, step, state, ages[age], place(stratum, sex))
        aged_out.append(start[:, :, -1] * (not setting.is_open))
        deaths.append((start.sum(axis=2) + children - end.sum(axis=2) - aged_out[-1]).sum(axis=-1))
        births.append(born)
        people.append(end + half)
    return {
        "population": np.stack(people, axis=2)[..., None],
        "births": np.stack(births, axis=1),
        "deaths": np.stack(deaths, axis=2),
        "aged_out": np.stack(aged_out, axis=2),
    }
