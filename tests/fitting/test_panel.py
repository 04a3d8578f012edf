import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr

import mslt_xr as mx
from tests.fitting.invented import EFFECTS, FORMULA, TERMS, invented_panel
from tests.support import assert_close, reference

PANEL = invented_panel()


def steps_of(panel):
    following = panel.assign(age=panel.age - 2)[["id", "age", "state"]]
    return panel.merge(following, on=["id", "age"], suffixes=["", "_next"]).dropna()


def test_gives_the_expectancies_of_dtms():
    chances = mx.fit_panel(reference("dtms_panel"), "origin + time").probability
    assert chances.age.values.tolist() == list(range(19))
    last = xr.zeros_like(chances[-1:]).assign_coords(age=[19.0], age_end=("age", [20.0]))
    last.loc[{"destination": "X"}] = 1
    chances = xr.concat([chances, last], "age")
    ever = mx.ever_reaching(chances).ever.sel(entry_age=0, origin="B", destination="A")
    assert ever.item() == pytest.approx(0.9754457, abs=1e-6)
    years = mx.markov(chances).e.sel(entry_age=0, destination=["A", "B"])
    np.testing.assert_allclose(years, [[4.989071, 8.686304], [4.761130, 8.875429]], 0, 1e-4)


def test_known_effects_are_recovered():
    fit = mx.fit_panel(invented_panel(20_000), FORMULA).sel(term=TERMS)
    assert (abs(fit.coefficient[1:] - EFFECTS[1:]) < 3.5 * fit.standard_error[1:]).all()
    assert fit.standard_error.max() < 0.06
    assert fit.coefficient.sel(destination="A").isnull().all()
    odds = np.exp(EFFECTS @ [1, 1, 10, 1])
    predicted = fit.probability.sel(sex="M", origin="B", age=60)
    np.testing.assert_allclose(predicted, odds / odds.sum(), atol=0.01)
    assert (fit.age_end - fit.age == 2).all()


def test_matches_statsmodels_with_gaps_and_missing_states():
    panel = PANEL.sample(frac=0.9, random_state=1)
    panel.loc[panel.index[::17], "state"] = None
    steps = steps_of(panel)
    design = np.c_[np.ones(len(steps)), steps.state == "B", steps.age - 50, steps.sex == "M"]
    model = sm.MNLogit(steps.state_next.astype("category").cat.codes.values, design)
    peer = model.fit(disp=0, tol=1e-12)
    scores = pd.DataFrame(model.score_obs(peer.params.ravel("F"))).groupby(steps.id.values).sum()
    sandwich = peer.cov_params() @ (scores.T @ scores).values @ peer.cov_params()

    fit = mx.fit_panel(panel, FORMULA).sel(term=TERMS, other_term=TERMS)
    assert fit.attrs["steps_used"] == len(steps)
    np.testing.assert_allclose(fit.coefficient[1:].T, peer.params, atol=1e-8)
    covariance = fit.covariance[1:, :, 1:].values.reshape(8, 8)
    np.testing.assert_allclose(covariance, sandwich * len(scores) / (len(scores) - 1), atol=1e-9)


def test_weights_act_as_copies_and_their_scale_does_not_matter():
    weighted = PANEL.assign(weight=1e4 * (PANEL.id % 3))
    twice = PANEL[PANEL.id % 3 == 2]
    copies = pd.concat([weighted[weighted.weight > 0], twice.assign(id=-twice.id)])
    fit = mx.fit_panel(weighted, FORMULA, weights="weight")
    same = mx.fit_panel(copies.assign(twin=copies.id.abs()), FORMULA, cluster="twin")
    estimates = ["probability", "coefficient", "covariance", "influence"]
    xr.testing.assert_allclose(fit[estimates], same[estimates], atol=1e-9)


def test_a_move_never_seen_is_impossible():
    ill = (PANEL.state == "B").groupby(PANEL.id).cummax()
    panel = PANEL.assign(state=PANEL.state.mask(ill & (PANEL.state == "A"), "B"))
    steps = steps_of(panel)
    shares = pd.crosstab(steps.state, steps.state_next, normalize="index")
    np.testing.assert_allclose(mx.fit_panel(panel, "origin").probability[0], shares, atol=1e-9)
    assert not mx.fit_panel(panel).probability.sel(origin="B", destination="A").any()


@pytest.mark.filterwarnings("ignore:The fit chose its own ages")
def test_spells_of_unknown_start_are_used_only_where_it_cannot_matter():
    panel = invented_panel(20_000, settling=0.25)
    term = "I((origin == 'B') * duration)"
    fit = mx.fit_panel(panel, f"{FORMULA} + {term}", at={"duration": [0, 2, 4]})
    steps = steps_of(panel)
    first_spell = (steps.state == "B").groupby(steps.id).cummin()
    unknown = first_spell & (steps.groupby("id").cumcount() < 2)
    assert fit.attrs["steps_with_unknown_start"] == unknown.sum()
    told = mx.fit_panel(
        panel, f"{FORMULA} + {term}", at={"duration": [0, 2, 4]}, columns={"since": "time_in_state"}
    )
    assert told.attrs["steps_used"] == len(steps)
    for one in (fit, told):
        effect = one.sel(destination="B", term=term)
        assert abs(effect.coefficient - 0.25) < 3.5 * effect.standard_error < 0.05
    years = mx.semi_markov(fit, variables=["e"]).e
    assert_close(years, mx.semi_markov(told, variables=["e"]).e, atol=0.2)


def test_time_in_state_matches_the_true_clock():
    options = {"at": {"duration": [0, 2, 6]}, "columns": {"since": "time_in_state"}}
    fit = mx.fit_panel(PANEL, "origin * C(duration)", **options)
    steps = steps_of(PANEL)
    classes = steps.since.clip(upper=6).replace(4, 2)
    shares = pd.crosstab([classes, steps.state], steps.state_next, normalize="index")
    np.testing.assert_allclose(fit.probability[0].values.reshape(6, 3), shares, atol=1e-9)


def test_at_chooses_the_strata_and_ages_but_not_the_fit():
    panel = PANEL.assign(income=PANEL.id / 100)
    formula = "origin + spline(age, 2) + sex + center(income)"
    wide = mx.fit_panel(panel, formula, at={"income": [1, 5], "age": range(40, 100, 2)})
    narrow = mx.fit_panel(panel, formula, at={"income": 5, "sex": "M"})
    xr.testing.assert_allclose(wide.sel(narrow.probability.indexes), narrow)
    starts = panel[panel.state != "dead"].groupby("id").head(3)
    assert mx.fit_panel(panel, formula).income.item() == pytest.approx(starts.income.mean(), 0.02)


def test_a_saved_panel_gives_the_same_fit(tmp_path):
    typed = PANEL.rename(columns={"id": "PID", "age": "Age ", "state": "Status", "sex": "SEX"})
    typed.astype({"Age ": float}).to_csv(tmp_path / "panel.csv", sep=";", decimal=",")
    fit = mx.fit_panel(tmp_path / "panel.csv", FORMULA, weights="Since")
    xr.testing.assert_allclose(fit, mx.fit_panel(PANEL, FORMULA, weights="since"))


@pytest.mark.filterwarnings("ignore:The fit chose its own ages")
def test_monthly_waves_give_exact_ages():
    monthly = PANEL.assign(age=(50 + PANEL.groupby("id").cumcount() / 12).round(4))
    fit = mx.fit_panel(monthly)
    assert mx.markov(fit).duration.values.tolist() == [month / 12 for month in range(7)]


def test_repeated_deaths_must_be_declared_unless_the_name_says_so():
    dead = PANEL[PANEL.state == "dead"]
    panel = pd.concat([PANEL, dead.assign(age=dead.age + 2)])
    expected = mx.fit_panel(PANEL).probability
    assert_close(mx.fit_panel(panel).probability, expected)
    with pytest.raises(mx.InputError, match="nobody leaves it"):
        mx.fit_panel(panel.replace("dead", "X"))
    declared = mx.fit_panel(panel.replace("dead", "X"), absorbing=["X"])
    np.testing.assert_allclose(declared.probability, expected)


def with_rows(*rows):
    return pd.concat([PANEL, pd.DataFrame(rows, columns=["id", "age", "state"])])


@pytest.mark.parametrize(
    ("panel", "options", "message"),
    [
        (
            with_rows((-1, 50, "A"), (-1, 52.5, "A")),
            {},
            "irregular visits: id -1 is seen at 50 and 52.5",
        ),
        (with_rows((-1, 50, "A"), (-1, 50, "B")), {}, "two rows for id -1 at 50"),
        (with_rows((-1, 50, "dead"), (-1, 52, "B")), {}, "id -1 is in 'B' at 52, after"),
        (with_rows((-1, 1990, "A")), {}, "calendar year"),
        (with_rows((-1, 50, "A"), (-1, 52, "A")), {"formula": "sex"}, "'sex' of id -1 is empty"),
        (PANEL.assign(state=PANEL.state.map({"A": 1, "B": -9, "dead": 3})), {}, "missing state"),
        (
            PANEL.assign(rare=PANEL.id == 1),
            {"formula": "origin + rare"},
            "no finite estimate of .*rare",
        ),
        (PANEL, {"formula": "age + I(age / 2)"}, "follows from other terms"),
        (PANEL, {"formula": "state"}, "is 'origin'"),
        (PANEL, {"step": 1}, "No two visits are 1 years apart"),
        (PANEL, {"at": {"age": [50, 51]}}, "must rise by the panel's step"),
        (PANEL, {"at": {"sex": ["F"]}}, "Unknown variable"),
        (PANEL, {"formula": "duration", "at": {"duration": [0, 3]}}, "whole steps"),
    ],
)
def test_bad_panels_are_named(panel, options, message):
    with pytest.raises(mx.InputError, match=message):
        mx.fit_panel(panel, **options)
