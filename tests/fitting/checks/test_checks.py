"""Summaries, comparisons and observed against expected, held against statsmodels and R."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import stats

import mslt_xr as mx
from tests.fitting.invented import invented_panel
from tests.support import reference

PANEL = invented_panel(600)
AGES = np.arange(50, 91, 5)


def invented_histories(people=900):
    random, person = np.random.default_rng(3), np.arange(people)
    start, wait = random.uniform(50, 80, people), random.exponential(8 - 2 * (person % 2))
    end = np.where(wait > 9, None, np.where(random.random(people) < 0.4, "ill", "dead"))
    columns = {"id": person, "start_age": start, "end_age": start + wait.clip(max=9)}
    return pd.DataFrame({**columns, "origin": "well", "destination": end}).assign(
        sex=np.where(person % 2, "M", "F"), w=1 + person % 5, village=person % 21
    )


HISTORIES = invented_histories()
GRID = {"age": AGES, "duration": [0, 1, 3], "by": "sex"}
COUNTS = mx.count_histories(HISTORIES, **GRID)


def summarised(result):
    return " ".join(str(mx.summary(result)).split())


def poisson(formula, destination):
    cells = COUNTS.sel(origin="well", destination=destination).to_dataframe().reset_index()
    cells = cells[cells.exposure > 0].assign(age=lambda x: x.age + 2.5)
    family = sm.families.Poisson()
    return sm.GLM.from_formula(
        f"events ~ {formula}", cells, family=family, exposure=cells.exposure
    ).fit()


def test_the_table_gives_rate_ratios_in_words():
    fit = mx.fit_rates(COUNTS, "sex + C(duration) + age")
    table = mx.summary(fit).to_dataframe().query("destination == 'dead'")
    peer = poisson("sex + C(duration) + age", "dead")
    np.testing.assert_allclose(table.ratio, np.exp(peer.params), 1e-6)
    np.testing.assert_allclose(table[["lower", "upper"]], np.exp(peer.conf_int()), 1e-5)
    np.testing.assert_allclose(table.p_value[1:], peer.pvalues[1:], 1e-4)
    assert table.meaning.tolist()[1:] == [
        "sex M, against F",
        "time in the state 1 to 3, against 0 to 1",
        "time in the state from 3, against 0 to 1",
        "each year of age",
    ]
    text = summarised(fit)
    assert f"AIC: {20 - 2 * float(fit.log_likelihood):.4f}" in text
    assert "well to dead: sex + C(duration) + age" in text


def test_summaries_of_curves_strata_parts_and_panels():
    fit = mx.fit_rates(COUNTS)
    assert "well to ill (sex='M')" in summarised(fit)
    assert "curve in log time in the state, piece 1 of 2" in summarised(fit)
    assert "of the whole fit's" in summarised(fit.sel(sex="F", origin="well", destination="ill"))
    text = summarised(mx.fit_panel(PANEL, "origin * I(age - 50)"))
    assert "odds ratio" in text
    assert "from B, against A \u00d7 each year of age" in text


@pytest.mark.parametrize(
    ("smaller", "larger", "peer"),
    [
        ("sex + age", "sex + age + C(duration)", "sex + age + C(duration)"),
        ("sex + I(age - 70)", "sex + age + I(age**2)", "sex + age + I(age**2)"),
        ("sex + age", "age", "sex * age"),
    ],
)
def test_the_likelihood_ratio_matches_statsmodels(smaller, larger, peer):
    test = mx.compare_fits(mx.fit_rates(COUNTS, smaller), mx.fit_rates(COUNTS, larger))
    pairs = [(poisson(smaller, move), poisson(peer, move)) for move in ("ill", "dead")]
    ratio = sum(2 * (many.llf - few.llf) for few, many in pairs)
    df = sum(many.df_model - few.df_model for few, many in pairs)
    assert (test.statistic, test.df) == (pytest.approx(ratio), df)
    assert test.p_value == pytest.approx(stats.chi2.sf(ratio, df))
    assert test.aic[0] - test.aic[1] == pytest.approx(ratio - 2 * df)
    assert "likelihood ratio" in summarised(test)


def test_counts_need_no_duration_for_the_smaller_fit():
    larger = mx.fit_rates(COUNTS, "sex + spline(age, 2) + duration")
    tests = [
        mx.compare_fits(mx.fit_rates(counts, "sex + age"), larger)
        for counts in (COUNTS, mx.count_histories(HISTORIES, age=AGES, by="sex"))
    ]
    xr.testing.assert_allclose(*tests)


def test_duration_does_not_matter_after_progression_in_mgus2():
    histories = mx.read_histories(reference("mgus2_episodes"), entry_age=0, unit="months")
    counts = mx.count_histories(histories, age=[0, 40], duration=[0, 1, 3], by="sex")
    formulas = {("mgus", "pcm"): "sex", ("mgus", "dead"): "sex"}
    fits = [
        mx.fit_rates(counts, {**formulas, ("pcm", "dead"): formula})
        for formula in ("sex", "sex + C(duration)")
    ]
    test = mx.compare_fits(*fits)
    assert (test.statistic, test.df) == (pytest.approx(4.4279136, abs=1e-6), 2)


def test_panels_are_compared_by_their_likelihood():
    smaller, larger = (
        mx.fit_panel(PANEL, f) for f in ("origin + age", "origin + sex + spline(age, 2)")
    )
    assert mx.compare_fits(smaller, larger).df == 4
    steps = PANEL.assign(next=PANEL.groupby("id").state.shift(-1)).dropna()
    table = pd.crosstab(steps.state, steps.next)
    peer = stats.chi2_contingency(table, lambda_="log-likelihood")
    test = mx.compare_fits(mx.fit_panel(PANEL, "1"), mx.fit_panel(PANEL, "origin"))
    assert (test.statistic, test.df) == (pytest.approx(peer.statistic), peer.dof)


def test_a_panel_that_loses_steps_to_duration_gets_a_wald_test():
    larger = mx.fit_panel(PANEL, "origin + duration")
    test = mx.compare_fits(mx.fit_panel(PANEL, "origin"), larger)
    slopes = larger.sel(term="duration", other_term="duration")
    value, covariance = slopes.coefficient.values[1:], slopes.covariance.values[1:, 1:]
    assert test.attrs["test"] == "Wald"
    assert test.statistic == pytest.approx(value @ np.linalg.solve(covariance, value))
    assert test.aic.isnull().all()


def test_a_design_gets_the_adjusted_wald_test():
    design = {"weights": "w", "cluster": "village", **GRID}
    smaller = mx.fit_rates(HISTORIES, "sex", **design)
    test = mx.compare_fits(smaller, mx.fit_rates(HISTORIES, "sex + age", **design))

    # Each move's score by village, from counts by village, gives the joint sandwich.
    counts = mx.count_histories(HISTORIES, age=AGES, by=["village", "sex"], weights="w")
    slopes, influence = [], []
    for move in ("ill", "dead"):
        cells = counts.sel(origin="well", destination=move).to_dataframe().reset_index()
        cells = cells[cells.exposure > 0]
        family = sm.families.Poisson()
        model = sm.GLM.from_formula(
            "events ~ sex + age", cells, family=family, exposure=cells.exposure
        )
        peer = model.fit(tol=1e-12)
        scores = pd.DataFrame(model.score_obs(peer.params)).groupby(cells.village.values).sum()
        slopes.append(peer.params["age"])
        influence.append(scores.values @ peer.cov_params()["age"].values)
    wald = slopes @ np.linalg.solve(np.inner(influence, influence) * 21 / 20, slopes)
    assert test.statistic == pytest.approx(wald * 19 / 40, rel=1e-5)
    assert test.p_value == pytest.approx(stats.f.sf(wald * 19 / 40, 2, 19), rel=1e-5)
    assert "AIC:" not in summarised(smaller)
    assert mx.observed_expected(smaller).residual.isnull().all()
    with pytest.raises(mx.InputError, match="different survey designs"):
        mx.compare_fits(mx.fit_rates(COUNTS, "sex"), smaller)


def test_fits_that_cannot_be_compared_are_refused():
    def fit(formula, histories=HISTORIES, **options):
        return mx.fit_rates(mx.count_histories(histories, **GRID | options), formula)

    linear = fit("sex + age")
    for smaller, larger, message in [
        (fit("sex", HISTORIES[1:]), linear, "different data"),
        (fit("sex", HISTORIES.assign(sex=HISTORIES.sex.values[::-1])), linear, "different data"),
        (fit("sex", age=AGES[::2]), linear, "different data"),
        (linear, fit("sex + C(duration)"), "not nested.*'age'"),
        (linear, fit("sex"), "smaller first"),
        (linear, fit("sex + I(age - 1)"), "same model"),
        (fit("1").sel(sex="F"), fit("age").sel(sex="F"), "whole fits"),
        (mx.fit_panel(PANEL), linear, "different fitters"),
        (mx.fit_panel(PANEL[2:], "origin"), mx.fit_panel(PANEL), "different data"),
        (COUNTS, linear, "takes the result of"),
    ]:
        with pytest.raises(mx.InputError, match=message):
            mx.compare_fits(smaller, larger)


@pytest.mark.filterwarnings("ignore:.*weighted")
def test_weighted_counts_are_not_taken_for_persons():
    counts = mx.count_histories(HISTORIES, weights="w", **GRID)
    with pytest.raises(mx.InputError, match="histories themselves"):
        mx.compare_fits(mx.fit_rates(counts, "sex"), mx.fit_rates(counts, "sex + age"))


def test_nesting_is_found_where_at_holds_a_covariate_constant():
    panel = PANEL.assign(x=PANEL.id % 7, z=PANEL.id % 5)
    smaller = mx.fit_panel(panel, "origin + age + x", at={"x": 1})
    larger = mx.fit_panel(panel, "origin + spline(age, 2) + x + z", at={"x": 1, "z": 1})
    assert mx.compare_fits(smaller, larger).df == 4
    with pytest.raises(mx.InputError, match=r"not nested.*'x'"):
        mx.compare_fits(smaller, mx.fit_panel(panel, "origin + spline(age, 3)"))


def test_observed_and_expected_moves():
    fit = mx.fit_rates(COUNTS, "sex")
    check = mx.observed_expected(fit, by="duration").sel(origin="well", destination="dead")
    cells = COUNTS.sel(origin="well", destination="dead")
    crude = cells.events.sum(["age", "duration"]) / cells.exposure.sum(["age", "duration"])
    observed = cells.events.sum(["age", "sex"]).values
    expected = (crude * cells.exposure).sum(["age", "sex"]).values
    np.testing.assert_allclose([check.observed, check.expected], [observed, expected])
    np.testing.assert_allclose(check.residual, (observed - expected) / np.sqrt(expected))
    np.testing.assert_allclose(stats.poisson.cdf(observed, check.ratio_upper * expected), 0.025)
    np.testing.assert_allclose(stats.poisson.sf(observed - 1, check.ratio_lower * expected), 0.025)

    pooled = mx.observed_expected(fit, by="sex", age=[60, 75, np.inf])
    assert pooled.age.values.tolist() == [60, 75]
    assert pooled.observed.sel(age=60).sum() == COUNTS.events.sel(age=[60, 65, 70]).sum()
    assert pooled.ratio.sel(destination="well").isnull().all()
    assert "Observed and expected moves" in summarised(pooled)
    with pytest.raises(mx.InputError, match="within one of the data's intervals"):
        mx.observed_expected(fit, age=[52])
    with pytest.raises(mx.InputError, match=r"choose from.*'sex'"):
        mx.observed_expected(fit, by="region")


def test_observed_and_expected_steps():
    check = mx.observed_expected(mx.fit_panel(PANEL, "1"), by=())
    table = pd.crosstab(PANEL.state, PANEL.groupby("id").state.shift(-1))
    np.testing.assert_allclose(check.observed, table)
    np.testing.assert_allclose(check.expected, stats.contingency.expected_freq(table))
    peer = stats.binomtest(table.values[0, 1], table.values[0].sum()).proportion_ci()
    share = check.expected[0, 1] / table.values[0].sum()
    np.testing.assert_allclose(
        [check.ratio_lower[0, 1] * share, check.ratio_upper[0, 1] * share], peer
    )


def test_a_stratum_is_tested_against_pooled_counts():
    larger = mx.fit_rates(COUNTS, "sex + age")
    with pytest.raises(mx.InputError, match="counts without it"):
        mx.compare_fits(mx.fit_rates(COUNTS, "age"), larger)
    test = mx.compare_fits(mx.fit_rates(COUNTS.sum("sex"), "age"), larger)
    gains = [poisson("sex + age", to).llf - poisson("age", to).llf for to in ("ill", "dead")]
    assert (test.statistic, test.df) == (pytest.approx(2 * sum(gains)), 2)


def test_the_checks_take_a_fit_to_visits():
    """With one live state and exact deaths, visits say as much as histories do."""
    lives = HISTORIES[:300].assign(destination=HISTORIES.destination.replace("ill", None))
    first = lives.assign(age=lives.start_age, state="well")
    last = lives.assign(age=lives.end_age, state=lives.destination.fillna("well"))
    panel = pd.concat([first, last])[["id", "age", "state", "sex"]]
    fits = [mx.fit_visits(panel, formula, moves=[("well", "dead")]) for formula in ("1", "sex")]

    deaths = lives.groupby("sex").destination.count()
    years = (lives.end_age - lives.start_age).groupby(lives.sex).sum()
    expected = years * deaths.sum() / years.sum()
    ratio = 2 * (deaths * np.log(deaths / expected)).sum()
    assert mx.compare_fits(*fits).statistic == pytest.approx(ratio, abs=1e-4)
    rates = deaths / years
    assert mx.summary(fits[1]).to_dataframe().ratio[1] == pytest.approx(rates.M / rates.F, rel=1e-4)
    dead = mx.observed_expected(fits[0], by=()).sel(origin="well", destination="dead")
    assert dead.expected == pytest.approx(deaths.sum(), rel=0.01)
    assert stats.poisson.cdf(deaths.sum(), dead.ratio_upper * dead.expected) == pytest.approx(0.025)
