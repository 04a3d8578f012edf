"""The figures of the checks of fit, on cases worked by hand."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mslt_xr as mx
from tests.plot.gallery import AWKWARD
from tests.plot.layout import assert_legible
from tests.support import constant_rates

CELLS = {"sex": ["f", "m"], "age": [60, 70], "origin": [AWKWARD[2]], "destination": [AWKWARD[1]]}
DEATHS = xr.DataArray(np.reshape([10, 30, 30, 50], (2, 2, 1, 1)), CELLS)
COUNTS = xr.Dataset({"events": DEATHS, "exposure": 1000})


@pytest.fixture(scope="module")
def fit():
    return mx.fit_rates(COUNTS, "sex")


def test_rate_ratios_leave_out_the_baseline(fit):
    ax = mx.plot.check(fit)
    reach = np.exp(1.959964 * np.sqrt(1 / 40 + 1 / 80))
    whisker, point, _ = ax.lines
    assert_allclose([*whisker.get_xdata(), *point.get_xdata()], [2 / reach, 2 * reach, 2], 1e-6)
    assert [text.get_text() for text in ax.texts] == ["2.00 (1.37 to 2.92)"]
    assert_legible(ax.figure)


def test_a_fit_without_ratios_points_to_its_rates():
    constant = mx.fit_rates(COUNTS.sum("sex"), "1")
    with pytest.raises(mx.InputError, match=r"mx\.plot\.rates\(fit\)"):
        mx.plot.check(constant)
    assert_allclose(mx.plot.rates(constant).lines[0].get_ydata(), 120 / 2000)


def test_a_comparison_shows_the_added_terms_under_its_conclusion(fit):
    test = mx.compare_fits(fit, mx.fit_rates(COUNTS, "sex + age"))
    ax = mx.plot.check(test)
    assert_allclose(ax.lines[1].get_xdata(), [2**0.1])
    assert ax.get_title().split() == test.attrs["conclusion"].split()
    assert_legible(ax.figure)
    ax = mx.plot.check(test.isel(added=[]))
    assert_allclose(ax.lines[1].get_xdata(), 2 * (40 * np.log(40 / 60) + 80 * np.log(80 / 60)))
    assert_legible(ax.figure)


def test_observed_numbers_are_points_and_expected_ones_a_line(fit):
    ax = mx.plot.check(mx.observed_expected(fit, by=["age", "sex"]), group="sex")
    assert_allclose(
        [line.get_ydata() for line in ax.lines], [[20, 20], [10, 30], [40, 40], [30, 50]]
    )
    assert_legible(ax.figure)
    ax = mx.plot.check(mx.observed_expected(fit, by="sex"))
    assert [text.get_text()[:4] for text in ax.texts] == ["1.00", "1.00"]


def test_a_model_is_drawn_over_the_aalen_johansen_estimate():
    lives = pd.DataFrame({"id": range(4), "origin": "alive", "start_age": 0.0})
    lives = lives.assign(end_age=[1.0, 2, 3, 4], destination=["dead", "dead", None, None])
    estimate = mx.aalen_johansen(lives, age=[0, 1, 2, 3])
    table = mx.markov(constant_rates({("alive", "dead"): 0.2}))
    ax = mx.plot.check(estimate, table=table)
    alive, dead, model, _ = ax.lines
    assert_allclose(alive.get_ydata(), [1, 0.75, 0.5, 0.5])
    assert_allclose(model.get_data(), [range(4), np.exp(-0.2 * np.arange(4))])
    assert dead.get_color() == mx.plot.colors(table)["dead"]
    assert_legible(ax.figure)
    with pytest.raises(mx.InputError, match="entry_age"):
        mx.plot.check(estimate, table=table.sel(entry_age=1))
