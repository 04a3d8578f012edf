"""Willekens and Rogers' (1978) two regions of Yugoslavia."""

import numpy as np
import pandas as pd
import pytest

import mslt_xr as mx
from tests.support import reference

ROGERS = {"model": "markov", "method": "linear"}


@pytest.fixture(scope="module")
def inputs():
    path = reference("yugoslavia_1961_population")
    rates = mx.read_counts(reference("yugoslavia_1961_counts"))
    return rates, mx.read_population(path), mx.read_fertility(path)


@pytest.mark.parametrize(("name", "error"), [("computed", 1e-3), ("printed", 0.5)])
def test_the_projection(inputs, name, error):
    rates, people, fertility = inputs
    expected = pd.read_csv(reference(f"yugoslavia_projection_{name}"))
    expected = expected[expected.age < 85] if name == "printed" else expected
    ours = mx.project(rates, people, fertility=fertility, start=1961, end=2001, **ROGERS)
    cells = list(zip(expected.year, expected.age, expected.region, strict=True))
    actual = ours.population.to_series().loc[cells]
    np.testing.assert_allclose(actual, expected.iloc[:, -1], rtol=0, atol=error)


def test_the_stable_population(inputs):
    rates, _, fertility = inputs
    stable = mx.stable_population(rates, fertility, **ROGERS)
    assert np.exp(5 * stable.growth_rate) == pytest.approx(1.0309669, abs=5e-8)
    assert stable.net_reproduction == pytest.approx(1.180784, abs=5e-7)
    assert stable.share.sel(state="Slovenia").sum() == pytest.approx(0.0557937, abs=5e-8)
    exact = mx.stable_population(rates, fertility)
    assert exact.growth_rate == pytest.approx(stable.growth_rate.item(), rel=0.02)
    np.testing.assert_allclose(
        exact.reproductive_value[1:6], stable.reproductive_value[1:6], rtol=0.02
    )
