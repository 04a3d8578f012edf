"""Labels across the page, matrices, and states whose labels carry the age."""

import io

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013
from xarray.testing import assert_identical

import mslt_xr as mx
from mslt_xr.inputs.schedules.readers import read_any
from tests.inputs.samples import case, counts, deaths, probabilities, rates, refused, years
from tests.support import assert_close

ROWS = "\n60,0.02,0.03\n61,0.03,0.04\n"
BY_COLUMN = [[0.02, 0.03], [0.03, 0.04]]


def test_death_probabilities_by_sex():
    steps = mx.read_probabilities(case("death_probabilities_by_sex.csv"))
    assert steps.sex.values.tolist() == ["F", "M"]
    assert years(steps) == approx([1.955, 1.936], abs=5e-4)
    with refused("read_probabilities"):
        mx.read_rates(case("death_probabilities_by_sex.csv"))


@pytest.mark.parametrize(
    ("header", "dim", "labels"),
    [
        ("qf,qm", "sex", ["f", "m"]),
        ("QF,QM", "sex", ["F", "M"]),
        ("Female,Male", "sex", ["Female", "Male"]),
        ("qx_women,qx_men", "sex", ["women", "men"]),
        ("female qx,male qx", "sex", ["female", "male"]),
        ("HD_f,HD_m", "sex", ["f", "m"]),
        ("1970,1971", "year", [1970, 1971]),
        ("X1970,X1971", "year", [1970, 1971]),
        ("q_1970,q_1971", "year", [1970, 1971]),
        ("1970-1974,1975-1979", "year", ["1970-1974", "1975-1979"]),
    ],
)
def test_strata_across_the_page(header, dim, labels):
    steps = probabilities("age," + header + ROWS)
    assert steps[dim].values.tolist() == labels
    assert deaths(steps) == BY_COLUMN


def test_several_quantities_across_the_page():
    result = counts("age,deaths_f,deaths_m,pop_f,pop_m\n0,1,2,100,50\n1,3,4,100,50")
    assert deaths(mx.to_rates(result)) == [[0.01, 0.03], [0.04, 0.08]]
    with refused("each quantity once"):
        counts("age,deaths_f,deaths_m,pop_f\n0,1,2,100")


def test_moves_with_years_or_ages_across_the_page():
    assert deaths(rates("age,from,to,2000,2001\n0,a,b,.1,.2")) == [[0.1], [0.2]]
    assert rates("from,to,0-4,5+\na,b,.1,.2").age_end.values.tolist() == [5, np.inf]


def test_numbered_decrements():
    steps = mx.read_probabilities(case("decrement_columns_q1_q2.csv"))
    assert steps.origin.values.tolist() == ["alive"]
    assert steps.values.tolist() == [[[0, 0.02, 0.05]], [[0, 0.03, 0.06]]]
    named = probabilities("age,q_death,q_lapse" + ROWS)
    assert named.destination.values.tolist() == ["alive", "death", "lapse"]


@pytest.mark.parametrize("header", ["qx_smoker,qx_other", "0,1"])
def test_columns_in_doubt_are_asked_about(header):
    text = "age," + header + ROWS
    with refused("not clear what the columns.*across="):
        probabilities(text)
    assert deaths(probabilities(text, across="group")) == BY_COLUMN
    assert probabilities(text, across="destination").values[:, 0, 1:].tolist() == BY_COLUMN


def test_across_names_any_columns():
    result = rates("age,North,South" + ROWS, across="region")
    assert result.region.values.tolist() == ["North", "South"]
    with refused("Leave out across"):
        rates("age,from,to,rate\n0,a,b,1", across="region")


def test_a_select_table_across_the_page():
    steps = mx.read_probabilities(case("select_table_across.csv"))
    assert steps.dims[:2] == ("entry_age", "duration")
    assert deaths(steps) == [[0.2, 0.1, 0.05], [0.25, 0.12, 0.06]]
    months = probabilities("Age at disability onset,month 0,month 1,month 2+\n40,.3,.2,.1")
    assert months.duration.values.tolist() == [0, 1 / 12, 2 / 12]


def test_durations_across_the_page_that_may_be_months():
    text = "entry_age," + ",".join(map(str, range(36))) + "\n40" + ",.1" * 36
    with refused("duration_months"):
        probabilities(text)
    assert probabilities(text, across="duration_months").duration[12] == 1
    assert probabilities(text, across="duration").duration[12] == 12


CONSTANT = "from,to,rate\nwell,ill,0.1\nwell,dead,0.05\nill,dead,0.25"
STATES = ["well", "ill", "dead"]
GENERATOR = pd.DataFrame([[-0.15, 0.1, 0.05], [0, -0.25, 0.25], [0, 0, 0]], STATES, STATES)


@pytest.mark.parametrize("name", ["square_matrix_of_rates.csv", "constant_rates_no_age.csv"])
def test_constant_rates(name):
    assert years(read_any(case(name))) == approx((1 + 0.1 / 0.25) / 0.15)


def as_workbook(matrix):
    matrix.to_excel(book := io.BytesIO(), startrow=2, startcol=1)
    return io.BytesIO(book.getvalue())


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    "save",
    [
        lambda matrix: matrix,
        lambda matrix: io.StringIO(matrix.to_csv()),
        lambda matrix: io.StringIO("A title\n" + matrix.to_csv(sep=";", decimal=",")),
        lambda matrix: io.StringIO(matrix.to_csv(sep=" ", index_label=False)),
        lambda matrix: io.StringIO(matrix.where(matrix > 0).to_csv(index_label="Zustand")),
        lambda matrix: io.StringIO(matrix.assign(**{"": STATES}).to_csv(index=False)),
        lambda matrix: io.StringIO(matrix.to_csv().replace("-", "\u2212")),
        as_workbook,
    ],
)
def test_a_matrix_either_way(save, transposed):
    assert_close(mx.read_rates(save(GENERATOR.T if transposed else GENERATOR)), rates(CONSTANT))


@pytest.mark.parametrize("states", [[1, 2, 3], ["A", "B", "X"]])
@pytest.mark.parametrize("transposed", [False, True])
def test_matrices_of_probabilities_with_coded_states(states, transposed):
    matrix = pd.DataFrame(np.eye(3) + GENERATOR.values, states, states)
    steps = probabilities((matrix.T if transposed else matrix).to_csv())
    steps = steps.sel(origin=states[:2], destination=states)
    assert steps.values.tolist() == [[[0, 0.1, 0.05], [0, 0, 0.25]]]


def test_a_matrix_for_each_age():
    stacked = pd.concat({60: GENERATOR.T, 61: 2 * GENERATOR.T}, names=["age", None])
    assert deaths(rates(stacked.to_csv())) == [0.05, 0.1]


def test_a_matrix_that_could_run_either_way():
    text = ",a,b\na,,0.1\nb,0.3,"
    with refused("which way it runs"):
        rates(text)
    for across, expected in {"destination": 0.1, "origin": 0.3}.items():
        assert rates(text, across=across).sel(origin="a", destination="b").item() == expected


def test_ages_in_the_labels_of_a_matrix():
    path = case("age_state_matrix.csv")
    steps = mx.read_probabilities(path)
    assert (steps.age.values.tolist(), deaths(steps)) == ([60, 61], [0.1, 1])
    assert years(steps) == approx(0.95 + 0.45)
    assert_identical(mx.read_probabilities(pd.read_csv(path, index_col=0).T), steps)
    with refused("does not go to the next age"):
        mx.read_probabilities(path, across="destination")


def test_times_in_the_labels_of_a_list():
    path = case("state_labels_carry_time.csv")
    steps = mx.read_probabilities(path)
    assert years(steps) == approx(2.372)
    assert_identical(
        mx.read_probabilities(path, columns={"time": "age", "P": "probability"}), steps
    )
    assert_identical(mx.read_probabilities(pd.read_csv(path).drop(columns="time")), steps)


@pytest.mark.parametrize("read", [rates, probabilities])
def test_numbered_stages_stay_states(read):
    stages = read("from,to,value\nstage_1,stage_2,.1\nstage_2,stage_3,.2\nstage_3,dead,.3")
    assert stages.origin.values.tolist() == ["stage_1", "stage_2", "stage_3"]


def test_an_empty_first_header_is_a_header():
    path = case("row_names_first_column.csv")
    with refused("'stay_rate', 'exit_rate'.*columns="):
        mx.read_rates(path)
    names = {"stay_rate": None, "exit_rate": "in->out"}
    for columns in (names, names | {"": "age"}):
        result = mx.read_rates(path, columns=columns)
        assert (result.age.values.tolist(), deaths(result)) == ([60, 61], [0.01, 0.03])


def test_row_numbers_are_not_taken_for_ages():
    text = ",a->b\n0,.1\n1,.2"
    with refused("given twice.*columns={'': 'age'}"):
        rates(text)
    assert deaths(rates(text, columns={"": "age"})) == [0.1, 0.2]
