import numpy as np
import pytest
import xarray as xr

import mslt_xr as mx
from tests.support import assert_close, constant_rates, random_rates

FORCE = np.log(1.03)


@pytest.mark.parametrize("model", ["semi_markov", "markov", "duration_dependent"])
@pytest.mark.parametrize("method", ["exponential", "linear"])
@pytest.mark.parametrize("is_open", [False, True])
def test_a_weight_of_one_gives_e_and_an_amount_of_one_counts_moves(model, method, is_open):
    rates = random_rates(1, durations=None if model == "markov" else 3, sex=2)
    options = {"method": method, "open_ended": is_open}
    table = getattr(mx, model)(rates, **options)
    assert_close(mx.rewards(rates, per_year=1, model=model, **options), table.e)
    moves = mx.rewards(rates, per_move=1, model=model, **options)
    if is_open:
        np.testing.assert_allclose(moves.sel(destination="dead0"), 1)
    else:
        assert_close(moves, mx.visits(table).max("duration"))


@pytest.mark.parametrize("term", [10, np.inf])
def test_annuities_and_insurances_under_constant_rates(term):
    rates = constant_rates({("well", "ill"): 0.05, ("well", "dead"): 0.01, ("ill", "dead"): 0.2})
    options = {"interest": 0.03, "open_ended": term == np.inf, "entry_age": 0}

    def annuity(rate):
        return -np.expm1(-(rate + FORCE) * term) / (rate + FORCE)

    well, ill = annuity(0.06), 0.05 / (0.2 - 0.06) * (annuity(0.06) - annuity(0.2))
    value = mx.rewards(rates, per_year={"well": -1, "ill": 12}, **options)[0, 0]
    np.testing.assert_allclose(value, [-well, 12 * ill, 0], atol=1e-12)
    value = mx.rewards(rates, per_move={("ill", "dead"): 100, ("well", "ill"): 5}, **options)[0, 0]
    np.testing.assert_allclose(value, [0, 5 * 0.05 * well, 100 * 0.2 * ill], atol=1e-11)


def test_discounting_from_probabilities():
    probabilities = constant_rates({("alive", "dead"): 0.1}, ["0+"], "probability")
    value = mx.rewards(probabilities, per_year=1, per_move=1, interest=0.05)[0, 0]
    due = 1 / (1 - 0.9 / 1.05)
    np.testing.assert_allclose(value, [due - 0.5, 0.1 / 1.05 * due])


@pytest.mark.parametrize(("model", "atol"), [("markov", 2e-4), ("semi_markov", 2e-2)])
def test_a_benefit_with_a_waiting_period(model, atol):
    rates = constant_rates(
        {("well", "ill"): 0.1, ("ill", "dead"): 0.3}, [*map(str, range(40)), "40+"]
    )
    benefit = xr.DataArray([[0, 1]], coords={"state": ["ill"], "duration": [0, 0.5]})
    value = mx.rewards(rates, per_year=benefit, interest=0.03, model=model, step=1 / 48)
    from_ill = np.exp(-(0.3 + FORCE) / 2) / (0.3 + FORCE)
    expected = [0.1 / (0.1 + FORCE) * from_ill, from_ill]
    np.testing.assert_allclose(value.sel(entry_age=0, destination="ill"), expected, atol=atol)


@pytest.mark.filterwarnings("ignore:The default model")
def test_weights_by_age_and_by_a_stratum_of_their_own():
    rates = random_rates(2)
    weights = xr.DataArray([[0, 1], [0, 2]], coords={"plan": ["low", "high"], "age": [0, 23]})
    value = mx.rewards(rates, per_year=weights).sel(entry_age=[20, 21])
    years = mx.expectancy(mx.duration_dependent(rates), start_age=23).sel(entry_age=[20, 21])
    assert_close(value, years * weights.sel(age=23, drop=True))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "nothing to value"),
        ({"per_year": {"s9": 1}}, "Unknown state in per_year: 's9'"),
        ({"per_year": {"s0": np.nan}}, r"per_year \(origin='s0'\) is nan"),
        ({"per_year": 1, "interest": 3}, "Write 3% as 0.03"),
        ({"per_year": 1, "stepp": 1}, "Did you mean 'step'"),
        ({"per_year": xr.DataArray([1], coords={"age": [22]})}, "starts at age 22"),
        ({"per_year": xr.DataArray([1], coords={"age": ["20-22"]})}, "ends at age 23"),
        ({"per_year": xr.DataArray([1, 2], coords={"age": [0, 22.5]})}, "within a step"),
        ({"per_year": xr.DataArray([0, 1], coords={"duration": [0, 0.5]})}, "step=1/2"),
        (
            {"per_year": xr.DataArray([0, 1], coords={"duration": [0, 1]}), "open_ended": True},
            "stops the clock",
        ),
    ],
)
def test_bad_weights(options, message):
    with pytest.raises(mx.InputError, match=message):
        mx.rewards(random_rates(), **options)


@pytest.mark.filterwarnings("ignore:The default model")
def test_one_selected_state_stays_that_state():
    rates, weights = random_rates(), xr.DataArray([1, 2], coords={"state": ["s0", "s1"]})
    expected = mx.rewards(rates, per_year={"s1": 2}, preserve=None)
    assert_close(mx.rewards(rates, per_year=weights.sel(state="s1")), expected)
    assert mx.cohort(rates, radix=weights.sel(state="s1")).l[0].values.tolist() == [0, 2, 0]
    assert_close(mx.time_spent(rates, state=weights.state[1]).e, expected[..., 1] / 2)


def test_keys_of_mixed_length_are_refused():
    with pytest.raises(mx.InputError, match="keys of one length"):
        mx.cohort(random_rates(), radix={("s0", 2): 30, "s1": 950})


def test_a_radix_by_one_level_of_stacked_strata():
    rates = random_rates(sex=2, region=2).stack(group=["sex", "region"])
    radix = xr.DataArray([5, 7], coords={"sex": ["sex1", "sex0"]})
    assert mx.semi_markov(rates, radix=radix).l.values[:, 0, 0, 0, 0].tolist() == [7, 7, 5, 5]
