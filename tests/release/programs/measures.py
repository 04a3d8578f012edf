"""Every measure that starts from a schedule, under each model."""

from functools import partial

import xarray as xr

import mslt_xr as mx

from .invented import SCHEDULES
from .models import KEEP

RADIX = {"well": 900, "ill": 100}
DEATH = {("ill", "dead"): 50, ("well", "ill"): 3}
BY_AGE = xr.DataArray([[2, 5]], {"state": ["ill"], "age": [0, 62]})
BY_TIME_IN_STATE = xr.DataArray([[0, 12]], {"state": ["ill"], "duration": [0, 1]})


def decompose(rates, **options):
    other = (rates * xr.where(rates.destination == "dead", 0.8, 0.95)).rename(rates.name)
    return mx.decompose(rates, other, **options)


MEASURES = {
    "cohort": partial(mx.cohort, radix=RADIX),
    "split_by_entry": partial(mx.split_by_entry, entry_age=[60]),
    "ever_reaching": mx.ever_reaching,
    "rewards": partial(mx.rewards, per_year=BY_AGE, per_move=DEATH, interest=0.04),
    "time_spent": partial(mx.time_spent, state="ill"),
    "time_spent_distribution": partial(mx.time_spent_distribution, state="ill", entry_age=[60]),
    "decompose": partial(decompose, origin="well", state="well"),
    "sensitivity": partial(mx.sensitivity, origin="well"),
}

#: The model, the schedule and the options under which every measure is run.
SETTINGS = [
    ("markov", "rates by age", {}),
    ("markov", "open rates by age", {"method": "linear"}),
    ("markov", "probabilities by age", {}),
    ("semi_markov", "rates by duration", {"time_in_state": 1}),
    ("semi_markov", "rates by duration", {"method": "independent"}),
    ("semi_markov", "open rates by duration", {}),
    ("semi_markov", "select rates", {"method": "linear"}),
    ("semi_markov", "open probabilities", {}),
    (None, "strata and causes", {}),
    (None, "rates by duration", {"preserve": KEEP, "step": 0.5}),
    (None, "rates by duration", {"method": "linear", "first_spell": "category"}),
    (None, "rates by duration", {"rates_by": "category", "time_in_state": 1}),
    (None, "open rates by duration", {}),
    (None, "open rates by duration", {"open_clock": "running"}),
    (None, "probabilities by duration", {"preserve": KEEP}),
]


def programs():
    found = {}
    for model, label, options in SETTINGS:
        chosen = options | {"model": model} if model else options
        for name, measure in MEASURES.items():
            found[f"{name}, {label}, {chosen}"] = partial(measure, SCHEDULES[label], **chosen)

    for name in ["cohort", "ever_reaching", "time_spent", "decompose"]:
        found[f"{name}, unequal ages"] = partial(MEASURES[name], SCHEDULES["unequal ages"])

    spread = {("well", 0): 900, ("ill", 0): 40, ("ill", 2): 60}
    for label, options in [
        ("rates by duration", {}),
        ("rates by duration", {"method": "linear", "preserve": KEEP}),
        ("open rates by duration", {"open_clock": "running"}),
        ("rates by age", {"model": "markov"}),
    ]:
        rates, name = SCHEDULES[label], f"by time in state, {label}, {options}"
        found[f"cohort {name}"] = partial(
            mx.cohort, rates, radix=spread, by_time_in_state=True, **options
        )
        found[f"rewards {name}"] = partial(
            mx.rewards, rates, per_year=BY_TIME_IN_STATE, interest=0.04, **options
        )

    rates = SCHEDULES["rates by duration"]
    shares = {"origin": {"well": 0.9, "ill": 0.1}, "other_origin": {"well": 0.7, "ill": 0.3}}
    return found | {
        "cohort, spread radix": partial(mx.cohort, rates, radix=spread, model="semi_markov"),
        "cohort, lazy": partial(
            mx.cohort, SCHEDULES["strata and causes"], radix=1000, chunks={"sex": 1}
        ),
        "cohort, life_table": lambda: mx.life_table(mx.cohort(rates, radix=RADIX)),
        "rewards, unequal ages": partial(
            mx.rewards, SCHEDULES["unequal ages"], per_year=1, per_move=DEATH, interest=0.04
        ),
        "rewards, no interest": partial(mx.rewards, rates, per_year={"well": 1, "ill": 0.6}),
        "time_spent, all states": partial(mx.time_spent, rates),
        "time_spent, two states": partial(mx.time_spent, rates, state=["ill", "frail"]),
        "decompose, composition": partial(decompose, rates, **shares),
    }
