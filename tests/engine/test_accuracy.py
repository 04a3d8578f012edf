"""An approximation warns where it misleads, and only there."""

import re
import warnings

import dask
import numpy as np
import pytest
import xarray as xr

import mslt_xr as mx
from mslt_xr.engine import accuracy
from tests.support import random_rates

pytestmark = pytest.mark.filterwarnings("error")
POOR = "is an approximation.*continuous_time"


def recovering(rate, durations=slice(None)):
    rates = mx.example("illness").copy()
    rates.loc[{"origin": "ill", "destination": "healthy", "duration": durations}] = rate
    return rates


@pytest.mark.parametrize(
    ("model", "rates"),
    [
        ("semi_markov", recovering(1)),
        ("semi_markov", recovering(4)),
        ("duration_dependent", recovering(3, 0)),
    ],
)
def test_a_poor_approximation_names_the_exact_model(model, rates):
    with pytest.warns(UserWarning, match=POOR) as caught:
        table = getattr(mx, model)(rates)
    pattern = r"from '(\w+)' at age (\d+) it gives (\S+) years in '(\w+)', .* is (\S+)\. "
    origin, age, ours, state, right = re.search(pattern, str(caught[0].message)).groups()
    where = {"entry_age": int(age), "origin": origin, "destination": state}
    assert float(ours) == pytest.approx(table.e.sel(where).item(), rel=5e-3)
    assert float(right) == pytest.approx(mx.continuous_time(rates).e.sel(where).item(), rel=1e-2)
    with pytest.warns(UserWarning, match=POOR):
        mx.rewards(rates, per_year=1, model=model)


@pytest.mark.parametrize("method", ["exponential", "linear", "independent"])
def test_the_belgian_table_is_quiet(method):
    assert mx.semi_markov(mx.example("belgium_1970"), method=method).e.notnull().all()


def test_one_poor_stratum_among_many_is_found():
    levels = xr.DataArray(np.linspace(0.8, 1.2, 40), {"region": range(40)})
    rates = levels * mx.example("illness")
    rates[:, -1, :, :, -1] *= levels**4  # high mortality elsewhere must not hide it
    mx.duration_dependent(rates, variables="e")
    rates[3] = recovering(3, 0)
    with pytest.warns(UserWarning, match=r"\(region=3\)"):
        mx.duration_dependent(rates, variables="e")


def test_a_lazy_table_warns_only_when_it_is_computed():
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too early")):
        table = mx.semi_markov(recovering(4).chunk())
    with pytest.warns(UserWarning, match=POOR):
        table.compute()


@pytest.mark.parametrize("model", [mx.semi_markov, mx.duration_dependent])
def test_the_promised_thresholds_on_random_schedules(model, monkeypatch):
    monkeypatch.setattr(accuracy, "_FEW_CELLS", 0)  # as if the strata were too large to try all
    random, seen = np.random.default_rng(1), set()
    for seed in range(60):
        width, scale = random.choice([0.25, 1, 5]), 10 ** random.uniform(-2.5, 0.5)
        rates = random_rates(seed, np.arange(8) * width, np.arange(3) * width, scale=1, region=5)
        rates = rates ** random.integers(1, 6) * scale
        rates = rates * xr.DataArray(random.uniform(0.2, 1, (5, 3)), dims=["region", "origin"])
        with warnings.catch_warnings(record=True, action="always") as caught:
            ours = model(rates, variables="e").e
        right = mx.continuous_time(rates, variables="e").e
        error = abs(ours - right)
        if ((error > 0.1 * right) & (error > 0.05)).any():
            assert caught
        if (error <= 0.01 * right).all():
            assert not caught
        seen.add(bool(caught))
    assert seen == {False, True}


def test_an_open_age_alone_is_checked_too():
    rates = recovering(3, 0).sel(age=[79]).assign_coords(age_end=("age", [np.inf]))
    with pytest.warns(UserWarning, match=POOR):
        mx.duration_dependent(rates, open_clock="running")


def test_p_alone_needs_no_way_out_of_an_open_age():
    table = mx.semi_markov(random_rates(absorbing=0), open_ended=True, variables="P")
    np.testing.assert_allclose(table.P.sel(entry_age=20).sum("destination"), 1)


def test_a_long_job_and_many_states():
    levels = xr.DataArray(np.where(np.arange(20) == 11, 100, 1), dims="origin")
    rates = levels * random_rates(ages=70, durations=70, live=20, scale=0.001)
    with pytest.warns(UserWarning, match=r"at age [678]\d it gives .* years in 's11'"):
        mx.semi_markov(rates, variables="e")
