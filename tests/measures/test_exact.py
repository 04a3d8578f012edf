"""Every measure under the exact model."""

import numpy as np
import pytest
import xarray as xr

import mslt_xr as mx
from tests.models.slow import continuous
from tests.support import assert_close, constant_rates, random_rates

EXACT = {"model": "continuous_time", "tolerance": 1e-10}
PRESERVE = [("s0", "s1")]
CASES = {
    "closed": (random_rates(1, 4, 3, sex=2), {}),
    "open": (random_rates(2, 4, 3, absorbing=2), {"open_ended": True, "preserve": PRESERVE}),
    "select": (random_rates(3, 4, 3).rename(age="entry_age"), {"preserve": PRESERVE}),
    "by age": (random_rates(4, ["<1", "1-4", "5+"], None), {}),
    "reported less often": (random_rates(5, 4, [0, 0.5, 1]), {"step": 2, "time_in_state": 0.25}),
}
every_case = pytest.mark.parametrize(("rates", "options"), CASES.values(), ids=CASES)


def table_of(rates, **options):
    return mx.continuous_time(rates, tolerance=1e-10, radix=1, **options)


def live(array):
    return array.sel(destination=["s0", "s1", "s2"]).rename(destination="state")


@every_case
def test_rewards_of_one_give_e_and_count_moves(rates, options):
    table = table_of(rates, **options)
    assert_close(mx.rewards(rates, per_year=1, **options, **EXACT), table.e)
    moves = mx.rewards(rates, per_move=1, **options, **EXACT)
    if table.attrs["open_ended"]:
        np.testing.assert_allclose(moves[..., 3:].sum("destination"), 1)
    else:
        assert_close(moves, mx.visits(table).max("duration"))


def test_a_waiting_period_needs_no_step():
    rates = constant_rates({("well", "ill"): 0.1, ("ill", "dead"): 0.3}, ["0-4", "5+"])
    benefit = xr.DataArray([[0, 1]], coords={"state": ["ill"], "duration": [0, 0.25]})
    at_death = xr.DataArray([7, 0], coords={"duration": [0, 0.25]})
    at_death = at_death.expand_dims(destination=["dead"])
    value = mx.rewards(rates, per_year=benefit, per_move=at_death, interest=0.03, **EXACT)
    rate = 0.3 + np.log(1.03)
    from_ill = np.array([np.exp(-rate / 4), 7 * 0.3 * -np.expm1(-rate / 4)]) / rate
    expected = [0.1 / (0.1 + np.log(1.03)) * from_ill, from_ill]
    np.testing.assert_allclose(value[0, :, 1:], expected, rtol=0, atol=1e-9)


@every_case
@pytest.mark.parametrize("by_time_in_state", [False, True])
def test_a_cohort_is_the_sum_of_its_members_tables(rates, options, by_time_in_state):
    table = table_of(rates, **options).isel(entry_age=0, drop=True)
    table = table.swap_dims(duration="age") if "age" in table.coords else table
    radix = xr.DataArray([600, 0, 400], {"origin": ["s0", "s1", "s2"]})
    cohort = mx.cohort(rates, radix=radix, by_time_in_state=by_time_in_state, **options, **EXACT)
    cohort = cohort.sum("time_in_state", min_count=1) if by_time_in_state else cohort
    total = (radix * table.sel(age=cohort.age).drop_vars("duration")).sum("origin", skipna=False)
    assert_close(cohort.l, live(total.l), 1e-7)
    assert_close(cohort.L, live(total.L), 1e-7)
    assert_close(cohort.e_by_birth.isel(age=0), live(table.e), 1e-9)
    before, after = {"age": slice(-1)}, {"age": slice(1, None)}
    moves, ends = cohort.moves.sum("origin")[before], cohort.d.sum("origin")[before]
    np.testing.assert_allclose(moves, total.m[after].transpose(*moves.dims), atol=1e-7)
    np.testing.assert_allclose(ends[..., :3], cohort.l[after], atol=1e-7)
    np.testing.assert_allclose(cohort.d.sum("destination")[before], cohort.l[before], atol=1e-7)


def test_time_in_state_in_closed_form():
    rates = constant_rates({("single", "married"): 0.4, ("married", "married"): 0}, range(3))
    cohort = mx.cohort(rates, radix={"single": 1}, by_time_in_state=True, **EXACT)
    married, single = cohort.sel(state="married"), np.exp(-0.4 * np.arange(4))
    np.testing.assert_allclose(married.l.sel(age=3), [*-np.diff(single)[::-1], 0], atol=1e-10)
    lived = 1 + np.diff(single) / 0.4  # married in each year, so at least d years in year d later
    np.testing.assert_allclose(married["T"][0, :3], lived[::-1], atol=1e-9)
    assert married.mean_time_in_state[-1] == pytest.approx(lived.sum() / (1 - single[-1]))


@every_case
def test_the_split_by_entry_adds_up_to_p(rates, options):
    split = mx.split_by_entry(rates, **options, **EXACT)
    assert_close(split.sum("entered", skipna=False), table_of(rates, **options).P, 1e-9)


def test_first_entries_against_the_slow_solver():
    rates = random_rates(6, 4, 3)
    reached = mx.ever_reaching(rates, **EXACT).sel(entry_age=20, destination="s1")
    # The moves into s1 go to a new live state, which nobody leaves.
    stopped = np.zeros((4, 3, 4, 5))
    stopped[:, :, :3, [0, 3, 2, 4]] = rates.values
    P, _, L = continuous(stopped)[..., :3, 3]
    np.testing.assert_allclose(reached.ever, P[-1], atol=1e-9)
    np.testing.assert_allclose(reached.mean_age, 24 - L.sum(axis=0) / P[-1], atol=1e-8)
    assert_close(reached.directly, table_of(rates).A[0, -1, :, 1])


def test_the_spread_in_closed_form():
    """The ill leave at 2 in their first year and at 0.5 after it."""
    rates = constant_rates(
        {("well", "ill"): 0.3, ("well", "dead"): 0.1, ("ill", "dead"): 2}, ["0+"]
    )
    rates = rates.expand_dims(duration=[0, 1]).copy()
    rates.loc[{"duration": 1, "origin": "ill", "destination": "dead"}] = 0.5
    mean = -np.expm1(-2) / 2 + np.exp(-2) / 0.5
    square = 2 * ((1 - 3 * np.exp(-2)) / 4 + np.exp(-2) * (2 + 4))
    spread = mx.time_spent(rates, state="ill", **EXACT).sel(entry_age=0)
    np.testing.assert_allclose(spread.e, [0.75 * mean, mean], atol=1e-9)
    expected = [0.75 * square - (0.75 * mean) ** 2, square - mean**2]
    np.testing.assert_allclose(spread.variance, expected, atol=1e-8)

    # One spell has two moves, and each shifts the years by less than the grid's spacing.
    chances = mx.time_spent_distribution(rates, state="ill", step=1 / 4, **EXACT)[0, 0]
    years = chances.years.values

    def below(years):
        longer = np.exp(-2 * np.minimum(years, 1) - 0.5 * np.maximum(years - 1, 0))
        return np.where(years < 0, 0, 1 - 0.75 * longer)

    ours = chances.cumsum().values
    assert (below(years - 2 / 8) - 1e-9 <= ours).all()
    assert (ours <= below(years + 2 / 8) + 1e-9).all()
    variance = chances.values @ (years - 0.75 * mean) ** 2
    assert 0 < variance - expected[0] < 2 * (1 / 8) ** 2 / 4


@every_case
def test_the_distribution_has_the_tables_mean(rates, options):
    rates = rates + 0.3 * (rates.destination == "dead0")
    e = table_of(rates, **options).e.sel(destination=["s0", "s2"]).sum("destination")
    options = {**options, **EXACT, "state": ["s0", "s2"]}
    chances = mx.time_spent_distribution(rates, **options)
    assert chances.min() >= 0
    np.testing.assert_allclose(chances.sum("years"), 1, atol=1e-9)
    assert_close((chances * chances.years).sum("years"), e, 1e-8)
    assert_close(mx.time_spent(rates, **options).e, e, 1e-9)


@every_case
def test_sensitivities_match_finite_differences(rates, options):
    rates = rates.isel(sex=0, missing_dims="ignore")
    shares = xr.DataArray([0.7, 0.3, 0], {"origin": ["s0", "s1", "s2"]})
    slope = mx.sensitivity(rates, origin=shares, state="s1", **options, **EXACT)
    directions = np.random.default_rng(1).normal(size=(6, *rates.shape)) * rates.values
    steps = xr.DataArray([-1e-5, 1e-5], dims="side")
    steps = steps * xr.DataArray(directions, dims=["direction", *rates.dims])
    e = table_of(rates + steps, variables="e", **options).e.isel(entry_age=0)
    e = (e.sel(destination="s1") * shares).sum("origin").transpose("side", ...)
    expected = (directions * slope.values).reshape(6, -1).sum(axis=1)
    np.testing.assert_allclose((e[1] - e[0]) / 2e-5, expected, atol=1e-8)


@every_case
def test_a_decomposition_adds_up(rates, options):
    other = rates * xr.where(rates.destination == "s1", 6, 0.8)
    parts = mx.decompose(rates, other, origin="s0", other_origin="s1", **options, **EXACT)
    e = table_of(other, **options).e.isel(entry_age=0).sel(origin="s1").sum("destination")
    assert_close(parts.e_other, e, 1e-9)
    cells = [dim for dim in parts.contribution.dims if dim != "sex"]
    assert_close(parts.contribution.sum(cells) + parts.composition.sum("origin"), parts.gap, 1e-8)


def test_schedules_with_different_durations_need_no_step():
    rates, other = random_rates(7, 4, [0, 1]), random_rates(8, 4, [0, 0.5])
    parts = mx.decompose(rates, other, origin="s0", **EXACT)
    assert parts.gap == pytest.approx((table_of(rates).e - table_of(other).e)[0, 0].sum().item())


def test_the_age_at_a_rare_move_that_needs_two_steps():
    """Both moves come at uniform times, and the later of two lies two thirds of the way."""
    moves = {("a", "b"): 1e-7, ("b", "c"): 1e-7}
    rates = constant_rates(moves, ["0-4"]).expand_dims(duration=[0, 5])
    reached = mx.ever_reaching(rates, model="continuous_time").sel(origin="a", destination="c")
    assert reached.mean_age.item() == pytest.approx(10 / 3, abs=1e-5)
