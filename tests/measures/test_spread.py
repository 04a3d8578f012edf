import itertools

import numpy as np
import pytest

import mslt_xr as mx
from tests.support import assert_close, constant_rates, random_rates


def test_every_path_of_a_small_chain():
    probabilities = random_rates(1, 4, 3, live=2).rename("probability")
    q, expected = probabilities.values, np.zeros(9)
    for path in itertools.product(range(3), repeat=4):
        chance, state, clock, halves = 1.0, 0, 0, 0
        for age, target in enumerate(path):
            leaving = q[age, min(clock, 2), state] if state < 2 else np.zeros(3)
            chance *= 1 - leaving.sum() if target == state else leaving[target]
            halves += (state == 1) + (target == 1)
            state, clock = target, clock + 1 if target == state else 0
        expected[halves] += chance
    chances = mx.time_spent_distribution(probabilities, state="s1").sel(entry_age=20, origin="s0")
    np.testing.assert_allclose(chances, expected, atol=1e-14)
    years = np.arange(9) / 2
    moments = mx.time_spent(probabilities, state="s1").sel(entry_age=20, origin="s0")
    assert moments.variance == pytest.approx(expected @ years**2 - (expected @ years) ** 2)


@pytest.mark.parametrize("ages", [["0+"], ["<1", "1-4", "5-9", "10+"]])
def test_the_variance_in_continuous_time(ages):
    rates = constant_rates(
        {("well", "ill"): 0.2, ("well", "dead"): 0.1, ("ill", "dead"): 0.5}, ages
    )
    ill = mx.time_spent(rates, state="ill").sel(entry_age=0)
    np.testing.assert_allclose(ill.variance, [2 / 3 * 2 / 0.25 - (2 / 3 / 0.5) ** 2, 4])
    life = mx.time_spent(rates).sel(entry_age=0, origin="well")
    assert life.sd**2 == pytest.approx(1 / 0.09 + float(ill.variance[0]))


def test_the_distribution_approaches_the_exponential():
    rates = constant_rates({("alive", "dead"): 0.5}, ["0", "1+"])
    chances = mx.time_spent_distribution(rates, step=1 / 8)[0, 0]
    below = chances.cumsum("years").sel(years=[1, 2, 5])
    np.testing.assert_allclose(below, -np.expm1(-0.5 * below.years), atol=3e-3)


@pytest.mark.parametrize("model", ["semi_markov", "markov", "duration_dependent"])
@pytest.mark.parametrize("method", ["exponential", "linear"])
@pytest.mark.parametrize("is_open", [False, True])
def test_the_distribution_has_the_tables_mean(model, method, is_open):
    rates = random_rates(2, durations=None if model == "markov" else 3)
    rates.loc[{"destination": "dead0"}] += 0.3
    options = {"method": method, "open_ended": is_open}
    e = getattr(mx, model)(rates, **options).e.sel(destination=["s0", "s2"]).sum("destination")
    options |= {"model": model, "state": ["s0", "s2"]}
    chances, moments = mx.time_spent_distribution(rates, **options), mx.time_spent(rates, **options)
    np.testing.assert_allclose(chances.sum("years"), 1, atol=1e-12)
    assert_close((chances * chances.years).sum("years"), e, 1e-10)
    assert_close(moments.e, e)
    if not is_open and (method == "linear" or model == "semi_markov"):
        assert_close((chances * (chances.years - e) ** 2).sum("years"), moments.variance)
