"""However the strata and the steps are cut up, the numbers are the same."""

import numpy as np
import pytest
import xarray as xr

import mslt_xr as mx
from mslt_xr.engine import accuracy, batch
from tests.support import random_rates

PRESERVE = {"preserve": [("s0", "s1")]}
JOBS = [
    ("markov", {"open_ended": True}),
    ("markov", {"method": "linear"}),
    ("semi_markov", {"method": "independent", "open_ended": True}),
    ("semi_markov", {"time_in_state": 1}),
    ("duration_dependent", {"open_ended": True, "open_clock": "running"}),
    ("duration_dependent", {"method": "linear", "entry_age": 22}),
    ("duration_dependent", PRESERVE),
    ("continuous_time", {"step": 2}),
    ("continuous_time", {"open_ended": True, **PRESERVE}),
]


@pytest.mark.parametrize("variables", [None, "e"])
@pytest.mark.parametrize(("model", "options"), JOBS)
def test_batches_give_each_stratum_its_own_table(model, options, variables, monkeypatch):
    rates = random_rates(3, 4, None if model == "markov" else 3, scale=0.2, region=5)
    radix = xr.DataArray(np.arange(1.0, 6), {"region": rates.region})
    job = {"variables": variables, **options}
    alone = [getattr(mx, model)(rates[[at]], radix=radix[[at]], **job) for at in range(5)]
    monkeypatch.setattr(batch.Batch, "bytes_a_cell", lambda *_: 1)
    monkeypatch.setattr(batch, "BATCH_BYTES", 80)  # from two strata to all five
    together = getattr(mx, model)(rates, radix=radix, **job)
    xr.testing.assert_allclose(together, xr.concat(alone, "region"), rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize(
    ("select", "options"),
    [
        (False, {}),
        (False, {"time_in_state": 2, "entry_age": [23, 27]}),
        (False, {"time_in_state": 20}),
        (False, {"open_ended": True, "open_clock": "running", **PRESERVE}),
        (True, {}),
    ],
)
def test_the_check_has_the_exact_values_in_every_stretch(select, options, monkeypatch):
    rates = random_rates(4, 13, 12, scale=0.6, sex=2)
    rates = rates.rename(age="entry_age") if select else rates
    shared = {name: value for name, value in options.items() if name != "open_clock"}
    right = mx.continuous_time(rates, variables="e", **shared).e.values[..., :3]
    found, stretches = np.full_like(right, np.nan), []

    def collect(whole, _):
        exact = accuracy.replace(whole, plan=whole.plan.exactly(1e-6))
        for strata, ages, values in accuracy._expectancies(exact, [0, 1, 2]):
            found[np.ix_(strata, ages)] = values
            stretches.append(ages)

    monkeypatch.setattr(accuracy, "_FEW_CELLS", 0)
    monkeypatch.setattr(accuracy, "_FEW_STEPS", 3)
    monkeypatch.setattr(accuracy, "_try_strata", collect)
    mx.duration_dependent(rates, variables="e", **options)
    assert len(stretches) > 3
    np.testing.assert_allclose(found, right, atol=1e-12)
