"""Fits, seeded draws and seeded simulations."""

from functools import cache, partial

import mslt_xr as mx

from .invented import SCHEDULES, counts, histories, panel
from .models import KEEP


@cache
def fitted_rates():
    return mx.fit_rates(counts(), "age + sex")


@cache
def fitted_panel():
    return mx.fit_panel(panel())


def by_duration(formula=None):
    split = mx.count_histories(histories(), age=range(60, 67), duration=[0, 1, 2, 4])
    return mx.fit_rates(split, formula)


def hernes(**options):
    table = mx.semi_markov(mx.example("belgium_1970"), entry_age=[15, 20], method="independent")
    return mx.fit_hernes(table.A.sel(origin="never_married", destination="married"), **options)


def hernes_schedule():
    table = mx.semi_markov(mx.example("belgium_1970").sel(age=slice(20, 27)))
    return mx.hernes_schedule(mx.fit_hernes(table), unfitted="observed")


def interval():
    def years(schedule):
        return mx.markov(schedule, entry_age=60, variables=["e"]).e

    return mx.interval(years(mx.draw(counts(), 39, seed=4)), estimate=years(counts()), level=0.9)


def simulate(label, **options):
    return mx.simulate(SCHEDULES[label], 12, origin="well", seed=7, **options)


def programs():
    resample = {"seed": 3, "age": [60, 63, 66]}
    return {
        "fit_rates": fitted_rates,
        "fit_rates, default": by_duration,
        "fit_rates, by move": partial(by_duration, {("ill", "well"): "age + I(duration < 1)"}),
        "fit_rates, table": lambda: mx.markov(fitted_rates(), variables=["e"]),
        "fit_panel": fitted_panel,
        "fit_panel, survey": lambda: mx.fit_panel(
            panel(), "origin + age + sex", weights="weight", cluster="household"
        ),
        "fit_panel, duration": lambda: mx.fit_panel(
            panel(), "origin + I((origin == 'ill') * duration)", at={"duration": [0, 1, 2]}
        ),
        "fit_hernes": hernes,
        "fit_hernes, least squares": partial(hernes, method="least_squares"),
        "fit_hernes, formula": partial(hernes, formula={"a": "entry_age"}),
        "hernes_schedule": hernes_schedule,
        "draw counts": lambda: mx.draw(counts(), 3, seed=1),
        "draw fit_rates": lambda: mx.draw(fitted_rates(), 3, seed=1),
        "draw fit_panel": lambda: mx.draw(fitted_panel(), 3, seed=1),
        "draw histories": lambda: mx.draw(histories(80), 3, duration=[0, 1], **resample),
        "draw clusters": lambda: mx.draw(histories(80), 3, cluster="household", **resample),
        "draw weights": lambda: mx.draw(histories(80), 3, weights="weight", **resample),
        "draw panel": lambda: mx.draw(panel(), 2, seed=2, formula="origin + age"),
        "interval": interval,
        "interval of the median": lambda: mx.interval(mx.draw(fitted_rates(), 39, seed=5)),
        "simulate": partial(simulate, "rates by duration", entry_age=60.5),
        "simulate, kept clock": partial(
            simulate, "rates by duration", preserve=KEEP, time_in_state=1
        ),
        "simulate, open": partial(simulate, "open rates by duration"),
        "simulate, probabilities": partial(simulate, "probabilities by duration"),
        "simulate, select": partial(simulate, "select rates"),
        "simulate, strata": partial(simulate, "strata and causes"),
    }
