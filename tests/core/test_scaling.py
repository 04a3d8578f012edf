import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mslt_xr as mx
from tests.core.schedules import expectancies, read
from tests.support import assert_close, constant_rates, random_rates

LEVELS = xr.DataArray([0.8, 1, 3], coords={"scenario": ["lower", "same", "higher"]})


def first_exits(rates):
    """The chance of each first move within a year, at constant competing rates."""
    total = rates.sum("destination")
    return (rates / total * -np.expm1(-total)).rename("probability")


def test_a_move_of_rates_is_multiplied():
    rates = read("rate")
    expected = rates.copy()
    expected.loc[{"origin": "well", "destination": "ill"}] *= 0.8
    xr.testing.assert_identical(mx.scale_risks(rates, {("well", "ill"): 0.8}), expected)


@pytest.mark.parametrize("lazy", [False, True])
def test_probabilities_are_those_of_the_scaled_hazards(lazy):
    rates = random_rates(scale=1, sex=2)
    by_sex = xr.DataArray([2, 0.5, 9], coords={"sex": ["sex1", "sex0", "other"]})
    moved = (rates.origin == "s0") & (rates.destination == "s1")
    died = (rates.origin == "s2") & (rates.destination == "dead0")
    expected = first_exits(rates * xr.where(moved, LEVELS, 1) * xr.where(died, by_sex, 1))
    probabilities = first_exits(rates).chunk(sex=1, destination=2) if lazy else first_exits(rates)
    with dask.config.set(scheduler=lambda *args, **options: pytest.fail("computed")):
        scaled = mx.scale_risks(probabilities, {("s0", "s1"): LEVELS, ("s2", "dead0"): by_sex})
    assert (scaled.name, bool(scaled.chunks)) == ("probability", lazy)
    assert_close(scaled, expected)


def test_a_labelled_factor_leaves_other_states_alone():
    rates = read("rate")
    by_age = xr.DataArray([0.5, 1, 1, 1, 2], coords={"age": ["85+", 80, 75, 70, 65]})
    scaled = mx.scale_risks(rates.sel(sex="M"), by_age.assign_coords(destination="dead"))
    ratio = (scaled / rates.sel(sex="M")).sel(origin="well")
    np.testing.assert_allclose(ratio.sel(destination="dead"), [2, 1, 1, 1, 0.5])
    np.testing.assert_allclose(ratio.sel(destination="ill"), 1)
    by_sex = xr.DataArray([2, 3], coords={"sex": ["F", "M"]})
    assert_close(mx.scale_risks(rates.sel(sex="M"), by_sex), 3 * rates.sel(sex="M"))


def test_the_step_and_the_open_age_are_kept():
    yearly = read(durations=[0, 1]).sel(duration=0)
    same = mx.scale_risks(yearly, LEVELS).sel(scenario="same")
    np.testing.assert_allclose(expectancies(same), expectancies(yearly))


def test_certain_exits_staying_and_impossible_moves():
    labels = {"age": [0, 1], "origin": ["a"], "destination": ["a", "b", "c", "never"]}
    values = [[[0.5, 0.5, 0, np.nan]], [[0, 0.5, 0.5, np.nan]]]
    scaled = mx.scale_risks(xr.DataArray(values, labels, name="probability"), {("a", "b"): 3})
    np.testing.assert_allclose(scaled[:, 0], [[0, 0.875, 0, np.nan], [0, 0.75, 0.25, np.nan]])


def test_a_generator_stays_in_balance():
    generator = constant_rates({("a", "a"): -0.3, ("a", "b"): 0.1, ("a", "c"): 0.2})
    np.testing.assert_allclose(mx.scale_risks(generator, {("a", "b"): 2})[0, 0], [-0.4, 0.2, 0.2])


def test_bad_probabilities_are_not_hidden():
    with pytest.raises(mx.InputError, match="percentages"):
        mx.markov(mx.scale_risks(100 * read(), 0.001))


@pytest.mark.parametrize(
    ("factor", "message"),
    [
        (-1, "is -1; it must be finite and 0 or more"),
        ("20%", "must be a number"),
        ({"well": 2}, r"\(origin, destination\)"),
        ({("well", "il"): 2}, "Did you mean 'ill'"),
        ({("dead", "ill"): 2}, "Unknown origin in factor: 'dead'"),
        (xr.DataArray([2], coords={"sex": ["F"]}), "has no sex 'M'"),
        (xr.DataArray([2], coords={"age": [65]}), "has no age 70, 75"),
        (xr.DataArray([2, 1], dims="origin"), "needs the schedule's labels"),
        (xr.DataArray([2], coords={"duration": [0]}), "varies by 'duration'"),
        ({("well", "ill"): LEVELS, ("ill", "well"): LEVELS[:2]}, "other labels"),
    ],
)
def test_bad_factors(factor, message):
    with pytest.raises(mx.InputError, match=message):
        mx.scale_risks(read(), factor)


def test_a_scenario_keeps_the_years_lived_by_those_who_die():
    frame = pd.DataFrame({"age": ["0", "1-4", "5+"], "mx": [0.1, 0.01, 0.02], "ax": [0.2, 1.5, 50]})
    table = mx.ordinary_table(mx.scale_risks(mx.read_rates(frame), 0.5))
    np.testing.assert_allclose(table.q.values.ravel()[0], 0.05 / (1 + 0.8 * 0.05))
    np.testing.assert_allclose(table.e.values.ravel()[-1], 100)


def test_lazy_factors_of_single_moves_keep_their_chunks():
    rates, move = mx.example("illness"), {"origin": "healthy", "destination": "ill"}
    factors = xr.DataArray(np.linspace(0.5, 2, 40), dims="draw")
    lazy = mx.scale_risks(rates.chunk(), {("healthy", "ill"): factors.chunk(2)})
    assert lazy.data.npartitions == 20
    expected = factors * rates
    xr.testing.assert_allclose(lazy.sel(move).variable, expected.sel(move).variable)
    assert (lazy.sel(destination="dead") == rates.sel(destination="dead")).all()
