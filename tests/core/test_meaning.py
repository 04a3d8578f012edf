"""Each way in which a schedule could lose its meaning, and each way out that a message names."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mslt_xr as mx
from mslt_xr.core.meaning import record_meaning, weighted_by
from mslt_xr.core.schedule import standardise
from tests.core.schedules import expectancies, read, told
from tests.support import constant_rates, random_rates

pytestmark = pytest.mark.filterwarnings("ignore:.*continuous_time")
needs_attributes = pytest.mark.skipif(
    not (2 * xr.DataArray(1, attrs={"a": 1})).attrs, reason="this xarray drops them in arithmetic"
)


def by_hand(array, name, ages=("65-69", "70-74", "75-79", "80-84", "85+")):
    """Build the same values afresh, with none of the array's record."""
    labels = {dim: array[dim].values.tolist() for dim in array.dims} | {"age": list(ages)}
    return xr.DataArray(array.values, coords=labels, name=name)


def assert_same(schedule, expected, **options):
    np.testing.assert_allclose(
        expectancies(schedule, **options), expectancies(expected), rtol=1e-11
    )


@pytest.mark.parametrize("flat", [False, pytest.param(True, marks=needs_attributes)])
@pytest.mark.parametrize("kind", ["rate", "probability"])
def test_a_factor_keeps_the_kind(kind, flat):
    schedule = read(kind, flat=flat)
    levels = xr.DataArray([0.8, 1.25], coords={"sex": ["F", "M"]}, attrs={"long_name": "level"})
    for product in (levels * schedule, schedule * levels):
        assert_same(product, by_hand(product, kind))


@needs_attributes
def test_probabilities_changed_beyond_recognition_stay_probabilities_with_a_warning():
    probabilities = read()
    trend = probabilities * np.exp(-0.01 * probabilities.age)
    with pytest.warns(UserWarning, match="taken as probabilities"):
        assert_same(trend, by_hand(trend, "probability"))
    assert_same(mx.as_schedule(trend, kind="probabilities"), by_hand(trend, "probability"))


def competing(p):
    return -np.log1p(-p.sum("destination")) / 5 * p / p.sum("destination")


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("kind", "convert", "now"),
    [
        ("probability", lambda p: -np.log(1 - p) / 5, "rates"),
        ("probability", lambda p: -np.log1p(-p.sel(sex=["M"])), "rates"),
        ("probability", lambda p: p / (1 - p / 2) / 5, "rates"),
        ("probability", competing, "rates"),
        ("rate", lambda r: 1 - np.exp(-r), "probabilities"),
        ("rate", lambda r: -np.expm1(-5 * r.sel(age=slice(70, None))), "probabilities"),
    ],
)
def test_a_conversion_does_not_inherit_the_name(kind, convert, now, lazy):
    schedule = read(kind) if kind == "probability" else mx.scale_risks(read(kind), 0.2)
    converted = convert(schedule.chunk(sex=1) if lazy else schedule)
    with pytest.raises(mx.InputError, match=f'as_schedule.schedule, kind="{now}"'):
        expectancies(converted)
    name = "rate" if now == "rates" else "probability"
    fresh = by_hand(converted, name, [*converted.age.values[:-1], "85+"])
    assert_same(mx.as_schedule(converted, kind=now), fresh)
    assert_same(converted.rename(name), fresh)


def test_rates_made_from_probabilities_stay_rates_when_they_lose_their_name():
    rates = (-np.log1p(-read()) / 5).rename("rate")
    product = xr.DataArray([0.8, 1.25], coords={"sex": ["F", "M"]}) * rates
    assert_same(product, by_hand(product, "rate"))


def test_other_values_on_the_labels_of_probabilities_are_rates():
    probabilities = read()
    rates = xr.DataArray(np.sqrt(probabilities.values) / 5, probabilities.coords)
    with pytest.warns(UserWarning, match="taken as rates"):
        assert_same(rates, by_hand(rates, "rate"))


def test_round_numbers_are_no_sign_of_a_conversion():
    rates = mx.as_schedule(constant_rates({("well", "ill"): 0.5, ("ill", "dead"): 50}))
    for factor in (0.8, 0.02):  # 0.5 / (1 + 0.5 / 2) is 0.4, and 1 - exp(-50) is 1
        assert standardise(rates * factor).name == "rate"


@needs_attributes
def test_signs_of_probabilities_in_an_array_built_by_hand():
    probabilities = by_hand(read(), "probability")
    assert_same(probabilities.to_dataset().to_dataarray(), probabilities)
    for array, message in [
        (-np.log(1 - probabilities) / 5, "zeros are negative"),
        (xr.where(probabilities.sex == "F", probabilities, probabilities), "lost its name"),
        (probabilities.rename("qx"), "named 'qx', but is taken as rates"),
    ]:
        assert message in told(array)[1][0]
        for kind, name in [("rates", "rate"), ("probabilities", "probability")]:
            assert_same(mx.as_schedule(array, kind=kind), by_hand(abs(array), name))
    both = xr.Dataset({"rate": probabilities, "probability": probabilities}).to_dataarray()
    assert "joins rates and probabilities" in told(both)[1][0]
    assert_same(both.sel(variable="rate"), probabilities.rename("rate"))


@needs_attributes
def test_a_dataset_of_both_kinds_shares_its_labels():
    both = xr.Dataset({"probability": read(), "rate": read("rate") * 0.7})
    product = both.rate * xr.DataArray([0.8, 1.25], coords={"sex": ["F", "M"]})
    assert_same(product, by_hand(product, "rate"))


@pytest.mark.parametrize(
    "select",
    [
        lambda p: p.sel(duration=0),
        lambda p: p.sel(duration=0, drop=True),
        lambda p: p.sel(duration=[0]),
        lambda p: p.chunk().sel(duration=0),
        lambda p: p.sel(duration=0) * 1,
    ],
)
def test_one_duration_keeps_the_step(select):
    yearly = read(durations=[0, 1])
    single_years = by_hand(
        yearly.sel(duration=0).isel(age=np.arange(21) // 5), "probability", [*range(65, 85), "85+"]
    )
    expected = expectancies(single_years, entry_age=range(65, 90, 5))
    np.testing.assert_allclose(expectancies(select(yearly)), expected, rtol=1e-12)


def test_a_step_that_may_have_been_converted_is_asked_about():
    yearly = read(durations=[0, 1]).sel(duration=0) / 4
    five_yearly = 1 - (1 - yearly) ** 5
    with pytest.warns(UserWarning, match="covered a step of a year before"):
        assert_same(five_yearly, by_hand(five_yearly, "probability"))
    assert_same(mx.as_schedule(five_yearly, step="interval"), by_hand(five_yearly, "probability"))
    unmarked = by_hand(read(durations=[0, 1]), "probability").sel(duration=0) / 4
    assert "nothing says what step" in told(unmarked)[1][0]
    assert_same(mx.as_schedule(unmarked, step=1), yearly)


def test_a_stated_step_outlives_its_coordinate():
    yearly = mx.as_schedule(read(), step=1)
    assert_same(yearly.drop_vars("step_width"), yearly)


def test_probabilities_with_different_steps_do_not_join_in_silence():
    pair = [mx.as_schedule(read(), step=step) for step in (1, 5)]
    with pytest.raises(mx.InputError, match="'step_width' holds 1, 5"):
        mx.markov(xr.concat(pair, "source", coords="different", compat="equals"))


def test_the_open_age_survives_pandas_and_relabelling():
    schedule = read("rate")
    assert_same(schedule.to_dataframe().to_xarray(), schedule)
    assert_same(schedule.reset_coords("age_end"), schedule)
    assert_same(read("rate", "85-89").assign_coords(age=[65, 70, 75, 80, "85+"]), schedule)
    last = schedule.sel(age=85).expand_dims("age")
    np.testing.assert_allclose(expectancies(last), expectancies(schedule)[:, -1])


@pytest.mark.parametrize(
    ("lose", "message"),
    [
        (lambda s, closed: s.to_series().to_xarray(), "through pandas"),
        (lambda s, closed: s.drop_vars("age_end"), "was open before"),
        (lambda s, closed: (s + closed) / 2, "was open before"),
        pytest.param(
            lambda s, closed: (closed + s) / 2,
            "schedules that end differently",
            marks=needs_attributes,
        ),
        (
            lambda s, closed: by_hand(s, "rate").assign_coords(age_end=("age", range(70, 95, 5))),
            "label '85+' disagrees",
        ),
    ],
)
def test_a_lost_end_is_asked_about(lose, message):
    schedule, closed = read("rate"), read("rate", "85-89")
    unclear = lose(schedule, closed)
    assert message in told(unclear)[1][0]
    for open_ended, expected in [(True, schedule), (False, closed)]:
        assert_same(unclear, expected, open_ended=open_ended)
        assert_same(mx.as_schedule(unclear, open_ended=open_ended), expected)


def test_coded_states_through_pandas():
    rates = mx.read_rates(io.StringIO("age,from,to,rate\n80-84,1,2,0.1\n85+,1,2,0.2"))
    with pytest.warns(UserWarning, match="through pandas"):
        mx.markov(rates.to_series().to_xarray())


def test_open_joined_with_closed_is_refused():
    schedule = read("rate")
    halves = [schedule.sel(sex=["F"]), read("rate", "85-89").sel(sex=["M"])]
    joined = xr.concat(halves, "sex", coords="different", compat="equals")
    with pytest.raises(mx.InputError, match="85, has no one end"):
        mx.markov(joined)
    assert_same(joined, schedule, open_ended=True)


def test_marks_break_no_join_and_add_no_column():
    rates, probabilities = read("rate"), read()
    pieces = [standardise(rates.isel(age=part)) for part in (slice(2), slice(2, None))]
    assert_same(xr.combine_by_coords(pieces).rate.isel(duration=0), rates)
    assert set(xr.merge([rates, probabilities], compat="equals")) == {"rate", "probability"}
    assert list(probabilities.to_dataframe()) == ["age_end", "probability"]
    assert not mx.markov(mx.as_schedule(probabilities, step=1)).coords.keys() & {"step_width"}


def test_a_stated_meaning_is_saved_and_rebuilt(tmp_path):
    table = mx.markov(mx.as_schedule(read(last="85-89"), step=1, open_ended=True))
    mx.save(table, tmp_path / "table.nc")
    xr.testing.assert_equal(mx.rebuild(tmp_path / "table.nc"), table)
    xr.testing.assert_equal(mx.markov(mx.read_probabilities(tmp_path / "table.nc")), table)


def test_weights_survive_arithmetic_and_netcdf(tmp_path):
    events = read("rate") * 100
    exposure = 100 + 0 * events.sum("destination")
    counts = mx.as_schedule(xr.Dataset({"events": events, "exposure": exposure}), weights="w")
    (2 * counts).drop_attrs(deep=False).to_netcdf(tmp_path / "counts.nc")
    again = mx.read_counts(tmp_path / "counts.nc")
    assert weighted_by(again) == weighted_by(mx.to_rates(again)) == "w"
    assert weighted_by(mx.as_schedule(again, weights=False)) is None
    assert weighted_by(record_meaning(events, weights="other")) == "other"
    assert weighted_by(events) is None
    assert_same(mx.as_schedule(counts, open_ended=False), read("rate", "85-89"))


def test_stating_changes_neither_the_values_nor_the_original():
    given = (
        by_hand(read(), None).assign_coords(ax=("age", np.arange(5.0))).isel(age=[4, 3, 2, 1, 0])
    )
    stated = mx.as_schedule(given.chunk(), kind="probabilities", step=1)
    assert stated.chunks
    np.testing.assert_array_equal(stated, read())
    assert stated.ax.values.tolist() == [0, 1, 2, 3, 4]
    assert (given.name, given.attrs, given.origin.attrs, given.origin.encoding) == (
        None,
        {},
        {},
        {},
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "probabilitys"}, "Did you mean 'probabilit"),
        ({"step": 1}, "these are rates"),
        ({"kind": "probabilities", "step": 0}, "must be a number of years"),
        ({"kind": "probabilities", "step": "own"}, "'interval'"),
        ({"open_ended": "yes"}, "open_ended"),
        ({"last_duration": "closed"}, "select table with one live state"),
        ({"weights": True}, "weight's name"),
    ],
)
def test_bad_statements(options, message):
    with pytest.raises(mx.InputError, match=message):
        mx.as_schedule(random_rates(), **options)


def test_ages_above_130_get_one_warning():
    with pytest.warns(UserWarning, match="Ages run to 858.*century-month") as heard:
        rates = mx.as_schedule(constant_rates({("a", "b"): 0.1}, [840, 846, 852]))
    assert heard[0].filename == __file__
    mx.markov(rates)
    mx.markov(constant_rates({("a", "b"): 0.1}, [120, 125, 130]))


def test_limits_on_ages_and_states():
    def zeros(ages, live, absorbing):
        labels = {"age": np.arange(ages) / 1000, "origin": range(live)}
        labels["destination"] = pd.RangeIndex(live + absorbing)
        return xr.DataArray(np.broadcast_to(0.0, (ages, live, live + absorbing)), coords=labels)

    assert standardise(zeros(1, 500, 500)).shape == (1, 1, 500, 1000)
    with pytest.raises(mx.InputError, match="501 live states and the limit is 500"):
        standardise(zeros(1, 501, 1))
    with pytest.raises(mx.InputError, match="60,000 labels, and the limit is 50,001"):
        standardise(zeros(60_000, 1, 1))
