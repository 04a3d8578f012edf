import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import stats

import mslt_xr as mx
from tests.fitting.invented import invented_panel
from tests.fitting.survey.invented import (
    DESIGN,
    JACKKNIFE,
    at_entry,
    covariance_of_total,
    invented_lives,
    jackknife_covariance,
    with_design,
    with_jackknife,
)
from tests.support import assert_close

LIVES = with_jackknife(invented_lives())
PANEL = with_jackknife(with_design(invented_panel(500, waves=4)))
GRID = {"age": [60, 63, 66, 70], "duration": [0, 2], "by": "sex"}
ONSET = {"origin": "well", "destination": "ill"}


def influence_by_statsmodels(origin, destination, sex):
    """Regress the counts of single persons, and give each person's weighted influence."""
    own = mx.count_histories(LIVES.assign(who=LIVES.id), **GRID | {"by": "who"})
    long = own.sel(origin=origin, destination=destination).to_dataframe().reset_index()
    people = at_entry(LIVES).set_index("id")
    long = long.join(people[["w", "sex"]], on="who")
    long = long[(long.exposure > 0) & (long.sex == sex)]
    design = np.c_[np.ones(len(long)), (long.age + long.age_end) / 2, long.duration > 0]
    options = {"exposure": long.exposure.values, "freq_weights": long.w.values}
    fit = sm.GLM(long.events, design, sm.families.Poisson(), **options).fit(tol=1e-12)
    influence = pd.DataFrame(fit.model.score_obs(fit.params) @ fit.cov_params().to_numpy())
    return fit.params, influence.groupby(long.who.values).sum().reindex(people.index, fill_value=0)


def test_rates_have_the_linearised_covariance_across_moves_and_strata():
    fit = mx.fit_rates(
        LIVES.sample(frac=1, random_state=1), "age + I(duration > 2)", **GRID, **DESIGN
    )
    fit = fit.sel(term=["Intercept", "age", "I(duration > 2)[T.True]"])
    fit = fit.sel(other_term=fit.term.values)
    cases = [("well", "ill", "F"), ("ill", "dead", "M")]
    ours = [fit.sel(origin=o, destination=d, sex=sex) for o, d, sex in cases]
    known = [influence_by_statsmodels(*case) for case in cases]
    covariance = covariance_of_total(at_entry(LIVES), np.hstack([k[1] for k in known]))
    np.testing.assert_allclose([one.coefficient for one in ours], [k[0] for k in known], 1e-6)
    np.testing.assert_allclose(ours[1].covariance, covariance[3:, 3:], 1e-5)
    influence = np.hstack([one.influence for one in ours])
    np.testing.assert_allclose(influence.T @ influence, covariance, 1e-5)


def test_histories_without_a_design_are_simply_counted():
    counted = mx.fit_rates(mx.count_histories(LIVES, **GRID), "age")
    xr.testing.assert_identical(mx.fit_rates(LIVES, "age", **GRID), counted)


def test_rates_are_fitted_again_under_each_replicate():
    def estimate(weights):
        counts = mx.count_histories(LIVES, age=[60, 65, 70], weights=weights).sel(ONSET)
        young, old = np.log(counts.events / counts.exposure).values
        return np.array([young, old - young])

    fit = mx.fit_rates(LIVES, "I(age > 65)", age=[60, 65, 70], **JACKKNIFE).sel(ONSET)
    np.testing.assert_allclose(fit.covariance, jackknife_covariance(LIVES, estimate), 1e-6)


def test_a_replicate_without_the_only_event_is_linearised():
    lives = LIVES.astype({"destination": object})
    lives.loc[
        lives.index[(lives.destination == "dead") & (lives.origin == "ill")][0], "destination"
    ] = "drowned"
    fits = [mx.fit_rates(lives, "1", age=[60, 70], **design) for design in (JACKKNIFE, DESIGN)]
    errors = [fit.standard_error.sel(origin="ill", destination="drowned").item() for fit in fits]
    assert errors[0] == pytest.approx(errors[1], rel=0.25)


def test_a_domain_keeps_every_cluster_in_the_design():
    def women(records):
        return records.assign(
            keep=(records.sex == "F") & ((records.stratum > 0) | (records.psu > 0))
        )

    lives = women(LIVES)
    fit = mx.fit_rates(lives, "1", age=[60, 70], by="sex", domain="keep", **DESIGN)
    assert fit.sex.values.tolist() == ["F"]
    at_risk = lives.w * lives.keep * (lives.origin == "well")
    events, time = (
        at_risk * (lives.destination == "ill"),
        at_risk * (lives.end_age - lives.start_age),
    )
    variance = covariance_of_total(lives, events / events.sum() - time / time.sum())
    assert fit.covariance.sel(ONSET).item() == pytest.approx(variance.item())

    panel = women(with_design(PANEL.assign(id=PANEL.id // 2 + 1000 * (PANEL.id % 2))))
    fit = mx.fit_panel(panel, "origin", domain="keep", **DESIGN)
    zeroed = mx.fit_panel(panel.assign(w=panel.w * panel.keep), "origin", **DESIGN)
    xr.testing.assert_allclose(fit.covariance, zeroed.covariance)
    assert fit.sizes["survey_unit"] == 15


def test_a_panel_is_fitted_again_under_each_replicate():
    steps = PANEL.assign(following=PANEL.groupby("id").state.shift(-1)).query("state == 'A'")

    def estimate(weights):
        totals = steps.groupby("following")[weights].sum()
        return np.log(totals[["B", "dead"]] / totals["A"]).to_numpy()

    fit = mx.fit_panel(PANEL, "origin", **JACKKNIFE).sel(term="Intercept", other_term="Intercept")
    np.testing.assert_allclose(fit.covariance[1:, 1:], jackknife_covariance(PANEL, estimate), 1e-6)


def test_design_columns_may_be_filled_at_the_first_visit_only():
    later = PANEL.id.duplicated()
    sparse = PANEL.assign(psu=PANEL.psu.mask(later), stratum=PANEL.stratum.mask(later))
    sparse["w"] = sparse.w.mask(sparse.state == "dead")
    xr.testing.assert_allclose(mx.fit_panel(sparse, **DESIGN), mx.fit_panel(PANEL, **DESIGN))


@pytest.mark.parametrize("design", [DESIGN, JACKKNIFE])
def test_drawn_histories_have_the_designs_error(design):
    draws = mx.draw(LIVES, 1500, seed=1, age=[60, 70], **design).sel(age=60, **ONSET).compute()
    well = LIVES.w * (LIVES.origin == "well")
    own = np.c_[well * (LIVES.destination == "ill"), well * (LIVES.end_age - LIVES.start_age)]
    drawn, covariance = np.array([draws.events, draws.exposure]), covariance_of_total(LIVES, own)
    np.testing.assert_allclose(drawn.mean(axis=1), own.sum(axis=0), rtol=0.006)
    np.testing.assert_allclose(drawn.var(axis=1), covariance.diagonal(), rtol=0.1)
    correlation = covariance[0, 1] / np.sqrt(covariance.diagonal().prod())
    assert np.corrcoef(drawn)[0, 1] == pytest.approx(correlation, abs=0.07)
    assert draws.draw.attrs["degrees_of_freedom"] == 9


@pytest.mark.parametrize("design", [DESIGN, JACKKNIFE])
def test_a_resampled_panel_has_the_error_of_its_fit(design):
    from_fit = mx.draw(mx.fit_panel(PANEL, "origin", **design), 1000, seed=1)
    resampled = mx.draw(PANEL, 300, seed=2, formula="origin", **design)
    np.testing.assert_allclose(resampled.std("draw"), from_fit.std("draw"), rtol=0.16)


def correlated_lives():
    """Give the weight of the ill, in some clusters, to those who fall ill or start so."""
    ever_ill = (LIVES.origin == "ill").groupby(LIVES.id).transform("any")
    return LIVES.assign(w=LIVES.w * np.where(ever_ill & (LIVES.psu == 0), 3, 1))


def test_rates_and_shares_are_drawn_together(tmp_path):
    lives = correlated_lives()
    fit = mx.fit_rates(lives, "1", age=[60, 70], **DESIGN)
    fit.to_netcdf(tmp_path / "fit.nc")
    start = mx.prevalence(at_entry(lives), age=[60, 61], **DESIGN)
    results = [xr.load_dataset(tmp_path / "fit.nc"), start.isel(survey_unit=slice(None, None, -1))]
    rates, shares = mx.draw(results, 1500, seed=1, chunks=400)
    drawn = np.log(rates.sel(age=60, **ONSET)), shares.sel(age=60, state="ill")

    well, first = lives.w * (lives.origin == "well"), lives.w * ~lives.id.duplicated()
    events, time = well * (lives.destination == "ill"), well * (lives.end_age - lives.start_age)
    ill = (lives.origin == "ill") - np.average(lives.origin == "ill", weights=first)
    own = np.c_[events / events.sum() - time / time.sum(), first * ill / first.sum()]
    covariance = covariance_of_total(lives, own)
    assert covariance[0, 1] > 0.5 * np.sqrt(covariance.diagonal().prod())
    np.testing.assert_allclose(np.cov(drawn), covariance, rtol=0.12)


def test_one_seed_resamples_the_same_clusters_from_histories_and_a_sample():
    lives = LIVES.drop_duplicates("id").assign(end_age=61.0, destination=None)
    counts = mx.draw(lives, 5, seed=1, age=[60, 61], **DESIGN).exposure.rename(origin="state")
    shares = mx.draw(at_entry(lives), 5, seed=1, age=[60, 61], **DESIGN)
    assert_close(counts / counts.sum("state"), shares)


def test_a_population_expectancy_gets_an_interval_by_students_t():
    fit = mx.fit_rates(LIVES, "1", age=[60, 70], **DESIGN)
    start = mx.prevalence(at_entry(LIVES), age=[60, 61], **DESIGN)
    rates, shares = mx.draw([fit, start], 199, seed=1)
    years = mx.cohort(rates, radix=shares.sel(age=60)).e.sel(age=60, state="ill").compute()
    tail = stats.norm.cdf(stats.t.ppf(0.025, 9))
    bounds = np.quantile(years, [tail, 1 - tail], method="weibull")
    np.testing.assert_allclose(mx.interval(years * 1)[1:], bounds)


def test_few_degrees_of_freedom_need_more_draws():
    few = at_entry(LIVES).query("stratum < 2")
    draws = mx.draw(mx.prevalence(few, age=[60, 61], **DESIGN), 1400, seed=1).compute()
    with pytest.warns(UserWarning, match="only 3 degrees of freedom.*Make 1,3.. draws"):
        mx.interval(draws[:99])
    assert (mx.interval(draws).sel(statistic="lower") > draws.min("draw")).all()


def test_results_with_other_units_are_not_drawn_as_one_survey():
    fit, first = mx.fit_panel(PANEL, "origin", **DESIGN), PANEL.drop_duplicates("id")
    with pytest.raises(mx.InputError, match="do not have the same sampled units"):
        mx.draw([fit, mx.prevalence(first, age=[50, 60], weights="w")], 2)
    every_wave = mx.prevalence(PANEL, age=[50, 70])
    with pytest.warns(UserWarning, match="drawn independently.*cluster=.id"):
        mx.draw([mx.fit_panel(PANEL, "origin"), every_wave], 2)
    chances, shares = mx.draw(
        [mx.fit_panel(PANEL, "origin", cluster="id"), every_wave], 200, seed=1
    )
    onset = chances.sel(age=50, origin="A", destination="B")
    assert np.corrcoef(onset, shares.sel(age=50, state="B"))[0, 1] > 0.25


def test_results_without_a_design_are_drawn_independently():
    fit = mx.fit_rates(LIVES, "1", age=[60, 70])
    one, other = (x.sel(age=60, **ONSET) for x in mx.draw([fit, fit], 400, seed=1))
    assert abs(np.corrcoef(one, other)[0, 1]) < 0.15


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (LIVES, DESIGN, "bounds in age="),
        (mx.count_histories(LIVES, **GRID), DESIGN, "are for histories"),
        (LIVES.assign(psu=LIVES.origin), GRID | DESIGN, r"'psu' of id \d+ changes"),
        (LIVES[LIVES.psu == 0], GRID | DESIGN, "only one cluster"),
        (LIVES.assign(keep=0), GRID | {"domain": "keep"}, "No usable row"),
    ],
)
def test_bad_designs_are_named(data, options, message):
    with pytest.raises(mx.InputError, match=message):
        mx.fit_rates(data, "1", **options)
