"""Every fit, with survey designs, seeded draws and checks."""

from functools import cache, partial

import mslt_xr as mx

from ..invented import counts, histories, panel

MOVES = [("well", "ill"), ("ill", "well"), ("well", "dead"), ("ill", "dead")]
AGES = {"age": [60, 62, 64, 66]}
DESIGNS = {
    "plain": {},
    "survey": {"weights": "weight", "cluster": "household", "survey_strata": "stratum"},
    "domain": {"weights": "weight", "cluster": "household", "domain": "inside"},
    "replicates": {
        "weights": "weight",
        "replicate_weights": [f"replicate{group}" for group in range(8)],
        "replicate_scale": 7 / 8,
    },
}


def surveyed(persons):
    """Add strata, a domain and jackknife weights."""
    group = persons.household % 8
    replicates = {f"replicate{k}": persons.weight * (group != k) * 8 / 7 for k in range(8)}
    return persons.assign(stratum=persons.household % 5, inside=persons.id % 7 > 0, **replicates)


def first_states():
    return surveyed(panel()).query("age == 63 and state != 'dead'")


ESTIMATORS = {
    "fit_visits": lambda **design: mx.fit_visits(
        surveyed(panel()), "age + sex", moves=MOVES, at={"age": [60, 62, 64, "66+"]}, **design
    ),
    "fit_rates": lambda **design: mx.fit_rates(
        surveyed(histories()), "age + sex", by=["sex"], age=[59, 62, 64, 67], **design
    ),
    "fit_panel": lambda **design: mx.fit_panel(surveyed(panel()), "origin + age + sex", **design),
    "prevalence": lambda **design: mx.prevalence(first_states(), age=[60, 70], by="sex", **design),
    "aalen_johansen": lambda **design: mx.aalen_johansen(
        surveyed(histories()), **AGES, by=["sex"], **design
    ),
}


@cache
def fitted(estimator, design="plain"):
    return ESTIMATORS[estimator](**DESIGNS[design])


def drawn(estimator, design):
    return mx.draw(fitted(estimator, design), 3, seed=1)


@cache
def visits(formula="age", **options):
    return mx.fit_visits(panel(), formula, moves=MOVES, **options)


def visits_by_duration():
    formulas = {("ill", "well"): "age + I(duration >= 2)"}
    return mx.fit_visits(panel(), formulas, moves=MOVES, at=AGES)


def unsure_visits():
    seen = panel()
    seen.loc[(seen.age == 63) & (seen.id % 4 == 0) & (seen.state != "dead"), "state"] = "alive"
    return mx.fit_visits(seen, "1", moves=MOVES, sets={"alive": ["well", "ill"]}, exact=[])


def population_table():
    fit, start = fitted("fit_visits", "survey"), fitted("prevalence", "survey")
    rates, shares = mx.draw([fit, start], 39, seed=1)
    draws = mx.cohort(rates, radix=shares, model="continuous_time")
    return mx.interval(draws.e, estimate=mx.cohort(fit, radix=start, model="continuous_time").e)


def paper_table():
    fit = fitted("fit_visits", "survey")
    draws = mx.continuous_time(mx.draw(fit, 39, seed=1), entry_age=60)
    return mx.expectancy_table(draws, estimate=mx.continuous_time(fit, entry_age=60))


def programs():
    found = {}
    for estimator in ESTIMATORS:
        for design in DESIGNS:
            found[f"{estimator}, {design}"] = partial(fitted, estimator, design)
            if estimator != "aalen_johansen":
                found[f"draw {estimator}, {design}"] = partial(drawn, estimator, design)
    return found | {
        "fit_visits, defaults": lambda: mx.fit_visits(panel()),
        "fit_visits by duration": visits_by_duration,
        "fit_visits, sets": unsure_visits,
        "fit_rates, spline": lambda: mx.fit_rates(counts(), "bs(age, df=3) + sex"),
        "fit_rates, at": lambda: mx.fit_rates(counts(), "age", at={"age": range(60, 70)}),
        "draw surveyed histories": lambda: mx.draw(
            surveyed(histories(80)), 3, seed=1, **AGES, **DESIGNS["survey"]
        ),
        "compare visits": lambda: mx.compare_fits(visits(), visits("age + sex")),
        "compare rates": lambda: mx.compare_fits(
            mx.fit_rates(counts(), "sex"), mx.fit_rates(counts(), "age + sex")
        ),
        "observed_expected, visits": lambda: mx.observed_expected(visits(), **AGES),
        "observed_expected, rates": lambda: mx.observed_expected(fitted("fit_rates"), by="sex"),
        "observed_expected, panel": lambda: mx.observed_expected(fitted("fit_panel")),
        "aalen_johansen from a state": lambda: mx.aalen_johansen(
            histories(), age=[62, 64, 66], entry_age=62, origin="ill"
        ),
        "population table": population_table,
        "expectancy_table": paper_table,
    }
