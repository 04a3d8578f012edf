import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mslt_xr as mx
from tests.support import constant_rates, published, random_rates

LIVES = 40_000


def occupancy(lives, age):
    """Give the share in each state just after an age."""
    latest = lives[lives.start_age <= age + 1e-9].groupby("id").tail(1)
    moved = (latest.end_age <= age + 1e-9) & latest.destination.notna()
    return latest.origin.where(~moved, latest.destination).value_counts(normalize=True, sort=False)


def assert_shares(shares, exact):
    for state, chance in exact.items():
        assert abs(shares[state] - chance) <= 4 * np.sqrt(chance * (1 - chance) / LIVES) + 1e-9


def assert_matches(lives, table, in_steps=None):
    """Compare occupancies and mean years with one cohort's table, within four standard errors."""
    chances = table.P.dropna("duration")
    for at in (len(chances) // 3, -1):
        age = float(table.entry_age + chances.duration[at])
        assert_shares(occupancy(lives, age), chances[at].to_series().clip(0, 1))
    spans = (lives.end_age - lives.start_age).groupby([lives.id, lives.origin], observed=True).sum()
    years = spans.unstack(fill_value=0)
    # A history keeps the whole step of a move in its origin: the lower sum, not the trapezoid.
    exact = table.e if in_steps is None else chances[:-1].sum("duration") * in_steps
    for state in years:
        error = years[state].std() / np.sqrt(LIVES)
        assert abs(years[state].mean() - exact.sel(destination=state)) <= 4 * error + 1e-9


@pytest.mark.parametrize("origin", ["healthy", "ill"])
def test_occupancies_match_the_continuous_limit(origin):
    lives = mx.simulate(mx.example("illness"), LIVES, origin=origin, entry_age=50, seed=1)
    limit = (
        published("illness_continuous")
        .set_index(["origin", "duration", "destination"])
        .P.sort_index()
    )
    for duration in (1, 5, 30):
        assert_shares(occupancy(lives, 50 + duration), limit[origin, duration])


@pytest.mark.parametrize("state", ["healthy", "ill"])
def test_variances_match_the_exact_ones(state):
    rates = mx.example("illness")
    lives = mx.simulate(rates, LIVES, origin="healthy", entry_age=50, seed=7)
    years = (
        (lives.end_age - lives.start_age).where(lives.origin == state, 0).groupby(lives.id).sum()
    )
    squares = (years - years.mean()) ** 2
    exact = mx.time_spent(rates, state=state, step=1 / 4).sel(entry_age=50, origin="healthy")
    assert abs(squares.mean() - exact.variance) <= 4 * squares.sem()


@pytest.mark.parametrize(
    "options", [{}, {"time_in_state": 1.5}, {"preserve": [("s0", "s1"), ("s1", "s2")]}]
)
@pytest.mark.parametrize("select", [False, True])
def test_rates_match_a_table_with_fine_steps(options, select):
    rates = random_rates(1, scale=0.6)
    rates = rates.rename(age="entry_age") if select else rates
    lives = mx.simulate(rates, LIVES, origin="s0", entry_age=22, seed=2, **options)
    table = mx.duration_dependent(rates, step=1 / 32, entry_age=22, **options)
    assert_matches(lives, table.sel(entry_age=22, origin="s0"))


@pytest.mark.parametrize("options", [{}, {"time_in_state": 1}, {"preserve": [("s0", "s1")]}])
@pytest.mark.parametrize("step", [1, 1 / 12])
@pytest.mark.parametrize("select", [False, True])
@pytest.mark.filterwarnings("ignore:Every probability is taken to cover a step")
def test_probabilities_match_the_table(options, step, select):
    chances = random_rates(2, ages=4, durations=[0, step, 2], scale=0.3 * step)
    chances = chances.rename("probability").rename({"age": "entry_age"} if select else {})
    lives = mx.simulate(chances, LIVES, origin="s0", entry_age=21, seed=3, **options)
    table = mx.duration_dependent(chances, entry_age=21, **options)
    assert_matches(lives, table.sel(entry_age=21, origin="s0"), in_steps=step)


def test_probabilities_step_over_unequal_ages():
    chances = constant_rates({("a", "dead"): 0.5}, ["0", "1-4", "5-9"], "probability")
    shares = mx.simulate(chances, LIVES, seed=1).end_age.value_counts(normalize=True)
    assert_shares(shares, {1: 0.5, 5: 0.25, 10: 0.25})


@pytest.mark.parametrize("name", ["rate", "probability"])
def test_counting_gives_back_the_schedule(name):
    rates = random_rates(3, ages=5, scale=0.3, sex=2).rename(name)
    preserve = [("s1", "s2")]
    lives = mx.simulate(rates, LIVES, seed=4, time_in_state=1, preserve=preserve)
    assert lives.groupby("sex", observed=True).id.nunique().tolist() == [LIVES, LIVES]
    assert mx.check_histories(lives).empty
    counts = mx.count_histories(
        lives, age=range(20, 26), duration=[0, 1, 2], by="sex", preserve=preserve
    )
    expected = rates * counts.exposure
    assert not counts.events.where(expected == 0, 0).any()
    variance = (expected * (1 - rates * (name == "probability"))).where(expected > 20)
    scores = (counts.events - expected) / np.sqrt(variance)
    assert scores.count() > 150
    assert abs(scores).max() < 4.5
    assert 0.8 < (scores**2).mean() < 1.25


def test_clocks_keep_running_in_an_open_age():
    rates = constant_rates({("a", "dead"): 1.0}, ["80+"]) * xr.DataArray(
        [0.1, 0.5], {"duration": [0, 2]}
    )
    years = mx.simulate(rates, LIVES, seed=5).end_age - 80
    exact = (1 - np.exp(-0.2)) / 0.1 + np.exp(-0.2) / 0.5
    assert abs(years.mean() - exact) < 4 * years.sem()
    steps = mx.simulate(rates.rename("probability").assign_coords(duration=[0, 1]), LIVES, seed=5)
    assert_shares(steps.end_age.value_counts(normalize=True), {81: 0.1, 82: 0.45, 83: 0.225})


def test_the_variance_of_a_life_is_exponential():
    lives = mx.simulate(constant_rates({("a", "dead"): 0.25}), LIVES, open_ended=True, seed=6)
    assert lives.destination.notna().all()
    # The fourth central moment of an exponential is nine times its variance squared.
    assert abs(lives.end_age.var() - 16) < 4 * 16 * np.sqrt(8 / LIVES)


def test_an_open_age_needs_a_way_out_at_every_duration():
    rates = constant_rates({("a", "b"): 1, ("b", "a"): 1, ("a", "dead"): 0}, ["0", "1+"])
    with pytest.raises(mx.InputError, match="no way from 'b' to an absorbing"):
        mx.simulate(rates, 10)
    assert mx.simulate(rates, 10, open_ended=False).end_age.max() == 2
    early = constant_rates({("a", "dead"): 1}, ["0+"]) * xr.DataArray([1, 0], {"duration": [0, 2]})
    with pytest.raises(mx.InputError, match="'a' at duration 2"):
        mx.simulate(early, 10)


def test_a_seed_fixes_the_lives_whatever_the_batches(monkeypatch):
    rates = random_rates(sex=2)
    lives = mx.simulate(rates, 200, seed=7)
    monkeypatch.setattr("mslt_xr.measures.simulation.BATCH", 7)
    pd.testing.assert_frame_equal(mx.simulate(rates.chunk(sex=1), 200, seed=7), lives)
    assert not lives.equals(mx.simulate(rates, 200, seed=8))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "whole number"),
        ({"n": 10**13}, "of memory"),
        ({"seed": -1}, "seed"),
        ({"origin": "dead0"}, "Unknown origin"),
        ({"entry_age": 26}, "from 20 to below 26"),
        ({"entry_age": 20.5}, "whole steps"),
        ({"time_in_state": 0.5}, "whole number of equal steps"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(mx.InputError, match=message):
        mx.simulate(random_rates(scale=0.2).rename("probability"), **{"n": 5, **options})


def test_a_missing_rate_is_refused():
    rates = random_rates()
    rates[2, 0, 0, 1] = np.nan
    with pytest.raises(mx.InputError, match="at age 22 and duration 0 is missing"):
        mx.simulate(rates, 5)
