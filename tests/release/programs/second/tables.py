"""The exact model with every measure, and ordinary, Sullivan and birth-cohort tables."""

from functools import partial

import numpy as np
import xarray as xr

import mslt_xr as mx

from ..invented import SCHEDULES, schedule
from ..measures import BY_TIME_IN_STATE, DEATH, MEASURES, RADIX, decompose
from ..models import KEEP, SHARED_OPTIONS

RATES = SCHEDULES["rates by duration"]
EXACT = {"model": "continuous_time"}
ABRIDGED = ["0", "1-4", "5-39", "40-64", "65+"]
DEATHS = schedule(live=["alive"], absorbing=["cancer", "other"], age=ABRIDGED) / 10
SHARES = xr.DataArray(
    [[0.95, 0.05], [0.8, 0.2], [0.55, 0.45]], {"age": ["0-39", "40-64", "65+"], "state": ["a", "b"]}
)


def birth_cohorts(**options):
    return mx.birth_cohorts(schedule(year=range(2000, 2005), age=[60, 61, 62]), **options)


def sullivan():
    survey = xr.Dataset({"share": SHARES, "respondents": ("age", [900, 800, 500])})
    return mx.sullivan(DEATHS, survey, ax="constant")


def models():
    rates = {name: values for name, values in SCHEDULES.items() if values.name == "rate"}
    found = {name: partial(mx.continuous_time, values) for name, values in rates.items()}
    options = SHARED_OPTIONS | {
        "preserve": {"preserve": KEEP, "time_in_state": 0.5},
        "tolerance": {"tolerance": 1e-9},
    }
    found |= {name: partial(mx.continuous_time, RATES, **each) for name, each in options.items()}
    return found | {
        "ordinary": partial(mx.ordinary_table, DEATHS),
        "ordinary, constant": partial(mx.ordinary_table, DEATHS, ax="constant", radix=1),
        "ordinary, midpoint": partial(mx.ordinary_table, DEATHS / 2, ax="midpoint"),
        "ordinary, infant": partial(mx.ordinary_table, DEATHS, infant="coale_demeny", sex="male"),
        "ordinary, life_table": lambda: mx.life_table(mx.ordinary_table(DEATHS), rounded=True),
        "sullivan": sullivan,
        "sullivan, expectancy_table": lambda: mx.expectancy_table(sullivan()),
        "birth_cohorts": partial(birth_cohorts, birth_year=[1940, 1941]),
        "life_table": lambda: mx.life_table(mx.continuous_time(RATES, entry_age=60)),
        "expectancy_table": lambda: mx.expectancy_table(
            mx.continuous_time(SCHEDULES["strata and causes"]),
            age=[60, 61],
            decimals=2,
            labels={"F": "Women"},
        ),
    }


def measures():
    found = {}
    for label, options in [
        ("open rates by age", {}),
        ("strata and causes", {}),
        ("rates by duration", {"preserve": KEEP, "time_in_state": 1}),
        ("open rates by duration", {}),
        ("select rates", {}),
    ]:
        for name, measure in MEASURES.items():
            found[f"{name}, {label}"] = partial(measure, SCHEDULES[label], **EXACT, **options)

    contract = partial(mx.rewards, RATES, per_year={"well": 1}, interest=0.04, **EXACT)
    table = partial(mx.continuous_time, RATES)
    spread = {("well", 0): 900, ("ill", 0): 40, ("ill", 2): 60}
    return found | {
        "cohort by time in state": partial(
            mx.cohort, RATES, radix=spread, by_time_in_state=True, **EXACT
        ),
        "rewards by time in state": partial(contract, per_year=BY_TIME_IN_STATE),
        "rewards, times in state": partial(contract, time_in_state=[0, 0.5, 2]),
        "rewards, term": partial(contract, term=2, per_move=DEATH),
        "rewards, in advance": partial(contract, paid="in advance", payments_per_year=4),
        "rewards, in arrears": partial(contract, paid="in arrears", end_age=63, entry_age=[60]),
        "rewards, rates of interest": partial(
            contract, interest=xr.DataArray([0, 0.05], {"basis": ["low", "high"]})
        ),
        "decompose, composition": partial(
            decompose, RATES, origin={"well": 0.9, "ill": 0.1}, other_origin="well", **EXACT
        ),
        "length_of_stay": lambda: mx.length_of_stay(table()),
        "expectancy": lambda: mx.expectancy(table(entry_age=60), start_age=61, end_age=63),
        "visits": lambda: mx.visits(table()),
        "implied_prevalence": partial(
            mx.implied_prevalence, RATES, radix=RADIX, age=np.array([60, 62, 64])
        ),
    }
