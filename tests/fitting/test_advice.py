"""The ways out that the fits' messages name lead to the right result."""

import numpy as np
import pandas as pd
import pytest

import mslt_xr as mx
from tests.fitting.invented import invented_panel
from tests.fitting.test_panel import steps_of
from tests.fitting.test_rates import LEVELS, expected_counts
from tests.support import assert_close, constant_rates

RATES = constant_rates(LEVELS)
PANEL = invented_panel(400, waves=4)


def assert_crude(chances, panel):
    steps = steps_of(panel)
    shares = pd.crosstab(steps.state, steps.state_next, normalize="index")
    np.testing.assert_allclose(chances.isel(age=0), shares, atol=1e-8)


def test_a_state_without_exposure_is_made_absorbing():
    counts = expected_counts(RATES).where(RATES.origin == "well", 0)
    with pytest.raises(mx.InputError, match=r"\.drop_sel\(origin='ill'\)"):
        mx.fit_rates(counts)
    assert_close(mx.fit_rates(counts.drop_sel(origin="ill")).rate, RATES[:, :1], atol=1e-9)


def test_a_bad_cell_is_left_out():
    counts = expected_counts(RATES)
    counts["exposure"][4] = np.nan
    with pytest.raises(mx.InputError, match="set both to 0"):
        mx.fit_rates(counts)
    assert_close(mx.fit_rates(counts.where(counts.age != 4, 0)).rate, RATES, atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "message", "advised"),
    [
        ("np.log(age - 0.5)", "shift it", "np.log(age + 0.5)"),
        ("spline(age, 10)", "Lower df", "spline(age, 3)"),
        ("age + I(2 * age)", "simpler formula", "1"),
        ("0", "A constant is '1'", "1"),
        ("rate ~ age", "only what follows", "age"),
    ],
)
def test_a_formula_is_corrected(formula, message, advised):
    with pytest.raises(mx.InputError, match=message):
        mx.fit_rates(expected_counts(RATES), formula)
    assert_close(mx.fit_rates(expected_counts(RATES), advised).rate, RATES, atol=1e-9)


def test_a_code_for_dropping_out_is_declared():
    dropped = PANEL.index[PANEL.id.duplicated() & ~PANEL.id.duplicated(keep="last")][::5]
    coded = PANEL.assign(state=PANEL.state.mask(PANEL.index.isin(dropped), "unknown"))
    with pytest.raises(mx.InputError, match='censored="unknown"'):
        mx.fit_panel(coded, "origin")
    fit = mx.fit_panel(coded, "origin", censored="unknown")
    assert_crude(fit.probability, PANEL.drop(dropped))
    assert mx.draw(coded, 2, formula="origin", censored="unknown").sizes["destination"] == 3


def test_steps_lost_to_a_missed_visit_are_counted():
    survivors = PANEL.groupby("id").state.transform("last") != "dead"
    missed = survivors & (PANEL.groupby("id").cumcount() == 1) & (PANEL.id < 6)
    fit = mx.fit_panel(PANEL[~missed], "origin")
    assert fit.attrs["steps_lost_to_gaps"] == 2 * missed.sum() > 0
    assert fit.attrs["steps_used"] + fit.attrs["steps_lost_to_gaps"] == len(steps_of(PANEL))


def test_a_column_of_durations_is_declared():
    panel, at = PANEL.rename(columns={"since": "duration"}), {"duration": [0, 2]}
    with pytest.raises(mx.InputError, match=r"columns=\{'duration': 'time_in_state'"):
        mx.fit_panel(panel, "origin * duration", at=at)
    fit = mx.fit_panel(panel, "origin * duration", at=at, columns={"duration": "time_in_state"})
    steps = steps_of(panel).query("duration == 0")
    shares = pd.crosstab(steps.state, steps.state_next, normalize="index")
    np.testing.assert_allclose(fit.probability.isel(age=0, duration=0), shares, atol=1e-8)


def test_a_panel_whose_resamples_fail_is_drawn_from_its_fit():
    rows = [(-1, 50 + 2 * k, state) for k, state in enumerate(["A", "A", "B", "A", "dead"])]
    rare = pd.DataFrame(rows, columns=["id", "age", "state"]).assign(sex="X")
    panel = pd.concat([PANEL, rare])
    with pytest.raises(mx.InputError, match="draw from the fit instead"):
        mx.draw(panel, 10, seed=1, formula="origin + sex").compute()
    draws = mx.draw(mx.fit_panel(panel, "origin + sex"), 10, seed=1)
    np.testing.assert_allclose(draws.sum("destination"), 1)
