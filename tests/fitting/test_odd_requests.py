"""Names that look like a formula's own signs, and more draws than can be made."""

import numpy as np
import pytest
import xarray as xr

import mslt_xr as mx

LABELS = {"group": ["a", "b"], "age": [60, 61], "origin": ["alive"], "destination": ["dead"]}
EVENTS = xr.DataArray(np.reshape([100.0, 100, 300, 300], (2, 2, 1, 1)), LABELS)
COUNTS = xr.Dataset({"events": EVENTS, "exposure": 1e4 + 0 * EVENTS.sum("destination")})


@pytest.mark.parametrize("name", ["income ~ 2020", "in\\out", 'it\'s "so" ~'])
def test_any_name_can_be_quoted(name):
    counts = COUNTS.rename(group=name)
    for fit in (mx.fit_rates(counts, f"Q({name!r})"), mx.fit_rates(counts)):
        np.testing.assert_allclose(fit.rate.sel(age=60, destination="dead").squeeze(), [0.01, 0.03])
    with pytest.raises(mx.InputError, match="left-hand side"):
        mx.fit_rates(counts, f"events ~ Q({name!r})")


@pytest.mark.parametrize(
    ("n", "chunks", "message"),
    [(10**9, None, "limit is 2,000,000. Ask for fewer"), (10**13, 10**10, "Ask for fewer")],
)
def test_too_many_draws_are_refused_at_once(n, chunks, message):
    with pytest.raises(mx.InputError, match=message):
        mx.draw(COUNTS, n, chunks=chunks)


def test_draws_of_other_data_are_never_taken_for_each_other():
    with pytest.warns(mx.AccuracyWarning, match="drawn with the seed 1 too"):
        one, other = (mx.draw(COUNTS * size, 3, seed=1).events for size in (1, 100))
    assert (other > 10 * one).all()
