import numpy as np
import pytest
import xarray as xr

import mslt_xr as mx
from tests.support import constant_rates

EXACT_TABLES = [mx.continuous_time, mx.markov, mx.duration_dependent]


def test_length_of_stay_worked_by_hand():
    table = mx.markov(constant_rates({("a", "b"): 0.4}, range(3), "probability"))
    stay = mx.length_of_stay(table).sel(origin="a")
    np.testing.assert_allclose(stay.stay_probability[0], [1, 0.6, 0.36, 0.216])
    np.testing.assert_allclose(stay.mean_stay[1], [0, 0.8, 1.28, np.nan])
    np.testing.assert_allclose(stay.median_stay, [1 + 0.1 / 0.24, 1 + 0.1 / 0.24, np.nan])
    paper = mx.length_of_stay(table, method="lower_sum").mean_stay.sel(origin="a")
    np.testing.assert_allclose(paper[0], [0, 0.6, 0.96, 1.176])


def test_a_table_of_dated_moves_is_interpolated_linearly():
    table = mx.semi_markov(constant_rates({("a", "b"): 0.1}, ["<1", "1-4", "5-9", "10-14"]))
    stay = mx.length_of_stay(table).sel(origin="a", entry_age=1).dropna("duration")
    t = stay.duration.values
    assert t.tolist() == [0, 4, 9, 14]
    assert stay.mean_stay[-1] == pytest.approx(np.trapezoid(np.exp(-0.1 * t), t))
    assert stay.median_stay == pytest.approx(np.interp(-0.5, -np.exp(-0.1 * t), t))


@pytest.mark.parametrize("model", EXACT_TABLES)
@pytest.mark.parametrize("rate", [0.1, 1, 50])
@pytest.mark.parametrize("ages", [["60-64", "65-69", "70-74"], ["<1", "1-4", "5-9", "10-14"]])
def test_an_exact_tables_stay_does_not_depend_on_the_age_grouping(model, rate, ages):
    table = model(constant_rates({("ill", "dead"): rate}, ages))
    stay = mx.length_of_stay(table).isel(origin=0, entry_age=0).dropna("duration")
    np.testing.assert_allclose(stay.mean_stay, -np.expm1(-rate * stay.duration) / rate)
    assert stay.median_stay == pytest.approx(np.log(2) / rate)


@pytest.mark.parametrize("chunks", [None, "auto"])
def test_rates_that_change_within_a_reported_step(chunks, tmp_path):
    rates = constant_rates({("ill", "dead"): 2}, range(4)).expand_dims(duration=[0, 0.25]).copy()
    rates[1] /= 4
    rates = rates * xr.DataArray([3, 1], {"sex": ["M", "F"]})
    mx.save(mx.continuous_time(rates, step=2, chunks=chunks), tmp_path / "table.nc")
    with mx.load(tmp_path / "table.nc") as table:
        stay = mx.length_of_stay(table.sel(sex="F", entry_age=0, origin="ill")).compute()
    mean = -np.expm1(-0.5) / 2 + np.exp(-0.5) * -np.expm1(-0.5 * 3.75) / 0.5
    assert stay.mean_stay[-1] == pytest.approx(mean)
    assert stay.median_stay == pytest.approx(0.25 + (np.log(2) - 0.5) / 0.5)


def test_a_table_without_its_rates():
    def stay(rate):
        table = mx.markov(constant_rates({("ill", "dead"): rate}, [60, 65, 70])).drop_encoding()
        return mx.length_of_stay(table).isel(origin=0, entry_age=0)

    assert stay(1).mean_stay[-1] == pytest.approx(-np.expm1(-15))
    assert stay(1).median_stay == pytest.approx(np.log(2))
    with pytest.warns(UserWarning, match="before changing or joining"):
        stay(50)


def test_a_joined_table_is_not_measured_by_the_first_ones_rates():
    tables = [mx.markov(constant_rates({("ill", "dead"): rate}, [60, 65])) for rate in (1, 2)]
    median = mx.length_of_stay(xr.concat(tables, "run")).median_stay.sel(entry_age=60, origin="ill")
    np.testing.assert_allclose(median, np.log(2) / np.array([1, 2]))
