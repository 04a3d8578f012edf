"""Files of SPSS, SAS and R, with their value labels and declared missing codes."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
import xarray as xr
from xarray.testing import assert_identical

import mslt_xr as mx
from mslt_xr.inputs.sheets.typed_files import _r_labelled
from tests.inputs.samples import deaths, frame, rates, refused


def test_spss_labels_and_missing_codes(tmp_path):
    table = pd.DataFrame({"sex": [1, 1, 2, 2], "age": [0, 1, 0, 1], "mx": [0.1, 0.2, 0.3, 99]})
    about = {"variable_value_labels": {"sex": {1: "F", 2: "M"}}, "missing_ranges": {"mx": [99]}}
    pyreadstat.write_sav(table, path := tmp_path / "rates.sav", **about)
    with refused("row 4: the rate is missing.*sex='M'"):
        mx.read_rates(path)
    assert deaths(mx.read_rates(path, skip={"sex": "M"})) == [[0.1, 0.2]]


def test_labels_for_some_values_only(tmp_path):
    about = {"variable_value_labels": {"age": {90: "90 and over"}}}
    table = pd.DataFrame({"age": [70, 80, 90], "mx": [0.02, 0.06, 0.2]})
    pyreadstat.write_sav(table, path := tmp_path / "rates.sav", **about)
    assert mx.read_rates(path).age_end.values.tolist() == [80, 90, np.inf]


def test_a_sas_transport_file(tmp_path):
    pyreadstat.write_xport(frame(), path := tmp_path / "rates.xpt")
    np.testing.assert_allclose(mx.read_rates(path), rates())


@pytest.mark.parametrize("compression", ["gzip", "bzip2", "xz", None])
def test_an_r_data_frame(tmp_path, compression):
    table = frame().astype({"origin": "category"}).set_axis(range(1, 13))
    table = table.astype(dict.fromkeys(["region", "age", "destination"], "string[python]"))
    rdata.write_rds(path := tmp_path / "rates.rds", table, compression=compression)
    assert_identical(mx.read_rates(path), rates())


def test_one_of_several_r_data_frames(tmp_path):
    tables = {
        name: pd.DataFrame({"age": [0.0], "mx": [rate]}) for name, rate in [("a", 0.1), ("b", 0.2)]
    }
    rdata.write_rda(path := tmp_path / "tables.RData", tables)
    with refused("data frames 'a', 'b'. Choose with sheet="):
        mx.read_rates(path)
    assert deaths(mx.read_rates(path, sheet="b")) == [0.2]


def test_a_column_that_r_took_from_spss():
    labels = xr.DataArray([1.0, 2.0], {"name": ["well", "ill"]})
    attributes = {"labels": labels, "na_values": np.array([8.0]), "na_range": np.array([97, 99])}
    cells = _r_labelled(np.array([2.0, 8, 1, 98]), attributes)
    assert cells.add_categories("").fillna("").tolist() == ["ill", "", "well", ""]
