import dask
import numpy as np
import pytest
import xarray as xr
from scipy.optimize import minimize

import mslt_xr as mx
from tests.support import assert_close, published

METHODS = ["three_point", "least_squares"]


def hernes(a, b, k, durations=range(1, 25)):
    """The paper's equation 18, with t = 0 at the first duration."""
    duration = xr.DataArray(np.array(durations, float), dims="duration")
    duration = duration.assign_coords(duration=duration)
    return 1 / (1 + 1 / (k * a ** (b ** (duration - durations[0]))))


def along(**labels):
    ((dim, values),) = labels.items()
    return xr.DataArray(list(values.values()), {dim: list(values)}, dim)


def printed():
    index = ["entry_age", "duration", "origin", "destination"]
    return published("hernes_observed").set_index(index).A.to_xarray()


def never_computes():
    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    return dask.config.set(scheduler=refuse)


@pytest.fixture(scope="module")
def belgium():
    return mx.semi_markov(mx.example("belgium_1970"), method="independent")


def test_the_published_series_give_the_published_parameters():
    expected = published("hernes_parameters").set_index(["entry_age", "origin", "destination"])
    fit = mx.fit_hernes(printed())
    ours = fit[list(expected)].to_dataframe().loc[expected.index]
    assert len(ours) == 20 == (fit.reason == "").sum()
    np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-6)
    # Table 8 prints these fitted values for first marriage from age 25.
    curve = fit.fitted.sel(entry_age=25, origin="never_married", destination="married")
    np.testing.assert_allclose(curve.sel(duration=[1, 2, 24]), [0.309, 0.385, 0.767], atol=5e-4)


def test_least_squares_finds_the_minimum_that_a_simplex_finds():
    A = printed()
    fit = mx.fit_hernes(A, method="least_squares")
    assert (fit.rmse < mx.fit_hernes(A).rmse).sum() == 20
    cell = {"entry_age": 30, "origin": "divorced", "destination": "married"}
    y, t = A.sel(cell).values, np.arange(24)
    best = minimize(
        lambda p: np.mean((1 / (1 + 1 / (p[2] * abs(p[0]) ** p[1] ** t)) - y) ** 2),
        [0.04, 0.88, 6.8],
        method="Nelder-Mead",
        options={"xatol": 1e-9, "fatol": 1e-16},
    )
    np.testing.assert_allclose([fit[name].sel(cell) for name in "abk"], best.x, rtol=1e-5)
    assert fit.rmse.sel(cell) == pytest.approx(best.fun**0.5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("durations", [range(1, 24), range(5, 35, 5), np.arange(1, 61) / 12])
def test_known_parameters_are_recovered_in_years_whatever_the_step(method, durations):
    k = along(move={"rare": 1e-5, "usual": 0.7, "nearly all": 40})
    A = hernes(0.02, 0.85, k, durations)
    fit = mx.fit_hernes(A.isel(duration=slice(None, None, -1)), method=method)
    np.testing.assert_allclose([fit.a / 0.02, fit.b / 0.85, fit.k / k], 1, rtol=1e-7)
    np.testing.assert_allclose(fit.ability, np.log(0.02) * np.log(0.85))
    assert_close(fit.fitted, A, 1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_the_curve_starts_at_the_first_value_above_zero_and_skips_missing_cells(method):
    A = hernes(0.1, 0.8, 2, range(4, 16)).reindex(duration=np.arange(20.0))
    A[:4] = 0
    fit = mx.fit_hernes(A, method=method)
    np.testing.assert_allclose([fit.a, fit.b, fit.k, fit.start], [0.1, 0.8, 2, 4])
    assert_close(fit.fitted, A, 1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_a_bad_series_has_a_reason_and_spares_the_rest(method):
    good = hernes(0.1, 0.8, 2, range(1, 10))
    series = {
        "": good,
        "no observations": good * np.nan,
        "the move never happens": good * 0,
        "a value is not between 0 and 1": good * 100,
        "fewer than 3 observations above 0": good.where(good.duration < 3),
        "the series does not rise": 1 - good,
        "the odds do not level off": hernes(2, 1.1, 0.01, range(1, 10)),
        "the data do not fix the parameters": good * 0 + 0.5 - 0.25 * (good.duration == 1),
    }
    fit = mx.fit_hernes(xr.concat(list(series.values()), "case"), method=method)
    assert fit.reason.values.tolist() == list(series)
    assert fit.a[0] == pytest.approx(0.1)
    rest = fit.drop_vars(["reason", "observed"]).isel(case=slice(1, None))
    assert rest.to_dataarray().isnull().all()


def test_only_least_squares_takes_unequal_spacing_or_certainty():
    A = hernes(0.1, 0.8, 2, [1, 5, 10, 15, 20, 25])
    assert "unequal" in mx.fit_hernes(A).reason.item()
    assert mx.fit_hernes(A, method="least_squares").b == pytest.approx(0.8)
    A = hernes(1e-4, 0.8, 5e3).round(3)
    assert "infinity" in mx.fit_hernes(A).reason.item()
    assert mx.fit_hernes(A, method="least_squares").rmse < 5e-4


def covariates():
    """Invented series in which region and sex act on a, and sex on k."""
    region = along(region={"Brussels": 0, "Wallonia": -0.5, "Flanders": 0.3})
    male = along(sex={"F": 0, "M": 1})
    b = along(year={1970: 0.8, 1981: 0.9})
    return hernes(np.exp(-3 + region - 0.7 * male), b, np.exp(1 + 0.2 * male))


@pytest.mark.parametrize("method", METHODS)
def test_covariate_effects_are_recovered(method):
    A = covariates()
    fit = mx.fit_hernes(A, method=method, formula={"a": "region + sex", "k": "sex"})
    assert fit.coefficient.dims == ("year", "parameter", "term")
    assert fit.term.values.tolist() == [
        "Intercept",
        "region[T.Wallonia]",
        "region[T.Flanders]",
        "sex[T.M]",
    ]
    nan = np.nan
    expected = [[-3, -0.5, 0.3, -0.7], [np.log(0.9), nan, nan, nan], [1, nan, nan, 0.2]]
    np.testing.assert_allclose(fit.coefficient.sel(year=1981), expected, atol=1e-8)
    assert_close(fit.fitted, A, 1e-9)


def test_covariate_effects_are_recovered_from_a_sample():
    A = covariates().sel(year=1970).transpose(..., "duration")
    shares = np.diff(A, prepend=0, append=1)
    sample = np.random.default_rng(1).multinomial(200_000, shares).cumsum(-1)[..., :-1] / 200_000
    formula = {"a": "region + sex", "k": "sex"}
    fit = mx.fit_hernes(A.copy(data=sample), method="least_squares", formula=formula)
    np.testing.assert_allclose(fit.coefficient.sel(parameter="a"), [-3, -0.5, 0.3, -0.7], atol=0.03)


def test_a_formula_in_entry_age_gives_short_series_a_curve():
    age = along(entry_age={x: x for x in range(20, 30)})
    A = hernes(np.exp(-4 + 0.05 * age), 0.8, np.exp(5 - 0.15 * age), range(1, 11))
    fit = mx.fit_hernes(A.where(age + A.duration <= 30), method=METHODS[1], formula="entry_age")
    assert_close(fit.k, np.exp(5 - 0.15 * age), 1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_an_absent_level_never_changes_what_a_coefficient_means(method):
    A = covariates().sel(year=1970, sex="F")
    fit = mx.fit_hernes(A.where(A.region != "Wallonia"), method=method, formula="region")
    np.testing.assert_allclose(fit.coefficient.sel(parameter="a"), [-3, np.nan, 0.3])
    fit = mx.fit_hernes(A.where(A.region != "Brussels"), method=method, formula="region")
    assert fit.coefficient.isnull().all()
    assert "tell the terms apart" in fit.reason.sel(region="Flanders").item()


@pytest.mark.parametrize("formula", [None, "region + sex"])
def test_lazy_input_stays_lazy(formula):
    A = covariates()
    with never_computes():
        lazy = mx.fit_hernes(A.chunk(region=1, year=1, duration=5), formula=formula)
    xr.testing.assert_allclose(lazy.compute(), mx.fit_hernes(A, formula=formula))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda A: A.to_series(), {}, "to_xarray"),
        (lambda A: A.sel(duration=3), {}, "dimension 'duration'"),
        (lambda A: A.isel(duration=[0, 0, 1]), {}, "each once"),
        (lambda A: A.rename(sex="k"), {}, "name of a result"),
        (lambda A: A, {"method": "least_square"}, "Did you mean"),
        (lambda A: A, {"formula": {"c": "sex"}}, "Unknown parameter 'c'"),
        (lambda A: A, {"formula": "gender"}, "It can name"),
        (lambda A: A, {"formula": "year + C(year)"}, "combination"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(mx.InputError, match=message):
        mx.fit_hernes(change(covariates()), **options)


@pytest.mark.parametrize("model", [mx.semi_markov, mx.duration_dependent])
@pytest.mark.parametrize("method", METHODS)
def test_the_schedule_gives_a_table_with_the_curves_as_first_passages(belgium, model, method):
    fit = mx.fit_hernes(belgium.A, method=method)
    table = model(mx.hernes_schedule(fit, unfitted="observed"))
    assert_close(table.A, fit.fitted.fillna(belgium.A))


def test_a_schedule_with_no_curves_gives_the_table_back(belgium):
    fit = mx.fit_hernes(belgium)
    fit["reason"] = fit.reason.where(fit.reason != "", "set aside")
    assert_close(mx.semi_markov(mx.hernes_schedule(fit, unfitted="observed")), belgium)


def select_table(k, durations=range(1, 7), ages=(20, 25)):
    moves = hernes(0.1, 0.8, along(destination=k), durations)
    return moves.expand_dims(entry_age=list(ages), origin=["single"])


def test_probabilities_are_conditional_on_no_move_and_extend_the_curves():
    k = {"married": 1.0, "dead": 0.1}
    schedule = mx.hernes_schedule(mx.fit_hernes(select_table(k)))
    # A(1) is 1/11 and 1/101; the odds of marriage at duration 2 are 0.1 ** 0.8.
    second = (1 / (1 + 0.1**-0.8) - 1 / 11) / (1 - 1 / 11 - 1 / 101)
    first_two = schedule.sel(entry_age=20, origin="single", destination="married")[:2]
    np.testing.assert_allclose(first_two, [1 / 11, second])
    A = mx.semi_markov(schedule).A.sel(duration=range(1, 11), destination=list(k))
    assert_close(A, select_table(k, range(1, 11)))


def test_monthly_curves_keep_their_wait():
    months = np.arange(1, 25) / 12
    A = select_table({"married": 1.0}, months[3:], [20, 21]).reindex(duration=months, fill_value=0)
    table = mx.semi_markov(mx.hernes_schedule(mx.fit_hernes(A)))
    assert_close(table.A.sel(duration=months, destination=["married"]), A)


def test_a_lazy_fit_gives_a_lazy_schedule():
    rates = mx.example("belgium_1970") * along(region={"North": 1.0, "South": 0.8})
    A = mx.semi_markov(rates, variables=["A"]).A
    with never_computes():
        fit = mx.fit_hernes(A.chunk(region=1, entry_age=10))
        lazy = mx.hernes_schedule(fit, unfitted="observed")
        refused = mx.hernes_schedule(fit)
    eager = mx.hernes_schedule(mx.fit_hernes(A), unfitted="observed")
    xr.testing.assert_identical(lazy.compute(), eager)
    with pytest.raises(mx.InputError, match=r"no curve .*region="):
        refused.compute()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda fit: fit, "no curve from 'never_married' to .* at entry age .*observed"),
        (lambda fit: fit.drop_sel(destination="dead"), "lost the state 'dead'"),
        (lambda fit: fit.sel(entry_age=20), "'entry_age' dimension"),
        (lambda fit: fit.sel(duration=[0, 1, 5]), "equal steps"),
        (lambda fit: fit.sel(duration=[0, 5, 10]), "whole steps of 5"),
        (lambda fit: fit.fitted, "whole Dataset"),
    ],
)
def test_no_real_move_is_lost_from_a_schedule(belgium, change, message):
    with pytest.raises(mx.InputError, match=message):
        mx.hernes_schedule(change(mx.fit_hernes(belgium)))


def test_curves_that_cannot_be_a_schedule_are_refused():
    with pytest.raises(mx.InputError, match=r"from 'single' at entry age 20 .* sum to 1\."):
        mx.hernes_schedule(mx.fit_hernes(select_table({"married": 4.0, "dead": 4.0})))
    A = select_table({"married": 1.0})
    with pytest.raises(mx.InputError, match=r"entry age 25, .* missing or falls at duration 1"):
        mx.hernes_schedule(mx.fit_hernes(A.where(A.entry_age == 20)), unfitted="observed")
    with pytest.raises(mx.InputError, match=r"entry age 20, .* missing or falls at duration 7"):
        mx.hernes_schedule(mx.fit_hernes(A.where(A.entry_age == 25, 0)))
    with pytest.raises(mx.InputError, match="staying is not a move"):
        mx.hernes_schedule(mx.fit_hernes(select_table({"single": 0.1, "married": 1.0})))
