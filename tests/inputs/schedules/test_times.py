"""Ages and durations: their units, their rounding, and rows that have none."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013
from xarray.testing import assert_identical

import mslt_xr as mx
from tests.inputs.samples import case, counts, deaths, probabilities, rates, refused, years


def by(header, *labels):
    rows = "".join(f"40-44,{label},sick,ended,{6 / (at + 1)}\n" for at, label in enumerate(labels))
    return f"age,{header},from,to,rate\n{rows}"


def test_duration_in_weeks():
    result = mx.read_rates(case("duration_in_weeks.csv"))
    assert years(result, mx.duration_dependent) == approx(0.534, abs=5e-4)


@pytest.mark.parametrize(
    ("header", "labels", "second"),
    [
        ("Weeks since onset", (0, 13), 0.25),
        ("tenureQtr", (0, 1), 0.25),
        ("time in state (months)", (0, 3), 0.25),
        ("years_in_job", (0, 2), 2),
        ("duration_days", (0, 730, 1460), 2),
        ("duration", ("0-2 months", "3+ months"), 0.25),
        ("spell duration", ("0 weeks", "13 weeks"), 0.25),
    ],
)
def test_durations_in_any_unit(header, labels, second):
    assert rates(by(header, *labels)).duration[1] == second


def test_mixed_units_are_refused():
    with refused("several units"):
        rates(by("duration", "0-3 weeks", "1-2 months"))


@pytest.mark.parametrize(
    ("header", "name", "second"),
    [("tenure", "duration", 3), ("t", "duration_months", 0.25), ("month", "duration_months", 0.25)],
)
def test_a_column_that_looks_like_time_is_asked_about(header, name, second):
    text = by(header, 0, 3, 6)
    with refused(f"'{header}' looks like time in the state.*'{name}'"):
        rates(text)
    assert rates(text, columns={header: name}).duration[1] == second
    assert rates(text, columns={header: header}).sizes[header] == 3


@pytest.mark.parametrize(
    ("header", "labels"),
    [("Dauer", (0, 1, 2)), ("band", ("0-1", "2-4", "5+")), ("month", (1, 2)),
     ("age_at_diagnosis", (30, 35)), ("pack_years", (0, 10)), ("time", (0, 1))],
)  # fmt: skip
def test_a_stratum_that_may_be_time_is_pointed_out(header, labels):
    with pytest.warns(UserWarning, match="looks like"):
        assert rates(by(header, *labels)).ndim == 4


@pytest.mark.parametrize(
    ("header", "labels"),
    [("parity", (0, 1, 2)), ("smoker", (0, 1)), ("kanton", (1, 2, 3)), ("time", (1990, 2000)),
     ("years_of_schooling", (0, 6, 12))],
)  # fmt: skip
def test_other_numbered_strata_are_clean(header, labels):
    assert rates(by(header, *labels))[header].values.tolist() == list(labels)


def test_a_finer_unit_beside_the_age_changes_nothing():
    text = "age,age_months,from,to,rate\n1,12,a,b,.1\n2,24,a,b,.2"
    assert rates(text).age.values.tolist() == [1, 2]
    assert rates(text, columns={"age": None}).age.values.tolist() == [1, 2]


@pytest.mark.parametrize("header", ["ika", "year"])
def test_an_unknown_column_of_ages_does_not_pass_for_none(header):
    text = f"{header},from,to,rate\n60,a,b,.1\n61,a,b,.2"
    with refused(f"no 'age' column. If '{header}' is that"):
        rates(text)
    assert rates(text, columns={header: "age"}).age.values.tolist() == [60, 61]
    assert rates(text, columns={header: header}).age_end.values.tolist() == [np.inf]


def test_no_age_means_all_ages():
    result = mx.read_rates(case("rate_by_duration_only_blank_age.csv"))
    assert result.sel(origin="ill", destination="cancer").values.tolist() == [[0.4, 0.1]] * 2
    assert result.sel(origin="ill", destination="other").values.tolist() == [[0.02] * 2, [0.06] * 2]
    assert deaths(mx.to_rates(counts("sex,from,to,events,exposure\nF,a,b,1,10"))) == [[0.1]]


def test_with_no_age_every_duration_is_needed():
    with refused("missing.*duration 1"):
        rates("duration,from,to,rate\n0,a,b,.1\n1,a,b,.2\n0,a,c,.1")


@pytest.mark.parametrize("read", [rates, counts])
def test_merged_cells_do_not_pass_for_all_ages(read):
    with refused("line 3: the empty cell.*Repeat the age"):
        read("age,from,to,value,exposure\n0,a,b,1,9\n,a,c,1,9\n1,a,b,1,9\n,a,c,2,9")


def test_rows_with_no_duration_in_a_select_table_go_by_attained_age():
    path = case("select_with_empty_duration.csv")
    mortality = pd.read_csv(path).query("destination == 'dead'").rate

    def dead_by_65(schedule):
        table = mx.duration_dependent(schedule, entry_age=[30], variables=["P"])
        return table.P.sel(duration=35, origin="active", destination="dead").item()

    with pytest.warns(UserWarning, match="line 2, .*age attained.*empty_duration="):
        default = mx.read_rates(path)
    assert_identical(mx.read_rates(path, empty_duration="attained_age"), default)
    for entry in (0, 20):
        cells = default.sel(entry_age=30 + entry, origin="disabled", destination="dead")
        assert cells.values[: 35 - entry].tolist() == approx(mortality[entry:].tolist())
    # The sixth who begin a spell between birthdays lag by half a year of 9% growth.
    assert -np.expm1(-mortality.sum()) == approx(0.133, abs=5e-4)
    assert dead_by_65(default) == approx(-np.expm1(-mortality.sum()), rel=0.09 / 2 / 6)
    assert dead_by_65(mx.read_rates(path, empty_duration="entry_age")) == approx(0.023, abs=5e-4)


def test_such_rows_are_clean_if_age_does_not_matter():
    rows = "".join(f"{age},0,a,b,.3\n{age},1,a,b,.2\n{age},,a,dead,.1\n" for age in (30, 31, 32))
    assert rates("entry_age,duration,from,to,rate\n" + rows).sizes["duration"] == 2


def test_such_counts_are_pointed_out():
    rows = "".join(f"{age},0,a,b,1,9\n{age},1,a,b,1,9\n{age},,a,dead,1,\n" for age in (30, 31))
    with pytest.warns(UserWarning, match="stays as it was at the age of entry"):
        counts("entry_age,duration,from,to,events,exposure\n" + rows)


def test_monthly_ages_with_four_decimals():
    result = mx.read_rates(case("monthly_ages_four_decimals.csv"))
    assert years(result) == approx(-np.expm1(-0.01 / 3) / 0.01, rel=1e-12)


@pytest.mark.parametrize(("parts", "decimals"), [(12, 2), (12, 3), (52, 3), (52, 4), (365, 4)])
def test_rounded_ages(parts, decimals):
    ages = 50 + np.arange(30) / parts
    result = mx.read_rates(pd.DataFrame({"age": ages.round(decimals), "a->b": 0.1}))
    np.testing.assert_allclose(result.age_end, ages + 1 / parts, rtol=1e-14)


@pytest.mark.parametrize("ages", [[0, 0.02, 0.04], [0, 0.02, 0.5, 1], [0, 0.125, 0.25], [0, 0.33]])
def test_ages_that_were_not_rounded(ages):
    assert mx.read_rates(pd.DataFrame({"age": ages, "a->b": 0.1})).age.values.tolist() == ages


def test_ages_beyond_a_life():
    with pytest.warns(UserWarning, match="century.month"):
        rates("age,a->b\n840,.1\n852,.1")
    with refused("line 2: '1200'.*century month code"):
        rates("age,a->b\n1200,.1\n1212,.1")


def test_a_stated_step_comes_back_from_a_frame():
    steps = mx.as_schedule(probabilities("age,a->b\n40-44,.1\n45-49,.2"), step=1)
    again = mx.read_probabilities(steps.to_dataframe())
    assert mx.markov(again).P.sel(entry_age=40, duration=5, destination="a") == approx(0.9**5)


def test_a_step_for_each_duration():
    text = "entry_age,duration,step_width,a->b\n40,0,.5,.1\n40,.5,.5,.1\n40,1+,1,.2"
    steps = probabilities(text)
    table = mx.semi_markov(mx.as_schedule(steps, last_duration="closed"))
    assert table.P.sel(duration=1.5, destination="a").item() == approx(0.81 * 0.8**0.5)
