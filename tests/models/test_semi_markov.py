import numpy as np
import pytest
import xarray as xr

import mslt_xr as mx
from tests.models import literal
from tests.support import assert_close, constant_rates, published, random_rates

METHODS = ["exponential", "linear", "independent"]


def at_rows(array, rows):
    return array.sel({dim: xr.DataArray(rows[dim].to_numpy()) for dim in array.dims}).values


@pytest.fixture(scope="module")
def belgium():
    return mx.semi_markov(mx.example("belgium_1970"), method="independent")


@pytest.mark.parametrize("name", ["A", "a", "m"])
def test_rajultons_worked_example(belgium, name):
    rows = published("belgium_1970_worked_example").dropna(subset=name)
    np.testing.assert_allclose(at_rows(belgium[name], rows), rows[name], rtol=0, atol=2e-6)


def test_rajultons_third_renewal_density(belgium):
    m = belgium.m.sel(entry_age=20, duration=3, origin="widowed", destination="married")
    assert m == pytest.approx(0.081807, abs=2e-6)


def test_rajultons_state_probabilities(belgium):
    rows = published("belgium_1970_state_probabilities")
    np.testing.assert_allclose(at_rows(belgium.P, rows), rows.P, rtol=0, atol=0.002)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("live", "absorbing", "durations", "already"),
    [(3, 1, 4, 0), (2, 0, 13, 0), (5, 2, 3, 1), (1, 1, 1, 0), (3, 1, 4, 7)],
)
def test_backward_renewal_equation(method, live, absorbing, durations, already):
    rates = random_rates(live, 13, durations, live, absorbing, scale=0.15)
    table = mx.semi_markov(rates, method=method, time_in_state=already)
    expected = literal.backward_renewal(literal.one_step(rates.values, 1, method), already)
    np.testing.assert_allclose(table.P, expected, rtol=0, atol=1e-12)


def test_a_case_worked_by_hand():
    moves = {
        ("well", "ill"): 0.2,
        ("well", "dead"): 0.1,
        ("ill", "well"): 0.5,
        ("ill", "dead"): 0.3,
    }
    table = mx.semi_markov(constant_rates(moves, [0, 1], "probability"), radix=1000)
    table = table.sel(entry_age=0, origin="well")
    np.testing.assert_allclose(table.a, [[0, 0, 0], [0, 0.2, 0.1], [0, 0.14, 0.07]])
    np.testing.assert_allclose(table.A, [[0, 0, 0], [0, 0.2, 0.1], [0, 0.34, 0.17]])
    np.testing.assert_allclose(table.m, [[1, 0, 0], [0, 0.2, 0.1], [0.1, 0.14, 0.13]])
    np.testing.assert_allclose(table.l, [[1000, 0, 0], [700, 200, 100], [590, 180, 230]])
    np.testing.assert_allclose(table.L, [[850, 100, 0], [645, 190, 0], [np.nan] * 3])
    np.testing.assert_allclose(table.e, [1.495, 0.29, 0])


def test_a_step_repeats_the_rates_of_its_cell():
    rates = random_rates(1, [20, 21, 23], [0, 1.5]).assign_coords(age_end=("age", [21, 23, 24]))
    fine = rates.values[[0, 0, 1, 1, 1, 1, 2, 2]][:, [0, 0, 0, 1]]
    expected = literal.backward_renewal(literal.one_step(fine, 0.5, "exponential"))
    np.testing.assert_allclose(mx.semi_markov(rates).P, expected[[0, 2, 6]], rtol=0, atol=1e-12)


@pytest.mark.parametrize("already", [0, 2])
def test_a_select_table_equals_the_same_rates_by_attained_age(already):
    rates = random_rates(2, 7, 7)
    ages = np.minimum(np.arange(7)[:, None] + np.arange(7), 6)
    select = rates.copy(data=rates.values[ages, np.arange(7)]).rename(age="entry_age")
    expected = mx.semi_markov(rates, time_in_state=already, entry_age=rates.age[already:])
    assert_close(mx.semi_markov(select, time_in_state=already), expected)


@pytest.mark.filterwarnings("ignore:Ages run to")
def test_an_open_last_age_of_probabilities_repeats_its_step_with_running_clocks():
    short = random_rates(3, 3, 6, scale=0.3).rename("probability")
    long = short.isel(age=np.minimum(np.arange(900), 2)).assign_coords(age=20 + np.arange(900))
    expected = mx.semi_markov(long, variables=["e"], entry_age=[20, 21, 22]).e
    assert_close(mx.semi_markov(short, open_ended=True).e, expected, 1e-10)


def test_an_open_last_age_of_rates_approaches_the_closed_form():
    rates = random_rates(ages=1, durations=2, live=1).copy(data=[[[[0, 0.5]], [[0, 0.1]]]])
    e = mx.semi_markov(rates, open_ended=True).e.sum()
    assert e == pytest.approx(-np.expm1(-0.5) / 0.5 + np.exp(-0.5) / 0.1, abs=1e-12)
