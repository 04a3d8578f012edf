"""Tables whose survivors have no states: a constant death rate of 0.05 leaves 20 years."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mslt_xr as mx
from tests.support import constant_rates

DEATHS = constant_rates({("alive", "cancer"): 0.01, ("alive", "other"): 0.04}, ["60-64", "65+"])


@pytest.fixture(scope="module")
def table():
    share = xr.DataArray([[0.75, 0.25]], {"age": ["60+"], "state": ["well", "ill"]})
    return mx.sullivan(DEATHS, xr.Dataset({"share": share, "standard_error": 0 * share + 0.05}))


def test_the_error_of_the_prevalence_gives_the_intervals(table):
    row = mx.expectancy_table(table).iloc[0]
    assert row[["ill", "Total", "% ill"]].tolist() == [
        "5.0 (3.0 to 7.0)",
        "20.0",
        "25.0 (15.2 to 34.8)",
    ]
    assert (
        mx.expectancy_table(table.sel(state="ill")).iloc[0].equals(row[["ill", "Total", "% ill"]])
    )
    whisker = mx.plot.expectancy(table.sel(age=60)).lines[1]
    assert_allclose(whisker.get_xdata(), [5 - 1.959964, 5 + 1.959964], 1e-6)


def test_the_printed_tables(table):
    row = mx.life_table(table).loc[60]
    assert_allclose([*row["e"], *row["share"]], [15, 5, 20, 0.75, 0.25])
    ordinary = mx.ordinary_table(DEATHS)
    row = mx.life_table(ordinary).loc[60]
    assert_allclose(row["m"], [0.01, 0.04, 0.05])
    assert_allclose(row["q"], np.array([0.2, 0.8, 1]) * (1 - np.exp(-0.25)))
    frame = mx.expectancy_table(ordinary)
    assert (frame.to_numpy().tolist(), frame.attrs["notes"]) == ([[20]], [])
