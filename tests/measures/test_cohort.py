import numpy as np
import pytest
import xarray as xr

import mslt_xr as mx
from tests.support import assert_close, constant_rates, published, random_rates

CASES = [
    ("semi_markov", {}),
    ("semi_markov", {"method": "independent", "open_ended": True}),
    ("duration_dependent", {}),
    ("duration_dependent", {"method": "linear", "open_ended": True, "preserve": [("s0", "s1")]}),
]


def live(array):
    return array.sel(destination=["s0", "s1", "s2"]).rename(destination="state")


def by_age(array):
    return (
        array.dropna("duration", how="all")
        .swap_dims(duration="age")
        .drop_vars(["duration", "entry_age"])
    )


@pytest.mark.parametrize(("model", "options"), CASES)
@pytest.mark.parametrize("by_time_in_state", [False, True])
def test_a_cohort_is_the_sum_of_its_members_tables(model, options, by_time_in_state):
    rates = random_rates(1, 7, 3, absorbing=2, scale=0.2)
    radix = {("s0", 0): 600, ("s1", 1): 300, ("s1", 4): 100}
    cohort = mx.cohort(
        rates, radix=radix, model=model, entry_age=21, by_time_in_state=by_time_in_state, **options
    )
    if by_time_in_state:
        cohort = cohort.sum("time_in_state", min_count=1)
    total = 0
    for (state, years), n in radix.items():
        table = getattr(mx, model)(rates, time_in_state=years, radix=1, **options)
        total = total + n * table.sel(entry_age=21, origin=state)
    for name in ("l", "L"):
        ours = cohort[name].dropna("age")
        assert_close(ours, live(by_age(total[name])), 1e-10)
    assert_close(cohort.e.sel(age=21), live(total.e) / 1000)
    entries = by_age(total.m)[1:]
    np.testing.assert_allclose(cohort.moves.sum("origin")[: len(entries)], entries, atol=1e-10)
    np.testing.assert_allclose(cohort.d.sum("destination")[:-1], cohort.l[:-1], atol=1e-10)
    np.testing.assert_allclose(cohort.d.sum("origin")[:-1, :3], cohort.l[1:], atol=1e-10)
    if options.get("open_ended"):
        assert cohort.moves[..., 3:].sum() == pytest.approx(1000)
        np.testing.assert_allclose(
            cohort.d[..., 3:].sum(["age", "origin"]), cohort.moves[..., 3:].sum(["age", "origin"])
        )
    mean = (cohort.e_by_current.fillna(0) * cohort.l.rename(state="origin")).sum("origin")
    assert_close(mean, cohort["T"], 1e-9)


def test_expectancies_by_birth_and_by_current_state_in_a_markov_table():
    rates = random_rates(2, durations=None)
    cohort, table = mx.cohort(rates, radix=10, model="markov"), mx.markov(rates)
    assert_close(cohort.e_by_current[:-1], live(table.e).rename(entry_age="age"))
    table = table.sel(entry_age=20)
    expected = live(table.L[2:]).sum("duration") / live(table.l[2]).sum("state")
    assert_close(cohort.e_by_birth.sel(age=22), expected)


def test_pallonis_flows():
    rates = mx.example("palloni")
    cohort = mx.cohort(rates, radix=1000, model="markov", method="linear")
    q = published("palloni_probabilities").query("age == 0").set_index(["origin", "destination"])
    assert_close(cohort.d.sel(age=0), 1000 * q.probability.to_xarray(), 0.15)
    assert_close(cohort.moves[:-1], cohort.L.rename(state="origin") * rates, 1e-10)


def test_wolfs_time_in_state_worked_by_hand():
    # A fifth of the single marry in each step: the linear method at a rate of 2/9.
    rates = constant_rates({("single", "married"): 2 / 9, ("married", "married"): 0}, range(3))
    cohort = mx.cohort(rates, radix={"single": 1000}, method="linear", by_time_in_state=True)
    married = cohort.sel(state="married")
    np.testing.assert_allclose(married.l.sel(age=3), [128, 160, 200, 0])
    np.testing.assert_allclose(married.L.sel(age=2), [64 + 80, 80 + 100, 100, 0])
    np.testing.assert_allclose(married.share, np.array([100 + 180 + 144, 100 + 180, 100, 0]) / 804)
    assert married.mean_time_in_state.sel(age=3) == pytest.approx((64 + 240 + 500) / 488)
    np.testing.assert_allclose(cohort.mean_time_in_state.sel(state="single"), [0, 1, 2, 3])


@pytest.mark.filterwarnings("ignore:The default model")
def test_a_radix_by_stratum_is_matched_by_label():
    rates = random_rates(sex=2)
    radix = xr.DataArray([[1, 2]], coords={"state": ["s1"], "sex": ["sex1", "sex0"]})
    assert mx.cohort(rates, radix=radix).l.sel(age=20, state="s1").values.tolist() == [2, 1]
    assert mx.cohort(rates.sel(sex="sex0"), radix=radix).l.sel(age=20).sum() == 2
    with pytest.raises(mx.InputError, match="radix has no sex 'sex0'"):
        mx.cohort(rates, radix=radix.isel(sex=[0]))


@pytest.mark.parametrize(("model", "options"), CASES)
def test_the_split_by_entry_adds_up_to_p(model, options):
    rates = random_rates(3, scale=0.2)
    split = mx.split_by_entry(rates, model=model, time_in_state=1, **options)
    table = getattr(mx, model)(rates, time_in_state=1, **options)
    assert_close(split.sum("entered", skipna=False), table.P)


def test_rajultons_split_of_the_married():
    rates = mx.example("belgium_1970")
    split = mx.split_by_entry(rates, model="semi_markov", method="independent", entry_age=[20])
    ours = split.sel(entry_age=20, duration=10, origin="never_married", destination="married")
    printed = [0, 0.1895, 0.2017, 0.1559, 0.1157, 0.0740, 0.0523, 0.0313, 0.0226, 0.0178, 0.0150]
    np.testing.assert_allclose(ours[:11], printed, atol=0.002)
