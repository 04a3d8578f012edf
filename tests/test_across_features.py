"""Every kind of result, in every form, goes through every consumer.

Each pair works or gives an InputError, and an archive always gives back what it was given. To
cover a new kind of result, add a line to `FROM_RATES` or to `OTHERS`.
"""

import itertools
import os
from contextlib import nullcontext, suppress
from functools import cache

import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mslt_xr as mx
from tests.archive.test_archive import read
from tests.archive.test_fits import FITS, invented_histories, invented_panel
from tests.support import ROOT, random_rates

FEATURES = ["strata", "draws", "durations", "lazy", "open"]
#: Six forms in which any two features meet in all four ways.
FORMS = [
    (),
    ("strata", "draws", "durations", "lazy", "open"),
    ("strata", "draws"),
    ("strata", "durations", "open"),
    ("draws", "lazy", "open"),
    ("durations", "lazy"),
]
EXACT = {"model": "continuous_time"}
RADIX = {"s0": 90, "s1": 10}
#: With this set in the environment, figures are drawn of every form too.
DRAW_ALL = "DRAW_ALL" in os.environ


def rates_with(form):
    rates = random_rates(
        ages=["60", "61", "62+" if "open" in form else "62"],
        durations=2 if "durations" in form else None,
        live=2,
        **{"sex": 2} if "strata" in form else {},
    )
    rates.loc[{"destination": "dead0"}] += 0.5  # so that an open age soon ends
    if "draws" in form:
        factors = np.random.default_rng(1).lognormal(0, 0.1, 40)
        rates = mx.scale_risks(rates, xr.DataArray(factors, {"draw": range(40)}))
    return rates.chunk({"draw": 20} if "draws" in form else {}) if "lazy" in form else rates


def by_age(rates):
    return rates.isel(duration=0, drop=True, missing_dims="ignore")


def deaths(rates):
    return by_age(rates).sel(origin=["s0"], destination=["s0", "dead0"])


def shares(rates):
    return xr.DataArray([[0.8, 0.2]] * 3, {"age": rates.age, "state": ["able", "not"]})


def projected(rates):
    people = xr.ones_like(rates.isel(destination=0, drop=True).rename(origin="state")).compute()
    people = people.isel(duration=0, draw=0, drop=True, missing_dims="ignore")
    return mx.project(rates, people, start=2025, end=2027, open_ended=True, implied=True)


def valued(rates):
    policies = pd.DataFrame({"age": [60.3, 61], "state": ["s0", "s1"], "time_in_state": 0.2})
    return mx.portfolio(rates, policies, per_year={"s1": 100}, end_age=62, start=2026)


def compared(rates):
    worth = xr.DataArray([1, 2], {"strategy": ["none", "drug"]})
    effect = (
        mx.rewards(rates, per_year={"s0": worth}, entry_age=60, **EXACT)
        .sum("destination")
        .sel(origin="s0")
    )
    return mx.cost_effectiveness(effect**2, effect, willingness_to_pay=[1, 5])


#: Results that are made from rates, and so come in every form.
FROM_RATES = {
    "schedule": lambda rates: rates,
    "continuous_time": mx.continuous_time,
    "semi_markov": mx.semi_markov,
    "duration_dependent": mx.duration_dependent,
    "markov": lambda rates: mx.markov(by_age(rates)),
    "e alone": lambda rates: mx.continuous_time(rates, entry_age=60, variables=["e"]).e,
    "birth_death": lambda rates: mx.birth_death(by_age(rates), radix=RADIX),
    "ordinary_table": lambda rates: mx.ordinary_table(deaths(rates)),
    "sullivan": lambda rates: mx.sullivan(deaths(rates), shares(rates)),
    "cohort": lambda rates: mx.cohort(rates, radix=RADIX, **EXACT),
    "cohort by time": lambda rates: mx.cohort(rates, radix=RADIX, by_time_in_state=True, **EXACT),
    "implied_prevalence": lambda rates: mx.implied_prevalence(rates, radix=RADIX),
    "split_by_entry": lambda rates: mx.split_by_entry(rates, entry_age=[60], **EXACT),
    "ever_reaching": lambda rates: mx.ever_reaching(rates, **EXACT),
    "rewards": lambda rates: mx.rewards(rates, per_year={"s0": 1}, interest=0.03, **EXACT),
    "time_spent": lambda rates: mx.time_spent(rates, state="s1", **EXACT),
    "time_spent_distribution": lambda rates: mx.time_spent_distribution(
        rates, state="s1", entry_age=[60], **EXACT
    ),
    "decompose": lambda rates: mx.decompose(
        rates, mx.scale_risks(rates, 0.9), origin="s0", **EXACT
    ),
    "sensitivity": lambda rates: mx.sensitivity(rates, origin="s0", **EXACT),
    "length_of_stay": lambda rates: mx.length_of_stay(mx.continuous_time(rates)),
    "expectancy": lambda rates: mx.expectancy(mx.continuous_time(rates), end_age=62),
    "project": projected,
    "portfolio": valued,
    "cost_effectiveness": compared,
    "an odd age": lambda rates: mx.continuous_time(rates, entry_age=60.371),
    "a cohort from an odd age": lambda rates: mx.cohort(
        rates, radix=RADIX, entry_age=60.371, step=0.7, **EXACT
    ),
    "calibrate": lambda rates: mx.calibrate(rates, deaths(rates), radix=RADIX),
    "to_probabilities": mx.to_probabilities,
    "merge_states": lambda rates: mx.merge_states(
        mx.cohort(rates, radix=RADIX, **EXACT), {"either": ["s0", "s1"]}
    ),
    "merged model": lambda rates: mx.merge_states(mx.continuous_time(rates), {"s": ["s0", "s1"]}),
    "years of a cohort": lambda rates: mx.expectancy(mx.cohort(rates, radix=RADIX, **EXACT)),
    "visits": lambda rates: mx.visits(mx.continuous_time(rates)),
}
#: These kinds must work with these consumers, and not be refused.
TABLES = ["continuous_time", "semi_markov", "markov", "ordinary_table", "sullivan", "cohort"]
FOR_TABLES = ["summary", "expectancy_table", "report"]


@cache
def fit(name):
    return FITS[name]()


def histories():
    return mx.read_histories(invented_histories())


def drawn_table(name):
    return mx.markov(mx.draw(fit(name), 40, seed=1), entry_age=60)


def standardised(**options):
    return mx.standardise(fit("visits"), invented_panel(), by="sex", **options)


SURVEY = mx.example("cognition").query("stratum % 4 == 0")


def misread(panel):
    moves = [("normal", "dementia"), ("normal", "dead"), ("dementia", "dead")]
    options = {"misclassified": [moves[0], moves[0][::-1]], "shared": {"sex": moves[1:]}}
    return mx.fit_visits(panel, "age + sex", moves=moves, weights="weight", **options)


#: Results that are made from persons or from fits.
OTHERS = {
    **{f"fit to {name}": lambda name=name: fit(name) for name in FITS},
    **{f"draws of {name}": lambda name=name: mx.draw(fit(name), 3, seed=1) for name in FITS},
    **{f"check of {name}": lambda name=name: mx.observed_expected(fit(name)) for name in FITS},
    "fit to misread visits": lambda: misread(SURVEY),
    "fit to imputed visits": lambda: misread(
        [SURVEY, SURVEY.assign(sex=SURVEY.sex.sort_values().values)]
    ),
    "fit to regions": lambda: mx.fit_rates(
        mx.read_counts(ROOT / "tests/data/small_regions_counts.csv"), "smooth(age) + pooled(region)"
    ),
    "draws of true shares": lambda: mx.draw([own := misread(SURVEY), own.true_share], 3)[1],
    "observed_fitted": lambda: mx.observed_fitted(misread(SURVEY), SURVEY),
    "table of a fit": lambda: mx.continuous_time(fit("visits"), entry_age=60, chunks="auto"),
    **{f"predict of {name}": lambda name=name: mx.predict(fit(name)) for name in FITS},
    "standardise": standardised,
    "standardised draws": lambda: standardised(draws=40, seed=1),
    "contrast": lambda: mx.contrast(standardised(draws=40, seed=1), "sex"),
    "contrast of a model": lambda: mx.contrast(drawn_table("panel"), "origin", ratio=True),
    "describe": lambda: mx.describe(invented_panel(), by="sex"),
    "table of draws": lambda: drawn_table("panel"),
    "interval": lambda: mx.interval(drawn_table("rates")),
    "counts": lambda: mx.count_histories(histories(), age=[60, 62, 65], by="sex"),
    "prevalence": lambda: mx.prevalence(invented_panel().query("age == 61"), age=[60, 65]),
    "aalen_johansen": lambda: mx.aalen_johansen(histories(), age=[60, 62, 64], by=["sex"]),
    "compare_fits": lambda: mx.compare_fits(
        *(mx.fit_panel(invented_panel(), formula) for formula in ("origin", "origin + age"))
    ),
    "fit_hernes": lambda: mx.fit_hernes(
        mx.semi_markov(mx.example("belgium_1970").sel(age=slice(20, 27)), entry_age=[20])
    ),
    "stable_population": lambda: mx.stable_population(
        mx.example("palloni"), xr.DataArray([0.2], {"age": ["5-9"]}), open_ended=False
    ),
    "histories": histories,
    "panel": invented_panel,
}


def check_archives(result):
    whole = result.to_dataset(name=result.name or "value") if hasattr(result, "name") else result
    for path, parts in [("result.nc", False), ("result", True)]:
        mx.save(result, path, parts=parts)
        xr.testing.assert_identical(read(path), whole.compute())


def written(make):
    """Make a consumer that writes the DataFrame from `make` in every format."""

    def consume(result):
        frame = make(result)
        for suffix in ("csv", "xlsx", "html", "tex"):
            mx.export(frame.head(3) if isinstance(frame, pd.DataFrame) else frame, f"a.{suffix}")

    return consume


def plotted(name):
    return lambda result: getattr(mx.plot, name)(result, ax=matplotlib.figure.Figure())


IN_WORDS = {
    "summary": lambda result: (str(summary := mx.summary(result)), summary._repr_html_()),
    "life_table": written(mx.life_table),
    "expectancy_table": written(mx.expectancy_table),
    "export": written(lambda result: result),
}
IN_FIGURES = {
    **{f"plot.{name}": plotted(name) for name in mx.plot.__all__ if name != "colors"},
    "report": lambda result: mx.report(result, "report.html"),
}


def consume(result, consumers, needed=()):
    for name, consumer in consumers.items():
        try:
            with nullcontext() if name in needed else suppress(mx.InputError):
                consumer(result)
        except Exception as error:
            error.add_note(f"The consumer is {name}.")
            raise


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


# Whether a doubt is in order is for each feature's own tests.
pytestmark = pytest.mark.filterwarnings(
    "ignore::mslt_xr.InputWarning", "ignore::mslt_xr.AccuracyWarning"
)


def test_any_two_features_meet_in_every_way():
    for one, other in itertools.combinations(FEATURES, 2):
        assert len({(one in form, other in form) for form in FORMS}) == 4, (one, other)


@pytest.mark.parametrize("form", FORMS, ids=lambda form: "+".join(form) or "plain")
@pytest.mark.parametrize("kind", FROM_RATES)
def test_a_result_of_rates(kind, form):
    result = FROM_RATES[kind](rates_with(form))
    needed = FOR_TABLES if kind in TABLES else ()
    check_archives(result)
    consume(result, IN_WORDS, needed)
    # Figures take most of the time, so each kind is drawn in one form, in turn.
    if DRAW_ALL or FORMS.index(form) == list(FROM_RATES).index(kind) % len(FORMS):
        consume(result, IN_FIGURES, needed)


@pytest.mark.parametrize("kind", OTHERS)
def test_another_result(kind):
    result = OTHERS[kind]()
    if not isinstance(result, pd.DataFrame):
        check_archives(result)
    consume(result, IN_WORDS | IN_FIGURES, ["summary", "export"] if "fit to" in kind else ())
