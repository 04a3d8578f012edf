"""What holds for every table, on seeded random schedules."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import mslt_xr as mx
from mslt_xr.engine import bridge
from tests.support import assert_close, random_rates

seeded = settings(max_examples=25, derandomize=True, deadline=None, database=None)


@st.composite
def jobs(draw):
    model = draw(st.sampled_from([mx.semi_markov, mx.markov, mx.duration_dependent]))
    rates = random_rates(
        seed=draw(st.integers(0, 99)),
        ages=draw(st.integers(2, 14)),
        durations=None if model is mx.markov else draw(st.integers(1, 6)),
        live=draw(st.integers(2, 5)),
        absorbing=draw(st.integers(0, 2)),
        scale=0.25,
        region=3,
        sex=2,
    )
    # Some moves are impossible, and in some strata only.
    keep = np.random.default_rng(draw(st.integers(0, 99))).random(
        rates.shape[:2] + rates.shape[-2:]
    )
    rates = rates * xr.DataArray(keep > 0.3, dims=["region", "sex", "origin", "destination"])
    return model, rates, {"method": draw(st.sampled_from(["exponential", "linear"]))}


@seeded
@given(jobs())
def test_the_variables_account_for_everybody(job):
    model, rates, options = job
    table = model(rates, **options)
    within = table.age <= rates.age[-1].item() + 1
    assert (table.P.notnull() == within).all()
    assert abs(table.P.sum("destination") - 1).where(within).max() < 1e-13
    assert table.to_dataarray().min() >= 0
    assert_close(table.l, 100_000 * table.P, 1e-9)
    assert_close(table.e, table.L.sum("duration") / 100_000)
    assert_close(table.A, table.a.cumsum("duration").where(within))
    dead = {"destination": slice(rates.sizes["origin"], None)}
    assert_close(table.P[dead], table.m[dead].cumsum("duration").where(within))


@seeded
@given(jobs(), st.integers(1, 15), st.integers(1, 3), st.booleans())
def test_chunking_changes_nothing(job, entries, regions, lazy_input):
    model, rates, options = job
    given = rates.chunk(age=2, sex=1, destination=1) if lazy_input else rates
    lazy = model(given, chunks={"entry_age": entries, "region": regions}, **options)
    assert lazy.chunksizes["region"][0] == regions
    assert_close(lazy.compute(), model(rates, **options), 1e-13)


@seeded
@given(jobs(), st.randoms(use_true_random=False))
def test_the_order_of_dimensions_labels_and_rows_changes_nothing(job, random):
    model, rates, options = job
    expected = model(rates, **options)
    shuffled = rates.transpose(*random.sample(rates.dims, rates.ndim))
    shuffled = shuffled.isel({dim: random.sample(range(n), n) for dim, n in rates.sizes.items()})
    assert_close(model(shuffled, **options), expected)
    rows = rates.to_dataframe("rate").reset_index().query("origin != destination")
    assert_close(model(mx.read_rates(rows.sample(frac=1, random_state=1)), **options), expected)


@seeded
@given(jobs(), st.sets(st.sampled_from("AamPlLe"), min_size=1))
def test_a_choice_of_variables_and_entry_ages_is_a_slice(job, variables):
    model, rates, options = job
    part = model(rates, variables=variables, entry_age=[21, 20], **options)
    assert set(part) == variables
    assert_close(part, model(rates, **options)[[*variables]].sel(entry_age=[21, 20]), 1e-13)


@settings(seeded, max_examples=8)
@given(jobs(), st.sampled_from([None, "auto", {"entry_age": 2, "sex": 1}]))
def test_a_round_trip_through_a_file_changes_nothing(tmp_path_factory, job, chunks):
    model, rates, options = job
    table, path = model(rates, chunks=chunks, **options), tmp_path_factory.mktemp("t") / "t.nc"
    mx.save(table, path)
    with mx.load(path) as loaded:
        xr.testing.assert_identical(loaded, table.compute())
    assert_close(mx.rebuild(path), table.compute(), 1e-13)


def never(*args, **kwargs):
    raise AssertionError("computed too early")


LAZY = {
    "table": lambda rates: mx.semi_markov(rates, radix={"s0": 1, "s1": 2, "s2": 3}),
    "stay": lambda rates: mx.length_of_stay(mx.semi_markov(rates)),
    "visits": lambda rates: mx.visits(mx.markov(rates)),
    "expectancy": lambda rates: mx.expectancy(mx.markov(rates), end_age=23),
    "cohort": lambda rates: mx.cohort(rates, radix={"s0": 1}, by_time_in_state=True),
    "birth_death": lambda rates: mx.birth_death(rates, radix=9),
    "survivors": lambda rates: mx.survivor_distribution(
        mx.birth_death(rates, radix=9), survivors=[0, 3]
    ),
    "split": mx.split_by_entry,
    "reaching": mx.ever_reaching,
    "rewards": lambda rates: mx.rewards(rates, per_year={"s1": 2}, per_move=1, interest=0.1),
    "moments": mx.time_spent,
    "distribution": mx.time_spent_distribution,
    "sensitivity": lambda rates: mx.sensitivity(rates, origin="s0"),
    "decompose": lambda rates: mx.decompose(rates, rates.sel(sex="sex0") * 2, origin="s0"),
}


@pytest.mark.parametrize("name", LAZY)
@pytest.mark.filterwarnings("ignore:The default model")
def test_lazy_input_gives_the_same_result_lazily(name):
    rates = random_rates(durations=None, sex=2, draw=3)
    rates = rates.assign_coords(age_end=rates.age + 1)
    with dask.config.set(scheduler=never):
        lazy = LAZY[name](rates.chunk(draw=2))
    assert lazy.chunks
    xr.testing.assert_allclose(lazy.compute(), LAZY[name](rates), rtol=1e-12)


@pytest.mark.parametrize("how", ["compute", "save"])
def test_a_block_is_computed_once_for_all_variables(monkeypatch, tmp_path, how):
    calls, run = [], bridge.Task.__call__
    monkeypatch.setattr(bridge.Task, "__call__", lambda *args: calls.append(1) or run(*args))
    table = mx.semi_markov(random_rates(region=4), chunks={"entry_age": 2, "region": 2})
    assert not calls
    table.compute() if how == "compute" else mx.save(table, tmp_path / "table.nc")
    assert len(calls) == 3 * 2


def test_the_graph_stays_small_at_ten_thousand_strata():
    one = random_rates(ages=100, durations=None, live=4).chunk()
    rates = one.expand_dims(region=range(100), draw=range(100)).chunk()
    table = mx.semi_markov(rates, chunks="auto")
    assert table.nbytes > 90e9
    assert 32e6 < 6 * table.P.data.blocks[0, 0].nbytes < 68e6
    assert len(dict(table.__dask_graph__())) < 30_000


def test_labels_pass_through():
    rates = random_rates(live=2, method=2).assign_coords(
        origin=[1, 3], destination=[1, 3, 4], code=("method", ["x", "y"]), year=1970
    )
    table = mx.semi_markov(rates, step=1 / 12)
    assert table.P.dims == ("method", "entry_age", "duration", "origin", "destination")
    assert table.destination.values.tolist() == [1, 3, 4]
    assert (table.code.values.tolist(), table.year.item()) == (["x", "y"], 1970)
    assert table.age.sel(entry_age=21, duration=3) == 24
    assert all({"long_name", "units"} <= set(variable.attrs) for variable in table.values())
    assert len(table.to_dataframe()) == table.P.size


def test_a_frame_turned_into_an_array_has_nan_for_impossible_moves():
    rows = pd.read_csv(mx.__path__[0] + "/data/belgium_1970.csv")
    rates = rows.set_index(["age", "origin", "destination"]).rate.to_xarray()
    assert_close(mx.semi_markov(rates), mx.semi_markov(mx.example("belgium_1970")))


def test_renaming_one_tables_index_leaves_later_tables_alone():
    rates = random_rates(durations=None)
    mx.markov(rates).indexes["origin"].name = "From"
    assert mx.markov(rates).e.to_series().index.names == ["entry_age", "origin", "destination"]
