"""Calibrating to an ordinary table, merging states, and the measures of a cohort's table."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mslt_xr as mx

RATES = mx.example("illness")
START = {"healthy": 0.9, "ill": 0.1}
EXACT = {"model": "continuous_time"}


def official(ages=(*range(111), np.inf), level=1.0):
    return mx.tabulate(
        {("alive", "dead"): lambda age: level * 3e-5 * np.exp(0.095 * age)}, age=ages
    )


def survival(target, ages):
    hazards = target.sel(origin="alive", destination="dead").sel(age=slice(ages[0], ages[-1] - 1))
    return np.exp(-np.append(0, hazards.cumsum("age")))[(np.asarray(ages) - ages[0]).astype(int)]


@pytest.mark.parametrize("duration", [slice(None), 0])
@pytest.mark.parametrize("is_open", [False, True])
def test_the_cohort_survives_as_the_target_does(duration, is_open):
    rates = mx.as_schedule(RATES.sel(duration=duration, drop=True), open_ended=is_open)
    scaled = mx.calibrate(rates, official(), radix=START)
    table = mx.cohort(scaled, radix=START, **EXACT)
    assert_allclose(table.l.sum("state"), survival(official(), table.age.values), 0, 1e-6)
    if is_open:
        assert_allclose(
            table.e.sel(age=79).sum(), mx.ordinary_table(official()).e.sel(age=79), 1e-6
        )
    factors = (scaled / rates).sel(destination="dead")
    assert_allclose(factors, factors.mean(set(factors.dims) - {"age"}).broadcast_like(factors))
    assert_allclose(scaled.drop_sel(destination="dead"), rates.drop_sel(destination="dead"))


def test_each_stratum_and_draw_has_its_own_factors_and_lazy_input_stays_lazy():
    target = official(level=xr.DataArray([1.5, 1], {"sex": ["M", "F"]}))
    rates = RATES.sel(duration=0) * xr.DataArray(
        [[1, 2], [0.5, 3]], {"sex": ["F", "M"]}, ["draw", "sex"]
    )
    sample = pd.DataFrame({"age": 52, "sex": [*"FFMMM"], "state": ["healthy", "ill"] * 2 + ["ill"]})
    start = mx.prevalence(sample, age=[50, 55], by="sex")
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        scaled = mx.calibrate(rates.copy(data=rates.chunk(draw=1).data), target, radix=start)
    alive = mx.cohort(scaled.compute(), radix=start, **EXACT).l.sum("state")
    for sex in "FM":
        wanted = survival(target.sel(sex=sex), alive.age.values)
        assert_allclose(alive.sel(sex=sex), [wanted, wanted], 0, 1e-6)


def test_probabilities_on_both_sides_and_a_target_in_wider_ages():
    chances = mx.to_probabilities(RATES.sel(duration=0, drop=True))
    target = mx.to_probabilities(official(range(0, 105, 5)))
    scaled = mx.calibrate(chances, target, radix=START)
    alive = mx.cohort(scaled, radix=START).l.sum("state")[5::5]
    assert_allclose(
        alive,
        (1 - target.sel(destination="dead", age=slice(50, 79))).cumprod("age")[:, 0],
        0,
        1e-6,
    )


def test_an_open_age_within_an_interval_of_the_target():
    rates = mx.tabulate({("alive", "dead"): 0.3}, age=[80, 82, np.inf])
    target = mx.tabulate(
        {("alive", "dead"): lambda age: xr.where(age < 85, 0.1, 0.2)}, age=[80, 85, np.inf]
    )
    years = (1 - np.exp(-0.3)) / 0.1 + np.exp(-0.3) / 0.2
    assert_allclose(
        mx.calibrate(rates, target).sel(destination="dead").values.ravel(), [0.1, 1 / years]
    )


def test_a_target_by_age_alone():
    bare = official().sel(origin="alive", destination="dead")
    xr.testing.assert_allclose(
        *(mx.calibrate(RATES, own, radix=START) for own in (bare, official()))
    )


def test_a_target_that_cannot_be_met_is_named():
    rates = RATES.sel(duration=0, drop=True)
    immortal = mx.scale_risks(rates, {("healthy", "dead"): 0})
    with pytest.raises(mx.InputError, match="No scaling of deaths reaches the target at age"):
        mx.calibrate(immortal, official(level=20), radix={"healthy": 1})
    with pytest.raises(mx.InputError, match=r"from age 0 to 70.*open_ended=True"):
        mx.calibrate(rates, official(range(71)), radix=START)
    with pytest.warns(mx.AccuracyWarning, match=r"last age is 69\+"):
        mx.calibrate(rates, mx.as_schedule(official(range(71)), open_ended=True), radix=START)
    with pytest.raises(mx.InputError, match="radix="):
        mx.calibrate(rates, official())
    with pytest.raises(mx.InputError, match="'emigrated' is no death"):
        mx.calibrate(mx.tabulate({("a", "dead"): 1, ("a", "emigrated"): 1}, age=[0, 1]), official())


def lumpable():
    """Mild and severe have the same exits, so together they are one state of a smaller model."""
    fine = {("well", "mild"): 0.06, ("well", "severe"): 0.04, ("mild", "severe"): 0.3}
    fine |= {
        (state, "dead"): rate for state, rate in {"well": 0.02, "mild": 0.2, "severe": 0.2}.items()
    }
    coarse = {("well", "ill"): 0.1, ("well", "dead"): 0.02, ("ill", "dead"): 0.2}
    return (mx.tabulate(moves, age=[60, 65, 70, np.inf]) for moves in (fine, coarse))


def test_merged_states_are_those_of_the_smaller_model():
    fine, coarse = lumpable()
    groups = {"ill": ["mild", "severe"]}
    merged = mx.merge_states(mx.cohort(fine, radix={"well": 8, "mild": 2}, **EXACT), groups)
    wanted = mx.cohort(coarse, radix={"well": 8, "ill": 2}, **EXACT).drop_vars("e_by_birth")
    xr.testing.assert_allclose(merged, wanted)
    pd.testing.assert_frame_equal(mx.life_table(merged), mx.life_table(wanted))
    table = mx.merge_states(mx.continuous_time(fine, chunks="auto"), groups)
    assert_allclose(
        table.P.sel(origin="well"), mx.continuous_time(coarse).P.sel(origin="well"), 0, 1e-7
    )
    assert list(mx.expectancy_table(table))[:3] == ["well", "ill", "Total"]
    with pytest.raises(mx.InputError, match="cannot be added up"):
        mx.merge_states(fine, groups)
    with pytest.raises(mx.InputError, match="live and absorbing"):
        mx.merge_states(table, {"bad": ["ill", "dead"]})


@pytest.mark.parametrize("design", [{}, {"cluster": "psu"}])
def test_a_merged_prevalence_is_that_of_the_merged_data(design):
    states = np.random.default_rng(1).choice(["mild", "severe", "well"], 90)
    sample = pd.DataFrame({"age": 70, "state": states, "psu": np.arange(90) % 9})
    merged = mx.merge_states(
        mx.prevalence(sample, age=[60, 80], **design), {"ill": ["mild", "severe"]}
    )
    joined = sample.replace({"state": {"mild": "ill", "severe": "ill"}})
    xr.testing.assert_allclose(merged, mx.prevalence(joined, age=[60, 80], **design))


def test_the_years_between_two_ages_of_a_cohort():
    table = mx.cohort(RATES, radix={"healthy": 900, "ill": 100}, **EXACT)
    by_origin = mx.expectancy(mx.continuous_time(RATES, entry_age=50), start_age=60, end_age=70)
    wanted = [0.9, 0.1] @ by_origin.values[0, :, :2]
    assert_allclose(mx.expectancy(table, start_age=60, end_age=70), wanted, 1e-6)
    assert_allclose(
        mx.expectancy(table.sel(state="ill"), start_age=60, end_age=70), wanted[1], 1e-6
    )
    assert_allclose(mx.expectancy(table), table.e.sel(age=50))
    with pytest.raises(mx.InputError, match="missing"):
        mx.expectancy(table.sel(age=[50, 60, 70]), end_age=70)


def test_a_decomposition_starts_from_a_prevalence():
    sample = pd.DataFrame(
        {"age": [52, 53, 62, 62, 63], "state": ["ill", "ill", "healthy", "healthy", "ill"]}
    )
    start = mx.prevalence(sample, age=[50, 60, 70])
    parts = mx.decompose(RATES, 1.1 * RATES, origin=start, entry_age=60, **EXACT)
    assert parts.e == pytest.approx(
        mx.cohort(RATES, radix={"healthy": 2, "ill": 1}, entry_age=60, **EXACT).e[0].sum()
    )
