"""Misread states: the likelihood against sums over all paths, and the truth of invented surveys."""

import json
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import linalg, special

import mslt_xr as mx
from mslt_xr.fitting.frame.likelihood import Objective
from mslt_xr.fitting.visits.restored import Restored
from tests.fitting.visits.invented import ERRORS, cognition_rates, cognition_survey

MOVES, LIVE = list(cognition_rates()), ["normal", "dementia"]
DESIGN = {"weights": "weight", "cluster": "psu", "survey_strata": "stratum"}


@pytest.fixture(scope="module")
def panel():
    panel = cognition_survey(1500, 1, clustered=True)
    random = np.random.default_rng(0)
    sure = (random.random(len(panel)) < 0.1) & (panel["state"] != "alive")
    state = panel["state"].mask(sure, panel["true"])
    return panel.assign(state=state, sure=sure, proxy=random.integers(2, size=len(panel)))


@pytest.fixture(scope="module")
def fit(panel):
    return mx.fit_visits(panel, "age + sex", moves=MOVES, misclassified=list(ERRORS), **DESIGN)


def all_paths(fit, rows):
    """Give the chance of each path of true states together with a person's visits."""
    values = fit.coefficient.fillna(0).sel(origin=LIVE, destination=[*LIVE, "dead"]).values
    terms = dict(zip(fit.term.values, np.moveaxis(values, -1, 0), strict=True))
    rates = np.exp(terms["Intercept"]) * [[0, 1, 1], [0, 0, 1]]
    generator = rates[:, :2] - np.diag(rates.sum(axis=1))
    first = special.expit(terms["initial: Intercept"] + terms["initial: age"] * rows.age.iloc[0])
    dies, chances = rows.state.iloc[-1] == "dead", {}
    for path in product([0, 1], repeat=len(rows)):
        chance = first[1, 1] if path[0] else 1 - first[1, 1]
        for at, (row, true) in enumerate(zip(rows.itertuples(), path, strict=True)):
            if at:
                chance *= linalg.expm(generator * np.diff(rows.age)[at - 1])[path[at - 1], true]
            odds = terms["misread: Intercept"] + terms["misread: proxy"] * row.proxy
            error = 0 if row.sure else 0.04 if true == 0 else special.expit(odds[1, 0])
            if row.state in LIVE:
                chance *= 1 - error if row.state == LIVE[true] else error
        key = (*path[:-1], 2) if dies else path
        chances[key] = chances.get(key, 0) + chance * (rates[path[-1], 2] if dies else 1)
    return chances


def test_the_likelihood_and_the_true_states_are_sums_over_all_paths(panel):
    panel = panel[panel["id"] % 10 == 0]
    errors = {("normal", "dementia"): 0.04, ("dementia", "normal"): "proxy"}
    options = {"misclassified": errors, "certain": "sure", "initial": "age"}
    fit = mx.fit_visits(panel, "1", moves=MOVES, **options)
    found, total = mx.true_states(fit, panel), 0
    for _, rows in found.groupby("id"):
        chances = all_paths(fit, rows)
        paths, weights = np.array(list(chances)), np.array(list(chances.values()))
        total += np.log(weights.sum())
        np.testing.assert_allclose(
            rows.chance_dementia, weights @ (paths == 1) / weights.sum(), atol=1e-7
        )
        assert rows.likeliest.tolist() == [[*LIVE, "dead"][at] for at in paths[weights.argmax()]]
    assert float(fit.log_likelihood) == pytest.approx(total, abs=1e-5)
    assert (fit.misclassification.sel(state="normal", seen_as="dementia") == 0.04).all()
    assert "proxy" in fit.misclassification.dims
    assert "proxy" not in fit.rate.dims


def test_scores_and_information_are_derivatives_under_durations_and_wave_weights(panel):
    formula = dict.fromkeys(MOVES, "age + sex") | {MOVES[2]: "sex + I(duration >= 2)"}
    errors = {("normal", "dementia"): "proxy", ("dementia", "normal"): "sex"}
    fit = mx.fit_visits(panel, formula, moves=MOVES, misclassified=errors, certain="sure")
    restored = Restored.of(fit, panel[panel["id"] % 20 == 0], None, "")
    sample = restored.sample(np.ones(len(restored.panel.rows), bool))
    weight = np.random.default_rng(0).uniform(0.5, 2, len(sample.age))
    likelihood, at = restored.likelihood(replace(sample, weight=weight))
    objective = Objective.of(likelihood)
    steps = 1e-6 * np.eye(len(at))
    above, below = ([likelihood.contributions(at + way * x) for x in steps] for way in (1, -1))
    for part, found in enumerate(
        [
            likelihood.contributions(at)[1].sum(axis=0),
            -objective.information(np.linalg.solve(objective.basis, at)),
        ]
    ):
        differences = [(x[part] - y[part]).sum(axis=0) for x, y in zip(above, below, strict=True)]
        np.testing.assert_allclose(found, np.array(differences) / 2e-6, rtol=1e-4, atol=1e-3)


def test_the_errors_and_the_rates_are_recovered(fit):
    for (true, seen), chance in ERRORS.items():
        own = fit.sel(state=true, seen_as=seen)
        assert (
            abs(own.misclassification - chance) < 3 * own.misclassification_standard_error < chance
        )
    onset = fit.sel(origin="normal", destination="dementia")
    assert abs(onset.coefficient.sel(term="age") - 0.1) < 3 * onset.standard_error.sel(term="age")
    assert onset.rate.sel(age=70).mean() == pytest.approx(0.021, rel=0.2)


def test_true_shares_are_drawn_with_the_rates_and_start_a_population(fit, panel):
    first = panel.drop_duplicates("id").query("65 < age < 75")
    truth = np.average(first["true"] == "dementia", weights=first["weight"])
    share = fit.true_share.sel(age=70)
    assert share.sel(state="dementia").mean() == pytest.approx(truth, abs=0.025)
    rates, shares = mx.draw([fit, share], 400, seed=1)
    xr.testing.assert_allclose(rates, mx.draw(fit, 400, seed=1))
    # Among women, the log odds are the intercept plus 70 times the slope.
    terms = {
        "term": ["initial: Intercept", "initial: age"],
        "origin": "dementia",
        "destination": "dementia",
    }
    covariance = fit.covariance.sel(terms | {f"other_{dim}": x for dim, x in terms.items()}).values
    odds = special.logit(shares.sel(sex="female", state="dementia").values)
    assert odds.std() == pytest.approx(np.sqrt([1, 70] @ covariance @ [1, 70]), rel=0.12)
    table = mx.cohort(rates.isel(draw=[0, 1]), radix=shares.isel(draw=[0, 1]), entry_age=70)
    start = table.l.sel(age=70, state=LIVE)
    xr.testing.assert_allclose(
        *xr.broadcast(
            (start / start.sum("state")).reset_coords(drop=True),
            shares.isel(draw=[0, 1]).reset_coords(drop=True),
        )
    )


def test_it_is_summarised_checked_compared_and_saved(fit, panel, tmp_path):
    text = str(mx.summary(fit))
    assert all(
        x in text for x in ["dementia seen as normal", "truly dementia at first", "Chances of"]
    )
    counts = mx.observed_expected(fit, by=()).sel(origin="dementia", destination="normal")
    assert 100 < counts.observed < len(panel)
    assert counts.ratio == pytest.approx(1, abs=0.15)
    smaller = mx.fit_visits(panel, "age", moves=MOVES, misclassified=list(ERRORS), **DESIGN)
    assert mx.compare_fits(smaller, fit).df == 4
    mx.save(fit, tmp_path / "fit.nc")
    with mx.load(tmp_path / "fit.nc") as saved:
        pd.testing.assert_frame_equal(mx.true_states(saved, panel), mx.true_states(fit, panel))


def test_prevalence_and_survival_show_a_wrong_formula_and_pass_a_right_one(fit, panel):
    def misses(check, name):
        fitted = check[f"{name}_fitted"]
        return float(((fitted < check[f"{name}_lower"]) | (fitted > check[f"{name}_upper"])).mean())

    right = mx.observed_fitted(fit, panel, age=range(60, 95, 5), by="sex")
    assert misses(right, "share") < 0.2 > misses(right, "survival")
    flat = mx.fit_visits(
        panel, "1", moves=MOVES, misclassified=list(ERRORS), initial="age", **DESIGN
    )
    wrong = mx.observed_fitted(flat, panel, age=range(60, 95, 5))
    assert misses(wrong, "share") > 0.4 < misses(wrong, "survival")
    later = panel.assign(later=panel.duplicated("id"))
    shares = mx.prevalence(later, age=range(60, 95, 5), censored="alive", domain="later", **DESIGN)
    np.testing.assert_allclose(wrong.share, shares.share.sel(state=wrong.state))
    ill = wrong.sel(state="dementia")
    reach = (
        (special.logit(ill.share_upper) - special.logit(ill.share)) * ill.share * (1 - ill.share)
    )
    np.testing.assert_allclose(
        reach, 2.0003 * shares.standard_error.sel(state="dementia"), rtol=1e-3
    )
    assert "Survival to the end" in str(mx.summary(right))


def test_a_forbidden_move_is_told_of_misclassification(panel):
    with pytest.raises(mx.InputError, match="moves do not allow") as refused:
        mx.fit_visits(panel, moves=MOVES)
    fit = mx.fit_visits(panel, moves=MOVES, **refused.value.remedy.options)
    assert fit.misclassification.sel(state="dementia", seen_as="normal") == pytest.approx(
        0.14, abs=0.04
    )


def test_a_sample_chosen_by_its_first_state_must_say_so(panel):
    chosen = panel[panel.groupby("id")["true"].transform("first") == "normal"].copy()
    chosen.loc[~chosen.duplicated("id"), "state"] = "normal"
    with pytest.raises(mx.InputError, match="Nobody is first seen as 'dementia'") as refused:
        mx.fit_visits(chosen, moves=MOVES, misclassified=list(ERRORS))
    fit = mx.fit_visits(
        chosen, moves=MOVES, misclassified=list(ERRORS), **refused.value.remedy.options
    )
    assert "true_share" not in fit


def test_errors_that_the_visits_cannot_identify_are_refused(panel):
    """With one reading of each person, errors cannot be told from true shares."""
    once = panel.assign(
        state=panel["state"].mask(panel.duplicated("id") & (panel["state"] != "dead"), "alive")
    )
    with pytest.raises((mx.InputError, mx.InputWarning), match=r"identify|no finite|as 0"):
        mx.fit_visits(once, "1", moves=MOVES, misclassified=list(ERRORS))


def test_an_error_that_is_never_made_is_said_to_be_0(panel):
    with pytest.warns(mx.InputWarning, match="seeing 'normal' as 'dementia' is estimated as 0"):
        mx.fit_visits(panel.assign(state=panel["true"]), moves=MOVES, misclassified=[MOVES[0]])


def test_a_stored_formula_is_not_run(fit, panel, tmp_path):
    stored = json.loads(fit.attrs["learnt_terms"])
    stored[0]["terms"][-1][0] = [f"np.save({str(tmp_path / 'x')!r}, age)"]
    for formula in (None, "age + sex"):
        with pytest.raises(mx.InputError, match="so it is not run"):
            mx.true_states(
                fit.assign_attrs(learnt_terms=json.dumps(stored)), panel, formula=formula
            )
    assert not list(tmp_path.iterdir())
    own = "np.polyval([1, 0], age)"
    unusual = mx.fit_visits(panel, own, moves=MOVES, misclassified=ERRORS, certain="sure")
    with pytest.raises(mx.InputError, match="pass the formula again"):
        mx.true_states(unusual, panel)
    found = mx.true_states(unusual, panel, formula=own)
    assert (found.likeliest == found["true"])[found["true"] != "alive"].mean() > 0.97


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"misclassified": [("normal", "dead")]}, "live state without exact entries"),
        ({"misclassified": {MOVES[0]: 1.5}}, "known chance below 1"),
        ({"misclassified": {MOVES[0]: "duration"}}, "cannot depend on 'duration'"),
        ({"misclassified": ERRORS, "moves": None}, "List those in moves="),
        ({"misclassified": ERRORS, "certain": "income"}, "true or 1"),
        ({"misclassified": ERRORS, "certain": "first", "initial": "age"}, "Leave out initial="),
        ({"certain": "first"}, "List the errors in misclassified="),
    ],
)
def test_bad_options_are_refused(panel, options, message):
    with pytest.raises(mx.InputError, match=message):
        mx.fit_visits(panel, **{"moves": MOVES, **options})
