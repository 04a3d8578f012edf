"""Layouts, time scales and the account of what was read. All data but mgus2 are invented."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest

import mslt_xr as mx
from mslt_xr.inputs.histories.account import account
from tests.support import ROOT, reference

CASES = ROOT / "tests" / "data" / "cases"
DATED = "id,dob,start,end,from,to\n1,1940-03-02,1992-03-02,1996-03-02,well,dead"


def read(text, **options):
    return mx.read_histories(io.StringIO(text), **options)


def case(name, **options):
    return mx.read_histories(CASES / f"{name}.csv", **options)


def rows(histories):
    cells = histories.iloc[:, :5].astype(object).values
    return np.where(pd.isna(cells), "", cells).tolist()


def in_job(histories):
    counts = mx.count_histories(histories, age=[20, 30], duration=[0, 1]).sel(origin="job", age=20)
    return counts.exposure.values.tolist(), counts.events.sum("destination").values.tolist()


def test_a_move_to_the_same_state_can_start_a_spell():
    with pytest.warns(UserWarning, match=r"id 1 moves from 'job'.*same_state=.new_spell."):
        assert in_job(case("job_to_job")) == ([1, 2.5], [0, 1])
    assert in_job(case("job_to_job", same_state="continues")) == ([1, 2.5], [0, 1])
    spells = case("job_to_job", same_state="new_spell")
    assert in_job(spells) == in_job(spells[::-1]) == ([1.5, 2], [1, 0])
    assert in_job(read(spells.to_csv(index=False))) == ([1.5, 2], [1, 0])
    changes = "id,age,state\n1,20,job\n1,23,job\n1,23.5,out\n1,25,out"
    assert in_job(read(changes, same_state="new_spell")) == ([1.5, 2], [1, 0])
    with pytest.warns(UserWarning, match=r"same_state=.new_spell."):
        in_job(pd.read_csv(CASES / "job_to_job.csv"))


def test_a_split_lexis_object_is_one_spell():
    text = (CASES / "job_to_job.csv").read_text().replace("origin,destination", "lex.Cst,lex.Xst")
    assert in_job(read(text)) == ([1, 2.5], [0, 1])


def test_century_month_codes_are_named_and_read():
    with pytest.warns(UserWarning, match=r"century-month codes.*date_format=.cmc."):
        case("century_month_codes")
    histories = case("century_month_codes", date_format="cmc")
    assert histories[["start_age", "end_age"]].values.tolist() == [[20, 25], [25, 30], [20, 30]]
    assert histories.decimal_birth_year[0] == pytest.approx(1949 + 11.5 / 12)


@pytest.mark.parametrize("months", ["900,1140,1200", "1160,1400,1460"])
def test_later_century_month_codes_are_named_too(months):
    text = f"id,born,start,end,from,to\n1,{months},single,married"
    with pytest.raises(mx.InputError, match=r"date_format=.cmc."):
        read(text)
    assert rows(read(text, date_format="cmc")) == [[1, 20, 25, "single", "married"]]


def test_ages_that_nobody_reaches_are_warned_of():
    with pytest.warns(UserWarning, match=r"above 130: 999 \(line 3\).*code for a missing"):
        case("end_age_999")
    with pytest.warns(UserWarning, match=r"line 2.*gives an age of 8060"):
        read(DATED.replace("1996-03-02", "9999-12-31"))
    months = "id,start_age,end_age,from,to,time_in_state\n1,240,300,a,b,6"
    with pytest.warns(UserWarning, match=r"unit=.months."):
        read(months)
    histories = read(months, unit="months")
    assert histories[["start_age", "end_age", "time_in_state"]].values.tolist() == [[20, 25, 0.5]]
    with pytest.warns(UserWarning, match=r"above 130: 998 \(id 1\)"):
        mx.fit_panel(io.StringIO("id,age,state\n1,60,a\n1,61,a\n1,998,\n2,60,a\n2,61,b"), "1")


@pytest.mark.parametrize("word", ["Total", "TOTAL:", "Insgesamt"])
def test_a_row_of_totals_is_no_person(word):
    text = (CASES / "histories_with_total_row.csv").read_text().replace("Total", word)
    with pytest.raises(mx.InputError, match="line 4: this is a row of totals"):
        read(text)
    assert read(text[: text.index(word)]).id.tolist() == [1, 2]
    with pytest.raises(mx.InputError, match="line 4: this is a row of totals"):
        mx.fit_panel(io.StringIO(f"id,age,state\n1,60,a\n1,61,b\n{word},121,"))


def test_a_row_of_totals_may_sum_the_flag():
    with pytest.raises(mx.InputError, match="line 7: this is a row of totals"):
        read((CASES / "one_row_per_possible_move.csv").read_text().strip() + "\nTotal,,,9,2,17,2")


def test_a_person_may_be_called_sum():
    assert read("id,start,end,from,to\nLee,1,2,a,b\nSum,1,3,a,").id.tolist() == ["Lee", "Sum"]


@pytest.mark.parametrize("header", [None, "id,_from,_to,_trans,_start,_stop,_status"])
def test_a_row_for_each_possible_move(header):
    first, *lines = (CASES / "one_row_per_possible_move.csv").read_text().splitlines()
    expected = [[1, 0, 2, "well", "ill"], [1, 2, 3, "ill", "dead"], [2, 0, 5, "well", ""]]
    for order in (1, -1):
        histories = read("\n".join([header or first, *lines[::order]]))
        assert sorted(rows(histories)) == expected
        assert histories.shape[1] == 5


def test_possible_moves_with_an_unknown_flag_are_asked_about():
    text = (CASES / "one_row_per_possible_move.csv").read_text().replace("status", "passiert")
    with pytest.raises(mx.InputError, match=r"event={'passiert': 1}"):
        read(text)
    assert rows(read(text, event={"passiert": 1})) == rows(case("one_row_per_possible_move"))


def test_observation_can_end_at_the_last_change():
    with pytest.raises(mx.InputError, match=r"last_change=.censor..*fit_visits"):
        case("last_visit_is_a_change")
    assert rows(case("last_visit_is_a_change", last_change="censor")) == [
        [1, 60, 62, "well", "ill"],
        [1, 62, 63, "ill", "dead"],
        [2, 60, 61, "well", "ill"],
    ]


def test_time_on_study_is_added_to_the_age_at_entry():
    text = "id,Age,start,stop,from,to\n1,50,0,1461,a,b"
    with pytest.raises(mx.InputError, match=r"entry_age=.Age."):
        read(text)
    assert rows(read(text, entry_age="Age", unit="days")) == [[1, 50, 54, "a", "b"]]
    assert rows(read(text, entry_age=0, unit="days")) == [[1, 0, 4, "a", "b"]]
    with pytest.raises(mx.InputError, match="one of the columns"):
        read(text, entry_age="years")
    with pytest.raises(mx.InputError, match="Leave out unit="):
        read(DATED.replace("start,end", "start_date,end_date"), unit="days")


def test_mgus2_is_read_by_age():
    raw = pd.read_csv(reference("mgus2_episodes"))
    histories = mx.read_histories(reference("mgus2_episodes"), entry_age="age", unit="months")
    np.testing.assert_allclose(histories.end_age, raw.age + raw.stop / 12)
    assert mx.check_histories(histories).empty


def test_the_date_of_birth_is_kept_as_a_calendar_year():
    days = (datetime.date(1940, 3, 2) - datetime.date(1970, 1, 1)).days
    beside_ages = "id,dob,start_age,end_age,from,to\n1,1940-03-02,52,56,well,dead"
    for histories in (read(DATED), read(beside_ages), mx.read_histories(read(DATED))):
        assert histories.decimal_birth_year.tolist() == [1970 + days / 365.25]
    assert "decimal_birth_year" not in read(beside_ages.replace("-03-02", ""))


def workbook(tmp_path, ends):
    frame = pd.read_csv(io.StringIO(DATED), parse_dates=["dob", "start"])
    frame = pd.concat([frame] * len(ends)).assign(id=range(len(ends)), end=ends)
    frame.to_excel(tmp_path / "histories.xlsx", index=False)
    return tmp_path / "histories.xlsx"


def test_the_date_format_applies_to_text_alone(tmp_path):
    path = workbook(tmp_path, ["02/03/1996", datetime.datetime(2000, 3, 2)])
    with pytest.raises(mx.InputError, match="date_format='%d/%m/%Y'"):
        mx.read_histories(path)
    assert mx.read_histories(path, date_format="%d/%m/%Y").end_age.tolist() == [56, 60]
    mixed = DATED.replace("1996-03-02", "02/03/1996")
    assert read(mixed, date_format="%d/%m/%Y").end_age.tolist() == [56]


def test_dates_that_a_spreadsheet_half_converted_are_warned_of(tmp_path):
    with pytest.warns(UserWarning, match="swaps day and month"):
        mx.read_histories(workbook(tmp_path, ["25/03/1996", datetime.datetime(2000, 2, 3)]))


def test_stata_may_give_two_values_one_label(tmp_path):
    frame = pd.DataFrame({"id": [1, 2], "start": 50, "stop": 55, "origin": 1, "dest": [2, 3]})
    labels = {1: "well", 2: "dead", 3: "dead"}
    path = tmp_path / "histories.dta"
    frame.to_stata(path, write_index=False, value_labels={"origin": labels, "dest": labels})
    assert mx.read_histories(path).destination.tolist() == ["dead", "dead"]


def test_the_account_of_histories():
    text = account(case("censoring_flag_named_d", event={"_d": 1}))
    for fact in [
        "Persons: 3, with 3 episodes and 10 person-years",
        "Live states: 'well'\nAbsorbing states: 'dead'\nAges: 60 to 65",
        "Moves: 'well' to 'dead' (1)",
        "Censoring: 2 of the persons, shown by '_d' other than 1",
        "stop: end",
        "_d: the move happened where it is 1",
    ]:
        assert fact in text
    assert "Doubt: " in account(pd.read_csv(CASES / "censoring_flag_named_d.csv"))


def test_the_account_of_a_panel():
    text = account(pd.read_csv(CASES / "panel_censored_label.csv"))
    for fact in [
        "Persons: 6, with 16 visits",
        "Absorbing states: 'dead'\n",
        "Years between visits: 1\n",
        "4 persons are last seen in a live state; 2 visits have no state (written as 'censored')",
    ]:
        assert fact in text
    assert "Doubt" not in text
    assert "censored=99" in account(pd.read_csv(CASES / "panel_code_99.csv"))


def test_alive_in_an_unknown_state_is_not_absorbing():
    text = account(mx.example("survey"))
    assert "Live states: 'healthy', 'disabled'\nAbsorbing states: 'dead'\n" in text
    assert "Alive in an unknown state: 'alive'" in text
    assert "Doubt" not in text


def test_the_account_of_a_wide_panel_with_dates():
    wide = """pid,dob,date_w1,state_w1,date_w2,state_w2,death_date
1,1940-01-01,2000-01-01,well,2002-01-01,ill,2003-01-01
2,1940-01-01,2000-01-01,ill,2002-01-01,well,
3,1940-01-01,2000-01-01,well,,,"""
    text = account(pd.read_csv(io.StringIO(wide)))
    for fact in [
        "a row for each person",
        "Absorbing states: 'dead'\n",
        "'ill' to 'dead' (1)",
        "state_w2: the state at wave 2",
        "death_date: the date of death",
    ]:
        assert fact in text
