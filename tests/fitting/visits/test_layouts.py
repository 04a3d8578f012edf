"""One survey, written in each way that fit_visits reads."""

import io

import numpy as np
import pandas as pd
import pytest

import mslt_xr as mx
from tests.fitting.visits.invented import EXAMPLE, ageing_rates, example_survey

MOVES = list(ageing_rates())


def fit(panel, formula="age + sex", **options):
    return mx.fit_visits(panel, formula, **{"moves": MOVES, **options})


def assert_same(one, other, atol=1e-5):
    assert one.log_likelihood == pytest.approx(float(other.log_likelihood), abs=atol * 10)
    np.testing.assert_allclose(one.rate, other.rate.reindex_like(one.rate), rtol=atol * 10)


def widen(panel, pattern="{name}{wave}", names=("age", "state")):
    waves = panel.assign(wave=panel.groupby("id").cumcount() + 1)
    wide = waves.pivot(index="id", columns="wave", values=list(names)).infer_objects()
    wide.columns = [pattern.format(name=name, wave=wave) for name, wave in wide.columns]
    return wide.join(panel.groupby("id")[["sex"]].first()).reset_index()


def with_closing_columns(survey):
    last = survey.groupby("id").last()
    closing = {"death_age": last["age"].where(last["state"] == "dead"), "end_age": last["age"]}
    return survey[survey["state"].isin(["healthy", "disabled"])], pd.DataFrame(closing)


def test_the_packaged_survey_is_the_invented_one():
    pd.testing.assert_frame_equal(pd.read_csv(EXAMPLE), example_survey(), check_dtype=False)


def test_the_order_of_rows_and_the_case_of_headers_do_not_matter(survey, plain_fit):
    shuffled = survey.sample(frac=1, random_state=0).rename(columns=str.upper)
    again = fit(io.StringIO(shuffled.to_csv(sep=";", decimal=",", index=False)))
    assert_same(again, plain_fit)
    assert again.attrs["data_fingerprint"] == plain_fit.attrs["data_fingerprint"]


@pytest.mark.parametrize("pattern", ["{name}{wave}", "{name}_w{wave}", "R{wave}{name}"])
def test_a_wide_file(survey, plain_fit, pattern):
    assert_same(fit(io.StringIO(widen(survey, pattern).to_csv(index=False))), plain_fit)


def test_deaths_and_ends_in_columns(survey, plain_fit):
    visits, closing = with_closing_columns(survey)
    assert_same(fit(visits.join(closing, on="id")), plain_fit)
    assert_same(fit(widen(visits).join(closing, on="id")), plain_fit)


def test_a_code_for_the_dead_at_later_waves_takes_the_age_at_death(survey, plain_fit):
    codes = {"healthy": 1, "disabled": 2, "dead": 3}
    visits, closing = with_closing_columns(survey)
    found = survey[survey["state"] == "dead"].assign(age=lambda rows: rows["age"] + 1)
    panel = pd.concat([visits, found]).assign(state=lambda rows: rows["state"].map(codes))
    moves = [(codes[one], str(codes[other])) for one, other in MOVES]
    again = fit(widen(panel).join(closing, on="id"), moves=moves)
    np.testing.assert_allclose(again.rate, plain_fit.rate.reindex(sex=again.sex), rtol=1e-4)


def test_the_ways_out_for_a_wave_without_a_state(survey, plain_fit):
    wide = widen(survey).rename(columns={"state6": "adl"})
    assert_same(fit(wide, columns={"adl": "state6"}), plain_fit)
    assert_same(fit(wide, columns={"age6": None}), fit(survey.groupby("id").head(5)))


def test_dates(survey, plain_fit):
    born = pd.Timestamp("1900-03-14") + pd.to_timedelta(survey["id"] * 9, "D")
    date = born + pd.to_timedelta((survey["age"] * 365.25).round(), "D")
    dated = survey.drop(columns="age").assign(dob=born, date=date)
    assert_same(fit(io.StringIO(dated.to_csv(date_format="%d/%m/%Y"))), plain_fit, 0.02)
    wide = widen(dated, names=("date", "state")).join(dated.groupby("id")["dob"].first(), on="id")
    assert_same(fit(wide), plain_fit, 0.02)


def test_covariates_that_change_in_a_wide_file(survey):
    panel = survey.assign(alone=np.random.default_rng(0).integers(2, size=len(survey)))
    assert_same(fit(widen(panel, names=("age", "state", "alone")), "alone"), fit(panel, "alone"))


def test_rows_that_say_nothing_change_nothing(survey, plain_fit):
    firsts, lasts = survey.groupby("id").head(1), survey[survey["state"] == "dead"]
    extra = [
        firsts.assign(age=firsts["age"] + 0.001, state=None),
        firsts.assign(age=firsts["age"] - 1, state="alive"),
        lasts.assign(age=lasts["age"] + 2),
        lasts.assign(age=np.nan),
        firsts.assign(id=-firsts["id"]),
    ]
    again = fit(pd.concat([survey, *extra]))
    assert_same(again, plain_fit)
    assert again.attrs["people"] == plain_fit.attrs["people"]


def test_a_covariate_may_be_given_at_the_first_visit_only(survey, plain_fit):
    assert_same(fit(survey.assign(sex=survey["sex"].mask(survey["id"].duplicated()))), plain_fit)


def test_a_clock_called_time(survey, plain_fit):
    again = fit(survey.rename(columns={"age": "time"}), "time + sex", at={"time": plain_fit.age})
    assert_same(again, plain_fit)


def test_a_code_for_several_states_is_questioned_and_then_read(survey, plain_fit):
    panel = survey.replace({"alive": "unknown"})
    with pytest.raises(mx.InputError, match=r"sets=\{'unknown': \.\.\.\}"):
        fit(panel)
    assert_same(fit(panel, sets={"unknown": ["healthy", "disabled"]}), plain_fit)


def test_deaths_with_and_without_a_date(survey):
    visits, closing = with_closing_columns(survey)
    undated = survey[(survey["state"] == "dead") & (survey["id"] % 3 == 0)]
    closing.loc[undated["id"]] = np.nan
    panel = pd.concat([visits, undated]).join(closing, on="id")
    with pytest.raises(mx.InputError, match=r"sets=\{'gone': \['dead'\]\}, exact=\['dead'\]"):
        fit(panel)
    options = {"sets": {"gone": ["dead"]}, "exact": ["dead"]}
    in_rows = survey.assign(state=survey["state"].mask(survey.index.isin(undated.index), "gone"))
    assert_same(fit(panel.replace({"dead": "gone"}), **options), fit(in_rows, **options))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,age,state\n1,60,a\n1,,b\n1,63,a", "line 3: id 1 is 'b' at a visit with no age"),
        ("id,age,state\n1,1990,a\n1,1992,b", "line 2: .* no age .* call the column 'date'"),
        ("id,age,state\n1,60,a\n1,60,b\n1,61,a", "two rows for id 1 at 60"),
        ("id,age,state\n1,60,a\n2,60,b", "Nobody has a state at two visits"),
        ("id,age,state\n1,60,\n1,61,", "has no states"),
        ("id,age,state1,state2\n1,60,a,b", "not an age or a date for each"),
        ("id,age1,age2,age3,state1,state2,adl3\n1,1,2,3,a,b,a", "'age3', but no state for that"),
        ("id,age1,age2,state1,state_1,state2\n1,60,61,a,a,b", "both stand for the state"),
        ("id,age,state,death_age\n1,60,a,70\n1,61,b,71", "id 1 is both 70 and 71"),
        ("id,date,dob,state\n1,2001-01-01,,a\n1,2003-01-01,,b", "line 2: .*'dob' is needed"),
    ],
)
def test_faults_are_placed(text, message):
    with pytest.raises(mx.InputError, match=message):
        mx.fit_visits(io.StringIO(text), "1", moves=[("a", "b"), ("b", "a")])
