import numpy as np
import pytest
import xarray as xr
from scipy.integrate import quad

import mslt_xr as mx
from tests.models.slow import continuous
from tests.support import assert_close, constant_rates, published, random_rates

TOLERANCES = [1e-6, 1e-10]


def first_cohort(table):
    return table.isel(entry_age=0)


def assert_within(table, expected, tolerance):
    P, m, L = expected
    np.testing.assert_allclose(table.P, P, rtol=0, atol=tolerance)
    np.testing.assert_allclose(table.m, m, rtol=0, atol=10 * tolerance)
    np.testing.assert_allclose(table.L[:-1], L[:-1], rtol=0, atol=10 * tolerance)
    np.testing.assert_allclose(table.e, L.sum(axis=0), rtol=0, atol=10 * tolerance)
    assert table.to_dataarray().min() >= 0


def test_the_illness_rates():
    table = mx.continuous_time(mx.example("illness")).sel(entry_age=50)
    truth = published("illness_continuous").set_index(["duration", "origin", "destination"])
    truth = truth.P.to_xarray()
    assert_close(table.P.sel(duration=truth.duration, destination=truth.destination), truth, 1e-6)
    expected = [[23.93066536, 2.16412891], [14.3126787, 10.67754353]]
    np.testing.assert_allclose(table.e[:, :2], expected, rtol=0, atol=1e-5)


def stiff_rates():
    rates = random_rates(3, 2, 2, live=2)
    rates[:, 0, 1, 0] = 50
    return rates


CASES = {
    "yearly": (random_rates(1, 5, 3), {}, {}),
    "five-year cells": (
        random_rates(2, [50, 55, 60, 65], [0, 5, 10]),
        {},
        {"cell_years": 5, "finest": 192},
    ),
    "a rate of 50": (stiff_rates(), {}, {"finest": 1440}),
    "preserve": (
        random_rates(4, 5, 3),
        {"preserve": [("s0", "s1"), ("s1", "s0"), ("s2", "s1")]},
        {"preserve": [(0, 1), (1, 0), (2, 1)]},
    ),
    "a time in state between bounds": (
        random_rates(5, 4, 3),
        {"time_in_state": 0.5},
        {"already": 0.5},
    ),
    "a select table": (random_rates(6, 4, 3).rename(age="entry_age"), {}, {"select": True}),
}


@pytest.mark.parametrize("name", CASES)
def test_against_a_slow_solver(name):
    rates, options, slow_options = CASES[name]
    expected = continuous(rates.values, **slow_options)
    for tolerance in TOLERANCES:
        table = mx.continuous_time(rates, tolerance=tolerance, radix=1, **options)
        assert_within(first_cohort(table), expected, tolerance)
        alone = mx.continuous_time(rates, tolerance=tolerance, variables="e", **options)
        assert_close(alone.e, table.e)


def test_clocks_run_in_an_open_age():
    rates = random_rates(7, 3, 3, live=2)
    rates.loc[{"destination": "dead0"}] += 0.8
    L = continuous(rates.values, ages=32, preserve=[(0, 1)], finest=96)[2]
    for tolerance in TOLERANCES:
        options = {"open_ended": True, "preserve": [("s0", "s1")], "tolerance": tolerance}
        table = first_cohort(mx.continuous_time(rates, radix=1, **options))
        np.testing.assert_allclose(table.e, L.sum(axis=0), rtol=0, atol=10 * tolerance)
        np.testing.assert_allclose(table.L[-1], L[2:].sum(axis=0), rtol=0, atol=10 * tolerance)


@pytest.mark.parametrize("tolerance", TOLERANCES)
@pytest.mark.parametrize("early", [0.5, 4, 50, 1000, 1e6])
def test_a_closed_form_however_stiff(early, tolerance):
    """People fall ill at 0.3, and leave at `early` in their first five years and at 0.2 after."""
    moves = {("well", "ill"): 0.3, ("ill", "gone"): 0.2}
    rates = constant_rates(moves, [0, 5, 10]).expand_dims(duration=[0, 5]).copy()
    rates.loc[{"duration": 0, "origin": "ill", "destination": "gone"}] = early
    table = first_cohort(mx.continuous_time(rates, tolerance=tolerance)).sel(origin="well")

    def ill(age):
        recent = 0.3 * (np.exp(-0.3 * age) - np.exp(-0.3 * max(age - 5, 0) - early * min(age, 5)))
        long_ago = max(age - 5, 0)
        longer = 3 * np.exp(-5 * early) * (np.exp(-0.2 * long_ago) - np.exp(-0.3 * long_ago))
        return recent / (early - 0.3) + longer

    expected = [ill(age) for age in (0, 5, 10, 15)]
    np.testing.assert_allclose(table.P.sel(destination="ill"), expected, rtol=0, atol=tolerance)
    points = [min(30 / early, 4), 5]
    years = quad(ill, 0, 15, points=points, epsabs=1e-13, epsrel=1e-13)[0]
    assert table.e.sel(destination="ill") == pytest.approx(years, abs=10 * tolerance)


@pytest.mark.parametrize("tolerance", TOLERANCES)
@pytest.mark.parametrize("scale", [0.4, 25, 2000])
def test_rates_that_ignore_duration_give_the_markov_table(scale, tolerance):
    rates = random_rates(8, [60, 65, 70, 75], None, live=2, scale=scale)
    rates.loc[{"destination": "dead0"}] = 0.05
    expected = mx.markov(rates, open_ended=True, radix=1)
    options = {"open_ended": True, "radix": 1, "tolerance": tolerance}
    table = mx.continuous_time(rates.expand_dims(duration=[0, 5]), **options)
    assert_close(table[["A", "a", "P"]], expected[["A", "a", "P"]], tolerance)
    assert_close(table.e, expected.e, 10 * tolerance)
    np.testing.assert_allclose(table.m, expected.m, rtol=10 * tolerance, atol=10 * tolerance)


def test_unequal_ages():
    rates = random_rates(9, ["<1", "1-4", "5-9", "10+"], None)
    assert_close(mx.continuous_time(rates), mx.markov(rates))
    by_duration = mx.continuous_time(rates.expand_dims(duration=[0, 0.5]))
    assert_close(by_duration.e, mx.markov(rates).e, 1e-5)


def test_first_moves_are_those_of_a_single_spell():
    rates = random_rates(10, 4, 3)
    table = mx.continuous_time(rates, preserve=[("s0", "s1")]).sel(entry_age=21)
    spell = rates.values[[1, 2, 3], [0, 1, 2]]
    exits = spell.sum(axis=-1, keepdims=True)
    a = np.exp(exits - exits.cumsum(axis=0)) * -np.expm1(-exits) * spell / exits
    np.testing.assert_allclose(table.a[1:4], a, atol=1e-14)
    np.testing.assert_allclose(table.A[1:4], a.cumsum(axis=0), atol=1e-14)


@pytest.mark.parametrize("is_open", [False, True])
@pytest.mark.parametrize("step", [0.25, 1.5, 2, 100])
def test_the_step_only_sets_where_results_are_reported(step, is_open):
    rates = random_rates(11, 7, [0, 0.5, 2])
    options = {"entry_age": 20, "open_ended": is_open, "tolerance": 1e-11, "radix": 1}
    fine = first_cohort(mx.continuous_time(rates, step=0.25, **options))
    table = first_cohort(mx.continuous_time(rates, step=step, **options))
    table = table.sel(duration=table.P.dropna("duration").duration)
    end = 6 if is_open else 7
    assert table.duration.values.tolist() == [*np.arange(0, end, step), end]
    assert_close(table[["A", "P"]], fine[["A", "P"]].sel(duration=table.duration), 1e-10)
    assert_close(table.e, fine.e, 1e-10)
    for name in ("a", "m"):
        so_far = fine[name].cumsum("duration").sel(duration=table.duration)
        assert_close(table[name].cumsum("duration"), so_far, 1e-10)
    assert_close(table.L.sum("duration"), fine.e, 1e-10)


def test_an_entry_age_within_a_cell_needs_no_step():
    rates = random_rates(12, [50, 55], [0, 5], scale=0.1)
    expected = mx.continuous_time(rates, step=0.5, entry_age=52.5).e
    assert_close(mx.continuous_time(rates, entry_age=52.5).e, expected, 1e-5)


def test_chunking_does_not_change_the_nodes():
    levels = xr.DataArray([0.05, 30, 1, 0.2, 6], dims="region")
    rates = levels * random_rates(13, 4, 3, live=2)
    whole = mx.continuous_time(rates, tolerance=1e-3)
    parts = mx.continuous_time(rates, tolerance=1e-3, chunks={"region": 2, "entry_age": 3})
    assert_close(parts.compute(), whole)


def test_it_is_saved_and_rebuilt(tmp_path):
    options = {"tolerance": 1e-4, "preserve": [("s0", "s1")], "step": 2}
    table = mx.continuous_time(random_rates(sex=2), **options)
    mx.save(table, tmp_path / "table.nc")
    xr.testing.assert_identical(mx.rebuild(tmp_path / "table.nc").compute(), table)


def test_probabilities_are_sent_to_to_rates():
    rates = random_rates(14, durations=None, scale=0.1)
    steps = mx.markov(rates).P.sel(duration=1, drop=True).drop_vars("age").rename(entry_age="age")
    probabilities = mx.as_schedule(steps, kind="probability")
    with pytest.raises(mx.InputError, match="to_rates"):
        mx.continuous_time(probabilities)
    assert_close(mx.continuous_time(mx.to_rates(probabilities)).e, mx.markov(rates).e, 1e-10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 1e-15}, "from 1e-12"),
        ({"tolerance": "small"}, "tolerance is 'small'"),
        ({"time_in_state": -1}, "0 or more"),
        ({"entry_age": 19}, "Unknown entry age 19"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(mx.InputError, match=message):
        mx.continuous_time(random_rates(), **options)
