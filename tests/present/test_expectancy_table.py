import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import mslt_xr as mx
from tests.support import constant_rates, random_rates

AGES = ["60-64", "65+"]
# From well: 1 / 0.1 = 10 years well, and half fall ill for 1 / 0.2 = 5 years.
RATES = constant_rates({("well", "ill"): 0.05, ("well", "dead"): 0.05, ("ill", "dead"): 0.2}, AGES)


@pytest.fixture(scope="module")
def table():
    return mx.markov(RATES)


def test_constant_rates_give_the_closed_form(table):
    frame = mx.expectancy_table(table)
    assert frame.index.tolist() == [(60, "well"), (60, "ill")]
    assert frame.columns.tolist() == ["well", "ill", "Total", "% well", "% ill"]
    assert frame.to_numpy().tolist() == [[10, 2.5, 12.5, 80, 20], [0, 5, 5, 0, 100]]


@pytest.mark.parametrize(
    "make",
    [
        lambda t: t.sel(origin="well"),
        lambda t: t.e.sel(origin="well", entry_age=60),
        lambda t: t.e.sel(origin="well").drop_attrs().T.chunk(),
        lambda t: mx.cohort(RATES, radix={"well": 1}),
        lambda t: mx.cohort(RATES, radix={"well": 1}).e,
    ],
)
def test_every_source_gives_the_same_row_and_no_column_for_the_dead(make, table):
    assert mx.expectancy_table(make(table)).to_numpy().tolist() == [[10, 2.5, 12.5, 80, 20]]


def test_totals_and_shares_are_taken_within_each_draw():
    # The states move against each other, so every draw's total is 20.
    well = np.arange(1, 200) / 20 + 5
    draws = xr.DataArray([well, 20 - well], {"state": ["well", "ill"]}, ["state", "draw"])
    row = mx.expectancy_table(draws, decimals=2).iloc[0]
    assert row["well"] == "10.00 (5.25 to 14.75)"
    assert row["Total"] == "20.00 (20.00 to 20.00)"
    assert row["% well"] == "50.00 (26.25 to 73.75)"
    point = xr.DataArray([12.0, 4.0], {"state": ["well", "ill"]})
    numbers = mx.expectancy_table(draws, estimate=point, level=0.9, decimals=None)
    assert_allclose(numbers["% well"].iloc[0], [75, 27.5, 72.5])
    assert "90% intervals from 199 draws" in numbers.attrs["caption"]


def test_rows_keep_their_labels_whatever_the_order_of_dimensions():
    table = mx.markov(random_rates(durations=None, sex=2, region=3), variables=["e"])
    years = table.e.transpose("destination", "region", "origin", "entry_age", "sex")
    frame = mx.expectancy_table(years, age=[23, 21], decimals=None)
    assert frame.index.names == ["region", "sex", "age", "origin"]
    for (region, sex, age, origin), row in frame.iterrows():
        cell = table.e.sel(region=region, sex=sex, entry_age=age, origin=origin)
        assert_allclose(row[["s1", "Total"]], [cell.sel(destination="s1"), cell.sum()])
    assert "from each age to 26" in mx.expectancy_table(table, age=[23, 21]).attrs["caption"]


def test_a_total_that_would_be_wrong_is_left_out(table):
    some = mx.expectancy_table(
        mx.semi_markov(random_rates()).sel(destination=["s0", "s2", "dead0"])
    )
    assert some.columns.tolist() == ["s0", "s2"]
    assert "'s1' was selected away" in some.attrs["caption"]
    draws = table.e * xr.DataArray(np.arange(1, 200) / 100, dims="draw")
    bounds = mx.expectancy_table(mx.interval(draws))
    assert bounds.columns.tolist() == ["well", "ill"]
    assert bounds.iloc[0, 0] == "10.0 (0.5 to 19.5)"
    gap = mx.expectancy_table(table.e.sel(origin="ill") - table.e.sel(origin="well"))
    assert gap.iloc[0].to_dict() == {"well": -10, "ill": 2.5, "Total": -7.5}


@pytest.mark.filterwarnings("ignore:The default model")
def test_times_in_the_state_are_added_up_unless_some_are_missing():
    rates = random_rates()
    split = mx.cohort(rates, radix=1, by_time_in_state=True)
    whole = mx.expectancy_table(mx.cohort(rates, radix=1), age=22, decimals=None)
    assert_allclose(mx.expectancy_table(split, age=22, decimals=None), whole)
    for times in [0, 1], [0, 1, 2, 4, 5, 6]:
        with pytest.raises(mx.InputError, match="selected away"):
            mx.expectancy_table(split.sel(time_in_state=times))


def test_the_users_words_replace_labels_but_never_an_age(table):
    both = table.sel(origin="well").expand_dims(sex=[1, 60], smoker=[1])
    labels = {1: "Yes", ("sex", 1): "Men", 60: "Women", "age": "Age", "ill": "Total"}
    frame = mx.expectancy_table(both, labels=labels)
    assert frame.index.names == ["sex", "smoker", "Age", "origin"]
    assert frame.index.tolist() == [("Men", "Yes", 60, "well"), ("Women", "Yes", 60, "well")]
    assert frame.columns.tolist() == ["well", "Total", "(Total)", "% well", "% Total"]


def test_a_missing_draw_leaves_its_cells_blank(table):
    draws = table.e * xr.DataArray([[1, 1, 1], [1, np.nan, 1]], dims=["sex", "draw"])
    frame = mx.expectancy_table(draws.sel(origin="well"))
    assert frame["Total"].tolist() == ["12.5 (12.5 to 12.5)", ""]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t: mx.expectancy_table(t, age=61), "no age 61; choose from 60, 65"),
        (lambda t: mx.expectancy_table(t[["P"]]), "variable 'e'"),
        (lambda t: mx.expectancy_table(t.P), "Pass e"),
        (lambda t: mx.expectancy_table(t, estimate=t), "two or more draws"),
        (lambda t: mx.expectancy_table(t, level=95), "such as 0.95"),
        (lambda t: mx.expectancy_table(t, decimals=-1), "whole number"),
        (lambda t: mx.expectancy_table(t, labels=["a"]), "labels must map"),
        (
            lambda t: mx.expectancy_table(
                t.sel(origin="ill").expand_dims(draw=3), estimate=t.sel(origin="well")
            ),
            "as the draws were",
        ),
    ],
)
def test_refusals(call, message, table):
    with pytest.raises(mx.InputError, match=message):
        call(table)


def test_an_array_knows_that_its_last_state_was_selected_away():
    years = mx.semi_markov(random_rates()).e.sel(origin="s0", destination=["s0", "s1"])
    assert mx.expectancy_table(years).columns.tolist() == ["s0", "s1"]


def test_a_decomposition_gives_the_gap_and_its_parts():
    rates = mx.example("illness")
    other = mx.scale_risks(rates, {("healthy", "ill"): 1.5})
    frame = mx.expectancy_table(
        mx.decompose(rates, other, origin="healthy", model="continuous_time"), decimals=None
    )
    years = [
        mx.continuous_time(r).e.sel(entry_age=50, origin="healthy").sum() for r in (rates, other)
    ]
    row = frame.iloc[0]
    np.testing.assert_allclose(row[["First", "Second"]], years, rtol=1e-6)
    np.testing.assert_allclose(row[["Gap", "Incidence"]], years[0] - years[1], rtol=1e-4)


@pytest.mark.filterwarnings("ignore:The default model")
def test_a_difference_has_no_shares_even_where_all_of_it_is_positive():
    rates = mx.example("illness")
    tables = [
        mx.cohort(mx.scale_risks(rates, {("healthy", "dead"): k}), radix={"healthy": 1})
        for k in (1, 2)
    ]
    with xr.set_options(keep_attrs=True):
        frame = mx.expectancy_table(tables[0] - tables[1])
    assert list(frame) == ["healthy", "ill", "Total"]
    assert frame.attrs["caption"].startswith("Difference in expected years")


def test_the_caption_says_how_long_the_state_has_lasted():
    rates = mx.example("illness")

    def caption(schedule, **options):
        table = mx.continuous_time(schedule, entry_age=65, **options).sel(origin="ill")
        return mx.expectancy_table(table).attrs["caption"]

    assert "has just entered the starting state" in caption(rates)
    assert "for 2 years" in caption(rates, time_in_state=2)
    settled = mx.cohort(rates, radix={("ill", 3): 1}, model="continuous_time")
    assert "for 3 years" in mx.expectancy_table(settled).attrs["caption"]
    assert "starting state" not in caption(rates.sel(duration=0))
