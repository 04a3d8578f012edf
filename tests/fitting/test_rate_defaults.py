"""What `fit_rates` does where its default does not suit the data, and where it predicts."""

import ast
import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mslt_xr as mx
from tests.fitting.test_rates import LEVELS, ONSET, expected_counts, invented_rates
from tests.support import ROOT, assert_close, constant_rates, reference

CASES = ROOT / "tests" / "data" / "cases"
DEATH = {"origin": "alive", "destination": "dead"}


def advised(counts, formula, message):
    """Give the fit that warns, and the one with the formula of its warning."""
    with pytest.warns(UserWarning, match=message) as caught:
        fit = mx.fit_rates(counts, formula)
    advice = re.search(r"formula=(\{.*\})", str(caught[0].message))[1]
    return fit, mx.fit_rates(counts, ast.literal_eval(advice), overdispersed=False)


@pytest.mark.parametrize("formula", [None, "age"])
def test_infant_deaths_warn_with_a_formula_that_mends_the_fit(formula):
    counts = mx.read_counts(CASES / "counts_with_infant_deaths.csv")
    _, mended = advised(counts, formula, "'alive' to 'dead' at age 0 .* there are 1,500")
    assert mended.rate.sel(age=0, **DEATH).item() == pytest.approx(0.03)
    if formula is None:
        expected = (mended.rate * counts.exposure).sel(DEATH)
        assert (abs(counts.events.sel(DEATH) - expected) < 2 * np.sqrt(expected)).all()


@pytest.mark.parametrize(
    "factor",
    [
        lambda rates: 1 + 9 * (rates.age == 65),
        lambda rates: 1 + 9 * (rates.duration == 2),
        lambda rates: 1 + 9 * ((rates.age == 60) | (rates.age == 65)) * (rates.sex == "M"),
    ],
)
def test_spikes_of_other_kinds_are_found_and_mended(factor):
    rates = constant_rates({("well", "ill"): 0.01}, range(50, 80))
    rates = rates.expand_dims(sex=["F", "M"], duration=np.arange(8.0))
    rates = rates * factor(rates)
    _, mended = advised(expected_counts(rates), None, "far off")
    np.testing.assert_allclose(
        mended.rate.sel(ONSET).transpose(*rates.sel(ONSET).dims), rates.sel(ONSET), rtol=0.02
    )


def test_national_mortality_is_mended_and_stays_smooth():
    table = pd.read_csv(reference("denmark_register_counts")).rename(columns={"A": "age"})
    sums = table.groupby(["sex", "age"]).sum().to_xarray()
    events = sums["D.nD"].expand_dims(origin=["alive"], destination=["dead"])
    counts = xr.Dataset({"events": events, "exposure": sums["Y.nD"]})
    _, mended = advised(counts, None, "far off")
    assert mended.sizes["term"] < mended.sizes["age"] / 5
    assert (abs(np.log(mended.rate / mx.to_rates(counts)).sel(DEATH)) < np.log(2)).all()


def test_a_misfit_that_no_formula_mends_says_so():
    rates = constant_rates({("single", "married"): 0.1}, range(40))
    counts = expected_counts(rates.where(rates.age >= 18, 0), 1e5)
    with pytest.warns(UserWarning, match="No formula was found.*narrower range of ages"):
        mx.fit_rates(counts)
    adults = counts.sel(age=slice(18, None))
    assert_close(mx.fit_rates(adults).rate, mx.to_rates(adults), atol=1e-9)


@pytest.mark.parametrize("formula", ["1", "I(age >= 40)", "I(40 < age)"])
def test_a_formula_that_is_simple_on_purpose_does_not_warn(formula):
    counts = mx.read_counts(CASES / "counts_with_infant_deaths.csv")
    fit = mx.fit_rates(counts, formula)
    assert fit.expected.sum().item() == pytest.approx(counts.events.sum().item())


def test_stacked_strata_are_fitted_like_others():
    rates = invented_rates().expand_dims(region=["N", "S"]).stack(group=["region", "sex"])
    fit = mx.fit_rates(expected_counts(rates), "age + I(duration < 1)")
    assert_close(fit.rate.unstack(), rates.unstack(), atol=1e-9)


def test_one_rare_move_gets_a_constant_rate():
    counts = mx.read_counts(CASES / "one_rare_move.csv")
    fit, accepted = advised(counts, None, "'well' to 'dead' gets a constant rate, with 2 events")
    assert fit.rate.sel(origin="well", destination="dead").values == pytest.approx(2 / 1500)
    assert "spline" in fit.formula.sel(ONSET).item()
    xr.testing.assert_identical(fit, accepted)


def test_many_events_at_one_age_keep_the_terms_that_they_can_bear():
    counts = expected_counts(invented_rates())
    counts["events"].loc[ONSET] *= counts.age == 60
    with pytest.warns(UserWarning, match="far off"), pytest.warns(UserWarning, match="gets only"):
        fit = mx.fit_rates(counts)
    assert fit.formula.sel(ONSET) == "spline(np.log(duration), 2)"


@pytest.mark.parametrize("formula", [None, {("well", "ill"): "1"}])
def test_a_move_that_one_stratum_lacks_has_the_rate_0_there(formula):
    rates = constant_rates(LEVELS).expand_dims(sex=["F", "M"]).copy()
    rates.loc[{"sex": "M", **ONSET}] = 0
    with pytest.warns(UserWarning, match=r"no event from 'well' to 'ill' \(sex='M'\)"):
        fit = mx.fit_rates(expected_counts(rates), formula)
    assert_close(fit.rate, rates, atol=1e-9)
    assert not mx.draw(fit, 2).sel(sex="M", **ONSET).any()


def test_a_stratum_without_exposure_is_refused_or_fitted_with_the_others():
    level = xr.DataArray([1.0, 2.0, 4.0], {"size": [1, 2, 3]})
    rates = constant_rates(LEVELS) * level
    counts = expected_counts(rates).where(level != 2, 0)
    with pytest.raises(mx.InputError, match=r"no exposure .* \(size=2\).*Naming 'size'"):
        mx.fit_rates(counts)
    assert_close(mx.fit_rates(counts, "size").rate, rates, atol=1e-9)


@pytest.mark.parametrize("name", ["class", "np", "spline", "Q", "I", "age group", "it's", "Größe"])
def test_a_stratum_may_have_an_awkward_name(name):
    rates = invented_rates().rename(sex=name)
    given = f"age + I(duration < 1) + Q({name!r})"
    fit = mx.fit_rates(expected_counts(rates), {("well", "ill"): given})
    assert_close(fit.rate, rates, atol=1e-9)
    assert name not in fit.coefficient.dims


def test_names_that_a_formula_or_a_fit_cannot_hold_are_explained():
    counts = expected_counts(invented_rates())
    with pytest.raises(mx.InputError, match=r"Write 'class' as Q\('class'\)"):
        mx.fit_rates(counts.rename(sex="class"), "age + class")
    with pytest.raises(mx.InputError, match="Rename it"):
        mx.fit_rates(counts.rename(sex="term"))


def test_at_predicts_other_ages_durations_and_covariates():
    def true_rates(ages, durations, income):
        rates = constant_rates(LEVELS, ages)
        middle = rates.age + (ages[1] - ages[0]) / 2
        early = xr.DataArray(np.less(durations, 1), {"duration": durations})
        return rates * np.exp(0.05 * (middle - 60) + 0.7 * early - 0.3 * income)

    income = xr.DataArray([1.0, 2.0, 4.0], {"region": ["N", "S", "W"]})
    counts = expected_counts(true_rates(range(50, 70, 5), [0, 1, 3], income))
    counts = counts.assign_coords(income=income)
    formula = "age + I(duration < 1) + income"
    at = {"age": range(40, 100), "duration": [0, 0.5, 1], "income": [0, 3]}
    fit = mx.fit_rates(counts, formula, at=at)
    known = true_rates(at["age"], at["duration"], xr.DataArray([0, 3], {"income": [0, 3]}))
    assert_close(fit.rate, known, atol=1e-9)
    assert fit.age_end[-1] == 100
    plain = mx.fit_rates(counts, formula)
    xr.testing.assert_identical(fit.expected, plain.expected)
    assert mx.draw(fit, 2).sizes == {"draw": 2, **fit.rate.sizes}


def test_at_selects_levels_and_keeps_an_open_age():
    counts = expected_counts(invented_rates().assign_coords(age=[*map(str, range(50, 69)), "69+"]))
    fit = partial(mx.fit_rates, counts, "age + sex", overdispersed=False)
    whole = fit()
    part = fit(at={"sex": "M", "age": ["68", "69+"]})
    assert_close(part.rate, whole.rate.sel(sex=["M"], age=[68, 69]))
    assert part.age_end[-1] == np.inf
    closed = fit(at={"age": range(50, 70)})
    assert mx.markov(closed.rate.isel(duration=0)).duration[-1] == 20


def test_periods_are_fitted_at_their_midpoints():
    def true_rates(years, width):
        year = xr.DataArray(years, {"year": years})
        rates = constant_rates(LEVELS) * np.exp(-0.02 * (year + width / 2 - 2000))
        return rates.assign_coords(year_end=year + width)

    counts = expected_counts(true_rates([2000, 2005, 2010], 5))
    fit = mx.fit_rates(counts, "year", at={"year": [2020, 2021]})
    assert_close(fit.rate, true_rates([2020, 2021], 1), atol=1e-9)
    assert fit.year_end.values.tolist() == [2021, 2022]


@pytest.mark.parametrize(
    ("formula", "at", "message"),
    [
        ("age", {"sex": ["F"]}, "no formula names"),
        ("age", {"ages": [50]}, "Did you mean 'age'"),
        ("age", {"age": ["60-64", "70+"]}, "a gap in age"),
        ("age", {"duration": [1, 2]}, "rise from 0"),
        ("sex", {"sex": ["X"]}, "Unknown sex"),
        ("C(duration)", {"duration": [0, 2]}, "knows only the values in the data"),
        ("age", [50, 51], "Give a mapping"),
    ],
)
def test_bad_values_to_predict_at_are_named(formula, at, message):
    with pytest.raises(mx.InputError, match=message):
        mx.fit_rates(expected_counts(invented_rates()), formula, at=at)
