import numpy as np
import pytest

import mslt_xr as mx
from tests.models import literal
from tests.models.test_semi_markov import at_rows
from tests.support import assert_close, published, random_rates

METHODS = ["exponential", "linear"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("is_open", [False, True])
@pytest.mark.parametrize("preserve", [[], [(0, 1), (1, 0), (1, 2)]])
@pytest.mark.parametrize(
    "options",
    [{}, {"already": 2}, {"first_spell": "category"}, {"rates_by": "category"}],
    ids=str,
)
@pytest.mark.parametrize(("h", "durations"), [(1, 4), (5, 2), (1, 12)])
def test_the_dense_literal_matrix(method, is_open, preserve, options, h, durations):
    rates = random_rates(5, h * np.arange(9), h * np.arange(durations), 3, 2, scale=0.45 / h)
    ours = {key: value for key, value in options.items() if key != "already"}
    table = mx.duration_dependent(
        rates,
        method=method,
        open_ended=is_open,
        preserve=[(f"s{i}", f"s{j}") for i, j in preserve],
        time_in_state=h * options.get("already", 0),
        radix=1,
        **ours,
    )
    for entry in (0, 3, 8):
        for origin in range(3):
            values = rates.values[entry:]
            P, L, m = literal.wolf(values, h, method, origin, preserve, is_open, **options)
            cohort = table.isel(entry_age=entry, origin=origin)
            np.testing.assert_allclose(cohort.P[: len(P)], P, rtol=0, atol=1e-11)
            np.testing.assert_allclose(cohort.m[: len(m)], m, rtol=0, atol=1e-11)
            np.testing.assert_allclose(cohort.L[: len(L), :3], L, rtol=0, atol=1e-11)
            np.testing.assert_allclose(cohort.e[:3], L.sum(0), rtol=0, atol=1e-11)


@pytest.mark.parametrize("model", [mx.semi_markov, mx.duration_dependent])
@pytest.mark.parametrize("scale", [0, 1e-9, 0.05, 0.55, 3])
@pytest.mark.parametrize("durations", [1, 3, 40])
@pytest.mark.parametrize("options", [{}, {"time_in_state": 2, "entry_age": [30, 24]}], ids=str)
def test_e_alone_is_the_sum_of_the_tables_years(model, scale, durations, options):
    rates = random_rates(11, 45, durations, live=4, scale=scale, sex=2)
    options = {**options, "open_ended": scale > 0.01, "radix": 1}
    expected = model(rates, variables=["L"], **options).L.sum("duration")
    assert_close(model(rates, variables=["e"], **options).e, expected, 1e-12)


@pytest.mark.filterwarnings("error")
def test_the_clock_in_an_open_last_age():
    rates = mx.example("illness").drop_vars("age_end")
    options = {"variables": ["e"], "entry_age": [50, 79]}
    extended = mx.duration_dependent(rates.reindex(age=range(50, 900), method="ffill"), **options)
    options["open_ended"] = True
    assert_close(mx.duration_dependent(rates, open_clock="running", **options), extended, 1e-10)
    with pytest.warns(UserWarning, match='open_clock="running"'):
        default = mx.duration_dependent(rates, **options)
    assert_close(mx.duration_dependent(rates, open_clock="stopped", **options), default, 0)


def test_the_dense_literal_matrix_at_high_rates():
    rates = random_rates(6, 5, 3, scale=30) * [1, 1, 1, 0.01]
    table = mx.duration_dependent(rates, preserve=[("s0", "s1")], radix=1).isel(
        entry_age=0, origin=0
    )
    P, L, m = literal.wolf(rates.values, 1, "exponential", 0, [(0, 1)])
    for ours, expected in [(table.P, P), (table.L[:-1, :3], L), (table.m, m)]:
        np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("is_open", [False, True])
@pytest.mark.parametrize("preserve", [[], [("s0", "s1"), ("s1", "s0")]])
def test_rates_that_ignore_duration_give_the_markov_table(method, is_open, preserve):
    rates = random_rates(7, 12, None, sex=2)
    options = {"method": method, "open_ended": is_open, "radix": 1}
    table = mx.duration_dependent(
        rates.expand_dims(duration=range(5)), preserve=preserve, **options
    )
    for name, expected in mx.markov(rates, **options).items():
        assert_close(table[name], expected, 1e-11)


@pytest.mark.parametrize("method", METHODS)
def test_first_moves_are_the_semi_markov_tables(method):
    rates = random_rates(8)
    table = mx.duration_dependent(rates, method=method, preserve=[("s0", "s1"), ("s1", "s0")])
    assert_close(table, mx.semi_markov(rates, method=method, variables=["A", "a"]))


def test_from_probabilities_nobody_moves_twice():
    probabilities = random_rates(9, scale=0.3).rename("probability")
    expected = literal.backward_renewal(probabilities.values)
    np.testing.assert_allclose(mx.duration_dependent(probabilities).P, expected, atol=1e-13)


def test_a_select_table_and_rates_by_age_agree_where_age_does_not_matter():
    rates = random_rates(10, 1, 4).squeeze("age", drop=True).expand_dims(age=range(20, 28))
    assert_close(mx.duration_dependent(rates.rename(age="entry_age")), mx.duration_dependent(rates))


@pytest.mark.parametrize(
    ("model", "method", "bounds", "order"),
    [
        (mx.semi_markov, "exponential", [8.15e-3, 3.95e-3, 1.95e-3], 1),
        (mx.duration_dependent, "linear", [7.15e-3, 1.75e-3, 4.35e-4], 2),
        (mx.duration_dependent, "exponential", [1.25e-3, 2.95e-4, 7.35e-5], 2),
    ],
)
def test_errors_against_continuous_time(model, method, bounds, order):
    rows = published("illness_continuous")
    errors = []
    for step in (1, 1 / 2, 1 / 4):
        P = model(mx.example("illness"), method=method, step=step, entry_age=[50]).P
        errors.append(np.abs(at_rows(P, rows) - rows.P).max())
    assert np.all(np.array(errors) <= bounds)
    np.testing.assert_allclose(-np.diff(np.log2(errors)), order, atol=0.1)
