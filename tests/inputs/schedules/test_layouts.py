"""The layouts of a schedule, its strata, and what is refused."""

import io

import numpy as np
import pandas as pd
import pytest
from xarray.testing import assert_identical

import mslt_xr as mx
from mslt_xr.inputs.schedules.readers import read_any
from tests.inputs.samples import RATES, frame, probabilities, rates, refused, with_column
from tests.support import assert_close, random_rates

HEAD = "age,origin,destination,rate\n"
LONG = HEAD + "0,H,U,0.1\n0,H,D,0.2\n0,U,D,0.3\n1,H,U,0.4\n1,H,D,0.5\n1,U,D,0.6\n"
ROWS = "\n0,0.1,0.2,0.3\n1,0.4,0.5,0.6\n"


@pytest.mark.parametrize(
    "text",
    [
        "age,HU,HD,UD" + ROWS,
        "age,hu,hd,ud" + ROWS,
        "age,m_HU,m_HD,m_UD" + ROWS,
        "age,H->U,H -> D,U\u2192D" + ROWS,
        "age,H to U,H_to_D,U.to.D" + ROWS,
        "age,HU,HD,UD,SE\n0,0.1,0.2,0.3,0.01\n1,0.4,0.5,0.6,0.02",
        "age,H->U,H->D,U->D,H->U se\n0,0.1,0.2,0.3,0.01\n1,0.4,0.5,0.6,0.02",
        "age,origin,to_U,to_D\n0,H,0.1,0.2\n0,U,,0.3\n1,H,0.4,0.5\n1,U,NA,0.6",
        "age,from,H,U,to D\n0,H,-0.3,0.1,0.2\n0,U,0,-0.3,0.3\n1,H,-,0.4,0.5\n1,U,0,-,0.6",
        LONG + "0,D,D,0\n1,D,D,0",
        LONG + "0,D,H,0\n0,D,U,NA\n0,D,D,0",
    ],
)
def test_layouts_agree(text):
    assert_identical(rates(text), rates(LONG))


def test_columns_can_name_a_transition():
    names = {"onset": "H->U", "m0": "H->D", "m1": "U->D"}
    assert_identical(rates("age,onset,m0,m1" + ROWS, columns=names), rates(LONG))


def test_states_as_codes():
    coded = rates(LONG.replace("H", "3").replace("U", "1").replace("D", "4"))
    assert coded.destination.values.tolist() == [3, 1, 4]
    np.testing.assert_array_equal(coded, rates(LONG))
    assert_identical(rates("age,m31,m34,m14" + ROWS), coded)
    assert_identical(rates("age,from,1,4\n0,3,.1,.2\n0,1.0,,.3\n1,3,.4,.5\n1,1,,.6"), coded)
    mixed = pd.DataFrame({"age": 0, "from": [1, 1, 2], "to": ["2", "dead", 1], "rate": 0.1})
    assert mx.read_rates(mixed).destination.values.tolist() == ["1", "2", "dead"]


@pytest.mark.parametrize(
    "text",
    [
        HEAD + "0,a,b,0.1\n0,b,a,0.2\n0,all,dead,0.3",
        HEAD + "0,a,b,0.1\n0,b,a,0.2\n0,,dead,0.3",
        "age,a->b,b->a,dead\n0,0.1,0.2,0.3",
        "age,origin,a,b,deaths\n0,a,,0.1,\n0,b,0.2,,\n0,All,,,0.3",
    ],
)
def test_mortality_given_once(text):
    assert rates(text).values.tolist() == [[[0, 0.1, 0.3], [0.2, 0, 0.3]]]


BY_DURATION = "age,duration,from,to,rate\n0,,a,b,.1\n1,,a,b,.2\n0,0,b,a,.3\n1,0,b,a,.4\n1,1+,b,a,.5"


def test_an_empty_duration_means_all_and_unreachable_cells_stay_missing():
    result = rates(BY_DURATION)
    assert result.sel(origin="a", destination="b").values.tolist() == [[0.1, 0.1], [0.2, 0.2]]
    np.testing.assert_equal(result.values[..., 1, 0], [[0.3, np.nan], [0.4, 0.5]])
    assert result.isnull().sum() == 1
    with refused("line 7: .* given twice, first on line 3"):
        rates(BY_DURATION + "\n1,1+,a,b,.9")


def test_a_select_table_in_months():
    result = rates(
        "Age at entry,Duration (months),from,to,rate\n40,0-2,a,b,3\n40,3-5,a,b,2\n40,6+,a,b,1"
    )
    assert result.dims == ("entry_age", "duration", "origin", "destination")
    assert result.duration.values.tolist() == [0, 0.25, 0.5]
    assert result.age_end.dims == ("entry_age",)


def by_age(*labels):
    return HEAD + "".join(f'"{label}",a,b,{k + 1}\n' for k, label in enumerate(labels))


@pytest.mark.parametrize(
    ("labels", "bounds"),
    [
        (["<1", "1-4", "5-9", "10+"], [0, 1, 5, 10, np.inf]),
        (["0", "1-4", "5-9", "10"], [0, 1, 5, 10, 15]),
        (["<5", "5-10", "10-15"], [0, 5, 10, 15]),
        (["[50,55)", "[55,Inf)"], [50, 55, np.inf]),
        ([0, 1, 5, 10], [0, 1, 5, 10, 15]),
        (["0", "0,5", "1.0E+00"], [0, 0.5, 1, 1.5]),
        ([0, 0.083333, 0.166667], [0, 1 / 12, 2 / 12, 3 / 12]),
    ],
)
def test_age_labels(labels, bounds):
    result = rates(by_age(*labels[::-1]))
    assert result.age.values.tolist() == bounds[:-1]
    assert result.age_end.values.tolist() == bounds[1:]
    assert result.values[:, 0, 1].tolist() == list(range(len(labels), 0, -1))


def test_rows_in_any_order_give_the_array_back():
    expected = random_rates(seed=3, region=3, sex=2)
    rows = expected.to_dataframe().reset_index().sample(frac=1, random_state=1)
    assert_close(rates(rows.to_csv(index=False)), expected, atol=0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (by_age(30, 31, 33, 34), "gap in age from 32 to 33"),
        (by_age(30, 32, 33, 34, 35, 36, 37), "gap in age from 31 to 32"),
        (by_age(30, 31, 32, 33, 34, 35, 366), "gap in age from 36 to 366"),
        (by_age("0-4", "10-14"), "gap in age from 5 to 10"),
        (by_age("0+", "5"), "Only the last interval can be open"),
        (by_age(0, "04-Jan"), "line 3: '04-Jan'.*date"),
        (by_age(19700101), "line 2: '19700101'.*date"),
        (by_age(0, ""), "line 3: the empty cell.*age"),
        (LONG + "1,U,D,0.6", "line 8: .*'U' to 'D' at age 1 is given twice, first on line 7"),
        (LONG.replace("0.3", "inf"), "line 4: 'inf'"),
        (LONG.replace("0,H,D", "0,,D"), "line 3: .*must name a state"),
        (LONG.replace("0,H,D", "0,H,"), "line 3: .*must name a state"),
        (LONG.replace("0.3", "").replace("0.6", ""), "every rate from 'U' is empty"),
        (LONG.replace("0.2", "").replace("0.5", ""), "line 3: the rate is missing"),
        (LONG.replace(",D,", ",Total,"), "count moves twice"),
        (LONG + "0,H,H,-0.1", "diagonal rate.*-0.1"),
        (LONG.replace("rate", "qx"), "read_probabilities"),
        (HEAD + "0,not ill,ill,1\n0,ill,not_ill,1", "differ only in punctuation"),
        (HEAD + "0,all,dead,1", "no state that anyone leaves"),
        ("age,HH,HD\n0,0.9,0.1", "these are probabilities"),
        ("age,origin,dead,emigrated\n0,a,0.1,0.2", "'emigrated' holds numbers.*to_emigrated"),
        ("age,origin,to_b,to_dead\n0,a,0.1,", "'to_dead' is empty"),
        ("age,HU,HD,pop\n0,0.1,0.2,1000", "'pop' holds numbers"),
        (with_column("deaths", 1, LONG), "Give deaths as rows"),
        ("age,duration,from,to,rate\n0,1,a,b,1", "line 2: .*start at 0"),
        ("age,entry_age,duration,from,to,rate\n0,0,0,a,b,1", "both 'age' and 'entry_age'"),
        ("entry_age,from,to,rate\n0,a,b,1", "no 'duration' column"),
        ("age,lx,dx,ex\n0,1000,10,70", "read_probabilities"),
        ("age,onset,exit\n0,0.1,0.2", "It needs 'origin'"),
    ],
)
def test_refusals(text, message):
    with refused(message):
        rates(text)


def test_a_move_absent_from_some_cells():
    text = RATES.replace("Île,65+,well,ill,0.041\n", "")
    with refused(r"from 'well' to 'ill' at age 65 \(region='Île'\).*missing=\"zero\""):
        rates(text)
    assert_identical(rates(text, missing="zero"), rates(RATES.replace("0.041", "0")))
    with refused("Unknown value of missing"):
        rates(text, missing="drop")


def test_doubtful_states_warn():
    with pytest.warns(UserWarning, match="same state is positive"):
        assert_identical(rates(LONG + "0,H,H,0.2"), rates(LONG))
    with pytest.warns(UserWarning, match="nobody leaves 'D'"):
        assert "D" in rates(LONG + "0,D,H,0\n1,D,H,0").origin


def test_mortality_for_all_does_not_pass_over_a_state_in_silence():
    text = HEAD + "0,single,married,0.1\n0,all,dead,0.2\n"
    with pytest.warns(UserWarning, match="'married' is never an origin"):
        assert_identical(rates(text), rates(text + "0,married,married,0"))
    assert rates(text + "0,married,single,0").values[0, :, 2].tolist() == [0.2, 0.2]


def test_an_unknown_column_is_a_stratum_if_it_tells_rows_apart():
    assert_identical(rates(RATES.replace("region", "Kanton")), rates().rename(region="kanton"))
    assert rates(RATES.replace("NA", "01").replace("Île", "02")).region.values[0] == "01"
    years = rates(RATES.replace("region", "state").replace("NA", "2010").replace("Île", "2000"))
    assert years.state.values.tolist() == [2000, 2010]
    assert years.sel(state=2010).values.tolist() == rates().sel(region="NA").values.tolist()


@pytest.mark.parametrize(
    "values", [np.linspace(1, 2, 12), range(12), "per year", ["x"] * 6 + ["y"] * 6, ["x", "y"] * 6]
)
def test_other_columns_are_left_out_aloud(values):
    with pytest.warns(UserWarning, match="'extra' is not needed"):
        assert_identical(rates(with_column("extra", values)), rates())


def test_a_single_stratum():
    assert rates(with_column("Sex", "F")).sizes["sex"] == 1
    assert rates(with_column("run", 1), columns={"run": "run"}).sizes["run"] == 1


def test_a_remark_does_not_hide_a_duplicate():
    text = with_column("version", ["old"] * 6 + ["new"], LONG + "1,U,D,0.7")
    with refused("given twice.*if 'version' is a stratum"), pytest.warns(match="left out"):
        rates(text, missing="zero")


def test_a_stratum_that_pandas_took_for_missing():
    with refused("row 0: .*'NA'"):
        mx.read_rates(pd.read_csv(io.StringIO(RATES)))


def test_probabilities():
    result = probabilities("age,HH,HU,HD,UU,UD,DD\n0,0.7,0.2,0.1009,0.6,0.4,1")
    assert result.name == "probability"
    assert result.values.tolist() == [[[0, 0.2, 0.1009], [0, 0, 0.4]]]
    assert_identical(probabilities("age,HU,HD,UD\n0,0.2,0.1009,0.4"), result)


@pytest.mark.parametrize(
    "text",
    [
        "age,HH,HD\n0,0.9,0.102",
        "age,HH,HD\n0,0.9,0.1\n1,0,0.5",
        "age,HH,HD\n0,90,10",
        "age,HU,HD\n0,0.6,0.6",
        "age,HU,UU\n0,0.1,0.8",
    ],
)
def test_rows_that_miss_one(text):
    with refused("rates or percentages"):
        probabilities(text)


def test_the_kind_is_told_from_the_columns():
    def kind(text, **options):
        return getattr(read_any(io.StringIO(text), **options), "name", "counts")

    assert kind(LONG) == kind("age,HH,HD\n0,-0.1,0.1") == "rate"
    assert kind(LONG.replace("rate", "prob")) == kind("age,HH,HD\n0,0.9,0.1") == "probability"
    assert kind("age,HD,exposure\n0,1,10") == "counts"
    assert kind("age,HD\n0,0.1", kind="probabilities") == "probability"
    for text in ["age,HD\n0,0.1", with_column("qx", 0.1, LONG), LONG.replace("rate", "value")]:
        with refused("Say which kind"):
            kind(text)


def test_limits():
    rows = np.arange(30_000)
    table = pd.DataFrame({"age": 0, "origin": "a", "destination": "b", "rate": 0.1}, index=rows)
    with refused("30,001 states"):
        mx.read_rates(table.assign(origin=rows))
    with refused("30,000 different ages"):
        mx.read_rates(table.assign(age=rows / 365))
    with refused("1,800,000,000 cells.*limit"):
        mx.read_rates(table.assign(region=rows, year=rows), columns={"region": "r", "year": "y"})
    with refused("limit is 5,000"):
        rates("age," + ",".join(map(str, range(6000))) + "\n0")


@pytest.mark.parametrize(
    ("name", "credit"),
    [("belgium_1970", "recovered"), ("palloni", "12.1"), ("illness", "Invented")],
)
def test_examples(name, credit):
    result = mx.example(name)
    assert credit in result.source
    rows = pd.read_csv(mx.__path__[0] + f"/data/{name}.csv")
    cells = rows.drop(columns="rate").to_xarray().drop_vars("index")
    np.testing.assert_allclose(result.sel(dict(cells)), rows.rate, rtol=1e-12)
    assert result.sum() == pytest.approx(rows.rate.sum())


def test_the_example_survey():
    survey = mx.example("survey")
    assert "invented" in survey.attrs["source"]
    assert list(survey.columns[:3]) == ["id", "age", "state"]


def test_unknown_example():
    with refused("Did you mean 'belgium_1970'"):
        mx.example("belgium1970")


def test_chunks_on_a_table():
    assert mx.read_rates(frame(), chunks={"region": 1}).chunksizes["region"] == (1, 1)
