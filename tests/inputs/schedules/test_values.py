"""Values per 1000, rounded rows, and counts with no exposure."""

import math

import pytest
from pytest import approx  # noqa: PT013
from xarray.testing import assert_identical

import mslt_xr as mx
from mslt_xr.inputs.schedules.readers import read_any
from tests.inputs.samples import case, deaths, probabilities, rates, refused, years

THOUSANDS = "age,from,to,rate\n60-64,alive,dead,10\n65+,alive,dead,50\n"
PLAIN = THOUSANDS.replace(",10", ",0.01").replace(",50", ",0.05")


def test_a_title_says_per_thousand():
    expected = -math.expm1(-0.05) / 0.01 + math.exp(-0.05) / 0.05
    assert years(mx.read_rates(case("title_says_per_thousand.csv"))) == approx(expected)


@pytest.mark.parametrize(
    ("title", "per"),
    [
        ("Rates per 1,000", 1000),
        ("# deaths per 100 000 population; 95% limits omitted", 1e5),
        ("Mortality (\u2030)", 1000),
        ("Rates in per cent", 100),
        ("Taux pour mille", 1000),
        ("Sterbefaelle je 10.000", 1e4),
        ("Rates (x 1000)", 1000),
        ("Deaths per 1000 person-months", 1000 / 12),
    ],
)
def test_units_in_titles(title, per):
    assert deaths(rates(f"{title}\n{THOUSANDS}")) == approx([10 / per, 50 / per])


@pytest.mark.parametrize("header", ["rate_per_1000", "mx (\u2030)", "Rate per 1000 person-years"])
def test_units_in_headers(header):
    assert_identical(rates(THOUSANDS.replace("rate", header)), rates(PLAIN))


def test_each_column_has_its_own_unit():
    result = rates("age,a->b (%),a->c per 1000,a->d\n0,5,5,0.5")
    assert result.values.tolist() == [[[0, 0.05, 0.005, 0.5]]]


def test_a_column_of_the_unit():
    text = "age,unit,mx\n60-64,per thousand,10\n65+,per thousand,50"
    assert_identical(rates(text), rates(PLAIN))


@pytest.mark.parametrize("title", ["A 10% sample of 1000 people, 2019/2020", "Per person-year"])
def test_titles_with_no_unit(title):
    assert_identical(rates(f"{title}\n{PLAIN}"), rates(PLAIN))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (THOUSANDS, "look.* like rates per 1000"),
        (THOUSANDS + "Note: all figures per 1000\n", "footnote speaks of values per 1000"),
        ("Converted from rates per 1000\n" + PLAIN, "title speaks of values per 1000"),
    ],
)
def test_a_unit_in_doubt(text, message):
    with pytest.warns(UserWarning, match=message):
        as_written = rates(text)
    assert_identical(rates(text, per=1), as_written)
    assert deaths(rates(text, per=1000)) == approx([rate / 1000 for rate in deaths(as_written)])


def test_rates_per_month():
    text = "Rates per person-month\n" + PLAIN
    with pytest.warns(UserWarning, match="per=0.08333333"):
        rates(text)
    assert deaths(rates(text, per=0.08333333)) == approx([0.12, 0.6])


def test_percentages():
    text = "age,HH,HD\n0,90,10"
    with refused("per=100"):
        probabilities(text)
    assert deaths(probabilities(text, per=100)) == deaths(probabilities("In %\n" + text)) == [0.1]
    assert deaths(probabilities("In %\nage,HH,HD\n0,90%,10%")) == [0.1]


def test_a_row_rounded_to_three_decimals():
    steps = mx.read_probabilities(case("row_rounded_to_three_decimals.csv"))
    assert steps.values[0].tolist() == [[0, 0.201, 0.201, 0.201, 0.198]]


def test_other_rounded_rows():
    assert deaths(probabilities("age,AA,AB,AC\n0,.33,.33,.33")) == [0.33]
    assert deaths(probabilities("age,AA,AB,AC\n0,3.3E-01,3.3E-01,3.3E-01")) == [0.33]
    assert deaths(probabilities("age,AA,AB,AC\n0,33,33,33", per=100)) == [0.33]
    assert probabilities("age,AB,AC,AD\n0,.34,.34,.33").sum() == approx(1)
    assert deaths(rates("age,AA,AB,AC\n0,-.21,.10,.12")) == [0.12]


@pytest.mark.parametrize(
    "rows",
    [
        "0,.330,.330,.330",
        "0,.33,.33,.32",
        "0,.3,.3,.3",
        "".join(f"{age},.{80 - age},.{10 + age},.09\n" for age in range(8)),
    ],
)
def test_more_than_rounding(rows):
    with refused("Is a destination missing"):
        probabilities("age,AA,AB,AC\n" + rows)


def test_counts_between_two_waves_give_probabilities():
    path = case("panel_move_counts_no_exposure.csv")
    steps = mx.read_probabilities(path)
    assert steps.values.tolist() == [[[0, 0.15, 0.05], [0, 0, 0.25]]]
    assert_identical(read_any(path), steps)
    wide = probabilities("age,from,well,ill,dead\n60,well,800,150,50\n60,ill,,30,10")
    assert_identical(wide, steps)
    with refused("no 'exposure' column.*read_probabilities"):
        mx.read_counts(path)


def test_counts_must_say_how_many_stay():
    text = "age,from,to,n\n0,a,b,5\n1,a,b,5\n"
    for options in ({}, {"missing": "zero"}):
        with refused("how many stay from 'a' at age 0"):
            probabilities(text, **options)
    assert deaths(probabilities(text + "0,a,a,15\n1,a,a,0")) == [0.25, 1]


def test_a_cell_in_which_nobody_is_counted():
    text = "age,from,to,Freq\n0,a,b,5\n0,a,a,15\n1,a,b,0\n1,a,a,0"
    with refused("nobody is counted from 'a' at age 1"):
        probabilities(text)
    assert deaths(probabilities(text, missing="zero")) == [0.25, 0]
