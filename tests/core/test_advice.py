"""The ways out that the checks of a schedule name, followed to a known result."""

import numpy as np
import pytest
import xarray as xr

import mslt_xr as mx
from tests.support import constant_rates

pytestmark = pytest.mark.filterwarnings("ignore:.*continuous_time")

#: Ten years at a death rate of 0.1.
RATES = constant_rates({("alive", "dead"): 0.1})
SKIPPED = RATES.drop_sel(age=3)
YEARS = -np.expm1(-1) / 0.1
BY_DURATION = RATES.expand_dims(duration=[1, 2])
WITH_THE_DEAD = RATES.reindex(origin=["alive", "dead"])
LOST = constant_rates({("alive", "dead"): 0.1, ("alive", "lost"): 0}).expand_dims(sex=["F", "M"])
UNBALANCED = constant_rates({("alive", "alive"): -0.3, ("alive", "dead"): 0.1})
COUNTS = xr.Dataset(
    {"events": RATES * 50, "exposure": xr.full_like(RATES[..., 0].drop_vars("destination"), 50)}
)


@pytest.mark.filterwarnings("ignore:'dead' is an origin")
@pytest.mark.parametrize(
    ("bad", "advice", "mend"),
    [
        (
            SKIPPED,
            "'age_end' coordinate",
            lambda r: r.assign_coords(age_end=("age", [*r.age[1:], 10])),
        ),
        (SKIPPED, "labels such as", lambda r: r.assign_coords(age=["0", "1", "2-3", *"456789"])),
        (RATES.sel(origin="alive"), r"\.sel\(origin=\[", lambda r: RATES.sel(origin=["alive"])),
        (RATES.drop_vars("age"), "assign_coords", lambda r: r.assign_coords(age=range(10))),
        (BY_DURATION, "Relabel", lambda r: r.assign_coords(duration=[0, 1])),
        (WITH_THE_DEAD, r"drop_sel\(origin='dead'\)", lambda r: r.drop_sel(origin="dead")),
        (LOST.where((LOST > 0) | (LOST.sex == "M")), r"fillna\(0\)", lambda r: r.fillna(0)),
        (LOST.where((LOST > 0) | (LOST.age > 0)), r"fillna\(0\)", lambda r: r.fillna(0)),
        (UNBALANCED, "set the diagonal to 0", lambda r: r.where(r.origin != r.destination, 0)),
        (RATES.to_series().reset_index(), "read_rates", mx.read_rates),
        (RATES.astype(str), "Convert them", lambda r: r.astype(float)),
    ],
)
def test_a_mended_schedule_gives_the_right_table(bad, advice, mend):
    with pytest.raises(mx.InputError, match=advice):
        mx.markov(bad)
    np.testing.assert_allclose(mx.markov(mend(bad)).e.sel(entry_age=0, destination="alive"), YEARS)


def test_a_cell_without_exposure_can_be_zero():
    counts = COUNTS.where(COUNTS.age < 9, 0)
    for function in (mx.markov, mx.to_rates):
        with pytest.raises(mx.InputError, match='missing="zero"'):
            function(counts)
    e = mx.markov(mx.to_rates(counts, missing="zero")).e.sel(entry_age=0).sum().item()
    assert e == pytest.approx(-np.expm1(-0.9) / 0.1 + np.exp(-0.9))


def test_rates_that_were_named_probabilities():
    misnamed = (RATES * 20).rename("probability")
    with pytest.raises(mx.InputError, match='kind="rates"'):
        mx.markov(misnamed)
    e = mx.markov(mx.as_schedule(misnamed, kind="rates")).e.sel(entry_age=0).sum().item()
    assert e == pytest.approx(0.5)


def test_probabilities_that_were_taken_for_rates():
    unnamed = constant_rates({("alive", "alive"): 0.9, ("alive", "dead"): 0.1}, name=None)
    with pytest.warns(UserWarning, match='kind="probabilities"'):
        mx.markov(unnamed)
    P = mx.markov(mx.as_schedule(unnamed, kind="probabilities")).P
    assert P.sel(entry_age=0, duration=10, destination="alive").item() == pytest.approx(0.9**10)


@pytest.mark.parametrize(
    ("options", "advice", "mended"),
    [
        ({"step": 0.3}, "such as 1/2", {"step": 1 / 2}),
        ({"time_in_state": 0.5}, "step=1/2", {"time_in_state": 0.5, "step": 1 / 2}),
    ],
)
def test_a_step_that_is_named_fits(options, advice, mended):
    rates = RATES.expand_dims(duration=[0, 1])
    with pytest.raises(mx.InputError, match=advice):
        mx.duration_dependent(rates, **options)
    e = mx.duration_dependent(rates, **mended).e.sel(entry_age=0).sum().item()
    assert e == pytest.approx(YEARS)


def test_an_open_select_table_can_be_closed():
    select = RATES.assign_coords(age=[*range(9), "9+"]).expand_dims(duration=[0])
    select = select.rename(age="entry_age")
    with pytest.raises(mx.InputError, match="open_ended=False"):
        mx.duration_dependent(select)
    e = mx.duration_dependent(select, open_ended=False).e.sel(entry_age=0).sum().item()
    assert e == pytest.approx(YEARS)
