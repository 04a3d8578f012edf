import numpy as np
import pytest
import xarray as xr

import mslt_xr as mx
from tests.support import assert_close, constant_rates, random_rates

ABRIDGED = ["<1", "1-4", "5-9", "10-14"]


def test_visits_under_constant_rates():
    table = mx.markov(constant_rates({("a", "b"): 0.5, ("b", "a"): 0.5}, ABRIDGED))
    visits = mx.visits(table).sel(entry_age=0, origin="a").dropna("duration")
    t = visits.duration.values
    assert t.tolist() == [0, 1, 5, 10, 15]
    np.testing.assert_allclose(visits[:, 0], t / 4 + np.expm1(-t) / 4, atol=1e-13)
    np.testing.assert_allclose(visits[:, 1], t / 4 - np.expm1(-t) / 4, atol=1e-13)


@pytest.mark.parametrize("variables", [None, ["L"]])
@pytest.mark.parametrize("radix", [7, {"alive": 3}])
def test_expectancy_between_two_ages(variables, radix):
    rates = constant_rates({("alive", "dead"): 0.1}, ["<1", "1-4", "5-9", "10+"])
    table = mx.markov(rates, variables=variables, radix=radix).sel(
        origin="alive", destination="alive"
    )
    between = 10 * (
        np.exp(-0.1 * (5 - np.array([0, 1, 5]))) - np.exp(-0.1 * (10 - np.array([0, 1, 5])))
    )
    np.testing.assert_allclose(mx.expectancy(table, start_age=5, end_age=10), [*between, np.nan])
    np.testing.assert_allclose(mx.expectancy(table), 10)


@pytest.mark.parametrize("measure", [mx.length_of_stay, mx.visits, mx.expectancy])
def test_a_table_with_durations_left_out_is_refused(measure):
    table = mx.semi_markov(random_rates())
    for part in (
        table.sel(duration=[0, 2, 4]),
        table.sel(duration=slice(1, None)),
        table.sel(duration=3),
    ):
        with pytest.raises(mx.InputError, match="Select durations after"):
            measure(part)


def test_other_incomplete_tables_are_refused():
    table = mx.semi_markov(random_rates())
    with pytest.raises(mx.InputError, match="every destination"):
        mx.length_of_stay(table.isel(destination=[0, 1]))
    with pytest.raises(mx.InputError, match="cut short"):
        mx.expectancy(table.sel(duration=slice(0, 3)))
    with pytest.raises(mx.InputError, match=r"end_age 22\.5 is not a bound"):
        mx.expectancy(table, end_age=22.5)
    with pytest.raises(mx.InputError, match="needs the variable 'm'"):
        mx.visits(table[["P"]])


@pytest.mark.parametrize("variables", [None, ["L", "e"]])
def test_tables_of_different_radix_can_be_joined(variables):
    tables = [mx.semi_markov(random_rates(), radix=n, variables=variables) for n in (1, 1000)]
    both = xr.concat(tables, "run")
    assert_close(mx.expectancy(both), both.e)


def test_expectancy_of_one_destination_and_of_a_difference():
    first = mx.duration_dependent(random_rates(1), open_ended=True)
    with xr.set_options(keep_attrs=True):  # the default in newer xarray
        difference = first - mx.semi_markov(random_rates(2), open_ended=True)
    for table in (first, difference):
        part = table.sel(destination="s1")
        assert_close(mx.expectancy(part), part.e)


def test_tables_with_different_ages_are_not_measured_by_the_first_ones():
    rates = random_rates()
    short, long = mx.semi_markov(rates[:3]), mx.semi_markov(rates)
    options = {"join": "outer", "coords": "minimal", "compat": "override"}
    with pytest.raises(mx.InputError, match="different ages"):
        mx.expectancy(xr.concat([short, long], "run", **options))
    both = xr.concat([long, short], "run", **options).sel(entry_age=20)
    assert_close(mx.expectancy(both), both.e)
    assert mx.expectancy(both, end_age=25)[1].isnull().all()


@pytest.mark.parametrize("measure", [mx.length_of_stay, mx.life_table, mx.plot.occupancy])
def test_a_difference_of_tables_is_not_taken_for_a_table(measure):
    with xr.set_options(keep_attrs=True):
        difference = mx.semi_markov(random_rates(1)) - mx.semi_markov(random_rates(2))
    with pytest.raises(mx.InputError, match="difference of tables"):
        measure(difference.sel(entry_age=20, origin="s0"))


@pytest.mark.parametrize("measure", [mx.length_of_stay, mx.visits, mx.expectancy])
def test_percentiles_are_not_added_up(measure):
    with pytest.raises(mx.InputError, match="percentiles"):
        measure(mx.interval(mx.semi_markov(random_rates(draw=50))))
