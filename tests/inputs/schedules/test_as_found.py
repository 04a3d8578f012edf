"""Published files, each read by one call and compared with plain pandas or its own columns."""

import numpy as np
import pandas as pd
import pytest

import mslt_xr as mx
from tests.support import REFERENCE


def assert_close(actual, expected, atol=1e-12):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol)


def found(name):
    path = REFERENCE / "as_found" / name
    if not path.exists():
        pytest.skip(f"{name} is other people's data and is not distributed with the project")
    return path


def dying(name, **options):
    schedule = mx.read_probabilities(found(name), **options)
    return schedule.sel(origin="alive", destination="dead")


def test_an_ultimate_export():
    expected = pd.read_csv(found("soa_t17.csv"), skiprows=23, encoding="cp1252")
    assert_close(dying("soa_t17.csv"), expected["1"])


def test_a_select_and_ultimate_export():
    options = {"encoding": "cp1252", "index_col": 0, "skip_blank_lines": False}
    select = pd.read_csv(found("soa_t428.csv"), skiprows=23, nrows=81, **options)
    ultimate = pd.read_csv(found("soa_t428.csv"), skiprows=118, **options)["1"]
    read = dying("soa_t428.csv")
    assert_close(read[:, :15], select)
    assert_close(read.sel(entry_age=40)[15:66], ultimate.loc[55:])


def test_a_service_table():
    table = pd.read_csv(found("SoAISTdata.csv"), index_col="x")
    read = mx.read_probabilities(found("SoAISTdata.csv"))
    assert_close(mx.ordinary_table(read).l[:-1, 0], table["lx"], atol=1e-6)
    assert_close(read.sel(origin="alive", destination="inability"), table.inability / table.lx)


def test_survivors_across_the_page():
    table = pd.read_csv(found("demoUsa.csv"), index_col="age").fillna(0)
    read = mx.read_probabilities(found("demoUsa.csv"), across="table")
    assert_close(mx.ordinary_table(read).l[..., 0], table.T, atol=1e-6)


def test_two_rows_of_headers():
    table = pd.read_csv(found("USA_Annuities_2012IAM.csv"), skiprows=3)
    roles = {"qx(2012).1": "qx per 1, sex=M", "qy(2012).1": "qx per 1, sex=F", "ANB": "age"}
    ignored = dict.fromkeys(["qx(2012)", "qy(2012)", "G2x", "G2y", "qy"])
    read = dying("USA_Annuities_2012IAM.csv", columns=roles | ignored)
    assert_close(read, table[["qx(2012).1", "qy(2012).1"]].T)


def test_tables_of_unequal_length():
    table = pd.read_csv(found("Austria_Census_Female.csv"), skiprows=3, index_col="x")
    read = dying("Austria_Census_Female.csv", missing="ragged")
    assert read.year.values.tolist() == table.columns.tolist()
    assert_close(read, table.fillna(1).T)


@pytest.mark.slow
def test_years_that_one_area_lacks():
    table = pd.read_csv(found("FRInseeMortalityrates.csv")).dropna()
    expected = table.pivot(index=["sex", "year", "geo"], columns="age", values="qx").fillna(1)
    read = dying("FRInseeMortalityrates.csv", missing="ragged").to_pandas()
    assert_close(read.sort_index(), expected)


def test_strict_open_xml_with_ages_across():
    read = dying("fe_t69qmort.xlsx", sheet="T69qmortf")
    assert read.shape == (26, 101)
    assert_close(read[0, [0, 1, 100]], np.array([426, 118, 31134]) / 1e5)
