"""Rates and counts, as lines and points, as surfaces, and on the diagram's arrows."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mslt_xr as mx
from tests.support import constant_rates

CELLS = {"age": ["60-64", "65+"], "duration": [0, 1], "origin": ["alive"], "destination": ["dead"]}
COUNTS = xr.Dataset(
    {
        "events": xr.DataArray(np.reshape([4, 6, 0, 0], (2, 2, 1, 1)), CELLS),
        "exposure": (["age", "duration"], [[100, 300], [50, 50]]),
    }
)
RATES = xr.DataArray(np.reshape([0.04, 0.08, 0.1, 0.3], (2, 2, 1, 1)), CELLS, name="rate")


def test_the_line_is_weighted_as_the_points_are():
    ax = mx.plot.rates(RATES, COUNTS)
    line, points, zeros = ax.lines
    assert_allclose(line.get_data(), [[62.5, 67.5], [0.07, 0.2]])
    assert_allclose(points.get_data(), [[62.5], [10 / 400]])
    assert_allclose(zeros.get_xdata(), [67.5])
    # Garwood's limits for a count of 10.
    whisker = ax.collections[0].get_segments()[0][:, 1]
    assert_allclose(400 * whisker, [4.795, 18.390], atol=1e-3)
    assert ax.get_title() == "alive → dead"
    line, points = mx.plot.rates(RATES, COUNTS, along="duration").lines
    assert_allclose([line.get_ydata(), points.get_ydata()], [[0.06, 39 / 350], [4 / 150, 6 / 350]])


def test_what_was_selected_from_the_rates_is_selected_from_the_counts():
    counts = xr.concat([COUNTS, COUNTS.assign(exposure=2 * COUNTS.exposure)], "sex")
    counts = counts.assign_coords(sex=["f", "m"])
    chosen = RATES.assign_coords(sex="m").sel(duration=1, origin="alive", destination="dead")
    assert_allclose(mx.plot.rates(chosen, counts, log=False).lines[1].get_ydata(), [0.01, 0])
    assert_allclose(mx.plot.rates(RATES, counts).lines[1].get_ydata(), [20 / 1200])
    with pytest.raises(mx.InputError, match="the counts are not"):
        mx.plot.rates(RATES.expand_dims(sex=["f", "m"]), COUNTS, group="sex")


def test_weighted_counts_get_no_poisson_interval():
    ax = mx.plot.rates(COUNTS.assign_attrs(weights="w"))
    assert not ax.collections
    assert_allclose(ax.lines[0].get_ydata(), [10 / 400])


def test_each_move_has_a_panel_and_staying_has_none():
    moves = {("a", "a"): 0.7, ("a", "b"): 0.1, ("a", "dead"): 0.2, ("b", "dead"): 0.3}
    axes = mx.plot.rates(constant_rates(moves, name="probability"))
    drawn = {ax.get_title(): ax.lines[0].get_ydata()[0] for ax in axes}
    assert drawn == {"a → b": 0.1, "a → dead": 0.2, "b → dead": 0.3}


def test_a_surface_takes_a_log_scale_and_limits():
    surface, zeros = mx.plot.lexis(COUNTS, log=True).collections
    assert_allclose(surface.norm(np.array([0.02, 0.02 * 2**0.5, 0.04])), [0, 0.5, 1], atol=1e-12)
    assert len(zeros.get_paths()) == 2
    (surface,) = mx.plot.lexis(RATES, limits=(None, 0.2)).collections
    assert (surface.norm.vmin, surface.norm.vmax, surface.colorbar.extend) == (0.04, 0.2, "max")
    for data, options in [(RATES - 0.1, {}), (RATES, {"limits": (0, 1)}), (RATES, {"limits": 1})]:
        with pytest.raises(mx.InputError, match=r"log=False|limits"):
            mx.plot.lexis(data, log=True, **options)


def test_arrows_carry_counts_or_rates():
    def numbers(data, arrows):
        return [text.get_text() for text in mx.plot.diagram(data, arrows=arrows).texts[2:]]

    assert numbers(COUNTS, "counts") == ["10"]
    assert numbers(COUNTS, "rates") == ["0.02"]
    assert numbers(RATES.sel(age="65+", duration=1), "rates") == ["0.3"]
    cohort = mx.cohort(constant_rates({("alive", "dead"): 0.1}), radix=10_000)
    assert numbers(cohort, "counts") == ["6,321"]
    assert numbers(cohort, "rates") == ["0.1"]
    for arrows, message in [("rates", "Select one label"), ("counts", "Pass the counts")]:
        with pytest.raises(mx.InputError, match=message):
            numbers(RATES, arrows)


def test_hernes_curves_are_labelled_with_their_limits():
    years = xr.DataArray(np.arange(12.0), {"duration": np.arange(1, 13)})
    odds = xr.DataArray([4, 1], {"entry_age": [20, 25]}) * 0.1 ** (0.8**years)
    ax = mx.plot.hernes(mx.fit_hernes(odds / (1 + odds)))
    texts = {text.get_text() for text in ax.texts}
    assert texts == {"from age 20, limit 0.80", "from age 25, limit 0.50"}
