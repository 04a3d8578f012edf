"""Invented files that are read correctly, but whose tables could mislead."""

import numpy as np
import pytest

import mslt_xr as mx
from tests.support import ROOT

CASES = ROOT / "tests" / "data" / "cases"


def test_fast_recovery_in_yearly_ages():
    rates = mx.read_rates(CASES / "fast_recovery_yearly_ages.csv")
    with pytest.warns(UserWarning, match="Use continuous_time"):
        mx.semi_markov(rates)
    sick = mx.continuous_time(rates).e.sel(entry_age=40, origin="well", destination="sick")
    assert sick == pytest.approx(0.05 / 4.05 * (5 + np.expm1(-5 * 4.05) / 4.05))


def test_a_short_stay_in_wide_ages():
    table = mx.markov(mx.read_rates(CASES / "short_stay_in_wide_ages.csv"))
    stay = mx.length_of_stay(table).sel(entry_age=60, origin="ill")
    assert stay.mean_stay[-1] == pytest.approx(-np.expm1(-15))
    assert stay.median_stay == pytest.approx(np.log(2))


def test_a_select_table_that_runs_past_its_last_duration():
    chances = mx.read_probabilities(CASES / "select_table_runs_past_last_duration.csv")
    with pytest.warns(UserWarning, match='last_duration="closed"'):
        mx.semi_markov(chances)
    table = mx.semi_markov(mx.as_schedule(chances, last_duration="closed"))
    np.testing.assert_allclose(table.e.sel(destination="sick"), 0.9 + 0.76)


@pytest.mark.filterwarnings("ignore:This select table lists durations up to")
def test_a_select_table_by_months_and_then_years():
    chances = mx.read_probabilities(CASES / "select_months_then_years.csv")
    with pytest.warns(UserWarning, match='step="interval"'):
        mx.semi_markov(chances)
    table = mx.semi_markov(mx.as_schedule(chances, step="interval"))
    assert table.P.sel(duration=5)[0, 0, 0] == pytest.approx(0.95**12 * 0.9**4)
