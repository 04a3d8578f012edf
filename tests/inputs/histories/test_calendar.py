"""Counting by calendar year, and across moves that start a new spell in the same state."""

import datetime
import io
from collections import Counter

import numpy as np
import pytest
import xarray as xr

import mslt_xr as mx
from mslt_xr.inputs.histories.counting import prepare_histories
from tests.inputs.histories.test_counting import cells, episodes, invented_histories
from tests.support import ROOT

AGES, DURATIONS, YEARS = [50, 51, 52.5, 55, 60], [0, 0.5, 1, 3], [2001, 2002, 2005, 2006.5, 2009]


def month_by_month(histories):
    """Walk lives whose times are all in months, and put each month where its middle lies."""
    events, exposure = Counter(), Counter()

    def cell(row, month, clock):
        age, year = (month + 0.5) / 12, (row.born + month + 0.5) / 12
        if AGES[0] < age < AGES[-1] and YEARS[0] < year < YEARS[-1]:
            times = [(year, YEARS), (age, AGES), (max(clock + 0.5, 0.1) / 12, DURATIONS)]
            return (row.sex, *(max(b for b in bounds if b < time) for time, bounds in times))

    for _, life in histories.groupby("id"):
        clock, seen = life.time_in_state.iloc[0], False
        for row in life.itertuples():
            for month in range(row.start_age, row.end_age):
                if key := cell(row, month, clock):
                    exposure[*key, row.origin] += row.weight / 12
                clock, seen = clock + 1, True
            if isinstance(row.destination, str):
                if seen and (key := cell(row, row.end_age - 1, clock - 1)):
                    events[*key, row.origin, row.destination] += row.weight
                clock = 0
    return events, exposure


def in_years(histories):
    times = ["start_age", "end_age", "time_in_state"]
    return histories.assign(**histories[times] / 12, decimal_birth_year=histories.born / 12)


MONTHS = invented_histories(3, people=150)
MONTHS["born"] = 1948 * 12 + MONTHS.id * 7 % 60
OPTIONS = {"age": AGES, "duration": DURATIONS, "by": "sex", "weights": "weight"}


def test_the_split_by_age_duration_and_year_matches_a_month_by_month_walk():
    events, exposure = month_by_month(MONTHS)
    counts = mx.count_histories(
        in_years(MONTHS).sample(frac=1, random_state=1), year=YEARS, **OPTIONS
    )
    assert counts.events.dims == ("sex", "year", "age", "duration", "origin", "destination")
    assert counts.year_end.values.tolist() == YEARS[1:]
    assert len(events) > 100
    assert cells(counts.events) == pytest.approx(events)
    assert cells(counts.exposure) == pytest.approx(exposure, abs=1e-8)


def test_years_that_cover_all_lives_add_up_to_the_plain_counts():
    by_year = mx.count_histories(in_years(MONTHS), year=range(1990, 2020), **OPTIONS)
    assert by_year.year.dtype.kind == "i"
    plain = mx.count_histories(in_years(MONTHS), **OPTIONS)
    xr.testing.assert_allclose(by_year.sum("year"), plain)


def test_each_episodes_own_counts_add_up():
    splitter = prepare_histories(in_years(MONTHS), year=YEARS, **OPTIONS)
    copies = np.arange(len(MONTHS)) % 3.0
    for own, whole in zip(splitter.by_episode(), splitter.split(copies), strict=True):
        np.testing.assert_allclose(copies @ own, whole.ravel(), atol=1e-12)


def test_dates_give_the_year():
    text = "id,birth_date,start_date,end_date,origin,destination\n"
    text += "1,1950-07-02,2000-10-01,2002-04-01,alive,dead"
    aged = episodes((1, 50.25, 51.75, "alive", "dead", "1950-07-02"), extra=["birth_date"])
    for histories in (mx.read_histories(io.StringIO(text)), aged, mx.read_histories(aged)):
        counts = mx.count_histories(histories, age=[50, 51, 52], year=range(2000, 2004))
        known = [[0.25, 0], [0.5, 0.5], [0, 0.25]]
        np.testing.assert_allclose(counts.exposure.sel(origin="alive"), known, atol=0.006)
        assert cells(counts.events) == {(2002, 51, "alive", "dead"): 1}


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {}, "needs dates of birth"),
        ({"decimal_birth_year": 50}, {}, "of id 1 is 50"),
        ({"birth_date": "2/7/1950"}, {}, "such as 1950-07-01"),
        ({"decimal_birth_year": [1950, 1951]}, {}, "id 1 changes"),
        ({"decimal_birth_year": 1900}, {}, "in 1950.0 to 1955.0. Change age= or year="),
        ({"decimal_birth_year": 1950}, {"year": [2000, np.inf]}, "rising years from 1000"),
        ({"decimal_birth_year": 1950, "year": 1}, {"by": "year"}, "taken"),
    ],
)
def test_bad_calendars_are_named(columns, options, message):
    histories = episodes((1, 50, 52, "a", "b"), (1, 52, 55, "b", None)).assign(**columns)
    with pytest.raises(mx.InputError, match=message):
        mx.count_histories(histories, **{"age": [50, 60], "year": [2000, 2010], **options})


def test_a_move_from_job_to_job_can_start_a_new_spell():
    path = ROOT / "tests" / "data" / "cases" / "job_to_job.csv"
    histories = mx.read_histories(path, same_state="new_spell")
    counts = mx.count_histories(histories, age=[20, 30], duration=[0, 1]).sel(origin="job")
    assert counts.exposure.values.tolist() == [[1.5, 2]]
    assert cells(counts.events) == {(20, 0, "out"): 1}


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%Y%m%d", "%d%b%Y"])
def test_dates_of_a_parish_register(form):
    dates = [datetime.date(1580, 2, 29), datetime.date(1600, 2, 29), datetime.date(1680, 1, 15)]
    row = ",".join(date.strftime(form) for date in dates)
    text = f"id,birth_date,start,end,origin,destination\n1,{row},alive,dead\n"
    ages = mx.read_histories(io.StringIO(text))[["start_age", "end_age"]].values[0]
    np.testing.assert_allclose(ages, [(date - dates[0]).days / 365.25 for date in dates[1:]])
