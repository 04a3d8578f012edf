"""What premiums and reserves need of rewards, and years by time in state."""

import numpy as np
import pytest
import xarray as xr

import mslt_xr as mx
from tests.support import assert_close, constant_rates, random_rates

MODELS = ["continuous_time", "duration_dependent", "semi_markov"]
every_model = pytest.mark.parametrize("model", MODELS)


@every_model
@pytest.mark.parametrize("paid", ["in advance", "in arrears"])
@pytest.mark.parametrize("per_year", [1, 4])
@pytest.mark.filterwarnings("ignore:The table ends at age")
def test_payments_at_dates_are_sums_over_p(model, paid, per_year):
    rates, weights = random_rates(1, 6, [0, 0.25, 1]), {"s0": 1, "s2": -3}
    options = {"paid": paid, "payments_per_year": per_year, "term": 3, "interest": 0.04}
    value = mx.rewards(rates, per_year=weights, model=model, entry_age=[20, 21.5, 24], **options)
    dates = (np.arange(3 * per_year) + (paid == "in arrears")) / per_year
    P = getattr(mx, model)(rates, entry_age=[20, 21.5, 24]).P.sel(duration=dates)
    expected = (P * 1.04**-P.duration).sum("duration", skipna=False) / per_year * [1, 0, -3, 0]
    assert_close(value[:2], expected[:2], 1e-6)
    assert value[2].isnull().all()


@every_model
@pytest.mark.filterwarnings("ignore:The table ends at age")
def test_a_term_and_an_end_age_cut_the_years(model):
    rates = random_rates(2)
    table = getattr(mx, model)(rates)
    by_term = table.L.sel(duration=[0, 1]).sum("duration", skipna=False) / 1e5
    assert_close(mx.rewards(rates, per_year=1, term=2, model=model), by_term, 1e-6)
    until = mx.rewards(rates, per_year=1, end_age=24, model=model)
    assert_close(until, mx.expectancy(table, end_age=24).fillna(0), 1e-6)


@pytest.mark.parametrize("model", ["continuous_time", "markov"])
@pytest.mark.parametrize("paid", ["in advance", "in arrears"])
@pytest.mark.parametrize("term", [None, 2, 30])
def test_annuities_that_run_into_an_open_age(model, paid, term):
    moves = {("well", "ill"): 0.2, ("well", "dead"): 0.1, ("ill", "dead"): 0.1}
    rates = constant_rates(moves, ["0-4", "5+"]).expand_dims(duration=[0, 0.5])
    options = {"paid": paid, "term": term, "interest": 0.05, "model": model}
    value = mx.rewards(rates, per_year=1, entry_age=[0, 4.5], **options).sum("destination")
    factor = np.exp(-0.1) / 1.05
    due = (1 - factor ** (term or np.inf)) / (1 - factor)
    np.testing.assert_allclose(value, due * (factor if paid == "in arrears" else 1), atol=1e-6)


def test_payments_at_dates_go_by_the_time_in_state_then():
    rates = constant_rates({("well", "ill"): 0.3, ("ill", "ill"): 0}, range(3))
    first_year = xr.DataArray([[1, 0]], {"state": ["ill"], "duration": [0, 1]})
    for paid, dates in [("in advance", 2), ("in arrears", 3)]:
        for model in MODELS:
            value = mx.rewards(rates, per_year=first_year, paid=paid, model=model)[0, :, 1]
            np.testing.assert_allclose(value, [-np.expm1(-0.3 * dates), 1], atol=1e-6)


@every_model
def test_times_in_state_and_interest_as_dimensions(model):
    rates = random_rates(3, sex=2)
    options = {"per_year": {"s1": 1}, "per_move": 2, "model": model}
    both = mx.rewards(rates, time_in_state=[0, 1, 7], interest=[0, 0.03], **options)
    assert both.dims == ("sex", "interest", "entry_age", "time_in_state", "origin", "destination")
    for time, interest in [(0, 0.03), (1, 0), (7, 0.03)]:
        one = mx.rewards(rates, time_in_state=time, interest=interest, **options)
        assert_close(both.sel(time_in_state=time, interest=interest), one, 1e-6)
    by_sex = xr.DataArray([0.03, 0], {"sex": ["sex1", "sex0"]})
    labelled = mx.rewards(rates, interest=by_sex, **options)
    assert_close(labelled, both.sel(time_in_state=0, interest=by_sex.sortby("sex")), 1e-6)


@pytest.mark.parametrize(
    ("kind", "model"),
    [("probability", "markov"), ("probability", "duration_dependent"), ("rate", "semi_markov")],
)
def test_a_benefit_limited_to_one_year_pays_one(kind, model):
    risk = 1 if kind == "probability" else 50
    rates = constant_rates({("well", "ill"): risk, ("ill", "ill"): 0}, range(6), kind)
    first_year = xr.DataArray([[1, 0]], {"state": ["ill"], "duration": [0, 1]})
    value = mx.rewards(rates, per_year=first_year, model=model).sel(entry_age=0, destination="ill")
    np.testing.assert_allclose(value, [1, 1])
    cohort = mx.cohort(rates, radix={"well": 1}, by_time_in_state=True, model=model)
    np.testing.assert_allclose(cohort["T"].sel(age=0, state="ill"), [1, 1, 1, 1, 1, 0.5, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"term": 7}, "ends at age 26"),
        ({"end_age": 30}, "ends at age 26"),
        ({"end_age": 20}, "after the entry age"),
        ({"term": 1.5}, "step=1/2"),
        ({"paid": "advance"}, "Did you mean 'in advance'"),
        ({"payments_per_year": 12}, "pass paid="),
        ({"interest": [0.03, 3]}, "Write 3% as 0.03"),
        ({"time_in_state": [1, 1]}, "list each once"),
    ],
)
def test_bad_contracts(options, message):
    with pytest.raises(mx.InputError, match=message):
        mx.rewards(random_rates(), per_year=1, **options)


def test_the_exact_model_takes_any_term_and_end_age():
    rates = constant_rates({("alive", "dead"): 0.1}, [0, 5])
    for option in ({"term": 2.25}, {"end_age": 2.25}):
        value = mx.rewards(rates, per_year=1, model="continuous_time", **option)
        assert value[0, 0, 0] == pytest.approx(-np.expm1(-0.225) / 0.1)
