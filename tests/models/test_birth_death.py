import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import mslt_xr as mx
from tests.support import constant_rates, random_rates


@pytest.fixture
def counts():
    rates = random_rates(1, [0, 2, 4, 6], None, live=2, scale=0.2)
    exposure = xr.DataArray(
        np.random.default_rng(1).uniform(500, 900, (4, 2)), dims=["age", "origin"]
    )
    return xr.Dataset({"events": rates * exposure, "exposure": exposure})


def observed_rates(counts):
    events, exposure = counts.events.values, counts.exposure.values
    return events.sum(1)[:, :2] / exposure, events.sum(2) / exposure


def test_equations_18_to_23(counts):
    table = mx.birth_death(counts, radix={"s0": 1000, "s1": 500})
    entering, leaving = observed_rates(counts)
    l = [1000, 500] * np.exp(np.cumsum([[0, 0], *(2 * (entering - leaving))], axis=0))
    L = l[:-1] + l[1:]
    np.testing.assert_allclose(table.l, l)
    np.testing.assert_allclose(table.L[:-1], L)
    np.testing.assert_allclose(table["T"][0], L.sum(0))
    deaths = (L * counts.events.values[..., 2] / counts.exposure.values).sum()
    assert table.drift[-1] == pytest.approx(l[-1].sum() + deaths - 1500)


def test_from_rates_lambda_uses_the_tables_own_person_years():
    rates = mx.example("belgium_1970")
    table = mx.birth_death(rates, radix={"never_married": 100_000}).isel(age=slice(-1))
    L = table.L.rename(state="origin")
    entries = (L * rates).sum("origin").isel(destination=slice(4)).values
    filled = table.l.values > 0
    np.testing.assert_allclose(table.entry_rate.values[filled], entries[filled] / L.values[filled])
    growth = np.exp(table.entry_rate - table.exit_rate).values[:-1]
    np.testing.assert_allclose(
        (table.l[:-1] * growth).values[filled[:-1]], table.l.values[1:][filled[:-1]]
    )


def test_from_rates_it_approaches_the_markov_table():
    rates = mx.example("palloni")
    expected = mx.markov(rates, radix=1000).l.sel(entry_age=0, duration=15).sum("origin")
    np.testing.assert_allclose(
        mx.birth_death(rates, radix=1000, step=1 / 16).l[-1], expected, atol=0.01
    )


def test_an_empty_state_starts_from_its_first_entrants():
    rates = constant_rates({("a", "b"): 0.1, ("b", "dead"): 0.5})
    table = mx.birth_death(rates, radix={"a": 1000}).sel(state="b")
    entrants = 0.1 * 500 * (1 + np.exp(-0.1))
    np.testing.assert_allclose(table.l[:2], [0, entrants / 1.25])
    np.testing.assert_allclose(table.founders[1:], entrants / 1.25)


def test_an_open_last_age(counts):
    rates = constant_rates({("a", "b"): 0.1, ("b", "dead"): 0.5}, ["80+"])
    np.testing.assert_allclose(mx.birth_death(rates, radix={"a": 1}).e[0], [10, 2])
    counts.events[-1, 0, 1] = 1e4
    with pytest.raises(mx.InputError, match="'s1' does not shrink"):
        mx.birth_death(counts, radix=1, open_ended=True)


def test_the_distribution_at_a_large_radix(counts):
    table = mx.birth_death(counts, radix=100_000).sel(age=[0, 8])
    chances = mx.survivor_distribution(table)
    entering, leaving = observed_rates(counts)
    mean = 100_000 * np.exp(2 * (entering - leaving).sum(0))
    np.testing.assert_allclose(chances.sum("survivors"), 1, atol=1e-11)
    np.testing.assert_allclose(chances @ chances.survivors, [[100_000] * 2, mean], rtol=1e-11)
    variance = (chances * (chances.survivors - table.l) ** 2).sum("survivors")
    np.testing.assert_allclose(variance, table.variance, rtol=1e-9)


def test_the_distribution_solves_the_forward_equations(counts):
    n = np.arange(200)
    chances = (n == 5).astype(float)
    for entering, leaving in zip(*(rate[:, 0] for rate in observed_rates(counts)), strict=True):
        change = (
            np.diag(-n * (entering + leaving))
            + np.diag(n[:-1] * entering, -1)
            + np.diag(n[1:] * leaving, 1)
        )
        chances = solve_ivp(
            lambda _, p, A: A @ p, (0, 2), chances, args=(change,), rtol=1e-11, atol=1e-13
        ).y[:, -1]
    table = mx.birth_death(counts, radix=5).sel(age=8, state="s0")
    np.testing.assert_allclose(mx.survivor_distribution(table, survivors=n), chances, atol=1e-10)


def test_a_fraction_of_a_founder_keeps_the_mean_and_variance():
    table = mx.birth_death(mx.example("belgium_1970"), radix={"never_married": 100_000})
    table = table.sel(age=25, state="widowed")
    assert table.founders < 0.5
    chances = mx.survivor_distribution(table)
    np.testing.assert_allclose(chances @ chances.survivors, table.l, rtol=1e-9)
    np.testing.assert_allclose(chances @ (chances.survivors - table.l) ** 2, table.variance)


@pytest.mark.parametrize("chunks", [None, "auto"])
def test_counts_unlike_the_tables_population_get_a_warning(chunks):
    rates = constant_rates({("a", "b"): 0.02, ("b", "dead"): 0.05}, range(15))
    exposure = xr.DataArray([2000, 100], coords={"origin": ["a", "b"]}).broadcast_like(rates.age)
    counts = xr.Dataset({"events": rates * exposure, "exposure": exposure})
    with pytest.warns(UserWarning, match=r"gains people.*to_rates.*markov"):
        table = mx.birth_death(counts, radix=1000, chunks=chunks).compute()
    assert table.e[0].sum() > 15
    own = mx.birth_death(mx.to_rates(counts), radix=1000)
    exact = mx.markov(counts).e.sel(entry_age=0).sum("destination").mean().item()
    assert own.e[0].sum().item() == pytest.approx(exact, rel=1e-3)


def test_drift_in_the_open_age_and_from_wide_steps():
    rates = constant_rates({("a", "b"): 0.02, ("b", "dead"): 0.5}, ["80+"])
    exposure = xr.DataArray([2000, 100], coords={"origin": ["a", "b"]}).broadcast_like(rates.age)
    with pytest.warns(UserWarning, match="gains people"):
        mx.birth_death(xr.Dataset({"events": rates * exposure, "exposure": exposure}), radix=1)
    fast = constant_rates({("a", "b"): 1.9, ("b", "dead"): 0.1})
    with pytest.warns(UserWarning, match="smaller step"):
        mx.birth_death(fast, radix={"a": 1000})
    assert abs(mx.birth_death(fast, radix={"a": 1000}, step=1 / 4).drift).max() < 50


def test_a_rate_of_fifty_is_refused():
    rates = constant_rates({("a", "b"): 50, ("b", "dead"): 0.1})
    with pytest.raises(mx.InputError, match=r"from 'a' at age 0 sum to 50.*smaller step"):
        mx.birth_death(rates, radix={"a": 1000})
