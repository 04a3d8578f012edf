"""DDMSLT's vectors. Each number is its own position, so the order can be read off by hand."""

from io import StringIO

import numpy as np
import pytest

import mslt_xr as mx
from tests.inputs.samples import refused

# Three ages and two duration categories: 3 numbers by age, 1 + 2 + 2 by age and duration.
SHAPE = {"n1": 2, "n2": 2, "a1": 15, "a2": 30, "u": 5, "width": 5}
MOVES = 2 * 3 + 4 * 3 + 2 * 5 + 4 * 5


def vector(size, scale=1):
    return StringIO("\n".join(str((k + 1) * scale) for k in range(size)))


def by_age(first):
    return [[first + k] * 2 for k in range(3)]


def by_duration(first):
    return [[first, np.nan], [first + 1, first + 2], [first + 3, first + 4]]


def test_the_order_of_transitions():
    rates = mx.read_ddmslt(vector(MOVES), vector(3), **SHAPE, data=2, deaths=1)
    assert rates.destination.values.tolist() == [1, 2, 3, 4, 5]
    assert rates.age_end.values.tolist() == [20, 25, 30]
    assert rates.duration.values.tolist() == [0, 5]
    starts = {(1, 2): 1, (2, 1): 4, (1, 3): 7, (1, 4): 10, (2, 3): 13, (2, 4): 16}
    starts |= {(3, 4): 19, (4, 3): 24, (3, 1): 29, (3, 2): 34, (4, 1): 39, (4, 2): 44}
    for (i, j), first in starts.items():
        expected = by_age(first) if i < 3 else by_duration(first)
        np.testing.assert_array_equal(rates.sel(origin=i, destination=j), expected)


@pytest.mark.parametrize(
    ("deaths", "size", "expected"),
    [
        (1, 3, [by_age(1)] * 4),
        (2, 12, [by_age(1), by_age(4), by_age(7), by_age(10)]),
        (3, 16, [by_age(1), by_age(4), by_duration(7), by_duration(12)]),
    ],
)
@pytest.mark.parametrize(("data", "name"), [(2, "rate"), (3, "probability")])
def test_the_mortality_layouts(deaths, size, expected, data, name):
    files = vector(MOVES, 1 / 256), vector(size, 1 / 256)
    result = mx.read_ddmslt(*files, **SHAPE, data=data, deaths=deaths)
    assert result.name == name
    dying = result.sel(destination=5).transpose("origin", ...)
    np.testing.assert_array_equal(dying * 256, expected)


@pytest.mark.parametrize(
    ("deaths", "dead", "expected"),
    [
        (1, "3 12", [[3 / 150, 3 / 150], [12 / 300, 12 / 300], [12 / 300, 12 / 300]]),
        (2, "1 2 5 20", [[1 / 100, 5 / 50], [2 / 200, 20 / 100], [2 / 200, 20 / 100]]),
        (3, "1 2 5 8 3", [[1 / 100, 5 / 50], [2 / 200, 8 / 40], [2 / 200, 3 / 60]]),
    ],
)
def test_totals(deaths, dead, expected):
    files = map(StringIO, ["M\n10 40\n5 8 18", dead, "100 200\n50 40 60"])
    shape = {"n1": 1, "n2": 1, "a1": 0, "a2": 2, "u": 2, "width": 1}
    counts = mx.read_ddmslt(*files, **shape, data=1, deaths=deaths, states=["a", "b", "dead"])
    assert counts.exposure.sum() == 450
    cells = mx.to_rates(counts).values[[0, 1, 1], [0, 0, 1]]
    np.testing.assert_allclose(cells[:, 0, 1], [0.1, 0.2, 0.2])
    np.testing.assert_allclose(cells[:, 1, 0], [0.1, 0.2, 0.3])
    np.testing.assert_allclose(cells[:, :, 2], expected)


def test_one_state_has_no_transitions():
    shape = SHAPE | {"n1": 1, "n2": 0}
    rates = mx.read_ddmslt(None, vector(3), **shape, data=2, deaths=1)
    assert rates.values.tolist() == [[[0, 1]], [[0, 2]], [[0, 3]]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"deaths": 2}, "3 numbers in the mortality, where the parameters call for 12"),
        ({"u": 1}, "multiples of width"),
        ({"a2": 15}, "a1 < a2"),
        ({"width": 1e-9}, "at most 20000 age groups"),
        ({"n1": -1}, "count live states"),
        ({"data": 1}, "population file"),
        ({"data": 3}, "line 2: '2' must lie between 0 and 1"),
        ({"data": 4}, "Unknown value of data"),
        ({"states": list("abcd")}, "5 different labels"),
        ({"mortality": StringIO("1 2\n-3")}, "line 2: '-3'"),
        ({"mortality": StringIO("1 2\n1,003")}, "line 2: '1,003'"),
    ],
)
def test_refusals(change, message):
    options = {"transitions": vector(MOVES), "mortality": vector(3), "data": 2, "deaths": 1}
    with refused(message):
        mx.read_ddmslt(**SHAPE | options | change)


@pytest.mark.parametrize(
    ("wrong", "advice"),
    [
        ({"u": 1}, "in years, not numbers of categories"),
        ({"data": 3}, "Check data="),
        ({"deaths": 3}, "Check n1, n2, a1, a2, u, width and deaths"),
        ({"states": ["ill"]}, "live states in DDMSLT's order, then death"),
        ({"population": StringIO("1")}, "goes with data=1"),
    ],
)
def test_the_parameter_that_is_named_is_the_one_to_mend(wrong, advice):
    right = SHAPE | {"n1": 0, "n2": 1, "data": 2, "deaths": 1, "states": ["ill", "dead"]}
    with refused(advice):
        mx.read_ddmslt(None, vector(3), **right | wrong)
    rates = mx.read_ddmslt(None, vector(3), **right)
    assert rates.sel(origin="ill", destination="dead", duration=0).values.tolist() == [1, 2, 3]
