import numpy as np
import pytest
from numpy.testing import assert_allclose

import mslt_xr as mx
from tests.support import constant_rates, published, random_rates

ABRIDGED = ["0", "1-4", "5-9", "10+"]
MODELS = [mx.semi_markov, mx.markov, mx.duration_dependent]


@pytest.mark.parametrize("source", ["model", "cohort"])
def test_a_constant_rate_gives_the_textbook_abridged_table(source):
    rates = constant_rates({("alive", "dead"): 0.1}, ABRIDGED)
    if source == "model":
        table = mx.markov(rates, radix=1000).sel(entry_age=0, origin="alive")
    else:
        table = mx.cohort(rates, radix=1000)
    frame = mx.life_table(table)
    n = np.array([1, 4, 5, np.inf])
    l, q = 1000 * np.exp(-0.1 * np.array([0, 1, 5, 10])), 1 - np.exp(-0.1 * n)
    assert frame.index.tolist() == [0, 1, 5, 10]
    assert frame["n"].tolist() == n.tolist()
    expected = {"l": l, "d": l * q, "q": q, "L": l * q / 0.1, "T": l / 0.1, "e": 10}
    for name, values in expected.items():
        assert_allclose(frame[name, "total"], values)


def test_pallonis_survivors():
    table = mx.cohort(mx.example("palloni"), radix=1000, method="linear")
    frame = mx.life_table(table)
    expected = published("palloni_survivors").pivot(
        index="age", columns="state", values="survivors"
    )
    assert_allclose(frame["l"][expected.columns], expected, atol=1.5)
    assert "d" not in frame
    moves = frame["moves", "married to non_union"]
    rate = mx.example("palloni").sel(origin="married", destination="non_union")
    assert_allclose(moves.iloc[:-1], frame["L", "married"].iloc[:-1] * rate.values)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("ages", [4, ABRIDGED])
@pytest.mark.filterwarnings("ignore:semi_markov allows one move a step")
def test_every_cohort_of_a_table_has_its_rows(model, ages):
    table = model(random_rates(ages=ages, durations=None, absorbing=2, sex=2), chunks={"sex": 1})
    frame = mx.life_table(table.isel(destination=slice(None, None, -1)))
    assert frame.index.names == ["sex", "entry_age", "origin", "age"]
    rows = frame.index.to_frame()
    assert (rows.age >= rows.entry_age).all()
    first = frame[rows.age == rows.entry_age]
    assert_allclose(first["e"][["s0", "s1", "s2"]], table.e[..., :3].values.reshape(-1, 3))
    one = frame.sort_index().loc["sex1", float(table.entry_age[1]), "s2"]
    assert_allclose(one["d", "total"].iloc[:-1], -np.diff(one["l", "total"]))
    assert_allclose((one["q", "dead0"] + one["q", "dead1"]).iloc[:-1], one["q", "total"].iloc[:-1])


def test_a_closed_table_ends_with_its_survivors_and_no_step():
    rates = constant_rates({("alive", "dead"): 0.1}, range(3))
    for table in mx.markov(rates, radix=1, entry_age=0), mx.cohort(rates, radix=1):
        last = mx.life_table(table).xs("total", axis=1, level="state").iloc[-1]
        assert_allclose(last[list("ldqLTe")], [np.exp(-0.3), np.nan, np.nan, np.nan, 0, 0])


@pytest.mark.filterwarnings("ignore:The default model")
def test_a_cohort_in_one_state_prints_as_the_model_does_from_that_origin():
    rates = random_rates(absorbing=2)
    model = mx.life_table(mx.duration_dependent(rates, radix=1).sel(entry_age=20, origin="s1"))
    cohort = mx.life_table(mx.cohort(rates, radix={"s1": 1}, by_time_in_state=True))
    assert_allclose(cohort[model.columns], model, atol=1e-12)


def test_birth_death_deaths_leave_out_the_drift():
    rates = random_rates(durations=None)
    table = mx.birth_death(rates, radix=1000)
    frame = mx.life_table(table)
    deaths = (table.L * rates.sel(destination="dead0").rename(origin="state")).sum("state")
    assert_allclose(frame["d", "total"].iloc[:-1], deaths)
    thinned = mx.life_table(table.sel(age=[20, 22, 23]))
    assert_allclose(thinned["d", "total"], [np.nan, deaths[2], np.nan])


def test_expectancies_alone_and_a_state_named_total():
    table = mx.markov(constant_rates({("total", "dead"): 0.1}, ABRIDGED), variables=["e"])
    frame = mx.life_table(table)
    assert frame.columns.tolist() == [("e", "total"), ("e", "(total)")]
    assert_allclose(frame, np.full((4, 2), 10))
    assert mx.life_table(table.sel(entry_age=5, origin="total")).index.tolist() == [5]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda r: mx.markov(r).l, "takes the Dataset"),
        (lambda r: mx.markov(r, variables=["P"]), "needs the variables"),
        (lambda r: mx.markov(r).sel(destination=["s0", "dead0"]), "every destination"),
        (lambda r: mx.markov(r).sel(duration=slice(3)), "stop short"),
        (lambda r: mx.markov(r).sel(duration=[0, 2, 6]), "some are missing"),
        (lambda r: mx.interval(mx.markov(r.expand_dims(draw=2))), "Percentiles"),
        (lambda r: mx.cohort(r, radix=1).sel(origin=["s0"]), "every origin"),
        (lambda r: mx.birth_death(r, radix=1).sel(state=["s0", "s1"]), "every state"),
        (lambda r: mx.birth_death(r, radix=1).drop_vars("drift"), "whole table"),
        (lambda r: mx.cohort(r, radix=1, by_time_in_state=True).sel(time_in_state=0), "every time"),
    ],
)
@pytest.mark.filterwarnings("ignore:The default model")
def test_a_selection_that_would_make_totals_wrong_is_refused(make, message):
    with pytest.raises(mx.InputError, match=message):
        mx.life_table(make(random_rates(durations=None)))
