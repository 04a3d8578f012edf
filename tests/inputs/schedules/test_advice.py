"""Each way out that a message names is taken as it is written, and leads to the right rates."""

import ast
import io
import re

import pandas as pd
import pytest
from xarray.testing import assert_identical

import mslt_xr as mx
from mslt_xr.inputs.schedules.readers import read_any
from tests.inputs.samples import counts, deaths, probabilities, rates, refused

HEAD = "age,from,to,rate"
RIGHT = HEAD + "\n0,a,dead,.1\n1,a,dead,.2"


def with_column(header, first, second):
    return f"{HEAD},{header}\n0,a,dead,.1,{first}\n1,a,dead,.2,{second}"


def advice(text, read=rates):
    """Give the mappings that the refusal, or the warning, offers for ``columns``."""
    with pytest.raises((mx.InputError, UserWarning), match="columns=") as raised:
        read(text)
    return [ast.literal_eval(way) for way in re.findall(r"columns=(\{.*?\})", str(raised.value))]


@pytest.mark.parametrize(
    ("text", "choice"),
    [
        (RIGHT.replace("rate", "qx"), 0),
        (with_column("AGE", 5, 6), 0),
        (with_column("deaths", 5, 6), 0),
        (with_column("extra", 5, 6), 1),
        ("age,from,to_dead,to_ill\n0,a,.1,\n1,a,.2,", 0),
        ("age,from,to_dead,to_all\n0,a,.1,.1\n1,a,.2,.2", 0),
        ("age,a->dead,pop\n0,.1,5\n1,.2,6", 1),
        ("age,a->dead,py\n0,.1,5\n1,.2,6", 0),
        (RIGHT.replace("age", "ika"), 0),
    ],
)
def test_columns_as_advised(text, choice):
    assert_identical(rates(text, columns=advice(text)[choice]), rates(RIGHT))


def test_a_column_named_as_a_move():
    text = "age,from,dead,gone\n0,a,.1,.3"
    assert rates(text, columns=advice(text)[0]).values.tolist() == [[[0, 0.1, 0.3]]]


def test_a_column_kept_as_a_stratum():
    text = "age,cause,mx\n0,x,.1\n0,y,.2"
    assert deaths(rates(text, columns=advice(text)[2])) == [[0.1], [0.2]]
    text = with_column("run", "x", "x")
    assert deaths(rates(text, columns=advice(text)[0])) == [[0.1, 0.2]]


def test_one_of_two_ages_ignored():
    text = "age,entry_age,duration,a->b\n40,40,0,.1\n41,40,1,.2"
    assert deaths(rates(text, columns=advice(text)[0])) == [[0.1, 0.2]]


def test_one_of_twin_headers_ignored():
    text = with_column("rate", 5, 6)
    assert_identical(rates(text, columns=advice(text)[0]), rates(RIGHT))


@pytest.mark.parametrize(
    ("bad", "message", "mended"),
    [
        (RIGHT + "\nTotal,,,.3", "Remove it", RIGHT),
        (RIGHT + "\n1,a,dead,.2", "Remove one", RIGHT),
        (RIGHT + "\n0,a,all,.1", "Remove the rows of totals", RIGHT),
        (RIGHT + "\n0,b,dead,\n1,b,dead,", "remove that origin's rows", RIGHT),
        (
            RIGHT.replace(".2", "0,2"),
            "Put quotes",
            RIGHT.replace(".1", '"0,1"').replace(".2", '"0,2"'),
        ),
    ],
)
def test_files_mended_as_advised(bad, message, mended):
    with refused(message):
        rates(bad)
    assert deaths(rates(mended)) == [0.1, 0.2]


def test_an_interval_that_really_is_wider():
    with refused("labels such as '15-19' or with an 'age_end'"):
        rates("age,a->b\n30,.1\n31,.1\n33,.1\n34,.1")
    by_label = rates("age,a->b\n30,.1\n31-32,.1\n33,.1\n34,.1")
    assert by_label.age_end.values.tolist() == [31, 33, 34, 35]
    assert_identical(rates("age,age_end,a->b\n30,31,.1\n31,33,.1\n33,34,.1\n34,35,.1"), by_label)


def test_another_reader_as_advised():
    with refused("Read them with read_probabilities"):
        rates(text := "age,HH,HD\n0,.9,.1")
    assert deaths(probabilities(text)) == [0.1]
    with refused("Read it with read_counts"):
        rates(text := "age,population,deaths\n0,200,2")
    assert deaths(mx.to_rates(counts(text))) == [0.01]
    with refused("Read rates with read_rates"):
        probabilities(text := "age,HD\n0,1.5")
    assert deaths(rates(text)) == [1.5]


def test_exposure_named_as_advised():
    with refused("its own, named like 'exposure:H'"):
        counts("age,HU,UD,exposure\n0,1,2,10")
    result = mx.to_rates(counts("age,HU,UD,exposure:H,exposure:U\n0,1,2,10,5"))
    assert result.values.tolist() == [[[0, 0.1, 0], [0, 0, 0.4]]]
    with refused("columns={'its header': 'exposure'}"):
        counts(text := "age,from,to,events,Y\n0,a,b,1,10")
    assert deaths(mx.to_rates(counts(text, columns={"Y": "exposure"}))) == [0.1]


def test_a_file_opened_in_the_wrong_encoding(tmp_path):
    (path := tmp_path / "rates.csv").write_text(RIGHT, encoding="utf-16")
    with path.open(encoding="utf-8") as stream, refused("Pass its path"):
        mx.read_rates(stream)
    assert_identical(mx.read_rates(path), mx.read_rates(io.StringIO(RIGHT)))


def test_a_column_that_is_also_across_the_page():
    text = "age,year,1970,1971\n0,1,.1,.3\n1,1,.2,.4"
    assert deaths(rates(text, columns=advice(text)[0])) == [[0.1, 0.2], [0.3, 0.4]]


def test_strata_with_one_name():
    text = with_column("Sex,Region", "F,N", "F,N")
    with refused("different names. Rename or ignore some"):
        rates(text, columns={"Region": "sex"})
    assert deaths(rates(text, columns={"Region": None})) == [[0.1, 0.2]]


def test_a_file_of_both_kinds(tmp_path):
    path, steps = tmp_path / "both.nc", probabilities("age,qx\n0,.3\n1,.4")
    rates("age,mx\n0,.1\n1,.2").to_dataset().assign(probability=steps).to_netcdf(path)
    with refused("use read_rates or read_probabilities"):
        read_any(path)
    assert deaths(mx.read_rates(path)) == [0.1, 0.2]
    assert deaths(mx.read_probabilities(path)) == [0.3, 0.4]


def test_an_empty_sheet(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame().to_excel(book, sheet_name="cover")
        pd.read_csv(io.StringIO(RIGHT)).to_excel(book, sheet_name="rates", index=False)
    with refused("Choose another with sheet="):
        mx.read_rates(path, sheet="cover")
    assert deaths(mx.read_rates(path, sheet="rates")) == [0.1, 0.2]
