"""Invented inputs. The frozen results depend on them, so they must never change."""

import numpy as np
import pandas as pd
import xarray as xr

LIVE = ["well", "ill", "frail"]


def schedule(name="rate", live=LIVE, absorbing=("dead",), **leading):
    """Fill a schedule with unlike values from 0.02 to 0.3. `leading` holds the other labels."""
    coords = {**leading, "origin": live, "destination": [*live, *absorbing]}
    shape = [len(labels) for labels in coords.values()]
    values = 0.16 + 0.14 * np.sin(np.arange(np.prod(shape)) ** 2 % 101).reshape(shape)
    values *= 1 - np.eye(*shape[-2:])
    return xr.DataArray(values, coords=coords, dims=list(coords), name=name)


AGES = [60, 61, 62, 63]
SCHEDULES = {
    "rates by age": schedule(age=AGES),
    "rates by duration": schedule(age=AGES, duration=[0, 1, 2]),
    "probabilities by age": schedule("probability", age=AGES),
    "probabilities by duration": schedule("probability", age=AGES, duration=[0, 1, 2]),
    "open rates by age": schedule(age=["60", "61", "62+"]),
    "open rates by duration": schedule(age=["60", "61", "62+"], duration=[0, 1]),
    "open probabilities": schedule("probability", age=["60", "61", "62+"], duration=[0, 1]),
    "unequal ages": schedule(age=["0", "1-2", "3-5", "6+"]) / 2,
    "unequal ages and durations": schedule(age=["60", "61-62", "63-64"], duration=[0, 0.5, 2]),
    "select rates": schedule(entry_age=AGES, duration=[0, 1, 2]),
    "select probabilities": schedule("probability", entry_age=AGES, duration=[0, 1, 2]),
    "one live state": schedule(live=["well"], entry_age=[60, 61], duration=[0, 1, 2]),
    "strata and causes": schedule(
        live=LIVE[:2], absorbing=["dead", "gone"], sex=["F", "M"], age=AGES[:3], duration=[0, 1]
    ),
}


def counts():
    rates = schedule(sex=["F", "M"], age=range(60, 66), live=LIVE[:2])
    exposure = 900 + 40 * rates.age - xr.DataArray([0, 2000], {"origin": LIVE[:2]})
    exposure = exposure.broadcast_like(rates.isel(destination=0, drop=True)).astype(float)
    smooth = (0.1 + rates / 20).where(rates > 0, 0)
    return xr.Dataset({"events": (smooth * exposure).round(), "exposure": exposure})


def histories(persons=400):
    """Follow persons from about 60 to 66, between well and ill, until they die."""
    random = np.random.RandomState(1)  # NumPy keeps this generator's stream fixed
    rows = []
    for person in range(persons):
        traits = {"sex": "FM"[person % 2], "weight": 1 + person % 3, "household": person // 2}
        age, state = 60 - random.uniform(0, 0.5), "well"
        while state in LIVE:
            end = age + random.exponential(2.5)
            other = "ill" if state == "well" else "well"
            reached = None if end > 66.5 else "dead" if random.uniform() < 0.25 else other
            episode = {"start_age": age, "end_age": min(end, 66.5)}
            rows.append({"id": person, **episode, "origin": state, "destination": reached} | traits)
            age, state = end, reached
    return pd.DataFrame(rows)


def panel():
    lives = histories()
    waves = []
    for age in range(60, 67):
        alive = lives[(lives.start_age <= age) & (age < lives.end_age)]
        died = lives[(lives.destination == "dead") & lives.end_age.between(age - 1, age, "right")]
        waves += [alive.assign(age=age, state=alive.origin), died.assign(age=age, state="dead")]
    visits = pd.concat(waves, ignore_index=True)
    seen_alive = visits.id.isin(visits.id[visits.state != "dead"])
    return visits.loc[seen_alive, ["id", "age", "state", "sex", "weight", "household"]]
