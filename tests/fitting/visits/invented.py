"""Invented surveys of ageing, simulated exactly and without the package.

``python -m tests.fitting.visits.invented`` writes the packaged examples.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import linalg

EXAMPLE = Path(__file__).parents[3] / "mslt_xr" / "data" / "survey.csv"
#: Everybody is in the first state at this age, long before any visit.
BORN = 20
#: Years over which the rates are bounded at a time.
WINDOW = 4


def ageing_rates(duration=True, sexes_differ=True):
    """Give ``{move: rate(age, duration, person)}``. Recovery falls after two years, or not."""
    early, late = (0.5, 0.1) if duration else (0.25, 0.25)

    def gompertz(at_70, slope, men):
        men *= sexes_differ
        return lambda age, _, person: at_70 * np.exp(slope * (age - 70) + men * person["male"])

    def recovery(age, years, person):
        return np.where(years < 2, early, late) * np.exp(-0.02 * (age - 70))

    return {
        ("healthy", "disabled"): gompertz(0.06, 0.06, -0.2),
        ("healthy", "dead"): gompertz(0.015, 0.08, 0.4),
        ("disabled", "healthy"): recovery,
        ("disabled", "dead"): gompertz(0.07, 0.06, 0.3),
    }


def states_of(rates):
    return list(dict.fromkeys([*(move[0] for move in rates), *(move[1] for move in rates)]))


def follow(rates, people, ages, random):
    """Simulate lives by thinning, and give the state at each of `ages` and the age at death."""
    states = states_of(rates)
    origin, destination = (np.array([states.index(m[end]) for m in rates]) for end in (0, 1))
    count = len(ages)
    state, now, began = (
        np.zeros(count, int),
        np.full(count, float(BORN)),
        np.full(count, BORN + 0.0),
    )
    seen, death = np.zeros(ages.shape, int), np.full(count, np.inf)

    def risks(who, age):
        person = {name: values[who] for name, values in people.items()}
        each = np.column_stack([rate(age, age - began[who], person) for rate in rates.values()])
        return each * (state[who, None] == origin)

    who = np.arange(count)
    while len(who):
        bound = 1.5 * np.maximum(risks(who, now[who]), risks(who, now[who] + WINDOW)).sum(axis=1)
        wait = random.exponential(1 / bound)
        now[who] += np.minimum(wait, WINDOW)
        reach = risks(who, now[who]).cumsum(axis=1)
        assert (reach[:, -1] <= bound).all()
        move = (reach < (random.random(len(who)) * bound)[:, None]).sum(axis=1)
        happens = (wait < WINDOW) & (move < len(rates))
        movers = who[happens]
        state[movers], began[movers] = destination[move[happens]], now[movers]
        seen[movers] = np.where(
            ages[movers] >= now[movers, None], state[movers, None], seen[movers]
        )
        dead = ~np.isin(state[who], origin)
        death[who[dead]] = now[who[dead]]
        who = who[~dead & (now[who] < ages[who, -1])]
    return seen, death


def invent_survey(size, seed, rates=None, *, visits=6, missed=0.15, clustered=False):
    """Invent people aged 55 to 85, who are visited every 1.25 to 2.75 years.

    Deaths are traced up to the last planned visit, and whoever misses that one is "alive". If
    `clustered`, there are 20 strata of 4 clusters, which differ in health. The frailer strata
    are oversampled, and the weights put that right.
    """
    rates, random = rates or ageing_rates(), np.random.default_rng(seed)
    wanted = 2 * size if clustered else size
    born = 2 * wanted + 20
    people = {"male": random.integers(2, size=born), "income": random.gamma(4, 8000, born).round()}
    gaps = random.uniform(1.25, 2.75, (born, visits))
    gaps[:, 0] = random.uniform(55, 85, born)
    ages = gaps.cumsum(axis=1)
    seen, death = follow(rates, people, ages, random)
    chosen = np.flatnonzero(death > ages[:, 0])[:wanted]
    assert len(chosen) == wanted

    design = {}
    if clustered:
        # Each person is the healthier or the frailer of two. Over all clusters, weighted, that is
        # an even chance, so the population still has the given rates.
        places = np.repeat(np.arange(80), np.repeat([1, 2], 40))
        cluster = np.sort(places[np.arange(size) % len(places)])
        frail = cluster >= 40
        chance = np.where(frail, 0.35, 0.65) + random.uniform(-0.35, 0.35, 80)[cluster]
        pairs = chosen.reshape(2, size)
        health = (seen[pairs] == 0).sum(axis=-1) + random.random(pairs.shape)
        healthier = health.argmax(axis=0)
        chosen = pairs[
            np.where(random.random(size) < chance, healthier, 1 - healthier), range(size)
        ]
        weight = np.where(frail, 600 * size / frail.sum(), 600 * size / (~frail).sum()).round()
        design = {"weight": weight.astype(int), "psu": cluster % 4 + 1, "stratum": cluster // 4 + 1}

    ages, death = ages[chosen], death[chosen, None]
    state = np.array(states_of(rates), object)[seen[chosen]]
    absent = (random.random(ages.shape) < missed) & (np.arange(visits) > 0) & (ages < death)
    state[absent] = "alive"
    absent[:, -1] = False
    keep = ~absent & ((ages >= death).cumsum(axis=1) <= 1)
    person = np.nonzero(keep)[0]
    columns = {"sex": np.where(people["male"][chosen], "male", "female")}
    columns |= {"income": people["income"][chosen], **design}
    panel = {"id": person + 1, "age": np.minimum(ages, death)[keep], "state": state[keep]}
    return pd.DataFrame(panel | {name: values[person] for name, values in columns.items()})


def cognition_rates(duration=False):
    """Give rates with no recovery. With `duration`, mortality doubles after two years ill."""

    def dying(age, years, person):
        later = np.where(duration & (years >= 2), 2, 1)
        return 0.06 * later * np.exp(0.06 * (age - 70) + 0.3 * person["male"])

    return {
        ("normal", "dementia"): lambda age, _, person: 0.02 * np.exp(0.1 * (age - 70)),
        ("normal", "dead"): lambda age, _, p: 0.015 * np.exp(0.08 * (age - 70) + 0.4 * p["male"]),
        ("dementia", "dead"): dying,
    }


#: The chance that a true state is seen as the other.
ERRORS = {("normal", "dementia"): 0.04, ("dementia", "normal"): 0.15}


def misread(panel, seed, errors=ERRORS):
    """Keep each state in a column ``true``, and write a reading of it as the state."""
    chance, state = np.random.default_rng([seed, 1]).random(len(panel)), panel["state"].copy()
    for (true, seen), error in errors.items():
        state[(panel["state"] == true) & (chance < error)] = seen
    return panel.assign(true=panel["state"], state=state)


def cognition_survey(size, seed, duration=False, **options):
    return misread(invent_survey(size, seed, cognition_rates(duration), **options), seed)


def true_years(rates, age, male, steps=16):
    """Give the years in each live state from each, by midpoint steps to 120, with no duration."""
    states, person = states_of(rates), {"male": male}
    live = len({origin for origin, _ in rates})
    chances, years = np.eye(live), np.zeros((live, live))
    for middle in np.arange(age + 0.5 / steps, 120, 1 / steps):
        generator = np.zeros((len(states), len(states)))
        for move, rate in rates.items():
            generator[*map(states.index, move)] = rate(middle, 0, person)
        generator = (generator - np.diag(generator.sum(axis=1)))[:live, :live]
        after = chances @ linalg.expm(generator / steps)
        years, chances = years + (chances + after) / 2 / steps, after
    return years


def example_survey():
    return invent_survey(1800, 1, clustered=True).drop(columns="income").round({"age": 2})


def example_cognition():
    panel = cognition_survey(1560, 1, clustered=True)
    return panel.drop(columns=["income", "true"]).round({"age": 2})


if __name__ == "__main__":
    example_survey().to_csv(EXAMPLE, index=False, lineterminator="\n")
    example_cognition().to_csv(EXAMPLE.with_stem("cognition"), index=False, lineterminator="\n")
