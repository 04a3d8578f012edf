"""Many connected states take matrix products in place of the kernels."""

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import expm

import mslt_xr as mx
from mslt_xr.engine import matrices, solvers, walks
from tests.support import assert_close, random_rates


@pytest.mark.parametrize("scale", [0.002, 0.3])
def test_many_regions_against_scipy(scale):
    rates = random_rates(1, [0, 1, 5, 10], None, live=40, scale=scale)
    table = mx.markov(rates, radix=1).sel(entry_age=1).dropna("duration", how="all", subset=["P"])
    people = np.eye(40, 41)
    for step, (given, width) in enumerate(zip(rates.values[1:], [4, 5, 5], strict=True)):
        block = np.zeros((82, 82))
        block[:40, :41], block[:41, 41:] = (
            given - np.eye(40, 41) * given.sum(1)[:, None],
            np.eye(41),
        )
        people, years = np.split(people @ expm(width * block)[:41], 2, axis=1)
        np.testing.assert_allclose(table.P[step + 1], people, atol=1e-13)
        np.testing.assert_allclose(table.L[step, :, :40], years[:, :40], atol=1e-13)
        np.testing.assert_allclose(table.m[step + 1], years[:, :40] @ given, atol=1e-12)
    assert_close(mx.markov(rates, variables="e").e.sel(entry_age=1), table.e)


def results(model, options):
    rates = random_rates(2, 4, None if model == "markov" else 3, scale=0.2, sex=2)
    measure = {"model": model, **options}
    return [
        getattr(mx, model)(rates, radix=1, entry_age=[22, 20], **options),
        getattr(mx, model)(rates, variables="e", **options),
        mx.cohort(rates, radix={("s0", 0): 2, ("s0", 1): 1, ("s1", 1): 1}, **measure),
        mx.rewards(rates, per_year=1, per_move=2, interest=0.1, **measure),
        mx.ever_reaching(rates, **measure),
        mx.sensitivity(rates, origin="s0", **measure),
    ]


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("markov", {"open_ended": True}),
        ("semi_markov", {"method": "independent"}),
        ("duration_dependent", {"method": "linear", "preserve": [("s0", "s1")]}),
        ("duration_dependent", {"open_ended": True}),
        ("continuous_time", {"step": 2}),
        ("continuous_time", {"open_ended": True, "preserve": [("s0", "s1")]}),
    ],
)
def test_blas_gives_what_the_kernels_give(model, options, monkeypatch):
    expected = results(model, options)
    monkeypatch.setattr(solvers, "_pattern", solvers._pattern.__wrapped__)
    for module in (matrices, solvers):
        monkeypatch.setattr(module, "is_for_blas", lambda *_: True)
    monkeypatch.setattr(solvers, "_MOST_ELIMINATED", 0)
    monkeypatch.setattr(walks, "_MOST_ENTRIES", -1)
    for ours, right in zip(results(model, options), expected, strict=True):
        xr.testing.assert_allclose(ours, right, rtol=1e-11, atol=1e-12)
