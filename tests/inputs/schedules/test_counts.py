"""Events and exposure, and the rates made of them."""

import io

import dask
import numpy as np
import pytest
from xarray.testing import assert_identical

import mslt_xr as mx
from tests.inputs.samples import counts, refused

HEAD = "age,origin,destination,events,exposure\n"
LONG = HEAD + "0,H,U,8,200\n0,H,D,2,200\n0,U,D,5,50\n1,H,U,0,100\n1,H,D,4,100\n1,U,D,6,20\n"
GAPPY = """\
sex,age,origin,exposure,to_dead
F,0,a,10,1
F,1,a,10,2
M,0,a,10,3
"""


def test_counts_and_their_rates():
    result = counts(LONG)
    assert result.exposure.values.tolist() == [[200, 50], [100, 20]]
    assert result.events.values.tolist() == [[[0, 8, 2], [0, 0, 5]], [[0, 0, 4], [0, 0, 6]]]
    assert (result.events.units, result.exposure.units) == ("1", "person year")
    rates = mx.to_rates(result)
    assert (rates.name, rates.units, rates.dims) == ("rate", "1/year", result.events.dims)
    assert rates.values.tolist() == [[[0, 0.04, 0.01], [0, 0, 0.1]], [[0, 0, 0.04], [0, 0, 0.3]]]


@pytest.mark.parametrize(
    "text",
    [
        LONG.replace("events,exposure", "Count,Person-Years"),
        LONG.replace("2,200", "2,"),
        LONG.replace("2,200", "2,").replace("8,200", "8,") + "0,H,,,200",
        "age,from,py,U,to_D\n0,H,200,8,2\n0,U,50,,5\n1,H,100,0,4\n1,U,20,,6",
        "age,HU,HD,UD,exposure:H,exposure_U\n0,8,2,5,200,50\n1,0,4,6,100,20",
    ],
)
def test_layouts_agree(text):
    assert_identical(counts(text), counts(LONG))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LONG.replace("2,200", "2,201"), "line 3: '201'.*differs.*line 2"),
        (LONG.replace("5,50", "-5,50"), "line 4: '-5'.*negative"),
        (LONG.replace("5,50", "5,-50"), "line 4: '-50'.*negative"),
        (LONG.replace("5,50", "5,"), "line 4: the exposure.*missing"),
        (LONG.replace("0,U,D", "0,U,NA"), "line 4: .*must name a state"),
        (LONG.replace("1,H,U,0,100\n", ""), "missing from 'H' to 'U' at age 1"),
        ("age,HU,UD,exposure\n0,1,1,10", "one column of exposure is not enough"),
        ("age,HU,UD,exposure:H\n0,1,1,10", "exposure for the move from 'U'"),
        ("age,from,to,events\n0,a,b,1", "no 'exposure' column"),
        (HEAD + "0,a,,,0\n0,all,dead,3,", "line 3: these events have no exposure"),
    ],
)
def test_refusals(text, message):
    with refused(message):
        counts(text)


def test_absent_events_can_be_zero():
    assert_identical(counts(LONG.replace("1,H,U,0,100\n", ""), missing="zero"), counts(LONG))


def test_stayers_are_dropped_aloud():
    with pytest.warns(UserWarning, match="staying is not a move"):
        assert_identical(counts(LONG + "0,H,H,190,200"), counts(LONG))


@pytest.mark.parametrize(("exposure", "rate"), [("", 10 / 250), (1000, 10 / 1000)])
def test_deaths_given_once_give_every_state_one_rate(exposure, rate):
    result = counts(HEAD + f"0,H,U,8,200\n0,U,H,5,50\n0,all,dead,10,{exposure}")
    assert result.exposure.values.tolist() == [[200, 50]]
    np.testing.assert_allclose(mx.to_rates(result).sel(destination="dead"), rate)


def test_counts_for_all_durations_keep_their_total_and_their_rate():
    result = counts(
        "age,duration,from,to,events,exposure\n"
        "0-4,,a,b,6,60\n0-4,0,b,a,1,10\n0-4,2,b,a,9,30\n0-4,,b,dead,8,"
    )
    assert result.exposure.values.tolist() == [[[30, 10], [30, 30]]]
    assert result.events.values.tolist() == [[[[0, 3, 0], [1, 0, 2]], [[0, 3, 0], [9, 0, 6]]]]


@pytest.mark.parametrize("text", [GAPPY, GAPPY + "M,1,a,0,0"])
def test_no_exposure(text):
    result = counts(text)
    assert result.exposure.values.ravel().tolist() == [10, 10, 10, 0]
    with refused(r"no exposure.*'a' at age 1 \(sex='M'\).*fit_rates.*missing=\"zero\""):
        mx.to_rates(result)
    assert mx.to_rates(result, missing="zero").values[..., 0, 1].tolist() == [[0.1, 0.2], [0.3, 0]]


def test_events_without_exposure_are_never_lost():
    with refused("events but no exposure"):
        mx.to_rates(counts(GAPPY + "M,1,a,0,1"), missing="zero")


def test_unreachable_cells_need_no_exposure():
    result = counts("age,duration,from,py,to_b\n0,0,a,10,1\n1,0,a,10,2\n1,1,a,10,3")
    np.testing.assert_equal(mx.to_rates(result).values[..., 0, 1], [[0.1, np.nan], [0.2, 0.3]])


def test_counts_made_by_hand():
    given = counts(LONG).drop_sel(destination="H").transpose("destination", "origin", "age")
    assert_identical(mx.to_rates(given), mx.to_rates(counts(LONG)))
    with refused("negative"):
        mx.to_rates(given.assign(events=-given.events))
    with refused("events are missing from 'H' to 'U' at age 0"):
        mx.to_rates(given.assign(events=given.events.where(given.events != 8)))
    with refused("takes a Dataset"):
        mx.to_rates(given.events)


def test_lazy_counts_are_checked_in_their_blocks():
    def forbid(*args, **kwargs):
        raise AssertionError("computed too early")

    with dask.config.set(scheduler=forbid):
        lazy = counts(GAPPY, chunks={"sex": 1, "age": 1})
        strict, lenient = mx.to_rates(lazy), mx.to_rates(lazy, missing="zero")
    assert_identical(lenient.compute(), mx.to_rates(counts(GAPPY), missing="zero"))
    assert_identical(strict.sel(sex="F").compute(), lenient.sel(sex="F").compute())
    with refused(r"at age 1 \(sex='M'\)"):
        strict.compute()


@pytest.mark.parametrize("read", [mx.read_rates, mx.read_probabilities])
def test_wide_counts_are_not_read_as_a_schedule(read):
    with pytest.raises(mx.InputError, match="read_counts"):
        read(io.StringIO("age,origin,exposure,to_ill,to_dead\n60,well,200,1,0\n"))


def test_histories_are_not_read_as_a_schedule():
    with pytest.raises(mx.InputError, match="count_histories"):
        mx.read_rates(io.StringIO("id,age,origin,destination\n1,60,well,dead\n"))


def test_a_slip_in_a_states_name_is_pointed_out():
    text = "age,origin,destination,rate\n1,healthy,disabled,0.1\n1,disable,dead,0.1\n"
    with pytest.warns(UserWarning, match="nobody leaves 'disabled'.*'disable'"):
        mx.read_rates(io.StringIO(text))
