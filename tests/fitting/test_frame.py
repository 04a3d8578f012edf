"""A new estimator in one file, and what every fit accepts alike."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mslt_xr as mx
from mslt_xr.core.remedies import Remedy
from mslt_xr.fitting.checks.record import Evidence, fingerprint, tally_steps
from mslt_xr.fitting.frame.estimate import estimate
from mslt_xr.fitting.frame.grid import Grid, covariate_axes, read_at
from mslt_xr.fitting.frame.likelihood import Likelihood, Regression
from mslt_xr.fitting.frame.links import LOG
from mslt_xr.fitting.frame.result import build_fit
from mslt_xr.fitting.frame.terms import learn
from mslt_xr.fitting.survey.design import read_design
from tests.fitting.invented import FORMULA, invented_panel
from tests.fitting.visits.test_layouts import widen


class CurrentStatus(Likelihood):
    """The toy: each person is looked up once, a year on, and is alive or dead."""

    def __init__(self, regression, died, weight):
        self.matrix, self.died = regression.matrix, died
        super().__init__([regression], np.zeros(self.matrix.shape[1]), np.arange(len(died)), weight)

    def contributions(self, coefficients):
        rate = np.exp(self.matrix @ coefficients)
        values = np.where(self.died, np.log(-np.expm1(-rate)), -rate)
        return values, self.matrix * np.where(self.died, rate / np.expm1(rate), -rate)[:, None]


def fit_status(people, formula, at, **design):
    covariates = {"sex": pd.Categorical(people["sex"])}
    data, died = covariates | {"age": people["age"].to_numpy() + 0.5}, people["died"].to_numpy()
    survey = read_design(people, **design).scaled(np.arange(len(died)))
    terms = learn(formula, data, events=1.0 * died)
    matrix = terms.matrix(data, len(died))
    regression = Regression({"origin": 0, "destination": 1}, "the death rate", terms, matrix)
    likelihood = CurrentStatus(regression, died, survey.weight)
    fitted = estimate(likelihood, way_out=Remedy("Use a simpler formula."))

    chosen = read_at(at, covariates | {"age": None})
    axes = covariate_axes(covariates, chosen) | {"age": chosen["age"]}
    grid = Grid.over(axes, ["alive", "dead"], 1, LOG)

    alive = np.exp(-np.exp(matrix @ fitted.coefficients))
    outcomes = np.c_[~died, died], np.c_[alive, 1 - alive]
    counts = tally_steps({"age": data["age"]}, 0 * died, *outcomes, ["alive", "dead"], live=1)
    total = likelihood.contributions(fitted.coefficients)[0].sum()
    evidence = Evidence("fit_status", total, fingerprint(died), *counts, notes={})
    return build_fit(LOG, [fitted], grid, evidence, survey if survey.given else None)


def test_a_toy_estimator_gets_designs_draws_models_and_checks():
    random = np.random.default_rng(0)
    people = pd.DataFrame({"id": range(400), "age": 80, "sex": ["F", "M"] * 200})
    people["died"] = random.random(400) < np.where(people["sex"] == "M", 0.3, 0.1)
    at = {"age": [80, "81+"]}
    fit = fit_status(people, "0 + sex", at)
    share = people.groupby("sex")["died"].mean().to_numpy()
    rate = -np.log(1 - share)
    error = np.sqrt(share / (1 - share) / 200) / rate
    own = fit.sel(origin="alive", destination="dead")
    np.testing.assert_allclose(own.standard_error, error, rtol=1e-3)
    e = mx.markov(fit).e.sel(entry_age=80, origin="alive", destination="alive")
    np.testing.assert_allclose(e, 1 / rate, rtol=1e-3)
    assert mx.compare_fits(fit_status(people, "1", at), fit).p_value < 0.001
    assert mx.draw(fit, 3, seed=1).sizes["draw"] == 3
    assert "baseline for sex M" in str(mx.summary(fit))
    surveyed = fit_status(people, "0 + sex", at, cluster="id").sel(
        origin="alive", destination="dead"
    )
    np.testing.assert_allclose(surveyed.standard_error, error, rtol=5e-3)


PANEL = invented_panel(300, waves=4).drop(columns="since")


def test_regular_waves_may_be_wide_and_have_an_open_age():
    plain = mx.fit_panel(PANEL, FORMULA, at={"age": [60, 62]})
    with pytest.warns(mx.AccuracyWarning, match="stop changing at the open age 62"):
        wide = mx.fit_panel(widen(PANEL), FORMULA, at={"age": [60, "62+"]})
    np.testing.assert_allclose(wide.probability, plain.probability, rtol=1e-9)
    assert wide.age_end.values.tolist() == [62, np.inf]


def test_a_death_in_a_column_belongs_to_the_next_wave():
    dead = PANEL[PANEL["state"] == "dead"]
    deaths = (dead["age"] - 0.7).set_axis(dead["id"]).rename("death_age")
    # These deaths come after the last wave, at which the survivors were last seen.
    last = PANEL[PANEL.groupby("id").cumcount() == 3].drop(dead.index, errors="ignore")
    deaths = pd.concat([deaths, (last["age"] + 1).set_axis(last["id"]).rename("death_age")[:20]])
    panel = PANEL.drop(dead.index).join(deaths, on="id")
    xr.testing.assert_allclose(
        mx.fit_panel(panel, FORMULA).probability, mx.fit_panel(PANEL, FORMULA).probability
    )


def test_a_logit_says_why_it_takes_no_formula_by_move():
    with pytest.raises(mx.InputError, match="one formula for all moves"):
        mx.fit_panel(PANEL, {("A", "B"): "age"})
