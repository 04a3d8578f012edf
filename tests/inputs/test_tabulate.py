"""Cell means of formulas against their integrals, and of schedules against sums by hand."""

import math

import numpy as np
import pytest
import xarray as xr

import mslt_xr as mx
from tests.support import assert_close, random_rates

AGES = np.array([50, 55, 60.0])
DURATIONS = np.array([0, 1, 3.0])
SEX = xr.DataArray([1.0, 1.5], {"sex": ["F", "M"]})
REGION = xr.DataArray([1, 2, 4], {"region": ["N", "S", "W"]})


def means(formula, age=AGES, duration=DURATIONS):
    rates = mx.tabulate({("a", "b"): formula}, age=age, duration=duration)
    return rates.sel(origin="a", destination="b", drop=True)


def mean_from(integral, bounds):
    return np.diff(integral(np.array(bounds, dtype=float))) / np.diff(bounds)


def test_the_result_is_laid_out_as_a_file_of_rates_is():
    moves = {("well", "dead"): 0.01, ("well", "ill"): 0.2, ("ill", "dead"): lambda age: age / 100}
    rates = mx.tabulate(moves, age=[60, 62, np.inf])
    assert (rates.name, rates.dims) == ("rate", ("age", "origin", "destination"))
    assert rates.destination.values.tolist() == ["well", "ill", "dead"]
    assert rates.age_end.values.tolist() == [62, np.inf]
    expected = [[[0, 0.2, 0.01], [0, 0, 0.61]], [[0, 0.2, 0.01], [0, 0, 0.63]]]
    np.testing.assert_allclose(rates, expected, rtol=1e-12)
    years = mx.markov(rates).e.sel(entry_age=62, origin="ill", destination="ill")
    assert years == pytest.approx(1 / 0.63)


@pytest.mark.parametrize(
    ("formula", "integral"),
    [
        (lambda d: np.exp(-1.44 * d), lambda d: -np.exp(-1.44 * d) / 1.44),
        (lambda d: np.exp(-50 * d), lambda d: -np.exp(-50 * d) / 50),
        (lambda d: 1 + 1e5 * np.exp(-1e5 * d), lambda d: d - np.exp(-1e5 * d)),
        (lambda d: 0.5 * d**-0.5, lambda d: d**0.5),
        (lambda d: 0.2 * d**-0.8, lambda d: d**0.2),
        (lambda d: xr.where(d < 1 / 365, 9, 1), lambda d: d + 8 * np.minimum(d, 1 / 365)),
        (lambda d: np.where(d < 1, 3, 0), lambda d: 3 * np.minimum(d, 1)),
        (
            lambda d: 1.0 * (d > 0.3) + (d > 0.72),
            lambda d: np.maximum(d - 0.3, 0) + np.maximum(d - 0.72, 0),
        ),
    ],
)
def test_means_equal_the_integrals_however_steep(formula, integral):
    by_age = mean_from(lambda age: np.exp(0.1 * age) / 0.1, AGES)
    expected = np.outer(by_age, mean_from(integral, [0, 1, 3, 5]))
    found = means(lambda age, duration: np.exp(0.1 * age) * formula(duration))
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_a_pole_at_the_first_age():
    found = means(lambda age: 0.5 * (age - 50) ** -0.5, duration=None)
    np.testing.assert_allclose(found, mean_from(lambda age: (age - 50) ** 0.5, AGES), rtol=1e-5)


def test_a_jump_by_age_at_entry_cuts_cells_along_their_diagonal():
    found = means(lambda age, duration: np.where(age - duration < 50, 2, 1), [50, 51, 52], [0, 1])
    np.testing.assert_allclose(found, [[1.5, 2], [1, 1.5]], rtol=1e-4)


def test_interpolated_tables():
    knots, values = np.array([50, 51.3, 57, 60]), np.array([0.1, 0.4, 0.2, 0.2])
    expected = (1.3 * 0.25 + 5.7 * 0.3 + 3 * 0.2) / 10
    table = xr.DataArray(values, {"age": knots})
    assert means(lambda age, _: np.interp(age, knots, values), [50, 60]).values == pytest.approx(
        expected
    )
    assert means(lambda age: table.interp(age=age), [50, 60]).values == pytest.approx(expected)


def test_arguments_are_found_by_their_names():
    expected = means(lambda x, d: x + 10 * d)
    assert_close(means(lambda duration, age: age + 10 * duration), expected)
    assert_close(means(lambda x, d, slope=10: x + slope * d), expected)
    assert_close(means(lambda x: x) + means(lambda duration: 10 * duration), expected)


def test_labelled_parameters_become_strata():
    region = REGION.assign_coords(size=("region", [5, 6, 7]))
    moves = {
        ("a", "b"): lambda age, duration: np.exp(-SEX * np.minimum(duration, 3)),
        ("a", "c"): region / 100,
        ("b", "c"): lambda age, duration: (SEX * region).chunk() * age,
    }
    rates = mx.tabulate(moves, age=AGES, duration=DURATIONS)
    assert rates.dims == ("sex", "region", "age", "duration", "origin", "destination")
    assert rates["size"].values.tolist() == [5, 6, 7]
    cell = rates.sel(sex="M", region="W", age=55, duration=0)
    expected = [[0, (1 - math.exp(-1.5)) / 1.5, 0.04], [0, 0, 6 * 57.5]]
    np.testing.assert_allclose(cell, expected, rtol=1e-9)


def test_many_cells_and_strata_are_done_in_batches():
    speed = xr.DataArray(np.linspace(0.1, 3, 200), dims="draw")
    found = means(lambda age, duration: age * np.exp(-speed * duration), range(9), range(9))
    expected = (found.age + 0.5) * np.exp(-speed * found.duration) * -np.expm1(-speed) / speed
    np.testing.assert_allclose(found, expected.transpose(*found.dims), rtol=1e-9)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda age, duration: math.exp(age), "np.exp for math.exp"),
        (lambda age, duration: 1 if duration < 1 else 2, "xr.where for if"),
        (lambda age, duration: SEX * (57 - age), r"-.* at age 57.5 .*\(sex='F'\). Rates are"),
        (lambda age, duration: np.sqrt(2 - duration), "is nan at age .* and duration 3"),
        (lambda age, duration: 1 / duration, "no mean that settles"),
        (lambda t: t, r"takes \(t\)"),
        (lambda age, duration, sex: age, r"takes \(age, duration, sex\)"),
        (lambda age, duration: None, "must return numbers"),
        (lambda age, duration: np.where(SEX * age > 60, 1, 2), "without labels"),
        (lambda age, duration: SEX * SEX.sel(sex=["F"]), "same labels"),
        (lambda age, duration: np.where(duration < 1, 1, 2) * REGION, "keep labels"),
        (lambda age: np.interp(age, [50, 60], [1, 2]) * SEX, "keep labels"),
        ("0.1", "must return numbers"),
        ([0.1, 0.2], "list without labels"),
        (xr.DataArray([0.1, 0.2], {"age": [50, 55]}), "varies by 'age'"),
    ],
)
def test_a_bad_formula_is_named(formula, message):
    with pytest.raises(mx.InputError, match=f"The rate from 'a' to 'b'.*{message}"):
        means(formula)


def test_the_advice_on_bad_formulas_works():
    values = xr.DataArray([0.1, 0.2], {"age": [50, 55]})
    stepped = means(lambda age, duration: values.sel(age=age, method="ffill"), [50, 60], None)
    assert stepped.item() == pytest.approx(0.15)
    line = means(lambda age: age.copy(data=np.interp(age, [50, 60], [1, 2])) * SEX, [50, 60], None)
    assert line.values.ravel() == pytest.approx([1.5, 2.25])
    capped = means(lambda age, duration: np.minimum(1 / duration, 100))
    assert capped[0, 0] == pytest.approx(1 + math.log(100))


def test_a_rough_formula_warns():
    with pytest.warns(UserWarning, match="so rough"):
        found = means(lambda age: 1 + 0.03 * np.sin(1e9 * age), [50, 51], None)
    assert found.item() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("duration", [None, [0]])
def test_a_duration_effect_is_never_dropped(duration):
    with pytest.raises(mx.InputError, match="changes with duration"):
        means(lambda age, duration: np.where(duration < 2, 0.5, 1), duration=duration)
    flat = means(lambda age, duration: age + 0 * duration, duration=duration)
    np.testing.assert_allclose(flat.values.ravel(), [52.5, 57.5])


@pytest.mark.parametrize(
    ("rates", "options", "message"),
    [
        ({("a", "b"): 1}, {}, "need ages"),
        ({("a", "b"): 1}, {"age": [50]}, "takes every bound"),
        ({("a", "b"): 1}, {"age": ["50-54", "55+"]}, "no list of numbers"),
        ({("a", "b"): 1}, {"age": [50, 50, 51]}, "must be rising"),
        ({("a", "b"): 1}, {"age": AGES, "duration": [1, 2]}, "lower bounds from 0"),
        ({"ab": 1}, {"age": AGES}, "not a move"),
        ({("a", "a"): 1}, {"age": AGES}, "staying needs no rate"),
        (np.exp, {"age": AGES}, "a formula for each move"),
        ({("a", "b"): SEX, ("a", "c"): SEX[::-1]}, {"age": AGES}, "'a' to 'c' has other labels"),
        (random_rates(), {"age": [19, 22]}, "from age 20 to 26"),
        (random_rates().rename("probability") / 2, {"age": [20, 22]}, "to_rates"),
        (random_rates() - 0.01, {"age": [20, 26]}, "negative"),
    ],
)
def test_bad_calls(rates, options, message):
    with pytest.raises(mx.InputError, match=message):
        mx.tabulate(rates, **options)


def test_regridding_gives_the_means_of_the_step_function():
    old = random_rates(ages=[20.0, 21, 22, 23], durations=[0, 0.3, 1.1], sex=2)
    cells = {"age": [20.5, 22.25, 24], "duration": [0, 0.5, 1, 1.5]}
    move = {"origin": "s1", "destination": "s0"}
    steps = old.sel(move, drop=True)
    expected = means(lambda x, d: steps.sel(age=x, duration=d, method="ffill"), **cells)
    assert_close(mx.tabulate(old, **cells).sel(move), expected, atol=1e-8)


def test_finer_cells_change_no_table():
    old = random_rates(ages=["20-24", "25-29", "30+"], durations=None)
    new = mx.tabulate(old, age=[*range(20, 34), np.inf])
    assert new.dims == old.dims
    assert_close(mx.markov(new, entry_age=20).e, mx.markov(old, entry_age=20).e)


@pytest.mark.parametrize("dim", ["age", "entry_age"])
def test_bounds_in_days_become_weeks(dim):
    days = np.array([0, 7, 28, 91]) / 365.25
    recovery = xr.DataArray([30.0, 12, 4, 1], {"duration": days})
    moves = {dim: [40, 41], "origin": ["ill"], "destination": ["well"]}
    old = xr.DataArray(np.ones((2, 1, 1)), moves) * recovery
    weekly = mx.tabulate(mx.as_schedule(old, last_duration="open"), duration=np.arange(14) / 52)
    assert weekly[dim].values.tolist() == [40, 41]
    stay = mx.semi_markov(weekly.isel({dim: [0]}), variables=["P"]).P.sel(destination="ill")
    hazard = np.diff(days, append=0.25) @ recovery.values
    assert stay.sel(duration=0.25).item() == pytest.approx(math.exp(-hazard), rel=2e-4)


def test_an_open_interval_that_loses_later_rates_warns():
    old = random_rates(durations=[0, 1, 4])
    with pytest.warns(UserWarning, match="bounds up to 4"):
        mx.tabulate(old, duration=[0, 2])
    kept = mx.tabulate(old, duration=[0, 2, 4])
    assert_close(kept.sel(duration=4), old.sel(duration=4))


def test_durations_out_of_reach_are_left_out_of_a_mean():
    old = random_rates(ages=4)
    old = old.where(old.duration <= old.age - 20)
    new = mx.tabulate(old, age=[20, 22, 24]).sel(age=20, origin="s0", destination="s1")
    cells = old.sel(age=[20, 21], origin="s0", destination="s1")
    assert_close(new, cells.mean("age"))


def test_a_lazy_schedule_stays_lazy_and_keeps_its_faults():
    old = random_rates(sex=2)
    lazy = mx.tabulate(old.chunk(sex=1, age=2), age=[20, 23, 26])
    assert lazy.chunksizes["sex"] == (1, 1)
    assert_close(lazy, mx.tabulate(old, age=[20, 23, 26]))
    old[1, 4, 0, 0, 1] = -1e-3
    with pytest.raises(mx.InputError, match="'s0' to 's1' at age 23"):
        mx.semi_markov(mx.tabulate(old.chunk(sex=1), age=[20, 23, 26])).compute()


def test_the_advice_on_bounds_without_a_step_keeps_the_last_rate():
    rates = random_rates(ages=60, durations=np.array([0, 7, 28, 93]) / 365.25, live=2)
    with pytest.raises(mx.InputError, match=r"mx\.tabulate\(") as refusal:
        mx.semi_markov(rates)
    advice = str(refusal.value).partition("mx.tabulate")[2].rstrip(".")
    weekly = eval(f"mx.tabulate{advice}")
    assert_close(weekly.isel(duration=[0]), rates.isel(duration=[0]), atol=2e-3)
    np.testing.assert_allclose(weekly.isel(duration=-1), rates.isel(duration=-1), rtol=1e-12)


def test_a_select_table_keeps_its_stated_end():
    old = random_rates(ages=2, live=1).rename(age="entry_age")
    old = mx.as_schedule(old, last_duration="closed")
    new = mx.tabulate(old, duration=[0, 0.5, 1, 2])
    assert_close(mx.semi_markov(new).P, mx.semi_markov(old, step=0.5).P)


def test_a_formula_that_goes_on_rising_in_an_open_age():
    def gompertz(age):
        return 5e-5 * np.exp(0.09 * age)

    move, early = ("alive", "dead"), [80, 85, np.inf]
    with pytest.warns(UserWarning, match="open age from 85 takes its mean up to 90.*up to 100"):
        mx.tabulate({move: gompertz}, age=early)
    followed = mx.tabulate({move: gompertz}, age=[*range(85, 101), np.inf])
    ages = np.linspace(85, 140, 5501)
    exact = np.trapezoid(np.exp((gompertz(85) - gompertz(ages)) / 0.09), ages)
    assert mx.markov(followed).e.sel(entry_age=85).sum() == pytest.approx(exact, rel=0.01)
    held = mx.tabulate({move: lambda age: gompertz(np.minimum(age, 85))}, age=early)
    assert held.values[-1, 0, 1] == pytest.approx(gompertz(85))
