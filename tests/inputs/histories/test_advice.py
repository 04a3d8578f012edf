"""Each way out that a message on histories or panels names is taken. All data are invented."""

import io

import pandas as pd
import pytest

import mslt_xr as mx
from mslt_xr.inputs.histories import visits
from mslt_xr.inputs.sheets.table import read_table
from tests.inputs.samples import refused

EPISODES = "id,start,end,from,to,w\n1,60,62,well,dead,2\n2,60,63,well,,1"
DATED = "id,dob,start,end,from,to\n1,01/02/1940,01/02/2000,01/08/2000,well,dead"


def read(text, **options):
    return mx.read_histories(io.StringIO(text), **options)


def totals(histories, **options):
    counts = mx.count_histories(histories, age=[0, 100], **options)
    return counts.events.sum().item(), pytest.approx(counts.exposure.sum().item(), abs=0.005)


def test_a_file_is_read_before_it_is_counted():
    with refused("Read a file with read_histories first"):
        mx.check_histories(io.StringIO(EPISODES))
    with refused("Pass them through read_histories first"):
        totals(pd.read_csv(io.StringIO(EPISODES)))
    assert totals(read(EPISODES)) == (1, 5)


def test_options_that_take_a_column():
    histories = read(EPISODES)
    with refused("weights= takes the name of a column"):
        totals(histories, weights=histories.w)
    assert totals(histories, weights="w") == (2, 7)
    options = {"age": [0, 100], "duration": [0, 2]}
    with refused("time_in_state= takes the name of a column"):
        mx.count_histories(histories, time_in_state=[2, 1], **options)
    counts = mx.count_histories(histories, time_in_state="w", **options)
    assert counts.exposure.values.ravel().tolist() == [1, 4]


def test_a_flag_beside_a_state_is_a_move_out_of_it():
    text = "id,start,end,state,d\n1,60,62,well,1\n2,60,63,well,0"
    histories = read(text, event={"d": 1})
    assert histories.origin.tolist() == ["well", "well"]
    assert histories.destination.notna().tolist() == [True, False]
    mended = pd.read_csv(io.StringIO(text)).rename(columns={"state": "origin"})
    assert totals(mx.read_histories(mended.assign(destination="dead"), event={"d": 1})) == (1, 5)


def test_dates_as_advised():
    with refused("day or the month first.*date_format='%d/%m/%Y' or '%m/%d/%Y'"):
        read(DATED)
    with refused("format '%Q' cannot be used"):
        read(DATED, date_format="%Q")
    with refused("Leave out unit="):
        read(DATED, date_format="%d/%m/%Y", unit="days")
    assert totals(read(DATED, date_format="%d/%m/%Y")) == (1, 182 / 365.25)
    assert totals(read(DATED, date_format="%m/%d/%Y")) == (1, 6 / 365.25)


def staying(states, **options):
    """Fit a yearly panel in which each word is a person, and each letter a visit."""
    rows = [
        (who, 60 + at, state) for who in range(len(states)) for at, state in enumerate(states[who])
    ]
    fit = mx.fit_panel(pd.DataFrame(rows, columns=["id", "age", "state"]), "1", **options)
    return fit.probability.values[0, 0, 0]


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({}, r"List those with absorbing="),
        ({"absorbing": ["w", "g"]}, "Correct absorbing=|Correct or drop"),
        ({"absorbing": "g", "step": "yearly"}, "Give the years between waves"),
        ({"absorbing": "g", "step": 0.5}, "Correct step="),
    ],
)
def test_a_panels_step_and_absorbing_states(options, advice):
    people = ["www", "wgg", "wwg"]
    with refused(advice):
        staying(people, **options)
    assert staying(people, absorbing=["g"], step=1) == pytest.approx(3 / 5)


@pytest.mark.parametrize(
    ("header", "row", "advice", "columns"),
    [
        ("age1,state1,when,state2", "60,a,62,b", "not an age or a date for each", {"when": "age2"}),
        ("age1,state1,age2,state2,age3", "60,a,62,b,64", "leave the wave out", {"age3": None}),
        ("age1,state1,age2,state2,status2", "60,a,62,b,c", "Ignore one", {"status2": None}),
    ],
)
def test_the_waves_of_a_wide_panel_named_as_advised(header, row, advice, columns):
    def waves(**options):
        table = read_table(io.StringIO(f"id,{header}\n1,{row}"), visits.SYNONYMS, **options)
        return visits.read_visits(table).rows[["age", "state"]].values.tolist()

    with refused(advice):
        waves()
    assert waves(columns=columns) == [[60, "a"], [62, "b"]]
