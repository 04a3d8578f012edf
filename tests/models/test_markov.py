import numpy as np
import pytest
import xarray as xr
from scipy.linalg import expm

import mslt_xr as mx
from tests.models.test_semi_markov import at_rows
from tests.support import assert_close, constant_rates, published, random_rates


def test_pallonis_probabilities():
    rows = published("palloni_probabilities").rename(columns={"age": "entry_age"})
    misprint = (
        (rows.entry_age == 2) & (rows.origin == "non_union") & (rows.destination == "married")
    )
    rows.loc[misprint, "probability"] = 0.0388
    P = mx.markov(mx.example("palloni"), method="linear").P.sel(duration=1)
    np.testing.assert_allclose(at_rows(P, rows), rows.probability, rtol=0, atol=1.5e-4)


def test_pallonis_survivors_and_expectancies():
    rows = published("palloni_survivors").rename(
        columns={"age": "duration", "state": "destination"}
    )
    table = mx.markov(mx.example("palloni"), method="linear", radix=1000).sel(entry_age=0)
    np.testing.assert_allclose(at_rows(table.l.sum("origin"), rows), rows.survivors, atol=1.5)
    np.testing.assert_allclose(table.e.mean("origin"), [4.0, 2.7, 8.3], atol=0.05)


@pytest.mark.parametrize("name", ["P", "e"])
def test_the_exponential_method_matches_msm(name):
    rows = published("palloni_exponential_msm")
    ours = at_rows(mx.markov(mx.example("palloni"))[name], rows)
    np.testing.assert_allclose(ours, rows[name], rtol=0, atol=1e-8)


@pytest.mark.parametrize("method", ["exponential", "linear"])
@pytest.mark.parametrize("absorbing", [1, 2])
def test_an_abridged_table_with_an_open_last_age(method, absorbing):
    rates = random_rates(4, ["<1", "1-4", "5-9", "10+"], None, 2, absorbing, scale=0.1)
    table = mx.markov(rates, method=method, radix=1)
    assert table.duration.values.tolist() == [0, 1, 4, 5, 9, 10]
    assert table.P.sel(entry_age=0, duration=[4, 9]).isnull().all()

    table = table.sel(entry_age=0).isel(destination=[0, 1])
    l, I = np.eye(2), np.eye(2)
    for values, age, h in zip(rates.values, [0, 1, 5, 10], [1, 4, 5, None], strict=True):
        G = values[:, :2] - np.diag(values.sum(1))
        np.testing.assert_allclose(table.l.sel(duration=age), l, atol=1e-13)
        if h is None:
            after = 0 * l
        elif method == "linear":
            after = l @ (I + h * G / 2) @ np.linalg.inv(I - h * G / 2)
        else:
            after = l @ expm(h * G)
        np.testing.assert_allclose(table.L.sel(duration=age), (after - l) @ np.linalg.inv(G))
        l = after
    assert_close(table.e, table.L.sum("duration"))


def test_rates_by_duration_are_refused():
    with pytest.raises(mx.InputError, match=r"varies by duration.*continuous_time"):
        mx.markov(random_rates())


MODELS = [mx.semi_markov, mx.markov, mx.duration_dependent]


@pytest.mark.parametrize("model", MODELS)
class TestHardCases:
    def test_all_zero_rates(self, model):
        table = model(random_rates() * 0).sel(entry_age=20)
        np.testing.assert_array_equal(table.P.isel(duration=-1), np.eye(3, 4))
        np.testing.assert_array_equal(table.e, 6 * np.eye(3, 4))

    def test_a_single_state_with_no_way_out(self, model):
        assert model(constant_rates({("a", "a"): 0})).e.sel(entry_age=0).item() == 10

    def test_a_single_age(self, model):
        rates = constant_rates({("alive", "dead"): 0.25}, [80])
        assert model(rates).P[0, 1, 0, 0] == pytest.approx(np.exp(-0.25), abs=1e-15)
        assert model(rates, open_ended=True).e.sum() == pytest.approx(4, abs=1e-13)

    def test_a_probability_of_one(self, model):
        table = model(constant_rates({("a", "b"): 1, ("b", "gone"): 1}, name="probability"))
        table = table.sel(entry_age=0, origin="a")
        np.testing.assert_array_equal(table.P[:3], np.eye(3))
        np.testing.assert_array_equal(table.e, [0.5, 1, 0])

    def test_an_open_last_age_with_no_way_out(self, model):
        rates = constant_rates({("a", "dead"): 0.1, ("b", "c"): 0.1, ("c", "b"): 0.1})
        rates = xr.concat([rates + 0.1 * (rates.destination == "dead"), rates], "sex")
        with pytest.raises(mx.InputError, match=r"no way from 'b' \(sex='M'\).*open_ended=False"):
            model(rates.assign_coords(sex=["F", "M"]), open_ended=True)

    def test_the_linear_method_refuses_a_rate_of_fifty(self, model):
        rates = constant_rates({("a", "b"): 50, ("b", "a"): 1})
        with pytest.raises(mx.InputError, match=r"from 'a' at age 0 sum to 50.*smaller step"):
            model(rates, method="linear")
        assert model(rates, method="linear", step=1 / 25).P.min() >= 0

    @pytest.mark.parametrize("rate", [50, 1e6])
    def test_a_very_high_rate(self, model, rate):
        table = model(constant_rates({("a", "b"): rate, ("a", "c"): rate / 4}))
        table = table.sel(entry_age=0, duration=1, origin="a")
        np.testing.assert_allclose(table.P, [np.exp(-1.25 * rate), 0.8, 0.2], rtol=1e-12)


def test_equal_exit_rates():
    table = mx.markov(constant_rates({("a", "b"): 0.3, ("b", "dead"): 0.3})).sel(entry_age=0)
    t = 0.3 * table.duration.values
    np.testing.assert_allclose(table.P[:, 0, 1], t * np.exp(-t), atol=1e-15)
    assert table.e[0, 1] == pytest.approx((1 - 4 * np.exp(-3)) / 0.3, abs=1e-13)


def test_fast_moves_both_ways():
    table = mx.markov(constant_rates({("a", "b"): 50, ("b", "a"): 30}), radix=1)
    table = table.sel(entry_age=0, origin="a")
    np.testing.assert_allclose(table.P[1], [3 / 8, 5 / 8], atol=1e-13)
    assert table.L[0, 0] == pytest.approx(3 / 8 + 5 / 8 / 80, abs=1e-13)
    assert table.m[1, 1] == pytest.approx(50 * (3 / 8 + 5 / 8 / 80), abs=1e-11)
