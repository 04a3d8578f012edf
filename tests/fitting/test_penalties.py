"""Shared terms, priors, and pooled and smooth terms, against mgcv, statsmodels and closed forms."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from scipy import optimize

import mslt_xr as mx
from mslt_xr.fitting.frame import result
from tests.fitting.invented import invented_panel
from tests.fitting.visits.invented import ageing_rates, invent_survey
from tests.support import ROOT, constant_rates, published

DEATH = {"origin": "alive", "destination": "dead"}
DEATHS = [("well", "dead"), ("ill", "dead")]
REGIONS = mx.read_counts(ROOT / "tests" / "data" / "small_regions_counts.csv")


def poisson_counts(rates, exposure, seed=0):
    events = rates.copy(data=np.random.default_rng(seed).poisson(rates * exposure))
    return xr.Dataset(
        {
            "events": events,
            "exposure": exposure * xr.ones_like(rates.isel(destination=0, drop=True)),
        }
    )


def illness_counts(**strata):
    rates = constant_rates({("well", "ill"): 0.05, DEATHS[0]: 0.01, DEATHS[1]: 0.08}, range(60, 80))
    rates = rates * np.exp(0.05 * (rates.age - 70)) * xr.DataArray([1, 1.5], {"sex": ["F", "M"]})
    return poisson_counts(rates.expand_dims(strata), 300)


def test_pooled_regions_match_mgcv():
    fit = mx.fit_rates(REGIONS, "age + pooled(region)")
    expected = published("small_regions_expected").set_index(["region", "age"]).to_xarray()
    own = fit.sel(DEATH)
    np.testing.assert_allclose(own.rate, expected.mgcv_rate, rtol=1e-5)
    variance = np.einsum("rat,tu,rau->ra", own.design, own.covariance, own.design)
    np.testing.assert_allclose(np.sqrt(variance), expected.mgcv_se_log, atol=1e-5)
    assert own.spread.item() == pytest.approx(0.216936, abs=1e-5)
    assert own.degrees_of_freedom.sum() == pytest.approx(17.7173, abs=1e-3)
    assert own.deviance == pytest.approx(273.777, abs=1e-3)
    text = str(mx.summary(fit))
    assert "uses 15.7 of 40 degrees of freedom" in text
    assert "0.217, so 95% of their ratios lie from 0.65 to 1.53" in text
    drawn = np.log(mx.draw(fit, 500, seed=1).sel(DEATH)).std("draw")
    np.testing.assert_allclose(drawn, expected.mgcv_se_log, rtol=0.15)


def test_a_region_without_deaths_is_offered_pooling():
    with pytest.raises(mx.InputError, match=r"write pooled\(region\)"):
        mx.fit_rates(REGIONS, "age + region")


def test_many_levels_keep_a_compact_design_with_the_same_draws_and_tests(monkeypatch, tmp_path):
    rates = constant_rates({("alive", "dead"): 0.02}, range(5)).expand_dims(region=np.arange(150))
    counts = poisson_counts(rates, 500)
    whole = [mx.fit_rates(counts, formula) for formula in ("C(region)", "age + C(region)")]
    crude = (counts.events.sum("age") / counts.exposure.sum("age")).sel(DEATH)
    np.testing.assert_allclose(whole[0].rate.sel(DEATH).isel(age=0), crude)
    monkeypatch.setattr(result, "WHOLE_DESIGN", 0)
    compact = [mx.fit_rates(counts, formula) for formula in ("C(region)", "age + C(region)")]
    assert compact[1].design.size < whole[1].design.size / 40
    mx.save(compact[1], tmp_path / "fit.nc")
    with mx.load(tmp_path / "fit.nc") as saved:
        xr.testing.assert_allclose(mx.draw(saved, 2, seed=1), mx.draw(whole[1], 2, seed=1))
    xr.testing.assert_allclose(mx.compare_fits(*compact), mx.compare_fits(*whole))


def test_a_smooth_curve_is_straight_or_bends_as_the_data_ask():
    rates = constant_rates({("alive", "dead"): 0.02}, range(40, 90))
    straight, hump = np.exp(0.05 * (rates.age - 65)), 1 + np.exp(-((rates.age - 60) ** 2) / 60)
    for truth, least, most in [(rates * straight, 2, 3), (rates * straight * hump, 6, 12)]:
        fit = mx.fit_rates(poisson_counts(truth, 2e4), "smooth(age)").sel(DEATH)
        assert least - 1e-3 < fit.degrees_of_freedom.sum() < most
        np.testing.assert_allclose(fit.rate, truth.sel(DEATH), rtol=0.08)


def test_a_smooth_surface_beats_the_crude_rates_and_an_additive_fit():
    rates = constant_rates({("alive", "dead"): 0.1}, range(40, 70)).expand_dims(
        duration=np.arange(10.0)
    )
    truth = rates * np.exp(np.exp(-rates.duration / 2) * (70 - rates.age) / 15)
    counts = poisson_counts(truth, 300)

    def error(found):
        return float(np.sqrt((np.log(found / truth).sel(DEATH) ** 2).mean()))

    additive = mx.fit_rates(counts, "smooth(age) + smooth(duration)", overdispersed=False)
    surface = mx.fit_rates(counts, "smooth(age, duration)")
    assert error(surface.rate) < min(error(additive.rate) / 2, error(mx.to_rates(counts)) / 3)


def test_shared_terms_match_one_regression_on_both_moves():
    counts = illness_counts(region=["N", "S"])
    fit = mx.fit_rates(counts, "age + sex", shared={"sex": DEATHS, "age": DEATHS})
    long = counts.sel(destination="dead", region="S").to_dataframe().reset_index()
    peer = smf.poisson("events ~ origin + sex + age", long, exposure=long.exposure).fit(disp=0)
    for origin in ("well", "ill"):
        own = fit.sel(origin=origin, destination="dead", region="S", term=["sex[T.M]", "age"])
        np.testing.assert_allclose(own.coefficient, peer.params[2:], rtol=1e-6)
        np.testing.assert_allclose(own.standard_error, peer.bse[2:], rtol=1e-5)
    drawn = mx.draw(fit, 3, seed=1).sel(destination="dead")
    ratio = drawn.sel(sex="M") / drawn.sel(sex="F")
    np.testing.assert_allclose(ratio.sel(origin="well"), ratio.sel(origin="ill"), rtol=1e-6)
    apart = mx.fit_rates(counts, "age + sex")
    test = mx.compare_fits(fit, apart)
    assert test.df == 4
    assert test.statistic == pytest.approx((fit.deviance - apart.deviance).sum())
    assert "(shared)" in str(mx.summary(fit))
    with pytest.raises(mx.InputError, match="smaller first"):
        mx.compare_fits(apart, fit)


def test_a_prior_gives_the_posterior_mode_and_can_fix_a_term():
    counts = illness_counts().sum("age").expand_dims(age=[60])
    events, exposure = (
        x.sel(origin="well", destination="ill").values.ravel()
        for x in xr.broadcast(counts.events, counts.exposure)
    )

    def loss(b):
        expected = exposure * np.exp([b[0], b[0] + b[1]])
        return (expected - events * np.log(expected)).sum() + ((b[1] + 0.1) / 0.05) ** 2 / 2

    best = optimize.minimize(loss, [-3, 0], method="Nelder-Mead", tol=1e-10).x
    prior = {"sex": (-0.1, 0.05), (DEATHS[0], "sex"): (0.7, 0)}
    fit = mx.fit_rates(counts, "sex", prior=prior)
    np.testing.assert_allclose(fit.coefficient.sel(origin="well", destination="ill"), best, 1e-5)
    fixed = fit.sel(origin="well", destination="dead")
    assert fixed.standard_error.sel(term="sex[T.M]") == 0
    women = counts.events.sel(origin="well", destination="dead").sum() / (
        exposure @ [1, np.exp(0.7)]
    )
    np.testing.assert_allclose(fixed.rate[:, 0], float(women) * np.array([1, np.exp(0.7)]))


def test_a_fixed_term_is_tested_and_a_penalised_one_is_not():
    counts = illness_counts()
    test = mx.compare_fits(
        mx.fit_rates(counts, "age + sex", prior={"sex": (0, 0)}, overdispersed=False),
        mx.fit_rates(counts, "age + sex"),
    )
    together = mx.fit_rates(counts.sum("sex"), "age")
    gain = mx.fit_rates(counts, "age + sex").log_likelihood - together.log_likelihood
    assert (test.df, test.statistic) == (3, pytest.approx(2 * float(gain)))
    line, curve = (mx.fit_rates(counts, formula) for formula in ("age + sex", "smooth(age) + sex"))
    with pytest.raises(mx.InputError, match=r"no test has a known distribution. The AIC is"):
        mx.compare_fits(line, curve)
    smaller = mx.fit_rates(counts, "smooth(age) + sex", prior={"sex": (0, 0)}, overdispersed=False)
    wald = mx.compare_fits(smaller, curve)
    effects = curve.sel(term="sex[T.M]")
    assert (wald.attrs["test"], wald.df) == ("Wald", 3)
    assert wald.statistic == pytest.approx(
        ((effects.coefficient / effects.standard_error) ** 2).sum()
    )


def test_too_few_events_are_offered_a_prior_or_a_shared_term():
    counts = illness_counts()
    counts.events.loc[{"origin": "well", "destination": "dead", "sex": "M"}] = 0
    with pytest.raises(mx.InputError, match=r"'sex.T.M.' cannot be estimated") as refused:
        mx.fit_rates(counts, "age + sex")
    for name in ("prior", "shared"):
        option = {name: refused.value.remedy.options[name]}
        with pytest.warns(mx.AccuracyWarning) if name == "shared" else np.errstate():
            fit = mx.fit_rates(counts, "age + sex", **option)
        assert fit.standard_error.sel(term="sex[T.M]").max() < 1


@pytest.mark.slow
def test_visits_pool_and_smooth_as_counts_of_the_same_deaths_do():
    def dying(age, _, person):
        return 0.03 * np.exp(0.07 * (age - 70) + 0.4 * np.sin(person["income"] % 12))

    panel = invent_survey(1500, 2, {("alive", "dead"): dying}, missed=0)
    panel["region"] = (panel["income"] % 12).astype(int)
    first, last = panel.drop_duplicates("id"), panel.drop_duplicates("id", keep="last")
    histories = first[["id", "region"]].assign(
        start_age=first.age, end_age=last.age.values, origin="alive"
    )
    histories["destination"] = np.where(last.state == "dead", "dead", None)
    visits = mx.fit_visits(panel, "pooled(region)", moves=[("alive", "dead")]).sel(DEATH)
    counts = mx.fit_rates(histories, "pooled(region)", age=[50, 110], by="region").sel(DEATH)
    np.testing.assert_allclose(visits.spread, counts.spread, rtol=0.02)
    np.testing.assert_allclose(visits.coefficient, counts.coefficient, atol=0.005)
    np.testing.assert_allclose(visits.standard_error, counts.standard_error, rtol=0.02)
    both = mx.fit_visits(
        panel, "smooth(age) + pooled(region)", moves=[("alive", "dead")], cluster="id"
    )
    assert both.degrees_of_freedom.where(both.penalised_term == "smooth(age)").sum() < 3
    own, drawn = both.sel(DEATH), np.log(mx.draw(both, 600, seed=1).sel(DEATH).sel(age=70))
    design = own.design.sel(age=70).values
    variance = np.einsum(
        "rt,tu,ru->r",
        design,
        own.covariance.sel(other_origin="alive", other_destination="dead"),
        design,
    )
    np.testing.assert_allclose(drawn.std("draw"), np.sqrt(variance), rtol=0.12)


@pytest.mark.slow
def test_visits_find_a_surface_whose_likelihood_bends_the_wrong_way_at_first():
    """In the example, recovery truly falls from 0.5 to 0.1 after two years."""
    recovery = ("disabled", "healthy")
    formula, at = {recovery: "smooth(age, duration, k=4)"}, {"duration": range(6)}
    fit = mx.fit_visits(mx.example("survey"), formula, moves=ageing_rates(), at=at)
    rate = fit.rate.sel(origin=recovery[0], destination=recovery[1], age=70)
    assert 0.3 < rate[:2].mean() < 0.8
    assert 0.06 < rate[2:].mean() < 0.15


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shared": {"sx": DEATHS}}, "no term 'sx' from 'well' to 'dead'.*'sex'"),
        ({"shared": {"sex": [DEATHS[0], ("ill", "well")]}}, "no move from 'ill' to 'well'"),
        ({"shared": {"sex": DEATHS[:1]}}, "two or more moves"),
        ({"shared": ["sex"]}, "no mapping"),
        ({"prior": {"sex": (0, -1)}}, "standard deviation of 0 or more"),
        ({"prior": {"sex": 1}}, "a mean and a"),
        ({"prior": {"income": (0, 1)}}, "no term 'income'"),
        ({"formula": "smooth(age)", "prior": {"age": (0, 1)}}, "data choose the penalty"),
        ({"formula": "pooled(sex)"}, "three or more groups"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(mx.InputError, match=message):
        mx.fit_rates(illness_counts(), **{"formula": "age + sex", **options})


def test_a_logit_says_why_it_takes_no_penalty():
    with pytest.raises(mx.InputError, match="use fit_visits"):
        mx.fit_panel(invented_panel(100), "origin + smooth(age)")
