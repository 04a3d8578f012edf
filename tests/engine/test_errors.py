import numpy as np
import pytest
import xarray as xr

import mslt_xr as mx
from tests.support import assert_close, constant_rates, random_rates

CELL = {"sex": "sex1", "age": 23, "duration": 1, "origin": "s1", "destination": "s2"}
PLACE = r"from 's1' to 's2' at age 23 and duration 1 \(sex='sex1'\)"


def with_cell(value, **changes):
    rates = random_rates(sex=2, scale=0.2)
    rates.loc[CELL | changes] = value
    return rates


@pytest.mark.parametrize("chunks", [None, {"sex": 1}])
@pytest.mark.parametrize(
    ("rates", "message"),
    [
        (with_cell(-0.2), f"{PLACE} is -0.2; .*cannot be negative"),
        (with_cell(np.inf), f"{PLACE} is inf"),
        (with_cell(np.nan), f"{PLACE} is missing"),
        (with_cell(1e12), f"{PLACE} is 1e.12, too high"),
        (with_cell(np.nan, age=slice(None), duration=slice(None)), r"\(sex='sex1'\) is missing"),
        (with_cell(np.nan, sex="sex0", age=slice(None), duration=slice(None)), "first stratum"),
        (with_cell(-5, destination="s1"), "diagonal rate from 's1' at age 23.* is -5"),
        (with_cell(1.2).rename("probability"), "leaving 's1' at age 23.*rates or percentages"),
        (with_cell(0.1, destination="s1").rename("probability"), "0.1 to stay.*sum to 1"),
    ],
)
def test_bad_values_are_located_also_inside_lazy_blocks(rates, message, chunks):
    with pytest.raises(mx.InputError, match=message):
        mx.semi_markov(rates.chunk(chunks) if chunks else rates).compute()


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        (random_rates().drop_sel(age=22), "gap in age from 22 to 23"),
        (random_rates().assign_coords(age=[20, 21, 21, 22, 23, 24]), "lists 21 twice"),
        (random_rates().assign_coords(age=1970 + np.arange(6)), "calendar year"),
        (random_rates().isel(age=0), "no 'age' dimension"),
        (random_rates().drop_vars("origin"), "no labels"),
        (random_rates().isel(duration=[1, 2]), "first duration is 1"),
        (random_rates().assign_coords(origin=["S0", "s1", "s2"]), "only in case"),
        (random_rates(e=2), "stratum 'e' has the name"),
        (random_rates().to_series(), "read_rates"),
        (random_rates(ages=[0, 5, 10], durations=[0, 2]).rename("probability") / 9, "what step"),
    ],
)
def test_bad_labels(rates, message):
    with pytest.raises(mx.InputError, match=message):
        mx.semi_markov(rates)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "lineer"}, "Did you mean 'linear'"),
        ({"method": "independent"}, "Unknown method 'independent'"),
        ({"entry_age": [19]}, "Unknown entry age 19"),
        ({"entry_age": [20.5]}, "smaller step"),
        ({"entry_age": []}, "at least one"),
        ({"variables": ["Q"]}, "Unknown variable 'Q'"),
        ({"step": 0.3}, "does not divide"),
        ({"step": 0}, "above 0"),
        ({"step": 1e-4}, "limit is"),
        ({"radix": -1}, "not negative"),
        ({"radix": {"s0": 1}}, "no value for 's1', 's2'"),
        ({"radix": {"single": 1}}, "Unknown state in radix: 'single'"),
        ({"time_in_state": 0.5}, "step=1/2"),
        ({"open_ended": "yes"}, "True or False"),
        ({"preserve": [("s0", "dead0")]}, "only live states"),
        ({"preserve": ("s0", "s1")}, "list of"),
        ({"chunks": {"duration": 2}}, "Unknown dimension to chunk: 'duration'"),
        ({"chunks": {"entry_age": 0}}, "whole number above 0"),
        ({"chunks": 5}, "mapping"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(mx.InputError, match=message):
        mx.duration_dependent(random_rates(), **options)


def test_the_papers_method_can_exceed_one():
    rates = constant_rates({("a", "b"): 0.9, ("a", "c"): 0.9})
    with pytest.raises(mx.InputError, match=r"from 'a' at age 0.*independent method"):
        mx.semi_markov(rates, method="independent")


def test_a_result_too_large_for_memory_is_refused():
    rates = random_rates(ages=100, durations=None, draw=2000)
    with pytest.raises(mx.InputError, match=r"needs 1\.\d+ TiB.*variables=.*chunks="):
        mx.semi_markov(rates, step=1 / 120)


def test_a_generator_or_a_full_matrix_gives_the_same_table():
    rates = random_rates(scale=0.2)
    diagonal = xr.DataArray(np.eye(3, 4), dims=["origin", "destination"])
    exits = rates.sum("destination")
    assert_close(mx.semi_markov(rates - diagonal * exits), mx.semi_markov(rates))
    full = (rates + diagonal * (1 - exits)).rename("probability")
    assert_close(mx.semi_markov(full), mx.semi_markov(rates.rename("probability")))
    with pytest.warns(UserWarning, match="positive and is dropped"):
        assert_close(mx.semi_markov(rates + diagonal), mx.semi_markov(rates))


@pytest.mark.parametrize("model", [mx.semi_markov, mx.duration_dependent])
def test_unreachable_cells_may_be_missing(model):
    rates = random_rates(durations=6)
    triangle = rates.where(rates.duration <= rates.age - 20)
    assert_close(model(triangle), model(rates))
    with pytest.raises(mx.InputError, match="at age 20 and duration 1 is missing"):
        model(triangle, time_in_state=1)


def test_death_as_an_origin_is_pointed_out():
    with pytest.warns(UserWarning, match="'dead' is an origin"):
        mx.markov(constant_rates({("alive", "dead"): 0.1, ("dead", "alive"): 0}))


def test_counts_are_taken_as_rates():
    rates = random_rates()
    exposure = xr.full_like(rates.isel(destination=0, drop=True), 50)
    counts = xr.Dataset({"events": 50 * rates, "exposure": exposure})
    assert_close(mx.semi_markov(counts), mx.semi_markov(rates))
    with pytest.raises(mx.InputError, match="no exposure"):
        mx.semi_markov(counts.where(counts.age != 22, 0))


def test_what_only_looks_like_rates():
    rates = random_rates(scale=0.2)
    with pytest.raises(mx.InputError, match="finished table"):
        mx.cohort(mx.semi_markov(rates), radix=1)


@pytest.mark.parametrize("name", ["rate", "P"])
def test_a_stratum_cannot_take_the_name_of_a_variable(name):
    rates = random_rates(durations=None, **{name: 2})
    with pytest.raises(mx.InputError, match=f"stratum '{name}' has the name.*rename"):
        mx.markov(rates)
    assert mx.markov(rates.rename({name: "group"})).sizes["group"] == 2


@pytest.mark.parametrize(
    "radix", [{None: 1, "s0": 1}, {"s0": 1, ("s0",): 2}, {"s0": 1, ("s1", 2): 1}, {"s0": "all"}, {}]
)
def test_a_mapping_with_unusable_keys_or_values_is_refused(radix):
    with pytest.raises(mx.InputError, match="radix must be a number, a mapping"):
        mx.cohort(random_rates(), radix=radix)
