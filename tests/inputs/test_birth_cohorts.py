"""Birth cohorts against R's survexp, and against looking each rate up by hand."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.callbacks import Callback

import mslt_xr as mx
from tests.support import assert_close, random_rates, reference


def periods(years=range(2000, 2010), **options):
    options = {"ages": [60, 61, 62], "durations": None, "live": 2} | options
    return random_rates(**options, sex=2, year=len(years)).assign_coords(year=list(years))


def assert_looked_up(cohorts, rates):
    """Check the start and the end of each closed cell, in rates with numbers for labels."""
    for born in cohorts.birth_year.values:
        for start, end in zip(cohorts.age.values, cohorts.age_end.values, strict=True):
            found = cohorts.sel(birth_year=born, age=start)
            for age in [start, end - 1e-3] if end < np.inf else [start]:
                expected = rates.sel(year=born + age, age=age, method="ffill")
                np.testing.assert_array_equal(found, expected)


def test_us_women_aged_60_in_1970():
    table = pd.read_csv(reference("us_female_rates"), index_col="age").loc[:99]
    labels = {"age": table.index.values, "year": table.columns.astype(int).values}
    rates = xr.DataArray(table.values, labels).expand_dims(origin=["alive"], destination=["dead"])
    cohort = mx.ordinary_table(mx.birth_cohorts(rates, birth_year=1910), radix=1)
    assert cohort.l.sel(age=80).item() == pytest.approx(0.616004, abs=5e-7)
    assert cohort.e.sel(age=60).item() == pytest.approx(22.3447, abs=5e-5)
    period = mx.ordinary_table(rates.sel(year=1970))
    assert period.e.sel(age=60).item() == pytest.approx(20.5622, abs=5e-5)


def test_single_years_with_durations():
    rates = periods(durations=2)
    cohorts = mx.birth_cohorts(rates.isel(year=slice(None, None, -1)), birth_year=[1947, 1940])
    assert cohorts.dims == ("sex", "birth_year", "age", "duration", "origin", "destination")
    assert cohorts.birth_year.values.tolist() == [1947, 1940]
    assert_looked_up(cohorts, rates)


@pytest.mark.parametrize(
    ("years", "ages", "born", "split"),
    [
        ([2000, 2005], [60, 61, 62], [1943], [60, 61, 62]),
        ([2000, 2005, 2010], [60, 65], [1940, 1945], [60, 65]),
        ([2000, 2005, 2010], [60, 65], [1942], [60, 63, 65, 68]),
        (range(2000, 2010), [60, 62], [1941], [60, 61, 62, 63]),
        (range(2000, 2010), [60, 61], [1940.5], [60, 60.5, 61, 61.5]),
    ],
)
def test_ages_are_split_only_where_a_cohort_changes_period(years, ages, born, split):
    rates = periods(years, ages=ages)
    cohorts = mx.birth_cohorts(rates, birth_year=born)
    assert cohorts.age.values.tolist() == split
    assert_looked_up(cohorts, rates)


@pytest.mark.parametrize(
    "labels",
    [
        {"year": ["2000-2004", "2005-2009"]},
        {"year": ["2000-2005", "2005-2010"]},
        {"year": ["2000", "2005"]},
        {"year_end": ("year", [2005, 2010])},
    ],
)
def test_ways_to_label_groups_of_years(labels):
    rates = periods([2000, 2005])
    labelled = rates.assign_coords(labels)
    cohorts = mx.birth_cohorts(labelled, birth_year=[1944, 1947])
    assert_looked_up(cohorts, rates)
    assert "year_end" not in cohorts.coords
    with pytest.raises(mx.InputError, match="reaches age 62 in 2010"):
        mx.birth_cohorts(labelled, birth_year=1948)


def test_going_beyond_the_data():
    rates = periods()
    with pytest.raises(mx.InputError, match="born in 1939 reaches age 60 in 1999"):
        mx.birth_cohorts(rates, birth_year=[1939, 1948])
    trimmed = mx.birth_cohorts(rates, birth_year=[1939, 1948], beyond="trim")
    assert (trimmed.age.item(), trimmed.age_end.item()) == (61, 62)
    assert_looked_up(trimmed, rates)
    held = mx.birth_cohorts(rates, birth_year=[1900, 1948], beyond="nearest")
    assert_close(held.sel(birth_year=1900), rates.sel(year=2000))
    assert_looked_up(held.sel(birth_year=[1948]), rates)
    with pytest.raises(mx.InputError, match="no age that every cohort"):
        mx.birth_cohorts(rates, birth_year=[1930, 1948], beyond="trim")


def test_an_open_age_stays_open_unless_it_is_trimmed_off():
    rates = mx.as_schedule(periods(), open_ended=True)
    cohorts = mx.birth_cohorts(rates, birth_year=1947)
    assert cohorts.age_end.values.tolist() == [61, 62, np.inf]
    assert_looked_up(cohorts, rates)
    trimmed = mx.birth_cohorts(rates, birth_year=1948, beyond="trim")
    assert not mx.markov(trimmed).attrs["open_ended"]


def test_probabilities_are_never_split():
    steps = periods().rename("probability")
    cohorts = mx.birth_cohorts(steps, birth_year=1940)
    assert cohorts.name == "probability"
    assert_looked_up(cohorts, steps)

    wide = periods(ages=[60, 62], live=1).rename("probability")
    with pytest.raises(mx.InputError, match="to_rates"):
        mx.birth_cohorts(wide, birth_year=1940)
    alive = mx.ordinary_table(mx.birth_cohorts(mx.to_rates(wide), birth_year=1940), radix=1).l
    stay = 1 - wide.sel(age=60, year=[2000, 2001], destination="dead0")
    np.testing.assert_allclose(alive.sel(age=62).squeeze(), (stay**0.5).prod("year").squeeze())

    yearly = mx.birth_cohorts(mx.as_schedule(wide, step=1), birth_year=1940)
    alive = mx.ordinary_table(yearly, radix=1).l
    np.testing.assert_allclose(alive.sel(age=62).squeeze(), stay.prod("year").squeeze())


def test_ax_follows_the_cohort():
    rates = periods(live=1)
    rates = rates.assign_coords(ax=(rates.year - 2000) / 20 + (rates.age - 60) / 100)
    table = mx.ordinary_table(mx.birth_cohorts(rates, birth_year=1942))
    np.testing.assert_allclose(table.ax[0, 0, :3], [0.1, 0.16, 0.22])


def test_counts_and_lazy_rates():
    rates = periods()
    counts = xr.Dataset(
        {"events": 8 * rates, "exposure": 8 + 0 * rates.isel(destination=0, drop=True)}
    )
    with Callback(start=lambda _: pytest.fail("computed")):
        lazy = mx.birth_cohorts(counts.chunk(sex=1, year=3), birth_year=[1940, 1945])
    assert lazy.chunksizes["sex"] == (1, 1)
    assert_looked_up(lazy.compute(), rates)


@pytest.mark.parametrize(
    ("rates", "born", "message"),
    [
        (periods().rename(year="period"), 1940, "rename"),
        (periods([2000, 2001, 2003]), 1940, "from 2001 to 2003"),
        (periods(["2000-2001", "2004-2009"]), 1940, "in 2002, which the rates skip"),
        (periods(["2000-2006", "2004-2009"]), 1940, "overlap"),
        (periods(["early", "late"]), 1940, "not a calendar year"),
        (periods(durations=2).rename(age="entry_age"), 1940, "select table"),
        (periods(), "1940", "Give a year"),
        (periods(), [1940, 1940], "twice"),
    ],
)
def test_bad_input(rates, born, message):
    with pytest.raises(mx.InputError, match=message):
        mx.birth_cohorts(rates, birth_year=born)
