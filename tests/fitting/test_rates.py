import numpy as np
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from scipy.interpolate import CubicSpline

import mslt_xr as mx
from tests.support import assert_close, constant_rates, reference

ONSET = {"origin": "well", "destination": "ill"}
LEVELS = {("well", "ill"): 0.03, ("well", "dead"): 0.01, ("ill", "dead"): 0.05}


def invented_rates():
    """Log-linear in the midpoint of age, with known effects of sex and of the first year."""
    rates = constant_rates(LEVELS, range(50, 70))
    sex = xr.DataArray([0, 0.4], {"sex": ["F", "M"]})
    first = xr.DataArray([0.7, 0, 0], {"duration": [0, 1, 3]})
    return rates * np.exp(0.05 * (rates.age + 0.5 - 60) + sex + first)


def expected_counts(rates, exposure=1000.0):
    at_risk = xr.full_like(rates.isel(destination=0, drop=True), exposure)
    return xr.Dataset({"events": rates * at_risk, "exposure": at_risk})


@pytest.fixture(scope="module")
def counts():
    lives = mx.simulate(invented_rates(), 20_000, seed=1)
    return mx.count_histories(lives, age=range(50, 71), duration=[0, 1, 3], by="sex")


def test_known_effects_are_recovered_from_simulated_lives(counts):
    fit = mx.fit_rates(counts, "I(age - 60) + sex + I(duration < 1)")
    for (origin, destination), level in LEVELS.items():
        one = fit.sel(origin=origin, destination=destination)
        known = {"I(age - 60)": 0.05, "sex[T.M]": 0.4, "I(duration < 1)[T.True]": 0.7}
        for term, value in {"Intercept": np.log(level), **known}.items():
            error = one.standard_error.sel(term=term)
            assert abs(one.coefficient.sel(term=term) - value) < 3.5 * error < 0.25
    assert fit.rate.sel(origin="ill", destination="well").sum() == 0
    assert fit.coefficient.sel(origin="ill", destination="well").isnull().all()


def test_the_default_formula_recovers_the_rates(counts):
    fit = mx.fit_rates(counts)
    assert fit.formula.sel(ONSET) == "spline(age, 4) + spline(np.log(duration), 2)"
    ratio = np.log(fit.rate.where(fit.rate > 0) / invented_rates())
    assert (abs(ratio) * counts.events).sum() / counts.events.sum() < 0.04
    options = {"variables": ["e"], "entry_age": 50}
    fitted, true = (mx.semi_markov(x, **options).e for x in (fit, invented_rates()))
    assert_close(fitted.sel(origin="well"), true.sel(origin="well"), atol=0.15)


def test_matches_a_regression_on_the_long_table(counts):
    long = counts.sel(ONSET).to_dataframe().reset_index().query("exposure > 0")
    peer = smf.poisson("events ~ sex * I(age + 0.5)", long, exposure=long.exposure).fit(disp=0)
    fit = mx.fit_rates(counts, "~ sex * age", overdispersed=False).sel(ONSET)
    np.testing.assert_allclose(fit.coefficient, peer.params, rtol=1e-7)
    np.testing.assert_allclose(fit.covariance, peer.cov_params(), rtol=1e-5)


def test_empty_cells_are_predicted():
    rates = invented_rates()
    counts = expected_counts(rates).where(~rates.age.isin([50, 57, 58, 69]), 0)
    assert_close(mx.fit_rates(counts).rate, rates, atol=1e-9)


def test_a_spline_is_natural_and_linear_beyond_its_knots():
    rates = constant_rates({("a", "dead"): 1.0}, range(7))
    curve = CubicSpline([1, 3, 5], [0, 1, 0.5], bc_type="natural")
    logs = [curve(1) - curve(1, 1), *curve([1, 2, 3, 4, 5]), curve(5) + curve(5, 1)]
    rates = rates * xr.DataArray(np.exp(logs), dims="age")
    counts = expected_counts(rates).where(rates.age % 2 == 1, 0)
    assert_close(mx.fit_rates(counts, "spline(age, 2)").rate, rates, atol=1e-9)


def test_unnamed_strata_are_fitted_separately(counts):
    fit = mx.fit_rates(counts.chunk(sex=1), "1")
    events, exposure = (counts[name].sum(["age", "duration"]) for name in ("events", "exposure"))
    assert_close(fit.rate.isel(age=3, duration=1, drop=True), events / exposure, atol=1e-10)
    errors = fit.standard_error.sel(term="Intercept", drop=True)
    assert_close(errors, 1 / np.sqrt(events.where(events > 0)), atol=1e-6)


def test_a_coordinate_of_a_stratum_is_a_covariate():
    income = xr.DataArray([1.0, 2.0, 4.0], {"region": ["N", "S", "W"]})
    counts = expected_counts(constant_rates(LEVELS) * np.exp(-0.3 * income))
    fit = mx.fit_rates(counts.assign_coords(income=income), "income")
    assert fit.coefficient.sel(term="income", **ONSET).item() == pytest.approx(-0.3)
    assert "duration" not in fit.coords


def test_select_tables_and_open_ages_keep_their_form():
    rates = invented_rates().rename(age="entry_age")
    assert_close(mx.fit_rates(expected_counts(rates)).rate, rates, atol=1e-9)
    fit = mx.fit_rates(expected_counts(constant_rates(LEVELS, ["60-69", "70+"])), "age")
    assert fit.age_end.values.tolist() == [70, np.inf]


def test_an_open_age_is_not_taken_for_its_first_year():
    ages = np.arange(60, 130, 0.01) + 0.005
    force = 0.01 * np.exp(0.1 * (ages - 60))
    lived = 1e3 * np.exp(-(force - 0.01) / 0.1)
    cell = np.minimum(ages.astype(int) - 60, 25)
    events, exposure = np.bincount(cell, lived * force), np.bincount(cell, lived)
    rates = constant_rates({("a", "dead"): 1.0}, [*map(str, range(60, 85)), "85+"])
    counts = xr.Dataset(
        {"events": rates * xr.Variable("age", events), "exposure": ("age", exposure)}
    )
    for formula, error in [(None, 0.01), ("age", 0.05)]:
        fitted = mx.fit_rates(counts, formula).rate.sel(origin="a", destination="dead")
        np.testing.assert_allclose(fitted, events / exposure, rtol=error)


def test_an_event_without_exposure_still_counts():
    counts = expected_counts(constant_rates({("a", "dead"): 0.01}, range(3)))
    counts["exposure"][1] = 0
    assert mx.fit_rates(counts, "1").rate.max().item() == pytest.approx(30 / 2000)


def test_too_few_events_name_the_transition_and_a_way_out():
    counts = expected_counts(invented_rates())
    counts["events"].loc[ONSET] = 0
    counts["events"].loc[{"age": [52, 60], "duration": [0, 1], **ONSET}] = 1
    with pytest.raises(mx.InputError, match=r"too few events from 'well' to 'ill' \(sex='F'\): 4"):
        mx.fit_rates(counts, "age + duration")
    fit = mx.fit_rates(counts, {("well", "ill"): "1"})
    assert fit.rate.sel(ONSET).values == pytest.approx(4 / 60_000)
    counts["events"].loc[{"sex": "M", **ONSET}] = 0
    counts["events"].loc[ONSET] *= 10
    with pytest.raises(mx.InputError, match=r"'sex\[T.M\]' cannot be estimated from 'well'"):
        mx.fit_rates(counts, "sex")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age + regoin", "regoin.*It can name 'sex', 'age', 'duration'"),
        ("events ~ age", "left-hand side"),
        ("age +", "cannot be used"),
        ("age + I(2 * age)", "follows from other terms"),
        ("I(duration == 0)", "constant"),
        ("spline(duration, 3)", "needs events at 4 distinct values"),
        ("np.log(age - 50.5)", "not finite"),
        ({("well", "il"): "1"}, "Did you mean"),
        (3, "is text"),
    ],
)
def test_bad_formulas_are_named(counts, formula, message):
    with pytest.raises(mx.InputError, match=message):
        mx.fit_rates(counts, formula)


@pytest.mark.parametrize("name", ["events", "exposure"])
@pytest.mark.parametrize("value", [-1, np.nan])
def test_bad_counts_are_named(name, value):
    counts = expected_counts(constant_rates(LEVELS))
    counts[name][4, 0] = value
    with pytest.raises(mx.InputError, match=r"from 'well' to .* at age 4"):
        mx.fit_rates(counts)


def test_danish_fit_keeps_each_transitions_events():
    histories = mx.read_histories(reference("denmark_histories"))
    counts = mx.count_histories(histories, age=range(106), duration=[0, 1, 2, 5], by="sex")
    expected = mx.fit_rates(counts, overdispersed=False).rate * counts.exposure
    cells = ["age", "duration"]
    assert_close(expected.sum(cells), counts.events.sum(cells), atol=1e-6)
