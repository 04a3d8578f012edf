import io

import numpy as np
import pandas as pd
import pytest

import mslt_xr as mx

CLEAN = """id,sex,start_age,end_age,origin,destination
1,F,52,56,well,ill
1,F,56,60,ill,dead
2,M,48,52,well,
3,M,44,48,well,ill
3,M,48,48,ill,well
3,M,48,56,well,
"""
# Four years are 1461 days, so these dates give the same ages exactly.
DATED = """id,sex,birth_date,start_date,end_date,origin,destination
1,F,1940-03-25,1992-03-25,1996-03-25,well,ill
1,F,1940-03-25,1996-03-25,2000-03-25,ill,dead
2,M,1950-01-02,1998-01-02,2002-01-02,well,
3,M,1951-07-08,1995-07-08,1999-07-08,well,ill
3,M,1951-07-08,1999-07-08,1999-07-08,ill,well
3,M,1951-07-08,1999-07-08,2007-07-08,well,
"""
CHANGES = """id,sex,age,state
1,F,56,ill
1,F,52,well
1,F,60,dead
2,M,48,well
2,M,52,well
3,M,44,well
3,M,48,ill
3,M,48,well
3,M,56,censored
"""
EXITS = """id,sex,age,state,end_age
1,F,52,well,60
1,F,56,ill,60
1,F,60,dead,60
2,M,48,well,52
3,M,44,well,56
3,M,48,ill,56
3,M,48,well,56
"""
DATES = ["birth_date", "start_date", "end_date"]


def read(text, **options):
    return mx.read_histories(io.StringIO(text), **options)


def assert_clean(histories):
    expected = pd.read_csv(io.StringIO(CLEAN))
    actual = histories[expected.columns].astype({"origin": object, "destination": object})
    expected = expected.astype({"origin": object, "destination": object})
    pd.testing.assert_frame_equal(actual, expected, check_dtype=False)


def dated():
    return pd.read_csv(io.StringIO(DATED), parse_dates=DATES)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        DATED,
        CHANGES,
        EXITS,
        CLEAN.replace(",\n", ",NA\n"),
        CLEAN.replace(",\n", ",Censored\n"),
        CLEAN.replace("52,well,", "52, WELL ,"),
        CLEAN.replace(",", ";").replace("52;", "52,000;"),
        CLEAN.replace("id,", "Person,").replace(
            "start_age,end_age,origin,destination", "Entry,Exit,From,To"
        ),
        DATED.replace("birth_date,start_date,end_date", "DOB,start,stop"),
        "Invented histories\n\n" + CLEAN + "\nSource: made up for this test\n",
    ],
)
def test_each_layout_gives_the_clean_result(text):
    assert_clean(read(text))


@pytest.mark.parametrize(
    "form", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%Y%m%d", "%B %d, %Y", "%d/%m/%Y 00:00"]
)
def test_written_dates(form):
    assert_clean(read(dated().to_csv(index=False, date_format=form)))


@pytest.mark.parametrize("suffix", ["xlsx", "dta", "parquet", "csv.gz"])
def test_saved_dates(suffix, tmp_path):
    path, frame = tmp_path / f"histories.{suffix}", dated()
    write = {"xlsx": frame.to_excel, "dta": frame.to_stata, "parquet": frame.to_parquet}
    write.get(suffix, frame.to_csv)(path)
    assert_clean(mx.read_histories(path))


def test_a_frame_is_read_unchanged_and_twice():
    frame = dated()
    assert_clean(mx.read_histories(mx.read_histories(frame)))
    pd.testing.assert_frame_equal(frame, dated())


def test_calendar_years_and_dated_changes():
    histories = read("id,born,date,state\n1,1940.25,1990.5,well\n1,1940.25,1995,dead")
    assert histories[["start_age", "end_age"]].values.tolist() == [[50.25, 54.75]]


def test_day_or_month_first_is_never_guessed():
    text = "id,dob,start,end,from,to\n1,01/02/1950,01/02/1990,01/03/1990,well,dead"
    with pytest.raises(mx.InputError, match=r"line 2: '01/02/1950'.*date_format"):
        read(text)
    for form, days in [("%d/%m/%Y", 28), ("%m/%d/%Y", 1)]:
        row = read(text, date_format=form).iloc[0]
        assert (row.end_age - row.start_age) * 365.25 == pytest.approx(days)


def test_a_code_for_censoring_must_be_declared():
    text = "id,start,end,from,to\n1,50,55,1,0\n2,50,52,1,2"
    with pytest.raises(mx.InputError, match="censored=0"):
        read(text)
    assert read(text, censored=0).destination.isna().tolist() == [True, False]
    assert read(text, censored=[]).destination.tolist() == [0, 2]


def test_covariates_keep_their_meaning():
    histories = read(
        "id;start;end;from;to;region;code;weight;Status\n"
        "01;50;55;a;;NA;01;1,5;x\n1;50;52;a;b;EU;02;NA;y"
    )
    assert histories.id.tolist() == ["01", "1"]
    assert histories.region.tolist() == ["NA", "EU"]
    assert histories.code.tolist() == ["01", "02"]
    assert histories.Status.tolist() == ["x", "y"]
    np.testing.assert_array_equal(histories.weight, [1.5, np.nan])


def test_a_row_after_death_reaches_the_checker():
    histories = read("id,age,state\n1,50,well\n1,52,dead\n1,53,well\n1,54,well")
    assert set(mx.check_histories(histories).problem) == {"after death"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("id,", "who,"), "no 'id' column"),
        (CLEAN.replace("56,well,ill", "56,well.,ill"), "differ only in"),
        (CLEAN.replace("2,M", ",M"), "line 4.*no id"),
        (CLEAN.replace("44", "19950708"), "line 5.*birth_date"),
        (CLEAN.replace("44", "forty"), "line 5.*not a number"),
        (CLEAN.replace("44,48,well", "44,48,NA").replace(",\n", ",NA\n"), "also an origin"),
        (DATED.replace("birth_date", "other"), "no 'birth_date' column"),
        (DATED.replace("1995-07-08", "1995-17-08"), "line 5.*not a date"),
        ("id,dob,start,end,from,to\n1,14695,33688,35149,a,b", "counts days"),
        ("id,dob,start,end,from,to\n1,25/03/40,25/03/92,25/03/96,a,b", "four-digit year"),
        ("id,dob,start,end,from,to\n1,1940,1992-03-25,1996-03-25,a,b", "is a calendar year"),
        ("id,age,start,stop,from,to\n1,50,0,3,a,b", "time on study"),
        ("id,start,stop,from,to,status\n1,0,3,a,b,0\n2,0,3,a,b,1", "'status' seems to say"),
        (CHANGES.replace("3,M,56,censored\n", ""), "id 3 stops on entering 'well'"),
        (CHANGES.replace("48,ill", "48,"), "line 8: there is no state"),
        (EXITS.replace("52,well,60", "52,well,54"), "line 2: observation ends at age 54"),
    ],
)
def test_what_could_be_misread_is_refused(text, message):
    with pytest.raises(mx.InputError, match=message):
        read(text)
