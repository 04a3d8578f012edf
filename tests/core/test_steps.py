"""What step probabilities cover, where a select table ends, and bounds that share no step."""

import io
import re
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mslt_xr as mx
from mslt_xr.core.bounds import exact
from tests.support import constant_rates, random_rates

pytestmark = pytest.mark.filterwarnings("ignore:.*continuous_time")


@pytest.fixture
def months_then_years():
    rows = [f"40,{month},disabled,ended,0.05" for month in range(12)]
    rows += [f"40,{month},disabled,ended,0.10" for month in range(12, 60, 12)]
    header = "entry_age,duration_months,origin,destination,probability"
    return mx.read_probabilities(io.StringIO("\n".join([header, *rows])))


@pytest.fixture
def two_durations():
    rows = [f"{age},{d},sick,ended,{q}" for age in range(40, 60) for d, q in [(0, 0.2), (1, 0.1)]]
    header = "entry_age,duration,from,to,probability"
    return mx.read_probabilities(io.StringIO("\n".join([header, *rows])))


def remaining(schedule, years=5, **options):
    table = mx.semi_markov(schedule, **options)
    return table.P.sel(
        entry_age=40, duration=years, origin="disabled", destination="disabled"
    ).item()


def test_months_then_years_is_asked_about(months_then_years):
    with pytest.warns(UserWarning, match='duration 1 is applied 12 times.*step="interval".*1/12'):
        assert remaining(months_then_years) == pytest.approx(0.95**12 * 0.9**48)
    own = mx.as_schedule(months_then_years, step="interval")
    assert remaining(own) == pytest.approx(0.3545, abs=5e-5)
    assert remaining(own) == pytest.approx(0.95**12 * 0.9**4, rel=1e-12)
    monthly = pytest.approx(0.95**12 * 0.9**48)
    assert remaining(months_then_years, step=1 / 12) == monthly
    assert remaining(mx.as_schedule(months_then_years, step=1 / 12)) == monthly
    assert remaining(mx.as_schedule(months_then_years, step=1)) == pytest.approx(0.95 * 0.9**4)


def test_own_intervals_survive_selection_pandas_and_an_archive(months_then_years, tmp_path):
    own = mx.as_schedule(months_then_years, step="interval")
    np.testing.assert_array_equal(own, months_then_years)
    mx.save(mx.semi_markov(own), tmp_path / "table.nc")
    for same in [
        own.to_dataframe().to_xarray(),
        own.isel(duration=slice(None, None, -1)),
        own.chunk(duration=3),
        mx.as_schedule(own, step="interval"),
        mx.scale_risks(own, 1),
        mx.read_probabilities(tmp_path / "table.nc"),
    ]:
        table = mx.semi_markov(same).compute()
        assert table.P[0, -1, 0, 0] == pytest.approx(0.95**12 * 0.9**4)
    assert remaining(own.sel(duration=slice(1)), 13 / 12) == pytest.approx(
        0.95**12 * 0.9 ** (1 / 12)
    )


def test_unclear_steps_can_be_stated():
    unclear = constant_rates({("disabled", "ended"): 0.1}, [40, 45], "probability")
    unclear = unclear.expand_dims(duration=[0, 2])
    with pytest.raises(mx.InputError, match=r'what step.*step="interval".*step=1'):
        mx.semi_markov(unclear)
    assert remaining(mx.as_schedule(unclear, step="interval"), 4) == pytest.approx(0.81)
    assert remaining(mx.as_schedule(unclear, step=1), 4) == pytest.approx(0.9**4)
    by_age = unclear.isel(duration=0, drop=True)
    with pytest.raises(mx.InputError, match=r"as_schedule.schedule, step=1\)"):
        mx.semi_markov(by_age, step=1)
    assert remaining(mx.as_schedule(by_age, step=1), step=1) == pytest.approx(0.9**5)


def test_a_step_longer_than_the_ages_needs_rates_with_several_states():
    moves = {("a", "b"): 0.2, ("a", "dead"): 0.1, ("b", "dead"): 0.3}
    five_yearly = mx.as_schedule(constant_rates(moves, range(5), "probability"), step=5)
    with pytest.raises(mx.InputError, match="to_rates"):
        mx.markov(five_yearly)
    P = mx.markov(mx.to_rates(five_yearly)).P.sel(entry_age=0, duration=5)
    np.testing.assert_allclose(P, [[0.7, 0.2, 0.1], [0, 0.7, 0.3]], atol=1e-12)


def test_splitting_hides_no_bad_probability(months_then_years):
    with pytest.raises(mx.InputError, match="rates or percentages"):
        mx.semi_markov(mx.as_schedule(months_then_years * 15, step="interval"))


def test_a_select_table_that_runs_past_its_last_duration_is_asked_about(two_durations):
    with pytest.warns(UserWarning, match='followed for 21 years.*last_duration="closed"'):
        default = mx.semi_markov(two_durations).e
    staying = np.append(1, 0.8 * 0.9 ** np.arange(21))
    assert default[0, 0, 0] == pytest.approx((staying[1:] + staying[:-1]).sum() / 2)
    running_on = mx.as_schedule(two_durations, last_duration="open")
    xr.testing.assert_equal(mx.semi_markov(running_on).e, default)
    xr.testing.assert_equal(
        mx.semi_markov(two_durations.assign_coords(duration=[0, "1+"])).e, default
    )


@pytest.mark.parametrize("model", [mx.semi_markov, mx.duration_dependent])
def test_a_closed_select_table_stops_at_its_last_duration(two_durations, model, tmp_path):
    closed = mx.as_schedule(two_durations, last_duration="closed")
    table = model(closed)
    np.testing.assert_allclose(table.e.sel(destination="sick"), 0.9 + 0.76)
    np.testing.assert_allclose(model(closed, variables=["e"]).e, table.e)
    np.testing.assert_allclose(table.P.sel(duration=2, destination="sick"), 0.72)
    assert table.P.sel(duration=slice(3, None)).isnull().all()
    mx.save(table, tmp_path / "table.nc")
    xr.testing.assert_equal(mx.rebuild(tmp_path / "table.nc"), table)


def test_every_entrant_to_a_closed_select_table_is_followed_as_long():
    labels = {"entry_age": [40, 45], "duration": [0, 1], "origin": ["sick"], "destination": ["out"]}
    rates = xr.DataArray([[[[0.5]], [[0.2]]]] * 2, labels)
    closed = mx.as_schedule(rates, last_duration="closed")
    e = mx.duration_dependent(closed, step=1 / 2, entry_age=[40, 45, 49.5]).e.sum("destination")
    np.testing.assert_allclose(e, -np.expm1(-0.5) / 0.5 - np.exp(-0.5) * np.expm1(-0.2) / 0.2)


@pytest.mark.parametrize("per_year", ["12", "52", "365", "365.25"])
def test_days_weeks_and_months_are_exact(per_year):
    for count in range(1, 800):
        assert exact(50 + count / float(per_year)) == 50 + count / Fraction(per_year)
    for count in (1, 7, 28, 91):
        assert exact(round(count / float(per_year), 6)) == count / Fraction(per_year)


def awkward(days_in_year, ages):
    """Rates of ending a spell of 5, 3, 1 and 0.5 a year, from 0, 7, 28 and 91 days."""
    labels = {"age": ages, "duration": np.array([0, 7, 28, 91]) / days_in_year}
    labels |= {"origin": ["sick"], "destination": ["ended"]}
    return xr.DataArray(np.tile([[[5.0]], [[3]], [[1]], [[0.5]]], (len(ages), 1, 1, 1)), labels)


@pytest.mark.parametrize(
    ("days_in_year", "ages", "options"),
    [
        (365.25, range(20, 60), {}),
        (365.25, range(20, 60), {"step": 1 / 52}),
        (365, [20, 25, 30, "35+"], {"step": 1 / 12}),
    ],
)
def test_bounds_that_share_no_step_get_a_call_that_works(days_in_year, ages, options):
    rates = awkward(days_in_year, ages)
    with pytest.raises(mx.InputError, match="share no step") as refusal:
        mx.semi_markov(rates, **options)
    call = re.search(r"mx\.tabulate\(.*\)", str(refusal.value))[0]
    regridded = eval(call, {"mx": mx, "rates": rates})
    table = mx.semi_markov(regridded, entry_age=20, variables=["P"])
    hazard = 0.5 + (4.5 * 7 + 2.5 * 21 + 0.5 * 63) / days_in_year
    assert table.P.sel(duration=1, destination="sick").item() == pytest.approx(
        np.exp(-hazard), 2e-3
    )
    assert np.isinf(regridded.age_end[-1]) == (ages[-1] == "35+")


@pytest.mark.parametrize("step", [None, "interval"])
def test_awkward_probabilities_are_relabelled(step):
    weekly = awkward(365.25, range(20, 60)).rename("probability") / 100
    weekly = mx.as_schedule(weekly, step=step)
    with pytest.raises(mx.InputError, match="share no step") as refusal:
        mx.semi_markov(weekly)
    call = re.search(r"mx\.as_schedule\(.*\)", str(refusal.value))[0]
    table = mx.semi_markov(
        eval(call, {"mx": mx, "schedule": weekly}), entry_age=20, variables=["P"]
    )
    assert table.P.sel(duration=0.25, destination="sick").item() == pytest.approx(
        0.95 * 0.97 * 0.99
    )


def test_too_short_a_step_is_told_the_longest():
    with pytest.raises(mx.InputError, match=r"limit is 50,000. Pass a longer step, up to step=1\."):
        mx.semi_markov(random_rates(), step=1e-4)


def test_probabilities_that_were_split_or_compounded_by_hand():
    frame = pd.DataFrame({"age": [60, 65, 70, 75, 80], "qx": [0.051, 0.083, 0.127, 0.21, 0.33]})
    five_years = mx.read_probabilities(frame)
    survivors = 0.949 * 0.917 * 0.873 * 0.79 * 0.67
    yearly = 1 - (1 - five_years) ** (1 / 5)
    compounded = 1 - (1 - mx.as_schedule(yearly, step=1)) ** 5
    for changed, step in [(yearly, 1), (compounded, "interval")]:
        with pytest.warns(UserWarning, match="step of another length|covered a step") as heard:
            mx.markov(changed)
        assert "step of another length" in str(heard[0].message)
        table = mx.markov(mx.as_schedule(changed, step=step))
        left = table.P.sel(entry_age=60, duration=25, origin="alive", destination="alive")
        assert left.item() == pytest.approx(survivors)
