import runpy
import sys

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client

import mslt_xr as mx
from tests.fitting.invented import FORMULA, invented_panel
from tests.support import ROOT, assert_close, constant_rates, random_rates, reference

LIVES = mx.simulate(random_rates(live=2, sex=2) + 0.1 * (1 - np.eye(2, 3)), 400, seed=1)
GRID = {"age": [20, 22, 24, 26], "duration": [0, 1], "by": "sex"}
COUNTS = mx.count_histories(LIVES, **GRID)
PANEL = invented_panel(800)
WAYS = ["counts", "rate fit", "panel fit", "histories", "panel"]


def drawn(way, n, **options):
    data, own = {
        "counts": lambda: (COUNTS, {}),
        "rate fit": lambda: (mx.fit_rates(COUNTS, "age + sex"), {}),
        "panel fit": lambda: (mx.fit_panel(PANEL, FORMULA), {}),
        "histories": lambda: (LIVES, GRID),
        "panel": lambda: (PANEL, {"formula": FORMULA}),
    }[way]()
    return mx.draw(data, n, **own, **options)


def refuse(*args, **kwargs):
    raise AssertionError("computed too early")


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 1, "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(processes=False, protocol="inproc", threads_per_worker=2, **options) as client:
        yield client


@pytest.mark.parametrize("way", WAYS)
def test_draws_depend_on_the_seed_alone(way, client):
    draws = drawn(way, 7, seed=1).compute()
    xr.testing.assert_identical(drawn(way, 7, seed=1, chunks=2).compute(scheduler=client), draws)
    xr.testing.assert_identical(
        drawn(way, 9, seed=1, chunks=1).isel(draw=slice(7)).compute(), draws
    )
    assert not drawn(way, 7, seed=2).equals(draws)
    assert not draws.isel(draw=0, drop=True).equals(draws.isel(draw=1, drop=True))


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.filterwarnings("ignore:The fit chose its own ages")
def test_draws_stay_lazy_through_a_model_to_an_interval(way):
    with dask.config.set(scheduler=refuse):
        years = mx.semi_markov(drawn(way, 20, seed=1, chunks=8), variables=["e"]).e
        result = mx.interval(years.sum("destination"))
    estimate, lower, upper = result.transpose("statistic", ...).compute()
    assert ((lower < estimate) & (estimate < upper)).all()


def test_the_layout_of_counts_does_not_change_their_draws():
    with dask.config.set(scheduler=refuse):
        lazy = mx.draw(COUNTS.transpose().chunk(age=1, sex=1), 5, seed=3)
    assert_close(lazy.events, mx.draw(COUNTS, 5, seed=3).events, atol=0)


def test_without_a_seed_one_is_made_and_recorded():
    draws = mx.draw(COUNTS, 3)
    assert draws.equals(mx.draw(COUNTS, 3, seed=int(draws.draw.attrs["seed"])))


def test_counts_are_poisson():
    draws = mx.draw(COUNTS, 4000, seed=1).compute()
    xr.testing.assert_identical(draws.exposure, COUNTS.exposure)
    events = COUNTS.events
    assert (abs(draws.events.mean("draw") - events) <= 4 * np.sqrt(events / 4000)).all()
    np.testing.assert_allclose(draws.events.var("draw"), events, rtol=0.1)


def test_a_fitted_constant_has_the_error_of_its_events():
    logs = mx.draw(mx.fit_rates(COUNTS, "1"), 4000, seed=1).isel(age=0, duration=0, drop=True)
    logs = np.log(logs.sel(origin="s0", destination=["s1", "dead0"]).compute())
    events = COUNTS.events.sum(["age", "duration"]).sel(origin="s0", destination=["s1", "dead0"])
    np.testing.assert_allclose(logs.std("draw"), events**-0.5, rtol=0.05)
    correlations = np.corrcoef(logs.values.reshape(4000, -1).T)
    np.testing.assert_allclose(correlations, np.eye(4), atol=0.06)


def test_drawn_coefficients_have_the_fits_covariance():
    fit = mx.fit_rates(COUNTS, "age").sel(sex="sex1")
    move = {"origin": "s0", "destination": "s1"}
    logs = np.log(mx.draw(fit, 4000, seed=2).sel(duration=0, **move).values)
    slope = (logs[:, 1] - logs[:, 0]) / 2
    covariance = np.cov([logs[:, 0] - 21 * slope, slope])
    np.testing.assert_allclose(covariance, fit.covariance.sel(move), rtol=0.08)


def test_both_ways_of_drawing_a_panel_give_the_binomial_error():
    panel = invented_panel(1000, waves=2)
    chances = mx.fit_panel(panel, "origin").probability.isel(age=0)
    people = panel.groupby("id").state.first().value_counts().rename_axis("origin").to_xarray()
    exact = np.sqrt(chances * (1 - chances) / people)
    for draws in (
        mx.draw(mx.fit_panel(panel, "origin"), 800, seed=1),
        mx.draw(panel, 800, seed=1, formula="origin"),
    ):
        draws = draws.isel(age=0).compute()
        np.testing.assert_allclose(draws.sum("destination"), 1)
        np.testing.assert_allclose(draws.std("draw"), exact, rtol=0.12)


def test_whole_persons_are_resampled():
    rows = [
        (i, *row)
        for i in range(50)
        for row in [(0, 1, "a", "b"), (1, 1 + (i + 1) / 50, "b", "dead")]
    ]
    histories = pd.DataFrame(rows, columns=["id", "start_age", "end_age", "origin", "destination"])
    draws = mx.draw(histories, 2000, seed=1, age=[0, 5]).compute()
    assert (draws.events.sum(["age", "destination"]) == 50).all()
    spread = draws.exposure.sel(origin="b").std()
    assert spread == pytest.approx(np.std(np.arange(50) / 50) * np.sqrt(50), rel=0.06)


def test_a_cluster_of_twins_is_one_person_counted_twice():
    def twins(frame):
        return pd.concat([frame, frame.assign(id=-1 - frame.id)]).assign(home=np.tile(frame.id, 2))

    doubled = mx.draw(twins(LIVES), 5, seed=1, cluster="home", **GRID)
    xr.testing.assert_allclose(doubled, 2 * drawn("histories", 5, seed=1))
    same = mx.draw(twins(PANEL), 5, seed=1, cluster="home", formula=FORMULA)
    xr.testing.assert_allclose(same, drawn("panel", 5, seed=1))


def test_a_rare_move_may_be_absent_from_a_resample():
    pairs = [("A", "dead")] + 15 * [("A", "A"), ("A", "B"), ("B", "A"), ("B", "dead")]
    rows = [(i, age, state) for i, pair in enumerate(pairs) for age, state in enumerate(pair)]
    panel = pd.DataFrame(rows, columns=["id", "age", "state"])
    dying = mx.draw(panel, 40, seed=1, formula="origin").sel(origin="A", destination="dead")
    assert dying.min() < 1e-7 < dying.max()


def test_resamples_can_be_smoothed_and_a_saved_fit_drawn(tmp_path):
    assert (
        mx.fit_rates(drawn("histories", 3, seed=1), "age", overdispersed=False).rate.sizes["draw"]
        == 3
    )
    for fit in (mx.fit_rates(COUNTS, overdispersed=True), mx.fit_panel(PANEL)):
        fit.to_netcdf(tmp_path / "fit.nc")
        again = xr.load_dataset(tmp_path / "fit.nc")
        xr.testing.assert_equal(mx.draw(again, 2, seed=1), mx.draw(fit, 2, seed=1))


def through_netcdf(data, path):
    data.to_netcdf(path)
    return xr.load_dataset(path)


WORK = {
    "nothing": lambda counts, path: counts,
    "netCDF": through_netcdf,
    "read_counts": lambda counts, path: counts.to_netcdf(path) or mx.read_counts(path),
    "a sum": lambda counts, path: counts.sum("sex", keep_attrs=False),
    "arithmetic": lambda counts, path: through_netcdf(counts.drop_attrs(deep=False) * 2, path),
    "where": lambda counts, path: xr.where(counts.age > 0, counts, 0),
    "rebuilding": lambda counts, path: xr.Dataset(dict(counts.data_vars)),
    "joining": lambda counts, path: xr.concat([counts, counts], "wave", combine_attrs="drop"),
    "pandas": lambda counts, path: counts.to_dataframe().to_xarray(),
}


@pytest.mark.parametrize("work", WORK)
def test_weighted_counts_warn_after_ordinary_work(work, tmp_path):
    counts = mx.count_histories(LIVES.assign(w=2.5), weights="w", **GRID)
    counts = WORK[work](counts, tmp_path / "counts.nc")
    with pytest.warns(UserWarning, match="draw from the histories"):
        mx.draw(counts, 2)
    mx.draw(mx.as_schedule(counts, weights=False), 2)


def test_a_fit_to_weighted_counts_warns_and_so_do_its_draws(tmp_path):
    counts = mx.count_histories(LIVES.assign(w=2.5), weights="w", **GRID)
    with pytest.warns(UserWarning, match="the standard errors take a weight for"):
        fit = mx.fit_rates(counts, "1")
    with pytest.warns(UserWarning, match="these draws take a weight for"):
        mx.draw(through_netcdf(fit.drop_attrs(deep=False), tmp_path / "fit.nc"), 2)
    advised = mx.fit_rates(LIVES.assign(w=2.5), "1", weights="w", **GRID)
    assert_close(advised.rate, fit.rate, atol=1e-9)
    np.testing.assert_allclose(advised.standard_error, fit.standard_error * 2.5**0.5, rtol=0.15)
    mx.draw(advised, 2)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (constant_rates({("a", "b"): 1}), {}, "Rates alone"),
        (COUNTS, {"n": 2.5}, "whole number"),
        (COUNTS, {"cluster": "home"}, "histories and panels only"),
        (COUNTS.expand_dims(draw=2), {}, "already have"),
        (LIVES, {}, "age="),
        (LIVES, {"ages": [20, 26]}, "Did you mean 'age'"),
        (LIVES, {"cluster": "start_age", **GRID}, "changes"),
        (PANEL, {}, "give formula="),
    ],
)
def test_bad_requests_are_named(data, options, message):
    with pytest.raises(mx.InputError, match=message):
        mx.draw(data, **{"n": 2, **options})


@pytest.mark.parametrize("chunks", [None, {"draw": 30, "x": 1}])
def test_intervals_are_percentiles(chunks):
    values = xr.DataArray(np.outer(np.arange(1.0, 100), [1, 2, 3]), {"x": [1, 2, 3]}, ["draw", "x"])
    values[5, 2] = np.nan
    draws = xr.Dataset({"e": values.assign_attrs(units="year"), "fixed": values.x * 2})
    draws = draws if chunks is None else draws.chunk(chunks)
    result = mx.interval(draws, level=0.9)
    assert result.statistic.values.tolist() == ["estimate", "lower", "upper"]
    np.testing.assert_allclose(result.e, [[50, 5, 95], [100, 10, 190], [np.nan] * 3])
    assert result.e.attrs == {"units": "year"}
    assert result.fixed.dims == ("x",)
    given = mx.interval(draws, estimate=draws.isel(draw=39), level=0.9)
    np.testing.assert_allclose(given.e[:2], [[40, 5, 95], [80, 10, 190]])
    for options, message in [
        ({"level": 95}, "between 0 and 1"),
        ({"estimate": draws.isel(draw=0, x=[1, 0, 2])}, "labels of one draw"),
    ]:
        with pytest.raises(mx.InputError, match=message):
            mx.interval(draws, **options)
    with pytest.raises(mx.InputError, match="two or more draws"):
        mx.interval(draws.isel(draw=0))


def test_the_danish_example(monkeypatch, capsys):
    script = ROOT / "examples" / "denmark.py"
    assert len(script.read_text().splitlines()) <= 15
    monkeypatch.setattr(sys, "argv", [str(script), str(reference("denmark_histories"))])
    years = runpy.run_path(str(script))["result"]
    assert "no_insulin" in capsys.readouterr().out
    estimate, lower, upper = years.transpose("statistic", ...)
    assert ((lower > 0) & (lower < estimate) & (estimate < upper)).all()
    total = estimate.sum("destination")
    assert (total.sel(sex="F") > total.sel(sex="M")).all()
    assert (total.diff("entry_age") < 0).all()
