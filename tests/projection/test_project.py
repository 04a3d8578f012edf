"""The exact projection, against other solvers, closed forms and its own books."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mslt_xr as mx
from tests.inputs.samples import refused
from tests.projection.oracles import fine_steps, individuals, invented

YEARS = {"start": 2020, "end": 2026}


def dying(rate, age=(0, 50, np.inf)):
    return mx.tabulate({("alive", "dead"): rate}, age=list(age))


def by_age(values, ages):
    return xr.DataArray(np.array(values, dtype=float), {"age": ages})


def test_against_fine_steps():
    rates, people, fertility, migration = inputs = invented(1)
    ours = mx.project(rates, people, fertility=fertility, migration=migration, **YEARS)
    coarse, middle, fine = (fine_steps(*inputs, steps) for steps in (32, 64, 128))
    assert_allclose(ours.population, (8 * fine - 6 * middle + coarse) / 3, rtol=2e-5)


@pytest.mark.slow
def test_durations_against_individuals():
    rates, people, *_ = invented(2, ages=8, years=4, durations=3)
    rates = rates.sel(sex="F", drop=True)
    rates = rates * xr.DataArray([3, 1, 0.3], dims="duration")
    # Nobody can have been in a state for longer than they have lived.
    people = people.sel(sex="F", drop=True).round() * xr.DataArray(
        [1, 1, 2], {"time_in_state": [0, 1, 2]}
    )
    people = (people * (xr.DataArray(range(8), dims="age") > 2)).transpose(
        "age", "time_in_state", ...
    )
    fertility = np.array([0, 0, 0.5, 0.6, 0.4, 0, 0, 0])
    options = {"fertility": by_age(fertility[2:5], [2, 3, 4]), "by_time_in_state": True}
    ours = mx.project(rates, people, start=2020, end=2024, **options).population.sel(year=2024)
    counted = individuals(rates.values, people.values.astype(int), fertility, scale=30, seed=1)
    errors = (counted - ours.values) / np.sqrt(np.maximum(ours.values, 1e-9) / 30)
    assert np.abs(errors).max() < 4
    assert 0.6 < errors[counted > 0].std() < 1.4


@pytest.mark.parametrize("seed", range(4))
def test_the_books_balance(seed):
    rates, people, fertility, migration = invented(seed, durations=1 + seed)
    options = {"open_ended": None, "entrants": people.isel(age=0, drop=True) / 9}
    if seed % 2:
        rates, people = (own.assign_coords(age=range(12)) for own in (rates, people))
        options["open_ended"] = False
    future = mx.project(
        rates, people, fertility=fertility, migration=migration, implied=True, **options, **YEARS
    )
    totals = future.sum("age", skipna=False).isel(year=slice(-1))
    arrived = totals.moves.sum("state").sel(destination=["well", "ill"]).rename(destination="state")
    change = arrived - totals.moves.sum("destination") + totals.births + totals.migration
    change = change + totals.entrants - totals.get("aged_out", 0)
    expected = future.population.sum("age").diff("year", label="lower")
    assert_allclose(change.transpose(*expected.dims), expected, atol=1e-8)
    assert_allclose(future.deaths, future.moves.sel(destination="dead"))
    assert_allclose(future.population.isel(year=0), people)


@pytest.mark.parametrize(("seed", "durations"), [(0, 1), (1, 3)])
def test_a_stable_population_grows_at_its_own_rate(seed, durations):
    rates, people, fertility, _ = invented(seed, durations=durations)
    rates, people, fertility = (
        own.isel(sex=0, year=0, drop=True, missing_dims="ignore")
        for own in (rates, people, fertility)
    )
    options = {"fertility": fertility, "born_in": "well" if seed else None}
    stable = mx.stable_population(rates, **options)
    future = mx.project(rates, people, start=2000, end=2080, implied=True, **options).population
    last = future.isel(year=-1)
    assert_allclose(np.log(last / future.isel(year=-2)), stable.growth_rate.item(), atol=2e-5)
    assert_allclose(last / last.sum(), stable.share, rtol=1e-4)
    assert (stable.share * stable.reproductive_value).isel(age=slice(7, None)).sum() == 0


def test_lotka_in_closed_form():
    stable = mx.stable_population(dying(0.1, [0, 10, np.inf]), by_age([0.15], ["0+"]))
    assert stable.growth_rate == pytest.approx(0.05, rel=1e-6)
    assert stable.net_reproduction == pytest.approx(1.5, rel=1e-6)
    assert stable.share[1, 0] == pytest.approx(np.exp(-1.5), rel=1e-6)
    assert_allclose(stable.reproductive_value, 1, rtol=1e-6)


def test_reproductive_values_are_what_rewards_give():
    rates, _, fertility, _ = invented(3, durations=3)
    rates, fertility = rates.isel(sex=0, year=0, drop=True), 3 * fertility.isel(year=0, drop=True)
    stable = mx.stable_population(rates, fertility, born_in="well")
    births = fertility.reindex(age=range(12), fill_value=0)
    interest = np.expm1(stable.growth_rate.item())
    worth = mx.rewards(rates, per_year=births, interest=interest, model="continuous_time")
    assert worth.sel(entry_age=0, origin="well").sum() == pytest.approx(1, rel=1e-5)
    # The whole population's worth is its births times the mean length of a generation.
    ages = xr.DataArray(np.arange(12), {"age": range(12)})
    length = (births * stable.share * (ages + 0.5)).sum() / (births * stable.share).sum()
    total = (stable.share * stable.reproductive_value).sum()
    assert total == pytest.approx(((births * stable.share).sum() * length).item(), rel=0.02)


@pytest.mark.slow
def test_entrants_build_up_the_life_table():
    rates = mx.example("illness").isel(age=slice(10))
    nobody = xr.DataArray(np.zeros((10, 1)), {"age": range(50, 60), "state": ["healthy"]})
    options = {"entrants": {"healthy": 1000}, "open_ended": False, "implied": True}
    future = mx.project(rates, nobody, start=2000, end=2010, **options)
    table = mx.cohort(rates, radix={"healthy": 1000}, model="continuous_time")
    assert_allclose(future.population.sel(year=2010), table.L[:10], rtol=2e-5)


def test_times_in_state_that_the_rates_imply():
    rates = mx.example("illness").isel(age=slice(10))
    lived = mx.cohort(rates, radix={"healthy": 1000}, model="continuous_time").L[:10]
    options = {"entrants": {"healthy": 1000}, "open_ended": False, "start": 2000, "end": 2003}
    with pytest.warns(mx.InputWarning, match="times in state are those that the rates imply"):
        future = mx.project(rates, lived, **options)
    assert "rates imply" in future.attrs["notes"]
    assert_allclose(future.population[-1].sum("age"), lived.sum("age"), rtol=0.01)


def test_births_and_deaths_with_no_age():
    future = mx.project(
        dying(0.1, [0, np.inf]), by_age([1], ["0+"]), fertility=by_age([0.3], ["0+"]), **YEARS
    )
    assert future.population[-1].item() == pytest.approx(np.exp(1.2), rel=1e-5)


def test_five_year_groups_are_spread_evenly():
    future = mx.project(dying(0.1), by_age([500, 0], ["0-4", "5+"]), implied=True, **YEARS)
    assert_allclose(future.population[2, :, 0], np.array([300, 200]) * np.exp(-0.2), rtol=1e-6)


def test_ages_within_the_open_group_are_those_of_the_life_table():
    rates = dying(lambda age, duration: xr.where(age < 10, 0.1, 0.5), [0, 10, np.inf])
    lived = -np.expm1(-1) / 0.1 + np.exp(-1) / 0.5
    with pytest.warns(mx.InputWarning, match=r"ages within 0\+.*implied=True"):
        future = mx.project(rates, by_age([lived], ["0+"]), entrants=1, **YEARS)
    assert_allclose(future.deaths[:-1], 1, rtol=1e-5)


def test_groups_that_stop_short_get_one_more():
    future = mx.project(dying(0.1), by_age([100], ["0-4"]), **YEARS)
    assert future.age_end.values.tolist() == [5, np.inf]
    assert future.population[-1, -1].item() == pytest.approx(100 * np.exp(-0.6), rel=1e-6)


def test_fast_moves_and_durations_in_quarters():
    moves = {("well", "ill"): 0.3, ("ill", "well"): 6, ("well", "dead"): 0.0, ("ill", "dead"): 1e-9}
    rates = mx.tabulate(moves, age=[0, 1, np.inf])
    people = xr.DataArray([[1000.0]], {"age": ["1+"], "state": ["well"]})
    options = {"by_time_in_state": [0, 0.25], "implied": True}
    ill = mx.project(rates, people, **options, **YEARS).population.sel(year=2026, state="ill")
    expected = 1000 * 0.3 / 6.3 * np.array([-np.expm1(-1.5), np.exp(-1.5)])
    assert_allclose(ill[0], expected, rtol=1e-4)


def test_strata_are_lazy_and_go_to_parts(tmp_path):
    rates, people, fertility, _ = invented(4, ages=8, durations=2)
    rates = rates * xr.DataArray([1, 0.5, 6], {"scenario": ["a", "b", "c"]})
    fertility = fertility * xr.DataArray([1, 2], {"draw": [0, 1]})
    options = {"fertility": fertility, "implied": True, "by_time_in_state": True, **YEARS}
    whole = mx.project(rates, people, **options)
    alone = mx.project(rates.sel(scenario="b"), people, **options)
    xr.testing.assert_allclose(alone, whole.sel(scenario="b"))
    for share in (1, 2):
        lazy = mx.project(rates.chunk(scenario=1), people, chunks={"scenario": 1}, **options)
        mx.save(lazy, tmp_path / "parts", parts=True, share=(share, 2))
    assert lazy.population.chunks
    with mx.load(tmp_path / "parts") as saved:
        xr.testing.assert_allclose(saved.load(), whole)


def test_rogers_keeps_the_books_too():
    rates, people, fertility, migration = invented(5)
    options = {"fertility": fertility, "migration": migration, **YEARS}
    future = mx.project(rates, people, model="markov", **options)
    totals = future.sum(["age", "state"], skipna=False)
    change = totals.births - totals.deaths + totals.migration
    assert_allclose(change[:, :-1], totals.population.diff("year"))
    exact = mx.project(rates, people, **options).population.sum(["age", "state"])
    assert_allclose(totals.population, exact, rtol=0.02)


RATES, PEOPLE, FERTILITY, MIGRATION = invented(6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"end": 2030}, 'no value of rates for 2026.*beyond="nearest"'),
        ({"rates": RATES.isel(age=slice(2, None))}, "ages from 0 to inf, and only those from 2"),
        ({"rates": RATES.assign_coords(age=range(12))}, "end at age 12.*open_ended=True"),
        ({"migration": MIGRATION * 0 - 900}, r"emigrate from '\w+' at age \d in 2020"),
        ({"population": PEOPLE.isel(sex=0, drop=True)}, "population is not by sex"),
        ({"population": PEOPLE.sum("state")}, "does not say which of 'well', 'ill'"),
        ({"population": PEOPLE.assign_coords(sex=[1, 2])}, "population has the sex 1, 2"),
        ({"population": PEOPLE.assign_coords(year=2019)}, "that of 2019, and start is 2020"),
        ({"population": PEOPLE.where(PEOPLE.state == "well")}, r"state='ill'\) is nan"),
        ({"rates": RATES.sel(sex="F")}, "rates is that of sex='F' alone"),
        ({"rates": RATES.where(RATES.year != 2022)}, "year=2022.* is missing"),
        ({"rates": (RATES / 9).rename("probability")}, "to_rates"),
        ({"population": PEOPLE.sel(sex="M")}, "Births need women"),
        ({"born_in": "dead"}, "Unknown state in born_in"),
    ],
)
def test_refusals(change, message):
    given = {"rates": RATES, "population": PEOPLE, "fertility": FERTILITY, **YEARS}
    with refused(message):
        mx.project(**given | change)


def test_the_nearest_year_goes_on():
    later = mx.project(RATES, PEOPLE, start=2030, end=2033, beyond="nearest")
    xr.testing.assert_allclose(
        later, mx.project(RATES.sel(year=2025), PEOPLE, start=2030, end=2033)
    )


def test_sexes_are_matched_by_meaning():
    people = PEOPLE.assign_coords(sex=["Women", "Men"]).isel(sex=[1, 0])
    future = mx.project(RATES, people, fertility=FERTILITY, **YEARS).sel(sex="Women")
    expected = mx.project(RATES, PEOPLE, fertility=FERTILITY, **YEARS).sel(sex="F")
    assert_allclose(future.population, expected.population)
