"""Invented input, and slow solvers that share nothing with the package."""

import numpy as np
import xarray as xr
from scipy.linalg import expm

STATES = ["well", "ill", "dead"]


def invented(seed, ages=12, years=6, durations=1):
    """Give rates, people, fertility and migration for a short-lived species, all by sex."""
    random = np.random.default_rng(seed)
    labels = {"sex": ["F", "M"], "year": 2020 + np.arange(years)}
    labels |= {"age": [*range(ages - 1), f"{ages - 1}+"], "duration": np.arange(durations)}
    labels |= {"origin": STATES[:2], "destination": STATES}

    def array(low, high, *dims):
        own = {dim: STATES[:2] if dim == "state" else labels[dim] for dim in dims}
        return xr.DataArray(random.uniform(low, high, [*map(len, own.values())]), own)

    rates = array(0.02, 0.5, *labels) * xr.DataArray(1 - np.eye(2, 3), dims=[*labels][-2:])
    fertility = array(0.1, 0.8, "year", "age", "state").isel(age=slice(2, 7))
    fertility = fertility.assign_coords(age=range(2, 7))
    migration = array(-2, 10, "sex", "year", "age", "state").isel(age=slice(5))
    people = array(500, 1000, "sex", "age", "state")
    return rates.rename("rate"), people, fertility, migration.assign_coords(age=range(5))


def fine_steps(rates, people, fertility, migration, steps):
    """Follow cohorts one step wide by matrix exponentials, with errors of the first order.

    Gives ``[sex, year, age, state]``.
    """
    moves = rates.values[:, :, :, 0]
    generators = moves[..., :2] - np.eye(2) * moves.sum(axis=-1)[..., None]
    ages = people.sizes["age"]
    age_of = np.minimum(np.arange((ages - 1) * steps + 1) // steps, ages - 1)
    cohorts = people.values[:, age_of] / np.bincount(age_of)[age_of, None]
    results = [people.values]
    for year in range(rates.sizes["year"]):
        chances = expm(generators[:, year] / steps)[:, age_of]
        for _ in range(steps):
            mothers = cohorts[0, 2 * steps : 7 * steps]
            born = (mothers * fertility.values[year].repeat(steps, 0)).sum(axis=0) / steps
            young, net = cohorts[:, : 5 * steps], migration.values[:, year].repeat(steps, 1) / steps
            in_group = young.reshape(2, 5, steps, 2).sum(axis=2).repeat(steps, 1)
            young += net * np.where(net > 0, 1 / steps, young / in_group)
            moved = np.einsum("xai,xaij->xaj", cohorts, chances)
            cohorts = np.concatenate([np.outer([1, 1.05], born)[:, None] / 2.05, moved[:, :-1]], 1)
            cohorts[:, -1] += moved[:, -1]
        results.append(np.add.reduceat(cohorts, np.arange(ages) * steps, axis=1))
    return np.stack(results, axis=1)


def individuals(rates, people, fertility, scale, seed):
    """Simulate women and their daughters by thinning, and count ``[age, state, time in state]``.

    `people` is by age, time in state and state, and the last of each stands for one more year.
    """
    random = np.random.default_rng(seed)
    years, ages, durations = rates.shape[:3]
    age, time, state = np.indices(people.shape).reshape(3, -1).repeat(people.ravel() * scale, 1)
    born, entered = -age - random.random(len(age)), -time - random.random(len(age))
    now, counts = np.zeros(len(age)), np.zeros((ages, 2, durations))
    most = rates.sum(axis=-1).max() + fertility.max()

    def cells():
        return np.minimum(now - born, ages - 1).astype(int), np.minimum(
            now - entered, durations - 1
        ).astype(int)

    while len(now):
        now = np.minimum(now + random.exponential(1 / most, len(now)), years)
        (age, time), over = cells(), now == years
        np.add.at(counts, (age[over], state[over], time[over]), 1)
        year = np.minimum(now, years - 1).astype(int)
        risks = np.column_stack([rates[year, age, time, state], fertility[age]]).cumsum(axis=1)
        event = np.where(over, 2, (random.random((len(now), 1)) * most > risks).sum(axis=1))
        state, entered = np.where(event < 2, event, state), np.where(event < 2, now, entered)
        alive, mothers = event != 2, event == 3
        born, entered = (np.append(own[alive], now[mothers]) for own in (born, entered))
        now, state = (np.append(own[alive], own[mothers]) for own in (now, state))
    return counts / scale
