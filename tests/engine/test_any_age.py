"""The exact model from any age and time in state, to any end, and at any reporting step."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mslt_xr as mx
from tests.engine import oracle
from tests.support import constant_rates, random_rates

EXACT = {"model": "continuous_time"}
TIGHT = {"tolerance": 1e-10}


def test_the_second_year_of_illness_from_an_odd_age():
    """The expected values are from a separate solver of the first spell's integral."""
    benefit = xr.DataArray([[0, 1]], {"state": ["ill"], "duration": [0, 1]})
    start = {"entry_age": 60.37, "time_in_state": 0.21}
    value = mx.rewards(mx.example("illness"), per_year=benefit, interest=0.03, **start, **EXACT)
    np.testing.assert_allclose(value.sum("destination")[0], [0.707893364, 5.146468889], atol=1e-7)


def years_by_the_first_spell(R, age, already, force):
    """Integrate along the first spell, with the oracle's worth E of entering a state."""
    ages, durations, live, states = R.shape
    no_moves, reward = np.zeros((live, live), bool), np.eye(live)
    squares = [
        [oracle.Square.of(own, no_moves, reward, np.zeros((states, live)), force) for own in row]
        for row in R
    ]
    W, E = np.zeros((durations, len(oracle.NODES) + 1, live, live)), {}
    for step in reversed(range(ages)):
        E[step], W = oracle.entering(squares[step][0], W), oracle.exact_step(squares[step], W)

    cuts = np.r_[age, np.arange(ages + 1), age - already + np.arange(durations)]
    cuts, worth = np.unique(cuts[(cuts >= age) & (cuts <= ages)]), np.zeros((live, live))
    for start, stop in zip(cuts[-2::-1], cuts[:0:-1], strict=True):
        middle = (start + stop) / 2
        step, square = int(middle), min(int(middle - age + already), durations - 1)
        worth = oracle.onward(squares[step][square], E[step], start - step, stop - step, worth)
    return worth


@pytest.mark.parametrize("seed", range(4))
def test_random_ages_and_durations_against_the_oracle(seed):
    random, rates = np.random.default_rng(seed), random_rates(seed, 4, 3, live=2, scale=0.8)
    ages, times = 20 + 4 * random.random(3), 2.5 * random.random(2)
    value = mx.rewards(
        rates, per_year=1, interest=0.05, entry_age=ages, time_in_state=times, **EXACT
    )
    for age, time in zip(ages, [*times, times[0]], strict=True):
        right = years_by_the_first_spell(rates.values, age - 20, time, np.log(1.05))
        ours = value.sel(entry_age=age, time_in_state=time)[:, :2]
        np.testing.assert_allclose(ours, right, rtol=0, atol=1e-6)


def in_tenths(rates):
    """Give the same rates in cells of a tenth of a year, on whose bounds the odd times then lie."""
    dim = "entry_age" if "entry_age" in rates.dims else "age"
    ages = rates[dim].values
    tenths = {dim: np.arange(ages[0] * 10, (2 * ages[-1] - ages[-2]) * 10) / 10}
    if "duration" in rates.dims:
        tenths["duration"] = np.arange(rates.duration.values[-1] * 10 + 1) / 10
    return rates.reindex(tenths, method="ffill")


KINDS = {
    "by duration": (random_rates(1, 4, 3, live=2, sex=2), {}),
    "by age alone": (random_rates(2, [20, 21, 22, 24], None, live=2), {}),
    "open": (random_rates(3, 3, 2, live=2), {"open_ended": True}),
    "preserved": (random_rates(4, 4, 2), {"preserve": [("s0", "s1")]}),
    "select": (random_rates(5, 4, 3, live=2).rename(age="entry_age"), {}),
    "one live state": (random_rates(6, 4, 3, live=1), {}),
}
START = {"entry_age": 21.3, "time_in_state": 0.6}
BENEFIT = xr.DataArray([[0.0, 2, 1], [1, 3, 0]], {"age": [0, 21.7], "duration": [0, 0.1, 1.3]})
CURVE = xr.DataArray([0.01, -0.02, 0.05], {"maturity": [0.4, 1, 2.5]})
MEASURES = {
    "ever": (mx.ever_reaching, {}),
    "spread": (mx.time_spent, {"state": "s0"}),
    "cohort": (mx.cohort, {"radix": {"s0": 1}, "step": 0.7}),
    "cohort by time": (mx.cohort, {"radix": 1, "step": 1, "by_time_in_state": True}),
    "split": (mx.split_by_entry, {"step": 1}),
    "term": (mx.rewards, {"per_year": 1, "per_move": 2, "term": 1.9, "interest": -0.02}),
    "end age": (mx.rewards, {"per_year": BENEFIT, "per_move": BENEFIT, "end_age": 23.6}),
    "curve": (mx.rewards, {"per_year": BENEFIT, "interest": CURVE}),
    "advance": (mx.rewards, {"per_year": BENEFIT, "paid": "in advance", "payments_per_year": 2}),
    "arrears": (mx.rewards, {"per_year": BENEFIT, "paid": "in arrears", "interest": 0.1}),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", MEASURES)
def test_a_measure_is_the_same_as_on_cells_that_meet_its_times(name, kind):
    (measure, given), (rates, options) = MEASURES[name], KINDS[kind]
    if options.get("open_ended") and name in ("cohort", "cohort by time", "split"):
        rates = rates.reindex(age=[20, 21, 22, 23], method="ffill")
    fine = in_tenths(rates)
    if options.get("open_ended"):  # both open at the same age
        fine = fine.sel(age=slice(None, rates.age[-1]))
    ours, right = (
        measure(own, **given, **options, **START, **EXACT, **TIGHT) for own in (rates, fine)
    )
    xr.testing.assert_allclose(ours, right, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("step", [None, 0.7])
def test_tables_from_several_odd_ages(kind, step):
    rates, options = KINDS[kind]
    fine = in_tenths(rates).sel(age=slice(None, 22)) if kind == "open" else in_tenths(rates)
    options = {"entry_age": [21.3, 20.9], "time_in_state": 0.6, "step": step, **options, **TIGHT}
    ours, right = (mx.continuous_time(own, radix=1, **options) for own in (rates, fine))
    xr.testing.assert_allclose(ours, right, atol=1e-8)
    xr.testing.assert_allclose(mx.length_of_stay(ours), mx.length_of_stay(right), atol=1e-8)
    xr.testing.assert_allclose(mx.expectancy(ours), ours.e, atol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_sensitivities_from_an_odd_age_against_a_difference(kind):
    rates, options = KINDS[kind]
    options = {**options, **START, **TIGHT}
    change = rates * np.random.default_rng(0).normal(size=rates.shape)
    up, down = (
        mx.continuous_time(rates + sign * 1e-5 * change, variables="e", **options)
        .e[..., 0, 0, :]
        .sum("destination")
        for sign in (1, -1)
    )
    slopes = mx.sensitivity(rates, origin="s0", **options, **EXACT)
    ours = (slopes * change).sum([dim for dim in slopes.dims if dim != "sex"])
    np.testing.assert_allclose(ours, (up - down) / 2e-5, atol=1e-7)


@pytest.mark.parametrize("kind", ["by duration", "open"])
def test_the_distribution_from_an_odd_age_has_the_mean(kind):
    rates, options = KINDS[kind]
    options = {
        **options,
        "entry_age": [20.371, 21.9],
        "time_in_state": 0.213,
        "state": "s0",
        **EXACT,
    }
    chances = mx.time_spent_distribution(rates, **options)
    np.testing.assert_allclose(chances.sum("years"), 1, atol=1e-6)
    np.testing.assert_allclose(
        chances.dot(chances.years), mx.time_spent(rates, **options).e, atol=1e-5
    )


def test_a_table_in_closed_form_at_any_times():
    rates = constant_rates({("alive", "dead"): 0.1})
    table = mx.continuous_time(rates, entry_age=np.pi, step=np.e / 3, radix=1)
    assert table.entry_age.item() == np.pi
    np.testing.assert_allclose(table.duration, [*np.arange(8) * np.e / 3, 10 - np.pi], atol=1e-8)
    np.testing.assert_allclose(table.P[0, :, 0, 0], np.exp(-0.1 * table.duration), atol=1e-12)

    by_default = mx.continuous_time(rates, entry_age=7.371)
    assert by_default.duration.values.tolist() == [0, 0.629, 1, 1.629, 2, 2.629]


def test_an_entry_age_within_the_open_interval():
    table = mx.continuous_time(
        constant_rates({("a", "dead"): 0.1}), entry_age=14.37, open_ended=True
    )
    assert table.e.sum().item() == pytest.approx(10)


def test_odd_ages_in_blocks_and_in_an_archive(tmp_path):
    rates = random_rates(1, 4, 3, sex=2)
    ages = list(20 + 4 * np.random.default_rng(0).random(9))
    for options in ({"entry_age": ages, "variables": "e"}, {"entry_age": ages[:2], "step": 0.37}):
        table = mx.continuous_time(rates, **options)
        lazy = mx.continuous_time(rates, chunks={"entry_age": 2, "sex": 1}, **options)
        xr.testing.assert_allclose(lazy.compute(), table, rtol=1e-12)
        mx.save(lazy, tmp_path / "table.nc")
        xr.testing.assert_allclose(mx.rebuild(tmp_path / "table.nc").compute(), table)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"step": 1e-6}, "At a step of 1e-06, there would be 30,000,000 steps"),
        ({"entry_age": 49.9}, "allows those from 50 to below 80"),
        ({"entry_age": 80}, "allows those from 50 to below 80"),
    ],
)
def test_times_that_cannot_be_met(options, words):
    with pytest.raises(mx.InputError, match=words):
        mx.continuous_time(mx.example("illness"), **options)


def test_pairs_of_ages_and_times_are_not_taken_for_a_grid():
    book = pd.DataFrame({"age": [55, 60], "spent": [0, 2]}).rename_axis("policy")
    for columns in (book, book.to_xarray()):
        pairs = {"entry_age": columns["age"], "time_in_state": columns["spent"]}
        with pytest.raises(mx.InputError, match=r"as pairs.*portfolio"):
            mx.rewards(mx.example("illness"), per_year=1, **pairs)
        grid = {name: own.values for name, own in pairs.items()}
        assert mx.rewards(mx.example("illness"), per_year=1, **grid, **EXACT).shape == (2, 2, 2, 3)
