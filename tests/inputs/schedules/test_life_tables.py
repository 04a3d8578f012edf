"""Ordinary life tables as they are published, and the open last age."""

import io
import math

import numpy as np
import pytest
from pytest import approx  # noqa: PT013
from xarray.testing import assert_identical

import mslt_xr as mx
from mslt_xr.inputs.schedules.readers import read_any
from tests.inputs.samples import case, counts, deaths, probabilities, rates, refused, years


def test_a_table_as_the_hmd_publishes_it():
    path = case("ordinary_life_table.txt")
    by_rates, by_steps = mx.read_rates(path), mx.read_probabilities(path)
    assert by_rates.destination.values.tolist() == ["alive", "dead"]
    assert by_rates.ax.dims == ("year", "age")
    assert by_rates.ax.values.tolist() == by_steps.ax.values.tolist() == [[0.5, 2]]
    assert years(by_steps) == approx([2.75])
    assert years(by_rates) == approx([2.75], abs=1e-3)
    assert_identical(read_any(path), by_rates)


UN = """\
LocID,ISO3_code,Location,Variant,Time,MidPeriod,Sex,AgeGrp,AgeGrpStart,AgeGrpSpan,mx,qx,px,lx,ex,ax
4,AAA,Aland,Medium,2020,2020.5,Male,0,0,1,0.02,0.0198,0.9802,100000,53.5,0.1
4,AAA,Aland,Medium,2020,2020.5,Male,1-4,1,4,0.002,0.008,0.992,98020,53.6,1.5
4,AAA,Aland,Medium,2020,2020.5,Male,5+,5,-1,0.02,1,0,97239,50,50
"""
EUROSTAT = "freq,indic_de,sex,age,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG\n" + "".join(
    f"A,{indicator},F,{age},XX,2020,{value},\n"
    for indicator, values in {
        "LIFEXP": (53.5, 53.6, 50),
        "DEATHRATE": (0.02, 0.002, 0.02),
        "PROBDEATH": (0.0198, 0.008, 1),
    }.items()
    for age, value in zip(["Y_LT1", "Y1-4", "Y_GE5"], values, strict=True)
)
BULK = "freq,indic_de,sex,age,geo\\TIME_PERIOD\t2020 \n" + "".join(
    f"A,DEATHRATE,F,{age},XX\t{value}\n"
    for age, value in {"Y_LT1": "0.02 ", "Y1-4": "0.002 ep", "Y_GE5": "0.02 "}.items()
)
ABRIDGED = {
    "UN": UN,
    "UN, described": "Age (x);Age interval (n);Central death rate m(x,n)\n"
    "0;1;.02\n1;4;.002\n5;...;.02",
    "Eurostat": EUROSTAT,
    "Eurostat's bulk file": BULK,
    "open by q": "x,nMx,nqx\n0,.02,.0198\n1,.002,.008\n5,.02,1",
    "open by e": "age,m,e\n0,.02,53.5\n1,.002,53.6\n5,.02,50",
    "open by a flag": "Age,mx,OpenInterval\n0,.02,FALSE\n1,.002,FALSE\n5,.02,TRUE",
    "a width by its values": "age,Breite,death_rate\n0,1,.02\n1,4,.002\n5,999,.02",
    "an empty last end": "age,age_end,mx\n0,1,.02\n1,5,.002\n5,,.02",
    "per 1000 in the header": 'age,"Deaths per 1,000"\n0,20\n1-4,2\n5+,20',
    "the width beside states": case("abridged_width_column.csv").read_text(),
}  # fmt: skip


@pytest.mark.parametrize("form", ABRIDGED)
def test_abridged_tables(form):
    result = rates(ABRIDGED[form])
    assert result.age_end.values.tolist() == [1, 5, np.inf]
    assert np.ravel(deaths(result)) == approx([0.02, 0.002, 0.02])


def test_the_years_of_an_abridged_table():
    assert years(mx.read_rates(case("abridged_width_column.csv"))) == approx(53.51, abs=0.005)


def test_a_last_width_closes_and_an_uneven_one_is_no_gap():
    result = rates("age,n,mx\n0,1,.1\n1,1,.1\n2,3,.1\n5,1,.1\n6,10,.1")
    assert result.age_end.values.tolist() == [1, 2, 5, 6, 16]


def test_a_sample_size_is_no_width():
    with pytest.warns(UserWarning, match="'n' is not needed"):
        result = rates("age,from,to,rate,n\n0,a,b,.1,1\n1,a,b,.1,1\n2,a,b,.1,30")
    assert result.age_end[-1] == 3


def test_eurostat_codes():
    result = mx.read_rates(case("eurostat_age_codes.csv"))
    assert result.dims[:3] == ("sex", "year", "age")
    expected = -math.expm1(-0.004) / 0.004 + math.exp(-0.004) * -math.expm1(-0.001) / 0.001
    assert years(result)[0] == approx([expected + math.exp(-0.005) / 0.02])


@pytest.mark.parametrize("text", [UN, EUROSTAT])
def test_published_probabilities_live_out_the_open_age(text):
    table = mx.markov(probabilities(text))
    assert table.e.sel(entry_age=5).sum().item() == approx(50)


@pytest.mark.parametrize(
    "text",
    [
        "age,qx\n0,0.1\n1,0.5",
        "age,px\n0,0.9\n1,0.5",
        "age,lx,dx\n0,1000,100\n1,900,450",
        "age,lx\n1,900\n0,1000\n2,450",
        "age,1000qx\n0,100\n1,500",
    ],
)
def test_ways_to_give_the_probability_of_dying(text):
    assert deaths(probabilities(text)) == approx([0.1, 0.5])


def test_survivors_are_followed_within_their_stratum():
    result = probabilities("age,lx_female,lx_male\n0,1000,100\n1,900,80\n2,450,20")
    np.testing.assert_allclose(deaths(result), [[0.1, 0.5], [0.2, 0.75]])


def test_deaths_and_population():
    result = counts("age,population,deaths\n0,1000,10\n1+,500,50")
    assert deaths(mx.to_rates(result)) == [0.01, 0.1]
    with pytest.warns(UserWarning, match="'emigrants' is not needed"):
        counts("age,population,deaths,emigrants\n0,1000,10,3\n1+,500,50,4")


def test_states_under_unknown_headers_are_not_taken_for_strata():
    text = "age,von,nach,mx\n0,a,b,.1\n0,b,a,.2\n1,a,b,.3\n1,b,a,.4"
    with refused("no 'origin' column.*'von'"):
        rates(text)
    named = rates(text, columns={"von": "origin", "nach": "destination"})
    assert deaths(named) == [0.1, 0.3]


def test_causes_of_death_need_no_origin():
    result = rates("age,cause,mx\n0,heart,.1\n0,other,.2", columns={"cause": "destination"})
    assert result.destination.values.tolist() == ["alive", "heart", "other"]


def test_an_indicator_that_gives_no_risks():
    with refused("'LIFEXP'.*Supply death rates"):
        rates("indic_de,age,OBS_VALUE\nLIFEXP,Y1,80")


def at_85(schedule):
    return mx.markov(schedule).e.sel(entry_age=85).sum().item()


def test_certain_death_in_an_open_age_is_pointed_out(tmp_path):
    path = case("open_age_probability_one.csv")
    with pytest.warns(UserWarning, match=r"open age from 85 is 1.*count as 0.5.*open_years="):
        steps = mx.read_probabilities(path)
    assert at_85(mx.read_probabilities(path, open_years=6.5)) == approx(6.5)
    steps.to_netcdf(tmp_path / "steps.nc")
    with pytest.warns(UserWarning, match=r"put 1 / \(years \+ 0.5\)"):
        steps = mx.read_probabilities(tmp_path / "steps.nc")
    steps.loc[85, "alive", "dead"] = 1 / (6.5 + 0.5)
    assert at_85(steps) == approx(6.5)


@pytest.mark.parametrize(("column", "last"), [("ax", 8), ("ex", 8), ("mx", 0.125)])
def test_the_file_gives_the_years_in_the_open_age(column, last):
    text = f"age,from,to,qx,{column}\n75-79,a,dead,.2,\n80-84,a,dead,.3,\n85+,a,dead,1,{last}"
    assert at_85(probabilities(text)) == approx(8)


def test_several_ways_out_of_the_open_age_keep_their_shares():
    steps = probabilities("age,a->x,a->y\n84,.1,.1\n85+,.25,.75", open_years=4)
    assert at_85(steps) == approx(4)
    assert steps.sel(age=85, destination="y") == approx(3 * steps.sel(age=85, destination="x"))


def test_a_plain_last_age_with_certain_death():
    text = "age,qx\n80,.3\n85,1"
    with pytest.warns(UserWarning, match="last age, 85, is 1.*count as 2.5"):
        probabilities(text)
    assert at_85(probabilities(text, open_years=6)) == approx(6)
    assert at_85(probabilities("age,a->dead\n80,.3\n85,1", open_years=6)) == approx(6)
    assert at_85(probabilities("age,age_end,qx\n80,85,.3\n85,90,1")) == approx(2.5)


def test_a_table_that_runs_until_nobody_is_left_is_clean():
    rows = "".join(f"{age},{min(1, 0.02 * 1.104 ** (age - 70)):.4f}\n" for age in range(70, 111))
    assert deaths(probabilities("age,qx\n" + rows))[-1] == 1


def test_an_open_age_too_short_for_its_step():
    text = "age,mx,qx\n80,.1,.4\n85+,.8,1"
    with pytest.warns(UserWarning, match="1.25 years.*read_rates"):
        probabilities(text)
    assert at_85(rates(text)) == approx(1.25)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"open_years": -1}, "above 0"),
        ({"open_years": "five"}, "above 0"),
        ({"per": "1000"}, "above 0"),
        ({"empty_duration": "age"}, "attained_age"),
    ],
)
def test_options_that_make_no_sense(options, message):
    with refused(message):
        read_any(io.StringIO("age,a->b\n0,.1"), **{"kind": "probabilities"} | options)
