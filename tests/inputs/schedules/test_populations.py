"""Invented populations and fertility, in the layouts that offices use."""

import io

import numpy as np
import pytest

import mslt_xr as mx
from tests.inputs.samples import refused


def people(text, **options):
    return mx.read_population(io.StringIO(text), **options)


def fertility(text, **options):
    return mx.read_fertility(io.StringIO(text), **options)


@pytest.mark.parametrize(
    "text",
    [
        "sex,age,population\nF,0-64,4000\nF,65+,1000\nM,0-64,4100\nM,65+,800",
        "Age;F;M;Total\n0-64;4 000;4 100;8 100\n65+;1 000;800;1 800\nTotal;5 000;4 900;9 900",
        "Population in thousands\nsex,0-64,65+\nF,4,1\nM,4.1,0.8",
        "age,Population (000s) F,Population (000s) M\n0-64,4,4.1\n65 and over,1,0.8",
        "age,Women,Men\n0-64,4000,4100\n65+,1000,800",
        "sex,age,OBS_VALUE\nF,Y_LT65,4000\nF,Y_GE65,1000\nM,Y_LT65,4100\nM,Y_GE65,800\nT,TOTAL,9900",
    ],
)
def test_layouts(text):
    read = people(text)
    assert read.dims == ("sex", "age")
    np.testing.assert_allclose(read, [[4000, 1000], [4100, 800]])
    assert read.age_end.values.tolist() == [65, np.inf]


def test_states_and_times_in_state():
    read = people("age,state,time in state,persons\n60,well,0,90\n60,ill,0,4\n60,ill,2,6")
    assert read.dims == ("age", "time_in_state", "state")
    assert read.values.tolist() == [[[90, 4], [0, 6]]]
    across = people("age,well,ill\n60,90,10", across="state")
    assert across.identical(read.sum("time_in_state", keep_attrs=True))
    assert across.identical(people("age,h,n\n60,well,90\n60,ill,10", columns={"h": "state"}))


def test_migrants_may_be_negative():
    assert people("Net migration\nage,2025,2026\n20,-5,3").values.tolist() == [[-5], [3]]
    with refused("cannot be negative.*'migration'"):
        people("age,n\n20,-5")
    assert people("age,n\n20,-5", columns={"n": "migration"}).item() == -5


def test_totals_that_do_not_add_up():
    with pytest.warns(mx.InputWarning, match="add up to 50, and their parts to 30"):
        people("age,population\n0,10\n1+,20\nAll ages,50")


def test_a_stratum_that_lacks_an_age():
    with refused(r"no row for a cell \(sex='M', age=1\)"):
        people("sex,age,population\nF,0,1\nF,1,1\nM,0,1")


@pytest.mark.parametrize(
    "text",
    [
        "age,asfr\n20-29,.09\n30-39,.07",
        "Births per 1,000 women\nyear,20-29,30-39\n2020,90,70",
        "Age of mother,births,women\n20-29,90,1000\n30-39,140,2000",
        "age,births,population (thousands)\n20-29,90,1\n30-39,140,2",
    ],
)
def test_fertility(text):
    np.testing.assert_allclose(fertility(text).values.ravel(), [0.09, 0.07])


def test_fertility_per_thousand_that_does_not_say_so():
    with refused("per=1000"):
        fertility(text := "age,rate\n20-29,90")
    assert fertility(text, per=1000).item() == pytest.approx(0.09)


def test_entrants_need_no_age():
    read = people("state,year,entrants\nwell,2025,30\nwell,2026,32")
    assert read.dims == ("year", "state")
    assert read.values.tolist() == [[30], [32]]
